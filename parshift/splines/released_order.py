"""The keys of spline coefficients in files of formats 2 to 4, which hold none. Never change this.

parshift 0.2.0 wrote the coefficients in the order of their basis functions' first elements. A
function's elements are those of its own level on which it lives, and elements were ordered by

1. their row of level 0 along the grid's longest axis, or the last of several longest;
2. their level;
3. their cell's index along x, then along z, then along y;
4. within one cell, the order in which the cutter finds them.

Functions with the same first element followed their indices, counted from that element's cell:
along x, then along y, then along z.

Only rule 4 rests on other code. tests/storage/splines_0.2 pins it in each dimension.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.splines.keys import Strip


def released_keys(strip: Strip) -> Floats:
    """Those of the functions whose first elements are in a strip's rows, in the released order."""
    elements, space, shape = strip.elements, strip.space, strip.elements.mesh.shape
    longest = max(range(elements.mesh.dim), key=lambda axis: (shape[axis], axis))
    rows, (x, y, *z) = elements.cells[:, longest] >> elements.levels, elements.cells.T
    order = np.lexsort((np.arange(len(elements)), y, *z, x, elements.levels, rows))
    functions = space.functions[order]
    firsts = np.empty(len(space.expansion), np.int64)
    firsts[functions.ravel()[::-1]] = np.arange(functions.size)[::-1]  # The last one written stays.
    firsts = firsts[space.functions.ravel()[space.anchors]]
    first_rows = rows[order[np.unravel_index(firsts, functions.shape)[0]]]
    own = np.flatnonzero((first_rows >= strip.rows.start) & (first_rows < strip.rows.stop))
    return strip.keys[own[np.argsort(firsts[own])]]
