"""A `Quadrature`'s batches as plain points and weights, for users' own integrals.

A rule is an array with a column for each point: its coordinates, on a wall its outward normal, and
last its weight. Nothing here communicates.
"""

from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.problem.walls.conditions import Kind
from parshift.splines import corner_rules
from parshift.splines.corners.kernels import Apex
from parshift.splines.elements import rounding_within
from parshift.splines.plane_quadrature import PlaneQuadrature
from parshift.splines.quadrature import EXTRA_POINTS, Points, Quadrature, SurfacePoints

_NEAREST = 1000
"""In errors of rounding: no point is nearer than this to a corner that has corner functions."""
_EXTRA_ON_WALLS = 6
"""Beyond the degree, along each span of a solid's wall. Its area converges slowly."""
_LEAST_POWER = 0.1
"""Of r in an integral up to a corner. At a slit's tip, that of |∇u|² along the wall diverges."""


def plain_volumes(quadrature: Quadrature, chosen: Mask) -> Iterator[Points]:
    """Exact for products of splines in the measure, with some degrees to spare for a factor."""
    degree, measure = quadrature.degree, quadrature.problem.measure
    count = degree + (3 if quadrature.dim < 3 else 2) + measure.power // 2
    return quadrature.volumes(chosen, count, degree + EXTRA_POINTS)


def has_corner_functions(quadrature: Quadrature) -> Mask:
    """For each element."""
    corners = quadrature.corners
    return corners.counts > 0 if corners else np.zeros(len(quadrature.elements), dtype=bool)


def volume_rules(quadrature: Quadrature) -> Iterator[Floats]:
    """Over the own elements."""
    for at in plain_volumes(quadrature, quadrature.is_own & ~has_corner_functions(quadrature)):
        yield columns(*at.positions, at.weights)
    if isinstance(quadrature, PlaneQuadrature) and quadrature.corners:
        for (at,), apex, _ in corner_rules.volumes(quadrature, quadrature.corners):
            points, weights = _clear_of_corners(at, apex)
            yield columns(*points, weights)


def wall_rules(quadrature: Quadrature, depth: float = 0.0) -> Iterator[Floats]:
    """Over the own fixed and free walls.

    The points lie behind them by a rounding error and `depth`, which tells a slit's banks apart.
    """
    plain = quadrature.is_own & ~has_corner_functions(quadrature)
    count = quadrature.degree + _EXTRA_ON_WALLS
    batches = [corner_rules.Batch(sides) for sides in quadrature.surfaces(plain, count)]
    if isinstance(quadrature, PlaneQuadrature) and quadrature.corners:
        batches += corner_rules.surfaces(quadrature, quadrature.corners)
    for (at, *beyond), apex, _ in batches:
        assert isinstance(at, SurfacePoints)
        if beyond:
            continue
        points, weights = _clear_of_corners(at, apex)
        if quadrature.dim == 3:
            points = quadrature.behind(points.reshape(3, -1), at.rays[1]).reshape(points.shape)
        points = points - (depth + _rounding(quadrature)) * at.normals
        yield columns(*points, *at.normals, weights * (at.kinds <= Kind.FREE))


def columns(*rows: Floats) -> Floats:
    """From arrays that broadcast to the points. Those of no weight are left out."""
    rule = np.reshape(np.broadcast_arrays(*rows), (len(rows), -1))
    return rule[:, rule[-1] != 0]


def _rounding(quadrature: Quadrature) -> float:
    return float(rounding_within(np.abs(quadrature.problem.domain.bounds).max()))


def _clear_of_corners(at: Points, apex: Apex | None) -> tuple[Floats, Floats]:
    """The positions and the weights, with no point that would be rounded onto its corner.

    Such a point moves out along its ray. Its weight changes so that r^(2ν−2), the leading term of
    |∇u|², keeps its integral; along a wall, a ten-thousandth of that may lie so near.
    """
    quadrature, corners = at.quadrature, at.quadrature.corners
    if apex is None or corners is None:
        return at.positions, at.weights
    width, height = quadrature.elements.mesh.lattice.spacing
    offsets = np.array([width * apex.offsets.real, height * apex.offsets.imag])
    factors = np.maximum(_NEAREST * _rounding(quadrature) / np.hypot(*offsets), 1)
    exponents = np.ones(len(corners.places))
    np.minimum.at(exponents, corners.functions.corner, corners.functions.powers[:, 0])
    spans = 1 if isinstance(at, SurfacePoints) else 2
    powers = np.maximum(2 * at.spread(exponents[apex.corner]) - 2, _LEAST_POWER - spans)
    return at.positions + (factors - 1) * offsets, at.weights * factors**-powers
