"""The limit of values whose error is a series in h: Richardson's method with any powers."""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.extrapolation.fitting import Limit, fit

_MOST_LEVELS = 12
_SAFETY = 4.0
_FASTEST_FALL = 0.02


def series_limit(
    spacings: Floats, values: Floats, value_error: float, powers: Sequence[float], known: bool
) -> Limit:
    """Interpolate the finest two, three, ... values, and take the step with the least bar.

    Unless the powers are `known`, the bar also holds if one as low as h is missing from them.
    """
    most = min(len(values), len(powers) + 1, _MOST_LEVELS)
    fits = [fit(spacings[-n:], values[-n:], powers[: n - 1]) for n in range(1, most + 1)]
    changes = np.abs(np.diff([each.value for each in fits]))
    rounding = [value_error * float(np.abs(each.weights).sum()) for each in fits]
    best = Limit(float(values[-1]), math.inf, False)
    for terms in range(2, most):
        change, before = changes[terms - 1], changes[terms - 2]
        # One change may be small by accident: the two before it say what to expect.
        fall = min(before / changes[terms - 3], 1.0) if terms > 2 and changes[terms - 3] else 1.0
        if terms == 2:
            fall = min(10 * before / max(abs(values[-1]), before, 1e-300), 1.0)
            fall = fall if known and powers[0] == 2 else 1.0
        error = max(_SAFETY * change, 2 * before * max(fall, _FASTEST_FALL if terms > 2 else 0))
        if not known:
            earlier = slice(-terms - 1, -1)
            drift = fit(spacings[earlier], values[earlier], powers[: terms - 1]).value
            drift = abs(drift - fits[terms - 1].value)
            error = max(error, before, drift / (spacings[-2] / spacings[-1] - 1))
        # Coarser levels may widen a bar, where they contradict it.
        if terms + 1 < most:
            error = max(error, changes[terms] - rounding[terms + 1])
        error += rounding[terms]
        if error < best.error:
            settled = error <= max(changes[0], 4 * rounding[terms])
            best = Limit(fits[terms].value, float(error), bool(settled))
    return best
