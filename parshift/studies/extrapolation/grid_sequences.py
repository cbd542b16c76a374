# FORWARDER
from parshift.studies.extrapolation.plan import on_nodes as on_nodes
