"""Curves that touch, whichever way they lie on the grid, or that bend tightly."""

from math import cos, pi, sin

import numpy as np
import pytest
from scipy.special import jn_zeros, jnp_zeros

import parshift
from parshift.geometry.arcs import monotone_arcs

CRESCENT = 12.961933655
"""The lowest eigenvalue of the unit disk less a disk of half its size that touches it."""


def disk(along, turn, centre=(0, 0)):
    """The distance from a point that lies so far from the centre in this direction."""
    return f"hypot(x - ({centre[0] + along * cos(turn)}), y - ({centre[1] + along * sin(turn)}))"


@pytest.mark.parametrize(
    "turn, centre, reach", [(0, (0, 0), 1), (pi, (0.3, 0.7), 1), (pi / 2, (0, 0), 1.25)]
)
def test_the_crescent(turn, centre, reach):
    inside = f"{disk(0, turn, centre)} < 1 and {disk(0.5, turn, centre)} > 0.5"
    box = [(middle - reach, middle + reach) for middle in centre]
    found = parshift.solve(inside, box=box, lowest=3, accuracy=1e-8)
    assert abs(found.eigenvalues[0] - CRESCENT) <= found.errors[0] + 5e-10


def test_nothing_flows_between_disks_that_touch():
    inside = f"{disk(0.5, 0.7)} < 0.5 or {disk(-0.3, 0.7)} < 0.3"
    found = parshift.solve(inside, box="-1:1,-1:1", neumann="all", lowest=3, accuracy=1e-8)
    third = (jnp_zeros(1, 1)[0] / 0.5) ** 2
    assert found.eigenvalues[:3] == pytest.approx([0, 0, third], rel=1e-8, abs=1e-8)
    found = parshift.solve(inside, box="-1:1,-1:1", lowest=1, accuracy=1e-8)
    assert found.eigenvalues[0] == pytest.approx((jn_zeros(0, 1)[0] / 0.5) ** 2, rel=1e-8)


@pytest.mark.parametrize("turn", [1e-7, 0.7, 2.2])
def test_the_sides_of_a_cusp_never_change_places(turn):
    boundary = parshift.Implicit(f"r < 1 and {disk(0.5, turn)} > 0.5", "-1:1,-1:1").boundary()
    boundary = boundary.in_units((-1, -1), (0.2, 0.2))
    wedges, arcs = boundary.junctions(), monotone_arcs(boundary)
    cusp = wedges.angles.argmin()
    tip, crossings = wedges.points[cusp], []
    for piece in (wedges.incoming[cusp], wedges.outgoing[cusp]):
        (arc,) = np.flatnonzero((arcs.piece == piece) & (arcs.ends[:, 1] == tip[1]).any(axis=0))
        rises = np.sign(arcs.ends[:, 1, arc].sum() - 2 * tip[1]) * np.geomspace(1e-12, 4e-7, 200)
        crossings.append(arcs[np.full(200, arc)].point_at(boundary, 1, tip[1] + rises)[0])
    assert len(set(np.sign(crossings[0] - crossings[1])) - {0}) <= 1


def test_a_cusp_of_no_width_along_a_grid_line():
    along_x, along_y = (
        parshift.solve(inside, box="-1:1,-1:1", order=6, grid=21, lowest=1).eigenvalues[0]
        for inside in ("0 < y < x^3", "0 < x < y^3")
    )
    assert along_x == pytest.approx(along_y, rel=1e-8)


def test_a_smooth_curve_with_a_tight_waist():
    sizes = 0.55, -0.08, 0.03, -0.06, 0.04, 0.02
    inside = "r < 1" + "".join(f"{a:+}*cos({2 * k}*atan2(y, x))" for k, a in enumerate(sizes, 1))
    found = parshift.solve(inside, box="-1.7:1.7,-1.7:1.7", lowest=2, accuracy=1e-8)
    # From the double-layer integral equation, by Kress's rule on 600 and on 900 points.
    assert abs(found.eigenvalues[0] - 9.343383739325) <= found.errors[0] <= 1e-7
