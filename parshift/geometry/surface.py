"""A solid bounded by a triangle mesh: where lines meet it, and its flat faces.

Ray casting is watertight. Project a triangle along the line, which becomes the origin. The
barycentric weight of the vertex opposite the side pq is proportional to det(p, q), and the line
meets the triangle if no two weights differ in sign. These signs are exact and shared by
neighbouring triangles, so no line slips between two of them. For the even-odd rule, a line through
an edge or a vertex is perturbed by (ε, ε²): the simulation of simplicity of Edelsbrunner and Mücke,
ACM Trans. Graphics 9 (1990).
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parshift.arrays import IN_CACHE, Floats, Integers, Mask, expand_ranges
from parshift.errors import ConvergenceError
from parshift.geometry.domain import MOST_LANDMARK_VERTICES, Bounds, Landmarks, check_bounds
from parshift.geometry.graphs import component_roots, extents, least_of_each
from parshift.geometry.grids import longest_side
from parshift.geometry.lattice import GridWindow
from parshift.geometry.scanning import Crossings, ScannedDomain

FILE_ROUNDING = 1e-6
"""The uncertainty of a coordinate with seven digits, relative to the solid's size. Vertices are
moved by up to this much, to close a seam or to lie on a plane of nodes."""
_MOST_SNAP = 1e-2
"""In grid units: the limit on the move to a plane of nodes, which matters on very fine grids."""
_CREASE_COSINE = math.cos(math.radians(30))
"""An edge at which the surface turns by more is a crease, such as the rim of a bore. A smaller
angle would take facets of curved faces for features, and make `refine` ask for finer grids."""
_FLAT = 4 * FILE_ROUNDING
"""Of the solid's size. Triangles this near one plane are one face, whose vertices were rounded."""
_MOST_COMPARED = 3000
"""Flat faces, each with all the others."""
RAY = np.array([0.2718281828, 0.3141592654, 1.0])
"""The direction of the rays that test points. No face is likely to contain one."""
_MARGIN = 1e-6
"""In grid units. Lines this near a triangle get the exact test too, so rounding loses no hit."""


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

    def _hits(self, window: GridWindow, axis: int) -> tuple[Integers, "Hits"]:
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
    used, roots = np.unique(edges), component_roots(len(vertices), edges)
    return float(extents(vertices[used], roots[used]).min()) if len(used) else math.inf


class Triangles:
    """Those of a surface, for tests on (3, n) points."""

    def __init__(self, surface: Surface) -> None:
        self._corners = surface.vertices[surface.faces]
        self.tolerance = _FLAT * longest_side(surface)

    @cached_property
    def _bins(self) -> "_Bins":
        return _Bins(_shadows(self._corners))

    def contains(self, points: Floats) -> Mask:
        point, _, heights = self.hits(points)
        return np.bincount(point[heights > 0], minlength=points.shape[1]) % 2 == 1

    def is_doubled(self, points: Floats) -> Mask:
        """Whether two shells touch at each point."""
        point, _, heights = self.hits(points)
        return np.bincount(point[np.abs(heights) < self.tolerance], minlength=points.shape[1]) > 1

    def hits(self, points: Floats) -> tuple[Integers, Integers, Floats]:
        """Pairs of a point and a triangle that its line meets, and the rise in z to there."""
        point, triangle = self._bins.near(_shadows(points.T))
        corners = self._corners[triangle] - points.T[point, None]
        x, y = np.moveaxis(_shadows(corners), 2, 0)
        shares = np.roll(x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1), -1, axis=1)
        meets = (shares > 0).all(axis=1) | (shares < 0).all(axis=1)
        shares = shares[meets]
        heights = (shares * corners[meets, :, 2]).sum(axis=1) / shares.sum(axis=1)
        return point[meets], triangle[meets], heights


class _Bins:
    """A grid over some (n, 3, 2) plane triangles, with a list of those that meet each square."""

    def __init__(self, corners: Floats) -> None:
        self._count = math.isqrt(len(corners)) + 32
        self._low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        self._steps = (high - self._low) / self._count
        u, v = ((corners - self._low) / self._steps).T
        owner, row = expand_ranges(*self._reached(v))
        # Within a row, a triangle ends at its vertices there, or where its sides leave the row.
        u, v = u[:, owner], v[:, owner] - row
        rise = np.roll(v, -1, 0) - v
        slopes = (np.roll(u, -1, 0) - u) / np.where(rise == 0, np.inf, rise)
        ends = np.array([u + (np.clip(each, 0, 1) - v) * slopes for each in (v, v + rise)])
        is_met = (np.minimum(v, v + rise) <= 1 + _MARGIN) & (np.maximum(v, v + rise) >= -_MARGIN)
        ends = np.where(is_met, ends, np.where(is_met, ends[0], -np.inf).max(axis=0))
        at, column = expand_ranges(*self._reached(ends.reshape(6, -1)))
        squares = row[at] * self._count + column
        self._triangles = owner[at[np.argsort(squares, kind="stable")]]
        self._starts = np.r_[0, np.cumsum(np.bincount(squares, minlength=self._count**2))]

    def _index(self, places: Floats) -> Integers:
        return np.asarray(np.clip(places, 0, self._count - 1).astype(np.int64))

    def _reached(self, places: Floats) -> tuple[Integers, Integers]:
        """The range of rows or of columns that each column of places spans."""
        first, last = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
        return self._index(first), self._index(last) + 1

    def near(self, points: Floats) -> tuple[Integers, Integers]:
        """Pairs of one of (n, 2) points and a triangle that may hold it."""
        squares = self._index((points - self._low) / self._steps) @ np.array([1, self._count])
        point, places = expand_ranges(self._starts[squares], self._starts[squares + 1])
        return point, self._triangles[places]


class Facets(Triangles):
    """`planes`, `extents` and `uncertainty` are as in `LevelSets`."""

    def __init__(self, surface: Surface, most: int) -> None:
        super().__init__(surface)
        self._areas = area_vectors(surface.vertices, surface.faces)
        self._sizes = np.linalg.norm(self._areas, axis=1)
        _, pairs = pairs_by_key(edge_keys(surface.faces), np.arange(surface.faces.size) // 3)
        face = component_roots(len(surface.faces), pairs[:, self._are_coplanar(*pairs)])
        largest = self._largest(face)
        if len(largest) <= _MOST_COMPARED:  # Faces that do not touch may share a plane too.
            pairs = self._nearly_coplanar(largest)
            joined = face[pairs[:, self._are_coplanar(*pairs)]]
            face = component_roots(face.max() + 1, joined)[face]
            largest = self._largest(face)
        if len(largest) > most:
            raise ConvergenceError(
                f"splines follow at most {most:,} flat faces, and this surface has "
                f"{len(largest):,}; if they stand for a smooth solid, give that as an inequality"
            )
        groups = [self._corners[face == face[each]].reshape(-1, 3) for each in largest]
        self.planes = np.transpose([_fitted_plane(points) for points in groups])
        boxes = np.stack([(points.min(axis=0), points.max(axis=0)) for points in groups], -1)
        self.extents = boxes + self.tolerance * np.reshape([-1, 1], (2, 1, 1))
        self.uncertainty = max(
            float(np.abs(points @ plane[:3] - plane[3]).max())
            for points, plane in zip(groups, self.planes.T, strict=True)
        )

    def _largest(self, face: Integers) -> Integers:
        """The largest triangle of each face that has any area."""
        first = least_of_each(face, -self._sizes)
        return first[self._sizes[first] > 0]

    def _nearly_coplanar(self, triangles: Integers) -> Integers:
        """The (2, n) pairs in which one has its first corner near the plane of the other."""
        points = self._corners[triangles, 0] - self._corners[0, 0]
        normals = self._areas[triangles] / self._sizes[triangles, None]
        is_near = np.abs(points @ normals.T - (points * normals).sum(axis=1)) <= 2 * self.tolerance
        return np.asarray(triangles[np.array(np.nonzero(np.triu(is_near | is_near.T, 1)))])

    def _are_coplanar(self, one: Integers, other: Integers) -> Mask:
        """Judged by the plane of the larger, which rounding tilts less."""
        sizes = self._sizes
        large, small = np.where(sizes[one] >= sizes[other], [one, other], [other, one])
        offsets = self._corners[small] - self._corners[large, :1]
        heights = np.abs(np.einsum("ijk,ik->ij", offsets, self._areas[large])).max(axis=1)
        # A triangle without area lies in the planes on both its sides, and must not join them.
        return np.asarray((heights <= self.tolerance * sizes[large]) & (sizes[small] > 0))


def _shadows(points: Floats) -> Floats:
    """Of (..., 3) points, cast along the rays onto the plane z = 0."""
    return np.asarray(points[..., :2] - points[..., 2:] * RAY[:2])


def _fitted_plane(points: Floats) -> Floats:
    offsets = points - points[0]
    middle = offsets.mean(axis=0)
    normal = np.linalg.svd(offsets - middle, full_matrices=False)[2][-1]
    return np.append(normal, normal @ (points[0] + middle))


class Hits(NamedTuple):
    """One entry for each line and each triangle that it meets, edges included, in one point."""

    triangles: Integers
    columns: Integers
    rows: Integers
    positions: Floats
    passes: Mask
    """Whether the perturbed line meets the triangle too."""


def cast_rays(points: Floats, faces: Integers, columns: range, rows: range) -> Hits:
    """`points` is (3, n): the coordinate along the lines, then the column and the row."""
    corners = faces.T
    near = np.flatnonzero(_span(points[1][corners], columns)[1])
    parts = [Hits(near[:0], near[:0], near[:0], np.empty(0), np.empty(0, dtype=bool))]
    for owner, row in _index_pairs(*_span(points[2][corners[:, near]], rows)):
        triangle = near[owner]
        u, v = points[1][corners[:, triangle]], points[2][corners[:, triangle]] - row
        for at, column in _index_pairs(*_span(_section(u, v), columns, _MARGIN)):
            weights, signs, perturbed = _barycentric(u[:, at] - column, v[:, at])
            met = (signs >= 0).all(axis=0) != (signs <= 0).all(axis=0)
            at, weights = at[met], np.abs(weights[:, met])
            along = points[0][corners[:, triangle[at]]]
            positions = along[0] + (weights * (along - along[0])).sum(axis=0) / weights.sum(axis=0)
            passes = np.abs(perturbed[:, met].sum(axis=0)) == 3
            parts.append(Hits(triangle[at], column[met], row[at], positions, passes))
    return Hits(*map(np.concatenate, zip(*parts, strict=True)))


def _span(values: Floats, within: range, margin: float = 0.0) -> tuple[Integers, Integers]:
    """The first integer between the extremes of each column of values, and how many there are."""
    first = np.clip(np.ceil(values.min(axis=0) - margin), within.start, within.stop)
    stop = np.clip(np.floor(values.max(axis=0) + margin) + 1, first, within.stop)
    return first.astype(np.int64), (stop - first).astype(np.int64)


def _index_pairs(first: Integers, counts: Integers) -> Iterator[tuple[Integers, Integers]]:
    """The pairs (i, j) with first[i] <= j < first[i] + counts[i], in batches."""
    ends = np.cumsum(counts)
    for start in range(0, int(counts.sum()), IN_CACHE):
        serial = np.arange(start, min(start + IN_CACHE, ends[-1]))
        owner = np.searchsorted(ends, serial, side="right")
        yield owner, first[owner] + serial - ends[owner] + counts[owner]


def _section(u: Floats, v: Floats) -> Floats:
    """Points that span each triangle's section at v = 0, so only lines near it are tested."""
    rise = np.roll(v, -1, 0) - v
    meets = np.sign(v) * np.sign(np.roll(v, -1, 0)) <= 0
    places = u - v * (np.roll(u, -1, 0) - u) / np.where(rise == 0, 1.0, rise)
    return np.where(meets, places, np.where(meets, places, -np.inf).max(axis=0))


def _barycentric(u: Floats, v: Floats) -> tuple[Floats, Floats, Floats]:
    """The origin's unscaled barycentric weights, their exact signs, and their perturbed signs."""
    pu, pv, qu, qv = np.roll(u, -1, 0), np.roll(v, -1, 0), np.roll(u, 1, 0), np.roll(v, 1, 0)
    weights = pu * qv - pv * qu
    tied = weights == 0
    weights[tied] = _product_error(pu[tied], qv[tied]) - _product_error(pv[tied], qu[tied])
    signs = np.sign(weights)
    return weights, signs, np.where(signs, signs, np.sign(np.where(pv != qv, pv - qv, qu - pu)))


def _product_error(a: Floats, b: Floats) -> Floats:
    """The exact rounding error of a * b (Dekker, Numer. Math. 18, 1971)."""
    a_high, b_high = (x * (2**27 + 1) - (x * (2**27 + 1) - x) for x in (a, b))
    a_low, b_low = a - a_high, b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low
