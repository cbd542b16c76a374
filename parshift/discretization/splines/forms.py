"""The Galerkin forms, with u = 0 on the fixed walls imposed by Nitsche's symmetric method.

    A(u, v) = ∫ a ∇u·∇v + V u v dx − ∮ a (v ∂ₙu + u ∂ₙv) ds + ∮ γ a u v ds,    M(u, v) = ∫ ρ u v dx.

Those boundary integrals are over the fixed walls. The free ones add ∮ α u v ds instead.
Nitsche, Abh. Math. Sem. Univ. Hamburg 36 (1971) 9-15. A is definite if the penalty γ exceeds the
constant of the trace inequality, about (p + 1)² over the thickness of the element at the wall.
Nothing here communicates.
"""

import math
from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.discretization.sparse.kernels import Csr, add_elements, add_rows
from parshift.discretization.splines.basis import splines
from parshift.discretization.splines.coupling import Coupling
from parshift.discretization.splines.design import SplineDesign
from parshift.discretization.splines.elements import Elements, Regions, Walls
from parshift.discretization.splines.quadrature import Quadrature, VolumePoints
from parshift.discretization.splines.space import Space
from parshift.problem import Coefficient, Problem
from parshift.walls.conditions import Kind, vanishes

_PENALTY = 2.0
"""Times (p + 1)² / thickness. Less risks an indefinite A; more costs digits to rounding."""
_SLIVER_STIFFNESS = 1e-16
"""Added to the diagonal of each element at a wall, where 1 is the stiffness of a whole cell. It
stabilises the B-splines that barely reach the domain, and moves eigenvalues by about as much."""


class Forms(Quadrature):
    def __init__(
        self, problem: Problem, elements: Elements, own: range, design: SplineDesign
    ) -> None:
        super().__init__(problem, elements, own, design.degree, design.shape)
        measures, factor = self._thicknesses(), design.penalty * _PENALTY * (self.degree + 1) ** 2
        thicknesses, self.depths = measures[:, self.places(elements.walls.element)]
        by_element = np.ones(len(elements))
        by_element[elements.walls.element] = measures[0]
        self.coupling = Coupling(self, by_element, factor)
        self.kinds = design.shape.kinds[self.walls.piece]
        self.is_fixed = vanishes(self.kinds)
        self.penalties = factor / thicknesses
        self.alpha = self.wall_alpha(self.walls, self.kinds == Kind.FREE)
        """At the walls' points."""
        self.lowest_potential = 0.0 if self.is_laplacian else math.inf
        """The least V / ρ at the points of `assemble`."""
        self._walls_per_element = np.bincount(self.walls.element)
        self._samples: list[Floats] = [np.empty((4, 0))]

    def samples(self) -> Floats:
        """Rows of V, ρ and a at some points of `assemble`, and of each point's volume."""
        if not self.is_laplacian:
            return np.hstack(self._samples)
        volume = self.cell_shares @ np.prod(self.elements.mesh.sides(self.levels), axis=0)
        return np.array([[0], [1], [1], [volume]])

    def attraction(self) -> float:
        """The largest −α / a on the walls, or 0."""
        if not (self.alpha < 0).any():
            return 0.0
        return float(np.max(-self.alpha / self.wall_diffusion(self.walls)))

    def assemble(self, space: Space) -> Csr:
        """A + iM, between the coefficients of the B-splines."""
        count = len(space.expansion)
        parts = [
            add_elements(space.functions[element], count, which, stiffness, mass)
            for element, which, stiffness, mass in self._element_matrices()
        ]
        if len(self.coupling):
            parts.append((np.arange(count), self.coupling.matrix(space)))
        if not parts:
            return Csr.of(np.zeros(count, int), np.empty(0, int), np.empty(0, complex), count)
        rows = np.concatenate([used for used, _ in parts])
        return add_rows(Csr.stacked([part for _, part in parts]), rows, count)

    def loads(self, space: Space, name: str, function: Coefficient) -> Floats:
        """∫ ρ f φ for each B-spline φ."""
        loads = np.zeros(len(space.expansion))
        for regions in (self.whole_cells(self.whole), self.regions):
            for rows in self.batches(len(regions), 8 * (self.degree + 2) ** 2):
                part = regions[rows]
                at = self.points(part)
                values = self.evaluate(name, function, part.element, at.x, at.y)
                values = values * at.weights * at.density
                (bx,), (by,) = splines(self.degree, part.x, 0), splines(self.degrees[1], at.y, 0)
                local = bx.swapaxes(1, 2) @ (values[:, :, None] @ by)[:, :, 0]
                places = space.functions[part.element].ravel()
                loads += np.bincount(places, local.ravel(), len(loads))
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
            terms = self._wall_terms(rows)
            yield self.walls.element[rows], np.arange(len(terms)), terms, np.zeros(terms.shape)

    def _volume_terms(self, regions: Regions) -> tuple[Floats, Floats]:
        """By sum factorisation: first along each vertical line, then across the lines."""
        at = self.points(regions, self.is_laplacian)
        if not self.is_laplacian:
            self._note_coefficients(regions, at)
        bx, dx = splines(self.degrees[0], regions.x, 0, 1)
        by, dy = splines(self.degrees[1], at.y, 0, 1)

        def along_lines(factor: Floats, values: Floats) -> Floats:
            weighted = (factor * at.weights)[..., None] * values
            return (weighted.swapaxes(-1, -2) @ values).reshape(*regions.x.shape, -1)

        mass = along_lines(at.density, by)
        horizontal = (mass if self.is_laplacian else along_lines(at.diffusion, by)) / at.width**2
        vertical = along_lines(at.diffusion / at.height**2, dy)
        if self.problem.potential is not None:
            vertical += along_lines(at.potential, by)
        plain = _outer(bx, bx)
        stiffness = _contract([_outer(dx, dx), plain], [horizontal, vertical])
        return stiffness, _contract([plain], [mass])

    def _note_coefficients(self, regions: Regions, at: VolumePoints) -> None:
        lowest = float(np.min(at.potential / at.density, initial=math.inf))
        self.lowest_potential = min(self.lowest_potential, lowest)
        middle = at.y.shape[2] // 2
        values = [part[..., middle] for part in (at.potential, at.density, at.diffusion)]
        volumes = regions.weight * (regions.high - regions.low) * (at.width * at.height)[..., 0]
        self._samples.append(np.reshape([*values, volumes], (4, -1)))

    def _wall_terms(self, rows: slice) -> Floats:
        walls, penalties = self.walls[rows], self.penalties[rows]
        diffusion, (normal_x, normal_y) = self.wall_diffusion(walls), self.wall_normals(walls)
        width, height = self.sides(walls.element, 2)
        bx, dx = splines(self.degrees[0], walls.x, 0, 1)
        by, dy = splines(self.degrees[1], walls.y, 0, 1)
        fixed = diffusion * self.is_fixed[rows, None]
        flux_x = dx * (fixed * normal_x / width)[..., None]
        flux_y = dy * (fixed * normal_y / height)[..., None]
        plain = _outer(bx, bx)
        penalty = penalties[:, None] * fixed + self.alpha[rows]
        penalty = (penalty * np.hypot(normal_x, normal_y))[..., None]
        terms = _contract(
            [penalty * plain - _outer(bx, flux_x) - _outer(flux_x, bx), plain],
            [_outer(by, by), -_outer(by, flux_y) - _outer(flux_y, by)],
        )
        floor = self._stabilisation(walls, diffusion)
        terms[:, :: self.degrees[0] + 2, :: self.degrees[1] + 2] += floor[:, None, None]
        return terms

    def _stabilisation(self, walls: Walls, diffusion: Floats) -> Floats:
        width, height = self.sides(walls.element, 1)
        floor = _SLIVER_STIFFNESS * diffusion.mean(axis=1) * (height / width)
        return np.asarray(floor / self._walls_per_element[walls.element])

    def stabilisation(self, space: Space) -> Floats:
        """What the free walls add to the diagonal of each B-spline, where a mode is not small."""
        walls = self.walls[~self.is_fixed]
        functions, added = (
            space.functions[walls.element],
            self._stabilisation(walls, self.wall_diffusion(walls)),
        )
        each = np.repeat(added, math.prod(functions.shape[1:]))
        return np.bincount(functions.ravel(), each, len(space.expansion)).astype(np.float64)

    def _thicknesses(self) -> Floats:
        """For each arc of the boundary, the thickness t in its penalty, and the domain's there.

        Both are an area over the length of its boundary.
        In a small cut cell that t gives a penalty so large that rounding spoils the eigenvalues,
        so t has a floor. The B-splines that extend into a thick neighbour get their coercivity
        there. The outermost does not: in cell units it is x^p / p!, with the normal derivative
        t^(p−1) / (p−1)!. Coercivity needs the square of that, over the penalty (p + 1)² / t, to be
        below the stabilisation ε = `_SLIVER_STIFFNESS`. So the floor has

            t^(2p−1) = ε (p + 1)² (p − 1)!²,

        unless the neighbours are thinner still.
        """
        elements, degree = self.elements, self.degree
        at, count = elements.walls.element, len(elements)
        width, height = elements.mesh.sides(elements.levels)
        side = (np.minimum(width, height) if elements.mesh.dim == 2 else width)[at]
        areas = elements.cell_shares() * width * height
        lengths = np.bincount(at, self.wall_lengths(elements.walls).sum(axis=1), count)
        own = np.minimum(areas[at] / np.maximum(lengths[at], 1e-300), side)

        one, other = np.r_[elements.links[:2]], np.r_[elements.links[1::-1]]
        for _ in range(2):
            areas, lengths = (x + np.bincount(one, x[other], count) for x in (areas, lengths))
        nearby = areas[at] / np.maximum(lengths[at], 1e-300) / 2
        power = _SLIVER_STIFFNESS * (degree + 1) ** 2 * math.factorial(degree - 1) ** 2
        sliver = power ** (1 / (2 * degree - 1)) * side
        both = [np.maximum(own, np.minimum(sliver, nearby)), np.maximum(own, 2 * nearby)]
        return np.asarray(np.maximum(both, 1e-12 * side))


def _outer(left: Floats, right: Floats) -> Floats:
    return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], -1)


def _contract(along_x: list[Floats], along_y: list[Floats]) -> Floats:
    """For each group, the sum over its points and over the terms of x-factor times y-factor."""
    return np.asarray(np.hstack(along_x).swapaxes(1, 2) @ np.hstack(along_y))
