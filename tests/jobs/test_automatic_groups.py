"""Groups that the user did not ask for."""

import numpy as np
import pytest
from mpi4py import MPI

import parshift
from parshift.jobs import groups as schedule

from oracles import box_spectrum

pytestmark = pytest.mark.collective


@pytest.mark.parametrize(
    ("keywords", "most_unknowns", "is_shared"),
    [({}, 10**6, True), ({"groups": 1}, 10**6, False), ({}, 100, False)],
)
def test_many_pairs_near_a_shift_are_shared_if_the_grid_is_small(
    keywords, most_unknowns, is_shared, monkeypatch
):
    used, share_out = [], schedule.share_out

    def recorded(comm, groups, *others):
        used.append(groups)
        share_out(comm, groups, *others)

    monkeypatch.setattr(schedule, "share_out", recorded)
    monkeypatch.setattr(schedule, "_MOST_UNKNOWNS_PER_RANK", most_unknowns)
    found = parshift.solve("box:1,0.8", grid=(26, 21), shift=1500, count=170, **keywords)
    spectrum, ranks = box_spectrum((1, 0.8), (26, 21)), MPI.COMM_WORLD.size
    nearest = np.sort(np.argsort(np.abs(spectrum - 1500))[:170])
    np.testing.assert_array_equal(found.indices, nearest + 1)
    np.testing.assert_allclose(found.eigenvalues, spectrum[nearest], rtol=1e-9)
    assert found.certified
    assert used == ([ranks] if is_shared and ranks > 1 else [])
