"""What nested iteration is asked for, and what it knows of the eigenvalues outside its block."""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.selecting import deciding_interval
from parshift.eigen.tolerances import SAME_EIGENVALUE, Tolerances
from parshift.problem.selection import Selection
from parshift.stencil.pencil import StencilPencil

_CHEAP_GRID_SHARE = 1 / 8
_CLUSTER_ROOM = 3
"""Cluster widths added at each end of the wanted interval, to take in every copy of a value."""


class Target(NamedTuple):
    """The selection, and the grid on which it is wanted."""

    fine: StencilPencil
    selection: Selection
    tolerances: Tolerances

    def is_cheap(self, grid: StencilPencil) -> bool:
        """Whether a coarse grid is so small that more steps on it hardly count."""
        return grid.size < _CHEAP_GRID_SHARE * self.fine.size

    def interval(self, window: SpectralWindow) -> tuple[float, float] | None:
        """The wanted interval: the deciding interval, less any part below the whole spectrum."""
        interval = deciding_interval(window, self.selection, self.tolerances)
        if interval is None:
            return None
        low, high = (max(end, self.fine.lower_bound) for end in interval)
        if window.below == 0 and len(window):
            low = min(max(low, float(window.values[0])), high)
        room = _CLUSTER_ROOM * SAME_EIGENVALUE * self.tolerances.scale(low, high)
        return low - room, high + room


class GapBounds(NamedTuple):
    """Every eigenvalue that is not in the block is expected below `lower` or above `upper`."""

    lower: float
    upper: float

    def gaps(self, values: Floats) -> Floats:
        """The distance from each value to the eigenvalues outside the block."""
        return np.asarray(np.maximum(np.minimum(values - self.lower, self.upper - values), 0))
