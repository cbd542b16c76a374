"""Functions between the nodes of a grid, from a Taylor polynomial at each node.

A point blends the polynomials of its cell's corners with multilinear weights. That is continuous,
takes the nodes' values, and reproduces quadratics. Away from walls a polynomial is quadratic, from
central differences. Near one it is a cubic, fitted by least squares to the nodes on the same side
and to the points of the wall at which the function vanishes. Positions are in grid units.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from parshift.arrays import AT_ONCE, IN_CACHE, Floats, Integers, Mask
from parshift.geometry.domain import Sample

SightTest: TypeAlias = Callable[[Floats, Floats], Mask]
"""Whether no wall lies between each pair of (2, n) points, in the graph's grid units."""

REACH = 3
"""A node's polynomial depends on the nodes up to this far away along each axis."""
MARGIN = REACH + 1
"""Nodes without values are added all round, so that every neighbour has a position."""
_NUDGES = 1e-5 * np.array([(0, 0), (1, 1.3), (-1, -1.3), (1.3, -1), (-1.3, 1)])[..., None]
"""In spacings. A point on a wall sees no node until it has moved off the wall, to the inside."""
_LEAST_WEIGHT = 1e-12
"""It is added to each corner's weight, so that the weights can't all be 0."""
_FIT_DEGREE = 3
_WALL_WEIGHT = 0.05
"""Of a point at which a fixed wall cuts an edge, against a node's 1. The scheme puts its own zero
O(h²) off the wall, so these points should decide the slope only in a part with too few nodes."""
_RIDGE = 1e-10, 1e-7, 1e-5
"""By degree from 1. Where too few nodes are in reach, it picks the least curved polynomial."""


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
        has_both_ends = self.has_value & [np.roll(self.has_value, -k) for k in steps]
        is_blocked = (self._fractions > 0) & [np.roll(inside, -k) for k in steps]
        self._is_open = has_both_ends & ~is_blocked

        is_uncut = self._is_open.all(axis=0) & inside
        self.is_plain = np.logical_and.reduce([is_uncut, *(np.roll(is_uncut, k) for k in steps)])
        """Whether a node is so far from the walls that central differences serve."""
        self.is_plain_cell = ~self._dilated(~self.is_plain, range(2))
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
        of the next cells serves. If none of those has a value either, the weights are zero.

        The cuts of the cell's edges decide the side, and a line or a solid offers nothing else.
        They mislead where a thin wall meets a free one, so near a thin wall `sees` overrules them.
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
            heights = (normals * (local - corner[:, None])).sum(axis=0)
            lengths = np.hypot.reduce(normals)
            clearances[number] = (1 - heights) / np.where(lengths == 0, np.inf, np.abs(lengths))
        return clearances


@cache
def _monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Each as the axes of its factors, by ascending degree from 1."""
    axes = range(dim)
    return [m for k in range(degree) for m in itertools.combinations_with_replacement(axes, k + 1)]


def _powers(offsets: Floats | Integers, degree: int) -> Floats:
    """(monomials, ...), from (dim, ...) offsets."""
    monomials = _monomials(len(offsets), degree)
    return np.array([offsets[list(axes)].prod(axis=0) for axes in monomials], float)


def interpolate(
    graph: NodeGraph,
    values: Floats,
    places: Floats,
    inner: Floats,
    sees: SightTest | None,
    gradient: bool,
) -> Floats:
    """(components, n, functions), at (dim, n) places, from the (nodes, functions) values.

    `inner` has the same places, but those on a wall are moved just inside, to choose their side.
    """
    cells = inner.astype(np.intp)
    first, local = graph.strides @ cells, inner - cells
    out = np.zeros((len(places) if gradient else 1, places.shape[1], values.shape[1]), values.dtype)
    numbers = 2**graph.dim * values.shape[1]

    plain = np.flatnonzero(graph.is_plain_cell[first])
    needed = (first[plain] + step for step in graph.corner_steps)
    table, rows = _polynomials(graph, values, needed, 2)
    for at in np.array_split(plain, 1 + len(plain) * numbers // IN_CACHE):
        x, terms = local.take(at, 1), table.take(rows[first[at] + graph.corner_steps[:, None]], 0)
        offsets = x[:, None] - graph.corners[..., None]
        out[:, at] = _blend(terms, offsets, graph.corner_weights(x), gradient)

    others = np.flatnonzero(~graph.is_plain_cell[first])
    nodes, weights = graph.visible_corners(first[others], local[:, others], sees)
    table, rows = _polynomials(graph, values, [nodes[weights > 0]], _FIT_DEGREE)
    for at in np.array_split(np.arange(len(others)), 1 + len(others) * numbers // IN_CACHE):
        offsets = places[:, None, others[at]] - graph.indices(nodes[:, at])
        out[:, others[at]] = _blend(table[rows[nodes[:, at]]], offsets, weights[:, at], gradient)
    return out


def multilinear(graph: NodeGraph, values: Floats, places: Floats, gradient: bool) -> Floats:
    """As `interpolate`, but from the corners' values alone, so a kink at the nodes does no harm."""
    cells = places.astype(np.intp)
    corners, local = values[graph.strides @ cells + graph.corner_steps[:, None]], places - cells

    def at(points: Floats) -> Floats:
        return np.asarray((graph.corner_weights(points)[..., None] * corners).sum(axis=0))

    steps = np.eye(graph.dim)[..., None]
    return np.array([at(local + step) - at(local) for step in steps] if gradient else [at(local)])


def _blend(terms: Floats, offsets: Floats, weights: Floats, gradient: bool) -> Floats:
    """From terms (corners, n, monomials, functions), offsets (dim, corners, n) and weights."""
    dim = len(offsets)
    sums = np.zeros((dim if gradient else 1, weights.shape[1], terms.shape[-1]), terms.dtype)
    powers: dict[tuple[int, ...], Any] = {(): weights}
    monomials = [(), *_monomials(dim, _FIT_DEGREE)]
    for axes, term in zip(monomials, np.moveaxis(terms, 2, 0), strict=False):
        if axes:
            powers[axes] = powers[axes[:-1]] * offsets[axes[-1]]
        if not gradient:
            sums[0] += np.einsum("ijk,ij->jk", term, powers[axes])
        for place, axis in enumerate(axes if gradient else ()):
            sums[axis] += np.einsum("ijk,ij->jk", term, powers[axes[:place] + axes[place + 1 :]])
    return sums


def _polynomials(
    graph: NodeGraph, values: Floats, needed: Iterable[Integers], degree: int
) -> tuple[Floats, Integers]:
    """A table of coefficients, and each node's row in it. Those not needed get a row of zeros."""
    rows = np.zeros(len(values), dtype=np.intp)
    for some in needed:
        rows[some] = 1
    nodes = np.flatnonzero(rows)
    rows[nodes] = np.arange(len(nodes)) + 1
    shape = 1 + len(nodes), 1 + len(_monomials(graph.dim, degree)), values.shape[1]
    whole = np.zeros(shape, values.dtype)
    table = whole[1:]

    def pair(step: int, sign: int = 1) -> Floats:
        return np.asarray(values[nodes + step] + sign * values[nodes - step])

    table[:, 0] = own = values[nodes]
    for column, axes in enumerate(_monomials(graph.dim, 2), 1):
        one, other = graph.strides[axes[0]], graph.strides[axes[-1]]
        if len(axes) == 1:
            table[:, column] = pair(one, -1) / 2
        elif axes[0] == axes[1]:
            table[:, column] = pair(one) / 2 - own
        else:
            table[:, column] = (pair(one + other) - pair(one - other)) / 4
    near_walls = np.flatnonzero(~graph.is_plain[nodes])
    batch = max(AT_ONCE // ((2 * REACH + 1) ** graph.dim * values.shape[1]), 1)
    for start in range(0, len(near_walls), batch):
        at = near_walls[start : start + batch]
        table[at, 1:] = _fit(graph, values, nodes[at])
    return whole, rows


def _fit(graph: NodeGraph, values: Floats, nodes: Integers) -> Floats:
    """(nodes, monomials, functions), by the normal equations. It keeps the node's value.

    Where a wall runs between the nodes, the scheme's error varies from node to node, and equal
    weights average that out. Where it runs through them, the nearest nodes count most.
    """
    offsets, is_reached = graph.neighbourhoods(nodes, REACH)
    around = nodes[:, None] + graph.strides @ offsets
    beside = np.flatnonzero(np.abs(offsets).max(axis=0) <= 1)
    is_rough = graph.is_cut_short[around[:, beside]].any(axis=1)

    powers = _powers(offsets, _FIT_DEGREE)
    weights = is_reached * np.where(is_rough[:, None], 1, _decay(offsets))
    products = (powers[:, None] * powers).reshape(len(powers) ** 2, -1)
    matrices = (weights @ products.T).reshape(-1, len(powers), len(powers))
    loads = powers @ (weights[..., None] * (values[around] - values[nodes, None]))

    fractions = graph.fixed_fractions[:, around[:, beside]].transpose(1, 2, 0)
    row, place, direction = at = np.nonzero((fractions > 0) & is_reached[:, beside, None])
    zeros = offsets[:, beside[place]] + graph.directions[:, direction] * fractions[at]
    roots = np.sqrt(np.where(is_rough[row], _WALL_WEIGHT, _decay(zeros)))
    # Each node's wall points fill the first rows of a table of its own.
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    walls = np.zeros((len(nodes), slot.max(initial=0) + 1, 1 + len(powers)))
    walls[row, slot] = (roots * np.vstack([_powers(zeros, _FIT_DEGREE), -np.ones(len(row))])).T
    sums = walls[..., :-1].swapaxes(1, 2) @ walls

    ridge = np.diag([_RIDGE[len(axes) - 1] for axes in _monomials(graph.dim, _FIT_DEGREE)])
    matrices = matrices + sums[..., :-1] + ridge
    return np.asarray(np.linalg.solve(matrices, loads + sums[..., -1:] * values[nodes, None]))


def _decay(offsets: Floats | Integers) -> Floats:
    """A weight that falls as the square of a cubic's error grows."""
    return np.asarray((4 / (1 + np.square(offsets).sum(axis=0))) ** 4)
