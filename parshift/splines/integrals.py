# FORWARDER
from parshift.splines.quadrature import Quadrature as Integrals  # noqa: F401
from parshift.splines.quadrature import gauss_count as gauss_count
