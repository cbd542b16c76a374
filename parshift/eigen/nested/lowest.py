"""Nested iteration for all modes from the lowest up, which trusts no coarse grid.

Coarse grids only give the start vectors and the preconditioner, a symmetric V-cycle for a shift
just below the spectrum. The block holds every mode up to the selection and some guard vectors, and
conjugate gradients solve its correction equations. A probe then looks for a mode that the block
lacks, and any that it finds joins the block. So holes, wells and disorder that the coarse grids
misjudge cost steps, where they would end an attempt of `window.py`.

Coarse grids misplace the eigenvalues, so each has a shift of its own in the V-cycle. Some
coefficients defeat those grids, such as a stiff layer thinner than a coarse cell. PETSc's algebraic
multigrid is then the last resort: a cycle of it costs several of ours.

The constants were chosen by trial, and affect time alone as long as they are positive.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import count, islice

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.eigen.nested.block import GapBounds, RitzBlock, Target, cycles_needed, interpolated
from parshift.eigen.nested.hierarchy import Budget
from parshift.eigen.nested.probe import descent, missed_mode
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.slicing.slices import Slicer
from parshift.errors import ConvergenceError
from parshift.linalg.factor import Factor
from parshift.linalg.matrices import assemble, owned
from parshift.memory import available_bytes
from parshift.multigrid.coarsening import Coarsening, single
from parshift.multigrid.conjugate_gradients import Complement, TruncatedCG
from parshift.multigrid.cost import cycle_seconds, ritz_seconds
from parshift.multigrid.cycle import Level, VCycle
from parshift.problem.selection import Between, Indices

_log = logging.getLogger("parshift")
_LEAST_GUARDS, _GUARD_SHARE = 2, 0.2
"""Beyond the wanted modes. More make each step dearer, and fewer steps necessary."""
_LEAST_GUARD_SPAN, _LEAST_GUARD_GAPS = 0.05, 0.02
"""The guards must reach beyond the wanted modes by this share of the block's span of values, and
by this many mean gaps. Otherwise a cluster straddles the end of the block, which then grows."""
_PROBE_PLACE = 0.25
"""How far from the last wanted value towards the last guard the probe counts."""
_FIRST_CYCLES, _MOST_CYCLES, _MOST_CYCLES_ON_FEW = 3, 6, 25
"""Per step: of the first on each grid, of later ones, and of those on few columns."""
_FIRST_RATE, _BEST_RATE, _WORST_RATE = 0.2, 0.1, 0.8
"""Residual reductions per cycle, to plan a step by."""
_POOR_RATE, _TRIAL_STEPS = 0.6, 5
"""The V-cycle is replaced if its steps leave more of an error, in the second half of a trial."""
_STEPS_ON_CHEAP_GRIDS, _STEPS_ON_OTHERS = 8, 4
"""The most steps on a coarse grid."""
_SETTLED = 0.05
"""A coarse grid is left once a step moves no wanted value by this share of the guards' span."""
_MOST_STEPS = 100
_SHIFT_IN_SPANS, _SHIFT_IN_DRIFTS = 0.2, 0.05
"""How far below the lowest Ritz value the shift lies: in spans of the wanted values, and in that
value's change since the coarsest grid."""
_SETUP_IN_CYCLES, _CYCLE_IN_CYCLES, _BYTES_PER_UNKNOWN = 100, 4, 800
"""What algebraic multigrid costs, with the times in V-cycles of ours."""
_ALGEBRAIC_PREFIX = "mg_algebraic_"
_ALGEBRAIC_DEFAULTS: dict[str, dict[str, object]] = {
    # One Gauss-Seidel sweep each way keeps the cycle symmetric, and HMIS keeps it sparse.
    "hypre": {
        "pc_hypre_boomeramg_no_CF": 1,
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
    "gamg": {"pc_gamg_threshold": 0.02},
}


def block_size(wanted: float) -> int:
    """With the guards, in a number of columns that suits the kernels."""
    return 4 * math.ceil(max(wanted + _LEAST_GUARDS, wanted * (1 + _GUARD_SHARE)) / 4)


class LowestIteration:
    """`window` holds the pairs on the grid reached so far. Collective."""

    def __init__(self, slicer: Slicer, target: Target, restart_size: int) -> None:
        """A poor cycle on a grid of up to `restart_size` unknowns ends the attempt.

        That grid is cheap enough to be the coarsest, and the grids below it are then not needed.
        """
        self._restart_size = restart_size
        self._target, self._budget = target, target.budget
        inertia, selection = slicer.inertia, target.selection
        if isinstance(selection, Indices):
            wanted = selection.last
        elif isinstance(selection, Between):
            wanted = inertia.count_past(selection.high, 1).below
        else:
            wanted = inertia.count_past(selection.shift, 1).below + (selection.count + 1) // 2
        size = block_size(wanted)
        if size > inertia.top.below / 2:
            raise ConvergenceError("too many modes lie below those asked for")
        if not self._budget.allows(size):
            raise ConvergenceError(f"a block of {size} modes would take too much time or memory")
        end = inertia.find_count(size, size + 2 * _LEAST_GUARDS + size // 4, upper=True)
        self.window = slicer.window(inertia.bottom, end).part(0, size)
        self._preconditioner = _DefiniteCycle(slicer.solver, self._budget)
        self._seeds, self._probes, self._is_cycle_poor = 0, count(), False

    def advance(self, coarsening: Coarsening) -> None:
        """Go from the coarse grid of this coarsening to its fine grid."""
        self._grid = coarsening
        self._preconditioner.add_level(coarsening, self.window.values)
        try:
            block = self._first_block(self._preconditioner.cycle.sweeps)
        except ConvergenceError:  # Smoothing draws poorly resolved modes towards each other.
            block = self._first_block(0)
        if coarsening.fine is self._target.fine:
            with ExitStack() as cleanup:
                self._converge(block, cleanup)
            self.window = block.window
            return
        self._improve(block)
        size = block_size(self._wanted(block))
        may_shrink = 2 * size < len(block.values) and self._has_room(block.values[:size], block)
        self.window = block.window.part(0, size) if may_shrink else block.window

    def _first_block(self, sweeps: int) -> RitzBlock:
        coarsening, values = self._grid, self.window.values
        shifts = np.minimum(values, coarsening.fine.least_diagonal(0.25))
        vectors = interpolated(coarsening, self.window.vectors, shifts, sweeps)
        block = RitzBlock(coarsening, SpectralWindow(values, vectors, 0))
        block.rayleigh_ritz()
        return block

    def _improve(self, block: RitzBlock) -> None:
        """On a coarse grid, the modes need only be roughly right, and all there."""
        is_cheap = self._target.is_cheap(block.pencil)
        may_test = True
        for _ in range(_STEPS_ON_CHEAP_GRIDS if is_cheap else _STEPS_ON_OTHERS):
            if self._is_cycle_poor:  # Then the coarse grids' modes are of little use too.
                return
            before, residual = block.values, block.residual_norms[0]
            self._step(block, np.full(len(before), _FIRST_CYCLES))
            if block.residual_norms[0] > _POOR_RATE**_FIRST_CYCLES * residual and may_test:
                may_test, self._is_cycle_poor = False, self._fails_trial(block)
                if self._is_cycle_poor and block.pencil.size <= self._restart_size:
                    raise ConvergenceError("the coarsest grids miss the coefficients")
            wanted = self._wanted(block)
            if self._grow(block):
                continue
            change = (before - block.values)[:wanted].max(initial=0)
            is_settled = change < _SETTLED * (block.values[-1] - self._high(block))
            if is_settled and not (is_cheap and self._add_missed_mode(block, rough=True)):
                return

    def _converge(self, block: RitzBlock, cleanup: ExitStack) -> None:
        rate, may_test = _FIRST_RATE, True
        if self._is_cycle_poor and self._fails_trial(block):
            may_test = False
            self._preconditioner.turn_algebraic(cleanup)
        if not self._target.resume(block):
            self._step(block, np.full(len(block.values), _FIRST_CYCLES))
        for _ in range(_MOST_STEPS):
            if self._grow(block):
                self._step(block, np.full(len(block.values), _FIRST_CYCLES))
                continue
            needed = self._reductions_needed(block)
            if needed.max() <= 1:
                if not self._add_missed_mode(block, rough=False):
                    return
                continue
            most = self._most_cycles(np.count_nonzero(needed > 1), len(needed))
            cycles = cycles_needed(needed, rate, most)
            worst, before = int(needed.argmax()), block.residual_norms
            self._step(block, cycles)
            observed = (block.residual_norms[worst] / before[worst]) ** (1 / cycles[worst])
            # A short step is often lucky, so good news is only half believed.
            rate = min(max(observed, math.sqrt(observed * rate), _BEST_RATE), _WORST_RATE)
            # Close eigenvalues slow the steps too, and no preconditioner helps against those.
            if rate > _POOR_RATE and may_test:
                may_test = False
                if self._fails_trial(block):
                    self._preconditioner.turn_algebraic(cleanup)
        raise ConvergenceError("the multigrid iteration did not converge")

    def _step(self, block: RitzBlock, cycles: Integers) -> None:
        self._budget.spend(block.pencil, 0, len(cycles))
        self._update_preconditioner(block)
        solver = TruncatedCG(self._grid, self._preconditioner, self._probe_point(block))
        block.step(solver, cycles, np.arange(len(cycles)) < self._wanted(block))
        self._target.offer(block)

    def _most_cycles(self, active: int, columns: int) -> int:
        """With few columns left, Rayleigh-Ritz is the larger cost, and the steps are longer."""
        pencil = self._target.fine
        as_dear = ritz_seconds(pencil, columns) / (active * cycle_seconds(pencil))
        return round(min(_MOST_CYCLES + 2 * as_dear, _MOST_CYCLES_ON_FEW))

    def _reductions_needed(self, block: RitzBlock) -> Floats:
        bounds = GapBounds(-math.inf, self._probe_point(block))
        low = float(block.values[0])
        return block.reductions_needed(self._target.tolerances, (low, self._high(block)), bounds)

    def _high(self, block: RitzBlock) -> float:
        """The upper end of the wanted interval, or infinity if the block is too small to tell."""
        interval = self._target.interval(block.window)
        return math.inf if interval is None else max(interval[1], float(block.values[0]))

    def _wanted(self, block: RitzBlock) -> int:
        return int(np.searchsorted(block.values, self._high(block), side="right"))

    def _has_room(self, values: Floats, block: RitzBlock) -> bool:
        gap = self._mean_gap(values)
        least = max(_LEAST_GUARD_SPAN * (values[-1] - values[0]), _LEAST_GUARD_GAPS * gap)
        return bool(values[-1] - self._high(block) > least)

    def _grow(self, block: RitzBlock) -> bool:
        """Add smooth random vectors if the guards are too few. Returns whether they were."""
        size = len(block.values)
        if self._has_room(block.values, block) and self._wanted(block) + _LEAST_GUARDS <= size:
            return False
        if block.pencil is not self._target.fine and block_size(size) > block.pencil.size / 4:
            return False
        self._budget.require_memory(block_size(size))
        space, added = Complement(self._grid, block.vectors), []
        for _ in range((block_size(size) - size + 3) // 4):
            self._seeds += 4
            vectors = single(block.pencil.noise(range(self._seeds - 4, self._seeds)).T)
            for _ in range(_FIRST_CYCLES):
                self._preconditioner(space.weighted(vectors).copy(), vectors)
                space.project(vectors)
                vectors /= single(np.sqrt(space.products((vectors, vectors))))
            added.append(vectors)
        block.extend(np.hstack(added))
        return True

    def _probe_point(self, block: RitzBlock) -> float:
        high = self._high(block)
        return min(high + _PROBE_PLACE * max(float(block.values[-1]) - high, 0), block.values[-1])

    def _add_missed_mode(self, block: RitzBlock, rough: bool) -> bool:
        """Returns whether the probe found one."""
        self._update_preconditioner(block)
        found = missed_mode(self._descent(block, self._probe_point(block)), rough)
        outcome = "none" if found is None else "a mode"
        _log.debug("%d unknowns: the probe found %s", block.pencil.size, outcome)
        if found is not None:
            self._budget.require_memory(len(block.values) + 1)
            block.extend(found)
        return found is not None

    def _descent(self, block: RitzBlock, point: float) -> Iterator[tuple[float, Floats]]:
        values = block.values
        # Preconditioned, the block's modes then lie in the middle of the other eigenvalues.
        lifts = np.maximum(point - values + (values - self._preconditioner.shift) / 2, 0)
        space = Complement(self._grid, block.vectors)
        return descent(space, self._preconditioner, point, lifts, next(self._probes))

    def _fails_trial(self, block: RitzBlock) -> bool:
        """Whether the preconditioner is slow even at its own shift, which no eigenvalue is near."""
        self._update_preconditioner(block)
        trial = islice(self._descent(block, self._preconditioner.shift), 2 * _TRIAL_STEPS)
        norms = [norm for norm, _ in trial]
        # Negative curvature shows only that the Ritz values are still too high.
        if len(norms) < 2 * _TRIAL_STEPS or norms[-1] == math.inf:
            return False
        return norms[-1] > _POOR_RATE**_TRIAL_STEPS * norms[_TRIAL_STEPS - 1]

    def _update_preconditioner(self, block: RitzBlock) -> None:
        lowest = block.values[: self._wanted(block) + 1]
        self._preconditioner.follow(lowest, self._mean_gap(lowest))

    def _mean_gap(self, values: Floats) -> float:
        return self._target.fine.weyl_law.reach(float(values[0]), 1)


class _DefiniteCycle:
    """A `Preconditioner` that charges its work to a budget. Collective."""

    def __init__(self, coarsest: Factor, budget: Budget) -> None:
        self._coarsest, self._budget = coarsest, budget
        self.cycle = VCycle(coarsest, symmetric=True)
        self.shift = math.nan
        self._algebraic: _AlgebraicCycle | None = None
        self._history: list[Floats] = []
        """The Ritz values on each coarser grid."""
        self._limits: list[float] = []
        """For each finer grid, a shift up to which the diagonal of A − σM is safely positive."""

    def add_level(self, coarsening: Coarsening, coarse_values: Floats) -> None:
        self._history.append(coarse_values)
        self._limits.append(coarsening.fine.least_diagonal(0.5))
        self.cycle.levels.append(Level.plain(coarsening))

    def follow(self, lowest: Floats, gap: float) -> None:
        """Set the shifts, from the wanted Ritz values and the mean gap between eigenvalues.

        No grid's shift comes nearer to one of these eigenvalues than the finest grid's does.
        """
        if self._algebraic:
            return
        count = min(len(lowest), *map(len, self._history))
        values = [each[:count] for each in (*self._history, lowest)]
        span, drift = max(float(lowest[-1] - lowest[0]), gap), abs(float(lowest[0] - values[0][0]))
        shift = float(lowest[0]) - _SHIFT_IN_SPANS * span - _SHIFT_IN_DRIFTS * drift
        self.shift = shift = min(shift, self._limits[-1])
        for index in reversed(range(len(self._history))):
            shift -= float((values[index + 1] - values[index]).max())
            shift = min(shift, self._limits[index - 1]) if index else shift
            self.cycle.levels[index].drift = self.shift - shift
        # The coarsest grid is factored again only if its shift is far off.
        distance = float(values[0][0]) - shift
        if not distance / 2 < values[0][0] - self._coarsest.shift < 2 * distance:
            self._coarsest.set_shift(shift)

    def turn_algebraic(self, cleanup: ExitStack) -> None:
        """From now on use algebraic multigrid on the present grid, if there is room for it."""
        grid = self.cycle.finest
        if _BYTES_PER_UNKNOWN * grid.fine.size < available_bytes(grid.fine.comm):
            _log.info("the coarse grids miss the coefficients; turning to algebraic multigrid")
            self._budget.spend(grid.fine, _SETUP_IN_CYCLES, 0)
            self._algebraic = _AlgebraicCycle(grid, cleanup)
            self.shift = grid.fine.lower_bound

    def __call__(self, residuals: Floats, out: Floats) -> None:
        pencil, width = self.cycle.finest.fine, out.shape[1]
        if self._algebraic:
            self._budget.spend(pencil, _CYCLE_IN_CYCLES * width, 0)
            self._algebraic(residuals, out)
        else:
            self._budget.spend(pencil, width, 0)
            self.cycle.improve(out, residuals, np.full(width, self.shift), from_zero=True)


def _has_hypre() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


class _AlgebraicCycle:
    """A `Preconditioner`. Collective; `cleanup` destroys its PETSc objects.

    It is positive definite only if its matrix is, so the shift lies below the whole spectrum.
    """

    def __init__(self, grid: Coarsening, cleanup: ExitStack) -> None:
        pencil, options = grid.fine, PETSc.Options(_ALGEBRAIC_PREFIX)
        self._unit = grid.units.stiffness
        matrix = owned(cleanup, assemble(pencil, pencil.lower_bound))
        self._source, self._target = (owned(cleanup, vector) for vector in matrix.createVecs())
        self._pc = pc = owned(cleanup, PETSc.PC().create(pencil.comm))
        kind = options.getString("pc_type", "hypre" if _has_hypre() else "gamg")
        with ExitStack() as defaults:
            for name, value in _ALGEBRAIC_DEFAULTS.get(kind, {}).items():
                if not options.hasName(name):
                    options.setValue(name, value)
                    defaults.callback(options.delValue, name)
            pc.setOptionsPrefix(_ALGEBRAIC_PREFIX)
            pc.setType(kind)
            pc.setOperators(matrix)
            pc.setFromOptions()
            pc.setUp()

    def __call__(self, residuals: Floats, out: Floats) -> None:
        for residual, column in zip(residuals.T, out.T, strict=True):
            with self._source as entries:
                entries[:] = residual
            self._pc.apply(self._source, self._target)
            np.multiply(self._target.array_r, self._unit, out=column, casting="unsafe")
