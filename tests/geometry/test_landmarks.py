import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parshift import Implicit, Polygon, refine
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.studies.extrapolation.plan import plan_for

BOX = "-1:1,-1:1"


def degrees(domain):
    return sorted(round(math.degrees(corner.angle), 4) for corner in domain.landmarks().corners)


@pytest.mark.parametrize(
    ("domain", "angles"),
    [
        (parse_domain("lshape"), [90] * 5 + [270]),
        (parse_domain("slit"), [90] * 6 + [360]),
        (parse_domain("polygon:5"), [108] * 5),
        (Implicit("x < 0 or y < 0", BOX), [90] * 5 + [270]),
        (Implicit("min(x, y) < 0", BOX), [90] * 5 + [270]),
        (Implicit("r < 1 and abs(atan2(y, x)) < 3*pi/4", BOX), [90, 90, 270]),
        (Implicit(lambda x, y: x * x + y * y - 1, BOX), []),
        (Implicit("y != 0 or x < 0", BOX), [90] * 6 + [360]),
        (Implicit("x <= 0 or x > 0", BOX), [90] * 4),
        (Implicit("r < 0.9 and (x < 0 or y < 0)", BOX), [90, 90, 270]),
        (Implicit("hypot(x - 0.5, y) < 1 or hypot(x + 0.5, y) < 1", "-2:2,-2:2"), [240, 240]),
    ],
)
def test_corner_angles(domain, angles):
    assert degrees(domain) == angles
    assert domain.landmarks().complete


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(0.3, 1), min_size=4, max_size=12), st.booleans())
def test_a_polygons_angles_have_their_sum(radii, clockwise):
    turns = np.linspace(0, -2 * np.pi if clockwise else 2 * np.pi, len(radii), endpoint=False)
    star = Polygon(np.column_stack([radii * np.cos(turns), radii * np.sin(turns)]))
    turning = sum(math.pi - corner.angle for corner in star.landmarks().corners)
    assert turning == pytest.approx(2 * math.pi)


@pytest.mark.parametrize(
    "inside",
    [
        "r < .4*(1 + cos(atan2(y, x)))",  # a cusp
        "abs(y - .2) > (x - .1)^3",
        "hypot(min(x, 0), y) > .005",  # a wall with a rounded tip
        lambda x, y: (y != 0) | (x < 0),  # a slit that can't be traced
    ],
)
def test_singular_points_that_are_no_corners_leave_the_landmarks_incomplete(inside):
    assert not Implicit(inside, BOX).landmarks().complete


@pytest.mark.parametrize("radius", [0.1, 1e-3, 1e-6])
def test_the_hole_in_an_inequality_is_found(radius):
    domain = Implicit(f"hypot(x - 0.31, y - 0.17) > {radius}", BOX)
    assert domain.landmarks().hole == pytest.approx(2 * radius, rel=1e-2)
    assert radius / 2 < domain.smallest_hole() < 8 * radius


def test_a_slots_width_is_the_gap():
    slotted = [(0, 0), (1, 0), (1, 1), (0.51, 1), (0.51, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]
    assert Polygon(slotted).landmarks().gap == pytest.approx(0.01)


def test_grids_that_miss_a_slit_in_the_wall_give_no_error_bar():
    cracked = Polygon([(0, 0), (1, 0), (1, 1), (0, 1)], slits=[[(0.5, 0), (0.5, 0.02)]])
    assert np.isinf(refine(cracked, lowest=1, grids=[17, 25, 33]).errors).all()


def first_grids(domain):
    return list(itertools.islice(plan_for(Problem(domain)).grid_sequence(), 5))


def test_a_functions_grids_do_not_depend_on_its_corners():
    """Its checkpoints, which the release wrote without knowing them, would be refused."""
    one, other = (Implicit(lambda x, y, at=at: (x < at) | (y < 0), BOX) for at in (0, 0.123))
    assert first_grids(one) == first_grids(other)


@pytest.mark.parametrize("inside", ["x < 0 or y < 0", "r < 1 and (x < .1 or y < .2)", "r < 1"])
def test_stored_grids_are_rebuilt_with_the_same_corners_on_nodes(inside):
    domain = Implicit(inside, BOX)
    plan, grids = plan_for(Problem(domain)), first_grids(domain)
    again = [plan.lattice_beside(grids[-1], np.array(g.shape), np.array(g.spacing)) for g in grids]
    assert plan.singular_corners(again) == plan.singular_corners(grids)
    assert list(map(plan.is_aligned, again)) == [inside[0] == "x"] * len(grids)


def test_a_drawings_corners_are_found():
    keyhole = parse_domain(str(Path(__file__).parents[2] / "examples" / "shapes" / "keyhole.svg"))
    foot = math.degrees(math.atan(6) + math.atan(1 / 2))
    neck = 360 - math.degrees(math.atan(6) + math.atan(3 / 4))
    assert degrees(keyhole) == pytest.approx([foot, foot, neck, neck], abs=1e-4)


def test_the_ends_of_intervals_are_vertices():
    found = refine("abs(x) > .25", box="-1:1.3", lowest=3, accuracy=1e-8)
    exact = (math.pi * np.array([1 / 1.05, 1 / 0.75, 2 / 1.05])) ** 2
    assert (np.abs(found.eigenvalues - exact) <= found.errors).all()
