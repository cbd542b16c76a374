"""Eigenvalues with fields and Bloch phases, in solids of revolution, and where a vanishes."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import eval_jacobi, hyp2f1, jv, jvp, roots_jacobi, yv, yvp

from benchmarks.shapes import DIRICHLET

PRECISION = 1e-12
"""Of these values, relative to `Known.scales`."""
_TERMS = 30
"""Of Ritz's method. With 40, no value moves by as much as `PRECISION`."""


def in_field(field: float, numbers: Iterable[int], alpha: float = DIRICHLET) -> list[float]:
    """The unit disk's modes exp(imθ) in a uniform field, by Ritz's method.

    The trial functions are r^|m| times polynomials in t = r².
    """
    found, n = [], np.arange(_TERMS)[:, None]
    for m in numbers:
        x, weights = roots_jacobi(_TERMS + 4, 0, abs(m))
        t, weights = (x + 1) / 2, weights / 2.0 ** (abs(m) + 2)
        values = eval_jacobi(n, 0, abs(m), x)
        slopes = (n + abs(m) + 1) * eval_jacobi(np.maximum(n - 1, 0), 1, abs(m) + 1, x) * (n > 0)
        at_wall = math.sqrt(0 if alpha == DIRICHLET else alpha + abs(m)) * np.ones((_TERMS, 1))
        if alpha == DIRICHLET:
            values, slopes = values * (1 - t), slopes * (1 - t) - values
        values, slopes = values * np.sqrt(weights), 2 * slopes * np.sqrt(weights * t)
        energy = np.hstack([slopes, field / 2 * np.sqrt(t) * values, at_wall])
        vectors = eigh(values @ values.T, energy @ energy.T)[1][:, :-7:-1].T
        sums = (np.square(vectors @ each).sum(axis=1) for each in (energy, values))
        found += (np.divide(*sums) - m * field).tolist()
    return found


def fock_darwin(frequency: float, field: float) -> list[float]:
    """In the whole plane, with V = (frequency · r)²."""
    joint = math.hypot(frequency, field / 2)
    return [2 * joint * (2 * n + abs(m) + 1) - m * field for n in range(6) for m in range(-9, 30)]


def round_flux(flux: float, inner: float = 0.0, is_free: bool = False) -> list[float]:
    """The unit disk or an annulus, with so many quanta through its centre."""
    return bessel_modes((abs(m - flux % 1) for m in range(-9, 11)), 2, inner, is_free)


def bessel_modes(
    degrees: Iterable[float], dim: int, inner: float = 0.0, is_free: bool = False
) -> list[float]:
    """Of the unit ball or a shell, for harmonics of these degrees, which need not be whole."""

    def at_wall(value: Any, slope: Any, order: float, z: Any) -> Any:
        return z * slope(order, z) - (dim / 2 - 1) * value(order, z) if is_free else value(order, z)

    def mismatch(order: float, k: Any) -> Any:
        j, y = partial(at_wall, jv, jvp, order), partial(at_wall, yv, yvp, order)
        return j(k) * y(k * inner) - y(k) * j(k * inner) if inner else j(k)

    found = []
    for degree in degrees:
        roots = _roots(partial(mismatch, degree + dim / 2 - 1), max(degree / 2, 1e-3), degree + 45)
        found += [0.0] * (is_free and degree == 0) + [k**2 for k in roots]
    return found


def round_solenoid(flux: float, radius: float) -> list[float]:
    """The unit disk, with the flux spread evenly within a small radius. Kummer's series inside."""
    field = 2 * flux / radius**2

    def mismatch(m: int, k: Any) -> Any:
        first, term, value, slope = (abs(m) + 1 - m - k**2 / field) / 2, 1.0, 0.0, 0.0
        for n in range(60):
            value, slope = value + term, slope + (abs(m) + 2 * n - flux) * term
            term = term * (first + n) / (abs(m) + 1 + n) * flux / (n + 1)
        order, z = abs(m - flux), k * radius
        outside = jv(order, z) * yv(order, k) - yv(order, z) * jv(order, k)
        return slope * outside - value * z * (
            jvp(order, z) * yv(order, k) - yvp(order, z) * jv(order, k)
        )

    return [k**2 for m in range(-6, 8) for k in _roots(partial(mismatch, m), 1, 12)]


def plane_waves(rows: ArrayLike, wave: ArrayLike, tensor: ArrayLike | None = None) -> list[float]:
    """(k + G)·a (k + G) in the empty lattice that the rows span."""
    steps = 2 * math.pi * np.linalg.inv(np.array(rows, float)).T
    waves = np.array(list(itertools.product(range(-14, 15), repeat=len(steps)))) @ steps + wave
    weighted = waves if tensor is None else waves @ np.array(tensor)
    return sorted(np.sum(weighted * waves, axis=1).tolist())[:40]


def layered_cell(
    layers: Sequence[tuple[float, float, float, float]], phase: float, across: float = 0.0
) -> list[float]:
    """By transfer matrices, for layers (width, a, V, ρ) and a wave number along them. Below 900."""

    def mismatch(value: Any) -> Any:
        matrix: Any = np.eye(2)
        for width, a, potential, density in layers:
            k = np.sqrt((value * density - potential) / a - across**2 + 0j)
            cos, sinc = np.cos(k * width), width * np.sinc(k * width / math.pi)
            step = np.array([[cos, sinc / a], [-a * k * k * sinc, cos]]).real
            matrix = np.moveaxis(step, (0, 1), (-2, -1)) @ matrix
        return np.trace(matrix, axis1=-2, axis2=-1) / 2 - math.cos(phase)

    return _roots(mismatch, 0, 900, 9000)


def cone(angle: float, numbers: Iterable[int], is_free: bool = False) -> list[float]:
    """The unit ball within this angle of an axis, with all walls fixed or all free."""
    s = math.sin(angle / 2) ** 2

    def on_cone(m: int, degree: Any) -> Any:
        """P_ν^m or its slope, up to a factor."""
        a, b = -degree, degree + 1
        value = hyp2f1(a, b, m + 1, s)
        slope = m * value / 2 + s * (1 - s) * a * b / (m + 1) * hyp2f1(a + 1, b + 1, m + 2, s)
        return slope if is_free else value

    degrees = [0.0 for m in numbers if is_free and m == 0]
    for m in map(abs, numbers):
        degrees += _roots(partial(on_cone, m), max(m - 0.99, 0.01), m + 16 / angle)[:6]
    return bessel_modes([each for each in degrees if each < 40], 3, is_free=is_free)


def power_law(power: float, degrees: Iterable[int] = (0,), dim: int = 1) -> list[float]:
    """With a = r^power in the unit ball, or on (0, 1) where 0 is a fixed wall if it can be one."""
    rate = 1 - power / 2
    orders = (math.sqrt(n * (n + dim - 2) + (dim / 2 - rate) ** 2) / rate for n in degrees)
    return [rate**2 * value for value in bessel_modes(orders, 2)]


def free_power_law(power: float) -> list[float]:
    """On (0, 1), without a flux through 0."""
    rate = 1 - power / 2
    return [(rate * k) ** 2 for k in _roots(partial(jv, (power - 1) / (2 - power)), 0.1, 60)]


def half_weightless(joint: float, across: float = 0.0) -> list[float]:
    """On (0, 1), with no density beyond the joint, and a wave number along it."""
    reach = math.tanh(across * (1 - joint)) / across if across else 1 - joint
    roots = _roots(lambda k: np.sin(k * joint) + k * reach * np.cos(k * joint), 0.1, 60)
    return [k**2 + across**2 for k in roots]


def _roots(
    function: Callable[[Any], Any], low: float, high: float, samples: int = 300
) -> list[float]:
    points = np.linspace(low, high, samples)
    changes = np.flatnonzero(np.diff(np.sign(function(points))))
    return [brentq(function, points[at], points[at + 1], xtol=1e-15) for at in changes]
