"""How often to halve the cells of each part of a solid, for the least work that meets a target.

A part is a stretch of an edge, or some cells in which the modes are smooth. With cells of side h,
its error is proportional to h^s and their number to h^−d. The least work is where one more halving
removes as much error for its work in every part. That price, a Lagrange multiplier, is found by
bisection.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers

_BISECTIONS = 12
_PRICES = 1.0, 1e13
"""The range of the price: the cells that may be halved to remove the whole budget's error."""


class Parts(NamedTuple):
    """One entry for each part, as it is now, with cells of the given level."""

    levels: Integers
    errors: Floats
    """(parts, modes)."""
    cells: Floats
    """How many must be halved to reach the next level."""
    orders: Floats
    """The exponent s of the error."""
    dimensions: Floats
    """The exponent d of the number of cells: 1 along an edge, and 3 elsewhere."""
    most_halvings: Integers

    def scaled(self, ratio: float) -> "Parts":
        """On a grid whose cells are this many times as wide."""
        errors = self.errors * ratio ** self.orders[:, None]
        return self._replace(errors=errors, cells=self.cells / ratio**self.dimensions)

    def joined(self, other: "Parts") -> "Parts":
        fields: list[Any] = [np.concatenate(both) for both in zip(self, other, strict=True)]
        return Parts(*fields)


class Halvings(NamedTuple):
    counts: Integers
    """For each part."""
    cells: float
    """How many are halved in all."""
    error: float
    """What remains in the worst mode."""


def cheapest_halvings(parts: Parts, budget: float) -> Halvings:
    """Those that leave an error within the budget, or else those of the highest price."""
    growth, worst = 2.0**parts.dimensions, parts.errors.max(axis=1, initial=0) / budget
    # The logarithm of the price at which the first halving pays, and its rise for each further one.
    gains = np.maximum(worst * (1 - 0.5**parts.orders), 1e-200)
    first, rise = np.log2(np.maximum(parts.cells, 1e-200) / gains), parts.dimensions + parts.orders

    def at(price: float) -> Halvings:
        counts = np.ceil((math.log2(price) - first) / rise) if price else 0 * rise
        counts = np.minimum(np.maximum(counts, 0), parts.most_halvings)
        error = (np.exp2(-parts.orders * counts) @ parts.errors).max(initial=0)
        cells = parts.cells @ ((np.exp2(parts.dimensions * counts) - 1) / (growth - 1))
        return Halvings(counts.astype(np.int64), float(cells), float(error))

    if (none := at(0.0)).error <= budget:
        return none
    low, high = _PRICES
    if (most := at(high)).error > budget:
        return most
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if at(middle).error > budget else (low, middle)
    return at(high)
