"""The shifted solve to rounding level without a fine factorisation: FGMRES over V-cycles.

The coarsest grid is factored at the shift. It misjudges the few modes nearest the shift, and
each of those costs FGMRES a few more iterations.
"""

import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, column_squares
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum
from parshift.shifted.direct import DirectSolver
from parshift.shifted.multigrid.coarsening import Coarsening
from parshift.shifted.multigrid.cycle import Level, VCycle

RESTART = 40
_TOLERANCE = 1e-12
_MOST_ROUNDS = 12
_ROUNDING_SLACK = 4


class _Callbacks:
    """The context of both the shell matrix and the shell preconditioner."""

    def __init__(self, cycle: VCycle) -> None:
        self.cycle = cycle
        self.shifts = np.zeros(1)

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self.cycle.top.fine.apply(source.array_r[:, None], self.shifts, out=target.array[:, None])

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        rhs = source.array_r.astype(np.float32).reshape(-1, 1)
        x = np.zeros_like(rhs)
        self.cycle.improve(x, rhs, self.shifts)
        np.multiply(x[:, 0], 1 / self.cycle.top.units.stiffness, out=target.array, dtype=np.float64)


class AccurateSolver:
    """Collective. Use it in a `with` block. `steps` lead down from the fine grid."""

    def __init__(self, steps: list[Coarsening]) -> None:
        self.pencil = pencil = steps[0].fine
        self.shift = math.nan
        with ExitStack() as self._cleanup:
            self._coarsest = DirectSolver(steps[-1].coarse, "mg_coarse_")
            self._cleanup.callback(self._coarsest.close)
            cycle = VCycle(self._coarsest, np.empty((steps[-1].coarse.local_size, 0)))
            cycle.rungs += [Level(step, np.empty(0), np.empty((0, 0)), 0.0) for step in steps[::-1]]
            self._callbacks = _Callbacks(cycle)
            layout = (pencil.local_size, pencil.size)
            matrix = PETSc.Mat().createPython((layout, layout), self._callbacks, pencil.comm)
            matrix.setUp()
            self._rhs, self._correction = matrix.createVecs()
            self._ksp = ksp = PETSc.KSP().create(pencil.comm)
            for thing in (matrix, self._rhs, self._correction, ksp):
                self._cleanup.callback(thing.destroy)
            ksp.setOperators(matrix)
            ksp.setType("fgmres")
            ksp.setGMRESRestart(RESTART)
            ksp.setTolerances(max_it=RESTART)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._callbacks)
            ksp.setFromOptions()
            self._cleanup = self._cleanup.pop_all()

    def __enter__(self) -> "AccurateSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def set_shift(self, shift: float) -> None:
        self._coarsest.set_shift(shift)
        self.shift = self._callbacks.shifts[0] = shift

    def solve(self, rhs: Floats) -> Floats:
        """(A - shift M)^-1 rhs for one column, or ConvergenceError. The true residual decides."""
        pencil, size = self.pencil, self._norm(rhs)
        x, before = self._guess(rhs), math.inf
        for _ in range(_MOST_ROUNDS):
            defect = rhs - pencil.apply(x, self.shift)
            error = self._norm(defect)
            target = _TOLERANCE * size + self._norm(pencil.rounding_defect(x))
            stalled = not error < 0.9 * before
            if error <= target * (_ROUNDING_SLACK if stalled else 1):
                return x
            if stalled:
                break
            before = error
            self._rhs.setArray(defect[:, 0] / error)
            # Below this, Gram-Schmidt loses orthogonality and the KSP's estimate stalls.
            self._ksp.setTolerances(rtol=max(target / error / 2, 1e-7))
            self._ksp.solve(self._rhs, self._correction)
            x[:, 0] += error * self._correction.array_r
        raise ConvergenceError(
            f"the multigrid solve at shift {self.shift:.12g} stopped at a relative residual of "
            f"{error / size:.1e}"
        )

    def _guess(self, rhs: Floats) -> Floats:
        """The best multiple of v = M^-1 rhs: v / (lambda - shift) if v is an eigenvector."""
        v = rhs / self.pencil.mass[:, None]
        image = self.pencil.apply(v, self.shift)
        overlap, square = global_sum(self.pencil.comm, [np.vdot(image, rhs), np.vdot(image, image)])
        guess: Floats = v * (overlap / square if square else 0.0)
        return guess

    def _norm(self, column: Floats) -> float:
        return math.sqrt(global_sum(self.pencil.comm, column_squares(column))[0])
