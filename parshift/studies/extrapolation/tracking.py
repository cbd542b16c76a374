"""Mode tracking by overlaps: following the finest grid's modes back through the coarser grids.

This is a heuristic of ours. The product of the levels' overlap matrices expands each finest
eigenfunction in a coarser grid's, with coefficients c_j. The mode's value on that grid is the
Rayleigh quotient Σ c_j² λ_j / Σ c_j² over the significant terms. Mostly there is one term, and the
value is an eigenvalue, wherever that lies in the sorted spectrum. At a multiple eigenvalue or an
avoided crossing there are several; the quotient is then smooth in h where the eigenvalues are not.

The constants were chosen, not derived, and can change the limits and their error bars.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice

_LEAST_WEIGHT = 0.02
"""A term with c_j² below this share of the largest is taken for interpolation error. A lower share
sees weaker mixing, and lets more of that error into the values."""
_LEAST_CAPTURED = 0.8
"""A level with a smaller Σ c_j² lacks the mode. A lower bound uses more levels, less reliably."""
_COUPLING_LEVELS = 3
"""A coupling is fitted to this many levels below the finest. Coarser ones follow h² less well."""


@frozen
class RefinementLevel:
    """Consecutive eigenvalues of one grid. Plain data, the same on every rank.

    Released checkpoints store and digest these fields by name, so none may be renamed or added.
    """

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
    """Cosines between the previous level's eigenfunctions (rows) and this one's (columns)."""
    unresolved: tuple[str, ...] = ()
    """The coefficients that have features too narrow for this grid."""

    @property
    def max_spacing(self) -> float:
        return max(self.lattice.spacing)

    def record(self) -> dict[str, Any]:
        record = {name: value for name, value in vars(self).items() if name != "lattice"}
        return record | {"unresolved": list(self.unresolved)}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any]) -> "RefinementLevel":
        fields: dict[str, Any] = record | {"unresolved": tuple(record["unresolved"])}
        return cls(lattice, **fields)


class TrackedModes:
    """Arrays are (levels, modes of the finest level)."""

    def __init__(self, levels: Sequence[RefinementLevel]) -> None:
        self._levels = levels
        self._expansions = [np.eye(len(levels[-1].values))]
        for level in levels[:0:-1]:
            self._expansions.insert(0, level.overlaps @ self._expansions[0])
        pairs = list(zip(levels, self._expansions, strict=True))
        self.values: Floats = np.array([_quotients(*pair, _significant(pair[1])) for pair in pairs])
        """NaN where a level lacks the mode."""
        solver_error = max(level.value_error for level in levels) * levels[-1].scales
        swaps = [_swapped(values, self.values[-1], solver_error) for values in self.values]
        terms = np.vstack([_significant(part) for part in self._expansions]).astype(np.float64)
        self.coupled: Mask = np.any(swaps, axis=0) | (terms.T @ terms > 0)
        """(modes, modes): the pairs that have changed places, or shared an eigenfunction."""
        # The eigenvalues of coupled modes repel noticeably even on grids where they hardly mix.
        coupled = self.coupled.astype(np.float64)
        self.decoupled: Floats = np.array(
            [_quotients(*pair, _significant(pair[1]) @ coupled > 0) for pair in pairs]
        )
        """Quotients over the terms of all coupled modes too, which undoes that repulsion."""
        leading = np.array([level.values[np.abs(part).argmax(axis=0)] for level, part in pairs])
        repelled = (np.abs(self.decoupled - self.values) > solver_error) & np.any(swaps, axis=1)
        self.mixed: Mask = repelled | (np.abs(self.values - leading) > solver_error)
        """Where no single eigenvalue continues the mode."""

    def unmixed(self, mode: int) -> Floats:
        """The mode's values since it was last mixed with another."""
        excluded = np.logical_or.accumulate(self.mixed[::-1, mode])[::-1]
        return np.where(excluded, np.nan, self.values[:, mode])

    def coupling(self, one: int, other: int) -> float:
        """The limit of the operator's off-diagonal entry between two finest modes, in size.

        The entry is zero on the finest grid, and is fitted as a multiple of h² − h_finest².
        """
        finest = self._levels[-1].max_spacing
        changes, entries = [], []
        for number in range(len(self._levels) - 1)[-_COUPLING_LEVELS:]:
            level, pair = self._levels[number], self._expansions[number][:, [one, other]]
            middle = self.values[number, [one, other]].mean()
            if np.isfinite(middle):
                rows = _significant(pair).any(axis=1)
                entries.append(pair[rows].prod(axis=1) @ (level.values[rows] - middle))
                changes.append((level.max_spacing / finest) ** 2 - 1)
        squares = float(np.dot(changes, changes))
        return abs(float(np.dot(changes, entries))) / squares if squares else 0.0


def _significant(expansion: Floats) -> Mask:
    weights = expansion**2
    significant: Mask = weights >= _LEAST_WEIGHT * weights.max(axis=0, initial=_LEAST_WEIGHT)
    return significant


def _swapped(values: Floats, finest: Floats, error: Floats) -> Mask:
    overtaken = (values[:, None] - values > error) & (finest - finest[:, None] > error)
    swapped: Mask = overtaken | overtaken.T
    return swapped


def _quotients(level: RefinementLevel, expansion: Floats, terms: Mask) -> Floats:
    found = (expansion**2).sum(axis=0) >= _LEAST_CAPTURED
    weights = np.where(terms, expansion**2, 0.0)
    # As offsets from the leading term, so that a single eigenvalue is not rounded.
    leading = level.values[weights.argmax(axis=0)]
    offsets = (weights * (level.values[:, None] - leading)).sum(axis=0)
    return np.where(found, leading + offsets / np.where(found, weights.sum(axis=0), 1.0), np.nan)
