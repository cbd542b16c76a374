"""The limit of one mode's eigenvalue as h → 0, by the model of the error that its grids allow.

Grids that have the vertices on nodes go to Richardson extrapolation. If there are others, all go
to a regression too, and the smaller error bar wins. Where the powers of h are not all known, the
observed order of convergence is checked against them.

The rules are heuristics of ours. The constants and factors were chosen, not derived, and
scripts/calibrate tests them. Wider bars hold more surely, and need finer grids for an accuracy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice
from parshift.studies.extrapolation.fitting import Limit, fit
from parshift.studies.extrapolation.plan import Plan, on_nodes
from parshift.studies.extrapolation.regression import (
    SMOOTH_BOUNDARY_POWER,
    inferred_scatter_power,
    regression_limit,
)
from parshift.studies.extrapolation.richardson import (
    corner_powers,
    power_sums,
    richardson_limit,
)

_ROUNDING = 4 * math.ulp(1.0)
_LEAST_LEVELS = 3
"""Two for a limit, and a third for its error."""
_FEW_LEVELS = 5
"""Up to this many, a regression has too few degrees of freedom, and `_pairwise_limit` is tried."""
_HIGHEST_SECOND_POWER = 1.85
"""A corner's second term is weak. Nearer h² than this, fitting it only amplifies the scatter."""
_LEAST_SCATTER = {1: 0.1, 2: 0.1, 3: 0.2}
"""By dimension. Over √(nodes per side), it is the share of the h² term that a bar always holds."""
_TRIAL_POWERS = (power_sums([]), power_sums([4 / 3]), power_sums([1.0]))
"""For flat faces that meet at unknown angles: none re-entrant, right angles, slits."""
_PAIRS_AGREE = 0.2
"""Pairwise limits count as asymptotic if they agree to this share of their correction."""
_ORDER_LEVELS, _ORDERS = 6, np.linspace(0.05, 2.0, 40)
"""The order is measured on this many of the finest levels, by interpolation in this table."""
_REDUCED_SHARE, _LOWEST_TRUSTED_ORDER = 0.85, 0.4
"""An order below this share of the lowest power is reduced; below the second, not asymptotic."""
_SHAPE_SAFETY = 6
"""A safety factor for grids whose cells differ in shape. A relative change of one spacing changes
its h² term by twice as much, and the fit amplifies that."""
_JUMP_SAFETY = 2
"""On the first-order effect of moving a jump."""
_EXPLAINED = 0.05
"""A model whose bar is below this share of the last change in the values is not checked."""
_SERIES_ORDER, _REGRESSION_ORDER = 8.0, 3.0
"""The powers of h by which a forecast lets a bar shrink. High, so as not to give up too soon."""


@frozen
class Estimate:
    value: float
    error: float
    """Absolute; infinite if nothing can be said."""
    order: float | None
    """As observed on the finest grids."""
    asymptotic: bool
    note: str = ""
    """Why the values are not asymptotic."""


class ModeEnergies(NamedTuple):
    """What a mode's eigenfunction on the finest grid says of its error."""

    potential_energy: float = 0.0
    """Values are measured from it, so that a constant in V changes no bar."""
    jump_error: float = 0.0
    """The change in the value if the jumps in the coefficients moved by half a spacing."""


_PLAIN = ModeEnergies()


def mean_spacing(lattice: Lattice) -> float:
    return math.hypot(*lattice.spacing) / math.sqrt(lattice.dim)


def extrapolate(
    plan: Plan,
    lattices: Sequence[Lattice],
    values: Floats,
    value_error: float,
    mode: ModeEnergies = _PLAIN,
) -> Estimate:
    """`values` has NaN where a lattice lacks the mode; each is good to `value_error`."""
    found = {each: float(v) for each, v in zip(lattices, values, strict=True) if math.isfinite(v)}
    present = sorted(found, key=mean_spacing, reverse=True)
    usable = [each for each in present if max(each.spacing) <= plan.coarsest_spacing * (1 + 1e-9)]
    if present and plan.coefficients.obstacle:
        note = f"{plan.coefficients.obstacle}; try solve --accuracy"
        return Estimate(found[present[-1]], math.inf, None, False, note)
    if len(usable) < _LEAST_LEVELS:
        note = f"an error bar needs at least {_LEAST_LEVELS} grids that hold the mode"
        if len(usable) < len(present):
            note += f" and see the smallest feature (spacing {plan.coarsest_spacing:.3g} or less)"
        note += "; give more and finer grids, or try solve --accuracy"
        return Estimate(found[present[-1]] if present else math.nan, math.inf, None, False, note)

    spacings = np.array([mean_spacing(each) for each in usable])
    data = np.array([found[each] for each in usable])
    value_error = max(value_error, _ROUNDING * abs(data[-1]))
    data -= mode.potential_energy
    similar = _similar_aligned(plan, usable)
    limits = []
    if len(similar) >= _LEAST_LEVELS:
        spacing = usable[similar[-1]].spacing
        limits.append(_by_richardson(plan, spacing, spacings[similar], data[similar], value_error))
    if len(similar) < len(usable):
        limits.append(_by_regression(plan, usable, spacings, data, value_error, mode))
    limit = min(limits, key=lambda each: each.error)
    note = "" if limit.asymptotic else "the values do not yet follow a power of h; give finer grids"
    order = _observed_order(spacings, data - limit.value, limit.error)
    error = limit.error + plan.shape_error * abs(limit.value)
    return Estimate(limit.value + mode.potential_energy, error, order, bool(limit.asymptotic), note)


def spacing_needed(
    plan: Plan, lattices: Sequence[Lattice], values: Floats, target_error: float
) -> float | None:
    """An optimistic forecast of the spacing that gives this error; None if levels are too few."""
    if plan.coefficients.obstacle:
        return 0.0
    estimate = extrapolate(plan, lattices, values, 0.0)
    if len(lattices) < plan.least_levels or not math.isfinite(estimate.error):
        return None
    finest = min(lattices, key=mean_spacing)
    order = _SERIES_ORDER if plan.is_aligned(finest) else _REGRESSION_ORDER
    return float(mean_spacing(finest) * min(target_error / estimate.error, 1.0) ** (1 / order))


def _similar_aligned(plan: Plan, lattices: list[Lattice]) -> list[int]:
    """The positions of the aligned lattices whose cells have the shape of the finest one's."""
    aligned = [at for at, lattice in enumerate(lattices) if plan.is_aligned(lattice)]
    return [at for at in aligned if _are_similar(lattices[at], lattices[aligned[-1]])]


def _are_similar(one: Lattice, other: Lattice) -> bool:
    ratios = np.divide(one.spacing, other.spacing)
    return bool(np.ptp(ratios) < 1e-12 * ratios[0])


def _by_richardson(
    plan: Plan, cell: tuple[float, ...], spacings: Floats, values: Floats, value_error: float
) -> Limit:
    if not plan.landmarks.complete:
        trials = (richardson_limit(spacings, values, value_error, p, False) for p in _TRIAL_POWERS)
        limit = min(trials, key=lambda each: each.error)
        return _allow_for_order_reduction(limit, spacings, values, 1.0)
    powers = corner_powers(plan.landmarks.corners, cell, plan.problem)
    if (dims := plan.problem.measure.radial_dims) and not plan.powers_are_known:
        # An odd power of r is smooth along the radius, but not across the centre.
        powers = power_sums([dims + 1.0, dims + 2.0, *[3.0] * bool(plan.problem.walls)])
    limit = richardson_limit(spacings, values, value_error, powers, plan.powers_are_known)
    if plan.powers_are_known:
        return limit
    return _allow_for_order_reduction(limit, spacings, values, powers[0])


def _by_regression(
    plan: Plan,
    lattices: list[Lattice],
    spacings: Floats,
    values: Floats,
    value_error: float,
    mode: ModeEnergies,
) -> Limit:
    on_grid, off_grid = plan.singular_corners(lattices)
    powers = sorted(2 * corner.exponent for corner in on_grid)
    powers += [1.5 * power for power in powers if 1.5 * power < _HIGHEST_SECOND_POWER]
    # The scatter falls like h^q: the roughest feature that is off the nodes sets q.
    corner_orders = [2 * corner.exponent for corner in off_grid]
    q = min(SMOOTH_BOUNDARY_POWER, plan.coefficients.power, plan.wall_power, *corner_orders)
    if max(lattices[len(lattices) // 2].spacing) > plan.landmarks.gap:
        q = 1.0
    if not plan.landmarks.complete:
        q = min(q, inferred_scatter_power(spacings, values, powers))
    origin = [low for low, _ in plan.domain.bounds]
    offsets_vary = not (plan.spanned_axes or all(on_nodes(origin, each) for each in lattices))
    share = _LEAST_SCATTER[plan.domain.dim] / math.sqrt(max(lattices[-1].shape))
    limit = regression_limit(spacings, values, value_error, powers, q, offsets_vary, share)
    lowest = min([2.0, q, *powers])
    if len(values) <= _FEW_LEVELS:
        pairwise = _pairwise_limit(spacings, values, value_error, lowest)
        limit = min(limit, pairwise, key=lambda each: each.error)
        # Cells of differing shapes scatter the h² term, and so few values may line up by accident.
        shapes = np.log([np.divide(each.spacing, mean_spacing(each)) for each in lattices])
        scatter = _SHAPE_SAFETY * np.ptp(shapes, axis=0).max() * abs(limit.value - values[-1])
        limit = limit._replace(error=limit.error + float(scatter))
    if plan.coefficients.power == 1 and not offsets_vary:
        # A jump may lie anywhere between the same two nodes, and no value would show it.
        limit = limit._replace(error=limit.error + _JUMP_SAFETY * mode.jump_error)
    if plan.powers_are_known:
        return limit
    return _allow_for_order_reduction(limit, spacings, values, lowest)


def _pairwise_limit(spacings: Floats, values: Floats, value_error: float, power: float) -> Limit:
    """Extrapolate the finest grid with each other one, for grids too few to show their scatter.

    The bar is the whole correction, tripled below second order, plus twice the limits' spread.
    """
    pairs = [[at, -1] for at in range(len(values) - 1)]
    limits = np.array([fit(spacings[pair], values[pair], [power]).value for pair in pairs])
    correction = float(np.abs(limits - values[-1]).max())
    error = (1 if power == 2 else 3) * correction + 2 * float(np.ptp(limits)) + 4 * value_error
    return Limit(float(limits[-1]), error, bool(np.ptp(limits) < _PAIRS_AGREE * correction))


def _allow_for_order_reduction(
    limit: Limit, spacings: Floats, values: Floats, lowest_power: float
) -> Limit:
    """If the observed order is too low, widen the bar to twice the error left at that order.

    A diffusion that vanishes at the boundary does this, or a puncture. Terms of opposite sign
    also lower the order, but then the model explains the changes, and its bar is far smaller.
    """
    h, data = spacings[-_ORDER_LEVELS:], values[-_ORDER_LEVELS:]
    changes = np.diff(data)
    if abs(np.sign(changes).sum()) < len(changes) or limit.error < _EXPLAINED * abs(changes[-1]):
        return limit
    middle = len(h) // 2
    early, late = data[middle] - data[0], data[-1] - data[middle]
    ratios = (h[0] ** _ORDERS - h[middle] ** _ORDERS) / (h[middle] ** _ORDERS - h[-1] ** _ORDERS)
    order = float(np.interp(early / late, ratios, _ORDERS))
    if order >= _REDUCED_SHARE * lowest_power:
        return limit
    error = max(limit.error, 2 * abs(late) / ((h[middle] / h[-1]) ** order - 1))
    return Limit(limit.value, float(error), limit.asymptotic and order > _LOWEST_TRUSTED_ORDER)


def _observed_order(spacings: Floats, errors: Floats, bar: float) -> float | None:
    """The slope of log error against log h, on the finest three levels well outside the bar."""
    clear = np.flatnonzero(np.abs(errors) > (2 * bar if math.isfinite(bar) else math.inf))[-3:]
    if len(clear) < 2 or abs(np.sign(errors[clear]).sum()) < len(clear):
        return None
    return float(np.polyfit(np.log(spacings[clear]), np.log(np.abs(errors[clear])), 1)[0])
