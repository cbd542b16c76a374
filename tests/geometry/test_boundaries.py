"""The boundaries of named shapes, polygons and masks, against closed forms and Shapely."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from geometry.outlines import assert_boundary, corner_angles
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import pi, sqrt
from scipy.integrate import quad
from scipy.special import ellipe

from parshift.geometry.polygon import Polygon
from parshift.geometry.raster import Pixels, Raster
from parshift.problem.walls.conditions import Kind, WallConditions
from parshift.problem.walls.shape import whole_shape
from parshift.readers.parse import parse_domain

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = [(0, 0), (4, 0), (4, 4), (0, 4)]
HOLE = [(1, 1), (2, 1), (2, 2), (1, 2)]


@pytest.mark.parametrize(
    "name, area, length, corners",
    [
        ("box:2,3", 6, 10, [0.5] * 4),
        ("disk:1e-9", 1e-18 * pi, 2e-9 * pi, []),
        ("ellipse:2,1", 2 * pi, 8 * ellipe(3 / 4), []),
        ("annulus:1,2", 3 * pi, 6 * pi, []),
        ("stadium:3", 6 + pi, 6 + 2 * pi, []),
        ("lshape", 3, 8, [0.5] * 5 + [1.5]),
        ("polygon:6", 1.5 * sqrt(3), 6, [2 / 3] * 6),
        ("slit", 4, 10, [0.5] * 6 + [2]),
        ("gww1", 14, 12 + 6 * sqrt(2), [0.25, 0.25, 0.5, 0.5, 0.75, 0.75, 1.5, 1.5]),
    ],
)
def test_named_shapes(name, area, length, corners):
    assert_boundary(parse_domain(name).boundary(), area, length, corners, rtol=1e-11)


@pytest.mark.parametrize("turn, shift", [(0, 0), (0.7, 0), (2.1, 1000 + 300j)])
@pytest.mark.parametrize(
    "holes, slits, area, length, corners",
    [
        ([HOLE], [], 15, 20, [1.5] * 4),
        ([HOLE[::-1]], [[(0, 1.5), (1, 1.5)]], 15, 22, [0.5] * 4 + [1.5] * 4),
        ([], [[(1, 1), (3, 1)]], 16, 20, [2, 2]),
        ([], [[(1, 0), (1, 4)]], 16, 24, [0.5] * 4),
        ([], [[(1, 2), (3, 2)], [(2, 1), (2, 3)]], 16, 24, [0.5] * 4 + [2] * 4),
        ([], [[(1, 2), (2.5, 2)], [(2, 2), (3, 2)]], 16, 20, [2, 2]),
        ([], [[(1, 1), (3, 1), (3, 2)]], 16, 22, [0.5, 1.5, 2, 2]),
        ([], [[(1, 0), (3, 0)]], 16, 16, []),
        ([], [[(2, -1), (2, 1)]], 16, 18, [0.5, 0.5, 2]),
    ],
)
def test_polygons_with_holes_and_slits(holes, slits, area, length, corners, turn, shift):
    def moved(path):
        points = np.array(path) @ [1, 1j] * np.exp(1j * turn) + shift
        return np.column_stack([points.real, points.imag])

    polygon = Polygon(moved(SQUARE), holes=[*map(moved, holes)], slits=[*map(moved, slits)])
    assert_boundary(polygon.boundary(), area, length, corners + [0.5] * 4)


def raster(levels):
    rows, columns = levels.shape
    return Raster(Pixels.of(levels), ((1.0, 1 + 0.5 * columns), (-2.0, -2 + 0.25 * rows)))


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_a_hard_mask_is_the_union_of_its_pixels(seed):
    random = np.random.default_rng(seed)
    inside = random.random(random.integers(1, 9, 2)) < 0.6
    inside[0, 0] = True
    row, column = np.nonzero(inside)
    union = shapely.union_all(shapely.box(column / 2, row / 4, (column + 1) / 2, (row + 1) / 4))
    boundary = raster(inside).boundary()
    assert_boundary(boundary, union.area, union.length)
    assert set(corner_angles(boundary).round(12)) <= {0.5, 1.5}


def area_over_half(levels):
    """In pixels: the exact length of each row of the interpolant, integrated over y."""
    x, y = (np.r_[0, np.arange(count) + 0.5, count] for count in levels.shape[::-1])
    heights = np.pad(np.rint(levels * 65535) - 65535 / 2, 1, mode="edge")

    def width(at):
        row = np.array([np.interp(at, y, column) for column in heights.T])
        above = np.maximum(row, 0)
        return np.diff(x) @ ((above[1:] + above[:-1]) / (abs(row[1:]) + abs(row[:-1])))

    row, column = np.nonzero(heights[:-1] * heights[1:] < 0)
    before, after = heights[row, column], heights[row + 1, column]
    kinks = np.unique(np.r_[y, y[row] + np.diff(y)[row] * before / (before - after)].round(13))
    return sum(quad(width, *ends, epsabs=1e-12)[0] for ends in pairwise(kinks))


@pytest.mark.parametrize("seed", range(12))
def test_a_soft_mask_is_a_level_set_of_its_interpolant(seed):
    random = np.random.default_rng(seed)
    levels = random.random(random.integers(1, 6, 2))
    if seed % 2:  # Few levels make straight contours, and saddles at the half level.
        levels = np.array([0, 0.2, 0.8, 1])[(4 * levels).astype(int)]
    levels[0, 0] = 0.8
    assert_boundary(raster(levels).boundary(), area_over_half(levels) / 8)


def test_a_narrow_window_of_a_python_function_is_found():
    walls = WallConditions(neumann=lambda x, y: (y == 0) & (abs(x - 0.31234) < 5e-5))
    shape = whole_shape(parse_domain("square"), walls)
    assert shape.wall_sizes[shape.kinds == Kind.FREE] == pytest.approx([1e-4])
