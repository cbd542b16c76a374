# FORWARDER
from parshift.paper.decompose import compute_decomposition as compute_decomposition
