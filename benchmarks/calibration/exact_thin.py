"""Eigenvalues of thin rings, thin layers and limaçons, by methods that owe nothing to splines."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import eval_jacobi, jv, jvp, yv, yvp

PRECISION = 2e-13
_ORDERS = 30
_RADIAL_TERMS = 16


def ring(inner: float, is_free: bool = False) -> list[float]:
    """Those with the least variation across, by Ritz's method with Legendre polynomials in r."""
    x, weights = legendre.leggauss(2 * _RADIAL_TERMS)
    r = inner + (1 - inner) * (x + 1) / 2
    shape = _RADIAL_TERMS + 2, _RADIAL_TERMS
    series = np.eye(*shape) - (not is_free) * np.eye(*shape, k=-2)
    u, slopes = (legendre.legval(x, legendre.legder(series, k, 2 / (1 - inner))) for k in (0, 1))

    def eigenvalue(order: int) -> float:
        stiffness = slopes * weights * r @ slopes.T + order**2 * (u * weights / r) @ u.T
        vector = eigh(stiffness, u * weights * r @ u.T)[1][:, 0]
        # The quotient is not rounded relative to the highest eigenvalue, as LAPACK's value is.
        values, rises = vector @ u, vector @ slopes
        return float(
            (rises**2 * r + (order * values) ** 2 / r) @ weights / (values**2 * r @ weights)
        )

    return sorted(eigenvalue(abs(order)) for order in range(-_ORDERS, _ORDERS + 1))


def layered_disk(radius: float, thickness: float, diffusion: float) -> list[float]:
    """The unit disk, with another diffusion in a ring about this radius. Those below 100."""
    radii = radius - thickness / 2, radius + thickness / 2, 1.0

    def at_wall(order: int, k: Any) -> Any:
        u, flux = jv(order, k * radii[0]), k * jvp(order, k * radii[0])
        for (start, stop), a in zip(pairwise(radii), (diffusion, 1.0), strict=True):
            wave = k / math.sqrt(a)
            x, slope = wave * start, flux / (a * wave)
            # The Wronskian of J and Y is 2 / πx.
            first = (u * yvp(order, x) - slope * yv(order, x)) * np.pi * x / 2
            second = (slope * jv(order, x) - u * jvp(order, x)) * np.pi * x / 2
            x = wave * stop
            u = first * jv(order, x) + second * yv(order, x)
            flux = a * wave * (first * jvp(order, x) + second * yvp(order, x))
        return u

    return _squared_roots([partial(at_wall, abs(order)) for order in range(-9, 10)], 10)


def layered_square(place: float, thickness: float, diffusion: float) -> list[float]:
    """The unit square, with another diffusion in a layer about x = place. Those below 256."""
    layers = (place - thickness / 2, 1), (thickness, diffusion), (1 - place - thickness / 2, 1)

    def at_wall(order: int, k: Any) -> Any:
        u, flux = 0.0, 1.0
        for width, a in layers:
            wave = np.sqrt(k**2 / a - (order * np.pi) ** 2 + 0j)
            cos, sin = np.cos(wave * width), np.sin(wave * width)
            u, flux = u * cos + flux * sin / (a * wave), flux * cos - u * a * wave * sin
        return np.real(u)

    return _squared_roots([partial(at_wall, order) for order in range(1, 6)], 16)


def _squared_roots(functions: Sequence[Callable[[Any], Any]], highest: float) -> list[float]:
    waves = np.linspace(0.05, highest, 500)
    return sorted(
        brentq(function, waves[at], waves[at + 1], xtol=1e-15) ** 2
        for function in functions
        for at in np.flatnonzero(np.diff(np.sign(function(waves))))
    )


def limacon(dent: float) -> list[float]:
    """The lowest 20 of r < 1 + dent · cos θ, which for a dent of 1 is the cardioid.

    It is the image of the unit disk under z + dent · z² / 2, so it has the modes of the disk with
    the density |1 + dent · z|². They are found by Ritz's method, in the functions
    (1 − r²) r^m P_n^(1,m)(2r² − 1) times cos mθ or sin mθ, whose gradients are orthogonal.
    """
    x, weights = legendre.leggauss(2 * _ORDERS + 2 * _RADIAL_TERMS)
    r, angles = (x + 1) / 2, np.linspace(0, 2 * np.pi, 3 * _ORDERS, endpoint=False)
    density = np.abs(1 + dent * np.outer(r, np.exp(1j * angles))) ** 2 * (weights * r)[:, None]
    values = []
    for wave, first in (np.cos, 0), (np.sin, 1):
        m, n = np.arange(first, _ORDERS)[:, None, None], np.arange(_RADIAL_TERMS)[:, None]
        radial = (1 - r**2) * r**m * eval_jacobi(n, 1, m, 2 * r**2 - 1)
        angular = wave(m[:, 0] * angles)
        energies = 4 * (n.T + 1) ** 2 / (2 * n.T + m[:, 0] + 2) * (angular**2).sum(1, keepdims=True)
        radial /= np.sqrt(energies)[..., None]
        couplings = np.einsum("at,rt,bt->abr", angular, density, angular, optimize=True)
        mass = np.einsum("anr,abr,bkr->anbk", radial, couplings, radial, optimize=True)
        values += (1 / np.linalg.eigvalsh(mass.reshape(energies.size, -1))[-20:]).tolist()
    return sorted(values)[:20]
