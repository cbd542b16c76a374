"""When a study has reached its accuracy, and when it gives up."""

from collections.abc import Sequence

import numpy as np

from parshift.convergence.extrapolation.forecast import spacing_needed
from parshift.convergence.extrapolation.plan import Plan
from parshift.convergence.level import Level
from parshift.convergence.limits import Limits
from parshift.geometry.lattice import Lattice

_MOST_VALUES_PER_RANK = 40_000_000
"""Nodes times modes carried, on one grid."""
_MOST_NODES_IN_1D = 200_000
_EFFORT_BEFORE_FORECASTS = 0.05
"""Of the limit. Coarser grids cost little, and forecast poorly."""
_HOPELESS = 10
_PATIENCE = 4
_NEAR_ROUNDING = 1000


class Goal:
    """A relative accuracy, and the work that may be spent on it."""

    def __init__(self, plan: Plan, accuracy: float, ranks: int) -> None:
        self._plan, self._accuracy, self._ranks = plan, accuracy, ranks

    def is_reached(self, levels: Sequence[Level], limits: Limits) -> bool:
        return (
            len(levels) >= self._plan.least_levels
            and all(estimate.asymptotic for estimate in limits.estimates)
            and bool((limits.relative_errors <= self._accuracy).all())
        )

    def too_large(self, lattice: Lattice, modes: int) -> str | None:
        if lattice.node_count <= self._most_nodes(lattice.dim, modes):
            return None
        return f"the next grid is beyond {self._limit(lattice.dim, modes)}"

    def hopeless(self, levels: Sequence[Level], history: Sequence[Limits]) -> str | None:
        """Why finer grids are not worth trying. `history` has the limits after each level."""
        finest, limits = levels[-1], history[-1]
        worst = [float(past.relative_errors.max()) for past in history]
        stalled = min(worst[-_PATIENCE:]) > min(worst[:-_PATIENCE], default=np.inf) / 2
        if stalled and self._accuracy < worst[-1] < _NEAR_ROUNDING * finest.value_error:
            return "rounding allows no less"
        lattice, modes = finest.lattice, len(finest.values)
        most = self._most_nodes(lattice.dim, modes)
        if lattice.node_count < _EFFORT_BEFORE_FORECASTS * most:
            return None
        mode = int(limits.relative_errors.argmax())
        lattices, target = [level.lattice for level in levels], self._accuracy * limits.scales[mode]
        spacing = spacing_needed(self._plan, lattices, limits.sequences[:, mode], float(target))
        finest_allowed = finest.step * (lattice.node_count / (_HOPELESS * most)) ** (
            1 / lattice.dim
        )
        if spacing is None or spacing >= finest_allowed:
            return None
        return (
            f"it would take a spacing near {spacing:.1g}, far beyond "
            f"{self._limit(lattice.dim, modes)}"
        )

    def shortfall(self, limits: Limits, cause: str) -> str:
        errors = limits.relative_errors
        worst = int(errors.argmax())
        state = "the grids are too few, or not yet asymptotic, for the errors to be trusted"
        if not np.isfinite(errors[worst]):
            state = f"eigenvalue {limits.indices[worst]} has no error estimate"
        elif errors[worst] > self._accuracy:
            state = f"eigenvalue {limits.indices[worst]} is known to {errors[worst]:.1e}"
        return f"accuracy {self._accuracy:g} not reached ({state}): {cause}"

    def _most_nodes(self, dim: int, modes: int) -> int:
        most = _MOST_VALUES_PER_RANK * self._ranks // modes
        return min(most, _MOST_NODES_IN_1D) if dim == 1 else most

    def _limit(self, dim: int, modes: int) -> str:
        remedy = "--grids has none" if dim == 1 else "more ranks raise it, and --grids has none"
        return f"the limit of {self._most_nodes(dim, modes):,} nodes ({remedy})"
