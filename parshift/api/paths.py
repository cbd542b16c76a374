"""A polyline of Bloch vectors, and the points of a band diagram along it."""

from typing import NamedTuple

import numpy as np

from parshift.api.entries import entries_of, shown
from parshift.api.values import integer, real
from parshift.arrays import Floats, Integers
from parshift.errors import InputError

_DEFAULT_STEPS = 20
"""For each side, on average."""


class Path(NamedTuple):
    vertices: Floats
    distances: Floats
    """Of the points, along the path."""
    corners: Integers
    """The positions of the vertices among the points."""

    @classmethod
    def of(cls, path: object, points: object) -> "Path":
        """Every vertex is a point, since that is where the edges of bands mostly lie."""
        rows = [entries_of("path", row) or [row] for row in entries_of("path", path) or []]
        if len(rows) < 2 or len(set(map(len, rows))) > 1:
            raise InputError(
                "path takes two or more Bloch vectors of one length, as in "
                f'"[[0, 0], [pi, 0], [pi, pi]]", not {shown(path)}'
            )
        vertices = np.array([[real("path", entry) for entry in row] for row in rows])
        lengths = np.linalg.norm(np.diff(vertices, axis=0), axis=1)
        if not lengths.all():
            raise InputError(f"the path's vector {lengths.argmin() + 2} repeats the one before")
        count = _DEFAULT_STEPS * len(lengths) + 1 if points is None else points
        spare = point_count("points", count, least=len(vertices)) - len(vertices)
        ends = np.append(0, np.cumsum(lengths))
        corners = np.arange(len(ends)) + np.rint(spare * ends / ends[-1]).astype(np.int64)
        return cls(vertices, np.interp(np.arange(corners[-1] + 1), corners, ends), corners)

    def tangent(self, distance: float) -> tuple[float, Floats, Floats]:
        """A point's distance from the last vertex, that vertex, and the direction of its side."""
        ends = self.distances[self.corners]
        vertex = int(np.searchsorted(ends, distance, side="right")) - 1
        side = min(vertex, len(ends) - 2)
        direction = (self.vertices[side + 1] - self.vertices[side]) / (ends[side + 1] - ends[side])
        return float(distance - ends[vertex]), self.vertices[vertex], direction

    @property
    def vectors(self) -> Floats:
        ends = self.distances[self.corners]
        return np.column_stack([np.interp(self.distances, ends, x) for x in self.vertices.T])


def point_count(name: str, count: object, least: int) -> int:
    if (number := integer(name, count, least)) > 10**6:
        raise InputError(f"{name} asks for {number:,} solves; a sweep takes at most a million")
    return number
