"""The region that closed curves bound when they may cross, touch or run along one another.

The curves are split wherever they meet, and an edge is kept if the region lies on just one side of
it, which the winding numbers there decide. Chords only find where to start Newton's method, so what
is kept is a part of the exact curves. Unlike traced curves, those of a drawing have no even speed,
and meet only to the rounding of its file.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.errors import InputError
from parshift.geometry.arcs import Enclosure
from parshift.geometry.boundary import HALF_DIGITS, Boundary, rounding
from parshift.geometry.graphs import (
    Points,
    as_coordinates,
    as_points,
    chains,
    cross,
    least_of_each,
    matches,
)

_CHORD_ERROR = 1e-5
"""Of the drawing's size. It affects only the time, and which faces are too thin to be sampled."""
_SNAPPING = (1e-7, 7e-7, 3e-8, 4e-6, 3e-5)
"""Of the drawing's size: the distances within which curves count as meeting, in the order in which
they are tried. One fails only where several curves are about that far apart."""
_MOST_CHORDS, _MOST_PAIRS = 3_000_000, 300_000
"""More chords, or more pairs of near ones beyond the neighbours, are refused to bound the time."""
_PROBES = np.array([0.03, 0.21, 0.41])
"""The parameters beside which an edge is classified. They are tried until the edges close up."""
_LEAST_SINE, _LEAST_PARTING = 1e-6, 1e-3
"""Curves that meet at a smaller angle touch and do not cross. If their curvatures also differ by
less, in units of the drawing's size, they run along one another."""
_STEPS, _LONGEST_STEP = 12, 0.25
"""Of Newton's method, in a piece's parameter."""


class Windings:
    """How often each of several outlines winds round each of some points."""

    def __init__(self, curves: Boundary, owners: Integers, points: Points) -> None:
        self.count = len(points)
        found = [np.zeros((2, 0), np.int64)]
        for point, piece, sign in Enclosure(curves).crossings(as_coordinates(points).T):
            keys, which = np.unique(owners[piece] * self.count + point, return_inverse=True)
            numbers = np.bincount(which, sign).astype(np.int64)
            found.append(np.array([keys, numbers])[:, numbers != 0])
        keys, numbers = np.hstack(found)
        order = np.argsort(keys)
        self._keys, self._numbers = keys[order], numbers[order]

    def of(self, owner: int) -> tuple[Integers, Integers]:
        """The points that this outline winds round, and how often."""
        start, stop = np.searchsorted(self._keys, np.array([owner, owner + 1]) * self.count)
        return self._keys[start:stop] % self.count, self._numbers[start:stop]

    def numbers(self) -> Integers:
        """At every point, of all the outlines together."""
        return np.bincount(self._keys % self.count, self._numbers, self.count).astype(np.int64)


Rule = Callable[[Windings], Mask]
"""Which of the points lie in the region."""


class _Chords:
    """Curves as polylines, whose every chord knows its piece and its two parameters."""

    def __init__(self, curves: Boundary, size: float) -> None:
        self.curves, self.error = curves, _CHORD_ERROR * size
        counts = np.sqrt(curves.bends / (2 * self.error)).astype(np.int64) + 1
        _check_work(counts.sum(), _MOST_CHORDS)
        self.piece, step = expand_ranges(0 * counts, counts)
        self.spans = 2 * (step[:, None] + np.arange(2)) / counts[self.piece, None] - 1
        inner = as_points(curves.at(self.piece, self.spans).transpose(1, 2, 0))
        self.ends = np.where(np.abs(self.spans) == 1, curves.vertices[self.piece], inner)

    @cached_property
    def tree(self) -> Any:
        import shapely

        return shapely.STRtree(shapely.linestrings(as_coordinates(self.ends)))

    def pairs(self, distance: float) -> tuple[Integers, Integers]:
        """The chords of different pieces that may come within the distance of each other."""
        found, count = [], 0
        for start in range(0, len(self.piece), 512):
            batch = self.tree.geometries[start : start + 512]
            one, other = self.tree.query(batch, "dwithin", distance + 2 * self.error)
            found.append(
                np.array([one + start, other])[:, self.piece[one + start] < self.piece[other]]
            )
            _check_work(count := count + found[-1].shape[1], _MOST_PAIRS + 4 * len(self.curves))
        one, other = np.hstack(found)
        return one, other

    def parameters(self, chords: Integers, points: Points) -> Floats:
        """Of the place on each chord that is nearest to its point."""
        (start, stop), (low, high) = self.ends[chords].T, self.spans[chords].T
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(((points - start) / (stop - start)).real)
        return np.asarray(low + (high - low) * np.clip(shares, 0, 1))

    def locate(self, points: Points, distance: float) -> tuple[Integers, Integers, Floats]:
        """Each point that is within the distance of a piece: the point, the piece, and t."""
        import shapely

        reach = distance + self.error
        point, chord = self.tree.query(shapely.points(as_coordinates(points)), "dwithin", reach)
        curves, t = self.curves[self.piece[chord]], self.parameters(chord, points[point])
        for _ in range(_STEPS):
            with np.errstate(all="ignore"):
                steps = ((points[point] - _at(curves, t)) / _at(curves, t, 1)).real
            t = np.clip(t + np.nan_to_num(steps), *self.spans[chord].T)
        misses = np.abs(points[point] - _at(curves, t))
        best = least_of_each(point * len(self.curves) + self.piece[chord], misses)
        best = best[misses[best] <= distance]
        return point[best], self.piece[chord[best]], t[best]


def face_points(curves: Boundary, size: float, thinnest: float) -> Points:
    """A point in each of the faces that the curves enclose, other than slivers."""
    import shapely

    chords = _Chords(curves, size)
    chords.pairs(0.0)  # This bounds the number of crossings.
    is_written = np.column_stack([chords.spans[:, 0] == -1, np.ones(len(chords.piece), bool)])
    points, pieces = chords.ends[is_written], np.repeat(chords.piece, is_written.sum(axis=1))
    lines = shapely.multilinestrings(shapely.linestrings(as_coordinates(points), indices=pieces))
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    faces = faces[2 * shapely.area(faces) > max(thinnest, 4 * chords.error) * shapely.length(faces)]
    return as_points(shapely.get_coordinates(shapely.point_on_surface(faces)))


def region(curves: Boundary, owners: Integers, rule: Rule, size: float) -> Boundary:
    """The boundary of a region of about this size. Each owner's curves must form closed loops."""
    for share in _SNAPPING:
        found = _overlay(curves, owners, rule, size, max(share * size, 8 * rounding(curves.ends)))
        if found is not None:
            return found
    raise InputError(
        "its outlines run so near each other that it is unclear which way they cross; unite them "
        "in the program that drew them"
    )


def healed(boundary: Boundary, distance: float) -> Boundary:
    """Without gaps, spurs and sides smaller than the distance, or than a part of it."""

    def encloses(windings: Windings) -> Mask:
        return windings.numbers() > 0

    for share in (1.0, 0.7, 0.4, 0.1) if len(boundary) else ():
        owners, size = np.zeros(len(boundary), np.int64), _size(boundary)
        found = _overlay(boundary, owners, encloses, size, share * distance)
        if found is not None and len(found):
            # The curves were bent a little to meet, and may cross now.
            return region(found, np.zeros(len(found), np.int64), encloses, size)
    return boundary


def narrow_gap(boundary: Boundary, distance: float) -> complex | None:
    """A place where two loops run side by side, within the distance of each other."""
    loops, chords = boundary.loops.of_piece, _Chords(boundary, _size(boundary))
    point, piece, _ = chords.locate(middles := boundary.points(np.zeros(1))[:, 0], distance)
    return next(iter(middles[point[loops[point] != loops[piece]]]), None)


def _size(curves: Boundary) -> float:
    return float(np.ptp(curves.ends.reshape(-1, 2), axis=0).max())


def _overlay(
    curves: Boundary, owners: Integers, rule: Rule, size: float, snapping: float
) -> Boundary | None:
    """None if the edges that are kept do not form closed loops."""
    vertices, ends, parents, spans = _split(_Chords(curves, size), snapping)
    if not len(parents):
        return curves[parents]
    edges = curves[parents].restricted(spans, vertices[ends])
    twins = _first_twins(edges, ends, size, 2 * snapping)
    twin_curves = edges[twins].reversed(ends[twins, 0] != ends[:, 0])
    kept = np.flatnonzero(twins == np.arange(len(twins)))
    for t in _PROBES[:, None]:
        middles, offsets = edges[kept].points(t)[:, 0], 1j * edges[kept].tangents(t)[:, 0]
        sides = middles + np.array([[1], [-1]]) * offsets * min(snapping, HALF_DIGITS * size) / 8
        left, right = rule(Windings(twin_curves, owners[parents], sides.ravel())).reshape(2, -1)
        chosen, backwards = kept[left != right], right[left != right, None]
        links = np.where(backwards, ends[chosen, ::-1], ends[chosen])
        if np.array_equal(np.sort(links[:, 0]), np.sort(links[:, 1])):
            spans = np.where(backwards, spans[chosen, ::-1], spans[chosen])
            return _merged(curves, parents[chosen], spans, vertices, links)
    return None


def _split(chords: _Chords, snapping: float) -> tuple[Points, Integers, Integers, Floats]:
    """The vertices, and for each edge between them: its two vertices, its piece and its span."""
    curves = chords.curves
    corners, corner_of_end = np.unique(curves.vertices, return_inverse=True)
    corner_of_end, meetings = corner_of_end.ravel(), _meetings(chords, snapping)
    # Of points that become one, the end of the longest pieces stays where it is.
    order = np.argsort(-np.bincount(corner_of_end, np.repeat(curves.chords, 2)), kind="stable")
    vertices, vertex_of_point = _snapped(np.r_[corners[order], meetings], snapping)
    end_vertices = vertex_of_point[np.argsort(order)[corner_of_end]].reshape(-1, 2)
    vertex, piece, t = chords.locate(vertices, 1.001 * snapping)
    is_inner = (vertex[:, None] != end_vertices[piece]).all(axis=1)
    vertex = np.r_[end_vertices[:, 0], vertex[is_inner], end_vertices[:, 1]]
    piece = np.r_[: len(end_vertices), piece[is_inner], : len(end_vertices)]
    t = np.r_[-np.ones(len(end_vertices)), t[is_inner], np.ones(len(end_vertices))]
    order = np.lexsort((t, piece))
    steps = np.column_stack([order[:-1], order[1:]])
    steps = steps[(np.diff(piece[order]) == 0) & (np.diff(vertex[order]) != 0)]
    return vertices, vertex[steps], piece[steps[:, 0]], t[steps]


def _meetings(chords: _Chords, snapping: float) -> Points:
    """Where two pieces touch, and then where they cross."""
    one, other = chords.pairs(snapping)
    swap = np.abs(np.diff(chords.ends[one]))[:, 0] > np.abs(np.diff(chords.ends[other]))[:, 0]
    short, long = np.where(swap, other, one), np.where(swap, one, other)
    # Starting from both ends of a chord finds both of two crossings that lie close together.
    first, second = (chords.curves[chords.piece[np.repeat(each, 2)]] for each in (short, long))
    s, t = (
        chords.spans[short].ravel(),
        chords.parameters(np.repeat(long, 2), chords.ends[short].ravel()),
    )

    def towards_crossing(s: Floats, t: Floats) -> tuple[Floats, Floats]:
        gap, u, v = _at(second, t) - _at(first, s), _at(first, s, 1), _at(second, t, 1)
        return cross(gap, v) / cross(u, v), cross(gap, u) / cross(u, v)

    def towards_contact(s: Floats, t: Floats) -> tuple[Floats, Floats]:
        """To where the two parabolas that fit the curves are parallel."""
        u, v = _at(first, s, 1), _at(second, t, 1)
        speed, turned = np.abs(u), v * u.conj() / np.abs(u)
        ahead = ((_at(second, t) - _at(first, s)) * u.conj()).real / speed
        curvature = cross(u, _at(first, s, 2)) / speed**3
        other_curvature = cross(v, _at(second, t, 2)) / turned.real**3
        move = (turned.imag / turned.real - other_curvature * ahead) / (curvature - other_curvature)
        move[np.abs(curvature - other_curvature) * chords.error < _CHORD_ERROR * _LEAST_PARTING] = (
            np.nan
        )
        return move / speed, (move - ahead) / turned.real

    found, noise = [], 4 * rounding(chords.ends)
    for towards, gap in ((towards_contact, snapping), (towards_crossing, noise)):
        at = np.array([s, t])
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                at = np.clip(at + np.clip(towards(*at), -_LONGEST_STEP, _LONGEST_STEP), -1, 1)
            u, v, points = _at(first, at[0], 1), _at(second, at[1], 1), _at(first, at[0])
            sines = np.abs(cross(u, v) / np.abs(u * v))
            is_wanted = sines < HALF_DIGITS if towards is towards_contact else sines > _LEAST_SINE
            found.append(points[is_wanted & (np.abs(points - _at(second, at[1])) <= gap)])
    return np.concatenate(found)


def _snapped(points: Points, distance: float) -> tuple[Points, Integers]:
    """Some of the points, and for each point one of them within the distance. Earlier ones stay."""
    import shapely

    # Newton's method finds each point many times, and those need not all be compared.
    _, first, copy_of = np.unique(np.round(points * (1e3 / distance)), True, True)
    order = np.argsort(first)
    points, copy_of = points[first[order]], np.argsort(order)[copy_of]
    places = shapely.points(as_coordinates(points))
    one, other = shapely.STRtree(places).query(places, "dwithin", distance)
    leaders = np.arange(len(points))
    for early, late in np.array([one, other]).T[one < other].tolist():
        if leaders[early] == early and leaders[late] == late:
            leaders[late] = early
    kept, vertex_of_point = np.unique(leaders, return_inverse=True)
    return points[kept], vertex_of_point[copy_of]


def _first_twins(edges: Boundary, ends: Integers, size: float, distance: float) -> Integers:
    """For each edge, the first of those that run along it between the same two vertices."""
    keys, twins = np.sort(ends, axis=1) @ [ends.max() + 1, 1], np.arange(len(edges))
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    if len(shared := np.flatnonzero(counts[which] > 1)):
        middles = edges[shared].points(np.zeros(1))[:, 0]
        one, other = shared[np.array(_Chords(edges[shared], size).locate(middles, distance)[:2])]
        np.minimum.at(twins, one[keys[one] == keys[other]], other[keys[one] == keys[other]])
        while (twins[twins] != twins).any():
            twins = twins[twins]
    return twins


def _merged(
    curves: Boundary, parents: Integers, spans: Floats, vertices: Points, links: Integers
) -> Boundary:
    """The edges, with one for each run along a piece or a line that no other edge meets."""
    if not len(links):
        return curves[parents]
    is_plain = np.bincount(links[:, 0])[links[:, 1]] == 1
    before, after = matches(np.where(is_plain, links[:, 1], -1), links[:, 0])
    (start, joint), stop = vertices[links[before]].T, vertices[links[after, 1]]
    is_straight = ~curves.is_curved[parents[before]] & ~curves.is_curved[parents[after]]
    is_straight &= np.abs(cross(stop - start, joint - start)) <= rounding(vertices) * abs(
        stop - start
    )
    goes_on = (parents[before] == parents[after]) & (spans[before, 1] == spans[after, 0])
    following = len(links) + np.arange(len(links))
    following[before[is_straight | goes_on]] = after[is_straight | goes_on]
    order, runs = chains(np.arange(len(links)), following)
    first = order[np.flatnonzero(np.diff(runs, prepend=-1))]
    last = order[np.flatnonzero(np.diff(runs, append=-1))]
    spans = np.column_stack([spans[first, 0], spans[last, 1]])
    ends = vertices[np.column_stack([links[first, 0], links[last, 1]])]
    return curves[parents[first]].restricted(spans, ends)


def _at(curves: Boundary, t: Floats, derivative: int = 0) -> Points:
    return curves.points(t[:, None], derivative)[:, 0]


def _check_work(count: int, limit: int) -> None:
    if count > limit:
        raise InputError("its outlines are too many, or cross too often; simplify the drawing")
