"""Unpivoted factors count only where finding the pairs confirms them."""

from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

from parshift.eigen.find import find_eigenpairs
from parshift.geometry.grids import lattice_for
from parshift.linalg.mumps import PivotedFactors
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.ldl import SupernodalLDL
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.readers.parse import parse_domain
from parshift.studies.choice import discretize

pytestmark = [
    pytest.mark.collective,
    pytest.mark.skipif(kernels.compiled is None, reason="the kernels were not compiled"),
]
SPECTRUM = np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13])


@pytest.fixture(scope="module")
def pencil():
    shape = parse_domain("square", None)
    with discretize(Problem(shape), lattice_for(shape, 12), 12, MPI.COMM_WORLD) as disc:
        yield disc.pencil


def pivots_for(pencil, first, monkeypatch):
    """Whether MUMPS had a part in the answer, which must be right and certified."""
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "inf")
    with mock.patch.object(
        PivotedFactors, "factor", autospec=True, side_effect=PivotedFactors.factor
    ) as factor:
        pairs = find_eigenpairs(pencil, Indices(first, len(SPECTRUM)))
    assert pairs.certified
    assert pairs.indices.tolist() == list(range(first, len(SPECTRUM) + 1))
    np.testing.assert_allclose(pairs.values, SPECTRUM[first - 1 :], rtol=1e-7)
    return pencil.comm.bcast(factor.called)


def test_the_lowest_pairs_need_no_pivots(pencil, monkeypatch):
    assert not pivots_for(pencil, 1, monkeypatch)


@pytest.mark.parametrize("first", [1, 7])
def test_a_count_that_is_too_high_changes_no_index(pencil, first, monkeypatch):
    count = SupernodalLDL.negative_pivots
    monkeypatch.setattr(SupernodalLDL, "negative_pivots", lambda factors: count(factors) + 1)
    assert pivots_for(pencil, first, monkeypatch)


def test_a_count_without_a_small_bound_is_not_believed(pencil, monkeypatch):
    monkeypatch.setattr(SupernodalLDL, "error_bound", lambda *_: 2e-9)
    assert pivots_for(pencil, 1, monkeypatch)
