# FORWARDER
from parshift.geometry.arcs import Enclosure as Enclosure
from parshift.geometry.arcs import projections as projections
