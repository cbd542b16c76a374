"""The boundary of the part of a box where a condition holds.

Each comparison's curves are traced by themselves. The edges of their arrangement with the box are
classified by the condition on either side, and the result is checked against the condition in ways
that do not depend on how it was traced.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.geometry.arcs import Enclosure
from parshift.geometry.boundary import CUSP_ANGLE, DEGREE, HALF_DIGITS, VOTERS, Boundary, bisect
from parshift.geometry.conditions import Condition, factors, inner_switches, level_of, switches
from parshift.geometry.domain import Bounds
from parshift.geometry.edge_search import MOST_PIECES, is_interior, search_edges
from parshift.geometry.graphs import Points, as_coordinates, as_points, overlapping, squares
from parshift.geometry.lattice import LEAST_TOLERANCE, GridWindow, Lattice
from parshift.geometry.tracing.arrangement import Edges, arrangement
from parshift.geometry.tracing.continuation import THINNEST
from parshift.geometry.tracing.contour import boundary_points, box_grid, contour
from parshift.geometry.tracing.region import (
    AGREEMENT,
    FINEST_DETAIL,
    Frame,
    Region,
    merged,
    no_curves,
    untraceable,
)

_SNAPPINGS = (AGREEMENT, 8 * AGREEMENT, 64 * AGREEMENT)
"""In tolerances: curves this near each other meet. A wider one is tried only if the boundary does
not close, as where three curves nearly meet at one point. It closes gaps of that width."""
_MOST_HINTS = 200
"""Misplaced points about which more curves are sought. One is enough for a whole wall."""
_CELLS = 240
"""Per axis, of the grid whose cut edges must lie on the boundary. Its many divisors put nodes on
round coordinates, where a boolean function may have a wall of no width. More take longer."""
_RANDOM_POINTS = 20_000
"""At which the traced boundary is checked against the condition."""
_SIDE_POINTS = np.polynomial.legendre.leggauss(12)
"""Where each piece is compared with the condition on its two sides, and the weights of the mean."""
_SIDE_DISTANCE = 8 * THINNEST
"""In tolerances. A piece that is farther than this from the true boundary is refused."""
_SWITCH_DISTANCE = 4 * _SIDE_DISTANCE
"""In tolerances: how far a probe keeps from a jump, so that rounding does not decide its side."""
_WALL_POINTS = np.cos(np.pi * (np.arange(128) + 0.5) / 128)
"""Where a slit must be a wall. A gap between two of them goes unnoticed."""
_SHORT = 1e-5
"""In box sizes: curves this short may end in a cusp. It affects the uncertainty alone."""
_TAPER_POINTS: Floats = np.asarray(1 - np.geomspace(1e-7, 1, 48), dtype=float)
"""From the end of a piece to its middle: where the wall behind it is measured."""
_TIP_TURN, _FLATNESS, _LONGEST_TAPER = np.pi / 4, 3, 1e-2
"""The least turn at the tip of a wall, how many times longer than that of a parabola its thin part
must be, and the longest piece within that part, in box sizes. They affect only the uncertainty."""


def traced_boundary(condition: Condition, bounds: Bounds) -> Boundary:
    """Raises InputError if the set is empty, and ConvergenceError if it can't be traced."""
    frame = Frame(bounds)
    # Parallel tangents and missing roots give infinities and NaN, which fail every later test.
    with np.errstate(all="ignore"):
        cuts, probes = _grid_cuts(condition, frame), _probe_points(condition, frame)
        hints = np.empty(0, dtype=complex)
        for is_retry in (False, True):
            regions, contours = _contours(condition, frame, hints)
            pieces = _pieces(condition, regions, contours)
            gaps = _open_ends(pieces)
            missed = _missed_cuts(frame, pieces, cuts)
            missed = np.r_[missed, _false_walls(condition, frame, pieces)]
            # Curves enclose nothing until they close.
            checked = probes[:0] if len(gaps) else probes
            misplaced = _misplaced_points(condition, frame, pieces, checked)
            some = misplaced[:: 1 + len(misplaced) // _MOST_HINTS]
            if is_retry or not len(hints := np.r_[gaps, missed, some]):
                break
        if len(gaps):
            raise untraceable(gaps[0], "its curves don't close; it is too fine or too rough there")
        if len(misplaced):
            raise untraceable(misplaced[0], "a part or a hole there is too fine or too rough")
        if len(missed := _without_lone_points(frame, missed)):
            raise untraceable(
                missed[0],
                "a wall or a part there is too thin; write each of its sides as a comparison in "
                "the text of an inequality, or give a Polygon with slits",
            )
        if not len(pieces):
            raise InputError("the domain is empty: the condition holds nowhere in the box")
        distance, wrong = _displacement(condition, frame, pieces)
        if len(wrong):
            raise untraceable(wrong[0], "it has detail there that is too fine to follow")
        boundary = replace(pieces, series=pieces.series[:, : pieces.degrees.max() + 1].copy())
        tips = _unresolved_tips(frame, Boundary.joined(contours), boundary)
        tips += _flat_tips(condition, frame, pieces)
    # The mean of a sample may be low, so it is doubled.
    return replace(boundary, uncertainty=2 * distance + tips)


def _contours(
    condition: Condition, frame: Frame, hints: Points
) -> tuple[list[Region], list[Boundary]]:
    """The box, and every curve that may bound the set. An earlier attempt missed the `hints`."""
    levels = condition.levels
    if condition.trees:
        trees = [factor for tree in condition.trees for factor in factors(tree)]
        trees += [each for tree in condition.trees for each in switches(tree) if len(hints)]
        levels = tuple(map(level_of, dict.fromkeys(trees)))
    # The sides of the box are straight, so their region is never consulted.
    regions, parts = [Region(lambda axes: axes[0] * np.nan, 1.0, frame)], [frame.sides]
    x, y = box_grid(frame)
    for level in levels:
        values = level([x[:, None], y[:, :, None]])
        # Where a level is zero or undefined over an area, its two signs have different boundaries.
        both = condition.trees and (len(hints) or not (np.abs(values) > 0).all())
        for sign in (1.0, -1.0) if both else (1.0,):
            regions.append(Region(level, sign, frame))
            parts.append(contour(regions[-1], sign * values, hints))
            if sum(map(len, parts)) > MOST_PIECES:
                raise untraceable(parts[-1].vertices[0, 0])
    return regions, parts


def _pieces(condition: Condition, regions: Sequence[Region], parts: Sequence[Boundary]) -> Boundary:
    """The parts of the contours that bound the domain, with the domain on their left."""
    frame = regions[0].frame
    curves, sources = Boundary.joined(parts), np.repeat(range(len(parts)), list(map(len, parts)))
    curves = replace(curves, tolerances=np.maximum(curves.tolerances, frame.tolerance))
    for snapping in _SNAPPINGS:
        edges = arrangement(curves, sources, snapping)
        pieces = _oriented(regions, edges, *_sides(condition, frame, edges, snapping))
        if not len(_open_ends(pieces)):
            break
    return _aligned(frame, pieces)


def _sides(condition: Condition, frame: Frame, edges: Edges, snapping: float) -> tuple[Mask, Mask]:
    """Whether each edge bounds the domain on its left, and whether on its right."""
    radii = snapping * edges.curves.tolerances
    # A probe must pass the curves that were merged into the edge, and reach no other.
    distances = radii * np.where(edges.is_shared, 2, 1 / 4)
    points, normals = edges.curves.points(VOTERS), 1j * edges.curves.tangents(VOTERS)
    left, right = (
        _holds(condition, frame, points + side * distances[:, None] * normals).mean(1) > 0.5
        for side in (1, -1)
    )
    at = left & right
    is_open = _interior_points(condition, frame, edges.curves[at], radii[at], VOTERS)
    left[at] = right[at] = is_open.mean(axis=1) < 0.5
    return left, right


def _oriented(regions: Sequence[Region], edges: Edges, left: Mask, right: Mask) -> Boundary:
    """The edges that bound the domain, merged again where the curve that split them is gone."""
    vertices, counts = np.unique(edges.curves.vertices[left | right], return_counts=True)
    kinds: Integers = np.where(left | right, 4 * edges.sources + 2 * left + right, -1)
    parts = [no_curves()]
    for kind in np.unique(kinds[kinds >= 0]):
        curves = merged(regions[kind // 4], edges.curves[kinds == kind], vertices[counts != 2])
        # Unlike `reversed`, a complex product gives zeros the signs that checkpoints have digested.
        mirrored = curves.coefficients * (-1.0) ** np.arange(DEGREE + 1)
        back = Boundary.pinned(mirrored, curves.vertices[:, ::-1], curves.tolerances)
        parts += [part for bit, part in ((2, curves), (1, back)) if kind & bit]
    return Boundary.joined(parts)


def _aligned(frame: Frame, pieces: Boundary) -> Boundary:
    """With coordinates that differ only by rounding made equal, to those of the box or 0 if near.

    A side along an axis is then exactly so, and leaves no sliver beside a grid line.
    """
    axes = []
    for values, faces in zip(pieces.ends.reshape(-1, 2).T, frame.bounds, strict=True):
        values = np.r_[faces, 0.0, np.clip(values, *faces)]
        order = np.argsort(values)
        is_first = np.diff(values[order], prepend=-np.inf) > frame.tolerance
        leaders = np.minimum.reduceat(order, np.flatnonzero(is_first))
        aligned = values[leaders][np.cumsum(is_first) - 1][np.argsort(order)]
        axes.append(np.where(np.abs(aligned - values) <= 2 * frame.tolerance, aligned, values)[3:])
    vertices = (axes[0] + 1j * axes[1]).reshape(-1, 2)
    return Boundary.pinned(pieces.coefficients, vertices, pieces.tolerances)


def _holds(condition: Condition, frame: Frame, points: Points) -> Mask:
    within = frame.depths(points).min(axis=0) > 0
    return within & condition.holds_at(frame.clamp(points.real, points.imag))


def _open_ends(pieces: Boundary) -> Points:
    """The points where not as many pieces arrive as leave."""
    vertices, names = np.unique(pieces.vertices, return_inverse=True)
    return np.asarray(vertices[np.bincount(names.ravel(), np.tile([1, -1], len(pieces))) != 0])


def _grid_cuts(condition: Condition, frame: Frame) -> Points:
    """Points of the boundary as the finite differences find them, thin walls included."""
    origin, spacing = np.array(frame.bounds)[:, 0], np.ptp(frame.bounds, axis=1) / _CELLS
    lattice = Lattice((_CELLS + 1,) * 2, tuple(origin), tuple(spacing))
    _, found = search_edges(condition, frame.bounds, GridWindow(lattice, (range(_CELLS + 1),) * 2))
    x, y = lattice.points(np.hstack(found))
    points = np.unique(x + 1j * y)
    # The search also returns zeros of a level that lie outside the domain.
    around = 4 * (np.array([1, -1, 0, 0]) * lattice.tolerance(0) * spacing[0] + 0j)
    around += 4j * np.array([0, 0, 1, -1]) * lattice.tolerance(1) * spacing[1]
    return np.asarray(points[_holds(condition, frame, points[:, None] + around).any(axis=1)])


def _missed_cuts(frame: Frame, pieces: Boundary, cuts: Points) -> Points:
    """Those that lie neither on a piece nor on the box."""
    cuts = cuts[frame.depths(cuts).min(axis=0) > LEAST_TOLERANCE * frame.size]
    distances = LEAST_TOLERANCE * frame.size + _SIDE_DISTANCE * pieces.tolerances
    cuts = cuts[~pieces.covers(cuts, distances)]
    # At a vertex where a level has a saddle, a cut is a double root.
    around = squares(cuts, HALF_DIGITS * frame.size)
    return np.delete(cuts, overlapping(around, squares(pieces.vertices[:, 0], 0.0))[0])


def _without_lone_points(frame: Frame, cuts: Points) -> Points:
    """A point that is removed from a plane domain, as by r > 0, changes no eigenvalue."""
    one, other = overlapping(squares(cuts, 1.5 * frame.size / _CELLS), squares(cuts, 0.0))
    return cuts[np.unique(one[np.abs(cuts[one] - cuts[other]) > FINEST_DETAIL * frame.size])]


def _probe_points(condition: Condition, frame: Frame) -> Points:
    """Random points, and points on both sides of every kink and jump of a level.

    A notch or a hole that is written with `where`, `max` or `%` may be far finer than any grid, and
    the level's values give no hint of it. But it lies where these functions switch.
    """
    random = np.random.default_rng(0)
    x, y = (random.uniform(low, high, _RANDOM_POINTS) for low, high in frame.bounds)
    offset = _SWITCH_DISTANCE * frame.tolerance * np.exp(1j)
    points = [x + 1j * y]
    for switch in inner_switches(condition.trees):
        found = boundary_points(Region(level_of(switch), 1.0, frame))
        points += [found + offset, found - offset]
    return np.concatenate(points)


def _misplaced_points(
    condition: Condition, frame: Frame, pieces: Boundary, points: Points
) -> Points:
    """Those that the pieces enclose although the condition fails there, or the other way round."""
    points = points[Enclosure(pieces)(as_coordinates(points).T) != _holds(condition, frame, points)]
    return np.asarray(points[~pieces.covers(points, _SIDE_DISTANCE * pieces.tolerances)])


def _displacement(condition: Condition, frame: Frame, pieces: Boundary) -> tuple[float, Points]:
    """The mean distance of the pieces from the true boundary, and the points where it is too far.

    The condition must hold just left of each piece and fail just right of it. A point that has
    another piece as near, as on a slit or in a cusp, counts as off by its piece's tolerance.
    """
    nodes, weights = _SIDE_POINTS
    points, velocities = pieces.points(nodes).ravel(), pieces.points(nodes, 1)
    tolerances = np.repeat(pieces.tolerances, len(nodes))
    reaches = 1j * _SIDE_DISTANCE * tolerances * pieces.tangents(nodes).ravel()
    left, right = (_holds(condition, frame, points + side * reaches) for side in (1, -1))
    doubtful = np.flatnonzero(left <= right)
    near = pieces.locate(points[doubtful], 2 * _SIDE_DISTANCE * pieces.tolerances)[0]
    wrong = doubtful[np.bincount(near, minlength=len(doubtful)) < 2]

    def is_outside(shares: Floats) -> Mask:
        return ~_holds(condition, frame, points + shares * reaches)

    ones = np.ones(len(points))
    distances = np.abs(bisect(is_outside, -ones, ones, steps=14) * reaches)
    distances[doubtful] = tolerances[doubtful]
    lengths = (np.abs(velocities) * weights).ravel()
    return float(np.average(distances, weights=lengths)), points[wrong]


def _interior_points(
    condition: Condition, frame: Frame, curves: Boundary, radii: Floats, parameters: Floats
) -> Mask:
    """Whether the condition holds all round each curve's points, so that it is no wall there."""
    points, exponents = curves.points(parameters), np.ceil(np.log2(radii))
    interior = np.zeros(points.shape, dtype=bool)
    for exponent in np.unique(exponents):
        some = points[exponents == exponent].ravel()
        found = is_interior(condition, frame.bounds, np.array([some.real, some.imag]), 2**exponent)
        interior[exponents == exponent] = found.reshape(-1, len(parameters))
    return interior


def _false_walls(condition: Condition, frame: Frame, pieces: Boundary) -> Points:
    """Points of slits at which the domain is in fact open."""
    slits = pieces[_shares_ends(pieces)]
    radii = _SIDE_DISTANCE * slits.tolerances
    is_open = _interior_points(condition, frame, slits, radii, _WALL_POINTS)
    return slits.points(_WALL_POINTS)[is_open]


def _shares_ends(pieces: Boundary) -> Mask:
    """Whether another piece has the same two ends, as the other bank of a slit has."""
    pairs = np.sort(pieces.vertices)
    _, names, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    return np.asarray(counts[names.ravel()] > 1)


def _flat_tips(condition: Condition, frame: Frame, pieces: Boundary) -> float:
    """The length over which rounding hides the tips of walls that taper faster than a parabola.

    The two sides of |y| < x³ agree to rounding for 10⁻⁵, and the tip may have been put anywhere
    on that stretch. The tip between two parabolas is known well, from their tangents.
    """
    wedges = pieces.junctions()
    # Rounding may make the sides cross, so that the tip seems to point the other way.
    tips = as_points(wedges.points[np.abs(wedges.angles - np.pi) > _TIP_TURN])
    pieces = pieces[~_shares_ends(pieces)]
    widths, lost = _SIDE_DISTANCE * pieces.tolerances, 0.0
    for end in (-1, 1) if len(tips) else ():
        parameters = end * _TAPER_POINTS
        points = pieces.points(parameters)
        beyond = points - 1j * widths[:, None] * pieces.tangents(parameters)
        is_thin = _holds(condition, frame, beyond)
        ends = pieces.vertices[:, (end + 1) // 2]
        lengths = (np.abs(points - ends[:, None]) * is_thin).max(axis=1, initial=0)
        # A long wall that is thin throughout does not taper.
        tapers = ~is_thin.all(axis=1) | (pieces.chords < _LONGEST_TAPER * frame.size)
        flat = np.flatnonzero(tapers & (lengths > _FLATNESS * np.sqrt(widths * frame.size)))
        near, _ = overlapping(squares(ends[flat], 16 * lengths[flat]), squares(tips, 0.0))
        lost += float(lengths[flat[np.unique(near)]].sum())
    return lost


def _unresolved_tips(frame: Frame, traced: Boundary, boundary: Boundary) -> float:
    """The length by which cusps that point into the domain may have been cut short.

    Moving such a tip changes an eigenvalue as much as moving the whole boundary does. The curves
    that were traced shrink towards a tip, until the wall is too thin to follow.
    """
    short = traced[traced.chords < _SHORT * frame.size]
    if not len(short):
        return 0.0
    cusps, wedges = short.junctions(), boundary.junctions()
    tips = as_points(wedges.points[wedges.angles > 2 * np.pi - CUSP_ANGLE])
    openings = np.minimum(cusps.angles, 2 * np.pi - cusps.angles)
    lost = THINNEST * short.tolerances[cusps.incoming] / openings
    lost = np.minimum(lost, short.chords[cusps.incoming])
    near, _ = overlapping(squares(as_points(cusps.points), _SHORT * frame.size), squares(tips, 0.0))
    return float(lost[np.unique(near[openings[near] < CUSP_ANGLE])].sum())
