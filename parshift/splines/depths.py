"""How often to halve the cells of each part of a solid, for the least work that meets a target.

A part is a stretch of an edge, or some cells in which the modes are smooth. With cells of side h,
its error is proportional to h^s and their number to h^−d. The least work is where one more halving
removes as much error for its work in every part. That price, a Lagrange multiplier, is found by
bisection.
"""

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
    steps, rows = np.arange(parts.most_halvings.max(initial=0) + 1), np.arange(len(parts.levels))
    growth = 2.0 ** parts.dimensions[:, None]
    cells = parts.cells[:, None] * (growth**steps - 1) / (growth - 1)
    cells[steps > parts.most_halvings[:, None]] = np.inf
    remaining = 0.5 ** (parts.orders[:, None] * steps)
    worst = parts.errors.max(axis=1, initial=0)[:, None] * remaining / budget

    def at(price: float) -> Halvings:
        counts = np.argmin(cells + price * worst, axis=1)
        error = (remaining[rows, counts] @ parts.errors).max(initial=0)
        return Halvings(counts, float(cells[rows, counts].sum()), float(error))

    if (none := at(0.0)).error <= budget:
        return none
    low, high = _PRICES
    if (most := at(high)).error > budget:
        return most
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if at(middle).error > budget else (low, middle)
    return at(high)
