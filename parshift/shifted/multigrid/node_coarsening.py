"""Geometric coarsening with operator-dependent interpolation, derived from the fine stencil alone.

The coarse nodes are the unknowns with even indices, wherever the boundary falls, so any node count
works. Interpolation P sets x_i = Σ c_ij x_j / Σ c_ij, summed along the axes on which node i is odd:
first on the coarse grid's lines, then on its faces, then in its cells. Restriction is a multiple of
Pᵀ. Compare Alcouffe, Brandt, Dendy and Painter, SIAM J. Sci. Stat. Comput. 2 (1981) 430-454.

The coarse operator is a rule of ours, and not Pᵀ A P, so that it stays a nearest-neighbour stencil.
A coarse edge is two fine edges in series, which keeps each wall and cut in its place. Potential and
mass are restricted. The constants affect time alone.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers
from parshift.discretization.differences import kernels
from parshift.discretization.differences.stencil import WALL, StencilPencil
from parshift.discretization.exchange import Exchange, row_offsets
from parshift.shifted.multigrid.coarsening import (
    ROWS_PER_RANK,
    SINGLE_RANGE,
    Coarsening,
    Units,
    parity_places,
    single,
)


class NodeCoarsening(Coarsening):
    """`reference` is about the eigenvalue sought.

    Potential above it is a barrier, which interpolation does not reach across.
    """

    def __init__(self, fine: StencilPencil, units: Units, reference: float) -> None:
        super().__init__(fine, units)
        weights = self._interpolation_weights(reference)
        self._weights = single(weights, 1 / units.stiffness)
        kept = [rows for parity, rows in self._rows.items() if not parity & self.axes]
        self._kept: slice | Integers = kept[0] if len(kept) == 1 else np.r_[tuple(kept)]
        self._weights[self._kept] = 0.5 ** self.axes.bit_count()
        indices = self._distribute()
        spacing = tuple(h * (1 + (self.axes >> axis & 1)) for axis, h in enumerate(fine.spacing))
        edges = self._coarse_edges(weights)
        reaction = self._coarse_reaction(self._potential, reference)
        self.coarse = type(fine)(fine.comm, spacing, indices, kernels.Stencil(*edges, *reaction))

    def restrict(self, block: Floats, out: Floats) -> None:
        for odd_count in range(self.axes.bit_count(), -1, -1):
            self._transfer(block, odd_count, transposed=True)
        self._exchange.fetch(block[self._kept], out)

    def inject(self, block: Floats) -> Floats:
        coarse = np.empty((self.coarse.local_size, block.shape[1]), dtype=block.dtype)
        self._exchange.fetch(np.ascontiguousarray(block[self._kept]), coarse)
        return coarse

    def interpolate(self, coarse_block: Floats, out: Floats) -> None:
        kept = out[self._kept]
        self._exchange.deliver(coarse_block, kept)
        if not isinstance(self._kept, slice):
            out[self._kept] = kept
        for odd_count in range(1, self.axes.bit_count() + 1):
            self._transfer(out, odd_count, transposed=False)

    def _transfer(self, block: Floats, odd_count: int, transposed: bool) -> None:
        """One stage of P or of Pᵀ: the nodes that are odd on this many of the coarsened axes."""
        ghosts = self.fine.ghosts(block)
        for parity, rows in self._rows.items():
            odd = parity & self.axes
            if odd.bit_count() == odd_count:
                axes = self.axes & ~odd if transposed else odd
                kernels.transfer(self.stencil, rows, axes, transposed, self._weights, block, ghosts)

    def _interpolation_weights(self, reference: float) -> Floats:
        """1 / Σ c_ij at each node that is not kept, with its share of any barrier in the sum."""
        fine = self.fine
        weights = np.zeros(fine.local_size)
        for parity, rows in self._rows.items():
            odd = parity & self.axes
            if not odd:
                continue
            for direction, conductance in enumerate(fine.stencil.conductance):
                if odd >> (direction // 2) & 1:
                    weights[rows] += conductance[rows]
            if fine.has_potential:
                barrier = np.maximum(fine.potential[rows] - reference * fine.mass[rows], 0)
                weights[rows] += barrier * (odd.bit_count() / fine.dim)
            np.reciprocal(weights[rows], out=weights[rows])
        return weights

    def _distribute(self) -> Integers:
        """Give the kept nodes to their coarse owners, in storage order; return their indices."""
        comm = self.fine.comm
        halved = np.array([[self.axes >> axis & 1] for axis in range(self.fine.dim)], np.int32)
        indices = self.fine.indices[:, self._kept] >> halved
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

    def _coarse_edges(self, weights: Floats) -> tuple[Integers, Floats]:
        """The coarse stencil's neighbours, in global numbers, and its conductances."""
        fine, kept, count = self.fine, self._kept, self._exchange.count
        offsets = row_offsets(fine.comm, count)
        number_type = np.int32 if offsets[-1] < 2**31 else np.int64
        numbers: Integers = np.full(fine.local_size, WALL, dtype=number_type)
        kept_numbers = numbers[kept]
        own = np.arange(*offsets[fine.comm.rank : fine.comm.rank + 2], dtype=number_type)
        self._exchange.deliver(own, kept_numbers)
        numbers[kept] = kept_numbers
        numbers, weights = self._padded(numbers, WALL), self._padded(weights)

        neighbours: Integers = np.empty((2 * fine.dim, count), dtype=numbers.dtype)
        conductance = np.empty((2 * fine.dim, count))
        for direction, fine_neighbours in enumerate(fine.stencil.neighbours):
            fine_conductance = fine.stencil.conductance[direction]
            near, first = fine_neighbours[kept].astype(np.intp), fine_conductance[kept]
            if self.axes >> (direction // 2) & 1:
                far = self._padded(numbers.take(fine_neighbours), WALL).take(near)
                series = first * self._padded(fine_conductance).take(near) * weights.take(near)
                edge = np.where(near == fine.wall, first, series) / 2
            else:
                far, edge = numbers.take(near), first
            self._exchange.fetch(far, neighbours[direction])
            self._exchange.fetch(edge, conductance[direction])
        return neighbours, conductance

    def _padded(self, values: NDArray[Any], wall: int = 0) -> NDArray[Any]:
        return np.concatenate([values, self.fine.ghosts(values, wall)])

    def _missed_walls(self) -> Iterator[tuple[Integers, Floats]]:
        """Walls that no coarse edge meets, such as a small hole's, as rows and conductances.

        The coarse grid gets them as potential. Without that, its eigenvalues would be far too low.
        """
        fine, neighbours = self.fine, self.fine.stencil.neighbours
        for direction in range(2 * fine.dim):
            axis = direction // 2
            is_cut = neighbours[direction] == fine.wall
            rows = np.flatnonzero(is_cut)
            odd = (fine.indices[:, rows] & 1) * (self.axes >> np.arange(fine.dim) & 1)[:, None]
            between_lines = (odd[axis] == 0) & odd.any(axis=0)
            rows, odd = rows[between_lines], odd[:, between_lines]
            if self.axes >> axis & 1:
                is_cut |= self._padded(is_cut, True).take(neighbours[direction])
            is_blocked = self._padded(is_cut, True)
            seen = (np.repeat(odd, 2, axis=0) & is_blocked[neighbours[:, rows]]).any(axis=0)
            edges = fine.stencil.conductance[:, rows[~seen]]
            # In series with the half edge over which the function recovers.
            yield rows[~seen], 1 / (1 / edges[direction] + 0.5 / edges.min(axis=0))

    def _coarse_reaction(self, potential: Floats, reference: float) -> tuple[Floats, Floats]:
        """The coarse potential and mass."""
        fine, count = self.fine, self._exchange.count
        missed = list(self._missed_walls())
        any_missed = fine.comm.allreduce(sum(len(rows) for rows, _ in missed))
        if not (fine.has_potential or fine.has_mass or any_missed):
            return np.zeros(count), np.ones(count)
        # Only the part of the potential that varies passes through single precision.
        varying = potential - reference * fine.mass
        for rows, conductance in missed:
            varying[rows] += conductance
        varying /= self.units.stiffness
        block = single(np.column_stack([varying, self.stencil.mass]))
        averages = np.empty((count, 2), dtype=np.float32)
        self.restrict(block, averages)
        varying, mass = averages.T.astype(np.float64, order="C")
        mass = np.maximum(mass, 1 / SINGLE_RANGE) * self.units.mass
        return varying * self.units.stiffness + reference * mass, mass
