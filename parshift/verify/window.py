"""A stretch of the spectrum, as SLEPc found it."""

from dataclasses import dataclass

from parshift.arrays import Floats

SPARE_PAIRS = 60
"""How many more pairs than a result holds are worth computing in order to judge it."""


@dataclass(frozen=True)
class ReferenceSpectrum:
    """Consecutive eigenvalues, ascending and with multiplicity."""

    values: Floats
    noise: Floats  # how far rounding alone may move each value
    below: int | None  # how many eigenvalues precede them, if that is known
    least_scale: float  # what an eigenvalue near zero is measured against


class Crowded(Exception):
    """A result spans so many more eigenvalues than it holds that computing them is pointless."""

    def __init__(self, count: int, low: float, high: float, held: int) -> None:
        super().__init__(
            f"SLEPc counts at least {count} eigenvalues from {low:.12g} to {high:.12g}, "
            f"where the result has {held}"
        )
