"""The eigenvalues of the continuous problem, with error bars, from a study's levels.

Every tracked mode is extrapolated, and only then are they sorted, since their order
on a grid may differ from that of their limits. The bars are then widened for modes that repel each
other, and for bars that overlap. These rules are heuristics of ours, and their constants change
the bars: wider ones hold more surely, and take finer grids to reach an accuracy.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.studies.extrapolation.estimate import Estimate, ModeEnergies, extrapolate
from parshift.studies.extrapolation.plan import Plan
from parshift.studies.extrapolation.tracking import RefinementLevel, TrackedModes

_SAFETY = 1.5
"""On the estimated coupling of two modes, and on the grid's error in modes that were not solved."""
_STEADY_GAP = 0.05
"""Two modes may be near a crossing if their gap has yet to change by more than this share."""


@frozen
class Limits:
    """Of all the finest level's modes, ascending."""

    first: int
    """The index of the lowest."""
    values: Floats
    errors: Floats
    scales: Floats
    orders: Floats
    notes: list[str]
    """For each, why its values are not asymptotic; empty if they are."""
    columns: Integers
    """Which of the finest level's modes they are."""
    sequences: Floats
    """(levels, eigenvalues): their values on each grid."""
    largest_correction: float
    """The largest |limit − value on the finest grid|."""


def find_limits(
    plan: Plan, levels: Sequence[RefinementLevel], traits: Sequence[ModeEnergies]
) -> Limits:
    """`levels` run from coarse to fine, and `traits` are of the finest's modes. Rank-local."""
    finest, tracked = levels[-1], TrackedModes(levels)
    fits = [_estimate(plan, levels, tracked, mode, row) for mode, row in enumerate(traits)]
    estimates, from_quotients = zip(*fits, strict=True)
    values = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.error for estimate in estimates])
    errors += _repulsion(tracked, finest.values, values, np.array(from_quotients))
    corrections = (values - finest.values)[np.isfinite(errors)]
    largest_correction = float(np.abs(corrections).max(initial=0))

    order = np.argsort(values, kind="stable")
    values, errors = values[order], errors[order]
    # A guard mode that is on too few grids for a bar is taken to err like its neighbours.
    capped = np.minimum(errors, 2 * largest_correction)
    near_zero = finest.scales[order] > np.abs(finest.values[order])
    return Limits(
        first=finest.first,
        values=values,
        errors=np.maximum(errors, _errors_by_index(finest, values, capped, corrections)),
        scales=np.where(near_zero, finest.scales[order], np.abs(values)),
        orders=np.array([estimates[mode].order for mode in order], dtype=np.float64),
        notes=[estimates[mode].note for mode in order],
        columns=order,
        sequences=tracked.values[:, order],
        largest_correction=largest_correction,
    )


def _estimate(
    plan: Plan,
    levels: Sequence[RefinementLevel],
    tracked: TrackedModes,
    mode: int,
    traits: ModeEnergies,
) -> tuple[Estimate, bool]:
    """A mode's limit, and whether Rayleigh quotients went into it."""
    lattices = [level.lattice for level in levels]
    solver_error = max(level.value_error for level in levels) * float(levels[-1].scales[mode])
    # Grids that miss a narrow feature of a coefficient converge smoothly, to a wrong limit.
    unresolved = np.array([bool(level.unresolved) for level in levels])
    skipped = np.logical_or.accumulate(unresolved[::-1])[::-1] & ~unresolved[-1]
    estimate = extrapolate(
        plan, lattices, np.where(skipped, np.nan, tracked.decoupled[:, mode]), solver_error, traits
    )
    from_quotients = bool(tracked.mixed[:, mode].any())
    # Quotients carry interpolation error, so true eigenvalues are better once there are enough.
    unmixed = np.where(skipped, np.nan, tracked.unmixed(mode))
    if from_quotients and np.isfinite(unmixed).sum() >= plan.least_levels:
        other = extrapolate(plan, lattices, unmixed, solver_error, traits)
        if other.asymptotic and (other.error < estimate.error or not estimate.asymptotic):
            estimate, from_quotients = other, False
    if unresolved[-1] and not plan.coefficients.obstacle:
        names = " and the ".join(levels[-1].unresolved)
        note = f"the {names} has a peak, a dip or a layer too narrow for the finest grid; "
        note += "try solve --accuracy"
        estimate = replace(estimate, error=math.inf, asymptotic=False, note=note)
    return estimate, from_quotients


def _repulsion(
    tracked: TrackedModes, finest: Floats, limits: Floats, from_quotients: Mask
) -> Floats:
    """How far the eigenvalues may lie from the limits of the Rayleigh quotients.

    A coupling c moves two values that are 2d apart by √(d² + c²) − d each, as in a 2 x 2 matrix.
    """
    gaps, finest_gaps = limits[:, None] - limits, finest[:, None] - finest
    near_crossing = np.abs(gaps - finest_gaps) > _STEADY_GAP * np.abs(finest_gaps)
    coupled = tracked.coupled & (from_quotients[:, None] | from_quotients)
    repulsions = np.zeros(len(limits))
    for one, other in np.argwhere(np.triu(near_crossing | coupled, 1)):
        half_gap = abs(gaps[one, other]) / 2
        coupling = _SAFETY * tracked.coupling(one, other)
        repulsions[[one, other]] += math.hypot(half_gap, coupling) - half_gap
    return repulsions


def _errors_by_index(
    finest: RefinementLevel, values: Floats, errors: Floats, corrections: Floats
) -> Floats:
    """Error bars for the kth eigenvalue, whichever mode that turns out to be.

    It lies between the kth lower end and the kth upper end, unless a mode that was not solved
    for comes in from either side.
    """
    lows, highs = np.sort(values - errors), np.sort(values + errors)
    if finest.first > 1:
        highs = np.maximum(highs, finest.values[0] + _SAFETY * corrections.max(initial=0))
    lows = np.minimum(lows, finest.values[-1] + _SAFETY * corrections.min(initial=0))
    by_index: Floats = np.maximum(values - lows, highs - values)
    return by_index
