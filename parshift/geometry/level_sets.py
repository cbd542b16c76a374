"""Which points a domain contains, and a solid as smooth functions whose zeros hold its boundary.

These functions are called levels. Which side of them is inside is left to the test at points, so a
level too many does no harm. Points are (dim, n) arrays.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.expressions.tree import Tree, evaluate_with_rounding
from parshift.frozen import frozen
from parshift.geometry.arcs import Enclosure
from parshift.geometry.conditions import LevelFunction, factors, from_expression, level_of
from parshift.geometry.domain import Bounds, Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import LEAST_TOLERANCE
from parshift.geometry.raster import Raster
from parshift.geometry.surface import Facets, Surface, Triangles

FEW_PLANES, MANY_PLANES = 150, 2000
"""The most for the level-set cutter in NumPy, and compiled. `splines/facets` has no limit."""
PointTest: TypeAlias = Callable[[Floats], Mask]
"""For points within the bounding box. Those on the boundary may go either way."""

_SAMPLES = {1: 2, 2: 128, 3: 32}
"""By dimension, along each axis of the box. They show the way into a sharp corner."""
_DIAGONAL = np.array([1, 1.3, 1.7])
"""Unequal, so that it runs along no likely wall."""


@frozen(eq=False)
class LevelSets:
    """The tests take (3, n) points within the bounding box, whose faces need no level."""

    contains: Callable[[Floats], Mask]
    is_slit: Callable[[Floats], Mask] = lambda points: np.zeros(points.shape[1], dtype=bool)
    """For points of a level that has the solid on both sides: whether a wall parts them."""
    trees: tuple[Tree, ...] = ()
    functions: tuple[LevelFunction, ...] = ()
    """The levels that are neither expressions nor planes."""
    planes: Floats = field(default_factory=lambda: np.empty((4, 0)))
    """The columns (n, c) of the levels n·x − c."""
    extents: Floats = field(default_factory=lambda: np.empty((2, 3, 0)))
    """The lower and the upper corner of a box around the part of each plane that matters."""
    uncertainty: float = 0.0
    """How far the true boundary may lie from the levels' zeros."""


def level_sets(domain: Domain, most_planes: int = FEW_PLANES) -> LevelSets:
    """ConvergenceError if the solid has no such description."""
    if isinstance(domain, Surface):
        facets = Facets(domain, most_planes)
        return LevelSets(
            facets.contains,
            facets.is_doubled,
            planes=facets.planes,
            extents=facets.extents,
            uncertainty=facets.uncertainty,
        )
    if isinstance(domain, Raster):
        return _of_voxels(domain)
    if isinstance(domain, Implicit) and domain.text is None:
        return _of_function(domain)
    expression = Expression(domain.inequality())
    # The two sides of a comparison count as equal within this distance, as they do on a grid.
    condition, distance = from_expression(expression), LEAST_TOLERANCE * longest_side(domain)
    return LevelSets(
        lambda points: condition.holds_at(list(points)),
        lambda points: evaluate_with_rounding(expression.tree, list(points), distance) == 0,
        smooth_parts(condition.trees),
    )


def smooth_parts(trees: Sequence[Tree]) -> tuple[Tree, ...]:
    """The factors of these levels, and further levels that follow the kinks in them."""
    found = [factor for tree in trees for factor in factors(tree)]
    kinks = [kink for factor in found for kink in breaks(factor)]
    return tuple(dict.fromkeys([*found, *(smooth_parts(kinks) if kinks else ())]))


def level_functions(levels: LevelSets, more: Sequence[Tree]) -> list[LevelFunction]:
    """All but the planes, with the levels of some more expressions."""
    trees = dict.fromkeys([*levels.trees, *smooth_parts(more)])
    return [*levels.functions, *map(level_of, trees)]


def returns_booleans(domain: Implicit) -> bool:
    """Of a domain that a Python function gives."""
    (level,) = domain.condition.levels
    probes = np.meshgrid(*(np.linspace(low, high, 7)[1:-1] for low, high in domain.bounds))
    return bool((np.abs(level(probes)) == 1).all())


def _of_function(domain: Implicit) -> LevelSets:
    (level,) = domain.condition.levels
    if returns_booleans(domain):
        raise ConvergenceError(
            "splines in a solid need a function that returns floats, negative inside, and this one "
            "returns booleans"
        )
    return LevelSets(point_test(domain), functions=(level,))


def _of_voxels(domain: Raster) -> LevelSets:
    if (blocks := domain.blocks()) is None:
        raise ConvergenceError(
            "splines need a voxel mask without grey levels"
            if domain.pixels.soft
            else "splines need a voxel mask that is made of a few boxes"
        )
    faces, is_inside = blocks
    axes = np.repeat(np.arange(3), [len(places) - 2 for places in faces])
    planes = np.vstack([np.eye(3)[:, axes], np.concatenate([places[1:-1] for places in faces])])

    def contains(points: Floats) -> Mask:
        places = [np.searchsorted(each[1:-1], x) for each, x in zip(faces, points, strict=True)]
        return np.asarray(is_inside[tuple(places[::-1])])

    extents = np.repeat(np.transpose(domain.bounds)[..., None], planes.shape[1], axis=2)
    return LevelSets(contains, planes=planes, extents=extents)


def point_test(domain: Domain) -> PointTest:
    if isinstance(domain, Implicit):
        return lambda points: domain.condition.holds_at(list(points))
    if isinstance(domain, Raster):
        return domain.contains
    if isinstance(domain, Surface):
        return Triangles(domain).contains
    if domain.dim == 1:
        return partial(in_intervals, domain.intervals())
    return Enclosure(domain.boundary()) if domain.dim == 2 else level_sets(domain).contains


def in_intervals(ends: Floats, points: Floats) -> Mask:
    return np.asarray(np.searchsorted(ends.ravel(), points[0]) % 2 == 1)


class Closure:
    """A set with its boundary. A point is on the boundary if moving it by `step` puts it inside."""

    def __init__(self, test: PointTest, bounds: Bounds, step: float) -> None:
        self._test, self._step = test, step
        self._low, self._high = np.transpose(bounds)[..., None]

    def is_near_box(self, points: Floats) -> Mask:
        reach = _DIAGONAL.max() * self._step
        return np.asarray(((points >= self._low - reach) & (points <= self._high + reach)).all(0))

    def find(
        self, points: Floats, label: Callable[[Floats], Integers] | None = None
    ) -> tuple[Integers, Floats]:
        """For each point, a label and a point inside that is at most a step or two away.

        The label is −1 outside, and otherwise 0 or what `label` gives for that point inside. If
        that is −1, another point is tried.
        """
        dim, labels, inner = len(points), np.full(points.shape[1], -1), points.copy()
        diagonals = np.array(list(itertools.product((-1, 1), repeat=dim))) * _DIAGONAL[:dim]
        left = np.arange(len(labels))
        for direction in (np.zeros(dim), *diagonals, None):
            if not len(left):
                break
            rest = points.take(left, 1)
            ways = self._inwards(rest) if direction is None else direction[:, None]
            moved = rest + self._step * ways
            at = np.flatnonzero(self._contains(moved))
            labels[left[at]] = label(moved.take(at, 1)) if label and len(at) else 0
            if ways.any():
                inner[:, left[at]] = moved[:, at]
            left = left[labels[left] < 0]
        return labels, inner

    def _contains(self, points: Floats) -> Mask:
        inside = np.asarray(((points > self._low) & (points < self._high)).all(axis=0))
        if inside.any():
            inside[inside] = self._test(points if inside.all() else points.compress(inside, 1))
        return inside

    def _inwards(self, points: Floats) -> Floats:
        """Towards the nearest sample inside. At a convex corner, that points into the set."""
        count = self._nearest.shape[1]
        cells = ((points - self._low) / (self._high - self._low) * count).astype(np.intp)
        ways = self._nearest[(slice(None), *np.clip(cells, 0, count - 1))] - points
        return np.asarray(2 * ways / np.maximum(np.abs(ways).max(axis=0), self._step))

    @cached_property
    def _nearest(self) -> Floats:
        """(dim, samples along x, ...): for each sample, the position of the nearest inside."""
        from scipy import ndimage

        shape = (_SAMPLES[len(self._low)],) * len(self._low)
        shares = (np.indices(shape).reshape(len(shape), -1) + 0.5) / shape[0]
        points = self._low + (self._high - self._low) * shares
        outside = ~self._contains(points).reshape(shape)
        nearest = ndimage.distance_transform_edt(outside, None, False, True)
        return np.asarray(points[:, np.ravel_multi_index(nearest, shape, mode="clip")])
