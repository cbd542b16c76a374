"""The grids under a fine one, and which of them to start from."""

import math
from dataclasses import dataclass

from parshift.discretization.differences.stencil import StencilPencil
from parshift.discretization.pencil import Pencil
from parshift.memory import available_bytes
from parshift.selection import Between, Indices, Selection
from parshift.shifted.cost import factor_cost, multigrid_bytes, multigrid_seconds
from parshift.shifted.multigrid.coarsening import Coarsening, Units

COARSEST_PHASE = 0.95
"""The most radians of the shortest local wave that one cell of the coarsest grid may span.

Any part, channel or well that can hold a wanted mode then holds several of its nodes.
"""
_FEWEST_UNKNOWNS = 60


@dataclass(frozen=True)
class WeylEstimate:
    """What Weyl's law expects of a selection."""

    top: float
    """The highest eigenvalue."""
    pairs: float

    @classmethod
    def of(cls, pencil: Pencil, selection: Selection) -> "WeylEstimate":
        law = pencil.weyl_law
        if isinstance(selection, Indices):
            return cls(law.value(selection.last), selection.last - selection.first + 1)
        if isinstance(selection, Between):
            low, high = (min(end, pencil.upper_bound) for end in (selection.low, selection.high))
            return cls(max(high, law.value(1)), min(law.count(high) - law.count(low), pencil.size))
        reached = law.count(min(selection.shift, pencil.upper_bound)) + selection.count / 2
        return cls(law.value(max(reached, selection.count)), selection.count)


class Hierarchy:
    """Coarser and coarser grids, as long as they resolve the selection. Collective."""

    def __init__(self, pencil: StencilPencil, outlook: WeylEstimate) -> None:
        self.pencil = pencil
        self._outlook = outlook
        self._wave = pencil.wave_number(outlook.top)
        self.steps: list[Coarsening] = []
        units, grid = Units.of(pencil), pencil
        while self._wave * 2 * min(grid.spacing) <= COARSEST_PHASE and grid.size > _FEWEST_UNKNOWNS:
            step = Coarsening(grid, units, outlook.top)
            grid = step.coarse
            if grid.size < max(_FEWEST_UNKNOWNS, 8 * outlook.pairs):
                break
            self.steps.append(step)

    def starts(self) -> list[tuple[int, float]]:
        """The depths worth starting from, each with its predicted seconds: the best, then finer."""
        free = available_bytes(self.pencil.comm)
        costs = {depth: self._seconds(depth, free) for depth in range(len(self.steps), 0, -1)}
        best = min(costs, key=costs.__getitem__, default=0)
        return [(d, cost) for d, cost in costs.items() if d <= best and math.isfinite(cost)]

    def _seconds(self, depth: int, free: int) -> float:
        coarsest = self.steps[depth - 1].coarse
        factor = factor_cost(coarsest)
        window = 2.5 * self._outlook.pairs + 2 * self._guards(coarsest)
        seconds = factor.seconds(window) + 4 * factor.factor_seconds
        needed = factor.bytes + 50 * window * coarsest.size
        for step in self.steps[:depth]:
            columns = self._outlook.pairs + self._guards(step.coarse)
            seconds += multigrid_seconds(step.fine, columns)
            seconds += 10 * (columns + 3) * factor.solve_seconds
            needed += multigrid_bytes(step.fine, columns) / (1 if step.fine is self.pencil else 3)
        return seconds if needed < free else math.inf

    def _guards(self, coarse: StencilPencil) -> float:
        """How many modes lie within the margin that the drift from this grid calls for."""
        law, top = self.pencil.weyl_law, self._outlook.top
        drift = (self._wave * min(coarse.spacing)) ** 2 / 12 * (top - law.value(0))
        return law.count(top + 2 * drift) - law.count(top - 2 * drift)
