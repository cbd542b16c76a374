"""Peaks, dips and layers of a coefficient, measured on a ladder of scales.

From a point, the coefficient is read at distances that halve again and again, to both sides along
a few directions. It has a feature there if, beyond some distance, it falls no further. This is a
heuristic of ours. `samples.py` chooses the points.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from parshift.arrays import ArrayLike, Floats, Mask
from parshift.frozen import frozen
from parshift.geometry.domain import Bounds
from parshift.problem.poles import cube_offsets, descended

Function = Callable[..., ArrayLike]

ROUNDING = 1e-9
"""Values that differ by a smaller share count as equal."""
_INSET = 1e-13
"""Of the box. Just within it, a pole on its face is a large value instead of none."""
_RUNGS = 32
"""Of the ladder. A peak that is narrower than the last is a singularity, which every grid feels."""
_CONFINED = 0.2
"""A peak has ended within a distance if the coefficient there, and four times as far away, differ
by less than this share of the peak's height."""
_FLAT = 0.03
"""Of its height: a smooth peak falls by more over half its half-width."""
_CLIMBS = 6
"""Each takes a point four times nearer to a summit."""
_ELONGATED = 8
"""A feature that is still there at this many of its widths is a layer."""
VANISHING = "the diffusion vanishes somewhere, so grids may converge arbitrarily slowly"
CHESSBOARD = (
    "materials of very different diffusion meet at a point, where finite differences converge far "
    "too slowly and can give spurious eigenvalues"
)


class Term(Enum):
    """How a coefficient enters the Rayleigh quotient, which is all that the survey knows of it."""

    POTENTIAL = auto()
    """It multiplies u² in the numerator, inside the domain or on a wall."""
    MASS = auto()
    """It multiplies u² in the denominator."""
    STIFFNESS = auto()
    """It multiplies |∇u|², so across a layer it is the reciprocal that adds up."""
    WALL_KIND = auto()
    """It is 1 where a wall is free, and 0 where it is fixed."""


class Feature(NamedTuple):
    point: Floats
    widths: Floats
    """At half its height, along each axis, to within a factor of 2; at most the domain's."""
    size: float
    """Its volume, or on a wall its area."""
    value: float
    around: float
    """The coefficient's value beside it."""
    has_jumps: bool


def sampled(function: Function, points: Floats) -> Floats:
    """At (dim, ...) points. NaN where the function is not finite, and everywhere if it fails."""
    flat = points.reshape(len(points), points[0].size)
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(*flat.copy())).real.astype(float, copy=False)
        values = np.broadcast_to(np.where(np.isfinite(values), values, np.nan), flat.shape[1])
    except Exception:  # The first solve reports what is wrong with a user's function.
        values = np.full(flat.shape[1], np.nan)
    return values.reshape(points.shape[1:])


@frozen
class Probe:
    """A function around (dim, n) points. It is never read outside the box."""

    function: Function
    bounds: Bounds
    points: Floats
    directions: Floats
    """(dim, n, dim): the change of each coordinate for a unit step along each axis. On a wall the
    steps keep to its tangent, and there is none along the axis nearest to its normal."""

    def __getitem__(self, which: ArrayLike) -> "Probe":
        return Probe(self.function, self.bounds, self.points[:, which], self.directions[:, which])

    def moved(self, steps: Floats) -> Floats:
        """(dim, n, m): the points after (n or 1, dim, m) steps along the axes."""
        return np.asarray(self.points[..., None] + (self.directions[:, :, None] @ steps)[:, :, 0])

    def values(self, steps: Floats | None = None) -> Floats:
        """(n, m), after such steps; or (n, 1) at the points themselves."""
        points = self.points[..., None] if steps is None else self.moved(steps)
        box = np.transpose(self.bounds) + np.outer([1, -1], np.ptp(self.bounds, axis=1)) * _INSET
        return sampled(self.function, np.clip(points, *box[..., None, None]))

    def around(self, spacing: Floats, clips: bool = True) -> Floats:
        """(n, m): on the nodes of a lattice that has the point in the middle of a cell.

        Its spacings are made unequal, so that no node lies on a diagonal layer. Unless the nodes
        are moved into the box, those beyond it have NaN.
        """
        dim = len(self.points)
        steps = 1.5 * (spacing * np.array([1.0, 0.87, 0.74])[:dim])[:, None] * cube_offsets(dim, 4)
        return self.values(steps) if clips else self._within_box(steps)

    def _within_box(self, steps: Floats) -> Floats:
        """(n, m): the values after some steps, and NaN where those leave the box."""
        points, (low, high) = self.moved(steps), np.transpose(self.bounds)[..., None, None]
        is_in_box = ((low <= points) & (points <= high)).all(axis=0)
        values = np.full(is_in_box.shape, np.nan)
        values[is_in_box] = sampled(self.function, points[:, is_in_box])
        return values

    def stands_out(self, others: Floats) -> Mask:
        """Whether each value is further outside the range of m others than that range is wide."""
        low, high = np.fmin.reduce(others, axis=1), np.fmax.reduce(others, axis=1)
        here = self.values()[:, 0]
        return np.maximum(low - here, here - high) > high - low + ROUNDING * np.abs(here)

    def joined(self, other: "Probe") -> "Probe":
        directions = np.hstack([self.directions, other.directions])
        return replace(self, points=np.hstack([self.points, other.points]), directions=directions)

    def climbed(self, spacing: Floats) -> "Probe":
        """Those that come to the top of a peak, or the bottom of a dip, within about this distance.

        On a flank or at a singularity, a second and shorter climb would still change the value.
        """
        beside, stages = self.values(2 * spacing[:, None]), [self]

        def depth(points: Floats) -> Floats:
            return -np.abs(sampled(self.function, points) - beside)

        for reach in (spacing, spacing / 16):
            steps = self.directions @ (reach[:, None] * cube_offsets(len(spacing), 5))
            points = descended(depth, stages[-1].points, steps, self.bounds, _CLIMBS)
            stages.append(replace(self, points=points))
        first, second = (depth(each.points[..., None])[:, 0] for each in stages[1:])
        return stages[-1][second >= (1 + _FLAT) * first]

    def features(self, widest: Floats) -> list[Feature]:
        """Those that the points lie on, and that end well within these distances along the axes.

        A point may lie at a feature's edge, where chords are short, so it is centred on them.
        """
        probe, dim = self, len(self.points)
        for axis in [*range(dim)] * 2 + [None]:
            extents, is_narrow, heights = probe._chords(widest)
            kept = is_narrow.any(axis=1)
            probe, extents = probe[kept], extents[kept]
            is_narrow, heights = is_narrow[kept], heights[kept]
            if not kept.any():
                return []
            if axis is not None:
                shifts = (extents[:, axis, 1] - extents[:, axis, 0]) / 2
                probe.points[:] += probe.directions[..., axis] * shifts
        centres, tolerances = probe.values(), np.abs(heights)[:, None]
        # A flat top is the mark of jumps. The extents are at least half the true ones.
        beside = probe.values(np.eye(dim) * (extents.min(axis=2) * is_narrow)[..., None])
        is_flat = (np.abs(beside - centres) < _FLAT * tolerances).all(axis=1)
        # The tail of a peak falls to the same level, and so looks like a far narrower one.
        chords = np.eye(dim) * (extents.sum(axis=2) * is_narrow)[..., None]
        rises = (probe.values(np.dstack([chords, -chords])) - centres) * np.sign(heights)[:, None]
        is_on_flank = (rises > tolerances / 2).any(axis=1)
        sides = np.ptp(self.bounds, axis=1)
        widths = np.where(is_narrow, extents.sum(axis=2), sides)
        widths = np.where(probe._long_axes(widths * is_narrow, tolerances / 2), sides, widths)
        is_along = probe.directions.any(axis=0)
        sizes = np.prod(widths, axis=1, where=is_along)
        widths = np.where(is_along, widths, widths.min(axis=1, keepdims=True))
        rows = probe.points.T, widths, sizes, centres[:, 0], centres[:, 0] - heights, is_flat
        return list(itertools.compress(map(Feature, *rows), ~is_on_flank))

    def _chords(self, widest: Floats) -> tuple[Floats, Mask, Floats]:
        """Measure the peak at each point.

        Returns how far it reaches to each side along each axis, at half its height; along which
        axes it ends; and its height.
        """
        dim, count = self.points.shape
        # The axes of these arrays are: point, direction, side and rung.
        reaches = np.outer(widest, 0.5 ** np.arange(_RUNGS))[:, None]
        steps = (np.eye(dim)[..., None, None] * reaches * np.array([[-1], [1]])).reshape(dim, -1)
        beside = self._within_box(steps).reshape(count, dim, 2, _RUNGS)
        centres = self.values()[..., None, None]
        drops = centres - beside
        far, near = drops[..., :-2], drops[..., 2:]
        is_flat = (abs(far - near) < _CONFINED * abs(far)) & (abs(far) > ROUNDING * abs(centres))
        # A feature may lie against a wall, and then has one side only.
        is_peak = (is_flat | np.isnan(far)).all(axis=2) & is_flat.any(axis=2)
        is_peak &= ~(np.sign(far).prod(axis=2) < 0)
        falls = np.where(is_flat & is_peak[:, :, None], far, 0).reshape(count, far[:1].size or 1)
        heights = falls[np.arange(count), np.abs(falls).argmax(axis=1)]
        is_within = np.abs(drops) < np.abs(heights[:, None, None, None]) / 2
        is_within = np.logical_and.accumulate(is_within[..., ::-1], axis=3)[..., ::-1]
        extents = (is_within * reaches).max(axis=3)
        is_singular = is_peak[..., -1].any(axis=1, keepdims=True)
        return extents, is_peak.any(axis=2) & extents.any(axis=2) & ~is_singular, heights

    def _long_axes(self, chords: Floats, tolerances: Floats) -> Mask:
        """An oblique layer has short chords too. Mark the longest, and of a sheet the next as well.

        It is told from a spot by the opposite points at which it crosses a larger box.
        """
        dim, is_long = len(self.points), np.zeros(chords.shape, dtype=bool)
        at = np.flatnonzero(np.count_nonzero(chords, axis=1) > 1)
        rim = cube_offsets(dim, 2 * _ELONGATED + 1)
        steps = _ELONGATED * chords[at, :, None] * rim[:, np.abs(rim).max(axis=0) == 1]
        is_alike = np.abs(self[at].values(steps) - self[at].values()) < tolerances[at]
        # Where a chord is 0, some of the steps stay at the point.
        is_away = (np.abs(steps) == _ELONGATED * chords[at, :, None]) & (steps != 0)
        crossings = (is_alike & is_alike[:, ::-1] & is_away.any(axis=1)).sum(axis=1)
        is_sheet = (crossings > 4 * _ELONGATED) & chords[at].all(axis=1)
        ranks = np.argsort(np.argsort(-chords[at], axis=1), axis=1)
        is_long[at] = ranks < (np.sign(crossings) + is_sheet)[:, None]
        return is_long
