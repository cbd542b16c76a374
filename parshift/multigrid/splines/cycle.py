"""The V-cycle for A − σM on a spline space, with σ below the spectrum.

Each level is smoothed once after its coarse correction, and only around the unknowns that the next
level lacks. The eigensolver takes as few steps with that as with a symmetric cycle, which also
smooths before the correction and costs over twice as much. Conjugate gradients need the symmetric
one. It is positive definite whenever the blocks of all levels are.

A complex pencil is smoothed in its real form, with both parts of an unknown in the same blocks.

Everything here is collective. The constants affect time alone.
"""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise

import numpy as np

from parshift.arrays import Floats, adjoint
from parshift.errors import ConvergenceError
from parshift.linalg.compiled import cache_aligned
from parshift.linalg.distributed_rows import DistributedRows
from parshift.linalg.sparse.kernels import Csr
from parshift.multigrid.splines import kernels
from parshift.multigrid.splines.levels import NO_LEVEL, Level, Transfer, coarsened
from parshift.multigrid.splines.schwarz import Schwarz, around_corners, cubes, one_block
from parshift.parallel import global_sum
from parshift.splines.pencil import SplinePencil

_COARSEST_SIZE, _LARGEST_BLOCK = 1000, 6000
"""In unknowns. Coarsening ends at the first. Separate parts of a shape are never joined, so it may
end sooner, and the coarsest level is then factored up to the second."""
_KEPT_SHARE = 0.5
"""A level is skipped if it has more than this share of the unknowns of the last one kept."""
_SMALL_SHARE, _SERIES_TERMS = 1 / 10, 5
"""Of the coarse correction: the most unknowns of its level, over the finest's, and its terms."""


class SplineCycle:
    """`levels` begin with the finest, whose unknowns are the pencil's times `pencil.scale`."""

    def __init__(self, pencil: SplinePencil) -> None:
        self.pencil, degree, mesh = pencil, pencil.space.degree, pencil.quadrature.elements.mesh
        pair = DistributedRows(pencil.comm, pencil.offsets, pencil.matrices, pencil.wanted)
        names = pencil.numbering.names.copy()
        names[~pencil.is_spline, 0] = NO_LEVEL
        level = Level(names, pair)
        self.levels, self.transfers = [level], list[Transfer]()
        transfer = Transfer()
        while level.size > _COARSEST_SIZE and max(mesh.shape) * 2.0**level.deepest > 1:
            level, step = coarsened(level, degree, is_last_use=level is not self.levels[-1])
            transfer = transfer.then(step)
            if level.size <= _COARSEST_SIZE or level.size < _KEPT_SHARE * self.levels[-1].size:
                self.levels.append(level)
                self.transfers.append(transfer)
                transfer = Transfer()
        if self.levels[-1].size > _LARGEST_BLOCK:
            raise ConvergenceError("the shape or its materials have too many parts for multigrid")
        periods = {axis: mesh.shape[axis] for axis in mesh.wrapped}
        is_divided = np.array(pencil.numbering.partition.shape[: mesh.dim]) > 1
        self._smoothers = []
        real_forms = [each.real_form() for each in self.levels]
        for fine, coarse in pairwise(real_forms):
            centres, blocks = cubes(fine, degree, coarse.deepest + 1, periods)
            if fine is real_forms[0] and pencil.comm.allreduce(not pencil.is_spline.all()):
                more = around_corners(fine, degree, pencil.numbering.names.repeat(pencil.parts, 0))
                centres, blocks = np.vstack([centres, more[0]]), Csr.stacked([blocks, more[1]])
            self._smoothers.append(Schwarz(fine, centres[:, is_divided], blocks))
        self._smoothers.append(Schwarz(real_forms[-1], *one_block(real_forms[-1])))
        self.shift = np.nan
        self.cycles = 0
        """How many have been applied on the finest level, each to a block of columns."""

    def set_shift(self, shift: float) -> bool:
        """Returns whether it is low enough for the cycle to be positive definite."""
        is_definite = all(each.factor(shift) for each in reversed(self._smoothers))
        self.shift = shift if is_definite else np.nan
        return is_definite

    def __call__(
        self,
        residuals: Floats,
        depth: int = 0,
        is_symmetric: bool = False,
        out: Floats | None = None,
    ) -> Floats:
        """About (A − σM)⁻¹ times a block: of the pencil, or else of the level at this depth."""
        self.cycles += not depth
        scale = 1.0 if depth else self.pencil.scale[:, None]
        result = np.empty_like(residuals) if out is None else out
        for columns, width in kernels.column_chunks(residuals.shape[1]):
            count = columns.stop - columns.start
            rhs = cache_aligned(len(result), self.pencil.parts * width).view(self.pencil.dtype)
            rhs[:, count:] = 0
            np.divide(residuals[:, columns], scale, out=rhs[:, :count])
            np.divide(
                self._cycle_in_real_form(rhs, depth, is_symmetric)[:, :count],
                scale,
                out=result[:, columns],
            )
        return result

    def coarse_correction(self, lift: float, weighted: Floats) -> Callable[[Floats], Floats]:
        """Some of what the cycle lacks of an inverse of A − σM − D, for `WIDTH` columns.

        D = `lift` (M − WWᵀ), where W is M times some orthonormal vectors. The correction is the
        start of Neumann's series BDB + BDBDB + …, with the symmetric cycle B of a small level. Like
        D, it is positive semidefinite.
        """
        sizes, scale = [level.size for level in self.levels], self.pencil.scale[:, None]
        depth = sum(size > _SMALL_SHARE * sizes[0] for size in sizes[:-1])
        transfer = reduce(Transfer.then, self.transfers[:depth], Transfer())
        level, weighted = self.levels[depth], transfer.restrict(weighted / scale)

        def correction(residuals: Floats) -> Floats:
            term = self._cycle_in_real_form(transfer.restrict(residuals / scale), depth, True)
            total = np.zeros_like(term)
            for _ in range(_SERIES_TERMS):
                image = level.apply_both(term)[1]
                image -= weighted @ global_sum(level.comm, adjoint(weighted) @ term)
                total += (term := self._cycle_in_real_form(lift * image, depth, True))
            return transfer.prolong(total) / scale

        return correction

    def _cycle_in_real_form(self, rhs: Floats, depth: int, is_symmetric: bool) -> Floats:
        if self.pencil.parts == 1:
            return self._cycle(rhs, depth, is_symmetric)
        real = cache_aligned(2 * len(rhs), rhs.shape[1])
        real[::2], real[1::2] = rhs.real, rhs.imag
        x = self._cycle(real, depth, is_symmetric)
        return np.asarray(x[::2] + 1j * x[1::2])

    def _cycle(self, rhs: Floats, depth: int, is_symmetric: bool) -> Floats:
        smoother, width = self._smoothers[depth], rhs.shape[1]
        residual, rhs = rhs, smoother.extended(rhs)
        x = cache_aligned(*rhs.shape)
        x[:] = 0
        if depth < len(self.transfers):
            if is_symmetric:
                smoother.sweep(x, rhs, backwards=True)
                residual = smoother.residual(x, rhs)
            transfer = self.transfers[depth]
            # A transfer takes the two parts of an unknown as one row.
            paired = -1, self.pencil.parts * width
            restricted = transfer.restrict(residual.reshape(paired)).reshape(-1, width)
            coarse = self._cycle(restricted, depth + 1, is_symmetric)
            x[smoother.own] += transfer.prolong(coarse.reshape(paired)).reshape(-1, width)
            smoother.update_ghosts(x)
        smoother.sweep(x, rhs, backwards=False)
        return x[smoother.own]
