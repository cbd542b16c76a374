"""Cell-centred coarsening, for finite volumes: a coarse cell joins two fine cells along each axis.

Its volume and the open parts of its faces are the sums of theirs. So the coarse grid is again a
cut-cell discretisation, in which no part of the domain is lost and nothing divides by a
conductance. Interpolation is constant on each coarse cell, and restriction is the mean. Wesseling,
An Introduction to Multigrid Methods, 1992, chapters 5 and 6.

The numbers set in this module affect the time of a solve, and not its answer.
"""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.multigrid.aggregates import Aggregates
from parshift.multigrid.coarsening import ROWS_PER_RANK, Coarsening, Units, single
from parshift.multigrid.smoother import Smoother
from parshift.stencil import kernels
from parshift.stencil.assembly import flat_positions
from parshift.stencil.boxes import Boxes, Mail
from parshift.stencil.runs import WALL
from parshift.stencil.volumes.fluxes import WallEdges
from parshift.stencil.volumes.pencil import VolumePencil

_LEAST_DISTANCE = 0.01
"""In coarse spacings, of a wall edge."""
_SWEEPS = 8
"""They make a constant fall off towards the walls as a mode does, over a few cells."""
_NEARLY_WHOLE = 0.9
"""A coarse cell with more of its volume has its node near its centroid."""


class CellCoarsening(Coarsening):
    """`reference` is about the eigenvalue sought. Potential above it is a barrier."""

    fine: VolumePencil

    def __init__(self, fine: VolumePencil, units: Units, reference: float) -> None:
        super().__init__(fine, units)
        grid = fine.grid
        self._halved = halved = self.axes >> np.arange(fine.dim, dtype=np.int32) & 1
        self._mean = 0.5 ** int(halved.sum())
        boxes = grid.boxes.halved(list(halved), fine.size * self._mean / ROWS_PER_RANK)
        self._cells = Aggregates(fine, halved, boxes)
        # Without a period, a last cell that has no partner is a cut cell like any other.
        axes = zip(grid.widths, halved, grid.periods, boxes.shape, strict=True)
        widths = tuple(
            np.bincount(np.arange(len(each)) >> halve, each) / (1 + halve) if period else np.ones(n)
            for each, halve, period, n in axes
        )
        coarse = replace(
            grid,
            spacing=tuple(map(float, grid.spacing * (1 + halved))),
            boxes=boxes,
            periods=tuple(n * bool(old) for n, old in zip(boxes.shape, grid.periods, strict=True)),
            widths=widths,
            least_distance=_LEAST_DISTANCE,
        )
        edges, amounts = self._coarse_edges(widths), self._coarse_amounts(reference)
        wall_edges = self._with_fine_fluxes(self._coarse_wall_edges(boxes), amounts[0])
        self.coarse = VolumePencil(
            fine.comm, coarse, self._cells.indices, edges, amounts, wall_edges
        )

    def restrict(self, block: Floats, out: Floats) -> None:
        self._cells.sum_block(block, out)
        out *= self._mean

    def inject(self, block: Floats) -> Floats:
        cells, weights = self._cells, self.fine.shares
        return (
            np.array([cells.sum(weights * column) for column in block.T]).T
            / cells.sum(weights)[:, None]
        )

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
            steps[axis] += sign * ((index % 2 == (sign > 0)) | is_last | (not self._halved[axis]))
            leaves[at] = (steps[axis] == sign) & (np.abs(steps).sum(axis=0) == 1)
            neighbours[direction] = cells.any_of(far, leaves, WALL)
            # A conductance is an area over the distance between the two cells' centres.
            short, long = (w + np.roll(w, -sign) for w in (fine.grid.widths[axis], widths[axis]))
            edges = kernels.per_row(fine.stencil, fine.stencil.conductances[direction])
            areas = cells.sum(edges * leaves * short[fine.indices[axis]])
            conductance[direction] = areas / long[cells.indices[axis]]
            conductance[direction] *= self._mean / (1 + self._halved[axis])
        return neighbours, conductance

    def _coarse_amounts(self, reference: float) -> Floats:
        """A barrier acts through the edges that lead into it, so they limit its effect."""
        fine = self.fine
        shares, potential, mass, diffusion = fine.amounts
        if fine.has_potential:
            barrier = np.maximum(potential - reference * mass, 0)
            edges = 2 * fine.dim * fine.typical_conductance()
            potential = np.minimum(potential, reference * mass) + barrier / (1 + barrier / edges)
        return (
            np.array(list(map(self._cells.sum, (shares, potential, mass, diffusion)))) * self._mean
        )

    def _coarse_wall_edges(self, boxes: Boxes) -> WallEdges:
        """Each keeps its zero in place."""
        fine, halved, cells = self.fine, self._halved, self._cells
        row, direction, strength, distance = fine.wall_edges
        axis, sign = direction // 2, direction % 2 * 2 - 1
        scale = 1 + halved[axis]
        from_centre = (fine.indices[axis, row] % 2 - 0.5) * halved[axis] - scale * cells.moves[
            axis, row
        ]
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
        shift, zero = np.full(1, -1e-9, dtype=np.float32), np.zeros_like(profile)
        Smoother(fine, stencil, self.colours)(profile, zero, shift, _SWEEPS)
        values = profile[:, 0].astype(np.float64)
        fluxes, means = cells.sum(terms * values), cells.sum(fine.shares * values) / shares
        repels = edges.strength > 0
        given = np.bincount(edges.row, edges.conductances(_LEAST_DISTANCE) * repels, cells.count)
        is_scaled = (shares > _NEARLY_WHOLE) & (given * means > 0)
        factors = np.divide(fluxes, given * means, out=np.ones(cells.count), where=is_scaled)
        return edges._replace(strength=edges.strength * np.where(repels, factors[edges.row], 1))
