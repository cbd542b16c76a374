"""The cutters of level-set solids, by volumes, areas and the divergence theorem."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy import pi
from numpy.testing import assert_allclose, assert_array_equal

import parshift
from parshift.api.problem import make_problem
from parshift.errors import ConvergenceError
from parshift.expressions import Expression
from parshift.expressions.tree import FUNCTIONS
from parshift.geometry.graphs import components
from parshift.geometry.grids import lattice_for
from parshift.problem.walls.solid import Solid
from parshift.splines.basis import gauss
from parshift.splines.mesh import Box, find
from parshift.splines.solid import kernels
from parshift.splines.solid.cutting import cut_solid
from parshift.splines.spec import plain_mesh
from parshift.splines.survey import resolve_solid

needs_compiler = pytest.mark.skipif(kernels.compiled is None, reason="needs the compiled cutter")

CUBE = "-1:1,-1:1,-1:1"
TURNS = [
    np.eye(3),
    np.array([[3, 4, 0], [-4, 3, 0], [0, 0, 5]]) / 5,
    np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3,
]
COSINE = np.cos(np.radians(125))
PYRAMID = {
    "box": "-16:16,-16:16,-12:18",
    "diffusion": "where(z > 0 and abs(x) + z < 6 and abs(y) + z < 6, 1, 2)",
}


def turned(turn):
    return ["({}*x + {}*y + {}*z)".format(*row) for row in turn]


U, V, W = turned(TURNS[2])
SOLIDS = {  # The domain, its keywords, the volume, and the area of walls and interfaces.
    "shell": ("0.5 < r < 1", {}, 7 * pi / 6, 5 * pi),
    "thin layer": ("(r - 0.8)^2 < 1e-6", {}, 4 * pi / 3 * (0.801**3 - 0.799**3), 8 * pi * 0.640001),
    "torus": ("(hypot(x, y) - 0.6)^2 + z^2 < 0.09", {}, 0.108 * pi**2, 0.72 * pi**2),
    "bitten ball": (
        f"r < 1 and z > r*{COSINE}",
        {},
        2 * pi / 3 * (1 - COSINE),
        2 * pi * (1 - COSINE) + pi * np.sqrt(1 - COSINE**2),
    ),
    "coated ball": ("r < 1", {"density": "1 + (r < 0.25)"}, 4 * pi / 3, 4.25 * pi),
    "pyramid": ("z > -13", PYRAMID, 30720, 5888 + 144 * (1 + np.sqrt(2))),
    "octahedron": ("abs(x) + abs(y) + abs(z) < 1", {}, 4 / 3, 4 * np.sqrt(3)),
    "slit ball": ("r < 1 and x + y/3 != 0", {}, 4 * pi / 3, 6 * pi),
    "Steinmetz's solid": (f"hypot({U}, {V}) < 0.5 and {U}^2 + {W}^2 < 0.25", {}, 2 / 3, 4),
    "cube less a tangent cylinder": (
        f"max(abs({U}), abs({V}), abs({W})) < 0.5 and not {U}^2 + {V}^2 < 0.25",
        {},
        1 - pi / 4,
        6 + pi / 2,
    ),
    "a cap between the samples": (
        "hypot(x - 0.021, y - 0.021, z) < 0.5004",
        {},
        4 * pi / 3 * 0.5004**3,
        4 * pi * 0.5004**2,
    ),
    "one plane, written in two ways": (
        "x*x < 0.25 and y < 0.4 or x < 0.5 and y > 0.7 or z > 0.45",
        {},
        4 * 0.55 + 1.45 * (1.4 + 0.45),
        2 * 4 + 8 * 0.55 + 1.45 * (4.8 + 3.6),
    ),
    "boxes that overlap by a billionth": (
        f"max(abs({V}), abs({W})) < 0.5 and (-0.5 < {U} < 1e-9 or 0 < {U} < 0.5)",
        {},
        1,
        6,
    ),
}


def solid_and_mesh(domain, grid, **keywords):
    problem = make_problem(domain, MPI.COMM_SELF, **{"box": CUBE} | keywords)
    mesh = plain_mesh(problem, lattice_for(problem.domain, grid))
    return Solid(problem.domain, problem.walls, problem.coefficients), mesh


def cut(solid, mesh, window=None):
    return cut_solid(solid, mesh, window or mesh.whole, np.empty((3, 0)))


class Measures(NamedTuple):
    volume: float
    area: float
    defect: float
    """The most by which an element violates the divergence theorem, in cells."""


def measures(elements, count=7):
    """The fields are 4 x (1 − x) along each axis, which have no flux through a cell's faces."""
    sides, defects = np.array(elements.mesh.sides(elements.levels)), np.zeros((len(elements), 3))
    shares, area = 1.0 * elements.is_whole, 0.0
    for _, rule in elements.volumes.rules(elements, elements.owner, (count, count, 2)):
        np.add.at(shares, rule.element, rule.weights.sum(axis=(1, 2, 3)))
        slopes = [(4 * (1 - 2 * x) * rule.weights).sum(axis=(1, 2, 3)) for x in rule.places]
        np.add.at(defects, rule.element, np.transpose(slopes))
    for patches, element, outward, other in elements.surfaces:
        for at, rule in patches.rules(elements, element, (count, count, 1), is_surface=True):
            scales = (sides.prod(axis=0) / sides)[:, rule.element, None, None, None]
            area += np.linalg.norm(rule.weights * scales, axis=0).sum()
            parts = zip(rule.places, rule.weights, strict=True)
            fluxes = outward[at] * [(4 * x * (1 - x) * w).sum(axis=(1, 2, 3)) for x, w in parts]
            np.subtract.at(defects, rule.element, fluxes.T)
            np.add.at(defects, other[at][other[at] >= 0], fluxes.T[other[at] >= 0])
    return Measures(shares @ sides.prod(axis=0), area, np.abs(defects).max(initial=0))


@needs_compiler
@pytest.mark.parametrize("name", SOLIDS)
def test_volumes_and_areas(name):
    domain, keywords, volume, area = SOLIDS[name]
    elements = cut(*solid_and_mesh(domain, 13, **keywords))
    found = measures(elements)
    assert found.volume == pytest.approx(volume, rel=1e-8)
    assert found.area == pytest.approx(area, rel=1e-5)
    assert found.defect < 1e-4
    assert np.bincount(elements.owner).max() < 600


@pytest.mark.parametrize("by_numpy", [False, True])
def test_a_root_may_lie_where_an_edge_of_a_cell_is_halved(by_numpy):
    """This sphere passes through (2, 1, 1/4) in cells, where rounding leaves the sign open."""
    box = "-20:20,-20:20,-20:20"
    solid, mesh = solid_and_mesh("r < 20", 19, box=box, density="1 + (r < 5)")
    solid.is_cut_by_numpy = by_numpy
    elements = cut(solid, mesh, Box((6, 6, 6), (12, 12, 12)))
    assert measures(elements, 12).area == pytest.approx(100 * pi, rel=1e-6)


@pytest.mark.parametrize("sign", "+-")
@pytest.mark.parametrize(
    ("axes", "by_numpy"), [("xyz", False), ("yzx", False), ("zxy", False), ("xyz", True)]
)
def test_a_cylinder_may_touch_faces_along_their_diagonals(axes, by_numpy, sign):
    u, v, w = axes
    across, along = f"({u} {sign} {v})/sqrt(2)", f"({u} {sign} -{v})/sqrt(2)"
    solid, mesh = solid_and_mesh(f"hypot({across}, {w}) < 0.5 and abs({along}) < 0.5", 5)
    solid.is_cut_by_numpy = by_numpy
    assert_allclose(measures(cut(solid, mesh))[:2], (pi / 4, 1.5 * pi), rtol=1e-5)


@needs_compiler
@pytest.mark.parametrize("grid", [6, 9, 10])
def test_the_tip_of_an_upright_cone_is_integrated_accurately(grid):
    found = measures(
        cut(*solid_and_mesh("hypot(x - 0.1, y - 0.05) < 0.63 - z and z > 0.1", grid)), 10
    )
    assert found.volume == pytest.approx(pi * 0.53**3 / 3, rel=2e-8)
    assert found.area == pytest.approx(pi * 0.53**2 * (1 + 2**0.5), rel=2e-6)


@needs_compiler
@pytest.mark.parametrize(
    ("grid", "condition"),
    [
        (6, "(hypot(y + 0.2, x) < 0.6 and abs(z - 0.2) < 0.4) and not x^2 + y^2 < 0.16"),
        (
            5,
            "abs(x - 0.125) + abs(y + 0.125) + abs(z - 0.25) < 0.375"
            " or 0.125^2 < (x - 0.25)^2 + (y + 0.1875)^2 + (z - 0.0625)^2 < 0.62^2",
        ),
        (
            6,
            f"{U}^2 + {W}^2 < 0.16 and abs({V}) < 0.4"
            f" or max(abs({U} + 0.8/3), abs({V} + 0.2/3), abs({W} - 0.8/3)) < 0.4",
        ),
    ],
)
def test_no_element_or_link_joins_two_materials_where_interfaces_touch(grid, condition):
    solid, mesh = solid_and_mesh("z > -2", grid, density=f"1 + ({condition})")
    elements = cut(solid, mesh)
    element, places, weights = elements.sample(np.ones(len(elements), dtype=bool), 2)
    points = np.array(mesh.lattice.points(elements.cells[element].T + places))
    is_dense = solid.materials[0](*points) > 1
    linked = components(len(elements), *elements.links[:2])[element]
    dense, light = (np.bincount(linked, weights * each) for each in (is_dense, ~is_dense))
    assert np.minimum(dense, light).max() < 1e-9
    with_surfaces = np.r_[elements.surfaces[0].element, elements.surfaces[0].other]
    assert np.isin(np.flatnonzero(elements.cell_shares() < 1e-20), with_surfaces).all()


@pytest.mark.parametrize("by_numpy", [False, True])
def test_planes_may_meet_in_nodes_and_in_the_edges_of_the_box(by_numpy):
    # The first plane only cuts off a corner of some cells that the second crosses.
    wedge = "x + y + z < 0 and x + 2*y - 3*z > 0"
    cases = [solid_and_mesh(wedge, 3), solid_and_mesh(wedge, 4)]
    cases.append(solid_and_mesh("z > -13", 13, **PYRAMID))
    for solid, _ in cases:
        solid.is_cut_by_numpy = by_numpy
    aligned, apart, pyramid = (measures(cut(*case)) for case in cases)
    assert_allclose(aligned, apart, atol=1e-9)
    assert pyramid.area == pytest.approx(SOLIDS["pyramid"][3], rel=1e-9)


@needs_compiler
@pytest.mark.parametrize(
    ("domain", "grid", "keywords"),
    [
        ("r < 0.93", 8, {"symmetry": "x:odd,z:even"}),
        ("r < 0.93 and abs(x + y/3 - 0.1) > 0.01", 8, {}),
        ("hypot(x, y) < 0.9", 7, {"periodic": "z", "density": "1 + (x + y/3 > 0.1)"}),
        ("x < 0 or y < 0 or z < 0", 7, {}),
    ],
)
def test_the_twins_find_the_same_elements(domain, grid, keywords):
    solid, mesh = solid_and_mesh(domain, grid, **keywords)
    mesh = mesh.with_refined([np.array([[1, 1, 0], [2, 3, 3]]), np.array([[4, 6, 6]])])
    compiled = cut(solid, mesh)
    solid.is_cut_by_numpy = True
    twin = cut(solid, mesh)
    assert_array_equal(compiled.names, twin.names)
    assert_array_equal(compiled.links, twin.links)
    assert_allclose(compiled.cell_shares(), twin.cell_shares(), atol=1e-4)
    assert_allclose(measures(compiled)[:2], measures(twin)[:2], rtol=1e-6)
    points = np.random.default_rng(1).uniform(0, 1, (3, 2000)) * np.reshape(mesh.shape, (3, 1)) / 2
    assert_array_equal(compiled.locate(points)[0], twin.locate(points)[0])


@st.composite
def unions_and_differences(draw):
    """With round numbers in one frame, so that many faces coincide or touch."""
    frame, text = turned(draw(st.sampled_from(TURNS))), ""
    for _ in range(draw(st.integers(2, 4))):
        centre = draw(st.tuples(*[st.sampled_from([0, 0.125, -0.25, 0.25, 0.251])] * 3))
        a, b, c = draw(st.tuples(*[st.sampled_from([0.375, 0.25])] * 3))
        u, v, w = draw(
            st.permutations([f"({x} - {d})" for x, d in zip(frame, centre, strict=True)])
        )
        parts = [
            f"{u}^2 + {v}^2 + {w}^2 < {a}^2",
            f"hypot({u}, {v}) < {a} and abs({w}) < {c}",
            f"abs({u}) < {a} and abs({v}) < {b} and abs({w}) < {c}",
            f"max(abs({u})/{a}, abs({v})/{b}, abs({w})/{c}) < 1",
        ]
        part, joint = draw(st.sampled_from(parts)), draw(st.sampled_from(["or", "and not"]))
        text = f"({text}) {joint} ({part})" if text else part
    return f"({text}) or r < 0.1"


@needs_compiler
@settings(max_examples=20)
@given(unions_and_differences(), st.integers(0, 99))
def test_any_union_or_difference_is_closed_and_the_same_on_two_meshes(domain, seed):
    solid, mesh = solid_and_mesh(domain, 14, box="-1.25:1.25,-1.25:1.25,-1.25:1.25")
    aligned = solid_and_mesh(domain, 11, box="-1.25:1.25,-1.25:1.25,-1.25:1.25")[1]
    random = np.random.default_rng(seed)
    mesh = mesh.with_refined([random.integers(4, 9, (9, 3)), random.integers(9, 17, (9, 3))])
    one, other = (measures(cut(solid, each)) for each in (mesh, aligned))
    assert one.volume == pytest.approx(other.volume, abs=1e-7)
    assert one.area == pytest.approx(other.area, abs=2e-4)
    assert max(one.defect, other.defect) < 3e-4


@needs_compiler
def test_a_window_has_the_elements_and_the_links_of_the_whole_mesh():
    solid, mesh = solid_and_mesh("r < 0.9 and abs(x + y/3 - 0.1) > 0.01", 12)
    mesh = mesh.with_refined([np.array([[5, 5, 1], [4, 5, 5]]), np.array([[10, 11, 2]])])
    whole, part = cut(solid, mesh), cut(solid, mesh, Box((3.5, 2, 0), (7, 5.75, 6)))
    number = find(part.names, whole.names)
    assert (number >= 0).sum() == len(part) < len(whole)
    assert_array_equal(part.cell_shares(), whole.cell_shares()[number >= 0])
    links = np.array([number[whole.links.before], number[whole.links.after], whole.links.axis])
    assert_array_equal(part.links[:3], links[:, (links >= 0).all(axis=0)])
    assert components(len(whole), *whole.links[:2]).max() == 1


@needs_compiler
def test_a_face_within_a_union_cuts_no_cell():
    elements = cut(*solid_and_mesh(f"r < 0.9 or max(abs({U}), abs({V}), abs({W})) < 0.3", 20))
    ball = cut(*solid_and_mesh("r < 0.9", 20))
    assert_array_equal(elements.owner, ball.owner)
    assert elements.is_whole.sum() > len(elements) / 2


@pytest.mark.parametrize("by_numpy", [False, True])
@pytest.mark.parametrize("domain", ["x < 0 or y < 0 or z < 0", "x > 0 or y < 0 or not z < 0"])
def test_a_wall_in_faces_of_the_cells_leaves_no_film(domain, by_numpy):
    solid, mesh = solid_and_mesh(domain, 5)
    solid.is_cut_by_numpy = by_numpy
    elements = cut(solid, mesh)
    assert_allclose(elements.cell_shares(), np.ones(4**3 - 2**3), atol=1e-9)
    assert_allclose(measures(elements), (7, 24, 0), atol=1e-9)


@needs_compiler
@pytest.mark.parametrize("grid", [13, 18])
def test_the_tip_of_a_sharp_cone_leaves_no_speck(grid):
    cone = f"hypot({U}, {V}) < 0.03*({W} + 0.5) and {W} < 0.5"
    elements = cut(*solid_and_mesh(cone, grid))
    assert not components(len(elements), *elements.links[:2]).any()
    assert measures(elements, 4).volume == pytest.approx(pi * 0.03**2 / 3, rel=1e-5)


@needs_compiler
def test_twenty_faces_may_meet_in_a_point():
    faces = [f"{np.cos(k * pi / 10)}*x + {np.sin(k * pi / 10)}*y + z < 0.4" for k in range(20)]
    found = measures(cut(*solid_and_mesh(" and ".join(["z > -0.5", *faces]), 8)), 3)
    assert found.volume == pytest.approx(20 * np.tan(pi / 20) * 0.9**3 / 3, rel=1e-8)
    assert found.defect < 1e-5


@needs_compiler
def test_an_interface_is_whole_wherever_its_edges_lie_in_the_cells():
    pyramid = f"where({W} > -0.3 and abs({U}) + {W} < 0.3 and abs({V}) + {W} < 0.3, 1, 2)"
    cases = [(PYRAMID, SOLIDS["pyramid"][3]), ({"density": pyramid}, 24 + 1.44 * (1 + 2**0.5))]
    for (keywords, area), grid in itertools.product(cases, range(10, 26)):
        found = measures(cut(*solid_and_mesh("z > -13", grid, **keywords)), 2)
        assert found.area == pytest.approx(area, rel=1e-9), grid


@needs_compiler
def test_no_link_passes_an_interface_where_it_touches_a_wall_in_a_face():
    inner = "(x + 0.4)^2 + (y - 0.4)^2 + z^2 < 0.64"
    solid, mesh = solid_and_mesh("x^2 + (y - 0.4)^2 + z^2 > 0.16", 6, density=f"1 + ({inner})")
    elements = cut(solid, mesh)
    linked = components(len(elements), *elements.links[:2])
    inside, outside = elements.element_at(mesh.to_grid_units(np.c_[[-0.7, 0, 0], [0.9, 0, 0]]))
    assert linked[inside] != linked[outside]


def test_cells_are_cut_at_a_kink_also_where_a_condition_on_its_plane_is_idle():
    solid, mesh = solid_and_mesh("z > -2", 7, density="abs(x - 0.1) + 1 + (x > 0.1 and y > 0.3)")
    elements = cut(solid, mesh)
    element, places, weights = elements.sample(np.ones(len(elements), dtype=bool), 2)
    density = solid.materials[0](*mesh.lattice.points(elements.cells[element].T + places))
    assert density @ weights / 27 == pytest.approx(4 * 1.01 + 8 + 2 * 0.63, rel=1e-10)


FORMULAS = [
    *(f"{name}(x/4 + 0.6)" for name, each in FUNCTIONS.items() if each.arguments == 1),
    *(f"{name}(x/4 + 0.6, 0.9 - x/99)" for name, each in FUNCTIONS.items() if each.arguments == 2),
    "where(x > 2 or not (x >= -3 and x != 5), 0, x^4 - x*x/(3 + x)) + (x == 7) + (x <= 7)",
    "x^3 - 2*(x - 1)^2/5 - -x + (x/2)^7 + (x/2)^6 + (2 + x)^-1",
]


@needs_compiler
def test_every_function_is_compiled_rightly():
    """The volume under its graph, by a Gauss rule on each side of the one jump or kink."""
    nodes, weights = gauss(20)
    x, weights = np.r_[-1 + 0.6 * nodes, -0.4 + 1.4 * nodes], np.r_[0.6 * weights, 1.4 * weights]
    for formula in FORMULAS:
        formula = formula.replace("cosh(x/4 + 0.6)", "cosh(x/4 + 1.6)")
        solid, mesh = solid_and_mesh(f"5*z < {formula}", 6)
        expected = 2 * weights @ (1 + Expression(formula)(x) / 5)
        assert measures(cut(solid, mesh)).volume == pytest.approx(expected, rel=1e-8), formula


@pytest.mark.parametrize("by_numpy", [False, True])
def test_a_small_ball_is_refined_towards_and_a_level_must_be_finite(by_numpy):
    solid, mesh = solid_and_mesh("hypot(x - 0.3, y - 0.2, z - 0.1) > 0.02", 5)
    solid.is_cut_by_numpy = by_numpy
    levels, _ = resolve_solid(solid, mesh).locate(mesh.to_grid_units(np.c_[[0.32, 0.2, 0.1]]))
    assert 0.5 * 0.5 ** levels[0] < 0.04
    solid, mesh = solid_and_mesh("z < sqrt(x)", 5)
    solid.is_cut_by_numpy = by_numpy
    with pytest.raises(ConvergenceError, match=r"finite throughout its box.* at \(-"):
        cut(solid, mesh)


@needs_compiler
def test_a_wire_that_is_too_thin_is_refused():
    with pytest.raises(ConvergenceError, match="can't follow the solid near"):
        cut(*solid_and_mesh("hypot(x - 0.3, y - 0.2) > 1e-5", 3))


@needs_compiler
def test_a_solid_that_numpy_cut_is_cut_by_it_again_when_it_is_loaded(monkeypatch, tmp_path):
    """The twins find different slivers in this pyramid."""
    density = "where(z > 0.5 and abs(x - 1) + z < 1.5 and abs(y - 1) + z < 1.5, 3, 1)"
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "compiled", None)
        result = parshift.solve("box:2,2,2", density=density, lowest=1, order=4, grid=5)
        expected = result.evaluate(0, [[1.1, 0.9, 0.7]])
        result.save(tmp_path / "pyramid.h5")
    found = parshift.load(tmp_path / "pyramid.h5").evaluate(0, [[1.1, 0.9, 0.7]])
    assert_allclose(found, expected, rtol=1e-12)
