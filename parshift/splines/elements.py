"""The connected parts of the cells that lie inside the domain, with their quadrature rules.

Such a part is an element. A cell that a slit or a thin wall crosses has several. Points are in
the coordinates of their own cell, which run from 0 to 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.frozen import frozen
from parshift.splines.basis import gauss
from parshift.splines.mesh import Cells, Mesh, find, row_keys

NEGLIGIBLE = 1e-12
"""Of a cell's side: a distance that may be only rounding."""
_ROUNDING_ULPS = 32
_POINTS_AT_ONCE = 1 << 17
"""Time and memory only."""


def rounding_within(extent: Any) -> Any:
    """How far two computations of one point may differ, if coordinates are up to this large."""
    return _ROUNDING_ULPS * np.spacing(extent)


def batches(count: int, points: int) -> Iterator[slice]:
    """Of `count` items, each of which takes the room of so many quadrature points."""
    size = max(_POINTS_AT_ONCE // points, 1)
    return (slice(start, start + size) for start in range(0, count, size))


@frozen(eq=False)
class _Groups:
    """Quadrature points in groups of equal size. The other arrays are (groups, points)."""

    element: Integers

    def __len__(self) -> int:
        return len(self.element)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(
            *(np.concatenate([getattr(x, each.name) for x in parts]) for each in fields(cls))
        )


@frozen(eq=False)
class Regions(_Groups):
    """Regions between two graphs, each as vertical lines: ∫ f ≈ Σ weight ∫_low^high f(x, y) dy."""

    x: Floats
    low: Floats
    high: Floats
    weight: Floats
    ends: Floats
    """(groups, 3, 2): x, low and high at the left side and at the right."""

    @classmethod
    def whole_cells(cls, element: Integers, lines: int) -> "Regions":
        nodes, weights = gauss(lines)
        shape = (len(element), lines)
        ends = np.broadcast_to([[0.0, 1.0], [0.0, 0.0], [1.0, 1.0]], (len(element), 3, 2))
        x, low, high, weight = (np.broadcast_to(each, shape) for each in (nodes, 0.0, 1.0, weights))
        return cls(element, x, low, high, weight, ends)

    def points(self, count: int) -> tuple[Floats, Floats]:
        """y and the weight of `count` Gauss points on each line: (groups, lines, count)."""
        nodes, weights = gauss(count)
        height = (self.high - self.low)[..., None]
        return self.low[..., None] + height * nodes, self.weight[..., None] * height * weights


@frozen(eq=False)
class Walls(_Groups):
    """Arcs of the boundary. The outward normal carries the weight and the element of length."""

    x: Floats
    y: Floats
    normal_x: Floats
    normal_y: Floats
    piece: Integers
    """(groups,): the piece of the boundary, or in one dimension the end, that each lies on."""
    ends: Floats
    """(groups, 2, 2): x and y at the start and at the end."""


class Links(NamedTuple):
    """Pairs of elements that meet across a face of their cells."""

    before: Integers
    after: Integers
    """Further along the axis."""
    axis: Integers
    size: Floats
    """Of the part of the face that they share, in grid units."""


@frozen(eq=False)
class ElementGraph(ABC):
    """Some elements of a mesh and their links: all that a space is built from.

    They are sorted by level and then by cell. The order within a cell is always the same.
    """

    mesh: Mesh
    levels: Integers
    cells: Cells
    links: Links

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def names(self) -> Integers:
        """A row for each: its level, its cell, and how many elements of that cell precede it."""
        rows, places = np.column_stack([self.levels, self.cells]), np.arange(len(self))
        is_first = np.diff(row_keys(rows), prepend=-1) != 0
        return np.column_stack([rows, places - np.maximum.accumulate(places * is_first)])

    @abstractmethod
    def cell_shares(self) -> Floats:
        """The share of its cell that each element fills."""


@frozen(eq=False)
class CellParts(ElementGraph):
    """The elements that a cutter has found in a window, with their geometry."""

    @property
    def fills_cell(self) -> Mask:
        """Whether each does, up to rounding."""
        return np.abs(self.cell_shares() - 1) < NEGLIGIBLE

    @abstractmethod
    def sample(self, chosen: Mask, count: int) -> tuple[Integers, Floats, Floats]:
        """A Gauss rule on some elements, with at least `count` points along each axis.

        Returns each point's element, its place in the cell (a column), and its positive weight.
        """

    def inner_points(self, element: Integers) -> Floats:
        """A point well within each of some elements, as columns in grid units."""
        # A surface often touches a face at its very centre, so the rule has no point there.
        is_sampled = (np.bincount(element, minlength=len(self)) > 0) & ~self.fills_cell
        owner, local, weights = self.sample(is_sampled, 2)
        heaviest = np.zeros(len(self))
        np.maximum.at(heaviest, owner, weights)
        places, at = np.full((len(local), len(self)), gauss(2)[0][0]), weights == heaviest[owner]
        places[:, owner[at]] = local[:, at]
        corners = self.cells[element].T
        units = np.minimum(corners + places[:, element], np.nextafter(corners + 1, 0))
        return np.asarray(units * 0.5 ** self.levels[element])

    @abstractmethod
    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """The element of each point (a column) in grid units, or −1, and its place in the cell."""


@frozen(eq=False)
class Elements(CellParts):
    """Those of a line or a plane."""

    whole: Integers
    """The elements that fill their cells."""
    regions: Regions
    """They make up the other elements."""
    walls: Walls
    """They include both sides of the interfaces."""
    interfaces: tuple[Walls, Walls]
    """The same points of the interfaces, as each of their two sides has them."""

    def cell_shares(self) -> Floats:
        regions = self.regions
        areas = (regions.weight * (regions.high - regions.low)).sum(axis=1)
        shares = np.bincount(regions.element, areas, len(self)).astype(np.float64)
        shares[self.whole] = 1
        return shares

    def sample(self, chosen: Mask, count: int) -> tuple[Integers, Floats, Floats]:
        whole = Regions.whole_cells(self.whole[chosen[self.whole]], count)
        parts = []
        for regions in (whole, self.regions[chosen[self.regions.element]]):
            # A height below rounding is noise, which would make the weights depend on the rule.
            high = np.maximum(regions.high, regions.low + NEGLIGIBLE)
            y, weights = replace(regions, high=high).points(count)
            arrays = regions.element[:, None, None], regions.x[..., None], y, weights
            parts.append([each.ravel() for each in np.broadcast_arrays(*arrays)])
        element, x, y, weights = map(np.concatenate, zip(*parts, strict=True))
        return element, np.array([x, y]), weights + 1e-300

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        levels, cells = self.mesh.locate(points)
        local = np.asarray(points * 2.0**levels - cells.T)
        table = np.column_stack([self.levels, self.cells])
        element = find(table, np.column_stack([levels, cells]))
        counts = np.bincount(find(table, table), minlength=len(self) + 1)[element]
        if len(shared := np.flatnonzero(counts > 1)):
            point, candidate = expand_ranges(element[shared], (element + counts)[shared])
            element[shared] = self._nearest(local[:, shared], point, candidate)
        return element, local

    def _nearest(self, local: Floats, point: Integers, candidate: Integers) -> Integers:
        """Of the elements of a point's cell, the one with a region nearest the point."""
        order = np.argsort(self.regions.element, kind="stable")
        owners = self.regions.element[order]
        pair, place = expand_ranges(*(np.searchsorted(owners, candidate + k) for k in (0, 1)))
        regions, point = self.regions[order[place]], point[pair]
        x, y = local[:, point]
        # The graphs are interpolated between the lines, which stop a little short of the sides.
        width = regions.weight.sum(axis=1)
        middle = (regions.weight * regions.x).sum(axis=1) / np.maximum(width, 1e-300)
        beside = np.maximum(np.abs(x - middle) - width / 2, 0)
        after = np.clip((regions.x < x[:, None]).sum(axis=1), 1, regions.x.shape[1] - 1)
        lines = np.arange(len(after)), np.array([after - 1, after])
        left, right = regions.x[lines]
        share = (x - left) / np.maximum(right - left, 1e-300)
        low, high = (a + share * (b - a) for a, b in (regions.low[lines], regions.high[lines]))
        order = np.lexsort((np.maximum(low - y, y - high), beside > NEGLIGIBLE, point))
        order = order if self.mesh.dim == 2 else np.lexsort((beside, point))
        return regions.element[order[np.flatnonzero(np.diff(point[order], prepend=-1))]]


def element_numbers(mesh: Mesh, levels: Integers, cells: Cells) -> tuple[Integers, Integers]:
    """The order in which to number elements, and the number that each then has."""
    order = np.argsort(row_keys(np.column_stack([levels, cells])), kind="stable")
    return order, np.argsort(order)
