"""The chart of a sweep, from arrays that closed forms give."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from parshift.pictures.branches import band_gaps, sweep_picture


def drawn(*arguments):
    figure = Figure()
    sweep_picture(*arguments).fill(figure, "a sweep")
    return figure.axes[0]


def ascending(*lines):
    lines = np.transpose(lines)
    return np.sort(lines, axis=1), np.argsort(lines, axis=1)


def test_branches_keep_their_colours_through_a_crossing_and_break_at_a_failed_point():
    a = np.linspace(0.5, 2, 7)
    lines = np.pi**2 * np.array([4 / a**2 + 1, 1 / a**2 + 4])
    eigenvalues, branches = ascending(*lines)
    eigenvalues[4], branches[4], lines[:, 4] = np.nan, -1, np.nan
    axes = drawn(a, eigenvalues, branches, r"$\nonsense_$")
    np.testing.assert_array_equal([line.get_ydata() for line in axes.lines], lines)
    assert len({tuple(line.get_color()) for line in axes.lines}) == 2
    assert not axes.patches
    axes.figure.draw_without_rendering()  # As mathematics, the name would be an error.


def test_a_path_shows_its_corners_and_its_gaps():
    k = np.linspace(0, np.pi, 9)
    corners = [(0, (0, 0)), (1, (np.pi, 0)), (2, (-4 * np.pi / 3, 0.5)), (3, (np.pi / 2,))]
    axes = drawn(k, *ascending(-np.cos(k), 4 + np.cos(k), 4.5 + k), "distance", corners)
    texts = [label.get_text() for label in axes.get_xticklabels()]
    assert texts == ["Γ", "(π, 0)", "(−4π/3, 0.5)", "π/2"]
    (gap,) = axes.patches
    heights = gap.get_patch_transform().transform(gap.get_path().vertices)[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((1, 3))


def test_a_crossing_between_two_points_is_no_gap():
    k = np.linspace(-1, 1, 4)
    eigenvalues, branches = ascending(k, -k)
    assert not len(band_gaps(eigenvalues, branches))
    assert not len(band_gaps(np.array([[1.0], [2.0]]), np.array([[0], [1]])))


def test_a_sweep_whose_points_all_failed_gets_a_notice():
    axes = drawn(np.arange(2.0), np.full((2, 3), np.nan), np.full((2, 3), -1), "a")
    assert "no eigenvalue" in axes.texts[0].get_text()
