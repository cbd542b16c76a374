"""Error bars where a coefficient has a feature that grids can miss or misplace."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import brentq

import parshift
from parshift.api.problem import make_problem

from oracles import assert_within_bars

CHESSBOARD = "where((x-1)*(y-1)>0 and max(abs(x-1),abs(y-1))<0.5,100,1)"


def well_level(depth, width, low, high):
    """By shooting across the interval (-10, 10), which has the well from 0 to `width`."""

    def at_the_end(value):
        state = np.array([0, 1], complex)
        for length, potential in ((10, 0), (width, -depth), (10 - width, 0)):
            k = np.sqrt(complex(value - potential))
            cos, sin = np.cos(k * length), np.sin(k * length)
            state = np.array([[cos, sin / k], [-k * sin, cos]]) @ state
        return state[0].real

    return brentq(at_the_end, low, high, xtol=1e-13)


def test_the_allowance_for_a_jump_follows_the_jump():
    grids = [101, 201, 401, 801]
    study = parshift.refine("interval:-10,10", potential="-3*(0<x<2.02)", grids=grids, lowest=2)
    exact = [well_level(3, 2.02, -2.9, -1), well_level(3, 2.02, -1, -0.01)]
    assert (abs(study.eigenvalues - exact) <= study.errors).all() and study.errors.max() < 0.05


@settings(max_examples=4)
@given(
    st.sampled_from(["-30*(0.203<{x}<0.702)", "40*abs({x}-0.41)", "50*{x}^2"]),
    st.floats(-300, 300),
    st.sampled_from([1e-3, 0.7, 50]),
)
def test_a_constant_in_the_potential_or_other_units_change_no_bar(potential, constant, length):
    def bars(constant, length):
        scaled = f"({potential.format(x=f'(x/{length})')} + {constant}) / {length}^2"
        study = parshift.refine(
            f"interval:0,{length}", potential=scaled, grids=[81, 121, 161], lowest=2
        )
        return study.errors * length**2

    plain = bars(0, 1)
    assert np.isfinite(plain).all()
    assert bars(constant, length) == pytest.approx(plain, rel=1e-3, abs=1e-8)


@pytest.mark.parametrize(
    ("dim", "text", "width"),
    [
        (2, "1 + 1e5*(hypot(x-0.5, y-0.5) < 1.5e-3)", 3e-3),
        (2, "1 + 1e5*((x-0.31)^2 + (y-0.7)^2 < 1e-10)", 2e-5),
        (2, "1 + 1e7*exp(-((x-0.503)^2 + (y-0.2)^2) / 1e-8)", 1.7e-4),
        (2, "2 + x - (abs(x + y - 0.777) < 1e-5)", 2e-5),
        (3, "1 + 1e9*(0.3 < x < 0.3001 and 0.6 < y < 0.6001 and abs(z - 0.21) < 5e-5)", 1e-4),
        (1, "1 + 1/(1e-12 + (x - 0.3)^2)", 2e-6),
        (2, "1 + 1e5*(hypot(x-0.5, y-0.5) < 0.2)", None),
        (2, "1 + 1e5*(x > 0.3 and y > x)", None),
        (3, "1 + 1e5*(r > 0.7) + abs(x - 0.5)", None),
        (2, "99 + log(hypot(x - 0.3, y - 0.4))", None),
        (2, "2 + sin(20*x) * cos(9*y)", None),
    ],
)
def test_narrow_features_are_found_with_their_width(dim, text, width):
    domain = ["interval", "square", "cube"][dim - 1]
    problem = make_problem(domain, MPI.COMM_SELF, density=text)
    found = min((each.widths.min() for _, each in problem.survey.features), default=None)
    assert found is None if width is None else width / 2.5 < found <= 1.1 * width


@pytest.mark.parametrize(
    ("domain", "density"),
    [
        ("annulus:0.5,1", "1 + 3e2*exp(-((x - 0.13)/3e-4)^2)"),
        ("square", lambda x, y: 1 + 1e3 * np.exp(-(((x + 0.6 * y - 0.7123) / 1e-4) ** 2))),
        ("square", lambda x, y: 1 + 1e3 * (np.abs(x - 0.3) < 1e-4)),
    ],
)
def test_every_scheme_knows_of_a_thin_layer(domain, density):
    layer = {"density": density, "lowest": 1}
    assert "does not resolve the density" in parshift.solve(domain, grid=21, **layer).warnings[0]
    assert "does not resolve" in parshift.solve(domain, grid=11, order=4, **layer).warnings[0]


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    ("well", "density"), [("0", 1), ("0", 1e-3), ("2e3*((x-0.5)^2 + (y-0.5)^2)", 1)]
)
def test_a_spot_where_the_mode_is_large_draws_a_warning(well, density, order):
    """Its integral is 0.31. To first order, that moves each of these eigenvalues by 5 or 6 %."""
    potential = f"{well} + 1e6*exp(-((x-0.51)^2 + (y-0.5)^2) / 1e-7)"
    result = parshift.solve(
        "square", potential=potential, density=density, lowest=1, grid=31, order=order
    )
    assert "does not resolve" in result.warnings[0]


def test_a_function_that_fails_outside_the_domain_is_surveyed_too():
    def density(x, y):
        if (np.hypot(x, y) > 1 + 1e-9).any():
            raise ValueError("outside the table")
        return 1 + 1e3 * np.exp(-(((x - 0.13) / 1e-4) ** 2))

    warnings = parshift.solve("disk", density=density, grid=11, order=4, lowest=1).warnings
    assert "does not resolve" in warnings[0]


def test_a_small_heavy_spot_is_not_lost():
    """2 sin(πx) sin(πy) is nearly 2 on the spot, and its Rayleigh quotient is an upper bound."""
    spot = {"density": "1 + 1e5*(hypot(x-0.5, y-0.5) < 1.5e-3)", "lowest": 1}
    bound = 2 * np.pi**2 / (1 + 3.99e5 * np.pi * 1.5e-3**2)
    assert parshift.refine("square", accuracy=1e-4, **spot).eigenvalues[0] < bound
    assert np.isinf(parshift.refine("square", grids=[26, 32, 40, 50], **spot).errors[0])
    assert "does not resolve the density" in parshift.solve("square", grid=26, **spot).warnings[0]


@pytest.mark.collective
def test_what_one_grid_sees_of_a_python_function_binds_the_others():
    def density(x, y):
        return 1 + 1e8 * (np.hypot(x - 0.5, y - 0.5) < 1e-4)

    study = parshift.refine("square", density=density, grids=[17, 26, 32, 40], lowest=1)
    assert np.isinf(study.errors[0]) and "smallest feature" in study.warnings[-1]


def test_splines_find_a_narrow_gaussian():
    """It is nearly the potential −2 δ(x), whose bound state has the eigenvalue −1."""
    well = "-2e7 / sqrt(pi) * exp(-((x - 0.123) / 1e-7)^2)"
    result = parshift.solve("interval:-20,20", potential=well, lowest=1, accuracy=1e-5)
    assert_within_bars(result, [-1], 1e-5)


@pytest.mark.parametrize(("domain", "across"), [("interval", 0), ("box:1,0.2", 25 * np.pi**2)])
def test_splines_find_a_peak_on_the_edge_of_a_cell(domain, across):
    """With the potential −4 δ(x − 1/2), the ground state along x is a hat, of eigenvalue 0."""

    def well(x, *_):
        return -4 / (2e-3 * np.sqrt(np.pi)) * np.exp(-(((x - 0.5) / 2e-3) ** 2))

    result = parshift.solve(domain, potential=well, lowest=1, accuracy=1e-3)
    assert result.eigenvalues[0] == pytest.approx(across, abs=0.3)


def test_a_layer_too_thin_for_splines_is_a_failure():
    with pytest.raises(parshift.ConvergenceError, match=r"layer .* wide near") as failure:
        parshift.solve("square", density="1 + 3e4*exp(-((x-0.3)/1e-5)^2)", lowest=1, accuracy=1e-3)
    assert failure.value.result.errors[0] > 5
    traced = parshift.solve(
        "square", density="1 + 1e3*(abs(x-0.3) < 1e-4)", lowest=1, accuracy=1e-4
    )
    assert traced.eigenvalues[0] < 2 * np.pi**2 / (1 + 0.39 * np.sin(0.3 * np.pi) ** 2)


def test_three_grids_of_differing_cells_may_line_up_by_accident():
    ridge = {"density": "1 + 9.234*exp(-((x-0.6)/0.0436)^2)", "lowest": 2}
    study = parshift.refine("box:1,1.3", grids=[41, 61, 81], **ridge)
    splines = parshift.solve("box:1,1.3", accuracy=1e-6, **ridge)
    assert (abs(study.eigenvalues - splines.eigenvalues) <= study.errors).all()


@pytest.mark.parametrize(
    "diffusion",
    [
        CHESSBOARD,
        "where(abs(y - 1.2*x + 0.2) < 0.2*abs(x - 1), 1e3, 1)",
        lambda x, y: np.where((x - 1) * (y - 1) > 0, 100, 1),
    ],
)
def test_materials_that_meet_at_a_point_get_no_bar_from_differences(diffusion):
    study = parshift.refine("box:2,2", diffusion=diffusion, grids=[20, 30, 40], lowest=1)
    assert np.isinf(study.errors[0]) and "meet at a point" in study.warnings[-1]


def test_splines_take_over_there():
    study = parshift.refine("box:2,2", diffusion=CHESSBOARD, lowest=1, accuracy=2e-2)
    assert abs(study.eigenvalues[0] - 5.516) <= study.errors[0] < 0.11
    assert "meet at a point" in parshift.solve("box:2,2", diffusion=CHESSBOARD, grid=40).warnings[0]
