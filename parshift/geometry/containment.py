"""Whether arbitrary points lie in a domain or on its boundary. Points are (dim, n) arrays."""

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Bounds, Domain
from parshift.geometry.facets import Triangles
from parshift.geometry.inequalities.implicit import Implicit
from parshift.geometry.level_sets import level_sets
from parshift.geometry.nearest import Enclosure
from parshift.geometry.raster import Raster
from parshift.geometry.surface import Surface

PointTest: TypeAlias = Callable[[Floats], Mask]
"""For points within the bounding box. Those on the boundary may go either way."""

_SAMPLES = {1: 2, 2: 128, 3: 32}
"""By dimension, along each axis of the box. They show the way into a sharp corner."""
_DIAGONAL = np.array([1, 1.3, 1.7])
"""Unequal, so that it runs along no likely wall."""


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
