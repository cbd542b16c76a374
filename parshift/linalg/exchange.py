"""Ghost exchange: moving rows of distributed blocks between ranks, in any type and width.

PETSc's star forest does the same job; `benchmarks.alternatives` compares the two.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Integers, NDArray, add_to_rows


def row_offsets(comm: MPI.Comm, local_rows: int) -> Integers:
    """Where each rank's rows start in the global numbering, and then the total. Collective."""
    return np.cumsum([0, *comm.allgather(local_rows)], dtype=np.int64)


def owners(offsets: Integers, rows: Integers) -> Integers:
    """The rank that holds each of some global rows."""
    return np.searchsorted(offsets, rows, side="right") - 1


def send(comm: MPI.Comm, ranks: Integers, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Row k of each array goes to `ranks[k]`. Collective.

    Returns the rows that arrive, in the order of their senders and then as they were sent.
    """
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
    shares = np.split(order, np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1])
    mail = comm.alltoall([[each.take(at, axis=0) for each in arrays] for at in shares])
    return [np.concatenate(parts) for parts in zip(*mail, strict=True)]


@cache
def _opaque(size: int) -> np.dtype[np.void]:
    return np.dtype((np.void, size))


def _whole_rows(block: NDArray[Any]) -> NDArray[Any]:
    """A view with one opaque item per row, which numpy indexes several times faster."""
    if block.ndim == 1:
        return block
    return block.view(_opaque(block.shape[1] * block.itemsize))[:, 0]


class Exchange:
    """A fixed plan by which each rank reads the global rows that it `wanted`.

    Setting up is collective; using it involves only the ranks that share rows.
    """

    def __init__(self, comm: MPI.Comm, offsets: Integers, wanted: Integers) -> None:
        self._comm = comm
        self.count = len(wanted)
        start, stop = offsets[comm.rank : comm.rank + 2]
        is_own = (wanted >= start) & (wanted < stop)
        remote = np.flatnonzero(~is_own)
        self._own_slots = np.flatnonzero(is_own) if len(remote) else slice(0, self.count)
        self._own_rows = (wanted[self._own_slots] - start).astype(np.intp)
        ranks = owners(offsets, wanted[remote])
        self._slots = {int(rank): remote[ranks == rank] for rank in np.unique(ranks)}
        asked = comm.alltoall(
            [
                wanted[self._slots[rank]] - offsets[rank] if rank in self._slots else None
                for rank in range(comm.size)
            ]
        )
        self._rows = {rank: rows for rank, rows in enumerate(asked) if rows is not None}

    def fetch(self, owned: NDArray[Any], copies: NDArray[Any]) -> None:
        """Fill the first `count` rows of `copies` from the owners' blocks."""
        self._move(owned, self._own_rows, self._rows, copies, self._own_slots, self._slots)

    def deliver(self, copies: NDArray[Any], owned: NDArray[Any]) -> None:
        """The reverse of `fetch`, for a plan in which no row is wanted twice."""
        own_slots, own_rows = self._own_delivery
        self._move(copies, own_slots, self._slots, owned, own_rows, self._rows)

    @cached_property
    def _own_delivery(self) -> tuple[Integers, Integers | slice]:
        """A permutation is inverted, as numpy reads scattered rows faster than it writes them."""
        slots, rows = np.arange(self.count)[self._own_slots], self._own_rows
        if rows.max(initial=-1) + 1 != len(rows):
            return slots, rows
        inverse = np.empty_like(slots)
        inverse[rows] = slots
        return inverse, slice(0, len(rows))

    def accumulate(self, copies: NDArray[Any], owned: NDArray[Any]) -> None:
        """Add the copies to their owners' rows, in a plan that wants none of this rank's own."""
        shape = owned.shape[1:]
        inbox = {rank: np.empty((len(r), *shape), owned.dtype) for rank, r in self._rows.items()}
        outbox = {rank: copies[slots] for rank, slots in self._slots.items()}
        requests = [self._comm.Irecv(box, rank) for rank, box in inbox.items()]
        MPI.Request.Waitall(requests + [self._comm.Isend(box, r) for r, box in outbox.items()])
        for rank, rows in self._rows.items():
            add_to_rows(owned, rows, inbox[rank])

    def _move(
        self,
        source: NDArray[Any],
        own_source: Integers,
        sent: dict[int, Any],
        target: NDArray[Any],
        own_target: Integers | slice,
        received: dict[int, Any],
    ) -> None:
        if not (sent or received or len(own_source)):
            return
        source, target = _whole_rows(source), _whole_rows(target)
        inbox = {rank: np.empty(len(rows), target.dtype) for rank, rows in received.items()}
        outbox = {rank: source.take(rows) for rank, rows in sent.items()}
        requests = [self._comm.Irecv(box.view(np.uint8), rank) for rank, box in inbox.items()]
        requests += [self._comm.Isend(box.view(np.uint8), rank) for rank, box in outbox.items()]
        if isinstance(own_target, slice):
            source.take(own_source, out=target[own_target], mode="clip")
        else:
            target[own_target] = source.take(own_source)
        MPI.Request.Waitall(requests)
        for rank, rows in received.items():
            target[rows] = inbox[rank]
