"""Where in a window a function is largest. Planes through the middle would often be nodal.

Each function here is collective if the fields or the splines that it reads are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.evaluation.eigenfunctions import Eigenfunctions
from parshift.pictures.sections import Terms
from parshift.pictures.window import Window
from parshift.problem.problem import Problem
from parshift.storage.fields import array_shape, batch_slices

_TIE = 1e-4
"""Peaks this near the highest, relatively, count as equal, so that rounding does not choose."""
_AT_FACE, _TIE_AT_FACE = 0.02, 0.05
"""A peak within this share of the box from a face, where a section may only touch the solid,
gives way to a more central point that is this much lower."""
_SEED_CELLS, _MOST_SEEDS = 24, 30_000
"""Splines are first tried on a grid with so many cells, and in at most so many of their own."""
_STARTS, _HALVINGS = 8, 5
"""The search goes on around this many of the best points, in steps that are halved so often."""


class Peak(NamedTuple):
    size: float
    point: Floats


def node_peak(problem: Problem, terms: Terms, window: Window) -> Peak:
    """Every node is read, a slab at a time, since any subgrid may step over a narrow peak."""
    first = terms[0][0]
    lattice, comm = first.lattice, first.holders or MPI.COMM_SELF
    nodes = tuple(window.nodes(axis, count - 1) for axis, count in enumerate(lattice.shape))

    def slabs() -> Iterator[tuple[list[int], Floats]]:
        for part in first.parts_of(nodes):
            total = np.zeros(array_shape(part), first.dtype)
            for fields, numbers in terms:
                for batch in batch_slices(numbers, part):
                    total += fields.values(batch, part).sum(axis=0)
            yield [line.start for line in part], np.abs(total)

    def above(least: float) -> Iterator[Floats]:
        for corner, sizes in slabs():
            yield np.array(lattice.points((np.argwhere(sizes >= least)[:, ::-1] + corner).T))

    size = comm.allreduce(max((sizes.max() for _, sizes in slabs()), default=0.0), op=MPI.MAX)
    return _chosen(problem, window, float(size), above, comm)


def spline_peaks(splines: Eigenfunctions, numbers: Sequence[int], window: Window) -> list[Peak]:
    """By a pattern search. It also starts from the cells, which are small at a narrow peak."""
    (low, high), dim = window.bounds.T[..., None], window.dim
    grid = low + (high - low) * np.indices((_SEED_CELLS + 1,) * dim).reshape(dim, -1) / _SEED_CELLS
    centres, sides = splines.cells()
    at = np.flatnonzero(((centres > low) & (centres < high)).all(axis=0))
    at = at[:: 1 + len(at) // _MOST_SEEDS]
    points = np.hstack([grid, centres[:, at]])
    steps = np.hstack([np.full(grid.shape, np.inf), sides[:, at]])
    steps = np.minimum(steps, (high - low) / _SEED_CELLS)
    sizes = np.abs(splines.at(numbers, points)[0])
    ways = np.transpose(list(product((-1, 0, 1), repeat=dim)))
    newest = slice(0, None)
    for _ in range(_HALVINGS):
        best = newest.start + np.unique(np.argsort(-sizes[newest], 0, "stable")[:_STARTS])
        halved = np.repeat(steps[:, best] / 2, ways.shape[1], axis=1)
        around = np.repeat(points[:, best], ways.shape[1], 1) + halved * np.tile(ways, len(best))
        around, newest = np.clip(around, low, high), slice(len(sizes), None)
        points, steps = np.hstack([points, around]), np.hstack([steps, halved])
        sizes = np.vstack([sizes, np.abs(splines.at(numbers, around)[0])])

    def peak(own: Floats) -> Peak:
        def above(least: float) -> list[Floats]:
            return [points[:, own >= least]]

        return _chosen(splines.problem, window, float(own.max()), above, MPI.COMM_SELF)

    return [peak(own) for own in sizes.T]


def _chosen(
    problem: Problem,
    window: Window,
    size: float,
    above: Callable[[float], Iterable[Floats]],
    comm: MPI.Comm,
) -> Peak:
    """`above` gives this rank's (dim, n) points at which the function has at least some size."""
    middle, sides = window.whole.mean(axis=1), np.ptp(window.whole, axis=1)

    def most_central(tie: float) -> Floats:
        found = []
        for points in above((1 - tie) * size):
            distances = (((points.T - window.bounds.mean(axis=1)) / sides) ** 2).sum(axis=1)
            rows = np.vstack([distances.round(12), points])  # The order is the same on any ranks.
            found += rows[:, np.lexsort(rows[::-1])[:1]].T.tolist()
        return np.array(min(comm.allreduce(found))[1:])

    point = most_central(_TIE)
    if (
        not problem.walls.are_all_fixed
        and (np.abs(point - middle) > (0.5 - _AT_FACE) * sides).any()
    ):
        point = most_central(_TIE_AT_FACE)
    return Peak(size, point)
