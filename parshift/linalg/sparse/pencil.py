"""A pencil that is held as assembled sparse rows, as Galerkin methods give it."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import ArrayLike, Floats, Integers, NDArray, range_starts
from parshift.linalg.compiled import call
from parshift.linalg.exchange import Exchange
from parshift.linalg.pencil import Pencil, Rows
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.kernels import Csr, scaled_products


class SparsePencil(Pencil):
    """diag(`scale`) `matrices` diag(`scale`), with `regularisation` added to the two diagonals.

    The scale is applied to the vectors, since rows that are alike would differ once scaled. A
    subclass adds the spectral bounds and Weyl's law. Collective to create.
    """

    matrices: Csr
    """This rank's rows of the pair (A, M), with local column numbers."""
    wanted: Integers
    """The global number of each local column. They ascend, and include this rank's own rows."""
    scale: Floats
    """Of each local row."""
    column_scale: Floats
    """The same of each local column."""
    regularisation: tuple[float, float]

    def __init__(self, comm: MPI.Comm, indices: Integers, rows: Rows | Csr) -> None:
        """The rows have global column numbers, and each has an entry on the diagonal."""
        super().__init__(comm, indices)
        if isinstance(rows, Rows):
            pairs = np.column_stack([rows.stiffness, rows.mass])
            rows = Csr.of(rows.counts, rows.columns, pairs, self.size)
        self.dtype = rows.values.dtype
        self.wanted, self.matrices = (
            rows.compacted() if comm.size > 1 else (np.arange(self.size), rows)
        )
        self._halo = Exchange(comm, self.offsets, self.wanted)
        self.own_columns = np.searchsorted(self.wanted, self.first_row) + np.arange(self.local_size)
        self.diagonals = self.matrices.entries_at(self.own_columns)
        """(rows, 2): those of `matrices`."""
        self.rescale(np.ones(self.local_size), (0.0, 0.0))

    def rescale(self, scale: Floats, regularisation: tuple[float, float]) -> None:
        """Before any use of the pencil. Collective."""
        self.scale, self.regularisation = scale, regularisation
        self.column_scale = self._with_ghosts(scale[:, None])[:, 0]

    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        if np.any(shifts):
            return self.apply_both(block, shifts, out)[0]
        return self._products(block, self._like(block) if out is None else out, None)[0]

    def apply_mass(self, block: Floats) -> Floats:
        return self._products(block, None, self._like(block))[0]

    def apply_mass_to_rows(self, rows: Floats) -> Floats:
        return self._products(rows.T, None, self._like(rows).T)[0].T

    def apply_both(
        self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """In one pass over the rows."""
        out, mass = self._like(block) if out is None else out, self._like(block)
        self._products(block, out, mass, np.full(block.shape[1], shifts, dtype=np.float64))
        return out, mass

    def real_rows(self) -> Rows:
        return self.rows() if self.parts == 1 else real_form(self.rows())

    def _like(self, block: Floats) -> Floats:
        return np.empty(block.shape, np.result_type(block, self.dtype))

    def _products(
        self,
        block: Floats,
        stiffness: Floats | None,
        mass: Floats | None,
        shifts: Floats | None = None,
    ) -> list[Floats]:
        """Fill the products that are given, and return them. With `shifts`, both must be."""
        outs = [each for each in (stiffness, mass) if each is not None]
        first, padded = int(stiffness is None), self._with_ghosts(block)
        added = np.array(self.regularisation[first:])
        if self._is_compiled and all(each.dtype == np.float64 for each in (block, *outs)):
            scales = self.scale, self.column_scale
            scaled_products(self.matrices, first, *scales, added, block, padded, outs, shifts)
            return outs
        scaled, is_both = self.column_scale[:, None] * padded, len(outs) == 2
        products = self.matrices.multiply(scaled, None if is_both else first)
        for out, product, multiple in zip(
            outs, products if is_both else [products], added, strict=False
        ):
            np.add(self.scale[:, None] * product, multiple * block, out=out)
        if shifts is not None and shifts.any():
            outs[0] -= shifts * outs[1]
        return outs

    def rows(self) -> Rows:
        """They are made anew for each call, since they take more room than `matrices`."""
        matrices, counts = self.matrices, self.matrices.counts
        if self._is_compiled:
            columns = np.empty(counts.sum(), np.int32)
            stiffness, mass = np.empty(len(columns)), np.empty(len(columns))
            vectors = self.scale, self.column_scale, self.wanted
            call(kernels.compiled, "scaled_rows", matrices, *vectors, columns, stiffness, mass)
        else:
            whole = matrices.expanded()
            factors = self.scale[whole.rows] * self.column_scale[whole.columns]
            stiffness, mass = (values * factors for values in whole.values.T)
            columns = self.wanted[whole.columns].astype(np.int32)
        on_diagonal = np.cumsum(counts) - counts + matrices.places_of(self.own_columns)
        stiffness[on_diagonal] += self.regularisation[0]
        mass[on_diagonal] += self.regularisation[1]
        return Rows(counts, columns, stiffness, mass)

    @cached_property
    def mass_diagonal(self) -> Floats:
        return self.diagonals[:, 1].real * (self.scale * self.scale) + self.regularisation[1]

    def row_magnitudes(self, rows: slice | Integers = slice(None)) -> Floats:
        return self._absolute_row_sums[rows]

    @cached_property
    def _absolute_row_sums(self) -> Floats:
        if self._is_compiled:
            sums = np.empty(self.local_size)
            call(kernels.compiled, "absolute_sums", self.matrices, self.column_scale, sums)
        else:
            whole = self.matrices.expanded()
            terms = np.abs(whole.values[:, 0]) * self.column_scale[whole.columns]
            sums = np.add.reduceat(terms, whole.starts[:-1])
        return self.scale * sums + self.regularisation[0]

    @property
    def _is_compiled(self) -> bool:
        return kernels.compiled is not None and self.dtype == np.float64

    def _with_ghosts(self, block: Floats) -> Floats:
        if self.comm.size == 1:
            return block
        padded = np.empty((len(self.wanted), block.shape[1]), block.dtype)
        if block.shape[1]:
            self._halo.fetch(np.ascontiguousarray(block), padded)
        return padded


def real_form(rows: Rows) -> Rows:
    """The rows of the real form of a complex pencil; see `Csr.real_form`."""
    counts, starts = rows.counts, range_starts(rows.counts)[:-1]
    upper = np.arange(len(rows.columns)) + np.repeat(starts, counts)
    lower = upper + np.repeat(counts, counts)

    def doubled(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        """Interleave the two real rows of each complex row. An item packs two real entries."""
        both = np.empty(2 * len(upper), first.dtype)
        both[upper], both[lower] = first, second
        return both

    pairs = np.repeat(2 * rows.columns.astype(np.int32, copy=False), 2)
    pairs[1::2] += 1
    # Viewed as one int64 or complex128, two adjacent entries are moved in a single assignment.
    columns = doubled(pairs.view(np.int64), pairs.view(np.int64)).view(np.int32)
    conjugates = (np.conj(values, dtype=np.complex128) for values in rows[2:])
    values = (doubled(each, 1j * each).view(np.float64) for each in conjugates)
    return Rows(2 * counts.repeat(2), columns, *values)
