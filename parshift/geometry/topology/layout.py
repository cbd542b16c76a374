"""The parts and the holes of an outline, from its vertices."""

from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.polygons.outline import Outline
from parshift.geometry.topology.skeleton import components


class Layout:
    """Slits count: one may divide a part, or be a hole, or join a hole to the outside."""

    def __init__(self, outline: Outline) -> None:
        import shapely

        self._discs = [shapely.Polygon(ring) for ring in outline.rings]
        paths = [*(np.vstack([ring, ring[:1]]) for ring in outline.rings), *outline.slits]
        lines = [shapely.LineString(path) for path in paths]
        noded = shapely.get_parts(shapely.union_all(lines))
        faces = shapely.get_parts(shapely.polygonize(noded))
        marks = shapely.get_coordinates(shapely.point_on_surface(faces))
        inside = self._is_inside(marks)
        self._parts = faces[inside]
        self.part_points: Floats = marks[inside]

        groups = components(len(lines), shapely.STRtree(lines).query(lines, "intersects"))
        members: dict[int, list[Floats]] = {}
        for group, path in zip(groups, paths, strict=True):
            members.setdefault(group, []).append(path)
        walls = [np.concatenate(group) for group in members.values()]
        # Walls that hang together enclose a hole if the domain lies just beyond them.
        beyond = np.array([wall[np.argmin(wall[:, 0])] for wall in walls])
        beyond[:, 0] -= 16 * np.spacing(np.abs(outline.bounds[0]).max())
        is_hole = self._is_inside(beyond)
        self.hole_points: Floats = beyond[is_hole]
        self.hole_sizes: Floats = np.array([np.ptp(wall, axis=0).max() for wall in walls])[is_hole]

    def parts_at(self, points: Floats) -> Integers:
        """The part that holds each of (n, 2) points, or -1."""
        parts, held = _containing(self._parts, points)
        found = np.full(len(points), -1)
        found[held] = parts
        return found

    def _is_inside(self, points: Floats) -> Mask:
        _, held = _containing(self._discs, points)
        return np.asarray(np.bincount(held, minlength=len(points)) % 2 == 1)


def _containing(areas: Any, points: Floats) -> Integers:
    import shapely

    return np.asarray(shapely.STRtree(shapely.points(points)).query(areas, "contains"))
