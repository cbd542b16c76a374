"""The compiled loops that clip triangles to cells, cast rays in a cell, and divide it into prisms.

Nothing here communicates.
"""

import ctypes
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask, NDArray
from parshift.frozen import frozen
from parshift.linalg.compiled import address, call, load_library
from parshift.splines.polygons.octree import Octree

compiled = load_library(Path(__file__).parent, revision=2)

FIRST_FACE = 3
"""A polygon's side lies on side 0, 1 or 2 of its triangle, or in face 2 axis + is_upper + this."""


def _structure(*fields: Any) -> Any:
    """A C structure of pointers, 64-bit integers and doubles. The caller keeps the arrays alive."""
    values = [
        address(each)
        if isinstance(each, np.ndarray)
        else (ctypes.c_double if isinstance(each, float) else ctypes.c_int64)(each)
        for each in fields
    ]
    names = [(f"field{number}", type(each)) for number, each in enumerate(values)]
    return type("Structure", (ctypes.Structure,), {"_fields_": names})(*values)


def _call(name: str, *arguments: Any) -> None:
    if call(compiled, name, *arguments):
        raise MemoryError


@frozen(eq=False)
class Polygons:
    """The parts of triangles within cells, in the cells' own coordinates."""

    leaves: Integers
    triangles: Integers
    firsts: Integers
    """Where each one's `corners` and `sides` start, and where the last one's stop."""
    corners: Floats
    sides: NDArray[np.int8]
    areas: Floats
    normals: Floats
    contact: float
    """In grid units. Walls that lie back to back within this distance touch."""
    rounding: float
    """Of a coordinate in grid units."""

    def __len__(self) -> int:
        return len(self.leaves)


def clip_triangles(vertices: Floats, faces: Integers, tree: Octree, top: Floats) -> tuple[Any, ...]:
    """The first six fields of `Polygons`, in the order of the triangles.

    The vertices are in grid units, and what lies beyond `top` is left out.
    """
    count = 3 * len(faces) + 2 * len(tree.children)
    corner_count = 5 * count
    while True:
        leaves, triangles, firsts = (np.empty(count + 1, np.int64) for _ in range(3))
        corners, sides = np.empty((corner_count, 3)), np.empty(corner_count, np.int8)
        found: list[Any] = [leaves, triangles, firsts, corners, sides, np.empty(count)]
        out = _structure(
            tree.low, tree.shape, tree.children, top, count, corner_count, 0, 0, *found
        )
        _call("clip_triangles", ctypes.byref(out), len(faces), faces, vertices)
        fits = out.field6 <= count and out.field7 <= corner_count
        count, corner_count = out.field6, out.field7
        if fits:
            sizes = count, count, count + 1, corner_count, corner_count, count
            return tuple(each[:size] for each, size in zip(found, sizes, strict=True))


class Patches(NamedTuple):
    """Regions s0 < s < s1 between two lines t(s) and two planes u(s, t), in a cell's coordinates.

    u runs along `axis`, and s and t along the next two axes. On a wall the planes are the same.
    """

    bounds: Floats
    """(patches, 14): s0 and s1, and then t, the lower u and the upper u, each at four corners."""
    element: Integers
    axis: NDArray[np.int8]
    source: Integers
    """The polygon of a wall, or −1 − its face of the cell."""

    @classmethod
    def empty(cls, count: int) -> "Patches":
        element, source = np.empty((2, count), np.int64)
        return cls(np.empty((count, 14)), element, np.empty(count, np.int8), source)

    def take(self, rows: Integers | slice) -> "Patches":
        return Patches(self.bounds[rows], self.element[rows], self.axis[rows], self.source[rows])

    def where(self, is_kept: Mask) -> "Patches":
        return self if is_kept.all() else self.take(np.flatnonzero(is_kept))


@frozen(eq=False)
class Groups:
    """Polygons, grouped by their cells or by their elements."""

    polygons: Polygons
    starts: Integers
    members: Integers
    """Those of group k, ascending, are `members[starts[k] : starts[k + 1]]`."""
    scales: Floats
    """2^level of each group's cell."""

    @classmethod
    def of(cls, polygons: Polygons, group: Integers, levels: Integers) -> "Groups":
        starts = np.r_[0, np.cumsum(np.bincount(group, minlength=len(levels)))]
        return cls(polygons, starts, np.argsort(group, kind="stable"), 2.0**levels)

    def _argument(self) -> Any:
        each = self.polygons
        shapes = each.firsts, each.corners, each.sides, each.normals
        groups = self.starts, self.members, self.scales
        return ctypes.byref(_structure(*shapes, *groups, each.contact, each.rounding))

    def walls_seen(self, group: Integers, points: Floats) -> Integers:
        """For (n, 3) points of cut cells, a polygon that bounds each one's part, or −1 outside."""
        walls, arrays = np.empty(len(group), np.int64), map(np.ascontiguousarray, (group, points))
        _call("walls_seen", self._argument(), self.polygons.areas, len(group), *arrays, walls)
        return walls

    def united(self, sheets: Integers, aims: Integers, points: Floats) -> Integers:
        """For each polygon, the first that bounds the same part of its cell.

        `sheets` has the first of each one's connected sheet. `aims` are polygons of all the sheets
        that share a cell, cell by cell, and `points` has the same point of that cell for each.
        """
        parents, cells = sheets.copy(), self.polygons.leaves[aims]
        arguments = len(aims), cells, aims, points, len(parents), parents
        _call("unite_sheets", self._argument(), *arguments)
        return parents

    def divided(self, sizes: Floats, faces: Integers) -> tuple[Patches, Patches]:
        """The prisms and the walls of elements whose cells end at `sizes`.

        One without polygons fills its cell. The bits of `faces` say of which faces of the cell the
        inner parts are wanted among the walls.
        """
        room = 4 * (len(self.members) + len(sizes))
        while True:
            found = Patches.empty(room), Patches.empty(room)
            outs = [_structure(room, 0, *each) for each in found]
            arguments = self.polygons.areas, len(sizes), sizes, faces, *map(ctypes.byref, outs)
            _call("divide_elements", self._argument(), *arguments)
            if (most := max(out.field1 for out in outs)) <= room:
                return found[0].take(slice(outs[0].field1)), found[1].take(slice(outs[1].field1))
            room = most
