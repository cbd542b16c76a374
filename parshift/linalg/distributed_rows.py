"""Moving the rows of a sparse matrix between ranks. Everything here is collective.

Each rank holds a consecutive range of rows, which `offsets` give, with global column numbers.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, NDArray
from parshift.frozen import frozen
from parshift.linalg.exchange import Exchange
from parshift.linalg.sparse.kernels import Csr, add_rows
from parshift.parallel import together


@frozen(eq=False)
class DistributedRows:
    """This rank's rows, ready for products with blocks whose rows the ranks share by `offsets`."""

    comm: MPI.Comm
    offsets: Integers
    local: Csr
    wanted: Integers
    """The global number of each of its columns, ascending."""

    @classmethod
    def of(cls, comm: MPI.Comm, offsets: Integers, rows: Csr) -> "DistributedRows":
        """From rows with global column numbers."""
        if comm.size == 1:
            return cls(comm, offsets, rows, np.arange(rows.width))
        wanted, local = rows.compacted()
        return cls(comm, offsets, local, wanted)

    def take(self, rows: Integers) -> Csr:
        """With global column numbers. Rank-local."""
        return self.local.take(rows).renumbered(self.wanted, int(self.offsets[-1]))

    @cached_property
    def _halo(self) -> Exchange:
        return Exchange(self.comm, self.offsets, self.wanted)

    def with_ghosts(self, block: NDArray[Any]) -> NDArray[Any]:
        """The `wanted` rows of a block."""
        if self.comm.size == 1:
            return block
        padded = np.empty((len(self.wanted), block.shape[1]), block.dtype)
        self._halo.fetch(np.ascontiguousarray(block), padded)
        return padded

    def multiply(self, block: Floats) -> Floats:
        return self.local.multiply(self.with_ghosts(block))


def fetch_rows(
    comm: MPI.Comm, offsets: Integers, take: Callable[[Integers], Csr], wanted: Integers
) -> Csr:
    """The rows with these ascending global numbers. `take` gives some of this rank's own."""
    asked = comm.alltoall(np.split(wanted, np.searchsorted(wanted, offsets[1:-1])))
    return Csr.stacked(_exchanged(comm, [take(each - offsets[comm.rank]) for each in asked]))


def summed_at_owners(comm: MPI.Comm, offsets: Integers, rows: Csr, numbers: Integers) -> Csr:
    """This rank's rows of a sum, to which each rank gives some with ascending global numbers."""
    if comm.size == 1 and len(rows) == offsets[-1]:
        return rows
    identity = Csr.picking(np.arange(len(rows)), len(rows))
    own, received = _shared_out(comm, offsets, identity, numbers, lambda x: rows.between(x, None))
    return rows.between(own, None, received)


def restricted_at_owners(
    comm: MPI.Comm,
    offsets: Integers,
    matrix: Csr,
    basis: Csr,
    numbers: Integers,
    rows: Integers | None = None,
    is_last_use: bool = True,
) -> Csr:
    """This rank's rows of Σ basisᵀ matrix basis, whose columns have ascending global numbers.

    If the matrix is not square, `rows` gives the column that belongs to each of its rows. With
    `is_last_use` it is destroyed, unless it is itself the result.
    """
    size = int(offsets[-1])
    if comm.size == 1 and basis.width == size:
        return matrix.restricted(basis, is_last_use=is_last_use)

    def rows_for(left: Csr) -> Csr:
        return matrix.between(left, basis).renumbered(numbers, size)

    left = (basis if rows is None else basis.take(rows)).transposed()
    own, received = _shared_out(comm, offsets, left, numbers, rows_for)
    # The product's work space is as long as a row, so it gets only the columns that occur.
    theirs, received = received.compacted()
    columns = np.union1d(numbers, theirs)
    basis, received = (
        each.renumbered(np.searchsorted(columns, used), len(columns))
        for each, used in ((basis, numbers), (received, theirs))
    )
    return matrix.between(own, basis, received, is_last_use).renumbered(columns, size)


def _shared_out(
    comm: MPI.Comm, offsets: Integers, left: Csr, numbers: Integers, rows_for: Callable[[Csr], Csr]
) -> tuple[Csr, Csr]:
    """For each row that this rank owns: that of `left`, and the sum of what the others send.

    Each rank sends what `rows_for` makes of the rows of `left` that others own. Its own share is
    left for the caller to form along with the sum, so that it is never held twice.
    """
    first, stop = offsets[comm.rank : comm.rank + 2]
    shares = [np.arange(*ends) for ends in pairwise(np.searchsorted(numbers, offsets))]
    own, shares[comm.rank] = shares[comm.rank], np.arange(0)
    with together(comm):
        nothing = rows_for(left.take(own[:0]))
        parts = [rows_for(left.take(at)) if len(at) else nothing for at in shares]
    received = Csr.stacked(_exchanged(comm, parts))
    del parts
    targets = np.concatenate(comm.alltoall([numbers[at] for at in shares]))
    return (
        add_rows(left.take(own), numbers[own] - first, stop - first),
        add_rows(received, targets - first, stop - first),
    )


def _exchanged(comm: MPI.Comm, parts: list[Csr]) -> list[Csr]:
    """One part goes to each rank. That of this rank itself is not copied."""
    mail = comm.alltoall([None if rank == comm.rank else each for rank, each in enumerate(parts)])
    return [parts[rank] if each is None else each for rank, each in enumerate(mail)]
