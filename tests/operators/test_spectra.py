"""Fields, Bloch phases, tensors and solids of revolution, against independent values."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import jn_zeros, jnp_zeros

import parshift
from benchmarks.calibration import exact

from oracles import assert_within_bars

FLUX = "[-0.3*y/r^2, 0.3*x/r^2]"
RODS = {"periodic": "x,y", "density": "where(hypot(x-0.5,y-0.5)<0.2,8.9,1)"}
HEXAGONAL = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])
HALF_DISK = {"domain": "r < 1", "box": "0:1,-1:1"}
J0, J1 = jn_zeros(0, 1)[0] ** 2, jn_zeros(1, 1)[0] ** 2
LSHAPE = [9.63972384402194, 15.197251926454308, 19.739208802178716]
"""R. S. Jones, OEIS A262701, and the tables of lappy."""
DISK_IN_A_FIELD = [10.549460799924775, 12.434864234841482, 16.163638673221676, 21.981630053946365]
"""For B = 10, from the zeros of Kummer's function."""

REFERENCES = {
    "disk in a field": ({"domain": "disk", "magnetic": 10}, DISK_IN_A_FIELD, 1e-14),
    # By NGSolve on curved meshes, to the digits in which two orders agree.
    "lshape in a field": (
        {"domain": "lshape", "magnetic": 10},
        [12.75261614, 16.28369865, 19.98005819, 26.06685191],
        5e-10,
    ),
    "rods": (
        {"domain": "square", "bloch": "[1, 0.5]", **RODS},
        [0.607501175, 11.70035165, 15.20676846, 17.64271072],
        1e-9,
    ),
    "torus": (
        {"domain": "(x - 2)^2 + y^2 < 1", "box": "1:3,-1:1", "revolve": "all"},
        np.repeat([5.714834340001, 5.987450292735, 6.792993838746], [1, 2, 2]),
        1e-12,
    ),
    # From Bessel functions of the order |m − 0.3|.
    "ring round a flux": (
        {"domain": "annulus:0.5,1", "vector_potential": FLUX},
        [39.18076096420906, 39.92472945107019, 42.153180622779985],
        1e-14,
    ),
    # From the transfer matrix.
    "Kronig-Penney": (
        {"domain": "interval", "periodic": "x", "bloch": 1, "potential": "50*(0.2<x<0.5)"},
        [9.129515963808814, 41.27352083729416, 72.07449276582413, 149.90357708732313],
        1e-13,
    ),
    # From Legendre and Bessel functions.
    "bitten ball": (
        {"domain": "r < 1 and y > r*cos(125*pi/180)", "box": "0:1,-1:1", "revolve": "all"},
        np.repeat([15.225778060344561, 24.554347315023758, 33.29565877220903], [1, 2, 1]),
        1e-13,
    ),
    "Bessel": ({"domain": "interval", "diffusion": "x"}, [J0 / 4], 1e-14),
    "cylinder by hand": (
        {"domain": "square", "diffusion": "x", "density": "x", "potential": "1/x"},
        [J1 + np.pi**2],
        1e-14,
    ),
    # With no mass beyond 1/2, tan(k / 2) = −k / 2.
    "half a string": (
        {"domain": "interval", "density": "where(x<0.5,1,0)"},
        (2 * np.array([2.028757838110434, 4.913180439434884])) ** 2,
        1e-14,
    ),
}


@pytest.mark.collective
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name):
    problem, expected, precision = REFERENCES[name]
    result = parshift.solve(**problem, lowest=len(expected), accuracy=1e-9)
    assert_within_bars(result, np.array(expected), 1e-9, precision)
    assert result.certified and not result.warnings


@pytest.mark.collective
@pytest.mark.parametrize("name", ["disk in a field", "rods", "torus"])
def test_multigrid_and_slepc_agree(name):
    problem, expected, _ = REFERENCES[name]
    request = {"lowest": len(expected), "grid": 25, "order": 8, "check": True}
    result = parshift.solve(**problem, **request, solver="multigrid")
    assert result.solver == "multigrid" and result.check.agrees
    assert_allclose(result.eigenvalues, expected, rtol=1e-5)


def test_a_flux_line():
    result = parshift.solve("disk", vector_potential=FLUX, lowest=2, accuracy=1e-6)
    assert_within_bars(result, np.array([8.14587096619469, 11.709332225107755]), 1e-6)


def test_legendre_has_the_eigenvalue_zero():
    result = parshift.solve("interval:-1,1", diffusion="1 - x^2", lowest=4, accuracy=1e-9)
    assert (np.abs(result.eigenvalues - [0, 2, 6, 12]) <= result.errors).all()
    assert result.errors.max() < 2e-8


@pytest.mark.collective
@pytest.mark.parametrize(
    ("selection", "first", "last"),
    [({"index": (2, 3)}, 2, 3), ({"between": (11, 17)}, 2, 3), ({"shift": 21}, 4, 4)],
)
def test_no_complex_eigenvalue_is_counted_twice(selection, first, last):
    result = parshift.solve("disk", magnetic=10, accuracy=1e-7, **selection)
    assert result.indices.tolist() == list(range(first, last + 1))
    assert result.multiplicities.max() == 1
    assert_within_bars(result, np.array(DISK_IN_A_FIELD[first - 1 : last]), 1e-7)


def free_bands(rows, wave, count):
    steps = itertools.product(range(-4, 5), repeat=len(rows))
    vectors = np.array(list(steps)) @ (2 * np.pi * np.linalg.inv(rows).T)
    return np.sort(np.square(vectors + wave).sum(axis=1))[:count]


@settings(max_examples=5)
@given(st.tuples(st.floats(0.3, 9), st.floats(-9, 9)))
def test_the_empty_hexagonal_lattice(wave):
    lattice = "[[1, 0], [1/2, sqrt(3)/2]]"
    result = parshift.solve("cell", lattice=lattice, bloch=wave, lowest=5, accuracy=1e-8)
    assert_within_bars(result, free_bands(HEXAGONAL, wave, 5), 1e-8, 1e-13)


def test_an_italic_coordinate_is_cartesian_in_a_skew_cell():
    plain, italic = (
        parshift.solve("cell", lattice=HEXAGONAL, potential=f"10*{x}^2", lowest=1, grid=9)
        for x in ("x", "\N{MATHEMATICAL ITALIC SMALL X}")
    )
    assert_allclose(italic.eigenvalues, plain.eigenvalues, rtol=1e-12)


def test_an_empty_lattice_in_space():
    rows, wave = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2, [1, 2, 0.5]
    result = parshift.solve("cell", lattice=rows, bloch=wave, lowest=3, accuracy=1e-4)
    assert_within_bars(result, free_bands(rows, wave, 3), 1e-4, 1e-12)


def test_two_cells_of_one_crystal_have_the_same_bands():
    """Walls, a Robin coefficient and a potential are all Cartesian, whatever the cell."""
    request = {"robin": "2 + x", "potential": "9*cos(2*pi*y)", "bloch": "[1, 2]", "accuracy": 1e-7}
    square = parshift.solve("r > 0.2", box="-0.5:0.5,-0.5:0.5", periodic="x,y", **request)
    oblique = parshift.solve("r > 0.2", lattice="[[1, 0], [1, 1]]", **request)
    assert (
        np.abs(square.eigenvalues - oblique.eigenvalues) <= square.errors + oblique.errors
    ).all()


@settings(max_examples=4)
@given(st.floats(-3, 3))
def test_the_fock_darwin_levels(field):
    result = parshift.solve("disk:6.5", potential="r^2", magnetic=field, lowest=4, accuracy=1e-7)
    n, m = np.meshgrid(range(4), range(-6, 7))
    levels = 2 * np.sqrt(1 + field**2 / 4) * (2 * n + abs(m) + 1) - field * m
    assert_within_bars(result, np.sort(levels, axis=None)[:4], 1e-7, 1e-12)


@settings(max_examples=4)
@given(st.floats(-2, 2), st.floats(-3, 3), st.floats(0.5, 2))
def test_a_change_of_gauge_changes_no_eigenvalue(a, b, c):
    """The gradient of a x² y + b sin(c y) is added to Landau's gauge."""
    field = f"[-10*y + 2*{a!r}*x*y, {a!r}*x^2 + {b * c!r}*cos({c!r}*y)]"
    result = parshift.solve("disk", vector_potential=field, lowest=3, accuracy=1e-7)
    assert_within_bars(result, np.array(DISK_IN_A_FIELD[:3]), 1e-7)


@settings(max_examples=4)
@given(st.floats(0.5, 2), st.floats(-1, 1), st.floats(-0.4, 0.4))
def test_a_mapped_polygon_with_the_mapped_tensor_keeps_its_spectrum(stretch, shear, turn):
    matrix = np.array([[stretch, shear], [turn, 1.0]])
    corners = np.array([(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]) @ matrix.T
    tensor = str((matrix @ matrix.T).tolist())
    result = parshift.solve(parshift.Polygon(corners), diffusion=tensor, lowest=3, accuracy=1e-6)
    assert_within_bars(result, np.array(LSHAPE), 1e-6)


def test_a_free_wall_takes_the_tensor_s_flux():
    result = parshift.solve(
        "ellipse:2,1", diffusion="[4, 1]", neumann="all", index=2, accuracy=1e-8
    )
    assert_within_bars(result, jnp_zeros(1, 1) ** 2, 1e-8)


def test_an_interface_that_only_turns_the_tensor():
    """A shear of the right half alone maps the unit square to this, and keeps all areas."""
    corners = [(0, 0), (0.5, 0), (1, 0.25), (1, 1.25), (0.5, 1), (0, 1)]
    tensor = "[[1, 0.5*(x > 0.5)], [0.5*(x > 0.5), 1 + 0.25*(x > 0.5)]]"
    result = parshift.solve(parshift.Polygon(corners), diffusion=tensor, lowest=3, accuracy=1e-7)
    assert_within_bars(result, np.pi**2 * np.array([2, 5, 5]), 1e-7)


def test_a_field_in_a_solid_keeps_a_mirror_across_it():
    request = {"magnetic": "[0, 0, 10]", "symmetry": "z:even", "lowest": 2, "accuracy": 1e-3}
    result = parshift.solve("r^2 - z^2 < 1", box="-1:1,-1:1,-1:1", **request)
    assert_within_bars(result, np.add(DISK_IN_A_FIELD[:2], np.pi**2 / 4), 1e-3)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("selection", "first", "last"),
    [
        ({"lowest": 10}, 1, 10),
        ({"index": (16, 22)}, 16, 22),
        ({"between": (30, 45)}, 5, 10),
        ({"between": (21, 30)}, 5, 4),
        ({"shift": 47, "count": 7}, 11, 17),
    ],
)
def test_a_revolved_half_disk_has_the_ball_s_indices(selection, first, last):
    ball = np.sort(exact.bessel(degree + 0.5 for degree in range(6) for _ in range(2 * degree + 1)))
    result = parshift.solve(**HALF_DISK, revolve="all", accuracy=1e-7, **selection)
    assert result.indices.tolist() == list(range(first, last + 1))
    assert (np.abs(result.eigenvalues - ball[first - 1 : last]) <= result.errors).all()
    copies = [np.count_nonzero(np.isclose(ball, each)) for each in ball[first - 1 : last]]
    assert result.multiplicities.tolist() == copies
    assert (2 * np.abs(result.m) < result.multiplicities).all()


def test_a_large_m_needs_no_grading():
    result = parshift.solve("square", revolve=12, lowest=1, accuracy=1e-9)
    assert_within_bars(result, jn_zeros(12, 1) ** 2 + np.pi**2, 1e-9)
    assert not len(result._space.splines["refined"])


@pytest.mark.collective
def test_a_field_along_the_axis_sets_m_and_minus_m_apart():
    request = {"periodic": "y", "bloch": 1, "magnetic": 10, "revolve": "all"}
    result = parshift.solve("square", **request, lowest=4, accuracy=1e-8)
    assert_within_bars(result, np.add(DISK_IN_A_FIELD, 1), 1e-8)
    assert result.m.tolist() == [0, 1, 2, 3]


def test_hydrogen_has_its_pole_on_the_axis():
    request = {"box": "0:60,-60:60", "potential": "-2/r", "revolve": "all", "accuracy": 1e-6}
    result = parshift.solve("r < 60", **request, lowest=5)
    assert_within_bars(result, np.repeat([-1, -0.25], [1, 4]), 1e-6)
    assert sorted(result.m) == [-1, 0, 0, 0, 1]


def test_a_revolved_free_wall_has_the_eigenvalue_zero():
    result = parshift.solve(**HALF_DISK, revolve="all", neumann="all", lowest=4, accuracy=1e-8)
    assert result.eigenvalues[0] == 0
    assert_allclose(result.eigenvalues[1:], 2.081575977818101**2, rtol=1e-8)  # A zero of j₁′.


def test_refine_takes_splines():
    study = parshift.refine("disk", magnetic=10, lowest=2, grids=(9, 13, 17))
    assert (np.abs(study.eigenvalues - DISK_IN_A_FIELD[:2]) <= study.errors).all()
    assert "splines of order 6" in study.warnings[0]


def test_landaus_gauge_far_from_the_origin():
    far = {"box": "29:31,-1:1", "vector_potential": "[0, 10*x]"}
    result = parshift.solve("hypot(x - 30, y) < 1", **far, lowest=2, accuracy=1e-7)
    assert_allclose(result.eigenvalues, DISK_IN_A_FIELD[:2], rtol=1e-7)
    # The current is the same in any gauge, and vanishes at the centre.
    value, slope = result.evaluate(0, [(30, 0)])[0], result.gradient(0, [(30, 0)])[0]
    assert_allclose((slope / value).imag, [0, 300], atol=1e-2)


def test_legendres_problem_far_from_the_origin():
    result = parshift.solve("interval:99,101", diffusion="1 - (x - 100)^2", accuracy=1e-7)
    assert_allclose(result.eigenvalues, [0, 2, 6, 12, 20, 30], atol=1e-6)


def test_an_inclusion_that_a_face_cuts_off_gets_a_warning():
    for second, is_cut in (0.5, False), (1.5, True):
        cell = {"lattice": [[1, 0], [second, 0.866]], "potential": "100*(r < 0.3)"}
        result = parshift.solve("cell", **cell, order=4, grid=9, lowest=1)
        assert any("is cut off there" in each for each in result.warnings) == is_cut
