"""Splines refuse a boundary whose crossing shows on an edge of a cell."""

import numpy as np
import pytest

from parshift import solve
from parshift.errors import ConvergenceError
from parshift.geometry.boundary import Boundary
from parshift.geometry.outlines import CurvedOutline


def lobe(width):
    return [(0.5, 0.5), (1, 0.5), (1, 0.5 - width), (0.6, 0.5 - width), (0.5, 0.6)]


@pytest.mark.parametrize(
    "corners",
    [
        [(0, 0), (1, 0), (0.3, 1), (0.7, 1)],
        # Thin reversed lobes beside an edge, which look most like a closed cusp.
        *([(0, 0), (0.5, 0), *lobe(width), (0.5, 1), (0, 1)] for width in (1e-2, 1e-10)),
        [(0, 0), (1, 0), (1, 0.5), (0.25, 0.5), (0.25, 0.25), (0.5, 0.25), (0.5, 1), (0, 1)],
    ],
)
def test_a_boundary_that_crosses_itself_is_refused(corners):
    points = np.array(corners, dtype=float)
    domain = CurvedOutline(Boundary.straight(points, np.roll(points, -1, axis=0)))
    with pytest.raises(ConvergenceError, match="crosses itself"):
        solve(domain, grid=9, order=4, lowest=1)
