"""Groups of ranks: how many are chosen, and the vectors that they hand back."""

import json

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
    monkeypatch.setattr(schedule, "MOST_UNKNOWNS_PER_RANK", most_unknowns)
    found = parshift.solve("box:1,0.8", grid=(26, 21), shift=1500, count=170, **keywords)
    spectrum, ranks = box_spectrum((1, 0.8), (26, 21)), MPI.COMM_WORLD.size
    nearest = np.sort(np.argsort(np.abs(spectrum - 1500))[:170])
    np.testing.assert_array_equal(found.indices, nearest + 1)
    np.testing.assert_allclose(found.eigenvalues, spectrum[nearest], rtol=1e-9)
    assert found.certified
    assert used == ([ranks] if is_shared and ranks > 1 else [])


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("has_folder", [False, True])
def test_groups_give_orthonormal_splines_across_an_interface(has_folder, shared_tmp):
    """The order of the unknowns depends on the boxes, and so, a little, does their scale."""
    request = {"diffusion": "where(hypot(x-0.5,y-0.5)<0.2,9,1)", "periodic": "x,y", "grid": 25}
    request |= {"checkpoint": shared_tmp / "partial"} if has_folder else {}
    result = parshift.solve("square", **request, order=4, lowest=170, groups=2)
    np.testing.assert_allclose(result.matrix_elements(1), np.eye(170), atol=1e-8)
    if has_folder:  # No slice had to be written again in another order.
        (plan,) = json.loads((shared_tmp / "partial/manifest.json").read_text())["notes"].values()
        assert len(list(shared_tmp.glob("partial/*.h5"))) == len(plan)
