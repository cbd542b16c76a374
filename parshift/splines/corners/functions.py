"""The corner functions of a space: what defines them, and their record in a file."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from parshift.arrays import Floats, Integers
from parshift.frozen import frozen
from parshift.geometry.graphs import Points, as_points
from parshift.splines.mesh import Cells, Mesh

_INTEGERS = ("levels", "radii", "corner")


@frozen(eq=False)
class CornerFunctions:
    """In each sector of its corner, a function has s = size · r^P cos(Mθ + phase).

    r is the distance from the corner, in widths of a cell of the corner's level. The patch of a
    corner is a square of those cells around the nearest node, and its functions vanish beyond it.
    """

    points: Floats
    """(corners, 2)."""
    levels: Integers
    radii: Integers
    """Half the side of each patch, in cells."""
    bounds: Floats
    """(corners, sectors + 1, terms): the angles θ(r) of the curves between which the sectors lie,
    anticlockwise. They are Chebyshev series for r from 0 to `reaches`. Within the patch, these
    curves lie in walls, in interfaces or outside the domain, so θ may jump across them."""
    reaches: Floats
    """In the problem's units."""
    middles: Floats
    """(corners, sectors): the angle of the middle of each sector's material, at the corner."""
    corner: Integers
    """Of each function, ascending."""
    powers: Floats
    """(functions, 2): P and M. Their difference is an even whole number."""
    amplitudes: Floats
    """(functions, sectors, 2): the size and the phase."""

    @classmethod
    def none(cls) -> "CornerFunctions":
        whole, reals = np.empty(0, np.int64), np.empty(0)
        of_corners = np.empty((0, 2)), whole, whole, np.empty((0, 2, 1)), reals, np.empty((0, 1))
        return cls(*of_corners, whole, np.empty((0, 2)), np.empty((0, 1, 2)))

    def __len__(self) -> int:
        return len(self.corner)

    def record(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], mesh: Mesh) -> "CornerFunctions":
        """ValueError if its parts do not fit each other or the mesh."""
        kinds = {x.name: np.int64 if x.name in _INTEGERS else np.float64 for x in fields(cls)}
        arrays: dict[str, Any] = {name: np.array(record[name], kinds[name]) for name in kinds}
        found = cls(**arrays)
        (corners, sectors), count = found.middles.shape, len(found)
        terms = found.bounds.shape[-1]
        shapes = [(corners, 2), (corners,), (corners,), (corners, sectors + 1, terms), (corners,)]
        shapes += [(corners, sectors), (count,), (count, 2), (count, sectors, 2)]
        if not (
            mesh.dim == 2
            and [each.shape for each in arrays.values()] == shapes
            and all(np.isfinite(each).all() for each in arrays.values())
            and np.array_equal(np.unique(found.corner), np.arange(corners))
            and ((found.levels >= 0) & (found.levels <= len(mesh.refined))).all()
            and ((found.radii > 1) & (found.radii < 64)).all()
        ):
            raise ValueError("/splines/corners does not describe corner functions")
        return found

    def places(self, mesh: Mesh) -> Points:
        """Of the corners, in grid units."""
        return as_points(mesh.to_grid_units(list(self.points.T)).T)

    def nodes(self, mesh: Mesh) -> Cells:
        """The middles of the patches, in cells of their levels."""
        units = mesh.to_grid_units(list(self.points.T))
        return np.rint(units * 2.0**self.levels).astype(np.int64).T

    def names(self, mesh: Mesh) -> Integers:
        """For each function, its level and its node."""
        if not len(self):
            return np.empty((0, 1 + mesh.dim), np.int64)
        return np.column_stack([self.levels, self.nodes(mesh)])[self.corner]

    def homes(self, mesh: Mesh) -> Cells:
        """For each function, the cell of level 0 whose rank owns it."""
        names = self.names(mesh)
        cells = mesh.cells((names[:, 1:] >> names[:, :1]).T)
        return np.asarray(np.clip(cells, 0, np.subtract(mesh.shape, 1)))

    def keys(self, mesh: Mesh) -> Floats:
        """As `keys.py` describes them."""
        names = self.names(mesh)
        shapes = np.zeros(names.shape)
        shapes[:, 0], shapes[:, -1] = np.arange(len(self)), -self.radii[self.corner]
        return np.hstack([names, shapes])

    def cells_to_halve(self, mesh: Mesh) -> list[Cells]:
        """For each level. A patch must have no cell that is coarser than its own."""
        nodes, marked = self.nodes(mesh), []
        for level in range(1, self.levels.max(initial=0) + 1):
            cubes = [nodes[:0]]
            for radius in np.unique(self.radii[self.levels == level]):
                lowest = nodes[(self.levels == level) & (self.radii == radius)] - radius
                cubes += [mesh.cubes((lowest + k) >> 1, radius) for k in (0, 1, [0, 1], [1, 0])]
            marked.append(np.concatenate(cubes))
        return marked

    def bounds_at(self, corner: Integers, distances: Floats) -> Floats:
        """(sectors + 1, points): the angles at some distances from some corners."""
        shares = np.minimum(distances / self.reaches[corner], 1)
        return np.asarray(chebyshev.chebval(2 * shares - 1, self.bounds[corner].T, tensor=False))
