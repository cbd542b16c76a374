"""Looking for the small regions that an expression's comparisons describe."""

import numpy as np

from parshift.arrays import Floats
from parshift.expressions.tree import Tree, comparisons, evaluate

_ZOOMS, _ZOOM_POINTS = 12, 17
"""Each zoom narrows the search by a factor of 4."""
_OFFSET = (5**0.5 - 2) / 64
"""In steps. It keeps the points off round numbers, where a comparison is left to rounding."""


def find_sign_change(
    level: Tree, points: Floats, step: float
) -> tuple[Floats, Floats, float] | None:
    """Zoom in on the least |level| among (dim, n) points a step apart, until both signs show.

    Returns the last points, the level at them, and their step.
    """
    offsets = np.reshape(
        np.meshgrid(*[np.linspace(-2, 2, _ZOOM_POINTS)] * len(points)), (len(points), -1)
    )
    for _ in range(_ZOOMS):
        values = evaluate(level, list(points)) + np.zeros(points.shape[1])
        if (values < 0).any() and (values > 0).any():
            return points, values, step
        nearest = np.argmin(np.where(np.isnan(values), np.inf, np.abs(values)))
        points = points[:, [nearest]] + step * (offsets + _OFFSET)
        step *= 4 / (_ZOOM_POINTS - 1)
    return None


def points_near_zeros(tree: Tree, points: Floats, step: float) -> Floats:
    """More points, on both sides of each comparison that is the same at all of these."""
    found = (find_sign_change(level, points, step) for level in comparisons(tree))
    return np.hstack([points[:, :0], *(each[0] for each in found if each and each[2] < step)])
