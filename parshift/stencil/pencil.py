"""The pencil of a nearest-neighbour stencil with a diagonal mass, applied without a matrix.

    (A x)_i = Σ_j c_ij (x_i − x_j) + (V_i + w_i) x_i,    (M x)_i = ρ_i x_i,

where c_ij is the conductance of the edge from node i to its neighbour j, and x_j = 0 if the edge
ends at the boundary. Summing differences keeps the digits of A x on very fine grids. A wall is
the boundary as an edge meets it, and a cut edge is one that a wall shortens.

Finite volumes have `Cells`. Their c_ij are 0 at the walls, and w_i is the conductance from the node
to the zeros that fixed and Robin walls give a mode. Without them, w_i = 0.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import (
    IN_CACHE,
    ArrayLike,
    Floats,
    Integers,
    Mask,
    NDArray,
    constant,
    expand_ranges,
    without_repeats,
)
from parshift.linalg.exchange import Exchange
from parshift.linalg.pencil import EPS, Pencil, Rows
from parshift.parallel import global_max, global_min, global_sum
from parshift.problem.weyl import WeylLaw
from parshift.stencil import kernels
from parshift.stencil.boxes import Boxes
from parshift.stencil.coefficients import Amounts, WallEdges
from parshift.stencil.runs import WALL, Stencil

_WEYL_SAMPLES = 4096
"""Affects only speed: more nodes would see narrower wells, and slow every use of Weyl's law."""
_LEAST_BATCH_ROWS = 1024
"""Affects only speed: BLAS is slow on fewer."""


class Grid(NamedTuple):
    """What a pencil keeps of its problem. It is the same on every rank."""

    spacing: tuple[float, ...]
    periods: tuple[int, ...]
    """In nodes, for each axis; 0 where there is none."""
    has_centre: bool
    """Whether it is a radial problem, whose first node is the centre."""
    has_diffusion: bool
    may_be_constant: bool
    """Whether a mode may have no gradient."""
    boundary: float | None = None
    length: float = 0.0
    attraction: float = 0.0
    """These three are as `WeylLaw` takes them. By default, the cut edges measure the boundary."""


class Cells(NamedTuple):
    """The finite volumes of one rank's unknowns. Multigrid joins them into coarser ones."""

    amounts: Amounts
    wall_edges: WallEdges
    boxes: Boxes
    widths: tuple[Floats, ...]
    """Of the cells along each axis, in spacings. Coarsening an odd period leaves a narrow one."""
    least_distance: float = 0.0
    """Of a wall edge. On a coarse grid, a node may be behind its wall."""


class StencilPencil(Pencil):
    """Only multigrid and the difference scheme itself may use what this adds to `Pencil`."""

    has_diagonal_mass = True

    def __init__(
        self,
        comm: MPI.Comm,
        grid: Grid,
        indices: Integers,
        stencil: Stencil,
        cells: Cells | None = None,
    ) -> None:
        """The stencil names each neighbour by its global number, or as `WALL`."""
        super().__init__(comm, indices)
        self.grid, self.spacing, self.cells = grid, grid.spacing, cells
        self.converges_pointwise = grid.has_centre
        self.mirror_sums = {axis: (n, 0) for axis, n in enumerate(grid.periods) if n}
        self.is_two_coloured = not any(period % 2 for period in grid.periods)
        """Whether every edge joins a red node to a black one."""
        self.ghost_rows, neighbours = self._localise(stencil)
        self.stencil = replace(stencil, first_neighbours=neighbours).merged()
        self.mass = stencil.mass
        self.potential = cells.amounts.potential if cells else stencil.potential
        """V alone. `stencil.potential` includes the wall edges."""
        self.shares = cells.amounts.shares if cells else constant(1, self.local_size)
        """Of each unknown's cell, the part that is inside."""
        local = [(without_repeats(self.mass) != 1).any(), without_repeats(stencil.potential).any()]
        self.has_mass, self.has_potential = map(bool, global_sum(comm, local))
        self._halo = Exchange(comm, self.offsets, self.ghost_rows)
        self._batches: dict[int, list[slice]] = {}

    @classmethod
    def of_cells(
        cls,
        comm: MPI.Comm,
        grid: Grid,
        indices: Integers,
        edges: tuple[Integers, Floats],
        cells: Cells,
    ) -> "StencilPencil":
        """From each row's neighbours and conductances, which may be 0. Both are overwritten."""
        neighbours, conductance = edges
        for axis in np.flatnonzero(np.equal(grid.periods, 2)):
            # Both edges lead to the same node, and a matrix has one entry for them.
            rows, inner = np.arange(indices.shape[1]), 2 * axis + 1 - indices[axis]
            conductance[inner, rows] += conductance[inner ^ 1, rows]
            neighbours[inner, rows] = np.maximum(*neighbours[2 * axis : 2 * axis + 2])
            conductance[inner ^ 1, rows] = 0
        neighbours[conductance == 0] = WALL
        _, potential, mass, _ = cells.amounts
        terms = cells.wall_edges.conductances(cells.least_distance)
        total = potential + np.bincount(cells.wall_edges.row, terms, len(mass))
        stencil = Stencil.of_rows(neighbours, conductance, total, mass)
        return cls(comm, grid, indices, stencil, cells)

    def _localise(self, stencil: Stencil) -> tuple[Integers, Integers]:
        """The other ranks' rows that are neighbours, and the runs' neighbours in local numbers."""
        neighbours = stencil.first_neighbours
        foreign = np.flatnonzero(self._is_read_as_a_ghost(neighbours))
        numbers, runs = neighbours.reshape(-1)[foreign], foreign % max(stencil.run_count, 1)
        lengths = (stencil.starts[runs + 1] - stencil.starts[runs]) * (numbers != WALL)
        ghosts = np.unique(expand_ranges(numbers, numbers + lengths)[1]).astype(np.int64)
        local = (neighbours.reshape(-1) - self.first_row).astype(np.int32, copy=False)
        slots = self.local_size + np.searchsorted(ghosts, numbers)
        local[foreign] = np.where(numbers == WALL, WALL, slots)
        return ghosts, local.reshape(neighbours.shape)

    def _is_read_as_a_ghost(self, neighbours: Integers) -> Mask:
        """With an odd number of nodes in a period, its ends are neighbours of one red-black colour.

        A sweep must then read the other end's old value, as it does another rank's.
        """
        marks = (neighbours < self.first_row) | (neighbours >= self.first_row + self.local_size)
        for axis, period in enumerate(self.grid.periods):
            if period % 2:
                marks[2 * axis : 2 * axis + 2] |= self.indices[axis] == [[0], [period - 1]]
        return marks

    def neighbours(self) -> Integers:
        """(directions, rows), in local numbers, which take the ghosts last. Rank-local."""
        rows = np.arange(self.local_size, dtype=np.int32)
        ghosts = np.r_[self.local_size + np.arange(len(self.ghost_rows)), WALL].astype(np.int32)
        along = partial(kernels.at_neighbours, self.stencil)
        return np.array([along(k, slice(None), rows, ghosts) for k in range(2 * self.dim)])

    def conductance(self, rows: slice | Integers = slice(None)) -> Floats:
        """(directions, rows). Rank-local."""
        stencil = self.stencil
        if isinstance(rows, slice):
            return np.array([kernels.per_row(stencil, each, rows) for each in stencil.conductances])
        return stencil.conductance_at(rows)

    def ghosts(self, block: NDArray[Any], wall: float = 0, exchange: bool = True) -> NDArray[Any]:
        """The neighbouring ranks' rows of a block, followed by the row beyond the boundary.

        Without `exchange` they are left unset, and nothing is communicated.
        """
        copies = np.empty((len(self.ghost_rows) + 1, *block.shape[1:]), dtype=block.dtype)
        copies[-1] = wall
        if exchange:
            self._halo.fetch(block, copies)
        return copies

    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        block = np.ascontiguousarray(block, dtype=np.float64)
        out = np.empty_like(block) if out is None else out
        if block.shape[1]:
            each = np.full(block.shape[1], shifts, dtype=np.float64)
            kernels.apply(self.stencil, slice(0, len(block)), block, self.ghosts(block), each, out)
        return out

    def images(
        self, block: Floats, shifts: ArrayLike, out: Floats | None = None
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Slab by slab, so that the block is read from memory once and its images need not be."""
        if kernels.compiled is None or self.parts > 1 or not block.shape[1]:
            yield from super().images(block, shifts, out)
            return
        block = np.ascontiguousarray(block, dtype=np.float64)
        ghosts, each = self.ghosts(block), np.full(block.shape[1], shifts, dtype=np.float64)
        most = max(_LEAST_BATCH_ROWS, IN_CACHE // block.shape[1])
        buffer = np.empty((min(most, len(block)), block.shape[1]))
        for rows in self._batches_by_slab(most):
            image = buffer[: rows.stop - rows.start] if out is None else out[rows]
            kernels.apply(self.stencil, rows, block, ghosts, each, image)
            own = block[rows]
            yield rows, image, self.mass[rows, None] * own if self.has_mass else own

    def slabs(self, rows: int) -> Integers:
        """For each unknown, its slab: a few layers of the grid, with at least about this many rows.

        A row's neighbours lie in its slab or the next on either side, but far from it in a block,
        which holds the nodes of each parity together. Rank-local.
        """
        index = self.indices[-1]
        layers = int(index.max() - index.min()) + 1
        return np.asarray(index >> (rows * layers // len(index)).bit_length())

    def _batches_by_slab(self, most: int) -> list[slice]:
        if self.local_size <= most:
            return [slice(0, self.local_size)]
        if most not in self._batches:
            slabs = self.slabs(most * 2 ** (self.dim - 1))
            ends = np.r_[0, np.flatnonzero(slabs[1:] != slabs[:-1]) + 1, len(slabs)]
            ranges = np.column_stack([ends[:-1], ends[1:]])[
                np.argsort(slabs[ends[:-1]], kind="stable")
            ]
            self._batches[most] = [
                slice(first, min(first + most, stop))
                for start, stop in ranges.tolist()
                for first in range(start, stop, most)
            ]
        return self._batches[most]

    def apply_mass(self, block: Floats) -> Floats:
        return self.mass[:, None] * block if self.has_mass else block

    def rows(self) -> Rows:
        own = np.arange(self.first_row, self.first_row + self.local_size)
        numbers = np.concatenate([own, self.ghost_rows, [WALL]])
        numbers = numbers.astype(np.int32 if self.size < 2**31 else np.int64)
        conductance = self.conductance()
        columns = np.vstack([numbers[: self.local_size], numbers[self.neighbours()]]).T
        diagonal = conductance.sum(axis=0) + self.stencil.potential
        values = np.vstack([diagonal, self._couplings(conductance)]).T
        order = np.argsort(columns, axis=1)
        columns, values = (np.take_along_axis(part, order, 1) for part in (columns, values))
        present = columns != WALL
        mass = np.zeros(np.count_nonzero(present), self.dtype)
        mass[order[present] == 0] = self.mass
        return Rows(present.sum(axis=1), columns[present], values[present], mass)

    def _couplings(self, conductance: Floats) -> Floats:
        """The entries of A beside its diagonal."""
        return -conductance

    @property
    def mass_diagonal(self) -> Floats:
        return self.mass

    def row_magnitudes(self, rows: slice | Integers = slice(None)) -> Floats:
        return np.asarray(self.conductance(rows).sum(axis=0) + np.abs(self.stencil.potential[rows]))

    def distinct_rows(self) -> Sequence[slice | Integers]:
        stencil = self.stencil
        varies = self.cells or stencil.conductance_varies or stencil.reaction_varies
        return self.batches() if varies or not self.local_size else [stencil.starts[:-1]]

    @cached_property
    def likely_bottom(self) -> float:
        floor = global_min(self.comm, self.potential / self.mass) if self.has_potential else 0.0
        return self.weyl_law.likely_bottom(floor) if self.grid.may_be_constant else floor

    @cached_property
    def lower_bound(self) -> float:
        """By Gershgorin's theorem."""
        if not self.grid.attraction:
            return self.likely_bottom
        least = global_min(self.comm, self.stencil.potential / self.mass)
        return min(least - self.weyl_law.reach(least, 1), self.likely_bottom)

    @cached_property
    def upper_bound(self) -> float:
        """By Gershgorin's theorem."""
        return global_max(self.comm, [np.max(each) for each in self._diagonals(2)])

    def least_diagonal(self, share: float) -> float:
        """Of M⁻¹A, if the conductances count only with this share."""
        return global_min(self.comm, [np.min(each) for each in self._diagonals(share)])

    def _diagonals(self, factor: float) -> Iterator[Floats]:
        for rows in self.distinct_rows():
            edges = factor * self.conductance(rows).sum(axis=0)
            yield (edges + self.stencil.potential[rows]) / self.mass[rows]

    @cached_property
    def rounding(self) -> float:
        """eps ‖M⁻¹A‖, without the huge diagonal entries where a low eigenvector is tiny.

        Those arise at short cut edges, in a hard wall of potential and where the density is small.
        """
        if self.cells:
            uncut = self.typical_conductance() / self.shares
        else:
            uncut = self.stencil.conductances.min(axis=0)
        density = float(global_sum(self.comm, self.mass.sum())) / self._volume
        norm = 4 * self.dim * global_max(self.comm, uncut) / density
        return EPS * (norm + abs(self.likely_bottom))

    @cached_property
    def weyl_law(self) -> WeylLaw:
        # An odd stride does not fall into step with the red-black order.
        stride = max(1, self.size // max(_WEYL_SAMPLES, 8 * self.comm.size)) | 1
        grid, rows = self.grid, np.arange(0, self.local_size, stride)
        edges = np.sort(self._edge_diffusion(rows), axis=0)
        local = np.array([self.potential[rows], self.mass[rows], edges[(len(edges) - 1) // 2]])
        sample = np.hstack(self.comm.allgather(local / self.shares[rows]))
        volume = self._volume * math.prod(self.spacing)
        boundary = self._boundary_measure() if grid.boundary is None else grid.boundary
        return WeylLaw(self.dim, volume, boundary, sample, grid.length, grid.attraction)

    @cached_property
    def _volume(self) -> float:
        """In cells."""
        return float(global_sum(self.comm, self.shares.sum())) if self.cells else self.size

    def wave_number(self, value: float) -> float:
        """The largest local wave number, max √((λρ − V) / a), at the eigenvalue λ = `value`."""
        squares = [
            np.max((value * self.mass[r] - self.potential[r]) / self._edge_diffusion(r).min(axis=0))
            for r in self.distinct_rows()
        ]
        return max(math.sqrt(max(global_max(self.comm, squares), 0.0)), self.grid.attraction)

    def resolving_spacing(self, value: float, nodes_per_wavelength: float) -> float:
        """The spacing that gives the shortest local wavelength at `value` this many nodes."""
        wave = self.wave_number(value)
        return 2 * math.pi / (wave * nodes_per_wavelength) if wave else math.inf

    def typical_conductance(self) -> Floats:
        """Of the edges of each unknown. Rank-local."""
        if self.cells:
            return np.asarray(self.cells.amounts.diffusion * np.mean(np.power(self.spacing, -2.0)))
        return kernels.per_row(self.stencil, self.stencil.conductances.mean(axis=0))

    def least_conductance(self, rows: slice | Integers) -> Floats:
        """At these unknowns, that of an edge along the longest spacing. Rank-local."""
        return np.asarray(self._edge_diffusion(rows).min(axis=0) / max(self.spacing) ** 2)

    def has_inner_edges(self, axis: int) -> Mask:
        """For each unknown, whether both its edges along an axis lie inside the domain."""
        if self.cells:
            is_whole = np.r_[self.shares, self.ghosts(self.shares)] == 1
            inner = is_whole[self.neighbours()[2 * axis : 2 * axis + 2]].all(axis=0)
            return np.asarray(inner & (self.shares == 1) & (self.indices[axis] > 0))
        is_inner = (self.stencil.first_neighbours[2 * axis : 2 * axis + 2] != WALL).all(axis=0)
        return kernels.per_row(self.stencil, is_inner)

    def _edge_diffusion(self, rows: slice | Integers) -> Floats:
        """The diffusion on each edge of these unknowns; too high at a cut, too low at a barrier.

        The edges of cut cells do not show it, so there is one row for all of those.
        """
        if self.cells:
            return self.cells.amounts.diffusion[None, rows]
        diffusion: Floats = self.conductance(rows) * np.repeat(self.spacing, 2)[:, None] ** 2
        # Near the centre, a shell's inner sphere is far smaller than its volume suggests.
        return diffusion[1:] if self.grid.has_centre else diffusion

    def _boundary_measure(self) -> float:
        """Exact for faces along the axes and the diagonals, and within a tenth otherwise."""
        walls = (self.stencil.first_neighbours == WALL).reshape(self.dim, 2, -1).sum(axis=1)
        faces = walls * (math.prod(self.spacing) / np.array(self.spacing))[:, None]
        local = np.linalg.norm(faces, axis=0) @ np.diff(self.stencil.starts)
        return float(global_sum(self.comm, local))
