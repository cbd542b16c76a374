"""Nested iteration (full multigrid) for a window of the spectrum, which may lie anywhere in it.

1. Spectrum slicing solves the coarsest grid, which gives the modes their indices.
2. On each finer grid the block is interpolated, and takes one or two Jacobi-Davidson steps:
   x ← x − B (A − θM) x for each Ritz pair (θ, x), with V-cycles as B, and then Rayleigh-Ritz.
3. On the finest grid the steps go on until the residuals are small enough.
4. A random probe looks for a mode that was missed.

Brandt, McCormick and Ruge, SIAM J. Sci. Stat. Comput. 4 (1983) 244-260.

Eigenvalues drift, that is, they change from grid to grid, and may change order. By a heuristic of
ours, the block therefore holds guard vectors: all modes within a margin of the wanted interval.
The margin is a multiple of the drift still to come, which is extrapolated from the drifts so far.
On the coarsest grid it is h²/12 ∫ (Δu)², by which second differences put an eigenvalue too low.

The constants were chosen, not derived. They affect time alone, unless they say otherwise.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.eigen.nested.block import (
    SECOND_ORDER_RATIO,
    GapBounds,
    RitzBlock,
    Target,
    TrackedBlock,
    cycles_needed,
)
from parshift.eigen.nested.hierarchy import (
    MARGIN_IN_DRIFTS,
    MOST_RADIANS_PER_CELL,
    RADIUS_MARGINS,
    RADIUS_WIDTHS,
)
from parshift.eigen.nested.probe import counts_hold
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.slicing.inertia import SHIFT_SPREAD, InertiaCounts, InertiaPoint
from parshift.eigen.slicing.slices import Slicer
from parshift.eigen.tolerances import SAME_EIGENVALUE
from parshift.errors import ConvergenceError
from parshift.multigrid.coarsening import Coarsening
from parshift.multigrid.cycle import Level, VCycle
from parshift.multigrid.solvers import CorrectionSolver
from parshift.parallel import global_max, global_sum
from parshift.problem.selection import Between, Nearest, Selection
from parshift.stencil.pencil import StencilPencil

_log = logging.getLogger("parshift")
RETRY_WIDENING = 1.5
"""A retry at the same depth multiplies by this the drift that was seen, and the margin."""
_FIRST_CYCLES, _MOST_CYCLES = 2, 3
"""V-cycles in a coarse grid's steps and in the finest grid's first, and the most in a later one.
More would be spent on a correction equation whose shift is out of date."""
_FIRST_DRIFT_RATIO, _MOST_DRIFT_RATIO = 0.4, 0.6
"""Of successive drifts: 1/4 on a smooth boundary, and up to 1/2 at a slit or a staircase."""
_LEAST_DRIFT_KEPT = 1 / 5
"""Of the expected drift, per grid, so that one small drift by chance does not drop the guards."""
_SCATTER_FACTOR, _LEAST_SCATTER_SHARE = 1.2, 1 / 3
"""Modes outside the block are taken to drift by the block's mean, give or take this multiple of its
scatter, or this share of its largest drift. Less would overrate the gaps, and so the accuracy."""
_BEST_RATE, _WORST_RATE, _KRYLOV_RATE = 0.06, 0.9, 0.4
"""Residual reductions per V-cycle: the range used to plan a step, and where FGMRES takes over."""
_KRYLOV_CYCLES = 20
"""The cycles that cost as much as one solve by FGMRES."""
_MOST_STEPS, _MOST_STALLS, _STALL_RATIO = 30, 2, 0.7
"""An attempt fails after more steps, or more FGMRES steps that keep this share of the residual."""
# The coarsest grid's window. One that is too narrow fails the later checks and costs a retry; one
# that is too wide costs time on every grid.
_RESOLUTION_MARGIN = 1.2
"""On `MOST_RADIANS_PER_CELL`, as the grid was chosen from an estimate of the eigenvalues."""
_MOST_DRIFT_SHARE = 0.25
"""Of the wanted modes' height in the spectrum. More drift needs a finer grid, not more guards."""
_ENOUGH_RADIUS = 0.85
"""An existing count this far out serves as an end of the window, which saves a factorisation."""
_SHIFT_OFFSET = 1 / 20
"""In radii: how far from the centre a shift may be, for its factors to be reused."""
_SHIFT_RADIUS_SHARE = 0.6
"""Of the pairs asked for, how many are first expected on each side of a user's shift."""
_SPARE_PAIRS = 3
"""An empty window is extended to one pair, and by up to this many more to shorten the search."""


@dataclass
class RetryPolicy:
    """How an attempt is made. Later ones are slower and more robust."""

    krylov: bool = False
    """Whether the V-cycles precondition FGMRES from the start."""
    slowest_rate: float = math.inf
    """If a V-cycle leaves more of a residual, another route would be the quicker."""
    least_drift: float = 0.0
    """Set from the drift that earlier attempts saw."""
    margin_in_drifts: float = MARGIN_IN_DRIFTS


class WindowIteration:
    """One attempt. `window` holds the pairs on the grid reached so far. Collective."""

    def __init__(self, slicer: Slicer, target: Target, policy: RetryPolicy) -> None:
        self._target, self._policy = target, policy
        self.window, self._bounds, self._drift_to_come, radius = _coarsest_window(
            slicer, target, policy
        )
        self._next_shifts = self.window.values
        self._last_drift, self._total_drift = math.nan, 0.0
        self._cycle = VCycle(slicer.solver, self.window.vectors, radius)

    def advance(self, coarsening: Coarsening) -> None:
        """Go from the coarse grid of this coarsening to its fine grid."""
        finest = coarsening.fine is self._target.fine
        cheap = self._target.is_cheap(coarsening.fine)
        block = TrackedBlock(*self._add_level(coarsening), coarsening)
        everything = np.ones(len(block.values), dtype=bool)
        with CorrectionSolver(self._cycle, self._policy.krylov) as solver:
            if not self._target.resume(block):
                self._step(block, solver, _FIRST_CYCLES * everything, everything)
            if not finest and (cheap or len(self._cycle.levels) == 1):
                low, high = self._target.interval(block.window) or (-math.inf, math.inf)
                room = self._margin / 2
                wanted: Mask = (block.values + room >= low) & (block.values - room <= high)
                before = block.residual_norms[wanted].max(initial=0)
                self._step(block, solver, np.where(wanted, _FIRST_CYCLES, 1), wanted)
                after = block.residual_norms[wanted].max(initial=0)
                if after > self._target.tolerances.residual_limits(block.values).max():
                    self._require_rate((after / before) ** (1 / _FIRST_CYCLES))
            self._record_drifts(block.drifts())
            if finest:
                self._converge(block, solver)
        self.window, self._next_shifts = block.window, block.extrapolated_values()
        ends = self._wanted_interval(self.window)
        if finest:
            shifts = np.array(ends if self.window.below else ends[1:])
            if not counts_hold(self._cycle, self.window.vectors, shifts):
                raise ConvergenceError("the coarse grids may have missed a mode")

    def _require_rate(self, rate: float) -> None:
        if rate > self._policy.slowest_rate:
            raise ConvergenceError("the V-cycles converge slowly")

    def _step(
        self, block: RitzBlock, solver: CorrectionSolver, cycles: Integers, wanted: Mask
    ) -> None:
        spent = _KRYLOV_CYCLES * np.count_nonzero(cycles) if solver.krylov else int(cycles.sum())
        self._target.budget.spend(block.pencil, spent, len(cycles))
        block.step(solver, cycles, wanted)
        self._target.offer(block)

    @property
    def _margin(self) -> float:
        return self._policy.margin_in_drifts * self._drift_to_come

    def _wanted_interval(self, window: SpectralWindow) -> tuple[float, float]:
        """The attempt fails if a mode outside the block could lie in it."""
        wanted = self._target.interval(window)
        if wanted is None or not self._bounds.lower < wanted[0] <= wanted[1] < self._bounds.upper:
            raise ConvergenceError("eigenvalues drifted past the guards between grids")
        return wanted

    def _add_level(self, coarsening: Coarsening) -> tuple[SpectralWindow, Floats]:
        """Hand the modes beyond the margin to the V-cycle; return the others, and their shifts."""
        window, values = self.window, self.window.values
        low, high = self._wanted_interval(window)
        start = int(np.searchsorted(values, low - self._margin))
        stop = int(np.searchsorted(values, high + self._margin))
        if start == stop:
            start = int(np.argmin(np.abs(values - low)))
            stop = start + 1
        self._bounds = GapBounds(
            float(values[:start].max(initial=self._bounds.lower)),
            float(values[stop:].min(initial=self._bounds.upper)),
        )
        dropped: Integers = np.r_[:start, stop : len(window)]
        cluster = SAME_EIGENVALUE * self._target.tolerances.scale(low, high)
        vectors, uncertainty = window.vectors.take(dropped, axis=1), max(self._margin / 2, cluster)
        self._cycle.levels.append(Level(coarsening, values[dropped], vectors, uncertainty))
        return window.part(start, stop), self._next_shifts[start:stop]

    def _record_drifts(self, drifts: Floats) -> None:
        """Move the gap bounds, and sum the drifts still to come as a geometric series."""
        mean, drift = float(drifts.mean()), float(np.abs(drifts).max())
        for level in self._cycle.levels:
            level.drift += mean
        scatter = _SCATTER_FACTOR * float(np.abs(drifts - mean).max())
        scatter = max(scatter, _LEAST_SCATTER_SHARE * drift)
        lower, upper = self._bounds
        self._bounds = GapBounds(lower + mean + scatter, upper + mean - scatter)
        self._total_drift += drift
        policy = self._policy
        policy.least_drift = max(policy.least_drift, RETRY_WIDENING * self._total_drift)
        ratio = drift / self._last_drift if self._last_drift > 0 else _FIRST_DRIFT_RATIO
        ratio = min(max(ratio, SECOND_ORDER_RATIO), _MOST_DRIFT_RATIO)
        series = drift * ratio / (1 - ratio)
        self._drift_to_come = max(series, _LEAST_DRIFT_KEPT * self._drift_to_come)
        self._last_drift = drift

    def _reductions_needed(self, block: RitzBlock) -> Floats:
        wanted = self._wanted_interval(block.window)
        return block.reductions_needed(self._target.tolerances, wanted, self._bounds)

    def _converge(self, block: RitzBlock, solver: CorrectionSolver) -> None:
        """Jacobi-Davidson steps on the unconverged columns, with as few V-cycles as may do."""
        rate, stalls = _BEST_RATE, 0
        needed = self._reductions_needed(block)
        for _ in range(_MOST_STEPS):
            active, before = needed > 1, float(needed.max())
            if before <= 1:
                return
            cycles = cycles_needed(needed, rate, _MOST_CYCLES)
            self._step(block, solver, cycles, active)
            needed = self._reductions_needed(block)
            if (after := float(needed[active].max())) > 1:
                observed = (after / before) ** (1 / cycles.max())
                rate = min(max(observed, _BEST_RATE), _WORST_RATE)
                stalls += solver.krylov and after > _STALL_RATIO * before
                if observed > _KRYLOV_RATE:
                    self._require_rate(observed)
                    solver.krylov = True
                if stalls > _MOST_STALLS:
                    break
        raise ConvergenceError("the multigrid iteration did not converge")


def _coarsest_window(
    slicer: Slicer, target: Target, policy: RetryPolicy
) -> tuple[SpectralWindow, GapBounds, float, float]:
    """The window, its bounds, the drift to expect, and its radius. Collective.

    The slicer's solver is left factored near the window's centre.
    """
    inertia, selection = slicer.inertia, target.selection
    pencil, law = slicer.solver.pencil, inertia.law
    assert isinstance(pencil, StencilPencil)
    low, high = _first_bracket(pencil, inertia, selection, policy)
    window = slicer.window(low, high)
    wanted = target.interval(window)
    if wanted is None:
        window, low, high = slicer.widened(window, low, high, *inertia.bracket(selection))
        wanted = target.interval(window)
    radians = target.fine.wave_number(wanted[1]) * min(pencil.spacing) if wanted else math.inf
    if wanted is None or radians > _RESOLUTION_MARGIN * MOST_RADIANS_PER_CELL:
        raise ConvergenceError("the coarsest grid does not resolve the modes asked for")

    height = max(wanted[1], law.value(1)) - law.value(0) + law.reach(wanted[1], 1)
    # Modes that a wall attracts lie below the potential, and vary as fast as they decay.
    depth = (law.value(0) - pencil.likely_bottom) * bool(law.attraction)
    height += depth
    least_drift = min(policy.least_drift, _MOST_DRIFT_SHARE * height)
    drift = max(_expected_drift(pencil, window, wanted[1]), least_drift)
    drift += depth * (law.attraction * min(pencil.spacing)) ** 2 / 12
    centre, radius = _centre_and_radius(inertia, wanted, policy.margin_in_drifts * drift)
    enough = _ENOUGH_RADIUS * radius
    lower = low if low.value < centre - enough else _count_beyond(inertia, centre, radius, -1)
    upper = high if high.value > centre + enough else _count_beyond(inertia, centre, radius, 1)
    if upper.below - lower.below > pencil.size / 2:
        raise ConvergenceError("the coarsest grid leaves too many modes in doubt")
    if upper.below == lower.below:
        upper = inertia.find_count(upper.below + 1, upper.below + 1 + _SPARE_PAIRS, upper=True)
    window, low, high = slicer.widened(window, low, high, lower, upper)
    if not abs(slicer.solver.shift - centre) < _SHIFT_OFFSET * radius:
        inertia.factor_near(centre, radius)
    return window, GapBounds(low.value if low.below else -math.inf, high.value), drift, radius


def _first_bracket(
    pencil: StencilPencil, inertia: InertiaCounts, selection: Selection, policy: RetryPolicy
) -> tuple[InertiaPoint, InertiaPoint]:
    """A selection by value tells where the window will be, so one slice may cover all of it."""
    if isinstance(selection, Between):
        ends = selection.low, selection.high
    elif isinstance(selection, Nearest):
        distance = inertia.law.reach(selection.shift, _SHIFT_RADIUS_SHARE * selection.count)
        ends = selection.shift - distance, selection.shift + distance
    else:
        return inertia.bracket(selection)
    if ends[0] < inertia.law.value(1):
        return inertia.bracket(selection)
    # No mode is known yet, so suppose one that is constant where λρ > V, and zero elsewhere.
    mode = (ends[1] * pencil.mass > pencil.potential)[:, None].astype(np.float64)
    mode /= math.sqrt(max(float(pencil.gram(mode, mode)[0, 0]), 1e-300))
    drift = _expected_drift(pencil, SpectralWindow(np.zeros(1), mode, 0), ends[1])
    centre, radius = _centre_and_radius(inertia, ends, policy.margin_in_drifts * drift)
    return _count_beyond(inertia, centre, radius, -1), _count_beyond(inertia, centre, radius, 1)


def _centre_and_radius(
    inertia: InertiaCounts, wanted: tuple[float, float], margin: float
) -> tuple[float, float]:
    centre = (wanted[0] + wanted[1]) / 2
    radius = RADIUS_WIDTHS * (wanted[1] - wanted[0]) + RADIUS_MARGINS * margin
    return centre, max(radius, inertia.law.reach(centre, 1))


def _count_beyond(inertia: InertiaCounts, centre: float, radius: float, side: int) -> InertiaPoint:
    return inertia.count_past(centre + side * radius, side, SHIFT_SPREAD * radius)


def _expected_drift(pencil: StencilPencil, window: SpectralWindow, value: float) -> float:
    """The largest h²/12 ∫ (λρ − V)² u² / a over the window's modes u below λ = `value`."""
    kinetic = value * pencil.mass - pencil.potential
    # Inside a barrier the mode is too small to matter, however steeply it decays.
    kinetic = np.maximum(kinetic, -max(global_max(pencil.comm, kinetic), 0.0))
    weights = kinetic**2 / pencil.typical_conductance() / 12
    if not len(window):
        return global_max(pencil.comm, weights / pencil.mass)
    modes = window.vectors[:, : max(1, int(np.searchsorted(window.values, value)))]
    return float(global_sum(pencil.comm, weights @ modes**2).max())
