"""The function f of a matrix element on some cubes, and whether their Gauss rules resolve it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers
from parshift.evaluation.cubes import Cubes, interpolated
from parshift.evaluation.eigenfunctions import INTEGRAND, Reflection
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.geometry.inequalities.conditions import level_of
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate, values_at
from parshift.problem.features import Feature
from parshift.problem.problem import Coefficient, Problem
from parshift.splines.basis import legendre_tail
from parshift.splines.elements import CellParts

_INSET = {1: 1e-9, 2: 1e-6, 3: 1e-3}
"""By dimension: f is probed this near a cube's faces, to find a jump that the Gauss points miss.
Any nearer, and the error of the interpolated map could take a probe across an interface."""
_LEAST_CUBES = {1: 512, 2: 16, 3: 4}
"""By dimension, across the domain. Their points then meet any peak too wide to count as narrow."""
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

    def roughness(self, cubes: Cubes, probes: Floats) -> tuple[Floats, Floats]:
        """(axes, cubes): about the error in the mean of f. Also the largest |f| on each cube.

        The Gauss points are examined too, since they may meet a peak that the probes miss.
        """
        dim, shape = len(probes), probes.shape[1:]

        def finite_values(points: Sequence[Floats]) -> Floats:
            values = values_at(INTEGRAND, self.function, points)
            return np.nan_to_num(values, posinf=0, neginf=0).reshape(shape)

        at_probes = finite_values([x.ravel() for x in probes])
        at_gauss = finite_values(self.reflection(self._positions(cubes.element, cubes.maps)))
        sizes = np.maximum(_largest(at_probes), _largest(at_gauss))
        tails = np.empty(probes.shape[:2])
        for axis, count in enumerate(shape[1:], 1):
            series = np.moveaxis(at_probes, axis, -1) @ _last_terms(count, dim)
            tails[axis - 1] = np.maximum(_largest(series), _largest(legendre_tail(at_gauss, axis)))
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
        """(axes, cubes): how many times too long each is to be sure of meeting the peaks of f."""
        flat = probes.reshape(*probes.shape[:2], -1)
        sides = np.ptp(self.problem.domain.bounds, axis=1)
        longest = np.tile(sides / _LEAST_CUBES[len(sides)], (flat.shape[1], 1))
        low, high = flat.min(axis=2).T, flat.max(axis=2).T
        for point, widths, *_ in self.features:
            is_near = ((low < point + widths) & (high > point - widths)).all(axis=1)
            longest[is_near] = np.minimum(longest[is_near], _WIDTHS_IN_A_CUBE * widths)
        lengths = [
            np.ptp(probes, axis=k).reshape(*flat.shape[:2], -1) for k in range(2, probes.ndim)
        ]
        return np.asarray((np.max(lengths, axis=3) / longest.T).max(axis=1))

    def _positions(self, element: Integers, maps: Floats) -> list[Floats]:
        mesh = self.elements.mesh
        corners = mesh.indices(self.elements.cells[element])
        sides = 0.5 ** self.elements.levels[element]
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
    """From values at the probes to their last two Legendre coefficients."""
    points = _probes(count, dim)
    return np.asarray(np.linalg.inv(legendre.legvander(2 * points - 1, count - 1))[-2:].T)
