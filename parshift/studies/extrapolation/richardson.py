"""Richardson extrapolation with general powers: λ(h) = λ + c₁ h^(p₁) + c₂ h^(p₂) + ...

It holds where the vertices are nodes. A corner of angle α has the singular functions r^(kπ/α), and
the grid couples each pair of them, which gives the powers mπ/α for m = 2, 3, ... The p_k are sums
of these and of 2. See Sidi, Practical Extrapolation Methods, 2003, chapter 1, and for the powers
Amore, Boyd, Fernández and Rösler, arXiv 1509.02795.

The finest n + 1 values are interpolated with n terms, and the n with the least error bar is taken.
The bar is a heuristic of ours. With d_n the change that the nth term makes to the limit, it is the
largest of 4 d_n, 2 d_(n−1)² / d_(n−2), d_(n+1), and twice the geometric sum of the limit's changes
from level to level. The solver's error, as the fit amplifies it, is added.

The constants and factors were chosen, not derived, and scripts/calibrate tests them. Wider bars
hold more surely, and take finer grids to reach an accuracy.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.domain import Corner
from parshift.problem.problem import Problem
from parshift.studies.extrapolation.fitting import Limit, fit

_HIGHEST_POWER, _MOST_TERMS = 16.0, 14
"""They only cut the list of powers, beyond what `_MOST_LEVELS` values can fit."""
_SAME_POWER = 1e-7
"""Powers and angles this close differ by the rounding of the vertices."""
_MOST_LEVELS = 12
"""Interpolating more values would mostly amplify their rounding."""
_SAFETY, _PREDICTION_SAFETY = 4.0, 2
"""On a change that was observed, and on one that earlier changes predict."""
_LEAST_RATIO, _GREATEST_RATIO = 0.02, 0.9
"""The least ratio assumed from term to term, and the greatest from level to level."""
_FIRST_RATIO = 10
"""Where p₁ = 2, the unknown d₀ is taken to be the value divided by this."""


def richardson_limit(
    spacings: Floats, values: Floats, value_error: float, powers: Sequence[float], complete: bool
) -> Limit:
    """Unless the list of powers is `complete`, the bar also holds if one as low as h is missing.

    Adding coarser levels can't reveal a missing power, since they get ever less weight.
    It shows as a change of the limit with each finer level.
    """
    ends = range(len(values), max(len(values) - 3, 1), -1)
    history = [_best_interpolation(spacings[:n], values[:n], value_error, powers) for n in ends]
    limit, rounding = history[0]
    changes = np.abs(np.diff([past.value for past, _ in history]))
    change = max(float(changes[0]) - 2 * rounding, 0.0)
    error = limit.error
    if change and len(changes) > 1:
        ratio = change / max(changes[1], change / _GREATEST_RATIO)
        error = max(error, _PREDICTION_SAFETY * change * ratio / (1 - ratio))
    if not complete:  # What a term in h would leave to come, and twice the change at least.
        error = max(error, change / min(spacings[-2] / spacings[-1] - 1, 0.5))
    # A bar far above both the correction and the spread of the last values says the model fails.
    asymptotic = error <= max(2 * abs(limit.value - values[-1]), np.ptp(values[-3:]), 4 * rounding)
    return Limit(limit.value, float(error), bool(asymptotic))


def _best_interpolation(
    spacings: Floats, values: Floats, value_error: float, powers: Sequence[float]
) -> tuple[Limit, float]:
    """The limit with the least error bar, and the part of that bar that is the solver's error."""
    most = min(len(values), len(powers) + 1, _MOST_LEVELS)
    fits = [fit(spacings[-n:], values[-n:], powers[: n - 1]) for n in range(1, most + 1)]
    changes = np.abs(np.diff([each.value for each in fits]))
    rounding = [value_error * float(np.abs(each.weights).sum()) for each in fits]
    first_change = abs(values[-1]) / _FIRST_RATIO * (powers[0] == 2)
    best = Limit(fits[1].value, math.inf), rounding[1]
    for terms in range(2, most):
        change, before = changes[terms - 1], changes[terms - 2]
        # One change may be small by accident: the two before it say what to expect.
        earlier = changes[terms - 3] if terms > 2 else first_change
        ratio = before / earlier if before < earlier else 1.0
        predicted = before * max(ratio, _LEAST_RATIO if terms > 2 else 0)
        error = max(_SAFETY * change, _PREDICTION_SAFETY * predicted)
        # Coarser levels may widen a bar, where they contradict it.
        if terms + 1 < most:
            error = max(error, changes[terms] - rounding[terms + 1])
        error += rounding[terms]
        if error < best[0].error:
            best = Limit(fits[terms].value, float(error)), rounding[terms]
    return best


def power_sums(generators: Iterable[float], logarithms: Iterable[float] = ()) -> tuple[float, ...]:
    """The lowest sums of the generators and of 2, ascending."""
    steps = _distinct([2.0, *generators])
    powers = steps
    for _ in range(_MOST_TERMS):
        powers = _distinct([*powers, *(power + step for power in powers for step in steps)])
    # `fit` knows a logarithm by a power that is repeated exactly, so rounding must not part them.
    repeated = [
        next((power for power in powers if abs(power - each) <= _SAME_POWER), each)
        for each in _distinct(logarithms)
    ]
    return tuple(sorted([*powers, *repeated]))


def corner_powers(
    corners: Iterable[Corner], spacing: tuple[float, ...], problem: Problem
) -> tuple[float, ...]:
    """The p_k for corners on nodes.

    A variable diffusion, or a Robin coefficient, adds r times each singular function.
    """
    has_cut_cells, robin = not problem.walls.are_all_fixed, problem.walls.robin
    adds_r = problem.diffusion is not None or robin is not None
    # A cut cell takes its coefficients at its centroid, and α away from its node.
    varies = problem.has_coefficients or bool(getattr(robin, "variables", False))
    generators: list[float] = [3.0] * (has_cut_cells and varies)
    logarithms = []
    for corner in corners:
        sides, singular = (corner.start, corner.start + corner.angle), corner.exponent
        is_regular = _is_along_an_axis if has_cut_cells else _is_mirror
        if _is_whole(singular) and all(is_regular(side, spacing) for side in sides):
            continue
        # A mirror line of the grid that bisects the wedge keeps odd and even functions apart.
        bisected = _is_mirror(corner.start + corner.angle / 2, spacing) and not corner.is_mixed
        # The two parts of a cell that a narrow notch divides are not treated alike.
        bisected &= not (has_cut_cells and corner.angle > 1.51 * math.pi)
        step = 2 if bisected or corner.is_mixed else 1
        powers = [m * singular for m in range(2, 2 * int(_HIGHEST_POWER), step)]
        generators += powers + [power + 1 for power in powers if adds_r]
        if not bisected:
            logarithms += [power for power in powers if _is_whole(power / 2)][:1]
        if has_cut_cells and not (bisected or corner.is_mixed):
            generators += [singular + 2 - adds_r]  # A mode need not vanish at a free corner.
        is_plain = _is_along_an_axis if has_cut_cells else _joins_neighbours
        if not all(is_plain(side, spacing) for side in sides):
            generators.append(3.0)  # from the layer of cut edges along the side
    return power_sums(generators, logarithms)


def _distinct(powers: Iterable[float]) -> list[float]:
    kept: list[float] = []
    for power in sorted(powers):
        if power <= _HIGHEST_POWER and (not kept or power - kept[-1] > _SAME_POWER):
            kept.append(power)
    return kept[:_MOST_TERMS]


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < _SAME_POWER


def _is_mirror(direction: float, spacing: tuple[float, ...]) -> bool:
    square = math.isclose(*spacing, rel_tol=_SAME_POWER)
    return _is_whole(direction / (math.pi / (4 if square else 2)))


def _is_along_an_axis(direction: float, _: tuple[float, ...]) -> bool:
    return _is_whole(direction / (math.pi / 2))


def _joins_neighbours(direction: float, spacing: tuple[float, ...]) -> bool:
    in_steps = math.atan2(math.sin(direction) / spacing[1], math.cos(direction) / spacing[0])
    return _is_whole(in_steps / (math.pi / 4))
