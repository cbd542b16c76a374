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

from parshift.arrays import Integers
from parshift.splines.keys import SpacePart


def released_places(part: SpacePart) -> Integers:
    """A row for each unknown that a part owns. Their lexicographic order is the released one."""
    elements, space, shape = part.elements, part.space, part.elements.mesh.shape
    longest = max(range(elements.mesh.dim), key=lambda axis: (shape[axis], axis))
    levels, x, y, *z, within = elements.names.T
    rows = np.column_stack([elements.cells[:, longest] >> levels, levels, x, *z, y, within])
    order = np.lexsort(rows.T[::-1])
    functions = space.functions[order]
    firsts = np.empty(len(space.splines), np.int64)
    firsts[functions.ravel()[::-1]] = np.arange(functions.size)[::-1]  # The last one written stays.
    firsts = firsts[space.functions.take(space.anchors[part.owned])]
    element, place = np.divmod(firsts, space.element_size)
    return np.column_stack([rows[order[element]], place])
