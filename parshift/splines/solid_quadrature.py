"""The `Quadrature` of a solid that level-set functions bound. Nothing here communicates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.problem.walls.conditions import Kind
from parshift.splines.elements import batches
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.rules import Rule
from parshift.splines.solid.cutting import SolidElements, Surfaces
from parshift.splines.solid.patches import AnyPatches

_SOLID_DEPTH = 16
"""A coefficient is evaluated this many times the solid's blur behind a wall or an interface."""


class SolidQuadrature(Quadrature):
    elements: SolidElements
    is_exact = False

    def surfaces(self, chosen: Mask, count: int) -> Iterator[tuple[SurfacePoints, ...]]:
        for surfaces in self.elements.surfaces:
            rows = np.flatnonzero(chosen[surfaces.element])
            for part in batches(len(rows), 4 * count**2):
                yield from self._surfaces(surfaces.take(rows[part]), count)

    @cached_property
    def _banks(self) -> list[tuple[Rule, Integers]]:
        every = np.ones(len(self.elements), dtype=bool)
        return [(at.rule, at.kinds) for sides in self.surfaces(every, 2) for at in sides]

    @property
    def _is_uncut(self) -> Mask:
        return self.elements.is_whole

    def moved(self, points: Floats) -> Floats:
        return self._in_box(self.elements.solid.perturbed(points))

    def behind(self, points: Floats, normals: Floats) -> Floats:
        return self._in_box(points - _SOLID_DEPTH * self.elements.solid.blur * normals)

    def _in_box(self, points: Floats) -> Floats:
        return np.asarray(np.clip(points.T, *self.elements.solid.box).T)

    def _volume_rules(self, chosen: Mask, count: int, curved: int) -> Iterator[Rule]:
        volumes, owner = self.elements.volumes, self.elements.owner
        at = np.flatnonzero(chosen[owner])
        is_box = volumes[at].is_box
        for rows, base in ((at[is_box], count), (at[~is_box], max(count, curved))):
            for part in (rows[each] for each in batches(len(rows), base**2 * count)):
                found = volumes[part].rules(self.elements, owner[part], (base, base, count))
                yield from (rule for _, rule in found)

    def _surfaces(self, surfaces: Surfaces, count: int) -> Iterator[tuple[SurfacePoints, ...]]:
        patches, element, outward, other = surfaces
        mirrors, interface = self._mirror_kinds(patches), np.array(Kind.INTERFACE)
        for at, rule in patches.rules(self.elements, element, (count, count, 1), is_surface=True):
            rule.weights[...] *= outward[at, None, None, None]
            if (is_wall := other[at] < 0).any():
                walls = rule if is_wall.all() else rule[is_wall]
                yield (self._wall(walls, mirrors[at[is_wall], None, None, None]),)
            if len(near := rule[~is_wall]):
                far = replace(near, element=other[at[~is_wall]], weights=-near.weights)
                yield SurfacePoints(self, near, interface), SurfacePoints(self, far, interface)

    def _wall(self, rule: Rule, mirrors: Integers) -> SurfacePoints:
        conditions, kinds = self.problem.walls, self.shape.kinds
        if conditions.are_mixed:
            points = list(Points(self, rule).positions.reshape(3, -1))
            kinds = conditions.wall_kinds(self.problem.domain, points).reshape(rule.shape)
        return SurfacePoints(self, rule, np.where(mirrors < 0, kinds, mirrors))

    def _mirror_kinds(self, patches: AnyPatches) -> Integers:
        """That of the mirror in which each patch lies, or −1. Periodic faces are mirrors too."""
        conditions, span = self.problem.walls, patches.height
        kinds = np.full(len(patches), -1)
        for axis, _, kind in conditions.mirrors(self.problem.domain):
            ends = [self.elements.mesh.shape[axis] / 2, *[0] * (axis in conditions.periodic)]
            kinds[(span.axis == axis) & (span.low == span.high) & np.isin(span.low, ends)] = kind
        return kinds
