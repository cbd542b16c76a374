"""Geometric grading of a mesh towards the edges of a solid.

With cells of side h along an edge of exponent ν, the error of an eigenvalue is proportional to
h^(2ν) at any degree, and the number of those cells to 1 / h. The deepest levels thus cost most,
and their bands are as thin as a B-spline allows: the cells whose centres are within R₀ of the edge.
Outside a band of radius R there remains c (R₀ / R)^(2p + 1) of its level's error, so the shallow
levels, which are cheap, get wider bands. R₀ and c are fitted on cross-sections with random cuts.
"""

import math

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.splines.edges.singular import Edges
from parshift.splines.edges.tracing import subdivided
from parshift.splines.mesh import Cells, Mesh, distinct

_OUTSIDE = 4e-3
"""The constant c above."""
OUTSIDE_SHARE = 1 / 40
"""The share of an edge's final error that each level may leave outside its band."""
_WIDEST = 2.5
"""The largest R / R₀."""
_NOTCH_ANGLES, _AT_A_SLIT = np.radians([300, 345]), 1.6
"""Between these angles, the least R / R₀ rises from 1 to the second."""
_POINTS_AT_ONCE = 1 << 12


def least_radius(degree: int) -> float:
    """R₀."""
    return degree / 2 + 0.4


def narrowness(edges: Edges) -> Floats:
    """Of the gap outside each segment: from 0 for a wide one to 1 for a slit."""
    return np.asarray(np.interp(edges.angles, _NOTCH_ANGLES, [0, 1]) * ~edges.is_material)


def least_widening(edges: Edges) -> Floats:
    """R / R₀. A B-spline that reaches round the edge of a slit ties its two banks together, so the
    band must be wide enough for the finer level to replace it."""
    return 1 + (_AT_A_SLIT - 1) * narrowness(edges)


def band_cells(degree: int) -> float:
    """The cells in a cross-section of the thinnest band."""
    return math.pi * least_radius(degree) ** 2


def bands(edges: Edges, mesh: Mesh, degree: int, depths: Integers) -> list[Cells]:
    """The cells to halve at each level, so that each segment lies in cells of its depth."""
    ends = np.array([mesh.to_grid_units(list(each)) for each in edges.ends])
    lengths, marked = np.linalg.norm(ends[1] - ends[0], axis=0), []
    for level in range(min(depths.max(initial=0), mesh.deepest_level)):
        at = np.flatnonzero(depths > level)
        gains = 4.0 ** (edges.exponents[at] * (depths[at] - level))
        widening = (_OUTSIDE / OUTSIDE_SHARE * gains) ** (1 / (2 * degree + 1))
        radii = least_radius(degree) * np.clip(widening, least_widening(edges)[at], _WIDEST)
        owner, parts = subdivided(ends[..., at], np.ceil(lengths[at] * 2**level).astype(np.int64))
        marked.append(_cells_within(parts.mean(axis=0) * 2**level, radii[owner]))
    return marked


def _cells_within(points: Floats, radii: Floats) -> Cells:
    """Those whose centres are within a radius of some (3, n) points, in units of their side."""
    found = []
    for start in range(0, len(radii), _POINTS_AT_ONCE):
        at, radius = points[:, start:][:, :_POINTS_AT_ONCE], radii[start:][:_POINTS_AT_ONCE]
        lowest = np.ceil(at - radius - 0.5).astype(np.int64)
        x, y, z = ((lowest + 0.5 - at)[..., None] + np.arange(math.ceil(2 * radius.max()))) ** 2
        squares = x[:, :, None, None] + y[:, None, :, None] + z[:, None, None, :]
        point, *steps = np.nonzero(squares <= radius[:, None, None, None] ** 2)
        found.append(distinct((lowest[:, point] + steps).T))
    return np.concatenate(found)
