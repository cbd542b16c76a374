"""The shapes that have names: boxes, round shapes, one of these less another, and a few polygons.

Their crossings with grid lines are known in closed form.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions import AXES, parse_number, split_list
from parshift.expressions.wording import quoted
from parshift.geometry.boundary import SHARES, Boundary
from parshift.geometry.domain import Bounds, Cuts, Domain, Landmarks, Sample, check_bounds
from parshift.geometry.grids import ROUND_CELLS
from parshift.geometry.lattice import GridWindow, Lattice, Patch
from parshift.geometry.measure import LOG_SMALLEST_VOLUME, Measure
from parshift.geometry.outlines import Outline
from parshift.geometry.scanning import Crossings, ScannedDomain

MAX_SIDES = 1_000_000
"""A regular polygon with more sides is refused, since every rank holds all its vertices."""

_LSHAPE = [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]
_SLIT_SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
# The drums of Gordon, Webb and Wolpert, at the size used by Driscoll, SIAM Review 39 (1997).
_GWW1 = [(1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1), (-1, -1), (1, -1)]
_GWW2 = [(1, -3), (1, -1), (3, -1), (1, 1), (-1, 1), (-1, 3), (-3, 3), (-3, 1)]


class Primitive(ScannedDomain):
    """A convex shape without a singular point: modes extend by reflection in its flat faces."""

    def landmarks(self) -> Landmarks:
        return Landmarks(complete=True)


@dataclass
class Box(Primitive):
    sides: Bounds

    @property
    def bounds(self) -> Bounds:
        return self.sides

    def landmarks(self) -> Landmarks:
        return Landmarks(np.transpose(self.sides), complete=True)

    def inequality(self) -> str:
        sides = zip(AXES, self.sides, strict=False)
        return " and ".join(f"{low!r} < {axis} < {high!r}" for axis, (low, high) in sides)

    def boundary(self) -> Boundary:
        (left, right), (bottom, top) = self.sides
        corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
        return Boundary.straight(corners, np.roll(corners, -1, axis=0))

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        lines = window.lines(axis)
        meets = np.ones(lines.shape, dtype=bool)
        for other in window.other_axes(axis):
            low, high = window.grid_units(other, self.sides[other])
            meets &= (window.indices(other) >= low) & (window.indices(other) <= high)
        low, high = window.grid_units(axis, self.sides[axis])
        return Crossings.of_chords(lines[meets], low, high)


@dataclass
class RoundedShape(Primitive):
    """An ellipsoid about the origin, with a cylinder of length `straight` inserted along x."""

    radii: tuple[float, ...]
    straight: float = 0.0

    @property
    def bounds(self) -> Bounds:
        extents = (radius + self._half_straight(axis) for axis, radius in enumerate(self.radii))
        return tuple((-extent, extent) for extent in extents)

    def inequality(self) -> str:
        terms = zip(AXES, self.radii, strict=False)
        return " + ".join(f"({axis} / {radius!r})^2" for axis, radius in terms) + " < 1"

    def boundary(self) -> Boundary:
        radii, reach = (self.radii[0], self.radii[1]), self.straight / 2
        caps = [_quarter_arcs(radii, (3, 0), (reach, 0)), _quarter_arcs(radii, (1, 2), (-reach, 0))]
        ends = np.array([cap.ends[[0, 1], [0, 1]] for cap in caps])
        sides = [Boundary.straight(ends[:, 1], ends[::-1, 0])] if reach else []
        return Boundary.joined(caps + sides)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        lines, spacing = window.lines(axis), window.lattice.spacing
        # The squared half-chord of the unit ball, and the value below which the line is a tangent.
        squared: Floats = np.ones(lines.shape)
        tangent = np.inf
        for other in window.other_axes(axis):
            radius = self.radii[other] / spacing[other]
            distance = np.abs(window.indices(other) - window.grid_units(other, 0.0))
            distance = np.maximum(distance - self._half_straight(other) / spacing[other], 0.0)
            squared = squared - (distance / radius) ** 2
            tangent = min(tangent, 2 * window.lattice.tolerance(other) / radius)
        meets = squared >= -tangent
        chords = np.sqrt(np.where(squared[meets] > tangent, squared[meets], 0.0))
        half = (self.radii[axis] * chords + self._half_straight(axis)) / spacing[axis]
        centre = window.grid_units(axis, 0.0)
        return Crossings.of_chords(lines[meets], centre - half, centre + half)

    def _half_straight(self, axis: int) -> float:
        return self.straight / 2 if axis == 0 else 0.0


@dataclass
class Cylinder(Primitive):
    """Its axis runs from the origin to z = `height`."""

    radius: float
    height: float

    @property
    def bounds(self) -> Bounds:
        return (-self.radius, self.radius), (-self.radius, self.radius), (0.0, self.height)

    def inequality(self) -> str:
        return RoundedShape((self.radius,) * 2).inequality()

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        low, high = window.grid_units(2, self.bounds[2])
        lattice, plane = window.lattice, GridWindow(window.lattice, window.ranges[:2])
        if axis < 2:
            found = RoundedShape((self.radius,) * 2).crossings(plane, axis)
            layers = window.indices(2).ravel()
            starts = np.flatnonzero((layers >= low) & (layers <= high)) * window.stride(2)
            lines = (starts[:, None] + found.lines).ravel()
            return Crossings(lines, np.tile(found.positions, len(starts)))
        x, y = ((plane.indices(k) - plane.grid_units(k, 0.0)) * lattice.spacing[k] for k in (0, 1))
        margin = 2 * self.radius * max(lattice.tolerance(k) * lattice.spacing[k] for k in (0, 1))
        meets = x**2 + y**2 <= self.radius**2 + margin
        return Crossings.of_chords(np.flatnonzero(meets), low, high)


@dataclass
class Hollowed(ScannedDomain):
    """A shape less the closure of another that lies within it."""

    whole: Box | RoundedShape
    removed: Box | RoundedShape

    @property
    def bounds(self) -> Bounds:
        return self.whole.bounds

    def inequality(self) -> str:
        return f"{self.whole.inequality()} and not ({self.removed.inequality()})"

    def boundary(self) -> Boundary:
        return Boundary.joined([self.whole.boundary(), self.removed.boundary().reversed()])

    def landmarks(self) -> Landmarks:
        whole, removed = np.transpose(self.whole.bounds), np.transpose(self.removed.bounds)
        margins = np.abs(whole - removed)
        return Landmarks(
            np.vstack([whole, removed]) if isinstance(self.removed, Box) else None,
            complete=isinstance(self.removed, RoundedShape),
            hole=float(np.ptp(removed, axis=0).min()),
            gap=float(margins[margins > 0].min(initial=np.inf)),
        )

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        parts = (self.whole, self.removed)
        return Crossings.joined([part.crossings(window, axis) for part in parts])


@dataclass
class Radial(Domain):
    """The radii from 0 to `radius`. The centre is an unknown, whose inward edge has no area."""

    space_dim: int
    radius: float = 1.0

    def __post_init__(self) -> None:
        if self.most_cells < ROUND_CELLS:  # No grid of our choice would be coarse enough.
            raise InputError(
                f"in {self.space_dim:g} dimensions the volumes of the ball's shells are too "
                "small for floating point"
            )
        if self.space_dim * math.log(self.radius) > -LOG_SMALLEST_VOLUME / 2:
            raise InputError("the ball's volume is too large for floating point; use other units")

    @property
    def bounds(self) -> Bounds:
        return ((0.0, self.radius),)

    @property
    def measure(self) -> Measure:
        return Measure(self.space_dim)

    @property
    def most_cells(self) -> float:
        return self.radius / self.measure.least_spacing

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        cells = lattice.shape[0] - 1
        if cells > self.most_cells:
            raise InputError(
                f"{self.description} takes at most --grid {int(self.most_cells) + 1}: on a "
                "finer grid the volumes of the inner shells are too small for floating point"
            )
        nodes = np.arange(patch[0].start, patch[0].stop)
        ends = (np.flatnonzero(nodes == end) for end in (0, cells - 1))
        return Sample(nodes < cells, tuple(Cuts(end, np.ones(len(end))) for end in ends))


class NamedShape(NamedTuple):
    build: Callable[..., Domain]
    forms: tuple[str, ...] = ("",)
    """The parameter lists that it takes."""
    signed: bool = False
    """Whether the parameters are positions, which unlike sizes may be zero or negative."""


def _box(*lengths: float) -> Domain:
    return Box(tuple((0.0, length) for length in lengths))


def _outline(corners: list[tuple[int, int]], *slits: list[tuple[int, int]]) -> Domain:
    return Outline([np.array(corners, float)], [np.array(slit, float) for slit in slits])


def _annulus(inner: float, outer: float) -> Domain:
    if inner >= outer:
        raise InputError("the annulus is empty: its inner radius must be less than its outer one")
    return Hollowed(RoundedShape((outer, outer)), RoundedShape((inner, inner)))


def _regular_polygon(sides: float) -> Domain:
    if not (sides.is_integer() and 3 <= sides <= MAX_SIDES):
        raise InputError(f"the number of sides must be a whole number from 3 to {MAX_SIDES}")
    # Angles from -pi to pi make the mirror symmetry about the x axis exact.
    angles = 2 * np.pi * (np.arange(sides) - sides // 2) / sides
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    corners[np.abs(corners) < 1e-15] = 0.0  # cos(π/2) and the like
    return Outline([corners])


def _radial(dimensions: float, radius: float = 1.0) -> Domain:
    if not dimensions.is_integer():
        raise InputError("the number of dimensions must be a whole number, 1 or more")
    return Radial(int(dimensions), radius)


SHAPES = {
    "interval": NamedShape(lambda a=0.0, b=1.0: Box(((a, b),)), ("", "A,B"), signed=True),
    "square": NamedShape(lambda side=1.0: _box(side, side), ("", "L")),
    "cube": NamedShape(lambda side=1.0: _box(side, side, side), ("", "L")),
    "box": NamedShape(_box, ("LX,LY", "LX,LY,LZ")),
    "disk": NamedShape(lambda radius=1.0: RoundedShape((radius,) * 2), ("", "R")),
    "ball": NamedShape(lambda radius=1.0: RoundedShape((radius,) * 3), ("", "R")),
    "cylinder": NamedShape(Cylinder, ("R,H",)),
    "ellipse": NamedShape(lambda a, b: RoundedShape((a, b)), ("A,B",)),
    "annulus": NamedShape(_annulus, ("RIN,ROUT",)),
    "radial": NamedShape(_radial, ("N", "N,R")),
    "lshape": NamedShape(lambda: _outline(_LSHAPE)),
    "fichera": NamedShape(lambda: Hollowed(Box(((-1.0, 1.0),) * 3), Box(((0.0, 1.0),) * 3))),
    "polygon": NamedShape(_regular_polygon, ("N",)),
    "stadium": NamedShape(lambda length=2.0: RoundedShape((1.0, 1.0), length), ("", "L")),
    "gww1": NamedShape(lambda: _outline(_GWW1)),
    "gww2": NamedShape(lambda: _outline(_GWW2)),
    "slit": NamedShape(lambda: _outline(_SLIT_SQUARE, [(0, 0), (1, 0)])),
}


def shape_name(text: str) -> str:
    return text.partition(":")[0].strip().lower()


def named_shape(text: str) -> Domain:
    """From "name" or "name:parameters", where the name is in `SHAPES`."""
    name = shape_name(text)
    shape = SHAPES[name]
    items = split_list(text.partition(":")[2]) if ":" in text else []
    counts = [len(form.split(",")) if form else 0 for form in shape.forms]
    try:
        if len(items) not in counts or not all(item.strip() for item in items):
            forms = (f"{name}:{form}" if form else name for form in shape.forms)
            raise InputError(f"wrong number of parameters; write {' or '.join(forms)}")
        values = [parse_number(item) for item in items]
        if not shape.signed and any(value <= 0 for value in values):
            raise InputError(f"its parameters must be positive, not {min(values):g}")
        domain = shape.build(*values)
        check_bounds(domain.bounds, "it")
    except InputError as cause:
        raise InputError(f"domain {quoted(text)}: {cause}") from None
    domain.description = text
    return domain


def _quarter_arcs(
    radii: tuple[float, float], quarters: Sequence[int], centre: tuple[float, float] = (0.0, 0.0)
) -> Boundary:
    """Quadrants of an ellipse, anticlockwise; quadrant 0 runs from its right end to its top."""
    angles = SHARES * np.pi / 2
    first = np.cos(angles) + 1j * np.sin(angles)
    first[[0, -1]] = 1, 1j
    turned = np.array([1, 1j, -1, -1j])[list(quarters), None] * first
    return Boundary.through(np.stack([turned.real, turned.imag], axis=-1) * radii + centre)
