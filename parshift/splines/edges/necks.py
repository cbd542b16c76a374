"""The necks of a solid that has no triangles to search: its small rings of re-entrant edges.

Where a tube or an orifice opens into a wider part, the wall has such a ring. Nothing here tells how
large the part is, so the foot of a tall pin counts too. A slit, or a neck without any edge, is
not found.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.graphs import components, extents
from parshift.geometry.necks import Necks
from parshift.problem.walls.solid import Solid
from parshift.splines.edges.singular import Edges

_NEIGHBOURS = 6
"""An end of a segment may be linked to this many of the ends nearest to it."""
_STEPS = np.array([-1.5, -0.5, -0.1, 0.1, 0.5, 1.5])
"""Points on a ring's axis, in widths of the ring. At a bump or a pit, some are outside."""


def ringed_necks(solid: Solid, edges: Edges) -> Necks:
    from scipy.spatial import KDTree

    at = np.flatnonzero((edges.exponents < 1) & ~edges.is_material)
    ends, lengths = edges.ends[..., at].transpose(2, 0, 1), np.repeat(edges.lengths[at], 2)
    if not len(at):
        return Necks(ends, lengths)
    points = ends.reshape(-1, 3)
    distances, others = KDTree(points).query(points, _NEIGHBOURS)
    point, nearest = np.nonzero(distances <= lengths[:, None])
    ring = components(len(at), point // 2, others[point, nearest] // 2)
    widths = extents(points, np.repeat(ring, 2))
    is_neck = _are_open(solid, points, np.repeat(ring, 2), widths)[ring]
    return Necks(ends[is_neck], widths[ring[is_neck]] / 2)


def _are_open(solid: Solid, points: Floats, ring: Integers, widths: Floats) -> Mask:
    """Whether the solid runs through each ring, given as some of (n, 3) points."""
    centres, moments = np.zeros((len(widths), 3)), np.zeros((len(widths), 3, 3))
    np.add.at(centres, ring, points / np.bincount(ring)[ring, None])
    offsets = points - centres[ring]
    np.add.at(moments, ring, offsets[:, :, None] * offsets[:, None])
    axes = np.linalg.eigh(moments)[1][..., 0] * widths[:, None]
    tests = (centres[:, None] + _STEPS[:, None] * axes[:, None]).reshape(-1, 3)
    is_inside = (solid.box[0] < tests).all(axis=1) & (tests < solid.box[1]).all(axis=1)
    is_inside[is_inside] = solid.sets.contains(tests[is_inside].T)
    return np.asarray(is_inside.reshape(len(widths), -1).all(axis=1))
