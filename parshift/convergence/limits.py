"""From the levels to the continuous eigenvalues that were asked for, with their bars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.convergence.extrapolation.estimate import Estimate, extrapolate
from parshift.convergence.extrapolation.plan import Plan
from parshift.convergence.level import Level
from parshift.convergence.tracking import Tracks
from parshift.selection import Indices, Nearest

_SAFETY = 1.5
_SETTLED_GAP = 0.05
"""Modes whose distance will still change by more than this share are too near a crossing."""


@dataclass(frozen=True)
class Limits:
    """The selected eigenvalues, ascending."""

    indices: Integers
    estimates: list[Estimate]
    columns: Integers
    """Which of the finest level's modes they are."""
    sequences: Floats
    """(levels, eigenvalues): their values on each grid."""
    scales: Floats
    drift: float
    """The furthest that a carried mode lies from its limit on the finest grid."""
    warnings: list[str]

    @property
    def relative_errors(self) -> Floats:
        errors: Floats = np.array([estimate.error for estimate in self.estimates]) / self.scales
        return errors


def find_limits(plan: Plan, levels: Sequence[Level], selection: Indices | Nearest) -> Limits:
    """Extrapolate every carried mode, and only then sort and select."""
    finest, tracks = levels[-1], Tracks(levels)
    fits = [_estimate(plan, levels, tracks, mode) for mode in range(len(finest.values))]
    estimates, from_quotients = zip(*fits, strict=True)
    values = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.error for estimate in estimates])
    errors += _repulsion(tracks, finest.values, values, np.array(from_quotients))
    moves = (values - finest.values)[np.isfinite(errors)]
    drift = float(np.abs(moves).max(initial=0))

    order = np.argsort(values, kind="stable")
    values, errors = values[order], errors[order]
    # A guard mode seen on too few grids for a bar is still no further off than its neighbours.
    doubts = _ranked_errors(finest, values, np.minimum(errors, 2 * drift), moves)
    errors = np.maximum(errors, doubts)
    warnings: list[str] = []
    if isinstance(selection, Indices):
        ranks = np.arange(selection.first, selection.last + 1) - finest.first
    else:
        rank, warnings = _nearest(values, doubts, selection.shift)
        ranks = np.array([rank])
    columns = order[ranks]
    near_zero = finest.scales[columns] > np.abs(finest.values[columns])
    return Limits(
        indices=finest.first + ranks,
        estimates=[replace(estimates[order[rank]], error=float(errors[rank])) for rank in ranks],
        columns=columns,
        sequences=tracks.values[:, columns],
        scales=np.where(near_zero, finest.scales[columns], np.abs(values[ranks])),
        drift=drift,
        warnings=warnings,
    )


def _estimate(
    plan: Plan, levels: Sequence[Level], tracks: Tracks, mode: int
) -> tuple[Estimate, bool]:
    """A mode's limit, and whether Rayleigh quotients went into it."""
    lattices = [level.lattice for level in levels]
    noise = max(level.value_error for level in levels) * float(levels[-1].scales[mode])
    # Grids that miss a narrow feature of a coefficient converge nicely, to something else.
    blind = np.array([bool(level.unresolved) for level in levels])
    skipped = np.logical_or.accumulate(blind[::-1])[::-1] & ~blind[-1]
    estimate = extrapolate(
        plan, lattices, np.where(skipped, np.nan, tracks.smoothed[:, mode]), noise
    )
    from_quotients = bool(tracks.mixed[:, mode].any())
    # Quotients carry interpolation error, so true eigenvalues are better once there are enough.
    pure = np.where(skipped, np.nan, tracks.unmixed(mode))
    if from_quotients and np.isfinite(pure).sum() >= plan.least_levels:
        rival = extrapolate(plan, lattices, pure, noise)
        if rival.asymptotic and (rival.error < estimate.error or not estimate.asymptotic):
            estimate, from_quotients = rival, False
    if blind[-1]:
        names = " and the ".join(levels[-1].unresolved)
        note = f"the {names} has a peak, a dip or a layer too narrow for the finest grid"
        estimate = replace(estimate, error=math.inf, asymptotic=False, note=note)
    return estimate, from_quotients


def _repulsion(tracks: Tracks, finest: Floats, limits: Floats, from_quotients: Mask) -> Floats:
    """How far coupled modes may yet push each other from the limits of their quotients."""
    gaps, finest_gaps = limits[:, None] - limits, finest[:, None] - finest
    unsettled = np.abs(gaps - finest_gaps) > _SETTLED_GAP * np.abs(finest_gaps)
    partners = tracks.partners & (from_quotients[:, None] | from_quotients)
    pushes = np.zeros(len(limits))
    for one, other in np.argwhere(np.triu(unsettled | partners, 1)):
        half_gap = abs(gaps[one, other]) / 2
        coupling = _SAFETY * tracks.coupling(one, other)
        pushes[[one, other]] += math.hypot(half_gap, coupling) - half_gap
    return pushes


def _ranked_errors(finest: Level, values: Floats, errors: Floats, moves: Floats) -> Floats:
    """Bars for the kth eigenvalue, whichever mode that turns out to be.

    It lies between the kth lower end and the kth upper end, unless a mode that was not carried
    comes in from either side.
    """
    lows, highs = np.sort(values - errors), np.sort(values + errors)
    if finest.first > 1:
        highs = np.maximum(highs, finest.values[0] + _SAFETY * moves.max(initial=0))
    lows = np.minimum(lows, finest.values[-1] + _SAFETY * moves.min(initial=0))
    ranked: Floats = np.maximum(values - lows, highs - values)
    return ranked


def _nearest(values: Floats, errors: Floats, shift: float) -> tuple[int, list[str]]:
    """The lowest of those that may be nearest."""
    # Clipped, since distances from a far shift would all round to the same.
    distances = np.abs(values - np.clip(shift, values[0], values[-1]))
    rivals = np.flatnonzero(distances - errors <= (distances + errors).min())
    low, high = int(rivals[0]), int(rivals[-1])
    if values[high] - values[low] <= errors[low] + errors[high]:
        return low, []
    return low, [
        f"within their errors, the eigenvalues {values[low]:.9g} and {values[high]:.9g} are "
        f"equally near the shift {shift:.9g}; the lower is reported"
    ]
