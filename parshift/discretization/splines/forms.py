"""The Galerkin forms, with the Dirichlet condition imposed by Nitsche's symmetric method.

    A(u, v) = ∫ a ∇u·∇v + V u v dx − ∮ a (v ∂ₙu + u ∂ₙv) ds + ∮ γ a u v ds,    M(u, v) = ∫ ρ u v dx.

Nitsche, Abh. Math. Sem. Univ. Hamburg 36 (1971) 9-15. A is definite if the penalty γ exceeds the
constant of the trace inequality, about (p + 1)² over the thickness of the element at the wall.
Nothing here communicates.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.discretization.coefficients import evaluate
from parshift.discretization.sparse.kernels import Csr, add_elements, add_rows
from parshift.discretization.splines.basis import splines
from parshift.discretization.splines.elements import Elements, Regions, Walls
from parshift.discretization.splines.space import Space, degrees
from parshift.geometry.radial import Radial
from parshift.problem import Coefficient, Problem

NOROOM = True
_PENALTY = 2.0
"""Times (p + 1)² / thickness. Less risks an indefinite A; more costs digits to rounding."""
_SLIVER_STIFFNESS = 1e-16
"""Added to the diagonal of each element at a wall, where 1 is the stiffness of a whole cell. It
holds down the B-splines that barely reach the domain, and moves eigenvalues by about as much."""
_ENTRIES_AT_ONCE = 1 << 19
"""Of element matrices. Time and memory only."""


class Coefficients(NamedTuple):
    """At quadrature points, and multiplied by the area of the sphere in a radial problem."""

    potential: Floats
    density: Floats
    diffusion: Floats


class Forms:
    """The integrals over the elements `own`, which are consecutive."""

    def __init__(
        self, problem: Problem, elements: Elements, own: range, degree: int, penalty: float
    ) -> None:
        """`penalty` multiplies Nitsche's penalty."""
        self.problem, self.elements, self.degree = problem, elements, degree
        self.degrees = degrees(degree, elements.mesh.dim)
        self.is_laplacian = not (problem.has_coefficients or isinstance(problem.domain, Radial))
        self.points_per_line = self.degrees[1] + (1 if self.is_laplacian else elements.mesh.dim)

        def mine(element: Integers) -> Integers:
            at = np.flatnonzero((element >= own.start) & (element < own.stop))
            return at[np.argsort(element[at], kind="stable")]

        self.whole = elements.whole[mine(elements.whole)]
        self.regions = elements.regions[mine(elements.regions.element)]
        self.walls = elements.walls[mine(elements.walls.element)]
        thickness = _thicknesses(elements, degree)[mine(elements.walls.element)]
        self.penalties = penalty * _PENALTY * (degree + 1) ** 2 / thickness
        self.lowest_potential = 0.0 if self.is_laplacian else math.inf
        """The least V / ρ at the points where they have been evaluated."""
        self.own = own
        self._walls_per_element = np.bincount(self.walls.element)
        self._samples: list[Floats] = [np.empty((4, 0))]

    def cell_shares(self) -> Floats:
        """The share of its cell that each of the elements `own` fills."""
        return self.elements.cell_shares()[self.own.start : self.own.stop]

    def lengths(self, walls: Walls) -> Floats:
        """The weights of the walls' points, in the problem's units."""
        width, height = self.elements.mesh.sides(self.elements.levels[walls.element])
        return np.asarray(
            np.hypot(walls.normal_x * height[:, None], walls.normal_y * width[:, None])
        )

    def wall_length(self) -> float:
        return float(self.lengths(self.walls).sum())

    def samples(self) -> Floats:
        """Rows of V, ρ and a at some points of `assemble`, and of each point's volume."""
        if not self.is_laplacian:
            return np.hstack(self._samples)
        width, height = self.elements.mesh.sides(
            self.elements.levels[self.own.start : self.own.stop]
        )
        return np.array([[0], [1], [1], [self.cell_shares() @ (width * height)]])

    def batches(self, count: int, entries: int | None = None) -> Iterator[slice]:
        """Slices of `count` groups, each of which takes this many entries; by default a matrix."""
        entries = entries or ((self.degrees[0] + 1) * (self.degrees[1] + 1)) ** 2
        size = max(1, _ENTRIES_AT_ONCE // entries)
        return (slice(start, start + size) for start in range(0, count, size))

    def whole_cells(self, element: Integers) -> Regions:
        return Regions.whole_cells(element, self.degree + 2)

    def coefficients(self, element: Integers, x: Floats, y: Floats) -> Coefficients:
        shape, problem = np.broadcast_shapes(x.shape, y.shape), self.problem
        if self.is_laplacian:
            return Coefficients(*(np.broadcast_to(value, shape) for value in (0.0, 1.0, 1.0)))
        points = [axis.ravel() for axis in self.elements.positions(element, x, y)]
        values = [self._evaluate(name, points) for name in Coefficients._fields]
        lowest = float(np.min(values[0] / values[1], initial=math.inf))
        self.lowest_potential = min(self.lowest_potential, lowest)
        weight = problem.domain.sphere_areas(points[0]) if isinstance(problem.domain, Radial) else 1
        return Coefficients(*((weight * value).reshape(shape) for value in values))

    def wall_diffusion(self, walls: Walls) -> Floats:
        """Taken a rounding error inside the wall, so that it is never asked for outside."""
        length = np.maximum(np.hypot(walls.normal_x, walls.normal_y), 1e-300)
        depth = 8 * np.spacing(float(max(self.elements.mesh.shape)))
        depth = (depth * 2.0 ** self.elements.levels[walls.element])[:, None] / length
        inside = walls.x - depth * walls.normal_x, walls.y - depth * walls.normal_y
        points = [axis.ravel() for axis in self.elements.positions(walls.element, *inside)]
        values, domain = self._evaluate("diffusion", points), self.problem.domain
        weight = domain.sphere_areas(points[0]) if isinstance(domain, Radial) else 1
        return np.asarray(weight * values).reshape(walls.x.shape)

    def _evaluate(self, name: str, points: list[Floats]) -> Floats:
        function, positive = getattr(self.problem, name), name != "potential"
        if function is None:
            return np.full(len(points[0]), float(positive))
        return evaluate(name, function, points, positive)

    def assemble(self, space: Space) -> Csr:
        """A + iM, between the coefficients of the B-splines."""
        count = len(space.expansion)
        parts = [
            add_elements(space.functions[element], count, which, stiffness, mass)
            for element, which, stiffness, mass in self._element_matrices()
        ]
        if not parts:
            return Csr.of(
                np.zeros(count, np.int64), np.empty(0, np.int32), np.empty(0, complex), count
            )
        rows = np.concatenate([used for used, _ in parts])
        return add_rows(Csr.stacked([part for _, part in parts]), rows, count)

    def loads(self, space: Space, name: str, function: Coefficient) -> Floats:
        """∫ ρ f φ for each B-spline φ."""
        loads = np.zeros(len(space.expansion))
        for regions in (self.whole_cells(self.whole), self.regions):
            for rows in self.batches(len(regions), 8 * (self.degree + 2) ** 2):
                part = regions[rows]
                x, (y, weights) = (
                    part.x[..., None],
                    part.points(self.degrees[1] + self.elements.mesh.dim),
                )
                points = [axis.ravel() for axis in self.elements.positions(part.element, x, y)]
                values = evaluate(name, function, points, positive=False).reshape(y.shape)
                areas = np.prod(
                    self.elements.mesh.sides(self.elements.levels[part.element]), axis=0
                )
                values = (
                    values
                    * weights
                    * areas[:, None, None]
                    * self.coefficients(part.element, x, y).density
                )
                (bx,), (by,) = splines(self.degrees[0], part.x, 0), splines(self.degrees[1], y, 0)
                local = bx.swapaxes(1, 2) @ (values[:, :, None] @ by)[:, :, 0]
                loads += np.bincount(
                    space.functions[part.element].ravel(), local.ravel(), len(loads)
                )
        return loads

    def _element_matrices(self) -> Iterator[tuple[Integers, Integers, Floats, Floats]]:
        """Some elements, the number of each one's matrices, and those matrices."""
        whole, levels = self.whole, self.elements.levels
        batches = [self.regions[rows] for rows in self.batches(len(self.regions))]
        if self.is_laplacian and len(whole):
            _, first, which = np.unique(levels[whole], return_index=True, return_inverse=True)
            yield whole, which, *self._volume_terms(self.whole_cells(whole[first]))
        else:
            batches += [self.whole_cells(whole[rows]) for rows in self.batches(len(whole))]
        for regions in batches:
            yield regions.element, np.arange(len(regions)), *self._volume_terms(regions)
        for rows in self.batches(len(self.walls)):
            terms = self._wall_terms(self.walls[rows], self.penalties[rows])
            yield self.walls.element[rows], np.arange(len(terms)), terms, np.zeros(terms.shape)

    def _volume_terms(self, regions: Regions) -> tuple[Floats, Floats]:
        """By sum factorisation: first along each vertical line, then across the lines."""
        y, weights = regions.points(self.points_per_line)
        given = self.coefficients(regions.element, regions.x[..., None], y)
        width, height = (
            side[:, None, None]
            for side in self.elements.mesh.sides(self.elements.levels[regions.element])
        )
        (bx, dx), (by, dy) = (
            splines(self.degrees[0], regions.x, 0, 1),
            splines(self.degrees[1], y, 0, 1),
        )

        if not self.is_laplacian:
            volumes = (weights * width * height).sum(axis=2)
            self._samples.append(
                np.reshape([*(part[..., y.shape[2] // 2] for part in given), volumes], (4, -1))
            )

        def along_lines(factor: Floats, values: Floats) -> Floats:
            weighted = (factor * weights)[..., None] * values
            return (weighted.swapaxes(-1, -2) @ values).reshape(*regions.x.shape, -1)

        mass = along_lines(given.density * width * height, by)
        vertical = along_lines(given.diffusion * width / height, dy)
        if self.problem.potential is not None:
            vertical += along_lines(given.potential * width * height, by)
        if self.is_laplacian:
            horizontal = mass / width**2
        else:
            horizontal = along_lines(given.diffusion * height / width, by)
        plain = _outer(bx, bx)
        return _contract([_outer(dx, dx), plain], [horizontal, vertical]), _contract(
            [plain], [mass]
        )

    def _wall_terms(self, walls: Walls, penalties: Floats) -> Floats:
        diffusion = self.wall_diffusion(walls)
        width, height = (
            side[:, None] for side in self.elements.mesh.sides(self.elements.levels[walls.element])
        )
        (bx, dx), (by, dy) = (
            splines(self.degrees[0], walls.x, 0, 1),
            splines(self.degrees[1], walls.y, 0, 1),
        )
        length = diffusion * self.lengths(walls)
        flux_x = dx * (diffusion * walls.normal_x * height / width)[..., None]
        flux_y = dy * (diffusion * walls.normal_y * width / height)[..., None]
        plain = _outer(bx, bx)
        first = (
            (penalties[:, None] * length)[..., None] * plain
            - _outer(bx, flux_x)
            - _outer(flux_x, bx)
        )
        terms = _contract(
            [first, plain], [_outer(by, by), -_outer(by, flux_y) - _outer(flux_y, by)]
        )
        floor = _SLIVER_STIFFNESS * diffusion.mean(axis=1) * (height / width)[:, 0]
        floor /= self._walls_per_element[walls.element]
        terms[:, :: self.degrees[0] + 2, :: self.degrees[1] + 2] += floor[:, None, None]
        return terms


def _outer(left: Floats, right: Floats) -> Floats:
    return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], -1)


def _contract(along_x: list[Floats], along_y: list[Floats]) -> Floats:
    """For each group, the sum over its points and over the terms of x-factor times y-factor."""
    return np.asarray(np.hstack(along_x).swapaxes(1, 2) @ np.hstack(along_y))


def _thicknesses(elements: Elements, degree: int) -> Floats:
    """For each wall, the depth of domain behind it that controls the normal derivative.

    A sliver beside a thick element counts as thicker than it is. All its B-splines but the
    outermost are controlled from next door, and those are held down by `_SLIVER_STIFFNESS`.
    Its own thickness would give a penalty so large that rounding spoils the eigenvalues.
    """
    walls, count = elements.walls, len(elements)
    width, height = elements.mesh.sides(elements.levels)
    side = np.minimum(width, height) if elements.mesh.dim == 2 else width
    areas = elements.cell_shares() * width * height
    at = walls.element
    normals = np.array([walls.normal_x * height[at, None], walls.normal_y * width[at, None]])
    lengths = np.bincount(at, np.hypot(*normals).sum(axis=1), count)
    own = np.minimum(areas[at] / np.maximum(lengths[at], 1e-300), side[at])

    # An element may be thick on the whole, and yet thin between a wall and the edge of its cell.
    normal = normals.sum(axis=2)
    normal /= np.maximum(np.hypot(*normal), 1e-300)
    for place, component, size in (
        [] if NOROOM else zip((walls.x, walls.y), normal, (width, height), strict=True)
    ):
        room = np.where(component > 0, place.mean(axis=1), 1 - place.mean(axis=1)) * size[at]
        own = np.minimum(
            own, np.where(component != 0, room, np.inf) / np.maximum(np.abs(component), 1e-300)
        )

    one, other = np.r_[elements.links[:2]], np.r_[elements.links[1::-1]]
    for _ in range(2):
        areas, lengths = (sums + np.bincount(one, sums[other], count) for sums in (areas, lengths))
    nearby = areas[at] / np.maximum(lengths[at], 1e-300) / 2
    held = _SLIVER_STIFFNESS * (degree + 1) ** 2 * math.factorial(degree - 1) ** 2
    sliver = held ** (1 / (2 * degree - 1)) * side[at]
    return np.asarray(np.maximum(np.maximum(own, np.minimum(sliver, nearby)), 1e-12 * side[at]))
