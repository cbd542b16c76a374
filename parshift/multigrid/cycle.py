"""The multigrid V-cycle for A − σM, in single precision, with a shift σ for each column.

Red-black Gauss-Seidel smooths before and after the coarse-grid correction x ← x + α P e, where
(A_c − σM_c) e = R (b − (A − σM) x). Trottenberg, Oosterlee and Schüller, Multigrid, 2001. The
length α is 1, except on the finest grid in a cycle that follows another on the same equation.

For a mode whose eigenvalue is near σ, a coarse grid gets the size and even the sign of e wrong. So,
by a rule of ours, a window of modes around the shifts is deflated from the coarsest solve. Those
still in the eigensolver's block are left to its Rayleigh-Ritz step. Each other mode (λ, v) adds
v vᵀ r / (λ − σ) to e on the finest grid where it is known.

The constants affect time alone.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, column_products, column_squares
from parshift.errors import InputError
from parshift.linalg.factor import Factor
from parshift.multigrid.coarsening import Coarsening, single
from parshift.multigrid.smoother import System
from parshift.parallel import global_sum
from parshift.stencil import kernels

COARSEST_PREFIX = "mg_coarse_"
"""Of the PETSc options for the coarsest grid's factors."""
_SWEEPS, _MOST_SWEEPS = 2, 100
"""Before and after each correction. More make a cycle dearer, and fewer cycles necessary."""
_LONGEST_STEP = 1.3
"""The largest factor on a coarse-grid correction, and the reciprocal of the least."""
_NEGLIGIBLE_OFFSET = 0.15
"""In window radii. Shifts this near the factored one do without a second coarsest solve."""


@dataclass
class Level:
    """One coarsening, and the modes of its coarse grid that were dropped from the block there."""

    coarsening: Coarsening
    values: Floats
    vectors: Floats
    uncertainty: float
    """How far those values may be from the fine grid's. It limits 1 / (λ − σ)."""
    drift: float = 0.0
    """The mean change of the eigenvalues from this coarse grid to the cycle's finest grid."""
    _buffers: tuple[Floats, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        self.vectors = single(self.vectors, self.coarsening.units.mass**-0.5)

    @classmethod
    def plain(cls, coarsening: Coarsening) -> "Level":
        """One that holds no modes."""
        return cls(coarsening, np.empty(0), np.empty((0, 0)), 0.0)

    def buffers(self, width: int) -> tuple[Floats, ...]:
        """A fine block and two coarse ones."""
        if not self._buffers or self._buffers[0].shape[1] != width:
            grids = (self.coarsening.fine, self.coarsening.coarse, self.coarsening.coarse)
            self._buffers = tuple(np.empty((g.local_size, width), np.float32) for g in grids)
        return self._buffers

    def correct_dropped_modes(self, x: Floats, rhs: Floats, shifts: Floats) -> None:
        if len(self.values):
            unit = self.coarsening.units.eigenvalue
            gaps = (self.values[:, None] + self.drift - shifts) / unit
            least = self.uncertainty / unit
            weights = global_sum(self.coarsening.fine.comm, self.vectors.T @ rhs)
            kernels.add_product(x, self.vectors, weights * gaps / np.maximum(gaps**2, least**2))


class VCycle:
    """Collective. It starts with the coarsest grid alone; `levels` are appended, finest last."""

    def __init__(
        self,
        coarsest: Factor,
        deflated: Floats | None = None,
        radius: float = math.inf,
        symmetric: bool = False,
    ) -> None:
        """`deflated` holds the coarsest grid's modes within `radius` of its factored shift.

        A `symmetric` cycle smooths in the reverse order after the correction. It is then positive
        definite if the coarsest solve is, and the diagonals are positive, whatever the shifts.
        """
        self.levels: list[Level] = []
        self.sweeps = PETSc.Options().getInt("mg_levels_ksp_max_it", _SWEEPS)
        if not 0 < self.sweeps <= _MOST_SWEEPS:
            raise InputError(
                f"-mg_levels_ksp_max_it must be 1 to {_MOST_SWEEPS}, not {self.sweeps}"
            )
        self._coarsest = coarsest
        self._deflated = np.empty((coarsest.pencil.local_size, 0)) if deflated is None else deflated
        self._radius = radius
        self._symmetric = symmetric
        self._last_correction: tuple[Floats, Floats]

    @property
    def finest(self) -> Coarsening:
        return self.levels[-1].coarsening

    def improve(
        self, x: Floats, rhs: Floats, shifts: Floats, from_zero: bool, index: int = -1
    ) -> None:
        """One cycle on (A − σM) x = rhs from `levels[index]`, with A and M in their `Units`.

        With `from_zero`, x need not be initialised.
        """
        index %= len(self.levels)
        level = self.levels[index]
        coarsening = level.coarsening
        # On each grid, the shifts keep their place among that grid's own eigenvalues.
        drift = self.levels[index + 1].drift if index + 1 < len(self.levels) else 0.0
        scaled = single(shifts - drift, coarsening.units.eigenvalue)
        work, coarse_rhs, coarse_x = level.buffers(x.shape[1])
        system = System(x, rhs, scaled, work)

        coarsening.descend(system, self.sweeps, from_zero, coarse_rhs)
        if index:
            self.improve(coarse_x, coarse_rhs, shifts, True, index - 1)
        else:
            coarse_x[:] = self._solve_coarsest(coarse_rhs, shifts - level.drift)
        level.correct_dropped_modes(coarse_x, coarse_rhs, shifts)
        if level is self.levels[-1] and not self._symmetric:
            self._scale(coarse_x, is_first=from_zero)
        coarsening.ascend(system, self.sweeps, self._symmetric, coarse_x)

    def _scale(self, correction: Floats, is_first: bool) -> None:
        """Lengthen or shorten each column's correction, by how far the last one fell short.

        At a re-entrant corner, a coarse grid is too stiff by a steady factor, which more smoothing
        does not change. This is the step of Barzilai and Borwein, IMA J. Numer. Anal. 8 (1988).
        """
        lengths = np.ones(correction.shape[1])
        if not is_first:
            last, lengths = self._last_correction
            products = [column_products(last, correction), column_squares(last)]
            overlaps, squares = global_sum(self.finest.fine.comm, products)
            lengths = lengths * squares / np.maximum(squares - overlaps, 1e-300)
            lengths = np.clip(lengths, 1 / _LONGEST_STEP, _LONGEST_STEP)
        self._last_correction = correction.copy(), lengths
        if not is_first:
            kernels.blend(0, correction, lengths, self._last_correction[0])

    def _solve_coarsest(self, rhs: Floats, shifts: Floats) -> Floats:
        """(A − σM)⁻¹ ≈ S + (σ − τ) S M S, where S = (A − τM)⁻¹ is factored: a Neumann series."""
        solver, pencil, modes = self._coarsest, self._coarsest.pencil, self._deflated

        def deflated_solve(block: Floats) -> Floats:
            solution = solver.solve(block, allow_unpivoted=True)
            return solution - modes @ pencil.gram(modes, solution)

        rhs = rhs.astype(np.float64) * self.finest.units.stiffness
        rhs -= pencil.apply_mass(modes @ global_sum(pencil.comm, modes.T @ rhs))
        first, offsets = deflated_solve(rhs), shifts - solver.shift
        if np.abs(offsets).max() < _NEGLIGIBLE_OFFSET * self._radius:
            return first
        both: Floats = first + offsets * deflated_solve(pencil.apply_mass(first))
        return both
