"""The integrals ∫ ρ uᵢ f uⱼ dx of splines, by adaptive Gauss rules.

The mesh was made for the modes and knows nothing of f. Each region of an element is the image of a
cube, and a cube on which f is not resolved is halved, across the axis along which f varies most.
The map from the cube is interpolated from its Gauss points.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from mpi4py import MPI
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers, Mask
from parshift.discretization.splines.basis import gauss
from parshift.discretization.splines.elements import CellParts, Elements, Regions
from parshift.discretization.splines.solid.cutting import SolidElements
from parshift.discretization.splines.solid.rules import volume_rule
from parshift.evaluation.eigenfunctions import INTEGRAND
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate, values_at
from parshift.parallel import global_sum
from parshift.problem import Coefficient, Problem

_TOLERANCE = {1: 1e-13, 2: 1e-11, 3: 1e-8}
"""By dimension: the error allowed in a cube, over the integral of |f| on its whole region."""
_INSET = {1: 1e-9, 2: 1e-6, 3: 1e-3}
"""By dimension: f is probed this near a cube's faces, to find a jump that the Gauss points miss.
Any nearer, and the error of the interpolated map could take a probe across an interface."""
_MOST_HALVINGS = 40
"""Along each axis, on average. More would leave no digits to tell the points apart."""
_NOTICEABLE = 1e-6
"""A larger relative error gets a warning."""
_POINTS_IN_A_BATCH, _MOST_ADDED_POINTS, _VALUES_AT_ONCE = 1 << 19, 1 << 21, 1 << 21
"""The second limits the work of halving for each batch. The others set only time and memory."""


@dataclass(frozen=True, eq=False)
class Cubes:
    element: Integers
    maps: Floats
    """(axes + 1, cubes, points, ...): the coordinates in the cell, and then the map's Jacobian."""

    def __len__(self) -> int:
        return len(self.element)

    def __getitem__(self, which: Mask | slice) -> "Cubes":
        return Cubes(self.element[which], self.maps[:, which])

    @classmethod
    def of(cls, element: Integers, local: list[Floats], weights: Floats) -> "Cubes":
        jacobian = weights / _gauss_weights(weights.shape[1:])
        return cls(element, np.array(np.broadcast_arrays(*local, jacobian)))

    @property
    def weights(self) -> Floats:
        return np.asarray(self.maps[-1] * _gauss_weights(self.maps.shape[2:]))

    def halved(self, axes: Integers) -> "Cubes":
        """All the lower halves, and then all the upper."""
        halves = np.empty((2, *self.maps.shape))
        for axis in np.unique(axes):
            nodes, _ = gauss(self.maps.shape[2 + axis])
            for half, offset in zip(halves, (0, 1), strict=True):
                whole = self.maps[:, axes == axis]
                half[:, axes == axis] = _interpolated(whole, 2 + axis, (nodes + offset) / 2)
        halves[:, -1] /= 2
        return Cubes(np.tile(self.element, 2), np.concatenate(list(halves), axis=1))


def gauss_points(degree: int, dim: int) -> int:
    """Along each axis. An even rule has no point in the middle, where a pole is likely to be."""
    return 2 * degree + 4 if dim < 3 else (degree + 5) // 2 * 2


def cell_rules(elements: CellParts, own: range, degree: int) -> Iterator[Cubes]:
    """Those of some elements, in batches. The weights are in cells."""
    dim, count = elements.mesh.dim, gauss_points(degree, elements.mesh.dim)

    def batches(owners: Integers) -> list[Integers]:
        at = np.flatnonzero((owners >= own.start) & (owners < own.stop))
        return np.array_split(at, 1 + len(at) * count**dim // _POINTS_IN_A_BATCH) if len(at) else []

    def of_regions(regions: Regions) -> Cubes:
        if dim == 1:
            return Cubes.of(regions.element, [regions.x, regions.low], regions.weight)
        y, weights = regions.points(count)
        return Cubes.of(regions.element, [regions.x[..., None], y], weights)

    if isinstance(elements, SolidElements):
        for at in batches(elements.owner):
            rule = volume_rule(elements, elements.volumes[at], elements.owner[at], [count] * 3)
            yield Cubes.of(rule.element, list(rule.places), rule.weights)
        return
    assert isinstance(elements, Elements)
    for at in batches(elements.whole):
        yield of_regions(Regions.whole_cells(elements.whole[at], count))
    for at in batches(elements.regions.element):
        yield of_regions(elements.regions[at])


@dataclass(frozen=True, eq=False)
class Integrand:
    problem: Problem
    elements: CellParts
    function: Coefficient

    def terms(self, cubes: Cubes) -> Floats:
        """ρ f times the weight, at each Gauss point."""
        problem, mesh = self.problem, self.elements.mesh
        points = self._positions(cubes.element, cubes.maps)
        values = evaluate(INTEGRAND, self.function, points)
        if problem.density is not None:
            values = values * evaluate("density", problem.density, points, True)
        if isinstance(problem.domain, Radial):
            values = values * problem.domain.sphere_areas(points[0])
        volumes = np.prod(mesh.sides(self.elements.levels[cubes.element]), axis=0)
        return np.asarray((cubes.weights.T * volumes).T * values.reshape(cubes.maps.shape[1:]))

    def roughness(self, cubes: Cubes) -> tuple[Floats, Floats]:
        """(axes, cubes): about the error in the mean of f. Also the largest |f| on each cube."""
        dim, maps = self.elements.mesh.dim, cubes.maps[:-1]
        for axis, count in enumerate(maps.shape[2:], 2):
            maps = _interpolated(maps, axis, _probes(count, dim))
        values = values_at(INTEGRAND, self.function, self._positions(cubes.element, maps))
        values = np.nan_to_num(values, posinf=0, neginf=0).reshape(maps.shape[1:])
        tails = []
        for axis, count in enumerate(values.shape[1:], 1):
            series = np.moveaxis(values, axis, -1) @ _last_terms(count, dim)
            tails.append(np.abs(series).reshape(len(cubes), -1).max(axis=1))
        values = values.reshape(len(cubes), -1)
        sizes = np.abs(values).max(axis=1)
        # Where f is smooth, Gauss's rule errs by less than the last terms: see `quadrature_error`.
        shares = np.minimum(tails / np.maximum(sizes, 1e-300), 1)
        return np.asarray(tails * np.sqrt(shares)), sizes

    def _positions(self, element: Integers, maps: Floats) -> list[Floats]:
        mesh = self.elements.mesh
        corners, sides = (
            mesh.indices(self.elements.cells[element]),
            0.5 ** self.elements.levels[element],
        )
        units = [((maps[k].T + corners[k]) * sides).T.ravel() for k in range(mesh.dim)]
        pairs = zip(mesh.lattice.points(units), self.problem.domain.bounds, strict=True)
        return [np.clip(x, *ends) for x, ends in pairs]


class MatrixSum:
    """One rank's share of the matrix, and of the estimate of its diagonal's error."""

    def __init__(self, count: int) -> None:
        self._matrix, self._errors, self._sizes = np.zeros((count, count)), *np.zeros((2, count))

    def add(
        self, cubes: Cubes, integrand: Integrand, modes: Callable[[Integers, Floats], Floats]
    ) -> None:
        """`modes` gives the functions' values at points of elements."""
        dim, size = cubes.maps.ndim - 2, math.prod(cubes.maps.shape[2:])
        room, changes = _MOST_ADDED_POINTS // size, np.zeros(len(cubes))
        terms, allowed = integrand.terms(cubes), None
        for left in reversed(range(_MOST_HALVINGS * dim)):
            roughness, sizes = integrand.roughness(cubes)
            volumes = _sums(np.abs(cubes.weights))
            if allowed is None:
                allowed = _TOLERANCE[dim] * volumes * np.maximum(sizes, 1e-3 * sizes.mean())
            is_rough = roughness.max(axis=0) * volumes > allowed
            room -= 2 * np.count_nonzero(is_rough)
            halve = is_rough & (room >= 0 and left > 0)
            self._accept(cubes[~halve], terms[~halve], (changes * is_rough)[~halve], modes)
            if not halve.any():
                return
            before, cubes = (
                _sums(terms[halve]),
                cubes[halve].halved(roughness.argmax(axis=0)[halve]),
            )
            terms, allowed = integrand.terms(cubes), np.tile(allowed[halve], 2)
            # Both halves answer for the whole change, since only one may stay rough.
            changes = np.tile(_sums(terms).reshape(2, -1).sum(axis=0) - before, 2)

    def _accept(
        self,
        cubes: Cubes,
        terms: Floats,
        changes: Floats,
        modes: Callable[[Integers, Floats], Floats],
    ) -> None:
        size, count = math.prod(terms.shape[1:]), len(self._matrix)
        needed = np.flatnonzero((_sums(np.abs(terms)) > 0) | (changes != 0))
        for at in np.array_split(needed, 1 + len(needed) * size * count // _VALUES_AT_ONCE):
            local = cubes.maps[:-1, at].reshape(len(cubes.maps) - 1, len(at) * size)
            values, weights = modes(np.repeat(cubes.element[at], size), local), terms[at].ravel()
            self._matrix += (values.T * weights) @ values
            squares = np.square(values, out=values)
            self._sizes += np.abs(weights) @ squares
            self._errors += np.repeat(changes[at] / size, size) @ squares

    def result(self, comm: MPI.Comm) -> Floats:
        """Collective."""
        errors, sizes = global_sum(comm, [self._errors, self._sizes])
        error = np.abs(errors).max(initial=0) / sizes.max(initial=1e-300)
        if error > _NOTICEABLE and comm.rank == 0:
            warnings.warn(
                f"the {INTEGRAND} jumps, has a pole or varies too quickly for the quadrature; the "
                f"matrix elements may be off by about {error:.0e} of the largest",
                RuntimeWarning,
                stacklevel=4,
            )
        return global_sum(comm, self._matrix)


def _sums(values: Floats) -> Floats:
    return np.asarray(values.sum(axis=tuple(range(1, values.ndim))))


def _gauss_weights(counts: tuple[int, ...]) -> Floats:
    return np.asarray(reduce(np.multiply.outer, [gauss(count)[1] for count in counts]))


def _interpolated(values: Floats, axis: int, points: Floats) -> Floats:
    """From Gauss points along an axis to other points between 0 and 1."""
    degree = values.shape[axis] - 1
    known, wanted = (legendre.legvander(2 * x - 1, degree) for x in (gauss(degree + 1)[0], points))
    matrix = np.linalg.solve(known.T, wanted.T)
    return np.moveaxis(np.tensordot(values, matrix, (axis, 0)), -1, axis)


def _probes(count: int, dim: int) -> Floats:
    """Chebyshev's extreme points, a little inside the ends."""
    return np.asarray(0.5 - (0.5 - _INSET[dim]) * np.cos(np.linspace(0, np.pi, count)))


@cache
def _last_terms(count: int, dim: int) -> Floats:
    """From values at the probes to the last two coefficients of their Legendre series."""
    inverse = np.linalg.inv(legendre.legvander(2 * _probes(count, dim) - 1, count - 1))
    return np.asarray(inverse[-2:].T)
