"""Narrow features of the Robin coefficient, and narrow windows of a Neumann condition.

The right values come from the Green's function of the problem with Neumann walls, as a series.
"""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jv, jvp

import parshift

PEAK = "1+100*exp(-((x-0.3)/0.0003)^2)"
WITH_PEAK = 3.487721


def gaussian(t):
    return np.exp(-(t**2))


def box(t):
    return 1.0 * (np.abs(t) < 1)


def hat(t):
    return np.maximum(1 - np.abs(t), 0)


def lowest(green, waves, norms, centre, width, height, profile, bracket):
    """For α = height · profile((s − centre) / width) added on a wall with the modes cos(k s − φ).

    u = −G α u on the wall is solved by Galerkin's method, with polynomials on the feature.
    """
    nodes, weights = np.polynomial.legendre.leggauss(64)
    reach = 5 if profile is gaussian else 1
    t = reach * np.r_[nodes - 1, nodes + 1] / 2
    basis = np.polynomial.legendre.legvander(t / reach, 10).T
    weighted = basis * np.tile(weights, 2) * reach * width / 2 * height * profile(t)
    wave, phase = waves
    loads = weighted @ np.cos(np.outer(centre + width * t, wave) - phase)

    def determinant(value):
        return np.linalg.det(weighted @ basis.T + (loads * green(value) / norms) @ loads.T)

    return brentq(determinant, *bracket, xtol=1e-13)


def on_the_square(*feature, bracket=(3.42, 4.5)):
    """α is 1, plus the feature on the walls y = 0 and y = 1."""
    n = np.arange(int(12 / feature[1]))
    k = (n + 0.4) * np.pi
    for _ in range(60):  # The modes along x, for α = 1
        k = (k + n * np.pi + 2 * np.arctan(1 / k)) / 2

    def green(value):
        rate = np.sqrt((k**2 - value).astype(complex))
        return 1 / ((rate * np.tanh(rate / 2)).real + 1)

    return lowest(green, (k, np.arctan(1 / k)), 0.5 + 1 / (1 + k**2), *feature, bracket)


def on_the_disk(*feature):
    """α is 1, plus the feature in the angle. The mode is even about its centre."""
    n = np.arange(int(36 / feature[0]))

    def green(value):
        k, rates = np.sqrt(value), n - value / (2 * (n + 1))
        rates[:60] = k * jvp(n[:60], k) / jv(n[:60], k)
        return 1 / (rates + 1)

    return lowest(green, (n, 0), np.pi * (1 + (n == 0)), 0, *feature, (1.5771, 2))


def test_the_series_gives_the_known_value():
    assert on_the_square(0.3, 3e-4, 100, gaussian) == pytest.approx(WITH_PEAK, abs=1e-6)


CASES = {
    "peak": ("square", PEAK, lambda: on_the_square(0.3, 3e-4, 100, gaussian)),
    "dip": (
        "square",
        lambda x, y: 1 - 50 * gaussian((x - 0.62) / 4e-4),
        lambda: on_the_square(0.62, 4e-4, -50, gaussian, bracket=(3, 3.41)),
    ),
    "jumps": ("square", "1+200*(abs(x-0.5)<3e-4)", lambda: on_the_square(0.5, 3e-4, 200, box)),
    "jumps of a function": (
        "square",
        lambda x, y: 1 + 200 * box((x - 0.41) / 3e-4),
        lambda: on_the_square(0.41, 3e-4, 200, box),
    ),
    "kinks": (
        "square",
        "1+max(0,300-1e6*abs(x-0.7))",
        lambda: on_the_square(0.7, 3e-4, 300, hat),
    ),
    "curved": (
        "disk",
        "1+100*exp(-((atan2(y,x)-1)/5e-4)^2)",
        lambda: on_the_disk(5e-4, 100, gaussian),
    ),
    "curved, a function": (
        "disk",
        lambda x, y: 1 + 100 * hat((np.arctan2(y, x) + 2) / 1e-3),
        lambda: on_the_disk(1e-3, 100, hat),
    ),
}
