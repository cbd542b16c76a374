"""Functions on a lattice that are too large for one rank, handled piece by piece.

A kind of `Fields` only reads boxes of nodes. Gathering them from the ranks is written once, here.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask, NDArray
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice, Patch
from parshift.parallel import together
from parshift.problem.walls.folding import Folding

PIECE_VALUES = 1 << 22
"""Values moved at a time (32 MiB). More would need fewer calls but larger buffers, and MPI's
counts end at 2 GiB. It changes no result."""


class Box(NamedTuple):
    values: Floats
    """(functions, [nz,] [ny,] nx)."""
    inside: Mask


class Fields(ABC):
    """`count` functions on a lattice, zero outside the domain.

    Each rank has a `patch`, and the patches partition the lattice. A slab is a part of a patch
    that is small enough to handle at once. A box has ascending ranges, which may have steps.
    """

    lattice: Lattice
    count: int
    patch: Patch
    dtype: np.dtype[Any] = np.dtype(np.float64)
    holders: MPI.Comm | None = None
    """The ranks that each hold only their `patches`. None if any rank can read any box."""
    keys: "Fields | None" = None
    """For spline coefficients: the basis function at each place, as `splines/keys.py` names it."""

    @property
    def collective(self) -> bool:
        """Whether `whole` and `subsample` need all the ranks."""
        return self.holders is not None

    @property
    def patches(self) -> list[Patch]:
        """All that this rank supplies: its `patch`, and any boxes that repeat it."""
        return [self.patch]

    @abstractmethod
    def inside(self, nodes: Patch) -> Mask:
        """The mask of unknowns on a box that this rank can read."""

    @abstractmethod
    def values(self, numbers: slice, nodes: Patch) -> Floats:
        """Some consecutive functions on such a box."""

    def box(self, numbers: slice, nodes: Patch) -> Box:
        return Box(self.values(numbers, nodes), self.inside(nodes))

    def batches(self, slab: Patch) -> Iterator[tuple[slice, Floats]]:
        """All the functions on a slab, a few at a time, with their numbers."""
        for numbers in batch_slices(range(self.count), slab):
            yield numbers, self.values(numbers, slab)

    def parts_of(self, nodes: Patch) -> Iterator[Patch]:
        """What this rank can read of a box, in slabs."""
        for patch in self.patches if self.collective else [self.lattice.whole]:
            pairs = zip(nodes, patch, strict=True)
            yield from slabs(
                tuple(a[bisect_left(a, b.start) : bisect_left(a, b.stop)] for a, b in pairs)
            )

    def whole(self, number: int) -> Floats:
        """One function on the whole lattice, on every rank."""
        return self._sum([number], self.lattice.whole)

    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        """The sum of some functions, and the mask of unknowns, on a box, on every rank."""
        inside = np.zeros(array_shape(nodes), dtype=np.bool_)
        for part in self.parts_of(nodes):
            inside[_places(part, nodes)] = self.inside(part)
        return self._sum(numbers, nodes), self._from_all_ranks(inside, MPI.LOR)

    def _sum(self, numbers: Sequence[int], nodes: Patch) -> Floats:
        values = np.zeros(array_shape(nodes), self.dtype)
        for part in self.parts_of(nodes):
            for batch in batch_slices(numbers, part):
                for term in self.values(batch, part):
                    values[_places(part, nodes)] += term
        return self._from_all_ranks(values, MPI.SUM)

    def _from_all_ranks(self, array: NDArray[Any], operation: MPI.Op) -> NDArray[Any]:
        if self.holders is not None:
            flat = array.reshape(-1)
            for start in range(0, flat.size, PIECE_VALUES):
                self.holders.Allreduce(MPI.IN_PLACE, flat[start : start + PIECE_VALUES], operation)
        return array


class HeldFields(Fields):
    """Functions in memory, as a solver leaves them: a row for each of this rank's unknowns."""

    def __init__(
        self, lattice: Lattice, patch: Patch, positions: Integers, columns: Floats, comm: MPI.Comm
    ) -> None:
        self.lattice, self.patch, self.count = lattice, patch, columns.shape[1]
        self.positions, self.columns, self.holders = positions, columns, comm
        self.dtype = np.result_type(columns.dtype, np.float64)

    def inside(self, nodes: Patch) -> Mask:
        mask = np.zeros(array_shape(nodes), dtype=np.bool_)
        mask.reshape(-1)[_unknowns_in(nodes, self.patch, self.positions)[1]] = True
        return mask

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        rows, places = _unknowns_in(nodes, self.patch, self.positions)
        values = np.zeros((numbers.stop - numbers.start, *array_shape(nodes)), self.dtype)
        values.reshape(len(values), -1)[:, places] = self.columns[rows, numbers].T
        return values


class ChainedFields(Fields):
    """Several sets of functions with the same patches and keys, one after another.

    With `numbers`, it keeps only that range of them.
    """

    def __init__(self, parts: Sequence[Fields], numbers: range | None = None) -> None:
        first, self._parts = parts[0], parts
        self.lattice, self.patch = first.lattice, first.patch
        self.holders, self.keys, self.dtype = first.holders, first.keys, first.dtype
        skipped = numbers.start if numbers else 0
        self._starts = list(accumulate((part.count for part in parts), initial=-skipped))
        self.count = self._starts[-1] if numbers is None else len(numbers)

    def inside(self, nodes: Patch) -> Mask:
        return self._parts[0].inside(nodes)

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        found = []
        for start, part in zip(self._starts, self._parts, strict=False):
            first, stop = max(numbers.start - start, 0), min(numbers.stop - start, part.count)
            if first < stop:
                found.append(part.values(slice(first, stop), nodes))
        return np.concatenate(found)


class UnfoldedFields(Fields):
    """Functions on a whole lattice, from their values at its independent nodes.

    Mirror images and periodic copies are made only as they are read.
    """

    def __init__(self, source: Fields, folding: Folding, domain: Domain) -> None:
        self.lattice, self.patch, self.count = folding.whole, source.patch, source.count
        self.holders, self.dtype = source.holders, source.dtype
        self._source, self._folding, self._domain = source, folding, domain

    @property
    def patches(self) -> list[Patch]:
        return self._folding.targets(self.patch)

    def inside(self, nodes: Patch) -> Mask:
        inside = np.empty(array_shape(nodes), dtype=np.bool_)
        for places, mask, _ in self._images(self._source.inside, nodes):
            inside[places] = mask
        # The nodes on a mirror in which the functions are odd are no unknowns, yet inside.
        for axis, parity in self._folding.walls.symmetry:
            middle, is_between = divmod(self.lattice.shape[axis] - 1, 2)
            if parity < 0 and not is_between and middle in nodes[axis]:
                plane = (*nodes[:axis], range(middle, middle + 1), *nodes[axis + 1 :])
                dense = tuple(range(line[0], line[-1] + 1) for line in plane)
                found = self._domain.sample(self.lattice, dense).inside
                inside[_places(plane, nodes)] |= found[_places(plane, dense)]
        return inside

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        values = np.empty((numbers.stop - numbers.start, *array_shape(nodes)), self.dtype)
        for places, part, sign in self._images(partial(self._source.values, numbers), nodes):
            values[places] = sign * part + 0.0  # The sum turns −0 into 0.
        return values

    def _images(
        self, read: Callable[[Patch], NDArray[Any]], nodes: Patch
    ) -> Iterator[tuple[Any, NDArray[Any], int]]:
        """For each part of a box: its places there, what was read at its origin, and its sign."""
        for target, source, sign in self._folding.sources(nodes):
            ways = [slice(None, None, 1 if line.step > 0 else -1) for line in source]
            found = read(tuple(line[way] for line, way in zip(source, ways, strict=True)))
            yield _places(target, nodes), found[(..., *ways[::-1])], sign


class MappedFields(Fields):
    """A function of other fields' values and of the coordinates, computed as it is read."""

    def __init__(
        self, source: Fields, function: Callable[[Floats, list[Floats]], Floats], dtype: type
    ) -> None:
        self.lattice, self.patch, self.count = source.lattice, source.patch, source.count
        self.holders, self.dtype = source.holders, np.dtype(dtype)
        self._source, self._function = source, function

    @property
    def patches(self) -> list[Patch]:
        return self._source.patches

    def inside(self, nodes: Patch) -> Mask:
        return self._source.inside(nodes)

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        points = self.lattice.points(np.ix_(*nodes[::-1])[::-1])
        return self._function(self._source.values(numbers, nodes), points)


def fetch_boxes(
    fields: Fields, numbers: Sequence[int], boxes: Sequence[Patch], comm: MPI.Comm
) -> list[Box]:
    """Each rank names its own boxes, or none. Collective."""
    masks = fetch(fields, fields.inside, boxes, comm)
    return list(map(Box, fetch_values(fields, numbers, boxes, comm), masks))


def fetch_values(
    fields: Fields, numbers: Sequence[int], boxes: Sequence[Patch], comm: MPI.Comm
) -> list[Floats]:
    """The same without the masks."""

    def read(nodes: Patch) -> Floats:
        parts = [fields.values(batch, nodes) for batch in batch_slices(numbers, nodes)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    return fetch(fields, read, boxes, comm)


def fetch(
    fields: Fields, read: Callable[[Patch], NDArray[Any]], boxes: Sequence[Patch], comm: MPI.Comm
) -> list[NDArray[Any]]:
    """What `read` gives on this rank's boxes, from whichever ranks hold them. Collective."""
    if not fields.collective:
        with together(comm):
            return [read(box) for box in boxes]
    asked = comm.allgather(list(boxes))
    with together(comm):
        mail = [
            [[(part, read(part)) for part in fields.parts_of(box)] for box in theirs]
            for theirs in asked
        ]
    kept, mail[comm.rank] = mail[comm.rank], [[] for _ in boxes]
    answers = zip(boxes, kept, *comm.alltoall(mail), strict=True)
    return [_joined(box, list(chain(*pieces))) for box, *pieces in answers]


def _joined(box: Patch, pieces: list[tuple[Patch, NDArray[Any]]]) -> NDArray[Any]:
    (part, first), *_ = pieces
    if part == box:
        return first
    joined = np.zeros((*first.shape[: -len(box)], *array_shape(box)), first.dtype)
    for part, piece in pieces:
        joined[_places(part, box)] = piece
    return joined


def read_columns(stored: Fields, patch: Patch, positions: Integers) -> Floats:
    """Functions that are in a file, as a row for each unknown of a patch. Rank-local."""
    columns = np.empty((len(positions), stored.count), stored.dtype)
    for slab in slabs(patch):
        rows, places = _unknowns_in(slab, patch, positions)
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


def _places(part: Patch, box: Patch) -> tuple[Any, ...]:
    """Where some of a box's nodes lie in the last axes of an array over it."""
    pairs = zip(part[::-1], box[::-1], strict=True)
    slices = (slice(b.index(a[0]), b.index(a[-1]) + 1, max(a.step // b.step, 1)) for a, b in pairs)
    return (..., *slices)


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


def batch_slices(numbers: Sequence[int], slab: Patch) -> Iterator[slice]:
    """Some functions in runs of consecutive ones, few enough to be read on a slab at once."""
    size = max(1, PIECE_VALUES // math.prod(map(len, slab)))
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1):
        for start in run[::size].tolist():
            yield slice(start, min(start + size, int(run[-1]) + 1))


def _unknowns_in(
    nodes: Patch, patch: Patch, positions: Integers
) -> tuple[Integers | slice, Integers]:
    """Which of a patch's unknowns lie in a box within it, and their flat positions there."""
    if nodes == patch:
        return slice(None), positions
    layers = (*patch[:-1], range(nodes[-1][0], nodes[-1][-1] + 1))
    size = math.prod(map(len, patch[:-1]))
    start = (layers[-1].start - patch[-1].start) * size
    rows = np.flatnonzero((positions >= start) & (positions < start + len(layers[-1]) * size))
    rest = positions[rows] - start
    if nodes == layers:
        return rows, rest
    pairs = zip(nodes, layers, strict=True)
    within = tuple(range(a.start - b.start, a.stop - b.start, a.step) for a, b in pairs)
    numbers = np.full(array_shape(layers), -1)
    numbers.reshape(-1)[rest] = rows
    picked = numbers[array_slices(within)].ravel()
    places = np.flatnonzero(picked >= 0)
    return picked[places], places
