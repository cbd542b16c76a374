"""Order 2 with every kind of wall: closed forms, the order of convergence, and both solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from wall_oracles import BOX, SMOOTH, SOLIDS, SQUARE, free, peer, sums, turned_rectangle

import parshift
from parshift.api.problem import make_problem
from parshift.geometry.grids import lattice_for
from parshift.geometry.surface import Surface
from parshift.stencil.scheme import FiniteDifferences

from launching import ROOT
from pencils import reference_spectrum, whole_pencil


def discretize(domain, grid, comm=MPI.COMM_WORLD, **keywords):
    problem = make_problem(domain, comm, **keywords)
    return FiniteDifferences(problem, lattice_for(problem.domain, grid), comm)


def scaled_error(domain, keywords, expected, grid):
    """The largest error of the lowest four, relative to the fourth, over h²."""
    result, expected = (
        parshift.solve(domain, grid=grid, lowest=4, **keywords),
        np.sort(expected)[:4],
    )
    return np.abs(result.eigenvalues - expected).max() / np.abs(expected).max() * (grid - 1) ** 2


@pytest.mark.parametrize("name", SMOOTH)
def test_second_order_on_a_line_and_in_the_plane(name):
    """A staircase would give an error that, over h², grows fourfold between these grids.

    That of second order stays level, but for a scatter where a fixed wall cuts the cells.
    """
    coarse, fine = (scaled_error(*SMOOTH[name], grid) for grid in (42, 165))
    assert fine < 1.5 * coarse < 70


@pytest.mark.parametrize("name", SOLIDS)
def test_second_order_in_a_solid(name):
    coarse, fine = (scaled_error(*SOLIDS[name], grid) for grid in (14, 27))
    assert fine < 1.25 * coarse < 30


def test_a_turned_box_from_triangles():
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * [1, 0.8, 0.6]
    quads = np.array(
        [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
    )
    turned = Rotation.from_rotvec([0.3, 0.5, 0.2]).apply(corners)
    box = Surface(turned, np.vstack([quads[:, :3], quads[:, [0, 2, 3]]]))
    assert scaled_error(box, {"neumann": "all"}, sums(free(1), free(0.8), free(0.6)), 25) < 5


@pytest.mark.collective
@pytest.mark.parametrize("grid", [3, 4, 12, 13])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("walls", ["periodic", "neumann"])
def test_a_box_has_the_closed_form_of_its_grid(walls, dim, grid):
    grid = grid if dim < 3 else min(grid, grid % 2 + 6)
    cells = grid - 1
    angles = np.pi * (np.arange(cells) if walls == "periodic" else np.arange(grid) / 2) / cells
    expected = np.array(sums(*[(2 * cells * np.sin(angles)) ** 2] * dim))
    keywords = {walls: "all" if walls == "neumann" else "x,y,z"[: 2 * dim - 1]}
    count = min(len(expected), 10)
    result = parshift.solve(
        ("interval", "square", "cube")[dim - 1], grid=grid, lowest=count, **keywords
    )
    assert result.eigenvalues == pytest.approx(expected[:count], rel=1e-9, abs=0)
    copies = [np.isclose(expected, value, 1e-9, 0).sum() for value in expected[:count]]
    assert result.multiplicities.tolist() == copies


@pytest.mark.collective
@pytest.mark.parametrize("grid", [24, 25])
@pytest.mark.parametrize(
    "keywords",
    [{"diffusion": "2 + y^2"}, {"robin": 1, "neumann": "abs(x) > 1.5", "density": "1 + x^2"}],
)
def test_the_classes_together_are_the_spectrum_of_the_same_grid(grid, keywords):
    classes = [f"x:{one},y:{other}" for one in ("odd", "even") for other in ("odd", "even")]
    parts = [parshift.solve("stadium", grid=grid, symmetry=each, **keywords) for each in classes]
    together = np.sort([part.eigenvalues for part in parts], axis=None)[:6]
    assert together == pytest.approx(
        parshift.solve("stadium", grid=grid, **keywords).eigenvalues, rel=1e-9
    )


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(5, 40), st.sampled_from([None, "x > 0.1"]), st.booleans())
def test_any_polygon_gives_a_symmetric_stencil_that_keeps_its_area(seed, grid, fixed, robin):
    import shapely

    random = np.random.default_rng(seed)
    corners = random.uniform(0.3, 1, 9) * np.exp(2j * np.pi * (np.arange(9) + random.random(9)) / 9)
    vertices = np.column_stack([corners.real, corners.imag])
    keywords = {"neumann": fixed or "all", "robin": 2 if robin else None}
    with discretize(parshift.Polygon(vertices), grid, comm=MPI.COMM_SELF, **keywords) as disc:
        stiffness, mass = whole_pencil(disc.pencil)
        unit = disc.lattice.cell_volume
    assert abs(stiffness - stiffness.T).max() <= 1e-12 * abs(stiffness).max()
    assert (mass > 0).all()
    if not fixed:
        outline = shapely.Polygon(vertices)
        assert mass.sum() * unit == pytest.approx(outline.area, rel=0.1 / grid**2)
        # The flux of a constant is that through the walls, ∮ α ds, to first order.
        assert stiffness.sum() * unit == pytest.approx(
            2 * robin * outline.length, rel=3 / grid, abs=1e-9
        )


@pytest.mark.parametrize("sliver", [1e-3, 1e-6, 1e-9, 1e-13, 0, -1e-13, -1e-9, -1e-6])
@pytest.mark.parametrize("keywords", [{"neumann": "all"}, {"neumann": "x < 0.5"}, {"robin": 3}])
def test_a_tiny_cell_changes_nothing(sliver, keywords):
    """The wall at x = 0.8125 lies between two cells of the grid."""

    def lowest(offset):
        return parshift.solve(
            f"x < {0.8125 + offset}", box="0:1,0:1", grid=25, **keywords
        ).eigenvalues

    assert lowest(sliver) == pytest.approx(lowest(1e-4 * np.sign(sliver or -1)), rel=6e-3)


@pytest.mark.parametrize("grid", [41, 42])
@pytest.mark.parametrize("periodic", [None, "x"])
def test_a_slit_parts_the_domain_wherever_it_lies(grid, periodic):
    for path in ([(0, 0.5), (1, 0.5)], [(0, 0.31), (0.5, 0.6), (1, 0.31)]):
        halves = parshift.Polygon(SQUARE, slits=[path])
        result = parshift.solve(halves, neumann="all", periodic=periodic, grid=grid, lowest=3)
        assert result.eigenvalues[:2].tolist() == [0, 0]
        splines = parshift.solve(halves, neumann="all", periodic=periodic, index=3, accuracy=1e-5)
        assert result.eigenvalues[2] == pytest.approx(splines.eigenvalues[0], rel=1.5 / grid)


def test_a_mask_and_a_thin_wall_in_a_solid():
    result = parshift.solve(ROOT / "examples/shapes/ell.png", neumann="all", lowest=4)
    assert result.eigenvalues * 0.16 == pytest.approx(peer("lshape-neumann")[:4], rel=2e-3)
    halves = parshift.solve("abs(z - 0.3*x) > 0.001", box=f"{BOX},-1:1", neumann="all", grid=12)
    assert halves.multiplicities[0] == 2
    assert halves.eigenvalues[0] == 0


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "grid", "keywords"),
    [
        ("stadium", 181, {"neumann": "all"}),
        ("disk", 120, {"robin": -3, "potential": "9*x"}),
        ("slit", 131, {"neumann": "all"}),
        ("annulus:0.03,1", 140, {"neumann": "r == 1"}),
        ("square", 102, {"periodic": "x,y", "density": "2 + sin(2*pi*x)"}),
        ("square", 107, {"periodic": "x", "neumann": "y == 0 and x < 0.5"}),
        ("stadium", 301, {"symmetry": "x:odd,y:even"}),
        ("r > 0.5", 18, {"box": f"{BOX},-1:1", "periodic": "x,z", "neumann": "all"}),
    ],
)
def test_multigrid_finds_the_spectrum_of_the_matrix(domain, grid, keywords):
    result = parshift.solve(domain, grid=grid, lowest=4, solver="multigrid", **keywords)
    assert result.solver == "multigrid"
    with discretize(domain, grid, **keywords) as disc:
        expected = reference_spectrum(disc.pencil, 4, below=min(result.eigenvalues[0], 0) - 5)
    assert result.eigenvalues == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_what_the_grid_cannot_hold_is_reported():
    (warning,) = parshift.solve("disk", neumann="abs(y) > 1e-3 or x < 0", grid=41).warnings
    assert "fixed stretch of wall near (1, " in warning
    slits = [[(0, y), (1, y)] for y in (0.501, 0.504)]
    (warning,) = parshift.solve(
        parshift.Polygon(SQUARE, slits=slits), neumann="all", grid=41
    ).warnings
    assert "loses a channel near" in warning
    assert "does not resolve" in parshift.solve("disk", robin=-60, grid=41).warnings[0]
    assert not parshift.solve(
        turned_rectangle(1, 0.004), neumann="all", grid=101, lowest=3
    ).warnings
