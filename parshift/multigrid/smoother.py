"""Red-black relaxation and the transfers beside it, in an order that reads a block only once.

A pass goes over some rows, and reads what the pass before it left at their neighbours. The passes
follow each other through the grid one slab apart, so each finds its rows in the cache. Pass s needs
other ranks' results only within s edges of their rows. Those few rows are done afterwards, with a
ghost exchange before each pass. Every row gets the same operands as in whole passes, so neither
this order nor the partition changes the result. Douglas, Hu, Kowarschik, Rüde and Weiss, Electron.
Trans. Numer. Anal. 10 (2000) 21-40.

The constants affect time alone.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.stencil import kernels
from parshift.stencil.kernels import Stage
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.runs import WALL, Stencil

FUSED_ABOVE_ENTRIES = 400_000
"""A smaller block stays in the cache between whole passes."""
_LEAST_SLAB_ROWS = 2048
"""Layers of the grid are taken together until they hold this many rows."""
_MOST_FUSED_PASSES = 7
"""Those of two sweeps with a transfer in three dimensions. Any later pass is made by itself."""


class System(NamedTuple):
    """(A − σM) x = rhs in single precision, with a block for defects and corrections."""

    x: Floats
    rhs: Floats | None
    shifts: Floats | None
    work: Floats
    weights: Floats | None = None
    """Of the transfers, if there are any."""


class Operation(NamedTuple):
    stage: Stage
    start: int
    stop: int
    axes: int = 0


Passes = tuple[tuple[Operation, ...], ...]
"""No operation reads, at a neighbour, anything that its own pass writes."""


class Smoother:
    """`stencil` is the pencil's in single precision, and `colours` are its red and black rows."""

    def __init__(
        self, pencil: StencilPencil, stencil: Stencil, colours: tuple[slice, slice]
    ) -> None:
        self._pencil, self._stencil, self._colours = pencil, stencil, colours
        self._plans: dict[tuple[Passes, bool], list[Integers]] = {}

    def gauss_seidel(self, x: Floats, shifts: Floats, sweeps: int) -> None:
        """On (A − σM) x = 0. Collective."""
        passes = self._sweeps(sweeps, self._colours)
        self.run(System(x, np.zeros(x.shape, np.float32), shifts, x), passes)

    def before(self, sweeps: int, from_zero: bool) -> Passes:
        """The sweeps before a coarse-grid correction. They leave no defect on the black rows."""
        first = Stage.RELAX_FROM_ZERO if from_zero else Stage.RELAX
        return self._sweeps(sweeps, self._colours, first)

    def after(self, sweeps: int, black_first: bool) -> Passes:
        """The correction, and the sweeps after it. `black_first` gives the adjoint of `before`."""
        colours = self._colours[::-1] if black_first else self._colours
        # The colour that is relaxed first is overwritten without being read.
        rows = colours[1] if self._pencil.is_two_coloured else slice(0, self._pencil.local_size)
        return (Operation(Stage.CORRECT, rows.start, rows.stop),), *self._sweeps(sweeps, colours)

    @staticmethod
    def _sweeps(count: int, colours: tuple[slice, ...], first: Stage = Stage.RELAX) -> Passes:
        return tuple(
            (Operation(Stage.RELAX if number else first, rows.start, rows.stop),)
            for number, rows in enumerate(colours * count)
        )

    def run(self, system: System, passes: Passes, stencil: Stencil | None = None) -> None:
        """Collective. Another `stencil` must have the same runs."""
        x, rhs, shifts, work, weights = system
        stages = [each[0].stage for each in passes]
        if stages[0] == Stage.RELAX_FROM_ZERO and not self._pencil.is_two_coloured:
            x.fill(0)
        key = passes, x.size > FUSED_ABOVE_ENTRIES and kernels.compiled is not None
        if key not in self._plans:
            self._plans[key] = self._fused(passes) if key[1] else list(map(np.array, passes))
        for stage, tasks in zip(stages, self._plans[key], strict=True):
            source = work if stage in (Stage.SPREAD, Stage.COLLECT) else x
            is_read = stage not in (Stage.RELAX_FROM_ZERO, Stage.CORRECT)
            ghosts = self._pencil.ghosts(source, exchange=is_read)
            kernels.sweep(stencil or self._stencil, tasks, x, ghosts, shifts, rhs, weights, work)

    def _fused(self, passes: Passes) -> list[Integers]:
        """For each ghost exchange, the tasks that follow it, as `kernels.sweep` takes them."""
        starts, stops, slabs, distances = self._ranges
        early, turns, later = [], [], []
        for number, operations in enumerate(passes):
            late = []
            for stage, start, stop, axes in operations:
                ends = np.clip([starts, stops], start, stop)
                tasks = np.column_stack([0 * starts + stage, *ends, 0 * starts + axes])
                is_due, is_far = ends[0] < ends[1], distances >= number
                early.append(tasks[is_due & is_far])
                turns.append(slabs[is_due & is_far] + number)
                late.append(tasks[is_due & ~is_far])
            later.append(_joined(np.vstack(late)))
        first = np.vstack(early)[np.argsort(np.concatenate(turns), kind="stable")]
        return [_joined(first), *later[1:]]

    @cached_property
    def _ranges(self) -> tuple[Integers, Integers, Integers, Integers]:
        """Of consecutive rows with one slab and one distance: their ends, and those two."""
        slabs, distances = self._pencil.slabs(_LEAST_SLAB_ROWS), self._distances()
        is_start = np.r_[True, (slabs[1:] != slabs[:-1]) | (distances[1:] != distances[:-1]), True]
        ends = np.flatnonzero(is_start)
        return ends[:-1], ends[1:], slabs[ends[:-1]], distances[ends[:-1]]

    def _distances(self) -> Integers:
        """Of each row, in edges, from one whose neighbour is a ghost, or lies across a period."""
        stencil, index, most = self._stencil, self._pencil.indices[-1], _MOST_FUSED_PASSES - 1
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


def _joined(tasks: Integers) -> Integers:
    """With one task for each sequence that does the same to consecutive ranges."""
    goes_on = (tasks[1:, [0, 1, 3]] == tasks[:-1, [0, 2, 3]]).all(axis=1)
    joined = tasks[np.r_[True, ~goes_on][: len(tasks)]]
    joined[:, 2] = tasks[np.r_[~goes_on, True][: len(tasks)], 2]
    return joined
