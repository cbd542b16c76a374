"""A stencil in run-length form, which stores next to nothing for the nodes away from walls.

A run is a range of consecutive rows whose neighbours, in each direction, are consecutive rows too,
or all lie beyond the boundary. It needs only the neighbours of its first row, and only one copy of
the coefficients if they are constant along it. Nothing here communicates.
"""

from functools import cached_property
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask, NDArray, expand_ranges, without_repeats
from parshift.frozen import frozen

WALL = -1
"""The number that stands for a neighbour beyond the boundary."""
_LEAST_MEAN_RUN = 4
"""Time only. Runs are split where the conductance changes, unless that leaves them shorter."""


@frozen(eq=False)
class Stencil:
    """(A x)[i] = Σ_k c[k, i] (x[i] − x[j[k, i]]) + potential[i] x[i], and M is the diagonal `mass`.

    Directions k run -x, +x, -y, +y, -z, +z. The neighbour j has x[j] = 0 if it is `WALL`.
    """

    starts: Integers
    """The first row of each run, and then the number of rows."""
    first_neighbours: Integers
    """j for the first row of each run."""
    conductances: Floats
    """c, with one column for each run, or else one for each row."""
    potential: Floats
    mass: Floats
    """These two have an entry for each row. A constant one may be broadcast."""

    @classmethod
    def of_rows(
        cls, neighbours: Integers, conductance: Floats, potential: Floats, mass: Floats
    ) -> "Stencil":
        """Each row is a run of its own."""
        starts = np.arange(len(mass) + 1, dtype=np.int32)
        return cls(starts, neighbours, conductance, potential, mass)

    @property
    def run_count(self) -> int:
        return len(self.starts) - 1

    @property
    def conductance_varies(self) -> bool:
        """Within runs."""
        return bool(self.conductances.shape[1] != self.run_count)

    @cached_property
    def reaction_varies(self) -> bool:
        """Whether the potential or the mass changes within a run."""
        for values in map(without_repeats, (self.potential, self.mass)):
            changes = values[1:] != values[:-1]
            if len(changes) and np.count_nonzero(changes) > changes[self.starts[1:-1] - 1].sum():
                return True
        return False

    def conductance_at(self, rows: slice | Integers) -> Floats:
        return self.conductances[:, rows if self.conductance_varies else self._runs_of(rows)]

    def neighbours_at(self, rows: slice | Integers, ways: slice | int = slice(None)) -> Integers:
        runs = self._runs_of(rows)
        first = self.first_neighbours[ways].take(runs, axis=-1)
        return np.where(first == WALL, WALL, first + (self._numbers(rows) - self.starts[runs]))

    def rows_of(self, runs: Mask) -> Integers:
        """All rows of the marked runs."""
        return expand_ranges(self.starts[:-1][runs], self.starts[1:][runs])[1]

    def merged(self) -> "Stencil":
        """With runs as long as they can be. Neighbours from `len(mass)` upwards are ghosts."""
        lengths, continues = np.diff(self.starts)[:-1], np.ones(max(self.run_count - 1, 0), bool)
        for first in self.first_neighbours:
            before, after = first[:-1], first[1:]
            continues &= (after == before + lengths * (before != WALL)) & (after != len(self.mass))
        conductances, is_per_row = self.conductances, self.conductance_varies
        if not is_per_row:
            same = continues & (conductances[:, 1:] == conductances[:, :-1]).all(axis=0)
            splits = np.count_nonzero(continues) - np.count_nonzero(same)
            is_per_row = splits * _LEAST_MEAN_RUN > self.run_count == len(self.mass)
            continues = continues if is_per_row else same
        kept = np.flatnonzero(np.r_[True, ~continues][: self.run_count])
        return Stencil(
            np.append(self.starts[kept], self.starts[-1]).astype(np.int32),
            self.first_neighbours.take(kept, axis=1),
            np.ascontiguousarray(conductances) if is_per_row else conductances.take(kept, axis=1),
            self.potential,
            self.mass,
        )

    @cached_property
    def explicit(self) -> tuple[Integers, Floats]:
        """j and c for every row. They are kept, which only the numpy kernels should pay for."""
        return self.neighbours_at(slice(None)), self.conductance_at(slice(None))

    def _numbers(self, rows: slice | Integers) -> NDArray[Any]:
        return np.arange(*rows.indices(len(self.mass))) if isinstance(rows, slice) else rows

    def _runs_of(self, rows: slice | Integers) -> Integers:
        return np.searchsorted(self.starts, self._numbers(rows), side="right") - 1
