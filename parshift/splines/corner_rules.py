"""Quadrature for corner functions, whose gradients may be infinite at the corner.

A trapezoid or an arc near a corner is halved until each part is either far from all corners, for
its size, or ends in one. The latter is a fan of rays from the corner (Duffy, SIAM J. Numer. Anal.
19, 1982), with a rule along them that is made for powers of r. All points stay within the element.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.frozen import frozen
from parshift.geometry.graphs import Points as Complex
from parshift.geometry.graphs import as_points, cross
from parshift.problem.walls.conditions import Kind
from parshift.splines.basis import differentiation, gauss
from parshift.splines.corners.basis import CornerBasis
from parshift.splines.corners.kernels import Apex
from parshift.splines.elements import NEGLIGIBLE, Regions, Walls, rounding_within
from parshift.splines.plane_quadrature import PlaneQuadrature
from parshift.splines.quadrature import Points
from parshift.splines.rules import Rule

# These enter the error bars: with fewer points, some placements exceed `rule_error`.
_FAR, _FAR_POINTS = 1.5, 3
"""A cell this many sides from all corners gets p + 3 Gauss points along each span. Each point
gains about 1.6 digits."""
_APART, _NEAR_POINTS = 0.85, 5
"""Likewise for a part of a nearer cell, where each point gains 1.1 digits."""
_WIDEST_FAN, _FAN_POINTS = 0.9, 6
"""The width of a fan in asinh(tan θ), with θ from the normal to the side that it ends on, and the
points across it beyond p. Each gains 1.3 digits."""
SMALLEST_RADIUS = 1e-120
"""In cells. A smaller one's weight might underflow."""
_MOST_HALVINGS = 100


class Batch(NamedTuple):
    sides: tuple[Points, ...]
    """In the volume, on a wall, or on both sides of an interface."""
    apex: Apex | None = None
    snaps: Floats | None = None
    """For each fan, in grid units: the gap between its part and the corner that was taken as 0."""


def rule_error(degree: int) -> float:
    """About the relative error of these rules."""
    return max(10.0 ** -(degree + 7), 1e-14)


def volumes(quadrature: PlaneQuadrature, basis: CornerBasis) -> Iterator[Batch]:
    """Over the own elements that have corner functions."""
    elements, degree = quadrature.elements, quadrature.degree
    own = np.flatnonzero(quadrature.is_own & (basis.counts > 0))
    is_near, is_far = np.zeros((2, len(elements)), dtype=bool)
    is_near[own] = (_Targets.of(quadrature, basis, [own]).corner >= 0).any(axis=1)
    is_far[own] = ~is_near[own]
    yield from (Batch((at,)) for at in quadrature.volumes(is_far, degree + _FAR_POINTS))

    whole = elements.whole[is_near[elements.whole]]
    regions = Regions.joined(
        Regions.whole_cells(whole, elements.regions.x.shape[1]),
        elements.regions[is_near[elements.regions.element]],
    )
    if not len(regions):
        return
    curves = _Curves.through([regions.x, regions.low, regions.high], regions.ends)
    targets = _Targets.of(quadrature, basis, [regions.element])
    apart, ending, target = _divided(curves, targets, is_arc=False)
    (nodes, weights), group = gauss(degree + _NEAR_POINTS), apart.group
    t, (bottom, top) = apart.t[:, :1] + np.diff(apart.t) * nodes, apart.s.T[..., None]
    x, low, high = curves.at(group, t)
    widths = np.abs(curves.at(group, t, 1)[0]) * np.diff(apart.t) * weights
    sides = low + bottom * (high - low), low + top * (high - low)
    y, weights = Regions(group, x, *sides, widths, regions.ends[group]).points(
        degree + _NEAR_POINTS
    )
    yield Batch((Points(quadrature, Rule(regions.element[group], (0, 1), [x, y], weights)),))
    if len(target):
        yield _fans(quadrature, basis, regions.element, curves, targets, ending, target)


def surfaces(quadrature: PlaneQuadrature, basis: CornerBasis) -> Iterator[Batch]:
    """Over the own walls and interfaces that have corner functions on some side."""
    walls = quadrature.elements.walls
    outer = walls[quadrature.shape.kinds[walls.piece] != Kind.INTERFACE]
    for every in ([outer], quadrature.elements.interfaces):
        counts = sum(basis.counts[side.element] for side in every)
        sides = [side[quadrature.is_own[every[0].element] & (counts > 0)] for side in every]
        if not len(sides[0]):
            continue
        targets = _Targets.of(quadrature, basis, [side.element for side in sides])
        curves = [_Curves.through([x.x, x.y, x.y], x.ends[:, [0, 1, 1]]) for x in sides]
        apart, ending, target = _divided(curves[0], targets, is_arc=True)
        nodes, weights = gauss(max(quadrature.degree + _NEAR_POINTS, walls.x.shape[1] + 2))
        t, weights = apart.t[:, :1] + np.diff(apart.t) * nodes, np.diff(apart.t) * weights
        yield Batch(_on_arcs(quadrature, sides, curves, apart.group, t, weights))
        if not len(target):
            continue
        group, places = ending.group, targets.places[ending.group, target]
        x, y, _ = curves[0].at(group, ending.t)
        is_reversed = np.diff(np.abs(x + 1j * y - places[:, None])) < 0
        start, stop = np.where(is_reversed, ending.t[:, ::-1], ending.t).T[..., None]
        corner = targets.corner[group, target]
        radii, weights = _radial_rule(quadrature.degree, _least_power(basis, corner))
        samples, to_radii, _ = _ray_samples(curves[0].terms, radii)
        x, y, _ = curves[0].at(group, start + (stop - start) * np.r_[0, samples])
        chords = (x + 1j * y)[:, 1:] - (x + 1j * y)[:, :1]
        offsets = radii * ((chords / samples) @ to_radii)
        t, weights = start + (stop - start) * radii, np.abs(stop - start) * weights
        cells = 0.5 ** quadrature.elements.levels[sides[0].element[group], None]
        points = _on_arcs(quadrature, sides, curves, group, t, weights)
        yield Batch(points, Apex(corner, (offsets * cells)[..., None]))


@frozen(eq=False)
class _Curves:
    """x, and the y of a floor and of a ceiling, as polynomials in a parameter from 0 to 1."""

    series: Floats
    """(3, groups, terms), in Legendre's polynomials."""

    @classmethod
    def through(cls, values: Sequence[Floats], ends: Floats) -> "_Curves":
        """From the values at Gauss's points, and (groups, 3, 2) at the ends."""
        known = np.concatenate([np.array(values), ends.swapaxes(0, 1)], axis=2)
        series = known @ _to_series(values[0].shape[1])
        sizes = np.abs(series).max(axis=(0, 1))
        return cls(series[..., : np.flatnonzero(sizes > NEGLIGIBLE / 100).max(initial=1) + 1])

    @property
    def terms(self) -> int:
        return int(self.series.shape[2])

    def at(self, group: Integers, t: Floats, derivative: int = 0) -> Floats:
        """(3, *t.shape). The first axis of t runs along `group`."""
        series = np.moveaxis(self.series[:, group], 2, 0)
        series = legendre.legder(series, scl=2) if derivative else series
        series = series.reshape(*series.shape, *[1] * (t.ndim - 1))
        return np.asarray(legendre.legval(2 * t - 1, series, tensor=False))

    def points(self, group: Integers, t: Floats, s: Floats) -> Complex:
        """At the share s of the way from the floor to the ceiling."""
        x, low, high = self.at(group, t)
        return np.asarray(x + 1j * (low + s * (high - low)))


class _Targets(NamedTuple):
    """The corners near each of some groups, as (groups, most corners) arrays."""

    corner: Integers
    """Padded with −1."""
    places: Complex
    """In the coordinates of the group's cell."""
    tolerances: Floats
    """(groups,): a corner that is nearer than this touches."""
    aspect: float

    @classmethod
    def of(
        cls, quadrature: PlaneQuadrature, basis: CornerBasis, sides: list[Integers]
    ) -> "_Targets":
        elements, count, aspect = quadrature.elements, len(basis.places), basis.aspect
        codes = [which * count + corner for which, corner in map(basis.corners_on, sides)]
        which, corner = np.divmod(np.unique(np.concatenate(codes)), count)
        scales, cells = 2.0 ** elements.levels[sides[0]], as_points(elements.cells[sides[0]])
        places = basis.places[corner] * scales[which] - cells[which]
        gaps = np.maximum(np.abs([places.real - 0.5, places.imag - 0.5]) - 0.5, 0)
        is_near = np.hypot(gaps[0], aspect * gaps[1]) < _FAR * max(aspect, 1)
        which, corner, places = which[is_near], corner[is_near], places[is_near]
        slot = np.arange(len(which)) - np.searchsorted(which, which)
        shape = len(scales), slot.max(initial=0) + 1
        found = np.full(shape, -1), np.full(shape, 1e9 + 0j)
        found[0][which, slot], found[1][which, slot] = corner, places
        lattice = elements.mesh.lattice
        error = rounding_within(float(max(lattice.shape)))
        error += 4 * getattr(quadrature.shape, "uncertainty", 0.0) / min(lattice.spacing)
        return cls(*found, NEGLIGIBLE + error * scales, aspect)

    def stretched(self, z: Complex) -> Complex:
        """So that distances are true."""
        return np.asarray(z.real + 1j * self.aspect * z.imag)


class _Boxes(NamedTuple):
    """Parts of the groups, between two values of t and two of s."""

    group: Integers
    t: Floats
    s: Floats

    def take(self, which: Integers) -> "_Boxes":
        return _Boxes(self.group[which], self.t[which], self.s[which])

    def vertices(self, curves: _Curves) -> Complex:
        """(boxes, 4), anticlockwise from the start of the floor."""
        return curves.points(self.group, self.t[:, [0, 1, 1, 0]], self.s[:, [0, 0, 1, 1]])


def _divided(curves: _Curves, targets: _Targets, is_arc: bool) -> tuple[_Boxes, _Boxes, Integers]:
    """The parts that are far from all corners, those that end in one, and which target that is."""
    whole = np.tile([0.0, 1.0], (len(targets.corner), 1))
    boxes, apart, ending, ends = _Boxes(np.arange(len(whole)), whole, whole), [], [], []
    for _ in range(_MOST_HALVINGS):
        vertices, tolerances = targets.stretched(boxes.vertices(curves)), targets.tolerances
        sides, tolerances = np.roll(vertices, -1, axis=1) - vertices, tolerances[boxes.group, None]
        offsets = targets.stretched(targets.places[boxes.group])[..., None] - vertices[:, None]
        shares, gaps = _feet(offsets, sides[:, None])
        lengths = np.abs(sides).reshape(-1, 2, 2).max(axis=1)
        is_near = gaps.min(axis=2) < _APART * lengths.max(axis=1, keepdims=True)
        target, every = gaps.min(axis=2).argmin(axis=1), np.arange(len(sides))
        touches = gaps[every, target] <= tolerances
        # A sliver at the corner is left out: its neighbour touches that too, and covers its angles.
        extents = lengths[:, :1] if is_arc else np.c_[np.abs(sides[:, 0].real), lengths[:, 1]]
        is_kept = (extents > tolerances).all(axis=1) | ~touches.any(axis=1)
        is_ending = (touches[:, 1] | touches[:, 3]) & (is_near.sum(axis=1) == 1) & is_kept
        apart.append(boxes.take(np.flatnonzero(~is_near.any(axis=1))))
        ending.append(boxes.take(np.flatnonzero(is_ending)))
        ends.append(target[is_ending])
        if not len(at := np.flatnonzero(is_near.any(axis=1) & is_kept & ~is_ending)):
            break
        # A floor or a ceiling that passes through a corner is divided there.
        passes = touches.any(axis=1) & ~(touches[:, 1] | touches[:, 3])
        feet = shares[every, target]
        cuts = np.where(passes, np.where(touches[:, 0], feet[:, 0], 1 - feet[:, 2]), 0.5)
        boxes = _halves(boxes.take(at), (passes | (lengths[:, 0] >= lengths[:, 1]))[at], cuts[at])
    joined = (_Boxes(*map(np.concatenate, zip(*each, strict=True))) for each in (apart, ending))
    return next(joined), next(joined), np.concatenate(ends)


def _feet(offsets: Complex, sides: Complex) -> tuple[Floats, Floats]:
    """The nearest points of segments, as shares of their lengths, and the distances to those."""
    shares = np.clip((offsets * sides.conj()).real / (np.abs(sides) ** 2 + 1e-300), 0, 1)
    return shares, np.abs(offsets - shares * sides)


def _halves(boxes: _Boxes, is_along_t: np.ndarray, shares: Floats) -> _Boxes:
    ranges = np.tile(np.array([boxes.t, boxes.s])[:, None], (1, 2, 1, 1))
    span, every = np.where(is_along_t, 0, 1), np.arange(len(shares))
    start, stop = ranges[span, 0, every].T
    ranges[span, 0, every, 1] = ranges[span, 1, every, 0] = start + shares * (stop - start)
    return _Boxes(np.tile(boxes.group, 2), *ranges.reshape(2, -1, 2))


def _fans(
    quadrature: PlaneQuadrature,
    basis: CornerBasis,
    element: Integers,
    curves: _Curves,
    targets: _Targets,
    boxes: _Boxes,
    target: Integers,
) -> Batch:
    """The rays are laid out in the quadrilateral of each box's vertices, and then bent with it."""
    places, vertices = targets.places[boxes.group, target], boxes.vertices(curves)
    starts, sides = vertices - places[:, None], np.roll(vertices, -1, axis=1) - vertices
    _, gaps = _feet(-targets.stretched(starts), targets.stretched(sides))
    is_far = (gaps > targets.tolerances[boxes.group, None]) & (cross(starts, sides) > 0)
    snaps = np.where(gaps > targets.tolerances[boxes.group, None], 0, gaps).max(axis=1)
    box, starts, sides = np.nonzero(is_far)[0], starts[is_far], sides[is_far]

    # A side that passes near the corner gets several fans, which widen geometrically.
    along = targets.stretched(starts) / targets.stretched(sides)
    heights = np.abs(along.imag)
    first, last = (np.arcsinh((along.real + end) / heights) for end in (0, 1))
    counts = np.maximum(np.ceil((last - first) / _WIDEST_FAN), 1).astype(np.int64)
    side, fan = expand_ranges(0 * counts, counts)
    steps = (fan[:, None] + np.arange(2)) / counts[side, None]
    between = heights[side, None] * np.sinh(first[side, None] + (last - first)[side, None] * steps)
    shares = np.where((steps == 0) | (steps == 1), steps, between - along.real[side, None])
    is_bent = curves.terms > 2
    (nodes, across), box = gauss(quadrature.degree + _FAN_POINTS + 2 * is_bent), box[side]
    rays = starts[side, None] + sides[side, None] * (shares[:, :1] + np.diff(shares) * nodes)
    rays, turning = rays[..., None], (sides[side, None] * np.diff(shares))[..., None]

    corner = targets.corner[boxes.group, target][box]
    radii, weights = _radial_rule(quadrature.degree, 2 * _least_power(basis, corner))
    outwards = rays
    if is_bent:
        samples, to_radii, to_slopes = _ray_samples(curves.terms, radii)
        straight = places[box, None, None] + samples * rays
        bends = _bends(curves, boxes.take(box), vertices[box], straight) / samples
        turning = turning + differentiation(len(nodes)) @ bends @ to_radii
        rays = rays + bends @ to_radii
        outwards = rays + radii * (bends @ to_slopes)
    weights = np.abs(cross(outwards, turning)) * radii * weights * across[:, None]
    points = (places[box, None, None] + radii * rays).reshape(len(box), -1)
    local = [np.clip(points.real, 0, 1), np.clip(points.imag, 0, 1)[..., None]]
    rule = Rule(element[boxes.group[box]], (0, 1), local, weights.reshape(len(box), -1, 1))
    cells = 0.5 ** quadrature.elements.levels[rule.element, None, None]
    apex = Apex(corner, (radii * rays * cells).reshape(len(box), -1, 1))
    return Batch((Points(quadrature, rule),), apex, snaps[box] * cells.ravel())


def _bends(curves: _Curves, boxes: _Boxes, vertices: Complex, points: Complex) -> Complex:
    """How far the curved boxes move some points of their quadrilaterals."""
    a, b, c, d = vertices.T[..., None, None]
    t = np.clip((points.real - a.real) / (b.real - a.real), 0, 1)
    floor, ceiling = a + t * (b - a), d + t * (c - d)
    s = np.clip((points - floor).imag / np.maximum((ceiling - floor).imag, 1e-300), 0, 1)
    (t0, t1), (s0, s1) = boxes.t.T[..., None, None], boxes.s.T[..., None, None]
    curved = curves.points(boxes.group, t0 + t * (t1 - t0), s0 + s * (s1 - s0))
    return np.asarray(curved - floor - s * (ceiling - floor))


def _on_arcs(
    quadrature: PlaneQuadrature,
    sides: list[Walls],
    curves: list[_Curves],
    group: Integers,
    t: Floats,
    weights: Floats,
) -> tuple[Points, ...]:
    found = []
    for walls, curve in zip(sides, curves, strict=True):
        (x, y, _), (dx, dy, _) = (curve.at(group, t, order) for order in (0, 1))
        chords = np.diff(walls.ends)[..., 0]
        flux = walls.normal_x.sum(axis=1) * chords[:, 1] - walls.normal_y.sum(axis=1) * chords[:, 0]
        signed = np.sign(flux)[group, None] * weights
        arcs = replace(walls[group], x=x, y=y, normal_x=signed * dy, normal_y=-signed * dx)
        found.append(quadrature.surface(arcs))
    return tuple(found)


def _least_power(basis: CornerBasis, corner: Integers) -> float:
    """Of r in a function or in a spline, other than 0."""
    functions = basis.functions
    return float(functions.powers[np.isin(functions.corner, corner), 0].min(initial=1.0))


def _radial_rule(degree: int, power: float) -> tuple[Floats, Floats]:
    """From 0 to 1, for the terms r^γ / r with γ from this power upwards.

    It is Gauss's in log(1 − log r), in which all those terms have the same shape. The number of
    points was fitted to its errors on them.
    """
    # The splines' own integrals are exact, so an error here counts for a whole mode's energy.
    decay = -math.log(max(rule_error(degree) / 100, 1e-15))
    length = math.log1p(min(decay / power, -math.log(SMALLEST_RADIUS)))
    nodes, weights = gauss(math.ceil(decay * (0.14 * length + 0.4)))
    logs = np.expm1(length * nodes)
    return np.exp(-logs), np.exp(-logs) * (1 + logs) * length * weights


def _ray_samples(count: int, radii: Floats) -> tuple[Floats, Floats, Floats]:
    """Points of a ray that keep clear of its start, and the matrices that take a smooth function's
    values there to its values and its slopes at the radii."""
    samples = np.sin(np.pi / 2 * np.arange(1, count + 1) / count) ** 2
    series = np.linalg.inv(legendre.legvander(2 * samples - 1, count - 1))
    values, slopes = (legendre.legval(2 * radii - 1, x) for x in (series, legendre.legder(series)))
    return samples, values, 2 * slopes


@cache
def _to_series(count: int) -> Floats:
    nodes = np.r_[gauss(count)[0], 0, 1]
    return np.asarray(np.linalg.inv(legendre.legvander(2 * nodes - 1, count + 1)).T)
