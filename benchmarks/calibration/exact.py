"""Eigenvalues in closed form, or as roots of special functions."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import airy, hyp2f1, jn_zeros, jv, yv, zeta

from benchmarks.calibration.published import Known

_MODES = range(1, 13)
_MANY_MODES = range(1, 61)
"""Along each axis of a flat shape: enough for its first thousand, unless it is very thin."""


def lowest(values: Iterable[float], count: int = 10) -> Known:
    return Known(sorted(values)[:count])


def box(*sides: float) -> list[float]:
    numbers = list(itertools.product(_MANY_MODES if len(sides) < 3 else _MODES, repeat=len(sides)))
    return (math.pi**2 * np.sum(np.divide(numbers, sides) ** 2, axis=1)).tolist()


def half_square(leg: float) -> list[float]:
    pairs = itertools.combinations(_MANY_MODES, 2)
    return [(math.pi / leg) ** 2 * (m * m + n * n) for m, n in pairs]


def equilateral(side: float, halved: bool = False) -> list[float]:
    pairs = [(m, n) for m in _MANY_MODES for n in _MANY_MODES if m < n or not halved]
    return [(4 * math.pi / 3 / side) ** 2 * (m * m + m * n + n * n) for m, n in pairs]


def bessel(orders: Iterable[float]) -> list[float]:
    return [root**2 for order in orders for root in _roots(partial(jv, order))]


def sector(angle: float) -> list[float]:
    return bessel(k * math.pi / angle for k in _MODES)


def disk(count: int = 10) -> list[float]:
    """At least the lowest `count`, and all that lie below the highest of those returned."""
    # Weyl's law gives k²/4 − k/2 eigenvalues below k². The zeros of Jₘ exceed m, and the nth
    # exceeds (n − 1) π.
    limit = 2 * math.sqrt(count) + 5
    zeros = [jn_zeros(order, int(limit / math.pi) + 2) for order in range(int(limit) + 1)]
    roots = np.concatenate(zeros + zeros[1:])
    return (roots[roots < limit] ** 2).tolist()


def many_sided(sides: int) -> Known:
    """Of a regular polygon in the unit circle, by perturbing the disk of the same area.

    The second order is 4 ζ(3) / N³ for every low mode. What follows is about 2 λ / N⁵.
    """
    area = sides / 2 * math.sin(2 * math.pi / sides)
    factor = math.pi / area * (1 + 4 * zeta(3) / sides**3)
    values = [float(factor * value) for value in sorted(disk())[:10]]
    return Known(values, 4 * values[-1] / sides**5)


def ball() -> list[float]:
    return bessel(degree + 0.5 for degree in range(4) for _ in range(2 * degree + 1))


def shell(inner: float) -> list[float]:
    """Between the spheres of this radius and of radius 1."""
    return _between_circles(inner, (n + 0.5 for n in range(6) for _ in range(2 * n + 1)))


def spherical_sector(angle: float) -> list[float]:
    """The part of the unit ball within this angle of an axis.

    A mode is j_ν(kr) P_ν^m(cos θ) cos mφ, where P_ν^m vanishes on the cone.
    """

    def legendre(m: int, degree: Any) -> Any:
        """Up to a factor that is zero only where the function is."""
        return hyp2f1(m - degree, m + degree + 1, m + 1, math.sin(angle / 2) ** 2)

    degrees = (_roots(partial(legendre, abs(m)), 0.01, 8) for m in range(-5, 6))
    return bessel(degree + 0.5 for each in degrees for degree in each)


def annulus(inner: float) -> list[float]:
    return _between_circles(inner, map(abs, range(-8, 9)))


def annular_sector(inner: float, angle: float) -> list[float]:
    return _between_circles(inner, (k * math.pi / angle for k in _MODES))


def linear_potential() -> list[float]:
    """Of −u″ + x u on the half-line: the zeros of Ai(−λ)."""
    return _roots(lambda value: airy(-value)[0])


def _between_circles(inner: float, orders: Iterable[float]) -> list[float]:
    def cross(order: float, k: Any) -> Any:
        return jv(order, k) * yv(order, k * inner) - yv(order, k) * jv(order, k * inner)

    return [root**2 for order in orders for root in _roots(partial(cross, order))]


def two_layers(joint: float, density: float = 1.0, diffusion: float = 1.0) -> list[float]:
    """On (0, 1), with these coefficients beyond the joint and 1 before it."""

    def mismatch(k: Any) -> Any:
        left, right = k * joint, k * math.sqrt(density / diffusion) * (1 - joint)
        impedance = math.sqrt(density * diffusion)
        return np.cos(left) * np.sin(right) + impedance * np.sin(left) * np.cos(right)

    return [root**2 for root in _roots(mismatch)]


def _roots(function: Callable[[Any], Any], low: float = 0.5, high: float = 40) -> list[float]:
    points = np.linspace(low, high, 400)
    changes = np.flatnonzero(np.diff(np.sign(function(points))))
    return [brentq(function, points[at], points[at + 1], xtol=1e-15) for at in changes]
