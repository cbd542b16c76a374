"""Connected components of a graph, and of a grid's unknowns by run-based labelling.

A run is a maximal row of unknowns along x with no cut edge between them (He, Chao and Suzuki, IEEE
Trans. Image Process. 17, 2008). Runs start and end at cut edges, so the work and the memory grow
with the boundary, not with the grid. A node is irregular if it has a cut edge, and else regular.
"""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice

_NODES_AT_ONCE = 1 << 22
"""Time and memory only: the size of a slab that is sampled at once."""


def cut_nodes(domain: Domain, lattice: Lattice, rank: int, ranks: int) -> list[Integers]:
    """For each direction, the numbers of the nodes with a cut edge in one rank's layers."""
    *others, last = lattice.whole
    layer = math.prod(lattice.shape[:-1])
    mine = last[len(last) * rank // ranks : len(last) * (rank + 1) // ranks]
    thickness = max(_NODES_AT_ONCE // layer, 1)
    found: list[list[Integers]] = [[np.empty(0, dtype=np.int64)] for _ in range(2 * lattice.dim)]
    for first in range(0, len(mine), thickness):
        slab = mine[first : first + thickness]
        for nodes, cuts in zip(found, domain.sample(lattice, (*others, slab)).cuts, strict=True):
            nodes.append(cuts.nodes + slab.start * layer)
    return [np.concatenate(nodes) for nodes in found]


class RunGraph:
    """The graph whose vertices are the runs. A component is labelled by its first run.

    It is built from every rank's `cut_nodes`. Nodes are numbered through the lattice, x fastest.
    """

    def __init__(self, lattice: Lattice, by_rank: Sequence[Sequence[Integers]]) -> None:
        cuts = [np.sort(np.concatenate(nodes)) for nodes in zip(*by_rank, strict=True)]
        self.lattice = lattice
        self.starts, self._ends = cuts[:2]
        self.irregular = np.unique(np.concatenate(cuts))
        links = np.hstack(
            [np.empty((2, 0), dtype=np.int64)]
            + [self._links(axis, cuts[2 * axis + 1]) for axis in range(1, lattice.dim)]
        )
        self.labels = components(len(self.starts), links)
        # Euler's formula, which counts holes only in the plane.
        self.hole_count = links.shape[1] - len(self.starts) + len(np.unique(self.labels))
        irregular_counts = np.bincount(self._runs(self.irregular), minlength=len(self.starts))
        # The components with a regular node. The few nodes isolated in a sharp corner have none.
        self.bulk_labels = np.unique(self.labels[self._ends - self.starts + 1 > irregular_counts])

    def labels_at(self, nodes: Integers) -> Integers:
        """The component of each node, or -1 if it is not an unknown."""
        return np.append(self.labels, -1)[self._runs(nodes)]

    def is_regular(self, nodes: Integers) -> Mask:
        return np.asarray((self._runs(nodes) >= 0) & ~np.isin(nodes, self.irregular))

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
        """The (2, n) pairs of runs joined along an axis, once per stretch of uncut edges."""
        stride = math.prod(self.lattice.shape[:axis])
        firsts = np.setdiff1d(np.concatenate([self.starts, self.starts - stride, cut + 1]), cut)
        links = np.array([self._runs(firsts), self._runs(firsts + stride)])
        return links[:, (links >= 0).all(axis=0)]


def components(count: int, links: Integers) -> Integers:
    """For each vertex of a graph with (2, n) links, the lowest vertex of its component.

    Hooking and pointer jumping, after Shiloach and Vishkin, J. Algorithms 3 (1982). Importing
    SciPy's routine would add to the start-up time of every solve on a polygon.
    """
    labels = np.arange(count)
    while links.size:
        np.minimum.at(labels, np.maximum(*links), np.minimum(*links))
        while ((jumped := labels[labels]) != labels).any():
            labels = jumped
        links = labels[links]
        links = links.compress(links[0] != links[1], axis=1)
    return labels
