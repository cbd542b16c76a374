"""Nitsche's terms that join the splines of two materials across their interface.

    − ∮ {a ∂ₙu} [v] + {a ∂ₙv} [u] ds + ∮ γ [u] [v] ds,

where [u] is the jump, and {·} a mean in which the side of the larger thickness over diffusion
weighs more. That keeps A definite for any contrast and any cut. Hansbo and Hansbo, Comput. Methods
Appl. Mech. Engrg. 191 (2002); the weights are those of Annavarapu, Hautefeuille and Dolbow, ibid.
225-228 (2012). Nothing here communicates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.linalg.sparse.kernels import Csr, add_rows
from parshift.splines.basis import splines
from parshift.splines.elements import Walls
from parshift.splines.quadrature import Quadrature
from parshift.splines.space import Space


class _Bank(NamedTuple):
    """One side of the interface. The last axis of the matrices runs over its element's splines."""

    element: Integers
    diffusion: Floats
    values: Floats
    fluxes: Floats
    """a ∂ₙ, along this side's own outward normal."""


class Coupling:
    """On the arcs whose first side is one of the rank's own elements."""

    def __init__(self, rules: Quadrature, thicknesses: Floats, penalty: float) -> None:
        """`thicknesses` are those of the elements, and the penalty is `penalty` over them."""
        first, second = rules.elements.interfaces
        at = rules.places(first.element)
        self._banks = [_bank(rules, walls[at]) for walls in (first, second)]
        self.lengths = rules.wall_lengths(first[at])
        resistances = np.array([thicknesses[b.element, None] / b.diffusion for b in self._banks])
        self._shares = resistances / resistances.sum(axis=0)
        self.penalties = penalty / resistances.sum(axis=0)
        self._reach = np.max(rules.sides(first.element[at], 2)[: rules.elements.mesh.dim], axis=0)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def element(self) -> Integers:
        """Of each arc's first side. They ascend."""
        return self._banks[0].element

    def matrix(self, space: Space) -> Csr:
        """Between the coefficients of the B-splines."""
        one, other = self._banks
        jumps = np.concatenate([one.values, -other.values], axis=2)
        means = np.concatenate(
            [self._shares[0, ..., None] * one.fluxes, -self._shares[1, ..., None] * other.fluxes],
            axis=2,
        )
        half = (self.lengths[..., None] * jumps).swapaxes(1, 2) @ (
            self.penalties[..., None] * jumps / 2 - means
        )
        blocks = half + half.swapaxes(1, 2)
        functions = np.hstack(
            [space.functions[b.element].reshape(len(self), -1) for b in self._banks]
        )
        count, size = len(space.expansion), functions.shape[1]
        # Each block's columns are numbered for themselves at first, and then added up.
        places = np.repeat(np.arange(functions.size).reshape(len(self), 1, size), size, axis=1)
        rows = Csr.of(np.full(functions.size, size), places.ravel(), blocks.ravel(), functions.size)
        summed = add_rows(
            rows.product(Csr.picking(functions.ravel(), count)), functions.ravel(), count
        )
        return replace(summed, values=summed.values.astype(complex))

    def misfits(self, space: Space, coefficients: Floats) -> Floats:
        """(arcs, modes): the error indicator, from the jumps of the value and of the flux."""
        modes = coefficients.shape[1]
        own = [
            coefficients[space.functions[b.element]].reshape(len(self), -1, modes)
            for b in self._banks
        ]
        one, other = self._banks
        jumps, sources = (
            one.values @ own[0] - other.values @ own[1],
            one.fluxes @ own[0] + other.fluxes @ own[1],
        )
        weights = self._reach / (2 * np.pi) / np.maximum(one.diffusion, other.diffusion)
        squares = self.penalties[..., None] * jumps**2 + weights[..., None] * sources**2
        return np.asarray((self.lengths[:, None] @ squares)[:, 0])


def _bank(rules: Quadrature, walls: Walls) -> _Bank:
    (bx, dx), (by, dy) = (
        splines(p, x, 0, 1) for p, x in zip(rules.degrees, (walls.x, walls.y), strict=True)
    )
    diffusion, lengths = rules.wall_diffusion(walls), np.maximum(rules.wall_lengths(walls), 1e-300)
    x, y = (
        np.array(rules.wall_normals(walls)) * diffusion / lengths / rules.sides(walls.element, 2)
    )[..., None]

    def product(along_x: Floats, along_y: Floats) -> Floats:
        size = along_x.shape[2] * along_y.shape[2]
        return (along_x[..., None] * along_y[..., None, :]).reshape(*walls.x.shape, size)

    return _Bank(
        walls.element, diffusion, product(bx, by), x * product(dx, by) + y * product(bx, dy)
    )
