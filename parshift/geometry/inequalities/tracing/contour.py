"""The whole boundary of one region within the box: seeds, continuation, corners, and a closer look
at every place that these leave open."""

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.inequalities.tracing.continuation import THINNEST, continued
from parshift.geometry.inequalities.tracing.curves import Curves, overlapping, squares
from parshift.geometry.inequalities.tracing.fitting import AGREEMENT, merged
from parshift.geometry.inequalities.tracing.joining import joined_at_corners
from parshift.geometry.inequalities.tracing.region import Region, untraceable
from parshift.geometry.inequalities.tracing.seeding import box_grid, hidden_features, seeds, windows
from parshift.geometry.polygons.segments import Points

_WINDOW_RADII = 1e-2 / 6.0 ** np.arange(11)
"""In box sizes: the windows in which an open place is searched for more curves, one after another.
A side too short for the last of them is lost, or the shape is refused."""
_MOST_ROUNDS, _MOST_WINDOWS = 40, 5000
"""Of such searches, and in each. They bound time and memory, and can cause a refusal."""
_FEW_WINDOWS, _WALL_LENGTH = 128, 4
"""With more hidden features, those on a curve longer than so many window radii are skipped."""
_INNER_POINTS = np.array([-0.99, 0.0, 0.99])


def contour(region: Region, values: Floats, hints: Points) -> Curves:
    """From the region's values on `box_grid`, and places where more of it may lie.

    Some ends may stay free. That is a fault only if the domain's boundary needs them.
    """
    x, y = box_grid(region.frame)
    curves, pending = seeds(region, x, y, values)
    centres, radii = hidden_features(region, x, y, values)
    if len(centres) > _FEW_WINDOWS:
        # A thin wall shows in every cell along it. Following it from a few of them is much cheaper.
        some = np.random.default_rng(0).choice(len(centres), _FEW_WINDOWS, replace=False)
        curves = Curves.joined([curves, _new_seeds(region, curves, centres[some], radii[some])[0]])
        curves = merged(region, continued(region, merged(region, curves)))
        long = curves[curves.chords > _WALL_LENGTH * radii.max()]
        point, curve = overlapping(squares(centres, radii), long.boxes(0.0))
        on_wall = point[np.abs(long[curve].project(centres[point, None])[1][:, 0]) < radii[point]]
        centres, radii = np.delete(centres, on_wall), np.delete(radii, on_wall)
    small, more = _new_seeds(region, curves, centres, radii)
    curves, pending = Curves.joined([curves, small]), np.r_[pending, more, hints]
    closed, places, is_new, idle = curves, pending, True, 0
    for attempt in range(_MOST_ROUNDS):
        if is_new:
            curves = merged(region, curves)
            if len(longer := continued(region, curves)) > len(curves):
                curves = merged(region, longer)
            closed, loose = joined_at_corners(region, curves)
            pending = pending[~closed.covers(pending, 8 * THINNEST * closed.tolerances)]
            places, idle = np.r_[loose, pending], 0
        if not len(places) or idle == len(_WINDOW_RADII):
            break
        radius = _WINDOW_RADII[attempt % len(_WINDOW_RADII)] * region.frame.size
        _, first = np.unique(np.round(places / radius), return_index=True)
        new, _ = _new_seeds(region, closed, places[first], np.full(len(first), radius))
        curves, is_new, idle = Curves.joined([curves, new]), len(new) > 0, idle + 1
    return closed


def _new_seeds(
    region: Region, known: Curves, centres: Points, radii: Floats
) -> tuple[Curves, Points]:
    """The curves in these windows that overlap neither a known one nor each other."""
    if not len(centres):
        return Curves.empty(), centres
    if len(centres) > _MOST_WINDOWS:
        raise untraceable(centres[len(centres) // 2], "it has too much detail, or is too rough")
    x, y = windows(region.frame, centres, radii)
    new, left_over = seeds(region, x, y, region.values(x[:, None], y[:, :, None]))
    both = Curves.joined([known, new])
    point, curve, _ = both.locate(both.at(_INNER_POINTS).ravel(), AGREEMENT * both.tolerances)
    owner = point // len(_INNER_POINTS)
    repeated = np.maximum(owner, curve)[owner != curve]
    return new[~np.isin(len(known) + np.arange(len(new)), repeated)], np.r_[
        left_over, new.ends[:, 0]
    ]
