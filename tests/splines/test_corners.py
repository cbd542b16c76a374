"""Corner functions, on sectors of the disk, whose modes are J_ν(kr) times a function of θ."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import jv, jvp
from wall_oracles import peer

import parshift
from benchmarks import shapes
from benchmarks.calibration import exact, exact_walls, published
from benchmarks.calibration.exact_materials import quartered_disk
from benchmarks.hp import references
from benchmarks.hp.random_polygons import polygon
from parshift.file_check.driver import verify_file
from parshift.splines import corner_assembly
from parshift.splines import kernels as spline_kernels
from parshift.splines.corners import kernels

from oracles import assert_within_bars

BOX, ANGLE, START = "-1.03:1.01,-1.02:1.05", 5.1, 0.4
SECTOR = {"domain": shapes.sector(ANGLE, START), "box": BOX}


def ground_state(r, angle):
    """The value of the sector's, and its gradient."""
    order, wave = math.pi / ANGLE, math.sqrt(min(exact.sector(ANGLE)))
    size, phase = 2 / math.sqrt(ANGLE) / abs(jvp(order, wave)), order * (angle - START)
    outward = wave * jvp(order, wave * r) * np.sin(phase)
    around = order / r * jv(order, wave * r) * np.cos(phase)
    slope = size * (outward + 1j * around) * np.exp(1j * angle)
    return size * jv(order, wave * r) * np.sin(phase), np.column_stack([slope.real, slope.imag])


@pytest.mark.collective
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_few_functions_replace_the_grading(solver):
    result = parshift.solve("lshape", lowest=6, accuracy=1e-9, solver=solver)
    assert_within_bars(result, published.LSHAPE.eigenvalues[:6], 1e-9, 1e-12)
    assert result.unknowns < 1500


@pytest.mark.collective
def test_the_mode_is_right_up_to_the_corner_and_in_its_file(shared_tmp):
    result = parshift.solve(**SECTOR, lowest=1, accuracy=1e-10)
    result.save(shared_tmp / "sector.h5")
    r, angle = np.geomspace(1e-7, 0.9, 60), START + ANGLE * np.linspace(0.01, 0.99, 60)[::-1]
    points, (values, slopes) = np.c_[r * np.cos(angle), r * np.sin(angle)], ground_state(r, angle)
    square = quad(lambda r: r**3 * ground_state(r, START + ANGLE / 2)[0] ** 2 * ANGLE / 2, 0, 1)[0]
    for each in (result, parshift.load(shared_tmp / "sector.h5")):
        assert_allclose(each.evaluate(0, points), values, atol=1e-6)
        assert_allclose(each.gradient(0, points), slopes, rtol=1e-4, atol=1e-4)
        assert_allclose(each.matrix_elements("r^2"), [[square]], rtol=1e-7)
    x, y = np.meshgrid(*result.coordinates)
    turned = START + (np.arctan2(y, x) - START) % (2 * np.pi)
    expected = ground_state(np.hypot(x, y).ravel() + 1e-300, turned.ravel())[0].reshape(x.shape)
    assert_allclose(result.eigenfunction(0), expected * result.inside, atol=1e-6)
    pytest.importorskip("slepc4py")
    assert verify_file(str(shared_tmp / "sector.h5"), MPI.COMM_WORLD).check.findings == []


@pytest.mark.collective
def test_a_change_of_wall_at_a_reentrant_corner_reaches_ten_digits():
    angle = 1.5 * math.pi
    walls = {"neumann": "y == 0 and 0 < x < 1", "box": BOX}
    result = parshift.solve(shapes.sector(angle, 0), **walls, lowest=4, accuracy=1e-10)
    assert_within_bars(result, sorted(exact_walls.sector(angle, shapes.DIRICHLET, 1))[:4], 1e-10)


@pytest.mark.collective
@pytest.mark.parametrize("turn", [0, 0.4])
def test_a_chessboard_of_contrast_100_reaches_eight_digits(turn):
    weight = f"where((x*cos({turn}) + y*sin({turn}))*(y*cos({turn}) - x*sin({turn})) > 0, 100, 1)"
    result = parshift.solve("disk", diffusion=weight, density=weight, lowest=3, accuracy=1e-8)
    assert_within_bars(result, quartered_disk(100)[:3], 1e-8)


@settings(max_examples=8)
@given(
    angle=st.floats(1.7, 3.1) | st.floats(3.2, 6.2),
    start=st.sampled_from([0, math.pi / 4, 1e-9]) | st.floats(0, 6),
    digits=st.integers(4, 10),
    is_free=st.booleans(),
)
def test_the_bars_hold_on_any_sector(angle, start, digits, is_free):
    walls = {"neumann": "r < 1"} if is_free else {}
    request = {"box": BOX, "lowest": 4, "accuracy": 10.0**-digits} | walls
    expected = sorted(exact_walls.sector(angle, shapes.DIRICHLET, 2 * is_free))[:4]
    result = parshift.solve(shapes.sector(angle, start), **request)
    assert_within_bars(result, expected, 10.0**-digits, 1e-13)


@pytest.mark.parametrize("turn", [0, 1e-3, 0.1])
def test_a_change_of_wall_where_a_curved_side_is_nearly_vertical(turn):
    result = parshift.solve("disk", neumann=f"y > {turn}*x", lowest=3, accuracy=1e-9)
    assert_within_bars(result, peer("disk-half-free")[:3], 1e-9, 1e-12)


@pytest.mark.collective
@pytest.mark.parametrize(("turn", "offset"), [(1e-7, 0.03), (3e-6, 1e-9), (7e-12, 1e-10)])
def test_interfaces_may_nearly_follow_the_grid_lines(turn, offset):
    weight = f"where((x + {turn}*y)*(y - {turn}*x) > 0, 19, 1)"
    box = f"-1.05:{1.05 + offset},-1.05:{1.05 + offset}"
    request = {"box": box, "diffusion": weight, "density": weight, "lowest": 2, "accuracy": 1e-7}
    assert_within_bars(parshift.solve("r < 1", **request), quartered_disk(19)[:2], 1e-7)


def test_a_double_exponent_has_two_functions():
    """In six equal sectors, the transfer matrix of two has the trace 2 cos(2π/3)."""
    weight = "where(y*(3*x^2 - y^2) > 0, 30, 1)"
    least = 3 / math.pi * math.asin(math.sqrt(3 / (2 + 30 + 1 / 30)))
    result = parshift.solve("disk", diffusion=weight, density=weight, lowest=3, accuracy=1e-8)
    assert_within_bars(result, sorted(exact.bessel([0, least, least]))[:3], 1e-8)


def test_a_corner_near_another_wall_needs_no_deep_grading():
    family, vertices = polygon(12)
    known = references.known(f"random-12-{family}")
    result = parshift.solve(parshift.Polygon(vertices), lowest=4, accuracy=1e-11)
    assert_within_bars(result, known.eigenvalues[:4], 1e-11, known.precision)
    assert result.unknowns < 6000


@pytest.mark.collective
def test_grading_takes_over_where_rounding_limits_the_corner_functions(monkeypatch):
    monkeypatch.setattr(corner_assembly, "_ROUNDING", 1e-6)
    result = parshift.solve("lshape", lowest=2, accuracy=1e-8)
    assert_within_bars(result, published.LSHAPE.eigenvalues[:2], 1e-8, 1e-12)


def test_nearly_straight_corners_get_no_unknowns():
    sides = np.linspace(0, 1, 21)
    floor = np.column_stack([sides, 1e-7 * (-1.0) ** np.arange(21)])
    request = {"lowest": 3, "accuracy": 1e-5}
    result = parshift.solve(parshift.Polygon([*floor, (1, 1), (0, 1)]), **request)
    assert_within_bars(result, sorted(exact.box(1, 1))[:3], 1e-5, 1e-7)
    assert result.unknowns < 1.5 * parshift.solve("square", **request).unknowns


def test_without_a_compiler_the_answer_is_the_same(monkeypatch):
    request = {"lowest": 3, "accuracy": 1e-7, "diffusion": "where(x + y > 0.2, 3, 1)"}
    compiled = parshift.solve("slit", **request)
    for module in (kernels, spline_kernels):
        monkeypatch.setattr(module, "compiled", None)
    by_numpy = parshift.solve("slit", **request)
    assert_allclose(by_numpy.eigenvalues, compiled.eigenvalues, rtol=1e-11)
    assert_allclose(by_numpy.errors, compiled.errors, rtol=1e-2)
