"""From the paths of a drawing, in any order and direction, to the domain that they bound.

Points are complex numbers. A reader gives each piece of a path as samples for `Boundary`: the two
ends of a line, or a curve's points at `CHEBYSHEV_POINTS`. Those determine an arc, a Bézier curve or
a short span of a spline to rounding, and can be mapped like any other points.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.arcs import monotone_arcs
from parshift.geometry.boundary import (
    DEGREE,
    NOISE_TERMS,
    SHARES,
    TO_SERIES,
    WIDEST_TURN,
    Boundary,
    rounding,
)
from parshift.geometry.domain import Domain
from parshift.geometry.graphs import Points, as_coordinates, clusters, cross
from parshift.geometry.outlines import CurvedOutline
from parshift.geometry.overlay import healed, region
from parshift.geometry.polygon import crossing_loops, layout, nested_polygon

MAX_PIECES = 200_000
"""A drawing with more is refused, to bound the time."""
_MOST_HALVINGS = 8
_SAME, _GAP = 1e-10, 1e-4
"""Of the drawing's size. Points within the first are one. Loose ends within the second are joined,
since programs round their coordinates; that moves the boundary by as much."""
_STRAIGHT_ON = 0.05
"""In radians."""
_CHORD_ERROR = 1e-6
"""Of the drawing's size: the accuracy of the polygon on which crossings and nesting are judged."""
_TO_BENDS = chebyshev.chebder(np.eye(DEGREE + 1), 2)


class Path(NamedTuple):
    pieces: list[Points]
    name: str
    """Where it stands in the file, for messages."""


def place(point: complex, digits: int = 9) -> str:
    return f"({point.real + 0.0:.{digits}g}, {point.imag + 0.0:.{digits}g})"


def check_piece_count(count: int) -> None:
    if count > MAX_PIECES:
        raise InputError(f"it has more lines and curves than the limit of {MAX_PIECES:,}")


def line(start: complex, stop: complex) -> list[Points]:
    return [np.array([start, stop], dtype=complex)]


def arc(
    centre: complex, major: complex, minor: complex, start: float, sweep: float
) -> list[Points]:
    """Of the ellipse centre + major cos t + minor sin t, from t = `start`."""
    count = max(math.ceil(abs(sweep) / (math.pi / 2) - 1e-6), 1)
    angles = start + sweep * (np.arange(count)[:, None] + SHARES) / count
    return list(centre + major * np.cos(angles) + minor * np.sin(angles))


def bezier(controls: Sequence[complex]) -> list[Points]:
    def at(t: Floats) -> Points:
        points = np.array(controls, dtype=complex)[:, None]
        while len(points) > 1:  # De Casteljau's algorithm.
            points = points[:-1] + t * np.diff(points, axis=0)
        return np.asarray(points[0])

    try:
        return fitted(at, 0.0, 1.0)
    except InputError:  # It has a cusp, or nearly. That is where its speed is least.
        velocity = chebyshev.chebder(TO_SERIES[: len(controls)] @ (at(SHARES) - controls[0]))
        slope = chebyshev.chebder(chebyshev.chebmul(velocity, velocity.conj()).real)
        roots = chebyshev.chebroots(chebyshev.chebtrim(slope, rounding(slope)))
        cuts = [0.0, *sorted((t.real + 1) / 2 for t in roots if not t.imag and abs(t) < 1), 1.0]
        return [piece for span in pairwise(cuts) for piece in fitted(at, *span)]


def fitted(
    curve: Callable[[Floats], Points], start: float, stop: float, halvings: int = _MOST_HALVINGS
) -> list[Points]:
    """A smooth curve between two parameters, halved until each piece represents it to rounding."""
    points = curve(start + (stop - start) * SHARES)
    noise = 2 * rounding(points)
    offsets, steps = points - points[0], np.diff(points)
    if np.abs((offsets * offsets[-1].conj()).imag).max() <= noise * abs(offsets[-1]) and (
        np.abs(offsets).max() <= abs(offsets[-1]) + noise
    ):
        return line(points[0], points[-1])
    is_resolved = np.abs(TO_SERIES[-NOISE_TERMS:] @ offsets).max() <= noise
    turn = np.abs(np.angle(steps[1:] * steps[:-1].conj())).sum()
    if is_resolved and turn <= WIDEST_TURN:
        return [points]
    if not halvings:
        raise InputError(f"a curve turns too sharply near {place(points[DEGREE // 2])}")
    middle = (start + stop) / 2
    return [*fitted(curve, start, middle, halvings - 1), *fitted(curve, middle, stop, halvings - 1)]


def with_ends(piece: Points, start: complex, stop: complex) -> Points:
    """Moved smoothly to these ends, which it then has bit for bit."""
    if len(piece) > 2:
        piece = piece + (start - piece[0]) * (1 - SHARES) + (stop - piece[-1]) * SHARES
    return np.concatenate([[start], piece[1:-1], [stop]])


def closed_up(pieces: Sequence[Points]) -> list[Points]:
    """A path with a line back to its start, and each piece starting just where the last stops."""
    pieces = [*pieces, np.array([pieces[-1][-1], pieces[0][0]])]
    starts = [piece[0] for piece in pieces]
    pieces = list(map(with_ends, pieces, starts, [*starts[1:], starts[0]]))
    return [piece for piece in pieces if len(piece) > 2 or piece[0] != piece[-1]] or pieces[:1]


def as_boundary(pieces: Sequence[Points]) -> Boundary:
    """The lines come first."""
    lines = as_coordinates(np.reshape([each for each in pieces if len(each) == 2], (-1, 2)))
    curves = np.reshape([each for each in pieces if len(each) > 2], (-1, DEGREE + 1))
    if not (np.isfinite(lines).all() and np.isfinite(curves).all()):
        raise InputError("it holds a coordinate that is not finite")
    straight = Boundary.straight(lines[:, 0], lines[:, 1])
    return Boundary.joined([straight, Boundary.through(as_coordinates(curves))])


def extent(pieces: Sequence[Points]) -> Points:
    """The lower left and the upper right corner of their bounding box."""
    x, y, _ = monotone_arcs(as_boundary(pieces)).ends.transpose(1, 0, 2)
    return np.array([complex(x.min(), y.min()), complex(x.max(), y.max())])


def enclosed_domain(pieces: Boundary) -> Domain:
    """What lies to the left of the pieces."""
    series = pieces.series if pieces.is_curved.any() else pieces.series[:, :2]
    domain = CurvedOutline(Boundary(pieces.ends, series))
    areas = domain.boundary().loops.areas
    domain.layout = layout((areas > 0).sum(), (areas < 0).sum())
    return domain


def bounded_domain(
    paths: Sequence[Path], as_in_file: Callable[[complex], complex], spur: float | None = None
) -> Domain:
    """`as_in_file` gives the coordinates by which the user would look for a loose end.

    An outline may cross itself by as much as `spur`, which by default is the widest gap.
    """
    check_piece_count(sum(len(path.pieces) for path in paths))
    points = np.concatenate([[], *(piece for path in paths for piece in path.pieces)])
    if not np.isfinite(points).all():
        raise InputError("it holds a coordinate that is not finite")
    size = float(np.ptp(as_coordinates(points), axis=0).max()) if len(points) else 0.0
    if not size:
        raise InputError("it holds no visible lines or curves")
    same = max(_SAME * size, rounding(points))
    joined = _joined(_distinct(paths, same), same, _GAP * size, as_in_file)
    loops = [_closed(loop, _GAP * size) for loop in joined]
    try:
        return _nested(loops, size)
    except InputError:
        spur = _GAP * size if spur is None else spur
        if not spur or (domain := _without_spurs(loops, size, spur)) is None:
            raise
        return domain


def _without_spurs(loops: Sequence[list[Points]], size: float, spur: float) -> Domain | None:
    """None if the loops cross or touch by more than that."""
    curves = as_boundary([piece for loop in loops for piece in loop])
    try:
        owners = np.zeros(len(curves), np.int64)
        pieces = region(curves, owners, lambda at: at.numbers() % 2 == 1, size)
        pieces = healed(pieces, spur)
    except InputError:
        return None
    if not len(pieces) or len(np.unique(pieces.vertices)) < len(pieces):
        return None
    lost_length = curves.measures()[1] - pieces.measures()[1]
    if len(pieces.loops.areas) != len(loops) or lost_length > 8 * spur * len(loops):
        return None
    domain = enclosed_domain(pieces)
    domain.doubts = (f"spurs up to {spur:.2g} were taken as rounding",)
    return domain


def _nested(loops: Sequence[list[Points]], size: float) -> Domain:
    rings = [_flattened(loop, _CHORD_ERROR * size) for loop in loops]
    polygon, depths = nested_polygon(list(map(as_coordinates, rings)))
    if all(len(piece) == 2 for loop in loops for piece in loop):
        return polygon
    _refuse_touching(rings, 2 * _CHORD_ERROR * size)
    pieces = []
    for loop, ring, depth in zip(loops, rings, depths, strict=True):
        is_anticlockwise = cross(ring - ring[0], np.roll(ring, -1) - ring[0]).sum() > 0
        pieces += loop if is_anticlockwise == (depth % 2 == 0) else [each[::-1] for each in loop]
    domain = CurvedOutline(as_boundary(pieces))
    domain.layout = polygon.layout
    return domain


def _distinct(paths: Sequence[Path], same: float) -> list[Path]:
    """Less pieces of no length, and paths that are drawn twice, as a fill and its edge may be."""
    found: dict[frozenset[complex], Path] = {}
    for path in paths:
        if pieces := [each for each in path.pieces if np.abs(each - each[0]).max() > same]:
            marks = np.concatenate([[each[0], each[-1], each.mean()] for each in pieces])
            key = frozenset(np.round(marks / (100 * same) + (0.123 + 0.123j)).tolist())
            found.setdefault(key, Path(pieces, path.name))
    return list(found.values())


def _joined(
    paths: Sequence[Path], same: float, gap: float, as_in_file: Callable[[complex], complex]
) -> list[list[Points]]:
    """Path k has the ends 2k and 2k + 1. Each end is paired with one other."""
    ends = np.ravel([(path.pieces[0][0], path.pieces[-1][-1]) for path in paths])
    partners = np.full(len(ends), -1)
    for distance in (same, gap):
        closes = np.repeat((np.abs(ends[::2] - ends[1::2]) <= distance), 2) & (partners < 0)
        closes &= closes[np.arange(len(ends)) ^ 1]
        partners[closes] = np.flatnonzero(closes) ^ 1
        loose = np.flatnonzero(partners < 0)
        firsts = clusters(ends[loose], distance)
        counts = np.bincount(firsts)[firsts]
        if (counts > 2).any():
            end = loose[np.argmax(counts > 2)]
            raise InputError(
                f"three or more paths meet at {place(as_in_file(ends[end]))}, one being "
                f"{paths[end // 2].name}; keep only the outlines"
            )
        second = np.flatnonzero(firsts != np.arange(len(loose)))
        one, other = loose[second], loose[firsts[second]]
        partners[one], partners[other] = other, one
    if (partners < 0).any():
        end = int(np.argmin(partners))
        raise InputError(
            f"{paths[end // 2].name} is open: it has a loose end at "
            f"{place(as_in_file(ends[end]))}; close it, or remove it if it is no outline"
        )
    loops, is_used = [], np.zeros(len(paths), dtype=bool)
    for end in range(0, len(ends), 2):
        loop: list[Points] = []
        while not is_used[end // 2]:
            is_used[end // 2], pieces = True, paths[end // 2].pieces
            loop += [each[::-1] for each in reversed(pieces)] if end % 2 else pieces
            end = partners[end ^ 1]
        loops += [loop] if loop else []
    return loops


def _closed(loop: list[Points], gap: float) -> list[Points]:
    """With each piece starting exactly where the last stops. A line's end wins over a curve's."""
    # A path that rounding left just short of its start is closed by a tiny line, in any direction.
    lengths = [abs(piece[-1] - piece[0]) for piece in loop]
    is_closing = len(loop) > 2 and len(loop[-1]) == 2 and lengths[-1] < gap
    # But the short side of a slot is meant.
    points = np.concatenate(loop) - loop[0][0]
    width = abs(cross(points[:-1], points[1:]).sum()) / np.abs(np.diff(points)).sum()
    if is_closing and 10 * lengths[-1] < min(lengths[0], lengths[-2], 5 * width):
        before, step = loop[-2][-1] - loop[-2][-2], loop[-1][1] - loop[-1][0]
        # One that carries straight on is meant, as in a circle drawn with a single arc.
        if len(loop[-2]) == 2 or abs(np.angle(step / before)) > _STRAIGHT_ON:
            loop = loop[:-1]
    starts = [
        before[-1] if len(before) < len(piece) else piece[0]
        for before, piece in zip([loop[-1], *loop], loop, strict=False)
    ]
    return list(map(with_ends, loop, starts, [*starts[1:], starts[0]]))


def _flattened(loop: list[Points], error: float) -> Points:
    parts = []
    for piece in loop:
        if len(piece) == 2:
            parts.append(piece[:1])
            continue
        series = TO_SERIES @ (piece - piece[0])
        # A chord over a step h of the parameter is within h² max|x″| / 8 of the curve.
        chords = int(np.sqrt(np.abs(_TO_BENDS @ series).sum() / (2 * error))) + 2
        inner = piece[0] + chebyshev.chebval(np.linspace(-1, 1, chords + 1)[1:-1], series)
        parts += [piece[:1], inner]
    return np.concatenate(parts)


def _refuse_touching(rings: Sequence[Points], distance: float) -> None:
    """Chords can't tell curves that touch from those that just cross, or just miss."""
    import shapely

    lines = np.array([shapely.LinearRing(as_coordinates(ring)) for ring in rings])
    one, other = shapely.STRtree(lines).query(lines, "dwithin", distance)
    if len(pairs := np.flatnonzero(one != other)):
        x, y = shapely.shortest_line(lines[one[pairs[0]]], lines[other[pairs[0]]]).coords[0]
        raise InputError(crossing_loops(f" near ({x:.6g}, {y:.6g})"))
