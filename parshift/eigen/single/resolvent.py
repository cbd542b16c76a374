"""v -> (A - shift M)^-1 M v at any real shift, by whichever solver suits the grid."""

import logging
import math
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.discrete.coarsening import Coarsening
from parshift.discrete.operator import Operator
from parshift.discrete.rounding import rounding_defect
from parshift.eigen.accuracy import Accuracy
from parshift.eigen.multigrid.hierarchy import Hierarchy, Outlook
from parshift.errors import ConvergenceError
from parshift.memory import require_memory
from parshift.parallel import largest
from parshift.selection import Nearest
from parshift.shifted.accurate import RESTART, AccurateSolver
from parshift.shifted.cost import factor_cost, factorization_fits, multigrid_bytes
from parshift.shifted.direct import DirectSolver
from parshift.shifted.factorisation import UnusableShift

_log = logging.getLogger("parshift")
_SLOW_FACTOR_SECONDS = 2.0
_QUICK_FACTOR_SECONDS = 0.3
_COARSEST_SHARE = 50
"""Coarsening stops at this fraction of the unknowns, where a direct solve is cheap enough."""
_MOST_MOVES = 8
_ROUNDING_SLACK = 16


class Resolvent:
    """Collective. Use it in a `with` block. `multigrid` overrides the choice of solver."""

    def __init__(self, op: Operator, shift: float, multigrid: bool | None = None) -> None:
        self.op = op
        self.accuracy = Accuracy(op, None)
        self._cleanup = ExitStack()
        if multigrid is None:
            slow = factor_cost(op).factor_seconds > _SLOW_FACTOR_SECONDS
            free = not PETSc.Options().hasName("pc_type")
            multigrid = op.dim > 1 and free and (slow or not factorization_fits(op))
        self._steps = _coarsenings(op, shift) if multigrid else []
        self._solver = self._start()

    def __enter__(self) -> "Resolvent":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def solver(self) -> str:
        return "multigrid" if self._steps else "direct"

    def __call__(self, v: Floats, shift: float) -> tuple[Floats, float]:
        """The solution, and the shift that it belongs to.

        A shift that is an eigenvalue, or almost, is moved a little below it. That close, rounding
        would split a multiple eigenvalue and turn the iterate within its eigenspace.
        """
        op = self.op
        clearance = min(1e5 * op.rounding, 1e-6 * self.accuracy.scale(shift))
        root_mass = np.sqrt(op.mass)
        size = largest(op.comm, np.abs(v) * root_mass)
        for move in range(_MOST_MOVES):
            tried = shift - clearance * (3**move - 1) / 2
            try:
                w = self._solve(op.weigh(v[:, None]), tried)[:, 0]
            except UnusableShift:
                continue
            sizes = np.where(np.isnan(w), math.inf, np.abs(w) * root_mass)
            if clearance * largest(op.comm, sizes) < 4 * size:
                return w, tried
        raise ConvergenceError(f"the shifted system cannot be solved at or near {shift:.12g}")

    def count_between(self, one: float, other: float) -> int | None:
        """The number of eigenvalues between two points, if that is cheap to tell."""
        cheap = factor_cost(self.op).factor_seconds < _QUICK_FACTOR_SECONDS
        if not (cheap and isinstance(self._solver, DirectSolver)):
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
                if not self._steps:
                    raise
                self._cleanup.close()
                self._steps = self._steps[:-1]
                if not (self._steps or factorization_fits(self.op)):
                    raise ConvergenceError(f"{error}, and a direct solve would not fit") from error
                _log.info("%s; factoring a finer grid", error)
                self._solver = self._start()

    def _refined(self, x: Floats, rhs: Floats) -> Floats:
        """Pivot growth can leave a residual far above rounding, where the iteration would stall."""
        if self._steps:
            return x
        op = self.op
        defect = rhs - op.apply(x, self._solver.shift)
        error, floor = (largest(op.comm, np.abs(part)) for part in (defect, rounding_defect(op, x)))
        return x + self._solver.solve(defect) if error > _ROUNDING_SLACK * floor else x

    def _start(self) -> DirectSolver | AccurateSolver:
        op, steps = self.op, self._steps
        needed = factor_cost(steps[-1].coarse if steps else op).bytes + 8 * 16 * op.size
        if steps:
            needed += multigrid_bytes(op, 1) + 8 * 2 * RESTART * op.size
        require_memory(op.comm, needed, f"a {self.solver} solve of {op.size} unknowns")
        if steps:
            return self._cleanup.enter_context(AccurateSolver(steps))
        return self._cleanup.enter_context(DirectSolver(op))


def _coarsenings(op: Operator, shift: float) -> list[Coarsening]:
    """Down to the first grid that is cheap to factor, or the last that resolves the shift."""
    steps = Hierarchy(op, Outlook.of(op, Nearest(shift))).steps
    for depth, step in enumerate(steps, 1):
        quick = factor_cost(step.coarse).factor_seconds < _SLOW_FACTOR_SECONDS
        if quick and step.coarse.size * _COARSEST_SHARE < op.size:
            return steps[:depth]
    return steps
