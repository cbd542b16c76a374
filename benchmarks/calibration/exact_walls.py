"""Eigenvalues in closed form with Neumann, Robin and periodic walls, and in symmetry classes.

A wall is given by the α of ∂u/∂n + α u = 0. An even mode has a Neumann wall on its mirror, and an
odd one a Dirichlet wall.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import iv, jv, jvp, mathieu_a, mathieu_b, yv, yvp

from benchmarks.shapes import DIRICHLET, NEUMANN

PRECISION = 5e-14
"""Of these values, relative to `Known.scales`."""
_MODES = range(13)
_WAVENUMBERS = np.arange(-12, 40, 0.01) + 0.003
"""Signed, so that λ = k |k|, on a length of 1. None is zero, where a root may lie."""
_ZERO = 1e-13
"""A root below this is the eigenvalue 0."""


def sums(*spectra: Iterable[float]) -> list[float]:
    """Of a product of domains."""
    return sorted(map(sum, itertools.product(*spectra)))


def segment(length: float, left: float, right: float) -> list[float]:
    value, slope = (0, 1) if left == DIRICHLET else (1, left * length)

    def mismatch(eigenvalue: Any) -> Any:
        k = np.sqrt(eigenvalue + 0j)
        cos, sinc = np.cos(k).real, np.sinc(k / math.pi).real
        end = value * cos + slope * sinc
        return _condition(right * length, end, slope * cos - eigenvalue * value * sinc)

    return [root / length**2 for root in _roots(mismatch)]


def drifting_segment(drift: float, alpha: float) -> list[float]:
    """On (0, 1), with a = ρ = exp(2 b x) and a ∂u/∂n + α u = 0. Substitute u = exp(−b x) v."""
    right = alpha * math.exp(-2 * drift) - drift
    return [value + drift**2 for value in segment(1, alpha + drift, right)]


def circle(length: float) -> list[float]:
    """Of an interval whose ends are joined."""
    return [(2 * math.pi * n / length) ** 2 for n in [*_MODES, *_MODES[1:]]]


def mathieu(q: float, even: bool = True, odd: bool = True) -> list[float]:
    """Of −u″ + 2 q cos(2x) u with the period 2π. The parities are those about x = π."""
    cosines = [float(mathieu_a(n, q)) for n in _MODES if even]
    return cosines + [float(mathieu_b(n, q)) for n in _MODES[1:] if odd]


def free_equilateral(side: float, halved: bool = False) -> list[float]:
    pairs = [(m, n) for m in _MODES for n in _MODES if m <= n or not halved]
    return [(4 * math.pi / 3 / side) ** 2 * (m * m + m * n + n * n) for m, n in pairs]


def half_square(legs: float, free_hypotenuse: bool) -> list[float]:
    """With legs of length 1 and this α: the square's modes of one parity about its diagonal."""
    choose = itertools.combinations_with_replacement if free_hypotenuse else itertools.combinations
    return list(map(sum, choose(segment(1, legs, legs), 2)))


def radial(dimensions: int, alpha: float, degrees: Iterable[float] = (0,)) -> list[float]:
    """In the unit ball, for harmonics of these degrees l. The mode is r^l J_ν(kr) / (kr)^ν."""

    def of_degree(degree: float) -> list[float]:
        order = degree + dimensions / 2 - 1

        def mismatch(eigenvalue: Any) -> Any:
            end, beyond = _reduced_bessel(order, eigenvalue), _reduced_bessel(order + 1, eigenvalue)
            return _condition(alpha, end, degree * end - eigenvalue * beyond)

        return _roots(mismatch)

    return [value for degree in degrees for value in of_degree(degree)]


def disk(alpha: float) -> list[float]:
    return radial(2, alpha, [*_MODES, *_MODES[1:]])


def sector(angle: float, arc: float, free_sides: int) -> list[float]:
    """Of the unit disk. Its straight sides are Neumann or Dirichlet."""
    return radial(2, arc, ((k + 1 - free_sides / 2) * math.pi / angle for k in range(10)))


def ball(alpha: float) -> list[float]:
    return radial(3, alpha, (degree for degree in range(7) for _ in range(2 * degree + 1)))


def octant(alpha: float, odd_axes: int) -> list[float]:
    """The ball's modes that are odd along so many axes, and even along the others."""
    return radial(3, alpha, (odd_axes + 2 * k for k in range(5) for _ in range(k + 1)))


def annulus(radius: float, inner: float, outer: float) -> list[float]:
    """Between this radius and 1. Neither α may be negative."""

    def of_order(order: int) -> list[float]:
        def mismatch(eigenvalue: Any) -> Any:
            k = np.sqrt(eigenvalue)
            (a, b), (c, d) = (
                [
                    _condition(alpha, bessel(order, k * at), outward * k * slope(order, k * at))
                    for bessel, slope in ((jv, jvp), (yv, yvp))
                ]
                for alpha, at, outward in ((inner, radius, -1), (outer, 1, 1))
            )
            return a * d - b * c

        return _roots(mismatch, _WAVENUMBERS[_WAVENUMBERS > 0])

    constant = [0.0] if inner == outer == NEUMANN else []
    return constant + [value for order in [*_MODES, *_MODES[1:]] for value in of_order(order)]


def _condition(alpha: float, value: Any, outward_slope: Any) -> Any:
    return value if alpha == DIRICHLET else outward_slope + alpha * value


def _reduced_bessel(order: float, eigenvalue: Any) -> Any:
    """J_ν(k) / k^ν, which is an entire function of λ = k²."""
    k = np.maximum(np.sqrt(np.abs(eigenvalue)), 1e-9)  # Below this it is constant, to rounding.
    return np.where(eigenvalue > 0, jv(order, k), iv(order, k)) / k**order


def _roots(function: Callable[[Any], Any], wavenumbers: Any = _WAVENUMBERS) -> list[float]:
    points = wavenumbers * np.abs(wavenumbers)
    changes = np.flatnonzero(np.diff(np.sign(function(points))))
    roots = (brentq(function, points[at], points[at + 1], xtol=1e-16) for at in changes)
    return [root if abs(root) > _ZERO else 0.0 for root in roots]
