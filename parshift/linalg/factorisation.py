# FORWARDER
from parshift.linalg.matrices import owned as owned
from parshift.linalg.mumps import has_mumps as has_mumps
from parshift.linalg.mumps import solver_options as solver_options
