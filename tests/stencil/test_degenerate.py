"""What a plain grid says of itself where the diffusion vanishes, or the density."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros, jv, y0

import parshift

pytestmark = pytest.mark.collective
J0 = jn_zeros(0, 1)[0] ** 2


def power_law(power):
    """The lowest eigenvalue of the unit interval with a = x^power."""
    order = abs(1 - power) / (2 - power)
    return ((2 - power) / 2 * brentq(lambda k: jv(order, k), 2, 5)) ** 2


def with_floor(floor):
    """The same with a = x + floor."""

    def cross(value):
        near, far = 2 * np.sqrt(value * np.array([floor, 1 + floor]))
        return j0(near) * y0(far) - y0(near) * j0(far)

    return brentq(cross, 1.4, 4)


def distance(result, exact):
    return np.abs(result.eigenvalues / exact - 1).max()


@pytest.mark.parametrize(
    ("domain", "asked", "exact", "place"),
    [
        ("square", {"diffusion": "x", "density": "x", "grid": 33}, J0 + np.pi**2, "(0, "),
        *(("interval", {"diffusion": f"x^{b}"}, power_law(b), "(0)") for b in (0.1, 0.5, 1, 1.5)),
        ("interval", {"diffusion": "x + 1e-6"}, with_floor(1e-6), "(0)"),
        ("interval:-1,1.1", {"diffusion": "abs(x)", "grid": 300}, J0 / 4.4, "(0)"),
        ("cube", {"diffusion": "z", "density": "z", "grid": 15}, J0 + 2 * np.pi**2, ", 0)"),
        ("square", {"diffusion": "[1, y]", "grid": 33}, J0 / 4 + np.pi**2, ", 0)"),
        ("square", {"diffusion": "x^0.5", "neumann": "x > 0 and x < 1"}, power_law(0.5), "(0, "),
    ],
)
def test_the_true_distance_is_stated(domain, asked, exact, place):
    result = parshift.solve(domain, lowest=1, **asked)
    assert 0.75 < distance(result, exact) / result._grid_error < 1.1
    assert all(words in result.warnings[0] for words in ("diffusion", place, "--accuracy"))


def test_the_grid_keeps_its_own_eigenvalue():
    conductances = (np.arange(40) + 0.5) * 40
    matrix = np.diag(conductances[1:] + conductances[:-1]) - np.diag(conductances[1:-1], -1)
    result = parshift.solve("interval", diffusion="x", grid=41, lowest=3)
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(matrix)[:3], rtol=1e-11)


@pytest.mark.parametrize(("domain", "grid"), [("interval:-1,1", 200), ("disk", 33), ("ball", 13)])
def test_an_eigenvalue_that_should_be_zero(domain, grid):
    result = parshift.solve(domain, diffusion="1 - r^2", grid=grid, lowest=1)
    assert "eigenvalue 1 is about 0, not" in result.warnings[0]
    assert "may be far from them" in str(result)


def test_a_continuous_spectrum_is_named():
    result = parshift.solve("interval", diffusion="x^2", grid=100, lowest=1)
    assert "continuous" in result.warnings[0]
    assert "may be far from them" in str(result)


def test_a_steep_diffusion_that_the_grid_resolves():
    result = parshift.solve("interval", diffusion="x + 0.01", lowest=1)
    assert 0.7 < distance(result, with_floor(0.01)) / result._grid_error < 1.3
    assert not result.warnings


def test_a_free_wall_needs_no_warning():
    result = parshift.solve("interval", diffusion="x", neumann="x < 0.5", lowest=1)
    assert distance(result, J0 / 4) < 1.5 * result._grid_error < 1e-4
    assert not result.warnings


def test_a_thin_wire_along_the_axis():
    wave = brentq(lambda k: j0(k * 1e-6) * y0(k) - y0(k * 1e-6) * j0(k), 2.41, 3)
    result = parshift.solve("x > 1e-6", box="0:1,0:1", revolve=0, grid=41, lowest=1)
    assert 0.75 < distance(result, wave**2 + np.pi**2) / result._grid_error < 1.1
    assert "a wall goes round the axis" in result.warnings[0]


def test_a_zero_on_a_node_names_the_remedy():
    with pytest.raises(parshift.InputError, match=r"diffusion is 0 at x = 0;.*--accuracy"):
        parshift.solve("interval:-1,1", diffusion="abs(x)", grid=11)


def test_a_massless_part_takes_splines():
    """The mode is sin(k x), and then a straight line, so tan(k / 2) = −k / 2."""
    exact = (2 * brentq(lambda t: np.tan(t) + t, 1.6, 3)) ** 2
    result = parshift.solve("interval", density="where(x < 0.5, 1, 0)", lowest=1)
    assert result.eigenvalues[0] == pytest.approx(exact, rel=1e-8)
    assert "density that is 0" in result.warnings[0]


@pytest.mark.parametrize("power", [0.02, 0.5, 1])
def test_extrapolation_gives_no_bar(power):
    grids = [18, 34, 50, 66, 98]
    result = parshift.refine("interval", diffusion=f"x^{power}", grids=grids, lowest=1)
    assert np.isinf(result.errors).all()
    assert "the diffusion vanishes" in result.warnings[0]


def test_the_algorithms_of_the_paper_warn_too():
    iteration = parshift.iterate("interval", diffusion="x", shift=1, grid=65)
    expansion = parshift.decompose("interval", diffusion="x", function="1", below=5, grid=65)
    for result in (iteration, expansion):
        assert any("the diffusion falls to 0" in each for each in result.warnings)
