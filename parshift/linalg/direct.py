"""The direct solver: a sparse factorisation A − σM = L D Lᵀ for each shift σ.

By Sylvester's law of inertia, D has as many negative eigenvalues as the pencil has below σ.
"""

import sys
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.linalg.factorisation import (
    SERIAL_PACKAGES,
    Factorisation,
    Method,
    UnusableShift,
    factor_package,
    may_change_factors,
    mumps_ordering,
)
from parshift.linalg.matrices import from_rows, owned
from parshift.linalg.pencil import Pencil, Rows
from parshift.linalg.tiling import tile_keys, tiled, worth_tiling
from parshift.linalg.unpivoted import UnpivotedSolver, worth_unpivoted
from parshift.parallel import global_sum, in_step, may_be_alone, together

_ONE_RANK_SIZE = 4000
"""Affects only speed: below this many unknowns, a parallel factorisation is the slower."""
_WORST_BACKWARD_ERROR = 1e-9
"""Factors with a larger one are rejected, and the caller moves the shift. Less would reject
usable factors; more would trust the inertia of a matrix further from A − σM."""
_abandoned: list[ExitStack] = []
"""PETSc objects that one rank cannot destroy alone, kept from the garbage collector."""


class DirectSolver:
    """Collective throughout. Use it in a `with` block: it holds PETSc objects.

    The KSP lives on the ranks that have unknowns, or on rank 0 alone when the problem is small
    or the package is serial.
    """

    def __init__(
        self, pencil: Pencil, prefix: str = "", one_rank_below: int = _ONE_RANK_SIZE
    ) -> None:
        self.pencil = pencil
        self.shift = np.nan
        self._package = factor_package(prefix)
        is_on_one_rank = (
            pencil.comm.size == 1
            or pencil.size < one_rank_below * pencil.hints.reach
            or self._package in SERIAL_PACKAGES
        )
        has_unpivoted = worth_unpivoted(pencil, prefix, is_on_one_rank)
        self._gathered = pencil.comm.size > 1 and (is_on_one_rank or has_unpivoted)
        self._has_ksp = pencil.comm.rank == 0 if self._gathered else pencil.local_size > 0
        self._root = 0 if self._gathered else int(np.argmax(np.diff(pencil.offsets) > 0))
        self._factorisation: Factorisation | None = None
        self._unpivoted: UnpivotedSolver | None = None
        self._inertia_solver: DirectSolver | None = None
        self._cleanup = ExitStack()
        with ExitStack() as on_failure:
            on_failure.push(self._cleanup)
            self._method = self._create(prefix, has_unpivoted)
            on_failure.pop_all()
        has_inertia = self._method.pc_type == "cholesky" and self._package in ("mumps", "petsc")
        if not has_inertia and prefix.endswith("inertia_"):
            self.close()
            raise InputError("inertia needs -pc_type cholesky from mumps or petsc")
        if not has_inertia or pencil.comm.allreduce(may_change_factors(prefix), op=MPI.LOR):
            # Under a longer prefix the user's options do not reach the factors that count.
            self._inertia_solver = self._cleanup.enter_context(
                DirectSolver(pencil, prefix + "inertia_")
            )

    def __enter__(self) -> "DirectSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._unpivoted = None
        if self.pencil.comm.size > 1 and may_be_alone(sys.exc_info()[1]):
            # Ending MUMPS takes all its ranks, and the others may never come.
            _abandoned.append(self._cleanup.pop_all())
        self._cleanup.close()

    @property
    def proves_counts(self) -> bool:
        """PETSc's own LDLᵀ does not pivot, so its inertia is evidence but no proof."""
        if self._inertia_solver:
            return self._inertia_solver.proves_counts
        return self._package == "mumps"

    def count_below(self, shift: float) -> int:
        """The number of eigenvalues below the shift, by Sylvester's law of inertia."""
        if self._inertia_solver:
            return self._inertia_solver.count_below(shift)
        self.set_shift(shift)
        with together(self.pencil.comm):
            negative = self._factorisation.negative_pivots() if self._factorisation else 0
        return int(self.pencil.comm.bcast(negative, root=self._root))

    def set_shift(self, shift: float) -> None:
        """Factor A − σM, and test the factors on one right-hand side."""
        if shift == self.shift:
            return
        pencil, self.shift = self.pencil, shift
        try:
            with in_step(pencil.comm):
                if self._factorisation:
                    self._factorisation.factor(shift)
            self._test_factors()
        except BaseException:
            self.shift = np.nan
            raise

    def _test_factors(self) -> None:
        pencil, shift = self.pencil, self.shift
        rhs = pencil.noise(range(1))
        # A Krylov method would hide the faults of factors that give counts.
        solution = self._solve_rows(rhs, through_ksp=self._inertia_solver is not None).T
        defect = pencil.apply(solution, shift) - rhs.T
        bound = (pencil.row_magnitudes() + abs(shift) * pencil.mass_diagonal) * solution[:, 0]
        error, size = np.sqrt(global_sum(pencil.comm, [np.sum(defect**2), np.sum(bound**2)]))
        if self._method.is_factorisation and not error <= _WORST_BACKWARD_ERROR * size:
            raise UnusableShift(f"the factorisation at shift {shift:.12g} is unstable")

    def solve(self, rhs: Floats, allow_unpivoted: bool = False) -> Floats:
        """(A − σM)⁻¹ rhs for a block (local unknowns, columns).

        With `allow_unpivoted`, the solve may be quicker and a few digits less accurate.
        """
        rows = np.ascontiguousarray(rhs.T, dtype=np.float64)
        return self._solve_rows(rows, not self._method.is_direct, allow_unpivoted).T

    def _create(self, prefix: str, has_unpivoted: bool) -> Method:
        pencil = self.pencil
        ordering = mumps_ordering(pencil)
        ksp_comm = pencil.comm.Split(0 if self._has_ksp else MPI.UNDEFINED)
        rows: Any = (*pencil.rows(), tile_keys(pencil))
        if self._gathered:
            parts = pencil.comm.gather(rows)
            rows = [np.concatenate(arrays) for arrays in zip(*parts or [], strict=True)]
        method = None
        with in_step(pencil.comm):
            if self._has_ksp:
                self._cleanup.callback(ksp_comm.Free)
                matrix = owned(self._cleanup, from_rows(ksp_comm, pencil.size, *rows[:3]))
                if self._package == "mumps" and worth_tiling(pencil):
                    matrix = owned(self._cleanup, tiled(matrix, rows[4]))
                self._factorisation = Factorisation(
                    matrix, Rows(*rows[:4]), prefix, ordering, self._cleanup
                )
                method = self._factorisation.method
                if has_unpivoted:
                    self._unpivoted = UnpivotedSolver(Rows(*rows[:4]))
        shared: Method = pencil.comm.bcast(method, root=self._root)
        return shared

    def _solve_rows(self, rows: Floats, through_ksp: bool, allow_unpivoted: bool = False) -> Floats:
        """Each row is a right-hand side, as each column is in PETSc's dense matrices."""
        rhs = rows
        if self._gathered:
            gathered = self.pencil.comm.gather(rows)
            rhs = np.ascontiguousarray(np.hstack(gathered)) if gathered else rows[:, :0]
        solution = np.empty(rhs.shape)
        with in_step(self.pencil.comm):
            if self._unpivoted and allow_unpivoted and self._unpivoted.try_factor(self.shift):
                self._unpivoted.solve(rhs, solution)
            elif self._factorisation and through_ksp:
                for source, target in zip(rhs, solution, strict=True):
                    target[:] = self._factorisation.solve_one(source)
            elif self._factorisation:
                self._factorisation.solve_block(rhs, solution)
        if not self._gathered:
            return solution
        parts = np.split(solution, self.pencil.offsets[1:-1], axis=1) if self._has_ksp else None
        mine: Floats = self.pencil.comm.scatter(parts)
        return mine
