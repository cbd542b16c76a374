"""A solid bounded by triangles."""

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.bounds import check_bounds
from parshift.geometry.domain import Bounds
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.scanning import Crossings, ScannedDomain
from parshift.geometry.surfaces.piercing import Hits, pierce
from parshift.geometry.surfaces.shells import FILE_ROUNDING, smallest_features
from parshift.geometry.window import GridWindow

_MOST_VERTICES = 5000
_MOST_SNAP = 1e-2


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
        vertices = self.vertices if len(self.vertices) <= _MOST_VERTICES else None
        shell, creases = smallest_features(self.vertices, self.faces)
        return Landmarks(vertices, hole=shell, detail=creases)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        lines, hits = self._hits(window, axis)
        return Crossings(lines, hits.positions)

    def passages(self, window: GridWindow) -> Crossings:
        lines, hits = self._hits(window, 0)
        return Crossings(lines[hits.passes], hits.positions[hits.passes])

    def _hits(self, window: GridWindow, axis: int) -> tuple[Integers, Hits]:
        one, other = window.across(axis)
        columns, rows = window.ranges[one], window.ranges[other]
        points = np.array([self._steps(window, each) for each in (axis, one, other)])
        hits = pierce(points, self.faces, columns, rows)
        lines = (hits.columns - columns.start) * window.stride(one)
        return np.add(lines, (hits.rows - rows.start) * window.stride(other)), hits

    def _steps(self, window: GridWindow, axis: int) -> Floats:
        """A vertex that misses a plane of nodes by the file's rounding is put on it."""
        low, high = self._bounds[axis]
        reach = min(FILE_ROUNDING * (high - low) / window.lattice.spacing[axis], _MOST_SNAP)
        steps = window.steps(axis, self.vertices[:, axis])
        return np.where(np.abs(steps - np.rint(steps)) <= reach, np.rint(steps), steps)
