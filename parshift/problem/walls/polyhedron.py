"""A solid that triangles bound, as the cutter of `splines/facets` takes it."""

from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.errors import ConvergenceError
from parshift.geometry.conditions import LevelFunction
from parshift.geometry.domain import Domain
from parshift.geometry.level_sets import LevelSets
from parshift.geometry.shells import Shells
from parshift.geometry.surface import Surface, Triangles
from parshift.problem.walls.conditions import WallConditions, rounding_distance
from parshift.problem.walls.solid import Solid

_SHIFT = np.array([0.2886078325, 0.3465735903, 0.2071067812])
"""Of the blur. With these, no plane through round numbers is likely to pass through a node."""
_TEST_POINTS = np.array([[3, 3, 0], [0, 3, 3], [3, 0, 3], [2, 2, 2], [4, 1, 1], [1, 4, 1]]) / 6
"""Barycentric: where a function is tested for being linear on a triangle."""


class Polyhedron(Solid):
    """It has no interfaces. Its triangles are divided where the walls' condition changes."""

    def __init__(self, domain: Domain, walls: WallConditions) -> None:
        assert isinstance(domain, Surface)
        self._surface, self._rounding = domain, rounding_distance(domain)
        sets = LevelSets(
            lambda points: self._triangles.contains(points),
            lambda points: self._triangles.is_doubled(points),
        )
        super().__init__(domain, walls, (), sets)
        self.shells = Shells.of(domain)
        self.follows_conditions = True
        """Whether the walls' condition changes only along sides of the triangles."""
        for level in self.functions:
            self._split_at(level)
        self.vertices = self._in_general_position()
        """Those of the shells, moved a little."""
        moves = (self.vertices - self.shells.vertices)[self.shells.faces].mean(axis=1)
        moved_volume = np.abs((moves * self.shells.area_vectors).sum(axis=1)).sum()
        self.uncertainty = max(self.blur, 2 * moved_volume / self._area)

    @cached_property
    def _triangles(self) -> Triangles:
        return Triangles(self._surface)

    @cached_property
    def _area(self) -> float:
        return float(np.linalg.norm(self.shells.area_vectors, axis=1).sum())

    def measures(self) -> tuple[float, float]:
        return self.shells.volume / self.walls.copies, self._area / self.walls.copies

    def _split_at(self, level: LevelFunction) -> None:
        vertices, faces = self.shells.vertices, self.shells.faces
        values = level(list(vertices.T))
        points = np.reshape(_TEST_POINTS @ vertices[faces], (-1, 3))
        bends = level(list(points.T)).reshape(len(faces), -1) - values[faces] @ _TEST_POINTS.T
        bends = np.abs(bends).max(axis=1)
        negligible = self._rounding * np.ptp(values) / self.size / 4
        is_clear: Mask = (
            np.maximum(values[faces].min(axis=1), -values[faces].max(axis=1)) > 4 * bends
        )
        if (is_clear | (bends <= 1e-6 * negligible)).all():
            self.shells = self.shells.split(np.where(np.abs(values) > negligible, values, 0))
        else:
            self.follows_conditions = False

    def _in_general_position(self) -> Floats:
        """Moved so that no triangle lies in a face of a cell.

        Those on a periodic face of the box move out of it, which leaves that face open.
        """
        vertices, faces = self.shells.vertices.copy(), self.shells.faces
        for axis, position, _ in self.walls.mirrors(self._surface):
            is_slit = (np.abs(vertices[faces, axis] - position) <= self._rounding).all(axis=1)
            vertices[faces[is_slit], axis] = position
        _, same, copies = np.unique((vertices * _SHIFT).sum(axis=1), False, True, True)
        for axis, places in enumerate(vertices.T):
            low, high = self.box[:, axis]
            ends = [np.abs(places - end) <= self._rounding for end in (low, high)]
            places += self.blur * self._moves(axis, places, copies[same] > 1)
            if axis in self.walls.periodic:
                places[ends[0]], places[ends[1]] = low - self.blur, high + self.blur
        return vertices

    def _moves(self, axis: int, places: Floats, is_contact: Mask) -> Floats:
        """Along one axis, in units of the blur: the solid shrinks, and is shifted.

        A flat face across the axis moves into the solid, which spares the next cell a sliver. Where
        the surface touches itself, or faces both ways, the whole plane moves as one, lest it cross.
        """
        faces, (low, high), near = self.shells.faces, self.box[:, axis], self.blur / 16
        moves = _SHIFT[axis] + 1 - 2 * (places - low) / (high - low)
        is_across = np.ptp(places[faces], axis=1) <= near
        corners, rises = faces[is_across], self.shells.area_vectors[is_across, axis]
        is_top, is_bottom = np.zeros((2, len(places)), dtype=bool)
        is_top[corners[rises > 0]], is_bottom[corners[rises < 0]] = True, True
        order, plane = np.argsort(places), np.empty(len(places), np.int64)
        plane[order] = np.cumsum(np.diff(places[order], prepend=low) > near)
        is_in_mirror = (places == (low + high) / 2) & (axis in self.walls.mirrored)
        if (is_top & is_bottom & is_in_mirror).any():
            raise ConvergenceError("splines can't follow a crack in a mirror; omit the symmetry")
        is_rigid = np.isin(plane, plane[(is_top & is_bottom) | (is_contact & ~is_in_mirror)])
        is_inward = (is_top | is_bottom) & ~is_rigid
        return np.where(is_inward, np.where(is_top, -1, 1) * (1.5 + _SHIFT[axis]), moves)
