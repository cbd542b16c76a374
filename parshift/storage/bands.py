"""Move fields from the ranks' boxes into bands of whole layers, which are contiguous in a file.

A box is contiguous only along one grid row, so writing it as it is takes one small write for each
row. Parallel file systems serve those very slowly.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np
from mpi4py import MPI

from parshift.geometry.lattice import Patch
from parshift.parallel import together
from parshift.storage.fields import (
    Fields,
    array_shape,
    array_slices,
    batch_slices,
    share_of_layers,
    slabs,
)

LEAST_SHARE_NODES = 1 << 17
"""Affects only speed: a rank writes only if it gets this much (1 MiB) of each function."""


class Bands:
    """The first `writers` ranks share the lattice's layers, and take them in rounds. Collective."""

    def __init__(self, fields: Fields, writers: int, comm: MPI.Comm) -> None:
        self._fields, self._comm = fields, comm
        shares = (share_of_layers(fields.lattice.whole, rank, writers) for rank in range(writers))
        self._bands = [list(slabs(share)) for share in shares]

    def masks(self) -> Iterator[tuple[Patch, np.ndarray] | None]:
        """For each round, this rank's band and the mask of unknowns on it, if it has one."""
        for bands in self._rounds():
            yield self._exchange(bands, self._fields.inside, (), np.bool_)

    def batches(self) -> Iterator[tuple[slice, tuple[Patch, np.ndarray] | None]]:
        """Likewise for the functions, a few at a time, with their numbers."""
        for bands in self._rounds():
            largest = max(bands.values(), key=lambda band: len(band[-1]))
            for numbers in batch_slices(self._fields.count, largest):
                read, count = partial(self._fields.values, numbers), numbers.stop - numbers.start
                yield numbers, self._exchange(bands, read, (count,), np.float64)

    def _rounds(self) -> Iterator[dict[int, Patch]]:
        for turn in range(max(map(len, self._bands))):
            yield {rank: own[turn] for rank, own in enumerate(self._bands) if turn < len(own)}

    def _exchange(
        self,
        bands: dict[int, Patch],
        read: Callable[[Patch], np.ndarray],
        leading: tuple[int, ...],
        dtype: type,
    ) -> tuple[Patch, np.ndarray] | None:
        comm = self._comm
        outgoing: list[list[tuple[Patch, np.ndarray]]] = [[] for _ in range(comm.size)]
        with together(comm):
            for rank, band in bands.items():
                parts = (_within(patch, band) for patch in self._fields.patches)
                outgoing[rank] = [(part, read(part)) for part in parts if all(part)]
        kept, outgoing[comm.rank] = outgoing[comm.rank], []
        pieces = [*kept, *chain.from_iterable(comm.alltoall(outgoing))]
        if comm.rank not in bands:
            return None
        band = bands[comm.rank]
        if len(pieces) == 1 and pieces[0][0] == band:
            return pieces[0]
        values: np.ndarray = np.zeros((*leading, *array_shape(band)), dtype)
        for (*layer, stack), piece in pieces:
            layers = range(stack.start - band[-1].start, stack.stop - band[-1].start)
            values[(..., *array_slices((*layer, layers)))] = piece
        return band, values


def useful_writers(fields: Fields, comm: MPI.Comm) -> int:
    return max(1, min(comm.size, fields.lattice.node_count // LEAST_SHARE_NODES))


def _within(patch: Patch, band: Patch) -> Patch:
    own, wanted = patch[-1], band[-1]
    return (*patch[:-1], range(max(own.start, wanted.start), min(own.stop, wanted.stop)))
