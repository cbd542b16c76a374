"""Where the angle θ about a corner may jump, and so how large a patch its functions can have.

θ needs a cut from the corner to the rim of the patch, which must not cross any material. A ray into
the exterior serves until it enters the domain again. At a slit, a narrow notch, or a point where
materials meet, the sides of the wedges serve instead for as long as they run, and the functions
vanish beyond them.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import DEGREE, PARTS, WIDEST_TURN, Boundary, bisect
from parshift.geometry.graphs import Points, as_points, cross, matches, overlapping, squares
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.shape import TypedBoundary
from parshift.splines.wedges import Corners

_RAYS = np.array([4, 3, 5, 2, 6, 1, 7]) / 8
"""The shares of the exterior angle at which rays are tried."""
_LONGEST = 16.0
"""Of a patch's half-diagonal, in sizes of its corner's surroundings."""
_MARGIN = 1e-5
"""A wall that is this near a ray, in radians, stops it."""
_FACING = 0.3
"""The least sine of the angle at which a wall is seen from a corner, for it to lie across."""
_SERIES_ERROR = 1e-8
"""In radians. If the last Chebyshev coefficients of θ(r) exceed it, a corner gets no functions."""


class Sectors(NamedTuple):
    """`bounds`, `reaches` and `middles` are as in `CornerFunctions`."""

    bounds: Floats
    reaches: Floats
    middles: Floats
    clearances: Floats
    """The largest half-side of a patch, in the problem's units. It is 0 if there can be none."""
    gaps: Floats
    """To the nearest wall or interface that faces the corner. A mode has a singular mirror image
    behind it, or the functions do not vanish on it, so the cells must resolve that distance."""


def sectors_of(shape: TypedBoundary, corners: Corners, sizes: Floats) -> Sectors:
    points, ends = as_points(corners.wedges.points), corners.directions
    # The sides, as they leave the corner.
    pieces = np.vstack([corners.leaving, corners.parts[-1]])
    is_last = np.vstack([corners.openings == 0, np.ones(len(points), dtype=bool)])
    is_last[0] = False
    pieces = np.where(is_last, corners.parts[-1], pieces)
    reaches = shape.chords[pieces].min(axis=0)
    bounds = np.zeros((*ends.shape, DEGREE + 1 if shape.is_curved.any() else 1))
    bounds[..., 0] = ends
    side_clearances = reaches / np.sqrt(2)

    angles, ray_clearances = _rays(shape, corners, _LONGEST * sizes)
    inner_gaps, outer_gaps = _gaps(shape, corners, 2 * sizes)
    is_curved = shape.is_curved[pieces].any(axis=0)
    has_ray = ray_clearances > side_clearances / 2
    # Straight sides cost nothing, and keep the functions away from the far bank of a channel.
    has_ray &= is_curved | (np.minimum(ray_clearances, outer_gaps) > side_clearances)
    bounds[0, has_ray, 0], bounds[1:, has_ray, 0] = angles[has_ray] - 2 * np.pi, angles[has_ray]
    clearances = np.where(has_ray, ray_clearances, side_clearances)
    side, corner = np.nonzero(shape.is_curved[pieces] & ~has_ray)
    if len(corner):
        curves = Boundary.reversed(shape[pieces[side, corner]], is_last[side, corner])
        series = _angle_series(curves, ends[side, corner], reaches[corner])
        bounds[side, corner] = series
        clearances[corner[~(np.abs(series[:, -3:]) < _SERIES_ERROR).all(axis=1)]] = 0

    is_seam, (near, far) = shape.kinds == Kind.SEAM, shape.interface_sides
    is_seam[near] = is_seam[far] = (shape.ends[near, 0] != shape.ends[far, 1]).any(axis=1)
    for axis in range(2) if is_seam.any() else ():  # A patch does not wrap round.
        faces = shape.ends[is_seam & (shape.ends[:, 0, axis] == shape.ends[:, 1, axis]), 0, axis]
        offsets = np.abs(corners.wedges.points[:, axis, None] - faces)
        clearances = np.minimum(clearances, offsets.min(axis=1, initial=np.inf))
    gaps = np.minimum(inner_gaps, np.where(has_ray, outer_gaps, np.inf))
    return Sectors(bounds.swapaxes(0, 1), reaches, ((ends[:-1] + ends[1:]) / 2).T, clearances, gaps)


def _angle_series(curves: Boundary, directions: Floats, reaches: Floats) -> Floats:
    """θ(r) about the start of each, which it leaves in this direction."""
    count = DEGREE + 1
    nodes = -np.cos(np.pi * (np.arange(count) + 0.5) / count)
    radii, starts = reaches[:, None] * (nodes + 1) / 2, curves.vertices[:, :1]
    ones = np.ones(radii.shape)
    t = bisect(lambda t: np.abs(curves.points(t) - starts) < radii, -ones, ones, steps=44)
    angles = np.angle((curves.points(t) - starts) * np.exp(-1j * directions[:, None]))
    basis = np.polynomial.chebyshev.chebvander(nodes, DEGREE)
    return np.asarray(np.linalg.solve(basis, (angles + directions[:, None]).T).T)


def _rays(shape: TypedBoundary, corners: Corners, longest: Floats) -> tuple[Floats, Floats]:
    """The angle of each corner's best ray, beyond its last side, and the clearance it gives."""
    wedges, points = corners.wedges, as_points(corners.wedges.points)
    exterior = 2 * np.pi - wedges.angles
    angles = corners.directions[-1, :, None] + exterior[:, None] * _RAYS
    is_curved = shape.is_curved[wedges.incoming] | shape.is_curved[wedges.outgoing]
    # A ray must part from the first step of each side, and no other wedge may lie at its start.
    margins = np.where(is_curved, 2 * WIDEST_TURN / PARTS, 2 * _MARGIN)[:, None]
    is_open = exterior[:, None] * np.minimum(_RAYS, 1 - _RAYS) > margins
    is_alone = np.bincount(matches(points, shape.vertices[:, 0])[0], minlength=len(points)) == 1
    lengths = np.where(is_open & is_alone[:, None], longest[:, None], 0.0)

    at = np.flatnonzero(lengths.any(axis=1))
    corner, segments, bulges = _nearby(shape, corners, at, longest, shape.kinds != Kind.INTERFACE)
    for ray, length in zip(angles.T, lengths.T, strict=True):
        offsets = segments * np.exp(-1j * ray)[corner, None]
        which, distances = _hits(offsets, bulges + _MARGIN * np.abs(offsets).max(axis=1))
        np.minimum.at(length, corner[which], distances)
    clearances = lengths * np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles)))
    best = np.arange(len(points)), clearances.argmax(axis=1)
    return angles[best], clearances[best]


def _gaps(shape: TypedBoundary, corners: Corners, longest: Floats) -> Floats:
    """(2, corners): to the nearest wall or interface that faces each, within some distances.

    The first lies beyond the corner's own wedge, and the second beyond the exterior.
    """
    every = np.arange(len(longest))
    corner, segments, _ = _nearby(shape, corners, every, longest, shape.kinds != Kind.SEAM)
    starts, sides = segments[:, 0], segments[:, 1] - segments[:, 0]
    feet = starts + sides * np.clip(-(starts * sides.conj()).real / np.abs(sides) ** 2, 0, 1)
    turns = (np.angle(feet) - corners.directions[0, corner]) % (2 * np.pi)
    way = (turns > corners.wedges.angles[corner]).astype(np.int64)
    # The corner's own sides run away from it, and its own interfaces begin at it.
    faces = (1 - 2 * way) * cross(feet, sides) > _FACING * np.abs(feet * sides)
    faces &= np.abs(feet) > _MARGIN * np.abs(sides)
    gaps = np.full((2, len(longest)), np.inf)
    np.minimum.at(gaps, (way[faces], corner[faces]), np.abs(feet[faces]))
    return gaps


def _nearby(
    shape: TypedBoundary, corners: Corners, at: Integers, reaches: Floats, is_wanted: Mask
) -> tuple[Integers, Points, Floats]:
    """Pairs of one of some corners and a step of a wanted piece that may lie within its reach.

    They are the corner, the (pairs, 2) ends of the step's chord as seen from it, and how far the
    step may bulge. The steps that begin or end its own wedge are left out.
    """
    wedges, points = corners.wedges, as_points(corners.wedges.points)
    piece, spans = shape.steps()
    piece, spans = piece[is_wanted[piece]], spans[is_wanted[piece]]
    x, y = shape.at(piece, spans)
    bulges = shape.bends[piece] * np.diff(spans)[:, 0] ** 2 / 8
    lowest, highest = x.min(axis=1) + 1j * y.min(axis=1), x.max(axis=1) + 1j * y.max(axis=1)
    boxes = np.array([lowest - bulges * (1 + 1j), highest + bulges * (1 + 1j)])
    corner, step = overlapping(squares(points[at], reaches[at]), boxes)
    corner = at[corner]
    is_first = (piece[step] == wedges.outgoing[corner]) & (spans[step, 0] == -1)
    is_first |= (piece[step] == wedges.incoming[corner]) & (spans[step, 1] == 1)
    corner, step = corner[~is_first], step[~is_first]
    return corner, (x + 1j * y)[step] - points[corner, None], bulges[step]


def _hits(segments: Points, widths: Floats) -> tuple[Integers, Floats]:
    """Which of some (n, 2) segments come within a width of the positive x axis, and from what x."""
    y = segments.imag
    at = np.flatnonzero((y.min(axis=1) <= widths) & (y.max(axis=1) >= -widths))
    (x0, x1), (y0, y1), widths = segments[at].real.T, y[at].T, widths[at]
    rises = np.where(y1 == y0, 1e-300, y1 - y0)
    with np.errstate(over="ignore"):
        x = x0 + (x1 - x0) * np.clip((np.array([-widths, widths]) - y0) / rises, 0, 1)
    is_ahead = x.max(axis=0) > -widths
    return at[is_ahead], np.maximum(x.min(axis=0) - widths, 0)[is_ahead]
