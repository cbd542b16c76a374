"""The boundary of a plane domain as a list of smooth pieces, each a Chebyshev series.

Every kind of shape is brought into this one form, so that one quadrature rule serves them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from parshift.arrays import Floats, Integers, Mask, expand_ranges

DEGREE = 20
"""Of a curved piece. It gives a quarter of a circle to rounding, with some to spare."""
CHEBYSHEV_POINTS: Floats = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
"""The parameters, from −1 to 1, at which `Boundary.through` takes the points of a piece."""
_TANGENT = 1e-7
"""Two pieces that leave a point at a smaller angle are tangent, and form a cusp or a slit."""
_STATIONARY = 1e-6
"""Of a piece's mean speed. The direction of a smaller derivative is lost in rounding."""
_CUSP_ULPS = 1024
"""Tangent pieces that part by less than this are told apart by their curvatures."""


class Junctions(NamedTuple):
    """The wedges of the domain at the points where one piece ends and the next begins."""

    points: Floats
    """(wedges, 2)."""
    angles: Floats
    """Inside the domain, from 0 at a cusp through π at a smooth join to 2π at a slit's tip."""
    incoming: Integers
    outgoing: Integers
    curvatures: Floats
    """(wedges, 2): of those two pieces there, positive where the domain is convex."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """Oriented pieces with the domain on their left, which form closed loops and never cross.

    A slit is two pieces in opposite directions. A piece is smooth: corners lie only at its ends,
    and pieces touch only there.
    """

    ends: Floats
    """(pieces, 2, 2): each one's first and last point. Pieces that meet share them bit for bit."""
    series: Floats
    """(pieces, terms, 2): the Chebyshev coefficients of x(t) and y(t), for t from −1 to 1."""
    uncertainty: float = 0.0
    """How far the true boundary may lie from this one, beyond rounding."""

    @classmethod
    def straight(cls, starts: Floats, stops: Floats) -> "Boundary":
        """Segments between (n, 2) arrays of points."""
        series = np.stack([(starts + stops) / 2, (stops - starts) / 2], axis=1)
        return cls(np.stack([starts, stops], axis=1), series)

    @classmethod
    def through(cls, points: Floats) -> "Boundary":
        """Curves through (pieces, DEGREE + 1, 2) points, taken at `CHEBYSHEV_POINTS`."""
        inverse = np.linalg.inv(chebyshev.chebvander(CHEBYSHEV_POINTS, DEGREE))
        middles = (points[:, :1] + points[:, -1:]) / 2
        series: Floats = np.matmul(inverse, points - middles)
        series[:, :1] += middles
        return cls(points[:, [0, -1]], series)

    @classmethod
    def joined(cls, parts: Sequence["Boundary"]) -> "Boundary":
        terms = max(part.series.shape[1] for part in parts)
        series = [np.pad(p.series, [(0, 0), (0, terms - p.series.shape[1]), (0, 0)]) for p in parts]
        ends = np.concatenate([part.ends for part in parts])
        return cls(ends, np.concatenate(series), max(part.uncertainty for part in parts))

    def __len__(self) -> int:
        return len(self.ends)

    def reversed(self) -> "Boundary":
        """The boundary of the other side."""
        signs = (-1.0) ** np.arange(self.series.shape[1])
        return Boundary(self.ends[:, ::-1], self.series * signs[:, None], self.uncertainty)

    def in_units(self, origin: Sequence[float], unit: Sequence[float]) -> "Boundary":
        """In the coordinates (x − origin) / unit."""
        series = self.series.copy()
        series[:, 0] -= origin
        ends, series, straight = (self.ends - origin) / unit, series / unit, ~self.is_curved
        # Far from the origin, a segment's midpoint was rounded more than its ends now are.
        series[straight, :2] = Boundary.straight(*ends[straight].transpose(1, 0, 2)).series
        return Boundary(ends, series, self.uncertainty / min(unit))

    @cached_property
    def is_curved(self) -> Mask:
        return np.asarray(self.series[:, 2:].any(axis=(1, 2)))

    def at(self, pieces: Integers, parameters: Floats, derivative: int = 0) -> Floats:
        """Points, or their derivatives in t, of shape (2, *parameters.shape).

        The first axis of `parameters` runs along `pieces`.
        """
        series = self._derivatives[derivative][:, :, pieces]
        series = series.reshape(*series.shape, *[1] * (parameters.ndim - 1))
        return np.asarray(chebyshev.chebval(parameters, series, tensor=False))

    def directions(self, pieces: Integers, end: int) -> Floats:
        """(2, n) tangents where the pieces start (−1) or stop (1)."""
        parameters = np.full(len(pieces), float(end))
        first, second = (self.at(pieces, parameters, order) for order in (1, 2))
        return np.where(self._is_stationary(pieces, end), -end * second, first)

    def _is_stationary(self, pieces: Integers, end: int) -> Mask:
        """A Bézier curve with a control point on its end has no speed there."""
        speeds = np.hypot(*self.at(pieces, np.full(len(pieces), float(end)), 1))
        return np.asarray(speeds < _STATIONARY * np.hypot(*self.series[pieces, 1].T))

    def _end_curvatures(self, pieces: Integers, end: int) -> Floats:
        """At a stationary end it is infinite, and that nearby stands for it."""
        parameters = end * np.where(self._is_stationary(pieces, end), 0.9, 1.0)
        (dx, dy), (ddx, ddy) = (self.at(pieces, parameters, order) for order in (1, 2))
        return np.asarray((dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3)

    @cached_property
    def piece_measures(self) -> tuple[Floats, Floats]:
        """Each piece's term in the area enclosed, by Green's theorem, and its length."""
        nodes, weights = np.polynomial.legendre.leggauss(self.series.shape[1])
        pieces = np.arange(len(self))
        (x, _), (dx, dy) = (self.at(pieces, nodes + 0 * pieces[:, None], k) for k in (0, 1))
        return ((x - self.ends[:1, 0, :1]) * dy) @ weights, np.hypot(dx, dy) @ weights

    def measures(self) -> tuple[float, float]:
        """The area enclosed, and the length."""
        areas, lengths = self.piece_measures
        return float(areas.sum()), float(lengths.sum())

    def junctions(self) -> Junctions:
        """One wedge for the end of each piece."""
        pieces = np.arange(len(self))
        starts, stops = (self.ends[:, k, 0] + 1j * self.ends[:, k, 1] for k in (0, 1))
        order = np.argsort(starts)
        ranges = (np.searchsorted(starts[order], stops, side) for side in ("left", "right"))  # type: ignore[call-overload]
        incoming, places = expand_ranges(*ranges)
        outgoing = order[places]
        leaving, arriving = (np.array([1, 1j]) @ self.directions(pieces, end) for end in (-1, 1))
        bends = np.column_stack(
            [self._end_curvatures(pieces, 1)[incoming], self._end_curvatures(pieces, -1)[outgoing]]
        )
        angles = np.angle(-arriving[incoming] / leaving[outgoing]) % (2 * np.pi)
        tangent = np.abs(angles - np.pi) > np.pi - _TANGENT
        if tangent.any():
            widths = self._cusp_widths(incoming[tangent], outgoing[tangent])
            is_thin = np.where(widths != 0, widths > 0, bends[tangent].sum(axis=1) < 0)
            angles[tangent] = np.where(is_thin, 0.0, 2 * np.pi)
        # Where several pieces leave a point, the wedge ends at the first that it meets.
        order = np.lexsort((angles, incoming))
        first = order[np.flatnonzero(np.diff(incoming[order], prepend=-1))]
        return Junctions(
            self.ends[incoming[first], 1],
            angles[first],
            incoming[first],
            outgoing[first],
            bends[first],
        )

    def _cusp_widths(self, incoming: Integers, outgoing: Integers) -> Floats:
        """How far tangent pieces have parted, or 0 if that is rounding. It is negative at a wall.

        Their curvatures would not tell if they touch to a higher order, as y = 0 and y = x³ do.
        """
        pieces, ends = np.array([incoming, outgoing]), self.ends @ np.array([1, 1j])
        tips, signs = ends[incoming, 1], np.array([[-1], [1]])
        radii = np.abs(np.diff(ends)[pieces, 0]).min(axis=0) / 2

        def chords(parameters: Floats) -> np.ndarray:
            x, y = self.at(pieces.ravel(), (signs * parameters).ravel())
            return np.asarray((x + 1j * y).reshape(2, -1) - tips)

        ones = np.ones(pieces.shape)
        back, ahead = chords(bisect(lambda t: np.abs(chords(t)) < radii, -ones, ones))
        widths = (back / ahead).imag * radii
        return np.where(np.abs(widths) > _CUSP_ULPS * np.spacing(np.abs(ends).max()), widths, 0.0)

    @cached_property
    def _derivatives(self) -> list[Floats]:
        """The series and its first two derivatives, each as (terms, 2, pieces)."""
        series = self.series.transpose(1, 2, 0)
        return [np.ascontiguousarray(chebyshev.chebder(series, order)) for order in range(3)]


def quarter_arcs(
    radii: tuple[float, float], quarters: Sequence[int], centre: tuple[float, float] = (0.0, 0.0)
) -> Boundary:
    """Quadrants of an ellipse, anticlockwise; quadrant 0 runs from its right end to its top."""
    angles = (CHEBYSHEV_POINTS + 1) * np.pi / 4
    first = np.cos(angles) + 1j * np.sin(angles)
    first[[0, -1]] = 1, 1j
    turned = np.array([1, 1j, -1, -1j])[list(quarters), None] * first
    return Boundary.through(np.stack([turned.real, turned.imag], axis=-1) * radii + centre)


def bisect(is_low: Callable[[Floats], Mask], low: Floats, high: Floats, steps: int = 54) -> Floats:
    """Where a condition that holds at `low` and not at `high` changes, for each pair of them."""
    for _ in range(steps):
        middle = (low + high) / 2
        below = is_low(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
