"""Conjugate gradients for A − σM on the M-orthogonal complement of a block of Ritz vectors.

If the block holds the lowest modes, that operator is positive definite for every σ among them. The
preconditioner B need then only be symmetric and positive definite: a poor one costs steps, but
cannot make the iteration diverge. A direction of negative curvature shows a mode that the block
lacks. Each column has its own shift and its own recurrence, in single precision.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, column_products
from parshift.errors import ConvergenceError
from parshift.multigrid.coarsening import Coarsening, single
from parshift.multigrid.solvers import column_chunks
from parshift.parallel import global_sum
from parshift.stencil import kernels

Preconditioner: TypeAlias = Callable[[Floats, Floats], None]
"""Writes B r to a second block, in single precision and with A in its `Units`. Collective."""


class Complement:
    """Products on the complement of an M-orthonormal block, in their `Units`. Collective."""

    def __init__(self, grid: Coarsening, block: Floats) -> None:
        self.grid, self._comm = grid, grid.fine.comm
        self._block = single(block, grid.units.mass**-0.5)

    def weighted(self, vectors: Floats) -> Floats:
        """M vectors."""
        if not self.grid.fine.has_mass:
            return vectors
        return kernels.scaled_rows(self.grid.stencil.mass, vectors)

    def project(self, vectors: Floats) -> None:
        """Apply I − X Xᵀ M in place."""
        overlaps = global_sum(self._comm, self._block.T @ self.weighted(vectors))
        kernels.add_product(vectors, self._block, -overlaps)

    def negated_product(self, vectors: Floats, shifts: Floats, out: Floats) -> None:
        """out = −(A − σM) vectors, without a projection."""
        grid, scaled = self.grid, single(shifts, self.grid.units.eigenvalue)
        kernels.negated_product(grid.stencil, vectors, grid.fine.ghosts(vectors), scaled, out)

    def negated_lifted_product(
        self, column: Floats, shift: float, lifts: Floats, out: Floats
    ) -> None:
        """out = −(A − σM + M X diag(lifts) Xᵀ M) column, which is Hotelling's deflation."""
        self.negated_product(column, np.array([shift]), out)
        overlaps = global_sum(self._comm, self._block.T @ self.weighted(column))
        factors = single(lifts[:, None] * overlaps, self.grid.units.eigenvalue)
        out -= self.weighted(self._block @ factors)

    def products(self, *pairs: tuple[Floats, Floats]) -> Floats:
        """The inner products of the columns of each pair of blocks, in one reduction."""
        sums = global_sum(self._comm, [column_products(*pair) for pair in pairs])
        if not np.isfinite(sums).all():
            raise ConvergenceError("the iteration diverged")
        return sums


class TruncatedCG:
    """Solves the Jacobi-Davidson correction equation within a trust region. Collective.

    No correction is longer than the unit vector that it corrects, so the vectors stay independent.
    A direction of negative curvature is followed to that length, which draws the mode that is
    lacking into the block. Steihaug, SIAM J. Numer. Anal. 20 (1983) 626-637; Absil, Baker and
    Gallivan, J. Comput. Appl. Math. 189 (2006) 274-285.
    """

    method = "conjugate gradients"

    def __init__(self, grid: Coarsening, preconditioner: Preconditioner, highest: float) -> None:
        """No shift is above `highest`, so that a guard vector is not drawn to and fro by the modes
        just outside the block."""
        self._grid, self._preconditioner, self._highest = grid, preconditioner, highest

    def correct(
        self,
        block: Floats,
        residuals: Floats,
        shifts: Floats,
        scales: Floats,
        columns: Integers,
        cycles: Integers,
    ) -> None:
        """As `CorrectionSolver.correct`, with one step for each cycle."""
        space, units = Complement(self._grid, block), self._grid.units
        shifts = np.minimum(shifts, self._highest)
        # Each chunk reads the whole block for its projections, so few chunks are best.
        for chunk, width in column_chunks(self._grid.fine, columns, padded=block.shape[1] > 16):
            residual, direction, work, total = np.zeros((4, len(block), width), np.float32)
            kernels.take_columns(residuals, chunk, 1 / scales[chunk], residual)
            factors = scales[chunk] / units.stiffness
            room = np.resize(1 / (factors * math.sqrt(units.mass)), width)
            before = np.full(width, np.inf)
            for left in reversed(range(cycles[chunk].max())):
                self._preconditioner(residual, work)
                space.project(work)
                (energy,) = space.products((residual, work))
                is_live = (energy > 0) & (room > 0)
                kernels.blend(is_live * energy / before, direction, is_live, work)
                before = np.where(is_live, energy, np.inf)
                space.negated_product(direction, np.resize(shifts[chunk], width), work)
                negated, square = space.products(
                    (direction, work), (direction, space.weighted(direction))
                )
                size = np.sqrt(np.maximum(square, 1e-300))
                lengths = np.where(negated < 0, -energy / negated, np.inf)
                lengths = np.where(is_live, np.minimum(lengths, room / size), 0)
                room = np.where(lengths < room / size, room - lengths * size, 0)
                kernels.blend(1, total, lengths, direction)
                if left:
                    kernels.blend(1, residual, lengths, work)
            kernels.add_columns(block, chunk, -factors, total)
