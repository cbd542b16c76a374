# FORWARDER
from parshift.geometry.graphs import component_roots as components  # noqa
from parshift.geometry.topology import RunGraph as RunGraph
from parshift.geometry.topology import cut_nodes as cut_nodes
