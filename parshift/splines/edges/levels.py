"""The surfaces whose intersections may be edges of a solid, each as the zeros of a function.

As in `splines/solid`, such a level-set function is called a level. It has nothing to do with the
levels of a mesh.
"""

from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Domain
from parshift.geometry.surface import Surface, area_vectors
from parshift.problem.walls.solid import Solid

CELLS = 24
"""Along each side of the box, in the search. A smaller feature is left to the error indicator."""
_RESOLUTION = 3e-5
"""Of the solid's size: edges are followed to this distance, and examined at it."""
_OFFSETS = np.array([[0.2718], [0.3141], [0.1618]])
"""In cells. They keep the nodes of the search off any surface with round numbers."""


class Levels:
    """First the solid's functions, then planes. Points are (3, n).

    The first `count` reach through the whole box. Any others are the planes of a surface's
    triangles, in their order, and each matters only on its triangle.
    """

    def __init__(self, solid: Solid, domain: Domain) -> None:
        self.solid, self.functions = solid, solid.functions
        self.resolution = max(_RESOLUTION * solid.size, 1e4 * solid.blur)
        self._low, self._high = solid.box[..., None]
        axes = np.eye(3)
        planes = [np.append(axes[axis], at) for axis, at, _ in solid.walls.mirrors(domain)]
        own = np.empty((4, 0))
        if isinstance(domain, Surface):
            normals = area_vectors(domain.vertices, domain.faces).T
            normals /= np.maximum(np.linalg.norm(normals, axis=0), 1e-300)
            own = np.vstack([normals, (normals * domain.vertices[domain.faces[:, 0]].T).sum(0)])
        else:
            planes += [np.append(axes[k], at) for k in range(3) for at in solid.box[:, k]]
            planes += list(solid.sets.planes.T)
        self.count = len(self.functions) + len(planes)
        self._planes = np.hstack([np.reshape(planes, (-1, 4)).T, own])

    def of(self, level: int, points: Floats) -> Floats:
        """A function may be undefined beyond the box, so there it takes the nearest value."""
        if level < len(self.functions):
            sides = zip(points, *self.solid.box, strict=True)
            return self.functions[level]([np.minimum(np.maximum(x, a), b) for x, a, b in sides])
        plane = self._planes[:, level - len(self.functions)]
        return np.asarray(np.tensordot(plane[:3], points, 1) - plane[3])

    def every(self, points: Floats) -> Floats:
        """(count, n): the values of the levels that reach through the whole box."""
        values = [self.of(level, points) for level in range(self.count)]
        return np.reshape(values, (self.count, *points.shape[1:]))

    def each(self, level: Integers, points: Floats) -> Floats:
        """The values at (3, n, ...) points, with a level of its own for each of the n rows."""
        values, is_plane = np.empty(points.shape[1:]), level >= len(self.functions)
        for number in np.flatnonzero(np.bincount(level[~is_plane])):
            at = np.flatnonzero(level == number)
            values[at] = self.of(number, points[:, at])
        planes = self._planes[:, level[is_plane] - len(self.functions)]
        planes = planes.reshape(planes.shape + (1,) * (points.ndim - 2))
        values[is_plane] = (planes[:3] * points[:, is_plane]).sum(axis=0) - planes[3]
        return values

    def linearised(self, level: Integers, points: Floats) -> tuple[Floats, Floats]:
        """The values and the gradients, of one level at each point."""
        step = self.resolution / 100
        inner = np.minimum(np.maximum(points, self._low), self._high - step)
        values = self.each(level, inner[..., None] + step * np.eye(3, 4, 1)[:, None]).T
        gradients = (values[1:] - values[0]) / step
        return values[0] + (gradients * (points - inner)).sum(axis=0), gradients

    def holds(self, points: Floats) -> Mask:
        """Whether the part of the solid that is solved on contains each point."""
        is_within = (points > self._low) & (points < self._high)
        mirrored = list(self.solid.walls.mirrored)
        is_within[mirrored] &= (points < (self._low + self._high) / 2)[mirrored]
        inside = is_within.all(axis=0)
        if inside.any():
            inside[inside] = self.solid.sets.contains(points[:, inside])
        return np.asarray(inside)

    def nodes(self, indices: Integers | Floats) -> Floats:
        """Those of the search, which reach just beyond the box, from (3, n) indices."""
        sides = self._high - self._low
        margins = 1e-2 * _OFFSETS
        shares = (indices + _OFFSETS * (indices % CELLS > 0)) / CELLS
        return np.asarray(self._low + sides * (shares * (1 + 3 * margins) - margins))

    @cached_property
    def samples(self) -> Floats:
        """(count, x, y, z): the values at those nodes."""
        shape = (CELLS + 1,) * 3
        return self.every(self.nodes(np.indices(shape).reshape(3, -1))).reshape(-1, *shape)

    @cached_property
    def crosses(self) -> Mask:
        """(count, x, y, z): whether each level changes sign in each cell of the search."""
        some = every = self.samples < 0
        for _ in range(3):
            some = np.moveaxis(some[:, 1:] | some[:, :-1], 1, 3)
            every = np.moveaxis(every[:, 1:] & every[:, :-1], 1, 3)
        return some & ~every

    @cached_property
    def slopes(self) -> Floats:
        """For each level, about the largest length of its gradient."""
        steps = (self._high - self._low).ravel() / CELLS
        rises = [
            np.fmax.reduce(np.abs(np.diff(self.samples, axis=k + 1)), axis=(1, 2, 3)) / steps[k]
            for k in range(3)
        ]
        return np.asarray(np.linalg.norm(rises, axis=0))
