"""`--accuracy` with every kind of wall, against closed forms and NGSolve."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jn_zeros
from wall_oracles import BOX, SMOOTH, SQUARE, peer

import parshift
from benchmarks import shapes
from benchmarks.calibration.exact_materials import quartered_disk

from oracles import assert_within_bars


def assert_holds(result, expected, accuracy, precision=1e-12):
    """A value near zero is measured against the gaps."""
    expected = np.sort(expected)[: len(result.eigenvalues)]
    sizes = np.where(np.abs(expected) < 1e-9, 10 * np.diff(expected).max(), np.abs(expected))
    assert (np.abs(result.eigenvalues - expected) <= result.errors + precision * sizes).all()
    assert (result.errors <= 1.001 * accuracy * sizes).all()
    assert result.certified


@pytest.mark.parametrize("name", SMOOTH)
def test_closed_forms(name):
    domain, keywords, expected = SMOOTH[name]
    assert_holds(parshift.solve(domain, lowest=6, accuracy=1e-9, **keywords), expected, 1e-9)


@pytest.mark.parametrize(
    ("domain", "keywords", "name"),
    [
        ("lshape", {"neumann": "all"}, "lshape-neumann"),
        ("stadium", {"neumann": "all"}, "stadium-neumann"),
        (parshift.Polygon(shapes.NOTCHED), {"neumann": "all"}, "notched-neumann"),
        (parshift.Polygon(shapes.NOTCHED), {"robin": -1.5}, "notched-robin-negative"),
        ("disk", {"neumann": lambda x, y: y > 0}, "disk-half-free"),
    ],
)
def test_corners_and_changes_of_kind(domain, keywords, name):
    assert_holds(parshift.solve(domain, lowest=10, accuracy=1e-9, **keywords), peer(name), 1e-9)


@pytest.mark.collective
def test_a_square_with_half_a_side_free():
    result = parshift.solve("square", neumann="y == 0 and x < 0.5", lowest=10, accuracy=1e-9)
    assert_holds(result, peer("square-half-free"), 1e-9)


@pytest.mark.collective
@pytest.mark.parametrize("name", ["torus", "tube", "Mathieu", "quarter of a free disk"])
def test_seams_and_mirrors_on_several_ranks(name):
    domain, keywords, expected = SMOOTH[name]
    assert_holds(parshift.solve(domain, lowest=6, accuracy=1e-8, **keywords), expected, 1e-8)


def test_the_four_classes_of_the_stadium_are_its_spectrum():
    classes = [f"x:{one},y:{other}" for one in ("odd", "even") for other in ("odd", "even")]
    results = [
        parshift.solve("stadium", symmetry=each, lowest=4, accuracy=1e-9) for each in classes
    ]
    assert all(result.indices.tolist() == [1, 2, 3, 4] for result in results)
    together = np.sort([result.eigenvalues for result in results], axis=None)
    assert together[:10] == pytest.approx(peer("stadium"), rel=1e-9)


@pytest.mark.collective
def test_the_tip_of_a_slit_may_lie_on_a_seam():
    """The odd modes of a free slit, half a period long, are those of a strip with mixed walls."""
    whole = parshift.solve("slit", periodic="x", neumann="all", lowest=2, accuracy=1e-7)
    strip = parshift.solve("square", neumann="y > 0 or x < 0.5", lowest=1, accuracy=1e-7)
    assert whole.eigenvalues[0] == 0
    assert whole.eigenvalues[1] == pytest.approx(strip.eigenvalues[0], rel=2e-7)
    assert whole.unknowns < 4000  # A corner on a seam gets no functions, and is graded.


@cache
def lattice_of_holes(x, y, neumann):
    """Only the holes that reach the cell are named, since each costs time to trace."""
    centres = [(x + i, y + j) for i in (-2, 0, 2) for j in (-2, 0, 2)]
    holes = [f"hypot(x - {a}, y - {b}) > 0.4" for a, b in centres if max(abs(a), abs(b)) < 1.5]
    keywords = {"box": BOX, "periodic": "x,y", "lowest": 3, "accuracy": 1e-7, "neumann": neumann}
    return parshift.solve(" and ".join(holes), **keywords).eigenvalues


@settings(max_examples=4)
@given(st.floats(-1, 1), st.floats(-1, 1), st.sampled_from([None, "all"]))
def test_a_lattice_of_holes_is_the_same_wherever_its_cell_is_cut(x, y, neumann):
    moved = lattice_of_holes(round(x, 2) + 0.003, round(y, 2) + 0.003, neumann)
    assert moved == pytest.approx(lattice_of_holes(0, 0, neumann), rel=2e-7)


def test_zero_comes_once_for_each_free_part():
    parts = [parshift.Polygon(np.add(SQUARE, (2 * k, 0))) for k in range(3)]
    rooms = parshift.Polygon.from_parts(parts)
    for keywords in ({"accuracy": 1e-8}, {"grid": 60}):
        result = parshift.solve(rooms, neumann="x < 3.5", between=(-1, 5), **keywords)
        assert result.eigenvalues.tolist() == [0, 0]
        assert result.multiplicities.tolist() == [2, 2]


def test_a_robin_coefficient_may_jump_and_compare():
    """The ground state of the rectangle has no flux through its middle."""
    whole = parshift.solve(
        "box:2,1", robin="where(abs(x - 1) < 0.4, 5, 1)", accuracy=1e-8, lowest=1
    )
    alpha = "where(x == 1, 0, where(x > 0.6, 5, 1))"
    half = parshift.solve("square", robin=alpha, accuracy=1e-8, lowest=1)
    assert_within_bars(whole, half.eigenvalues, 1e-8, precision=1e-8)


def test_a_corner_too_singular_for_rounding_ends_with_an_honest_bar():
    weight = "where(x*y > 0, 1e4, 1)"
    with pytest.raises(parshift.ConvergenceError, match=r"so singular at \(0, 0\)") as failure:
        parshift.solve("disk", diffusion=weight, density=weight, lowest=2, accuracy=1e-6, order=4)
    result = failure.value.result
    assert (np.abs(result.eigenvalues - quartered_disk(1e4)[:2]) < result.errors).all()


@pytest.mark.parametrize("accuracy", [1e-2, 1e-8])
def test_two_free_intervals_have_a_double_zero(accuracy):
    two = parshift.solve("x < 1 or x > 1.2", box="0:2", neumann="all", lowest=4, accuracy=accuracy)
    expected = np.pi**2 * np.array([0, 0, 1, 0.8**-2])
    assert two.eigenvalues == pytest.approx(expected, rel=accuracy, abs=accuracy)


def test_a_free_sector_thinner_than_a_cell():
    sector = "r < 1 and 0.3 * x < y < 0.32 * x"
    thin = parshift.solve(sector, box="0:1,0:0.4", neumann="all", lowest=2, accuracy=1e-4)
    assert thin.eigenvalues == pytest.approx([0, jn_zeros(1, 1)[0] ** 2], rel=1e-4, abs=1e-4)
