# FORWARDER
from parshift.linalg.factor import Factor as DirectSolver  # noqa: F401
