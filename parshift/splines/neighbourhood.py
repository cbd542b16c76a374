"""The elements around a rank's box, and their links, as the ranks that own them have cut them.

A B-spline has one coefficient on two elements if they are connected within its support, which may
reach p cells beyond the box. Cutting those cells again would cost far more than receiving the links
of their elements.
"""

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.linalg.exchange import Exchange, owners, row_offsets, send
from parshift.parallel import together
from parshift.splines.elements import CellParts, ElementGraph, Links
from parshift.splines.mesh import find, row_keys
from parshift.splines.partition import Partition


@frozen(eq=False)
class Neighbourhood(ElementGraph):
    """All ranks that have an element or a link have it exactly as its owner found it."""

    shares: Floats
    cut: Integers
    """The position in this graph of each element that this rank has cut."""
    offsets: Integers
    """Where each rank's cut elements start, in a global numbering of all that were cut."""
    numbers: Integers
    """For each element, the global number of its owner's copy."""

    def cell_shares(self) -> Floats:
        return self.shares

    def owners(self, element: Integers) -> Integers:
        return owners(self.offsets, self.numbers[element])

    def from_owners(
        self, comm: MPI.Comm, values: Floats, element: Integers | slice = slice(None)
    ) -> Floats:
        """A row for each of some elements, from one for each that its owner has cut. Collective."""
        wanted = self.numbers[element]
        found = np.empty((len(wanted), *values.shape[1:]))
        Exchange(comm, self.offsets, wanted).fetch(np.ascontiguousarray(values), found)
        return found


def neighbourhood(
    comm: MPI.Comm, partition: Partition, elements: CellParts, reach: int
) -> Neighbourhood:
    """The elements within so many cells of level 0 of this rank's box. Collective.

    Each rank has cut its box and at least the cells that touch it.
    """
    mesh, levels, cells, links = elements.mesh, elements.levels, elements.cells, elements.links
    with together(comm):
        shares = elements.cell_shares()
    offsets, every = row_offsets(comm, len(elements)), np.arange(len(elements))
    if comm.size == 1:
        return Neighbourhood(mesh, levels, cells, links, shares, every, offsets, every)

    recipients = _recipients(comm, partition, elements, reach)
    ranks = np.repeat(list(recipients), list(map(len, recipients.values())))
    sent, names = np.concatenate(list(recipients.values())), elements.names
    found, numbers, shares = send(comm, ranks, names[sent], offsets[comm.rank] + sent, shares[sent])
    order = np.argsort(row_keys(found), kind="stable")
    found, cut = found[order], find(found[order], names)
    with together(comm):
        if (cut < 0).any():
            raise ConvergenceError(
                "two ranks have cut one cell differently; try another grid, or run on one rank"
            )

    # A link comes from the owner of its first element. The numbers arrived in ascending order.
    at = [
        np.flatnonzero(np.bincount(each, minlength=len(every))[links.before])
        for each in recipients.values()
    ]
    ranks, sent = np.repeat(list(recipients), list(map(len, at))), np.concatenate(at)
    ends = numbers[order][cut][np.array([links.before[sent], links.after[sent]]).T]
    ends, axis, size = send(comm, ranks, ends, links.axis[sent], links.size[sent])
    places = np.minimum(np.searchsorted(numbers, ends), len(numbers) - 1)
    is_known = (numbers[places] == ends).all(axis=1)
    before, after = np.argsort(order)[places[is_known].T]
    links = Links(before, after, axis[is_known], size[is_known])
    return Neighbourhood(
        mesh, found[:, 0], found[:, 1:-1], links, shares[order], cut, offsets, numbers[order]
    )


def _recipients(
    comm: MPI.Comm, partition: Partition, elements: CellParts, reach: int
) -> dict[int, Integers]:
    """For this rank and each one near it, this rank's own elements within reach of its box."""
    mesh, box = elements.mesh, partition.box(comm.rank)
    own = np.flatnonzero(partition.owners(elements.levels, elements.cells) == comm.rank)
    levels, cells = elements.levels[own], elements.cells[own]
    recipients: dict[int, Integers] = {comm.rank: own}
    for rank in range(comm.size):
        window = partition.box(rank).widened(reach)
        if rank != comm.rank and mesh.meets(window, np.array([box.low]), np.array([box.high])):
            recipients[rank] = own[mesh.cells_meet(window, levels, cells)]
    return recipients
