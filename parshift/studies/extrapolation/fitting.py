"""Weighted least squares for λ(h) = λ + Σ c_k h^(p_k) + ε, where ε has standard deviation σ h^q.

The system is solved by QR, with scaled columns. With as many unknowns as values, it interpolates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats


class Limit(NamedTuple):
    """An extrapolated value, its absolute error bar, and whether the data seem to fit the model."""

    value: float
    error: float
    asymptotic: bool = True


class Fit(NamedTuple):
    value: float
    weights: Floats
    """The value is their inner product with the data."""
    terms: Floats
    """The size of each power's term on the finest grid."""
    degrees_of_freedom: int
    standard_error: float
    log_likelihood: float
    """Restricted (REML), so comparable between fits of the same p_k with different q."""


def fit(spacings: Floats, values: Floats, powers: Sequence[float], q: float = 0.0) -> Fit:
    """Spacings descend. A repeated power stands for h^p log h."""
    h = spacings / spacings[-1]
    columns = [h**p * np.log(h) ** powers[:at].count(p) for at, p in enumerate(powers)]
    design = np.column_stack([np.ones(len(h)), *columns]) / h[:, None] ** q
    sizes = np.linalg.norm(design, axis=0)
    basis, triangle = np.linalg.qr(design / sizes)
    inverse = np.linalg.solve(triangle, basis.T) / sizes[:, None]
    data = (values - values[-1]) / h**q
    solution = inverse @ data
    dof = len(h) - len(sizes)
    sigma = float(np.linalg.norm(data - basis @ (basis.T @ data))) / math.sqrt(max(dof, 1))
    log_determinant = np.log(np.abs(np.diag(triangle)) * sizes).sum() + q * np.log(h).sum()
    return Fit(
        value=float(values[-1] + solution[0]),
        weights=inverse[0] / h**q,
        terms=solution[1:],
        degrees_of_freedom=dof,
        standard_error=sigma * float(np.linalg.norm(inverse[0])),
        log_likelihood=float(-dof * math.log(max(sigma, 1e-300)) - log_determinant),
    )
