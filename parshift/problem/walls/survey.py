# FORWARDER
from parshift.problem.walls.crossings import Crossings as Survey  # noqa
