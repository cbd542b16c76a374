"""The safety factor on the error indicator, in refined cells along an edge that has been found.

The error at a corner is a multiple of η² that depends on how the corner's cell is cut. An oblique
edge meets all cuts, and has about their mean. One along an axis has the same cut everywhere, and
the worst is where its walls leave slivers, whose large penalty locks the splines beside them. On
cross-sections, the error over η² was at most:

                                        oblique   along an axis   with slivers
    270°                                  1.1          2.7             6.3
    a flat wall that changes kind         1.3          1.8             4.8
    270°, fixed and free                  1.9          4.8            15
    a corner of a material, 10 : 1        1.1          1.4
    350°                                  3.9          8.5

So it grows like 1 / ν, and further where the walls are too close for the B-splines to part them.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.splines.edges.singular import Edges
from parshift.splines.mesh import Cells, Mesh

# These set the widths of the error bars. scripts/calibrate tests them.
_OBLIQUE, _ALONG_AN_AXIS, _WITH_SLIVERS = 1.8, 3.8, 8.0
"""Each is divided by ν, or by 2/3 if that is less."""
_NOTCH_EXPONENTS, _NOTCH = (0.54, 0.64), 7.0
"""The factor rises to the second, over ν, as the exponent π / angle or that of materials falls."""
_LEVEL_SLOPE, _SLIVER = 0.05, 0.01
"""An edge with a smaller slope keeps its coordinate; and how near a face of a cell, in cells."""
_REACH = 4.0
"""In cells: how far from an edge its factor holds, and how far any other edge must be."""


def safeties(edges: Edges, mesh: Mesh, levels: Integers, cells: Cells, general: Floats) -> Floats:
    """For some cells, which have the general factors unless they lie at a single edge."""
    refined, factors = np.flatnonzero(levels), general.copy()
    if not (len(refined) and edges.are_reentrant):
        return factors
    at, segment, _ = edges.nearest(mesh, levels[refined], cells[refined], _REACH)
    is_strong = edges.exponents[segment] < 1
    at, segment = refined[at[is_strong]], segment[is_strong]
    exponents = edges.exponents[segment]
    is_along_axis, has_slivers = _alignment(edges, mesh, segment, levels[at])
    own = np.select([has_slivers, is_along_axis], [_WITH_SLIVERS, _ALONG_AN_AXIS], _OBLIQUE)
    opening = np.where(edges.is_material[segment], exponents, np.pi / edges.angles[segment])
    own = np.maximum(own, np.interp(opening, _NOTCH_EXPONENTS, [_NOTCH, _OBLIQUE]))
    own /= np.minimum(exponents, 2 / 3)
    is_single = _REACH * max(mesh.lattice.spacing) * 0.5 ** levels[at] < edges.clearances[segment]
    factors[at] = np.where(is_single, own, np.maximum(own, general[at]))
    return factors


def _alignment(edges: Edges, mesh: Mesh, segment: Integers, levels: Integers) -> tuple[Mask, Mask]:
    """Whether each segment follows an axis, and whether it lies in faces of a level's cells."""
    is_level = (np.abs(edges.ends[1] - edges.ends[0]) < _LEVEL_SLOPE * edges.lengths)[:, segment]
    places = mesh.to_grid_units(list(edges.middles[:, segment])) * 2.0**levels
    faces = np.rint(places)
    is_inner = (faces > 0) & (faces < np.array(mesh.shape)[:, None] << levels)
    is_in_face = is_level & is_inner & (np.abs(places - faces) < _SLIVER)
    return is_level.sum(axis=0) > 1, is_in_face.any(axis=0)
