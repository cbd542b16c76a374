"""The integrals of uᵢ f uⱼ ρ, against closed forms."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import j0, j1, jn_zeros

import parshift

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def dipoles(count):
    """The sizes of ∫ 2 sin(mπx) x sin(nπx) dx on the unit interval."""
    m, n = np.ogrid[1 : count + 1, 1 : count + 1]
    return np.eye(count) / 2 + (m + n) % 2 * 8 * m * n / (np.pi * (m**2 - n**2 + (m == n))) ** 2


@pytest.mark.collective
@pytest.mark.parametrize(
    ("keywords", "tolerance"), [({"accuracy": 1e-10}, 1e-9), ({"grid": 1001}, 1e-5)]
)
def test_the_intervals_dipole_elements(keywords, tolerance):
    spectrum = parshift.solve("interval", lowest=6, **keywords)
    assert_allclose(abs(spectrum.matrix_elements("x")), dipoles(6), atol=tolerance)
    assert_allclose(spectrum.matrix_elements(lambda x: 1), np.eye(6), atol=1e-10)


@pytest.mark.parametrize("order", [2, 6])
@pytest.mark.parametrize(
    ("domain", "keywords"),
    [
        ("stadium", {"density": "2 + x", "robin": 30}),
        ("slit", {"neumann": "all"}),
        ("disk", {"symmetry": "x:even", "density": "where(r < 0.5, 3, 1)"}),
        ("square", {"periodic": "x,y", "symmetry": "y:even"}),
        ("radial:5", {"robin": 2}),
        ("cylinder:1,1", {"neumann": "z == 0", "symmetry": "x:even,y:even", "grid": 7}),
    ],
)
def test_one_gives_the_identity(domain, keywords, order):
    spectrum = parshift.solve(domain, lowest=3, order=order, **{"grid": 17} | keywords)
    assert_allclose(spectrum.matrix_elements(1), np.eye(3), atol=1e-6 if "," in domain else 1e-9)


@pytest.mark.parametrize("keywords", [{"accuracy": 1e-8}, {"grid": 200}, {"grid": 201}])
@pytest.mark.parametrize("walls", [{"symmetry": "x:odd"}, {"symmetry": "x:odd", "periodic": "x"}])
def test_a_function_need_not_have_the_symmetry_of_the_modes(keywords, walls):
    spectrum = parshift.solve("interval", lowest=1, **walls, **keywords)
    assert spectrum.matrix_elements("x^2") == pytest.approx(1 / 3 - 1 / (8 * np.pi**2), rel=1e-4)


def test_a_function_need_not_be_periodic():
    ring = parshift.solve("interval", lowest=1, periodic="x", grid=11)
    assert ring.matrix_elements("x") == pytest.approx(0.5)


@cache
def ground_state(domain):
    return parshift.solve(domain, lowest=1, accuracy=1e-10)


@given(st.floats(0.01, 0.99))
@settings(max_examples=20)
def test_a_jump_anywhere_on_a_line(end):
    share = ground_state("interval").matrix_elements(lambda x: x < end)
    assert share == pytest.approx(end - np.sin(2 * np.pi * end) / (2 * np.pi), abs=1e-8)


def test_the_chance_of_being_within_a_circle():
    k = jn_zeros(0, 1)[0]
    exact = 0.37**2 * (j0(0.37 * k) ** 2 + j1(0.37 * k) ** 2) / j1(k) ** 2
    with pytest.warns(RuntimeWarning, match="jumps"):
        chance = ground_state("disk").matrix_elements("r < 0.37")
    assert chance == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("domain", "function", "integral"),
    [
        ("interval", "0.25 < x < 0.25 + 1e-6", 1e-6),
        ("interval", "exp(-((x - 0.25) / 1e-7)^2)", 1e-7 * np.sqrt(np.pi)),
        ("square", "0.25 < y < 0.2501", 1e-4),
        ("square", "hypot(x - 0.25, y - 0.75) < 1e-4", 1e-8 * np.pi),
    ],
)
def test_a_narrow_window_between_the_gauss_points(domain, function, integral):
    warnings.filterwarnings("ignore", ".*jumps")
    # At these places u² is 1, or has the mean 1 along the window.
    assert ground_state(domain).matrix_elements(function) == pytest.approx(integral, rel=1e-3)


@pytest.mark.collective
def test_a_warning_that_is_an_error_reaches_every_rank():
    with pytest.raises(RuntimeWarning, match="zero at every quadrature point"):
        ground_state("interval").matrix_elements(lambda x: x == 0.123)


@pytest.mark.parametrize("text", [True, False])
def test_a_window_that_one_gauss_point_meets(text):
    window = "abs(x - 0.4) < 0.001" if text else lambda x: abs(x - 0.4) < 0.001
    exact = 0.004 * np.sin(0.4 * np.pi) ** 2
    assert ground_state("interval").matrix_elements(window) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("domain", ["interval", "square", "cube"])
def test_a_jump_on_a_node(domain):
    spectrum = parshift.solve(domain, grid=11, lowest=1)
    assert spectrum.matrix_elements("x < 0.5") == pytest.approx(0.5, abs=1e-6)


def test_a_function_that_is_finer_than_the_mesh():
    # 4 sin²(πx) sin²(πy) is 4 at the centre, and curves by −8π² along each axis.
    width = 0.01
    found = ground_state("square").matrix_elements(f"exp(-((x-0.5)^2 + (y-0.5)^2) / {width}^2)")
    exact = np.pi * width**2 * (1 + np.exp(-((np.pi * width) ** 2))) ** 2
    assert found == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "tolerance"), [({"accuracy": 1e-10}, 1e-8), ({"grid": 4001}, 1e-3)]
)
def test_hydrogen(keywords, tolerance):
    atom = parshift.solve("radial:3,50", diffusion=0.5, potential="-1/r", lowest=2, **keywords)
    assert_allclose(np.diag(atom.matrix_elements("1/r")), [1, 1 / 4], rtol=tolerance)
    assert_allclose(np.diag(atom.matrix_elements("r")), [1.5, 6], rtol=tolerance)


def test_an_integral_that_diverges_is_not_passed_off():
    with pytest.warns(RuntimeWarning, match="has a pole"):
        ground_state("disk").matrix_elements("1/r^2")
    with pytest.raises(parshift.InputError, match="integrable"):
        parshift.solve("disk", grid=21, lowest=1).matrix_elements("1/r^2")


@pytest.mark.collective
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    ("function", "message"),
    [("sqrt(0.9 - x)", "function f is nan"), ("y", "y"), (None, "expression or a function")],
)
def test_bad_functions_are_refused_on_every_rank(function, message, order):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve("interval", grid=33, lowest=1, order=order).matrix_elements(function)


def test_a_file_without_its_density(tmp_path):
    parshift.solve("interval", grid=33, density=lambda x: 1 + x).save(tmp_path / "string.h5")
    with pytest.raises(parshift.InputError, match="density was a Python function"):
        parshift.load(tmp_path / "string.h5").matrix_elements("x")
