"""Thin walls, the example shapes, and warnings of what a grid or a box takes from a domain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import optimize, special

import parshift
from parshift import Implicit, Polygon
from parshift.discretization.scheme import domain_warnings
from parshift.geometry.grids import lattice_for
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import loss_warnings

from launching import ROOT

pytestmark = pytest.mark.collective
SHAPES = ROOT / "examples" / "shapes"
BOX = "-1:1,-1:1"


def square(x, y, side):
    return [(x, y), (x + side, y), (x + side, y + side), (x, y + side)]


def dumbbell(low, high):
    lower = [(0, 0), (1, 0), (1, low), (2, low), (2, 0), (3, 0)]
    return Polygon([*lower, (3, 1), (2, 1), (2, high), (1, high), (1, 1), (0, 1)])


def warnings(domain, grid):
    domain = parse_domain(domain) if isinstance(domain, str) else domain
    lost = loss_warnings(domain, lattice_for(domain, grid), MPI.COMM_WORLD)
    return " ".join([*domain_warnings(Problem(domain), MPI.COMM_WORLD), *lost])


@pytest.mark.parametrize("grid", [60, 61])
def test_a_thin_wall_doubles_each_eigenvalue(grid):
    found = parshift.solve(str(SHAPES / "two_rooms.geojson"), grid=grid, lowest=2)
    assert found.eigenvalues == pytest.approx([2 * np.pi**2] * 2, rel=2e-3)
    assert found.eigenvalues[0] == pytest.approx(found.eigenvalues[1], rel=1e-9)
    assert not found.warnings


def test_the_spreadsheet_triangle():
    found = parshift.solve(str(SHAPES / "triangle.csv"), grid=41, lowest=1)
    assert found.eigenvalues[0] == pytest.approx(5 * np.pi**2 / 1.5**2, rel=3e-3)


def test_the_washer_is_nearly_an_annulus():
    root = optimize.brentq(
        lambda k: special.j0(k) * special.y0(k / 2) - special.j0(k / 2) * special.y0(k), 5, 7
    )
    found = parshift.solve(str(SHAPES / "washer.wkt"), grid=65, lowest=1)
    assert found.eigenvalues[0] == pytest.approx(root**2, rel=6e-3)
    assert not found.warnings


@pytest.mark.parametrize(("size", "shift"), [(1e-6, 0), (1, 1e6)])
def test_units_and_position_do_not_matter(shared_tmp, size, shift):
    path = shared_tmp / f"{MPI.COMM_WORLD.rank}.csv"
    np.savetxt(path, np.array([(0, 0), (1, 0), (0, 1)]) * size + shift, delimiter=",")
    found = parshift.solve(str(path), grid=21, lowest=1)
    on_grid = 4 * 20**2 * (np.sin(np.pi / 40) ** 2 + np.sin(np.pi / 20) ** 2)
    assert found.eigenvalues[0] * size**2 == pytest.approx(on_grid, rel=1e-7)


@pytest.mark.parametrize(
    ("domain", "grid", "loss"),
    [
        ("annulus:0.001,1", 20, "a hole"),
        ("annulus:0.001,1", 21, "a hole"),
        ("annulus:0.93,1", 21, "channel"),
        (Polygon(square(0, 0, 1), [square(0.52, 0.52, 0.01)]), 11, "a hole near (0.52, 0.52)"),
        (Polygon(square(0, 0, 1), [square(0.02, 0.3, 0.4)]), 11, "a channel"),
        (Polygon(square(0, 0, 1), slits=[[(0.52, 0.52), (0.55, 0.53)]]), 11, "a hole"),
        (Polygon.from_parts([Polygon(square(0, 0, 1)), Polygon(square(2, 0, 0.01))]), 21, "part"),
        (dumbbell(0.52, 0.58), 31, "a channel"),
        (Implicit("hypot(x - 0.33, y - 0.24) > 1e-4", BOX), 21, "a hole"),
        (Implicit("r < 0.5 or hypot(x - 0.75, y - 0.75) < 0.04", BOX), 21, "a part"),
        (Implicit("abs(x) > 0.3 or abs(y - 0.05) < 0.03", BOX), 21, "a channel"),
        (Implicit(lambda x, y: abs(x - 0.05) > 0.02, BOX), 21, "a wall"),
        (Implicit("hypot(x - 0.1, y - 0.1) > 0.05", BOX + ",-1:1"), 11, "a hole"),
        (Implicit("r < 1.1", BOX), 21, "cut off by its box at x = -1, x = 1, y = -1, y = 1"),
        (Implicit("x^2 + y^2 < 1", "-0.9:1,-1:1,0:1"), 9, "box at x = -0.9;"),
        (Implicit(lambda x, y: x**2 + y**2 < 1, "-1:0.9,-1:1"), 21, "box at x = 0.9;"),
    ],
)
def test_losses_are_reported(domain, grid, loss):
    assert loss in warnings(domain, grid)


@pytest.mark.parametrize("grid", [20, 33])
@pytest.mark.parametrize(
    "domain",
    [
        *("slit", "gww1", "gww2", "polygon:3", "fichera", "annulus:0.3,1", "radial:3"),
        dumbbell(0.3, 0.7),
        Polygon(square(0, 0, 1), slits=[[(0.43, 0), (0.61, 1)]]),
        Polygon(square(0, 0, 1), [[(0, 0.5), (0.5, 0.3), (0.5, 0.7)]]),
        Implicit("r <= 1", BOX),
        Implicit("x < 0 or y < 0", BOX),
        Implicit("x < 0 or x > 1e-4", "-1:1"),
        Implicit("0 <= x <= 1 and 0 <= y <= 1", "0:1,0:1"),
        Implicit("r < 1 and (y != 0 or x < 0)", BOX),
        Implicit("abs(x)^0.5 + abs(y)^0.5 < 1", BOX),
        Implicit("r < 1 and abs(y - 0.3*x) > 0.05*x", BOX),
        Implicit("0 < x < y < z < 1", "0:1,0:1,0:1"),
    ],
)
def test_adequate_grids_raise_no_warning(domain, grid):
    assert not warnings(domain, grid)


@settings(max_examples=40)
@given(st.floats(0, 6.3), st.floats(0.02, 1.5), st.integers(10, 90))
def test_sharp_corners_raise_no_warning(turn, angle, grid):
    tips = [(np.cos(each), np.sin(each)) for each in (turn, turn + angle)]
    assert not warnings(Polygon([(0, 0), *tips]), grid)


def test_every_study_warns():
    domain = "annulus:0.001,1"
    for found in (
        parshift.solve(domain, grid=20, lowest=1),
        parshift.iterate(domain, grid=20, shift=0),
        parshift.decompose(domain, function="1", grid=20, below=10),
        parshift.refine(domain, grids=[16, 24, 32], lowest=1),
    ):
        assert any("loses a hole" in text for text in found.warnings)


def test_refine_drops_the_grids_that_lose_a_channel():
    found = parshift.refine(dumbbell(0.52, 0.58), grids=[31, 61, 121], lowest=1)
    assert "grids before grid 61 x 21 lose a hole, a part or a channel: skipped" in found.warnings


@pytest.mark.parametrize("has_pinhole", [False, True])
def test_a_mask_warns_of_a_pinhole_but_not_of_its_pixels(shared_tmp, has_pinhole):
    mask = np.hypot(*np.ogrid[-1:1:600j, -1:1:600j]) < 0.9
    mask[211, 317] = not has_pinhole
    path = shared_tmp / f"{MPI.COMM_WORLD.rank}.npy"
    np.save(path, mask)
    found = warnings(parse_domain(str(path), box=BOX), 33)
    assert "a hole" in found if has_pinhole else not found
