"""The function f of a matrix element on some cubes, and whether their Gauss rules resolve it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers
from parshift.discretization.splines.elements import CellParts
from parshift.evaluation.cubes import Cubes, interpolated
from parshift.evaluation.eigenfunctions import INTEGRAND, Reflection
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.geometry.features import Feature
from parshift.geometry.inequalities.conditions import level_of
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate, values_at
from parshift.problem import Coefficient, Problem

_INSET = {1: 1e-9, 2: 1e-6, 3: 1e-3}
"""By dimension: f is probed this near a cube's faces, to find a jump that the Gauss points miss.
Any nearer, and the error of the interpolated map could take a probe across an interface."""
_WIDTHS_IN_A_CUBE = 4
"""A cube that is longer than this many widths of a narrow feature in it may miss the feature."""


@dataclass(frozen=True, eq=False)
class Integrand:
    problem: Problem
    elements: CellParts
    function: Coefficient
    features: Sequence[Feature]
    """The narrow peaks of f."""
    reflection: Reflection
    """From a point of the cubes to the point at which f is taken."""

    def terms(self, cubes: Cubes) -> Floats:
        """ρ f times the weight, at each Gauss point."""
        problem, mesh = self.problem, self.elements.mesh
        points = self._positions(cubes.element, cubes.maps)
        values = evaluate(INTEGRAND, self.function, self.reflection(points))
        if problem.density is not None:
            values = values * evaluate("density", problem.density, points, True)
        if isinstance(problem.domain, Radial):
            values = values * problem.domain.sphere_areas(points[0])
        volumes = np.prod(mesh.sides(self.elements.levels[cubes.element]), axis=0)
        return np.asarray((cubes.weights.T * volumes).T * values.reshape(cubes.maps.shape[1:]))

    def probes(self, cubes: Cubes) -> Floats:
        """(dim, cubes, points, ...): where f is examined. They nearly reach the cubes' faces."""
        dim, maps = self.elements.mesh.dim, cubes.maps[:-1]
        for axis, count in enumerate(maps.shape[2:], 2):
            maps = interpolated(maps, axis, _probes(count, dim))
        points = self.reflection(self._positions(cubes.element, maps))
        return np.reshape(points, (dim, *maps.shape[1:]))

    def roughness(self, probes: Floats) -> tuple[Floats, Floats]:
        """(axes, cubes): about the error in the mean of f. Also the largest |f| on each cube."""
        values = values_at(INTEGRAND, self.function, [x.ravel() for x in probes])
        values = np.nan_to_num(values, posinf=0, neginf=0).reshape(probes.shape[1:])
        tails = [
            _largest(np.moveaxis(values, axis, -1) @ _last_terms(count, len(probes)))
            for axis, count in enumerate(values.shape[1:], 1)
        ]
        sizes = _largest(values)
        # At a jump, Gauss's rule errs by about the last Legendre terms. Where f is smooth, it errs
        # by their square over the size of f. The power 3/2 lies between, and needs no decision.
        shares = np.minimum(tails / np.maximum(sizes, 1e-300), 1)
        return np.asarray(tails * np.sqrt(shares)), sizes

    def switches(self, probes: Floats) -> Floats:
        """(axes, cubes): how often a comparison in f changes between neighbouring probes.

        If f still looks smooth there, it may have a thin layer between two of its comparisons.
        """
        counts = np.zeros(probes.shape[:2])
        for tree in breaks(self.function.tree) if isinstance(self.function, Expression) else ():
            is_negative = level_of(tree)(list(probes)) < 0
            for axis, row in enumerate(counts, 1):
                row += np.diff(is_negative, axis=axis).reshape(len(row), -1).sum(axis=1)
        return counts

    def oversize(self, probes: Floats) -> Floats:
        """(axes, cubes): how many times too long each is for the narrow features that it holds."""
        ratios, flat = np.zeros(probes.shape[:2]), probes.reshape(*probes.shape[:2], -1)
        for point, widths, *_ in self.features:
            is_near = (point + widths > flat.min(axis=2).T) & (point - widths < flat.max(axis=2).T)
            if len(at := np.flatnonzero(is_near.all(axis=1))):
                scaled = np.moveaxis((probes[:, at].T / (_WIDTHS_IN_A_CUBE * widths)).T, 0, -1)
                for axis, row in enumerate(ratios, 1):
                    row[at] = np.maximum(row[at], _largest(np.ptp(scaled, axis=axis)))
        return ratios

    def _positions(self, element: Integers, maps: Floats) -> list[Floats]:
        mesh = self.elements.mesh
        corners, sides = (
            mesh.indices(self.elements.cells[element]),
            0.5 ** self.elements.levels[element],
        )
        units = [((maps[k].T + corners[k]) * sides).T.ravel() for k in range(mesh.dim)]
        pairs = zip(mesh.lattice.points(units), self.problem.domain.bounds, strict=True)
        return [np.clip(x, *ends) for x, ends in pairs]


def _largest(values: Floats) -> Floats:
    return np.asarray(np.abs(values).reshape(len(values), -1).max(axis=1))


def _probes(count: int, dim: int) -> Floats:
    """Chebyshev's extreme points, a little inside the ends."""
    return np.asarray(0.5 - (0.5 - _INSET[dim]) * np.cos(np.linspace(0, np.pi, count)))


@cache
def _last_terms(count: int, dim: int) -> Floats:
    """From values at the probes to the last two coefficients of their Legendre series."""
    inverse = np.linalg.inv(legendre.legvander(2 * _probes(count, dim) - 1, count - 1))
    return np.asarray(inverse[-2:].T)
