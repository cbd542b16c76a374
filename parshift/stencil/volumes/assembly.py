# FORWARDER
from parshift.stencil.cut_cells import CutCells as CutCells
