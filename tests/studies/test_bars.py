"""What overlapping error bars say of ranks, multiplicities and selections."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from parshift.problem.selection import Between, Indices, Nearest
from parshift.studies.bars import Stage, ranked_bars, select, updated_inflation

VALUES, BARS = np.array([1.0, 2.0, 2.05, 3.0, 4.0]), np.full(5, 0.04)
INDICES = np.arange(1, 6)


@given(st.lists(st.tuples(st.floats(0, 9), st.floats(0, 3), st.floats(-1, 1)), min_size=1))
def test_a_ranked_bar_covers_the_eigenvalue_of_that_rank(rows):
    values, bars, shares = np.transpose(sorted(rows))
    true = np.sort(values + shares * bars)
    assert (np.abs(true - values) <= ranked_bars(values, bars) + 1e-14).all()


def test_overlapping_values_are_one_eigenvalue():
    rows, multiplicities = select(Indices(1, 2), INDICES, VALUES, BARS)
    assert (rows, multiplicities.tolist()) == (slice(0, 2), [1, 2])


def test_an_interval_takes_a_value_whose_bar_reaches_it():
    assert select(Between(2.07, 2.97), INDICES, VALUES, BARS)[0] == slice(2, 4)


def test_a_tie_within_the_bars_goes_to_the_lower():
    assert select(Nearest(1.52), INDICES, VALUES, BARS)[0] == slice(0, 1)


def test_no_selection_is_made_without_a_pair_beyond_it():
    assert select(Indices(1, 5), INDICES, VALUES, BARS) is None
    assert select(Indices(3, 4), INDICES + 2, VALUES, BARS) is None


def test_bars_that_the_next_solve_refutes_are_inflated():
    before = Stage(None, 0, INDICES, VALUES + 1, BARS)
    after = Stage(None, 0, INDICES, VALUES, BARS / 100)
    assert updated_inflation(before, after, 1.0) * BARS[0] > 1
    assert updated_inflation(before._replace(values=VALUES), after, 7.0) == 1
