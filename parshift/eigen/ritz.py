"""The Rayleigh-Ritz procedure: the best approximate eigenpairs in the span of a block X.

Each solution of Xᴴ (A − σM) X y = μ Xᴴ M X y gives a Ritz pair (σ + μ, X y). Parlett, The Symmetric
Eigenvalue Problem, 1998, chapter 11.
"""

import numpy as np

from parshift.arrays import Floats, adjoint, multiply_in_place, symmetric_eigenpairs
from parshift.eigen.tolerances import VALUE_ERROR
from parshift.errors import ConvergenceError
from parshift.linalg.pencil import EPS, Pencil
from parshift.parallel import on_root

_LEAST_GRAM_EIGENVALUE = 1e-4
"""Of the normalised columns. Rounding errors grow by its reciprocal, so less is a failure."""
_DEPENDENT = 1e-12
"""Of a Gram matrix's largest eigenvalue. The direction of a smaller one is mostly rounding."""
_LEAST_SHARE = 10 * EPS / VALUE_ERROR
"""Every Ritz value is rounded like the one farthest from the shift. Below this share of that
distance, a value would lose digits that are reported."""


def rayleigh_ritz(pencil: Pencil, block: Floats, shift: float) -> tuple[Floats, Floats]:
    """Rotate a C-ordered block, in place, into M-orthonormal Ritz vectors. Collective.

    Returns the ascending Ritz values and the rotation. A shift among them reduces rounding.
    Values that are tiny beside the others, as below a hard wall of potential, are computed again
    from their own vectors alone.
    """
    values, rotation = _rotate(pencil, block, shift)
    chosen = np.arange(len(values))
    while True:
        farthest = np.abs(values[chosen] - shift).max()
        chosen = chosen[np.abs(values[chosen]) < _LEAST_SHARE * farthest]
        # The zero of free walls is tiny too, but the products with A limit it more than this does.
        if not len(chosen) or EPS * farthest < pencil.least_residual_floor:
            return values, rotation
        part, shift = np.ascontiguousarray(block[:, chosen]), float(values[chosen].mean())
        values[chosen], turn = _rotate(pencil, part, shift)
        block[:, chosen], rotation[:, chosen] = part, rotation[:, chosen] @ turn


def lowest_in_span(pencil: Pencil, block: Floats, count: int) -> Floats:
    """Up to `count` lowest Ritz vectors of columns that may be dependent. Collective."""
    stiffness, mass = pencil.projections(block, 0.0)

    def coefficients() -> Floats:
        weights, axes = symmetric_eigenpairs(mass)
        is_kept = weights > _DEPENDENT * weights[-1]
        basis = axes[:, is_kept] / np.sqrt(weights[is_kept])
        return basis @ symmetric_eigenpairs(adjoint(basis) @ stiffness @ basis)[1][:, :count]

    return block @ on_root(pencil.comm, coefficients)


def _rotate(pencil: Pencil, block: Floats, shift: float) -> tuple[Floats, Floats]:
    stiffness, mass = pencil.projections(block, shift)
    # On one rank: others could choose different signs or bases.
    values, rotation = on_root(pencil.comm, lambda: _solve_projected(stiffness, mass))
    multiply_in_place(block, rotation)
    return values + shift, rotation


def _solve_projected(stiffness: Floats, mass: Floats) -> tuple[Floats, Floats]:
    if not (np.isfinite(stiffness).all() and np.isfinite(mass).all()):
        raise ConvergenceError("the iteration diverged")
    if not (np.diag(mass).real > 0).all():
        raise ConvergenceError("an iterate vanished")
    norms = np.sqrt(np.diag(mass).real)
    weights, axes = symmetric_eigenpairs(mass / np.outer(norms, norms))
    if weights[0] < _LEAST_GRAM_EIGENVALUE:
        raise ConvergenceError("the iterates lost their independence")
    basis = axes / np.sqrt(weights) / norms[:, None]
    values, vectors = symmetric_eigenpairs(
        adjoint(basis) @ ((stiffness + adjoint(stiffness)) / 2) @ basis
    )
    return values, basis @ vectors
