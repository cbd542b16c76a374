"""A V-cycle for A - shift M, in single precision, with one shift for each column of a block.

Near an eigenvalue a coarse grid gets the sign and size of its correction wrong, so the modes
around the shifts are kept out of the coarsest solve. Those that the iteration still carries
are left to its Rayleigh-Ritz step. The others are corrected one by one, on the finest grid
that had them.
"""

from dataclasses import dataclass, field

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.differences import kernels
from parshift.parallel import global_sum
from parshift.shifted.direct import DirectSolver
from parshift.shifted.multigrid.coarsening import Coarsening, single

SWEEPS = 2
_NEGLIGIBLE_OFFSET = 0.15


@dataclass
class Level:
    """One coarsening, and what is known of the spectrum on its coarse side."""

    coarsening: Coarsening
    values: Floats
    """The modes that were not carried further up."""
    vectors: Floats
    uncertainty: float
    """How far those values may be from their places on the fine grids."""
    lag: float = 0.0
    """How far eigenvalues have drifted between this rung's coarse grid and the current grid."""
    _buffers: tuple[Floats, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        self.vectors = single(self.vectors, self.coarsening.units.mass**-0.5)

    def buffers(self, width: int) -> tuple[Floats, ...]:
        """A fine block and two coarse ones."""
        if not self._buffers or self._buffers[0].shape[1] != width:
            grids = (self.coarsening.fine, self.coarsening.coarse, self.coarsening.coarse)
            self._buffers = tuple(
                np.empty((pencil.local_size, width), np.float32) for pencil in grids
            )
        return self._buffers


class VCycle:
    """Collective. It starts with the coarsest grid alone; `rungs` are appended, finest last."""

    def __init__(
        self, coarsest: DirectSolver, window: Floats, sweeps: int = SWEEPS, reach: float = 0.0
    ) -> None:
        """`window` holds the coarsest grid's modes within `reach` of the shift factored there."""
        self._reach = reach
        self.rungs: list[Level] = []
        self.sweeps = sweeps
        self._coarsest = coarsest
        self._window = window

    @property
    def top(self) -> Coarsening:
        return self.rungs[-1].coarsening

    def improve(self, x: Floats, rhs: Floats, shifts: Floats, level: int = -1) -> None:
        """One cycle on (A - shift M) x = rhs, with A and M in the coarsening's units."""
        level %= len(self.rungs)
        rung = self.rungs[level]
        grid = rung.coarsening
        lag = self.rungs[level + 1].lag if level + 1 < len(self.rungs) else 0.0
        scaled = single(shifts - lag, grid.units.eigenvalue)
        work, coarse_rhs, coarse_x = rung.buffers(x.shape[1])

        self._smooth(grid, x, rhs, scaled)
        kernels.defect(grid.stencil, x, grid.fine.ghosts(x), scaled, rhs, work)
        grid.restrict(work, coarse_rhs)
        if level:
            coarse_x.fill(0)
            self.improve(coarse_x, coarse_rhs, shifts, level - 1)
        else:
            coarse_x[:] = self._solve_coarsest(coarse_rhs, shifts - rung.lag)
        self._correct_dropped_modes(rung, coarse_x, coarse_rhs, shifts)
        grid.interpolate(coarse_x, work)
        x += work
        self._smooth(grid, x, rhs, scaled)

    def _smooth(self, grid: Coarsening, x: Floats, rhs: Floats, shifts: Floats) -> None:
        """Red-black Gauss-Seidel, whose result does not depend on the partition."""
        for rows in grid.colours * self.sweeps:
            kernels.relax(grid.stencil, rows, x, grid.fine.ghosts(x), shifts, rhs)

    @staticmethod
    def _correct_dropped_modes(rung: Level, x: Floats, rhs: Floats, shifts: Floats) -> None:
        if len(rung.values):
            grid = rung.coarsening
            gaps = (rung.values[:, None] + rung.lag - shifts) / grid.units.eigenvalue
            least = rung.uncertainty / grid.units.eigenvalue
            weights = global_sum(grid.fine.comm, rung.vectors.T @ rhs)
            kernels.add_product(x, rung.vectors, weights * gaps / np.maximum(gaps**2, least**2))

    def _solve_coarsest(self, rhs: Floats, shifts: Floats) -> Floats:
        """Outside the window, (A - shift M)^-1 by two terms of a series about the one factored."""
        solver, pencil = self._coarsest, self._coarsest.pencil
        rhs = rhs.astype(np.float64) * self.top.units.stiffness
        rhs -= pencil.apply_mass(self._window @ global_sum(pencil.comm, self._window.T @ rhs))
        first = self._deflated(solver.solve(rhs))
        offsets = shifts - solver.shift
        if np.abs(offsets).max() < _NEGLIGIBLE_OFFSET * self._reach:
            return first
        solution: Floats = first + offsets * self._deflated(solver.solve(pencil.apply_mass(first)))
        return solution

    def _deflated(self, block: Floats) -> Floats:
        return block - self._window @ self._coarsest.pencil.gram(self._window, block)
