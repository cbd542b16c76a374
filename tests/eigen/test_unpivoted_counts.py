"""Unpivoted factors count only where finding the pairs confirms them."""

from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import eigvalsh

import parshift
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.slicing.plan import SlicePlan
from parshift.geometry.grids import lattice_for
from parshift.linalg.mumps import PivotedFactors
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.ldl import SupernodalLDL
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.readers.parse import parse_domain
from parshift.studies.choice import discretize

from oracles import box_spectrum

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


LONG = {"domain": "box:1,1.1", "grid": (20, 23), "solver": "direct"}
LONG_SPECTRUM = box_spectrum((1, 1.1), (20, 23))
SELECTIONS = [
    {"lowest": 300},
    {"index": "21:320"},
    {"between": (LONG_SPECTRUM[19:21].mean(), LONG_SPECTRUM[319:321].mean())},
]


def miscount(monkeypatch, error):
    """From here on the unpivoted factors count wrongly, and have no small bound of their error."""
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "inf")
    true = SupernodalLDL.negative_pivots
    monkeypatch.setattr(
        SupernodalLDL, "negative_pivots", lambda ldl: max(true(ldl) + error(true(ldl)), 0)
    )
    monkeypatch.setattr(SupernodalLDL, "error_bound", lambda *_: 1.0)


def assert_long(found):
    first = int(found.indices[0])
    assert found.certified
    assert found.indices.tolist() == list(range(first, first + 300))
    np.testing.assert_allclose(found.eigenvalues, LONG_SPECTRUM[found.indices - 1], rtol=1e-10)


@pytest.mark.parametrize("selection", SELECTIONS)
def test_only_the_outer_counts_of_many_slices_need_pivots(selection, monkeypatch):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "inf")
    with mock.patch.object(
        PivotedFactors, "factor", autospec=True, side_effect=PivotedFactors.factor
    ) as factor:
        assert_long(parshift.solve(**LONG, **selection))
    assert MPI.COMM_WORLD.allreduce(factor.call_count) <= 2


@pytest.mark.parametrize(
    ("selection", "counts", "error"),
    [
        (0, range(50, 150), 1),
        (0, range(150, 250), -1),
        (0, range(250, 400), 20),
        (1, range(400), 1),
        (2, range(50), -1),
        (2, range(300, 400), -1),
    ],
)
def test_no_wrong_provisional_count_survives(selection, counts, error, monkeypatch, shared_tmp):
    """In the second case, a slice that lacks a pair is stored before the next one fails."""
    miscount(monkeypatch, lambda count: error * (count in counts))
    found = parshift.solve(**LONG, **SELECTIONS[selection], checkpoint=shared_tmp / "kept")
    assert_long(found)
    # The vectors too are those of the second attempt: this one is a product of two sines.
    for position in (150, 299):
        assert np.linalg.matrix_rank(found.eigenfunction(position), tol=1e-4) == 1


@pytest.mark.parametrize("error", [-1, 1])
def test_a_wrong_count_changes_no_index_near_a_shift(error, monkeypatch):
    miscount(monkeypatch, lambda _: error)
    found = parshift.solve(**LONG, shift=LONG_SPECTRUM[40])
    assert found.certified
    assert found.indices.tolist() == [41]


def test_a_mode_bound_to_a_wall_is_not_counted_away(monkeypatch):
    """The search for the bottom of the spectrum is told that the four corners bind nothing."""
    miscount(monkeypatch, lambda count: -4 * (count <= 4))
    robin = "-40*exp(-30*min(x,1-x)-30*min(y,1-y))"
    found = parshift.solve("square", grid=25, robin=robin, index="2:6", solver="direct")
    alone = parshift.solve("square", grid=25, robin=robin, lowest=1, comm=MPI.COMM_SELF)
    stiffness, mass = (each.toarray() for each in alone.matrices()[:2])
    assert found.certified
    np.testing.assert_allclose(found.eigenvalues, eigvalsh(stiffness, mass)[1:6], rtol=1e-9)


def test_the_slices_before_a_wrong_count_are_kept(monkeypatch, shared_tmp):
    """Otherwise a job that is resumed would start from its first slice every time."""
    miscount(monkeypatch, lambda count: count in range(170, 230))
    with mock.patch.object(SlicePlan, "solve", autospec=True, side_effect=SlicePlan.solve) as solve:
        assert_long(parshift.solve(**LONG, lowest=300, groups=1, checkpoint=shared_tmp / "kept"))
    solved = [call.args[1:] for call in solve.call_args_list]
    assert len(solved) > len(set(solved))
    assert solved.count(min(solved)) == 1
