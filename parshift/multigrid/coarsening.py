"""A grid and the next coarser one, as the V-cycle needs them: units, transfers and the smoother.

The constants affect time alone.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import numpy as np

from parshift.arrays import Floats, Integers, without_repeats
from parshift.errors import ConvergenceError
from parshift.linalg.pencil import Pencil
from parshift.parallel import global_max, global_min
from parshift.stencil import kernels
from parshift.stencil.boxes import parities
from parshift.stencil.kernels import Stage
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.runs import WALL, Stencil

ROWS_PER_RANK = 2000
"""A coarse grid moves onto fewer ranks rather than give each less than about this."""
SINGLE_RANGE = 1e25
"""The largest ratio of coefficients that is kept, with room for products in single precision."""
_MOST_ANISOTROPY = 1.5
"""An axis with this multiple of the least spacing is not coarsened, or smoothing would stall."""
FUSED_ABOVE_ENTRIES = 400_000
"""A smaller block stays in the cache between whole sweeps."""
_LEAST_SLAB_ROWS = 2048
"""Fused sweeps take layers of the grid together until they hold this many rows."""


def can_coarsen(pencil: Pencil) -> TypeGuard[StencilPencil]:
    """Whether multigrid can work on this pencil."""
    return isinstance(pencil, StencilPencil) and pencil.parts == 1


def axes_to_coarsen(pencil: StencilPencil) -> dict[int, float]:
    """With their spacings. A plate that is one node thick keeps that node. Collective."""
    steps = {k: step for k, step in enumerate(pencil.spacing) if pencil.spans[k] > 1}
    return {k: step for k, step in steps.items() if step < _MOST_ANISOTROPY * min(steps.values())}


class Units(NamedTuple):
    """What A and M are divided by, so that they fit single precision at any length scale."""

    stiffness: float
    mass: float

    @classmethod
    def of(cls, pencil: StencilPencil) -> "Units":
        mass = global_max(pencil.comm, without_repeats(pencil.mass))
        if pencil.grid.has_centre and global_min(pencil.comm, pencil.mass) * SINGLE_RANGE < mass:
            raise ConvergenceError("the shells' volumes differ too much for multigrid's precision")
        return cls(global_max(pencil.comm, pencil.typical_conductance()), mass)

    @property
    def eigenvalue(self) -> float:
        return self.stiffness / self.mass


def single(values: Floats, unit: float = 1.0) -> Floats:
    """values / unit in single precision."""
    if values.strides == (0,) and len(values) > 1:
        return np.broadcast_to(single(values[:1].copy(), unit), values.shape)
    return np.multiply(values, 1 / unit, out=np.empty(values.shape, np.float32), casting="unsafe")


def _parity_rows(indices: Integers) -> dict[int, slice]:
    """The rows of each parity, for nodes that are in storage order."""
    order = parities(len(indices))

    def place(row: int) -> int:
        return order.index(sum((int(i) & 1) << axis for axis, i in enumerate(indices[:, row])))

    edges = [bisect_left(range(indices.shape[1]), k, key=place) for k in range(len(order) + 1)]
    return {parity: slice(edges[k], edges[k + 1]) for k, parity in enumerate(order)}


class Coarsening(ABC):
    """Collective. Transfers work on single-precision blocks of `kernels.CYCLE_WIDTHS` columns."""

    coarse: StencilPencil

    def __init__(self, fine: StencilPencil, units: Units) -> None:
        self.fine = fine
        self.units = units
        self.axes = sum(1 << axis for axis in axes_to_coarsen(fine))
        """Bit k is set if axis k is coarsened."""
        self.halved: Integers = self.axes >> np.arange(fine.dim, dtype=np.int32) & 1
        """The same as an array: 1 for each axis that is coarsened."""
        spacing = tuple(map(float, fine.spacing * (1 + self.halved)))
        self._coarse_grid = fine.grid._replace(spacing=spacing)
        self._rows = _parity_rows(fine.indices)
        red_count = list(self._rows.values())[len(self._rows) // 2].start
        self.colours = (slice(0, red_count), slice(red_count, fine.local_size))
        potential, limit = fine.stencil.potential, SINGLE_RANGE * units.stiffness
        self._potential = np.minimum(potential, limit) if fine.has_potential else potential
        self.stencil = replace(
            fine.stencil,
            conductances=single(fine.stencil.conductances, units.stiffness),
            potential=single(self._potential, units.stiffness),
            mass=single(fine.mass, units.mass),
        )
        self.smooth = Smoother(fine, self.stencil, self.colours)

    @abstractmethod
    def restrict(self, block: Floats, out: Floats) -> None:
        """Average a fine block onto the coarse grid. It may be overwritten on the way."""

    @abstractmethod
    def interpolate(self, coarse_block: Floats, out: Floats) -> None: ...

    @abstractmethod
    def inject(self, block: Floats) -> Floats:
        """A fine block's functions on the coarse grid, in double precision and any width."""


class Smoother:
    """Red-black Gauss-Seidel, in an order that reads a large block from memory only once.

    The half-sweeps, and the defect after them, are stages that follow each other through the grid
    one slab apart, so each finds its rows in the cache. Stage s needs other ranks' results only
    within s edges of their rows. Those few rows are done afterwards, with a ghost exchange before
    each stage. Every row gets the same operands as in whole sweeps, so neither this order nor the
    partition changes the result. Douglas, Hu, Kowarschik, Rüde and Weiss, Electron. Trans. Numer.
    Anal. 10 (2000) 21-40.

    `stencil` is the pencil's in single precision, and `colours` are its red and black rows.
    """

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
        out = x if defect is None else defect
        for number, tasks in enumerate(self._plans[key]):
            ghosts = self._pencil.ghosts(x, exchange=number > 0 or not from_zero)
            kernels.sweep(self._stencil, tasks, x, ghosts, shifts, rhs, out)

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
            is_due = (starts >= rows.start) & (stops <= rows.stop)
            is_far = distances[starts] >= number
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
