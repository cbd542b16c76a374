# FORWARDER
from parshift.splines.quadrature import cut_mesh as cut_mesh
