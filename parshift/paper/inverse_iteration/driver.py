# FORWARDER
from parshift.paper.iterate import compute_iteration as compute_iteration
