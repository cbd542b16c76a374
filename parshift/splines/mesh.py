"""A uniform grid of cells, some of which are halved again and again: a balanced tree.

Positions are in grid units, in which a cell of level l has the side 2^−l. The cell (i, j) of a
level is named by the complex number i + j√−1, which NumPy sorts and searches as a pair; in one
dimension j is 0. In three, the cell (i, j, k) is named i + (j + 2²⁶ k)√−1. Nothing here
communicates, and only refined cells are stored.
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
_LAYER_BITS = 26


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
    def shape(self) -> tuple[int, ...]:
        """The cells of level 0 along each axis. A line counts as a plane that is one cell high."""
        return (*(count - 1 for count in self.lattice.shape), *[1] * (self.dim == 1))

    @property
    def deepest_level(self) -> int:
        """The limit that floating point sets."""
        return (_COORDINATE_BITS if self.dim < 3 else _LAYER_BITS - 2) - max(
            self.shape
        ).bit_length()

    @property
    def strip_axis(self) -> int:
        """The ranks share out the mesh in strips across this axis, its longest."""
        return max(range(self.dim), key=lambda axis: (self.shape[axis], axis))

    def indices(self, cells: Cells) -> Floats:
        """Of cells of any one level: an array with a row for each entry of `shape`."""
        if self.dim < 3:
            return np.array([cells.real, cells.imag])
        layers = np.rint(cells.imag * 0.5**_LAYER_BITS)
        return np.array([cells.real, cells.imag - layers * 2.0**_LAYER_BITS, layers])

    def names(self, indices: Floats | Integers) -> Cells:
        """The inverse of `indices`."""
        return np.asarray(np.tensordot(self.steps[: len(indices)], indices, 1))

    @property
    def steps(self) -> Cells:
        """From the name of a cell to that of its neighbour along each axis."""
        return np.array([1, 1j, 1j * 2.0**_LAYER_BITS])

    def children(self, cells: Cells) -> Cells:
        """Those of each cell in turn."""
        corners = np.indices((2,) * self.dim).reshape(self.dim, -1)
        return np.asarray(2 * cells[:, None] + self.names(corners)).ravel()

    def rows(self, levels: Integers, cells: Cells) -> Integers:
        """Where cells lie along the strip axis, in cells of level 0."""
        return np.asarray(self.indices(cells)[self.strip_axis].astype(np.int64) >> levels)

    def cells_at(self, points: Floats, level: int) -> Cells:
        return self.names(np.floor(points * 2.0**level))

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
            needed = self.cells_at(self.indices(self.dilated(cells, 1)), -1)
        return Mesh(self.lattice, tuple(reversed(levels)), self.wrapped)

    def within_grid(self, level: int, cells: Cells) -> Cells:
        cells = self.wrap(np.array(level), cells)
        stops = [n * 2.0**level if k < self.dim else 1 for k, n in enumerate(self.shape)]
        indices = self.indices(cells)
        return cells[((indices >= 0) & (indices < np.array(stops)[:, None])).all(axis=0)]

    def wrap(self, levels: Integers, cells: Cells) -> Cells:
        """The cells of these levels, moved into the grid by whole periods."""
        parts = self.indices(cells)
        for axis in self.wrapped:
            parts[axis] = parts[axis] % (self.shape[axis] * 2.0**levels)
        return self.names(parts) if self.wrapped else cells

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
        for direction in self.steps[: self.dim]:
            cells = np.unique(cells[:, None] + direction * steps)
        return cells

    def eroded(self, cells: Cells, layers: int) -> Cells:
        """Those of some sorted cells that have this many layers of the others above them."""
        for direction in np.repeat(self.steps[: self.dim], layers):
            cells = cells[contains(cells, cells + direction)]
        return cells

    def locate(self, points: Floats) -> tuple[Integers, Cells]:
        """The level and the name of the unrefined cell that holds each point (a column)."""
        points = np.clip(points, 0, np.nextafter(np.array(self.shape, float), 0)[:, None])
        levels = np.zeros(points.shape[1], dtype=np.int64)
        cells = self.cells_at(points, 0)
        deeper = np.arange(len(cells))
        for level in range(len(self.refined)):
            deeper = deeper[self.is_refined(level, cells[deeper])]
            levels[deeper], cells[deeper] = level + 1, self.cells_at(points[:, deeper], level + 1)
        return levels, cells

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


def centres(levels: Integers, cells: Cells) -> Cells:
    """In grid units, in the plane. No two cells share one, whatever their levels."""
    return np.asarray((cells + 0.5 + 0.5j) * 0.5**levels)


def contains(sorted_keys: Cells, keys: Cells) -> Mask:
    if not len(sorted_keys):
        return np.zeros(len(keys), dtype=bool)
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.asarray(sorted_keys[places] == keys)
