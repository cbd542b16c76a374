"""The traced boundaries of inequalities and functions, against closed forms and Shapely."""

import subprocess
import sys

import numpy as np
import pytest
import shapely
from geometry.outlines import assert_boundary
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy import hypot, pi, sqrt
from scipy.special import gamma

from parshift.errors import ConvergenceError, InputError
from parshift.geometry.implicit import Implicit

pytestmark = pytest.mark.filterwarnings("error")

UNIT, BOX, WIDE = "0:1,0:1", "-1:1,-1:1", "-2:2,-2:2"
RIGHT = [0.5] * 4
LENS = 2 * pi / 3 - sqrt(3) / 2


@pytest.mark.parametrize(
    "inside, box, area, length, corners",
    [
        ("hypot(x-.5, y) < 1 or hypot(x+.5, y) < 1", WIDE, 2 * pi - LENS, 8 * pi / 3, [4 / 3] * 2),
        ("r < 1 and hypot(x-.3, y-.4) > .5", BOX, 0.75 * pi, 3 * pi, [0, 0]),
        ("r > 1", BOX, 4 - pi, 8 + 2 * pi, [0] * 8 + RIGHT),
        ("0 < y < x^4", UNIT, 0.2, None, [0, np.arctan(1 / 4) / pi, 0.5]),
        ("r < 1 + cos(atan2(y, x))", "-1:2.5,-1.5:1.5", 1.5 * pi, 8, [2]),
        ("r < cos(3*atan2(y, x))", BOX, pi / 4, None, [1 / 3] * 3),
        ("x^4 + y^4 < 1", BOX, 4 * gamma(1.25) ** 2 / gamma(1.5), None, []),
        ("hypot(max(abs(x) - 1, 0), y) < 1", "-2:2,-1:1", 4 + pi, 4 + 2 * pi, []),
        ("hypot(x%.25 - .125, y%.25 - .125) > .05", UNIT, 1 - 0.04 * pi, 4 + 1.6 * pi, RIGHT),
        ("r < 1 and hypot(x-.3123, y-.2071) > 1e-7", BOX, pi, 2 * pi * (1 + 1e-7), []),
        ("r < 1 and (y != 0 or x < 0)", BOX, pi, 2 * pi + 2, [0.5, 0.5, 2]),
        ("x <= 0 or x > 0", BOX, 4, 8, RIGHT),
        ("r > 0", BOX, 4, 8, RIGHT),
        ("hypot(x-1000.3, y-2000.1) < 1", "999:1002,1999:2002", pi, 2 * pi, []),
        ("r < 1e-9 and x > 0", "-1e-9:1e-9,-1e-9:1e-9", 5e-19 * pi, 1e-9 * (pi + 2), [0.5] * 2),
        # Rounding blurs the curves that cross at a saddle.
        ("cos(x) + cos(y) > 0", "-pi:pi,-pi:pi", 2 * pi**2, 4 * sqrt(2) * pi, RIGHT),
        ("cos(x) + cos(y) > 0", "-2*pi:2*pi,-2*pi:2*pi", 8 * pi**2, None, None),
        ("sin(pi*x) > sin(pi*y)", WIDE, 8, None, None),
        # The values on a grid give no hint of these.
        (
            "where(hypot(x-.3123, y-.2071) < 1e-4, 1, -1) < 0",
            BOX,
            4 - 1e-8 * pi,
            8 + 2e-4 * pi,
            RIGHT,
        ),
        ("y < .9 - max(0, .4 - 1e4*abs(x-.3123))", UNIT, 0.9 - 1.6e-5, None, None),
        ("x%.1 > 1e-4 or y > .5", UNIT, 1 - 5e-4, 13, None),
    ],
)
def test_inequalities(inside, box, area, length, corners):
    assert_boundary(Implicit(inside, box).boundary(), area, length, corners)


@pytest.mark.parametrize(
    "inside, area, length, corners",
    [
        (
            lambda x, y: (hypot(x, y) < 1) & ((x < 0) | (y < 0)),
            0.75 * pi,
            1.5 * pi + 2,
            [0.5, 0.5, 1.5],
        ),
        (lambda x, y: hypot(np.maximum(abs(x) - 0.5, 0), y) <= 0.5, 1 + pi / 4, 2 + pi, []),
        (lambda x, y: x * y > 0, 2, 8, RIGHT * 2),
        (lambda x, y: abs(x - 0.1234) > 1e-4, 4 - 4e-4, 12 - 4e-4, RIGHT * 2),
        (lambda x, y: 1e-6 - hypot(x - 0.3123, y - 0.2071), 4, 8 + 2e-6 * pi, RIGHT),
        (lambda x, y: np.minimum(1e-9 - abs(y - 0.1234), x), 4 - 2e-9, 10, [0.5] * 6 + [1.5] * 2),
    ],
)
def test_functions(inside, area, length, corners):
    def within_box(x, y):
        assert np.abs([x, y]).max(initial=0) <= 1
        return inside(x, y)

    assert_boundary(Implicit(within_box, BOX).boundary(), area, length, corners)


@pytest.mark.parametrize(
    "text, most",
    [
        ("x < .1 or abs(y - .2) > (x - .1)^2", 1e-13),
        ("abs(y - .2) > (x - .1)^3", 1e-3),
        ("abs(y - .2) > (x - .1)^5", 0.1),
    ],
)
def test_the_uncertainty_covers_the_tip_of_a_tapering_wall(text, most):
    boundary = Implicit(text, BOX).boundary()
    wedges = boundary.junctions()
    tip = wedges.points[wedges.angles.argmax()]
    assert hypot(*(tip - (0.1, 0.2))) <= boundary.uncertainty + 1e-14 < most


@settings(max_examples=4, deadline=None)
@given(st.integers(0, 2**32))
def test_a_smooth_curve_has_no_corner_and_no_jump_of_curvature(seed):
    random = np.random.default_rng(seed)
    sizes = random.normal(size=random.integers(3, 13))
    sizes = (sizes * 0.7 / np.abs(sizes).sum()).round(3)
    waves = (f"{a:+}*cos({k}*atan2(y, x) + {k * k})" for k, a in enumerate(sizes.tolist(), 1))
    boundary = Implicit("r < 1" + "".join(waves), WIDE).boundary()
    wedges = boundary.junctions()
    assert (wedges.angles == pi).all() and not np.ptp(wedges.curvatures, axis=1).any()
    assert boundary.uncertainty < 1e-13
    assert_boundary(boundary, pi * (1 + sizes @ sizes / 2))


def test_a_true_jump_of_curvature_is_kept():
    boundary = Implicit("hypot(max(abs(x) - 1, 0), y) < 1", "-2:2,-1:1").boundary()
    jumps = np.ptp(boundary.junctions().curvatures, axis=1)
    assert jumps[jumps > 0] == pytest.approx([1] * 4)


# Round numbers make sides coincide and circles touch.
PLACES, SIZES = (st.integers(*ends).map(lambda n: n / 4) for ends in ((-3, 3), (1, 4)))
PRIMITIVES = st.tuples(st.booleans(), PLACES, PLACES, SIZES, st.sampled_from(["or", "and not"]))


@settings(max_examples=6)
@given(st.lists(PRIMITIVES, min_size=3, max_size=4))
def test_unions_and_differences_match_shapely(primitives):
    text, shape = "r < .5", shapely.Point(0, 0).buffer(0.5, 2048)
    for is_disk, x, y, size, operation in primitives:
        part = shapely.Point(x, y).buffer(size, 2048, cap_style="round" if is_disk else "square")
        norm = "hypot" if is_disk else "max"
        text = f"({text}) {operation} {norm}(abs(x - {x}), abs(y - {y})) < {size}"
        shape = shape | part if operation == "or" else shape - part
    area = (shape & shapely.box(-1, -1, 1, 1)).area
    assume(area > 0.01)
    assert_boundary(Implicit(text, BOX).boundary(), area, rtol=1e-6 / area)


@pytest.mark.parametrize(
    "inside, error, words",
    [
        ("r < -1", InputError, "empty"),
        ("y < x*sin(1/x)", ConvergenceError, "too much detail"),
        (lambda x, y: (y != 0) | (x < 0), ConvergenceError, "Polygon with slits"),
    ],
)
def test_refusals(inside, error, words):
    with pytest.raises(error, match=words):
        Implicit(inside, BOX).boundary()


@pytest.mark.parametrize(
    "inside, ends",
    [
        ("x < 5", [0, 1]),
        ("x <= .5 or x > .5", [0, 1]),
        ("abs(x - .5) < 2", [0, 1]),
        ("x != .1234", [0, 0.1234, 0.1234, 1]),
        ("sin(3*pi*x) > 0", [0, 1 / 3, 2 / 3, 1]),
        ("abs(x - .1234) < 1e-7", [0.1233999, 0.1234001]),
        ("where(abs(x - .31234) < 1e-7, 1, -1) < 0", [0, 0.3123399, 0.3123401, 1]),
        (lambda x: abs(x - 0.3) > 1e-4, [0, 0.2999, 0.3001, 1]),
    ],
)
def test_intervals(inside, ends):
    np.testing.assert_allclose(
        Implicit(inside, "0:1").intervals().ravel(), ends, rtol=0, atol=1e-14
    )


@pytest.mark.parametrize(
    "inside, error", [("x > 2", InputError), ("sin(1/x) > 0", ConvergenceError)]
)
def test_intervals_that_are_refused(inside, error):
    with pytest.raises(error):
        Implicit(inside, "0:1").intervals()


def test_a_plain_grid_does_not_import_the_tracer():
    code = (
        "import sys, parshift; parshift.solve('.1 < r < 1', box='-1:1,-1:1', grid=17, lowest=1);"
        "sys.exit(any('.tracing' in module for module in sys.modules))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
