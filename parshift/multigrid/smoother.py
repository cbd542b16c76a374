"""Red-black Gauss-Seidel, in an order that reads a large block from memory only once.

The half-sweeps, and the defect after them, are stages that follow each other through the grid one
slab apart, so each finds its rows in the cache. Stage s needs other ranks' results only within s
edges of their rows. Those few rows are done afterwards, with a ghost exchange before each stage.
Every row gets the same operands as in whole sweeps, so neither this order nor the partition changes
the result. Douglas, Hu, Kowarschik, Rüde and Weiss, Electron. Trans. Numer. Anal. 10 (2000) 21-40.

The constants affect time alone.
"""

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.stencil import kernels
from parshift.stencil.kernels import Stage
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.runs import WALL, Stencil

FUSED_ABOVE_ENTRIES = 400_000
"""A smaller block stays in the cache between whole sweeps."""
_LEAST_SLAB_ROWS = 2048


class Smoother:
    """`stencil` is the pencil's in single precision, and `colours` are its red and black rows."""

    def __init__(
        self, pencil: StencilPencil, stencil: Stencil, colours: tuple[slice, slice]
    ) -> None:
        self._pencil, self._stencil, self._colours = pencil, stencil, colours
        self._plans: dict[tuple[bool, int, bool, bool, bool], list[Integers]] = {}

    def __call__(
        self,
        x: Floats,
        rhs: Floats,
        shifts: Floats,
        sweeps: int,
        from_zero: bool = False,
        black_first: bool = False,
        defect: Floats | None = None,
    ) -> None:
        """Sweep on (A − σM) x = rhs, and then fill `defect` if it is given. Collective.

        With `from_zero`, x need not be initialised.
        """
        if from_zero and not self._pencil.is_two_coloured:
            x.fill(0)
            from_zero = False
        is_fused = x.size > FUSED_ABOVE_ENTRIES and kernels.compiled is not None
        key = (is_fused, sweeps, from_zero, black_first, defect is not None)
        if key not in self._plans:
            colours = self._colours[::-1] if black_first else self._colours
            stages = [(Stage.RELAX, rows) for rows in colours * sweeps]
            if from_zero:
                stages[0] = (Stage.RELAX_FROM_ZERO, stages[0][1])
            stages += [(Stage.DEFECT, slice(0, len(x)))] * (defect is not None)
            plain = [np.array([[stage, rows.start, rows.stop]]) for stage, rows in stages]
            self._plans[key] = self._fused(stages) if is_fused else plain
        for number, tasks in enumerate(self._plans[key]):
            ghosts = self._pencil.ghosts(x, exchange=number > 0 or not from_zero)
            kernels.sweep(
                self._stencil, tasks, x, ghosts, shifts, rhs, x if defect is None else defect
            )

    def _fused(self, stages: list[tuple[Stage, slice]]) -> list[Integers]:
        """For each ghost exchange, the tasks that follow it, as `kernels.sweep` takes them."""
        index, distances = self._pencil.indices[-1], self._distances(len(stages))
        layers = int(index.max() - index.min()) + 1
        slabs = index >> (_LEAST_SLAB_ROWS * layers // len(index)).bit_length()
        is_start = np.r_[True, (slabs[1:] != slabs[:-1]) | (distances[1:] != distances[:-1]), True]
        is_start[self._colours[1].start] = True
        ends = np.flatnonzero(is_start)
        starts, stops = ends[:-1], ends[1:]
        first, turns, later = [], [], []
        for number, (stage, rows) in enumerate(stages):
            tasks = np.column_stack([np.full(len(starts), stage), starts, stops])
            is_due, is_far = (
                (starts >= rows.start) & (stops <= rows.stop),
                distances[starts] >= number,
            )
            first.append(tasks[is_due & is_far])
            turns.append(slabs[starts[is_due & is_far]] + number)
            later.append(tasks[is_due & ~is_far])
        return [np.vstack(first)[np.argsort(np.concatenate(turns), kind="stable")], *later[1:]]

    def _distances(self, most: int) -> Integers:
        """Of each row, in edges, from one whose neighbour is a ghost, or lies across a period."""
        stencil, index = self._stencil, self._pencil.indices[-1]
        size, first = len(index), stencil.first_neighbours
        beside = index[np.where((first == WALL) | (first >= size), stencil.starts[:-1], first)]
        is_far = (first >= size) | (np.abs(beside - index[stencil.starts[:-1]]) > 1)
        distances, rows = np.full(size, most, np.uint8), stencil.rows_of(is_far.any(axis=0))
        for distance in range(most):
            distances[rows] = distance
            rows = stencil.neighbours_at(rows).ravel()
            rows = rows[(rows != WALL) & (rows < size)]
            rows = np.unique(rows[distances[rows] == most])
        return distances
