"""A solid bounded by a triangle mesh."""

import math

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.bounds import check_bounds
from parshift.geometry.connectivity import components
from parshift.geometry.domain import MOST_LANDMARK_VERTICES, Bounds, Landmarks
from parshift.geometry.lattice import GridWindow
from parshift.geometry.ray_casting import Hits, cast_rays
from parshift.geometry.scanning import Crossings, ScannedDomain

FILE_ROUNDING = 1e-6
"""The uncertainty of a coordinate with seven digits, relative to the solid's size. Vertices are
moved by up to this much, to close a seam or to lie on a plane of nodes."""
_MOST_SNAP = 1e-2
"""In grid units: the limit on the move to a plane of nodes, which matters on very fine grids."""
_CREASE_COSINE = math.cos(math.radians(30))
"""An edge at which the surface turns by more is a crease, such as the rim of a bore. A smaller
angle would take facets of curved faces for features, and make `refine` ask for finer grids."""


class Surface(ScannedDomain):
    """What lies inside an odd number of closed shells, whichever way their triangles face."""

    def __init__(self, vertices: Floats, faces: Integers) -> None:
        self.vertices, self.faces = vertices, faces
        self._bounds = tuple((float(axis.min()), float(axis.max())) for axis in vertices.T)
        check_bounds(self._bounds, "the solid")

    @property
    def bounds(self) -> Bounds:
        return self._bounds

    def landmarks(self) -> Landmarks:
        """`hole` is the smallest shell, and `detail` the smallest connected set of creases."""
        keys, (one, other) = pairs_by_key(edge_keys(self.faces), np.arange(self.faces.size) // 3)
        normals = area_vectors(self.vertices, self.faces)
        areas = np.linalg.norm(normals, axis=1)
        alignment = np.abs((normals[one] * normals[other]).sum(axis=1))
        creases = keys[alignment < _CREASE_COSINE * areas[one] * areas[other]]
        return Landmarks(
            self.vertices if len(self.vertices) <= MOST_LANDMARK_VERTICES else None,
            hole=_smallest_component(self.vertices, edge_ends(keys)),
            detail=_smallest_component(self.vertices, edge_ends(creases)),
        )

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        lines, hits = self._hits(window, axis)
        return Crossings(lines, hits.positions)

    def passages(self, window: GridWindow) -> Crossings:
        lines, hits = self._hits(window, 0)
        return Crossings(lines[hits.passes], hits.positions[hits.passes])

    def _hits(self, window: GridWindow, axis: int) -> tuple[Integers, Hits]:
        one, other = window.other_axes(axis)
        columns, rows = window.ranges[one], window.ranges[other]
        points = np.array([self._snapped(window, each) for each in (axis, one, other)])
        hits = cast_rays(points, self.faces, columns, rows)
        lines = (hits.columns - columns.start) * window.stride(one)
        return np.add(lines, (hits.rows - rows.start) * window.stride(other)), hits

    def _snapped(self, window: GridWindow, axis: int) -> Floats:
        """The vertices in grid units. One within the file's rounding of a node plane is on it."""
        low, high = self._bounds[axis]
        snap = min(FILE_ROUNDING * (high - low) / window.lattice.spacing[axis], _MOST_SNAP)
        steps = window.grid_units(axis, self.vertices[:, axis])
        return np.where(np.abs(steps - np.rint(steps)) <= snap, np.rint(steps), steps)


def edge_keys(faces: Integers) -> Integers:
    """One number for each side of each triangle, the same from both ends; see `edge_ends`."""
    ends = faces.astype(np.int64), np.roll(faces, -1, axis=1).astype(np.int64)
    return np.asarray(np.minimum(*ends) << 32 | np.maximum(*ends)).ravel()


def edge_ends(keys: Integers) -> Integers:
    return np.array(np.divmod(keys, 2**32))


def area_vectors(vertices: Floats, faces: Integers) -> Floats:
    first, second, third = vertices[faces.T]
    return np.asarray(np.cross(second - first, third - first) / 2)


def pairs_by_key(keys: Integers, owners: Integers) -> tuple[Integers, Integers]:
    """Enough pairs of owners to link all those with the same key: the keys, and (2, n) pairs."""
    order = np.argsort(keys)
    keys, owners = keys[order], owners[order]
    same = np.flatnonzero(keys[1:] == keys[:-1])
    return keys[same], np.array([owners[same], owners[same + 1]])


def _smallest_component(vertices: Floats, edges: Integers) -> float:
    """The least extent of a connected component of the edges."""
    if not edges.size:
        return math.inf
    used = np.unique(edges)
    labels = components(len(vertices), edges)[used]
    order = np.argsort(labels)
    points, firsts = vertices[used[order]], np.flatnonzero(np.diff(labels[order], prepend=-1))
    sizes = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
    return float(sizes.max(axis=1).min())
