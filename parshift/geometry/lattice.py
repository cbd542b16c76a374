"""The uniform grid of nodes that covers a domain's bounding box, and rectangular parts of it.

In grid units, node i of an axis is at i, whatever the domain's size and position. One tolerance
then serves all domains, and "on a grid line" is an exact comparison.
"""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers, Mask
from parshift.frozen import frozen

Patch: TypeAlias = tuple[range, ...]
"""A box of nodes: one range of node indices per axis, x first. A range may be empty."""

LEAST_TOLERANCE = 1e-9
"""In grid units. A boundary this near a node is moved onto it. More would move eigenvalues further;
less would allow larger diagonal entries, which grow as one over the distance."""
_COORDINATE_ROUNDING = 8 * math.ulp(1.0)
"""The relative error allowed in a coordinate. It sets the tolerance far from the origin."""


def overlap(one: Patch, other: Patch) -> Patch:
    pairs = zip(one, other, strict=True)
    return tuple(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


@frozen
class Lattice:
    """Tuples run x first. Arrays over nodes run the other way, so that x is fastest.

    Checkpoints are named after its `repr`, so neither the class nor a field may be renamed.
    """

    shape: tuple[int, ...]
    origin: tuple[float, ...]
    spacing: tuple[float, ...]

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def node_count(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    @property
    def whole(self) -> Patch:
        return tuple(range(count) for count in self.shape)

    def coordinates(self, axis: int, indices: range | None = None) -> Floats:
        nodes = range(self.shape[axis]) if indices is None else indices
        steps = np.arange(nodes.start, nodes.stop, nodes.step, dtype=np.float64)
        return self.origin[axis] + self.spacing[axis] * steps

    def points(self, indices: Iterable[ArrayLike]) -> list[Floats]:
        """The coordinates at node indices, one array for each axis. They may be fractional."""
        axes = zip(self.origin, self.spacing, indices, strict=True)
        return [origin + step * np.asarray(index, dtype=np.float64) for origin, step, index in axes]

    def tolerance(self, axis: int) -> float:
        """The distance, in grid units, below which two positions along an axis count as one."""
        start = self.origin[axis] / self.spacing[axis]
        farthest = max(abs(start), abs(start + self.shape[axis]))
        return max(LEAST_TOLERANCE, _COORDINATE_ROUNDING * farthest)


@frozen
class GridWindow:
    """A patch that may reach past the lattice. Flat positions count its nodes, x fastest."""

    lattice: Lattice
    ranges: Patch

    def grown(self, layers: int) -> "GridWindow":
        wider = (range(nodes.start - layers, nodes.stop + layers) for nodes in self.ranges)
        return GridWindow(self.lattice, tuple(wider))

    @property
    def dim(self) -> int:
        return len(self.ranges)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of an array over the nodes, x last."""
        return tuple(len(nodes) for nodes in reversed(self.ranges))

    @property
    def first_node(self) -> Integers:
        """Its indices, as (dim, 1)."""
        return np.array([[nodes.start] for nodes in self.ranges])

    def stride(self, axis: int) -> int:
        return math.prod(len(nodes) for nodes in self.ranges[:axis])

    def indices(self, axis: int) -> Integers:
        """Shaped to broadcast against an array over the nodes."""
        nodes = self.ranges[axis]
        shape = [-1 if other == axis else 1 for other in reversed(range(self.dim))]
        return np.arange(nodes.start, nodes.stop).reshape(shape)

    def indices_at(self, flat: Integers, axis: int) -> Integers:
        nodes = self.ranges[axis]
        return flat // self.stride(axis) % len(nodes) + nodes.start

    def covers(self, points: Floats) -> Mask:
        """Which of (dim, n) points, in grid units, lie between the first and the last node."""
        first, stop = np.array([(nodes.start, nodes.stop) for nodes in self.ranges]).T[..., None]
        return np.asarray(((points >= first) & (points <= stop - 1)).all(axis=0))

    def other_axes(self, axis: int) -> list[int]:
        return [other for other in range(self.dim) if other != axis]

    def lines(self, axis: int) -> Integers:
        """The flat position of the first node of each grid line that runs along an axis."""
        starts = np.zeros((1,) * self.dim, dtype=np.int64)
        for other in self.other_axes(axis):
            starts = starts + (self.indices(other) - self.ranges[other].start) * self.stride(other)
        return starts

    def grid_units(self, axis: int, coordinates: ArrayLike) -> Floats:
        """Coordinates in grid units, snapped to nodes and midpoints to keep mirror symmetry."""
        offsets = np.asarray(coordinates, dtype=np.float64) - self.lattice.origin[axis]
        steps = offsets / self.lattice.spacing[axis]
        nearest = np.rint(2 * steps) / 2
        return np.where(np.abs(steps - nearest) <= self.lattice.tolerance(axis), nearest, steps)
