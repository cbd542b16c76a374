"""A grid and the next coarser one, as the V-cycle needs them: units, transfers and smoothing.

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
from parshift.multigrid.smoother import Operation, Smoother, System
from parshift.parallel import global_max, global_min
from parshift.stencil.boxes import parities
from parshift.stencil.kernels import Stage
from parshift.stencil.pencil import StencilPencil

ROWS_PER_RANK = 2000
"""A coarse grid moves onto fewer ranks rather than give each less than about this."""
SINGLE_RANGE = 1e25
"""The largest ratio of coefficients that is kept, with room for products in single precision."""
_MOST_ANISOTROPY = 1.5
"""An axis with this multiple of the least spacing is not coarsened, or smoothing would stall."""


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
        self.smoother = Smoother(fine, self.stencil, self.colours)

    @abstractmethod
    def restrict(self, block: Floats, out: Floats) -> None:
        """Average a fine block onto the coarse grid. It may be overwritten on the way."""

    @abstractmethod
    def interpolate(self, coarse_block: Floats, out: Floats) -> None: ...

    @abstractmethod
    def inject(self, block: Floats) -> Floats:
        """A fine block's functions on the coarse grid, in double precision and any width."""

    def descend(self, system: System, sweeps: int, from_zero: bool, coarse_rhs: Floats) -> None:
        """Smooth, and restrict the defect. With `from_zero`, x need not be initialised."""
        defect = Operation(Stage.DEFECT, 0, self.fine.local_size)
        self.smoother.run(system, (*self.smoother.before(sweeps, from_zero), (defect,)))
        self.restrict(system.work, coarse_rhs)

    def ascend(self, system: System, sweeps: int, black_first: bool, coarse_x: Floats) -> None:
        """Add the interpolated correction, and smooth."""
        self.interpolate(coarse_x, system.work)
        self.smoother.run(system, self.smoother.after(sweeps, black_first))
