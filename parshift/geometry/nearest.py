"""Where points lie relative to a plane boundary."""

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.geometry.boundary import Boundary, bisect

_PARTS = 16
"""Of a curved piece. Each is straight enough for Newton's method to start from its middle."""
_STEPS = 8


_RAY_SAMPLES = np.linspace(-1, 1, 129)
"""Of a curved piece. A ray that crosses it twice between two of them changes no parity."""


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


def is_enclosed(boundary: Boundary, points: Floats) -> Mask:
    """For (2, n) points off the boundary, by the even-odd rule on a ray along x."""
    crossings = np.zeros(points.shape[1])
    order = np.argsort(points[1])
    for is_curved, t in ((False, np.array([-1.0, 1.0])), (True, _RAY_SAMPLES)):
        pieces = np.flatnonzero(boundary.is_curved == is_curved)
        y = boundary.at(pieces, np.tile(t, (len(pieces), 1)))[1]
        y[:, [0, -1]] = boundary.ends[pieces, :, 1]
        spans = np.sort([y[:, :-1].ravel(), y[:, 1:].ravel()], axis=0)
        span, place = expand_ranges(*np.searchsorted(points[1, order], spans))
        (row, step), point = np.divmod(span, len(t) - 1), order[place]
        crossings += np.bincount(
            point,
            _is_right_of(
                boundary,
                pieces[row],
                t[step],
                t[step + 1],
                y[row, step + 1] > y[row, step],
                points[:, point],
            ),
            len(crossings),
        )
    return np.asarray(crossings % 2 == 1)


def _is_right_of(
    boundary: Boundary, piece: Integers, low: Floats, high: Floats, rises: Mask, points: Floats
) -> Mask:
    t = bisect(lambda t: np.asarray((boundary.at(piece, t)[1] < points[1]) == rises), low, high)
    return np.asarray(boundary.at(piece, t)[0] > points[0])
