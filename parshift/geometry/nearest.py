"""Where points lie relative to a plane boundary."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.geometry.arcs import Arcs, monotone_arcs
from parshift.geometry.boundary import Boundary

_PARTS = 16
"""Of a curved piece. Each is straight enough for Newton's method to start from its middle."""
_STEPS = 8
_ARCS_IN_A_CURVE, _MOST_ARCS, _POINTS_AT_ONCE = 1024, 1 << 14, 1 << 15
"""Time and memory only. Only a point in the box of an arc needs Newton's method."""


def projections(
    boundary: Boundary, points: Floats, reach: float
) -> tuple[Integers, Integers, Floats]:
    """The pairs of one of (2, n) points and a piece within its reach, and the parameter there."""
    import shapely

    parts = np.where(boundary.is_curved, _PARTS, 1)
    piece = np.repeat(np.arange(len(boundary)), parts)
    half = 1 / parts[piece]
    middle = (2 * (np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece]) + 1) * half - 1
    corners = boundary.at(piece, middle[:, None] + half[:, None] * np.array([-1, 0, 1]))
    # Twice the sagitta covers the bulge of a part beyond these three points.
    margin = reach + np.abs(np.diff(corners, 2)).sum(axis=(0, 2))
    boxes = shapely.box(*(corners.min(axis=2) - margin), *(corners.max(axis=2) + margin))
    point, part = shapely.STRtree(boxes).query(shapely.points(points.T))
    t = middle[part]
    for _ in range(_STEPS):
        miss, tangent = (
            points[:, point] - boundary.at(piece[part], t),
            boundary.at(piece[part], t, 1),
        )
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
        count = int(np.clip(_MOST_ARCS // max(len(curved), 1), 1, _ARCS_IN_A_CURVE))
        t = np.linspace(curved.ends[0, 2], curved.ends[1, 2], count + 1, axis=1)
        points = np.concatenate([boundary.at(curved.piece, t), t[None]])
        points[..., 0], points[..., -1] = curved.ends
        ends = np.reshape([points[..., :-1], points[..., 1:]], (2, 3, -1))
        short = replace(curved[np.repeat(np.arange(len(curved)), count)], ends=ends)
        self._arcs = Arcs.joined([arcs[~is_curved], short])
        (self._left, self._low), (self._right, self._high) = np.sort(self._arcs.ends[:, :2], axis=0)

    def __call__(self, points: Floats) -> Mask:
        batches = np.array_split(points, 1 + points.shape[1] // _POINTS_AT_ONCE, axis=1)
        return np.concatenate([self._crossings(*batch) % 2 == 1 for batch in batches])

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

    def _crossings(self, x: Floats, y: Floats) -> Integers:
        order = np.argsort(y)
        arc, place = expand_ranges(*np.searchsorted(y[order], [self._low, self._high]))
        point = order[place]
        along = x[point]
        crosses = along < self._right[arc]
        at = np.flatnonzero(crosses & (along >= self._left[arc]))
        crosses[at] = along[at] < self._arcs[arc[at]].point_at(self._boundary, 1, y[point[at]])[0]
        return np.bincount(point[crosses], minlength=len(x))
