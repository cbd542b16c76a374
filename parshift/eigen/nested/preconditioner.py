"""The positive definite preconditioner of `lowest.py`, which follows the block from grid to grid.

It is a symmetric V-cycle for a shift just below the lowest Ritz value. Coarse grids misplace the
eigenvalues, so each has a shift of its own.

Some coefficients defeat the geometric coarse grids, such as a stiff layer thinner than a coarse
cell. PETSc's algebraic multigrid is then the last resort: a cycle of it costs several of ours.

The constants affect time alone.
"""

import logging
import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.eigen.nested.hierarchy import Budget
from parshift.linalg.factor import Factor
from parshift.linalg.matrices import assemble, owned
from parshift.memory import available_bytes
from parshift.multigrid.coarsening import Coarsening
from parshift.multigrid.cycle import Level, VCycle

_log = logging.getLogger("parshift")
_SHIFT_IN_SPANS, _SHIFT_IN_DRIFTS = 0.2, 0.05
"""How far below the lowest Ritz value the shift lies: in spans of the wanted values, and in that
value's change since the coarsest grid."""
_SETUP_IN_CYCLES, _CYCLE_IN_CYCLES, _BYTES_PER_UNKNOWN = 100, 4, 800
"""What algebraic multigrid costs, with the times in V-cycles of ours."""
_PREFIX = "mg_algebraic_"
_DEFAULTS: dict[str, dict[str, object]] = {
    # One Gauss-Seidel sweep each way keeps the cycle symmetric, and HMIS keeps it sparse.
    "hypre": {
        "pc_hypre_boomeramg_no_CF": 1,
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
    "gamg": {"pc_gamg_threshold": 0.02},
}


class DefiniteCycle:
    """A `Preconditioner` that charges its work to a budget. Collective."""

    def __init__(self, coarsest: Factor, budget: Budget) -> None:
        self._coarsest, self._budget = coarsest, budget
        self.cycle = VCycle(coarsest, symmetric=True)
        self.shift = math.nan
        self._algebraic: _AlgebraicCycle | None = None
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
        if _BYTES_PER_UNKNOWN * grid.fine.size < available_bytes(grid.fine.comm):
            _log.info("the coarse grids miss the coefficients; turning to algebraic multigrid")
            self._budget.spend(grid.fine, _SETUP_IN_CYCLES, 0)
            self._algebraic = _AlgebraicCycle(grid, cleanup)
            self.shift = grid.fine.lower_bound

    def __call__(self, residuals: Floats, out: Floats) -> None:
        pencil, width = self.cycle.finest.fine, out.shape[1]
        if self._algebraic:
            self._budget.spend(pencil, _CYCLE_IN_CYCLES * width, 0)
            self._algebraic(residuals, out)
        else:
            self._budget.spend(pencil, width, 0)
            self.cycle.improve(out, residuals, np.full(width, self.shift), from_zero=True)


def _has_hypre() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


class _AlgebraicCycle:
    """A `Preconditioner`. Collective; `cleanup` destroys its PETSc objects.

    It is positive definite only if its matrix is, so the shift lies below the whole spectrum.
    """

    def __init__(self, grid: Coarsening, cleanup: ExitStack) -> None:
        pencil, options = grid.fine, PETSc.Options(_PREFIX)
        self._unit = grid.units.stiffness
        matrix = owned(cleanup, assemble(pencil, pencil.lower_bound))
        self._source, self._target = (owned(cleanup, vector) for vector in matrix.createVecs())
        self._pc = pc = owned(cleanup, PETSc.PC().create(pencil.comm))
        kind = options.getString("pc_type", "hypre" if _has_hypre() else "gamg")
        with ExitStack() as defaults:
            for name, value in _DEFAULTS.get(kind, {}).items():
                if not options.hasName(name):
                    options.setValue(name, value)
                    defaults.callback(options.delValue, name)
            pc.setOptionsPrefix(_PREFIX)
            pc.setType(kind)
            pc.setOperators(matrix)
            pc.setFromOptions()
            pc.setUp()

    def __call__(self, residuals: Floats, out: Floats) -> None:
        for residual, column in zip(residuals.T, out.T, strict=True):
            with self._source as entries:
                entries[:] = residual
            self._pc.apply(self._source, self._target)
            np.multiply(self._target.array_r, self._unit, out=column, casting="unsafe")
