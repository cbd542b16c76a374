"""The `Quadrature` of a line or a plane. Nothing here communicates."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import Boundary
from parshift.problem.walls.conditions import Kind
from parshift.splines.elements import Elements, Walls, batches
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.rules import Rule

_WALL_DEPTH_ULPS = 8
"""A coefficient is evaluated this far inside a wall, since it may be undefined outside."""
_INTERFACE_DEPTH = 64
"""The same, in multiples of the error in an interface's position."""
_CORNER_DEPTH = 16
"""At a corner, it is evaluated this many times as far along the bisector of its wedge."""
_PENALTY_AT_CORNERS = 4
"""A factor on Nitsche's penalty. For its energy, a corner function has more flux than a spline."""


class PlaneQuadrature(Quadrature):
    """On a line too. The cutter has placed the points along x, and all those of the walls."""

    elements: Elements

    def surfaces(self, chosen: Mask, count: int) -> Iterator[tuple[SurfacePoints, ...]]:
        walls = self.elements.walls
        outer = walls[self.shape.kinds[walls.piece] != Kind.INTERFACE]
        for sides in ([outer], self.elements.interfaces):
            rows = _ascending(sides[0].element, chosen)
            for part in batches(len(rows), walls.x.shape[1] * (self.degree + 1)):
                yield tuple(self.surface(side[rows[part]]) for side in sides)

    @cached_property
    def _banks(self) -> list[tuple[Rule, Integers]]:
        at = self.surface(self.elements.walls)
        return [(at.rule, at.kinds)] if len(at.rule) else []

    def measure_thicknesses(
        self, wall_sizes: Floats, from_owners: Callable[[Floats], Floats]
    ) -> None:
        super().measure_thicknesses(wall_sizes, from_owners)
        if self.corners:
            self.thicknesses.of_element[self.corners.is_at_corner] /= _PENALTY_AT_CORNERS

    def behind(self, points: Floats, normals: Floats) -> Floats:
        return np.asarray(points - self._depth * normals)

    def off_corners(self, at: Points) -> Floats:
        # Without corner functions, a sliver there holds too little energy for its side to matter.
        if self.corners is None:
            return at.inside
        steps = _CORNER_DEPTH * self._depth * at.spread(self.corners.bisectors[at.element])
        if isinstance(at, SurfacePoints):  # Further out, a step might cross the wall.
            distances = self.corners.distances(at.rule) * at.sides.min(axis=0)
            steps = steps * (distances < _CORNER_DEPTH**2 * self._depth)
        return np.asarray(at.inside + np.array([steps.real, steps.imag]))

    @cached_property
    def _depth(self) -> float:
        mesh, shape = self.elements.mesh, self.shape
        depth = _WALL_DEPTH_ULPS * np.spacing(float(max(mesh.shape))) * max(mesh.lattice.spacing)
        ulp = np.spacing(np.abs(self.problem.domain.bounds).max())
        depth = max(depth, 2 * ulp)  # Far from the origin, a smaller step would round to nothing.
        if (shape.kinds == Kind.INTERFACE).any():
            depth += _INTERFACE_DEPTH * max(getattr(shape, "uncertainty", 0.0), ulp)
        return float(depth)

    @cached_property
    def _is_uncut(self) -> Mask:
        return np.bincount(self.elements.whole, minlength=len(self.elements)) > 0

    def _volume_rules(self, chosen: Mask, count: int, curved: int) -> Iterator[Rule]:
        rows = _ascending(self.elements.regions.element, chosen)
        for part in batches(len(rows), self.elements.regions.x.shape[1] * count):
            regions = self.elements.regions[rows[part]]
            if self.dim == 1:
                yield Rule(regions.element, (0,), [regions.x], regions.weight)
            else:
                y, weights = regions.points(count)
                yield Rule(regions.element, (0, 1), [regions.x, y], weights)

    def surface(self, walls: Walls) -> SurfacePoints:
        kinds, shape = self.shape.kinds[walls.piece, None], self.shape
        if not isinstance(shape, Boundary):
            rule = Rule(walls.element, (0,), [walls.x], walls.normal_x[None])
            return SurfacePoints(self, rule, kinds)
        areas = np.array([walls.normal_x, walls.normal_y])[..., None]
        rule = Rule(walls.element, (0, 1), [walls.x, walls.y[..., None]], areas)
        extents = shape.wall_sizes[walls.piece, None, None]
        return SurfacePoints(self, rule, kinds[..., None], extents)


def _ascending(element: Integers, chosen: Mask) -> Integers:
    """Where the chosen elements are in a list of elements, in ascending order of them."""
    at = np.flatnonzero(chosen[element])
    return at[np.argsort(element[at], kind="stable")]
