import numpy as np
import pytest
import shapely.geometry as oracle
from geometry.sampling import EPS, assert_same, dense, lowest, sampled
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.geometry.polygon import Polygon
from parshift.readers.parse import parse_domain

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], dtype=float)
# Quarter steps put many vertices on nodes and sides on grid lines, and are exact for Shapely.
POINTS = st.tuples(*[st.integers(0, 6) | st.integers(0, 24).map(lambda n: n / 4)] * 2)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(POINTS, min_size=3, max_size=9, unique=True), st.tuples(POINTS, POINTS))
def test_nodes_and_cuts_agree_with_shapely(corners, slit):
    corners.sort(key=lambda point: np.arctan2(point[1] - 3.1, point[0] - 2.9))
    shape = oracle.Polygon(corners)
    assume(shape.is_valid and slit[0] != slit[1])
    walls = [shape.boundary, oracle.LineString(slit)]
    lattice = Lattice((7, 7), (0.0, 0.0), (1.0, 1.0))
    inside, fractions = dense(Polygon(corners, slits=[slit]), lattice)
    # A few roundings of coordinates up to 6, magnified by slopes up to 24.
    rounding = 4 * EPS * 6 * 24
    for j, i in np.ndindex(7, 7):
        node = oracle.Point(i, j)
        assert inside[j, i] == (shape.contains(node) and not walls[1].intersects(node))
        for cut, (di, dj) in zip(fractions, [(-1, 0), (1, 0), (0, -1), (0, 1)], strict=True):
            edge = oracle.LineString([(i, j), (i + di, j + dj)])
            met = [wall.intersection(edge) for wall in walls if inside[j, i]]
            expected = min((node.distance(part) for part in met if not part.is_empty), default=0)
            assert cut[j, i] == pytest.approx(expected, abs=rounding)


@pytest.mark.parametrize("name", ["gww1", "lshape", "polygon:5"])
@pytest.mark.parametrize("scale, offset", [(1e-6, 0), (0.1, 1e6), (1e9, -3e9)])
@pytest.mark.parametrize("grid", [30, 31])
def test_units_position_and_orientation_do_not_matter(name, scale, offset, grid):
    moved = Polygon(parse_domain(name).rings[0][::-1] * scale + offset)
    assert_same(sampled(moved, grid), sampled(name, grid), tolerance=1e-6)


@pytest.mark.parametrize("grid", [20, 21])
def test_squares_almost_touching_have_each_eigenvalue_twice(grid):
    pair = Polygon.from_parts([Polygon(SQUARE), Polygon(SQUARE + np.array([1.0001, 0]))])
    values = lowest(pair, grid, 6)
    np.testing.assert_allclose(values[::2], values[1::2], rtol=1e-10)
    assert values[0] == pytest.approx(2 * np.pi**2, rel=0.02)


def test_a_hole_is_left_out():
    frame = Polygon(3 * SQUARE, holes=[SQUARE + 1])
    expected = sampled("not (1 < x < 2 and 1 < y < 2)", 11, "0:3,0:3")
    assert_same(sampled(frame, 11), expected)


def test_a_computed_outline_of_many_vertices_approaches_its_curve():
    angles = np.linspace(0, 2 * np.pi, 100_001)
    circle = Polygon(np.column_stack([np.cos(angles), np.sin(angles)]))
    lattice = lattice_for(circle, 100)
    assert_same(dense(circle, lattice), dense(parse_domain("disk"), lattice), tolerance=1e-6)


@pytest.mark.parametrize(
    "vertices, holes, cause",
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], (), r"crosses itself at \(0.5, 0.5\)"),
        ([(0, 0), (1, 1), (0, 0)], (), "at least 3"),
        ([(0, 0), (0.1, 0.3), (0.2, 0.6)], (), "one line"),
        ([(0, 0), (1, np.nan), (1, 0)], (), "vertex 2"),
        ([(0, 0), (1,), (1, 0)], (), r"\(x, y\) vertices"),
        ("square", (), r"\(x, y\) vertices"),
        (SQUARE, [SQUARE + 2], "hole lies outside"),
        (SQUARE, SQUARE / 2, "a hole must be"),
    ],
)
def test_a_bad_polygon_is_refused(vertices, holes, cause):
    with pytest.raises(InputError, match=cause):
        Polygon(vertices, holes)


@settings(max_examples=300)
@given(st.lists(st.tuples(*[st.integers(0, 4)] * 2), min_size=4, max_size=7, unique=True))
def test_an_outline_is_refused_exactly_if_shapely_finds_it_invalid(corners):
    if oracle.Polygon(corners).is_valid:
        assert len(Polygon(corners).rings) == 1
    else:
        with pytest.raises(InputError):
            Polygon(corners)
