"""Layers thinner than a cell in which the diffusion falls towards 0. Nothing here communicates.

The stencil takes a at the middle of an edge. That misses most of the resistance ∫ ds / a of such a
layer, which is infinite if a ≈ d^β with β ≥ 1. No finer grid mends it soon: for β = 1 the error
falls as 1 / |log h|. Points and steps are (dim, n) arrays in the problem's units.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import TypeAlias

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Mask
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.geometry.level_sets import PointTest, point_test
from parshift.problem.features import sampled
from parshift.problem.problem import Coefficient, Problem

Field: TypeAlias = Callable[[Floats], Floats]
"""A function of (dim, ...) points, which is NaN where it is undefined."""

_SAMPLES, _ZOOMS = 9, 22
"""Each zoom narrows the search for the least value by a factor of 4."""
_STEEP, _RISING = 1.2, 1.01
"""From a dip, a rises by the first factor within half a step. It rises by the second both in the
first sixteenth and after it, which a jump between two materials does not."""
_HALVINGS, _GAUSS_POINTS = 24, 3
"""The resistance is summed over slices that halve in thickness, and the rest as a series."""
_LARGEST_RATIO = 1 - 1e-4
"""Of the integrals over two successive slices. Beyond it, the series diverges."""
_MOST_RESISTANCE = 1e12
"""The resistance that stands for an infinite one, as a multiple of that of a plain edge."""
_BISECTIONS = 46
_OFFSET = 0.0137
"""Each edge is searched for dips from this share of its length before its start, so that a dip on
a node belongs to just one edge."""


@frozen
class Layered(Problem):
    """Marks a problem whose stencil is to include the layers' resistances.

    Its eigenvalues serve only to measure the error of the plain stencil's.
    """

    @classmethod
    def of(cls, problem: Problem) -> "Layered":
        return cls(**{each.name: getattr(problem, each.name) for each in fields(problem)})

    @cached_property
    def _test(self) -> PointTest:
        return point_test(self.domain)

    def contains(self, points: Floats) -> Mask:
        return self._test(_wrapped(self, points))

    @staticmethod
    def around(diffusion: Field, points: Floats, reach: float) -> Floats:
        """The largest a at the corners of cubes about these points."""
        corners = reach * (2 * np.indices((2,) * len(points)).reshape(len(points), 1, -1) - 1)
        values = np.fmax.reduce(diffusion(points[..., None] + corners), axis=1)
        if not (values > 0).all():
            raise InputError("the diffusion is not positive in a whole cell")
        return np.asarray(values)

    def on_edges(self, diffusion: Field, middles: Floats, step: Floats) -> Floats:
        """a for each edge: its value at the middle, or its harmonic mean if the edge has a dip."""
        values = diffusion(middles).copy()
        at = np.flatnonzero(~(values > 0))  # The edge of a cut cell may pass just outside.
        values[at] = self.around(diffusion, middles[:, at], float(step.max()) / 2) / 2
        shares, is_dip = dips(diffusion, middles - (0.5 + _OFFSET) * step, step)
        at = np.flatnonzero(is_dip & (shares > 1e-9) & (shares < 1 - 1e-9))
        lowest = middles[:, at] + (shares[at] - 0.5 - _OFFSET) * step
        is_inside = self.contains(lowest - step / 16) & self.contains(lowest + step / 16)
        at, lowest = at[is_inside], lowest[:, is_inside]
        means = sum(mean_inverses(diffusion, lowest, way * step / 2) for way in (-1, 1)) / 2
        values[at] = np.fmax(np.fmin(values[at], 1 / means), values[at] / _MOST_RESISTANCE)
        return values

    def at_walls(self, diffusion: Field, points: Floats, inwards: Floats) -> tuple[Floats, Floats]:
        """a half a step from walls, and the resistance of the whole step beyond what that gives.

        The resistance is per length of the step. Both are NaN where a does not fall.
        """
        outer, inner = np.full(points.shape[1], -0.5), np.full(points.shape[1], 0.5)

        def is_valid(shares: Floats) -> Mask:
            places = points + shares * inwards
            return self.contains(places) & (diffusion(places[..., None])[:, 0] > 0)

        # The points of a solid's facets are near its wall, but not on it.
        is_bracketed = is_valid(inner) & ~is_valid(outer)
        for _ in range(_BISECTIONS):
            is_within = is_valid(middle := (outer + inner) / 2)
            outer, inner = np.where(is_within, outer, middle), np.where(is_within, middle, inner)
        walls = points + is_bracketed * inner * inwards
        near, far = diffusion(walls[..., None] + inwards[..., None] * [1e-6, 0.5]).T
        far = np.where(far > _STEEP * near, far, np.nan)
        excess = mean_inverses(diffusion, walls, inwards) - 1 / far
        return far, np.clip(excess, 0, _MOST_RESISTANCE / far)


def field_of(problem: Problem, function: Coefficient) -> Field:
    return lambda points: sampled(function, _wrapped(problem, points))


def _wrapped(problem: Problem, points: Floats) -> Floats:
    points = points.copy()
    for axis in problem.walls.wrapped:
        low, high = problem.domain.bounds[axis]
        points[axis] = np.where(points[axis] < low, points[axis] + (high - low), points[axis])
        points[axis] = np.where(points[axis] > high, points[axis] - (high - low), points[axis])
    return points


def dips(diffusion: Field, starts: Floats, step: Floats) -> tuple[Floats, Mask]:
    """How far along a (dim, 1) step from each start |a| is least, and whether it dips there."""
    shares, is_dip = np.zeros(starts.shape[1]), np.zeros(starts.shape[1], dtype=bool)
    places, batch = np.linspace(0, 1, _SAMPLES), AT_ONCE // (4 * _SAMPLES)
    for first in range(0, len(shares), batch):
        at = np.arange(first, min(first + batch, len(shares)))
        low, width = np.zeros(len(at)), 1.0
        for zoom in range(_ZOOMS):
            tried = low[:, None] + width * places
            values = np.abs(diffusion(starts[:, at, None] + step[..., None] * tried))
            best = np.nan_to_num(values, nan=np.inf).argmin(axis=1)
            shares[at], width = tried[np.arange(len(at)), best], width / 4
            low = np.clip(shares[at] - width / 2, 0, 1 - width)
            if not zoom:
                varies = np.fmax.reduce(values, 1) > _RISING**3 * np.fmin.reduce(values, 1)
                at, low = at[varies], low[varies]
            if not len(at):
                break
        for way in (-1, 1):
            tried = shares[at, None] + way * np.array([1e-12, 1 / 16, 1 / 2])
            least, near, far = diffusion(starts[:, at, None] + step[..., None] * tried).T
            rises = (near > _RISING * least) & (far > _RISING * near)
            is_dip[at] |= rises & (far > _STEEP * least) & (near > 0)
    return shares, is_dip


def mean_inverses(function: Field, starts: Floats, steps: Floats) -> Floats:
    """The mean of 1 / |f| along each step. f may vanish at its start, so it may be infinite."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    slices = np.zeros((_HALVINGS, starts.shape[1]))
    with np.errstate(all="ignore"):
        for row, thickness in zip(slices, 0.5 ** np.arange(1, _HALVINGS + 1), strict=True):
            values = function(starts[..., None] + steps[..., None] * thickness * (nodes + 3) / 2)
            row[:] = thickness / 2 / np.abs(values) @ weights
        ratio = slices[-1] / slices[-2]
        rest = np.where(ratio < _LARGEST_RATIO, slices[-1] * ratio / (1 - ratio), np.inf)
    return np.asarray(slices.sum(axis=0) + rest)
