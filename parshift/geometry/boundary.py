"""The one type of plane curve: smooth pieces, each a Chebyshev series, and their corners.

Every kind of shape is brought into this form, so that one quadrature rule and one rule for corners
serve them all. Interpolation and truncation are as in Trefethen, Approximation Theory and
Approximation Practice (SIAM, 2013).
"""

from collections.abc import Callable, Sequence
from dataclasses import field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from parshift.arrays import ArrayLike, Floats, Integers, Mask, expand_ranges
from parshift.frozen import frozen
from parshift.geometry.graphs import (
    Points,
    as_coordinates,
    as_points,
    components,
    extents,
    least_of_each,
    matches,
    overlapping,
    squares,
)

DEGREE = 20
"""Of a curved piece. It gives a quarter of a circle to rounding, with some to spare."""
CHEBYSHEV_POINTS: Floats = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
"""The parameters, from −1 to 1, at which the points of a piece are taken."""
SHARES = (CHEBYSHEV_POINTS + 1) / 2
TO_SERIES = np.linalg.inv(chebyshev.chebvander(CHEBYSHEV_POINTS, DEGREE))
NOISE_TERMS = 3
"""A curve is resolved if so many last terms are noise. Symmetry can make every second one 0."""
WIDEST_TURN = 1.9
"""Radians along one piece. More gives fewer pieces, but makes projection onto them less sure."""
NEWTON_STEPS = 8
"""Twice what the foot of a point on a curve needs. That of a distant point need not be accurate."""
MOST_STEPS = 60
"""Of a search that keeps a bracket. Even at a linear rate it has then come down to rounding."""
PARTS = 16
"""A curved piece is nearly straight along each of this many equal steps of its parameter."""
VOTERS = np.array([-0.37, -0.19, 0.03, 0.21, 0.41])
"""The parameters at which a piece is classified. Their majority ignores an exceptional point."""
HALF_DIGITS = 1e-7
"""Relative. A double root is known no better, so a smaller angle or distance may be a tangency."""
FAINT_ANGLE = 1e-3
"""A smaller kink between curves may be due to the rounding of their points."""
CUSP_ANGLE = 0.1
"""A narrower wedge or wall may be a cusp whose tip is lost in rounding."""
_CUSP_ULPS = 1024
"""Tangent pieces that part by less than this are told apart by their curvatures."""
_DIFFERENTIATE = np.pad(chebyshev.chebder(np.eye(DEGREE + 1)), [(0, 1), (0, 0)]).T


class Junctions(NamedTuple):
    """The wedges of the domain at the points where one piece ends and the next begins."""

    points: Floats
    """(wedges, 2)."""
    angles: Floats
    """Inside the domain, from 0 at a cusp through π at a smooth join to 2π at a slit's tip."""
    incoming: Integers
    outgoing: Integers
    curvatures: Floats
    """(wedges, 2): of those two pieces there, positive where the domain is convex.

    Where they differ by no more than rounding they are equal, and likewise the angle is π.
    """


class Loops(NamedTuple):
    """The connected parts of a boundary: the outline of each part of the domain, and each hole."""

    of_piece: Integers
    areas: Floats
    """That each encloses: negative for a hole, and 0 for a slit on its own."""
    sizes: Floats
    """The longer side of each one's bounding box."""
    points: Floats
    """(loops, 2): the leftmost of the points at which each one's pieces meet."""


@frozen(eq=False)
class Boundary:
    """Oriented pieces with the domain on their left. Those of a whole domain form closed loops.

    A slit is two pieces in opposite directions. A piece is smooth: corners lie only at its ends,
    and pieces touch only there.

    Coordinates are stored as pairs, which `vertices` and `coefficients` view as complex numbers.
    Checkpoints hold a digest of `series`, so even the rounding of what builds one must be kept.
    """

    ends: Floats
    """(pieces, 2, 2): each one's first and last point. Pieces that meet share them bit for bit."""
    series: Floats
    """(pieces, terms, 2): the Chebyshev coefficients of x(t) and y(t), for t from −1 to 1."""
    uncertainty: float = 0.0
    """How far the true boundary may lie from this one, beyond rounding."""
    tolerances: Floats = field(default_factory=lambda: np.zeros(()))
    """To which each piece was fitted: a few times the noise of its points, or 0 if it is exact."""

    def __post_init__(self) -> None:
        if not self.tolerances.ndim:
            object.__setattr__(self, "tolerances", np.full(len(self), self.tolerances))

    @staticmethod
    def straight(starts: Floats, stops: Floats) -> "Boundary":
        """Segments between (n, 2) arrays of points."""
        series = np.stack([(starts + stops) / 2, (stops - starts) / 2], axis=1)
        return Boundary(np.stack([starts, stops], axis=1), series)

    @staticmethod
    def through(points: Floats) -> "Boundary":
        """Curves through (pieces, DEGREE + 1, 2) points, taken at `CHEBYSHEV_POINTS`."""
        middles = (points[:, :1] + points[:, -1:]) / 2
        series: Floats = np.matmul(TO_SERIES, points - middles)
        series[:, :1] += middles
        return Boundary(points[:, [0, -1]], series)

    @staticmethod
    def pinned(coefficients: Points, vertices: Points, tolerances: Floats) -> "Boundary":
        """With the two lowest terms changed so that each piece has these (pieces, 2) ends."""
        series = coefficients.copy()
        series[:, 0] = (vertices[:, 1] + vertices[:, 0]) / 2 - series[:, 2::2].sum(axis=1)
        series[:, 1] = (vertices[:, 1] - vertices[:, 0]) / 2 - series[:, 3::2].sum(axis=1)
        return Boundary(as_coordinates(vertices), as_coordinates(series), 0.0, tolerances)

    @staticmethod
    def joined(parts: Sequence["Boundary"]) -> "Boundary":
        terms = max(part.series.shape[1] for part in parts)
        return Boundary(
            np.concatenate([part.ends for part in parts]),
            np.concatenate([part.padded(terms) for part in parts]),
            max(part.uncertainty for part in parts),
            np.concatenate([part.tolerances for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, chosen: Integers | Mask) -> "Boundary":
        ends, series = self.ends[chosen], self.series[chosen]
        return Boundary(ends, series, self.uncertainty, self.tolerances[chosen])

    def padded(self, terms: int) -> Floats:
        """The series, with zeros up to this many terms."""
        missing = terms - self.series.shape[1]
        return np.pad(self.series, [(0, 0), (0, missing), (0, 0)]) if missing > 0 else self.series

    def reversed(self, chosen: Mask | bool = True) -> "Boundary":
        """With these pieces running the other way. All of them make the other side's boundary."""
        at, signs = np.reshape(chosen, (-1, 1, 1)), (-1.0) ** np.arange(self.series.shape[1])
        ends = np.where(at, self.ends[:, ::-1], self.ends)
        series = np.where(at, self.series * signs[:, None], self.series)
        return Boundary(ends, series, self.uncertainty, self.tolerances)

    def mirrored(self, height: float) -> "Boundary":
        """With y turned into height − y, and the domain still on the left."""
        vertices = 1j * height + self.vertices.conj()
        return Boundary.pinned(self.coefficients.conj(), vertices, self.tolerances).reversed()

    def with_ends(self, ends: Floats, straight: Mask | bool = False) -> "Boundary":
        """With ends that have moved by rounding. Segments follow them, as do `straight` pieces."""
        series, straight = self.series.copy(), straight | ~self.is_curved
        series[straight & self.is_curved, 2:] = 0
        series[straight, :2] = Boundary.straight(*ends[straight].transpose(1, 0, 2)).series
        return Boundary(ends, series, self.uncertainty, self.tolerances)

    def restricted(self, spans: Floats, vertices: Points) -> "Boundary":
        """Between the (pieces, 2) parameters, which may lie a little beyond ±1."""
        parameters = spans[:, :1] + np.diff(spans) * SHARES
        # Without its constant term, a small curve far from the origin keeps its digits.
        varying = self.coefficients * (np.arange(self.series.shape[1]) > 0)
        series = _clenshaw(varying, parameters) @ TO_SERIES.T
        series[self.degrees[:, None] < np.arange(DEGREE + 1)] = 0
        return Boundary.pinned(truncated(series, self.tolerances / 16), vertices, self.tolerances)

    def in_units(self, origin: Sequence[float], unit: Sequence[float]) -> "Boundary":
        """In the coordinates (x − origin) / unit."""
        series = self.series.copy()
        series[:, 0] -= origin
        scaled = Boundary(self.ends, series / unit, self.uncertainty / min(unit))
        # Far from the origin, a segment's midpoint was rounded more than its ends now are.
        return scaled.with_ends((self.ends - origin) / unit)

    @cached_property
    def vertices(self) -> Points:
        """(pieces, 2): the `ends`."""
        return np.ascontiguousarray(self.ends, np.float64).view(complex)[..., 0]

    @cached_property
    def coefficients(self) -> Points:
        """(pieces, terms): the `series`."""
        return np.ascontiguousarray(self.series, np.float64).view(complex)[..., 0]

    @property
    def runs_backwards(self) -> Mask:
        """Whether each piece stops before it starts, by x and then y. One bank of a slit does."""
        return np.asarray(self.vertices[:, 1] < self.vertices[:, 0])

    @cached_property
    def is_curved(self) -> Mask:
        return np.asarray(self.series[:, 2:].any(axis=(1, 2)))

    @cached_property
    def degrees(self) -> Integers:
        orders = np.arange(self.series.shape[1])
        return np.asarray(((self.coefficients != 0) * orders).max(axis=1, initial=1))

    @cached_property
    def chords(self) -> Floats:
        return np.asarray(np.abs(self.vertices[:, 1] - self.vertices[:, 0]))

    @cached_property
    def bends(self) -> Floats:
        """A bound on |z″|. A piece is within h² |z″| / 8 of a chord that spans h in t."""
        return np.asarray(np.abs(self._complex_derivatives[2]).sum(axis=1))

    def at(self, pieces: Integers, parameters: Floats, derivative: int = 0) -> Floats:
        """Coordinates, or their derivatives in t, of shape (2, *parameters.shape).

        The first axis of `parameters` runs along `pieces`.
        """
        series = self._derivatives[derivative].take(pieces, axis=2)
        series = series.reshape(*series.shape, *[1] * (parameters.ndim - 1))
        return np.asarray(chebyshev.chebval(parameters, series, tensor=False))

    def along(self, axis: int, pieces: Integers, parameters: Floats, derivative: int = 0) -> Floats:
        """One coordinate of `at`, for one parameter on each of the pieces."""
        series = self._derivatives[derivative][:, axis].take(pieces, axis=1)
        return np.asarray(chebyshev.chebval(parameters, series, tensor=False))

    @cached_property
    def magnitudes(self) -> Floats:
        """(pieces, 2): a bound on each coordinate, which sets the rounding of its series."""
        return np.stack([np.abs(self.series[..., axis].copy()).sum(axis=1) for axis in (0, 1)], 1)

    def points(self, parameters: Floats, derivative: int = 0) -> Points:
        """As `at`, for every piece, at (pieces, n) parameters or at the same n for all.

        The two round differently. Checkpoints digest what this one traces and what `at` samples.
        """
        series = self._complex_derivatives[derivative]
        if parameters.ndim == 1:
            return np.asarray(series @ chebyshev.chebvander(parameters, series.shape[1] - 1).T)
        return _clenshaw(series, parameters)

    def tangents(self, parameters: Floats) -> Points:
        velocities = self.points(parameters, 1)
        return np.asarray(velocities / np.abs(velocities))

    def steps(self) -> tuple[Integers, Floats]:
        """Nearly straight parts: the piece of each, and (parts, 2) parameters of its ends."""
        counts = np.where(self.is_curved, PARTS, 1)
        piece, part = expand_ranges(np.zeros_like(counts), counts)
        return piece, 2 * (part[:, None] + np.arange(2)) / counts[piece, None] - 1

    def project(
        self, points: Points, start: Floats | None = None, limit: Floats | float = 1.0
    ) -> tuple[Floats, Points]:
        """The feet of (pieces, n) points, with |t| up to the limit, by the Gauss–Newton method.

        Returns their parameters, and the offsets from them: along the tangent, and to its left.
        Without a `start`, the speed along each piece must be nearly uniform, as on traced ones.
        """
        if start is None:
            start = 2 * ((points - self.vertices[:, :1]) / np.diff(self.vertices)).real - 1
        following = np.clip(start, -limit, limit)
        for _ in range(NEWTON_STEPS):
            parameters = following
            velocities = self.points(parameters, 1)
            steps = (points - self.points(parameters)) / velocities
            following = np.clip(parameters + steps.real, -limit, limit)
            distances = np.abs(steps.imag * velocities)
            negligible = np.maximum(self.tolerances[:, None], 1e-4 * distances)
            if not (np.abs((following - parameters) * velocities) > negligible).any():
                break
        return following, (steps - (following - parameters)) * np.abs(velocities)

    def boxes(self, margins: Floats | float) -> Points:
        """(2, pieces): the lower left and upper right corners of boxes that hold the pieces."""
        points = self.points(np.linspace(-1, 1, 9))
        low = points.real.min(axis=1) + 1j * points.imag.min(axis=1)
        high = points.real.max(axis=1) + 1j * points.imag.max(axis=1)
        diagonal = (margins + self.bends / 128) * (1 + 1j)
        return np.array([low - diagonal, high + diagonal])

    def locate(self, points: Points, distances: Floats) -> tuple[Integers, Integers, Floats]:
        """Each point that is within a piece's distance of it: the point, the piece, and t."""
        point, piece = overlapping(squares(points, 0.0), self.boxes(distances))
        parameters, offsets = self[piece].project(points[point, None])
        near = np.abs(offsets[:, 0]) <= distances[piece]
        return point[near], piece[near], parameters[near, 0]

    def covers(self, points: Points, distances: Floats) -> Mask:
        return np.bincount(self.locate(points, distances)[0], minlength=len(points)) > 0

    @cached_property
    def piece_measures(self) -> tuple[Floats, Floats]:
        """Each piece's term in the area enclosed, by Green's theorem, and its length."""
        nodes, weights = _gauss_rule(self.series.shape[1])
        pieces = np.arange(len(self))
        (x, _), (dx, dy) = (self.at(pieces, nodes + 0 * pieces[:, None], k) for k in (0, 1))
        return ((x - self.ends[:1, 0, :1]) * dy) @ weights, np.hypot(dx, dy) @ weights

    def measures(self) -> tuple[float, float]:
        """The area enclosed, and the length."""
        areas, lengths = self.piece_measures
        return float(areas.sum()), float(lengths.sum())

    @cached_property
    def loops(self) -> Loops:
        wedges = self.junctions()
        of_piece = components(len(self), wedges.incoming, wedges.outgoing)
        areas, lengths = (np.bincount(of_piece, each) for each in self.piece_measures)
        piece, spans = self.steps()
        return Loops(
            of_piece,
            np.where(np.abs(areas) > rounding(self.ends) * lengths, areas, 0.0),
            extents(self.at(piece, spans[:, 0]).T, of_piece[piece]),
            self.ends[least_of_each(of_piece, self.vertices[:, 0]), 0],
        )

    def junctions(self) -> Junctions:
        """One wedge for the end of each piece."""
        incoming, outgoing = matches(self.vertices[:, 1], self.vertices[:, 0])
        (arriving, before), (leaving, after) = self._at_end(1), self._at_end(-1)
        bends = np.column_stack([before[incoming], after[outgoing]])
        angles = np.angle(-arriving[incoming] / leaving[outgoing]) % (2 * np.pi)
        tangent = np.abs(angles - np.pi) > np.pi - HALF_DIGITS
        if tangent.any():
            widths = self._cusp_widths(incoming[tangent], outgoing[tangent])
            is_thin = np.where(widths != 0, widths > 0, bends[tangent].sum(axis=1) < 0)
            angles[tangent] = np.where(is_thin, 0.0, 2 * np.pi)
        turn_noise, bend_noise = (each[incoming] + each[outgoing] for each in self._end_noise())
        is_smooth = np.abs(angles - np.pi) <= np.minimum(turn_noise, FAINT_ANGLE)
        angles[is_smooth] = np.pi
        runs_on = is_smooth & (np.abs(bends[:, 0] - bends[:, 1]) <= bend_noise)
        bends[runs_on] = bends[runs_on].mean(axis=1, keepdims=True)
        # Where several pieces leave a point, the wedge ends at the first that it meets.
        first = least_of_each(incoming, angles)
        points = self.ends[incoming[first], 1]
        return Junctions(points, angles[first], incoming[first], outgoing[first], bends[first])

    @cached_property
    def touching_ends(self) -> Mask:
        """(pieces, 2): where another curve leaves the same point in the same direction."""
        if not self.is_curved.any():
            return np.zeros((len(self), 2), dtype=bool)
        ways = np.column_stack([self._at_end(-1)[0], -self._at_end(1)[0]]).ravel()
        one, other = matches(self.vertices.ravel(), self.vertices.ravel())
        touches = np.abs(np.angle(ways[one] * ways[other].conj())) < FAINT_ANGLE
        # The two banks of a slit have the same even terms, as have two segments.
        touches &= self.coefficients[one // 2, 2] != self.coefficients[other // 2, 2]
        return np.bincount(one[touches], minlength=len(ways)).reshape(-1, 2) > 0

    def directions(self) -> Floats:
        """The angle from the x axis at which each piece starts."""
        return np.asarray(np.angle(self._at_end(-1)[0]))

    def least_curvature(self) -> float:
        """It is negative in the tightest concave bend."""
        piece, spans = self.steps()
        return float(self._curvatures(piece, spans.mean(axis=1)).min())

    def _curvatures(self, pieces: Integers, parameters: Floats) -> Floats:
        (dx, dy), (ddx, ddy) = (self.at(pieces, parameters, order) for order in (1, 2))
        return np.asarray((dx * ddy - dy * ddx) / np.hypot(dx, dy) ** 3)

    def _at_end(self, end: int) -> tuple[Points, Floats]:
        """The tangents and the curvatures where the pieces start (−1) or stop (1).

        A Bézier curve with a control point on its end has no speed there, and infinite curvature.
        The curvature nearby stands for it.
        """
        pieces, t = np.arange(len(self)), np.full(len(self), float(end))
        first, second = (as_points(self.at(pieces, t, order).T) for order in (1, 2))
        is_stationary = np.abs(first) < HALF_DIGITS * np.abs(self.coefficients[:, 1])
        curvatures = self._curvatures(pieces, np.where(is_stationary, 0.9 * t, t))
        return np.where(is_stationary, -end * second, first), curvatures

    def _end_noise(self) -> tuple[Floats, Floats]:
        """The errors of each piece's direction and curvature at its ends.

        The kth derivative of a polynomial of degree n is at most n^(2k) times its size (Markov).
        """
        sizes = np.maximum(rounding(self.ends), 4 * self.tolerances)
        rates = (self.degrees + 1) ** 2 / np.abs(self.coefficients[:, 1])
        return sizes * rates, sizes * rates**2

    def _cusp_widths(self, incoming: Integers, outgoing: Integers) -> Floats:
        """How far tangent pieces have parted, or 0 if that is rounding. It is negative at a wall.

        Their curvatures would not tell if they touch to a higher order, as y = 0 and y = x³ do.
        """
        pieces, ends = np.array([incoming, outgoing]), self.vertices
        tips, signs = ends[incoming, 1], np.array([[-1], [1]])
        radii = self.chords[pieces].min(axis=0) / 2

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

    @cached_property
    def _complex_derivatives(self) -> tuple[Points, Points, Points]:
        terms = self.series.shape[1]
        first = self.coefficients @ _DIFFERENTIATE[:terms, :terms]
        return self.coefficients, first, first @ _DIFFERENTIATE[:terms, :terms]


def _clenshaw(series: Points, parameters: Floats) -> Points:
    """Clenshaw's recurrence, from the highest term that any piece has."""
    top = int(np.flatnonzero(series.any(axis=0)).max(initial=0))
    twice = 2 * parameters.astype(complex)
    last = before = np.zeros_like(twice)
    for term in series.T[top:0:-1, :, None]:
        last, before = twice * last + (term - before), last
    return np.asarray(series[:, :1] + (parameters * last - before))


def truncated(series: Points, noise: Floats) -> Points:
    """Less the last terms of each of (pieces, terms) series, as far as they are only noise."""
    envelope = np.maximum.accumulate(np.abs(series[:, ::-1]), axis=1)[:, ::-1]
    return np.where(envelope <= noise[:, None], 0, series)


def rounding(coordinates: ArrayLike) -> float:
    """How far rounding may have moved points with such coordinates, once turned or shifted."""
    return 16 * float(np.spacing(np.abs(coordinates).max(initial=0)))


def bracket(
    is_low: Callable[[Floats], Mask], low: Floats, high: Floats, steps: int
) -> tuple[Floats, Floats]:
    """Narrow intervals by bisection, on a condition that holds at `low` and not at `high`."""
    for _ in range(steps):
        middle = (low + high) / 2
        below = is_low(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low, high


def bisect(is_low: Callable[[Floats], Mask], low: Floats, high: Floats, steps: int = 54) -> Floats:
    """Where such a condition changes."""
    return np.asarray(np.add(*bracket(is_low, low, high, steps)) / 2)


@cache
def _gauss_rule(count: int) -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(count)
