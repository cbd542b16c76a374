"""The corners and the smallest hole of a set given by inequalities.

This is a heuristic. Affine levels are recognised by sampling, and intersected exactly. The others
are sampled on a grid to judge their smoothness and to find holes, and in 2D they are intersected by
Newton's method. At each intersection, the tangents divide the plane into sectors, and the sectors
in which the condition holds make up the corners.

The constants affect the landmarks alone. Larger counts find more, and take longer.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.domain import SHARP_ANGLE, Bounds, Corner, Landmarks
from parshift.geometry.inequalities.conditions import Condition, LevelFunction

_MOST_LEVELS = 32
"""A condition with more is not analysed, since all pairs or triples of levels are intersected."""
_AFFINE_SAMPLES = 4096
"""Random points at which a level must fit an affine function."""
_SAMPLES = {1: 4096, 2: 256, 3: 48}
"""Per axis, by dimension, for a level that is not affine."""
_ZOOMS, _ZOOM_MARGIN = 5, 3
"""A level with no change of sign is sampled again up to this often, within this many cells of its
value nearest zero."""
_MOST_COMPONENTS = 200
"""Only this many components of each sign are examined for holes."""
_MOST_NEWTON_STARTS = 200
"""Two curves that share more cells may overlap, and the corners then count as incomplete."""
_NEWTON_STEPS, _NEWTON_TOLERANCE, _DIFFERENCE_STEP = 8, 1e-10, 1e-3
"""The last two are in cells. The step of the central differences trades truncation for rounding."""
_TANGENT_SINE = 1e-3
"""Curves that meet at a smaller angle may only touch, and the corners then count as incomplete."""
_SHARPEST_TURN = 0.3
"""Radians per cell on a smooth boundary. More would miss kinks; less would reject small circles."""
_ROUNDING, _ANGLE_TOLERANCE = 1e-11, 1e-7
"""Relative distances, and angles, below these are put down to rounding."""
_PROBE_RADIUS = 1e-7
"""In box lengths: where a sector is tested. It is above rounding, and too near for curvature."""


class _Plane(NamedTuple):
    """The points with normal · x = offset."""

    normal: Floats
    offset: float
    level: int | None = None
    """The number of the level that vanishes on it, or None for a face of the box."""


class _SampledLevel:
    """One level at the cell centres of a uniform grid on a box. Arrays run x first."""

    def __init__(self, level: LevelFunction, bounds: Bounds) -> None:
        count = _SAMPLES[len(bounds)]
        self.level, self.bounds = level, bounds
        self.steps = np.ptp(bounds, axis=1) / count
        axes = [low + (np.arange(count) + 0.5) / count * (high - low) for low, high in bounds]
        self.points = np.array(np.meshgrid(*axes, indexing="ij"))
        self.values = level(list(self.points))
        self.near_zero = _next_to_sign_change(self.values < 0)

    def is_smooth(self) -> bool:
        """Whether the zero set is found, and h |∇²f| / |∇f| shows no kink, jump or cusp on it."""
        with np.errstate(all="ignore"):
            first = [np.gradient(self.values, axis=axis) for axis in range(self.values.ndim)]
            second = [np.gradient(s, axis=axis) for s in first for axis in range(len(first))]
            turns = np.abs(second).max(axis=0) / np.linalg.norm(first, axis=0)
        seen = self.near_zero.any() and np.isfinite(self.values).all()
        return bool(seen and (turns[self.near_zero] < _SHARPEST_TURN).all())

    def smallest_hole(self, condition: Condition, zooms: int = _ZOOMS) -> float:
        """The extent of the smallest enclosed component of one sign that borders the domain."""
        if not self.near_zero.any():
            if not zooms:
                return math.inf
            nearest = np.argmin(np.where(np.isnan(self.values), np.inf, np.abs(self.values)))
            centre = self.points.reshape(len(self.bounds), -1)[:, nearest]
            return self._zoom(centre, centre).smallest_hole(condition, zooms - 1)
        inside = condition.holds_at(list(self.points))
        size = math.inf
        for side in (self.values < 0, self.values >= 0):
            # Most shapes end here, and are spared the import of SciPy.
            if not (side & ~inside & ~_in_line_with_border(side)).any():
                continue
            from scipy import ndimage

            labels, _ = ndimage.label(side, np.ones((3,) * side.ndim))
            for number, box in enumerate(ndimage.find_objects(labels)[:_MOST_COMPONENTS], 1):
                if all(part.start > 0 and part.stop < len(side) for part in box):
                    around = tuple(slice(part.start - 1, part.stop + 1) for part in box)
                    if inside[around].any() and not inside[box][labels[box] == number].any():
                        extent = float((labels[box].shape * self.steps).max())
                        if extent < size and self._is_enclosed(labels == number):
                            size = extent
        return size

    def _is_enclosed(self, cells: Mask) -> bool:
        """The tip of a sharp notch breaks into components too, but finer samples join them up."""
        from scipy import ndimage

        points = self.points[:, cells]
        closer = self._zoom(points.min(axis=1), points.max(axis=1))
        side = (closer.values < 0) == (self.values[cells][0] < 0)
        labels, _ = ndimage.label(side, np.ones((3,) * side.ndim))
        offsets = (points.T - np.transpose(closer.bounds)[0]) / closer.steps
        own = labels[tuple(offsets.astype(int).T)]
        border = np.ones_like(side)
        border[(slice(1, -1),) * side.ndim] = False
        return not np.isin(own[own > 0], labels[border]).any()

    def gradient(self, point: Floats) -> Floats:
        offsets = np.diag(_DIFFERENCE_STEP * self.steps)
        ahead, behind = (self.level(list(point[:, None] + sign * offsets)) for sign in (1, -1))
        return np.asarray((ahead - behind) / (2 * _DIFFERENCE_STEP * self.steps))

    def _zoom(self, first: Floats, last: Floats) -> "_SampledLevel":
        low, high = np.transpose(self.bounds)
        ends = (
            np.maximum(first - _ZOOM_MARGIN * self.steps, low),
            np.minimum(last + _ZOOM_MARGIN * self.steps, high),
        )
        return _SampledLevel(self.level, tuple(zip(*ends, strict=True)))


def _in_line_with_border(cells: Mask) -> Mask:
    """The cells from which a straight line of cells leads to the array's border."""
    found = np.zeros_like(cells)
    for axis in range(cells.ndim):
        found |= np.logical_and.accumulate(cells, axis)
        found |= np.flip(np.logical_and.accumulate(np.flip(cells, axis), axis), axis)
    return found


def condition_landmarks(condition: Condition, bounds: Bounds) -> Landmarks:
    if len(condition.levels) > _MOST_LEVELS:
        return Landmarks()
    found = [_affine_zero_set(level, at, bounds) for at, level in enumerate(condition.levels)]
    curved = [at for at, plane in enumerate(found) if plane is None]
    sampled = [_SampledLevel(level, bounds) for level in condition.levels] if curved else []
    hole = min((sampled[at].smallest_hole(condition) for at in curved), default=math.inf)
    smooth = all(sampled[at].is_smooth() for at in curved)

    planes = [plane for plane in found if plane is not None]
    axes = np.eye(len(bounds))
    planes += [_Plane(axes[axis], end) for axis, ends in enumerate(bounds) for end in ends]
    points = _intersections(planes, bounds)
    if len(bounds) == 1:
        return Landmarks(None if curved else points, complete=smooth, hole=hole)
    if len(bounds) == 3:
        # Even a convex edge is singular. Only the irregular error of curved faces hides that.
        complete = bool(curved) and smooth and condition.is_intersection
        return Landmarks(None if curved else points, complete=complete, hole=hole)

    if curved and smooth and not condition.is_intersection:
        pairs = itertools.combinations(range(len(sampled)), 2)
        for one, other in (pair for pair in pairs if set(pair) & set(curved)):
            starts = sampled[one].points[:, sampled[one].near_zero & sampled[other].near_zero].T
            if len(starts) > _MOST_NEWTON_STARTS:
                smooth = False
                continue
            for start in starts:
                point = _newton(sampled[one], sampled[other], start)
                smooth &= point is not None
                points = points if point is None else _with_point(points, point, bounds)
    corners = []
    for point in points:
        tangents = [_tangent(sampled[at], at, point) for at in curved] if smooth else []
        corners += _corners_at(condition, [*planes, *filter(None, tangents)], point, bounds)
    vertices = np.array([corner.point for corner in corners])
    is_polygon = bool(corners) and not curved
    return Landmarks(vertices if is_polygon else None, tuple(corners), smooth, hole, _gap(corners))


def _gap(corners: list[Corner]) -> float:
    """The least distance from a sharp re-entrant corner to another corner."""
    sharp = [corner.point for corner in corners if corner.angle > SHARP_ANGLE]
    distances = (math.dist(point, corner.point) for point in sharp for corner in corners)
    return min(filter(None, distances), default=math.inf)


def _tangent(sampled: _SampledLevel, number: int, point: Floats) -> _Plane | None:
    """The tangent to the level's zero set, if that passes through the point."""
    low, high = np.transpose(sampled.bounds)
    margin = _DIFFERENCE_STEP * sampled.steps
    if ((point < low + margin) | (point > high - margin)).any():
        return None
    gradient, value = sampled.gradient(point), sampled.level(list(point[:, None]))[0]
    size = float(np.linalg.norm(gradient))
    if not abs(value) < size * _ROUNDING * np.abs(sampled.bounds).max():
        return None
    return _Plane(gradient / size, float(gradient @ point) / size, number)


def _affine_zero_set(level: LevelFunction, number: int, bounds: Bounds) -> _Plane | None:
    """The level's zero set, if the level is affine at the box's corners and at random points."""
    low, high = np.transpose(bounds)
    fractions = np.random.default_rng(0).random((_AFFINE_SAMPLES, len(bounds)))
    fractions = np.vstack([list(itertools.product((0, 1), repeat=len(bounds))), fractions])
    values = level(list((low + fractions * (high - low)).T))
    if not np.isfinite(values).all():
        return None
    slopes = values[[2**axis for axis in reversed(range(len(bounds)))]] - values[0]
    misfit = np.abs(values[0] + fractions @ slopes - values).max()
    if misfit >= _ROUNDING * np.abs(slopes).max():
        return None
    gradient = slopes / (high - low)
    size = float(np.linalg.norm(gradient))
    return _Plane(gradient / size, float(gradient @ low - values[0]) / size, number)


def _intersections(planes: list[_Plane], bounds: Bounds) -> Floats:
    """The distinct points of the box at which `dim` of the planes meet."""
    low, high = np.transpose(bounds)
    tolerance = _ROUNDING * np.abs(bounds).max()
    points: Floats = np.empty((0, len(bounds)))
    for group in itertools.combinations(planes, len(bounds)):
        normals = np.array([plane.normal for plane in group])
        if abs(np.linalg.det(normals)) > _ANGLE_TOLERANCE:
            point = np.linalg.solve(normals, [plane.offset for plane in group])
            if (point >= low - tolerance).all() and (point <= high + tolerance).all():
                points = _with_point(points, point, bounds)
    return points


def _with_point(points: Floats, point: Floats, bounds: Bounds) -> Floats:
    is_new = (np.abs(points - point).max(axis=1) > _ROUNDING * np.abs(bounds).max()).all()
    return np.vstack([points, point]) if is_new else points


def _corners_at(
    condition: Condition, planes: list[_Plane], point: Floats, box: Bounds
) -> list[Corner]:
    """The corners at a point, from the condition along the lines through it and between them."""
    tolerance = _ROUNDING * np.abs(box).max()
    through = [plane for plane in planes if abs(plane.normal @ point - plane.offset) <= tolerance]
    if not through:
        return []
    turns = [math.atan2(*plane.normal[::-1]) + math.pi / 2 for plane in through]
    rays = np.sort(np.add.outer(turns, (0, math.pi)).ravel() % (2 * math.pi))
    rays = rays[np.diff(rays, append=rays[0] + 2 * math.pi) > _ANGLE_TOLERANCE]
    widths = np.diff(rays, append=rays[0] + 2 * math.pi)

    def inside(directions: Floats) -> Mask:
        heading = np.array([np.cos(directions), np.sin(directions)])
        probes = point[:, None] + _PROBE_RADIUS * np.ptp(box, axis=1).max() * heading
        clipped = np.array([np.clip(row, *ends) for row, ends in zip(probes, box, strict=True)])
        values = [level(list(clipped)).copy() for level in condition.levels]
        for plane in through:
            if plane.level is not None:
                values[plane.level][np.abs(plane.normal @ heading) < _ANGLE_TOLERANCE] = 0.0
        return np.asarray(condition.holds(values) & (clipped == probes).all(axis=0))

    sectors = inside(rays + widths / 2)
    # A ray is interior, and no side of a corner, if the sectors on both its sides are inside too.
    interior_rays = inside(rays) & sectors & np.roll(sectors, 1)
    corners = []
    for first in np.flatnonzero(sectors & ~interior_rays):
        count = 1 + int(np.argmin(np.roll(interior_rays, -first - 1)))
        angle = float(np.roll(widths, -first)[:count].sum())
        if abs(angle - math.pi) > _ANGLE_TOLERANCE:
            corners.append(Corner(tuple(map(float, point)), float(rays[first]), angle))
    return corners


def _newton(one: _SampledLevel, other: _SampledLevel, point: Floats) -> Floats | None:
    """Where two curves cross, by Newton's method. None if they may only touch."""
    low, high = np.transpose(one.bounds) + np.outer((1, -1), 2 * _DIFFERENCE_STEP * one.steps)
    for _ in range(_NEWTON_STEPS):
        jacobian = np.array([one.gradient(point), other.gradient(point)])
        scale = np.linalg.norm(jacobian, axis=1).prod()
        if not abs(np.linalg.det(jacobian)) > _TANGENT_SINE * scale:
            return None
        values = [each.level(list(point[:, None]))[0] for each in (one, other)]
        step = np.linalg.solve(jacobian, values)
        point = np.clip(point - step, low, high)
        if (np.abs(step) < _NEWTON_TOLERANCE * one.steps).all():
            return point
    # A point clipped to the box stands for a root on it or beyond, which is no re-entrant corner.
    return point if ((point == low) | (point == high)).any() else None


def _next_to_sign_change(sign: Mask) -> Mask:
    found = np.zeros_like(sign)
    for axis in range(sign.ndim):
        line, marks = np.moveaxis(sign, axis, 0), np.moveaxis(found, axis, 0)
        changes = line[1:] != line[:-1]
        marks[1:] |= changes
        marks[:-1] |= changes
    return found
