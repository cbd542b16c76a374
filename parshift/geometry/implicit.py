"""A domain given by an inequality or a function, inside a box."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parshift.arrays import ArrayLike, Floats, Mask
from parshift.errors import ConvergenceError, InputError
from parshift.expressions import AXES, Expression
from parshift.geometry.boundary import HALF_DIGITS, Boundary
from parshift.geometry.conditions import Condition, LevelFunction, from_callable, from_expression
from parshift.geometry.domain import Bounds, Domain, Landmarks, Sample, parse_box
from parshift.geometry.edge_search import condition_intervals, search_edges
from parshift.geometry.lattice import GridWindow, Lattice, Patch
from parshift.geometry.named import Box
from parshift.geometry.scanning import Crossings, classify, empty_sample, even_odd_fill

# These decide only whether the user is warned that the box cuts off the set.
_FACE_POINTS = {1: 1, 2: 2047, 3: 127}
"""Samples per side of a face, by dimension. More would find a smaller cut, and take longer."""
_FAR = 1e3
"""In box lengths: how far from a face the set must reach to count as unbounded."""
# These affect the landmarks and the warnings alone. Larger counts find more, and take longer.
_MOST_LEVELS, _MOST_COMPONENTS = 32, 200
"""A condition with more levels is not sampled, and no more components of one sign are examined."""
_SAMPLES = {1: 4096, 2: 256, 3: 48}
"""Per axis, by dimension, for a level that is not affine."""
_SHARPEST_TURN = 0.3
"""Radians per cell on a smooth face. More would miss kinks; less would reject small spheres."""
_ZOOMS, _ZOOM_MARGIN = 5, 3
"""A level with no change of sign is sampled again up to this often, within this many cells of its
value nearest zero."""
_AFFINE = 1e-11
"""Relative misfits and distances of planes below this are put down to rounding."""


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
        self._inside = inside

    def __reduce__(self) -> tuple[Any, ...]:
        return Implicit, (self._inside, self.bounds), {"description": self.description}

    @property
    def bounds(self) -> Bounds:
        return self._box.bounds

    def landmarks(self) -> Landmarks:
        # A checkpoint can't tell another Python function from other grids. So a function's grids
        # must stay as released, and must not depend on the rounding of a traced corner.
        if self.dim < 3 and (self.text is not None or not any(self._curved_levels())):
            try:
                return super().landmarks()
            except (ConvergenceError, InputError):  # Grids can still serve what can't be traced.
                return Landmarks(hole=self.smallest_hole())
        if len(self.condition.levels) > _MOST_LEVELS:
            return Landmarks()
        planes = [_plane(level, self.bounds) for level in self.condition.levels]
        if len(flat := [plane for plane in planes if plane is not None]) == len(planes):
            return Landmarks(_intersections(flat, self.bounds))
        # Even a convex edge is singular. Only the irregular error of curved faces hides that.
        is_smooth = all(level.is_smooth() for level in self._curved_levels())
        complete = is_smooth and self.condition.is_intersection
        return Landmarks(complete=complete, hole=self.smallest_hole())

    def smallest_hole(self) -> float:
        """A heuristic, from samples of each level. It is much quicker than tracing."""
        holes = (level.smallest_hole(self.condition) for level in self._curved_levels())
        return min(holes, default=math.inf)

    def _curved_levels(self) -> Iterator["_SampledLevel"]:
        if len(self.condition.levels) <= _MOST_LEVELS:
            for level in self.condition.levels:
                if _plane(level, self.bounds) is None:
                    yield _SampledLevel(level, self.bounds)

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

    @cached_property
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
        offset = max(HALF_DIGITS * sizes[axis], 8 * np.spacing(abs(face)))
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


def _plane(level: LevelFunction, bounds: Bounds) -> Floats | None:
    """(n, c) of the zero set n·x = c, if the level is affine at the corners and at random."""
    low, high = np.transpose(bounds)
    fractions = np.random.default_rng(0).random((_SAMPLES[1], len(bounds)))
    fractions = np.vstack([list(itertools.product((0, 1), repeat=len(bounds))), fractions])
    values = level(list((low + fractions * (high - low)).T))
    if not np.isfinite(values).all():
        return None
    slopes = values[[2**axis for axis in reversed(range(len(bounds)))]] - values[0]
    if np.abs(values[0] + fractions @ slopes - values).max() >= _AFFINE * np.abs(slopes).max():
        return None
    gradient = slopes / (high - low)
    return np.asarray(np.append(gradient, gradient @ low - values[0]) / np.linalg.norm(gradient))


def _intersections(planes: Sequence[Floats], bounds: Bounds) -> Floats:
    """The points of a solid's box at which three of the planes and of its faces meet."""
    faces = [np.r_[np.eye(3)[axis], end] for axis, ends in enumerate(bounds) for end in ends]
    systems = np.array(list(itertools.combinations([*planes, *faces], 3)))
    systems = systems[np.abs(np.linalg.det(systems[..., :3])) > HALF_DIGITS]
    points = np.linalg.solve(systems[..., :3], systems[..., 3:])[..., 0]
    beyond = np.abs(points - np.clip(points, *np.transpose(bounds))).max(axis=1)
    return np.asarray(points[beyond <= _AFFINE * np.abs(bounds).max()])


def _next_to_sign_change(sign: Mask) -> Mask:
    found = np.zeros_like(sign)
    for axis in range(sign.ndim):
        line, marks = np.moveaxis(sign, axis, 0), np.moveaxis(found, axis, 0)
        changes = line[1:] != line[:-1]
        marks[1:] |= changes
        marks[:-1] |= changes
    return found
