"""The multigrid route: solve on a coarse grid, then follow the modes up to the fine one.

Eigenvalues drift from grid to grid and change order, so the block carries guards: every mode
within a margin of the wanted ones. The margin shrinks with the drift that is still to come.
"""

import logging
import math

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers, Mask
from parshift.discretization.differences.stencil import StencilPencil
from parshift.eigen.nested.block import GapBounds, RitzBlock
from parshift.eigen.nested.coarsest import RetryPolicy, Target, coarsest_window
from parshift.eigen.nested.hierarchy import Hierarchy, WeylEstimate
from parshift.eigen.nested.probe import counts_hold
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.slicing.inertia import InertiaCounts
from parshift.eigen.slicing.slices import Slicer
from parshift.eigen.tolerances import SAME_EIGENVALUE, VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError
from parshift.selection import Selection
from parshift.shifted.direct import DirectSolver
from parshift.shifted.multigrid.coarsening import Coarsening
from parshift.shifted.multigrid.cycle import SWEEPS, Level, VCycle
from parshift.shifted.multigrid.inexact import MultigridSolver

_log = logging.getLogger("parshift")
_ONE_RANK_COARSEST = 20_000
"""Up to here MUMPS solves faster on one rank than on several."""
_MOST_STEPS = 30
_MOST_CYCLES = 3
_HOPED_RATE = 0.06
_SLOW_RATE = 0.4
_GUARD_DOUBT = 0.25


def nested_iteration(
    pencil: StencilPencil,
    selection: Selection,
    tolerances: Tolerances,
    seconds_to_beat: float,
    guesses: Floats | None = None,
) -> SpectralWindow | None:
    """Try ever more cautiously and from ever finer grids; None if nothing was worth trying."""
    if seconds_to_beat <= 0:
        return None
    hierarchy = Hierarchy(pencil, WeylEstimate.of(pencil, selection))
    failure = None
    for depth, seconds in hierarchy.starts():
        caution = RetryPolicy(krylov=failure is not None)
        for _attempt in range(2):
            if seconds * (3 if caution.krylov else 1) > seconds_to_beat:
                break
            _log.info("nested multigrid over %d grids", depth + 1)
            try:
                steps = hierarchy.steps[:depth]
                return nested_window(steps, selection, tolerances, caution, guesses)
            except ConvergenceError as error:
                _log.info("%s; trying again more cautiously", error)
                failure = str(error)
                caution.krylov, caution.widening = True, 1.5
    if failure:
        raise ConvergenceError(failure)
    return None


def nested_window(
    steps: list[Coarsening],
    selection: Selection,
    tolerances: Tolerances,
    caution: RetryPolicy,
    guesses: Floats | None = None,
) -> SpectralWindow:
    """A fine-grid window that holds the selection, converged wherever that matters. Collective.

    `steps` lead down from the fine grid. Raises ConvergenceError rather than return a window
    that failed any check.
    """
    for step in steps:
        guesses = None if guesses is None else step.inject(guesses)
    # A diverging attempt ends in an error of its own; numpy need not announce it first.
    with (
        DirectSolver(steps[-1].coarse, "mg_coarse_", _ONE_RANK_COARSEST) as coarsest,
        np.errstate(all="ignore"),
    ):
        slicer = Slicer(
            InertiaCounts(coarsest, Tolerances(coarsest.pencil, None, rough=True)), guesses
        )
        climb = NestedIteration(slicer, Target(steps[0].fine, selection, tolerances), caution)
        for done, grid in enumerate(reversed(steps), 1):
            progress = (done, len(steps) + 1)
            _log.info("on the grid of %d unknowns", grid.fine.size, extra={"progress": progress})
            climb.ascend(grid, grid is steps[0])
        climb.probe()
    return climb.window


class NestedIteration:
    def __init__(self, slicer: Slicer, target: Target, caution: RetryPolicy) -> None:
        self._target = target
        self._tolerances = target.tolerances
        self._caution = caution
        start = coarsest_window(slicer, target, caution)
        self.window, self._fence, self._drift = start.window, start.fence, start.drift
        self._forecast = self.window.values
        self._last_step = math.nan
        self._total_drift = 0.0
        sweeps = PETSc.Options().getInt("mg_levels_ksp_max_it", SWEEPS)
        self._cycle = VCycle(slicer.inertia.solver, self.window.vectors, sweeps, start.reach)

    @property
    def _margin(self) -> float:
        return self._caution.margin(self._drift)

    def _needed(self, window: SpectralWindow) -> tuple[float, float] | None:
        return self._target.interval(window)

    def _require_needed(self, window: SpectralWindow) -> tuple[float, float]:
        needed = self._needed(window)
        if needed is None or not self._fence.encloses(needed):
            raise ConvergenceError("eigenvalues drifted past the guards between grids")
        return needed

    def ascend(self, grid: Coarsening, finest: bool) -> None:
        block = RitzBlock(*self._drop_distant_modes(grid), grid)
        with MultigridSolver(self._cycle, self._caution.krylov) as solver:
            self._settle(block, solver, finest)
            self._note_drift(block.drifts())
            if finest:
                self._converge(block, solver)
        self.window, self._forecast = block.window, block.forecast()
        self._require_needed(self.window)

    def _drop_distant_modes(self, grid: Coarsening) -> tuple[SpectralWindow, Floats]:
        """The pairs to carry on, and the values forecast for them."""
        window, values = self.window, self.window.values
        low, high = self._require_needed(window)
        start = int(np.searchsorted(values, low - self._margin))
        stop = int(np.searchsorted(values, high + self._margin))
        if start == stop:
            start = int(np.argmin(np.abs(values - low)))
            stop = start + 1
        self._fence = GapBounds(
            float(values[:start].max(initial=self._fence.floor)),
            float(values[stop:].min(initial=self._fence.ceiling)),
        )
        dropped: Integers = np.r_[:start, stop : len(window)]
        uncertainty = max(self._margin / 2, SAME_EIGENVALUE * self._tolerances.scale(low, high))
        rung = Level(grid, values[dropped], window.vectors.take(dropped, axis=1), uncertainty)
        self._cycle.rungs.append(rung)
        return window.part(start, stop), self._forecast[start:stop]

    def _settle(self, block: RitzBlock, solver: MultigridSolver, finest: bool) -> None:
        """Bring every column near enough to this grid's modes to tell how they drifted."""
        everything = np.ones(len(block.values), dtype=bool)
        block.step(solver, everything, everything, _MOST_CYCLES if finest else 2)
        small = block.pencil.size * 8 < self._target.fine.size
        if not finest and (small or len(self._cycle.rungs) == 1):
            block.step(solver, everything, self._wanted(block, self._margin / 2), 2)

    def _note_drift(self, drifts: Floats) -> None:
        mean, step = float(drifts.mean()), float(np.abs(drifts).max())
        for rung in self._cycle.rungs:
            rung.lag += mean
        spread = max(1.2 * float(np.abs(drifts - mean).max()), step / 3)
        self._fence = GapBounds(
            self._fence.floor + mean + spread, self._fence.ceiling + mean - spread
        )
        self._total_drift += step
        self._caution.least_drift = max(self._caution.least_drift, 1.5 * self._total_drift)
        # Steps shrink by 4 on a smooth boundary, and by as little as 2 at a slit or a staircase.
        ratio = min(max(step / self._last_step, 0.25), 0.6) if self._last_step > 0 else 0.4
        self._drift = max(step * ratio / (1 - ratio), self._drift / 5)
        self._last_step = step

    def _wanted(self, block: RitzBlock, room: float) -> Mask:
        low, high = self._needed(block.window) or (-math.inf, math.inf)
        wanted: Mask = (block.values + room >= low) & (block.values - room <= high)
        return wanted

    def _excess(self, block: RitzBlock) -> Floats:
        """Each residual over what it has to be, for the tolerance and for the value's accuracy.

        A Ritz value is within residual^2 / gap of its eigenvalue (Kato and Temple).
        """
        tolerances, values = self._tolerances, block.values
        gaps = np.maximum(self._fence.distances(values), 0)
        for_value = np.sqrt(VALUE_ERROR * tolerances.scales(values) * gaps) * block.norm_ratios
        limits = np.maximum(
            np.minimum(0.9 * tolerances.residual_limits(values), for_value), tolerances.floor
        )
        excess: Floats = block.norms / tolerances.attainable(limits, block.vectors, block.norms)
        return excess

    def _work_left(self, block: RitzBlock) -> Floats:
        """For each column, the factor by which its residual must still fall.

        A guard need not converge, but it must be shown to belong outside the needed interval.
        The guards' coupling to the modes beyond the fence can't move an eigenvalue across an
        end while the sum of residual^2 / (distance to that end * the end's to the fence) is
        below 1, by Sylvester's law.
        """
        low, high = self._require_needed(block.window)
        excess = self._excess(block)
        distances = np.maximum(low - block.values, block.values - high)
        clearance = self._fence.distances(np.array([low, high])).min()
        doubts = (block.norms / block.norm_ratios) ** 2 / (distances * clearance)
        doubts[(distances <= 0) | (excess <= 1)] = 0
        allowed = _GUARD_DOUBT / len(doubts) if doubts.sum() > _GUARD_DOUBT else math.inf
        return np.where(distances <= 0, excess, np.minimum(excess, np.sqrt(doubts / allowed)))

    def _converge(self, block: RitzBlock, solver: MultigridSolver) -> None:
        rate, setbacks = _HOPED_RATE, 0
        left = self._work_left(block)
        for _ in range(_MOST_STEPS):
            active, worst = left > 1, float(left.max())
            if worst <= 1:
                return
            cycles = min(max(math.ceil(math.log(worst) / -math.log(rate)), 1), _MOST_CYCLES)
            block.step(solver, active, active, cycles)
            left = self._work_left(block)
            if (now := float(left[active].max())) > 1:
                observed = (now / worst) ** (1 / cycles)
                rate = min(max(observed, _HOPED_RATE), 0.9)
                setbacks += solver.krylov and now > 0.7 * worst
                solver.krylov |= observed > _SLOW_RATE
                if setbacks > 2:
                    break
        raise ConvergenceError("the multigrid iteration did not converge")

    def probe(self) -> None:
        low, high = self._require_needed(self.window)
        shifts = np.array([low, high] if self.window.below else [high])
        if not counts_hold(self._cycle, self.window.vectors, shifts):
            raise ConvergenceError("the coarse grids may have missed a mode")
