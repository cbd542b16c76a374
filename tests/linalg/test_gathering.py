"""Factors on one rank and on all of them, for a stencil and for splines."""

import numpy as np
import pytest
from mpi4py import MPI

import parshift
from parshift.linalg.factor import Factor, placement
from parshift.linalg.mumps import PivotedFactors

from oracles import box_spectrum
from pencils import discretize

pytestmark = pytest.mark.collective
WORLD = MPI.COMM_WORLD


@pytest.fixture
def factorisations(monkeypatch):
    """For each one that this rank takes part in, PETSc's own word on its package and ranks."""
    seen, factor = [], PivotedFactors.factor

    def recorded(self, shift):
        factor(self, shift)
        seen.append((self._pc.getFactorSolverType(), self._ksp.comm.size))

    monkeypatch.setattr(PivotedFactors, "factor", recorded)
    return seen


@pytest.mark.parametrize(("limit", "ranks"), [("0", WORLD.size), ("inf", 1)])
@pytest.mark.parametrize(
    ("order", "spectrum"),
    [(2, box_spectrum((1, 1), (14, 14))[:4]), (12, np.pi**2 * np.array([2, 5, 5, 8]))],
    ids=["stencil", "splines"],
)
def test_the_setting_decides_which_ranks_factor(
    monkeypatch, factorisations, limit, ranks, order, spectrum
):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", limit)
    # From the first pair on, splines would need no pivoted factors.
    found = parshift.solve("square", grid=14, order=order, index="2:4", solver="direct")
    np.testing.assert_allclose(found.eigenvalues, spectrum[1:], rtol=1e-8)
    assert found.certified
    assert set(factorisations) == ({("mumps", ranks)} if WORLD.rank < ranks else set())


def test_factors_are_gathered_for_many_solves_but_not_for_counts(monkeypatch):
    monkeypatch.delenv("PARSHIFT_GATHER_BELOW", raising=False)
    with discretize("square", 20) as small, discretize("square", 130) as middling:
        assert placement(small.pencil, many_solves=False) == (True, False)
        assert placement(middling.pencil).is_on_one_rank
        assert placement(middling.pencil, many_solves=False) == (WORLD.size == 1, False)
    with discretize("cube", 36) as large:
        assert placement(large.pencil) == (WORLD.size == 1, False)


@pytest.mark.parametrize(
    ("domain", "grid", "is_gathered"),
    [("lshape", 257, True), ("cube", 32, True), ("square", 280, False)],
)
def test_stencils_are_gathered_while_the_unpivoted_factors_pay(
    monkeypatch, domain, grid, is_gathered
):
    monkeypatch.delenv("PARSHIFT_GATHER_BELOW", raising=False)
    with discretize(domain, grid) as disc:
        assert placement(disc.pencil).is_on_one_rank == (is_gathered or WORLD.size == 1)


@pytest.mark.parametrize("text", ["never", "-1", "nan"])
def test_a_setting_that_is_no_time_is_refused(monkeypatch, text):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", text)
    with discretize("interval", 9) as disc, pytest.raises(parshift.InputError, match="GATHER"):
        Factor(disc.pencil)
