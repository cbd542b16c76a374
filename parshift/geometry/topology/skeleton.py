"""How a grid's unknowns hang together, found from the nodes at the boundary alone.

A run is a row of unknowns along x with no wall between them. Runs start and end at cut edges, so
the work and the memory follow the size of the boundary, not that of the grid.
"""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice

_NODES_AT_ONCE = 1 << 22


def cut_nodes(domain: Domain, lattice: Lattice, share: int = 0, shares: int = 1) -> list[Integers]:
    """For each direction, the numbers of the nodes with a cut edge in one share of the layers."""
    *others, last = lattice.whole
    layer = math.prod(lattice.shape[:-1])
    mine = last[len(last) * share // shares : len(last) * (share + 1) // shares]
    thickness = max(_NODES_AT_ONCE // layer, 1)
    found: list[list[Integers]] = [[np.empty(0, dtype=np.int64)] for _ in range(2 * lattice.dim)]
    for first in range(0, len(mine), thickness):
        slab = mine[first : first + thickness]
        for nodes, cuts in zip(found, domain.sample(lattice, (*others, slab)).cuts, strict=True):
            nodes.append(cuts.nodes + slab.start * layer)
    return [np.concatenate(nodes) for nodes in found]


class Skeleton:
    """Nodes are numbered through the lattice, x fastest. A piece goes by its first run."""

    def __init__(self, lattice: Lattice, shares: Sequence[Sequence[Integers]]) -> None:
        cuts = [np.sort(np.concatenate(nodes)) for nodes in zip(*shares, strict=True)]
        self.lattice = lattice
        self.starts, self._ends = cuts[:2]
        self.rim = np.unique(np.concatenate(cuts))
        links = np.hstack(
            [np.empty((2, 0), dtype=np.int64)]
            + [self._links(axis, cuts[2 * axis + 1]) for axis in range(1, lattice.dim)]
        )
        self.pieces = components(len(self.starts), links)
        # Euler's formula, which counts holes only in the plane.
        self.holes = links.shape[1] - len(self.starts) + len(np.unique(self.pieces))
        on_rim = np.bincount(self._runs(self.rim), minlength=len(self.starts))
        # The tip of a sharp corner strands a few nodes too, but none with all its neighbours.
        self.rooms = np.unique(self.pieces[self._ends - self.starts + 1 > on_rim])

    def pieces_at(self, nodes: Integers) -> Integers:
        """-1 for a node that is no unknown."""
        return np.append(self.pieces, -1)[self._runs(nodes)]

    def is_clear(self, nodes: Integers) -> Mask:
        """Which nodes are unknowns with no cut edge."""
        return np.asarray((self._runs(nodes) >= 0) & ~np.isin(nodes, self.rim))

    def indices(self, nodes: Integers) -> Integers:
        """(dim, n), x first."""
        return np.array(np.unravel_index(nodes, self.lattice.shape, order="F"))

    def numbers(self, indices: Integers) -> Integers:
        return np.asarray(np.ravel_multi_index(tuple(indices), self.lattice.shape, order="F"))

    def points(self, nodes: Integers) -> Floats:
        """(n, dim)."""
        return np.asarray(self.indices(nodes).T * self.lattice.spacing + self.lattice.origin)

    def _runs(self, nodes: Integers) -> Integers:
        runs = np.searchsorted(self.starts, nodes, side="right") - 1
        return np.where(nodes <= np.append(self._ends, -1)[runs], runs, -1)

    def _links(self, axis: int, cut: Integers) -> Integers:
        """The two runs of each unbroken stretch of edges along an axis."""
        stride = math.prod(self.lattice.shape[:axis])
        firsts = np.setdiff1d(np.concatenate([self.starts, self.starts - stride, cut + 1]), cut)
        links = np.array([self._runs(firsts), self._runs(firsts + stride)])
        return links[:, (links >= 0).all(axis=0)]


def components(count: int, links: Integers) -> Integers:
    """The lowest vertex that each is linked to. Importing SciPy's would outlast a small solve."""
    labels = np.arange(count)
    while True:
        ends = labels[links]
        if (ends[0] == ends[1]).all():
            return labels
        np.minimum.at(labels, ends.max(axis=0), ends.min(axis=0))
        while (labels[labels] != labels).any():
            labels = labels[labels]
