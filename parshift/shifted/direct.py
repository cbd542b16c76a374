"""The direct shifted solve: one LDL^T factorisation a shift, whose inertia counts eigenvalues."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.discrete.matrices import from_rows, local_rows
from parshift.discrete.noise import noise
from parshift.discrete.operator import Operator
from parshift.errors import ConvergenceError, InputError
from parshift.parallel import in_step, largest, may_be_alone, together, total
from parshift.shifted.tiling import tile_keys, tiled, worth_tiling

_ONE_RANK_SIZE = 4000
"""Below this many unknowns, messages cost a parallel factorisation more than it gains."""
_SERIAL_PACKAGES = ("petsc", "cholmod", "umfpack", "superlu", "klu")
_MUMPS_CONTROLS = {
    6: 0,  # No matching and no scaling: the analysis then serves every shift.
    8: 0,
    12: 1,
    13: 1,  # ScaLAPACK on the root front would hide its negative pivots.
    14: 30,
}
_MINIMUM_FILL, _DISSECTION = 2, 5  # Without METIS, MUMPS takes another dissection for 5.
_MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MUMPS_MEMORY_ERRORS = (-5, -7, -13, -19)
_MOST_WORKSPACE = 20_000
"""In per cent over MUMPS's estimate, which pivoting can outgrow many times."""
_WORST_BACKWARD_ERROR = 1e-9
_abandoned: list[ExitStack] = []
"""Kept from the garbage collector."""


class UnusableShift(ConvergenceError):
    """The factorisation broke down at this shift; one close by will probably do."""


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def factor_package(prefix: str = "") -> str:
    default = "mumps" if has_mumps() else "petsc"
    return str(PETSc.Options(prefix or None).getString("pc_factor_mat_solver_type", default))


def _ordering(op: Operator) -> int:
    """Dissection earns back its own cost only on large 3D grids. Collective.

    Long grids need it too: minimum fill gives them a tree so deep that MUMPS's parallel mapping
    overflows the stack.
    """
    large = op.dim == 3 and op.size > 25_000
    long = op.comm.size > 1 and largest(op.comm, op.indices) > 8000
    return _DISSECTION if large or long else _MINIMUM_FILL


class DirectSolver:
    """Collective throughout. Use it in a `with` block: it holds PETSc objects.

    The KSP lives on the ranks that have unknowns, or on rank 0 alone when the problem is small
    or the package is serial.
    """

    def __init__(
        self, op: Operator, prefix: str = "", one_rank_below: int = _ONE_RANK_SIZE
    ) -> None:
        self.op = op
        self.shift = np.nan
        self._prefix = prefix
        self._package = factor_package(prefix)
        self._gathered = op.comm.size > 1 and (
            op.size < one_rank_below or self._package in _SERIAL_PACKAGES
        )
        self._member = op.comm.rank == 0 if self._gathered else op.local_size > 0
        self._leader = 0 if self._gathered else int(np.argmax(np.diff(op.offsets) > 0))
        self._ordering = _ordering(op)
        self._workspace: int | None = None
        self._counter: DirectSolver | None = None
        with ExitStack() as self._cleanup:
            self._diagonal, self._mass = self._collect(np.array([op.diagonal(), op.mass]))
            kinds = self._create()
            self._cleanup = self._cleanup.pop_all()
        ksp_type, pc_type = kinds
        self._factors = pc_type in ("cholesky", "lu")
        self._in_blocks = self._factors and ksp_type == "preonly"
        if pc_type != "cholesky" or self._package not in ("mumps", "petsc"):
            if prefix.endswith("inertia_"):
                self.close()
                raise InputError("inertia needs -pc_type cholesky from mumps or petsc")
            self._counter = self._cleanup.enter_context(DirectSolver(op, prefix + "inertia_"))

    def __enter__(self) -> "DirectSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.op.comm.size > 1 and may_be_alone(sys.exc_info()[1]):
            # Ending MUMPS takes all its ranks, and the others may never come.
            _abandoned.append(self._cleanup.pop_all())
        self._cleanup.close()

    @property
    def proves_counts(self) -> bool:
        """PETSc's own LDL^T does not pivot, so its inertia is evidence but no proof."""
        return self._counter.proves_counts if self._counter else self._package == "mumps"

    def count_below(self, shift: float) -> int:
        """The number of eigenvalues below the shift, by Sylvester's law of inertia."""
        if self._counter:
            return self._counter.count_below(shift)
        self.set_shift(shift)
        with together(self.op.comm):
            negative = self._negative_pivots() if self._member else 0
        return int(self.op.comm.bcast(negative, root=self._leader))

    def set_shift(self, shift: float) -> None:
        """Factor A - shift M, and test the factors on one right-hand side."""
        if shift == self.shift:
            return
        op, self.shift = self.op, shift
        try:
            with in_step(op.comm):
                if self._member:
                    self._set_up(shift)
            self._test_factors()
        except BaseException:
            self.shift = np.nan
            raise

    def _test_factors(self) -> None:
        op, shift = self.op, self.shift
        rhs = noise(op.indices, range(1))
        solution = self._solve_rows(rhs, through_ksp=True).T
        defect = op.apply(solution, shift) - rhs.T
        bound = (np.abs(op.diagonal()) + abs(shift) * op.mass) * solution[:, 0]
        error, size = np.sqrt(total(op.comm, [np.sum(defect**2), np.sum(bound**2)]))
        if self._factors and not error <= _WORST_BACKWARD_ERROR * size:
            raise UnusableShift(f"the factorisation at shift {shift:.12g} is unstable")

    def solve(self, rhs: Floats) -> Floats:
        """(A - shift M)^-1 rhs for a block (local unknowns, columns)."""
        rows = np.ascontiguousarray(rhs.T, dtype=np.float64)
        return self._solve_rows(rows, through_ksp=not self._in_blocks).T

    def _negative_pivots(self) -> int:
        factors = self._ksp.getPC().getFactorMatrix()
        if self._package != "mumps":
            return int(factors.getInertia()[0])
        if factors.getMumpsIcntl(13) < 1:
            raise InputError("counting eigenvalues needs -mat_mumps_icntl_13 1")
        # Not MatGetInertia: it demands null-pivot detection, whose threshold follows the
        # largest entry and so misfires beside a hard wall of potential.
        return int(factors.getMumpsInfog(12))

    def _create(self) -> tuple[str, str]:
        op = self.op
        team = op.comm.Split(0 if self._member else MPI.UNDEFINED)
        rows: Any = (*local_rows(op), tile_keys(op))
        if self._gathered:
            parts = op.comm.gather(rows)
            rows = [np.concatenate(arrays) for arrays in zip(*parts or [], strict=True)]
        kinds = None
        with in_step(op.comm):
            if self._member:
                self._cleanup.callback(team.Free)
                self._matrix = self._own(from_rows(team, op.size, *rows[:3]))
                if self._package == "mumps" and worth_tiling(op):
                    self._matrix = self._own(tiled(self._matrix, rows[3]))
                self._work = [self._own(vector) for vector in self._matrix.createVecs()]
                self._start_ksp()
                kinds = self._ksp.getType(), self._ksp.getPC().getType()
        shared: tuple[str, str] = op.comm.bcast(kinds, root=self._leader)
        return shared

    def _own(self, thing: Any) -> Any:
        self._cleanup.callback(thing.destroy)
        return thing

    def _start_ksp(self) -> None:
        self._ksp = ksp = self._own(PETSc.KSP().create(self._matrix.comm))
        pc = ksp.getPC()
        ksp.setOptionsPrefix(self._prefix or None)
        ksp.setOperators(self._matrix)
        chosen = PETSc.Options(self._prefix or None).getString("pc_type", "cholesky")
        ksp.setType("preonly" if chosen in ("cholesky", "lu") else "gmres")
        ksp.setTolerances(rtol=1e-12)
        pc.setType(chosen)
        pc.setFactorSolverType(self._package)
        if self._package == "petsc":
            pc.setFactorOrdering("nd")
            pc.setFactorPivot(zeropivot=0.0)
        ksp.setFromOptions()
        if chosen in ("cholesky", "lu") and self._package == "mumps":
            pc.setFactorSetUpSolverType()
            for control, value in _MUMPS_CONTROLS.items():
                pc.getFactorMatrix().setMumpsIcntl(control, value)
            pc.getFactorMatrix().setMumpsIcntl(7, self._ordering)

    def _set_up(self, shift: float) -> None:
        self._work[0].array[:] = self._diagonal - shift * self._mass
        self._matrix.setDiagonal(self._work[0])
        while True:
            # Without this, KSPSetUp keeps the old factors until the next solve.
            self._ksp.setOperators(self._matrix)
            with self._workspace_option():
                self._ksp.setUp()
            if not (self._factors and self._package == "mumps"):
                return
            factors = self._ksp.getPC().getFactorMatrix()
            status, workspace = factors.getMumpsInfog(1), factors.getMumpsIcntl(14)
            if status >= 0:
                return
            # PETSc never factors again with a MUMPS instance that has failed.
            self._ksp.destroy()
            self._start_ksp()
            if status in _MUMPS_MEMORY_ERRORS:
                raise ConvergenceError(f"MUMPS ran out of memory (error {status})")
            if status not in _MUMPS_WORKSPACE_ERRORS or workspace > _MOST_WORKSPACE:
                raise UnusableShift(f"MUMPS failed at shift {shift:.12g} with error {status}")
            self._workspace = max(100, 3 * workspace)

    @contextmanager
    def _workspace_option(self) -> Iterator[None]:
        """A workspace that had to grow must override the user's option too, as PETSc prefers it."""
        if self._workspace is None:
            yield
            return
        options, name = PETSc.Options(self._prefix or None), "mat_mumps_icntl_14"
        users = options.getString(name, "")
        options.setValue(name, self._workspace)
        try:
            yield
        finally:
            options.setValue(name, users) if users else options.delValue(name)

    def _solve_rows(self, rows: Floats, through_ksp: bool) -> Floats:
        """Each row is a right-hand side, as each column is in PETSc's dense matrices."""
        rhs = self._collect(rows)
        solution = np.empty(rhs.shape)
        with in_step(self.op.comm):
            if self._member and through_ksp:
                for source, target in zip(rhs, solution, strict=True):
                    target[:] = self._solve_one(source)
            elif self._member:
                self._solve_block(rhs, solution)
        if not self._gathered:
            return solution
        parts = np.split(solution, self.op.offsets[1:-1], axis=1) if self._member else None
        mine: Floats = self.op.comm.scatter(parts)
        return mine

    def _solve_one(self, rhs: Floats) -> Floats:
        self._work[0].array[:] = rhs
        self._ksp.solve(*self._work)
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            failure = UnusableShift if self._in_blocks else ConvergenceError
            raise failure(
                f"the {self._ksp.getType()} solve at shift {self.shift:.12g} did not converge "
                f"(KSPConvergedReason {reason}); check the PETSc options"
            )
        solution: Floats = self._work[1].array_r
        return solution

    def _solve_block(self, rhs: Floats, solution: Floats) -> None:
        sizes = ((rhs.shape[1], self.op.size), (None, len(rhs)))
        with ExitStack() as cleanup:
            dense = []
            for rows in (rhs, solution):
                # Flat, because petsc4py would silently copy a two-dimensional C-ordered array.
                storage = rows.reshape(-1)
                dense.append(PETSc.Mat().createDense(sizes, array=storage, comm=self._matrix.comm))
                cleanup.callback(dense[-1].destroy)
                dense[-1].assemble()
            self._ksp.getPC().getFactorMatrix().matSolve(*dense)

    def _collect(self, rows: Floats) -> Floats:
        if not self._gathered:
            return rows
        parts = self.op.comm.gather(rows)
        return np.ascontiguousarray(np.hstack(parts)) if parts else rows[:, :0]
