"""A domain as one fine lattice sees it, for questions about its walls in any dimension."""

import math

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


class Survey:
    """Every mirror maps the lattice to itself."""

    def __init__(self, domain: Domain, walls: WallConditions) -> None:
        self._domain, self._walls = domain, walls
        self.lattice = symmetric_lattice(domain, _NODES[domain.dim])
        self._sample = domain.sample(self.lattice, self.lattice.whole)

    def inside_points(self) -> Floats:
        """(dim, n)."""
        return np.array(self.lattice.points(np.nonzero(self._sample.inside)[::-1]))

    def crossings(self, direction: int) -> tuple[Integers, Floats]:
        """The inside nodes with a cut edge in this direction, and the points of the cuts."""
        cuts, shape = self._sample.cuts[direction], self._sample.inside.shape
        nodes = np.array(np.unravel_index(cuts.nodes, shape)[::-1])
        return nodes, np.array(self.lattice.points(cuts.places(shape, direction)))

    def wall_points(self) -> tuple[Floats, Integers]:
        """(dim, n) points where the lattice's lines meet the boundary, and the kind at each."""
        points = np.hstack([self.crossings(k)[1] for k in range(2 * self.lattice.dim)])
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


def symmetric_lattice(domain: Domain, count: int) -> Lattice:
    """With one more layer of nodes outside the box. The margins differ from axis to axis."""
    low, high = np.transpose(domain.bounds)
    margins = _MARGIN * np.sqrt([1.0, 2.0, 3.0])[: domain.dim]
    spacing = (high - low) / (count - 1 + 2 * margins)
    return Lattice((count + 2,) * domain.dim, tuple(low + (margins - 1) * spacing), tuple(spacing))
