"""Least squares for a limit plus powers of h."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats


class Limit(NamedTuple):
    value: float
    error: float
    settled: bool = True


class Fit(NamedTuple):
    value: float
    weights: Floats
    """The value is their product with the data."""
    terms: Floats
    """The size of each power's term on the finest grid."""
    spare: int
    """Degrees of freedom."""
    deviation: float
    """The value's standard error, from the scatter."""
    likelihood: float
    """Logarithmic and restricted; comparable between fits of the same powers."""


def fit(spacings: Floats, values: Floats, powers: Sequence[float], noise: float = 0.0) -> Fit:
    """Spacings descend, and the data scatter as h^noise. A repeated power gains a logarithm."""
    h = spacings / spacings[-1]
    columns = [h**p * np.log(h) ** powers[:at].count(p) for at, p in enumerate(powers)]
    design = np.column_stack([np.ones(len(h)), *columns]) / h[:, None] ** noise
    sizes = np.linalg.norm(design, axis=0)
    basis, triangle = np.linalg.qr(design / sizes)
    inverse = np.linalg.solve(triangle, basis.T) / sizes[:, None]
    data = (values - values[-1]) / h**noise
    solution = inverse @ data
    spare = len(h) - len(sizes)
    scatter = float(np.linalg.norm(data - basis @ (basis.T @ data))) / math.sqrt(max(spare, 1))
    volume = np.log(np.abs(np.diag(triangle)) * sizes).sum() + noise * np.log(h).sum()
    return Fit(
        value=float(values[-1] + solution[0]),
        weights=inverse[0] / h**noise,
        terms=solution[1:],
        spare=spare,
        deviation=scatter * float(np.linalg.norm(inverse[0])),
        likelihood=float(-spare * math.log(max(scatter, 1e-300)) - volume),
    )
