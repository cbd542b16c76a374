"""dλ/dname against closed forms, from the modes and from differences of solves."""

import csv

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, jnp_zeros, y0, y1

import parshift
from parshift.studies import derivatives

PI2 = np.pi**2


def solved(domain, a, **options):
    return parshift.solve(domain, parameters={"a": a}, derivatives=True, **options)


def check(spectrum, exact, tolerance=1e-6):
    """The slopes are within the tolerance, and within bars that are not far wider."""
    misses, size = np.abs(spectrum.derivatives["a"] - exact), np.abs(exact).max()
    assert (misses <= tolerance * size).all()
    assert (misses <= spectrum.derivative_errors["a"]).all()
    assert (spectrum.derivative_errors["a"] <= 30 * tolerance * size).all()


def slope_of_root(equation, a, bracket):
    """Of λ = k², where equation(k, a) = 0, by the implicit function theorem."""
    k, h = brentq(equation, *bracket, args=(a,), xtol=1e-15), 1e-3
    weights, steps = np.array([1, -8, 8, -1]), h * np.array([-2, -1, 1, 2])
    return -2 * k * (weights @ equation(k, a + steps)) / (weights @ equation(k + steps, a))


@pytest.fixture
def from_modes(monkeypatch):
    """Differences would hide a fault of the volume form, by taking over."""
    monkeypatch.delattr(derivatives.Differences, "slopes")


@pytest.fixture
def by_differences(monkeypatch):
    monkeypatch.setattr(derivatives, "perturbation_slopes", lambda *_: {})


@pytest.fixture(params=["from_modes", "by_differences"])
def either_way(request):
    request.getfixturevalue(request.param)


@pytest.mark.collective
@pytest.mark.usefixtures("either_way")
def test_a_crossing_gives_its_branches_though_the_selection_cuts_it():
    check(solved("box:a,1", 1, lowest=2, accuracy=1e-8), -2 * PI2 * np.array([1, 4]))


@pytest.mark.usefixtures("either_way")
def test_a_crossing_nearby_does_not_mix_the_slopes():
    a = 1 - 1e-5
    check(solved("box:a,1", a, index=(2, 3), accuracy=1e-8), -2 * PI2 * np.array([1, 4]) / a**3)


@pytest.mark.usefixtures("from_modes")
def test_the_radius_of_a_disk():
    zeros = np.array([jn_zeros(m, 1)[0] for m in (0, 1, 1)])
    check(solved("disk:a", 1.3, lowest=3, accuracy=1e-8), -2 * zeros**2 / 1.3**3)


@pytest.mark.usefixtures("from_modes")
def test_the_strength_of_an_oscillator():
    spectrum = solved("interval:-8,8", 2, potential="a*x^2", lowest=3, accuracy=1e-8)
    check(spectrum, np.array([1, 3, 5]) / np.sqrt(8))


@pytest.mark.usefixtures("from_modes")
def test_robins_coefficient_and_a_wall_that_has_one():
    exact = slope_of_root(lambda k, a: k * j1(k) - a * j0(k), 2, (1, 2.4))
    check(solved("disk", 2, robin="a", lowest=1, accuracy=1e-8), exact)
    exact = slope_of_root(lambda k, a: k * j1(k * a) - 2 * j0(k * a), 1, (1, 2.4))
    check(solved("disk:a", 1, robin="2", lowest=1, accuracy=1e-8), exact)


@pytest.mark.usefixtures("from_modes")
def test_the_field_in_the_levels_of_fock_and_darwin():
    """λ = 2 (|m| + 1) √(1 + B² / 4) − mB."""
    spectrum = solved("disk:5", 0.5, potential="r^2", magnetic="a", lowest=3, accuracy=1e-7)
    check(spectrum, np.array([1, 2, 2]) * 0.5 / np.sqrt(4.25) + [0, -1, 1])


@pytest.mark.usefixtures("from_modes")
def test_a_field_splits_the_real_modes_of_a_disk():
    check(solved("disk", 0, magnetic="a", lowest=3, accuracy=1e-8), [0, -1, 1])


@pytest.mark.usefixtures("either_way")
def test_a_bloch_vector_at_the_edge_of_the_zone():
    spectrum = solved("interval", np.pi, periodic="x", bloch="a", lowest=2, accuracy=1e-8)
    check(spectrum, [-2 * np.pi, 2 * np.pi])


@pytest.mark.usefixtures("from_modes")
def test_a_period_under_a_fixed_bloch_vector():
    spectrum = solved("interval:0,a", 1, periodic="x", bloch="1", lowest=2, accuracy=1e-8)
    check(spectrum, [0, -4 * np.pi * (2 * np.pi - 1)])


@pytest.mark.usefixtures("from_modes")
def test_an_interface_on_a_line():
    def equation(k, a):
        inner, outer = k * a / 2, k * (1 - a)
        return 2 * np.cos(inner) * np.sin(outer) + np.sin(inner) * np.cos(outer)

    spectrum = solved("interval", 0.4, diffusion="1 + 3*(x < a)", lowest=1, accuracy=1e-8)
    check(spectrum, slope_of_root(equation, 0.4, (3, 6)))


@pytest.mark.collective
@pytest.mark.usefixtures("from_modes")
def test_the_core_of_a_disk():
    def equation(k, a):
        outer, slope = (f(k * a) * y0(k) - g(k * a) * j0(k) for f, g in ((j0, y0), (j1, y1)))
        return 2 * j1(k * a / 2) * outer - j0(k * a / 2) * slope

    spectrum = solved("disk", 0.4, diffusion="1 + 3*(r < a)", lowest=1, accuracy=1e-8)
    check(spectrum, slope_of_root(equation, 0.4, (2, 3.5)))


@pytest.mark.collective
@pytest.mark.usefixtures("from_modes")
def test_an_l_shape_whose_inner_corner_moves():
    shape, options = "x < a or y < a/2", {"box": "-1:1,-1:1", "lowest": 2}
    before, after = (
        parshift.solve(shape, parameters={"a": a}, accuracy=1e-11, **options).eigenvalues
        for a in (0.2 - 3e-4, 0.2 + 3e-4)
    )
    slopes = solved(shape, 0.2, accuracy=1e-8, **options).derivatives["a"]
    assert slopes == pytest.approx((after - before) / 6e-4, rel=1e-6)


@pytest.mark.usefixtures("from_modes")
def test_the_radius_of_a_cylinder():
    spectrum = solved("box:a,1", 1, revolve=1, lowest=1, accuracy=1e-8)
    check(spectrum, -2 * jn_zeros(1, 1) ** 2)


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("(x > 0.3)", 0.7 + np.sin(0.6 * np.pi) / (2 * np.pi)),
        (
            "1000*exp(-(1000*(x - 0.3))^2)",
            np.sqrt(np.pi) * (1 - np.cos(0.6 * np.pi) * np.exp(-PI2 / 1e6)),
        ),
    ],
)
def test_a_term_that_the_space_knows_nothing_of(term, exact):
    check(solved("interval", 0, potential=f"a*{term}", lowest=1, accuracy=1e-8), exact, 1e-5)


def test_a_parameter_at_0_whose_unit_is_far_from_1():
    spectrum = solved("interval:0,1e-8", 0, potential="1e17 + 1e19*a*x", lowest=1, accuracy=1e-8)
    check(spectrum, 0.5e11)


def test_the_end_of_a_range_is_differenced_on_one_side():
    spectrum = solved("interval", 0, potential="sqrt(a)^2*x", lowest=1, accuracy=1e-8)
    check(spectrum, 0.5, 1e-5)


def test_a_kink_is_within_the_bar():
    spectrum = solved("interval", 0, potential="100*abs(a)", lowest=1, grid=17)
    assert spectrum.derivative_errors["a"][0] >= 100
    assert "derivative with respect to a is uncertain" in spectrum.warnings[-1]


def test_a_whole_number_has_no_derivative():
    with pytest.raises(parshift.InputError, match="no derivative with respect to a"):
        solved("square", 1, revolve="a", lowest=1, grid=17)


def test_a_grid_gives_the_slopes_of_its_own_eigenvalues():
    spectrum = solved("interval", 2, diffusion="a", grid=17, lowest=2)
    check(spectrum, (32 * np.sin(np.pi * np.array([1, 2]) / 32)) ** 2)


def test_a_wall_that_moves_over_a_grid_has_the_domains_slope_within_its_bar():
    spectrum = solved("box:a,1", 1.02, grid=49, lowest=3)
    check(spectrum, -2 * PI2 * np.array([1, 4, 1]) / 1.02**3, 5e-3)


def test_they_are_printed_and_saved(tmp_path):
    options = {"potential": "b + a*x", "parameters": {"b": 1, "a": 0}, "lowest": 2}
    spectrum = parshift.solve("interval", accuracy=1e-8, derivatives=True, **options)
    assert spectrum.to_dict()["eigenpairs"][1]["derivatives"] == pytest.approx({"b": 1, "a": 0.5})
    assert str(spectrum).splitlines()[3].split()[-4:] == [
        "d/db",
        "d/db_error",
        "d/da",
        "d/da_error",
    ]
    spectrum.save(tmp_path / "slopes.csv")
    with open(tmp_path / "slopes.csv") as stream:
        assert [float(row["d/da"]) for row in csv.DictReader(stream)] == pytest.approx([0.5, 0.5])
    spectrum.save(tmp_path / "slopes.h5")
    loaded = parshift.load(tmp_path / "slopes.h5")
    assert list(loaded.parameters.items()) == [("b", 1), ("a", 0)]
    assert loaded.to_dict() == spectrum.to_dict()


def test_an_empty_selection_and_one_without_modes():
    assert solved("interval:0,a", 1, between=(1, 2), accuracy=1e-6).derivatives["a"].size == 0
    spectrum = solved("interval:0,a", 1, lowest=1, accuracy=1e-8, eigenfunctions=False)
    check(spectrum, -2 * PI2)
    with pytest.raises(parshift.InputError, match="eigenfunctions=False"):
        spectrum.eigenfunction(0)


@pytest.mark.parametrize("walls", [{}, {"neumann": "all"}])
@pytest.mark.usefixtures("from_modes")
def test_the_boundary_integral_makes_up_for_a_velocity_that_does_not_fit(monkeypatch, walls):
    monkeypatch.setattr(derivatives.velocity, "_DEGREES", (0,))
    monkeypatch.setattr(derivatives, "_DIFFERENCE_ERROR_FACTOR", np.inf)
    zero = jn_zeros(1, 1)[0] if not walls else jnp_zeros(1, 1)[0]
    spectrum = solved("disk:a", 1, index=(2, 3), accuracy=1e-10, **walls)
    check(spectrum, -2 * zero**2 * np.ones(2), 1e-5)


@pytest.mark.parametrize(
    ("problem", "value", "slope"),
    [
        ({"potential": "tanh(1e3*a)"}, 0, 1e3),
        ({"potential": "tanh(a/1e-9)"}, 0, 1e9),
        ({"potential": "tanh(a/1e-9)"}, 1e-9, 1e9 / np.cosh(1) ** 2),
        ({"potential": "sin(1e12*a)"}, 0, 1e12),
        ({"potential": "abs(a - 1)"}, 1.00001, 1),
        ({"domain": "interval:0,1 + tanh(1e7*a)/1000"}, 0, -2e4 * np.pi**2),
    ],
)
def test_the_bar_holds_if_the_parameter_acts_on_a_small_scale(problem, value, slope):
    asked = {"parameters": {"a": value}, "lowest": 1, "accuracy": 1e-7, "derivatives": True}
    result = parshift.solve(**{"domain": "interval"} | problem, **asked)
    assert abs(result.derivatives["a"][0] - slope) <= result.derivative_errors["a"][0] < abs(slope)
