"""Following the finest grid's modes back through the coarser ones.

The product of the overlaps expands each finest eigenfunction in a coarser grid's. Mostly one
term counts, and gives the mode's value there, wherever that lies in the sorted spectrum. Where
several do (a multiple eigenvalue, or an avoided crossing) no single eigenvalue continues the
mode, but its Rayleigh quotient does, smoothly.
"""

from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.convergence.level import Level

_LEAST_WEIGHT = 0.02
"""A smaller share of a mode is taken for interpolation error."""
_LEAST_CAPTURED = 0.8
_RECENT_LEVELS = 3


class Tracks:
    """Arrays are (levels, modes of the finest level)."""

    def __init__(self, levels: Sequence[Level]) -> None:
        self._levels = levels
        self._expansions = [np.eye(len(levels[-1].values))]
        for level in levels[:0:-1]:
            self._expansions.insert(0, level.overlaps @ self._expansions[0])
        pairs = list(zip(levels, self._expansions, strict=True))
        self.values: Floats = np.array([_quotients(*pair, _counts(pair[1])) for pair in pairs])
        """NaN where a level lacks the mode."""
        noise = max(level.value_error for level in levels) * levels[-1].scales
        swaps = [_swapped(values, self.values[-1], noise) for values in self.values]
        terms = np.vstack([_counts(part) for part in self._expansions]).astype(np.float64)
        self.partners: Mask = np.any(swaps, axis=0) | (terms.T @ terms > 0)
        """(modes, modes): the pairs that have changed places, or shared an eigenfunction."""
        # Partners repel each other noticeably even on grids where they hardly mix.
        partners = self.partners.astype(np.float64)
        self.smoothed: Floats = np.array(
            [_quotients(*pair, _counts(pair[1]) @ partners > 0) for pair in pairs]
        )
        """The values, freed of that repulsion."""
        leading = np.array([level.values[np.abs(part).argmax(axis=0)] for level, part in pairs])
        repelled = (np.abs(self.smoothed - self.values) > noise) & np.any(swaps, axis=1)
        self.mixed: Mask = repelled | (np.abs(self.values - leading) > noise)
        """Where no single eigenvalue continues the mode."""

    def unmixed(self, mode: int) -> Floats:
        """The mode's values since it was last mixed with another."""
        too_early = np.logical_or.accumulate(self.mixed[::-1, mode])[::-1]
        return np.where(too_early, np.nan, self.values[:, mode])

    def coupling(self, one: int, other: int) -> float:
        """About what the operator's entry between two finest modes tends to.

        It is zero on the finest grid, and changes like h^2.
        """
        finest = self._levels[-1].step
        changes, entries = [], []
        for number in range(len(self._levels) - 1)[-_RECENT_LEVELS:]:
            level, pair = self._levels[number], self._expansions[number][:, [one, other]]
            middle = self.values[number, [one, other]].mean()
            if np.isfinite(middle):
                rows = _counts(pair).any(axis=1)
                entries.append(pair[rows].prod(axis=1) @ (level.values[rows] - middle))
                changes.append((level.step / finest) ** 2 - 1)
        spread = float(np.dot(changes, changes))
        return abs(float(np.dot(changes, entries))) / spread if spread else 0.0


def _counts(expansion: Floats) -> Mask:
    weights = expansion**2
    counts: Mask = weights >= _LEAST_WEIGHT * weights.max(axis=0, initial=_LEAST_WEIGHT)
    return counts


def _swapped(values: Floats, finest: Floats, noise: Floats) -> Mask:
    overtaken = (values[:, None] - values > noise) & (finest - finest[:, None] > noise)
    swapped: Mask = overtaken | overtaken.T
    return swapped


def _quotients(level: Level, expansion: Floats, terms: Mask) -> Floats:
    found = (expansion**2).sum(axis=0) >= _LEAST_CAPTURED
    weights = np.where(terms, expansion**2, 0.0)
    # As offsets from the leading term, which leave a lone eigenvalue exact.
    leading = level.values[weights.argmax(axis=0)]
    moves = (weights * (level.values[:, None] - leading)).sum(axis=0)
    return np.where(found, leading + moves / np.where(found, weights.sum(axis=0), 1.0), np.nan)
