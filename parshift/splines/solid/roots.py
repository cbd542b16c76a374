"""Zeros of many functions at once, each along a line parallel to an axis."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask

Family: TypeAlias = Callable[[Integers, Floats], Floats]
"""Numbered functions. It gives the value of one of them at each of (3, n) points in grid units."""

_SECANT_STEPS, _MOST_STEPS = 12, 100
"""After the first of these, every other step is a bisection."""
_LAST_STEP = 1e-11
"""Of the range. The method is superlinear, so the error after such a step is that of rounding."""


def moved(points: Floats, axis: Integers, to: Floats) -> Floats:
    """A copy of (3, n) points, each with a new coordinate along an axis of its own."""
    points = points.copy()
    points[axis, np.arange(len(axis))] = to
    return points


def crossing(
    family: Family, which: Integers, points: Floats, axis: Integers, low: Floats, high: Floats
) -> tuple[Floats, Mask]:
    """Where each function vanishes on the line through its point, between `low` and `high`.

    Also whether it changes sign there. If not, the zero is that of its secant, beyond an end. The
    method is the regula falsi of Anderson and Björck, BIT 13 (1973) 253-264.
    """
    at_low, at_high = (family(which, moved(points, axis, end)) for end in (low, high))
    with np.errstate(all="ignore"):
        roots = low + (high - low) * np.nan_to_num(
            at_low / (at_low - at_high), posinf=1e30, neginf=-1e30
        )
    changes_sign = (at_low < 0) != (at_high < 0)
    live = np.flatnonzero(changes_sign)
    old, new, at_old, at_new = (each[live] for each in (low, high, at_low, at_high))
    tolerance = np.maximum(_LAST_STEP * (high - low), 8 * np.spacing(np.maximum(high, 1)))
    for step in range(_MOST_STEPS):
        if not len(live):
            break
        x = roots[live]
        value = family(which[live], moved(points[:, live], axis[live], x))
        with np.errstate(all="ignore"):
            scale = 1 - value / at_new
            is_same_side = (value < 0) == (at_new < 0)
            at_old = np.where(is_same_side, at_old * np.where(scale > 0, scale, 0.5), at_new)
            old, new, at_new = np.where(is_same_side, old, new), x, value
            change = np.nan_to_num((old - x) * value / (value - at_old))
        is_done = np.abs(change) <= tolerance[live]
        if step >= _SECANT_STEPS and step % 2:
            change = np.where(is_done, change, (old - x) / 2)
        roots[live] = x + change
        live, old, new, at_old, at_new = (v[~is_done] for v in (live, old, new, at_old, at_new))
    return np.asarray(roots), changes_sign
