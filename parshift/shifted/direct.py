"""The direct shifted solve: one LDL^T factorisation a shift, whose inertia counts eigenvalues."""

import sys
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discrete.matrices import from_rows, local_rows
from parshift.discrete.noise import noise
from parshift.discrete.operator import Operator
from parshift.errors import InputError
from parshift.parallel import in_step, may_be_alone, together, total
from parshift.shifted.factorisation import (
    Factorisation,
    Method,
    UnusableShift,
    factor_package,
    mumps_ordering,
)
from parshift.shifted.tiling import tile_keys, tiled, worth_tiling

_ONE_RANK_SIZE = 4000
"""Below this many unknowns, messages cost a parallel factorisation more than it gains."""
_SERIAL_PACKAGES = ("petsc", "cholmod", "umfpack", "superlu", "klu")
_WORST_BACKWARD_ERROR = 1e-9
_abandoned: list[ExitStack] = []
"""Kept from the garbage collector."""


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
        self._package = factor_package(prefix)
        self._gathered = op.comm.size > 1 and (
            op.size < one_rank_below or self._package in _SERIAL_PACKAGES
        )
        self._member = op.comm.rank == 0 if self._gathered else op.local_size > 0
        self._leader = 0 if self._gathered else int(np.argmax(np.diff(op.offsets) > 0))
        self._factorisation: Factorisation | None = None
        self._counter: DirectSolver | None = None
        self._cleanup = ExitStack()
        with ExitStack() as on_failure:
            on_failure.push(self._cleanup)
            self._diagonal, self._mass = self._collect(np.array([op.diagonal(), op.mass]))
            self._method = self._create(prefix)
            on_failure.pop_all()
        if self._method.pc_type != "cholesky" or self._package not in ("mumps", "petsc"):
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
            negative = self._factorisation.negative_pivots() if self._factorisation else 0
        return int(self.op.comm.bcast(negative, root=self._leader))

    def set_shift(self, shift: float) -> None:
        """Factor A - shift M, and test the factors on one right-hand side."""
        if shift == self.shift:
            return
        op, self.shift = self.op, shift
        try:
            with in_step(op.comm):
                if self._factorisation:
                    self._factorisation.factor(shift, self._diagonal - shift * self._mass)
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
        if self._method.factors and not error <= _WORST_BACKWARD_ERROR * size:
            raise UnusableShift(f"the factorisation at shift {shift:.12g} is unstable")

    def solve(self, rhs: Floats) -> Floats:
        """(A - shift M)^-1 rhs for a block (local unknowns, columns)."""
        rows = np.ascontiguousarray(rhs.T, dtype=np.float64)
        return self._solve_rows(rows, through_ksp=not self._method.in_blocks).T

    def _create(self, prefix: str) -> Method:
        op = self.op
        ordering = mumps_ordering(op)
        team = op.comm.Split(0 if self._member else MPI.UNDEFINED)
        rows: Any = (*local_rows(op), tile_keys(op))
        if self._gathered:
            parts = op.comm.gather(rows)
            rows = [np.concatenate(arrays) for arrays in zip(*parts or [], strict=True)]
        method = None
        with in_step(op.comm):
            if self._member:
                self._cleanup.callback(team.Free)
                matrix = from_rows(team, op.size, *rows[:3])
                self._cleanup.callback(matrix.destroy)
                if self._package == "mumps" and worth_tiling(op):
                    matrix = tiled(matrix, rows[3])
                    self._cleanup.callback(matrix.destroy)
                self._factorisation = Factorisation(matrix, prefix, ordering, self._cleanup)
                method = self._factorisation.method
        shared: Method = op.comm.bcast(method, root=self._leader)
        return shared

    def _solve_rows(self, rows: Floats, through_ksp: bool) -> Floats:
        """Each row is a right-hand side, as each column is in PETSc's dense matrices."""
        rhs = self._collect(rows)
        solution = np.empty(rhs.shape)
        with in_step(self.op.comm):
            if self._factorisation and through_ksp:
                for source, target in zip(rhs, solution, strict=True):
                    target[:] = self._factorisation.solve_one(source)
            elif self._factorisation:
                self._factorisation.solve_block(rhs, solution)
        if not self._gathered:
            return solution
        parts = np.split(solution, self.op.offsets[1:-1], axis=1) if self._member else None
        mine: Floats = self.op.comm.scatter(parts)
        return mine

    def _collect(self, rows: Floats) -> Floats:
        if not self._gathered:
            return rows
        parts = self.op.comm.gather(rows)
        return np.ascontiguousarray(np.hstack(parts)) if parts else rows[:, :0]
