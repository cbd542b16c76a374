"""Order 2: a nearest-neighbour stencil with a diagonal mass, applied without a matrix.

`assembly.py` builds it. Fixed walls cut the edges between the nodes (finite differences), and any
other walls cut the cells around them (finite volumes, in `cut_cells.py`). Either way the geometry
only gives places and sizes, and `coefficients.py` alone turns those into the stencil's entries.
"""
