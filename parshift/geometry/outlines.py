"""Plane domains given by their sides, straight or curved: their boundaries and grid crossings.

The boundary of rings and slits is oriented by noding and the even-odd rule. Noding splits segments
wherever they meet, as in the overlay of two planar subdivisions (de Berg, Cheong, van Kreveld and
Overmars, Computational Geometry, 3rd edition, section 2.3). Shapely's own noding is exact, so it
would leave a gap at a slit that reaches a side only up to rounding.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.geometry.arcs import Enclosure, monotone_arcs
from parshift.geometry.boundary import Boundary, rounding
from parshift.geometry.domain import Bounds, Landmarks, check_bounds
from parshift.geometry.graphs import (
    Points,
    as_coordinates,
    as_points,
    clusters,
    components,
    cross,
    least_of_each,
    matches,
)
from parshift.geometry.lattice import GridWindow
from parshift.geometry.scanning import Crossings, ScannedDomain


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

    def boundary(self) -> Boundary:
        return _oriented_boundary(self.rings, self.slits)

    def landmarks(self) -> Landmarks:
        """A slit or a ring that touches another is no hole, but a grid can miss it all the same."""
        sizes = sorted(float(np.ptp(path, axis=0).max()) for path in (*self.rings, *self.slits))
        return replace(super().landmarks(), detail=min(sizes[:-1], default=np.inf))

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
    segment, row = expand_ranges(first, np.clip(highest + 1, first, rows.stop).astype(np.int64))
    run, rise = along[1] - along[0], across[1] - across[0]
    rise[rise == 0] = 1.0
    # Multiplying first keeps a side between two nodes exact at the nodes that it passes through.
    positions = along[0, segment] + (row - across[0, segment]) * run[segment] / rise[segment]
    return Crossings((row - rows.start) * window.stride(1 - axis), positions)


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


def _oriented_boundary(rings: Sequence[Floats], slits: Sequence[Floats]) -> Boundary:
    """Of what lies inside an odd number of the rings, less the slits."""
    paths = [*rings, *slits]
    sizes = np.array([len(path) for path in paths])
    starts, owners = as_points(np.concatenate(paths)), np.repeat(np.arange(len(paths)), sizes)
    stops, lasts = np.roll(starts, -1), np.cumsum(sizes) - 1
    stops[lasts] = starts[np.where(owners[lasts] < len(rings), lasts + 1 - sizes, lasts)]
    starts, stops, owners = (each[starts != stops] for each in (starts, stops, owners))
    if len(paths) == 1:
        return merged_boundary(*_oriented(starts, stops, owners))

    # A ring does not meet itself, so the longest one need not be searched against the others.
    searched = np.flatnonzero(owners != np.argmax(sizes[: len(rings)]))
    starts, stops, parents = _noded(starts, stops, owners, searched, len(rings))
    on_ring = owners[parents] < len(rings)
    sides = np.array(_oriented(starts[on_ring], stops[on_ring], owners[parents][on_ring]))
    starts, stops = np.hstack([sides, [starts[~on_ring], stops[~on_ring]]])

    tails, heads, first, link = _graph(starts, stops)
    # Sides that were snapped onto each other cancel, and are then a slit like any other.
    directions = np.sign(heads - tails) * (np.arange(len(link)) < on_ring.sum())
    is_side = np.bincount(link, directions) != 0
    side, slit = first[is_side], first[~is_side]
    if len(slit):
        middles = as_coordinates((starts + stops)[slit] / 2).T
        slit = slit[_enclosure(starts[side], stops[side])(middles)]
    kept = np.sort(np.r_[side, slit])
    return merged_boundary(np.r_[starts[kept], stops[slit]], np.r_[stops[kept], starts[slit]])


def _graph(starts: Points, stops: Points) -> tuple[Integers, ...]:
    """Each segment's two vertices, the first segment along each edge, and each segment's edge."""
    vertices, names = np.unique(np.r_[starts, stops], return_inverse=True)
    tails, heads = names.reshape(2, -1)
    keys = np.minimum(tails, heads) * len(vertices) + np.maximum(tails, heads)
    return tails, heads, *np.unique(keys, return_index=True, return_inverse=True)[1:]


def _enclosure(starts: Points, stops: Points) -> Enclosure:
    return Enclosure(Boundary.straight(as_coordinates(starts), as_coordinates(stops)))


def _oriented(starts: Points, stops: Points, rings: Integers) -> tuple[Points, Points]:
    """The sides, anticlockwise on rings that lie inside an even number of others."""
    _, first, rings = np.unique(rings, return_index=True, return_inverse=True)
    areas = np.bincount(rings, cross(starts - starts[first][rings], stops - starts))
    depths = np.zeros(len(first), dtype=np.int64)
    if len(first) > 1:
        middles = as_coordinates((starts + stops)[least_of_each(rings, -abs(stops - starts))] / 2)
        for ring, side, _ in _enclosure(starts, stops).crossings(middles.T):
            depths += np.bincount(ring[rings[side] != ring], minlength=len(first))
    forward = ((areas > 0) == (depths % 2 == 0))[rings]
    return np.where(forward, starts, stops), np.where(forward, stops, starts)


def _noded(
    starts: Points, stops: Points, owners: Integers, searched: Integers, ring_count: int
) -> tuple[Points, Points, Integers]:
    """The segments split where they meet, in order, and the segment that each part came from."""
    import shapely

    ends, along = np.stack([starts, stops], axis=1), stops - starts
    on_rings = as_coordinates(starts[owners < ring_count])
    tolerance = rounding(on_rings)  # A narrower gap is closed, which can change an answer.
    lines = shapely.linestrings(as_coordinates(ends))
    one, other = shapely.STRtree(lines).query(lines[searched], "dwithin", tolerance)
    one = searched[one]
    distinct = (owners[one] != owners[other]) | ((owners[one] >= ring_count) & (one != other))
    one, other = np.r_[one[distinct], other[distinct]], np.r_[other[distinct], one[distinct]]

    # The ends of the other segment, as distances along this one and to its left.
    lengths = np.abs(along[one, None])
    local = (ends[other] - starts[one, None]) * along[one, None].conj() / lengths
    touches = (np.abs(local.imag) <= tolerance) & (local.real > 0) & (local.real < lengths)
    apart = (np.abs(local.imag) > tolerance).all(axis=1) & (local.imag.prod(axis=1) < 0)
    crossing = np.flatnonzero(apart & np.roll(apart, len(one) // 2) & (one < other))
    share = local.imag[crossing, 0] / (local.imag[crossing, 0] - local.imag[crossing, 1])
    reach = local.real[crossing, 0] + share * np.diff(local.real[crossing])[:, 0]
    crossings = starts[one[crossing]] + reach * (along[one] / lengths[:, 0])[crossing]

    count = len(starts)
    parents = np.r_[np.repeat(np.arange(count), 2), one[np.nonzero(touches)[0]]]
    parents = np.r_[parents, one[crossing], other[crossing]]
    points = np.r_[ends.ravel(), ends[other][touches], crossings, crossings]
    places = ((points - starts[parents]) / along[parents]).real
    # Rings come first in the list, so their vertices are the ones that stay where they are.
    near = np.flatnonzero(np.isin(points, np.r_[ends[one].ravel(), crossings]))
    points[near] = points[near][clusters(points[near], 2 * tolerance)]
    order = np.lexsort((places, parents))
    points, parents = points[order], parents[order]
    parts = np.flatnonzero((parents[:-1] == parents[1:]) & (points[:-1] != points[1:]))
    return points[parts], points[parts + 1], parents[parts]


def merged_boundary(starts: Points, stops: Points) -> Boundary:
    """One piece for each run of exactly collinear segments that no other segment meets."""
    tails, heads, first, _ = _graph(starts, stops)
    neighbours = np.bincount(np.r_[tails[first], heads[first]])
    before, after = matches(np.where(neighbours[heads] == 2, heads, -1), tails)
    along = stops - starts
    runs_on = cross(along[before], along[after]) == 0
    runs_on &= (along[before].conj() * along[after]).real > 0
    before, after, each = before[runs_on], after[runs_on], np.arange(len(starts))
    runs = components(len(each), before, after)
    first, last = np.delete(each, after), np.delete(each, before)
    last = last[np.argsort(runs[last])][runs[first]]
    return Boundary.straight(as_coordinates(starts[first]), as_coordinates(stops[last]))
