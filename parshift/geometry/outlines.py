"""Plane domains given by their sides, straight or curved, and their crossings with grid lines."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from parshift.arrays import Floats, expand_ranges
from parshift.geometry.arcs import monotone_arcs
from parshift.geometry.boundary import Boundary
from parshift.geometry.domain import (
    MOST_LANDMARK_VERTICES,
    SHARP_ANGLE,
    Bounds,
    Corner,
    Landmarks,
    check_bounds,
)
from parshift.geometry.graphs import components
from parshift.geometry.lattice import GridWindow
from parshift.geometry.noding import oriented_boundary
from parshift.geometry.scanning import Crossings, ScannedDomain

# These two allow for rounding. They affect the landmarks alone.
_INCIDENCE_TOLERANCE = 1e-11
"""Relative to the outline's size. A segment this near a vertex passes through it."""
_ANGLE_TOLERANCE = 1e-9
"""A vertex whose angle is this near π is no corner."""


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

    @property
    def paths(self) -> list[Floats]:
        """The rings, each with its first vertex repeated at the end, and then the slits."""
        return [*(np.vstack([ring, ring[:1]]) for ring in self.rings), *self.slits]

    def noded_lines(self) -> Any:
        """The paths as an array of Shapely lines, split wherever they meet."""
        import shapely

        return shapely.get_parts(shapely.union_all(list(map(shapely.LineString, self.paths))))

    def landmarks(self) -> Landmarks:
        """Each sector between two segments at a vertex is a corner, if its bisector is inside."""
        paths = (*self.rings, *self.slits)
        *smaller, size = sorted(float(np.ptp(path, axis=0).max()) for path in paths)
        hole = min(smaller, default=math.inf)
        if sum(map(len, paths)) > MOST_LANDMARK_VERTICES:
            return Landmarks(hole=hole)
        segments = sides = np.stack([self._starts, self._ends], axis=1)[: self._side_count]
        if self.slits:
            lines = [np.array(line.coords) for line in self.noded_lines()]
            segments = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])
        rays = defaultdict(list)
        for start, end in (*segments, *segments[:, ::-1]):
            rays[tuple(start)].append(math.atan2(*(end - start)[::-1]))

        corners, gap = [], math.inf
        for point, directions in rays.items():
            distances = _distances(np.array(point), segments)
            clearance = distances[distances > _INCIDENCE_TOLERANCE * size].min(initial=size)
            directions.sort()
            angles = np.diff(directions, append=directions[0] + 2 * math.pi)
            for start, angle in zip(directions, angles, strict=True):
                middle = start + angle / 2
                probe = point + clearance / 2 * np.array([math.cos(middle), math.sin(middle)])
                if abs(angle - math.pi) > _ANGLE_TOLERANCE and _is_inside(probe, sides):
                    corners.append(Corner(point, start, float(angle)))
                    gap = min(gap, clearance) if angle > SHARP_ANGLE else gap
        vertices = np.array([corner.point for corner in corners])
        return Landmarks(vertices, tuple(corners), complete=True, hole=hole, gap=float(gap))

    def boundary(self) -> Boundary:
        return oriented_boundary(self.rings, self.slits)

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
        # A side includes its lower end but not its upper one, which keeps the parity at a vertex.
        return _intersect(window, 0, along, across, np.ceil(across[0]), np.ceil(across[1]) - 1)

    def _segments(self, window: GridWindow, axis: int) -> tuple[Floats, Floats]:
        """The segments' ends in grid units, along and across the lines, as two (2, n) arrays."""
        along, across = (
            window.grid_units(each, np.stack([self._starts[:, each], self._ends[:, each]]))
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


def _distances(point: Floats, segments: Floats) -> Floats:
    """From a point to each of (n, 2 ends, 2 axes) segments."""
    along, offset = segments[:, 1] - segments[:, 0], point - segments[:, 0]
    share = np.clip((along * offset).sum(axis=1) / (along * along).sum(axis=1), 0, 1)
    return np.asarray(np.linalg.norm(offset - share[:, None] * along, axis=1))


def _is_inside(point: Floats, sides: Floats) -> bool:
    """The even-odd rule, on a ray along x."""
    start, end = (sides - point).transpose(1, 2, 0)
    straddles = (start[1] > 0) != (end[1] > 0)
    to_the_right = (start[0] * end[1] > start[1] * end[0]) == (end[1] > start[1])
    return bool(np.count_nonzero(straddles & to_the_right) % 2)


class CurvedOutline(ScannedDomain):
    """What lies to the left of the pieces. Nothing is validated."""

    def __init__(self, pieces: Boundary) -> None:
        self._pieces = pieces
        ends = monotone_arcs(pieces).ends
        self._bounds = tuple((float(ends[:, k].min()), float(ends[:, k].max())) for k in (0, 1))
        check_bounds(self._bounds, "the drawing")

    @property
    def bounds(self) -> Bounds:
        return self._bounds

    def boundary(self) -> Boundary:
        return self._pieces

    def landmarks(self) -> Landmarks:
        """A hole's size is that of the circle with its perimeter."""
        wedges, (areas, lengths) = self._pieces.junctions(), self._pieces.piece_measures
        loops = components(len(self._pieces), wedges.incoming, wedges.outgoing)
        holes = np.bincount(loops, lengths)[np.bincount(loops, areas) < 0]
        return Landmarks(hole=float(holes.min(initial=np.inf) / np.pi))

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        return self._meetings(window, axis, once=False)

    def passages(self, window: GridWindow) -> Crossings:
        return self._meetings(window, 0, once=True)

    def _meetings(self, window: GridWindow, axis: int, once: bool) -> Crossings:
        """With `once`, an arc includes its lower end alone, which keeps the parity at a vertex."""
        lattice, across = window.lattice, 1 - axis
        tolerances = np.array([[lattice.tolerance(0)], [lattice.tolerance(1)]])

        def snapped(points: Floats) -> Floats:
            return np.where(np.abs(points - np.rint(points)) <= tolerances, np.rint(points), points)

        pieces = self._pieces.in_units(lattice.origin, lattice.spacing)
        arcs, rows = monotone_arcs(pieces, snapped), window.ranges[across]
        low, high = np.sort(arcs.ends[:, across], axis=0)
        first, stop = np.clip([np.floor(low) + 1, np.ceil(high)], rows.start, rows.stop)
        arc, row = expand_ranges(first.astype(np.int64), stop.astype(np.int64))
        positions = arcs[arc].point_at(pieces, across, row.astype(np.float64))[axis]
        heights = arcs.ends[:, across]
        counts = (heights == np.rint(heights)) & (heights >= rows.start) & (heights < rows.stop)
        if once:
            counts &= heights < heights[::-1]
        row = np.r_[row, heights[counts].astype(np.int64)]
        positions = np.r_[positions, arcs.ends[:, axis][counts]]
        return Crossings((row - rows.start) * window.stride(across), positions)
