"""The block that the nested iteration carries up the grids, and its shifted steps on one grid."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Integers, Mask, column_products
from parshift.discretization.differences import kernels
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.ritz import rayleigh_ritz
from parshift.parallel import global_sum
from parshift.shifted.multigrid.coarsening import Coarsening, single
from parshift.shifted.multigrid.inexact import MultigridSolver, chunk_width

_log = logging.getLogger("parshift")
_GUARD_WEIGHT = 1e-2


@dataclass(frozen=True)
class GapBounds:
    """Every eigenvalue outside the block is expected below `floor` or above `ceiling`."""

    floor: float
    ceiling: float

    def encloses(self, interval: tuple[float, float] | None) -> bool:
        return interval is not None and self.floor < interval[0] and interval[1] < self.ceiling

    def distances(self, values: Floats) -> Floats:
        distances: Floats = np.minimum(values - self.floor, self.ceiling - values)
        return distances


class RitzBlock:
    """A coarse window interpolated to the next grid, and improved there. Collective."""

    def __init__(self, coarse: SpectralWindow, forecast: Floats, grid: Coarsening) -> None:
        self.pencil = grid.fine
        self.below = coarse.below
        self._residual_unit = math.sqrt(grid.units.mass)
        self.values, self._coarse_values = forecast, coarse.values
        self.vectors = _interpolate(grid, coarse.vectors)
        self._ancestry: Floats = np.eye(len(coarse))
        self._residuals = np.empty_like(self.vectors)
        self._measure()

    @property
    def window(self) -> SpectralWindow:
        return SpectralWindow(self.values, self.vectors, self.below)

    def drifts(self) -> Floats:
        """How far each coarse mode has moved, followed by its vector rather than its place."""
        shares = self._ancestry**2
        drifts: Floats = shares @ self.values / shares.sum(axis=1) - self._coarse_values
        return drifts

    def forecast(self) -> Floats:
        """The values on the next grid, if they converge as h^2. They are its first shifts."""
        shares = self._ancestry**2
        origins = self._coarse_values @ shares / shares.sum(axis=0)
        values: Floats = self.values + (self.values - origins) / 4
        return values

    @property
    def norm_ratios(self) -> Floats | float:
        """Each of `norms` over the residual's norm in M^-1, which bounds a value's error."""
        pencil = self.pencil
        if not pencil.has_mass:
            return 1.0
        squares = global_sum(
            pencil.comm, column_products(self._residuals, self._residuals / pencil.mass[:, None])
        )
        ratios: Floats = self.norms / np.maximum(np.sqrt(squares), 1e-300)
        return ratios

    def step(self, solver: MultigridSolver, active: Mask, wanted: Mask, cycles: int) -> None:
        """One inexact shifted step on the active columns, then Rayleigh-Ritz on all."""
        # A guard next to a mode that was dropped can't converge, and must not hold up a KSP.
        sizes = np.maximum(self.norms, 1e-3 * self.pencil.rounding) / np.where(
            wanted, 1, _GUARD_WEIGHT
        )
        sizes *= self._residual_unit
        columns = np.flatnonzero(active)
        solver.correct(self.vectors, self._residuals, self.values, sizes, columns, cycles)
        before = self.values
        middle = float(before[len(before) // 2])
        self.values, rotation = rayleigh_ritz(self.pencil, self.vectors, middle, self._residuals)
        self._ancestry = self._ancestry @ rotation
        self._measure()
        _log.debug(
            "%d unknowns: %d of %d columns, %s, residual %.2e",
            *(self.pencil.size, len(columns), len(before)),
            "Krylov" if solver.krylov else f"{cycles} cycles",
            self.norms[wanted].max(initial=0),
        )

    def _measure(self) -> None:
        self.pencil.apply(self.vectors, self.values, out=self._residuals)
        self.norms = self.pencil.relative_norms(self._residuals, self.vectors)


def _interpolate(grid: Coarsening, coarse: Floats) -> Floats:
    fine = np.empty((grid.fine.local_size, coarse.shape[1]))
    unit = grid.units.mass**-0.5
    # Scaled so that the norm stays 1 over more nodes.
    growth = math.sqrt(math.prod(grid.fine.spacing) / math.prod(grid.coarse.spacing))
    columns: Integers = np.arange(coarse.shape[1])
    while len(columns):
        width = chunk_width(grid.fine, len(columns))
        chunk, columns = columns[:width], columns[width:]
        work = np.empty((len(fine), width), dtype=np.float32)
        grid.interpolate(single(coarse[:, np.resize(chunk, width)], unit), work)
        factors = np.full(len(chunk), unit * growth)
        slots = np.arange(len(chunk))
        kernels.move_columns(work.astype(np.float64), slots, fine, chunk, factors, add=False)
    return fine
