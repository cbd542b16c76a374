"""Geometric coarsening with operator-dependent interpolation, derived from the fine stencil alone.

The coarse nodes are the unknowns with even indices, wherever the boundary falls, so any node count
works. Interpolation P sets x_i = Σ c_ij x_j / Σ c_ij, summed along the axes on which node i is odd:
first on the coarse grid's lines, then on its faces, then in its cells. Restriction is a multiple of
Pᵀ. Compare Alcouffe, Brandt, Dendy and Painter, SIAM J. Sci. Stat. Comput. 2 (1981) 430-454.

The coarse operator is a rule of ours, and not Pᵀ A P, so that it stays a nearest-neighbour stencil.
A coarse edge is two fine edges in series, which keeps each wall and cut in its place. Potential and
mass are restricted.

Two edges in series miss a stiff path that passes beside them, and the cycle then diverges. So where
the diffusion jumps, an edge gets the flux that Pᵀ A P has across its plane instead, as in the
non-Galerkin operators of Ashby and Falgout, Nucl. Sci. Eng. 124 (1996) 145-159.

The constants affect time alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, NDArray, constant
from parshift.linalg.exchange import Exchange, row_offsets
from parshift.multigrid.coarsening import ROWS_PER_RANK, SINGLE_RANGE, Coarsening, Units, single
from parshift.multigrid.smoother import Operation, Passes, System
from parshift.stencil import kernels
from parshift.stencil.boxes import parity_places
from parshift.stencil.kernels import Stage
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.runs import WALL, Stencil

_LEAST_JUMP = 2.0
"""Of the diffusion between two edges of a node, for it to count as a jump."""


class NodeCoarsening(Coarsening):
    """`reference` is about the eigenvalue sought.

    Potential above it is a barrier, which interpolation does not reach across.
    """

    def __init__(self, fine: StencilPencil, units: Units, reference: float) -> None:
        super().__init__(fine, units)
        self._kept_rows = kept = self._rows_odd_on(0)
        self._kept: slice | Integers = kept[0] if len(kept) == 1 else np.r_[tuple(kept)]
        self._weights = self._interpolation_weights(self.stencil, reference)
        indices = self._distribute()
        neighbours, conductance = self._coarse_edges(reference)
        if fine.grid.has_diffusion and self._has_jumps():
            self._take_galerkin_fluxes(indices, neighbours, conductance)
        stencil = Stencil.of_rows(neighbours, conductance, *self._coarse_reaction(reference))
        self.coarse = StencilPencil(fine.comm, self._coarse_grid, indices, stencil)

    def restrict(self, block: Floats, out: Floats) -> None:
        self._restrict(self.stencil, self._weights, block, out)

    def inject(self, block: Floats) -> Floats:
        coarse = np.empty((self.coarse.local_size, block.shape[1]), dtype=block.dtype)
        self._exchange.fetch(np.ascontiguousarray(block[self._kept]), coarse)
        return coarse

    def interpolate(self, coarse_block: Floats, out: Floats) -> None:
        self._interpolate(self.stencil, self._weights, coarse_block, out)

    def descend(self, system: System, sweeps: int, from_zero: bool, coarse_rhs: Floats) -> None:
        """The restriction follows the sweeps through the grid, and leaves out the black rows."""
        rows = self.colours[0] if self.fine.is_two_coloured else slice(0, self.fine.local_size)
        scaling, *sums = self._restriction(red_only=self.fine.is_two_coloured)
        defect = (Operation(Stage.DEFECT, rows.start, rows.stop), *scaling)
        passes = (*self.smoother.before(sweeps, from_zero), defect, *sums)
        self.smoother.run(system._replace(weights=self._weights), passes)
        self._exchange.fetch(system.work[self._kept], coarse_rhs)

    def ascend(self, system: System, sweeps: int, black_first: bool, coarse_x: Floats) -> None:
        self._deliver(coarse_x, system.work)
        relaxed_first = int(black_first) if self.fine.is_two_coloured else None
        *sums, last = self._interpolation(skipped_colour=relaxed_first)
        correction, *relaxations = self.smoother.after(sweeps, black_first)
        passes = (*sums, (*last, *correction), *relaxations)
        self.smoother.run(system._replace(weights=self._weights), passes)

    def _restrict(self, stencil: Stencil, weights: Floats, block: Floats, out: Floats) -> None:
        system = System(block, None, None, block, weights)
        self.smoother.run(system, self._restriction(red_only=False), stencil)
        self._exchange.fetch(block[self._kept], out)

    def _interpolate(self, stencil: Stencil, weights: Floats, coarse: Floats, out: Floats) -> None:
        self._deliver(coarse, out)
        self.smoother.run(System(out, None, None, out, weights), self._interpolation(), stencil)

    def _deliver(self, coarse: Floats, out: Floats) -> None:
        kept = out[self._kept]
        self._exchange.deliver(coarse, kept)
        if not isinstance(self._kept, slice):
            out[self._kept] = kept

    def _interpolation(self, skipped_colour: int | None = None) -> Passes:
        """P in stages. The last leaves out the rows of a colour: 0 for red, or 1 for black."""
        top = self.axes.bit_count()
        passes = [
            tuple(
                Operation(Stage.SPREAD, rows.start, rows.stop, parity & self.axes)
                for parity, rows in self._rows_of_stage(odd_count)
                if odd_count < top or parity.bit_count() % 2 != skipped_colour
            )
            for odd_count in range(1, top + 1)
        ]
        return tuple(filter(None, passes)) or self._interpolation()

    def _restriction(self, red_only: bool) -> Passes:
        """Pᵀ in stages. With `red_only`, the black rows stand for zeros, and are not read.

        The first stage reads no neighbours. Nor does the second if the first was all zeros.
        """
        top, passes = self.axes.bit_count(), []
        for odd_count in range(top, -1, -1):
            operations = []
            for parity, rows in self._rows_of_stage(odd_count):
                is_zero = red_only and parity.bit_count() % 2 == 1
                reads_zeros = red_only and not is_zero and odd_count == top - 1
                stage = Stage.SPREAD if is_zero else Stage.COLLECT
                axes = 0 if reads_zeros else self.axes & ~parity
                if not (is_zero and odd_count == top):
                    operations.append(Operation(stage, rows.start, rows.stop, axes))
            passes.append(tuple(operations))
        return tuple(filter(None, passes))

    def _rows_of_stage(self, odd_count: int) -> list[tuple[int, slice]]:
        """Each parity that is odd on this many of the coarsened axes, with its rows."""
        return [
            (p, rows) for p, rows in self._rows.items() if (p & self.axes).bit_count() == odd_count
        ]

    def _rows_odd_on(self, axes: int) -> list[slice]:
        """The rows that are odd on these of the coarsened axes, and on no other."""
        return [rows for parity, rows in self._rows.items() if parity & self.axes == axes]

    def _interpolation_weights(self, stencil: Stencil, reference: float | None) -> Floats:
        """1 / Σ c_ij at each node that is not kept, and the scale of R at the others."""
        weights = np.zeros(self.fine.local_size, np.float32)
        for parity, rows in self._rows.items():
            if odd := parity & self.axes:
                sums = self._edge_sums(stencil, odd, rows, reference)
                np.divide(1, sums, out=weights[rows], where=sums > 0)
            else:
                weights[rows] = 0.5 ** self.axes.bit_count()
        return weights

    def _edge_sums(
        self, stencil: Stencil, axes: int, rows: slice, reference: float | None
    ) -> Floats:
        """Σ c_ij along some axes, with their share of any barrier, in the stencil's units."""
        fine, varies = self.fine, stencil.conductance_varies
        directions = [k for k in range(2 * fine.dim) if axes >> (k // 2) & 1]
        sums: Floats = stencil.conductances[directions, rows if varies else slice(None)].sum(axis=0)
        sums = sums if varies else kernels.per_row(stencil, sums, rows)
        if fine.has_potential and reference is not None:
            barrier = np.maximum(self._potential[rows] - reference * fine.mass[rows], 0)
            unit = 1 if stencil is fine.stencil else self.units.stiffness
            sums += barrier * (axes.bit_count() / fine.dim / unit)
        return sums

    def _distribute(self) -> Integers:
        """Give the kept nodes to their coarse owners, in storage order; return their indices."""
        comm = self.fine.comm
        indices = self.fine.indices[:, self._kept] >> self.halved[:, None]
        offsets = row_offsets(comm, indices.shape[1])
        wanted: Integers = np.arange(offsets[comm.rank], offsets[comm.rank + 1])
        stride = 1  # Only every stride-th rank gets coarse rows.
        while stride < comm.size and offsets[-1] * stride < ROWS_PER_RANK * comm.size:
            stride *= 2
        if stride > 1:
            stop = offsets[min(comm.rank + stride, comm.size)]
            wanted = np.arange(offsets[comm.rank], stop) if comm.rank % stride == 0 else wanted[:0]
            gathered = np.empty((len(wanted), len(indices)), dtype=np.int32)
            Exchange(comm, offsets, wanted).fetch(np.ascontiguousarray(indices.T), gathered)
            indices = gathered.T
        order = np.argsort(parity_places(indices), kind="stable")
        self._exchange = Exchange(comm, offsets, wanted[order])
        return np.ascontiguousarray(indices.take(order, axis=1))

    def _coarse_edges(self, reference: float) -> tuple[Integers, Floats]:
        """The coarse stencil's neighbours, in global numbers, and its conductances."""
        fine, kept, count = self.fine, self._kept, self._exchange.count
        offsets = row_offsets(fine.comm, count)
        number_type = np.int32 if offsets[-1] < 2**31 else np.int64
        numbers: Integers = np.zeros(fine.local_size, dtype=number_type)
        kept_numbers = numbers[kept]
        own = np.arange(*offsets[fine.comm.rank : fine.comm.rank + 2], dtype=number_type)
        self._exchange.deliver(own, kept_numbers)
        numbers[kept] = kept_numbers
        # At a node between two kept ones, the share of the drop that lies behind it.
        shares = np.zeros(fine.local_size)

        neighbours: Integers = np.empty((2 * fine.dim, count), dtype=numbers.dtype)
        conductance = np.empty((2 * fine.dim, count))
        for direction, edges in enumerate(fine.stencil.conductances):
            edge = np.concatenate(
                [kernels.per_row(fine.stencil, edges, r) for r in self._kept_rows]
            )
            if axis := self.axes & 1 << (direction // 2):
                ghosts = fine.ghosts(numbers, WALL)
                for rows in self._rows_odd_on(axis):
                    beyond = kernels.at_neighbours(fine.stencil, direction, rows, numbers, ghosts)
                    second = kernels.per_row(fine.stencil, edges, rows)
                    numbers[rows] = beyond
                    sums = self._edge_sums(fine.stencil, axis, rows, reference)
                    np.divide(second, sums, out=shares[rows])
                edge *= self._beside_kept(direction, shares, 1) / 2
            self._exchange.fetch(self._beside_kept(direction, numbers, WALL), neighbours[direction])
            self._exchange.fetch(edge, conductance[direction])
        return neighbours, conductance

    def _beside_kept(self, direction: int, values: NDArray[Any], wall: int) -> NDArray[Any]:
        stencil, ghosts = self.fine.stencil, self.fine.ghosts(values, wall)
        return np.concatenate(
            [kernels.at_neighbours(stencil, direction, r, values, ghosts) for r in self._kept_rows]
        )

    def _without_walls(self) -> Floats:
        """The conductances in single precision, with zero on the edges that meet a wall."""
        stencil, is_inner = self.stencil, self.stencil.first_neighbours != WALL
        if stencil.conductance_varies:
            is_inner = np.array([kernels.per_row(stencil, each) for each in is_inner])
        return np.asarray(stencil.conductances * is_inner)

    def _has_jumps(self) -> bool:
        ratios = np.repeat(self.fine.spacing, 2)[:, None] / min(self.fine.spacing)
        diffusion = self._without_walls() * single(ratios**2)
        jumps = (diffusion > 0) & (_LEAST_JUMP * diffusion < diffusion.max(axis=0))
        return bool(self.fine.comm.allreduce(bool(jumps.any())))

    def _take_galerkin_fluxes(
        self, indices: Integers, neighbours: Integers, conductance: Floats
    ) -> None:
        """Each inner edge gets the sum of its row of Pᵀ A P over the plane that it leads to.

        Here A is the diffusion alone, with free walls. The sums are products with vectors that
        are 1 on every third plane.
        """
        fine, zero = self.fine, np.broadcast_to(np.float32(0), self.fine.local_size)
        stencil = replace(self.stencil, conductances=self._without_walls(), potential=zero)
        weights, rows = self._interpolation_weights(stencil, None), np.arange(indices.shape[1])
        probes, products = np.zeros((2, fine.local_size, 4), np.float32)
        for axis, index in enumerate(indices):
            sums = np.eye(4, dtype=np.float32)[index % 3]
            self._interpolate(stencil, weights, sums, probes)
            shifts = np.zeros(4, np.float32)
            kernels.negated_product(stencil, probes, fine.ghosts(probes), shifts, products)
            self._restrict(stencil, weights, products, sums)
            for side, step in enumerate((-1, 1)):
                edge, inner = conductance[2 * axis + side], neighbours[2 * axis + side] != WALL
                flux = sums[rows, (index + step) % 3].astype(np.float64) * self.units.stiffness
                # The line of the edge itself conducts this much, whatever rounding does to the sum.
                edge[inner] = np.maximum(flux, edge / 2 ** (fine.dim - 1))[inner]
        # The two ends of an edge take the mean of their fluxes, which keeps A symmetric.
        offsets = row_offsets(fine.comm, len(rows))
        for low, high in np.arange(2 * fine.dim).reshape(-1, 2):
            means = []
            for here, there in ((low, high), (high, low)):
                inner = np.flatnonzero(neighbours[here] != WALL)
                opposite = np.empty(len(inner))
                exchange = Exchange(fine.comm, offsets, neighbours[here, inner])
                exchange.fetch(conductance[there], opposite)
                means.append((here, inner, (conductance[here, inner] + opposite) / 2))
            for here, inner, mean in means:
                conductance[here, inner] = mean

    def _missed_walls(self) -> Iterator[tuple[Integers, Floats]]:
        """Walls that no coarse edge meets, such as a small hole's, as rows and conductances.

        The coarse grid gets them as potential. Without that, its eigenvalues would be far too low.
        """
        fine, stencil = self.fine, self.fine.stencil
        for direction, first in enumerate(stencil.first_neighbours):
            axis = direction // 2
            rows, is_cut = stencil.rows_of(first == WALL), kernels.per_row(stencil, first == WALL)
            odd = (fine.indices[:, rows] & 1) * self.halved[:, None]
            between_lines = (odd[axis] == 0) & odd.any(axis=0)
            rows, odd = rows[between_lines], odd[:, between_lines]
            if self.axes >> axis & 1:
                ghosts = fine.ghosts(is_cut, True)
                is_cut |= kernels.at_neighbours(stencil, direction, slice(None), is_cut, ghosts)
            is_blocked = np.concatenate([is_cut, fine.ghosts(is_cut, True)])
            seen = (np.repeat(odd, 2, axis=0) & is_blocked[stencil.neighbours_at(rows)]).any(axis=0)
            edges = fine.conductance(rows[~seen])
            # In series with the half edge over which the function recovers.
            yield rows[~seen], 1 / (1 / edges[direction] + 0.5 / edges.min(axis=0))

    def _coarse_reaction(self, reference: float) -> tuple[Floats, Floats]:
        """The coarse potential and mass."""
        fine, count = self.fine, self._exchange.count
        missed = list(self._missed_walls())
        any_missed = fine.comm.allreduce(sum(len(rows) for rows, _ in missed))
        if not (fine.has_potential or fine.has_mass or any_missed):
            return constant(0, count), constant(1, count)
        # Only the part of the potential that varies passes through single precision.
        varying = self._potential - reference * fine.mass
        for rows, conductance in missed:
            varying[rows] += conductance
        varying /= self.units.stiffness
        block = single(np.column_stack([varying, self.stencil.mass]))
        averages = np.empty((count, 2), dtype=np.float32)
        self.restrict(block, averages)
        varying, mass = averages.T.astype(np.float64, order="C")
        mass = np.maximum(mass, 1 / SINGLE_RANGE) * self.units.mass
        return varying * self.units.stiffness + reference * mass, mass
