"""The resolvent v ↦ (A − σM)⁻¹ M v at any real shift σ.

It factors A − σM, with one step of iterative refinement where that is needed. On a large grid it
uses FGMRES preconditioned by multigrid; if that stalls, it drops the coarsest grid and tries
again. The constants affect time and memory alone, unless they say otherwise.
"""

import logging
import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.eigen.nested.hierarchy import Hierarchy
from parshift.eigen.pairs import WeylEstimate
from parshift.eigen.tolerances import ROUNDING_MARGIN, Tolerances
from parshift.errors import ConvergenceError
from parshift.linalg.cost import (
    QUICK_SECONDS,
    factor_cost,
    factorization_fits,
    require_factor_memory,
)
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import MOST_SHIFTS_TRIED, UnusableShift
from parshift.linalg.pencil import Pencil
from parshift.multigrid.coarsening import Coarsening, can_coarsen
from parshift.multigrid.cost import multigrid_bytes
from parshift.multigrid.solvers import RESTART, AccurateSolver
from parshift.parallel import global_max
from parshift.problem.selection import Nearest

_log = logging.getLogger("parshift")

_SLOW_FACTOR_SECONDS = 2.0
"""A factorisation that is predicted to take longer gives way to multigrid."""
_COARSENING_RATIO = 50
"""Coarsening stops at a grid that is quick to factor and has this many times fewer unknowns."""
_CLEARANCE_ROUNDINGS, _MOST_CLEARANCE = 1e5, 1e-6
"""The clearance from an eigenvalue, in rounding errors, and its cap relative to the shift. More
slows the last steps; less lets rounding turn the iterate. The reported shift depends on them."""
_WORKING_VECTORS = 16
"""A rough allowance for the iterates and temporary arrays, in the check of memory."""


class Resolvent:
    """Collective. Use it in a `with` block. `multigrid` overrides the choice of solver."""

    def __init__(self, pencil: Pencil, shift: float, multigrid: bool | None = None) -> None:
        self.pencil = pencil
        self.tolerances = Tolerances(pencil, None)
        self._cleanup = ExitStack()
        if multigrid is None:
            slow = factor_cost(pencil).factor_seconds > _SLOW_FACTOR_SECONDS
            unforced = not PETSc.Options().hasName("pc_type")
            multigrid = pencil.dim > 1 and unforced and (slow or not factorization_fits(pencil))
        self._coarsenings = _coarsenings(pencil, shift) if multigrid else []
        self._solver = self._create_solver()

    def __enter__(self) -> "Resolvent":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def solver(self) -> str:
        return "multigrid" if self._coarsenings else "direct"

    def __call__(self, v: Floats, shift: float) -> tuple[Floats, float]:
        """The solution, and the shift that it belongs to.

        A shift that is an eigenvalue, or almost, is moved a little below it. That close, rounding
        would split a multiple eigenvalue and turn the iterate within its eigenspace.
        """
        pencil = self.pencil
        scale = self.tolerances.scale(shift)
        clearance = min(_CLEARANCE_ROUNDINGS * pencil.rounding, _MOST_CLEARANCE * scale)
        root_mass = np.sqrt(pencil.mass_diagonal)
        size = global_max(pencil.comm, np.abs(v) * root_mass)
        for attempt in range(MOST_SHIFTS_TRIED):
            # 0, 1, 4, 13, ... clearances below it.
            tried = shift - clearance * (3**attempt - 1) / 2
            try:
                w = self._solve(pencil.apply_mass(v[:, None]), tried)[:, 0]
            except UnusableShift:
                continue
            sizes = np.where(np.isnan(w), math.inf, np.abs(w) * root_mass)
            # ‖v‖ / ‖w‖ estimates |λ − σ|, which must be above a quarter of the clearance.
            if clearance * global_max(pencil.comm, sizes) < 4 * size:
                return w, tried
        raise ConvergenceError(f"the shifted system cannot be solved at or near {shift:.12g}")

    def count_between(self, one: float, other: float) -> int | None:
        """The number of eigenvalues between two points, if that is quick to tell."""
        cheap = factor_cost(self.pencil).factor_seconds < QUICK_SECONDS
        if not (cheap and isinstance(self._solver, Factor)):
            return None
        try:
            return abs(self._solver.count_below(one) - self._solver.count_below(other))
        except UnusableShift:
            return None

    def _solve(self, rhs: Floats, shift: float) -> Floats:
        while True:
            self._solver.set_shift(shift)
            try:
                return self._refined(self._solver.solve(rhs), rhs)
            except ConvergenceError as error:
                if not self._coarsenings:
                    raise
                self._cleanup.close()
                self._coarsenings = self._coarsenings[:-1]
                if not (self._coarsenings or factorization_fits(self.pencil)):
                    raise ConvergenceError(f"{error}, and a direct solve would not fit") from error
                _log.info("%s; factoring a finer grid", error)
                self._solver = self._create_solver()

    def _refined(self, x: Floats, rhs: Floats) -> Floats:
        """Pivot growth can leave a residual far above rounding, where the iteration would stall."""
        if self._coarsenings:
            return x
        pencil = self.pencil
        defect = rhs - pencil.apply(x, self._solver.shift)
        error, floor = (
            global_max(pencil.comm, np.abs(part)) for part in (defect, pencil.rounding_defect(x))
        )
        return x + self._solver.solve(defect) if error > ROUNDING_MARGIN * floor else x

    def _create_solver(self) -> Factor | AccurateSolver:
        pencil, steps = self.pencil, self._coarsenings
        needed: float = 8 * _WORKING_VECTORS * pencil.size
        if steps:
            needed += multigrid_bytes(pencil, 1) + 8 * 2 * RESTART * pencil.size
        what = f"a {self.solver} solve of {pencil.size} unknowns"
        require_factor_memory(steps[-1].coarse if steps else pencil, needed, what)
        if steps:
            return self._cleanup.enter_context(AccurateSolver(steps))
        return self._cleanup.enter_context(Factor(pencil, many_solves=False))


def _coarsenings(pencil: Pencil, shift: float) -> list[Coarsening]:
    """Down to the first grid that is cheap to factor, or the last that resolves the shift."""
    if not can_coarsen(pencil):
        return []
    steps = Hierarchy(pencil, WeylEstimate.of(pencil, Nearest(shift))).resolving
    for depth, step in enumerate(steps, 1):
        quick = factor_cost(step.coarse).factor_seconds < _SLOW_FACTOR_SECONDS
        if quick and step.coarse.size * _COARSENING_RATIO < pencil.size:
            return steps[:depth]
    return steps
