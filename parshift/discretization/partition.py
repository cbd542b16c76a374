"""Rectilinear partitioning: one box of the lattice per rank, with about equally many unknowns.

The rule is a heuristic of ours. Each axis is split into slabs with equal shares of the unknowns, as
a coarse sample of the domain shows them. Of all process grids, the one is taken that minimises the
largest box's unknowns plus the cost of its halo. The constants affect only the balance, and the
estimate of the memory that a grid needs.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Integers, range_starts
from parshift.geometry.lattice import Lattice
from parshift.problem.problem import Problem

_SAMPLE_NODES, _LEAST_SAMPLE_SIDE, _MOST_SAMPLE_SIDE = 40_000, 9, 4096
"""A larger sample balances better, but one rank takes it while the others wait."""
_BACKGROUND_SHARE = 1e-3
"""A little load everywhere keeps the split sensible for a domain too thin for the sample to see."""
_HALO_COST = 4
"""What a node on a box's face costs, in unknowns."""


def sample_occupancy(problem: Problem, lattice: Lattice) -> Floats:
    """The share of unknowns in each cell of a small grid over the independent nodes, x first."""
    shrink = max(1.0, (lattice.node_count / _SAMPLE_NODES) ** (1 / lattice.dim))
    shape = tuple(
        min(count, max(_LEAST_SAMPLE_SIDE, min(int(count / shrink), _MOST_SAMPLE_SIDE)))
        for count in lattice.shape
    )
    spacing = tuple(
        step * (count - 1) / (fewer - 1)
        for step, count, fewer in zip(lattice.spacing, lattice.shape, shape, strict=True)
    )
    small = Lattice(shape, lattice.origin, spacing)
    lower = (range((n + 1) // 2 if k in problem.walls.mirrored else n) for k, n in enumerate(shape))
    return problem.domain.sample(small, tuple(lower)).inside.T.astype(np.float64)


def ownership(
    occupancy: Floats, shape: tuple[int, ...], ranks: int, halo_cost: float = _HALO_COST
) -> list[Integers]:
    """For each axis, the widths of the boxes along it, in nodes.

    A DMDA needs one node per rank, so the widths add up to more than a tiny lattice has.
    """
    load = occupancy + _BACKGROUND_SHARE * (float(occupancy.mean()) or 1.0)
    load *= math.prod(shape) / load.size

    def widths(parts: tuple[int, ...]) -> list[Integers]:
        return [
            _widths(_splits(load, axis, part), max(count, part))
            for axis, (part, count) in enumerate(zip(parts, shape, strict=True))
        ]

    def cost(parts: tuple[int, ...]) -> float:
        boxes = load
        for axis, each in enumerate(widths(parts)):
            fractions = np.minimum(range_starts(each) / shape[axis], 1)
            boxes = np.diff(_resample(_running_sum(boxes, axis), fractions, axis), axis=axis)
        cuts = sum((part - 1) / count for part, count in zip(parts, shape, strict=True))
        return float(boxes.max() + 2 * halo_cost * cuts * load.sum() / ranks)

    def rating(parts: tuple[int, ...]) -> tuple[bool, np.float32]:
        # Single precision makes ties of costs that differ only by rounding.
        return bool(np.greater(parts, shape).any()), np.float32(cost(parts))

    return widths(min(_factorisations(ranks, len(shape)), key=rating))


def _factorisations(ranks: int, dim: int) -> Iterator[tuple[int, ...]]:
    """Those that cut the slowest axis come first: their boxes are contiguous in a file."""
    divisors = [part for part in range(1, ranks + 1) if ranks % part == 0]
    for leading in itertools.product(divisors, repeat=dim - 1):
        if ranks % math.prod(leading) == 0:
            yield (*leading, ranks // math.prod(leading))


def _running_sum(load: Floats, axis: int) -> Floats:
    return np.insert(np.cumsum(load, axis=axis), 0, 0.0, axis=axis)


def _resample(running: Floats, fractions: Floats, axis: int) -> Floats:
    """Running sums, interpolated linearly at these fractions of an axis."""
    cells = running.shape[axis] - 1
    below = np.minimum((fractions * cells).astype(int), cells - 1)
    share = (fractions * cells - below).reshape([-1] + [1] * (running.ndim - axis - 1))
    blend: Floats = (1 - share) * running.take(below, axis) + share * running.take(below + 1, axis)
    return blend


def _splits(load: Floats, axis: int, parts: int) -> Floats:
    """The fractions of an axis, from 0 to 1, between which the load is equal."""
    others = tuple(other for other in range(load.ndim) if other != axis)
    running = _running_sum(load.sum(axis=others), 0)
    shares = np.linspace(0, running[-1], parts + 1)
    return np.interp(shares, running, np.linspace(0, 1, len(running)))


def _widths(fractions: Floats, count: int) -> Integers:
    """Whole numbers of nodes between the fractions, each at least 1."""
    steps = np.arange(len(fractions))
    spare = np.clip(np.rint(fractions * count).astype(np.int64) - steps, 0, count - steps[-1])
    return np.diff(np.maximum.accumulate(spare) + steps)
