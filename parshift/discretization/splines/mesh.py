"""A uniform grid of cells, some of which are halved again and again: a balanced quadtree.

Positions are in grid units, in which a cell of level l has the side 2^−l. The cell (i, j) of a
level is named by the complex number i + j√−1, which NumPy sorts and searches as a pair; in one
dimension j is 0. Nothing here communicates, and only refined cells are stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import Lattice

Cells: TypeAlias = NDArray[np.complexfloating[Any, Any]]

_COORDINATE_BITS = 45
"""Of the 53 in a position; the other 8 place the boundary within a cell of the deepest level."""


@dataclass(frozen=True, eq=False)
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
    def shape(self) -> tuple[int, int]:
        """The cells of level 0 along x and y."""
        counts = [count - 1 for count in self.lattice.shape]
        return counts[0], counts[1] if self.dim == 2 else 1

    @property
    def deepest_level(self) -> int:
        """The limit that floating point sets."""
        return _COORDINATE_BITS - max(self.shape).bit_length()

    @property
    def strip_axis(self) -> int:
        """The ranks share out the mesh in strips across this axis, its longest."""
        return int(self.shape[1] >= self.shape[0] and self.dim == 2)

    def is_refined(self, level: int, cells: Cells) -> Mask:
        if level >= len(self.refined):
            return np.zeros(len(cells), dtype=bool)
        return contains(self.refined[level], cells)

    def with_refined(self, marked: Sequence[Cells]) -> "Mesh":
        """With these cells of each level halved too, and whatever keeps the tree balanced."""
        depth = min(max(len(marked), len(self.refined)), self.deepest_level)
        levels: list[Cells] = []
        needed: Cells = np.empty(0, complex)
        for level in reversed(range(depth)):
            parts = [needed, *marked[level : level + 1], *self.refined[level : level + 1]]
            cells = np.unique(self.within_grid(level, np.concatenate(parts)))
            if len(cells) or levels:
                levels.append(cells)
            around = self.dilated(cells, 1)
            needed = np.floor(around.real / 2) + 1j * np.floor(around.imag / 2)
        return Mesh(self.lattice, tuple(reversed(levels)), self.wrapped)

    def within_grid(self, level: int, cells: Cells) -> Cells:
        cells = self.wrap(np.array(level), cells)
        i, j, (nx, ny) = cells.real, cells.imag, self.shape
        rows = ny * 2.0**level if self.dim == 2 else 1
        return cells[(i >= 0) & (j >= 0) & (i < nx * 2.0**level) & (j < rows)]

    def wrap(self, levels: Integers, cells: Cells) -> Cells:
        """The cells of these levels, moved into the grid by whole periods."""
        parts = [cells.real, cells.imag]
        for axis in self.wrapped:
            parts[axis] = parts[axis] % (self.shape[axis] * 2.0**levels)
        return parts[0] + 1j * parts[1] if self.wrapped else cells

    def rows_near(self, strip: range, reach: int) -> Mask:
        """For each row of level 0 along the strip axis, whether it is within reach of the strip."""
        rows = np.arange(strip.start - reach, strip.stop + reach)
        near = np.zeros(self.shape[self.strip_axis], dtype=bool)
        if self.strip_axis in self.wrapped:
            rows %= len(near)
        near[rows[(rows >= 0) & (rows < len(near))]] = True
        return near

    def dilated(self, cells: Cells, layers: int) -> Cells:
        """The cells, and this many layers around them."""
        steps = np.arange(-layers, layers + 1)
        for direction in (1, 1j)[: self.dim]:
            cells = np.unique(cells[:, None] + direction * steps)
        return cells

    def locate(self, points: Floats) -> tuple[Integers, Cells]:
        """The level and the name of the unrefined cell that holds each of (2, n) points."""
        points = np.clip(points, 0, np.nextafter(np.array(self.shape, float), 0)[:, None])
        levels = np.zeros(points.shape[1], dtype=np.int64)
        cells = cells_at(points, 0)
        deeper = np.arange(len(cells))
        for level in range(len(self.refined)):
            deeper = deeper[self.is_refined(level, cells[deeper])]
            levels[deeper], cells[deeper] = level + 1, cells_at(points[:, deeper], level + 1)
        return levels, cells

    def to_grid_units(self, points: Sequence[Floats]) -> Floats:
        """(2, n) positions from one array of coordinates for each axis."""
        units = np.zeros((2, len(points[0])))
        for axis, coordinates in enumerate(points):
            units[axis] = (coordinates - self.lattice.origin[axis]) / self.lattice.spacing[axis]
        return units

    def sides(self, levels: Integers) -> tuple[Floats, Floats]:
        """The cells' widths and heights in the problem's units. In 1D the height is 1."""
        sides = [step * 0.5**levels for step in self.lattice.spacing]
        return sides[0], sides[1] if self.dim == 2 else np.ones(len(levels))


def cells_at(points: Floats, level: int) -> Cells:
    i, j = np.floor(points * 2.0**level)
    return np.asarray(i + 1j * j)


def centres(levels: Integers, cells: Cells) -> Cells:
    """In grid units. No two cells share one, whatever their levels."""
    return np.asarray((cells + 0.5 + 0.5j) * 0.5**levels)


def contains(sorted_keys: Cells, keys: Cells) -> Mask:
    if not len(sorted_keys):
        return np.zeros(len(keys), dtype=bool)
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.asarray(sorted_keys[places] == keys)
