"""What "converged" and "equal" mean for the eigenvalues of one operator."""

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Integers
from parshift.discretization.pencil import Pencil

DEFAULT_TOLERANCE = 1e-6
SAME_EIGENVALUE = 1e-9
"""Relative distance within which eigenvalues count as one multiple eigenvalue."""
VALUE_ERROR = 1e-10
"""The relative error allowed in an eigenvalue, whatever the residual asked for."""
_SEPARATION = 1e-8
"""A residual over its slice's half-width: what keeps neighbouring slices orthogonal."""
_ROUGH = 1e-4
_NEAR_ZERO = 1e-2


class Tolerances:
    """Collective to create."""

    def __init__(self, pencil: Pencil, tolerance: float | None, rough: bool = False) -> None:
        """`rough` pairs only start another iteration."""
        if rough:
            tolerance = _ROUGH
        self.separation = _ROUGH if rough else _SEPARATION
        self.tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        self.floor = pencil.least_residual_floor
        self._pencil = pencil
        # Only a potential that is negative somewhere can bring an eigenvalue near zero.
        self._zero_scale = pencil.weyl_law.reach(0.0, 1.0) if pencil.lower_bound < 0 else 0.0

    def scales(self, values: ArrayLike) -> Floats:
        """|value|, or the mean distance between eigenvalues for one that is near zero."""
        sizes = np.abs(values)
        return np.where(sizes < _NEAR_ZERO * self._zero_scale, self._zero_scale, sizes)

    def scale(self, *values: float) -> float:
        return float(self.scales(values).max())

    def residual_limits(self, values: Floats) -> Floats:
        """The absolute residuals to reach: the tolerance, unless rounding forbids it."""
        return np.maximum(self.tolerance * self.scales(values), self.floor)

    def attainable(self, limits: Floats, block: Floats, residuals: Floats) -> Floats:
        """The limits, raised where rounding keeps a column above its own. Collective."""
        near_floor = residuals < 10 * np.finfo(np.float64).eps * self._pencil.upper_bound
        if (near_floor & (residuals > limits)).any():
            return np.maximum(limits, self._pencil.residual_floors(block))
        return limits

    def cluster_edges(self, values: Floats) -> Integers:
        """Where each distinct eigenvalue starts among ascending values, and then their count.

        A cluster is measured from its first member, so that a band of close values is not
        chained into one.
        """
        reaches = np.searchsorted(values, values + SAME_EIGENVALUE * self.scales(values), "right")
        edges = [0]
        while edges[-1] < len(values):
            edges.append(int(reaches[edges[-1]]))
        return np.array(edges)
