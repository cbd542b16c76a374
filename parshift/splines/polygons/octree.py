"""Some leaves of a mesh, as trees that can be descended. Nothing here communicates."""

import numpy as np

from parshift.arrays import Integers
from parshift.splines.mesh import Cells

_CHILD_STEPS = np.array([4, 2, 1])


class Octree:
    """The first nodes are the cells of level 0 in the box of this `shape` that starts at `low`."""

    def __init__(self, levels: Integers, cells: Cells) -> None:
        roots = cells >> levels[:, None] if len(cells) else np.zeros((1, 3), np.int64)
        self.low, self.shape = roots.min(axis=0), np.ptp(roots, axis=0) + 1
        node, leaf = self._root_of(levels, cells), np.arange(len(cells))
        self.children: Integers = np.full(self.shape.prod(), -1)
        """The first of each node's eight. It is −2 − k for leaf k, and −1 for a leaf not given."""
        for level in range(levels.max(initial=0) + 1):
            is_leaf = levels[leaf] == level
            self.children[node[is_leaf]] = -2 - leaf[is_leaf]
            node, leaf = node[~is_leaf], leaf[~is_leaf]
            parents = np.unique(node)
            self.children[parents] = len(self.children) + 8 * np.arange(len(parents))
            self.children = np.r_[self.children, np.full(8 * len(parents), -1)]
            node = self.children[node] + _child(cells[leaf], levels[leaf] - level - 1)

    def _root_of(self, levels: Integers, cells: Cells) -> Integers:
        """−1 outside the box."""
        indices = (cells.T >> levels) - self.low[:, None]
        is_within = ((indices >= 0) & (indices < self.shape[:, None])).all(axis=0)
        return np.where(is_within, np.ravel_multi_index(indices, self.shape, mode="clip"), -1)

    def leaf_over(self, levels: Integers, cells: Cells) -> Integers:
        """The leaf that each cell is or lies in. −1 if there is none, or the cell is refined."""
        root = self._root_of(levels, cells)
        entry, at = np.where(root >= 0, self.children[root], -1), np.arange(len(root))
        for level in range(levels.max(initial=0)):
            at = at[(entry[at] >= 0) & (levels[at] > level)]
            entry[at] = self.children[entry[at] + _child(cells[at], levels[at] - level - 1)]
        return np.maximum(-2 - entry, -1)


def _child(cells: Cells, generations: Integers) -> Integers:
    """Which child of its parent each cell's ancestor is."""
    return np.asarray((cells >> generations[:, None] & 1) @ _CHILD_STEPS)
