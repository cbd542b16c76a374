# FORWARDER
from parshift.problem.weyl import WeylLaw as WeylLaw
