# FORWARDER
from parshift.stencil.pencil import StencilPencil as StencilPencil
