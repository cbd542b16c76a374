"""The part of a box where one function is negative, and curves fitted to its boundary.

Points of the boundary are found by bisection along lines, with several points at a step if there
are few lines. It uses signs alone, so that jumps, undefined values and boolean functions need no
special care.

A curve through such points is accepted if its last Chebyshev coefficients are down at the rounding
noise, as in Chebfun (Battles and Trefethen, SIAM J. Sci. Comput. 25, 2004). A corner or a jump of
curvature fails this test. The nodes lie on the normals of a circular arc, so a circle is
parametrised by its length.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.geometry.boundary import (
    CHEBYSHEV_POINTS,
    DEGREE,
    NOISE_TERMS,
    TO_SERIES,
    WIDEST_TURN,
    Boundary,
    truncated,
)
from parshift.geometry.conditions import LevelFunction
from parshift.geometry.domain import Bounds
from parshift.geometry.graphs import Points, cross

_ROUNDING_ULPS = 4
"""The least tolerance, in units of the last place of the box's coordinates. Less would split curves
to follow rounding errors. More would move them, by an amount that their uncertainty reports."""
_FINEST = 1e-6
"""The least tolerance near the origin, relative to that. Less locates a cusp there better, and
takes more steps."""
FINEST_DETAIL = 1e-6
"""In box sizes. Roughness below this is put down to rounding, and two loose ends this close are
linked by a segment. More would refuse fewer shapes, and lose larger details."""
_MOST_WORK, _WORK_PER_CALL = 4e7, 6000
"""Evaluations at a point that one function may take, and what a call counts for by itself. They
come to a few seconds. More would trace more intricate sets, and be slower to refuse a fractal."""
_LEAST_WORK_PER_CURVE = 60 * (DEGREE - 1)
"""Each inner point takes a ladder of 32 evaluations, and about as many bisections."""
_LADDERS_PER_CALL = 8192
"""It bounds the memory."""
_POINTS_PER_CALL = 1024
"""Affects only speed: about as many points cost as much as the call itself."""
_RUNGS = 0.5 ** np.array([0, 1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 24, 29, 34, 40, 46])
_LADDER = np.r_[-_RUNGS, _RUNGS[::-1]]
"""Where a root is sought about a guess, in widths of the search. Wider gaps would miss more thin
walls, which costs shorter curves."""
NOISE_STEPS = np.arange(1, 13) + np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37]) % 1 / 2
"""Where noise is sampled along a curve. At even steps, the rounding errors of a nearly linear
function can alias to a smooth one, and so go unnoticed."""
_ROUGH_PART = np.linalg.svd(np.vander(NOISE_STEPS / 6 - 1, 6))[0][:, 6:]
"""An orthonormal basis of the samples that are orthogonal to all quintics."""
AGREEMENT = 32
"""In tolerances: a point this near a curve lies on it. Less would take one curve, traced twice, for
two. More would close wider gaps between different curves, which can change an answer."""
_WITNESSES = np.linspace(-1, 1, 7)
"""The parameters at which two curves must lie on the one that replaces them."""
_TOO_ROUGH = "it has too much detail, or is too rough"


@frozen
class Frame:
    """The box."""

    bounds: Bounds

    @cached_property
    def corners(self) -> Points:
        (left, right), (bottom, top) = self.bounds
        return np.array([left, right, right, left]) + 1j * np.array([bottom, bottom, top, top])

    @cached_property
    def size(self) -> float:
        return max(high - low for low, high in self.bounds)

    @cached_property
    def tolerance(self) -> float:
        return _ROUNDING_ULPS * float(np.spacing(np.abs(self.bounds).max()))

    @cached_property
    def sides(self) -> Boundary:
        return segments(self.corners, np.roll(self.corners, -1), self.tolerance)

    def rounding(self, points: Points) -> Floats:
        """The least tolerance at each point. Near the origin it is below that of the box."""
        sizes = np.maximum(np.abs(points.real), np.abs(points.imag))
        return np.maximum(_ROUNDING_ULPS * np.spacing(sizes), _FINEST * self.tolerance)

    def depths(self, points: Points) -> Floats:
        """(4, ...): how far the points lie inside each of the sides."""
        (left, right), (bottom, top) = self.bounds
        x, y = points.real, points.imag
        return np.array([y - bottom, right - x, top - y, x - left])

    def clamp(self, x: Floats, y: Floats, inset: float = 0.0) -> list[Floats]:
        """The nearest points of the box. NaN goes to a corner, so no function ever sees it."""
        axes = zip((x, y), self.bounds, strict=True)
        return [np.fmin(np.fmax(at, low + inset), high - inset) for at, (low, high) in axes]


def segments(starts: Points, stops: Points, tolerances: Floats | float) -> Boundary:
    """With room for as many terms as a fitted curve has."""
    series, noise = np.zeros((len(starts), DEGREE + 1), complex), np.zeros(len(starts)) + tolerances
    return Boundary.pinned(series, np.stack([starts, stops], axis=1), noise)


def no_curves() -> Boundary:
    return segments(np.empty(0, complex), np.empty(0, complex), 0.0)


def untraceable(place: complex, cause: str = _TOO_ROUGH) -> ConvergenceError:
    return ConvergenceError(
        f"the boundary can't be traced near ({place.real:.9g}, {place.imag:.9g}): {cause}; "
        "leave out --accuracy, --order and the wall flags, since only they need tracing"
    )


@dataclass
class Region:
    """Where `sign * level` is negative. Its boundary is traced with the region on the left."""

    level: LevelFunction
    sign: float
    frame: Frame
    _work: float = field(default=0.0, init=False)

    def values(self, x: Floats, y: Floats) -> Floats:
        values = self.sign * self.level(self.frame.clamp(x, y))
        self._work += values.size + _WORK_PER_CALL
        if self._work > _MOST_WORK and values.size:
            x, y = np.broadcast_arrays(*self.frame.clamp(x, y))
            raise untraceable(complex(x.flat[x.size // 2], y.flat[y.size // 2]))
        return values

    def require_work_for(self, starts: Points) -> None:
        """Refuse at once if the work that is left can't fit a curve from each of these points."""
        if self._work + len(starts) * _LEAST_WORK_PER_CURVE > _MOST_WORK:
            raise untraceable(starts[len(starts) // 2])

    def holds(self, points: Points) -> Mask:
        return self.values(points.real, points.imag) < 0

    def bisect(self, outside: Points, inside: Points) -> Points:
        """A point of the boundary between each pair."""
        starts, steps = outside.copy(), inside - outside
        shares, active = np.zeros(len(starts)), np.arange(len(starts))
        width, lengths = 1.0, np.abs(steps) / self.frame.rounding(inside)
        roots = starts + steps / 2
        while len(active := active[width * lengths[active] > 1 / 16]):
            parts = min(max(_POINTS_PER_CALL // len(active), 2), 32)
            width /= parts
            trials = shares[active, None] + width * np.arange(1, parts)
            holds = self.holds(starts[active, None] + trials * steps[active, None])
            shares[active] += width * np.where(holds.any(axis=1), holds.argmax(axis=1), parts - 1)
            roots[active] = starts[active] + (shares[active] + width / 2) * steps[active]
        return roots

    def nearest_roots(self, guesses: Points, reaches: Points) -> Points:
        """Where the region is entered on the way from guess − reach to guess + reach, or NaN."""
        rungs = (guesses[..., None] + reaches[..., None] * _LADDER).reshape(-1, len(_LADDER))
        batches = np.array_split(rungs, 1 + len(rungs) // _LADDERS_PER_CALL)
        holds = np.vstack([self.holds(batch) for batch in batches])
        enters = holds[:, 1:] > holds[:, :-1]
        nearest = np.where(enters, np.abs(_LADDER[1:] + _LADDER[:-1]), np.inf).argmin(axis=1)
        found = np.flatnonzero(enters.any(axis=1))
        roots = np.full(len(rungs), np.nan, dtype=complex)
        roots[found] = self.bisect(rungs[found, nearest[found]], rungs[found, nearest[found] + 1])
        return roots.reshape(guesses.shape)

    def noise(self, guesses: Points, reaches: Points) -> Floats:
        """Eight standard deviations of the boundary's rounding, from guesses at `NOISE_STEPS`.

        The noise is what a polynomial of degree five leaves unexplained.
        """
        offsets = ((self.nearest_roots(guesses, reaches) - guesses) / reaches).real * abs(reaches)
        noise = np.sqrt(np.mean((offsets @ _ROUGH_PART) ** 2, axis=1))
        return np.where(noise < FINEST_DETAIL * self.frame.size, 8 * noise, 0.0)


def fit(
    region: Region, starts: Points, middles: Points, stops: Points, tolerances: Floats
) -> tuple[Boundary, Mask]:
    """The boundary from each start, past a point near it, to the stop; and which are resolved."""
    half_turn = np.angle((stops - middles) * (middles - starts).conj())[:, None]
    resolved = np.abs(half_turn[:, 0]) <= WIDEST_TURN / 2
    half_turn[np.abs(half_turn) < 1e-100] = 1e-100
    t, half = CHEBYSHEV_POINTS, (stops - starts)[:, None] / 2
    sagitta = 2 * np.sin(half_turn * (1 + t) / 2) * np.sin(half_turn * (1 - t) / 2)
    on_unit_chord = 1 + (np.sin(half_turn * t) - 1j * sagitta) / np.sin(half_turn)
    points = starts[:, None] + half * on_unit_chord
    points[:, 0], points[:, -1] = starts, stops
    reaches = 0.25j * half * np.exp(1j * half_turn * t)
    points[resolved, 1:-1] = region.nearest_roots(points[resolved, 1:-1], reaches[resolved, 1:-1])
    series = truncated(np.matmul(points - points[:, :1], TO_SERIES.T), tolerances / 2)
    curves = Boundary.pinned(series, points[:, [0, -1]], tolerances)
    resolved &= np.isfinite(points).all(axis=1) & (curves.degrees <= DEGREE - NOISE_TERMS)
    return curves, resolved


def passes_through(curves: Boundary, points: Points) -> Mask:
    """Whether each curve holds all its (curves, n) points, which its nodes may have missed."""
    distances = np.abs(curves.project(points)[1]).max(axis=1, initial=0)
    return np.asarray(distances <= AGREEMENT * curves.tolerances)


def merged(region: Region, curves: Boundary, fixed: Points | None = None) -> Boundary:
    """With one curve in place of two consecutive ones, as long as any such pair can be fitted.

    The `fixed` points remain ends of curves.
    """
    fixed = np.empty(0, dtype=complex) if fixed is None else fixed
    random = np.random.default_rng(0)
    while len(curves):
        order = np.argsort(curves.vertices[:, 0])
        places = np.searchsorted(curves.vertices[order, 0], curves.vertices[:, 1])
        following = order[np.minimum(places, len(order) - 1)]
        joints = curves.vertices[:, 1]
        first = np.flatnonzero((curves.vertices[following, 0] == joints) & ~np.isin(joints, fixed))
        if not len(first):
            break
        second = following[first]
        unions, fits = _unions(region, curves[first], curves[second])
        fixed = np.r_[fixed, joints[first[~fits]]]
        first, second, unions = first[fits], second[fits], unions[fits]
        # A curve joins one neighbour at a time. Random ranks keep the rounds few (Luby's method).
        ranks, best = random.permutation(len(first)), np.full(len(curves), -1)
        np.maximum.at(best, np.r_[first, second], np.r_[ranks, ranks])
        chosen = (best[first] == ranks) & (best[second] == ranks)
        kept = np.ones(len(curves), dtype=bool)
        kept[first[chosen]] = kept[second[chosen]] = False
        curves = Boundary.joined([curves[kept], unions[chosen]])
    return curves


def _unions(region: Region, first: Boundary, second: Boundary) -> tuple[Boundary, Mask]:
    starts, joints, stops = first.vertices[:, 0], first.vertices[:, 1], second.vertices[:, 1]
    # A short noisy curve must not lend its tolerance to a long one.
    tolerances = np.where(first.chords > second.chords, first.tolerances, second.tolerances)
    unions = segments(starts, stops, tolerances)
    fits = (first.degrees == 1) & (second.degrees == 1)
    fits &= np.abs(cross(stops - starts, joints - starts)) <= 2 * tolerances * unions.chords
    fits &= unions.chords > np.maximum(first.chords, second.chords)

    witnesses = np.hstack([first.points(_WITNESSES), second.points(_WITNESSES)])
    balance = np.abs(np.abs(witnesses - starts[:, None]) - np.abs(witnesses - stops[:, None]))
    middles = witnesses[np.arange(len(starts)), balance.argmin(axis=1)]
    tried = np.flatnonzero(~fits & (starts != stops))
    if len(tried):
        curves, good = fit(region, starts[tried], middles[tried], stops[tried], tolerances[tried])
        good[good] = passes_through(curves[good], witnesses[tried[good]])
        series = unions.series.copy()
        series[tried], fits[tried] = curves.series, good
        unions = replace(unions, series=series)
    return unions, fits
