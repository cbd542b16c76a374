"""The limit of values whose error is a series in h: Richardson's method with any powers."""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.convergence.extrapolation.fitting import Limit, fit

_MOST_LEVELS = 12
_SAFETY = 4.0
_FASTEST_FALL = 0.02
_SLOWEST_FALL = 0.9


def series_limit(
    spacings: Floats, values: Floats, value_error: float, powers: Sequence[float], certain: bool
) -> Limit:
    """Unless the powers are `certain`, the bar also holds if one as low as h is missing.

    Adding coarser levels can't reveal a missing power, since they get ever less weight.
    It shows as a drift of the limit with each finer level.
    """
    ends = range(len(values), max(len(values) - 3, 1), -1)
    history = [_best_window(spacings[:n], values[:n], value_error, powers) for n in ends]
    limit, rounding = history[0]
    drifts = np.abs(np.diff([past.value for past, _ in history]))
    drift = max(float(drifts[0]) - 2 * rounding, 0.0)
    error = limit.error
    if drift and len(drifts) > 1:
        fall = drift / max(drifts[1], drift / _SLOWEST_FALL)
        error = max(error, 2 * drift * fall / (1 - fall))
    if not certain:
        error = max(error, drift / min(spacings[-2] / spacings[-1] - 1, 0.5))
    settled = error <= max(2 * abs(limit.value - values[-1]), np.ptp(values[-3:]), 4 * rounding)
    return Limit(limit.value, float(error), bool(settled))


def _best_window(
    spacings: Floats, values: Floats, value_error: float, powers: Sequence[float]
) -> tuple[Limit, float]:
    """Interpolate the finest two, three, ... values: the least bar's limit, and its rounding."""
    most = min(len(values), len(powers) + 1, _MOST_LEVELS)
    fits = [fit(spacings[-n:], values[-n:], powers[: n - 1]) for n in range(1, most + 1)]
    changes = np.abs(np.diff([each.value for each in fits]))
    rounding = [value_error * float(np.abs(each.weights).sum()) for each in fits]
    best = Limit(fits[1].value, math.inf), rounding[1]
    for terms in range(2, most):
        change, before = changes[terms - 1], changes[terms - 2]
        # One change may be small by accident: the two before it say what to expect.
        earlier = changes[terms - 3] if terms > 2 else abs(values[-1]) / 10 * (powers[0] == 2)
        fall = before / earlier if before < earlier else 1.0
        error = max(_SAFETY * change, 2 * before * max(fall, _FASTEST_FALL if terms > 2 else 0))
        # Coarser levels may widen a bar, where they contradict it.
        if terms + 1 < most:
            error = max(error, changes[terms] - rounding[terms + 1])
        error += rounding[terms]
        if error < best[0].error:
            best = Limit(fits[terms].value, float(error)), rounding[terms]
    return best
