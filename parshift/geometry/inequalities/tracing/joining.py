"""The corners of a region's boundary, where the extrapolations of two curves meet.

Newton's method finds a crossing. Where the curves touch, as at a jump of curvature, the crossing is
a double root, so the point is found at which their tangents are parallel, which is a simple one.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.inequalities.tracing.continuation import (
    THINNEST,
    free_ends,
    is_on_box,
    reach,
)
from parshift.geometry.inequalities.tracing.curves import (
    Curves,
    least_of_each,
    overlapping,
    squares,
)
from parshift.geometry.inequalities.tracing.fitting import AGREEMENT
from parshift.geometry.inequalities.tracing.region import Region
from parshift.geometry.polygons.segments import Points, cross

_FARTHEST_CORNER = 1e-3
"""In box sizes: how far from the place where continuation stopped a corner is sought. Curves that
touch to a high order agree to rounding over about this length."""
_LONGEST_LINK = 1e-6
"""In box sizes: two ends this close that have no common point are linked by a segment. More would
refuse fewer shapes, and lose larger details."""
_SADDLE_REACH = 2**17
"""In tolerances, and up to the longest link: how far short of a saddle of the level its noise may
stop the continuation. The noise there grows as the inverse of the distance."""
_MOST_AMPLIFICATION = 1000
"""No curve is extrapolated so far that its error grows by more than this."""
_NEWTON_STEPS = 4


def joined_at_corners(region: Region, curves: Curves) -> tuple[Curves, Points]:
    """The curves with their free ends led to each other or to the box, and the ends left over."""
    heads, tails = free_ends(curves)
    if not len(heads) + len(tails):
        return curves, np.empty(0, dtype=complex)
    outward, frame = Curves.joined([curves[heads], curves[tails].reversed()]), region.frame
    sides, places = np.repeat([1, -1], [len(heads), len(tails)]), np.ones(len(outward))
    inland = ~is_on_box(region, outward.ends[:, 1], outward.tolerances)
    for side in np.unique(sides[inland]):
        at = inland & (sides == side)
        ahead = reach(region, outward[at], side, frame.size / 8)
        places[at], outward.tolerances[at] = ahead.limits, ahead.curves.tolerances
    tips = np.where(inland, outward.at(places[:, None])[:, 0], outward.ends[:, 1])
    is_loose = np.ones(len(outward), dtype=bool)

    def close_pairs(distance: float) -> tuple[Integers, Integers]:
        one, other = (np.flatnonzero(is_loose & (sides == side)) for side in (1, -1))
        pairs = overlapping(squares(tips[one], distance * frame.size), squares(tips[other], 0.0))
        return one[pairs[0]], other[pairs[1]]

    one, other = close_pairs(_FARTHEST_CORNER)
    if len(one):
        points, found = _meeting(outward[one], outward[other], places[[one, other]], frame.size)
        met = np.flatnonzero(np.isfinite(points))
        met = met[_matching(one[met], other[met], np.abs(tips[one] - tips[other])[met])]
        ends = np.array([one[met], other[met]])
        tips[ends], places[ends], is_loose[ends] = points[met], found[:, met], False

    depths = frame.depths(tips).min(axis=0)
    at = np.flatnonzero(is_loose & (depths <= _shortfall(outward.tolerances, frame.size)))
    if len(at):
        tips[at], places[at] = _on_box(region, outward[at], places[at], tips[at])
        is_loose[at] = False

    one, other = close_pairs(_LONGEST_LINK)
    linked = _matching(one, other, np.abs(tips[one] - tips[other]))
    one, other = one[linked], other[linked]
    is_loose[one] = is_loose[other] = False
    links = Curves.straight(tips[one], tips[other], outward.tolerances[one])

    spans, ends = np.tile([-1.0, 1.0], (len(curves), 1)), curves.ends.copy()
    at = np.r_[heads, tails], (sides + 1) // 2
    spans[at], ends[at] = sides * places, tips
    curves = Curves.joined([curves.restricted(spans, ends), links])
    return curves[curves.chords > 0], tips[is_loose]


def _shortfall(tolerances: Floats, size: float) -> Floats:
    """The width of a wedge at which continuation may stop."""
    at_saddle = np.minimum(_SADDLE_REACH * tolerances, _LONGEST_LINK * size)
    return np.asarray(np.maximum(16 * THINNEST * tolerances, at_saddle))


def _matching(one: Integers, other: Integers, costs: Floats) -> Integers:
    """The pairs of the greedy matching, which takes the cheapest first."""
    chosen, left = [one[:0]], np.arange(len(one))
    while len(left):
        best = [least_of_each(ends[left], costs[left]) for ends in (one, other)]
        chosen.append(left[np.intersect1d(best[0], best[1])])
        left = left[~np.isin(one[left], one[chosen[-1]]) & ~np.isin(other[left], other[chosen[-1]])]
    return np.concatenate(chosen)


def _on_box(region: Region, curves: Curves, places: Floats, tips: Points) -> tuple[Points, Floats]:
    """Where curves that stop next to the box meet it, and their parameters there."""
    frame = region.frame
    sides = frame.sides[frame.depths(tips).argmin(axis=0)]
    feet = sides.project(tips[:, None])[0][:, 0]
    points, found = _meeting(curves, sides, np.array([places, feet]), frame.size)
    points, places = np.where(np.isnan(points), [tips, places], [points, found[0]])
    # A curve that touches a side at its end would otherwise leave a very short piece of that side.
    corners = frame.corners[np.abs(frame.corners - tips[:, None]).argmin(axis=1)]
    parameters, offsets = curves.project(
        corners[:, None], places.real[:, None], places.real[:, None] + 0.01
    )
    is_corner = np.abs(offsets[:, 0]) <= AGREEMENT * curves.tolerances
    is_corner &= np.abs(corners - tips) <= _FARTHEST_CORNER * frame.size
    return np.where(is_corner, corners, points), np.where(is_corner, parameters[:, 0], places.real)


def _meeting(first: Curves, second: Curves, start: Floats, size: float) -> tuple[Points, Floats]:
    """The common point of each pair near the (2, pairs) parameters, or NaN, and its parameters."""
    both, tolerances = (
        Curves.joined([first, second]),
        np.maximum(first.tolerances, second.tolerances),
    )

    def at(parameters: Floats, derivative: int = 0) -> Points:
        return both.at(parameters.reshape(-1, 1), derivative).reshape(2, -1)

    def is_valid(parameters: Floats) -> Mask:
        points, velocities = at(parameters), at(parameters, 1)
        sine = np.abs(cross(*velocities / np.abs(velocities)))
        moved = np.abs(points - tips).max(axis=0)
        trusted = both.amplification(parameters.reshape(-1, 1)).reshape(2, -1) < _MOST_AMPLIFICATION
        return np.asarray(
            (np.abs(points[0] - points[1]) <= 2 * AGREEMENT * tolerances)
            & (trusted & (parameters > -1)).all(axis=0)
            & (moved <= _FARTHEST_CORNER * size)
            # Continuation stops short of a corner only where it is too thin or noisy to follow.
            & (moved * sine <= _shortfall(tolerances, size))
        )

    tips, crossing, touching = at(start), start, start
    for _ in range(_NEWTON_STEPS):
        velocities, gap = at(crossing, 1), np.diff(at(crossing), axis=0)
        crossing = crossing + cross(gap, velocities[::-1]) / cross(*velocities)

        velocities, gap = at(touching, 1), np.diff(at(touching), axis=0)[0]
        ratio = (velocities[0] / velocities[1]).real
        slide = -(gap / velocities[1]).real
        rates = (at(touching, 2) / velocities).imag
        angle = np.arctan(
            (velocities[1] / velocities[0]).imag / (velocities[1] / velocities[0]).real
        )
        step = (angle + rates[1] * slide) / (rates[0] - rates[1] * ratio)
        touching = touching + np.array([step, slide + ratio * step])
    halfway = start + ((tips.mean(axis=0) - tips) / at(start, 1)).real

    found = np.full(start.shape, np.nan)
    for parameters in (halfway, crossing, touching):  # The last that is valid is the best.
        found = np.where(is_valid(parameters), parameters, found)
    # A straight curve, such as a side of the box, is known better than one that bends.
    points = at(found)
    return np.where(first.degrees < second.degrees, points[0], points[1]), found
