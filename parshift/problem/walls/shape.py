"""The region that is solved on, in 1D or 2D, with a kind for each part of its boundary.

The domain's boundary is cut wherever the kind changes or α may jump, so that each piece has one
smooth condition. Then all that lies above a mirror is dropped, and the mirror closes the rest.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.expressions.tree import Operation
from parshift.frozen import frozen
from parshift.geometry.boundary import (
    CHEBYSHEV_POINTS,
    CUSP_ANGLE,
    DEGREE,
    VOTERS,
    Boundary,
    Junctions,
    bisect,
)
from parshift.geometry.conditions import LevelFunction, level_of, switches
from parshift.geometry.domain import Domain
from parshift.geometry.edge_search import DIP_RATIO
from parshift.geometry.graphs import components
from parshift.problem.walls.conditions import (
    Kind,
    Plane,
    WallConditions,
    rounding_distance,
    vanishes,
)

_SAMPLES, _MOST_PER_PIECE = 200_000, 2049
"""In all, and on each piece for an expression. A stretch that lies between two samples is found
only if the samples of |level| have a local minimum there, which those of a boolean never have."""
_DIP_STEPS = 80
"""Each keeps two thirds of the interval around a minimum."""
_SAME_PARAMETER = 1e-12


@frozen(eq=False)
class TypedBoundary(Boundary):
    kinds: Integers = field(kw_only=True)

    @classmethod
    def of(cls, boundary: Boundary, kinds: Integers) -> "TypedBoundary":
        return cls(
            boundary.ends, boundary.series, boundary.uncertainty, boundary.tolerances, kinds=kinds
        )

    @property
    def wall_sizes(self) -> Floats:
        return self.piece_measures[1]

    @property
    def interface_sides(self) -> Integers:
        """(2, interfaces): the two pieces of each."""
        return np.flatnonzero(self.kinds == Kind.INTERFACE).reshape(2, -1)

    def wedges(self) -> tuple[Junctions, Floats]:
        """The corners of the walls, and the power ν of the leading term r^ν of a mode at each.

        ν is π / angle, and half of that where u vanishes on one side only. A wedge that a seam
        divides is put together again.
        """
        wedges = self.junctions()
        is_seam = self.kinds == Kind.SEAM
        if is_seam.any():
            wedges = self._joined_across_seams(wedges)
        return wedges, np.pi / np.maximum(wedges.angles, CUSP_ANGLE) / (
            1 + self.changes_kind(wedges)
        )

    def changes_kind(self, wedges: Junctions) -> Mask:
        """Whether u vanishes on one side only of each wedge."""
        return np.asarray(
            vanishes(self.kinds[wedges.incoming]) != vanishes(self.kinds[wedges.outgoing])
        )

    def run_lengths(self, wedges: Junctions) -> Floats:
        """(2, wedges): of the whole stretch of one kind that arrives, and of that which leaves."""
        pieces = np.array([wedges.incoming, wedges.outgoing])
        runs = components(len(self), *pieces[:, ~self.changes_kind(wedges)])
        return np.bincount(runs, self.wall_sizes)[runs[pieces]]

    def _joined_across_seams(self, wedges: Junctions) -> Junctions:
        is_seam, chords = self.kinds == Kind.SEAM, np.sign(self.ends[:, 1] - self.ends[:, 0])
        periods = np.ptp(self.ends[is_seam].reshape(-1, 2), axis=0)
        arriving = np.flatnonzero(is_seam[wedges.incoming])
        first = last = np.flatnonzero(~is_seam[wedges.incoming])
        angles = wedges.angles[first]
        for _ in range(4):  # A wedge has at most one part in each corner of the box.
            going_on = is_seam[wedges.outgoing[last]]
            along = chords[wedges.outgoing[last[going_on]]]
            # The domain is on a piece's left, and so is the opposite face.
            images = wedges.points[last[going_on]] + along[:, ::-1] * [-1, 1] * periods
            distances = np.abs(images[:, None] - wedges.points[arriving]).sum(axis=2)
            distances[along @ chords[wedges.incoming[arriving]].T >= 0] = np.inf
            if distances.size:
                last = last.copy()
                last[going_on] = arriving[distances.argmin(axis=1)]
                angles = angles + going_on * wedges.angles[last]
        bends = np.column_stack([wedges.curvatures[first, 0], wedges.curvatures[last, 1]])
        pieces = wedges.incoming[first], wedges.outgoing[last]
        return Junctions(wedges.points[first], angles, *pieces, bends)


@frozen(eq=False)
class TypedIntervals:
    ends: Floats
    """(intervals, 2), ascending."""
    kinds: Integers
    """Of the ends, flattened."""

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def wall_sizes(self) -> Floats:
        return np.ones(self.ends.size)

    def measures(self) -> tuple[float, float]:
        """The length, and the number of ends."""
        return float(np.ptp(self.ends, axis=1).sum()), self.ends.size


Shape: TypeAlias = TypedBoundary | TypedIntervals


def solved_shape(domain: Domain, walls: WallConditions) -> Shape:
    """The part of the domain below its mirrors."""
    shape = whole_shape(domain, walls)
    for mirror in walls.mirrors(domain):
        if isinstance(shape, TypedBoundary):
            shape = _boundary_below(shape, mirror, np.mean(domain.bounds, axis=1))
        else:
            shape = _intervals_below(shape, mirror, rounding_distance(domain))
    return shape


def whole_shape(domain: Domain, walls: WallConditions) -> Shape:
    """A plane boundary is already cut where it meets a mirror."""
    plain = domain.boundary() if domain.dim == 2 else domain.intervals()
    if not len(plain):
        raise InputError("the domain is empty")
    if not isinstance(plain, Boundary):
        return TypedIntervals(plain, walls.kinds(domain, plain.reshape(1, -1)))
    if not walls:
        return TypedBoundary.of(plain, np.full(len(plain), Kind.FIXED))
    return _typed_boundary(plain, domain, walls)


def _typed_boundary(boundary: Boundary, domain: Domain, walls: WallConditions) -> TypedBoundary:
    distance, mirrors = rounding_distance(domain), walls.mirrors(domain)
    cutter = Cutter(boundary, distance)

    def cuts_of(levels: Sequence[LevelFunction]) -> np.ndarray:
        return np.concatenate([np.empty(0, complex), *map(cutter.sign_changes, levels)])

    def kinds_between(cuts: np.ndarray) -> Integers:
        starts, stops = cutter.stretches(cuts)
        voters = starts[:, None] + (stops - starts)[:, None] * (1 + VOTERS) / 2
        is_free = walls.wall_kinds(domain, cutter.points(voters.ravel())) == Kind.FREE
        return np.where(is_free.reshape(voters.shape).mean(axis=1) > 0.5, Kind.FREE, Kind.FIXED)

    candidates = cuts_of(_switches(walls.neumann))
    if walls.are_mixed and not isinstance(walls.neumann, Expression):
        fine = Cutter(boundary, distance, most=_SAMPLES)
        candidates = fine.sign_changes(lambda points: 2.0 * walls.wall_kinds(domain, points) - 1)
    changes = cutter.stretches(candidates)[0][1:][np.diff(kinds_between(candidates)) != 0]
    planes = [level_of(Operation("-", (AXES[axis], position))) for axis, position, _ in mirrors]
    cuts = np.r_[changes, cuts_of([*planes, *_switches(walls.robin)])]
    boundary, kinds = cutter.cut(cuts), kinds_between(cuts)
    for plane in (*mirrors, *walls.faces(domain)):
        boundary = _snapped(boundary, plane, distance)
    for face in walls.faces(domain):
        kinds[_lies_in(boundary, face)] = face.kind
    if not walls.periodic:
        return TypedBoundary.of(boundary, kinds)
    cutter = Cutter(boundary, distance)
    joined = (face for face in walls.faces(domain) if face.kind != Kind.AXIS)
    cuts = np.concatenate([_opposite_ends(boundary, face, domain) for face in joined])
    return TypedBoundary.of(
        cutter.cut(cuts), kinds[cutter.stretches(cuts)[0].real.astype(np.int64)]
    )


def _opposite_ends(boundary: Boundary, face: Plane, domain: Domain) -> np.ndarray:
    """Where to cut a periodic face so that it has a corner opposite each that the other has."""
    points, distance = boundary.ends[:, 0], rounding_distance(domain)
    places = np.unique(
        points[np.isin(points[:, face.axis], domain.bounds[face.axis]), 1 - face.axis]
    )
    pieces = np.flatnonzero(_lies_in(boundary, face))
    low, high = np.sort(boundary.ends[pieces, :, 1 - face.axis]).T
    at, place = expand_ranges(*np.searchsorted(places, [low + distance, high - distance]))
    return np.asarray(pieces[at] + 1j * (2 * (places[place] - low[at]) / (high - low)[at] - 1))


def _switches(function: object) -> list[LevelFunction]:
    """Functions at whose zeros an expression may jump or have a kink."""
    trees = switches(function.tree) if isinstance(function, Expression) else []
    return [level_of(tree) for tree in dict.fromkeys(trees)]


def _snapped(boundary: Boundary, plane: Plane, distance: float) -> Boundary:
    """With the ends that are near the plane on it, and the pieces that run along it in it."""
    ends = boundary.ends.copy()
    offsets = np.abs(ends[..., plane.axis] - plane.position)
    ends[offsets <= distance, plane.axis] = plane.position
    flat = np.abs(boundary.series[:, 1:, plane.axis]).sum(axis=1) <= 2 * distance
    snapped = boundary.with_ends(ends, flat & (offsets <= distance).all(axis=1))
    snapped.series[~snapped.is_curved, 2:] = 0  # The sign of a zero enters a checkpoint's digest.
    moved = offsets[offsets <= distance].max(initial=0)
    return replace(snapped, uncertainty=max(boundary.uncertainty, float(moved)))


def _lies_in(boundary: Boundary, plane: Plane) -> np.ndarray:
    return (boundary.ends[..., plane.axis] == plane.position).all(axis=1) & ~boundary.is_curved


def _boundary_below(shape: TypedBoundary, mirror: Plane, centre: Floats) -> TypedBoundary:
    """The mirror is cut at the centre of the box, where another may cross it."""
    axis, position, kind = mirror
    # With the domain on its left, a mirror runs towards +y or towards −x.
    along = shape.ends[..., 1 - axis] * (1 - 2 * axis)
    middles = shape.at(np.arange(len(shape)), np.full(len(shape), 0.06))[axis]
    kept = np.where(_lies_in(shape, mirror), along[:, 1] > along[:, 0], middles < position)
    piece, end = np.nonzero((shape.ends[..., axis] == position) & kept[:, None])
    places, which = np.unique(
        np.r_[along[piece, end], centre[1 - axis] * (1 - 2 * axis)], return_inverse=True
    )
    # The mirror closes the boundary from each point where more pieces arrive than leave.
    is_open = np.cumsum(np.bincount(which, np.r_[2 * end - 1, 0]))[:-1] > 0
    ends = np.full((2, np.count_nonzero(is_open), 2), position)
    ends[..., 1 - axis] = np.array([places[:-1], places[1:]])[:, is_open] * (1 - 2 * axis)
    kinds = np.r_[shape.kinds[kept], np.full(ends.shape[1], kind)]
    return TypedBoundary.of(Boundary.joined([shape[kept], Boundary.straight(*ends)]), kinds)


def _intervals_below(shape: TypedIntervals, mirror: Plane, distance: float) -> TypedIntervals:
    kept = shape.ends[:, 0] < mirror.position - distance
    ends, kinds = shape.ends[kept], shape.kinds[np.repeat(kept, 2)]
    if ends[-1, 1] > mirror.position + distance:
        kinds[-1] = mirror.kind
    return TypedIntervals(np.minimum(ends, mirror.position), kinds)


class Cutter:
    """Cuts the pieces of a boundary where a function changes sign along them.

    A place is a piece and its parameter, as a complex number. Every piece is followed from its
    lower end to its upper, so the two banks of a slit are cut at the very same points.
    """

    def __init__(self, boundary: Boundary, distance: float, most: int = _MOST_PER_PIECE) -> None:
        """A level counts as zero at a point if a step of `distance` could make it so."""
        self._is_reversed = boundary.runs_backwards
        self._boundary, self._distance = boundary.reversed(self._is_reversed), distance
        count = int(np.clip(_SAMPLES // len(boundary), len(VOTERS), most))
        self._samples = np.arange(len(boundary))[:, None] + 1j * np.linspace(-1, 1, count)

    def sign_changes(self, level: LevelFunction) -> np.ndarray:
        places = np.sort(np.r_[self._samples.ravel(), self.dips(level)])
        signs = self._signs(level, places)
        places, signs = places[signs != 0], signs[signs != 0]
        at = np.flatnonzero((np.diff(signs) != 0) & (np.diff(places.real) == 0))
        piece = places[at].real

        def is_before(t: Floats) -> Mask:
            return np.asarray(_codes(level(self.points(piece + 1j * t))) == signs[at])

        return np.asarray(piece + 1j * bisect(is_before, places[at].imag, places[at + 1].imag))

    def touches(self, level: LevelFunction) -> np.ndarray:
        """Where the level comes to zero between a piece's ends, and keeps its sign."""
        places, step = self.dips(level), 1j * (self._samples[0, 1] - self._samples[0, 0]).imag / 2
        places = places[np.abs(places.imag) < 1 - step.imag]
        before, here, after = (self._signs(level, places + k * step) for k in (-1, 0, 1))
        places = np.sort(places[(here == 0) & (before == after) & (before != 0)])
        return np.asarray(places[np.abs(np.diff(places, prepend=-1)) > 2 * step.imag])

    def points(self, places: np.ndarray, order: int = 0) -> list[Floats]:
        """Or their derivatives of some order in the parameter."""
        return list(self._boundary.at(places.real.astype(np.int64), places.imag, order))

    def stretches(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the parts between the cuts begin and end, in order along each piece."""
        pieces = np.arange(len(self._boundary))
        cuts = np.sort(cuts[np.abs(cuts.imag) < 1 - _SAME_PARAMETER])
        cuts = cuts[np.abs(np.diff(cuts, prepend=-1)) > _SAME_PARAMETER]
        return np.sort(np.r_[pieces - 1j, cuts]), np.sort(np.r_[cuts, pieces + 1j])

    def cut(self, cuts: np.ndarray) -> Boundary:
        """One piece for each of the `stretches`, with the orientation that it had."""
        boundary, (starts, stops) = self._boundary, self.stretches(cuts)
        piece, bounds = starts.real.astype(np.int64), np.column_stack([starts.imag, stops.imag])
        ends = np.moveaxis(boundary.at(piece, bounds), 0, -1)
        ends = np.where((np.abs(bounds) == 1)[..., None], boundary.ends[piece], ends)
        parts, is_part = boundary[piece], np.ptp(bounds, axis=1) < 2
        series = np.where(is_part[:, None, None], parts.with_ends(ends).series, parts.series)
        parts = replace(parts, ends=ends, series=series)
        if len(curved := np.flatnonzero(is_part & parts.is_curved)):
            low, high = bounds[curved].T[..., None]
            t = (low + high) / 2 + (high - low) / 2 * CHEBYSHEV_POINTS
            series = parts.padded(DEGREE + 1)
            series[curved] = Boundary.through(
                np.moveaxis(boundary.at(piece[curved], t), 0, -1)
            ).series
        return replace(parts, series=series).reversed(self._is_reversed[piece])

    def _signs(self, level: LevelFunction, places: np.ndarray) -> Integers:
        x, y = self.points(places)
        values, step = level([x, y]), self._distance
        with np.errstate(invalid="ignore"):
            change = np.fmax(*(np.abs(level(p) - values) for p in ([x + step, y], [x, y + step])))
            # A Python function's values only jump, and none of them is rounding.
            return np.where((np.abs(values) <= change) & (np.abs(values) != 1), 0, _codes(values))

    def dips(self, level: LevelFunction) -> np.ndarray:
        """Where the level may cross zero and return between two samples, by ternary search."""
        samples = self._samples
        values = level(self.points(samples.ravel())).reshape(samples.shape)
        sizes = np.pad(np.abs(values), [(0, 0), (1, 1)], mode="edge")
        lower, higher = (pick(sizes[:, :-2], sizes[:, 2:]) for pick in (np.minimum, np.maximum))
        piece, at = np.nonzero((np.abs(values) <= lower) & (DIP_RATIO * np.abs(values) < higher))
        last = samples.shape[1] - 1
        side = np.sign(sum(values[piece, np.clip(at + step, 0, last)] for step in (-1, 0, 1)))
        low, high = (samples[piece, np.clip(at + step, 0, last)] for step in (-1, 1))
        for _ in range(_DIP_STEPS if len(piece) else 0):
            near, far = low + (high - low) / 3, high - (high - low) / 3
            nearer = side * level(self.points(near)) < side * level(self.points(far))
            low, high = np.where(nearer, low, near), np.where(nearer, far, high)
        return np.asarray(low)


def _codes(values: Floats) -> Integers:
    """The sign, and 2 where the value is undefined."""
    return np.where(np.isnan(values), 2, np.sign(values)).astype(np.int64)
