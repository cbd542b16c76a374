"""A plane domain bounded by straight segments."""

from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.domain import Bounds
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.polygons.corners import outline_landmarks
from parshift.geometry.scanning import Crossings, ScannedDomain
from parshift.geometry.window import GridWindow


class Outline(ScannedDomain):
    """What lies inside an odd number of rings, less the slits. Nothing is validated.

    Rings and slits are (n, 2) arrays of vertices. A ring closes by itself; a slit is an open
    path of zero width.
    """

    def __init__(self, rings: Sequence[Floats], slits: Sequence[Floats] = ()) -> None:
        self.rings = tuple(rings)
        self.slits = tuple(slits)
        self._starts = np.concatenate([*rings, *(slit[:-1] for slit in slits)])
        self._ends = np.concatenate(
            [*(np.roll(ring, -1, axis=0) for ring in rings), *(slit[1:] for slit in slits)]
        )
        self._side_count = sum(map(len, rings))
        corners = self._starts[: self._side_count]
        self._bounds = tuple((float(axis.min()), float(axis.max())) for axis in corners.T)

    @property
    def bounds(self) -> Bounds:
        return self._bounds

    def landmarks(self) -> Landmarks:
        return outline_landmarks(self.rings, self.slits)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        along, across = self._segments(window, axis)
        lowest, highest = np.ceil(across[0]), np.floor(across[1])
        parts = [_intersect(window, axis, along, across, lowest, highest)]
        # A segment that lies on a line gave one end above; this is its other end.
        lying = across[0] == across[1]
        along, across = along[::-1, lying], across[:, lying]
        parts.append(_intersect(window, axis, along, across, lowest[lying], highest[lying]))
        return Crossings.joined(parts)

    def passages(self, window: GridWindow) -> Crossings:
        along, across = (ends[:, : self._side_count] for ends in self._segments(window, 0))
        # A side holds its lower end but not its upper one, so a vertex on a line counts rightly.
        return _intersect(window, 0, along, across, np.ceil(across[0]), np.ceil(across[1]) - 1)

    def _segments(self, window: GridWindow, axis: int) -> tuple[Floats, Floats]:
        """Both ends of each segment in steps, as (2, n) arrays, ascending across the lines."""
        along, across = (
            window.steps(each, np.stack([self._starts[:, each], self._ends[:, each]]))
            for each in (axis, 1 - axis)
        )
        ascending = across[0] <= across[1]
        return np.where(ascending, along, along[::-1]), np.where(ascending, across, across[::-1])


def _intersect(
    window: GridWindow, axis: int, along: Floats, across: Floats, lowest: Floats, highest: Floats
) -> Crossings:
    """Where each segment meets the window's lines from its lowest to its highest."""
    rows = window.ranges[1 - axis]
    first = np.clip(lowest, rows.start, rows.stop).astype(np.int64)
    counts = np.clip(highest + 1, first, rows.stop).astype(np.int64) - first
    segment = np.repeat(np.arange(len(counts)), counts)
    row = np.arange(len(segment)) + (first - np.cumsum(counts) + counts)[segment]
    run, rise = along[1] - along[0], across[1] - across[0]
    rise[rise == 0] = 1.0
    # Multiplying first keeps a side between two nodes exact at the nodes that it passes through.
    positions = along[0, segment] + (row - across[0, segment]) * run[segment] / rise[segment]
    return Crossings((row - rows.start) * window.stride(1 - axis), positions)
