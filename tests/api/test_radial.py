"""radial:N against Bessel functions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import hyp0f1, jv

import parshift
from parshift.geometry.named import Radial


def wave_numbers(dim, count):
    order = dim / 2 - 1
    points = max(order, 0.1) + np.arange(0, 20 + 6 * count, 0.1)
    before = points[np.flatnonzero(np.diff(np.sign(jv(order, points))))[:count]]
    return np.array([brentq(lambda k: jv(order, k), x, x + 0.1, xtol=1e-14) for x in before])


def sphere_area(dim):
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


def mode(dim, wave, radii):
    """Of unit norm over the ball, and positive at the centre."""
    centre = (wave / 2) ** (dim / 2 - 1) / math.gamma(dim / 2)
    norm = math.sqrt(sphere_area(dim) / 2) * abs(jv(dim / 2, wave))
    return centre / norm * hyp0f1(dim / 2, -((wave * radii) ** 2) / 4)


@pytest.mark.collective
@pytest.mark.parametrize("dim", [1, 2, 3, 10, 50])
def test_values_and_normalised_modes_are_second_order_up_to_the_centre(dim):
    waves = wave_numbers(dim, 2)
    errors = []
    for grid in (201, 401):
        spectrum = parshift.solve(f"radial:{dim}", grid=grid, lowest=2)
        exact = mode(dim, waves[0], np.linspace(0, 1, grid))
        departure = np.abs(spectrum.eigenfunction(0) - exact).max() / exact[0]
        errors.append([*np.abs(spectrum.eigenvalues / waves**2 - 1), departure])
    assert max(errors[1]) < 2e-3
    if dim == 1:  # The cosine is exact at the nodes.
        assert errors[0].pop() + errors[1].pop() < 1e-8
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.1)


@pytest.mark.collective
@pytest.mark.parametrize(("dim", "count"), [(20, 60), (50, 30), (76, 4)])
def test_high_modes_do_not_swamp_the_ground_state_at_the_centre(dim, count):
    spectrum = parshift.solve(f"radial:{dim}", grid=1025, lowest=count)
    exact = mode(dim, wave_numbers(dim, 1)[0], np.linspace(0, 1, 1025))
    assert np.abs(spectrum.eigenfunction(0) - exact).max() < 1e-3 * exact[0]


@settings(max_examples=30)
@given(st.integers(1, 60), st.integers(2, 500))
def test_shells_fill_the_ball(dim, cells):
    volumes = Radial(dim).measure.mean_weight(np.arange(cells) / cells, 1 / cells) / cells
    ball = sphere_area(dim) / dim * (1 - 0.5 / cells) ** dim
    assert volumes.sum() == pytest.approx(ball, rel=1e-11, abs=0)


@pytest.mark.collective
@pytest.mark.parametrize(("dim", "solver"), [(2, "multigrid"), (5, "multigrid"), (30, "direct")])
def test_multigrid_is_used_while_single_precision_holds_the_shells(dim, solver):
    spectrum = parshift.solve(f"radial:{dim}", grid=1000, lowest=3, solver="multigrid", check=True)
    assert (spectrum.solver, spectrum.check.agrees) == (solver, True)
    assert spectrum.eigenvalues == pytest.approx(wave_numbers(dim, 3) ** 2, rel=1e-4)


@pytest.mark.collective
def test_x_and_r_are_the_radius_and_never_negative():
    # The oscillator's radial levels in three dimensions are (4 k + 3) times its frequency.
    spectrum = parshift.solve("radial:3", potential="2500*x*r", diffusion="1 + 0*sqrt(x)", lowest=2)
    assert spectrum.eigenvalues == pytest.approx([150, 350], rel=1e-4)
    assert spectrum.warnings == []


@pytest.mark.collective
@pytest.mark.parametrize("dim", [3, 20, 50])
def test_iterate_and_decompose_measure_over_the_ball(dim):
    wave = wave_numbers(dim, 1)[0]
    coefficient = math.sqrt(2 * sphere_area(dim)) / wave
    run = parshift.iterate(f"radial:{dim}", grid=801, shift=0.9 * wave**2)
    terms = parshift.decompose(f"radial:{dim}", grid=801, function=1, below=wave**2 + 1)
    assert abs(run.coefficient) == pytest.approx(coefficient, rel=1e-3)
    assert terms.coefficients == pytest.approx([coefficient], rel=1e-3)
    exact = coefficient * mode(dim, wave, np.linspace(0, 1, 801))
    assert np.abs(run.projection() - exact).max() < 1e-3 * exact[0]
    assert np.abs(terms.projection(0) - exact).max() < 1e-3 * exact[0]


def test_a_saved_result_loads_and_passes_the_check(parshift_cli, tmp_path):
    spectrum = parshift.solve("radial:7", grid=101, lowest=3, density="1 + r")
    spectrum.save(tmp_path / "ball.h5")
    assert (parshift.load(tmp_path / "ball.h5").eigenfunction(2) == spectrum.eigenfunction(2)).all()
    checked = parshift_cli("check", tmp_path / "ball.h5", ranks=2)
    assert checked.returncode == 0, checked.stderr


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        ("radial", "write radial:N"),
        ("radial:0", "positive"),
        ("radial:2.5", "whole number"),
        ("radial:100", r"at most --grid \d+"),
        ("radial:300", "floating point"),
        ("radial:1000", "floating point"),
        ("radial:1e308", "floating point"),
    ],
)
def test_refusals(domain, cause):
    with pytest.raises(parshift.InputError, match=cause):
        parshift.solve(domain, grid=1001)
