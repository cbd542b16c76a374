"""A domain given by an inequality or a function, inside a box."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Mask
from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.geometry.boundary import Boundary
from parshift.geometry.conditions import Condition, LevelFunction, from_callable, from_expression
from parshift.geometry.domain import (
    SHARP_ANGLE,
    Bounds,
    Corner,
    Domain,
    Landmarks,
    Sample,
    parse_box,
)
from parshift.geometry.edge_search import condition_intervals, search_edges
from parshift.geometry.lattice import GridWindow, Lattice, Patch
from parshift.geometry.named import Box
from parshift.geometry.scanning import Crossings, classify, empty_sample, even_odd_fill

# These decide only whether the user is warned that the box cuts off the set.
_FACE_POINTS = {1: 1, 2: 2047, 3: 127}
"""Samples per side of a face, by dimension. More would find a smaller cut, and take longer."""
_FACE_OFFSET, _FAR = 1e-7, 1e3
"""In box lengths: how far from a face the set must reach to cross it, and to count as unbounded."""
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


class Implicit(Domain):
    """The interior of the part of a box where a condition holds.

    Pass it as the domain of `solve`, `refine`, `iterate` or `decompose`. Where the set reaches the
    faces of the box, they are part of its boundary.

    Parameters
    ----------
    inside : str or callable
        The text of an inequality, or a function of one coordinate array per axis that returns
        booleans (true inside) or floats (negative inside). It is called only within the box.
    box : sequence of pairs, or str
        (low, high) for each axis, or text such as "-2:2,-1:1".

    Raises
    ------
    InputError
        If the box is malformed or empty, or `inside` is neither a function nor a valid inequality.

    Examples
    --------
    The lowest eigenvalue of the unit disk is the square of 2.405, the first zero of J₀.

    >>> disk = parshift.Implicit(lambda x, y: x**2 + y**2 - 1, box=[(-1, 1), (-1, 1)])
    >>> np.sqrt(parshift.solve(disk, grid=33, lowest=1).eigenvalues).round(2).tolist()
    [2.4]
    """

    def __init__(self, inside: str | Callable[..., ArrayLike], box: str | Sequence[Any]) -> None:
        self._box = Box(parse_box(box))
        if isinstance(inside, str):
            inside = Expression(inside)
        self.text = inside.text if isinstance(inside, Expression) else None
        if isinstance(inside, Expression):
            inside.require_dimension(self.dim)
            self.condition = from_expression(inside)
        elif callable(inside):
            self.condition = from_callable(inside)
        else:
            raise InputError("an implicit domain needs a function or the text of an inequality")
        self.description = self.text or "implicit domain"

    @property
    def bounds(self) -> Bounds:
        return self._box.bounds

    def landmarks(self) -> Landmarks:
        return condition_landmarks(self.condition, self.bounds)

    def may_reach(self, boxes: Sequence[tuple[Floats, Floats]]) -> Mask:
        return self.condition.may_hold(boxes)

    def inequality(self) -> str:
        assert self.text is not None
        return self.text

    def boundary(self) -> Boundary:
        return self._boundary

    @cached_property
    def _boundary(self) -> Boundary:
        # Not every solve needs the tracer, and it is slow to import.
        from parshift.geometry.tracing.evaluation import traced_boundary

        return traced_boundary(self.condition, self.bounds)

    def intervals(self) -> Floats:
        return condition_intervals(self.condition, self.bounds)

    def cutting_faces(self) -> list[str]:
        """The faces of the box that seem to cut the set short, each as "x = 1"."""
        return [
            f"{AXES[axis]} = {face:.12g}"
            for axis, ends in enumerate(self.bounds)
            for face, outward in zip(ends, (-1, 1), strict=True)
            if self._is_cut_at(axis, face, outward)
        ]

    def _is_cut_at(self, axis: int, face: float, outward: int) -> bool:
        """A heuristic: the set crosses the face and ends further out.

        An unbounded set needs the box as its boundary. A Python function is never evaluated beyond
        the box, so it counts as cut if it holds on part of the face but nowhere on the face's rim.
        """
        centres, sizes = np.mean(self.bounds, axis=1), np.ptp(self.bounds, axis=1)
        offsets = (np.arange(_FACE_POINTS[self.dim]) + 0.5) / _FACE_POINTS[self.dim] - 0.5

        def holds(position: float, scale: float = 1.0) -> Mask:
            axes = list(centres[:, None] + scale * sizes[:, None] * offsets)
            axes[axis] = np.array([position])
            return self.condition.holds_at(np.meshgrid(*axes, indexing="ij")).squeeze(axis)

        if self.text is None:
            reached = holds(face)
            return bool(1 < reached.sum() == reached[(slice(1, -1),) * (self.dim - 1)].sum())
        offset = max(_FACE_OFFSET * sizes[axis], 8 * np.spacing(abs(face)))
        crosses = (holds(face - offset) & holds(face + offset)).any()
        # The distant plane is sampled at several scales, since the set may widen or slant.
        far = (holds(face + _FAR * outward * sizes[axis], _FAR**power) for power in range(4))
        return bool(crosses) and not any(plane.any() for plane in far)

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        if not all(patch):
            return empty_sample(patch)
        window = GridWindow(lattice, patch).grown(1)
        holds, points = search_edges(self.condition, self.bounds, window)
        inside = holds & even_odd_fill(window, self._box.passages(window))
        crossings = [
            Crossings.joined([_on_lines(window, axis, found), self._box.crossings(window, axis)])
            for axis, found in enumerate(points)
        ]
        return classify(window, inside, crossings)


def _on_lines(window: GridWindow, axis: int, points: Floats) -> Crossings:
    # A point just past the last node may be that node, up to rounding.
    points = points[:, window.covers(np.rint(points))]
    lines = np.zeros(points.shape[1], dtype=np.int64)
    for other in window.other_axes(axis):
        offsets = points[other].astype(np.int64) - window.ranges[other].start
        lines += offsets * window.stride(other)
    return Crossings(lines, points[axis])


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
