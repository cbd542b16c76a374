"""A ball in any dimension, reduced to the radius for radially symmetric functions."""

import math
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.domain import Bounds, Cuts, Domain, Landmarks, Sample
from parshift.geometry.lattice import Lattice, Patch

_LOG_SMALLEST_VOLUME = math.log(1e-280)
"""A smaller cell is refused: a density and the solvers' products need room above underflow."""
_FEWEST_USEFUL_CELLS = 16
"""A dimension so high that it allows fewer cells than this is refused outright."""


@dataclass
class Radial(Domain):
    """The radii from 0 to `radius`. The centre is an unknown, whose inward edge has no area."""

    space_dim: int
    radius: float = 1.0

    def __post_init__(self) -> None:
        if self.most_cells < _FEWEST_USEFUL_CELLS:
            raise InputError(
                f"in {self.space_dim:g} dimensions the volumes of the ball's shells are too "
                "small for floating point"
            )
        if self.space_dim * math.log(self.radius) > -_LOG_SMALLEST_VOLUME / 2:
            raise InputError("the ball's volume is too large for floating point; use other units")

    @property
    def bounds(self) -> Bounds:
        return ((0.0, self.radius),)

    @property
    def most_cells(self) -> float:
        """On a finer grid the volume of the central cell would be too near underflow."""
        exponent = (self._log_volume - _LOG_SMALLEST_VOLUME) / self.space_dim
        return self.radius * math.exp(exponent) / 2

    @property
    def _log_volume(self) -> float:
        half = min(self.space_dim, 1e300) / 2  # lgamma overflows beyond
        return half * math.log(math.pi) - math.lgamma(half + 1)

    def landmarks(self) -> Landmarks:
        return Landmarks(np.transpose(self.bounds), complete=True)

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        cells = lattice.shape[0] - 1
        if cells > self.most_cells:
            raise InputError(
                f"{self.description} takes at most --grid {int(self.most_cells) + 1}: on a "
                "finer grid the volumes of the inner shells are too small for floating point"
            )
        nodes = np.arange(patch[0].start, patch[0].stop)
        ends = (np.flatnonzero(nodes == end) for end in (0, cells - 1))
        return Sample(nodes < cells, tuple(Cuts(end, np.ones(len(end))) for end in ends))

    def sphere_areas(self, radii: Floats) -> Floats:
        """Zero at and below the centre, through which nothing flows."""
        areas = self.space_dim * math.exp(self._log_volume) * radii ** (self.space_dim - 1)
        return np.where(radii > 0, areas, 0.0)

    def shell_volumes(self, radii: Floats, width: Floats | float) -> Floats:
        """The volumes of shells of this width centred on the radii. The innermost is a ball."""
        outer = radii + width / 2
        # A difference of two powers would lose as many digits as the grid has.
        with np.errstate(divide="ignore"):
            share = -np.expm1(self.space_dim * np.log1p(-np.minimum(width / outer, 1)))
        volumes: Floats = math.exp(self._log_volume) * outer**self.space_dim * share
        return volumes
