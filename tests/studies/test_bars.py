"""What overlapping error bars say of ranks, multiplicities and selections."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from parshift.problem.selection import Between, Indices, Nearest
from parshift.studies.bars import needed_pairs, ranked_bars, select

VALUES, BARS = np.array([1.0, 2.0, 2.05, 3.0, 4.0]), np.full(5, 0.04)


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0, 3), st.floats(-1, 1)), min_size=1))
def test_a_ranked_bar_covers_the_eigenvalue_of_that_rank(rows):
    values, bars, shares = np.transpose(sorted(rows))
    true = np.sort(values + shares * bars)
    assert (np.abs(true - values) <= ranked_bars(values, bars) + 1e-14).all()


def test_overlapping_values_are_one_eigenvalue():
    rows, multiplicities, _ = select(Indices(1, 2), 1, VALUES, BARS)
    assert (rows, multiplicities.tolist()) == (slice(0, 2), [1, 2])


def test_an_interval_takes_a_value_whose_bar_reaches_it():
    assert select(Between(2.07, 2.97), 1, VALUES, BARS)[0] == slice(2, 4)


def test_a_tie_within_the_bars_goes_to_the_lower():
    assert select(Nearest(1.52), 1, VALUES, BARS)[0] == slice(0, 1)


def test_no_selection_is_made_without_a_pair_beyond_it():
    assert not select(Indices(1, 5), 1, VALUES, BARS).is_complete
    assert not select(Indices(3, 4), 3, VALUES, BARS).is_complete
    assert select(Indices(4, 6), 3, VALUES, BARS).is_complete


@given(
    gaps=st.lists(st.sampled_from([0, 0.01, 1, 30]), min_size=30, max_size=30),
    selection=st.builds(Nearest, st.floats(-5, 99), st.integers(1, 4))
    | st.floats(-5, 99).map(lambda low: Between(low, low + 2)),
    first=st.integers(1, 25),
)
def test_guard_pairs_lead_from_any_start_to_the_whole_selection(gaps, selection, first):
    spectrum = np.cumsum([*gaps, 200, 1, 1, 1])
    last, no_bars = first + 5, np.zeros(len(spectrum))
    while True:
        needed = needed_pairs(selection, first, spectrum[first - 1 : last], 0.1, 1, len(spectrum))
        if first <= needed.first and needed.last <= last:
            break
        first, last = min(first, needed.first), max(last, needed.last)
    found = select(selection, first, spectrum[first - 1 : last], no_bars[first - 1 : last])
    whole = select(selection, 1, spectrum, no_bars)
    assert list(range(first - 1, last)[found.rows]) == list(range(len(spectrum))[whole.rows])
    assert found.multiplicities.tolist() == whole.multiplicities.tolist()
