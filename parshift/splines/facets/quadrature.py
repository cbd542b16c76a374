"""The `Quadrature` of a solid that triangles bound. Nothing here communicates.

A patch that is a small part of its element gets few points, so that a triangle costs far less than
a cell does. The weights are all positive.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.splines.elements import batches
from parshift.splines.facets import patches
from parshift.splines.facets.cutting import FacetElements
from parshift.splines.polygons.kernels import Patches
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.rules import Rule

_DEPTH = 16
"""A coefficient is evaluated this many times the solid's blur behind a wall."""
_ERROR_SHARE = 1e-2
"""Of the splines' error: what a rule with fewer points may add on a small patch."""
_FEWEST_IN_VOLUMES, _FEWEST_ON_WALLS, _FEWEST_FOR_COEFFICIENTS = 2, 3, 4
"""Along a span. A mode that can't follow the facets of a wall is a parabola on each, whose square
the indicator needs. It also takes a coefficient's slope and its roughness from the points."""


class FacetQuadrature(Quadrature):
    elements: FacetElements
    # The test of the rules would also show where a surface that crosses itself was cut wrongly.
    is_exact = False

    def surfaces(self, chosen: Mask, count: int) -> Iterator[tuple[SurfacePoints, ...]]:
        walls, normals = self.elements.walls, self.elements.normals
        counts = self._counts(self._reaches[1], _FEWEST_ON_WALLS, count)
        for at, axis, base in _alike(walls, chosen, counts, 4):
            rule = patches.wall_rule(walls.take(at), normals[at], axis, base)
            yield (self._wall(rule, walls.source[at, None, None, None]),)

    def _volume_rules(self, chosen: Mask, count: int, curved: int) -> Iterator[Rule]:
        prisms = self.elements.volumes
        counts = self._counts(self._reaches[0], _FEWEST_IN_VOLUMES, max(count, curved))
        counts[self._is_box] = np.minimum(counts[self._is_box], count)
        for at, axis, base in _alike(prisms, chosen, counts, count):
            yield patches.volume_rule(prisms.take(at), axis, base, count)

    @property
    def _is_uncut(self) -> Mask:
        return self.elements.is_whole

    @cached_property
    def _is_box(self) -> Mask:
        """Whether a prism's bounds are constant."""
        bounds = self.elements.volumes.bounds
        steps = bounds[:, [2, 3, 6, 6, 6, 10, 10, 10]] - bounds[:, [4, 5, 7, 8, 9, 11, 12, 13]]
        return np.asarray((np.abs(steps) < 1e-13).all(axis=1))

    @cached_property
    def _reaches(self) -> tuple[Floats, Floats]:
        return patches.reaches(self.elements.volumes), patches.reaches(self.elements.walls)

    def _counts(self, reaches: Floats, fewest: int, most: int) -> Integers:
        """The points along the sides of patches that reach over these shares of their elements.

        For a wave with one radian in each cell, splines err by (2π)^−2p. On its square, Gauss's n
        points err by (2 reach)^2n n!⁴ / ((2n + 1) (2n)!³).
        """
        if self.problem.has_coefficients or self.problem.walls.robin is not None:
            fewest = _FEWEST_FOR_COEFFICIENTS
        allowed = _ERROR_SHARE * (2 * math.pi) ** (-2 * self.degree)
        counts = np.full(len(reaches), most)
        for n in range(most - 1, fewest - 1, -1):
            constant = math.factorial(n) ** 4 / ((2 * n + 1) * math.factorial(2 * n) ** 3)
            # The points must also tell all the splines of the element apart.
            longest = min((allowed / constant) ** (1 / (2 * n)) / 2, (n / most) ** 2)
            counts[reaches <= longest] = n
        return counts

    @cached_property
    def _banks(self) -> list[tuple[Rule, Integers]]:
        every = np.ones(len(self.elements), dtype=bool)
        return [
            (at.rule, at.kinds)
            for (at,) in self.surfaces(every, 2 if self.problem.walls.are_mixed else 1)
        ]

    def moved(self, points: Floats) -> Floats:
        return np.asarray(np.clip(points.T, *self.elements.solid.box).T)

    def behind(self, points: Floats, normals: Floats) -> Floats:
        return self.moved(points - _DEPTH * self.elements.solid.blur * normals)

    def _wall(self, rule: Rule, sources: Integers) -> SurfacePoints:
        conditions, kinds = self.problem.walls, self.shape.kinds
        if conditions.are_mixed:
            points = list(Points(self, rule).positions.reshape(3, -1))
            kinds = conditions.wall_kinds(self.problem.domain, points).reshape(rule.shape)
        for axis, _, kind in conditions.mirrors(self.problem.domain):
            kinds = np.where((-1 - sources) // 2 == axis, kind, kinds)
        widths = self.elements.solid.shells.widths[np.maximum(sources, 0)]
        kinds = kinds + np.zeros_like(sources)
        return SurfacePoints(
            self, rule, kinds, np.where(sources < 0, np.inf, widths + self.elements.solid.blur)
        )


def _alike(
    some: Patches, chosen: Mask, counts: Integers, width: int
) -> Iterator[tuple[Integers, int, int]]:
    """Batches of the chosen elements' patches that have one axis and one count, and those two."""
    rows = np.flatnonzero(chosen[some.element])
    kinds = 3 * counts[rows] + some.axis[rows]
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        at, (count, axis) = rows[kinds == kind], divmod(kind, 3)
        yield from ((at[part], axis, count) for part in batches(len(at), count**2 * width))
