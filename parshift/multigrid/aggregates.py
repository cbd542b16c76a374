"""Which coarse cell each fine cell joins, and sums over the coarse cells. All of it is collective.

A fine cell joins the coarse cell that covers it, unless a thin wall parts it from most of that
cell. It then joins a neighbouring one, so that the coarse grid keeps the wall.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.linalg.exchange import Exchange, row_offsets
from parshift.linalg.sparse.kernels import components
from parshift.stencil import kernels
from parshift.stencil.assembly import flat_positions, unknown_indices
from parshift.stencil.boxes import Boxes, Mail
from parshift.stencil.runs import WALL
from parshift.stencil.volumes.pencil import VolumePencil


class Aggregates:
    """`halved` is 1 for each axis that is coarsened, and `boxes` shares out the coarse cells."""

    def __init__(self, fine: VolumePencil, halved: Integers, boxes: Boxes) -> None:
        comm, patch = fine.comm, boxes.patch(fine.comm.rank)
        self.moves = _moves(fine, halved, boxes)
        """(dim, fine rows): from the coarse cell that covers each to the one that it joins."""
        self.parents = (fine.indices >> halved[:, None]) + self.moves
        for axis in np.flatnonzero(fine.grid.periods):
            self.parents[axis] %= boxes.shape[axis]

        # A fine cell whose coarse cell another rank holds is away here, and a guest there.
        is_own = np.ones(fine.local_size, dtype=bool)
        for index, nodes in zip(self.parents, patch, strict=True):
            is_own &= (index >= nodes.start) & (index < nodes.stop)
        self._away = np.flatnonzero(~is_own)
        self._mail = Mail(comm, boxes, self.parents[:, self._away])
        # Those that are away get one place past the patch, which belongs to no coarse row.
        shape = [len(nodes) for nodes in patch[::-1]]
        is_used = np.zeros(int(np.prod(shape)) + 1, dtype=bool)
        places = np.where(is_own, flat_positions(self.parents, patch), len(is_used) - 1)
        guests = flat_positions(self._mail.indices, patch)
        is_used[places] = is_used[guests] = True
        self.indices = unknown_indices(is_used[:-1].reshape(shape), patch, coloured=True)
        self.count: int = self.indices.shape[1]
        self.rows = np.full(len(is_used), self.count, dtype=np.int32)
        """The coarse row at each place of this rank's patch."""
        self.rows[flat_positions(self.indices, patch)] = np.arange(self.count)
        self._rows, self._guests = self.rows[places], self.rows[guests]
        offsets = row_offsets(comm, self.count)
        first = offsets[comm.rank : comm.rank + 1]
        self.numbers = self._rows + first
        """The global number of each fine row's coarse cell."""
        self.numbers[self._away] = self._mail.reply(self._guests + first)
        self._exchange = Exchange(comm, offsets, self.numbers[self._away])

    def sum(self, values: Floats) -> Floats:
        guests = np.bincount(self._guests, self._mail.send(values[self._away]), self.count)
        return np.bincount(self._rows, values, self.count + 1)[:-1] + guests.astype(np.float64)

    def any_of(self, values: Integers, is_given: Mask, default: int) -> Integers:
        """For each coarse cell, the value of one of its fine cells that gives one."""
        result = np.full(self.count + 1, default)
        result[self._rows[is_given]] = values[is_given]
        values, is_given = (
            self._mail.send(values[self._away]),
            self._mail.send(is_given[self._away]),
        )
        result[self._guests[is_given]] = values[is_given]
        return result[:-1]

    def sum_block(self, block: Floats, out: Floats) -> None:
        """In single precision, as is `spread_block`."""
        kernels.sum_rows(block, self._rows, out)
        self._exchange.accumulate(block[self._away], out)

    def spread_block(self, coarse_block: Floats, out: Floats) -> None:
        kernels.copy_rows(coarse_block, self._rows, out)
        copies = np.empty((len(self._away), out.shape[1]), out.dtype)
        self._exchange.fetch(coarse_block, copies)
        out[self._away] = copies


def _moves(fine: VolumePencil, halved: Integers, boxes: Boxes) -> Integers:
    moves = np.zeros(fine.indices.shape, dtype=np.int8)
    is_parted = _is_parted(fine, halved, boxes)
    rows = np.flatnonzero(is_parted)
    stays = ~np.r_[is_parted, fine.ghosts(is_parted, True)]
    edges = fine.conductance(rows) * stays[fine.stencil.neighbours_at(rows)]
    best, has_edge = edges.argmax(axis=0), edges.any(axis=0)
    moves[best // 2, rows] = (best % 2 * 2 - 1) * has_edge
    return moves


def _is_parted(fine: VolumePencil, halved: Integers, boxes: Boxes) -> Mask:
    """Whether each fine cell is outside the largest connected part of the cell that covers it."""
    axes, stencil = np.flatnonzero(halved), fine.stencil
    rows = stencil.rows_of((stencil.first_neighbours == WALL).any(axis=0))
    odd = fine.indices[axes][:, rows] % 2
    is_open = (
        np.take_along_axis(stencil.neighbours_at(rows), 2 * axes[:, None] + 1 - odd, 0) != WALL
    )
    # A cell that is open towards all its siblings is in the largest part, and need not ask.
    asks = ~is_open.all(axis=0)
    rows, bits = rows[asks], 1 << np.arange(len(axes))
    mail = Mail(fine.comm, boxes, fine.indices[:, rows] >> halved[:, None])
    places, is_open = mail.send(bits @ odd[:, asks]), mail.send(is_open[:, asks])
    names = flat_positions(mail.indices, boxes.patch(fine.comm.rank))
    cells, size = np.unique(names, return_inverse=True)[1], 1 << len(axes)
    children, count = cells * size + places, int(cells.max(initial=-1) + 1) * size
    axis, child = np.nonzero(is_open)
    siblings = children[child] ^ bits[axis]
    labels, shares = components(count, children[child], siblings), np.zeros(count)
    shares[siblings] = 1
    shares[children] = mail.send(fine.shares[rows])
    weights = np.bincount(labels, shares)[labels].astype(np.float32).reshape(-1, size)
    largest = labels[cells * size + weights.argmax(axis=1)[cells]]
    is_parted = np.zeros(fine.local_size, dtype=bool)
    is_parted[rows] = mail.reply((labels[children] != largest).astype(np.int8))
    return is_parted
