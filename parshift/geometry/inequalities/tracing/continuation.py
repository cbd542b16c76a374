"""Predictor–corrector continuation of the free ends of a region's boundary curves.

The predictor extrapolates a curve's series, and the corrector searches along the normals (Allgower
and Georg, Introduction to Numerical Continuation Methods, SIAM, 2003). The prediction is so close
that it follows the boundary into wedges, cusps and walls far thinner than any grid. An end stops
where it meets another curve's start, or where the boundary leaves the prediction: at a corner.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.inequalities.tracing.curves import (
    Curves,
    least_of_each,
    overlapping,
    squares,
)
from parshift.geometry.inequalities.tracing.fitting import AGREEMENT, fit
from parshift.geometry.inequalities.tracing.region import NOISE_STEPS, Region
from parshift.geometry.polygons.segments import Points

THINNEST = 128
"""In tolerances: a wedge or a wall is followed while it is this wide. Less locates the tip of a
cusp better, but lets rounding errors stop the continuation at random."""
_PREDICTION_ERROR = 8
"""In tolerances, before extrapolation magnifies it. Less stops at smooth points, more too late."""
_SAFE_AMPLIFICATION = 16
"""A curve is extrapolated up to a corner if its error grows by no more. Less costs one more step.
More costs accuracy next to the corner, which the uncertainty reports."""
_LONGEST_STEP, _WIDEST_ERROR, _ERROR_PER_STEP = 1 / 8, 1e-7, 1e-2
"""Affects only speed: the limits on a step and on its predicted error, in box sizes, and on their
ratio."""
_APPROACH, _RETREAT, _MOST_FAILURES = 0.97, 3, 8
"""Affects only speed: the share of the way to a corner that a step takes, the factor by which a
failed step shrinks, and how many may fail in a row."""
_NOISE_SPACING = 2**14
"""In tolerances: between the points at which noise is measured. Less would underestimate it."""
_FIRST_TRIALS = np.r_[np.geomspace(1e-5, 0.1, 32, endpoint=False), np.linspace(0.1, 1, 32)]
_LATER_TRIALS = np.linspace(0, 1, 33)[1:]


@dataclass(frozen=True)
class _Front:
    """Free ends, each as the end t = 1 of a curve."""

    curves: Curves
    steps: Floats
    """The longest that each may take."""
    failures: Integers


class Reach(NamedTuple):
    curves: Curves
    """With their tolerances raised to the noise ahead."""
    limits: Floats
    """The parameter up to which each is the boundary."""
    is_limited: Mask
    """Whether that is as far as its step allowed."""
    noise: Floats
    """The tolerance that suits the boundary there."""


def free_ends(curves: Curves) -> tuple[Integers, Integers]:
    """The curves that no other follows, and those that follow no other."""
    starts, stops = curves.ends.T
    return np.flatnonzero(~np.isin(stops, starts)), np.flatnonzero(~np.isin(starts, stops))


def is_on_box(region: Region, points: Points, tolerances: Floats) -> Mask:
    return np.asarray(region.frame.depths(points).min(axis=0) <= 4 * THINNEST * tolerances)


def continued(region: Region, curves: Curves) -> Curves:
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
            curves = Curves.joined([curves, new if side > 0 else new.reversed()])
    return curves


def reach(region: Region, curves: Curves, side: int, steps: Floats | float) -> Reach:
    """How far each curve can be extrapolated. The region is on the left if `side` is 1."""
    for _ in range(_MOST_FAILURES):
        limits, is_limited = _agreement(region, curves, side, steps)
        speeds, floors = np.abs(curves.at(limits[:, None], 1)), region.frame.rounding(curves.ends)
        spacings = np.minimum(_NOISE_SPACING * curves.tolerances, curves.chords / 32)[:, None]
        behind = limits[:, None] - NOISE_STEPS * spacings / speeds
        normals = curves.tangents(behind) * (1j * side * curves.chords[:, None] / 64)
        noise = np.maximum(region.noise(curves.at(behind), normals), floors.max(axis=1))
        # Noise grows towards a point where the level's gradient vanishes, and looks like a corner.
        is_noisier = noise > 2 * curves.tolerances
        curves = replace(curves, tolerances=np.maximum(noise, curves.tolerances))
        if not is_noisier.any():
            break
    return Reach(curves, limits, is_limited, noise)


def _agreement(
    region: Region, curves: Curves, side: int, steps: Floats | float
) -> tuple[Floats, Mask]:
    """The first parameter at which the boundary is not within the predicted error of the curve."""
    tolerances, speeds = curves.tolerances[:, None], np.abs(curves.at(np.ones(1), 1))[:, 0]
    errors = (
        np.maximum(_WIDEST_ERROR * region.frame.size / curves.tolerances, 512) / _PREDICTION_ERROR
    )
    farthest = np.cosh(np.arccosh(errors) / (curves.degrees + 1)) - 1
    low, width = np.ones(len(curves)), np.minimum(farthest, steps / speeds)
    is_limited, trials = steps / speeds < farthest, _FIRST_TRIALS
    while (width * speeds > AGREEMENT * curves.tolerances).any():
        parameters = low[:, None] + width[:, None] * trials
        points, normals = curves.at(parameters), 1j * side * curves.tangents(parameters)
        near = _PREDICTION_ERROR * tolerances * curves.amplification(parameters)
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


def _advance(region: Region, front: _Front, side: int, known: Curves) -> tuple[Curves, _Front]:
    """One step of each end. The `known` curves run in the front's direction."""
    tips = front.curves.ends[:, 1]
    active = ~np.isin(tips, known.ends[:, 0]) & ~is_on_box(region, tips, front.curves.tolerances)
    active &= front.failures < _MOST_FAILURES
    curves, steps, failures = front.curves[active], front.steps[active], front.failures[active]
    if not len(curves):
        return curves, _Front(curves, steps, failures)
    curves, limits, is_limited, noise = reach(region, curves, side, steps)
    targets, parameters = _targets(curves, limits, known[free_ends(known)[1]])
    arrives = np.isfinite(targets)
    is_far = curves.amplification(limits[:, None])[:, 0] > _SAFE_AMPLIFICATION
    moves = arrives | is_limited | is_far
    parameters = np.where(arrives, parameters, 1 + _APPROACH * (limits - 1))[moves, None]
    curves, failures = curves[moves], failures[moves]
    targets, arrives = targets[moves], arrives[moves]
    if not len(curves):
        return curves, _Front(curves, steps[moves], failures)

    predicted = curves.at(parameters)[:, 0]
    errors = 4 * _PREDICTION_ERROR * curves.tolerances[:, None] * curves.amplification(parameters)
    reaches = (1j * side * curves.tangents(parameters) * errors)[:, 0]
    starts, middles = curves.ends[:, 1], curves.at((1 + parameters) / 2)[:, 0]
    stops = np.where(arrives, targets, region.nearest_roots(predicted, reaches))
    tolerances = np.maximum(noise[moves], curves.tolerances / 2) * (1 + failures)
    first, last = (starts, stops)[::side]
    new, good = fit(region, first, middles, last, tolerances)
    new = (new if side > 0 else new.reversed())[good]
    # An end that has run onto a known curve would otherwise follow it for ever.
    goes_on = ~arrives[good] & ~known.covers(new.ends[:, 1], AGREEMENT * known.tolerances)
    longest = _LONGEST_STEP * region.frame.size
    grown = np.where(failures[good] > 0, _RETREAT * new.chords, longest)[goes_on]
    return new, _Front(
        Curves.joined([new[goes_on], curves[~good]]),
        np.r_[np.minimum(grown, longest), np.abs(predicted - starts)[~good] / _RETREAT],
        np.r_[np.zeros(len(grown), dtype=np.int64), failures[~good] + 1],
    )


def _targets(curves: Curves, limits: Floats, others: Curves) -> tuple[Points, Floats]:
    """The first start of the others on each extrapolated curve, or NaN, and its parameter."""
    tips, starts = curves.ends[:, 1], others.ends[:, 0]
    distances = np.abs(curves.at(limits[:, None])[:, 0] - tips) + AGREEMENT * curves.tolerances
    end, start = overlapping(squares(tips, distances), squares(starts, 0.0))
    pairs, points = curves[end], starts[start, None]
    guesses = 1 + ((points - tips[end, None]) / pairs.at(np.ones(1), 1)).real
    parameters, offsets = pairs.project(points, guesses, limits[end, None])
    errors = 4 * _PREDICTION_ERROR * pairs.tolerances[:, None] * pairs.amplification(parameters)
    agree = (pairs.tangents(parameters) * others[start].tangents(-np.ones(1)).conj()).real > 0.99
    met = np.flatnonzero((np.abs(offsets) <= errors) & (parameters > 1) & agree)
    met = met[least_of_each(end[met], parameters[met, 0])]
    targets, places = np.full(len(curves), np.nan, dtype=complex), np.ones(len(curves))
    targets[end[met]], places[end[met]] = starts[start[met]], parameters[met, 0]
    return targets, places
