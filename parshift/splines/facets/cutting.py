"""The elements of a solid that triangles bound, with the patches of their volumes and walls.

The triangles are clipped to the cells. Polygons that share a side form a sheet, and the sheets that
bound one part of a cell make an element. Two elements meet if a triangle runs from one into the
other, or if they share a point of a face. The work is nearly linear in the number of polygons.
Nothing here communicates.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.graphs import component_roots, components
from parshift.geometry.surface import FILE_ROUNDING, area_vectors
from parshift.problem.walls.polyhedron import Polyhedron
from parshift.splines.elements import CellParts, Links, element_numbers
from parshift.splines.facets import patches
from parshift.splines.mesh import Box, Mesh, distinct
from parshift.splines.polygons.kernels import (
    FIRST_FACE,
    Groups,
    Patches,
    Polygons,
    clip_triangles,
)
from parshift.splines.polygons.octree import Octree
from parshift.splines.rules import Rule

_INNER_POINT = np.array([0.4636476090, 0.5403023059, 0.4794255386])
"""Of a cell. No wall is likely to pass through it."""
_NEGLIGIBLE_AREA, _NEGLIGIBLE_SHARE = 1e-9, 1e-12
"""In cells. A part with less of both is left out: it is where an edge grazes a cell."""
_OUTWARDS = np.kron(np.eye(3, dtype=np.int64), [[-1], [1]])
"""The normals of a cell's faces, which have the numbers 2 axis + is_upper."""


@frozen(eq=False)
class FacetElements(CellParts):
    """The elements of each kind of patches ascend."""

    solid: Polyhedron
    is_whole: Mask
    """Whether each element is a whole cell. Then it has no `volumes`."""
    volumes: Patches
    walls: Patches
    """The source of each is its triangle, or in a mirror −1 − its face of the cell."""
    normals: Floats
    """Of the walls, in grid units."""
    element_at: Callable[[Floats], Integers]

    def cell_shares(self) -> Floats:
        return self._shares

    @cached_property
    def _shares(self) -> Floats:
        shares = np.bincount(self.volumes.element, patches.volumes(self.volumes), len(self))
        return np.asarray(shares + self.is_whole, dtype=np.float64)

    def sample(self, chosen: Mask, count: int) -> tuple[Integers, Floats, Floats]:
        whole = Rule.on_whole_cells(np.flatnonzero(chosen & self.is_whole), 3, count)
        prisms = self.volumes.where(chosen[self.volumes.element])
        rules = [whole]
        rules += [
            patches.volume_rule(prisms.where(prisms.axis == k), k, count, count) for k in range(3)
        ]
        parts = [
            [
                np.broadcast_to(each, rule.shape).ravel()
                for each in (rule.element[:, None, None, None], *rule.places, rule.weights)
            ]
            for rule in rules
        ]
        element, *places, weights = map(np.concatenate, zip(*parts, strict=True))
        return element, np.array(places), weights + 1e-300

    def inner_points(self, element: Integers) -> Floats:
        """The middle of its largest prism, since a sample would have points in all of them."""
        places, prisms = np.tile(_INNER_POINT, (len(self), 1)), self.volumes
        sizes, largest = patches.volumes(prisms), np.zeros(len(self))
        np.maximum.at(largest, prisms.element, sizes)
        prisms = prisms.where(sizes == largest[prisms.element])
        places[prisms.element] = patches.middles(prisms)
        corners = self.cells[element].T
        units = np.minimum(corners + places[element].T, np.nextafter(corners + 1, 0))
        return np.asarray(units * 0.5 ** self.levels[element])

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        levels, cells = self.mesh.locate(points)
        return self.element_at(points), np.asarray(points * 2.0**levels - cells.T)


def cut_polyhedron(solid: Polyhedron, mesh: Mesh, window: Box) -> FacetElements:
    """The elements of the cells that meet a window."""
    cells = _CutCells(solid, mesh, window)
    parts = _Parts(cells)
    volumes, walls, is_plain = parts.patches()
    is_seam = np.isin((-1 - walls.source) // 2, mesh.wrapped)
    seams, walls = walls.where(is_seam), walls.where(~is_seam)
    links = np.hstack([parts.links_in_faces(), parts.links_by_triangles(), parts.links_in(seams)])

    polygons, count = cells.polygons, len(parts.leaf)
    shares = np.bincount(volumes.element, patches.volumes(volumes), count)
    areas = np.bincount(parts.of_polygon, polygons.areas, count)
    is_kept = (shares > _NEGLIGIBLE_SHARE) | ((areas > _NEGLIGIBLE_AREA) & (shares > 0))
    is_kept |= is_plain
    numbers = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)

    def numbered(some: Patches) -> Patches:
        return some._replace(element=numbers[some.element]).where(is_kept[some.element])

    walls = numbered(walls)
    normals = np.r_[polygons.normals, _OUTWARDS[::-1]][walls.source]
    triangles = np.r_[polygons.triangles, -6:0][walls.source]
    links[:2] = numbers[links[:2]]
    before, after, axis = distinct(links.T[(links[:2] >= 0).all(axis=0)]).T
    leaf = parts.leaf[is_kept]
    return FacetElements(
        mesh,
        cells.levels[leaf],
        cells.cells[leaf],
        Links(before, after, axis, np.ones(len(axis))),
        solid,
        is_plain[is_kept],
        numbered(volumes),
        walls._replace(source=triangles),
        normals,
        lambda points: numbers[parts.at_points(points)],
    )


class _CutCells:
    """The leaves of a window, up to the mirrors, and the polygons in them."""

    def __init__(self, solid: Polyhedron, mesh: Mesh, window: Box) -> None:
        self.solid, self.mesh = solid, mesh
        self.top = np.array(mesh.shape) / np.where(np.isin(range(3), solid.walls.mirrored), 2, 1)
        levels, cells = mesh.leaves(window)
        self.room = self.top * 2.0 ** levels[:, None] - cells
        """From each leaf's lowest corner to the top, in its own units."""
        kept = (self.room > 0).all(axis=1)
        self.levels, self.cells, self.room = levels[kept], cells[kept], self.room[kept]
        self.sizes = np.minimum(self.room, 1)
        self.tree = Octree(self.levels, self.cells)

        vertices = np.ascontiguousarray(mesh.to_grid_units(list(solid.vertices.T)).T)
        faces = solid.shells.faces
        clipped = clip_triangles(vertices, faces, self.tree, self.top)
        leaves, triangles, firsts, corners, sides, areas = clipped
        normals = area_vectors(vertices, faces[triangles])
        normals /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        contact = 4 * FILE_ROUNDING * solid.size / min(mesh.lattice.spacing)
        rounding = 4 * float(np.spacing(float(max(mesh.shape))))
        self.polygons = Polygons(
            leaves, triangles, firsts, corners, sides, areas, normals, contact, rounding
        )
        self.groups = Groups.of(self.polygons, leaves, self.levels)
        self.is_cut: Mask = np.diff(self.groups.starts) > 0
        self.polygon_of_side = np.repeat(np.arange(len(leaves)), np.diff(self.polygons.firsts))
        self.beyond = np.transpose([self._beyond(step) for step in _OUTWARDS])
        """(leaves, faces): the next leaf if it is no smaller, or else −1."""

    def _beyond(self, step: Integers) -> Integers:
        return self.tree.leaf_over(self.levels, self.mesh.wrap(self.levels, self.cells + step))

    def polygon_of(self, triangle: Integers, leaf: Integers) -> Integers:
        """The part of each triangle in a leaf, or −1."""
        keys, order = self._sorted_keys
        wanted = triangle * len(self.levels) + leaf
        places = np.searchsorted(keys, wanted)
        return np.where((keys[places] == wanted) & (leaf >= 0), order[places], -1)

    @cached_property
    def _sorted_keys(self) -> tuple[Integers, Integers]:
        keys = self.polygons.triangles * len(self.levels) + self.polygons.leaves
        order = np.argsort(keys, kind="stable")
        return np.append(keys[order], np.iinfo(np.int64).max), np.append(order, -1)

    def seen_from(self, other: Integers, leaf: Integers, face: Integers, points: Floats) -> Floats:
        """(n, 3) points of faces of some leaves, in the coordinates of the leaves beyond."""
        is_finer = (self.levels[leaf] > self.levels[other])[:, None]
        points = np.where(is_finer, (points + self.cells[leaf] % 2) / 2, points)
        points[np.arange(len(face)), face // 2] = 1 - face % 2
        return np.asarray(points)


class _Parts:
    """The connected parts of the cells within the solid, in the order of the elements.

    Links are columns of the part before a face, the part after it or −1, and the axis.
    """

    def __init__(self, cells: _CutCells) -> None:
        self._cells, polygons = cells, cells.polygons
        leaf, face = np.nonzero(cells.beyond >= 0)
        other = cells.beyond[leaf, face]
        # A face between leaves of one level is taken once.
        once = (face % 2 == 1) | (cells.levels[other] < cells.levels[leaf])
        self._faces = leaf, face, other = leaf[once], face[once], other[once]
        points = _INNER_POINT * cells.sizes[leaf]
        points[np.arange(len(face)), face // 2] = face % 2
        beyond = cells.seen_from(other, leaf, face, points)
        self._walls = self._walls_seen(leaf, points), self._walls_seen(other, beyond)
        """What a point of each face sees in the cut cells on its two sides."""

        # Polygons come in the order of their triangles, so the order within a cell is fixed.
        firsts, part = np.unique(self._first_polygons(), return_inverse=True)
        whole = np.flatnonzero(self._is_filled())
        leaves = np.r_[polygons.leaves[firsts], whole]
        order, numbers = element_numbers(cells.mesh, cells.levels[leaves], cells.cells[leaves])
        self.leaf, self.of_polygon = leaves[order], numbers[part]
        self._of_leaf = np.full(len(cells.levels) + 1, -1)
        self._of_leaf[whole] = numbers[len(firsts) :]

    def _first_polygons(self) -> Integers:
        """For each polygon, the first that bounds the same part."""
        cells, polygons = self._cells, self._cells.polygons
        at = np.flatnonzero(polygons.sides < FIRST_FACE)
        one = cells.polygon_of_side[at]
        twins = cells.solid.shells.twins[3 * polygons.triangles[one] + polygons.sides[at]] // 3
        at = np.flatnonzero(twins > polygons.triangles[one])
        pairs = np.array([one[at], cells.polygon_of(twins[at], polygons.leaves[one[at]])])
        sheets = component_roots(len(polygons), pairs[:, pairs[1] >= 0])

        # Rays are aimed at the largest polygon of each sheet that shares its cell.
        is_first = sheets == np.arange(len(sheets))
        at = np.flatnonzero(np.bincount(polygons.leaves, is_first)[polygons.leaves] > 1)
        at = at[np.lexsort((-polygons.areas[at], sheets[at], polygons.leaves[at]))]
        aims = at[np.diff(sheets[at], prepend=-1) != 0]
        return cells.groups.united(sheets, aims, _INNER_POINT * cells.sizes[polygons.leaves[aims]])

    def _is_filled(self) -> Mask:
        """Uncut leaves that touch are all inside or all outside, as the cut ones nearby say."""
        cells, (leaf, _, other) = self._cells, self._faces
        is_cut = cells.is_cut
        is_open = ~is_cut[leaf] & ~is_cut[other]
        region = components(len(is_cut), leaf[is_open], other[is_open])
        votes = np.zeros(len(is_cut))
        for near, far, walls in zip((other, leaf), (leaf, other), self._walls, strict=True):
            at = np.flatnonzero(~is_cut[near] & is_cut[far])
            votes += np.bincount(region[near[at]], np.where(walls[at] >= 0, 1, -1), len(votes))
        if len(at := np.flatnonzero(~is_cut & (votes[region] == 0))):
            at = at[np.unique(region[at], return_index=True)[1]]
            units = (cells.cells[at] + _INNER_POINT * cells.sizes[at]).T * 0.5 ** cells.levels[at]
            votes[region[at]] = cells.solid.sets.contains(
                np.array(cells.mesh.lattice.points(units))
            )
        return np.asarray(~is_cut & (votes[region] > 0))

    def _walls_seen(self, leaf: Integers, points: Floats) -> Integers:
        walls, at = np.full(len(leaf), -1), np.flatnonzero(np.append(self._cells.is_cut, 0)[leaf])
        walls[at] = self._cells.groups.walls_seen(leaf[at], points[at])
        return walls

    def _named(self, leaf: Integers, walls: Integers) -> Integers:
        return np.maximum(self._of_leaf[leaf], np.append(self.of_polygon, -1)[walls])

    def at_points(self, points: Floats) -> Integers:
        """The part that holds each of (3, n) points in grid units, or −1."""
        levels, cells = self._cells.mesh.locate(points)
        leaf = self._cells.tree.leaf_over(levels, cells)
        local = points.T * 2.0 ** levels[:, None] - cells
        is_below = (self._cells.top >= points.T).all(axis=1)
        return np.where(is_below, self._named(leaf, self._walls_seen(leaf, local)), -1)

    def patches(self) -> tuple[Patches, Patches, Mask]:
        """The prisms, the walls with the mirrors and periodic faces, and the plain whole cells."""
        cells, walls = self._cells, self._cells.solid.walls
        is_outer = np.stack([cells.cells == 0, cells.room <= 1], axis=-1)[self.leaf]
        is_periodic, is_mirrored = (
            np.isin(range(3), each) for each in (walls.periodic, walls.mirrored)
        )
        is_wanted = is_outer & np.transpose([is_periodic, is_periodic | is_mirrored])
        is_uncut = ~cells.is_cut[self.leaf]
        is_plain = is_uncut & ~is_wanted[:, is_mirrored].any(axis=(1, 2))
        at = np.flatnonzero(~is_plain)
        group = (np.cumsum(~is_plain) - 1)[self.of_polygon]
        groups = Groups.of(cells.polygons, group, cells.levels[self.leaf[at]])
        faces = is_wanted[at].reshape(-1, 6) @ 2 ** np.arange(6)
        found = groups.divided(cells.sizes[self.leaf[at]], faces)
        volumes, surfaces = (each._replace(element=at[each.element]) for each in found)
        return volumes, surfaces, is_plain

    def links_in_faces(self) -> Integers:
        """At one point of each face, which suffices if no triangle crosses it."""
        leaf, face, other = self._faces
        return _links(self._named(leaf, self._walls[0]), self._named(other, self._walls[1]), face)

    def links_by_triangles(self) -> Integers:
        cells, polygons = self._cells, self._cells.polygons
        at = np.flatnonzero(polygons.sides >= FIRST_FACE)
        one, face = cells.polygon_of_side[at], polygons.sides[at] - FIRST_FACE
        leaf = polygons.leaves[one]
        other = cells.polygon_of(polygons.triangles[one], cells.beyond[leaf, face])
        # A triangle does not go on across a periodic face, though it may reach the far cell too.
        index = cells.cells[leaf, face // 2]
        other[np.where(face % 2, cells.room[leaf, face // 2] <= 1, index == 0)] = -1
        parts = np.append(self.of_polygon, -1)
        return _links(parts[one], parts[other], face)

    def links_in(self, seams: Patches) -> Integers:
        """At the middle of each patch of the periodic faces."""
        cells, leaf, face = self._cells, self.leaf[seams.element], -1 - seams.source
        at = np.flatnonzero(cells.beyond[leaf, face] >= 0)
        leaf, face, other = leaf[at], face[at], cells.beyond[leaf[at], face[at]]
        at_middles = cells.seen_from(other, leaf, face, patches.middles(seams.take(at)))
        return _links(
            seams.element[at], self._named(other, self._walls_seen(other, at_middles)), face
        )


def _links(near: Integers, far: Integers, face: Integers) -> Integers:
    return np.array([*np.where(face % 2 == 1, [near, far], [far, near]), face // 2])
