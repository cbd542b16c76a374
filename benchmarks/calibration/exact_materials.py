"""Eigenvalues with interfaces or a Coulomb centre, by separation of variables."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ive, jv, kve, yv

from benchmarks.calibration.exact import bessel

PRECISION = 2e-13
_DEGREES = 8
_SERIES_TERMS = 120


class Material(NamedTuple):
    diffusion: float = 1.0
    potential: float = 0.0
    density: float = 1.0

    def wave_square(self, value: float) -> float:
        return (value * self.density - self.potential) / self.diffusion


def layered_ball(
    dim: int, core: Material, joint: float, shell: Material, radius: float, highest: float
) -> list[float]:
    """All below `highest`, for two concentric materials. In 1D the ball is (−radius, radius)."""

    def mismatch(order: float, value: float) -> float:
        u, du = _regular(order, core.wave_square(value), joint)
        v, dv = _vanishing(order, shell.wave_square(value), joint, radius)
        # The mode is r^(1 − d/2) times these Bessel functions.
        power = (1 - dim / 2) / joint
        return core.diffusion * (du + power * u) * v - shell.diffusion * (dv + power * v) * u

    lowest = min(each.potential / each.density for each in (core, shell))
    return sorted(
        root
        for degree, copies in _harmonics(dim)
        for root in _roots(partial(mismatch, degree + dim / 2 - 1), lowest, highest) * copies
    )


def confined_hydrogen(dim: int, radius: float, highest: float) -> list[float]:
    """Of −Δ/2 − 1/r in a ball, by the power series of the radial function. For small radii."""

    def at_wall(degree: int, value: float) -> float:
        terms = [0.0, 1.0]
        for k in range(1, _SERIES_TERMS):
            source = radius * terms[-1] + value * radius**2 * terms[-2]
            terms.append(-2 * source / (k * (k + 2 * degree + dim - 2)))
        return math.fsum(terms)

    return sorted(
        root
        for degree, copies in _harmonics(dim)
        for root in _roots(partial(at_wall, degree), -2.5, highest) * copies
    )


def quartered_disk(contrast: float) -> list[float]:
    """With a = ρ = `contrast` in two opposite quadrants, and 1 in the others.

    The modes are J_ν(kr) times a function of the angle. Kellogg, Applicable Anal. 4 (1974).
    """
    least = 4 / math.pi * math.atan(contrast**-0.5)
    orders = [2 * k + step for k in range(1, _DEGREES) for step in (-least, 0, 0, least)]
    return sorted(bessel([0, least, *orders]))


def _harmonics(dim: int) -> Iterator[tuple[int, int]]:
    """Each degree of a harmonic polynomial, with the number of those."""
    for degree in range(2 if dim == 1 else _DEGREES):
        yield degree, (1, 1 + (degree > 0), 2 * degree + 1)[dim - 1]


def _regular(order: float, square: float, r: float) -> tuple[float, float]:
    """The solution of Bessel's equation that is regular at 0, and its slope, up to a factor."""
    k = math.sqrt(abs(square))
    function, sign = (jv, -1) if square > 0 else (ive, 1)
    value = function(order, k * r)
    return value, order / r * value + sign * k * function(order + 1, k * r)


def _vanishing(order: float, square: float, r: float, end: float) -> tuple[float, float]:
    """The same for the one that vanishes at `end`, and is positive just before it."""
    k = math.sqrt(abs(square))
    first, slope = _regular(order, square, r)
    function, sign = (yv, -1) if square > 0 else (kve, 1)
    second = sign * function(order, k * r)
    other_slope = order / r * second - sign * k * function(order + 1, k * r)
    weight = _regular(order, square, end)[0]
    other_weight = sign * function(order, k * end) * (square > 0 or math.exp(2 * k * (r - end)))
    return weight * second - other_weight * first, weight * other_slope - other_weight * slope


def _roots(function: Callable[[float], float], low: float, high: float) -> list[float]:
    points = low + (high - low) * np.linspace(1e-3, 1, 400) ** 2
    changes = np.flatnonzero(np.diff(np.sign([function(point) for point in points])))
    return [brentq(function, points[at], points[at + 1], xtol=1e-300) for at in changes]
