"""How far points are from a plane boundary."""

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.boundary import Boundary

_PARTS = 16
"""Of a curved piece. Each is straight enough for Newton's method to start from its middle."""
_STEPS = 8


def distances_within(boundary: Boundary, points: Floats, reach: float) -> Floats:
    """For (2, n) points. A distance beyond `reach` may be given as infinite."""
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
    distances = np.full(points.shape[1], np.inf)
    np.minimum.at(distances, point, np.hypot(*(points[:, point] - boundary.at(piece[part], t))))
    return distances
