"""The uniform grid of nodes that covers a domain's bounding box."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats

Patch: TypeAlias = tuple[range, ...]
"""A box of nodes: one range of node indices an axis, x first. A range may be empty."""


@dataclass(frozen=True)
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
