"""The positive definite preconditioner of `lowest.py`, which follows the block from grid to grid.

It is a symmetric V-cycle for a shift just below the lowest Ritz value. Coarse grids misplace the
eigenvalues, so each has a shift of its own. The constants affect time alone.
"""

import logging
import math
from contextlib import ExitStack

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.nested.budget import Budget
from parshift.linalg.direct import DirectSolver
from parshift.multigrid import algebraic
from parshift.multigrid.coarsening import Coarsening
from parshift.multigrid.cycle import Level, VCycle

_log = logging.getLogger("parshift")
_SHIFT_IN_SPANS, _SHIFT_IN_DRIFTS = 0.2, 0.05
"""How far below the lowest Ritz value the shift lies: in spans of the wanted values, and in that
value's change since the coarsest grid."""


class DefiniteCycle:
    """A `Preconditioner` that charges its work to a budget. Collective."""

    def __init__(self, coarsest: DirectSolver, budget: Budget) -> None:
        self._coarsest, self._budget = coarsest, budget
        self.cycle = VCycle(coarsest, np.empty((coarsest.pencil.local_size, 0)), symmetric=True)
        self.shift = math.nan
        self._algebraic: algebraic.AlgebraicCycle | None = None
        self._history: list[Floats] = []
        """The Ritz values on each coarser grid."""
        self._limits: list[float] = []
        """For each finer grid, a shift up to which the diagonal of A − σM is safely positive."""

    def add_level(self, coarsening: Coarsening, coarse_values: Floats) -> None:
        self._history.append(coarse_values)
        self._limits.append(coarsening.fine.least_diagonal(0.5))
        self.cycle.levels.append(Level.plain(coarsening))

    def follow(self, lowest: Floats, gap: float) -> None:
        """Set the shifts, from the wanted Ritz values and the mean gap between eigenvalues.

        No grid's shift comes nearer to one of these eigenvalues than the finest grid's does.
        """
        if self._algebraic:
            return
        count = min(len(lowest), *map(len, self._history))
        values = [each[:count] for each in (*self._history, lowest)]
        span, drift = max(float(lowest[-1] - lowest[0]), gap), abs(float(lowest[0] - values[0][0]))
        shift = float(lowest[0]) - _SHIFT_IN_SPANS * span - _SHIFT_IN_DRIFTS * drift
        self.shift = shift = min(shift, self._limits[-1])
        for index in reversed(range(len(self._history))):
            shift -= float((values[index + 1] - values[index]).max())
            shift = min(shift, self._limits[index - 1]) if index else shift
            self.cycle.levels[index].drift = self.shift - shift
        # The coarsest grid is factored again only if its shift is far off.
        distance = float(values[0][0]) - shift
        if not distance / 2 < values[0][0] - self._coarsest.shift < 2 * distance:
            self._coarsest.set_shift(shift)

    def turn_algebraic(self, cleanup: ExitStack) -> None:
        """From now on use algebraic multigrid on the present grid, if there is room for it."""
        grid = self.cycle.finest
        if self._budget.has_room(algebraic.BYTES_PER_UNKNOWN * grid.fine.size):
            _log.info("the coarse grids miss the coefficients; turning to algebraic multigrid")
            self._budget.spend(grid.fine, algebraic.SETUP_IN_CYCLES, 0)
            self._algebraic = algebraic.AlgebraicCycle(grid, cleanup)
            self.shift = grid.fine.lower_bound

    def __call__(self, residuals: Floats, out: Floats) -> None:
        pencil, width = self.cycle.finest.fine, out.shape[1]
        if self._algebraic:
            self._budget.spend(pencil, algebraic.CYCLE_IN_CYCLES * width, 0)
            self._algebraic(residuals, out)
        else:
            self._budget.spend(pencil, width, 0)
            self.cycle.improve(out, residuals, np.full(width, self.shift), from_zero=True)
