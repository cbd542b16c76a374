"""Checks of a `Boundary` against the measures and corners of its shape."""

import numpy as np
import pytest


def corner_angles(boundary):
    """In units of π, ascending."""
    angles = np.sort(boundary.junctions().angles) / np.pi
    return angles[np.abs(angles - 1) > 1e-3]


def assert_boundary(boundary, area, length=None, corners=None, rtol=1e-10):
    starts, stops = (np.sort(boundary.ends[:, end] @ [1, 1j]) for end in (0, 1))
    np.testing.assert_array_equal(starts, stops)
    found_area, found_length = boundary.measures()
    assert found_area == pytest.approx(area, rel=rtol, abs=0)
    if length is not None:
        assert found_length == pytest.approx(length, rel=rtol, abs=0)
    if corners is not None:
        np.testing.assert_allclose(corner_angles(boundary), sorted(corners), atol=1e-4)
