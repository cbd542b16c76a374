"""Quicker solves with A − σM on one rank, for iterations that test their own results.

On a small grid, MUMPS spends most of a solve between its thousands of small fronts. A second
factorisation, without pivoting, costs one to five such solves of a block, and then solves several
times as fast. It never counts eigenvalues, and is not used at a shift where it proves inaccurate.

The constants affect time and memory alone. `benchmarks.alternatives` measures the gain.
"""

import math
from contextlib import ExitStack
from functools import cached_property

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.linalg.factorisation import solver_options
from parshift.linalg.matrices import from_rows, owned, row_starts
from parshift.linalg.pencil import Pencil, Rows, noise
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.ldl import SupernodalLDL
from parshift.memory import available_bytes

_MOST_UNKNOWNS = {1: 500_000, 2: 500_000, 3: 30_000}
"""By dimension. On larger grids the second factors take too much memory, or too much time."""
_MOST_GATHERED = 60_000
"""Up to this many unknowns, one rank with these factors is quicker than several without."""
_LEAST_FREE_BYTES_PER_UNKNOWN = 8000
"""Several times what the factors take, so that no forecast of memory needs to count them."""
_WORST_BACKWARD_ERROR = 3e-12
"""With a larger one, Lanczos's pairs would need further steps with MUMPS's factors."""


def worth_unpivoted(pencil: Pencil, prefix: str, is_on_one_rank: bool = False) -> bool:
    """Whether the solver with this options prefix should have these factors. Collective.

    Unless it `is_on_one_rank` already, the solver must gather the pencil for them.
    """
    most = min(_MOST_UNKNOWNS[pencil.dim], math.inf if is_on_one_rank else _MOST_GATHERED)
    # With a wider stencil, the fronts are large and MUMPS is efficient.
    if pencil.hints.reach > 1 or pencil.size > most:
        return False
    free_on_a_rank = available_bytes(pencil.comm) / pencil.comm.size
    has_room = free_on_a_rank > _LEAST_FREE_BYTES_PER_UNKNOWN * pencil.size
    # The user's options must reach every solve.
    is_possible = kernels.compiled is not None and not solver_options(prefix)
    return bool(pencil.comm.allreduce(has_room and is_possible, op=MPI.LAND))


class UnpivotedSolver:
    """Rank-local. `rows` are all the rows of the pencil."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._shift, self._is_accurate = np.nan, False

    @cached_property
    def _factors(self) -> SupernodalLDL:
        """Made on first use, since a solver that only counts needs none."""
        rows = self._rows
        with ExitStack() as cleanup:
            matrix = owned(cleanup, from_rows(MPI.COMM_SELF, len(rows.counts), *rows[:3]))
            order, _ = (owned(cleanup, each) for each in matrix.getOrdering("nd"))
            return SupernodalLDL(rows.counts, rows.columns, order.getIndices())

    def try_factor(self, shift: float) -> bool:
        """Factor A − σM if the shift is new. Returns whether `solve` may be used."""
        if shift != self._shift:
            entries = self._rows.stiffness - shift * self._rows.mass
            self._shift = np.nan
            self._factors.factor(entries)
            self._shift, self._is_accurate = shift, self._passes_test(entries, shift)
        return self._is_accurate

    def solve(self, rhs: Floats, solution: Floats) -> None:
        """Each row is a right-hand side."""
        self._factors.solve(rhs, solution)

    def _passes_test(self, entries: Floats, shift: float) -> bool:
        rows, starts = self._rows, row_starts(self._rows.counts)[:-1]
        magnitudes = np.add.reduceat(np.abs(rows.stiffness) + abs(shift) * rows.mass, starts)
        # Scaled by each row's magnitude, so that stiff rows hide no error in the others.
        scales = np.sqrt(magnitudes)
        rhs = scales * noise(np.arange(len(starts))[None], range(1))
        solution = np.empty_like(rhs)
        self._factors.solve(rhs, solution)
        with np.errstate(all="ignore"):
            defect = np.add.reduceat(entries * solution[0, rows.columns], starts) - rhs[0]
            error = np.linalg.norm(defect / scales) / np.linalg.norm(scales * solution[0])
        return bool(error <= _WORST_BACKWARD_ERROR)
