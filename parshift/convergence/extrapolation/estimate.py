"""One mode's continuous eigenvalue, by the model of the error that its grids allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.convergence.extrapolation.exponents import corner_series, series
from parshift.convergence.extrapolation.fitting import Limit, fit
from parshift.convergence.extrapolation.grid_sequences import on_nodes
from parshift.convergence.extrapolation.order_reduction import allow_for_creep
from parshift.convergence.extrapolation.plan import Plan
from parshift.convergence.extrapolation.scatter import CUT_NOISE, inferred_noise, scatter_limit
from parshift.convergence.extrapolation.series import series_limit
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial

_ROUNDING = 4 * math.ulp(1.0)
_LEAST_LEVELS = 3
_FEW_LEVELS = 5
_BELOW_SQUARE = 1.85
_LEAST_SCATTER = {1: 0.1, 2: 0.1, 3: 0.2}
"""The share of the h^2 term that cut edges leave in doubt, times the root of the cells a side."""
_TRIAL_SERIES = (series([]), series([4 / 3]), series([1.0]))
"""For flat faces that meet at unknown angles: none re-entrant, right angles, slits."""


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float
    """Absolute; infinite if nothing can be said."""
    order: float | None
    """As observed on the finest grids."""
    asymptotic: bool
    note: str = ""


def mean_spacing(lattice: Lattice) -> float:
    return math.hypot(*lattice.spacing) / math.sqrt(lattice.dim)


def extrapolate(
    plan: Plan, lattices: Sequence[Lattice], values: Floats, value_error: float
) -> Estimate:
    """`values` has NaN where a lattice lacks the mode; each is good to `value_error`."""
    found = {each: float(v) for each, v in zip(lattices, values, strict=True) if math.isfinite(v)}
    present = sorted(found, key=mean_spacing, reverse=True)
    usable = [each for each in present if max(each.spacing) <= plan.coarsest_spacing * (1 + 1e-9)]
    if len(usable) < _LEAST_LEVELS:
        note = f"an error bar needs at least {_LEAST_LEVELS} grids that hold the mode"
        if len(usable) < len(present):
            note += f" and see the smallest feature (spacing {plan.coarsest_spacing:.3g} or less)"
        return Estimate(found[present[-1]] if present else math.nan, math.inf, None, False, note)

    if plan.coefficients.degenerate:
        note = "the diffusion vanishes somewhere, so the grids may converge arbitrarily slowly"
        return Estimate(found[usable[-1]], math.inf, None, False, note)

    spacings = np.array([mean_spacing(each) for each in usable])
    data = np.array([found[each] for each in usable])
    value_error = max(value_error, _ROUNDING * abs(data[-1]))
    family = _aligned_family(plan, usable)
    limits = []
    if len(family) >= _LEAST_LEVELS:
        spacing = usable[family[-1]].spacing
        limits.append(_from_series(plan, spacing, spacings[family], data[family], value_error))
    if len(family) < len(usable):
        limits.append(_from_scatter(plan, usable, spacings, data, value_error))
    limit = min(limits, key=lambda each: each.error)
    note = "" if limit.settled else "the values are not yet asymptotic: use more and finer grids"
    order = _observed_order(spacings, data - limit.value, limit.error)
    return Estimate(limit.value, limit.error, order, bool(limit.settled), note)


def _aligned_family(plan: Plan, lattices: list[Lattice]) -> list[int]:
    """The aligned lattices whose cells have the shape of the finest one's."""
    aligned = [at for at, lattice in enumerate(lattices) if plan.is_aligned(lattice)]
    return [at for at in aligned if _are_similar(lattices[at], lattices[aligned[-1]])]


def _are_similar(one: Lattice, other: Lattice) -> bool:
    ratios = np.divide(one.spacing, other.spacing)
    return bool(np.ptp(ratios) < 1e-12 * ratios[0])


def _from_series(
    plan: Plan, cell: tuple[float, ...], spacings: Floats, values: Floats, value_error: float
) -> Limit:
    if not plan.landmarks.complete:
        trials = (series_limit(spacings, values, value_error, p, False) for p in _TRIAL_SERIES)
        return allow_for_creep(min(trials, key=lambda each: each.error), spacings, values, 1.0)
    problem = plan.problem
    powers = corner_series(plan.landmarks.corners, cell, graded=problem.diffusion is not None)
    if isinstance(plan.domain, Radial) and not plan.is_certain:
        # An odd power of r is smooth along the radius, but not across the centre.
        powers = series([plan.domain.space_dim + 1.0, plan.domain.space_dim + 2.0])
    limit = series_limit(spacings, values, value_error, powers, plan.is_certain)
    return limit if plan.is_certain else allow_for_creep(limit, spacings, values, powers[0])


def _from_scatter(
    plan: Plan, lattices: list[Lattice], spacings: Floats, values: Floats, value_error: float
) -> Limit:
    pinned, loose = plan.reentrant_corners(lattices)
    powers = sorted(2 * math.pi / corner.angle for corner in pinned)
    # A corner's next term is weak: near h^2, fitting it would only amplify the scatter.
    powers += [1.5 * power for power in powers if 1.5 * power < _BELOW_SQUARE]
    noise = min(CUT_NOISE, plan.coefficients.power, *(2 * math.pi / c.angle for c in loose))
    if max(lattices[len(lattices) // 2].spacing) > plan.landmarks.gap:
        noise = 1.0
    if not plan.landmarks.complete:
        noise = min(noise, inferred_noise(spacings, values, powers))
    corner = [low for low, _ in plan.domain.bounds]
    shuffled = not all(on_nodes(corner, lattice) for lattice in lattices)
    share = _LEAST_SCATTER[plan.domain.dim] / math.sqrt(max(lattices[-1].shape))
    limit = scatter_limit(spacings, values, value_error, powers, noise, shuffled, share)
    lowest = min([2.0, noise, *powers])
    if len(values) <= _FEW_LEVELS:
        bracket = _bracket(spacings, values, value_error, lowest)
        limit = min(limit, bracket, key=lambda each: each.error)
    if plan.coefficients.power == 1 and not shuffled:
        # A jump may lie anywhere between the same two nodes, and no value would show it.
        unseen = abs(limit.value) * spacings[-1] / plan.coefficients.spacing
        limit = limit._replace(error=limit.error + float(unseen))
    return limit if plan.is_certain else allow_for_creep(limit, spacings, values, lowest)


def _bracket(spacings: Floats, values: Floats, value_error: float, power: float) -> Limit:
    """For grids too few to show their scatter: the bar is the finest grid's whole error."""
    pairs = [[at, -1] for at in range(len(values) - 1)]
    limits = np.array([fit(spacings[pair], values[pair], [power]).value for pair in pairs])
    correction = float(np.abs(limits - values[-1]).max())
    error = (1 if power == 2 else 3) * correction + 2 * float(np.ptp(limits)) + 4 * value_error
    return Limit(float(limits[-1]), error, bool(np.ptp(limits) < 0.2 * correction))


def _observed_order(spacings: Floats, errors: Floats, bar: float) -> float | None:
    """The slope of error against h, over the finest levels whose error stands out of the bar."""
    clear = np.flatnonzero(np.abs(errors) > (2 * bar if math.isfinite(bar) else math.inf))[-3:]
    if len(clear) < 2 or abs(np.sign(errors[clear]).sum()) < len(clear):
        return None
    return float(np.polyfit(np.log(spacings[clear]), np.log(np.abs(errors[clear])), 1)[0])
