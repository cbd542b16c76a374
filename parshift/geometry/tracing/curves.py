"""Sets of plane curves, each a Chebyshev series with complex coefficients.

Interpolation, truncation and the growth of errors outside [−1, 1] are as in Trefethen,
Approximation Theory and Approximation Practice (SIAM, 2013).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.geometry.boundary import CHEBYSHEV_POINTS, DEGREE, Boundary
from parshift.geometry.noding import Points, as_coordinates

_ORDERS = np.arange(DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(CHEBYSHEV_POINTS, DEGREE)).T
_DIFFERENTIATE = np.pad(chebyshev.chebder(np.eye(DEGREE + 1)), [(0, 1), (0, 0)]).T
_NEWTON_STEPS = 8
"""Twice what a point on the curve needs. The foot of a distant point need not be accurate."""


@dataclass(frozen=True, eq=False)
class Curves:
    """Smooth curves z(t), for t from −1 to 1, none of which turns by much over a right angle."""

    series: Points
    """(curves, DEGREE + 1)."""
    ends: Points
    """(curves, 2). Curves that meet share them bit for bit."""
    tolerances: Floats
    """To which each curve was fitted: a few times the rounding noise of its points."""

    @classmethod
    def straight(cls, starts: Points, stops: Points, tolerances: Floats | float) -> "Curves":
        ends = np.stack([starts, stops], axis=1)
        series = np.zeros((len(ends), DEGREE + 1), dtype=complex)
        return cls(series, ends, np.zeros(len(ends)) + tolerances).pinned(ends)

    @classmethod
    def empty(cls) -> "Curves":
        return cls.straight(np.empty(0, dtype=complex), np.empty(0, dtype=complex), 0.0)

    @classmethod
    def through(cls, points: Points, tolerances: Floats) -> "Curves":
        """The interpolants at the Chebyshev points, less the last terms if they are only noise."""
        series: Points = np.matmul(points - points[:, :1], _TO_SERIES)
        envelope = np.maximum.accumulate(np.abs(series[:, ::-1]), axis=1)[:, ::-1]
        series[envelope <= tolerances[:, None] / 2] = 0
        return cls(series, points[:, [0, -1]], tolerances).pinned(points[:, [0, -1]])

    @classmethod
    def joined(cls, parts: Sequence["Curves"]) -> "Curves":
        fields = ((part.series, part.ends, part.tolerances) for part in parts)
        return cls(*map(np.concatenate, zip(*fields, strict=True)))

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, chosen: Integers | Mask) -> "Curves":
        return Curves(self.series[chosen], self.ends[chosen], self.tolerances[chosen])

    def pinned(self, ends: Points) -> "Curves":
        """With these ends, reached by changing the two lowest terms."""
        series = self.series.copy()
        series[:, 0] = (ends[:, 1] + ends[:, 0]) / 2 - series[:, 2::2].sum(axis=1)
        series[:, 1] = (ends[:, 1] - ends[:, 0]) / 2 - series[:, 3::2].sum(axis=1)
        return Curves(series, ends, self.tolerances)

    def reversed(self) -> "Curves":
        return Curves(self.series * (-1.0) ** _ORDERS, self.ends[:, ::-1], self.tolerances)

    def restricted(self, spans: Floats, ends: Points) -> "Curves":
        """Between the (curves, 2) parameters, which may lie a little beyond ±1."""
        parameters = spans[:, :1] + np.diff(spans) * (CHEBYSHEV_POINTS + 1) / 2
        # Without its constant term, a small curve far from the origin keeps its digits.
        series = _evaluate(self.series * (_ORDERS > 0), parameters) @ _TO_SERIES
        series[self.degrees[:, None] < _ORDERS] = 0
        envelope = np.maximum.accumulate(np.abs(series[:, ::-1]), axis=1)[:, ::-1]
        series[envelope <= self.tolerances[:, None] / 16] = 0
        return Curves(series, ends, self.tolerances).pinned(ends)

    def as_boundary(self) -> Boundary:
        terms = self.degrees.max() + 1
        return Boundary(as_coordinates(self.ends), as_coordinates(self.series[:, :terms]))

    @cached_property
    def degrees(self) -> Integers:
        return np.asarray(((self.series != 0) * _ORDERS).max(axis=1, initial=1))

    @cached_property
    def chords(self) -> Floats:
        return np.asarray(np.abs(self.ends[:, 1] - self.ends[:, 0]))

    @cached_property
    def bends(self) -> Floats:
        """A bound on |z″|. The curve is within h² |z″| / 8 of a chord that spans h in t."""
        return np.asarray(np.abs(self._derivatives[2]).sum(axis=1))

    def at(self, parameters: Floats, derivative: int = 0) -> Points:
        """At (curves, n) parameters, or at the same n for all."""
        if parameters.ndim == 1:
            basis = chebyshev.chebvander(parameters, DEGREE).T
            return np.asarray(self._derivatives[derivative] @ basis)
        return _evaluate(self._derivatives[derivative], parameters)

    def tangents(self, parameters: Floats) -> Points:
        velocities = self.at(parameters, 1)
        return np.asarray(velocities / np.abs(velocities))

    def amplification(self, parameters: Floats) -> Floats:
        """By how much extrapolation to (curves, n) parameters magnifies the first omitted term."""
        beyond = np.arccosh(np.maximum(np.abs(parameters), 1))
        return np.asarray(np.cosh((self.degrees[:, None] + 1) * beyond))

    def project(
        self, points: Points, start: Floats | None = None, limit: Floats | float = 1.0
    ) -> tuple[Floats, Points]:
        """The feet of (curves, n) points, with |t| up to the limit, by the Gauss–Newton method.

        Returns their parameters, and the offsets from them: along the tangent, and to its left.
        """
        if start is None:
            start = 2 * ((points - self.ends[:, :1]) / np.diff(self.ends)).real - 1
        following = np.clip(start, -limit, limit)
        for _ in range(_NEWTON_STEPS):
            parameters = following
            velocities = self.at(parameters, 1)
            steps = (points - self.at(parameters)) / velocities
            following = np.clip(parameters + steps.real, -limit, limit)
            moves = np.abs((following - parameters) * velocities)
            if not (
                moves > np.maximum(self.tolerances[:, None], 1e-4 * np.abs(steps.imag * velocities))
            ).any():
                break
        return following, (steps - (following - parameters)) * np.abs(velocities)

    def boxes(self, margins: Floats | float) -> Points:
        """(2, curves): the lower left and upper right corners of boxes that hold the curves."""
        points = self.at(np.linspace(-1, 1, 9))
        low = points.real.min(axis=1) + 1j * points.imag.min(axis=1)
        high = points.real.max(axis=1) + 1j * points.imag.max(axis=1)
        diagonal = (margins + self.bends / 128) * (1 + 1j)
        return np.array([low - diagonal, high + diagonal])

    def locate(self, points: Points, distances: Floats) -> tuple[Integers, Integers, Floats]:
        """Each point that is within a curve's distance of it: the point, the curve, and t."""
        point, curve = overlapping(squares(points, 0.0), self.boxes(distances))
        parameters, offsets = self[curve].project(points[point, None])
        near = np.abs(offsets[:, 0]) <= distances[curve]
        return point[near], curve[near], parameters[near, 0]

    def covers(self, points: Points, distances: Floats) -> Mask:
        return np.bincount(self.locate(points, distances)[0], minlength=len(points)) > 0

    @cached_property
    def _derivatives(self) -> tuple[Points, Points, Points]:
        first = self.series @ _DIFFERENTIATE
        return self.series, first, first @ _DIFFERENTIATE


def _evaluate(series: Points, parameters: Floats) -> Points:
    """Clenshaw's recurrence, from the highest term that any curve has."""
    top = int(np.flatnonzero(series.any(axis=0)).max(initial=0))
    twice = 2 * parameters.astype(complex)
    last = before = np.zeros_like(twice)
    for term in series.T[top:0:-1, :, None]:
        last, before = twice * last + (term - before), last
    return np.asarray(series[:, :1] + (parameters * last - before))


def squares(centres: Points, radii: Floats | float) -> Points:
    """Boxes in the form that `Curves.boxes` gives."""
    return np.array([centres - radii * (1 + 1j), centres + radii * (1 + 1j)])


def overlapping(first: Points, second: Points) -> tuple[Integers, Integers]:
    """The pairs of boxes that meet, by sorting their left sides."""

    def starting_within(outer: Points, inner: Points, strictly: bool) -> tuple[Integers, Integers]:
        order = np.argsort(inner[0].real)
        lefts = inner[0].real[order]
        starts = np.searchsorted(lefts, outer[0].real, "right" if strictly else "left")
        one, places = expand_ranges(starts, np.searchsorted(lefts, outer[1].real, "right"))
        other = order[places]
        meets = outer[0].imag[one] <= inner[1].imag[other]
        meets &= inner[0].imag[other] <= outer[1].imag[one]
        return one[meets], other[meets]

    forward, backward = starting_within(first, second, False), starting_within(second, first, True)
    return np.r_[forward[0], backward[1]], np.r_[forward[1], backward[0]]
