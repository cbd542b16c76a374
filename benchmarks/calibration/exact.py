"""Eigenvalues in closed form, or as roots of special functions."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import jv, yv

from benchmarks.calibration.published import Known

_MODES = range(1, 13)


def lowest(values: Iterable[float], count: int = 10) -> Known:
    return Known(sorted(values)[:count])


def box(*sides: float) -> list[float]:
    numbers = itertools.product(_MODES, repeat=len(sides))
    return [math.pi**2 * float(np.sum(np.divide(each, sides) ** 2)) for each in numbers]


def half_square(leg: float) -> list[float]:
    return [(math.pi / leg) ** 2 * (m * m + n * n) for m, n in itertools.combinations(_MODES, 2)]


def equilateral(side: float, halved: bool = False) -> list[float]:
    pairs = [(m, n) for m in _MODES for n in _MODES if m < n or not halved]
    return [(4 * math.pi / 3 / side) ** 2 * (m * m + m * n + n * n) for m, n in pairs]


def bessel(orders: Iterable[float]) -> list[float]:
    return [root**2 for order in orders for root in _roots(partial(jv, order))]


def sector(angle: float) -> list[float]:
    return bessel(k * math.pi / angle for k in _MODES)


def disk() -> list[float]:
    return bessel(map(abs, range(-8, 9)))


def ball() -> list[float]:
    return bessel(degree + 0.5 for degree in range(4) for _ in range(2 * degree + 1))


def annulus(inner: float) -> list[float]:
    def cross(order: int, k: Any) -> Any:
        return jv(order, k) * yv(order, k * inner) - yv(order, k) * jv(order, k * inner)

    return [root**2 for order in range(-8, 9) for root in _roots(partial(cross, abs(order)))]


def two_layers(joint: float, density: float = 1.0, diffusion: float = 1.0) -> list[float]:
    """On (0, 1), with these coefficients beyond the joint and 1 before it."""

    def mismatch(k: Any) -> Any:
        left, right = k * joint, k * math.sqrt(density / diffusion) * (1 - joint)
        impedance = math.sqrt(density * diffusion)
        return np.cos(left) * np.sin(right) + impedance * np.sin(left) * np.cos(right)

    return [root**2 for root in _roots(mismatch)]


def _roots(function: Callable[[Any], Any]) -> list[float]:
    points = np.linspace(0.5, 40, 400)
    changes = np.flatnonzero(np.diff(np.sign(function(points))))
    return [brentq(function, points[at], points[at + 1], xtol=1e-15) for at in changes]
