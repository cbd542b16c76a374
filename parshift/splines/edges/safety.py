"""The safety factor on the error indicator, in refined cells along an edge that has been found.

The error at a corner is a multiple of η² that depends on how the corner's cell is cut. An oblique
edge meets all cuts, and has about their mean. One along an axis has the same cut everywhere, and
the worst is where its walls leave slivers, whose large penalty locks the splines beside them. On
cross-sections, the error over η² was at most:

                                        oblique   along an axis   with slivers
    220°                                  0.7          1.1
    270°                                  1.1          2.7             6.3
    a flat wall that changes kind         1.3          1.8             4.8
    270°, fixed and free                  1.9          4.8            15
    a corner of a material, 10 : 1        1.1          1.4
    350°                                  3.9          8.5

So it grows like 1 / ν, and further where the walls are too close for the B-splines to part them.
"""

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.parallel import global_min
from parshift.splines.edges.singular import Edges
from parshift.splines.elements import CellParts
from parshift.splines.mesh import Mesh

# These set the widths of the error bars. scripts/calibrate tests them.
_OBLIQUE, _ALONG_AN_AXIS, _WITH_SLIVERS = 1.8, 3.8, 8.0
"""Each is divided by ν, or by 2/3 if that is less."""
_NOTCH_EXPONENTS, _NOTCH = (0.54, 0.64), 7.0
"""As π / angle, or the exponent where materials meet, falls through this range, the least factor
rises from `_OBLIQUE` to `_NOTCH`. It too is then divided by ν."""
_CROWDED = 12.0
"""The least factor where another edge is near: the two may form a notch."""
_MILD_EXPONENTS, _MILD = (0.75, 0.9), 4.0
"""As ν rises through this range the cut matters less, and any factor above `_MILD` falls to it."""
_LEVEL_SLOPE, _SLIVER = 0.05, 0.06
"""A coordinate with a smaller slope counts as constant along an edge; and an edge this near a face
of a cell, in cells, may leave slivers."""
_REACH = 4.0
"""In cells: how far from an edge its factor holds, and how far any other edge must be."""


def edge_safeties(
    edges: Edges, elements: CellParts, own: Integers, general: Floats, comm: MPI.Comm
) -> Floats:
    """For a rank's own elements, which keep the general factors away from edges. Collective."""
    mesh, factors = elements.mesh, general.copy()
    if not edges.are_reentrant:
        return factors
    refined = np.flatnonzero(elements.levels[own])
    levels, cells = elements.levels[own[refined]], elements.cells[own[refined]]
    near, segment, _ = edges.nearest(mesh, levels, cells, _REACH)
    is_strong = edges.exponents[segment] < 1
    at, levels, segment = refined[near[is_strong]], levels[near[is_strong]], segment[is_strong]
    is_along_axis, is_in_face = _alignment(edges, mesh, segment, levels)
    # The cutters mostly move a wall that lies in a face, so that it leaves no slivers after all.
    shares = elements.cell_shares()[own[at[is_in_face]]]
    is_in_face &= global_min(comm, np.append(shares, 1)) < _SLIVER
    found = np.select([is_in_face, is_along_axis], [_WITH_SLIVERS, _ALONG_AN_AXIS], _OBLIQUE)
    is_single = _clear_levels(edges, mesh)[segment] < levels
    least = np.where(is_single, 0, general[at].clip(_CROWDED))
    factors[at] = _at_segments(edges, segment, found, least)
    return factors


def crowding(edges: Edges, mesh: Mesh, levels: Integers) -> tuple[Integers, Floats]:
    """For segments in cells of these levels: the halvings that would part each from other edges,
    and what its factor would then be multiplied by."""
    if not edges.are_reentrant:
        return 0 * levels, np.ones(len(levels))
    every = np.arange(len(edges))
    halvings = np.floor(_clear_levels(edges, mesh) + 1 - levels).clip(0) * (edges.exponents < 1)
    found = np.where(_alignment(edges, mesh, every, levels)[0], _ALONG_AN_AXIS, _OBLIQUE)
    single, crowded = (_at_segments(edges, every, found, least) for least in (0.0, _CROWDED))
    return halvings.astype(np.int64), np.where(halvings > 0, single / crowded, 1.0)


def _clear_levels(edges: Edges, mesh: Mesh) -> Floats:
    """On any deeper level, no other edge is within a segment's reach."""
    shares = np.clip(edges.clearances / (_REACH * max(mesh.lattice.spacing)), 1e-30, 2)
    return np.asarray(-np.log2(shares))


def _at_segments(edges: Edges, segment: Integers, found: Floats, least: Floats | float) -> Floats:
    """From the factors that were `found` for their alignment, and the `least` if not mild."""
    exponents = edges.exponents[segment]
    opening = np.where(edges.is_material[segment], exponents, np.pi / edges.angles[segment])
    found = np.maximum(found, np.interp(opening, _NOTCH_EXPONENTS, [_NOTCH, _OBLIQUE]))
    found = np.maximum(found / np.minimum(exponents, 2 / 3), least)
    mildness = np.interp(exponents, _MILD_EXPONENTS, [0, 1])
    return np.asarray(found - mildness * np.maximum(found - _MILD, 0))


def _alignment(edges: Edges, mesh: Mesh, segment: Integers, levels: Integers) -> tuple[Mask, Mask]:
    """Whether each segment follows an axis, and whether it lies in faces of a level's cells."""
    is_level = (np.abs(edges.ends[1] - edges.ends[0]) < _LEVEL_SLOPE * edges.lengths)[:, segment]
    places = mesh.to_grid_units(list(edges.middles[:, segment])) * 2.0**levels
    faces = np.rint(places)
    is_inner = (faces > 0) & (faces < np.array(mesh.shape)[:, None] << levels)
    is_in_face = is_level & is_inner & (np.abs(places - faces) < _SLIVER)
    return is_level.sum(axis=0) > 1, is_in_face.any(axis=0)
