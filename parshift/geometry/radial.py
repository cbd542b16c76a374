"""A ball in any dimension, reduced to the radius for radially symmetric functions."""

import math
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.domain import Bounds, Cuts, Domain, Landmarks, Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.measure import LOG_SMALLEST_VOLUME, Measure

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
        if self.space_dim * math.log(self.radius) > -LOG_SMALLEST_VOLUME / 2:
            raise InputError("the ball's volume is too large for floating point; use other units")

    @property
    def bounds(self) -> Bounds:
        return ((0.0, self.radius),)

    @property
    def measure(self) -> Measure:
        return Measure(self.space_dim)

    @property
    def most_cells(self) -> float:
        return self.radius / self.measure.least_spacing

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

    def sphere_areas(self, radii: Floats) -> Floats:  # SHIM: use measure.weight
        return np.asarray(self.measure.weight(radii))

    def shell_volumes(self, radii: Floats, width: Floats | float) -> Floats:  # SHIM: mean_weight
        return np.asarray(self.measure.mean_weight(radii, width) * width)
