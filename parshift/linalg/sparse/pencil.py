"""A pencil that is held as assembled sparse rows, as Galerkin methods give it."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Integers
from parshift.linalg.exchange import Exchange
from parshift.linalg.pencil import Pencil, Rows
from parshift.linalg.sparse.kernels import Csr


class SparsePencil(Pencil):
    """A subclass adds the spectral bounds and Weyl's law. Collective to create."""

    def __init__(self, comm: MPI.Comm, indices: Integers, rows: Rows) -> None:
        super().__init__(comm, indices)
        self._rows, self.dtype = rows, rows.stiffness.dtype
        # A product reads the rows `wanted`: this rank's own, and those that they are coupled to.
        wanted: Integers = np.arange(self.local_size)
        local = rows.columns
        if comm.size > 1:
            wanted, local = distinct_columns(rows.columns)
        self._halo = Exchange(comm, self.offsets, wanted)
        self._stiffness = Csr.of(rows.counts, local, rows.stiffness, len(wanted))
        self._mass = replace(self._stiffness, values=np.ascontiguousarray(rows.mass))

    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        padded = self._with_ghosts(block)
        mass = self._mass.multiply(padded) * np.asarray(shifts) if np.any(shifts) else 0.0
        product: Floats = np.subtract(self._stiffness.multiply(padded), mass, out=out)
        return product

    def apply_mass(self, block: Floats) -> Floats:
        return self._mass.multiply(self._with_ghosts(block))

    def rows(self) -> Rows:
        return self._rows

    @cached_property
    def mass_diagonal(self) -> Floats:
        return self._rows.mass[self._rows.columns == self.first_row + self._mass.rows]

    def row_magnitudes(self, rows: slice | Integers = slice(None)) -> Floats:
        return self._absolute_row_sums[rows]

    @cached_property
    def _absolute_row_sums(self) -> Floats:
        return np.add.reduceat(np.abs(self._rows.stiffness), self._stiffness.starts[:-1])

    def _with_ghosts(self, block: Floats) -> Floats:
        if self.comm.size == 1:
            return block
        padded = np.empty((self._mass.width, block.shape[1]), block.dtype)
        if block.shape[1]:
            self._halo.fetch(np.ascontiguousarray(block), padded)
        return padded


def distinct_columns(columns: Integers) -> tuple[Integers, Integers]:
    """The distinct ones, ascending, and the place of each column among them."""
    first, last = (int(columns.min()), int(columns.max())) if len(columns) else (0, -1)
    if last - first > len(columns):  # Across a period, the first rows are coupled to the last.
        wanted = np.unique(columns).astype(np.int64)
        return wanted, np.searchsorted(wanted, columns)
    used = np.zeros(last - first + 1, dtype=bool)
    used[columns - first] = True
    return first + np.flatnonzero(used), (np.cumsum(used) - 1)[columns - first]
