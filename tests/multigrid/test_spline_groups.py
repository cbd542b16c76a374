"""Unknowns are collected into the connected groups of each name."""

import numpy as np
import pytest
from mpi4py import MPI

from parshift.multigrid.splines.groups import Links, Memberships, grouped


@pytest.mark.parametrize("stranger", [2, 5])
def test_a_link_to_an_unknown_that_is_in_no_group_joins_nothing(stranger):
    names = np.array([[0, 0], [0, 0], [0, 1], [0, 1]])
    memberships = Memberships(names, np.array([0, 1, 3, 4]), np.ones(4))
    links = Links(names[[0, 1]], np.array([0, 1]), np.array([1, stranger]))
    found, sums = grouped(MPI.COMM_SELF, np.array([0, 6]), memberships, links)
    assert found.tolist() == [[0, 0], [0, 1], [0, 1]]
    assert np.bincount(sums.rows).tolist() == [2, 1, 1]
