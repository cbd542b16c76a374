"""Inexact inverse iteration on a block X, with a locally optimal step (LOBPCG).

A step of inverse iteration with the shift σ takes a Ritz pair (θ, x) to a multiple of x − w, where

    (A − σM) w = (A − θM) x.

Here w is only approximate, and Rayleigh-Ritz picks the new block from the span of X, the
corrections W and the last step P. Knyazev, SIAM J. Sci. Comput. 23 (2001) 517-541. P is kept
orthogonal to X, as by Duersch, Shao, Yang and Gu, ibid. 40 (2018) C655-C676.

A basis of cut splines has combinations with almost no mass. So the span is orthonormalised in the
energy of A − σM rather than in M, and the largest eigenvalues 1 / (θ − σ) of M are taken there.
"""

from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, adjoint, column_squares, symmetric_eigenpairs
from parshift.errors import ConvergenceError, IndefinitePencil
from parshift.linalg.pencil import EPS
from parshift.parallel import global_sum, on_root

_LEAST_GRAM_EIGENVALUE = 1e-8
"""Of the normalised directions. A combination with less energy is mostly rounding, and is
dropped."""
_NEGATIVE_GRAM_EIGENVALUE = -1e-5
"""One below this is more than rounding, and shows an eigenvalue below the shift."""
_MOST_DRIFT = 1e-10
"""The Gram matrices of P come from the last step's, so their errors compound. With a larger one
they are computed afresh, before it could pass for a spurious eigenvalue."""
_LEAST_MASS = 1e-10
"""At unit energy, over the largest. A Ritz vector with less is only rounding."""
_LEAST_STEP = 1e-14
"""Of a unit vector. A smaller one is not remembered in P."""


class Operators(Protocol):
    @property
    def comm(self) -> MPI.Comm: ...

    def apply_both(self, block: Floats) -> tuple[Floats, Floats]:
        """The products of A and of M with the block."""


class LocallyOptimalBlock:
    """Ritz pairs, ascending and orthonormal in M. It begins empty. Collective."""

    def __init__(self, space: Operators, rows: int, lower_bound: float) -> None:
        """A Ritz value below `lower_bound` shows that the pencil has spurious eigenvalues."""
        self._space, self._lower_bound = space, lower_bound
        self.values: Floats = np.empty(0)
        self.residual_norms: Floats = np.empty(0)
        """As `Pencil.residual_norms`."""
        self.vectors = self.residuals = self._steps = np.empty((rows, 0))
        self._gram = np.empty((2, 0, 0))
        """Of X and P together, in A and in M."""
        self._drift = 0.0
        """About the relative error of P's part in those."""

    def improve(self, directions: Floats, shift: float, size: int) -> None:
        """Take the lowest `size` Ritz pairs in the span of X, P and these, or all there are."""
        comm, parts = self._space.comm, (self.vectors, self._steps, directions)
        known, total = len(self._gram[0]), sum(each.shape[1] for each in parts)
        products = self._products(parts, self._space.apply_both(directions))
        gram = np.empty((2, total, total), products.dtype)
        gram[:, :known, :known], gram[:, :, known:] = self._gram, products
        gram[:, known:, :known] = adjoint(gram[:, :known, known:])
        arguments = gram, len(self.values), size, shift, self._lower_bound
        found = on_root(comm, lambda: _rayleigh_ritz(*arguments))

        self.residuals = self.residuals[:, :0].copy()  # Frees their memory.
        self.values = found.values
        self.vectors, self._steps = (_combined(parts, each) for each in found[1:3])
        del parts, directions
        both, count = np.hstack(found[1:3]), len(self.values)
        self._gram, self._drift = adjoint(both) @ gram @ both, (self._drift + EPS) * found.growth
        if self._drift > _MOST_DRIFT:
            exact = self._products((self._steps,), self._space.apply_both(self._steps))
            self._gram[:, count:, count:], self._drift = exact, 0.0
        stiffness, mass = images = self._space.apply_both(self.vectors)
        self._gram[:, :, :count] = self._products((self.vectors, self._steps), images)
        self._gram[:, :count, count:] = adjoint(self._gram[:, count:, :count])
        sizes = column_squares(mass)
        mass *= self.values
        self.residuals = stiffness - mass
        squares, sizes = global_sum(comm, [column_squares(self.residuals), sizes])
        self.residual_norms = np.sqrt(squares / sizes)

    def _products(self, parts: tuple[Floats, ...], images: tuple[Floats, Floats]) -> Floats:
        rows = list(map(adjoint, parts))
        local = [np.vstack([each @ image for each in rows]) for image in images]
        return global_sum(self._space.comm, local)


def _combined(parts: tuple[Floats, ...], coefficients: Floats) -> Floats:
    ends = np.cumsum([each.shape[1] for each in parts])
    first, *others = zip(parts, np.split(coefficients, ends[:-1]), strict=True)
    total: Floats = first[0] @ first[1]
    for part, rows in others:
        total += part @ rows
    return total


class _Projected(NamedTuple):
    values: Floats
    vectors: Floats
    steps: Floats
    """The coefficients of the new X and of the new P."""
    growth: float
    """The factor by which the latter magnify an error in the Gram matrices."""


def _rayleigh_ritz(gram: Floats, old: int, size: int, shift: float, lowest: float) -> _Projected:
    """From the Gram matrices in A and in M, whose first `old` columns are the last X.

    The shift is lowered, down to `lowest` at most, until A − σM is definite on the span.
    """
    if not np.isfinite(gram).all():
        raise ConvergenceError("the iteration diverged")
    stiffness, mass = (gram + adjoint(gram)) / 2
    while True:
        energy = stiffness - shift * mass
        norms = np.sqrt(np.maximum(np.abs(np.diag(energy)), 1e-300))
        weights, axes = symmetric_eigenpairs(energy / np.outer(norms, norms))
        if weights[0] > _NEGATIVE_GRAM_EIGENVALUE:
            break
        if shift <= lowest:
            raise IndefinitePencil("the discretisation has spurious eigenvalues")
        witness = axes[:, 0] / norms
        below = np.vdot(witness, energy @ witness).real / np.vdot(witness, mass @ witness).real
        shift = max(shift + 4 * min(below, -abs(shift) / 100), lowest)
    kept = weights > _LEAST_GRAM_EIGENVALUE
    basis = axes[:, kept] / np.sqrt(weights[kept]) / norms[:, None]
    reciprocals, rotation = symmetric_eigenpairs(adjoint(basis) @ mass @ basis)
    reciprocals, basis = reciprocals[::-1], basis @ rotation[:, ::-1]
    size = min(size, np.count_nonzero(reciprocals > _LEAST_MASS * reciprocals[0]))
    # P spans what the old X has outside the new.
    steps, lengths, _ = np.linalg.svd(
        adjoint(basis[:, size:]) @ energy[:, :old] / norms[:old], False
    )
    vectors = basis[:, :size] / np.sqrt(reciprocals[:size])
    steps = basis[:, size:] @ steps[:, lengths > _LEAST_STEP]
    growth = float(column_squares(norms[:, None] * steps).max(initial=0))
    return _Projected(shift + 1 / reciprocals[:size], vectors, steps, growth)
