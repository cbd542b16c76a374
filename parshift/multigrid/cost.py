"""A rough model of time and memory, for choosing between solvers and between coarsest grids.

The counts of entries and flops follow nested dissection (George, SIAM J. Numer. Anal. 10 (1973)
345-363), with factors fitted to MUMPS on squares and cubes. Times are for one core, and
`python -m benchmarks.fit_cost` measures the timings afresh.

No constant here changes an eigenvalue. They decide which solver runs, and so whether a result is
certified, and which requests are refused for lack of memory.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

from parshift.linalg.factorisation import SERIAL_PACKAGES, factor_package, may_change_factors
from parshift.linalg.pencil import Pencil
from parshift.linalg.tiling import worth_tiling
from parshift.memory import available_bytes, require_memory
from parshift.stencil import kernels

# The timings. Those of solves and of multigrid are per column.
FACTOR_SECONDS_PER_UNKNOWN, TILED_FACTOR_SECONDS_PER_UNKNOWN = 2.4e-6, 1.3e-6
MUMPS_FLOPS_PER_SECOND, PETSC_FLOPS_PER_SECOND = 2.6e10, 1.5e9
SOLVE_SECONDS_PER_UNKNOWN, TILED_SOLVE_SECONDS_PER_UNKNOWN = 1.3e-7, 7e-8
SOLVE_SECONDS_PER_ENTRY = 3e-10
CYCLE_SECONDS_PER_EDGE, NUMPY_CYCLE_SECONDS_PER_EDGE = 5e-9, 1e-7
RITZ_SECONDS_PER_ENTRY, RITZ_SECONDS_PER_PRODUCT = 1e-8, 2e-10

_WINDOW_CYCLES, _WINDOW_STEPS = 7, 3
_LOWEST_CYCLES, _LOWEST_STEPS, _LOWEST_MEMORY_FACTOR = 8, 5, 1.3
"""The typical work of the two nested iterations, in V-cycles per column and Rayleigh-Ritz steps."""
_CG_OVERHEAD = 1.3
"""In d dimensions, a step of conjugate gradients costs 1 + this / d V-cycles."""
CALL_SECONDS, _WINDOW_CALLS, _LOWEST_CALLS = 3e-3, 5, 50
"""What a V-cycle costs however small its grid is, and how many a chunk of columns takes."""
EXTRA_COLUMNS = 3
"""Multigrid's work that does not grow with the block, such as the probe, counted in columns."""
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
_BYTES_PER_MATRIX_ENTRY = 100
"""For the copies of a wide stencil that PETSc, MUMPS and the pencil hold."""
_MULTIGRID_BYTES_PER_EDGE, _BLOCK_BYTES_PER_ENTRY, _CYCLE_BYTES_PER_ENTRY = 40, 28, 20
"""For the coarse grids, for the block with its residuals, and for the columns in one V-cycle."""
_UNIFORM_BYTES_PER_EDGE = 8
"""The coarse grids of the plain Laplacian store little but their indices."""


class FactorCost(NamedTuple):
    factor_seconds: float
    solve_seconds: float
    bytes: float
    first_rank_bytes: float
    """The part of `bytes` that the first rank holds alone."""

    def unshared(self, comm: MPI.Comm) -> float:
        return self.first_rank_bytes if comm.rank == 0 else 0.0

    def seconds(self, pairs: float) -> float:
        """To find this many eigenpairs by spectrum slicing."""
        factorisations = _LEAST_FACTORISATIONS + pairs / _PAIRS_PER_FACTORISATION
        solves = _LEAST_SOLVES + _SOLVES_PER_PAIR * pairs
        return factorisations * self.factor_seconds + solves * self.solve_seconds


def factor_cost(pencil: Pencil) -> FactorCost:
    """Collective."""
    size, comm = pencil.size, pencil.comm
    spans = sorted(pencil.spans)
    # The domain counts as a row of squares or cubes, each split by a separator of this size.
    width = pencil.hints.reach
    separator = size / spans[-1] * width
    pieces = spans[-1] / spans[-2] if pencil.dim > 1 else 0.0
    entries = size * width**pencil.dim * (4 + 3.2 * math.log2(separator / width**2 + 1))
    flops = 20 * pieces * separator**3
    if pencil.dim == 3:
        entries += 4 * pieces * separator**2
        flops /= 3
    if width > 1:
        entries = min(entries, size**2 / 2)
    mumps = factor_package() == "mumps"
    # Any other package counts as PETSc's own, which leaves all ranks but one idle.
    speed = MUMPS_FLOPS_PER_SECOND if mumps else PETSC_FLOPS_PER_SECOND / comm.size
    factor, solve, memory = (
        (
            TILED_FACTOR_SECONDS_PER_UNKNOWN,
            TILED_SOLVE_SECONDS_PER_UNKNOWN,
            _TILED_BYTES_PER_UNKNOWN,
        )
        if mumps and worth_tiling(pencil)
        else (FACTOR_SECONDS_PER_UNKNOWN, SOLVE_SECONDS_PER_UNKNOWN, _BYTES_PER_UNKNOWN)
    )
    if width > 1:
        memory += _BYTES_PER_MATRIX_ENTRY * (2 * width + 1) ** pencil.dim
    total = memory * size + (_MUMPS_BYTES_PER_ENTRY if mumps else _PETSC_BYTES_PER_ENTRY) * entries
    if may_change_factors(""):  # A second factorisation then does the counting.
        total *= 2
    row_entries = (2 * width + 1) ** pencil.dim if width > 1 else 2 * pencil.dim + 1
    analysis = size * (_ANALYSIS_BYTES_PER_UNKNOWN + _ANALYSIS_BYTES_PER_ENTRY * row_entries)
    return FactorCost(
        factor * size + flops / speed,
        solve * size + SOLVE_SECONDS_PER_ENTRY * entries,
        total,
        total if factor_package() in SERIAL_PACKAGES else analysis,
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


def _share(pencil: Pencil) -> float:
    """The unknowns over √ranks.

    Multigrid gains about the number of ranks, and the direct solver about its square root. Only
    the ratio of their times matters, so the direct solver's are left as they are on one core.
    """
    return pencil.size / math.sqrt(pencil.comm.size)


def cycle_seconds(pencil: Pencil) -> float:
    """For one V-cycle on one column, with the work on vectors around it."""
    per_edge = CYCLE_SECONDS_PER_EDGE if kernels.compiled else NUMPY_CYCLE_SECONDS_PER_EDGE
    return _share(pencil) * pencil.dim * per_edge


def ritz_seconds(pencil: Pencil, columns: float) -> float:
    """For one Rayleigh-Ritz step with its residuals."""
    return _share(pencil) * columns * (RITZ_SECONDS_PER_ENTRY + RITZ_SECONDS_PER_PRODUCT * columns)


def multigrid_seconds(pencil: Pencil, columns: float) -> float:
    """To converge a window of this many columns on a grid, given it on the next coarser one."""
    cycles = _WINDOW_CYCLES * (columns + EXTRA_COLUMNS)
    calls = _WINDOW_CALLS * CALL_SECONDS * (1 + columns / max(kernels.CYCLE_WIDTHS))
    return cycles * cycle_seconds(pencil) + _WINDOW_STEPS * ritz_seconds(pencil, columns) + calls


def lowest_seconds(pencil: Pencil, columns: float) -> float:
    """To converge the lowest modes on all grids by conjugate gradients."""
    cycles = _LOWEST_CYCLES * (columns + EXTRA_COLUMNS) * (1 + _CG_OVERHEAD / pencil.dim)
    calls = _LOWEST_CALLS * CALL_SECONDS * (1 + columns / max(kernels.CYCLE_WIDTHS))
    return cycles * cycle_seconds(pencil) + _LOWEST_STEPS * ritz_seconds(pencil, columns) + calls


def lowest_bytes(pencil: Pencil, columns: float) -> float:
    return _LOWEST_MEMORY_FACTOR * multigrid_bytes(pencil, columns)


def multigrid_bytes(pencil: Pencil, columns: float) -> float:
    """Beyond the pencil itself."""
    in_cycle = min(columns + 1, max(kernels.CYCLE_WIDTHS))
    return pencil.size * (
        (_UNIFORM_BYTES_PER_EDGE if pencil.hints.is_uniform else _MULTIGRID_BYTES_PER_EDGE)
        * pencil.dim
        + _BLOCK_BYTES_PER_ENTRY * columns
        + _CYCLE_BYTES_PER_ENTRY * in_cycle
    )
