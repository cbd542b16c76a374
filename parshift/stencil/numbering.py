"""The unknowns of a stencil, and the global numbers of their neighbours.

`Numbering` holds a number at every node of a rank's box. But a bent guide or a thin shell may have
a thousand nodes for each unknown. So `thin_edges` samples such a domain block by block, leaving out
those that it can't reach, and finds the neighbours by searching the sorted unknowns.

With `coloured`, the unknowns are in the red-black order that multigrid needs. Without it, they are
in the DMDA's order.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import AT_ONCE, Floats, Integers, Mask
from parshift.errors import EmptyGrid
from parshift.geometry.domain import Domain, Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.linalg.exchange import row_offsets
from parshift.linalg.matrices import owned
from parshift.parallel import together
from parshift.stencil.boxes import (
    Boxes,
    Mail,
    flat_positions,
    parity_places,
    sublattices,
    unknown_indices,
)
from parshift.stencil.runs import WALL

_TILE = {1: 4096, 2: 96, 3: 16}
"""Time only: nodes along a side of the tiles that are taken or left as a whole."""


class CutRows(NamedTuple):
    """The unknowns whose edge in one direction meets the boundary, and how far along it."""

    rows: Integers
    fractions: Floats


class Edges(NamedTuple):
    """Runs of rows as `Stencil` has them, in global numbers. A cut row is a run of its own."""

    indices: Integers
    """(axes, rows): the unknowns' nodes."""
    starts: Integers
    first_neighbours: Integers
    cuts: list[CutRows]


class Numbering:
    """Of the marked nodes of each rank's box. Collective."""

    def __init__(self, comm: MPI.Comm, boxes: Boxes, has_unknown: Mask, coloured: bool) -> None:
        self._comm, self._boxes, self._coloured = comm, boxes, coloured
        patch = boxes.patch(comm.rank)
        with together(comm):
            self.indices = unknown_indices(has_unknown, patch, coloured)
        self._first_row = first = _first_row(comm, self.indices)
        self._grown = tuple(range(nodes.start - 1, nodes.stop + 1) for nodes in patch)
        self._numbers = np.full([len(nodes) for nodes in self._grown[::-1]], WALL, PETSc.IntType)
        """The global numbers on the patch, and on one more node all round."""
        self._own = self._numbers[(slice(1, -1),) * len(patch)]
        for nodes, chosen, rows in sublattices(has_unknown, patch, coloured):
            numbers = np.full(chosen.shape, WALL, PETSc.IntType)
            numbers[chosen] = np.arange(first + rows.start, first + rows.stop, dtype=PETSc.IntType)
            self._own[nodes] = numbers
        for axis in range(len(patch)):
            _exchange_faces(comm, boxes, axis, self._numbers)

    def rows_at(self, nodes: Integers) -> Integers:
        """The local rows of (axes, n) nodes of this rank. Rank-local."""
        return np.asarray(self._numbers.take(flat_positions(nodes, self._grown)) - self._first_row)

    def neighbours(self, periods: tuple[int, ...]) -> Integers:
        """(directions, rows), across the seams of these periods too."""
        neighbours = self._beside(self.indices)
        for axis in np.flatnonzero(periods):
            side, rows = np.nonzero(self.indices[axis] == [[0], [periods[axis] - 1]])
            opposite = self.indices[:, rows]
            opposite[axis] = periods[axis] - 1 - opposite[axis]
            mail = Mail(self._comm, self._boxes, opposite)
            numbers = self.rows_at(mail.indices) + self._first_row
            neighbours[2 * axis + side, rows] = mail.reply(numbers)
        return neighbours

    def edges(self, sample: Sample, in_runs: bool) -> Edges:
        """With a sample's cuts. Without `in_runs`, each row is a run of its own. Rank-local."""
        indices, own, first = self.indices, self._own, self._first_row
        cuts = [CutRows(own.flat[each.nodes] - first, each.fractions) for each in sample.cuts]
        is_start = np.ones(indices.shape[1] + 1, dtype=bool)
        if in_runs:
            is_start[1:-1] = indices[0, 1:] != indices[0, :-1] + (2 if self._coloured else 1)
            for index in indices[1:]:
                is_start[1:-1] |= index[1:] != index[:-1]
        # At the two ends of the patch, a neighbour along x is another rank's.
        ends = own[..., :1], own[..., -1:]
        for rows in [each[each != WALL] - first for each in ends] + [cut.rows for cut in cuts]:
            is_start[rows] = is_start[rows + 1] = True
        starts = np.flatnonzero(is_start).astype(np.int32)
        neighbours = self._beside(indices[:, starts[:-1]])
        for row, cut in zip(neighbours, cuts, strict=True):
            row[np.searchsorted(starts, cut.rows)] = WALL
        return Edges(indices, starts, neighbours, cuts)

    def _beside(self, nodes: Integers) -> Integers:
        numbers, places = self._numbers, flat_positions(nodes, self._grown)
        steps = np.outer(numbers.strides[::-1], [-1, 1]).ravel() // numbers.itemsize
        neighbours = np.empty((len(steps), len(places)), dtype=numbers.dtype)
        for row, step in zip(neighbours, steps, strict=True):
            numbers.take(places + step, out=row, mode="clip")
        return neighbours


def _first_row(comm: MPI.Comm, indices: Integers) -> int:
    offsets = row_offsets(comm, indices.shape[1])
    if offsets[-1] == 0:
        raise EmptyGrid("no grid node lies inside the domain: it is empty, or needs a finer grid")
    return int(offsets[comm.rank])


def _exchange_faces(comm: MPI.Comm, boxes: Boxes, axis: int, numbers: Integers) -> None:
    """Fill the ghost layer at both ends of an axis from the neighbouring ranks.

    The DMDA holds only the two faces of each rank's box. One of the whole grid would take as long
    to set up as a small solve.
    """
    # A DMDA has a node on every rank, so on a tiny lattice its box may exceed the patch.
    widths = [np.maximum(np.diff(edges), 1) for edges in boxes.edges]
    widths[axis][:] = 2
    with ExitStack() as cleanup:
        dmda = PETSc.DMDA().create(
            sizes=[int(each.sum()) for each in widths],
            proc_sizes=[len(each) for each in widths],
            ownership_ranges=[each.tolist() for each in widths],
            boundary_type=[PETSc.DMDA.BoundaryType.GHOSTED] * len(widths),
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=1,
            dof=1,
            comm=comm,
        )
        shape = np.array([stop - start for start, stop in owned(cleanup, dmda).getRanges()])[::-1]
        faces = owned(cleanup, dmda.createGlobalVec())
        ghosted = owned(cleanup, dmda.createLocalVec())
        faces.set(WALL)
        ghosted.set(WALL)
        layers = np.moveaxis(numbers, -1 - axis, 0)
        inner = tuple(slice(1, count - 1) for count in layers.shape[1:])
        used = tuple(slice(count - 2) for count in layers.shape[1:])
        with faces as entries:
            sent = np.moveaxis(entries.reshape(shape), -1 - axis, 0)
            sent[(..., *used)] = layers[[1, -2]][(..., *inner)]
        dmda.globalToLocal(faces, ghosted)
        received = np.moveaxis(ghosted.array_r.reshape(shape + 2), -1 - axis, 0)
        for end in (0, -1):
            layers[(end, *inner)] = received[(end, *inner)]


def thin_edges(
    comm: MPI.Comm, boxes: Boxes, domain: Domain, lattice: Lattice, coloured: bool
) -> Edges:
    """Each row is a run of its own. Collective."""
    with together(comm):
        indices, cuts = _sampled_unknowns(domain, lattice, boxes.patch(comm.rank), coloured)
    neighbours = _searched_neighbours(comm, boxes, indices, cuts, _first_row(comm, indices))
    return Edges(indices, np.arange(indices.shape[1] + 1), neighbours, cuts)


def _sampled_unknowns(
    domain: Domain, lattice: Lattice, patch: Patch, coloured: bool
) -> tuple[Integers, list[CutRows]]:
    """The indices (axes, unknowns) in storage order, and the cuts in each direction. Rank-local."""
    dim, count = lattice.dim, 0
    found = [np.empty((dim, 0), dtype=np.int32)]
    rows: list[list[Integers]] = [[np.empty(0, dtype=np.int64)] for _ in range(2 * dim)]
    fractions = [[np.empty(0)] for _ in range(2 * dim)]
    for block in _blocks(domain, lattice, patch):
        sample = domain.sample(lattice, block)
        nodes = np.flatnonzero(sample.inside)
        offsets = np.unravel_index(nodes, sample.inside.shape)[::-1]
        found.append(np.add(offsets, [[axis.start] for axis in block]).astype(np.int32))
        for direction, cuts in enumerate(sample.cuts):
            rows[direction].append(count + np.searchsorted(nodes, cuts.nodes))
            fractions[direction].append(cuts.fractions)
        count += len(nodes)
    indices = np.hstack(found)
    order = np.lexsort((*indices, parity_places(indices) * coloured))
    places = np.argsort(order)
    return np.ascontiguousarray(indices[:, order]), [
        CutRows(places[np.concatenate(each)], np.concatenate(shares))
        for each, shares in zip(rows, fractions, strict=True)
    ]


def _searched_neighbours(
    comm: MPI.Comm, boxes: Boxes, indices: Integers, cuts: list[CutRows], first_row: int
) -> Integers:
    """The global number of each unknown's neighbour in each direction. Collective."""
    patch = boxes.patch(comm.rank)
    positions = flat_positions(indices, patch)
    order = np.argsort(positions)
    neighbours = np.full((len(cuts), len(order)), WALL, dtype=np.int64)
    for direction, cut in enumerate(cuts):
        rows = np.delete(np.arange(len(order)), cut.rows)
        beside = indices[:, rows]
        beside[direction // 2] += direction % 2 * 2 - 1
        mail = Mail(comm, boxes, beside)
        places = np.searchsorted(positions[order], flat_positions(mail.indices, patch))
        neighbours[direction, rows] = mail.reply(first_row + order[places])
    return neighbours


def _blocks(domain: Domain, lattice: Lattice, patch: Patch) -> Iterator[Patch]:
    """Runs along x of the tiles that may hold a part of the domain."""
    side, dim = _TILE[lattice.dim], lattice.dim
    starts = np.meshgrid(*(nodes[::side] for nodes in patch[::-1]), indexing="ij", sparse=True)
    lows, highs = (lattice.points(each + reach for each in starts[::-1]) for reach in (-1, side))
    shape = np.broadcast_shapes(*(each.shape for each in starts))
    is_wanted = np.broadcast_to(domain.may_reach(list(zip(lows, highs, strict=True))), shape)
    ends = np.argwhere(np.diff(is_wanted, prepend=False, append=False))
    longest = max(AT_ONCE // side ** (dim - 1), side)
    for (*row, first), (*_, stop) in zip(ends[::2], ends[1::2], strict=True):
        run = patch[0][first * side : stop * side]
        others = [nodes[k * side :][:side] for nodes, k in zip(patch[1:], row[::-1], strict=True)]
        for start in range(0, len(run), longest):
            yield (run[start : start + longest], *others)
