"""The Galerkin forms in one and two dimensions. `integrals.py` states them."""

import math
from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.linalg.sparse.kernels import Csr, RunningSum, add_elements
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import Kind, vanishes, weyl_signs
from parshift.splines.basis import splines
from parshift.splines.coupling import Coupling
from parshift.splines.design import SplineDesign
from parshift.splines.elements import Elements, Regions, Walls
from parshift.splines.integrals import SLIVER_STIFFNESS
from parshift.splines.quadrature import Quadrature
from parshift.splines.space import Space


class Forms(Quadrature):
    def __init__(
        self, problem: Problem, elements: Elements, own: range, design: SplineDesign
    ) -> None:
        super().__init__(problem, elements, own, design)
        lengths = self.wall_lengths(elements.walls).sum(axis=1)
        thicknesses, depths = self._thicknesses(
            np.bincount(elements.walls.element, lengths, len(elements)).astype(np.float64)
        )
        self.coupling = Coupling(self, thicknesses, self.penalty)
        self.kinds = design.shape.kinds[self.walls.piece]
        self.is_fixed = vanishes(self.kinds)
        self.penalties = self.penalty / thicknesses[self.walls.element]
        self.depths = depths[self.walls.element]
        self.alpha = self.wall_alpha(self.walls, self.kinds == Kind.FREE)
        self._walls_per_element = np.bincount(self.walls.element)

    def signed_wall_size(self) -> float:
        return float(weyl_signs(self.kinds) @ self.wall_lengths(self.walls).sum(axis=1))

    def attraction(self) -> float:
        if not (self.alpha < 0).any():
            return 0.0
        return float(np.max(-self.alpha / self.wall_diffusion(self.walls)))

    def assemble(self, space: Space) -> Csr:
        count = len(space.expansion)
        total = RunningSum(count)
        for element, which, stiffness, mass in self._element_matrices():
            total.add(*add_elements(space.functions[element], count, which, stiffness, mass))
        if len(self.coupling):
            total.add(np.arange(count), self.coupling.matrix(space))
        return total.result()

    def loads(self, space: Space, name: str, function: Coefficient) -> Floats:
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
            volumes = regions.weight * (regions.high - regions.low) * (at.width * at.height)[..., 0]
            self._note_coefficients(at.potential, at.density, at.diffusion, volumes)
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
        floor = SLIVER_STIFFNESS * diffusion.mean(axis=1) * (height / width)
        return np.asarray(floor / self._walls_per_element[walls.element])

    def stabilisation(self, space: Space) -> Floats:
        walls = self.walls[~self.is_fixed]
        functions, added = (
            space.functions[walls.element],
            self._stabilisation(walls, self.wall_diffusion(walls)),
        )
        each = np.repeat(added, math.prod(functions.shape[1:]))
        return np.bincount(functions.ravel(), each, len(space.expansion)).astype(np.float64)


def _outer(left: Floats, right: Floats) -> Floats:
    return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], -1)


def _contract(along_x: list[Floats], along_y: list[Floats]) -> Floats:
    """For each group, the sum over its points and over the terms of x-factor times y-factor."""
    return np.asarray(np.hstack(along_x).swapaxes(1, 2) @ np.hstack(along_y))
