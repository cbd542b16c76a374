"""The grids under a fine grid, which to take as the coarsest, and the work that they may cost.

Coarsening goes on while the grid resolves the wanted modes. A cost model of ours then picks the
depth. Except where they say otherwise, the constants are rough choices that affect time alone.
"""

import math
from collections.abc import Callable
from functools import cache

from parshift.eigen.pairs import WeylEstimate
from parshift.errors import ConvergenceError
from parshift.linalg.cost import FactorCost, factor_cost, factorization_fits
from parshift.linalg.factor import placement
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes
from parshift.multigrid.cell_coarsening import CellCoarsening
from parshift.multigrid.coarsening import Coarsening, Units, axes_to_coarsen
from parshift.multigrid.cost import (
    CALL_SECONDS,
    EXTRA_COLUMNS,
    cycle_seconds,
    lowest_bytes,
    lowest_seconds,
    multigrid_bytes,
    multigrid_seconds,
    ritz_seconds,
)
from parshift.multigrid.cycle import COARSEST_PREFIX
from parshift.multigrid.node_coarsening import NodeCoarsening
from parshift.stencil.kernels import CYCLE_WIDTHS
from parshift.stencil.pencil import StencilPencil

MOST_RADIANS_PER_CELL = 0.95
"""The largest k h on the coarsest grid, for the local wave number k: 6.6 nodes per wavelength.

Any part, channel or well that can hold a wanted mode then holds several nodes. A coarser grid
would be cheaper, but could lose a mode, which only the probe would notice.
"""
MARGIN_IN_DRIFTS = 2.0
"""Guard vectors are the modes within this many expected drifts of the wanted interval."""
RADIUS_WIDTHS, RADIUS_MARGINS = 1.25, 1.5
"""The radius of the coarsest grid's window, in widths of the wanted interval plus margins. The
V-cycle factors one shift and expands about it, which converges faster the further away the modes
left out are."""
_UNPIVOTED_GAIN = 3
"""Of the unpivoted factors over MUMPS's, in a solve with the work on vectors around it."""
_FEWEST_UNKNOWNS, _FEWEST_UNKNOWNS_PER_PAIR = 60, 8
"""On the coarsest grid. With fewer, the window would be much of its whole spectrum."""
_WINDOW_PER_GUARD = 2
"""The expected pairs in the coarsest grid's window, for each guard vector."""
_WINDOW_FACTORISATIONS, _WINDOW_BYTES_PER_ENTRY = 4, 50
"""What that window costs beyond plain slicing, and its memory with the Lanczos basis."""
_COARSEST_SOLVES = 10
"""Per column and grid."""
_LOWEST_COARSEST_SOLVES, _COARSEST_SHARE = 30, 0.05
"""From the lowest mode up: the solves per column, and the share of the time they may take."""
_COARSE_MEMORY_SHARE = 1 / 3
"""Of `multigrid_bytes`, what a grid still holds once the iteration has left it."""


def _coarsest_cost(grid: StencilPencil) -> FactorCost:
    """The model's times allow for a gain from more ranks, which a small grid does not have."""
    cost, (is_on_one_rank, has_unpivoted) = factor_cost(grid), placement(grid, COARSEST_PREFIX)
    loss = math.sqrt(grid.comm.size) if is_on_one_rank else 1
    gain = _UNPIVOTED_GAIN if has_unpivoted else 1
    return cost._replace(
        factor_seconds=loss * cost.factor_seconds, solve_seconds=loss / gain * cost.solve_seconds
    )


class Hierarchy:
    """`coarsenings` lead down from the fine grid; the `resolving` ones keep the modes.

    Collective.
    """

    def __init__(self, pencil: StencilPencil, expected: WeylEstimate) -> None:
        self._pencil = pencil
        self.expected = expected
        self._wave_number = wave_number = pencil.wave_number(expected.highest)
        self.coarsenings: list[Coarsening] = []
        self._units = Units.of(pencil)
        # Each grid is priced several times, and a price takes collective calls.
        self._coarsest_cost = cache(_coarsest_cost)

        def keeps_the_modes(grid: StencilPencil) -> bool:
            return wave_number * 2 * min(axes_to_coarsen(grid).values()) <= MOST_RADIANS_PER_CELL

        self._extend(keeps_the_modes, expected.pairs)
        self.resolving = self.coarsenings.copy()

    def _extend(self, may_coarsen: Callable[[StencilPencil], bool], pairs: float) -> None:
        grid = self.coarsenings[-1].coarse if self.coarsenings else self._pencil
        fewest = max(_FEWEST_UNKNOWNS, _FEWEST_UNKNOWNS_PER_PAIR * pairs)
        while grid.size > fewest and may_coarsen(grid):
            kind = CellCoarsening if grid.cells else NodeCoarsening
            coarsening: Coarsening = kind(grid, self._units, self.expected.highest)
            grid = coarsening.coarse
            if grid.size >= fewest:
                self.coarsenings.append(coarsening)

    def lowest_depths(self, columns: int) -> list[tuple[int, float]]:
        """For `lowest.py`, the depths to try, each with its predicted seconds.

        The first is the least at which direct solves are cheap. Smaller ones follow, while those
        solves at most double the time.
        """
        seconds = lowest_seconds(self._pencil, columns)

        def direct_seconds(grid: StencilPencil) -> float:
            cost = self._coarsest_cost(grid)
            return cost.seconds(columns) + _LOWEST_COARSEST_SOLVES * columns * cost.solve_seconds

        def is_dear(grid: StencilPencil) -> bool:
            return grid is self._pencil or direct_seconds(grid) > _COARSEST_SHARE * seconds

        self._extend(is_dear, columns)
        grids = [each.coarse for each in self.coarsenings]
        grids = [grid for grid in grids if grid.size >= _FEWEST_UNKNOWNS_PER_PAIR * columns]
        depth = next((k for k, grid in enumerate(grids, 1) if not is_dear(grid)), len(grids))
        if not (depth and factorization_fits(grids[depth - 1])):
            return []
        costs = [(k, direct_seconds(grids[k - 1])) for k in range(depth, 0, -1)]
        return [(k, seconds + cost) for k, cost in costs if k == depth or cost < seconds]

    def depths(self) -> list[tuple[int, float]]:
        """The depths to try, each with its predicted seconds: the quickest, then smaller ones."""
        costs = {depth: self._seconds(depth) for depth in range(len(self.resolving), 0, -1)}
        best = min(costs, key=costs.__getitem__, default=0)
        return [(d, cost) for d, cost in costs.items() if d <= best and math.isfinite(cost)]

    def _seconds(self, depth: int) -> float:
        coarsest, pairs = self.coarsenings[depth - 1].coarse, self.expected.pairs
        factor = self._coarsest_cost(coarsest)
        window = 2 * RADIUS_WIDTHS * pairs + _WINDOW_PER_GUARD * self._guard_count(coarsest)
        seconds = factor.seconds(window) + _WINDOW_FACTORISATIONS * factor.factor_seconds
        needed = factor.bytes + _WINDOW_BYTES_PER_ENTRY * window * coarsest.size
        for coarsening in self.coarsenings[:depth]:
            fine, columns = coarsening.fine, pairs + self._guard_count(coarsening.coarse)
            seconds += multigrid_seconds(fine, columns)
            seconds += _COARSEST_SOLVES * (columns + EXTRA_COLUMNS) * factor.solve_seconds
            share = 1 if fine is self._pencil else _COARSE_MEMORY_SHARE
            needed += share * multigrid_bytes(fine, columns)
        comm = self._pencil.comm
        return seconds if needed < available_bytes(comm, factor.unshared(comm)) else math.inf

    def _guard_count(self, coarse: StencilPencil) -> float:
        """The modes within the margin of the highest, which drifts by (k h)² / 12 of itself."""
        law, highest = self._pencil.weyl_law, self.expected.highest
        drift = (self._wave_number * min(coarse.spacing)) ** 2 / 12 * (highest - law.value(0))
        margin = MARGIN_IN_DRIFTS * drift
        return law.count(highest + margin) - law.count(highest - margin)


class OverBudget(ConvergenceError):
    """No further attempt is worth making."""


class Budget:
    """How much work multigrid may do before the direct solver would have been the quicker.

    Giving up once `seconds` are spent at most doubles the direct solver's time. Work is counted and
    priced by the cost model, not timed, so the load changes no route. Collective.
    """

    def __init__(self, fine: Pencil, seconds: float) -> None:
        self._fine = fine
        self.seconds = seconds
        self._bytes = available_bytes(fine.comm)

    def spend(self, pencil: Pencil, cycles: int, columns: int) -> None:
        """Before these V-cycles of one column each, and Rayleigh-Ritz on this many columns."""
        self.seconds -= cycles * cycle_seconds(pencil) + ritz_seconds(pencil, columns)
        self.seconds -= CALL_SECONDS * math.ceil(cycles / max(CYCLE_WIDTHS))
        if self.seconds < 0:
            raise OverBudget("multigrid converges slowly on this problem")

    def allows(self, columns: float) -> bool:
        """Whether `lowest.py` can afford a block of this size."""
        fits = lowest_bytes(self._fine, columns) < self._bytes
        return fits and lowest_seconds(self._fine, columns) < self.seconds

    def require_memory(self, columns: int) -> None:
        if lowest_bytes(self._fine, columns) >= self._bytes:
            raise ConvergenceError(f"a block of {columns} modes would not fit in memory")
