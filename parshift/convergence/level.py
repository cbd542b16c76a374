"""What a refinement study keeps of each grid."""

from dataclasses import dataclass

from parshift.arrays import Floats
from parshift.geometry.lattice import Lattice


@dataclass(frozen=True)
class Level:
    """Consecutive eigenvalues of one grid. Plain data, the same on every rank."""

    lattice: Lattice
    unknowns: int
    first: int
    """The index of the lowest value in this grid's spectrum."""
    values: Floats
    scales: Floats
    """What each value's accuracy is relative to."""
    residuals: Floats
    value_error: float
    """The solver's error in a value, relative to its scale."""
    overlaps: Floats
    """Cosines between the last level's eigenfunctions (rows) and this one's (columns)."""
    unresolved: tuple[str, ...] = ()
    """The coefficients that have features too narrow for this grid."""

    @property
    def step(self) -> float:
        return max(self.lattice.spacing)
