"""Moving the rows of a sparse matrix between ranks. Everything here is collective.

Each rank holds a consecutive range of rows, which `offsets` give, with global column numbers.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from parshift.arrays import Integers
from parshift.linalg.sparse.kernels import Csr, add_rows


def fetch_rows(
    comm: MPI.Comm, offsets: Integers, take: Callable[[Integers], Csr], wanted: Integers
) -> Csr:
    """The rows with these ascending global numbers. `take` gives some of this rank's own."""
    asked = comm.alltoall(np.split(wanted, np.searchsorted(wanted, offsets[1:-1])))
    return Csr.stacked(_exchanged(comm, [take(each - offsets[comm.rank]) for each in asked]))


def summed_at_owners(comm: MPI.Comm, offsets: Integers, rows: Csr, numbers: Integers) -> Csr:
    """This rank's rows of a sum, to which each rank gives some with ascending global numbers."""
    first, stop = offsets[comm.rank : comm.rank + 2]
    if comm.size == 1 and len(rows) == stop:
        return rows
    shares = [np.arange(*ends) for ends in pairwise(np.searchsorted(numbers, offsets))]
    parts = _exchanged(comm, [rows.take(at) for at in shares])
    targets = np.concatenate(comm.alltoall([numbers[at] for at in shares]))
    return add_rows(Csr.stacked(parts), targets - first, stop - first)


def _exchanged(comm: MPI.Comm, parts: list[Csr]) -> list[Csr]:
    """One part goes to each rank. That of this rank itself is not copied."""
    mail = comm.alltoall([None if rank == comm.rank else each for rank, each in enumerate(parts)])
    return [parts[rank] if each is None else each for rank, each in enumerate(mail)]
