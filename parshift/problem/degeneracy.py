"""How firmly a wall holds a mode where the diffusion falls towards it. Nothing here communicates.

With a ≈ d^β at the distance d, the layer beside the wall has the resistance ∫ dd / a. For β ≥ 1 it
is infinite. Then u = 0 can't be imposed, and the modes are merely bounded there: Feller's entrance
boundary (Ann. of Math. 55, 1952, 468-519). For β < 1 they vanish like d^(1 − β).
"""

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.grids import longest_side
from parshift.problem.features import sampled
from parshift.problem.problem import Problem

_DEPTH = 1e-2
"""Of the layer, over the domain's size."""
_STEEP = 1.5
"""A diffusion that rises by less across the layer does not fall towards the wall."""
_MEASURED_AT = 1e-7
"""Over the domain's size: the distance at which β is measured."""
_LEAST_FREE_POWER = 1 - 1e-4


def layer_conductances(
    problem: Problem, points: Floats, normals: Floats, rounding: float
) -> Floats:
    """The inverse of that resistance, at (dim, n) points with outward normals.

    It is infinite where the diffusion does not fall. The points are right to `rounding`.
    """
    size, found = longest_side(problem.domain), np.full(points.shape[1], np.inf)
    if (diffusion := problem.diffusion) is None:
        return found

    def behind(at: slice | Integers, depths: Floats) -> Floats:
        return sampled(diffusion, points[:, at, None] - normals[:, at, None] * depths)

    near, far = behind(slice(None), np.array([rounding, _DEPTH * size])).T
    if not len(at := np.flatnonzero(far > _STEEP * near)):
        return found
    depths = _DEPTH * size * 0.5 ** np.arange(np.log2(_DEPTH * size / rounding))
    once, twice, measured, doubled = behind(
        at, np.outer([rounding, _MEASURED_AT * size], [1, 2]).ravel()
    ).T
    with np.errstate(all="ignore"):
        resistances = np.nansum(depths / 2 / behind(at, depths * 0.75), axis=1)
        is_free = (twice > 1.3 * once) & (doubled > 2**_LEAST_FREE_POWER * measured)
        found[at] = np.where(is_free, 0, 1 / resistances)
    return found
