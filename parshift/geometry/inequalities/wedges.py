"""The landmarks of an inequality, from the places where its comparisons meet."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.domain import Bounds
from parshift.geometry.inequalities.conditions import Condition, Level
from parshift.geometry.inequalities.curves import Survey, crossings
from parshift.geometry.landmarks import Corner, Landmarks

_ROUNDING = 1e-11
_NEARBY = 1e-7
_SHARP = 1.15 * math.pi
_MOST_LEVELS = 32
_TRIALS = 4096


class _Flat(NamedTuple):
    """The points with normal . x = offset."""

    normal: Floats
    offset: float
    level: int | None = None


def condition_landmarks(condition: Condition, bounds: Bounds) -> Landmarks:
    if len(condition.levels) > _MOST_LEVELS:
        return Landmarks()
    found = [_flat(level, at, bounds) for at, level in enumerate(condition.levels)]
    curved = [at for at, flat in enumerate(found) if flat is None]
    surveys = [Survey(level, bounds) for level in condition.levels] if curved else []
    hole = min((surveys[at].hole(condition) for at in curved), default=math.inf)
    smooth = all(surveys[at].is_smooth() for at in curved)

    flats = [flat for flat in found if flat is not None]
    axes = np.eye(len(bounds))
    flats += [_Flat(axes[axis], end) for axis, ends in enumerate(bounds) for end in ends]
    points = _meetings(flats, bounds)
    if len(bounds) == 1:
        return Landmarks(None if curved else points, complete=smooth, hole=hole)
    if len(bounds) == 3:
        # Even a convex edge is singular, in ways that only the scatter of curved faces hides.
        complete = bool(curved) and smooth and condition.is_intersection
        return Landmarks(None if curved else points, complete=complete, hole=hole)

    if curved and smooth and not condition.is_intersection:
        pairs = itertools.combinations(range(len(surveys)), 2)
        for one, other in (pair for pair in pairs if set(pair) & set(curved)):
            for point in crossings(surveys[one], surveys[other]):
                smooth &= point is not None
                points = points if point is None else _with_point(points, point, bounds)
    corners = []
    for point in points:
        tangents = [_tangent(surveys[at], at, point) for at in curved] if smooth else []
        corners += _wedges(condition, [*flats, *filter(None, tangents)], point, bounds)
    vertices = np.array([corner.point for corner in corners])
    flat = bool(corners) and not curved
    return Landmarks(vertices if flat else None, tuple(corners), smooth, hole, _gap(corners))


def _gap(corners: list[Corner]) -> float:
    """The least distance from a sharp re-entrant corner to another corner."""
    sharp = [corner.point for corner in corners if corner.angle > _SHARP]
    distances = (math.dist(point, corner.point) for point in sharp for corner in corners)
    return min(filter(None, distances), default=math.inf)


def _tangent(survey: Survey, number: int, point: Floats) -> _Flat | None:
    """Of a curve that passes through the point."""
    low, high = np.transpose(survey.bounds)
    if ((point < low + 1e-3 * survey.steps) | (point > high - 1e-3 * survey.steps)).any():
        return None
    gradient, value = survey.gradient(point), survey.level(list(point[:, None]))[0]
    size = float(np.linalg.norm(gradient))
    if not abs(value) < size * _ROUNDING * np.abs(survey.bounds).max():
        return None
    return _Flat(gradient / size, float(gradient @ point) / size, number)


def _flat(level: Level, number: int, bounds: Bounds) -> _Flat | None:
    low, high = np.transpose(bounds)
    shares = np.random.default_rng(0).random((_TRIALS, len(bounds)))
    shares = np.vstack([list(itertools.product((0, 1), repeat=len(bounds))), shares])
    values = level(list((low + shares * (high - low)).T)) * np.ones(len(shares))
    if not np.isfinite(values).all():
        return None
    slopes = values[[2**axis for axis in reversed(range(len(bounds)))]] - values[0]
    misfit = np.abs(values[0] + shares @ slopes - values).max()
    if misfit >= _ROUNDING * np.abs(slopes).max():
        return None
    gradient = slopes / (high - low)
    size = float(np.linalg.norm(gradient))
    return _Flat(gradient / size, float(gradient @ low - values[0]) / size, number)


def _meetings(flats: list[_Flat], bounds: Bounds) -> Floats:
    """The distinct points of the box in which as many flats meet as it has axes."""
    low, high = np.transpose(bounds)
    slack = _ROUNDING * np.abs(bounds).max()
    points: Floats = np.empty((0, len(bounds)))
    for group in itertools.combinations(flats, len(bounds)):
        normals = np.array([flat.normal for flat in group])
        if abs(np.linalg.det(normals)) > _NEARBY:
            point = np.linalg.solve(normals, [flat.offset for flat in group])
            if (point >= low - slack).all() and (point <= high + slack).all():
                points = _with_point(points, point, bounds)
    return points


def _with_point(points: Floats, point: Floats, bounds: Bounds) -> Floats:
    is_new = (np.abs(points - point).max(axis=1) > _ROUNDING * np.abs(bounds).max()).all()
    return np.vstack([points, point]) if is_new else points


def _wedges(condition: Condition, flats: list[_Flat], point: Floats, box: Bounds) -> list[Corner]:
    """The corners at a point, from the rays that leave it along flats and between them."""
    slack = _ROUNDING * np.abs(box).max()
    through = [flat for flat in flats if abs(flat.normal @ point - flat.offset) <= slack]
    if not through:
        return []
    turns = [math.atan2(*flat.normal[::-1]) + math.pi / 2 for flat in through]
    rays = np.sort(np.add.outer(turns, (0, math.pi)).ravel() % (2 * math.pi))
    rays = rays[np.diff(rays, append=rays[0] + 2 * math.pi) > _NEARBY]
    widths = np.diff(rays, append=rays[0] + 2 * math.pi)

    def inside(directions: Floats) -> Mask:
        heading = np.array([np.cos(directions), np.sin(directions)])
        probes = point[:, None] + _NEARBY * np.ptp(box, axis=1).max() * heading
        held = np.array([np.clip(row, *ends) for row, ends in zip(probes, box, strict=True)])
        values = [level(list(held)) * np.ones(len(rays)) for level in condition.levels]
        for flat in through:
            if flat.level is not None:
                values[flat.level][np.abs(flat.normal @ heading) < _NEARBY] = 0.0
        return np.asarray(condition.holds(values) & (held == probes).all(axis=0))

    sectors = inside(rays + widths / 2)
    open_rays = inside(rays) & sectors & np.roll(sectors, 1)
    corners = []
    for first in np.flatnonzero(sectors & ~open_rays):
        count = 1 + int(np.argmin(np.roll(open_rays, -first - 1)))
        angle = float(np.roll(widths, -first)[:count].sum())
        if abs(angle - math.pi) > _NEARBY:
            corners.append(Corner(tuple(map(float, point)), float(rays[first]), angle))
    return corners
