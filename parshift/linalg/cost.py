"""A rough model of the time and memory of a factorisation, and of spectrum slicing with it.

The counts of entries and flops follow nested dissection (George, SIAM J. Numer. Anal. 10 (1973)
345-363), with factors fitted to MUMPS on squares and cubes. Times are for one core, and
`python -m benchmarks.fit_cost` measures the timings afresh.

No constant here changes an eigenvalue. They decide which solver runs and on how many ranks, and
which requests are refused for lack of memory.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

from parshift.linalg.mumps import (
    SERIAL_PACKAGES,
    factor_package,
    has_small_fronts,
    is_tiled,
    may_change_factors,
)
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes, require_memory

# The timings. Those of solves are per column.
FACTOR_SECONDS_PER_UNKNOWN, TILED_FACTOR_SECONDS_PER_UNKNOWN = 2.4e-6, 1.3e-6
MUMPS_FLOPS_PER_SECOND, PETSC_FLOPS_PER_SECOND = 2.6e10, 1.5e9
SOLVE_SECONDS_PER_UNKNOWN, TILED_SOLVE_SECONDS_PER_UNKNOWN = 1.3e-7, 7e-8
SOLVE_SECONDS_PER_ENTRY = 3e-10

QUICK_SECONDS = 0.4
"""Direct work that is forecast to take less is always done, for the sake of its proven counts."""
WORKING_VECTORS = 60
"""The least that Lanczos needs beside the factors."""
_LEAST_FACTORISATIONS, _PAIRS_PER_FACTORISATION = 4, 30
_LEAST_SOLVES, _SOLVES_PER_PAIR = 30, 3
"""These four are the typical work of spectrum slicing."""
_BYTES_PER_UNKNOWN, _TILED_BYTES_PER_UNKNOWN = 550, 1400
_MUMPS_BYTES_PER_ENTRY, _PETSC_BYTES_PER_ENTRY = 13, 16
"""These four are the peak memory of a factorisation."""
_ANALYSIS_BYTES_PER_UNKNOWN, _ANALYSIS_BYTES_PER_ENTRY = 80, 8
"""MUMPS gathers the matrix's pattern on the first rank, and orders it there."""
_BYTES_PER_MATRIX_ENTRY, _SECONDS_PER_MATRIX_ENTRY = 100, 8e-8
"""For the copies of a wide stencil that PETSc, MUMPS and the pencil hold."""


class FactorCost(NamedTuple):
    factor_seconds: float
    solve_seconds: float
    bytes: float
    first_rank_bytes: float
    """The part of `bytes` that the first rank holds alone."""
    flops: float

    def unshared(self, comm: MPI.Comm) -> float:
        return self.first_rank_bytes if comm.rank == 0 else 0.0

    def seconds(self, pairs: float) -> float:
        """To find this many eigenpairs by spectrum slicing."""
        factorisations = _LEAST_FACTORISATIONS + pairs / _PAIRS_PER_FACTORISATION
        solves = _LEAST_SOLVES + _SOLVES_PER_PAIR * pairs
        return factorisations * self.factor_seconds + solves * self.solve_seconds


def factor_cost(pencil: Pencil) -> FactorCost:
    """Collective."""
    size, dim, spans, reach = pencil.size, pencil.dim, sorted(pencil.spans), pencil.hints.reach
    # The domain counts as a row of squares or cubes, each split by a separator of this size. A
    # refined mesh has more unknowns than nodes, and counts as one square or cube.
    separator = size / max(spans[-1], size ** (1 / dim)) * reach
    pieces = spans[-1] / spans[-2] if dim > 1 else 0.0
    entries = size * reach**dim * (4 + 3.2 * math.log2(separator / reach**2 + 1))
    flops = 20 * pieces * separator**3
    if dim == 3:
        entries += 4 * pieces * separator**2
        flops /= 3
    entries, flops = min(entries, size**2 / 2), min(flops, size**3 / 3)  # Those of a dense matrix.
    if is_tiled(pencil):
        factor, solve = TILED_FACTOR_SECONDS_PER_UNKNOWN, TILED_SOLVE_SECONDS_PER_UNKNOWN
        memory = _TILED_BYTES_PER_UNKNOWN
    else:
        factor, solve = FACTOR_SECONDS_PER_UNKNOWN, SOLVE_SECONDS_PER_UNKNOWN
        memory = _BYTES_PER_UNKNOWN
    if not has_small_fronts(pencil):
        factor += _SECONDS_PER_MATRIX_ENTRY * pencil.hints.row_entries
        memory += _BYTES_PER_MATRIX_ENTRY * pencil.hints.row_entries
    # Any other package counts as PETSc's own, which leaves all ranks but one idle.
    mumps = factor_package() == "mumps"
    speed = MUMPS_FLOPS_PER_SECOND if mumps else PETSC_FLOPS_PER_SECOND / pencil.comm.size
    total = memory * size + (_MUMPS_BYTES_PER_ENTRY if mumps else _PETSC_BYTES_PER_ENTRY) * entries
    if may_change_factors(""):  # A second factorisation then does the counting.
        total *= 2
    analysis = _ANALYSIS_BYTES_PER_UNKNOWN + _ANALYSIS_BYTES_PER_ENTRY * pencil.hints.row_entries
    # A real form has a block of 2 by 2 for each entry.
    block, flops = pencil.parts**2, pencil.parts**3 * flops
    return FactorCost(
        block * factor * size + flops / speed,
        block * (solve * size + SOLVE_SECONDS_PER_ENTRY * entries),
        block * total,
        block * (total if factor_package() in SERIAL_PACKAGES else analysis * size),
        flops,
    )


def factorization_fits(pencil: Pencil) -> bool:
    """Collective."""
    cost = factor_cost(pencil)
    needed = cost.bytes + 8 * WORKING_VECTORS * pencil.size
    return needed < available_bytes(pencil.comm, cost.unshared(pencil.comm))


def require_factor_memory(pencil: Pencil, besides: float, what: str) -> None:
    """Room for this pencil's factors, and for `besides` bytes that all ranks share. Collective."""
    cost, comm = factor_cost(pencil), pencil.comm
    require_memory(comm, cost.bytes + besides, what, unshared=cost.unshared(comm))
