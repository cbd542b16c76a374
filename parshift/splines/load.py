"""Where the work of a spline space lies, estimated before any cell is cut.

Each rank takes a sample of the leaves. One whose corners are not all inside the domain, or not all
on one side of the interfaces, counts as cut. The constants affect only the balance of the ranks.
"""

import math

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, range_starts
from parshift.expressions.breaks import breaks
from parshift.expressions.tree import evaluate
from parshift.parallel import global_sum, together
from parshift.problem.walls.solid import Solid
from parshift.splines.cutters import inside_test
from parshift.splines.mesh import Cells, Mesh
from parshift.splines.spec import SplineSpec

HALO_COST = 0.5
"""The extra work of a cell at a box's face, in cells. The next rank cuts it too."""
_CUT_WORK = 4.0
"""Of a cut leaf, in whole ones: it has rules and matrices of its own, and more unknowns."""
_FEWEST_SAMPLED, _SAMPLED_SHARE = 2048, 1 / 16
"""The sample has at least this many leaves for each rank, and this share of all."""
_MOST_BINS = 1 << 18
_OVERHANG = 0.01
"""Of its side: a leaf's corners are tested this far outside it, to find a wall in its face."""
_GOLDEN = (math.sqrt(5) - 1) / 2


def sampled_load(spec: SplineSpec, comm: MPI.Comm) -> Floats:
    """The work in each cell of level 0, or of a coarser grid if they are many. Collective."""
    mesh = spec.mesh
    counts = np.array(mesh.shape[: mesh.dim])
    bins = np.minimum(counts, round(_MOST_BINS ** (1 / mesh.dim)))
    with together(comm):
        levels, cells = _sampled_leaves(mesh, comm)
        cells = cells[:, : mesh.dim]
        places = ((cells + 0.5) * 0.5 ** levels[:, None] * bins / counts).astype(np.int64)
        work = _work(spec, levels, cells)
        load = np.bincount(np.ravel_multi_index(tuple(places.T), tuple(bins)), work, bins.prod())
    return global_sum(comm, load).reshape(bins)


def _sampled_leaves(mesh: Mesh, comm: MPI.Comm) -> tuple[Integers, Cells]:
    """This rank's share of a stratified sample, which is all of them if they are few."""
    sizes = [math.prod(mesh.shape), *(2**mesh.dim * len(cells) for cells in mesh.refined)]
    starts = range_starts(np.array(sizes))
    count = int(min(starts[-1], max(_FEWEST_SAMPLED * comm.size, _SAMPLED_SHARE * starts[-1])))
    strata = np.arange(comm.rank, count, comm.size)
    # Even steps might always meet the same column of the grid.
    picks = ((strata + strata * _GOLDEN % 1) * (starts[-1] / count)).astype(np.int64)
    found = []
    for level, at in enumerate(np.split(picks, np.searchsorted(picks, starts[1:-1]))):
        if level == 0:
            cells = np.transpose(np.unravel_index(at, mesh.shape))
        else:
            parent, child = np.divmod(at - starts[level], 2**mesh.dim)
            corners = mesh.cells(np.array(np.unravel_index(child, (2,) * mesh.dim)))
            cells = 2 * mesh.refined[level - 1][parent] + corners
        found.append(cells[~mesh.is_refined(level, cells)])
    return np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found)


def _work(spec: SplineSpec, levels: Integers, cells: Cells) -> Floats:
    mesh, shape = spec.mesh, spec.shape
    corners = np.indices((2,) * mesh.dim).reshape(mesh.dim, -1, 1) * (1 + 2 * _OVERHANG) - _OVERHANG
    units = ((cells.T[:, None] + corners) * 0.5**levels).reshape(mesh.dim, -1)
    top = np.array(mesh.shape[: mesh.dim], float)[:, None]
    units[list(mesh.wrapped)] %= top[list(mesh.wrapped)]
    if isinstance(shape, Solid):
        top[list(shape.walls.mirrored)] /= 2
    at = np.flatnonzero(((units > 0) & (units < top)).all(axis=0))
    points = np.array(mesh.lattice.points(units[:, at]))
    trees = [x for each in getattr(shape, "materials", ()) for x in breaks(each.tree)]
    signs = np.zeros((1 + len(trees), units.shape[1]), dtype=bool)
    signs[:, at] = [inside_test(shape)(points), *(evaluate(x, list(points)) < 0 for x in trees)]
    signs = signs.reshape(len(signs), 2**mesh.dim, len(cells))
    is_cut = (signs != signs[:, :1]).any(axis=(0, 1))
    return np.asarray(signs[0].any(axis=0) * np.where(is_cut, _CUT_WORK, 1.0))
