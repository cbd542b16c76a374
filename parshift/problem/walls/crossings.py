"""A domain as one fine lattice sees it, for questions about its walls in any dimension."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice
from parshift.problem.walls.conditions import WallConditions

_NODES = {1: 20_000, 2: 400, 3: 72}
"""Along each axis, by dimension. More would see smaller features, and delay every solve."""
_MARGIN = (5**0.5 - 1) / 4
"""In spacings, between the box and the outer nodes. It keeps nodes off round coordinates."""
_LEAST_WALL = 0.04
"""Of the lines along an axis, so many must cross a thin wall. A corner's tip has fewer."""


class Crossings:
    """Where the lattice's lines meet the boundary. Every mirror maps the lattice to itself."""

    def __init__(
        self, domain: Domain, walls: WallConditions, counts: Sequence[int] | None = None
    ) -> None:
        self._domain, self._walls = domain, walls
        self.lattice = symmetric_lattice(domain, counts or [_NODES[domain.dim]] * domain.dim)
        self._sample = domain.sample(self.lattice, self.lattice.whole)

    def crossings(self, direction: int) -> tuple[Integers, Floats]:
        """The inside nodes with a cut edge in this direction, and the points of the cuts."""
        cuts, shape = self._sample.cuts[direction], self._sample.inside.shape
        nodes = np.array(np.unravel_index(cuts.nodes, shape)[::-1])
        return nodes, np.array(self.lattice.points(cuts.places(shape, direction)))

    def wall_points(self, axes: Iterable[int] | None = None) -> tuple[Floats, Integers]:
        """(dim, n) points where the lines along some axes meet the boundary, and their kinds."""
        axes = range(self.lattice.dim) if axes is None else axes
        points = np.hstack([self.crossings(2 * k + side)[1] for k in axes for side in (0, 1)])
        return points, self._walls.kinds(self._domain, points)

    def thinnest_wall(self, below: float) -> float:
        """The usual thickness of the walls between two parts that are thinner than this, if any."""
        thinnest = math.inf
        for axis in range(self.lattice.dim):
            # Along a line, the domain is entered and left by turns.
            entries, exits = (
                points[:, np.lexsort((nodes[axis], *np.delete(nodes, axis, 0)))]
                for nodes, points in map(self.crossings, (2 * axis, 2 * axis + 1))
            )
            steps = entries[:, 1:] - exits[:, :-1]
            gaps = steps[axis, ~np.delete(steps, axis, 0).any(axis=0) & (steps[axis] < below)]
            if len(gaps) > _LEAST_WALL * self.lattice.node_count / self.lattice.shape[axis]:
                thinnest = min(thinnest, max(float(np.median(gaps)), 0.0))
        return thinnest


def symmetric_lattice(domain: Domain, counts: Sequence[int]) -> Lattice:
    """With one more layer of nodes outside the box. The margins differ from axis to axis."""
    low, high = np.transpose(domain.bounds)
    margins = _MARGIN * np.sqrt([1.0, 2.0, 3.0])[: domain.dim]
    spacing = (high - low) / (np.array(counts) - 1 + 2 * margins)
    return Lattice(
        tuple(count + 2 for count in counts), tuple(low + (margins - 1) * spacing), tuple(spacing)
    )
