"""Boxes, round shapes, and one of these less another."""

from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.domain import Bounds
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.scanning import Crossings, ScannedDomain
from parshift.geometry.window import GridWindow, tolerance


@dataclass
class Box(ScannedDomain):
    sides: Bounds

    @property
    def bounds(self) -> Bounds:
        return self.sides

    def landmarks(self) -> Landmarks:
        # Eigenfunctions reflect in the faces, so no corner is singular.
        return Landmarks(np.transpose(self.sides), complete=True)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        lines = window.lines(axis)
        meets = np.ones(lines.shape, dtype=bool)
        for other in window.across(axis):
            low, high = window.steps(other, self.sides[other])
            meets &= (window.indices(other) >= low) & (window.indices(other) <= high)
        low, high = window.steps(axis, self.sides[axis])
        return Crossings.of_chords(lines[meets], low, high)


@dataclass
class RoundedShape(ScannedDomain):
    """An ellipsoid about the origin, its halves drawn apart along x by straight sides."""

    radii: tuple[float, ...]
    straight: float = 0.0

    @property
    def bounds(self) -> Bounds:
        reaches = (radius + self._flat_reach(axis) for axis, radius in enumerate(self.radii))
        return tuple((-reach, reach) for reach in reaches)

    def landmarks(self) -> Landmarks:
        return Landmarks(complete=True)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        lines, spacing = window.lines(axis), window.lattice.spacing
        # The squared half-chord of the unit ball, and how near zero that is a tangent.
        depth: Floats = np.ones(lines.shape)
        slack = np.inf
        for other in window.across(axis):
            radius = self.radii[other] / spacing[other]
            distance = np.abs(window.indices(other) - window.steps(other, 0.0))
            distance = np.maximum(distance - self._flat_reach(other) / spacing[other], 0.0)
            depth = depth - (distance / radius) ** 2
            slack = min(slack, 2 * tolerance(window.lattice, other) / radius)
        meets = depth >= -slack
        chords = np.sqrt(np.where(depth[meets] > slack, depth[meets], 0.0))
        reach = (self.radii[axis] * chords + self._flat_reach(axis)) / spacing[axis]
        centre = window.steps(axis, 0.0)
        return Crossings.of_chords(lines[meets], centre - reach, centre + reach)

    def _flat_reach(self, axis: int) -> float:
        return self.straight / 2 if axis == 0 else 0.0


@dataclass
class Hollowed(ScannedDomain):
    """A shape less the closure of another that lies within it."""

    whole: Box | RoundedShape
    removed: Box | RoundedShape

    @property
    def bounds(self) -> Bounds:
        return self.whole.bounds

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
