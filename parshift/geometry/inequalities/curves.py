"""What a survey of the box tells of an inequality's curved comparisons."""

import math
from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.domain import Bounds
from parshift.geometry.inequalities.conditions import Condition, Level

_NODES = {1: 4096, 2: 256, 3: 48}
_SHARPEST_TURN = 0.3
"""Radians from one node to the next, on a boundary that counts as smooth."""
_ZOOMS = 5
_NEWTON_STEPS = 8
_TANGENT = 1e-3
_MOST_CROSSINGS = 200


class Survey:
    """One level on the centres of a box's cells. Arrays run x first."""

    def __init__(self, level: Level, bounds: Bounds) -> None:
        count = _NODES[len(bounds)]
        self.level, self.bounds = level, bounds
        self.steps = np.ptp(bounds, axis=1) / count
        axes = [low + (np.arange(count) + 0.5) / count * (high - low) for low, high in bounds]
        self.points = np.array(np.meshgrid(*axes, indexing="ij"))
        self.values = level(list(self.points)) * np.ones(self.points.shape[1:])
        self.near_zero = _beside_a_change(self.values < 0)

    def is_smooth(self) -> bool:
        """Whether the zero set is seen, and has no kink, jump or cusp."""
        with np.errstate(all="ignore"):
            slopes = [np.gradient(self.values, axis=axis) for axis in range(self.values.ndim)]
            bends = [np.gradient(s, axis=axis) for s in slopes for axis in range(len(slopes))]
            turns = np.abs(bends).max(axis=0) / np.linalg.norm(slopes, axis=0)
        seen = self.near_zero.any() and np.isfinite(self.values).all()
        return bool(seen and (turns[self.near_zero] < _SHARPEST_TURN).all())

    def hole(self, condition: Condition, zooms: int = _ZOOMS) -> float:
        """The size of the smallest island of one sign that is cut out of the domain."""
        from scipy import ndimage

        if not self.near_zero.any():
            return self._closer().hole(condition, zooms - 1) if zooms else math.inf
        points = list(self.points)
        inside = condition.holds([each(points) + 0 * points[0] for each in condition.levels])
        size = math.inf
        for side in (self.values < 0, self.values >= 0):
            labels, _ = ndimage.label(side, np.ones((3,) * side.ndim))
            for number, box in enumerate(ndimage.find_objects(labels)[:_MOST_CROSSINGS], 1):
                if all(part.start > 0 and part.stop < len(side) for part in box):
                    around = tuple(slice(part.start - 1, part.stop + 1) for part in box)
                    if inside[around].any() and not inside[box][labels[box] == number].any():
                        extent = float((labels[box].shape * self.steps).max())
                        if extent < size and self._is_island(labels == number):
                            size = extent
        return size

    def _is_island(self, cells: Mask) -> bool:
        """The tip of a sharp notch breaks into islands too, which a closer look joins up."""
        from scipy import ndimage

        points = self.points[:, cells]
        closer = self._around(points.min(axis=1), points.max(axis=1))
        side = (closer.values < 0) == (self.values[cells][0] < 0)
        labels, _ = ndimage.label(side, np.ones((3,) * side.ndim))
        offsets = (points.T - np.transpose(closer.bounds)[0]) / closer.steps
        own = labels[tuple(offsets.astype(int).T)]
        border = np.ones_like(side)
        border[(slice(1, -1),) * side.ndim] = False
        return not np.isin(own[own > 0], labels[border]).any()

    def gradient(self, point: Floats) -> Floats:
        nudges = np.diag(1e-3 * self.steps)
        ahead, behind = (self.level(list(point[:, None] + sign * nudges)) for sign in (1, -1))
        return np.asarray((ahead - behind) / (2e-3 * self.steps))

    def _closer(self) -> "Survey":
        """Of the cells around the value nearest zero."""
        nearest = np.argmin(np.where(np.isnan(self.values), np.inf, np.abs(self.values)))
        centre = self.points.reshape(len(self.bounds), -1)[:, nearest]
        return self._around(centre, centre)

    def _around(self, first: Floats, last: Floats) -> "Survey":
        low, high = np.transpose(self.bounds)
        ends = np.maximum(first - 3 * self.steps, low), np.minimum(last + 3 * self.steps, high)
        return Survey(self.level, tuple(zip(*ends, strict=True)))


def crossings(one: Survey, other: Survey) -> Iterator[Floats | None]:
    """Where two smooth curves cross, with repeats. None for a place where they may only touch."""
    starts = one.points[:, one.near_zero & other.near_zero].T
    if len(starts) > _MOST_CROSSINGS:
        yield None
        return
    for start in starts:
        yield _newton(one, other, start)


def _newton(one: Survey, other: Survey, point: Floats) -> Floats | None:
    low, high = np.transpose(one.bounds) + np.outer((1, -1), 2e-3 * one.steps)
    for _ in range(_NEWTON_STEPS):
        jacobian = np.array([one.gradient(point), other.gradient(point)])
        if not abs(np.linalg.det(jacobian)) > _TANGENT * np.linalg.norm(jacobian, axis=1).prod():
            return None
        values = [survey.level(list(point[:, None]))[0] for survey in (one, other)]
        step = np.linalg.solve(jacobian, values)
        point = np.clip(point - step, low, high)
        if (np.abs(step) < 1e-10 * one.steps).all():
            return point
    # One that is held at a side of the box lies on it or beyond, where no corner is re-entrant.
    return point if ((point == low) | (point == high)).any() else None


def _beside_a_change(sign: Mask) -> Mask:
    found = np.zeros_like(sign)
    for axis in range(sign.ndim):
        line, marks = np.moveaxis(sign, axis, 0), np.moveaxis(found, axis, 0)
        changes = line[1:] != line[:-1]
        marks[1:] |= changes
        marks[:-1] |= changes
    return found
