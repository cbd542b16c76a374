"""Collecting unknowns of any ranks into named groups: coarse functions, or a smoother's blocks.

A name is a row of integers, a level and an index along each axis. Everything here is collective.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.geometry.graphs import components
from parshift.linalg.exchange import owners, send
from parshift.linalg.pencil import noise
from parshift.linalg.sparse.kernels import Csr, add_rows
from parshift.splines.mesh import find, row_keys


class Memberships(NamedTuple):
    """For each: the name of a group, the global number of an unknown in it, and its weight."""

    names: Integers
    members: Integers
    weights: Floats


class Links(NamedTuple):
    """For each: the name of a group, and two of its members that belong together."""

    names: Integers
    one: Integers
    other: Integers


def grouped(
    comm: MPI.Comm, offsets: Integers, memberships: Memberships, links: Links | None = None
) -> tuple[Integers, Csr]:
    """This rank's groups, in the order of their names, and for each a row of its members' weights.

    A group goes to the owner of its heaviest member. With `links`, each connected set of a name's
    members is a group of its own.
    """
    names, members, weights = send(comm, _meeting_ranks(comm, memberships.names), *memberships)
    group: Integers
    if links is None:
        _, group = np.unique(row_keys(names), return_inverse=True)
    else:
        named, *ends = send(comm, _meeting_ranks(comm, links.names), *links)
        wanted = np.column_stack([np.vstack([named, named]), np.concatenate(ends)])
        group = components(len(names), *np.split(find(np.c_[names, members], wanted), 2))
    heaviest, order = (
        np.empty(group.max(initial=-1) + 1, np.int64),
        np.argsort(weights, kind="stable"),
    )
    heaviest[group[order]] = members[order]  # The last one written stays.
    keys = np.column_stack([names, heaviest[group]])
    keys, members, weights = send(comm, owners(offsets, keys[:, -1]), keys, members, weights)
    _, first, rows = np.unique(row_keys(keys), return_index=True, return_inverse=True)
    return keys[first, :-1], from_entries(rows, members, weights, (len(first), int(offsets[-1])))


def from_entries(rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int]) -> Csr:
    """Entries in one place are added. Rank-local."""
    return add_rows(Csr.of(np.ones(len(rows), np.int64), columns, values, shape[1]), rows, shape[0])


def _meeting_ranks(comm: MPI.Comm, names: Integers) -> Integers:
    """A rank for each name, evenly spread, at which all that is said of that name meets."""
    if comm.size == 1:
        return np.zeros(len(names), np.int64)
    (draws,) = noise(names[:, 1:].T, range(1))
    return np.asarray((draws + 1) / 2 * comm.size, dtype=np.int64)
