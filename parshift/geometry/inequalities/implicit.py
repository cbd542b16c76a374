# FORWARDER
from parshift.geometry.implicit import Implicit as Implicit
