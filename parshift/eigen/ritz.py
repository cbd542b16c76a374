"""Rayleigh-Ritz: the best eigenpairs that a block's span holds."""

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.pencil import Pencil
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum, on_root

_ROTATED_AT_ONCE = 1 << 15


def rayleigh_ritz(
    pencil: Pencil, block: Floats, shift: float, work: Floats | None = None
) -> tuple[Floats, Floats]:
    """Rotate a C-ordered block, in place, into M-orthonormal Ritz vectors. Collective.

    Returns the ascending Ritz values and the rotation. A shift among them keeps digits.
    """
    product = pencil.apply(block, shift, out=work)
    stiffness, mass = global_sum(
        pencil.comm, [block.T @ product, block.T @ pencil.apply_mass(block)]
    )
    # On one rank: others could choose different signs or bases.
    values, rotation = on_root(pencil.comm, lambda: _solve_pencil(stiffness, mass))
    rows = max(1, _ROTATED_AT_ONCE // block.shape[1], 256)
    for start in range(0, len(block), rows):
        block[start : start + rows] = block[start : start + rows] @ rotation
    return values + shift, rotation


def _solve_pencil(stiffness: Floats, mass: Floats) -> tuple[Floats, Floats]:
    if not (np.isfinite(stiffness).all() and np.isfinite(mass).all()):
        raise ConvergenceError("the iteration diverged")
    norms = np.sqrt(np.diag(mass))
    weights, axes = np.linalg.eigh(mass / np.outer(norms, norms))
    if weights[0] < 1e-4:
        raise ConvergenceError("the iterates lost their independence")
    basis = axes / np.sqrt(weights) / norms[:, None]
    values, vectors = np.linalg.eigh(basis.T @ ((stiffness + stiffness.T) / 2) @ basis)
    return values, basis @ vectors
