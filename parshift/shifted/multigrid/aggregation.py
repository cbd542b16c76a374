"""Cell-centred coarsening, for finite volumes: a coarse cell joins two fine cells along each axis.

Its volume and the open parts of its faces are the sums of theirs. So the coarse grid is again a
cut-cell discretisation, in which no part of the domain is lost and nothing divides by a
conductance. Interpolation is constant on each coarse cell, and restriction is the mean. Wesseling,
An Introduction to Multigrid Methods, 1992, chapters 5 and 6. The constants affect time alone.
"""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.discretization.boxes import Boxes, Mail
from parshift.discretization.differences import kernels
from parshift.discretization.differences.assembly import flat_positions, unknown_indices
from parshift.discretization.differences.stencil import WALL
from parshift.discretization.exchange import Exchange, row_offsets
from parshift.discretization.volumes.pencil import VolumePencil, WallEdges
from parshift.shifted.multigrid.coarsening import ROWS_PER_RANK, Coarsening, Units

_LEAST_DISTANCE = 0.1
"""In coarse spacings, of a wall edge."""


class CellCoarsening(Coarsening):
    fine: VolumePencil

    def __init__(self, fine: VolumePencil, units: Units, reference: float) -> None:
        super().__init__(fine, units)
        comm, grid = fine.comm, fine.grid
        self._halved = halved = self.axes >> np.arange(fine.dim, dtype=np.int32) & 1
        self._mean = 0.5 ** int(halved.sum())
        boxes = grid.boxes.halved(list(halved), fine.size * self._mean / ROWS_PER_RANK)
        patch, parents = boxes.patch(comm.rank), fine.indices >> halved[:, None]

        # The cells whose coarse cell another rank holds are the guests of that rank.
        is_own = np.ones(fine.local_size, dtype=bool)
        for index, nodes in zip(parents, patch, strict=True):
            is_own &= (index >= nodes.start) & (index < nodes.stop)
        self._away = np.flatnonzero(~is_own)
        self._mail = Mail(comm, boxes, parents[:, self._away])
        # Those that are away get one place past the patch, which belongs to no coarse row.
        size = int(np.prod([len(nodes) for nodes in patch]))
        places = np.where(is_own, flat_positions(parents, patch), size)
        guests, is_used = flat_positions(self._mail.indices, patch), np.zeros(size + 1, dtype=bool)
        is_used[places] = is_used[guests] = True
        mask = is_used[:-1].reshape([len(nodes) for nodes in patch[::-1]])
        indices = unknown_indices(mask, patch, coloured=True)
        self._count, rows = indices.shape[1], np.full(size + 1, indices.shape[1], dtype=np.int32)
        rows[flat_positions(indices, patch)] = np.arange(self._count)
        self._parents, self._guests = rows[places], rows[guests]
        offsets = row_offsets(comm, self._count)
        numbers = self._parents + offsets[comm.rank : comm.rank + 1]
        numbers[self._away] = self._mail.reply(self._guests + offsets[comm.rank : comm.rank + 1])
        self._exchange = Exchange(comm, offsets, numbers[self._away])

        # Without a period, a last cell that has no partner is a cut cell like any other.
        widths = tuple(
            np.bincount(np.arange(len(each)) >> halve, each) / (1 + halve) if period else np.ones(n)
            for each, halve, period, n in zip(
                grid.widths, halved, grid.periods, boxes.shape, strict=True
            )
        )
        coarse = replace(
            grid,
            spacing=tuple(map(float, grid.spacing * (1 + halved))),
            boxes=boxes,
            periods=tuple(n * bool(old) for n, old in zip(boxes.shape, grid.periods, strict=True)),
            widths=widths,
            least_distance=_LEAST_DISTANCE,
        )
        edges = self._coarse_edges(numbers, widths, indices)
        amounts, wall_edges = self._coarse_amounts(reference), self._coarse_wall_edges(boxes, rows)
        self.coarse = VolumePencil(comm, coarse, indices, edges, amounts, wall_edges)

    def restrict(self, block: Floats, out: Floats) -> None:
        kernels.sum_rows(block, self._parents, out)
        self._exchange.accumulate(block[self._away], out)
        out *= self._mean

    def inject(self, block: Floats) -> Floats:
        weights = self.fine.shares
        return (
            np.array([self._sum(weights * column) for column in block.T]).T
            / self._sum(weights)[:, None]
        )

    def interpolate(self, coarse_block: Floats, out: Floats) -> None:
        kernels.copy_rows(coarse_block, self._parents, out)
        copies = np.empty((len(self._away), out.shape[1]), out.dtype)
        self._exchange.fetch(coarse_block, copies)
        out[self._away] = copies

    def _sum(self, values: Floats) -> Floats:
        """Over the fine cells of each coarse cell."""
        guests = np.bincount(self._guests, self._mail.send(values[self._away]), self._count)
        return np.bincount(self._parents, values, self._count + 1)[:-1] + guests.astype(np.float64)

    def _coarse_edges(
        self, numbers: Integers, widths: tuple[Floats, ...], indices: Integers
    ) -> tuple[Integers, Floats]:
        """`numbers` are those of each fine cell's coarse cell."""
        fine = self.fine
        padded = np.concatenate([numbers, fine.ghosts(numbers, WALL)])
        neighbours = np.full((2 * fine.dim, self._count + 1), WALL)
        conductance = np.empty((2 * fine.dim, self._count))
        for direction, (beside, edges) in enumerate(
            zip(fine.stencil.neighbours, fine.stencil.conductance, strict=True)
        ):
            axis, sign, far = direction // 2, direction % 2 * 2 - 1, padded[beside]
            far[far == numbers] = WALL
            leaves, guests = far != WALL, self._mail.send(far[self._away])
            neighbours[direction, self._parents[leaves]] = far[leaves]
            neighbours[direction, self._guests[guests != WALL]] = guests[guests != WALL]
            # A conductance is an area over the distance between the two cells' centres.
            short, long = (w + np.roll(w, -sign) for w in (fine.grid.widths[axis], widths[axis]))
            areas = self._sum(edges * leaves * short[fine.indices[axis]])
            conductance[direction] = areas / long[indices[axis]]
            conductance[direction] *= self._mean / (1 + self._halved[axis])
        return np.ascontiguousarray(neighbours[:, :-1]), conductance

    def _coarse_amounts(self, reference: float) -> Floats:
        """A barrier acts through the edges that lead into it, so they limit its effect."""
        fine = self.fine
        shares, potential, mass, diffusion = fine.amounts
        if fine.has_potential:
            barrier = np.maximum(potential - reference * mass, 0)
            edges = 2 * fine.dim * fine.typical_conductance()
            potential = np.minimum(potential, reference * mass) + barrier / (1 + barrier / edges)
        return np.array(
            [self._sum(row) * self._mean for row in (shares, potential, mass, diffusion)]
        )

    def _coarse_wall_edges(self, boxes: Boxes, rows: Integers) -> WallEdges:
        """Each keeps its zero in place. `rows` has the coarse row at each place of the patch."""
        fine, halved = self.fine, self._halved
        row, direction, strength, distance = fine.wall_edges
        axis, sign = direction // 2, direction % 2 * 2 - 1
        from_centre = (fine.indices[axis, row] % 2 - 0.5) * halved[axis]
        distance = (distance + sign * from_centre) / (1 + halved[axis])
        strength = strength * self._mean / (1 + halved[axis])
        mail = Mail(fine.comm, boxes, fine.indices[:, row] >> halved[:, None])
        row = rows[flat_positions(mail.indices, boxes.patch(fine.comm.rank))]
        return WallEdges(row, *map(mail.send, (direction, strength, distance)))
