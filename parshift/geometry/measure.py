"""The measure of all integrals: dx, or dx times the area of the sphere that a point stands for."""

import math

import numpy as np

from parshift.arrays import Floats
from parshift.frozen import frozen

LOG_SMALLEST_VOLUME = math.log(1e-280)
"""A smaller cell is refused: a density and the solvers' products need room above underflow."""


@frozen
class Measure:
    """The first coordinate may be the radius in N dimensions, which gives the weight r^(N−1)."""

    radial_dims: int = 0
    """N, or 0 if all coordinates are Cartesian."""

    @property
    def has_centre(self) -> bool:
        """Whether the first coordinate is a radius. Where it is 0 there is no wall."""
        return self.radial_dims > 0

    @property
    def power(self) -> int:
        """Of the radius in the weight. Space has this many dimensions besides the coordinates."""
        return max(self.radial_dims - 1, 0)

    def weight(self, radii: Floats) -> Floats | float:
        """At values of the first coordinate. Nothing flows through the centre, so there it is 0."""
        if not self.has_centre:
            return 1.0
        areas = self.radial_dims * math.exp(self.log_unit_ball) * radii**self.power
        return np.where(radii > 0, areas, 0.0)

    def mean_weight(self, radii: Floats, width: Floats | float) -> Floats | float:
        """Over intervals of this width centred on the radii. The weight is 0 below the centre."""
        if not self.has_centre:
            return 1.0
        outer = radii + width / 2
        # A difference of two powers would lose as many digits as the grid has.
        with np.errstate(divide="ignore"):
            share = -np.expm1(self.radial_dims * np.log1p(-np.minimum(width / outer, 1)))
        shells: Floats = math.exp(self.log_unit_ball) * outer**self.radial_dims * share
        return shells / width

    @property
    def least_spacing(self) -> float:
        """On a finer grid the volume of the central cell would be too near underflow."""
        if not self.has_centre:
            return 0.0
        return 2 * math.exp((LOG_SMALLEST_VOLUME - self.log_unit_ball) / self.radial_dims)

    @property
    def log_unit_ball(self) -> float:
        """The logarithm of the volume of the unit ball in N dimensions."""
        half = min(self.radial_dims, 1e300) / 2  # lgamma overflows beyond
        return half * math.log(math.pi) - math.lgamma(half + 1)
