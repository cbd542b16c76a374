"""A pencil that is held as assembled sparse rows, as Galerkin methods give it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Integers
from parshift.discretization.exchange import Exchange
from parshift.discretization.pencil import Pencil, Rows


class SparsePencil(Pencil):
    """A subclass adds the spectral bounds and Weyl's law. Collective to create."""

    def __init__(self, comm: MPI.Comm, indices: Integers, rows: Rows) -> None:
        super().__init__(comm, indices)
        self._rows = rows
        local = rows.columns - self.first_row
        foreign = (local < 0) | (local >= self.local_size)
        ghosts, slots = np.unique(rows.columns[foreign], return_inverse=True)
        local[foreign] = self.local_size + slots
        self._halo = Exchange(comm, self.offsets, ghosts.astype(np.int64))
        pattern = (local, np.r_[0, np.cumsum(rows.counts)])
        shape = (self.local_size, self.local_size + len(ghosts))
        self._stiffness: Any = scipy.sparse.csr_matrix((rows.stiffness, *pattern), shape)
        self._mass: Any = scipy.sparse.csr_matrix((rows.mass, *pattern), shape)

    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        padded = self._with_ghosts(block)
        product: Floats = np.subtract(
            self._stiffness @ padded, (self._mass @ padded) * np.asarray(shifts), out=out
        )
        return product

    def apply_mass(self, block: Floats) -> Floats:
        product: Floats = self._mass @ self._with_ghosts(block)
        return product

    def rows(self) -> Rows:
        return self._rows

    @cached_property
    def mass_diagonal(self) -> Floats:
        return np.asarray(self._mass.diagonal())

    def row_magnitudes(self, rows: slice = slice(None)) -> Floats:
        return self._absolute_row_sums[rows]

    @cached_property
    def _absolute_row_sums(self) -> Floats:
        # Not SciPy's abs, which sorts in place the column numbers that A shares with M.
        rows = np.repeat(np.arange(self.local_size), self._rows.counts)
        return np.bincount(rows, np.abs(self._rows.stiffness), self.local_size).astype(np.float64)

    def _with_ghosts(self, block: Floats) -> Floats:
        """The block, followed by the other ranks' rows that this rank's rows are coupled to."""
        padded = np.empty((self._mass.shape[1], block.shape[1]))
        padded[: self.local_size] = block
        if block.shape[1]:
            self._halo.fetch(padded[: self.local_size], padded[self.local_size :])
        return padded
