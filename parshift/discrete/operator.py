"""The distributed pencil (A, M) of one grid, and its inner product."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from parshift.arrays import Floats, Integers
from parshift.discrete import kernels
from parshift.discrete.exchange import Exchange, row_offsets
from parshift.parallel import largest, smallest, total

WALL = -1
"""The global number that stands for a neighbour beyond the boundary."""
_BATCH = 1 << 14


class Operator:
    """A is a symmetric stencil and M a positive diagonal; neither carries the cell volume.

    Blocks are arrays (local unknowns, columns). Everything here is collective.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        spacing: tuple[float, ...],
        indices: Integers,
        stencil: kernels.Stencil,
    ) -> None:
        """`indices` is (axes, local unknowns); the stencil names neighbours by global number."""
        self.comm = comm
        self.spacing = spacing
        self.indices = indices
        self.local_size: int = indices.shape[1]
        self.offsets = row_offsets(comm, self.local_size)
        self.size = int(self.offsets[-1])
        self.first_row = int(self.offsets[comm.rank])
        self.ghost_rows, neighbours = self._localise(stencil.neighbours)
        self.wall = self.local_size + len(self.ghost_rows)
        self.stencil = kernels.Stencil(
            neighbours, stencil.conductance, stencil.potential, stencil.mass
        )
        self.mass = stencil.mass
        self.potential = stencil.potential
        self.has_mass: bool = comm.allreduce(bool((self.mass != 1).any()), op=MPI.LOR)
        self.has_potential: bool = comm.allreduce(bool(self.potential.any()), op=MPI.LOR)
        # The mark of a radial problem, on any of its grids: an edge that conducts nothing.
        self.has_centre: bool = comm.allreduce(
            self.dim == 1 and not stencil.conductance[0].all(), op=MPI.LOR
        )
        self._halo = Exchange(comm, self.offsets, self.ghost_rows)

    def _localise(self, neighbours: Integers) -> tuple[Integers, Integers]:
        flat = neighbours.reshape(-1)
        foreign = np.flatnonzero(
            (flat < self.first_row) | (flat >= self.first_row + self.local_size)
        )
        numbers = flat[foreign]
        ghosts = np.unique(numbers[numbers != WALL]).astype(np.int64)
        local = (flat - self.first_row).astype(np.int32, copy=False)
        slots = np.where(numbers == WALL, len(ghosts), np.searchsorted(ghosts, numbers))
        local[foreign] = self.local_size + slots
        return ghosts, local.reshape(neighbours.shape)

    @property
    def dim(self) -> int:
        return len(self.spacing)

    def batches(self) -> list[slice]:
        """The local rows in pieces whose temporary arrays stay in the cache. Rank-local."""
        return [slice(start, start + _BATCH) for start in range(0, self.local_size, _BATCH)]

    def ghosts(self, block: NDArray[Any], wall: float = 0) -> NDArray[Any]:
        """The neighbouring ranks' rows of a block, followed by the row beyond the boundary."""
        copies = np.empty((len(self.ghost_rows) + 1, *block.shape[1:]), dtype=block.dtype)
        copies[-1] = wall
        self._halo.fetch(block, copies)
        return copies

    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        """(A - shift M) block, with one shift for all columns or one each."""
        block = np.ascontiguousarray(block, dtype=np.float64)
        out = np.empty_like(block) if out is None else out
        if block.shape[1]:
            each = np.full(block.shape[1], shifts, dtype=np.float64)
            kernels.apply(self.stencil, block, self.ghosts(block), each, out)
        return out

    def weigh(self, block: Floats) -> Floats:
        """M block; the block itself where M is the identity."""
        return self.mass[:, None] * block if self.has_mass else block

    def gram(self, left: Floats, right: Floats) -> Floats:
        return total(self.comm, left.T @ self.weigh(right))

    def residual_norms(self, block: Floats, values: Floats) -> Floats:
        """||A x - value M x|| / ||M x|| for each column."""
        return self.relative_norms(self.apply(block, values), block)

    def relative_norms(self, residuals: Floats, block: Floats) -> Floats:
        """||residual|| / ||M x|| for each column, in one reduction."""
        squares = total(self.comm, [column_squares(residuals), column_squares(self.weigh(block))])
        norms: Floats = np.sqrt(squares[0] / squares[1])
        return norms

    def diagonal(self) -> Floats:
        diagonal: Floats = self.stencil.conductance.sum(axis=0) + self.potential
        return diagonal

    @cached_property
    def lower_bound(self) -> float:
        """No eigenvalue is this low."""
        return smallest(self.comm, self.potential / self.mass) if self.has_potential else 0.0

    @cached_property
    def upper_bound(self) -> float:
        """No eigenvalue is higher, by Gershgorin's theorem."""
        conductance, potential, mass = self.stencil.conductance, self.potential, self.mass
        bounds = [
            np.max((2 * conductance[:, rows].sum(axis=0) + potential[rows]) / mass[rows])
            for rows in self.batches()
        ]
        return largest(self.comm, bounds)

    @cached_property
    def rounding(self) -> float:
        """About the residual norm that rounding leaves; `rounding.py` has it for given vectors.

        Huge diagonal entries, at short cut edges, in a hard wall of potential or where the
        density is tiny, don't count: a low eigenfunction has as little weight there.
        """
        conductance = self.stencil.conductance
        stiffest = largest(self.comm, [conductance[:, r].min(axis=0).max() for r in self.batches()])
        density = float(total(self.comm, self.mass.sum())) / self.size
        size = 4 * self.dim * stiffest / density + abs(self.lower_bound)
        return float(np.finfo(np.float64).eps) * size


def column_squares(block: Floats) -> Floats:
    """Each column's sum of squares over the local rows."""
    return column_products(block, block)


def column_products(left: Floats, right: Floats) -> Floats:
    """Each column's inner product over the local rows."""
    width = left.shape[1]
    # Folding rows together gives numpy a long inner loop.
    fold = max(1, 512 // max(width, 1))
    bulk = len(left) // fold * fold
    shape = (bulk // fold, fold * width)
    folded = np.einsum("ij,ij->j", left[:bulk].reshape(shape), right[:bulk].reshape(shape))
    sums: Floats = folded.reshape(fold, width).sum(axis=0, dtype=np.float64)
    return sums + (left[bulk:] * right[bulk:]).sum(axis=0)
