"""A boundary as arcs that are monotone in x and in y, and where points lie relative to it.

Any line along an axis crosses such an arc at most once.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from parshift.arrays import IN_CACHE, Floats, Integers, Mask, expand_ranges
from parshift.frozen import frozen
from parshift.geometry.boundary import MOST_STEPS, NEWTON_STEPS, PARTS, Boundary, bisect

_NEAR_END = 2.0**-8
"""In the parameter. Beyond it, even curves that touch to the fourth order have parted."""
_SHORT_ARCS = 1024
"""Time only: an arc is cut into up to this many, since a point in its box needs Newton's method."""


@frozen(eq=False)
class Arcs:
    """Parts of a boundary's pieces, monotone in x and in y. Each is stored from left to right."""

    ends: Floats
    """(2 ends, 3, arcs): x, y and the piece's parameter t."""
    piece: Integers
    sign: Integers
    """1 if the boundary runs from the first end to the second, else −1."""
    cell: Integers

    def __len__(self) -> int:
        return len(self.piece)

    def __getitem__(self, which: Any) -> "Arcs":
        return Arcs(*(getattr(self, field.name)[..., which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["Arcs"]) -> "Arcs":
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in names))

    def point_at(self, boundary: Boundary, axis: int, target: Floats) -> Floats:
        """(3, arcs): the point of each arc at which x (axis 0) or y (axis 1) has a given value."""
        first, last = self.ends
        share = (target - first[axis]) / (last[axis] - first[axis])
        point: Floats = first + share * (last - first)
        if len(curved := np.flatnonzero(boundary.is_curved[self.piece])):
            guesses = point[2, curved]
            point[:, curved] = self[curved]._newton(boundary, axis, target[curved], guesses)
        if boundary.touching_ends.any():
            end = (point[2] > 0).astype(np.intp)
            near = boundary.touching_ends[self.piece, end] & (1 - np.abs(point[2]) < _NEAR_END)
            if len(at := np.flatnonzero(near)):
                point[:, at] = _from_end(boundary, self.piece[at], axis, target[at], point[:, at])
        point = np.clip(point, np.minimum(first, last), np.maximum(first, last))
        point[axis] = target
        return point

    def _newton(self, boundary: Boundary, axis: int, target: Floats, t: Floats) -> Floats:
        """Newton's method for the parameter, with bisection wherever it leaves its bracket."""
        ascending = self.ends[0, axis] < self.ends[1, axis]
        under, over = np.where(ascending, self.ends[:, 2], self.ends[::-1, 2])
        rounding = 2 * np.spacing(boundary.magnitudes[self.piece, axis])
        t, moving = t.copy(), np.arange(len(t))
        for _ in range(MOST_STEPS):
            miss = boundary.along(axis, self.piece[moving], t[moving]) - target[moving]
            # Those that are done stay put, so that a result never depends on its company.
            is_off = np.abs(miss) > rounding[moving]
            if not is_off.any():
                break
            moving, miss, under, over = (each[is_off] for each in (moving, miss, under, over))
            now = t[moving]
            under, over = np.where(miss < 0, now, under), np.where(miss < 0, over, now)
            with np.errstate(all="ignore"):
                step = now - miss / boundary.along(axis, self.piece[moving], now, 1)
                t[moving] = np.where((step - under) * (step - over) < 0, step, (under + over) / 2)
        across = boundary.along(1 - axis, self.piece, t)
        return np.array([across, target, t] if axis else [target, across, t])

    def split(self, boundary: Boundary, axis: int, lines: Floats) -> "Arcs":
        """Cut each arc where it crosses the line `lines[cell]`, if it does."""
        target, (one, other) = lines[self.cell], self.ends[:, axis]
        crossing = (np.minimum(one, other) < target) & (target < np.maximum(one, other))
        if not crossing.any():
            return self
        before, after = self[crossing], self[crossing]
        before.ends[1] = after.ends[0] = before.point_at(boundary, axis, target[crossing])
        return Arcs.joined([self[~crossing], before, after])

    def steps_along(self, bottoms: Floats) -> tuple[Integers, Floats, Integers]:
        """Where the winding number changes, from left to right along the bottom of each cell.

        Returns the cell, x, and the change, for each end of an arc that lies on that edge.
        """
        end, arc = np.nonzero(self.ends[:, 1] == bottoms[self.cell])
        return self.cell[arc], self.ends[end, 0, arc], (2 * end - 1) * self.sign[arc]


def _from_end(
    boundary: Boundary, pieces: Integers, axis: int, target: Floats, guess: Floats
) -> Floats:
    """The (3, n) guesses of `Arcs.point_at`, from each piece's Taylor series at its nearer end.

    Near a cusp two pieces are closer than the rounding of their Chebyshev series, and would seem to
    cross. Their offsets from the tip have small relative errors, and adding it keeps their order.
    """
    way, terms = np.where(guess[2] > 0, 1.0, -1.0), boundary.series.shape[1]
    tips = boundary.ends[pieces, (way > 0).astype(np.intp)].T
    outward = boundary.series[pieces] * (way[:, None] ** np.arange(terms))[..., None]
    # In powers of s = 1 − |t|. The table is that of T_n(1 − s), less the constant term.
    orders, powers = np.arange(terms), np.arange(terms - 1)[:, None]
    table = np.cumprod((powers**2 - orders**2) / ((powers + 1) * (2 * powers + 1)), axis=0)
    series = np.array([(outward * row[:, None]).sum(axis=1).T for row in (0 * orders, *table)])
    slopes, rise = polynomial.polyder(series[:, axis]), target - tips[axis]

    def misses(s: Floats) -> Floats:
        return np.asarray(polynomial.polyval(s, series[:, axis], tensor=False) - rise)

    s = 1 - np.abs(guess[2])
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            better = s - misses(s) / polynomial.polyval(s, slopes, tensor=False)
            s = np.where((np.abs(misses(better)) < np.abs(misses(s))) & (better >= 0), better, s)
    # The pieces' tangents agree only to rounding, which would show at a tip that lies at 0.
    unit = np.spacing(np.abs(boundary.ends).max())
    offsets = unit * np.rint(polynomial.polyval(s, series, tensor=False) / unit)
    return np.vstack([tips + offsets, way * (1 - s)])


def monotone_arcs(boundary: Boundary, snapped: Callable[[Floats], Floats] = np.asarray) -> Arcs:
    """The pieces, split wherever x or y turns. All are in the one cell 0.

    `snapped` may move the (2, n) ends of the arcs a little, onto grid lines.
    """
    count, curved = len(boundary), np.flatnonzero(boundary.is_curved)
    pieces = [np.arange(count)] * 2
    points = [np.vstack([boundary.ends[:, k].T, np.full(count, 2.0 * k - 1)]) for k in (0, 1)]
    # The samples stop short of the ends, where a slope that should vanish is left to rounding.
    # They run from each piece's lower end, so that the two banks of a slit turn at the same points.
    ways = np.where(boundary.runs_backwards[curved], -1.0, 1.0)[:, None]
    samples = ways * np.linspace(-1, 1, 4 * PARTS) * (1 - 1e-8)
    slopes = ways * boundary.at(curved, samples, 1)
    axis, row, place = np.nonzero(np.diff(slopes > 0))
    if len(row):
        piece, rising, each = curved[row], slopes[axis, row, place] > 0, np.arange(len(row))

        def before_turn(t: Floats) -> Mask:
            return np.asarray((ways[row, 0] * boundary.at(piece, t, 1)[axis, each] > 0) == rising)

        t = bisect(before_turn, samples[row, place], samples[row, place + 1], steps=30)
        pieces.append(piece)
        points.append(np.vstack([boundary.at(piece, t), t]))
    piece, point = np.concatenate(pieces), np.hstack(points)
    point[:2] = snapped(point[:2])
    order = np.lexsort((point[2], piece))
    piece, point = piece[order], point[:, order]
    starts = np.flatnonzero(piece[:-1] == piece[1:])
    ends = np.stack([point[:, starts], point[:, starts + 1]])
    (x0, y0, _), (x1, y1, _) = ends
    # The two banks of a slit are then stored alike, and so are cut at the very same points.
    forward = (x0 < x1) | ((x0 == x1) & (y0 < y1))
    ends = np.where(forward, ends, ends[::-1])
    return Arcs(ends, piece[starts], np.where(forward, 1, -1), np.zeros(len(starts), np.int64))


def projections(
    boundary: Boundary, points: Floats, reach: float
) -> tuple[Integers, Integers, Floats]:
    """The pairs of one of (2, n) points and a piece within its reach, and the parameter there."""
    import shapely

    piece, spans = boundary.steps()
    middle = spans.mean(axis=1)
    corners = boundary.at(piece, np.column_stack([spans[:, 0], middle, spans[:, 1]]))
    # Twice the sagitta covers the bulge of a part beyond these three points.
    margin = reach + np.abs(np.diff(corners, 2)).sum(axis=(0, 2))
    boxes = shapely.box(*(corners.min(axis=2) - margin), *(corners.max(axis=2) + margin))
    point, part = shapely.STRtree(boxes).query(shapely.points(points.T))
    t = middle[part]
    for _ in range(NEWTON_STEPS):
        miss = points[:, point] - boundary.at(piece[part], t)
        tangent = boundary.at(piece[part], t, 1)
        t = np.clip(t + (miss * tangent).sum(axis=0) / (tangent**2).sum(axis=0), -1, 1)
    is_near = np.hypot(*(points[:, point] - boundary.at(piece[part], t))) <= reach
    _, first = np.unique((point + 1j * piece[part])[is_near], return_index=True)
    return point[is_near][first], piece[part][is_near][first], t[is_near][first]


class Enclosure:
    """Tests (2, n) points by the even-odd rule on a ray along x. Those on a wall go either way."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary, arcs = boundary, monotone_arcs(boundary)
        is_curved = boundary.is_curved[arcs.piece]
        curved = arcs[is_curved]
        count = int(np.clip(IN_CACHE // 4 // max(len(curved), 1), 1, _SHORT_ARCS))
        t = np.linspace(curved.ends[0, 2], curved.ends[1, 2], count + 1, axis=1)
        points = np.concatenate([boundary.at(curved.piece, t), t[None]])
        points[..., 0], points[..., -1] = curved.ends
        ends = np.reshape([points[..., :-1], points[..., 1:]], (2, 3, -1))
        short = replace(curved[np.repeat(np.arange(len(curved)), count)], ends=ends)
        self._arcs = Arcs.joined([arcs[~is_curved], short])
        (self._left, self._low), (self._right, self._high) = np.sort(self._arcs.ends[:, :2], axis=0)
        self._rises = self._arcs.sign * np.where(self._arcs.ends[0, 1] == self._low, 1, -1)

    def __call__(self, points: Floats) -> Mask:
        inside = np.zeros(points.shape[1], dtype=bool)
        for point, *_ in self.crossings(points):
            np.logical_xor.at(inside, point, True)
        return inside

    def crossings(self, points: Floats) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Batches of a point, a piece that its ray crosses, and 1 or −1 as that runs up or down."""
        x, y = points
        for order in np.array_split(np.argsort(y), 1 + points.size // IN_CACHE):
            arc, place = expand_ranges(*np.searchsorted(y[order], [self._low, self._high]))
            point = order[place]
            along = x[point]
            crosses = along < self._right[arc]
            at = np.flatnonzero(crosses & (along >= self._left[arc]))
            reached = self._arcs[arc[at]].point_at(self._boundary, 1, y[point[at]])
            crosses[at] = along[at] < reached[0]
            yield point[crosses], self._arcs.piece[arc[crosses]], self._rises[arc[crosses]]

    def are_clear(self, starts: Floats, stops: Floats) -> Mask:
        """Whether the segments between (2, n) points miss the boundary."""
        import shapely

        segments = shapely.linestrings(np.stack([starts.T, stops.T], axis=1))
        blocked = self._chords.query(segments, predicate="intersects")[0]
        return np.bincount(blocked, minlength=len(segments)) == 0

    @cached_property
    def _chords(self) -> Any:
        import shapely

        return shapely.STRtree(shapely.linestrings(self._arcs.ends[:, :2].transpose(2, 0, 1)))
