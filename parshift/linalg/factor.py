"""`Factor`: A − σM = L D Lᵀ at one shift σ after another, for solves and for counts.

By Sylvester's law of inertia, D has as many negative eigenvalues as the pencil has below σ. The
pivoted factors of `mumps.py` prove every count. But where fronts are small, MUMPS spends most of
its time between them, and the unpivoted factors of `sparse/ldl.py` are several times as quick to
make and to solve with. One test of backward error judges both at each shift.

A caller may ask for the unpivoted factors first. Their counts are then provisional, and it must
call `proven_count` for each count that its answer depends on.

MUMPS has no L D Lᴴ, so a complex pencil is factored in its real form, whose counts are halved.

The constants affect time and memory alone, unless they say otherwise.
"""

import math
import os
import sys
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.linalg import mumps
from parshift.linalg.cost import factor_cost
from parshift.linalg.mumps import PivotedFactors, ShiftedMatrix, UnusableShift
from parshift.linalg.pencil import Pencil, Rows
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.ldl import EliminationTree, SupernodalLDL
from parshift.linalg.sparse.ordering import elimination_tree
from parshift.memory import available_bytes
from parshift.parallel import global_sum, in_step, may_be_alone, on_root, together

_GATHER_BELOW_UNKNOWNS = 4000
"""Times the stencil's reach. A smaller matrix is factored sooner on one rank than on several."""
_GATHER_FOR_UNPIVOTED_BELOW = 60_000
"""With fewer unknowns, one rank with the unpivoted factors is quicker than several without."""
_MOST_IDLE_FLOPS = 1e11
"""Factors are not gathered for that reason if the idle ranks would lose more flops than this."""
_MOST_UNPIVOTED_FLOPS = {True: 7e9, False: 2e11}
"""For a stencil, and for splines. With more, MUMPS's orders and its use of BLAS make it quicker."""
_UNPIVOTED_BYTES_PER_UNKNOWN = 8000
"""Several times what they take on a stencil, so that no forecast of memory needs to count them."""
_WORST_BACKWARD_ERROR = 1e-9
"""Factors that count are rejected if theirs may be larger, and the caller moves the shift. Less
would reject usable factors; more would trust the inertia of a matrix further from A − σM."""
_WORST_UNPIVOTED_ERROR = 3e-12
"""With a larger one, Lanczos's pairs would need further steps with the pivoted factors."""
_abandoned: list[ExitStack] = []
"""PETSc objects that one rank cannot destroy alone, kept from the garbage collector."""

_Route: TypeAlias = Literal["pivoted", "unpivoted", "ksp"]


class Placement(NamedTuple):
    """Where a `Factor` works, and with what."""

    is_on_one_rank: bool
    has_unpivoted: bool


def placement(pencil: Pencil, prefix: str = "", many_solves: bool = True) -> Placement:
    """For a `Factor` with these arguments. Collective.

    The environment variable PARSHIFT_GATHER_BELOW replaces the limits on the unknowns by one on the
    forecast seconds: with 0 no factors are gathered unless their package is serial, and with inf
    all are.
    """
    comm, cost = pencil.comm, factor_cost(pencil)
    is_stencil = mumps.has_small_fronts(pencil)
    may_pay = (is_stencil or pencil.dim == 2) and cost.flops <= _MOST_UNPIVOTED_FLOPS[is_stencil]
    wants_unpivoted = many_solves and may_pay
    if (seconds := on_root(comm, _gathering_seconds)) is not None:
        is_small = cost.factor_seconds < seconds
    elif wants_unpivoted and cost.flops * comm.size <= _MOST_IDLE_FLOPS:
        is_small = pencil.size < _GATHER_FOR_UNPIVOTED_BELOW
    else:
        is_small = pencil.size < _GATHER_BELOW_UNKNOWNS * pencil.hints.reach
    is_serial = comm.size == 1 or mumps.factor_package(prefix) in mumps.SERIAL_PACKAGES
    if not ((is_small or is_serial) and wants_unpivoted):
        return Placement(is_small or is_serial, False)
    room = _UNPIVOTED_BYTES_PER_UNKNOWN * pencil.size if is_stencil else 3 * cost.bytes
    has_room = available_bytes(comm) / comm.size > room
    # The user's options must reach every solve.
    is_possible = kernels.compiled is not None and not mumps.solver_options(prefix)
    return Placement(True, bool(comm.allreduce(has_room and is_possible, op=MPI.LAND)))


def _gathering_seconds() -> float | None:
    if not (text := os.environ.get("PARSHIFT_GATHER_BELOW")):
        return None
    try:
        if (seconds := float(text)) >= 0:
            return seconds
    except ValueError:
        pass
    raise InputError(f"PARSHIFT_GATHER_BELOW must be 0 or more seconds, or inf, not {text!r}")


class Factor:
    """Collective throughout. Use it in a `with` block: it holds PETSc objects."""

    def __init__(
        self, pencil: Pencil, prefix: str = "", many_solves: bool = True, pivots: bool = True
    ) -> None:
        """`prefix` is that of the PETSc options which steer it.

        With `many_solves`, each shift serves dozens of solves that allow the unpivoted factors.

        Without `pivots`, those also give the counts, wherever they are available and pass the test.
        """
        self.pencil = pencil
        self.shift = math.nan
        self.placement = placement(pencil, prefix, many_solves)
        self.pivots = pivots or not self.placement.has_unpivoted
        self._prefix = prefix
        self._package = mumps.factor_package(prefix)
        self._gathered = pencil.comm.size > 1 and self.placement.is_on_one_rank
        # The KSP lives on the ranks that have unknowns, or on rank 0 alone.
        self._root = 0 if self._gathered else int(np.argmax(np.diff(pencil.offsets) > 0))
        self._pivoted: PivotedFactors | None = None
        self._unpivoted: SupernodalLDL | None = None
        self._pivoted_shift = self._unpivoted_shift = self._unpivoted_error = math.nan
        self._has_ksp, self._method = False, mumps.Method("preonly", "cholesky")
        self._all_rows: Rows | None = None
        self._all_indices = pencil.indices[:, :0]
        self._counter: Factor | None = None
        with ExitStack() as self._cleanup:
            self._gather_rows()
            if self.pivots:
                self._create_ksp()
            can_count = self._method.pc_type == "cholesky" and self._package in ("mumps", "petsc")
            if not can_count and prefix.endswith("inertia_"):
                raise InputError("inertia needs -pc_type cholesky from mumps or petsc")
            if not can_count or pencil.comm.allreduce(mumps.may_change_factors(prefix), MPI.LOR):
                # Under a longer prefix the user's options do not reach the factors that count.
                counter = Factor(pencil, prefix + "inertia_", many_solves=False)
                self._counter = self._cleanup.enter_context(counter)
            self._cleanup = self._cleanup.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._unpivoted = self._all_rows = None
        if self.pencil.comm.size > 1 and may_be_alone(sys.exc_info()[1]):
            # Ending MUMPS takes all its ranks, and the others may never come.
            _abandoned.append(self._cleanup.pop_all())
        self._cleanup.close()

    def set_shift(self, shift: float) -> None:
        """Factor A − σM. Raises UnusableShift if the factors break down or are inaccurate."""
        if shift == self.shift:
            return
        self.shift = math.nan
        if self.pivots or not self._error_without_pivots(shift) <= _WORST_BACKWARD_ERROR:
            self._factor_with_pivots(shift)
        self.shift = shift

    def solve(self, rhs: Floats, allow_unpivoted: bool = False) -> Floats:
        """(A − σM)⁻¹ rhs for a block (local unknowns, columns).

        With `allow_unpivoted`, the solve may be quicker and a few digits less accurate.
        """
        if allow_unpivoted and self.solves_without_pivots():
            return self._solve_by("unpivoted", rhs)
        self._factor_with_pivots(self.shift)
        return self._solve_by("pivoted" if self._method.is_direct else "ksp", rhs)

    def solves_without_pivots(self) -> bool:
        """Whether the unpivoted factors are available, and accurate at this shift."""
        is_available = self.placement.has_unpivoted
        return is_available and self._error_without_pivots(self.shift) <= _WORST_UNPIVOTED_ERROR

    def count_below(self, shift: float) -> int:
        """The number of eigenvalues below the shift. It may replace the current factors.

        Without `pivots` it is provisional.
        """
        if self._counter:
            return self._counter.count_below(shift)
        self.set_shift(shift)
        with together(self.pencil.comm):
            factors = self._pivoted if shift == self._pivoted_shift else self._unpivoted
            negative = factors.negative_pivots() if factors else 0
        count, odd = divmod(self.pencil.comm.bcast(negative, root=self._root), self.pencil.parts)
        if odd:
            raise UnusableShift(f"the shift {shift:.12g} is within rounding of an eigenvalue")
        return int(count)

    def proven_count(self, shift: float, upper_bound_suffices: bool = False) -> int:
        """As `count_below`, but never provisional.

        With `upper_bound_suffices` it can rest on a bound of the unpivoted factors' backward error,
        which holds for every vector. An error within that can still turn the pivot of nearly
        dependent functions negative. So the count may be too high, and only shows that none is
        missing once that many eigenvalues have been found.
        """

        def error_bound() -> float:
            assert self._unpivoted
            return self._unpivoted.error_bound(_WORST_BACKWARD_ERROR)

        if not self.pivots:
            is_bounded = (
                upper_bound_suffices
                and self._error_without_pivots(shift) <= _WORST_BACKWARD_ERROR
                and on_root(self.pencil.comm, error_bound) <= _WORST_BACKWARD_ERROR
            )
            if not is_bounded:
                self._factor_with_pivots(shift)
                self.shift = shift
        return self.count_below(shift)

    @property
    def proves_counts(self) -> bool:
        """PETSc's own LDLᵀ neither pivots nor bounds its error, so its inertia is no proof."""
        return self._counter.proves_counts if self._counter else self._package == "mumps"

    def _gather_rows(self) -> None:
        """For the unpivoted factors, if there are any."""
        if self.placement.has_unpivoted:
            *rows, indices = self._at_factors(*self.pencil.real_rows(), self.pencil.indices.T)
            if self.pencil.comm.rank == 0:
                self._all_rows = Rows(*rows)
                self._all_indices = indices.T.repeat(self.pencil.parts, axis=1)

    def _at_factors(self, *arrays: Any) -> list[Any]:
        """Each rank's arrays, or if the factors are gathered, all of them on the first rank."""
        if self._gathered and (parts := self.pencil.comm.gather(arrays)):
            return [np.concatenate(each) for each in zip(*parts, strict=True)]
        return list(arrays)

    def _create_ksp(self) -> None:
        pencil, comm, prefix = self.pencil, self.pencil.comm, self._prefix
        (keys,) = self._at_factors(mumps.tile_keys(pencil).repeat(pencil.parts))
        has_rows = self.placement.has_unpivoted
        rows = self._all_rows if has_rows else Rows(*self._at_factors(*pencil.real_rows()))
        is_member = comm.rank == 0 if self._gathered else pencil.local_size > 0
        ordering, is_tiled = mumps.ordering(pencil), mumps.is_tiled(pencil, prefix)
        ksp_comm = comm.Split(0 if is_member else MPI.UNDEFINED)
        with in_step(comm):
            if rows and is_member:
                self._cleanup.callback(ksp_comm.Free)
                size, keys = pencil.parts * pencil.size, keys if is_tiled else None
                matrix = ShiftedMatrix(ksp_comm, size, rows, keys, self._cleanup)
                self._pivoted = PivotedFactors(matrix, prefix, ordering, self._cleanup)
        self._method = comm.bcast(self._pivoted.method if self._pivoted else None, root=self._root)
        self._has_ksp = True

    def _factor_with_pivots(self, shift: float) -> None:
        if shift == self._pivoted_shift:
            return
        if not self._has_ksp:
            self._create_ksp()
        self._pivoted_shift = math.nan
        with in_step(self.pencil.comm):
            if self._pivoted:
                self._pivoted.factor(shift)
        # A Krylov method would hide the faults of factors that give counts.
        error = self._backward_error("ksp" if self._counter else "pivoted", shift)
        if self._method.is_factorisation and not error <= _WORST_BACKWARD_ERROR:
            raise UnusableShift(f"the factorisation at shift {shift:.12g} is unstable")
        self._pivoted_shift = shift

    def _error_without_pivots(self, shift: float) -> float:
        """Make the unpivoted factors at this shift, and give their backward error."""
        if shift != self._unpivoted_shift:
            self._unpivoted_shift = math.nan
            with together(self.pencil.comm):
                if rows := self._all_rows:
                    self._unpivoted = self._unpivoted or SupernodalLDL(self._tree(rows))
                    entries = rows.mass * -shift
                    entries += rows.stiffness
                    self._unpivoted.factor(entries)
            self._unpivoted_error = self._backward_error("unpivoted", shift)
            self._unpivoted_shift = shift
        return self._unpivoted_error

    def _tree(self, rows: Rows) -> EliminationTree:
        """Rank-local, for the rank that holds all rows."""
        pencil = self.pencil
        if pencil.elimination_order is not None:
            return EliminationTree(rows.counts, rows.columns, pencil.elimination_order)
        tree = elimination_tree(rows, self._all_indices, mumps.has_small_fronts(pencil))
        pencil.elimination_order = tree.order
        return tree

    def _backward_error(self, route: _Route, shift: float) -> float:
        """Of a solve for one random right-hand side; NaN if the solution is not finite.

        The matrix is taken with its rows and columns scaled to equal magnitudes, so that stiff
        rows hide no error in the others.
        """
        pencil = self.pencil
        scales = np.sqrt(pencil.row_magnitudes() + abs(shift) * pencil.mass_diagonal)[:, None]
        rhs = scales * pencil.noise(range(1)).T
        solution = self._solve_by(route, rhs)
        with np.errstate(all="ignore"):
            defect = (pencil.apply(solution, shift) - rhs) / scales
            squares = global_sum(
                pencil.comm, [np.sum(abs(x) ** 2) for x in (defect, scales * solution)]
            )
            return float(np.sqrt(squares[0] / squares[1]))

    def _solve_by(self, route: _Route, rhs: Floats) -> Floats:
        """Take a block to the ranks that hold the factors, solve there, and bring it back.

        There each row is a right-hand side, as each column is in PETSc's dense matrices.
        """
        pencil = self.pencil
        rows = np.ascontiguousarray(rhs.T, dtype=pencil.dtype)
        if self._gathered and (parts := pencil.comm.gather(rows)):
            rows = np.ascontiguousarray(np.hstack(parts))
        solution = np.empty_like(rows)
        real = rows.view(np.float64), solution.view(np.float64)
        with in_step(pencil.comm):
            if self._unpivoted and route == "unpivoted":
                self._unpivoted.solve(*real)
            elif self._pivoted and route == "ksp":
                self._pivoted.solve_by_ksp(*real)
            elif self._pivoted:
                self._pivoted.solve(*real)
        if self._gathered:
            parts = (
                np.split(solution, pencil.offsets[1:-1], axis=1) if pencil.comm.rank == 0 else None
            )
            solution = pencil.comm.scatter(parts)
        return solution.T
