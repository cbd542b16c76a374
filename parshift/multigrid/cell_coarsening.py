"""Cell-centred coarsening, for finite volumes: a coarse cell joins two fine cells along each axis.

Its volume and the open parts of its faces are the sums of theirs. So the coarse grid is again a
cut-cell discretisation, in which no part of the domain is lost and nothing divides by a
conductance. Interpolation is constant on each coarse cell, and restriction is the mean. Wesseling,
An Introduction to Multigrid Methods, 1992, chapters 5 and 6.

A fine cell joins the coarse cell that covers it, unless a thin wall parts it from most of that
cell. It then joins a neighbouring one, so that the coarse grid keeps the wall.

The constants affect time alone.
"""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.graphs import components
from parshift.linalg.exchange import Exchange, row_offsets
from parshift.multigrid.coarsening import ROWS_PER_RANK, Coarsening, Units, single
from parshift.multigrid.smoother import Smoother
from parshift.stencil import kernels
from parshift.stencil.boxes import Boxes, Mail, flat_positions, lie_in, unknown_indices
from parshift.stencil.coefficients import Amounts, WallEdges
from parshift.stencil.pencil import Cells, StencilPencil
from parshift.stencil.runs import WALL

_LEAST_DISTANCE = 0.01
"""In coarse spacings, of a wall edge."""
_SWEEPS = 8
"""They make a constant fall off towards the walls as a mode does, over a few cells."""
_NEARLY_WHOLE = 0.9
"""A coarse cell with more of its volume has its node near its centroid."""


class CellCoarsening(Coarsening):
    """`reference` is about the eigenvalue sought. Potential above it is a barrier."""

    def __init__(self, fine: StencilPencil, units: Units, reference: float) -> None:
        super().__init__(fine, units)
        assert fine.cells
        self._fine_cells, halved, periods = fine.cells, self.halved, fine.grid.periods
        self._mean = 0.5 ** int(halved.sum())
        boxes = fine.cells.boxes.halved(list(halved), fine.size * self._mean / ROWS_PER_RANK)
        self._cells = _Aggregates(fine, halved, boxes)
        # Without a period, a last cell that has no partner is a cut cell like any other.
        axes = zip(fine.cells.widths, halved, periods, boxes.shape, strict=True)
        widths = tuple(
            np.bincount(np.arange(len(each)) >> halve, each) / (1 + halve) if period else np.ones(n)
            for each, halve, period, n in axes
        )
        periods = tuple(n * bool(old) for n, old in zip(boxes.shape, periods, strict=True))
        edges, amounts = self._coarse_edges(widths), self._coarse_amounts(reference)
        wall_edges = self._with_fine_fluxes(self._coarse_wall_edges(boxes), amounts.shares)
        self.coarse = StencilPencil.of_cells(
            fine.comm,
            self._coarse_grid._replace(periods=periods),
            self._cells.indices,
            edges,
            Cells(amounts, wall_edges, boxes, widths, _LEAST_DISTANCE),
        )

    def restrict(self, block: Floats, out: Floats) -> None:
        self._cells.sum_block(block, out)
        out *= self._mean

    def inject(self, block: Floats) -> Floats:
        cells, weights = self._cells, self.fine.shares
        sums = np.array([cells.sum(weights * column) for column in block.T]).T
        return sums / cells.sum(weights)[:, None]

    def interpolate(self, coarse_block: Floats, out: Floats) -> None:
        self._cells.spread_block(coarse_block, out)

    def _coarse_edges(self, widths: tuple[Floats, ...]) -> tuple[Integers, Floats]:
        fine, cells = self.fine, self._cells
        numbers = np.r_[cells.numbers, fine.ghosts(cells.numbers, WALL)]
        moves = np.hstack([cells.moves, fine.ghosts(np.ascontiguousarray(cells.moves.T)).T])
        has_moved = moves.any(axis=0)
        neighbours = np.empty((2 * fine.dim, cells.count), dtype=np.int64)
        conductance = np.empty(neighbours.shape)
        for direction, beside in enumerate(fine.neighbours()):
            axis, sign, far = direction // 2, direction % 2 * 2 - 1, numbers[beside]
            leaves = (far != cells.numbers) & (far != WALL)
            # After a move, an edge may join coarse cells that are no neighbours in its direction.
            at = np.flatnonzero(leaves & (has_moved[: len(far)] | has_moved[beside]))
            steps, index = moves[:, beside[at]] - moves[:, at], fine.indices[axis, at]
            is_last = (index == fine.grid.periods[axis] - 1) & (sign > 0)
            steps[axis] += sign * ((index % 2 == (sign > 0)) | is_last | (not self.halved[axis]))
            leaves[at] = (steps[axis] == sign) & (np.abs(steps).sum(axis=0) == 1)
            neighbours[direction] = cells.any_of(far, leaves, WALL)
            # A conductance is an area over the distance between the two cells' centres.
            short, long = (
                w + np.roll(w, -sign) for w in (self._fine_cells.widths[axis], widths[axis])
            )
            edges = kernels.per_row(fine.stencil, fine.stencil.conductances[direction])
            areas = cells.sum(edges * leaves * short[fine.indices[axis]])
            conductance[direction] = areas / long[cells.indices[axis]]
            conductance[direction] *= self._mean / (1 + self.halved[axis])
        return neighbours, conductance

    def _coarse_amounts(self, reference: float) -> Amounts:
        """A barrier acts through the edges that lead into it, so they limit its effect."""
        fine = self.fine
        shares, potential, mass, diffusion = self._fine_cells.amounts
        if fine.has_potential:
            barrier = np.maximum(potential - reference * mass, 0)
            edges = 2 * fine.dim * fine.typical_conductance()
            potential = np.minimum(potential, reference * mass) + barrier / (1 + barrier / edges)
        sums = map(self._cells.sum, (shares, potential, mass, diffusion))
        return Amounts(*(each * self._mean for each in sums))

    def _coarse_wall_edges(self, boxes: Boxes) -> WallEdges:
        """Each keeps its zero in place."""
        fine, halved, cells = self.fine, self.halved, self._cells
        row, direction, strength, distance = self._fine_cells.wall_edges
        axis, sign = direction // 2, direction % 2 * 2 - 1
        scale = 1 + halved[axis]
        from_centre = (fine.indices[axis, row] % 2 - 0.5) * halved[axis]
        from_centre -= scale * cells.moves[axis, row]
        mail = Mail(fine.comm, boxes, cells.parents[:, row])
        return WallEdges(
            cells.rows[flat_positions(mail.indices, boxes.patch(fine.comm.rank))],
            mail.send(direction),
            mail.send(strength * self._mean / scale),
            mail.send((distance + sign * from_centre) / scale),
        )

    def _with_fine_fluxes(self, edges: WallEdges, shares: Floats) -> WallEdges:
        """Scale the edges of nearly whole cells, so that they carry the flux that the fine ones do.

        Distances alone suit a flat wall. They would let a hole fade once the cells are larger.
        """
        fine, cells, unit = self.fine, self._cells, self.units.stiffness
        terms = np.maximum(fine.stencil.potential - fine.potential, 0)
        if not fine.comm.allreduce(bool(terms.any())):
            return edges
        stencil = replace(self.stencil, potential=single(terms, unit))
        profile = np.ones((fine.local_size, 1), dtype=np.float32)
        # A slight shift keeps a cell without neighbours from dividing by zero.
        shift = np.full(1, -1e-9, dtype=np.float32)
        Smoother(fine, stencil, self.colours).gauss_seidel(profile, shift, _SWEEPS)
        values = profile[:, 0].astype(np.float64)
        fluxes, means = cells.sum(terms * values), cells.sum(fine.shares * values) / shares
        repels = edges.strength > 0
        given = np.bincount(edges.row, edges.conductances(_LEAST_DISTANCE) * repels, cells.count)
        is_scaled = (shares > _NEARLY_WHOLE) & (given * means > 0)
        factors = np.divide(fluxes, given * means, out=np.ones(cells.count), where=is_scaled)
        return edges._replace(strength=edges.strength * np.where(repels, factors[edges.row], 1))


class _Aggregates:
    """Which coarse cell each fine cell joins, and sums over the coarse cells. All are collective.

    `halved` is 1 for each axis that is coarsened, and `boxes` shares out the coarse cells.
    """

    def __init__(self, fine: StencilPencil, halved: Integers, boxes: Boxes) -> None:
        comm, patch = fine.comm, boxes.patch(fine.comm.rank)
        self.moves = _moves(fine, halved, boxes)
        """(dim, fine rows): from the coarse cell that covers each to the one that it joins."""
        self.parents = (fine.indices >> halved[:, None]) + self.moves
        for axis in np.flatnonzero(fine.grid.periods):
            self.parents[axis] %= boxes.shape[axis]

        # A fine cell whose coarse cell another rank holds is away here, and a guest there.
        is_own = lie_in(self.parents, patch)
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
        values, is_given = (self._mail.send(each[self._away]) for each in (values, is_given))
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


def _moves(fine: StencilPencil, halved: Integers, boxes: Boxes) -> Integers:
    """A cell that is parted moves along its best edge to one that is not."""
    moves = np.zeros(fine.indices.shape, dtype=np.int8)
    is_parted = _is_parted(fine, halved, boxes)
    rows = np.flatnonzero(is_parted)
    stays = ~np.r_[is_parted, fine.ghosts(is_parted, True)]
    edges = fine.conductance(rows) * stays[fine.stencil.neighbours_at(rows)]
    best, has_edge = edges.argmax(axis=0), edges.any(axis=0)
    moves[best // 2, rows] = (best % 2 * 2 - 1) * has_edge
    return moves


def _is_parted(fine: StencilPencil, halved: Integers, boxes: Boxes) -> Mask:
    """Whether each fine cell is outside the largest connected part of the cell that covers it."""
    axes, stencil = np.flatnonzero(halved), fine.stencil
    rows = stencil.rows_of((stencil.first_neighbours == WALL).any(axis=0))
    odd = fine.indices[axes][:, rows] % 2
    to_siblings = 2 * axes[:, None] + 1 - odd
    is_open = np.take_along_axis(stencil.neighbours_at(rows), to_siblings, 0) != WALL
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
