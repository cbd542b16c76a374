"""From a problem to the pencil of its stencil.

Fixed walls get the symmetric cut-edge (ghost fluid) stencil. Where the boundary cuts an edge at a
fraction θ of the spacing h, the neighbour is dropped and the edge's conductance is a / (θh²) in
place of a / h². Gibou, Fedkiw, Cheng and Kang, J. Comput. Phys. 176 (2002) 205-227. With the weight
of a radial problem, that gives finite volumes on spherical shells.

With mirrors, that stencil of the whole domain is restricted to the vectors of one symmetry class.
So on any grid the classes together have exactly the whole domain's eigenvalues.

Free and periodic walls get cut cells, which are imported on use to keep the start quick.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.geometry.domain import Cuts, Sample
from parshift.geometry.grids import longest_side
from parshift.geometry.lattice import Lattice, Patch
from parshift.parallel import global_max, global_sum, on_root, together
from parshift.problem.problem import Problem
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import Shape, solved_shape
from parshift.stencil import coefficients
from parshift.stencil.boxes import Boxes
from parshift.stencil.coefficients import Amounts, WallEdges
from parshift.stencil.layers import Layered
from parshift.stencil.numbering import Edges, Numbering, thin_edges
from parshift.stencil.pencil import Cells, Grid, StencilPencil
from parshift.stencil.phases import PhasedPencil
from parshift.stencil.runs import WALL, Stencil


class Rim(NamedTuple):
    """What cutting the cells found, beside the pencil."""

    shape: Shape | None
    """None for a solid."""
    rows: Integers
    centroids: Floats
    """(dim, rows) of this rank's cut cells: from their nodes, in spacings."""
    lost_point: list[float]
    """In a part that no unknown could take, on any rank. It is empty if there is none."""


def assemble(
    comm: MPI.Comm, boxes: Boxes, problem: Problem, lattice: Lattice, coloured: bool, is_thin: bool
) -> tuple[StencilPencil, Rim | None]:
    """Collective. A domain that `is_thin` gets no array over its box; it must have plain walls."""
    domain, walls, patch = problem.domain, problem.walls, boxes.patch(comm.rank)
    periods = Folding(lattice, walls).periods
    # A layer makes a fixed wall act as a Robin wall does.
    has_cut_cells = not walls.are_all_fixed or isinstance(problem, Layered)
    grid = Grid(
        lattice.spacing,
        periods,
        has_centre=domain.measure.has_centre,
        has_diffusion=problem.diffusion is not None,
        may_be_constant=has_cut_cells,
    )
    kind = PhasedPencil if problem.is_complex else StencilPencil
    if not has_cut_cells:
        if is_thin:
            edges = thin_edges(comm, boxes, domain, lattice, coloured)
        else:
            edges = _cut_edges(comm, boxes, problem, lattice, coloured)
        indices, neighbours, rim, attraction = edges.indices, edges.first_neighbours, None, 0.0
        with together(comm):
            conductance = _conductances(problem, lattice, edges)
            amounts = coefficients.node_amounts(problem, lattice, indices)
        if not walls.symmetry:
            _, potential, mass, _ = amounts
            stencil = Stencil(edges.starts, neighbours, conductance, potential, mass)
            return kind(comm, grid, indices, stencil), None
        wall_edges, boundary = _fold_at_mirrors(problem, lattice, edges, conductance)
        amounts = Amounts(*map(np.ascontiguousarray, amounts))
    else:
        from parshift.stencil.cut_cells import CutCells

        shape = on_root(comm, lambda: solved_shape(domain, walls)) if lattice.dim < 3 else None
        with together(comm):
            cut = CutCells(problem, shape, lattice, patch)
        numbering = Numbering(comm, boxes, cut.has_unknown, coloured)
        indices, boundary, attraction = numbering.indices, cut.boundary, cut.attraction
        with together(comm):
            conductance, amounts, wall_edges = cut.terms(indices, numbering.rows_at)
        neighbours, (nodes, centroids) = numbering.neighbours(periods), cut.centroids()
        lost_point = max(comm.allgather(np.ravel(lattice.points(cut.lost_nodes[:, :1])).tolist()))
        rim = Rim(shape, numbering.rows_at(nodes), centroids, lost_point)
    grid = grid._replace(
        boundary=float(global_sum(comm, boundary)),
        length=longest_side(domain) / 2,
        attraction=global_max(comm, attraction),
    )
    cells = Cells(amounts, wall_edges, boxes, tuple(np.ones(count) for count in boxes.shape))
    return kind.of_cells(comm, grid, indices, (neighbours, conductance), cells), rim


def _cut_edges(
    comm: MPI.Comm, boxes: Boxes, problem: Problem, lattice: Lattice, coloured: bool
) -> Edges:
    with together(comm):
        sample = _sample(problem, lattice, boxes.patch(comm.rank))
    numbering = Numbering(comm, boxes, sample.inside, coloured)
    with together(comm):
        return numbering.edges(sample, in_runs=not problem.walls.symmetry)


def _sample(problem: Problem, lattice: Lattice, patch: Patch) -> Sample:
    """Without the nodes on a mirror in which the modes are odd."""
    sample = problem.domain.sample(lattice, patch)
    inside = sample.inside
    for axis, parity in problem.walls.symmetry:
        if parity < 0:
            middle = (lattice.shape[axis] - 1) / 2
            np.moveaxis(inside, -1 - axis, 0)[np.equal(patch[axis], middle)] = False
    kept = [inside.flat[cuts.nodes] for cuts in sample.cuts]
    cuts = (Cuts(c.nodes[k], c.fractions[k]) for c, k in zip(sample.cuts, kept, strict=True))
    return Sample(inside, tuple(cuts))


def _conductances(problem: Problem, lattice: Lattice, edges: Edges) -> Floats:
    """With a column for each row if they vary, and otherwise for each run."""
    varies = coefficients.conductance_varies(problem)
    nodes = edges.indices if varies else edges.indices[:, edges.starts[:-1]]
    conductance = np.ones((len(edges.cuts), nodes.shape[1]))
    for direction, (row, cut) in enumerate(zip(conductance, edges.cuts, strict=True)):
        row[cut.rows if varies else np.searchsorted(edges.starts, cut.rows)] = cut.fractions
        row[:] = coefficients.edge_conductances(problem, lattice, direction, nodes, fractions=row)
    return conductance


def _fold_at_mirrors(
    problem: Problem, lattice: Lattice, edges: Edges, conductance: Floats
) -> tuple[WallEdges, float]:
    """Restrict the conductances to the symmetry class, and move those at walls to wall edges.

    Also returns the measure of this rank's fixed walls, less that of its even mirrors.
    """
    distances, is_cut = np.ones(conductance.shape), np.zeros(conductance.shape, dtype=bool)
    for direction, (rows, fractions) in enumerate(edges.cuts):
        distances[direction, rows], is_cut[direction, rows] = fractions, True
    free = 0.0
    for axis, parity in problem.walls.symmetry:
        up, gap = 2 * axis + 1, (lattice.shape[axis] - 1) / 2 - edges.indices[axis]
        beside, on = np.flatnonzero((gap == 0.5) & ~is_cut[up]), np.flatnonzero(gap == 0)
        conductance[up, beside] *= 1 - parity
        distances[up, beside] = 0.5
        conductance[:, on] /= 2
        conductance[up - 1, on] *= 2
        conductance[up, on] = 0
        free += (parity > 0) * (len(beside) + len(on)) / lattice.spacing[axis]
    directions, rows = at = np.nonzero((edges.first_neighbours == WALL) & (conductance > 0))
    wall_edges = WallEdges(rows, directions, conductance[at] * distances[at], distances[at])
    conductance[at] = 0
    squares = np.bincount(rows, np.take(lattice.spacing, directions // 2) ** -2.0)
    return wall_edges, (float(np.sqrt(squares).sum()) - free) * lattice.cell_volume
