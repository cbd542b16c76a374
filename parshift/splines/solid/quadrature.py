"""The `Quadrature` of a solid. Nothing here communicates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.problem.walls.conditions import Kind
from parshift.splines.quadrature import Points, Quadrature, Surface, batches
from parshift.splines.rules import Rule
from parshift.splines.solid.cutting import Sheets, SolidElements
from parshift.splines.solid.patches import Patches
from parshift.splines.solid.rules import patch_rules, vector_areas

_DEPTH = 16
"""A coefficient is evaluated this many times the solid's blur behind a wall or an interface."""


class SolidQuadrature(Quadrature):
    elements: SolidElements
    is_exact = False

    def surfaces(self, chosen: Mask, count: int) -> Iterator[tuple[Surface, ...]]:
        for sheets in self.elements.sheets:
            rows = np.flatnonzero(chosen[sheets.element])
            for part in batches(len(rows), count**2 * (self.degree + 1)):
                yield from self._surfaces(sheets.take(rows[part]), count)

    @cached_property
    def _banks(self) -> list[tuple[Rule, Integers]]:
        every = np.ones(len(self.elements), dtype=bool)
        return [(at.rule, at.kinds) for sides in self.surfaces(every, 2) for at in sides]

    def moved(self, points: Floats) -> Floats:
        return self._in_box(self.elements.solid.perturbed(points))

    def behind(self, points: Floats, normals: Floats) -> Floats:
        return self._in_box(points - _DEPTH * self.elements.solid.blur * normals)

    def _in_box(self, points: Floats) -> Floats:
        return np.asarray(np.clip(points.T, *self.elements.solid.box).T)

    def _volume_rules(self, chosen: Mask, count: int, curved: int) -> Iterator[Rule]:
        volumes, owner = self.elements.volumes, self.elements.owner
        at = np.flatnonzero(chosen[owner])
        is_box = volumes[at].is_box
        for rows, base in ((at[is_box], count), (at[~is_box], max(count, curved))):
            for part in (rows[each] for each in batches(len(rows), base**2 * count)):
                found = patch_rules(self.elements, volumes[part], owner[part], (base, base, count))
                yield from (rule for _, rule in found)

    def _surfaces(self, sheets: Sheets, count: int) -> Iterator[tuple[Surface, ...]]:
        mirrors = self._mirror_kinds(sheets.patches)
        for at, rule in patch_rules(
            self.elements, sheets.patches, sheets.element, (count, count, 1), 2
        ):
            rule = replace(rule, weights=vector_areas(rule) * sheets.outward[at, None, None, None])
            is_wall = sheets.other[at] < 0
            if is_wall.any():
                yield (self._wall(rule[is_wall], mirrors[at[is_wall], None, None, None]),)
            if len(near := rule[~is_wall]):
                far = replace(near, element=sheets.other[at[~is_wall]], weights=-near.weights)
                yield tuple(Surface(self, side, np.array(Kind.INTERFACE)) for side in (near, far))

    def _wall(self, rule: Rule, mirrors: Integers) -> Surface:
        conditions, kinds = self.problem.walls, self.shape.kinds
        if conditions.are_mixed:
            points = list(Points(self, rule).positions.reshape(3, -1))
            kinds = conditions.wall_kinds(self.problem.domain, points).reshape(rule.shape)
        return Surface(self, rule, np.where(mirrors < 0, kinds, mirrors))

    def _mirror_kinds(self, patches: Patches) -> Integers:
        """That of the mirror in which each patch lies, or −1. Periodic faces are mirrors too."""
        conditions, span = self.problem.walls, patches.spans[2]
        kinds = np.full(len(patches), -1)
        for axis, _, kind in conditions.mirrors(self.problem.domain):
            ends = [self.elements.mesh.shape[axis] / 2, *[0] * (axis in conditions.periodic)]
            kinds[(span.axis == axis) & (span.low == span.high) & np.isin(span.low, ends)] = kind
        return kinds
