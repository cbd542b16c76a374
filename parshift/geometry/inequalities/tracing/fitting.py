"""Adaptive Chebyshev interpolation of a region's boundary between two of its points.

A curve is accepted if its last coefficients are down at the rounding noise, as in Chebfun (Battles
and Trefethen, SIAM J. Sci. Comput. 25, 2004). A corner or a jump of curvature fails this test. The
nodes lie on the normals of a circular arc, so a circle is parametrised by its length.
"""

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.boundary import CHEBYSHEV_POINTS, DEGREE
from parshift.geometry.inequalities.tracing.curves import Curves
from parshift.geometry.inequalities.tracing.region import Region
from parshift.geometry.polygons.segments import Points, cross

AGREEMENT = 32
"""In tolerances: a point this near a curve lies on it. Less would take one curve, traced twice, for
two. More would close wider gaps between different curves, which can change an answer."""
_WIDEST_TURN = 1.9
"""Radians along one curve. More gives fewer pieces, but makes projection onto them less sure."""
_NOISE_TERMS = 3
"""So many last coefficients must be noise. Symmetry alone can make every second one vanish."""
_WITNESSES = np.linspace(-1, 1, 7)
"""The parameters at which two curves must lie on the one that replaces them."""


def fit(
    region: Region, starts: Points, middles: Points, stops: Points, tolerances: Floats
) -> tuple[Curves, Mask]:
    """The boundary from each start, past a point near it, to the stop; and which are resolved."""
    half_turn = np.angle((stops - middles) * (middles - starts).conj())[:, None]
    resolved = np.abs(half_turn[:, 0]) <= _WIDEST_TURN / 2
    half_turn[np.abs(half_turn) < 1e-100] = 1e-100
    t, half = CHEBYSHEV_POINTS, (stops - starts)[:, None] / 2
    sagitta = 2 * np.sin(half_turn * (1 + t) / 2) * np.sin(half_turn * (1 - t) / 2)
    points = starts[:, None] + half * (
        1 + (np.sin(half_turn * t) - 1j * sagitta) / np.sin(half_turn)
    )
    points[:, 0], points[:, -1] = starts, stops
    reaches = 0.25j * half * np.exp(1j * half_turn * t)
    points[resolved, 1:-1] = region.nearest_roots(points[resolved, 1:-1], reaches[resolved, 1:-1])
    curves = Curves.through(points, tolerances)
    resolved &= np.isfinite(points).all(axis=1) & (curves.degrees <= DEGREE - _NOISE_TERMS)
    return curves, resolved


def passes_through(curves: Curves, points: Points) -> Mask:
    """Whether each curve holds all its (curves, n) points, which its nodes may have missed."""
    distances = np.abs(curves.project(points)[1]).max(axis=1, initial=0)
    return np.asarray(distances <= AGREEMENT * curves.tolerances)


def merged(region: Region, curves: Curves, fixed: Points | None = None) -> Curves:
    """With one curve in place of two consecutive ones, as long as any such pair can be fitted.

    The `fixed` points remain ends of curves.
    """
    fixed = np.empty(0, dtype=complex) if fixed is None else fixed
    random = np.random.default_rng(0)
    while len(curves):
        order = np.argsort(curves.ends[:, 0])
        places = np.searchsorted(curves.ends[order, 0], curves.ends[:, 1])
        following = order[np.minimum(places, len(order) - 1)]
        joints = curves.ends[:, 1]
        first = np.flatnonzero((curves.ends[following, 0] == joints) & ~np.isin(joints, fixed))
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
        curves = Curves.joined([curves[kept], unions[chosen]])
    return curves


def _unions(region: Region, first: Curves, second: Curves) -> tuple[Curves, Mask]:
    starts, joints, stops = first.ends[:, 0], first.ends[:, 1], second.ends[:, 1]
    # A short noisy curve must not lend its tolerance to a long one.
    tolerances = np.where(first.chords > second.chords, first.tolerances, second.tolerances)
    unions = Curves.straight(starts, stops, tolerances)
    fits = (first.degrees == 1) & (second.degrees == 1)
    fits &= np.abs(cross(stops - starts, joints - starts)) <= 2 * tolerances * unions.chords
    fits &= unions.chords > np.maximum(first.chords, second.chords)

    witnesses = np.hstack([first.at(_WITNESSES), second.at(_WITNESSES)])
    balance = np.abs(np.abs(witnesses - starts[:, None]) - np.abs(witnesses - stops[:, None]))
    middles = witnesses[np.arange(len(starts)), balance.argmin(axis=1)]
    tried = np.flatnonzero(~fits & (starts != stops))
    if len(tried):
        curves, good = fit(region, starts[tried], middles[tried], stops[tried], tolerances[tried])
        good[good] = passes_through(curves[good], witnesses[tried[good]])
        series = unions.series.copy()
        series[tried], fits[tried] = curves.series, good
        unions = Curves(series, unions.ends, tolerances)
    return unions, fits
