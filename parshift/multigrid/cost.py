"""A rough model of multigrid's time and memory, for choosing solvers and coarsest grids.

Times are for one core, as in `linalg/cost.py`, and `python -m benchmarks.fit_cost` measures the
timings afresh. No constant here changes an eigenvalue. They decide which solver runs, and so
whether a result is certified, and which requests are refused for lack of memory.
"""

import math

from parshift.linalg.pencil import Pencil
from parshift.stencil import kernels

# The timings, per column.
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
_MULTIGRID_BYTES_PER_EDGE, _BLOCK_BYTES_PER_ENTRY, _CYCLE_BYTES_PER_ENTRY = 40, 28, 20
"""For the coarse grids, for the block with its residuals, and for the columns in one V-cycle."""
_UNIFORM_BYTES_PER_EDGE = 8
"""The coarse grids of the plain Laplacian store little but their indices."""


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
    per_edge = _UNIFORM_BYTES_PER_EDGE if pencil.hints.is_uniform else _MULTIGRID_BYTES_PER_EDGE
    in_cycle = _CYCLE_BYTES_PER_ENTRY * min(columns + 1, max(kernels.CYCLE_WIDTHS))
    return pencil.size * (per_edge * pencil.dim + _BLOCK_BYTES_PER_ENTRY * columns + in_cycle)
