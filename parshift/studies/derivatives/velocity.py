"""A smooth velocity field W that deforms a 1D or 2D domain as a parameter does.

Only its normal component on the walls and interfaces is prescribed, and all of it at the corners.
It is fitted to those by least squares, as a polynomial of a low degree. Along a
period it is a Fourier series, plus the stretching of the period. Nothing here communicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import chebyshev

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.arcs import projections
from parshift.geometry.boundary import FAINT_ANGLE, rounding
from parshift.geometry.graphs import least_of_each
from parshift.geometry.grids import longest_side
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.shape import Shape, TypedBoundary, TypedIntervals

_DEGREES = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18)
_SAMPLES, _PER_PIECE = 2048, (6, 64)
"""On the whole boundary, and the fewest and the most on a piece. Every second one is fitted, so
that the others test the fit."""
_REACH = 1e-3
"""Of the domain's size, and of the length of each kind of wall. A shape that has changed by more
over the step is another shape."""
_SMOOTH = 30
"""A field is smooth enough if its roughness is within this multiple of the largest speed."""


@frozen(eq=False)
class Velocity:
    bounds: Floats
    periodic: tuple[int, ...]
    stretch: Floats
    """Along each axis, the rate at which its period grows, relatively."""
    series: Floats
    """(dim, terms, ...), with an axis of terms for each axis of space."""
    misfit: float
    """The most by which its normal component differs from the measured one."""
    noise: float
    """The error of that measurement."""
    measure: Callable[[Floats, Floats, Integers], Floats] | None = None
    """If the misfit matters: the normal velocity at points with given normals and kinds of wall."""

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """W and ∂Wᵢ/∂xⱼ, as (dim, n) and (dim, dim, n), at (dim, n) points."""
        dim, tables = len(points), self._tables(points, self.series.shape[1])

        def summed(along: int | None) -> Floats:
            first, *others = (each[int(axis == along)] for axis, each in enumerate(tables))
            sums = np.moveaxis(self.series, 1, -1) @ first.T
            return np.einsum("cjn,nj->cn", sums, others[0]) if others else sums

        gradient = np.stack([summed(axis) for axis in range(dim)], axis=1)
        gradient += np.diag(self.stretch)[..., None]
        return summed(None) + self._stretching(points), gradient

    def _stretching(self, points: Floats) -> Floats:
        return np.asarray(self.stretch[:, None] * (points - self.bounds.mean(axis=1)[:, None]))

    def _tables(self, points: Floats, count: int) -> list[tuple[Floats, Floats]]:
        """For each axis, (n, count) values and slopes of its first functions."""
        tables, terms = [], np.arange(count)
        for axis, (x, (low, high)) in enumerate(zip(points, self.bounds, strict=True)):
            t, half = (2 * x - low - high) / (high - low), (high - low) / 2
            if axis in self.periodic:
                waves = np.pi * ((terms + 1) // 2)
                phases = t[:, None] * waves - np.pi / 2 * (terms % 2)
                tables.append((np.cos(phases), -waves / half * np.sin(phases)))
            else:
                values, slopes = (
                    chebyshev.chebvander(t, count - 1),
                    chebyshev.chebder(np.eye(count)),
                )
                tables.append((values, values[:, : len(slopes)] @ slopes / half))
        return tables


class _Conditions(NamedTuple):
    """How far some points move along some directions, at the step before and at the step after."""

    points: Floats
    directions: Floats
    moves: Floats
    is_fitted: Mask


def fitted_velocity(
    problems: Sequence[Problem], shapes: Sequence[Shape], step: float, tolerance: float
) -> Velocity | None:
    """From the problem and its shape at a value less the step, at the value, and a step beyond.

    None if the shapes do not correspond. The tolerance is the relative misfit that costs as much
    accuracy as the field itself does.
    """
    problem, shape = problems[1], shapes[1]
    sizes = np.array([np.bincount(x.kinds, x.wall_sizes, len(Kind)) for x in shapes])
    if (np.ptp(sizes, axis=0) > _REACH * sizes[1]).any():
        return None
    curves, reach = cast(list[TypedBoundary], shapes[::2]), _REACH * longest_side(problem.domain)
    if isinstance(shape, TypedIntervals):
        ends = np.array([each.ends.ravel() for each in shapes])
        points, ones = ends[1:2], np.ones((1, ends.shape[1]))
        given = _Conditions(points, ones, ends[::2] - points, ones[0] > 0)
    else:
        given = _on_curves(shape, curves, reach)
    if not np.isfinite(given.moves).all():
        return None
    first, second = np.diff(given.moves, axis=0)[0], given.moves.sum(axis=0)
    noise = max(getattr(each, "uncertainty", 0.0) for each in shapes) + rounding(shape.ends) / 8
    noise = float(noise + difference_error(np.abs(first).max(), np.abs(second).max())) / step

    periodic, speeds = problem.walls.wrapped, first / (2 * step)
    before, periods, after = (np.ptp(each.domain.bounds, axis=1) for each in problems)
    stretch = np.isin(range(len(periods)), periodic) * (after - before) / (2 * step * periods)
    bounds, dim = np.array(problem.domain.bounds, np.float64), len(periods)
    best = blank = Velocity(bounds, periodic, stretch, np.zeros((dim, *[1] * dim)), np.inf, noise)
    rest = speeds - (blank._stretching(given.points) * given.directions).sum(axis=0)
    least = np.inf
    for degree in _DEGREES:
        series, misfit, roughness = _fit(blank, given, rest, degree, tolerance)
        if (cost := misfit + tolerance * roughness) < least:
            best, least = replace(blank, series=series, misfit=misfit), cost
        if cost <= _SMOOTH * tolerance * np.abs(speeds).max() + 2 * noise:
            break
    if dim == 1 or best.misfit <= _SMOOTH * noise:
        return best
    return replace(best, measure=partial(_normal_speeds, curves, reach, step))


def difference_error(first: Floats, second: Floats) -> Floats:
    """The error in a first difference, from the sizes of that and of the second difference.

    It is about the third difference if the function is smooth, and the second at a kink or a jump.
    """
    return np.asarray(2 * second**2 / np.maximum(first + second, 1e-300))


def _fit(
    blank: Velocity, given: _Conditions, speeds: Floats, degree: int, tolerance: float
) -> tuple[Floats, float, float]:
    """The series, its largest misfit, and the size of its terms with the high ones weighted up.

    The tolerance is Tikhonov's parameter. Without it, a wavy wall is fitted closely by a field
    that is huge along the wall, and the modes' errors are multiplied by that.
    """
    dim = len(given.points)
    terms = np.nonzero(np.indices([degree + 1] * dim).sum(axis=0) <= degree)
    tables, weights = blank._tables(given.points, degree + 1), (1.0 + sum(terms)) ** -2
    columns = reduce(np.multiply, (x[:, k] for (x, _), k in zip(tables, terms, strict=True)))
    matrix = np.hstack([each[:, None] * columns * weights for each in given.directions])
    left, values, right = np.linalg.svd(matrix[given.is_fitted], full_matrices=False)
    filters = values / (values**2 + len(left) * tolerance**2)
    found = (speeds[given.is_fitted] @ left * filters) @ right
    series = np.zeros((dim, *[degree + 1] * dim))
    series[(slice(None), *terms)] = found.reshape(dim, -1) * weights
    return series, float(np.abs(matrix @ found - speeds).max()), float(np.linalg.norm(found))


def _on_curves(shape: TypedBoundary, others: Sequence[TypedBoundary], reach: float) -> _Conditions:
    """A move is not finite where another shape has nothing to match."""
    count, pieces = int(np.clip(_SAMPLES // len(shape), *_PER_PIECE)), np.arange(len(shape))
    t = np.tile(np.cos(np.pi * (np.arange(count) + 0.5) / count), (len(shape), 1))
    points, normals = shape.at(pieces, t).reshape(2, -1), _normals(shape, pieces, t).reshape(2, -1)
    kinds, corners = np.repeat(shape.kinds, count), _corners(shape)
    moves = [
        np.r_[
            _normal_moves(other, points, normals, kinds, reach),
            _to_nearest(corners, _corners(other), reach).T.ravel(),
        ]
        for other in others
    ]
    return _Conditions(
        np.hstack([points, corners.T, corners.T]),
        np.hstack([normals, np.repeat(np.eye(2), len(corners), axis=1)]),
        np.array(moves),
        np.r_[np.arange(len(kinds)) % 2 == 0, np.ones(corners.size, dtype=bool)],
    )


def _normal_moves(
    other: TypedBoundary, points: Floats, normals: Floats, kinds: Integers, reach: float
) -> Floats:
    """From points to the nearest piece of their own kind that faces the same way."""
    point, piece, t = projections(other, points, reach)
    offsets, theirs = other.at(piece, t) - points[:, point], _normals(other, piece, t)
    is_like = (other.kinds[piece] == kinds[point]) & ((theirs * normals[:, point]).sum(0) > 0.9)
    at = np.flatnonzero(is_like)
    at = at[least_of_each(point[at], np.hypot(*offsets[:, at]))]
    moves = np.full(len(kinds), np.nan)
    moves[point[at]] = (offsets * theirs).sum(axis=0)[at]
    return moves


def _normal_speeds(
    others: Sequence[TypedBoundary],
    reach: float,
    step: float,
    points: Floats,
    normals: Floats,
    kinds: Integers,
) -> Floats:
    before, after = (_normal_moves(each, points, normals, kinds, reach) for each in others)
    return (after - before) / (2 * step)


def _normals(shape: TypedBoundary, pieces: Integers, t: Floats) -> Floats:
    dx, dy = shape.at(pieces, t, 1)
    return np.asarray(np.array([dy, -dx]) / np.hypot(dx, dy))


def _corners(shape: TypedBoundary) -> Floats:
    """(n, 2): where the boundary turns, or changes its kind."""
    wedges = shape.junctions()
    changes = shape.kinds[wedges.incoming] != shape.kinds[wedges.outgoing]
    return np.asarray(wedges.points[changes | (np.abs(wedges.angles - np.pi) > FAINT_ANGLE)])


def _to_nearest(points: Floats, others: Floats, reach: float) -> Floats:
    if not len(points):
        return points
    from scipy.spatial import KDTree

    nearest = KDTree(others).query(points, distance_upper_bound=reach)[1]
    return np.asarray(np.vstack([others, [np.inf, np.inf]])[nearest] - points)
