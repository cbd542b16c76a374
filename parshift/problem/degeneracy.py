"""The effect of a Dirichlet wall on which the diffusion vanishes. Nothing here communicates.

With a ≈ d^β at the distance d, the layer beside the wall has the resistance ∫ dd / a. For β ≥ 1 it
is infinite. Then u = 0 can't be imposed, and the modes are merely bounded there: Feller's entrance
boundary (Ann. of Math. 55, 1952, 468-519). For β < 1 they vanish like d^(1 − β).
"""

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.grids import longest_side
from parshift.problem.features import sampled
from parshift.problem.problem import Problem
from parshift.problem.tensors import Tensor

_DEPTH = 1e-2
"""The depth of the boundary layer that is examined, over the domain's size."""
_STEEP = 1.5
"""A diffusion that rises by less across the layer does not fall towards the wall."""
_MEASURED_AT = 1e-7
"""Over the domain's size: the distance at which β is measured."""
_LEAST_POWER, _ENTRANCE_POWER = 0.01, 1 - 3e-5
"""A measured β counts as 0 below the first, and as at least 1 from the second on."""
_CLOSER, _SAME_LIMIT = 16, 0.5
"""A quantity is taken to have a limit at the wall if, at a point `_CLOSER` times nearer to it, its
logarithm has changed by less than `_SAME_LIMIT`."""
_STRONG_BARRIER = 0.75
"""From this ν on, the residuals alone show the error."""


def vanishing_powers(problem: Problem, points: Floats, normals: Floats, rounding: float) -> Floats:
    """β at (dim, n) points with outward normals, or 0 where the diffusion does not vanish.

    `rounding` bounds the error in the points' positions.
    """
    depths = np.outer([rounding, _MEASURED_AT * longest_side(problem.domain)], [1, 2])
    once, twice, measured, doubled = _normal_diffusions(problem, points, normals, depths.ravel()).T
    with np.errstate(all="ignore"):
        nearest, powers = np.log2(twice / once), np.log2(doubled / measured)
    # An underflow leaves no ratio.
    vanishes = ((nearest > _LEAST_POWER) & (nearest > powers / 2)) | (once == 0)
    return np.where(vanishes & (powers > _LEAST_POWER), powers, 0.0)


def layer_diffusions(
    problem: Problem, points: Floats, normals: Floats, rounding: float, depths: Floats
) -> Floats:
    """Where the diffusion vanishes, its harmonic mean down to a depth for each point, or else NaN.

    For β ≥ 1 that is 0, and the diffusion at the point itself stands for it.
    """
    powers = vanishing_powers(problem, points, normals, rounding)
    both = np.maximum(np.outer(depths, [0, 1]), rounding)
    nearest, deepest = np.nan_to_num(_normal_diffusions(problem, points, normals, both)).T
    means = np.where(powers < _ENTRANCE_POWER, (1 - powers) * deepest, 0.0)
    return np.where(powers > 0, np.maximum(means, np.maximum(nearest, 1e-300)), np.nan)


def layer_conductances(
    problem: Problem, points: Floats, normals: Floats, rounding: float
) -> Floats:
    """The inverse of the layer's resistance. It is infinite where the diffusion does not fall."""
    size, found = longest_side(problem.domain), np.full(points.shape[1], np.inf)
    near, far = _conductivities(problem, points, normals, np.array([rounding, _DEPTH * size])).T
    if not len(at := np.flatnonzero(far > _STEEP * np.nan_to_num(near))):
        return found
    points, normals = points[:, at], normals[:, at]
    depths = _DEPTH * size * 0.5 ** np.arange(np.log2(_DEPTH * size / rounding))
    is_free = vanishing_powers(problem, points, normals, rounding) >= _ENTRANCE_POWER
    with np.errstate(all="ignore"):
        layers = depths / 2 / _conductivities(problem, points, normals, depths * 0.75)
        found[at] = np.where(is_free, 0, 1 / np.nansum(layers, axis=1))
    return found


def barrier_conductances(
    problem: Problem, points: Floats, normals: Floats, m: int | None
) -> Floats:
    """The Robin coefficient that is equivalent to a weak inverse-square potential at a wall.

    It is per unit of area in the mesh, and so includes the measure's weight.

    Where a times the measure vanishes like d, as on an axis, a potential a ν² / d² makes a mode
    vanish like d^ν. For a small ν a spline does not, and misses this times u² of the energy.
    """
    depths = _MEASURED_AT * longest_side(problem.domain) * np.array([1, 1 / _CLOSER])
    places = points[..., None] - normals[..., None] * depths
    diffusions = _normal_diffusions(problem, points, normals, depths)
    potentials = 0.0 if problem.potential is None else sampled(problem.potential, places)
    weights = problem.measure.weight(places[0]) if problem.revolve is not None else 1.0
    with np.errstate(all="ignore"):
        if m is not None:
            a_phi = problem.azimuthal_potential
            azimuthal_wave = m / places[0] - (sampled(a_phi, places) if a_phi else 0.0)
            potentials = potentials + diffusions * azimuthal_wave**2
        exponents = np.sqrt(np.abs(potentials) / diffusions) * depths
        slopes = diffusions * weights / depths
        changes = np.abs(np.log([each[:, 0] / each[:, 1] for each in (exponents, slopes)]))
        holds = (changes < _SAME_LIMIT).all(axis=0) & (exponents[:, 0] < _STRONG_BARRIER)
        return np.where(holds, (exponents * slopes)[:, 0], 0.0)


def _conductivities(problem: Problem, points: Floats, normals: Floats, depths: Floats) -> Floats:
    """n·a n at each depth, times the area of the layer there over that of the wall.

    That ratio matters round a thin wire on the axis of revolution, where it grows quickly.
    """
    values = _normal_diffusions(problem, points, normals, depths)
    if problem.revolve is None:
        return values
    radii = np.maximum(points[0, :, None], 1e-200)
    return np.asarray(values * np.maximum(1 - normals[0, :, None] * depths / radii, 1))


def _normal_diffusions(problem: Problem, points: Floats, normals: Floats, depths: Floats) -> Floats:
    """n·a n at some depths inside each point of a wall, as (points, depths)."""
    places = points[..., None] - normals[..., None] * depths
    if problem.diffusion is None:
        return np.ones(places.shape[1:])
    if not isinstance(problem.diffusion, Tensor):
        return sampled(problem.diffusion, places)
    tensors = problem.tensors_at(places.reshape(len(points), -1))
    tensors = tensors.reshape(len(points), *places.shape)
    return np.asarray(np.einsum("in,ijnk,jn->nk", normals, tensors, normals))
