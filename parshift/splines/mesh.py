"""A uniform grid of cells, some of which are halved again and again: a balanced tree.

Positions are in grid units, in which a cell of level l has the side 2^−l. A cell of a given level
is the row of its integer indices, (i, j) or (i, j, k); on a line j is 0. So the parent of a cell
is `cell >> 1`. Nothing here communicates, and only refined cells are stored.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice

Cells: TypeAlias = Integers
"""(cells, axes). `distinct` and `find` stand in for NumPy's `unique` and `isin`."""

_COORDINATE_BITS = {1: 45, 2: 45, 3: 24}
"""Of the 53 in a position. The rest place the boundary within a cell of the deepest level, which
in a solid is halved further to cut it."""


def row_keys(rows: Integers) -> Integers:
    """An integer for each row, in lexicographic order. Those of two calls can't be compared.

    The columns are digits of mixed radix. Where two indices of a deep level would overflow, ranks
    among the values that occur take their place.
    """
    keys, count = np.zeros(len(rows), np.int64), 1
    for digits in np.array(rows.T, np.int64, order="C") if len(rows) else ():
        digits -= digits.min()
        radix = int(digits.max()) + 1
        if count * radix > np.iinfo(np.int64).max:
            keys, digits = (np.unique(each, return_inverse=True)[1] for each in (keys, digits))
            count = radix = len(rows)
        keys, count = keys * radix + digits, count * radix
    return keys


def distinct(rows: Integers) -> Integers:
    """Sorted, and without repeats."""
    keys = row_keys(rows)
    order = np.argsort(keys, kind="stable")
    return rows.take(order[np.diff(keys[order], prepend=-1) > 0], axis=0)


def find(table: Integers, rows: Integers) -> Integers:
    """For each row, its first place in the table, or −1."""
    if not len(table):
        return np.full(len(rows), -1)
    keys = row_keys(np.concatenate([table, rows]))
    known, wanted = keys[: len(table)], keys[len(table) :]
    order = np.argsort(known, kind="stable")
    places = order.take(np.searchsorted(known[order], wanted), mode="clip")
    return np.where(known[places] == wanted, places, -1)


def cells_at(points: Floats, level: int) -> Cells:
    """Those of one level that hold some points, which are columns in grid units."""
    return np.floor(points.T * 2.0**level).astype(np.int64)


@frozen
class Box:
    """An open box in grid units. On a mesh that wraps round, it stands for all its images."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    @property
    def is_empty(self) -> bool:
        return any(low >= high for low, high in zip(self.low, self.high, strict=True))

    def widened(self, margin: float) -> "Box":
        if self.is_empty:
            return self
        return Box(tuple(x - margin for x in self.low), tuple(x + margin for x in self.high))


@frozen(eq=False)
class Mesh:
    lattice: Lattice
    """Its nodes are the corners of the cells of level 0."""
    refined: tuple[Cells, ...] = ()
    """For each level, the cells that are halved, sorted. Their neighbours all exist."""
    wrapped: tuple[int, ...] = ()
    """The axes along which the last cell is the neighbour of the first."""

    @property
    def dim(self) -> int:
        return self.lattice.dim

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells of level 0 along each axis. A line counts as a plane that is one cell high."""
        return (*(count - 1 for count in self.lattice.shape), *[1] * (self.dim == 1))

    @property
    def deepest_level(self) -> int:
        """The limit that floating point sets."""
        return _COORDINATE_BITS[self.dim] - max(self.shape).bit_length()

    def cells(self, indices: Floats | Integers) -> Cells:
        """From an array with a row of whole numbers for each axis."""
        cells = np.zeros((indices.shape[1], len(self.shape)), np.int64)
        cells[:, : len(indices)] = indices.T
        return cells

    @property
    def _steps(self) -> Cells:
        """From a cell to the next along each axis."""
        return np.eye(self.dim, len(self.shape), dtype=np.int64)

    def children(self, cells: Cells) -> Cells:
        """Those of each cell in turn."""
        corners = self.cells(np.indices((2,) * self.dim).reshape(self.dim, -1))
        return np.asarray(2 * cells[:, None] + corners).reshape(-1, cells.shape[1])

    def is_refined(self, level: int, cells: Cells) -> Mask:
        if level >= len(self.refined):
            return np.zeros(len(cells), dtype=bool)
        return find(self.refined[level], cells) >= 0

    def with_refined(self, marked: Sequence[Cells]) -> "Mesh":
        """With these cells of each level halved too, and whatever keeps the tree balanced."""
        depth = min(max(len(marked), len(self.refined)), self.deepest_level)
        levels: list[Cells] = []
        steps = self._steps
        needed = steps[:0]
        for level in reversed(range(depth)):
            given = [each[level] for each in (marked, self.refined) if level < len(each)]
            cells = distinct(self.within_grid(level, np.concatenate([needed, *given])))
            if len(cells) or levels:
                levels.append(cells)
            # The parents of all their neighbours, one axis at a time.
            needed = cells
            for step in steps:
                near = needed if needed is cells else distinct(needed)
                needed = np.concatenate([near - step, near + step]) >> step
        return Mesh(self.lattice, tuple(reversed(levels)), self.wrapped)

    def within_grid(self, level: int, cells: Cells) -> Cells:
        cells = self.wrap(np.array(level), cells)
        is_within = np.ones(len(cells), dtype=bool)
        for axis, index in enumerate(cells.T):
            is_within &= (index >= 0) & (index < self.shape[axis] << level * (axis < self.dim))
        return cells.compress(is_within, axis=0)

    def wrap(self, levels: Integers, cells: Cells) -> Cells:
        """The cells of these levels, moved into the grid by whole periods."""
        cells = cells.copy()
        for axis in self.wrapped:
            cells[:, axis] = cells[:, axis] % (self.shape[axis] << levels)
        return cells

    @property
    def whole(self) -> Box:
        return Box((0,) * self.dim, self.shape[: self.dim])

    def meets(self, box: Box, low: Floats, high: Floats) -> Mask:
        """Whether it meets each of some other boxes, whose corners are rows."""
        meets = np.ones(len(low), dtype=bool)
        for axis in range(self.dim):
            meets &= self._meets_along(box, axis, low[:, axis], high[:, axis])
        return meets

    def _meets_along(self, box: Box, axis: int, low: Floats, high: Floats) -> Mask:
        if axis in self.wrapped:  # Take the first images that end above the box's start.
            shift = self.shape[axis] * (np.floor((box.low[axis] - high) / self.shape[axis]) + 1)
            low, high = low + shift, high + shift
        return np.asarray((low < box.high[axis]) & (high > box.low[axis]) & (not box.is_empty))

    def cells_meet(self, box: Box, levels: Integers | int, cells: Cells) -> Mask:
        sides = np.reshape(0.5**levels, (-1, 1))
        return self.meets(box, cells * sides, (cells + 1) * sides)

    def masks(self, box: Box) -> list[Mask]:
        """For each axis, which of its cells of level 0 the box meets."""
        starts = [np.arange(float(count)) for count in self.shape[: self.dim]]
        return [self._meets_along(box, axis, x, x + 1) for axis, x in enumerate(starts)]

    def leaves(self, box: Box) -> tuple[Integers, Cells]:
        """The levels and the unrefined cells that meet a box, sorted by level and then by cell."""
        indices = np.meshgrid(*map(np.flatnonzero, self.masks(box)), indexing="ij", copy=False)
        cells, found = self.cells(np.reshape(indices, (self.dim, -1))), []
        for level in range(len(self.refined)):
            is_refined = self.is_refined(level, cells)
            found.append(cells[~is_refined])
            cells = self.children(cells[is_refined])
            cells = distinct(cells[self.cells_meet(box, level + 1, cells)])
        found.append(cells)
        return np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found)

    def cubes(self, corners: Cells, width: int) -> Cells:
        """The cells of the cubes that have these lowest cells, and this many along a side."""
        cells, axes = corners, corners.shape[1]
        for step in self._steps:
            cells = distinct((cells[:, None] + np.arange(width)[:, None] * step).reshape(-1, axes))
        return cells

    def dilated(self, cells: Cells, layers: int) -> Cells:
        """The cells, and this many layers around them."""
        return self.cubes(cells - layers * self._steps.sum(axis=0), 2 * layers + 1)

    def locate(self, points: Floats) -> tuple[Integers, Cells]:
        """The unrefined cell that holds each point (a column), and before it its level."""
        points = np.clip(points, 0, np.nextafter(np.array(self.shape, float), 0)[:, None])
        depth = len(self.refined)
        finest, levels = cells_at(points, depth), np.zeros(points.shape[1], dtype=np.int64)
        deeper = np.arange(len(levels))
        for level in range(depth):
            deeper = deeper[self.is_refined(level, finest.take(deeper, axis=0) >> depth - level)]
            levels[deeper] = level + 1
        return levels, finest >> (depth - levels)[:, None]

    def to_grid_units(self, points: Sequence[Floats]) -> Floats:
        """Positions as columns, from one array of coordinates for each axis."""
        units = np.zeros((len(self.shape), len(points[0])))
        for axis, coordinates in enumerate(points):
            units[axis] = (coordinates - self.lattice.origin[axis]) / self.lattice.spacing[axis]
        return units

    def sides(self, levels: Integers) -> list[Floats]:
        """The cells' sides in the problem's units. In 1D the height is 1."""
        sides = [step * 0.5**levels for step in self.lattice.spacing]
        return sides if self.dim > 1 else [*sides, np.ones(len(levels))]
