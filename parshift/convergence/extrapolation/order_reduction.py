"""A guard against values that converge more slowly than their model allows."""

import numpy as np

from parshift.arrays import Floats
from parshift.convergence.extrapolation.fitting import Limit

_LEVELS = 6
_ORDERS = np.linspace(0.05, 2.0, 40)
_SHORTFALL = 0.85
_EXPLAINED = 0.05
_SLOWEST_TRUSTED = 0.4


def allow_for_creep(limit: Limit, spacings: Floats, values: Floats, lowest_power: float) -> Limit:
    """Widen the bar to twice what is left to come at the observed order, if that is too low.

    A diffusion that vanishes at the boundary does this, or a puncture. Terms of opposite sign
    also lower the order, but then the model explains the steps and its bar is far below them.
    """
    h, data = spacings[-_LEVELS:], values[-_LEVELS:]
    steps = np.diff(data)
    if abs(np.sign(steps).sum()) < len(steps) or limit.error < _EXPLAINED * abs(steps[-1]):
        return limit
    middle = len(h) // 2
    early, late = data[middle] - data[0], data[-1] - data[middle]
    ratios = (h[0] ** _ORDERS - h[middle] ** _ORDERS) / (h[middle] ** _ORDERS - h[-1] ** _ORDERS)
    order = float(np.interp(early / late, ratios, _ORDERS))
    if order >= _SHORTFALL * lowest_power:
        return limit
    error = max(limit.error, 2 * abs(late) / ((h[middle] / h[-1]) ** order - 1))
    return Limit(limit.value, float(error), limit.settled and order > _SLOWEST_TRUSTED)
