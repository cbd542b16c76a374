"""PETSc Krylov solvers for A − σM, with the V-cycle as preconditioner.

`CorrectionSolver` solves the Jacobi-Davidson correction equation roughly, and `AccurateSolver` a
plain shifted system to rounding level. The cycle's single precision makes it slightly nonlinear, so
both use flexible GMRES (Saad, SIAM J. Sci. Comput. 14 (1993) 461-469).

True residuals judge every result, so the constants affect time alone, unless they say otherwise.
"""

import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers, column_squares
from parshift.errors import ConvergenceError
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import ITERATIVE_RTOL
from parshift.linalg.pencil import Pencil
from parshift.multigrid.coarsening import Coarsening, single
from parshift.multigrid.cycle import COARSEST_PREFIX, Level, VCycle
from parshift.multigrid.ksp import BlockKSP, BlockOperator, has_ksp_options, has_users_pc
from parshift.parallel import global_sum
from parshift.stencil import kernels

_PADDED_BELOW_ROWS = 30_000
"""On each rank. With fewer, a call costs more than a few idle columns do."""
RESTART = 40
"""Of the accurate solve. A longer basis copes with more modes near the shift, and takes memory."""
_STALLED_MARGIN = 4
"""This bears on its accuracy: the multiple of its target that is allowed once it stalls."""
_MOST_RESTARTS, _STALL_RATIO = 12, 0.9
"""It gives up after this many restarts, or one that keeps this share of the residual."""
_LEAST_RTOL_PER_RESTART = 1e-7
"""Below this, Gram-Schmidt loses orthogonality and the KSP's own estimate stalls."""


def column_chunks(
    pencil: Pencil,
    columns: Integers,
    widths: tuple[int, ...] = kernels.CYCLE_WIDTHS,
    padded: bool = False,
) -> Iterator[tuple[Integers, int]]:
    """The columns in chunks, each with the width to pad it to. A chunk must fit in a PETSc Vec."""
    widths = tuple(w for w in widths if w * pencil.size <= np.iinfo(PETSc.IntType).max)
    spare = len(columns) if padded or pencil.size < _PADDED_BELOW_ROWS * pencil.comm.size else 1
    while len(columns):
        width = next((w for w in widths if 0 <= w - len(columns) <= spare), None)
        width = width or max(w for w in widths if w <= len(columns))
        yield columns[:width], width
        columns = columns[width:]


class _Shifted(BlockOperator):
    """The matrix and the preconditioner, for a block whose columns each have a shift."""

    def __init__(self, cycle: VCycle) -> None:
        self.cycle = cycle
        self.cycles = 1
        self.shifts: Floats = np.zeros(1)
        self.projected_out: Floats | None = None

    def multiply(self, block: Floats, out: Floats) -> None:
        pencil, basis = self.cycle.finest.fine, self.projected_out
        if basis is not None:
            block = block - basis @ pencil.gram(basis, block)
        product = pencil.apply(block, self.shifts, out=out)
        if basis is not None:
            product -= pencil.apply_mass(basis @ global_sum(pencil.comm, basis.T @ product))

    def precondition(self, block: Floats, out: Floats) -> None:
        unit = 1 / self.cycle.finest.units.stiffness
        np.multiply(self.cycled(block.astype(np.float32)), unit, out=out, dtype=np.float64)

    def cycled(self, rhs: Floats) -> Floats:
        x = np.empty_like(rhs)
        for done in range(self.cycles):
            self.cycle.improve(x, rhs, self.shifts, from_zero=not done)
        return x

    def description(self) -> str:
        return (
            f"{self.cycles} V-cycle(s) over {len(self.cycle.levels) + 1} grids, "
            f"{self.cycle.sweeps} red-black sweeps before and after"
        )


class CorrectionSolver(BlockKSP):
    """Solves (I − M X Xᵀ) (A − θM) (I − X Xᵀ M) t = −r, the Jacobi-Davidson correction equation.

    Without `krylov` a solve is a few V-cycles, which leave out the modes in X. With it they
    precondition FGMRES, which copes with features that the coarse grids miss.
    """

    def __init__(self, cycle: VCycle, krylov: bool) -> None:
        self._context = _Shifted(cycle)
        super().__init__(cycle.finest.fine, self._context)
        self._users_pc = has_users_pc()
        self.krylov = krylov or self._users_pc
        # A KSP that only applies the cycles costs two copies in double precision, and adds nothing
        # unless the user gives it options.
        self._is_steered = has_ksp_options()

    @property
    def method(self) -> str:
        return "FGMRES" if self.krylov else "V-cycles"

    def correct(
        self,
        block: Floats,
        residuals: Floats,
        shifts: Floats,
        scales: Floats,
        columns: Integers,
        cycles: Integers,
    ) -> None:
        """Add its correction t to each of these columns of the block X.

        Each residual is divided by its scale for the solve, which sets its weight in the KSP norm.
        """
        self._context.projected_out = block
        widths = (1,) if self._users_pc else kernels.CYCLE_WIDTHS
        for chunk, width in column_chunks(self.pencil, columns, widths):
            rhs = np.empty((len(block), width), np.float32)
            kernels.take_columns(residuals, chunk, 1 / scales[chunk], rhs)
            self._context.shifts = np.resize(shifts[chunk], width)
            self._context.cycles = int(cycles[chunk].max())
            if self.krylov or self._is_steered:
                solution = self._through_ksp(rhs)
            else:
                solution = self._context.cycled(rhs)
            unit = self._context.cycle.finest.units.stiffness
            kernels.add_columns(block, chunk, -scales[chunk] / unit, solution)

    def _through_ksp(self, rhs: Floats) -> Floats:
        """The solution in the V-cycle's units and precision."""
        self._prepare(rhs.shape[1], self.krylov)
        if self._ksp.getType() != "preonly":
            self._context.cycles = 1
        solution = self.solve_roughly(rhs, self.krylov)
        return single(solution, 1 / self._context.cycle.finest.units.stiffness)


class AccurateSolver(BlockKSP):
    """Restarted FGMRES for one column. `coarsenings` lead down from the fine grid.

    The coarsest grid is factored at the shift. It misplaces the few modes nearest the shift, and
    each of those costs a few more iterations.
    """

    def __init__(self, coarsenings: list[Coarsening]) -> None:
        self.shift = math.nan
        self._coarsest = Factor(coarsenings[-1].coarse, COARSEST_PREFIX)
        cycle = VCycle(self._coarsest, radius=0.0)
        cycle.levels += map(Level.plain, coarsenings[::-1])
        self._context = _Shifted(cycle)
        super().__init__(cycle.finest.fine, self._context)
        with self._cleanup:
            self._cleanup.push(self._coarsest)
            self._create_ksp(1, "fgmres", RESTART, rtol=None)
            self._cleanup = self._cleanup.pop_all()

    def set_shift(self, shift: float) -> None:
        self._coarsest.set_shift(shift)
        self.shift = self._context.shifts[0] = shift

    def solve(self, rhs: Floats) -> Floats:
        """(A − σM)⁻¹ rhs, or ConvergenceError."""
        pencil, size = self.pencil, self._norm(rhs)
        x, before = self._guess(rhs), math.inf
        for _ in range(_MOST_RESTARTS):
            defect = rhs - pencil.apply(x, self.shift)
            error = self._norm(defect)
            target = ITERATIVE_RTOL * size + self._norm(pencil.rounding_defect(x))
            stalled = not error < _STALL_RATIO * before
            if error <= target * (_STALLED_MARGIN if stalled else 1):
                return x
            if stalled:
                break
            before = error
            self._ksp.setTolerances(rtol=max(target / error / 2, _LEAST_RTOL_PER_RESTART))
            x += error * self._solved(defect / error)
        raise ConvergenceError(
            f"the multigrid solve at shift {self.shift:.12g} stopped at a relative residual of "
            f"{error / size:.1e}"
        )

    def _guess(self, rhs: Floats) -> Floats:
        """The best multiple of v = M⁻¹ rhs, which is v / (λ − σ) if v is an eigenvector."""
        v = rhs / self.pencil.mass_diagonal[:, None]
        image = self.pencil.apply(v, self.shift)
        overlap, square = global_sum(self.pencil.comm, [np.vdot(image, rhs), np.vdot(image, image)])
        guess: Floats = v * (overlap / square if square else 0.0)
        return guess

    def _norm(self, column: Floats) -> float:
        return math.sqrt(global_sum(self.pencil.comm, column_squares(column))[0])
