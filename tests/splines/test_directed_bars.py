"""The error bars with fields, Bloch phases, tensors, an axis, and a diffusion that vanishes."""

import math

import numpy as np
import pytest
from scipy.special import jv

import parshift
from benchmarks.calibration import exact, exact_directed
from benchmarks.calibration.exact_directed import bessel_modes, layered_cell, power_law, round_flux


def circling(flux, x="x", y="y"):
    return f"[-({flux})*{y}/({x}^2 + {y}^2), {flux}*{x}/({x}^2 + {y}^2)]"


def assert_within_bars(spectrum, values):
    expected = np.sort(values)[: len(spectrum.eigenvalues)]
    assert (np.abs(spectrum.eigenvalues - expected) <= spectrum.errors + 1e-12 * expected).all()


def best_effort(domain, **keywords):
    try:
        return parshift.solve(domain, **keywords)
    except parshift.ConvergenceError as error:
        return error.result


@pytest.mark.collective
def test_a_jump_across_the_period_of_a_line_is_an_interface():
    layers = "where(x < 0.3, 1, 30)"
    spectrum = parshift.solve(
        "interval", periodic="x", bloch=2.5, diffusion=layers, lowest=3, accuracy=1e-8
    )
    assert_within_bars(spectrum, layered_cell([(0.3, 1, 0, 1), (0.7, 30, 0, 1)], 2.5))


@pytest.mark.collective
@pytest.mark.parametrize(("axis", "bloch"), [("x", "[1, 0.5]"), ("y", "[0.5, 1]")])
def test_a_jump_across_a_periodic_face_is_an_interface(axis, bloch):
    coefficients = {"diffusion": f"where({axis} < 0.3, 1, 2)", "density": f"1 + 8*({axis} < 0.3)"}
    spectrum = parshift.solve(
        "square", periodic="x,y", bloch=bloch, **coefficients, lowest=4, accuracy=1e-8
    )
    layers, waves = [(0.3, 1, 0, 9), (0.7, 2, 0, 1)], 0.5 + 2 * math.pi * np.arange(-2, 3)
    assert_within_bars(spectrum, [x for k in waves for x in layered_cell(layers, 1, k)])
    assert spectrum.unknowns < 2000


@pytest.mark.collective
def test_the_bands_of_a_square_rod_do_not_depend_on_its_place_in_the_cell():
    rods = "x < 0.4 and y < 0.3", "abs(x - 0.5) < 0.2 and abs(y - 0.5) < 0.15"
    keywords = {"periodic": "x,y", "bloch": "[1, 2]", "lowest": 2, "accuracy": 1e-6}
    at_corner, inside = (
        parshift.solve("square", density=f"where({rod}, 5, 1)", **keywords) for rod in rods
    )
    assert (
        abs(at_corner.eigenvalues - inside.eigenvalues) <= at_corner.errors + inside.errors
    ).all()


@pytest.mark.slow
def test_a_jump_across_the_periodic_face_of_a_solid_is_named_and_in_the_bars():
    cell = {"periodic": "x,y,z", "bloch": "[2, 0, 0]", "diffusion": "where(x < 0.3, 1, 1000)"}
    with pytest.raises(parshift.ConvergenceError, match="jumps across a periodic face") as caught:
        parshift.solve("cube", **cell, lowest=1, accuracy=0.1, effort=0.01)
    assert_within_bars(caught.value.result, layered_cell([(0.3, 1, 0, 1), (0.7, 1000, 0, 1)], 2))


@pytest.mark.collective
@pytest.mark.parametrize("flux", [0.02, -0.9, 2.5])
def test_a_flux_line_of_any_strength_is_resolved(flux):
    field, disk = circling(flux, "(x - 0.137)"), "hypot(x - 0.137, y) < 1"
    spectrum = parshift.solve(
        disk, box="-1:1.3,-1:1", vector_potential=field, lowest=2, accuracy=1e-5
    )
    assert_within_bars(spectrum, round_flux(flux))


@pytest.mark.collective
def test_a_mode_winds_round_a_flux_line_of_more_than_a_quantum():
    spectrum = parshift.solve("disk", vector_potential=circling(2.1), lowest=1, accuracy=1e-5)
    wave, angles = math.sqrt(min(round_flux(2.1))), np.array([0.0, 1.0, 2.5, 4.0])
    radii = np.array([0.5, 0.01, 0.3, 0.8])
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    values, expected = spectrum.evaluate(0, points), jv(0.1, wave * radii) * np.exp(2j * angles)
    np.testing.assert_allclose(values / values[0], expected / expected[0], atol=1e-3)
    gradients = spectrum.gradient(0, points)
    turning = points[:, 0] * gradients[:, 1] - points[:, 1] * gradients[:, 0]
    np.testing.assert_allclose(turning / values, 2j, atol=1e-2)


def test_a_flux_line_at_another_pole_gets_no_core():
    spectrum = best_effort(
        "disk",
        vector_potential=circling(0.03),
        potential="0.0016/r^2",
        lowest=1,
        accuracy=1e-4,
        effort=0.02,
    )
    assert_within_bars(spectrum, exact.bessel([0.05]))


@pytest.mark.slow
def test_a_weak_flux_line_through_a_solid_is_in_the_bars():
    field = f"{circling(0.002)[:-1]}, 0]"
    spectrum = parshift.solve("cylinder:1,1", vector_potential=field, lowest=1, accuracy=0.3)
    assert_within_bars(spectrum, np.add(round_flux(0.002), math.pi**2))


def test_a_strong_field_finds_the_modes_along_a_free_wall():
    spectrum = parshift.solve("disk", neumann="all", magnetic=60, lowest=2, accuracy=1e-2)
    assert_within_bars(spectrum, exact_directed.in_field(60, range(40), 0.0))
    assert spectrum.unknowns < 6000


@pytest.mark.parametrize(
    "keywords",
    [
        {"revolve": 1, "vector_potential": "[0, 0, 0.99/x]"},
        {"revolve": 0, "potential": "1e-4/x^2"},
        {"diffusion": "x", "density": "x", "potential": "1e-4/x"},
    ],
)
def test_a_weak_barrier_along_an_axis_is_in_the_bars(keywords):
    spectrum = parshift.solve("square", **keywords, lowest=1, accuracy=0.1)
    assert_within_bars(spectrum, np.add(exact.bessel([0.01]), math.pi**2))


def test_a_thin_wire_along_the_axis_is_in_the_bars():
    spectrum = best_effort(
        "x > 1e-6", box="0:1,0:1", revolve=0, lowest=1, accuracy=0.03, effort=0.01
    )
    assert_within_bars(spectrum, np.add(bessel_modes([0], 2, 1e-6), math.pi**2))


@pytest.mark.collective
def test_a_wall_holds_the_modes_where_the_diffusion_vanishes_slowly():
    spectrum = parshift.solve("square", diffusion="x^0.3", density="x^0.3", lowest=1, accuracy=0.03)
    assert_within_bars(spectrum, np.add(exact.bessel([0.35]), math.pi**2))
    assert spectrum.unknowns < 5000


def test_a_tensor_that_vanishes_across_a_wall_leaves_it_free():
    spectrum = parshift.solve("square", diffusion="[x, 1]", lowest=2, accuracy=1e-8)
    assert_within_bars(spectrum, np.add(power_law(1), math.pi**2))


def test_a_diffusion_that_vanishes_on_a_curved_wall_needs_no_fine_grid():
    spectrum = parshift.solve("disk", diffusion="1 - r^2", lowest=4, accuracy=1e-8)
    assert_within_bars(spectrum, [0, 2, 2, 4])
    assert spectrum.unknowns < 1000


def test_a_diffusion_may_vanish_at_a_quadrature_point():
    spectrum = parshift.solve("disk", diffusion="r^1.1", lowest=6, accuracy=1e-6)
    assert_within_bars(spectrum, power_law(1.1, map(abs, range(-5, 6)), 2))


@pytest.mark.parametrize("diffusion", ["x^2", "x^0.9999", "x + 1e-14"])
def test_what_no_grading_resolves_is_not_reported_as_reached(diffusion):
    """The first has a continuous spectrum. The others differ from x only within 1e-14 of 0."""
    with pytest.raises(parshift.ConvergenceError, match="not reached"):
        parshift.solve("interval", diffusion=diffusion, lowest=1, accuracy=1e-5)
