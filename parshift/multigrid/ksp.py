"""A PETSc KSP for a shifted operator and a V-cycle that work on blocks of vectors.

The KSP sees a block as one long vector, so that the matrix is read once for all columns.
"""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import Self

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.errors import ConvergenceError
from parshift.linalg.matrices import assemble, owned
from parshift.linalg.mumps import solver_options
from parshift.linalg.pencil import Pencil

_ROUGH_RTOL = 3e-3
"""A closer solve would save outer steps, but the shift is itself only an estimate."""
_ROUGH_STEPS, _ROUGH_STEPS_WITH_USERS_PC = 8, 120
"""The most Krylov steps per correction. Each holds two more blocks in memory."""


def has_ksp_options() -> bool:
    return any(name.startswith(("ksp_", "pc_")) for name in solver_options(""))


def has_users_pc() -> bool:
    return bool(PETSc.Options().getString("pc_type", "python") != "python")


class BlockOperator(ABC):
    """The context of both a shell matrix and a shell preconditioner."""

    width = 1

    @abstractmethod
    def multiply(self, block: Floats, out: Floats) -> None: ...

    @abstractmethod
    def precondition(self, block: Floats, out: Floats) -> None: ...

    @abstractmethod
    def description(self) -> str: ...

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self.multiply(source.array_r.reshape(-1, self.width), target.array.reshape(-1, self.width))

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        shape = -1, self.width
        self.precondition(source.array_r.reshape(shape), target.array.reshape(shape))

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  {self.width} shifted problem(s); {self.description()}\n")


class BlockKSP:
    """Collective. Use it in a `with` block: it holds PETSc objects."""

    def __init__(self, pencil: Pencil, operator: BlockOperator) -> None:
        self.pencil, self._operator = pencil, operator
        self._cleanup = ExitStack()
        self._created_for: tuple[int, bool] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def solve_roughly(self, rhs: Floats, krylov: bool) -> Floats:
        """By FGMRES, or else by the preconditioner alone."""
        self._prepare(rhs.shape[1], krylov)
        solution, reasons = self._solved(rhs), PETSc.KSP.ConvergedReason
        reason = self._ksp.getConvergedReason()
        # Running out of steps only makes the solve inexact, which the iteration allows for.
        if reason < 0 and reason not in (reasons.DIVERGED_MAX_IT, reasons.DIVERGED_BREAKDOWN):
            raise ConvergenceError(f"a shifted solve diverged (KSPConvergedReason {reason})")
        return solution

    def _solved(self, rhs: Floats) -> Floats:
        blocks = np.ascontiguousarray(rhs, np.float64), np.empty(rhs.shape)
        sizes, comm = (rhs.size, self.pencil.size * rhs.shape[1]), self.pencil.comm
        with ExitStack() as cleanup:
            vectors = (PETSc.Vec().createWithArray(x.reshape(-1), sizes, comm=comm) for x in blocks)
            self._ksp.solve(*(owned(cleanup, vector) for vector in vectors))
        return blocks[1]

    def _prepare(self, width: int, krylov: bool) -> None:
        if self._created_for != (width, krylov):
            self._created_for = (width, krylov)
            self._cleanup.close()
            steps = _ROUGH_STEPS_WITH_USERS_PC if has_users_pc() else _ROUGH_STEPS
            self._create_ksp(
                width, "fgmres" if krylov else "preonly", steps, _ROUGH_RTOL, has_users_pc()
            )

    def _create_ksp(
        self, width: int, ksp_type: str, steps: int, rtol: float | None, users_pc: bool = False
    ) -> None:
        pencil, cleanup, self._operator.width = self.pencil, self._cleanup, width
        sizes = [(pencil.local_size * width, pencil.size * width)] * 2
        matrix = owned(cleanup, PETSc.Mat().createPython(sizes, self._operator, pencil.comm))
        matrix.setUp()
        self._ksp = ksp = owned(cleanup, PETSc.KSP().create(pencil.comm))
        ksp.setType(ksp_type)
        ksp.setTolerances(rtol=rtol, max_it=steps)
        if users_pc:
            # PETSc's own preconditioners want entries, and most of them a definite matrix.
            ksp.setOperators(matrix, owned(cleanup, assemble(pencil, pencil.likely_bottom)))
        else:
            ksp.setOperators(matrix)
            ksp.setGMRESRestart(steps)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._operator)
        ksp.setFromOptions()
