"""The edges and tips of solids against their geometry, and the meshes that are graded to them."""

import itertools

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from scipy.special import lpmv

from parshift.api.problem import make_problem
from parshift.geometry.grids import lattice_for
from parshift.splines.depths import Parts, cheapest_halvings
from parshift.splines.edges.bands import bands
from parshift.splines.edges.safety import crowding
from parshift.splines.edges.singular import edges_of
from parshift.splines.mesh import Mesh
from parshift.splines.spec import trace

CUBE = "-1:1,-1:1,-1:1"


def edges(domain, **keywords):
    problem = make_problem(domain, MPI.COMM_SELF, **keywords)
    return edges_of(trace(problem, MPI.COMM_SELF), problem, MPI.COMM_SELF)


def length_with(found, exponent):
    return found.lengths[np.abs(found.exponents - exponent) < 2e-3].sum()


def linear(vector):
    return "({:.17g}*x + {:.17g}*y + {:.17g}*z)".format(*vector)


LENS_ANGLE = np.pi + 2 * np.arcsin(0.5 / 0.8)
SOLIDS = {
    "Fichera's cube": ("fichera", {}, 2 / 3, 3),
    "two balls": (
        "hypot(x - 0.5, hypot(y, z)) < 0.8 or hypot(x + 0.5, hypot(y, z)) < 0.8",
        {"box": "-1.4:1.4,-1:1,-1:1"},
        np.pi / LENS_ANGLE,
        2 * np.pi * np.sqrt(0.8**2 - 0.5**2),
    ),
    "a change of kind": ("ball", {"neumann": "z > 0.6"}, 1 / 2, 2 * np.pi * 0.8),
    "a slit": ("not (x == 0 and y > 0)", {"box": CUBE}, 1 / 2, 2),
    "kinks of one level": ("abs(x) + abs(y) > 0.5", {"box": CUBE, "periodic": "z"}, 2 / 3, 8),
    "an even mirror": ("abs(x) > y or y > 2", {"box": CUBE, "symmetry": "x:even"}, 2 / 3, 2),
    "an odd mirror": ("abs(x) > y or y > 2", {"box": CUBE, "symmetry": "x:odd"}, 4 / 3, 2),
    "a chessboard": (
        "box:2,2,1",
        {"diffusion": "where((x - 1)*(y - 1) > 0, 9, 1)"},
        4 / np.pi * np.arctan(1 / 3),
        1,
    ),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_the_strongest_edges_have_their_exponent_and_length(name):
    domain, keywords, exponent, length = SOLIDS[name]
    found = edges(domain, **keywords)
    assert found.exponents.min() == pytest.approx(exponent, abs=2e-3)
    assert length_with(found, exponent) == pytest.approx(length, rel=2e-3)


@pytest.mark.parametrize("domain", ["ball", "cylinder:1,2", "box:1,2,3"])
def test_smooth_walls_and_right_angles_are_not_singular(domain):
    found = edges(domain)
    assert not len(found) and not found.tips.points.size


@settings(max_examples=8)
@given(degrees=st.floats(195, 350), seed=st.integers(0, 99), is_mixed=st.booleans())
def test_a_turned_wedge(degrees, seed, is_mixed):
    angle, (u, v, w) = np.radians(degrees), Rotation.random(random_state=seed).as_matrix()
    first, second = linear(v), linear(np.sin(angle) * u - np.cos(angle) * v)
    walls = {"neumann": f"abs({first}) < 1e-7"} if is_mixed else {}
    found = edges(f"r < 1 and ({first} > 0 or {second} > 0)", box=CUBE, **walls)
    on_axis = np.linalg.norm(np.cross(found.middles.T, w), axis=1) < 1e-6
    assert found.lengths[on_axis].sum() == pytest.approx(2, rel=1e-3)
    assert found.angles[on_axis] == pytest.approx(angle, abs=5e-3)
    assert found.exponents[on_axis] == pytest.approx(np.pi / angle / (1 + is_mixed), abs=2e-3)


def test_the_creases_of_a_surface_and_a_change_of_kind_across_it(tmp_path):
    tetrahedron = trimesh.convex.convex_hull([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)])
    tetrahedron.subdivide().export(path := str(tmp_path / "tetrahedron.obj"))
    assert length_with(edges(path), np.pi / np.arccos(1 / 3)) == pytest.approx(6 * np.sqrt(8))
    # Any plane z = c cuts it in a rectangle of this perimeter.
    mixed = edges(path, neumann="z > 0.3")
    assert length_with(mixed, 1 / 2) == pytest.approx(2 * np.sqrt(8), rel=1e-3)


@pytest.mark.parametrize("degrees", [115, 125, 160])
def test_the_tip_of_a_cone(degrees):
    cosine = np.cos(np.radians(degrees))
    tips = edges(f"r < 1 and z > r*{cosine}", box="-1:1.1,-1.3:1,-1:1").tips
    assert tips.points == pytest.approx(np.zeros((3, 1)), abs=1e-4)
    assert tips.exponents == pytest.approx([brentq(lambda nu: lpmv(0, nu, cosine), 0.01, 1)], 0.05)


@pytest.mark.parametrize("degree", [2, 3])
def test_bands_bring_each_segment_to_its_depth_at_a_cost_that_doubles(degree):
    problem = make_problem("r < 1 and (x + z/3 < 0 or y - z/2 < 0)", MPI.COMM_SELF, box=CUBE)
    found = edges_of(trace(problem, MPI.COMM_SELF), problem, MPI.COMM_SELF)
    mesh, depths = Mesh(lattice_for(problem.domain, 9)), 6 * (found.exponents < 1)
    mesh = mesh.with_refined(bands(found, mesh, degree, depths))
    assert (mesh.locate(mesh.to_grid_units(list(found.middles)))[0] >= depths).all()
    assert len(mesh.refined[5]) < 2.1 * len(mesh.refined[4])
    assert len(mesh.refined[5]) < (degree + 1) ** 2 * 8 * 2**5


@settings(max_examples=20)
@given(seed=st.integers(0, 999))
def test_no_other_halvings_are_both_cheaper_and_more_accurate(seed):
    random, most = np.random.default_rng(seed), 6
    errors, cells = 10 ** random.uniform(-2, 0, (3, 1)), 10 ** random.uniform(0, 2, 3)
    orders, dimensions = np.array([1, 4 / 3, 4]), np.array([1.0, 1.0, 3.0])
    parts = Parts(np.zeros(3, int), errors, cells, orders, dimensions, np.full(3, most))
    found = cheapest_halvings(parts, budget := errors.sum() / 10)
    every = np.array(list(itertools.product(range(most + 1), repeat=3)))
    remaining = 0.5 ** (orders * every) @ errors[:, 0]
    halved = (2 ** (dimensions * every) - 1) / (2**dimensions - 1) @ cells
    assert found.error <= budget
    assert found.cells == pytest.approx(halved[remaining <= found.error * (1 + 1e-9)].min())


def test_the_safety_factor_is_expected_to_fall_once_two_edges_are_apart():
    """A groove of width 0.1 has two edges of 270° along an axis, in cells of side 1/4."""
    problem = make_problem("abs(x) > 0.05 or y < 0", MPI.COMM_SELF, box=CUBE)
    found = edges_of(trace(problem, MPI.COMM_SELF), problem, MPI.COMM_SELF)
    mesh, levels = Mesh(lattice_for(problem.domain, 9)), np.zeros(len(found), int)
    halvings, factors = crowding(found, mesh, levels)
    # Four cells of level 4 are the first to be narrower than the groove.
    assert set(halvings) == {4} and (factors < 1).all()
    halvings, factors = crowding(found, mesh, levels + 4)
    assert not halvings.any() and (factors == 1).all()
