"""A patch and its neighbouring nodes, measured in steps of the lattice.

In these units node i is at i, whatever the domain's size and position, so one tolerance serves
all domains and "on a grid line" is an exact comparison.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import Lattice, Patch

_LEAST_TOLERANCE = 1e-9
_COORDINATE_ROUNDING = 8 * math.ulp(1.0)


def tolerance(lattice: Lattice, axis: int) -> float:
    """The distance, in steps, below which two positions along an axis count as one."""
    start = lattice.origin[axis] / lattice.spacing[axis]
    farthest = max(abs(start), abs(start + lattice.shape[axis]))
    return max(_LEAST_TOLERANCE, _COORDINATE_ROUNDING * farthest)


@dataclass(frozen=True)
class GridWindow:
    lattice: Lattice
    ranges: Patch
    """Node indices, x first. They may reach past the lattice."""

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
        """Which of (dim, n) points, in steps, lie between the first and the last node."""
        first, stop = np.array([(nodes.start, nodes.stop) for nodes in self.ranges]).T[..., None]
        return np.asarray(((points >= first) & (points <= stop - 1)).all(axis=0))

    def across(self, axis: int) -> list[int]:
        return [other for other in range(self.dim) if other != axis]

    def lines(self, axis: int) -> Integers:
        """The flat position of the first node of each grid line that runs along an axis."""
        starts = np.zeros((1,) * self.dim, dtype=np.int64)
        for other in self.across(axis):
            starts = starts + (self.indices(other) - self.ranges[other].start) * self.stride(other)
        return starts

    def steps(self, axis: int, coordinates: ArrayLike) -> Floats:
        """Coordinates in steps. Nodes and midpoints, the possible mirror lines, come out exact."""
        offsets = np.asarray(coordinates, dtype=np.float64) - self.lattice.origin[axis]
        steps = offsets / self.lattice.spacing[axis]
        nearest = np.rint(2 * steps) / 2
        return np.where(np.abs(steps - nearest) <= tolerance(self.lattice, axis), nearest, steps)
