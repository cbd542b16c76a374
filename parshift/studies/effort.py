"""The bound on the work of an adaptive refinement, counted in entries of A.

The constants can decide whether an accuracy is reached. They never change an error bar.
"""

import math
from dataclasses import replace

from parshift.splines.design import SplineDesign
from parshift.splines.mesh import Mesh
from parshift.splines.scheme import expected_entries

_MOST_ENTRIES = {1: 40e6, 2: 40e6, 3: 80e6}
"""In all solves together: about a minute on one core."""
_MOST_BASE_GRIDS = {1: 12, 2: 12, 3: 3}
"""If that is more, the entries of this many unrefined grids. High modes need large ones."""
_LARGEST_SHARE = 0.6
"""Of the bound, for any one solve. It limits the memory."""
_HOPELESS_SHARE = 0.1
"""Of the bound. No solve is larger once the accuracy is out of reach anyway."""
_FORECAST_MARGIN = 10
"""The accuracy is out of reach if the rate seen so far needs this many times the bound."""


def entries(design: SplineDesign) -> float:
    return expected_entries(design) * (2 * design.degree + 1 if design.mesh.dim == 1 else 1)


class Effort:
    """What has been spent, and on what relative errors."""

    def __init__(self) -> None:
        self._history: list[tuple[float, float]] = []

    def record(self, design: SplineDesign, error: float) -> None:
        self._history.append((entries(design), error))

    def allows(self, design: SplineDesign, hopeless: bool = False) -> bool:
        base, bound = self._bounds(design)
        left = bound - sum(spent for spent, _ in self._history)
        most = max(_HOPELESS_SHARE * bound, 2 * base) if hopeless else _LARGEST_SHARE * bound
        return entries(design) <= min(most, left)

    def is_hopeless(self, design: SplineDesign, accuracy: float) -> bool:
        """Whether the error, as a power of the work, falls too slowly to reach the accuracy.

        The power is taken over the last two steps, since one may be spent on a single corner.
        """
        if len(self._history) < 3:
            return False
        (early, early_error), _, (late, error) = self._history[-3:]
        if late < 2 * early or error <= accuracy:
            return False
        rate = math.log(early_error / error) / math.log(late / early)
        room = _FORECAST_MARGIN * self._bounds(design)[1] / late
        return math.log(error / accuracy) > rate * math.log(room)

    def _bounds(self, design: SplineDesign) -> tuple[float, float]:
        base = entries(replace(design, mesh=Mesh(design.mesh.lattice)))
        dim = design.mesh.dim
        return base, max(_MOST_ENTRIES[dim], _MOST_BASE_GRIDS[dim] * base)
