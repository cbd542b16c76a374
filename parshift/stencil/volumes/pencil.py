"""The pencil of a stencil whose cells may be cut, and whose edges may have no conductance.

    (A x)_i = Σ_j c_ij (x_i − x_j) + (V_i + w_i) x_i,    (M x)_i = ρ_i x_i,

where w_i is the conductance from the node to the zeros that fixed and Robin walls give a mode.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.discretization.symmetry import GridSymmetry, Isometry
from parshift.linalg.pencil import EPS
from parshift.linalg.weyl import WeylLaw
from parshift.parallel import global_max, global_min, global_sum
from parshift.stencil.boxes import Boxes
from parshift.stencil.runs import WALL, Stencil
from parshift.stencil.stencil import WEYL_SAMPLES, StencilPencil
from parshift.stencil.volumes.fluxes import WallEdges

_CUT_SLACK = 100
"""A cut cell's measures are rounded worse than a coefficient."""


@dataclass(frozen=True, eq=False)
class VolumeGrid:
    """What is the same on every rank."""

    spacing: tuple[float, ...]
    boxes: Boxes
    periods: tuple[int, ...]
    """In nodes, for each axis; 0 where there is none."""
    widths: tuple[Floats, ...]
    """Of the cells along each axis, in spacings. Coarsening an odd period leaves a narrow one."""
    boundary: float
    length: float
    attraction: float
    """These three are as `WeylLaw` takes them."""
    may_be_constant: bool
    """Whether a mode may have no gradient."""
    is_radial: bool
    least_distance: float = 0.0
    """Of a wall edge. On a coarse grid, a node may be behind its wall."""


class VolumePencil(StencilPencil):
    """`amounts` has the rows of `fluxes.amounts`. `stencil.potential` alone includes the walls."""

    def __init__(
        self,
        comm: MPI.Comm,
        grid: VolumeGrid,
        indices: Integers,
        edges: tuple[Integers, Floats],
        amounts: Floats,
        wall_edges: WallEdges,
    ) -> None:
        self.grid, self.amounts, self.wall_edges = grid, amounts, wall_edges
        self.converges_pointwise = grid.is_radial
        self.is_two_coloured = not any(period % 2 for period in grid.periods)
        self.mirror_sums = {axis: (n, 0) for axis, n in enumerate(grid.periods) if n}
        neighbours, conductance = edges
        for axis in np.flatnonzero(np.equal(grid.periods, 2)):
            # Both edges lead to the same node, and a matrix has one entry for them.
            rows, inner = np.arange(indices.shape[1]), 2 * axis + 1 - indices[axis]
            conductance[inner, rows] += conductance[inner ^ 1, rows]
            neighbours[inner, rows] = np.maximum(*neighbours[2 * axis : 2 * axis + 2])
            conductance[inner ^ 1, rows] = 0
        neighbours[conductance == 0] = WALL
        self.shares, potential, mass, self.diffusion = amounts
        terms = wall_edges.conductances(grid.least_distance)
        total = potential + np.bincount(wall_edges.row, terms, len(mass))
        super().__init__(
            comm, grid.spacing, indices, Stencil.of_rows(neighbours, conductance, total, mass)
        )
        self.potential = potential

    def _is_read_as_a_ghost(self, neighbours: Integers) -> Mask:
        """With an odd number of nodes in a period, its ends are neighbours of one red-black colour.

        A sweep must then read the other end's old value, as it does another rank's.
        """
        marks = super()._is_read_as_a_ghost(neighbours)
        for axis, period in enumerate(self.grid.periods):
            if period % 2:
                marks[2 * axis : 2 * axis + 2] |= self.indices[axis] == [[0], [period - 1]]
        return marks

    @cached_property
    def likely_bottom(self) -> float:
        floor = global_min(self.comm, self.potential / self.mass)
        return self.weyl_law.likely_bottom(floor) if self.grid.may_be_constant else floor

    @cached_property
    def lower_bound(self) -> float:
        """By Gershgorin's theorem."""
        if not self.grid.attraction:
            return self.likely_bottom
        least = global_min(self.comm, self.stencil.potential / self.mass)
        return min(least - self.weyl_law.reach(least, 1), self.likely_bottom)

    @cached_property
    def rounding(self) -> float:
        mass, shares = global_sum(self.comm, [self.mass.sum(), self.shares.sum()])
        stiffness = 4 * self.dim * global_max(self.comm, self.typical_conductance() / self.shares)
        return float(EPS * (stiffness * shares / mass + abs(self.likely_bottom)))

    @cached_property
    def weyl_law(self) -> WeylLaw:
        grid, shares = self.grid, self.shares
        # An odd stride does not fall into step with the red-black order.
        stride = max(1, self.size // max(WEYL_SAMPLES, 8 * self.comm.size)) | 1
        sample = np.hstack(self.comm.allgather(self.amounts[1:, ::stride] / shares[::stride]))
        volume = float(global_sum(self.comm, shares.sum())) * math.prod(self.spacing)
        return WeylLaw(self.dim, volume, grid.boundary, sample, grid.length, grid.attraction)

    def wave_number(self, value: float) -> float:
        return max(super().wave_number(value), self.grid.attraction)

    def typical_conductance(self) -> Floats:
        return np.asarray(self.diffusion * np.mean(np.power(self.spacing, -2.0)))

    def distinct_rows(self) -> Sequence[slice | Integers]:
        return self.batches()

    def has_inner_edges(self, axis: int) -> Mask:
        is_whole = np.r_[self.shares, self.ghosts(self.shares)] == 1
        inner = is_whole[self.neighbours()[2 * axis : 2 * axis + 2]].all(axis=0)
        return np.asarray(inner & (self.shares == 1) & (self.indices[axis] > 0))

    def _edge_diffusion(self, rows: slice | Integers) -> Floats:
        return self.diffusion[None, rows]


class VolumeSymmetry(GridSymmetry):
    _pencil: VolumePencil

    def _operator_parts(self, isometry: Isometry) -> Iterator[tuple[Floats, Floats, Floats]]:
        pencil, stencil = self._pencil, self._pencil.stencil
        conductance = pencil.conductance()
        whole = _CUT_SLACK * pencil.typical_conductance() / pencil.shares
        yield pencil.mass, pencil.mass, _CUT_SLACK * pencil.mass / pencil.shares
        yield stencil.potential, stencil.potential, whole + _CUT_SLACK * np.abs(stencil.potential)
        for k, (axis, sign) in enumerate(zip(*isometry, strict=True)):
            for side in (0, 1):
                here, there = 2 * axis + side, 2 * k + (side if sign > 0 else 1 - side)
                yield conductance[here], conductance[there], whole
