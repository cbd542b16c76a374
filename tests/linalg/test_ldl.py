"""The unpivoted sparse factorisation, against LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parshift.linalg.pencil import Rows
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.ldl import EliminationTree, SupernodalLDL
from parshift.linalg.sparse.ordering import dissection

pytestmark = pytest.mark.skipif(kernels.compiled is None, reason="the kernels were not compiled")


def analysed(counts, columns, order):
    return SupernodalLDL(EliminationTree(counts, columns, order))


@given(
    size=st.integers(1, 70),
    density=st.sampled_from([0.0, 0.02, 0.1, 1.0]),
    columns=st.integers(1, 43),
    seed=st.integers(0, 10**6),
)
def test_any_pattern_is_solved_in_any_order(size, density, columns, seed):
    random = np.random.default_rng(seed)
    upper = np.triu(random.random((size, size)) < density, 1)
    pattern = upper | upper.T | np.eye(size, dtype=bool)
    factors = analysed(pattern.sum(axis=1), np.nonzero(pattern)[1], random.permutation(size))
    for _ in range(2):
        matrix = upper * random.uniform(-1, 1, (size, size))
        matrix += matrix.T
        # A dominant diagonal of both signs is indefinite, yet needs no pivoting.
        matrix += np.diag((np.abs(matrix).sum(axis=1) + 1) * random.choice([-1, 1], size))
        factors.factor(matrix[pattern])
        rhs, solution = random.normal(size=(columns, size)), np.empty((columns, size))
        factors.solve(rhs, solution)
        np.testing.assert_allclose(solution.T, np.linalg.solve(matrix, rhs.T), rtol=0, atol=1e-13)


def test_a_zero_pivot_does_not_spoil_the_next_factors():
    factors = analysed(np.array([2, 2]), np.array([0, 1, 0, 1]), np.arange(2))
    rhs, solution = np.array([[3.0, 3.0]]), np.empty((1, 2))
    factors.factor(np.array([0.0, 1, 1, 0]))
    factors.solve(rhs, solution)
    assert not np.isfinite(solution).all()
    factors.factor(np.array([2.0, 1, 1, 2]))
    factors.solve(rhs, solution)
    np.testing.assert_allclose(solution, [[1, 1]])


def unpivoted(matrix):
    """L and the diagonal of D, by the textbook's loop."""
    lower, rest = np.eye(len(matrix)), matrix.copy()
    for k in range(len(matrix)):
        lower[k + 1 :, k] = rest[k + 1 :, k] / rest[k, k]
        rest[k + 1 :, k + 1 :] -= np.outer(lower[k + 1 :, k], rest[k, k + 1 :])
    return lower, np.diag(rest)


@given(size=st.integers(1, 40), density=st.sampled_from([0.1, 1.0]), seed=st.integers(0, 10**6))
def test_the_count_and_the_bound_are_those_of_dense_factors(size, density, seed):
    random = np.random.default_rng(seed)
    upper = np.triu(random.random((size, size)) < density, 1) | np.eye(size, dtype=bool)
    pattern, order = upper | upper.T, random.permutation(size)
    matrix = upper * random.uniform(-1, 1, (size, size))
    matrix += matrix.T
    factors = analysed(pattern.sum(axis=1), np.nonzero(pattern)[1], order)
    factors.factor(matrix[pattern])
    assert factors.negative_pivots() == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
    ordered = matrix[np.ix_(order, order)]
    (lower, pivots), scales = unpivoted(ordered), np.abs(ordered).sum(axis=1) ** -0.5
    growth = np.abs(lower * pivots) @ np.abs(lower.T) * np.outer(scales, scales)
    terms = np.count_nonzero(lower, axis=1) + 2
    least = np.linalg.norm(np.minimum.outer(terms, terms) * growth, 2)
    for enough in (0.0, np.inf):
        bound = factors.error_bound(enough) / 2.0**-53
        assert least <= bound <= (size + 12) * growth.sum(axis=1).max()


@pytest.mark.parametrize("entries", [[1e-12, 1, 1, 1], [0, 1, 1, 0], [1, 1, 1, 1], [np.nan] * 4])
def test_a_tiny_pivot_or_a_breakdown_leaves_no_small_bound(entries):
    factors = analysed(np.array([2, 2]), np.array([0, 1, 0, 1]), np.arange(2))
    factors.factor(np.array(entries, dtype=float))
    assert not factors.error_bound() < 1e-6


def test_a_wide_stencil_is_dissected_along_grid_lines():
    indices = np.indices((21, 12)).reshape(2, -1)
    pattern = (np.abs(indices[:, :, None] - indices[:, None]) <= 2).all(axis=0)
    counts, columns = pattern.sum(axis=1), np.nonzero(pattern)[1]
    order = dissection(Rows(counts, columns, None, None), indices)
    assert sorted(order) == list(range(len(counts)))
    # The last separator is two lines across the middle of the longer side.
    assert set(indices[0, order[-24:]]) in ({9, 10}, {10, 11})
    lower = np.linalg.cholesky((pattern + 30 * np.eye(len(counts)))[np.ix_(order, order)])
    below = np.count_nonzero(lower, axis=0) - 1
    assert EliminationTree(counts, columns, order).flops == below @ below
