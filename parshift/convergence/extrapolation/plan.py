"""What is known of a problem's error before any solve, and the grids that make use of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parshift.arrays import Floats
from parshift.convergence.extrapolation import grid_sequences
from parshift.convergence.extrapolation.smoothness import Smoothness, smoothness
from parshift.geometry.domain import Domain
from parshift.geometry.grids import lattice_for
from parshift.geometry.landmarks import Corner, Landmarks
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.problem import Problem

_ALIGNED_CELLS = {1: 16, 2: 16, 3: 8}
_SCATTERED_CELLS = {1: 64, 2: 32, 3: 14}
_ALIGNED_GROWTH = {1: 1.4, 2: 1.25, 3: 1.22}
_SCATTERED_GROWTH = {1: 1.35, 2: 1.2, 3: 1.15}
_MOST_FIRST_CELLS = {1: 4096, 2: 256, 3: 40}
_MOST_STRETCH = 4.0


@dataclass(frozen=True)
class Plan:
    problem: Problem
    landmarks: Landmarks
    coefficients: Smoothness

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    def lattice(self, grid: int) -> Lattice:
        return lattice_for(self.domain, grid)

    @property
    def is_certain(self) -> bool:
        """Whether the geometry alone accounts for every power in the error."""
        return self.landmarks.complete and self.problem == Problem(self.domain)

    @property
    def least_levels(self) -> int:
        """Fewer rungs of the ladder can't give a bar to stop on."""
        return 5 if self._aligned_cells else 7

    @property
    def coarsest_spacing(self) -> float:
        """A coarser grid may miss a hole or a well altogether, so its values say nothing."""
        smallest = min(self.landmarks.hole, self.landmarks.detail)
        return min(smallest / 1.5, self.coefficients.spacing)

    def ladder(self) -> Iterator[Lattice]:
        """Ever finer lattices that cover the domain, without end."""
        bounds, dim = self.domain.bounds, self.domain.dim
        if cells := self._aligned_cells:
            first = self._first_spacing(_ALIGNED_CELLS[dim], self.coarsest_spacing)
            return grid_sequences.aligned_ladder(bounds, cells, first, _ALIGNED_GROWTH[dim])
        needed = min(self.coarsest_spacing, self.landmarks.gap / 2)
        first, growth = self._first_spacing(_SCATTERED_CELLS[dim], needed), _SCATTERED_GROWTH[dim]
        if isinstance(self.domain, Radial):
            return grid_sequences.fitted_ladder(bounds, first, growth)
        across = self._lengths * _MOST_STRETCH / _SCATTERED_CELLS[dim] / 2
        return grid_sequences.scattered_ladder(
            bounds, self._anchor, np.minimum(first, across), growth
        )

    def is_aligned(self, lattice: Lattice) -> bool:
        """Whether the error on this lattice and its multiples is a series in h."""
        vertices = self.landmarks.vertices
        smooth = math.isinf(self.coefficients.power)
        return smooth and vertices is not None and grid_sequences.on_nodes(vertices, lattice)

    def reentrant_corners(self, lattices: Sequence[Lattice]) -> tuple[list[Corner], list[Corner]]:
        """Those that are on a node of every lattice, and the others."""
        pinned: list[Corner] = []
        loose: list[Corner] = []
        for corner in self.landmarks.corners:
            if corner.angle > math.pi:
                stays = all(grid_sequences.on_nodes(corner.point, lattice) for lattice in lattices)
                (pinned if stays else loose).append(corner)
        return pinned, loose

    @property
    def _lengths(self) -> Floats:
        return np.asarray(np.ptp(self.domain.bounds, axis=1))

    def _first_spacing(self, cells: int, needed: float) -> float:
        longest = float(self._lengths.max())
        return max(min(longest / cells, needed), longest / _MOST_FIRST_CELLS[self.domain.dim])

    @cached_property
    def _aligned_cells(self) -> tuple[int, ...] | None:
        if self.landmarks.vertices is None or math.isfinite(self.coefficients.power):
            return None
        return grid_sequences.aligned_cells(self.domain.bounds, self.landmarks.vertices)

    @property
    def _anchor(self) -> tuple[float, ...] | None:
        """The worst corner; else the centre, which keeps symmetries, if nothing can hide there."""
        slotted = self.landmarks.gap < 2 * self._first_spacing(1, 0.0)
        if slotted or math.isfinite(self.coefficients.power):
            return None
        worst = max(self.landmarks.corners, key=lambda corner: corner.angle, default=None)
        if worst is not None and worst.angle > math.pi:
            return worst.point
        return tuple(np.mean(self.domain.bounds, axis=1)) if self.landmarks.complete else None


def plan_for(problem: Problem) -> Plan:
    return Plan(problem, problem.domain.landmarks(), smoothness(problem))
