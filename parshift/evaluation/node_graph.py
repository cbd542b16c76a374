"""Which nodes of a box have values, and which of those no wall separates."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Sample

SightTest: TypeAlias = Callable[[Floats, Floats], Mask]
"""Whether no wall lies between each pair of (2, n) points, in the graph's grid units."""

MARGIN = 4
"""Nodes without values are added all round, so that every neighbour has a position."""
_NUDGES = 1e-5 * np.array([(0, 0), (1, 1.3), (-1, -1.3), (1.3, -1), (-1.3, 1)])[..., None]
"""In spacings. A point on a wall sees no node until it has moved off the wall, to the inside."""
_LEAST_WEIGHT = 1e-12
"""It is added to each corner's weight, so that the weights can't all be 0."""


class NodeGraph:
    """Nodes are flat positions in the box with its margin. Directions run −x, +x, −y, and so on.

    At a free wall, nodes on the wall or just beyond it have values too. Those near a slit or a thin
    wall are left out, since their values may belong to either side of it.
    """

    def __init__(self, has_value: Mask, sample: Sample, is_fixed: list[Mask]) -> None:
        """`is_fixed` says for each of the sample's cuts whether the functions vanish there."""
        self.dim = dim = has_value.ndim
        self._shape = tuple(count + 2 * MARGIN for count in has_value.shape)
        self.strides: Integers = np.cumprod([1, *self._shape[:0:-1]])
        self.directions: Integers = np.kron(np.eye(dim, dtype=np.int64), [-1, 1])
        self.corners: Integers = np.indices((2,) * dim).reshape(dim, -1)[::-1]
        self.corner_steps: Integers = self.strides @ self.corners
        steps = self.strides @ self.directions

        inside = self.padded(sample.inside & has_value)
        self._fractions = np.zeros((2 * dim, len(inside)))
        self.fixed_fractions = np.zeros(self._fractions.shape)
        """(directions, nodes): how far along each edge a fixed wall lies, or 0 if none does."""
        for direction, (cuts, fixed) in enumerate(zip(sample.cuts, is_fixed, strict=True)):
            places = np.array(np.unravel_index(cuts.nodes, has_value.shape))[::-1] + MARGIN
            self._fractions[direction, self.strides @ places] = cuts.fractions
            self.fixed_fractions[direction, self.strides @ places] = cuts.fractions * fixed

        self.is_cut_short = ((self._fractions > 0) & (self._fractions < 1)).any(axis=0)
        """Whether a wall meets one of a node's edges before the next node."""

        faces_inside = np.zeros(len(inside), dtype=bool)
        for step, fractions in zip(steps, self._fractions, strict=True):
            cut = np.flatnonzero(fractions)
            faces_inside[cut] |= inside[cut[:, None] + step * np.arange(1, MARGIN)].any(axis=1)
        self.is_near_thin_wall = self._dilated(faces_inside, range(-2, 3))
        self.has_value = inside | (self.padded(has_value) & ~self.is_near_thin_wall)
        self._is_open = np.array(
            [
                self.has_value & np.roll(self.has_value, -k) & ~(np.roll(inside, -k) & (each > 0))
                for k, each in zip(steps, self._fractions, strict=True)
            ]
        )

        is_uncut = self._is_open.all(axis=0) & inside
        self.is_plain = np.logical_and.reduce([is_uncut, *(np.roll(is_uncut, k) for k in steps)])
        """Whether a node is so far from the walls that central differences serve."""
        self.is_plain_cell = np.logical_and.reduce(
            [np.roll(self.is_plain, -step) for step in self.corner_steps]
        )
        """The same for all the corners of the cell that begins at a node."""
        self.is_near_values = self._dilated(self.has_value, range(-1, 3))
        """Whether that cell, or one of the next, has a corner with a value."""

    def _dilated(self, marks: Mask, offsets: range) -> Mask:
        """Whether each node has a marked one at any of these offsets along all the axes."""
        for step in self.strides:
            marks = np.logical_or.reduce([np.roll(marks, -k * step) for k in offsets])
        return marks

    @staticmethod
    def padded(values: np.ndarray) -> np.ndarray:
        """An array over the box as one over the nodes."""
        return np.pad(values, MARGIN).ravel()

    def indices(self, nodes: Integers) -> Integers:
        return np.array(np.unravel_index(nodes, self._shape)[::-1])

    def corner_weights(self, local: Floats) -> Floats:
        """(corners, n): multilinear, for (dim, n) places in their cells."""
        weights = np.ones((1, local.shape[1]))
        for x in local:
            weights = np.concatenate([weights * (1 - x), weights * x])
        return weights

    def neighbourhoods(self, nodes: Integers, reach: int) -> tuple[Integers, Mask]:
        """(dim, m) offsets, and (nodes, m): whether each can be reached along uncut edges.

        A path moves only one way along each axis, so it does not go round the tip of a slit.
        """
        every = itertools.product(range(-reach, reach + 1), repeat=self.dim)
        offsets = sorted(every, key=lambda offset: sum(map(abs, offset)))
        reached = {offsets[0]: np.ones(len(nodes), dtype=bool)}
        for offset in offsets[1:]:
            reached[offset] = np.zeros(len(nodes), dtype=bool)
            for axis in np.flatnonzero(offset):
                direction = 2 * axis + (offset[axis] > 0)
                before = offset - self.directions[:, direction]
                is_open = self._is_open[direction, nodes + self.strides @ before]
                reached[offset] |= reached[tuple(before)] & is_open
        return np.transpose(offsets), np.transpose(list(reached.values()))

    def visible_corners(
        self, first: Integers, local: Floats, sees: SightTest | None
    ) -> tuple[Integers, Floats]:
        """(corners, n): the nodes that serve points in the cells at `first`, and their weights.

        They are the corners on the point's side of the walls. If there is none, the nearest node
        of the next cells serves. If none of those has a value either, the weights are zero. Near a
        thin wall, `sees` decides the side if it can. Otherwise the cuts of the cell's edges do.
        """
        cells, cell = np.unique(first, return_inverse=True)
        labels = self._connected_corners(cells)[:, cell]
        nodes = first + self.corner_steps[:, None]
        chosen = labels.max(axis=0)
        split = np.flatnonzero(((labels >= 0) & (labels != chosen)).any(axis=0))
        clearances = self._clearances(nodes[:, split], labels[:, split], local[:, split])
        best = np.where(labels[:, split] >= 0, clearances, -np.inf).argmax(axis=0)
        chosen[split] = labels[best, split]
        serves = (labels == chosen) & (chosen >= 0)

        offsets = np.indices((4,) * self.dim).reshape(self.dim, -1) - 1
        at = np.flatnonzero(self.is_near_thin_wall[first] | (chosen < 0))
        around = first[at, None] + self.strides @ offsets
        usable = self.has_value[around]
        unknown = self.is_near_thin_wall[first[at]]
        corner_columns = (4 ** np.arange(self.dim)[::-1]) @ (self.corners + 1)
        for nudge in _NUDGES:
            row, column = np.nonzero(usable & unknown[:, None])
            if not (sees and len(row)):
                break
            start, seen = self.indices(first[at[row]]), np.zeros(usable.shape, dtype=bool)
            seen[row, column] = sees(start + local[:, at[row]] + nudge, start + offsets[:, column])
            known = seen.any(axis=1)
            usable[known], unknown[known] = seen[known], False
            serves[:, at[known]] = seen[known][:, corner_columns].T

        weights = (self.corner_weights(local) + _LEAST_WEIGHT) * serves
        is_bare = ~serves[:, at].any(axis=0)
        bare, around, usable = at[is_bare], around[is_bare], usable[is_bare]
        squares = np.square(offsets).sum(axis=0) - 2 * local[:, bare].T @ offsets
        nearest = np.where(usable, squares, np.inf).argmin(axis=1)
        nodes[0, bare], weights[0, bare] = around[np.arange(len(bare)), nearest], usable.any(axis=1)
        return nodes, weights / np.maximum(weights.sum(axis=0), _LEAST_WEIGHT)

    def _connected_corners(self, cells: Integers) -> Integers:
        """(corners, cells): a label that the cell's open edges share, or −1 without a value."""
        nodes = cells + self.corner_steps[:, None]
        numbers = np.arange(len(nodes))
        labels = np.where(self.has_value[nodes], numbers[:, None], -1)
        for axis in list(range(self.dim)) * len(nodes):
            is_open = self._is_open[2 * axis + 1 - self.corners[axis, :, None], nodes]
            labels = np.where(is_open, np.maximum(labels, labels[numbers ^ (1 << axis)]), labels)
        return labels

    def _clearances(self, nodes: Integers, labels: Integers, local: Floats) -> Floats:
        """(corners, n): how far each point is on a corner's side of the wall in its cell.

        That wall is taken as the plane through the cuts of the edges that leave the corner and
        those connected to it. A corner with no such cut gives no answer, and gets 0.
        """
        inwards = 2 * np.arange(self.dim)[:, None] + 1 - self.corners
        fractions = self._fractions[inwards[..., None], nodes]
        cuts = self.corners[:, None, :, None] + self.directions[:, inwards, None] * fractions
        parts_sides = labels[np.arange(len(nodes)) ^ (1 << np.arange(self.dim)[:, None])] >= 0
        clearances = np.empty(nodes.shape)
        for number, corner in enumerate(self.corners.T):
            is_own = (fractions > 0) & (labels == labels[number])
            # Where a thin wall meets another wall, only the cuts between two sides count.
            is_own &= parts_sides | ~(is_own & parts_sides).any(axis=(0, 1))
            offsets = (cuts - corner[:, None, None, None]) * is_own
            # The plane is normal · (x − corner) = 1.
            offsets = offsets.reshape(self.dim, inwards.size, len(local.T)).T
            normals = np.linalg.pinv(offsets).sum(axis=2).T
            heights, lengths = (
                (normals * (local - corner[:, None])).sum(0),
                np.hypot.reduce(normals),
            )
            clearances[number] = (1 - heights) / np.where(lengths == 0, np.inf, np.abs(lengths))
        return clearances
