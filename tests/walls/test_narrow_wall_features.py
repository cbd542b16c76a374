"""Narrow features of the Robin coefficient, and narrow windows of a Neumann condition.

The right values come from the Green's function of the problem with Neumann walls, as a series.
"""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.special import jv, jvp

import parshift
from parshift.api.problem import make_problem

from oracles import assert_within_bars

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


@pytest.mark.parametrize("case", CASES)
def test_an_accuracy_resolves_it_and_a_plain_grid_says_that_it_does_not(case):
    domain, alpha, exact = CASES[case]
    result = parshift.solve(domain, robin=alpha, lowest=1, accuracy=1e-4)
    assert abs(result.eigenvalues[0] - exact()) <= result.errors[0] + 1e-6 < 4e-4
    plain = parshift.solve(domain, robin=alpha, lowest=1, grid=21)
    assert "does not resolve the robin coefficient" in plain.warnings[0]


@pytest.mark.parametrize(
    ("peak", "neumann"),
    [
        ("(r==1)*exp(-((atan2(y,x)-1)/1e-7)^2)", None),
        ("exp(-((atan2(y,x)+2.2)/1e-7)^2)", "r==1"),
    ],
)
def test_a_peak_narrower_than_a_tangents_gap_to_a_curved_wall(peak, neumann):
    """u is nearly constant on it, so its integral times the mean of G over it is −1."""
    n, strength = np.arange(1, 10**5), 0.05 * np.sqrt(np.pi)

    def residual(value):
        k, rates = np.sqrt(value), n - value / (2 * (n + 1))
        rates[:60] = k * jvp(n[:60], k) / jv(n[:60], k)
        singular = np.log(np.sqrt(2) / 1e-7) + np.euler_gamma / 2  # Σ exp(−n² w² / 2) / n
        regular = 0.5 / (k * jvp(0, k) / jv(0, k) + 1) + (1 / (rates + 1) - 1 / n).sum()
        return 1 + strength * (regular + singular) / np.pi

    result = parshift.solve("disk", robin=f"1+5e5*{peak}", neumann=neumann, lowest=1, accuracy=1e-4)
    assert result.eigenvalues[0] == pytest.approx(brentq(residual, 1.5771, 2), abs=2e-5)


@pytest.mark.parametrize(
    ("keywords", "order"),
    [
        ({"robin": "1+100*exp(-((x-0.31)/3e-4)^2)", "density": 1e-3}, 2),
        ({"robin": "-8+1000*exp(-((x-0.01)/1e-4)^2)"}, 4),
    ],
)
def test_a_light_medium_or_a_mode_bound_to_the_wall_hides_no_peak(keywords, order):
    """To first order, these peaks move the eigenvalue by 2 % and by 30 %."""
    result = parshift.solve("square", lowest=1, grid=31, order=order, **keywords)
    assert "does not resolve" in result.warnings[0]


@pytest.mark.collective
def test_the_peak_to_six_digits():
    result = parshift.solve("square", robin=PEAK, lowest=1, accuracy=1e-6)
    assert_within_bars(result, [on_the_square(0.3, 3e-4, 100, gaussian)], 1e-6)


@pytest.mark.collective
@pytest.mark.parametrize("order", [2, 4])
def test_uniform_grids_give_it_no_bar(order):
    study = parshift.refine("square", robin=PEAK, lowest=1, grids=[11, 16, 21], order=order)
    assert np.isinf(study.errors[0]) and "too narrow" in study.warnings[-1]


def test_refine_resolves_it_and_plain_splines_warn():
    study = parshift.refine("square", robin=PEAK, lowest=1, accuracy=1e-4)
    assert abs(study.eigenvalues[0] - WITH_PEAK) <= study.errors[0] + 1e-6 < 4e-4
    assert "does not resolve" in parshift.solve("square", robin=PEAK, lowest=1, order=4).warnings[0]


def test_a_ridge_on_a_solids_wall_is_within_the_bar():
    """With a period in z, the lowest mode is the square's."""
    with pytest.raises(parshift.ConvergenceError, match="robin coefficient has a layer") as failure:
        parshift.solve("cube", robin=PEAK, periodic="z", lowest=1, accuracy=1e-4)
    result = failure.value.result
    assert abs(result.eigenvalues[0] - WITH_PEAK) <= result.errors[0]


def test_a_spot_on_a_solids_wall_is_resolved():
    """The first-order effect is its integral, for a constant mode. The second is 6 % of that."""
    spot = "10*exp(-((x-0.3)^2+(y-0.6)^2+z^2)/1e-4)"
    value = parshift.solve("cube", robin=spot, lowest=1, accuracy=1e-2).eigenvalues[0]
    first_order = 10 * np.pi * 1e-4
    assert value == pytest.approx(first_order / (1 + 10 * 0.01 * np.sqrt(np.pi / 8)), rel=0.02)


@pytest.mark.parametrize(
    ("domain", "walls", "width"),
    [
        ("square", {"robin": "1+1e6*exp(-((x-0.3)/1e-7)^2)"}, 1.7e-7),
        ("square", {"robin": "where(y==0, 1+1e4*(0.3<x<0.30001), 2)"}, 1e-5),
        ("square", {"robin": "1+1e3*exp(-(x/1e-4)^2)"}, 1e-4),
        ("square", {"robin": "1+1e4*exp(-((x-0.002)/1e-6)^2)"}, 1.7e-6),
        ("square", {"robin": "1+1e4*exp(-((atan2(y,x-0.5)-0.004)/1e-6)^2)"}, 0.85e-6),
        ("cube", {"robin": "1+1e4*exp(-((x-0.01)/1e-5)^2)"}, 1.7e-5),
        ("disk", {"robin": "1+1e3*max(0, 1-hypot(x-0.6,y-0.8)/1e-4)"}, 1e-4),
        ("ball", {"robin": "1+1e6*exp(-((x-0.6)^2+y^2+(z-0.8)^2)/1e-8)"}, 1.7e-4),
        ("ball", {"robin": "1+5e3*exp(-((z-0.3)/1e-5)^2)", "neumann": "r==1"}, 1.7e-5),
        ("ball", {"robin": "1+50*(r==1)*exp(-((z-0.3)/1e-3)^2)"}, 1.7e-3),
        ("annulus:0.5,1", {"robin": "where(r==1, 1+50*exp(-((atan2(y,x)-1)/1e-3)^2), 0)"}, 1.4e-3),
        ("cube", {"robin": lambda x, y, z: 1 + 99 * box((x + 0.4 * y - 0.6) / 1e-3)}, 2e-3),
        ("cube", {"neumann": "z==1 or hypot(x-0.3,y-0.6,z)<1e-3"}, 2e-3),
        ("square", {"robin": lambda x, y: np.where(y < 1e-6, 5 + x, 1)}, None),
        ("annulus:0.5,1", {"robin": "where(r==1, 2+x, 0)"}, None),
        ("disk", {"robin": "2+sin(5*x)"}, None),
        ("disk", {"robin": "1+99*exp(-(r/1e-3)^2)"}, None),
        ("square", {"robin": PEAK, "neumann": "x==1"}, None),
        ("cube", {"neumann": "z==0 or x>0.5"}, None),
    ],
)
def test_only_what_is_on_the_walls_is_found(domain, walls, width):
    problem = make_problem(domain, MPI.COMM_SELF, **walls)
    found = min((each.widths.min() for _, each in problem.survey.features), default=None)
    assert found is None if width is None else width / 2.5 < found <= 1.2 * width


@pytest.mark.parametrize("condition", ["abs(x-0.3)>1e-4", lambda x, y: np.abs(x - 0.3) > 1e-4])
def test_a_short_fixed_stretch_in_a_free_wall(condition):
    """The flux through it is like 1 / √(w² − s²), whose transform is J₀, and must leave u = 0."""
    n = np.arange(1, 20000)

    def mean_on_the_stretch(value):
        rates = np.sqrt((n * np.pi) ** 2 - value)
        modes = 2 * (np.cos(0.3 * np.pi * n) * jv(0, 1e-4 * np.pi * n)) ** 2
        tail = 1 / (np.pi**3 * 1e-4 * len(n))
        k = np.sqrt(value)
        return modes @ (1 / (rates * np.tanh(rates / 2))) + tail - 1 / (k * np.tan(k / 2))

    result = parshift.solve("square", neumann=condition, lowest=1, accuracy=1e-3)
    assert result.eigenvalues[0] == pytest.approx(brentq(mean_on_the_stretch, 0.1, 2), rel=3e-3)


def test_a_small_fixed_patch_on_a_solid_is_reported():
    patch = {"neumann": "hypot(x-0.3,y-0.6,z)>1e-2", "lowest": 1}
    assert "the neumann condition" in parshift.solve("cube", grid=9, **patch).warnings[0]
