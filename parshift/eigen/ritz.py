"""The Rayleigh-Ritz procedure: the best approximate eigenpairs in the span of a block X.

Each solution of Xᵀ (A − σM) X y = μ Xᵀ M X y gives a Ritz pair (σ + μ, X y). Parlett, The Symmetric
Eigenvalue Problem, 1998, chapter 11.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.pencil import Pencil
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum, on_root

_BATCH_ENTRIES, _LEAST_BATCH_ROWS = 1 << 15, 256
"""Affects only speed: the block is rotated in pieces that fit the cache, yet suit BLAS."""
_LEAST_GRAM_EIGENVALUE = 1e-4
"""Of the normalised columns. Rounding errors grow by its reciprocal, so less is a failure."""


def rayleigh_ritz(
    pencil: Pencil, block: Floats, shift: float, work: Floats | None = None
) -> tuple[Floats, Floats]:
    """Rotate a C-ordered block, in place, into M-orthonormal Ritz vectors. Collective.

    Returns the ascending Ritz values and the rotation. A shift among them reduces rounding.
    """
    product = pencil.apply(block, shift, out=work)
    stiffness, mass = global_sum(
        pencil.comm, [block.T @ product, block.T @ pencil.apply_mass(block)]
    )
    # On one rank: others could choose different signs or bases.
    values, rotation = on_root(pencil.comm, lambda: _solve_projected(stiffness, mass))
    rows = max(_BATCH_ENTRIES // block.shape[1], _LEAST_BATCH_ROWS)
    for start in range(0, len(block), rows):
        block[start : start + rows] = block[start : start + rows] @ rotation
    return values + shift, rotation


def _solve_projected(stiffness: Floats, mass: Floats) -> tuple[Floats, Floats]:
    if not (np.isfinite(stiffness).all() and np.isfinite(mass).all()):
        raise ConvergenceError("the iteration diverged")
    norms = np.sqrt(np.diag(mass))
    weights, axes = np.linalg.eigh(mass / np.outer(norms, norms))
    if weights[0] < _LEAST_GRAM_EIGENVALUE:
        raise ConvergenceError("the iterates lost their independence")
    basis = axes / np.sqrt(weights) / norms[:, None]
    values, vectors = np.linalg.eigh(basis.T @ ((stiffness + stiffness.T) / 2) @ basis)
    return values, basis @ vectors
