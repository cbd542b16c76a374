"""Which rank holds which nodes of a lattice, in which order, and mail that is addressed by node."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Integers, Mask, NDArray
from parshift.frozen import frozen
from parshift.geometry.lattice import Patch


@frozen(eq=False)
class Boxes:
    """A rectilinear partition. The ranks count through it as in a DMDA, x fastest."""

    edges: tuple[Integers, ...]
    """For each axis, where each slab starts, and then the node count. A slab may be empty."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(edges[-1]) for edges in self.edges)

    def patch(self, rank: int) -> Patch:
        places = np.unravel_index(rank, self._counts[::-1])[::-1]
        return tuple(range(e[k], e[k + 1]) for e, k in zip(self.edges, places, strict=True))

    def halved(self, axes: Sequence[bool], most_ranks: float) -> "Boxes":
        """For cells that join two along these axes, on up to this many ranks, or else on one."""
        edges = [
            (e + 1) // 2 if halve else e.copy() for e, halve in zip(self.edges, axes, strict=True)
        ]
        while True:
            slabs = [np.flatnonzero(np.diff(each)) for each in edges]
            if math.prod(map(len, slabs)) <= max(most_ranks, 1):
                return Boxes(tuple(edges))
            axis = int(np.argmax(list(map(len, slabs))))
            kept = np.r_[edges[axis][slabs[axis][::2]], edges[axis][-1]]
            edges[axis] = kept[np.searchsorted(kept, edges[axis])]

    def owners(self, indices: Integers) -> Integers:
        places = [
            np.searchsorted(e[1:], i, "right") for e, i in zip(self.edges, indices, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(places[::-1], self._counts[::-1]))

    @property
    def _counts(self) -> list[int]:
        return [len(edges) - 1 for edges in self.edges]


class Mail:
    """Collective. Each rank addresses some items to nodes, and their owners receive them."""

    def __init__(self, comm: MPI.Comm, boxes: Boxes, indices: Integers) -> None:
        owners = boxes.owners(indices)
        self._comm, self._order = comm, np.argsort(owners, kind="stable")
        self._sent = np.searchsorted(owners[self._order], np.arange(1, comm.size))
        parts = comm.alltoall(np.split(indices[:, self._order], self._sent, axis=1))
        self._received = np.cumsum([part.shape[1] for part in parts])[:-1]
        self.indices: Integers = np.hstack(parts)
        """The addresses of the items that this rank receives."""

    def send(self, items: NDArray[Any]) -> NDArray[Any]:
        """Items run along the last axis."""
        parts = np.split(items[..., self._order], self._sent, axis=-1)
        return np.concatenate(self._comm.alltoall(parts), axis=-1)

    def reply(self, answers: Integers) -> Integers:
        """From one answer for each item received, those to the items sent."""
        replies = np.empty(len(self._order), answers.dtype)
        parts = self._comm.alltoall(np.split(answers, self._received))
        replies[self._order] = np.concatenate(parts)
        return replies


def parities(dim: int) -> list[int]:
    """The red-black storage order. Bit k of a node's parity is set if its index k is odd.

    Nodes of one parity are contiguous, so smoothing and grid transfer work on slices. The first
    half of the parities is red, and no two red nodes are neighbours.
    """
    return sorted(range(2**dim), key=lambda parity: (parity.bit_count() % 2, parity))


def parity_places(indices: Integers) -> Integers:
    """For nodes given as (axes, nodes) indices, the place of each one's parity in storage order."""
    parity = np.zeros(indices.shape[1], dtype=np.uint8)
    for axis, index in enumerate(indices):
        parity |= (index.astype(np.uint8) & 1) << axis
    return np.argsort(parities(len(indices))).astype(np.uint8).take(parity)


def sublattices(
    inside: Mask, patch: Patch, coloured: bool
) -> Iterator[tuple[tuple[slice, ...], Mask, slice]]:
    """In storage order: the nodes of each parity, which of them are inside, and their rows."""
    stride, filled = 2 if coloured else 1, 0
    for parity in parities(len(patch)) if coloured else [0]:
        skips = [((parity >> axis) - nodes.start) % stride for axis, nodes in enumerate(patch)]
        nodes = tuple(slice(skip, None, stride) for skip in skips[::-1])
        chosen = np.ascontiguousarray(inside[nodes])
        rows = slice(filled, filled + np.count_nonzero(chosen))
        yield nodes, chosen, rows
        filled = rows.stop


def unknown_indices(inside: Mask, patch: Patch, coloured: bool) -> Integers:
    """The lattice indices (axes, unknowns) of the inside nodes, in storage order."""
    indices = np.empty((len(patch), np.count_nonzero(inside)), dtype=np.int32)
    for nodes, chosen, rows in sublattices(inside, patch, coloured):
        for axis, (whole, part) in enumerate(zip(patch, nodes[::-1], strict=True)):
            line = np.arange(whole.start, whole.stop, dtype=np.int32)[part]
            everywhere = np.broadcast_to(line.reshape([-1] + [1] * axis), chosen.shape)
            indices[axis, rows] = np.ascontiguousarray(everywhere)[chosen]
    return indices


def lie_in(indices: Integers, patch: Patch) -> Mask:
    within = [(i >= line.start) & (i < line.stop) for i, line in zip(indices, patch, strict=True)]
    return np.asarray(np.logical_and.reduce(within))


def flat_positions(indices: Integers, patch: Patch) -> Integers:
    """Where nodes lie in a flattened array over the patch."""
    positions = np.zeros(indices.shape[1], dtype=np.intp)
    for index, nodes in zip(indices[::-1], patch[::-1], strict=True):
        positions *= len(nodes)
        positions += index - nodes.start
    return positions
