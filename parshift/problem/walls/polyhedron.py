"""A solid that triangles bound, as the cutter of `splines/facets` takes it."""

import math
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.errors import ConvergenceError
from parshift.geometry.conditions import LevelFunction
from parshift.geometry.domain import Domain
from parshift.geometry.level_sets import LevelSets
from parshift.geometry.raster import Raster
from parshift.geometry.shells import Shells
from parshift.geometry.surface import Surface, Triangles
from parshift.problem.walls.conditions import WallConditions, rounding_distance
from parshift.problem.walls.solid import Solid

_SHIFT = np.array([0.2886078325, 0.3465735903, 0.2071067812])
"""Of the blur. With these, no plane through round numbers is likely to pass through a node."""
_MOST_OVERLAP = 1e-4
"""Of the volume. Less counts as an error in the walls' position."""
_MOST_VOXELS, _MOST_VOXEL_FACES = 2**25, 500_000
"""Every rank unpacks the mask, and holds its faces."""
_TEST_POINTS = np.array([[3, 3, 0], [0, 3, 3], [3, 0, 3], [2, 2, 2], [4, 1, 1], [1, 4, 1]]) / 6
"""Barycentric: where a function is tested for being linear on a triangle."""


class Polyhedron(Solid):
    """A surface, or the faces of a mask with two levels. It has no interfaces.

    Its triangles are divided where the walls' condition changes. ConvergenceError says why
    triangles can't describe it.
    """

    def __init__(self, domain: Domain, walls: WallConditions) -> None:
        self._domain, self._rounding = domain, rounding_distance(domain)
        if isinstance(domain, Raster):
            self.shells, sets, overlap = _voxel_faces(domain), LevelSets(domain.contains), 0.0
        else:
            assert isinstance(domain, Surface)
            self.shells, triangles = Shells.of(domain), Triangles(domain)
            sets, overlap = (
                LevelSets(triangles.contains, triangles.is_doubled),
                self.shells.overlap(),
            )
        if overlap > _MOST_OVERLAP * self.shells.volume:
            raise ConvergenceError("the surface crosses itself")
        super().__init__(domain, walls, (), sets)
        for level in self.functions:
            self._split_at(level)
        self.vertices = self._in_general_position()
        """Those of the shells, moved a little."""
        moves = (self.vertices - self.shells.vertices)[self.shells.faces].mean(axis=1)
        moved_volume = np.abs((moves * self.shells.area_vectors).sum(axis=1)).sum()
        self.uncertainty = max(self.blur, 2 * (moved_volume + overlap) / self._area)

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
        if not (is_clear | (bends <= 1e-6 * negligible)).all():
            raise ConvergenceError("the walls' condition changes along a curve")
        self.shells = self.shells.split(np.where(np.abs(values) > negligible, values, 0))

    def _in_general_position(self) -> Floats:
        """Moved so that no triangle lies in a face of a cell.

        Those on a periodic face of the box move out of it, which leaves that face open.
        """
        vertices, faces = self.shells.vertices.copy(), self.shells.faces
        for axis, position, _ in self.walls.mirrors(self._domain):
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
            raise ConvergenceError("the solid has a crack in a mirror")
        is_rigid = np.isin(plane, plane[(is_top & is_bottom) | (is_contact & ~is_in_mirror)])
        is_inward = (is_top | is_bottom) & ~is_rigid
        return np.where(is_inward, np.where(is_top, -1, 1) * (1.5 + _SHIFT[axis]), moves)


def _voxel_faces(domain: Raster) -> Shells:
    if math.prod(domain.pixels.shape) <= _MOST_VOXELS:
        inside, frame = domain.pixels.whole().T > 0, np.transpose(domain.frame)
        steps = (np.diff(inside, axis=axis, prepend=False, append=False) for axis in range(3))
        if sum(map(np.count_nonzero, steps)) <= _MOST_VOXEL_FACES:
            return Shells.of_voxels(inside, frame[0], np.ptp(frame, axis=0) / inside.shape)
    raise ConvergenceError(
        f"the mask has over {_MOST_VOXELS:,} voxels or {_MOST_VOXEL_FACES:,} faces"
    )
