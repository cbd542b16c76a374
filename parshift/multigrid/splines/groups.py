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
from parshift.splines.mesh import row_keys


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

    A group goes to the owner of its member of greatest weight. With `links`, each connected set of
    a name's members is a group of its own.
    """
    names, members, weights = send(comm, _meeting_ranks(comm, memberships.names), *memberships)
    if links is None:
        group = _places_of(row_keys(names))
    else:
        links = Links(*send(comm, _meeting_ranks(comm, links.names), *links))
        group = _connected(names, members, links)
    # Where an index repeats, the last assignment holds, and that is of the greatest weight.
    heaviest, order = (
        np.empty(group.max(initial=-1) + 1, np.int64),
        np.argsort(weights, kind="stable"),
    )
    heaviest[group[order]] = order
    keys, count = np.column_stack([names[heaviest], members[heaviest]]), len(heaviest)
    ranks = owners(offsets, keys[:, -1])
    keys, sizes = send(comm, ranks, keys, np.bincount(group, minlength=count))
    order = np.argsort(group, kind="stable")
    members, weights = send(comm, ranks[group[order]], members[order], weights[order])
    rows = _places_of(row_keys(keys))
    matrix = from_entries(np.repeat(rows, sizes), members, weights, (len(keys), int(offsets[-1])))
    return keys[np.argsort(rows), :-1], matrix


def _places_of(keys: Integers) -> Integers:
    """The place of each among the distinct ones, ascending."""
    return np.unique(keys, return_inverse=True)[1]


def _connected(names: Integers, members: Integers, links: Links) -> Integers:
    """A number for each membership, which the links make equal."""
    of_names = row_keys(np.vstack([names, links.names]))
    # The members come nearly in order, which makes both the sort and the searches quick.
    rows = np.array(
        [np.r_[members, links.one, links.other], np.r_[of_names, of_names[len(names) :]]]
    )
    keys, ends = np.split(row_keys(rows.T), [len(names)])
    order = np.argsort(keys, kind="stable")
    places = np.append(order, -1)[np.searchsorted(keys[order], ends)].reshape(2, -1)
    # Rounding can link a member to an unknown that only touches the domain, and is in no group.
    is_within = (np.append(keys, -1)[places] == ends.reshape(2, -1)).all(axis=0)
    return components(len(names), *places[:, is_within])


def from_entries(rows: Integers, columns: Integers, values: Floats, shape: tuple[int, int]) -> Csr:
    """Entries in one place are added. Rank-local."""
    return add_rows(Csr.of(np.ones(len(rows), np.int64), columns, values, shape[1]), rows, shape[0])


def _meeting_ranks(comm: MPI.Comm, names: Integers) -> Integers:
    """A hash of each name to a rank, which collects that name's members and links."""
    if comm.size == 1:
        return np.zeros(len(names), np.int64)
    (draws,) = noise(names[:, 1:].T, range(1))
    return np.asarray((draws + 1) / 2 * comm.size, dtype=np.int64)
