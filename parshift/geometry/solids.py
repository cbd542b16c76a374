"""Boxes, round shapes, and one of these less another."""

from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.expressions import AXES
from parshift.geometry.boundary import Boundary, quarter_arcs
from parshift.geometry.domain import Bounds, Landmarks
from parshift.geometry.lattice import GridWindow
from parshift.geometry.scanning import Crossings, ScannedDomain


@dataclass
class Box(ScannedDomain):
    sides: Bounds

    @property
    def bounds(self) -> Bounds:
        return self.sides

    def landmarks(self) -> Landmarks:
        # Eigenfunctions extend by odd reflection in the faces, so no corner is singular.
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
class RoundedShape(ScannedDomain):
    """An ellipsoid about the origin, with a cylinder of length `straight` inserted along x."""

    radii: tuple[float, ...]
    straight: float = 0.0

    @property
    def bounds(self) -> Bounds:
        extents = (radius + self._half_straight(axis) for axis, radius in enumerate(self.radii))
        return tuple((-extent, extent) for extent in extents)

    def landmarks(self) -> Landmarks:
        return Landmarks(complete=True)

    def inequality(self) -> str:
        terms = zip(AXES, self.radii, strict=False)
        return " + ".join(f"({axis} / {radius!r})^2" for axis, radius in terms) + " < 1"

    def boundary(self) -> Boundary:
        radii, reach = (self.radii[0], self.radii[1]), self.straight / 2
        caps = [quarter_arcs(radii, (3, 0), (reach, 0)), quarter_arcs(radii, (1, 2), (-reach, 0))]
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
class Cylinder(ScannedDomain):
    """Its axis runs from the origin to z = `height`."""

    radius: float
    height: float

    @property
    def bounds(self) -> Bounds:
        return (-self.radius, self.radius), (-self.radius, self.radius), (0.0, self.height)

    def landmarks(self) -> Landmarks:
        # Eigenfunctions extend by reflection in the caps, so the rims are not singular.
        return Landmarks(complete=True)

    def inequality(self) -> str:
        return RoundedShape((self.radius,) * 2).inequality()

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        low, high = window.grid_units(2, self.bounds[2])
        disk, plane = (
            RoundedShape((self.radius,) * 2),
            GridWindow(window.lattice, window.ranges[:2]),
        )
        if axis < 2:
            found, layers = disk.crossings(plane, axis), window.indices(2).ravel()
            starts = np.flatnonzero((layers >= low) & (layers <= high)) * window.stride(2)
            lines = (starts[:, None] + found.lines).ravel()
            return Crossings(lines, np.tile(found.positions, len(starts)))
        squares = sum(
            ((plane.indices(k) - plane.grid_units(k, 0.0)) * window.lattice.spacing[k]) ** 2
            for k in (0, 1)
        )
        slack = (
            2
            * self.radius
            * max(window.lattice.tolerance(k) * window.lattice.spacing[k] for k in (0, 1))
        )
        return Crossings.of_chords(np.flatnonzero(squares <= self.radius**2 + slack), low, high)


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
