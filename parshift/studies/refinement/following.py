"""Following the finest grid's modes back through the coarser ones.

The product of the overlaps expands each finest eigenfunction in a coarser grid's. Mostly one
term counts, and gives the mode's value there, wherever that lies in the sorted spectrum. Where
several do (a multiple eigenvalue, or an avoided crossing) no single eigenvalue continues the
mode, but its Rayleigh quotient does, smoothly.
"""

from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.studies.refinement.level import Level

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
        rows = [_quotients(*pair) for pair in zip(levels, self._expansions, strict=True)]
        self.values: Floats = np.array([values for values, _ in rows])
        """NaN where a level lacks the mode."""
        self.mixed: Mask = np.array([mixed for _, mixed in rows])
        """Where the value is a quotient between distinct eigenvalues."""

    def unmixed(self, mode: int) -> Floats:
        """The mode's values since it was last mixed with another."""
        too_early = np.logical_or.accumulate(self.mixed[::-1, mode])[::-1]
        return np.where(too_early, np.nan, self.values[:, mode])

    def recently_mixed(self) -> Mask:
        """(modes, modes): the pairs that share an eigenfunction on one of the last grids."""
        parts = np.vstack([_counts(part) for part in self._expansions[-1 - _RECENT_LEVELS :]])
        shared: Mask = parts.T.astype(np.float64) @ parts > 0
        return shared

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


def _quotients(level: Level, expansion: Floats) -> tuple[Floats, Mask]:
    found = (expansion**2).sum(axis=0) >= _LEAST_CAPTURED
    weights = np.where(_counts(expansion), expansion**2, 0.0)
    leaders = weights.argmax(axis=0)
    # As offsets from the leading term, which leave a lone eigenvalue exact.
    offsets = level.values[:, None] - level.values[leaders]
    moves = (weights * offsets).sum(axis=0) / np.where(found, weights.sum(axis=0), 1.0)
    mixed = found & (np.abs(moves) > level.value_error * level.scales[leaders])
    return np.where(found, level.values[leaders] + moves, np.nan), mixed
