# FORWARDER
from parshift.multigrid.coarsening import Smoother as Smoother
