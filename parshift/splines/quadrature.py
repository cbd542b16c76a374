"""One rank's quadrature rules in the problem's own units, with the coefficients at their points.

Nothing here communicates.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.sampling import evaluate
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import Kind
from parshift.splines.design import SplineDesign
from parshift.splines.elements import Elements, Regions, Walls
from parshift.splines.integrals import Integrals, gauss_count

_ENTRIES_AT_ONCE = 1 << 19
"""Of the arrays that one batch of elements needs. Time and memory only."""
_WALL_DEPTH_ULPS = 8
"""A coefficient is evaluated this far inside a wall, since it may be undefined outside."""
_INTERFACE_DEPTH = 64
"""The same, in multiples of the error in an interface's position."""


class VolumePoints(NamedTuple):
    """Those of some regions. The arrays broadcast to (groups, lines, points on a line)."""

    x: Floats
    y: Floats
    """In the coordinates of their cells."""
    weights: Floats
    """In a radial problem they include the area of the sphere."""
    width: Floats
    height: Floats
    potential: Floats
    density: Floats
    diffusion: Floats


class Quadrature(Integrals):
    """In one and two dimensions."""

    elements: Elements

    def __init__(
        self, problem: Problem, elements: Elements, own: range, design: SplineDesign
    ) -> None:
        super().__init__(problem, elements, own, design)
        self.shape = shape = design.shape
        self._wall_depth = _WALL_DEPTH_ULPS * np.spacing(float(max(elements.mesh.shape)))
        if (shape.kinds == Kind.INTERFACE).any():  # The point must be on the right side of it.
            ulp = np.spacing(np.abs(problem.domain.bounds).max())
            blur = _INTERFACE_DEPTH * max(getattr(shape, "uncertainty", 0.0), ulp)
            self._wall_depth += blur / min(elements.mesh.lattice.spacing)
        self.whole = elements.whole[self.places(elements.whole)]
        self.regions = elements.regions[self.places(elements.regions.element)]
        self.walls = elements.walls[self.places(elements.walls.element)]
        self.wall_elements = self.walls.element

    def batches(self, count: int, entries: int | None = None) -> Iterator[slice]:
        """Slices of `count` groups, each of which takes this many entries; by default a matrix."""
        entries = entries or math.prod(degree + 1 for degree in self.degrees) ** 2
        size = max(1, _ENTRIES_AT_ONCE // entries)
        return (slice(start, start + size) for start in range(0, count, size))

    def whole_cells(self, element: Integers) -> Regions:
        return Regions.whole_cells(element, gauss_count(self.problem, self.degree + 2))

    def sides(self, element: Integers, axes: int) -> list[Floats]:
        """The cells' widths and heights, along the first of this many axes."""
        sides = self.elements.mesh.sides(self.elements.levels[element])
        return [side.reshape(-1, *[1] * (axes - 1)) for side in sides]

    def points(self, regions: Regions, exact_for_splines: bool = False) -> VolumePoints:
        """Lines have one point more than products of splines need, unless that is enough."""
        dim, element = self.elements.mesh.dim, regions.element
        count = self.degrees[1] + (1 if exact_for_splines else dim)
        y, weights = regions.points(gauss_count(self.problem, count) if dim == 2 else count)
        x, (width, height) = regions.x[..., None], self.sides(element, 3)
        weights = weights * width * height * self.sphere_areas(element, x, y)
        given = (self._coefficient(name, element, x, y) for name in VolumePoints._fields[-3:])
        return VolumePoints(x, y, weights, width, height, *given)

    def evaluate(
        self, name: str, function: Coefficient, element: Integers, x: Floats, y: Floats
    ) -> Floats:
        """A function of position at points of some elements. Errors call it `name`."""
        points = self.elements.positions(element, x, y)
        positive = name in ("density", "diffusion")
        values = evaluate(name, function, [axis.ravel() for axis in points], positive)
        return values.reshape(points[0].shape)

    def wall_normals(self, walls: Walls) -> tuple[Floats, Floats]:
        """Outward, and as long as the weights of the walls' points in the problem's units."""
        width, height = self.sides(walls.element, 2)
        return walls.normal_x * height, walls.normal_y * width

    def wall_lengths(self, walls: Walls) -> Floats:
        return np.asarray(np.hypot(*self.wall_normals(walls)))

    def wall_diffusion(self, walls: Walls) -> Floats:
        """In a radial problem it includes the area of the sphere."""
        depth = self._wall_depth * 2.0 ** self.elements.levels[walls.element, None]
        depth = depth / np.maximum(np.hypot(walls.normal_x, walls.normal_y), 1e-300)
        inside = walls.element, walls.x - depth * walls.normal_x, walls.y - depth * walls.normal_y
        return self._coefficient("diffusion", *inside) * self.sphere_areas(*inside)

    def wall_alpha(self, walls: Walls, is_free: Mask) -> Floats:
        """The Robin coefficient, and 0 on the other walls. It too includes a sphere's area."""
        alpha, conditions = np.zeros(walls.x.shape), self.problem.walls
        if conditions.robin is not None and is_free.any():
            at = walls.element[is_free], walls.x[is_free], walls.y[is_free]
            points = [axis.ravel() for axis in self.elements.positions(*at)]
            values = conditions.alpha(self.problem.domain, points).reshape(at[1].shape)
            alpha[is_free] = values * self.sphere_areas(*at)
        return alpha

    def _coefficient(self, name: str, element: Integers, x: Floats, y: Floats) -> Floats:
        if (function := getattr(self.problem, name)) is None:
            shape = np.broadcast_shapes(x.shape, y.shape)
            return np.broadcast_to(float(name != "potential"), shape)
        return self.evaluate(name, function, element, x, y)

    def sphere_areas(self, element: Integers, x: Floats, y: Floats) -> Floats:
        if self.radial is None:
            return np.ones(())
        return self.radial.sphere_areas(self.elements.positions(element, x, y)[0])
