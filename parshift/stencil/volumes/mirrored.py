"""The cut-edge stencil of fixed walls, on the nodes up to the mirrors. Nothing here communicates.

It is that of the whole domain, restricted to the vectors of one symmetry class. So on any grid the
classes together have exactly the whole domain's eigenvalues.
"""

import numpy as np

from parshift.arrays import Integers
from parshift.geometry.domain import Cuts, Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.problem import Problem
from parshift.stencil.assembly import build_stencil, edges_on_patch
from parshift.stencil.runs import WALL
from parshift.stencil.volumes import fluxes
from parshift.stencil.volumes.assembly import Terms
from parshift.stencil.volumes.fluxes import WallEdges


class MirroredEdges:
    """It has the members of `CutCells`."""

    attraction = 0.0

    def __init__(self, problem: Problem, lattice: Lattice, patch: Patch) -> None:
        self._problem, self._lattice, self._patch = problem, lattice, patch
        sample = problem.domain.sample(lattice, patch)
        self.has_unknown = inside = sample.inside
        for axis, parity in problem.walls.symmetry:
            middle = (lattice.shape[axis] - 1) / 2
            np.moveaxis(inside, -1 - axis, 0)[np.equal(patch[axis], middle) & (parity < 0)] = False
        kept = [inside.flat[cuts.nodes] for cuts in sample.cuts]
        cuts = (Cuts(c.nodes[k], c.fractions[k]) for c, k in zip(sample.cuts, kept, strict=True))
        self._sample = Sample(inside, tuple(cuts))
        self.lost_points = np.empty((lattice.dim, 0))
        self.boundary = 0.0

    def terms(self, indices: Integers, numbers: Integers, first_row: int) -> Terms:
        problem, lattice, dim = self._problem, self._lattice, self._lattice.dim
        single_rows = edges_on_patch(self._patch, self._sample, indices, numbers, first_row, 0)
        conductance = build_stencil(problem, lattice, indices, single_rows).conductances
        distances = np.ones(conductance.shape)
        is_cut = np.zeros(conductance.shape, dtype=bool)
        for direction, (rows, fractions) in enumerate(single_rows.cuts):
            distances[direction, rows], is_cut[direction, rows] = fractions, True
        shares, free = np.ones(indices.shape[1]), 0.0
        for axis, parity in problem.walls.symmetry:
            up, gap = 2 * axis + 1, (lattice.shape[axis] - 1) / 2 - indices[axis]
            beside, on = np.flatnonzero((gap == 0.5) & ~is_cut[up]), np.flatnonzero(gap == 0)
            conductance[up, beside] *= 1 - parity
            distances[up, beside] = 0.5
            conductance[:, on] /= 2
            conductance[up - 1, on] *= 2
            conductance[up, on] = 0
            shares[on] /= 2
            free += (parity > 0) * (len(beside) + len(on)) / lattice.spacing[axis]
        edges = np.nonzero((single_rows.first_neighbours == WALL) & (conductance > 0))
        directions, rows = edges
        wall_edges = WallEdges(
            rows, directions, conductance[edges] * distances[edges], distances[edges]
        )
        conductance[edges] = 0
        squares = np.bincount(rows, np.take(lattice.spacing, directions // 2) ** -2.0)
        self.boundary = (float(np.sqrt(squares).sum()) - free) * lattice.cell_volume
        amounts = fluxes.amounts(problem, lattice, indices, shares)
        return Terms(conductance, amounts, wall_edges, rows[:0], np.empty((dim, 0)))
