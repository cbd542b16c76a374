"""How fine a grid an accuracy will take, roughly."""

import math
from collections.abc import Sequence

from parshift.arrays import Floats
from parshift.convergence.extrapolation.estimate import extrapolate, mean_spacing
from parshift.convergence.extrapolation.plan import Plan
from parshift.geometry.lattice import Lattice

_SERIES_ORDER = 8.0
_SCATTER_ORDER = 3.0


def spacing_needed(
    plan: Plan, lattices: Sequence[Lattice], values: Floats, target_error: float
) -> float | None:
    """Hopeful, so that no study is given up that could succeed. None if it is too early to say."""
    if plan.coefficients.degenerate:
        return 0.0
    estimate = extrapolate(plan, lattices, values, 0.0)
    if len(lattices) < plan.least_levels or not math.isfinite(estimate.error):
        return None
    finest = min(lattices, key=mean_spacing)
    order = _SERIES_ORDER if plan.is_aligned(finest) else _SCATTER_ORDER
    return float(mean_spacing(finest) * min(target_error / estimate.error, 1.0) ** (1 / order))
