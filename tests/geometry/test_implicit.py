import numpy as np
import pytest
from geometry.sampling import assert_same, dense, sampled
from hypothesis import example, given, settings
from hypothesis import strategies as st

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.polygon import Polygon
from parshift.readers.parse import parse_domain

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "name, inside",
    [
        ("interval:-1,2", "x < 5"),
        ("disk", "x^2 + y^2 <= 1"),
        ("disk", "sqrt(1 - r^2) > 0"),
        ("disk", "not sqrt(1 - r^2) < 0"),
        ("disk", "r < 1 + 0*x/r"),
        ("disk", "r < 1 and (atan2(y, x) > -1 or atan2(y, x) < 1)"),
        ("disk:1e-6", "r < 1e-6"),
        ("disk", lambda x, y: x**2 + y**2 <= 1),
        ("disk", lambda x, y: np.linalg.norm(np.stack([x, y]), axis=0) - 1),
        ("ball", "r < 1"),
        ("ellipse:2,1", "x**2/4 + y**2 < 1"),
        ("annulus:0.03,1", "0.03 < r < 1"),
        ("annulus:0.3,1", "(r - 0.3)*(r - 1) < 0"),
        ("stadium", "hypot(max(abs(x) - 1, 0), y) < 1"),
        ("stadium", "abs(x) <= 1 or (abs(x) - 1)^2 + y^2 < 1"),
        ("polygon:4", "abs(x) + abs(y) < 1"),
        ("lshape", "x < 0 or y < 0"),
        ("lshape", "x <= 0 or y <= 0"),
        ("lshape", "not (x > 0 and y > 0)"),
        ("lshape", "min(x, y) <= 0"),
        ("lshape", "min(x, y) < 0"),
        ("lshape", lambda x, y: (x < 0) | (y < 0)),
        ("lshape", "x <= 0 or (x > 0 and y < 0)"),
        ("lshape", lambda x, y: (x <= 0) | (y <= 0)),
        ("fichera", "x < 0 or y < 0 or z < 0"),
        ("fichera", lambda x, y, z: (x <= 0) | (y <= 0) | (z <= 0)),
        ("slit", "y != 0 or x < 0"),
        ("slit", "not (y == 0 and x > 0)"),
        ("slit", "y < 0 or y > 0 or x < 0"),
        ("slit", "abs(y) > 0 or x < 0"),
        ("slit", "y^2 > 0 or x < 0"),
        ("square", "x + y <= 1 or y > 1 - x"),
        ("square", "x <= 0.3 or 10*x > 3"),
        ("square", "abs(x - 0.5) >= 0 and 1 < 2"),
    ],
)
@pytest.mark.parametrize("grid", [11, 14, (12, 15, 11), (99, 50, 4)], ids=str)
def test_a_condition_gives_the_shape_that_it_describes(name, inside, grid):
    shape = parse_domain(name)
    lattice = lattice_for(shape, grid if isinstance(grid, int) else grid[: shape.dim])
    assert_same(dense(Implicit(inside, shape.bounds), lattice), dense(shape, lattice))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.sampled_from(
        ["abs(x - C) > W", "(x - C)^2 > W^2", "x < C - W or x > C + W", "sqrt(abs(x - C) - W) > 0"]
    ),
    st.integers(1, 999),
    st.integers(4, 30),
)
@example("abs(x - C) > W", 901, 6)  # in the middle of the last edge
@example("sqrt(abs(x - C) - W) > 0", 479, 4)
def test_a_wall_thinner_than_a_step_is_found(form, place, grid):
    centre, half = place / 1000, 1e-4
    text = form.replace("C", repr(centre)).replace("W", repr(half))
    sides = [(0, centre - half), (centre + half, 1)]
    parts = Polygon.from_parts([Polygon([(a, 0), (b, 0), (b, 1), (a, 1)]) for a, b in sides])
    assert_same(sampled(text, grid, "0:1,0:1"), sampled(parts, grid))


@pytest.mark.parametrize("grid", [30, 31])
def test_position_does_not_matter(grid):
    far = sampled("(x - 1e6)^2 + (y + 1e6)^2 < 1", grid, "1e6-1:1e6+1,-1e6-1:-1e6+1")
    assert_same(far, sampled("disk", grid), tolerance=1e-7)


@pytest.mark.parametrize("text", ["0.5 < r < 1", "0.5 <= r <= 1"])
def test_a_tangent_line_is_cut_as_exactly_as_a_double_root_allows(text):
    assert_same(sampled(text, 21, "-1:1,-1:1"), sampled("annulus:0.5,1", 21), tolerance=1e-6)


def test_a_patch_too_large_for_one_slab_has_no_seam():
    assert_same(sampled("r < 1", (40_001, 61), "-1:1,-1:1"), sampled("disk", (40_001, 61)), 1e-9)


def test_the_box_is_a_wall_and_the_function_is_not_asked_beyond_it():
    def everywhere(x):
        assert np.all((x >= 0) & (x <= 1))
        return x < 2

    inside, fractions = dense(Implicit(everywhere, (0, 1)), Lattice((6,), (-0.5,), (0.4,)))
    assert np.flatnonzero(inside).tolist() == [2, 3]
    assert (fractions[0, 2], fractions[1, 3]) == pytest.approx((0.75, 0.75))


@pytest.mark.parametrize(
    "inside, cause",
    [
        (3, "needs a function"),
        (lambda x: x < 1, "2 coordinate arrays"),
        (lambda x, y: x < 1 and y < 1, "2 coordinate arrays"),
        (lambda x, y: np.where(x < 1, 1, 0), "booleans"),
    ],
)
def test_a_bad_function_is_refused(inside, cause):
    with pytest.raises(InputError, match=cause):
        sampled(Implicit(inside, [(0, 1), (0, 1)]), 5)
