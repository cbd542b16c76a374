"""Functions on a lattice that are too large for one rank, handled piece by piece."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import Lattice, Patch

PIECE_VALUES = 1 << 22
"""Values moved at a time (32 MiB). More would need fewer calls but larger buffers, and MPI's
counts end at 2 GiB. It changes no result."""


class Fields(ABC):
    """`count` functions on a lattice, zero outside the domain.

    Each rank supplies the values on its `patch`, and the patches partition the lattice. A slab is
    a part of a patch that is small enough to handle at once.
    """

    lattice: Lattice
    count: int
    patch: Patch
    collective = True
    """Whether `whole` and `subsample` need all the ranks."""
    keys: "Fields | None" = None
    """For spline coefficients: the basis function at each place, as `splines/keys.py` names it."""

    @property
    def patches(self) -> list[Patch]:
        """All that this rank supplies: its `patch`, and any boxes that repeat it."""
        return [self.patch]

    @abstractmethod
    def inside(self, slab: Patch) -> Mask:
        """The mask of unknowns on one of `slabs(patch)`."""

    @abstractmethod
    def values(self, numbers: slice, slab: Patch) -> Floats:
        """Some consecutive functions on some of the layers of one of the `patches`."""

    def batches(self, slab: Patch) -> Iterator[tuple[slice, Floats]]:
        """All the functions on one of `slabs(patch)`, a few at a time, with their numbers."""
        for numbers in batch_slices(self.count, slab):
            yield numbers, self.values(numbers, slab)

    def box(self, numbers: slice, nodes: Patch) -> tuple[Floats, Mask]:
        """Some consecutive functions and the mask, without communication.

        If the functions are `collective`, the nodes must be a slab. Otherwise any box will do.
        """
        return self.values(numbers, nodes), self.inside(nodes)

    @abstractmethod
    def whole(self, number: int) -> Floats:
        """One function on the whole lattice, on every rank."""

    @abstractmethod
    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        """The sum of some functions, and the mask of unknowns, at a few nodes, on every rank.

        The ranges of `nodes` may have steps.
        """


class HeldFields(Fields):
    """Functions in memory, as a solver leaves them: a row for each of this rank's unknowns."""

    def __init__(
        self, lattice: Lattice, patch: Patch, positions: Integers, columns: Floats, comm: MPI.Comm
    ) -> None:
        self.lattice, self.patch, self.count = lattice, patch, columns.shape[1]
        self._positions, self.columns, self._comm = positions, columns, comm

    def inside(self, slab: Patch) -> Mask:
        mask = np.zeros(array_shape(slab), dtype=np.bool_)
        mask.reshape(-1)[unknowns_in(slab, self.patch, self._positions)[1]] = True
        return mask

    def values(self, numbers: slice, slab: Patch) -> Floats:
        rows, places = unknowns_in(slab, self.patch, self._positions)
        values = np.zeros((numbers.stop - numbers.start, *array_shape(slab)))
        values.reshape(len(values), -1)[:, places] = self.columns[rows, numbers].T
        return values

    def whole(self, number: int) -> Floats:
        """Collective."""
        local = np.zeros(array_shape(self.patch))
        local.reshape(-1)[self._positions] = self.columns[:, number]
        values = np.zeros(array_shape(self.lattice.whole))
        values[array_slices(self.patch)] = local
        flat = values.reshape(-1)
        for start in range(0, flat.size, PIECE_VALUES):
            self._comm.Allreduce(MPI.IN_PLACE, flat[start : start + PIECE_VALUES])
        return values

    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        """Collective."""
        rows, rest = np.arange(len(self._positions)), self._positions
        places, stride = np.zeros_like(rows), 1
        for owned, wanted in zip(self.patch, nodes, strict=True):
            rest, along = np.divmod(rest, len(owned) or 1)
            place, offset = np.divmod(along + owned.start - wanted.start, wanted.step)
            kept = (offset == 0) & (place >= 0) & (place < len(wanted))
            rows, rest, places = rows[kept], rest[kept], (places + stride * place)[kept]
            stride *= len(wanted)
        both = np.zeros((2, stride))
        both[1, places] = 1
        for number in numbers:
            both[0, places] += self.columns[rows, number]
        self._comm.Allreduce(MPI.IN_PLACE, both)
        values, inside = both.reshape(2, *array_shape(nodes))
        return values, inside > 0


class ChainedFields(Fields):
    """Several sets of functions with the same patches and keys, one after another."""

    def __init__(self, parts: Sequence[Fields]) -> None:
        first = parts[0]
        self.lattice, self.patch, self.collective = first.lattice, first.patch, first.collective
        self._parts, self.keys = parts, first.keys
        self._starts = [0, *accumulate(part.count for part in parts)]
        self.count = self._starts[-1]

    def inside(self, slab: Patch) -> Mask:
        return self._parts[0].inside(slab)

    def values(self, numbers: slice, slab: Patch) -> Floats:
        found = []
        for start, part in zip(self._starts, self._parts, strict=False):
            first, stop = max(numbers.start - start, 0), min(numbers.stop - start, part.count)
            if first < stop:
                found.append(part.values(slice(first, stop), slab))
        return np.concatenate(found)

    def whole(self, number: int) -> Floats:
        part, within = self._locate(number)
        return part.whole(within)

    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        values, inside = self._parts[0].subsample([], nodes)
        for part, within in map(self._locate, numbers):
            values += part.subsample([within], nodes)[0]
        return values, inside

    def _locate(self, number: int) -> tuple[Fields, int]:
        place = bisect.bisect_right(self._starts, number) - 1
        return self._parts[place], number - self._starts[place]


class SelectedFields(Fields):
    """Some consecutive functions of a set that is in files."""

    def __init__(self, source: Fields, numbers: range) -> None:
        self.lattice, self.patch, self.collective = source.lattice, source.patch, source.collective
        self._source, self._numbers, self.count = source, numbers, len(numbers)
        self.keys = source.keys

    def inside(self, slab: Patch) -> Mask:
        return self._source.inside(slab)

    def values(self, numbers: slice, slab: Patch) -> Floats:
        return np.array([self.subsample([k], slab)[0] for k in range(self.count)[numbers]])

    def whole(self, number: int) -> Floats:
        return self._source.whole(self._numbers[number])

    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        return self._source.subsample([self._numbers[number] for number in numbers], nodes)


def read_columns(stored: Fields, patch: Patch, positions: Integers) -> Floats:
    """Functions that are in a file, as a row for each unknown of a patch. Rank-local."""
    columns = np.empty((len(positions), stored.count))
    for slab in slabs(patch):
        rows, places = unknowns_in(slab, patch, positions)
        for numbers, values in stored.batches(slab):
            columns[rows, numbers] = values.reshape(len(values), -1)[:, places].T
    return columns


def row_lattice(count: int) -> Lattice:
    """The places of unknowns that are not values at nodes."""
    return Lattice((count,), (0.0,), (1.0,))


def array_shape(patch: Patch) -> tuple[int, ...]:
    """The shape ([nz,] [ny,] nx) of an array over the patch."""
    return tuple(len(nodes) for nodes in reversed(patch))


def array_slices(patch: Patch) -> tuple[slice, ...]:
    """Where the patch lies in an array over the whole lattice."""
    return tuple(slice(nodes.start, nodes.stop, nodes.step) for nodes in reversed(patch))


def share_of_layers(whole: Patch, part: int, parts: int) -> Patch:
    """One of several nearly equal runs of whole layers."""
    *layer, stack = whole
    return (*layer, stack[len(stack) * part // parts : len(stack) * (part + 1) // parts])


def slabs(patch: Patch, functions: int = 1) -> Iterator[Patch]:
    """Cut a patch across its slowest axis into pieces of bounded size; an empty one has none."""
    *layer, stack = patch
    if layer_size := math.prod(map(len, layer)):
        thickness = max(1, PIECE_VALUES // (layer_size * functions))
        for start in range(0, len(stack), thickness):
            yield (*layer, stack[start : start + thickness])


def batch_slices(count: int, slab: Patch) -> Iterator[slice]:
    size = max(1, PIECE_VALUES // math.prod(map(len, slab)))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def unknowns_in(slab: Patch, patch: Patch, positions: Integers) -> tuple[Integers, Integers]:
    """Which of a patch's unknowns lie in one of its slabs, and their flat positions there."""
    layer_size = math.prod(map(len, patch[:-1]))
    start = (slab[-1].start - patch[-1].start) * layer_size
    rows = np.flatnonzero((positions >= start) & (positions < start + len(slab[-1]) * layer_size))
    return rows, positions[rows] - start
