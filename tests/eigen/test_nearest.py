"""The one rule for the eigenvalues nearest a shift."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parshift.problem.selection import cluster_edges, nearest, tied_with_nearest


@given(st.sets(st.integers(-50, 50), min_size=1), st.integers(-120, 120), st.integers(1, 9))
def test_exact_values_are_taken_by_distance_and_then_from_below(distinct, halves, count):
    values, shift = np.array(sorted(distinct), dtype=float), halves / 2
    expected = np.sort(np.argsort(np.abs(values - shift), kind="stable")[:count])
    assert list(nearest(values, 0 * values, shift, count)) == expected.tolist()


@pytest.mark.parametrize(
    ("shift", "count", "positions", "rival"),
    [
        (2.05, 1, [0], 1),
        (2.2, 1, [1], None),
        (3.5, 1, [1], None),
        (3.5, 2, [1, 2], None),
        (4.95, 1, [1], 4),
        (1e308, 2, [3, 4], None),
        (-1e308, 9, [0, 1, 2, 3, 4], None),
    ],
)
def test_values_within_their_errors_count_as_equal(shift, count, positions, rival):
    values, errors = np.array([1, 3, 3.05, 3.1, 7]), np.full(5, 0.1)
    assert list(nearest(values, errors, shift, count)) == positions
    assert tied_with_nearest(values, errors, shift) == rival


def test_a_band_of_close_values_is_not_chained_into_one():
    assert cluster_edges(np.arange(6.0), np.full(6, 0.6)).tolist() == [0, 2, 4, 6]
    assert cluster_edges(np.empty(0), np.empty(0)).tolist() == [0]
