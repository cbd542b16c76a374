"""Predictor–corrector continuation of the free ends of a region's boundary curves.

The predictor extrapolates a curve's series, and the corrector searches along the normals (Allgower
and Georg, Introduction to Numerical Continuation Methods, SIAM, 2003). The prediction is so close
that it follows the boundary into wedges, cusps and walls far thinner than any grid. An end stops
where it meets another curve's start, or where the boundary leaves the prediction: at a corner.

A corner is where the extrapolations of two curves meet, and Newton's method finds it. Where the
curves touch, as at a jump of curvature, the crossing is a double root, so the point is found at
which their tangents are parallel, which is a simple one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.boundary import HALF_DIGITS, NEWTON_STEPS, Boundary
from parshift.geometry.graphs import Points, cross, least_of_each, overlapping, squares
from parshift.geometry.tracing.region import (
    AGREEMENT,
    FINEST_DETAIL,
    NOISE_STEPS,
    Region,
    fit,
    segments,
)

THINNEST = 128
"""In tolerances: a wedge or a wall is followed while it is this wide. Less locates the tip of a
cusp better, but lets rounding errors stop the continuation at random."""
_PREDICTION_ERROR = 8
"""In tolerances, before extrapolation magnifies it. Less stops at smooth points, more too late."""
_SAFE_AMPLIFICATION = 16
"""A curve is extrapolated up to a corner if its error grows by no more. Less costs one more step.
More costs accuracy next to the corner, which the uncertainty reports."""
_LONGEST_STEP, _ERROR_PER_STEP = 1 / 8, 1e-2
"""Affects only speed: the limits on a step, in box sizes, and on its relative predicted error."""
_APPROACH, _RETREAT, _MOST_FAILURES = 0.97, 3, 8
"""Affects only speed: the share of the way to a corner that a step takes, the factor by which a
failed step shrinks, and how many may fail in a row."""
_NOISE_SPACING = 2**14
"""In tolerances: between the points at which noise is measured. Less would underestimate it."""
_FIRST_TRIALS = np.r_[np.geomspace(1e-5, 0.1, 32, endpoint=False), np.linspace(0.1, 1, 32)]
_LATER_TRIALS = np.linspace(0, 1, 33)[1:]
_FARTHEST_CORNER = 1e-3
"""In box sizes: how far from the place where continuation stopped a corner is sought. Curves that
touch to a high order agree to rounding over about this length."""
_SADDLE_REACH = 2**17
"""In tolerances, and up to the finest detail: how far short of a saddle of the level its noise may
stop the continuation. The noise there grows as the inverse of the distance."""
_MOST_AMPLIFICATION = 1000
"""No curve is extrapolated so far that its error grows by more than this."""


@frozen
class _Front:
    """Free ends, each as the end t = 1 of a curve."""

    curves: Boundary
    steps: Floats
    """The longest that each may take."""
    failures: Integers


class Reach(NamedTuple):
    curves: Boundary
    """With their tolerances raised to the noise ahead."""
    limits: Floats
    """The parameter up to which each is the boundary."""
    is_limited: Mask
    """Whether that is as far as its step allowed."""
    noise: Floats
    """The tolerance that suits the boundary there."""


def _amplification(curves: Boundary, parameters: Floats) -> Floats:
    """By how much extrapolation to (curves, n) parameters magnifies the first omitted term."""
    beyond = np.arccosh(np.maximum(np.abs(parameters), 1))
    return np.asarray(np.cosh((curves.degrees[:, None] + 1) * beyond))


def _predicted_errors(curves: Boundary, parameters: Floats) -> Floats:
    return _PREDICTION_ERROR * curves.tolerances[:, None] * _amplification(curves, parameters)


def free_ends(curves: Boundary) -> tuple[Integers, Integers]:
    """The curves that no other follows, and those that follow no other."""
    starts, stops = curves.vertices.T
    return np.flatnonzero(~np.isin(stops, starts)), np.flatnonzero(~np.isin(starts, stops))


def _is_on_box(region: Region, curves: Boundary) -> Mask:
    depths = region.frame.depths(curves.vertices[:, 1]).min(axis=0)
    return np.asarray(depths <= 4 * THINNEST * curves.tolerances)


def continued(region: Region, curves: Boundary) -> Boundary:
    """With more curves, which lead every free end to another, to a corner or to the box."""
    heads, tails = free_ends(curves)
    fronts = {}
    for side, outward in ((1, curves[heads]), (-1, curves[tails].reversed())):
        steps = np.full(len(outward), _LONGEST_STEP * region.frame.size)
        fronts[side] = _Front(outward, steps, np.zeros(len(outward), dtype=np.int64))
    # The two directions take turns, so that ends which approach each other never pass.
    while any(len(front.curves) for front in fronts.values()):
        for side, front in fronts.items():
            known = curves if side > 0 else curves.reversed()
            new, fronts[side] = _advance(region, front, side, known)
            curves = Boundary.joined([curves, new if side > 0 else new.reversed()])
    return curves


def reach(region: Region, curves: Boundary, side: int, steps: Floats | float) -> Reach:
    """How far each curve can be extrapolated. The region is on the left if `side` is 1."""
    for _ in range(_MOST_FAILURES):
        limits, is_limited = _agreement(region, curves, side, steps)
        speeds = np.abs(curves.points(limits[:, None], 1))
        floors = region.frame.rounding(curves.vertices).max(axis=1)
        spacings = np.minimum(_NOISE_SPACING * curves.tolerances, curves.chords / 32)[:, None]
        behind = limits[:, None] - NOISE_STEPS * spacings / speeds
        normals = curves.tangents(behind) * (1j * side * curves.chords[:, None] / 64)
        noise = np.maximum(region.noise(curves.points(behind), normals), floors)
        # Noise grows towards a point where the level's gradient vanishes, and looks like a corner.
        is_noisier = noise > 2 * curves.tolerances
        curves = replace(curves, tolerances=np.maximum(noise, curves.tolerances))
        if not is_noisier.any():
            break
    return Reach(curves, limits, is_limited, noise)


def _agreement(
    region: Region, curves: Boundary, side: int, steps: Floats | float
) -> tuple[Floats, Mask]:
    """The first parameter at which the boundary is not within the predicted error of the curve."""
    tolerances, speeds = curves.tolerances[:, None], np.abs(curves.points(np.ones(1), 1))[:, 0]
    most_error = np.maximum(HALF_DIGITS * region.frame.size / curves.tolerances, 512)
    farthest = np.cosh(np.arccosh(most_error / _PREDICTION_ERROR) / (curves.degrees + 1)) - 1
    low, width = np.ones(len(curves)), np.minimum(farthest, steps / speeds)
    is_limited, trials = steps / speeds < farthest, _FIRST_TRIALS
    while (width * speeds > AGREEMENT * curves.tolerances).any():
        parameters = low[:, None] + width[:, None] * trials
        points, normals = curves.points(parameters), 1j * side * curves.tangents(parameters)
        near = _predicted_errors(curves, parameters)
        offsets = normals * np.array([near, np.maximum(near, THINNEST * tolerances)])
        inner, outer = region.holds(np.array([points + offsets, points - offsets]))
        agrees = (inner > outer).all(axis=0) & (region.frame.depths(points).min(axis=0) > -near)
        allowed = _ERROR_PER_STEP * (parameters - 1) * speeds[:, None]
        agrees &= near <= np.maximum(allowed, 2 * THINNEST * tolerances)
        count = np.logical_and.accumulate(agrees, axis=1).sum(axis=1)
        is_limited &= count == len(trials)
        marks = np.r_[0, trials, 1]
        low, width = low + width * marks[count], width * np.diff(marks)[count]
        trials = _LATER_TRIALS
    return low, is_limited


def _advance(region: Region, front: _Front, side: int, known: Boundary) -> tuple[Boundary, _Front]:
    """One step of each end. The `known` curves run in the front's direction."""
    tips = front.curves.vertices[:, 1]
    active = ~np.isin(tips, known.vertices[:, 0]) & (front.failures < _MOST_FAILURES)
    active &= ~_is_on_box(region, front.curves)
    curves, steps, failures = front.curves[active], front.steps[active], front.failures[active]
    if not len(curves):
        return curves, _Front(curves, steps, failures)
    curves, limits, is_limited, noise = reach(region, curves, side, steps)
    targets, parameters = _targets(curves, limits, known[free_ends(known)[1]])
    arrives = np.isfinite(targets)
    is_far = _amplification(curves, limits[:, None])[:, 0] > _SAFE_AMPLIFICATION
    moves = arrives | is_limited | is_far
    parameters = np.where(arrives, parameters, 1 + _APPROACH * (limits - 1))[moves, None]
    curves, failures = curves[moves], failures[moves]
    targets, arrives = targets[moves], arrives[moves]
    if not len(curves):
        return curves, _Front(curves, steps[moves], failures)

    predicted = curves.points(parameters)[:, 0]
    errors = 4 * _predicted_errors(curves, parameters)
    reaches = (1j * side * curves.tangents(parameters) * errors)[:, 0]
    starts, middles = curves.vertices[:, 1], curves.points((1 + parameters) / 2)[:, 0]
    stops = np.where(arrives, targets, region.nearest_roots(predicted, reaches))
    tolerances = np.maximum(noise[moves], curves.tolerances / 2) * (1 + failures)
    first, last = (starts, stops)[::side]
    new, good = fit(region, first, middles, last, tolerances)
    new = (new if side > 0 else new.reversed())[good]
    # An end that has run onto a known curve would otherwise follow it for ever.
    goes_on = ~arrives[good] & ~known.covers(new.vertices[:, 1], AGREEMENT * known.tolerances)
    longest = _LONGEST_STEP * region.frame.size
    grown = np.where(failures[good] > 0, _RETREAT * new.chords, longest)[goes_on]
    return new, _Front(
        Boundary.joined([new[goes_on], curves[~good]]),
        np.r_[np.minimum(grown, longest), np.abs(predicted - starts)[~good] / _RETREAT],
        np.r_[np.zeros(len(grown), dtype=np.int64), failures[~good] + 1],
    )


def _targets(curves: Boundary, limits: Floats, others: Boundary) -> tuple[Points, Floats]:
    """The first start of the others on each extrapolated curve, or NaN, and its parameter."""
    tips, starts = curves.vertices[:, 1], others.vertices[:, 0]
    distances = np.abs(curves.points(limits[:, None])[:, 0] - tips) + AGREEMENT * curves.tolerances
    end, start = overlapping(squares(tips, distances), squares(starts, 0.0))
    pairs, points = curves[end], starts[start, None]
    guesses = 1 + ((points - tips[end, None]) / pairs.points(np.ones(1), 1)).real
    parameters, offsets = pairs.project(points, guesses, limits[end, None])
    errors = 4 * _predicted_errors(pairs, parameters)
    agree = (pairs.tangents(parameters) * others[start].tangents(-np.ones(1)).conj()).real > 0.99
    met = np.flatnonzero((np.abs(offsets) <= errors) & (parameters > 1) & agree)
    met = met[least_of_each(end[met], parameters[met, 0])]
    targets, places = np.full(len(curves), np.nan, dtype=complex), np.ones(len(curves))
    targets[end[met]], places[end[met]] = starts[start[met]], parameters[met, 0]
    return targets, places


def joined_at_corners(region: Region, curves: Boundary) -> tuple[Boundary, Points]:
    """The curves with their free ends led to each other or to the box, and the ends left over."""
    heads, tails = free_ends(curves)
    if not len(heads) + len(tails):
        return curves, np.empty(0, dtype=complex)
    outward, frame = Boundary.joined([curves[heads], curves[tails].reversed()]), region.frame
    sides, places = np.repeat([1, -1], [len(heads), len(tails)]), np.ones(len(outward))
    inland = ~_is_on_box(region, outward)
    for side in np.unique(sides[inland]):
        at = inland & (sides == side)
        ahead = reach(region, outward[at], side, _LONGEST_STEP * frame.size)
        places[at], outward.tolerances[at] = ahead.limits, ahead.curves.tolerances
    tips = np.where(inland, outward.points(places[:, None])[:, 0], outward.vertices[:, 1])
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

    one, other = close_pairs(FINEST_DETAIL)
    linked = _matching(one, other, np.abs(tips[one] - tips[other]))
    one, other = one[linked], other[linked]
    is_loose[one] = is_loose[other] = False
    links = segments(tips[one], tips[other], outward.tolerances[one])

    spans, ends = np.tile([-1.0, 1.0], (len(curves), 1)), curves.vertices.copy()
    at = np.r_[heads, tails], (sides + 1) // 2
    spans[at], ends[at] = sides * places, tips
    curves = Boundary.joined([curves.restricted(spans, ends), links])
    return curves[curves.chords > 0], tips[is_loose]


def _shortfall(tolerances: Floats, size: float) -> Floats:
    """The width of a wedge at which continuation may stop."""
    at_saddle = np.minimum(_SADDLE_REACH * tolerances, FINEST_DETAIL * size)
    return np.asarray(np.maximum(16 * THINNEST * tolerances, at_saddle))


def _matching(one: Integers, other: Integers, costs: Floats) -> Integers:
    """The pairs of the greedy matching, which takes the cheapest first."""
    chosen, left = [one[:0]], np.arange(len(one))
    while len(left):
        best = [least_of_each(ends[left], costs[left]) for ends in (one, other)]
        chosen.append(left[np.intersect1d(best[0], best[1])])
        left = left[~np.isin(one[left], one[chosen[-1]]) & ~np.isin(other[left], other[chosen[-1]])]
    return np.concatenate(chosen)


def _on_box(
    region: Region, curves: Boundary, places: Floats, tips: Points
) -> tuple[Points, Floats]:
    """Where curves that stop next to the box meet it, and their parameters there."""
    frame = region.frame
    sides = frame.sides[frame.depths(tips).argmin(axis=0)]
    feet = sides.project(tips[:, None])[0][:, 0]
    points, found = _meeting(curves, sides, np.array([places, feet]), frame.size)
    points, places = np.where(np.isnan(points), [tips, places], [points, found[0]])
    # A curve that touches a side at its end would otherwise leave a very short piece of that side.
    corners = frame.corners[np.abs(frame.corners - tips[:, None]).argmin(axis=1)]
    start = places.real[:, None]
    parameters, offsets = curves.project(corners[:, None], start, start + 0.01)
    is_corner = np.abs(offsets[:, 0]) <= AGREEMENT * curves.tolerances
    is_corner &= np.abs(corners - tips) <= _FARTHEST_CORNER * frame.size
    return np.where(is_corner, corners, points), np.where(is_corner, parameters[:, 0], places.real)


def _meeting(
    first: Boundary, second: Boundary, start: Floats, size: float
) -> tuple[Points, Floats]:
    """The common point of each pair near the (2, pairs) parameters, or NaN, and its parameters."""
    both = Boundary.joined([first, second])
    tolerances = np.maximum(first.tolerances, second.tolerances)

    def at(parameters: Floats, derivative: int = 0) -> Points:
        return both.points(parameters.reshape(-1, 1), derivative).reshape(2, -1)

    def is_valid(parameters: Floats) -> Mask:
        points, velocities = at(parameters), at(parameters, 1)
        sine = np.abs(cross(*velocities / np.abs(velocities)))
        moved = np.abs(points - tips).max(axis=0)
        growth = _amplification(both, parameters.reshape(-1, 1)).reshape(2, -1)
        return np.asarray(
            (np.abs(points[0] - points[1]) <= 2 * AGREEMENT * tolerances)
            & ((growth < _MOST_AMPLIFICATION) & (parameters > -1)).all(axis=0)
            & (moved <= _FARTHEST_CORNER * size)
            # Continuation stops short of a corner only where it is too thin or noisy to follow.
            & (moved * sine <= _shortfall(tolerances, size))
        )

    tips, crossing, touching = at(start), start, start
    for _ in range(NEWTON_STEPS // 2):
        velocities, gap = at(crossing, 1), np.diff(at(crossing), axis=0)
        crossing = crossing + cross(gap, velocities[::-1]) / cross(*velocities)

        velocities, gap = at(touching, 1), np.diff(at(touching), axis=0)[0]
        ratio = (velocities[0] / velocities[1]).real
        slide = -(gap / velocities[1]).real
        rates = (at(touching, 2) / velocities).imag
        turn = velocities[1] / velocities[0]
        angle = np.arctan(turn.imag / turn.real)
        step = (angle + rates[1] * slide) / (rates[0] - rates[1] * ratio)
        touching = touching + np.array([step, slide + ratio * step])
    halfway = start + ((tips.mean(axis=0) - tips) / at(start, 1)).real

    found = np.full(start.shape, np.nan)
    for parameters in (halfway, crossing, touching):  # The last that is valid is the best.
        found = np.where(is_valid(parameters), parameters, found)
    # A straight curve, such as a side of the box, is known better than one that bends.
    points = at(found)
    return np.where(first.degrees < second.degrees, points[0], points[1]), found
