"""What "converged" and "equal" mean for the eigenvalues of one pencil.

Unless it says otherwise, each constant here can change what is reported.
"""

import math

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers
from parshift.linalg.pencil import EPS, Pencil
from parshift.problem.selection import cluster_edges

DEFAULT_TOLERANCE = 1e-6
"""Of the relative residual. Less gives better eigenvectors, and takes more steps."""
SAME_EIGENVALUE = 1e-9
"""Relative distance within which eigenvalues count as one multiple eigenvalue. It must exceed
their errors, or copies would be told apart; more would merge distinct eigenvalues."""
VALUE_ERROR = 1e-10
"""The relative error allowed in an eigenvalue, whatever the residual asked for."""
RESIDUAL_SAFETY = 0.9
"""Of the tolerance, so that the residuals still meet it when they are finally recomputed."""
ROUNDING_MARGIN = 16
"""An error up to this multiple of the estimate of rounding may be rounding alone."""
_SEPARATION = 1e-8
"""The largest residual, in half-widths of its slice. It keeps different slices orthogonal."""
_ROUGH = 1e-4
"""Both limits, for pairs that only start another iteration. It affects time alone."""
_NEAR_ZERO = 1e-2
"""In mean gaps. A smaller eigenvalue is measured against that gap, and not against itself."""
_NEAR_FLOOR = 10
"""In units of eps ‖M⁻¹A‖. A larger residual is not rounding, so its floor is not computed."""


class Tolerances:
    """Collective to create. `floor` is the residual norm below which rounding lets no vector go."""

    def __init__(self, pencil: Pencil, tolerance: float | None, rough: bool = False) -> None:
        """`rough` pairs only start another iteration."""
        self.value_error = VALUE_ERROR
        if rough:
            tolerance = _ROUGH
        self.separation = _ROUGH if rough else _SEPARATION
        self.tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        self.floor = pencil.least_residual_floor
        self._pencil = pencil
        # Only free walls, or a potential that is negative somewhere, bring an eigenvalue near zero.
        self._zero_scale = pencil.weyl_law.reach(0.0, 1.0) if pencil.likely_bottom < 0 else 0.0

    @classmethod
    def for_values(cls, pencil: Pencil, error: float) -> "Tolerances":
        """For eigenvalues with this relative error, whatever their residuals."""
        tolerances = cls(pencil, math.inf)
        tolerances.value_error = error
        return tolerances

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
        near_floor = residuals < _NEAR_FLOOR * EPS * self._pencil.upper_bound
        if (near_floor & (residuals > limits)).any():
            return np.maximum(limits, self._pencil.residual_floors(block))
        return limits

    def cluster_edges(self, values: Floats) -> Integers:
        """Where each distinct eigenvalue starts among ascending values, and then their count."""
        distance = max(SAME_EIGENVALUE, self.value_error)
        return cluster_edges(values, distance / 2 * self.scales(values))
