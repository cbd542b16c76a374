"""The inexact shifted solve: V-cycles as the preconditioner of a PETSc KSP.

The KSP sees a few columns of a block as one long vector, so that a cycle reads the stencil once
for all of them. Its operator is A - shift M, with one shift a column, restricted to the
complement of the current eigenvector block, where it is regular.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.discretization.differences import kernels
from parshift.discretization.differences.stencil import StencilPencil
from parshift.discretization.matrices import assemble
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum
from parshift.shifted.multigrid.cycle import VCycle


def chunk_width(pencil: StencilPencil, columns: int) -> int:
    """How many columns to treat at once; the KSP's vectors must keep within PETSc's indices."""
    widths = [w for w in kernels.CYCLE_WIDTHS if w * pencil.size <= np.iinfo(PETSc.IntType).max]
    return next((width for width in widths if width >= columns), widths[-1])


class _Callbacks:
    """The context of both the shell matrix and the shell preconditioner."""

    def __init__(self, cycle: VCycle) -> None:
        self.cycle = cycle
        self.pencil = cycle.top.fine
        self.cycles = 1
        self.shifts: Floats = np.empty(0)
        self.block: Floats = np.empty((0, 0))

    def _columns(self, values: Floats) -> Floats:
        return values.reshape(self.pencil.local_size, len(self.shifts))

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        pencil, x = self.pencil, self._columns(source.array_r)
        x = x - self.block @ pencil.gram(self.block, x)
        product = pencil.apply(x, self.shifts, out=self._columns(target.array))
        product -= pencil.apply_mass(self.block @ global_sum(pencil.comm, self.block.T @ product))

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        rhs = self._columns(source.array_r).astype(np.float32)
        x = np.zeros_like(rhs)
        for _cycle in range(self.cycles):
            self.cycle.improve(x, rhs, self.shifts)
        unit = 1 / self.cycle.top.units.stiffness
        np.multiply(x, unit, out=self._columns(target.array), dtype=np.float64)

    def view(self, _: Any, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(
                f"  {len(self.shifts)} shifted problem(s); {self.cycles} V-cycle(s) over "
                f"{len(self.cycle.rungs) + 1} grids, {self.cycle.sweeps} red-black sweeps a side\n"
            )


class MultigridSolver:
    """Collective. Use it in a `with` block: it holds PETSc objects.

    Without `krylov` a solve is a few plain cycles. With it they precondition GMRES, which
    copes with features that the coarse grids miss.
    """

    def __init__(self, cycle: VCycle, krylov: bool) -> None:
        self.pencil = cycle.top.fine
        self._callbacks = _Callbacks(cycle)
        self._own_preconditioner = PETSc.Options().getString("pc_type", "python") == "python"
        self.krylov = krylov or not self._own_preconditioner
        self._built: tuple[int, bool] | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> "MultigridSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def correct(
        self,
        block: Floats,
        residuals: Floats,
        shifts: Floats,
        sizes: Floats,
        columns: Integers,
        cycles: int,
    ) -> None:
        """x <- x - (A - shift M)^-1 residual, inexactly, for these columns of the block.

        Each residual is divided by its entry of `sizes` for the solve, which therefore sets how
        much it counts in the KSP's norm.
        """
        callbacks, pencil = self._callbacks, self.pencil
        callbacks.block = block
        while len(columns):
            width = chunk_width(pencil, len(columns)) if self._own_preconditioner else 1
            chunk, columns = columns[:width], columns[width:]
            self._build(width)
            callbacks.cycles = cycles if self._ksp.getType() == "preonly" else 1
            callbacks.shifts = np.resize(shifts[chunk], width)
            slots = np.arange(len(chunk))
            self._rhs.zeroEntries()
            # PETSc learns that a vector changed only when its array is handed back.
            with self._rhs as entries:
                rhs = entries.reshape(pencil.local_size, width)
                kernels.move_columns(residuals, chunk, rhs, slots, 1 / sizes[chunk], add=False)
            self._solve()
            solution = self._solution.array_r.reshape(pencil.local_size, width)
            kernels.move_columns(solution, slots, block, chunk, -sizes[chunk], add=True)

    def _solve(self) -> None:
        self._ksp.solve(self._rhs, self._solution)
        reason, reasons = self._ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        # Running out of steps only makes the solve inexact, which the iteration allows for.
        if reason < 0 and reason not in (reasons.DIVERGED_MAX_IT, reasons.DIVERGED_BREAKDOWN):
            raise ConvergenceError(f"a shifted solve diverged (KSPConvergedReason {reason})")

    def _build(self, width: int) -> None:
        if self._built == (width, self.krylov):
            return
        self._cleanup.close()
        self._built = (width, self.krylov)
        pencil = self.pencil
        layout = (pencil.local_size * width, pencil.size * width)
        matrix = self._own(PETSc.Mat().createPython((layout, layout), self._callbacks, pencil.comm))
        matrix.setUp()
        self._rhs, self._solution = map(self._own, matrix.createVecs())
        self._ksp = ksp = self._own(PETSc.KSP().create(pencil.comm))
        ksp.setType("fgmres" if self.krylov else "preonly")
        if self._own_preconditioner:
            ksp.setOperators(matrix)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._callbacks)
            ksp.setTolerances(rtol=3e-3, max_it=8)
            ksp.setGMRESRestart(8)
        else:
            # PETSc's own preconditioners want entries, and most of them a definite matrix.
            ksp.setOperators(matrix, self._own(assemble(pencil, pencil.lower_bound)))
            ksp.setTolerances(rtol=3e-3, max_it=120)
        ksp.setFromOptions()

    def _own(self, thing: Any) -> Any:
        self._cleanup.callback(thing.destroy)
        return thing
