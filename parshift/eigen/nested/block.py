"""The block of Ritz vectors on one grid, and the Jacobi-Davidson step that improves it.

For each Ritz pair (θ, x) of the block X, a step solves the correction equation

    (I − M X Xᵀ) (A − θM) (I − X Xᵀ M) t = −(A − θM) x

approximately, replaces x by x + t, and applies Rayleigh-Ritz to the new block. The search space
does not grow. Sleijpen and van der Vorst, SIAM J. Matrix Anal. Appl. 17 (1996) 401-425.

The constants affect time alone, unless they say otherwise.
"""

import logging
import math
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from parshift.arrays import Floats, Integers, Mask, column_products, symmetric_eigenpairs
from parshift.eigen.nested.hierarchy import Budget
from parshift.eigen.pairs import SpectralWindow, deciding_interval
from parshift.eigen.ritz import rayleigh_ritz
from parshift.eigen.tolerances import RESIDUAL_SAFETY, SAME_EIGENVALUE, VALUE_ERROR, Tolerances
from parshift.linalg.pencil import EPS
from parshift.multigrid.coarsening import Coarsening, single
from parshift.multigrid.conjugate_gradients import TruncatedCG
from parshift.multigrid.solvers import CorrectionSolver, column_chunks
from parshift.parallel import global_sum, on_root
from parshift.problem.selection import Selection
from parshift.stencil import kernels
from parshift.stencil.pencil import StencilPencil

_log = logging.getLogger("parshift")
_GUARD_WEIGHT = 1e-2
"""Of a guard vector in the Krylov method's norm. One next to a mode outside the block cannot
converge, and with full weight it would hold up the wanted ones."""
_GUARD_COUPLING = 0.25
"""The limit on the sum in `reductions_needed`. Theory asks for 1, but the gaps are estimates.
More could let a wanted mode pass for a guard vector."""
SECOND_ORDER_RATIO = 1 / 4
"""Of an eigenvalue's changes from grid to grid, where it converges at second order."""
_LEAST_COSINE = 0.7
"""A direction of the block is replaced if its cosine with the stored vectors is above this."""
_CHEAP_GRID_SHARE = 1 / 8
"""Of the finest grid's unknowns."""
_CLUSTER_ROOM = 3
"""Cluster widths added at each end of the wanted interval, to take in every copy of a value."""


class BlockStore(Protocol):
    """Keeps the block on the finest grid for a later run. Collective."""

    def stored(self) -> Floats | None:
        """The M-orthonormal vectors that an earlier run left, if there are any."""

    def offer(self, vectors: Floats) -> None:
        """Store them, if that is worth its cost."""


class GapBounds(NamedTuple):
    """Every eigenvalue that is not in the block is expected below `lower` or above `upper`."""

    lower: float
    upper: float

    def gaps(self, values: Floats) -> Floats:
        """The distance from each value to the eigenvalues outside the block."""
        return np.asarray(np.maximum(np.minimum(values - self.lower, self.upper - values), 0))


class RitzBlock:
    """Approximate eigenpairs on the fine grid of a coarsening. Collective."""

    def __init__(self, coarsening: Coarsening, start: SpectralWindow) -> None:
        """The vectors need not be orthonormal, and the values may be guesses."""
        self.pencil = coarsening.fine
        self.values, self.vectors, self.below = start.values, start.vectors, start.below
        self._residual_unit = math.sqrt(coarsening.units.mass)
        self._residuals = np.empty_like(self.vectors)
        self.residual_norms: Floats = np.empty(0)

    @property
    def window(self) -> SpectralWindow:
        return SpectralWindow(self.values, self.vectors, self.below)

    def reductions_needed(
        self, tolerances: Tolerances, wanted: tuple[float, float], bounds: GapBounds
    ) -> Floats:
        """For each column, the factor by which its residual r must still fall.

        A wanted pair must meet the tolerance, and its Kato-Temple bound r² / gap must meet
        `VALUE_ERROR`. A guard vector need only be shown to lie outside the wanted interval. By
        Sylvester's law, the guards' coupling to modes outside the block moves no eigenvalue across
        an end of that interval while Σ r² / (distance to the end × the end's gap) < 1.
        """
        values, norms, ratios = self.values, self.residual_norms, self._norm_ratios()
        for_value = np.sqrt(VALUE_ERROR * tolerances.scales(values) * bounds.gaps(values)) * ratios
        limits = np.minimum(RESIDUAL_SAFETY * tolerances.residual_limits(values), for_value)
        limits = tolerances.attainable(np.maximum(limits, tolerances.floor), self.vectors, norms)
        excess = norms / limits

        distances = np.maximum(wanted[0] - values, values - wanted[1])
        terms = (norms / ratios) ** 2 / (distances * bounds.gaps(np.array(wanted)).min())
        terms[(distances <= 0) | (excess <= 1)] = 0
        total = terms.sum()
        allowed = math.inf if total <= _GUARD_COUPLING else _GUARD_COUPLING / (terms > 0).sum()
        return np.where(distances <= 0, excess, np.minimum(excess, np.sqrt(terms / allowed)))

    def _norm_ratios(self) -> Floats | float:
        """`residual_norms` over √(rᵀ M⁻¹ r), the norm that bounds a Ritz value's error."""
        pencil, residuals = self.pencil, self._residuals
        if not pencil.has_mass:
            return 1.0
        local = column_products(residuals, residuals / pencil.mass[:, None])
        squares = global_sum(pencil.comm, local)
        ratios: Floats = self.residual_norms / np.maximum(np.sqrt(squares), 1e-300)
        return ratios

    def step(self, solver: CorrectionSolver | TruncatedCG, cycles: Integers, wanted: Mask) -> None:
        """A Jacobi-Davidson correction with these V-cycles for each column, then Rayleigh-Ritz."""
        pencil, columns = self.pencil, np.flatnonzero(cycles)
        # Columns that are solved together take as many cycles as the slowest of them.
        columns = columns[np.argsort(-cycles[columns], kind="stable")]
        # Residuals are divided by their norms for the solve, and a norm may be zero.
        scales = np.maximum(self.residual_norms, EPS * pencil.rounding)
        scales = scales / np.where(wanted, 1, _GUARD_WEIGHT) * self._residual_unit
        solver.correct(self.vectors, self._residuals, self.values, scales, columns, cycles)
        self.rayleigh_ritz()
        _log.debug(
            "%d unknowns: %d of %d columns by %s, %d cycles, residual %.2e",
            *(pencil.size, len(columns), len(cycles), solver.method, cycles.sum()),
            self.residual_norms[wanted].max(initial=0),
        )

    def extend(self, more: Floats) -> None:
        """Take in vectors that are independent of the block."""
        pencil, more = self.pencil, more.astype(np.float64)
        for _ in range(2):
            more -= self.vectors @ pencil.gram(self.vectors, more)
            gram = pencil.gram(more, more)
            squares, axes = on_root(pencil.comm, partial(symmetric_eigenpairs, gram))
            more = more @ (axes / np.sqrt(np.maximum(squares, EPS * squares[-1])))
        self.vectors = np.hstack([self.vectors, more])
        self._residuals = np.empty_like(self.vectors)
        self.rayleigh_ritz()

    def adopt(self, better: Floats) -> bool:
        """Replace each direction of the block that lies near the span of M-orthonormal vectors.

        The block keeps its size, so it holds the same modes. Returns whether all were replaced.
        """
        pencil, vectors = self.pencil, self.vectors
        overlaps = pencil.gram(better, vectors)
        near, cosines, own = on_root(pencil.comm, lambda: np.linalg.svd(overlaps, False))
        count = np.count_nonzero(cosines > _LEAST_COSINE)
        near, own = near[:, :count], own[:count]
        vectors -= np.matmul(vectors, own.T @ own, out=self._residuals)
        vectors += np.matmul(better, near @ own, out=self._residuals)
        self.rayleigh_ritz()
        return count == len(self.values)

    def rayleigh_ritz(self) -> Floats:
        """Returns the rotation."""
        middle = float(self.values[len(self.values) // 2])
        self.values, rotation = rayleigh_ritz(self.pencil, self.vectors, middle)
        self._update_residuals()
        return rotation

    def _update_residuals(self) -> None:
        self.residual_norms = self.pencil.residual_norms(self.vectors, self.values, self._residuals)


class TrackedBlock(RitzBlock):
    """A coarse grid's eigenvectors on the next grid. It knows which Ritz vector each became."""

    def __init__(self, coarse: SpectralWindow, shifts: Floats, coarsening: Coarsening) -> None:
        """`shifts` stand in for the Ritz values in the first step."""
        vectors = interpolated(coarsening, coarse.vectors, shifts, 0)
        super().__init__(coarsening, SpectralWindow(shifts, vectors, coarse.below))
        self._coarse_values = coarse.values
        # Entry (i, j) is the coefficient of the corrected coarse vector i in the Ritz vector j.
        self._rotation: Floats = np.eye(len(coarse))
        self._update_residuals()

    def rayleigh_ritz(self) -> Floats:
        rotation = super().rayleigh_ritz()
        self._rotation = self._rotation @ rotation
        return rotation

    def drifts(self) -> Floats:
        """Each mode's value here less its coarse one. Vectors match them, as the order changes."""
        shares = self._rotation**2
        drifts: Floats = shares @ self.values / shares.sum(axis=1) - self._coarse_values
        return drifts

    def extrapolated_values(self) -> Floats:
        """λ(h/2) ≈ λ(h) + (λ(h) − λ(2h)) / 4, for second-order convergence."""
        shares = self._rotation**2
        coarse_values = self._coarse_values @ shares / shares.sum(axis=0)
        values: Floats = self.values + SECOND_ORDER_RATIO * (self.values - coarse_values)
        return values


def cycles_needed(reductions: Floats, rate: float, most: int) -> Integers:
    """For each column, if a cycle leaves this share of its residual."""
    cycles = np.ceil(np.log(np.maximum(reductions, 1)) / -math.log(rate))
    return np.asarray(np.minimum(cycles, most), dtype=np.int64)


def interpolated(coarsening: Coarsening, coarse: Floats, shifts: Floats, sweeps: int) -> Floats:
    """A coarse block on the fine grid, after some sweeps on (A − σM) x = 0. Collective."""
    pencil, unit = coarsening.fine, coarsening.units.mass**-0.5
    fine = np.zeros((pencil.local_size, coarse.shape[1]))
    # This keeps xᵀ M x near 1 over more nodes.
    scale = math.sqrt(math.prod(pencil.spacing) / math.prod(coarsening.coarse.spacing))
    for chunk, width in column_chunks(pencil, np.arange(coarse.shape[1])):
        part, work = (np.empty((len(each), width), np.float32) for each in (coarse, fine))
        kernels.take_columns(coarse, chunk, np.full(len(chunk), 1 / unit), part)
        coarsening.interpolate(part, work)
        if sweeps:
            scaled = single(np.resize(shifts[chunk], width), coarsening.units.eigenvalue)
            coarsening.smoother.gauss_seidel(work, scaled, sweeps)
        kernels.add_columns(fine, chunk, np.full(len(chunk), unit * scale), work)
    return fine


class Target(NamedTuple):
    """The selection, the grid on which it is wanted, and what all attempts at it share."""

    fine: StencilPencil
    selection: Selection
    tolerances: Tolerances
    budget: Budget
    blocks: BlockStore | None

    def resume(self, block: RitzBlock) -> bool:
        """Adopt any stored vectors, and say whether they make the first step needless."""
        stored = self.blocks.stored() if self.blocks and block.pencil is self.fine else None
        return stored is not None and block.adopt(stored)

    def offer(self, block: RitzBlock) -> None:
        if self.blocks and block.pencil is self.fine:
            self.blocks.offer(block.vectors)

    def is_cheap(self, grid: StencilPencil) -> bool:
        """Whether a coarse grid is so small that more steps on it hardly count."""
        return grid.size < _CHEAP_GRID_SHARE * self.fine.size

    def interval(self, window: SpectralWindow) -> tuple[float, float] | None:
        """The wanted interval: the deciding interval, less any part below the whole spectrum."""
        interval = deciding_interval(window, self.selection, self.tolerances)
        if interval is None:
            return None
        low, high = (max(end, self.fine.lower_bound) for end in interval)
        if window.below == 0 and len(window):
            low = min(max(low, float(window.values[0])), high)
        room = _CLUSTER_ROOM * SAME_EIGENVALUE * self.tolerances.scale(low, high)
        return low - room, high + room
