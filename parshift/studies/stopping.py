"""When a refinement study has reached its accuracy, and when it gives up.

The rules are heuristics of ours. Their constants decide how much work is spent before a study
fails with the values that it has, and never change a value or an error bar on given grids.
"""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.lattice import Lattice
from parshift.studies.extrapolation.estimate import extrapolate, mean_spacing
from parshift.studies.extrapolation.plan import Plan
from parshift.studies.level import RefinementLevel
from parshift.studies.limits import Limits

_MOST_VALUES_PER_RANK = 40_000_000
"""The size limit of a grid, as nodes times modes."""
_MOST_NODES_IN_1D = 200_000
"""Rounding grows like h⁻², so finer grids gain little."""
_FORECAST_FROM, _GIVE_UP_BEYOND = 0.05, 10
"""In multiples of the size limit: from a grid of the first size on, the study gives up if it is
forecast to need one above the second. Coarser grids cost little, and forecast poorly."""
_SERIES_ORDER, _REGRESSION_ORDER = 8.0, 3.0
"""The powers of h by which the forecast lets a bar shrink. High, so as not to give up too soon."""
_STALLED_LEVELS, _NEAR_ROUNDING = 4, 1000
"""Rounding is the obstacle if this many levels have not halved the bar, and it is within this
factor of the solver's error."""


class StoppingRule:
    """A relative accuracy, and the work that may be spent on it."""

    def __init__(self, plan: Plan, accuracy: float, ranks: int) -> None:
        self._plan, self._accuracy, self._ranks = plan, accuracy, ranks

    def is_reached(self, levels: Sequence[RefinementLevel], limits: Limits) -> bool:
        return (
            len(levels) >= self._plan.least_levels
            and all(estimate.asymptotic for estimate in limits.estimates)
            and bool((limits.relative_errors <= self._accuracy).all())
        )

    def too_large(self, lattice: Lattice, modes: int) -> str | None:
        if lattice.node_count <= self._most_nodes(lattice.dim, modes):
            return None
        return f"the next grid is beyond {self._describe_limit(lattice.dim, modes)}"

    def reason_to_give_up(
        self, levels: Sequence[RefinementLevel], history: Sequence[Limits]
    ) -> str | None:
        """Why finer grids are not worth trying. `history` has the limits after each level."""
        finest, limits = levels[-1], history[-1]
        worst = [float(past.relative_errors.max()) for past in history]
        stalled = min(worst[-_STALLED_LEVELS:]) > min(worst[:-_STALLED_LEVELS], default=np.inf) / 2
        if stalled and self._accuracy < worst[-1] < _NEAR_ROUNDING * finest.value_error:
            return "rounding errors allow no more digits; ask for fewer"
        lattice, modes = finest.lattice, len(finest.values)
        most = self._most_nodes(lattice.dim, modes)
        if lattice.node_count < _FORECAST_FROM * most:
            return None
        mode = int(limits.relative_errors.argmax())
        lattices, target = [level.lattice for level in levels], self._accuracy * limits.scales[mode]
        spacing = spacing_needed(self._plan, lattices, limits.sequences[:, mode], float(target))
        share = lattice.node_count / (_GIVE_UP_BEYOND * most)
        if spacing is None or spacing >= finest.max_spacing * share ** (1 / lattice.dim):
            return None
        return (
            f"it would take a spacing near {spacing:.1g}, far beyond "
            f"{self._describe_limit(lattice.dim, modes)}"
        )

    def failure_message(self, limits: Limits, cause: str) -> str:
        errors = limits.relative_errors
        worst = int(errors.argmax())
        state = "the grids are too few or too coarse for their error bars to be trusted"
        if not np.isfinite(errors[worst]):
            state = f"eigenvalue {limits.indices[worst]} has no error estimate"
        elif errors[worst] > self._accuracy:
            state = f"eigenvalue {limits.indices[worst]} is known to {errors[worst]:.1e}"
        return f"accuracy {self._accuracy:g} not reached ({state}): {cause}"

    def _most_nodes(self, dim: int, modes: int) -> int:
        most = _MOST_VALUES_PER_RANK * self._ranks // modes
        return min(most, _MOST_NODES_IN_1D) if dim == 1 else most

    def _describe_limit(self, dim: int, modes: int) -> str:
        limit = f"refine's limit of {self._most_nodes(dim, modes):,} nodes"
        if cause := self._plan.cause_of_slowness:
            return f"{limit}, because {cause}; solve --accuracy refines only where that is needed"
        ranks = "use more ranks, " * (dim > 1)
        return f"{limit}; ask for fewer digits or modes, {ranks}or try solve --accuracy"


def spacing_needed(
    plan: Plan, lattices: Sequence[Lattice], values: Floats, target_error: float
) -> float | None:
    """An optimistic forecast of the spacing that gives this error; None if levels are too few."""
    if plan.coefficients.obstacle:
        return 0.0
    estimate = extrapolate(plan, lattices, values, 0.0)
    if len(lattices) < plan.least_levels or not math.isfinite(estimate.error):
        return None
    finest = min(lattices, key=mean_spacing)
    order = _SERIES_ORDER if plan.is_aligned(finest) else _REGRESSION_ORDER
    return float(mean_spacing(finest) * min(target_error / estimate.error, 1.0) ** (1 / order))
