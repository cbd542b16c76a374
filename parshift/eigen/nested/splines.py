"""Nested iteration for a spline pencil: all modes from the lowest up to the selection.

The block starts from random vectors on the coarsest level that has room for it, and takes a few
steps of `lobpcg.py` on each level up to the finest, where any guesses join it. The shift lies below
the spectrum, and a V-cycle stands in for each shifted solve.

The steps end when the algebraic error of each wanted eigenvalue is small enough. For the residual r
of a Ritz pair (θ, x), and the first eigenvalue μ beyond the block, that error is at most about

    rᵀ (A − σM)⁻¹ r (μ − σ) / (μ − θ).

The V-cycle underrates this where it converges slowly, so the error is also extrapolated from the
changes of θ, and the larger estimate is taken. Then inertia, or else the probe, must confirm that
no other eigenvalue lies below a point just past the wanted ones.

Everything here is collective. The constants affect time alone, unless they say otherwise.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, column_products, column_squares
from parshift.eigen.nested.block import BlockStore
from parshift.eigen.nested.lobpcg import LocallyOptimalBlock
from parshift.eigen.nested.probe import modes_below
from parshift.eigen.pairs import Converged, SpectralWindow, deciding_interval
from parshift.eigen.tolerances import RESIDUAL_SAFETY, ROUNDING_MARGIN, Tolerances
from parshift.errors import ConvergenceError, IndefinitePencil
from parshift.linalg.pencil import EPS
from parshift.memory import require_memory
from parshift.multigrid.splines.cost import block_bytes, block_size
from parshift.multigrid.splines.cycle import SplineCycle
from parshift.multigrid.splines.kernels import WIDTH
from parshift.multigrid.splines.solver import ShiftedSolver
from parshift.parallel import global_sum
from parshift.problem.selection import Selection
from parshift.splines.pencil import SplinePencil

_log = logging.getLogger("parshift")
_ERROR_SAFETY = 3.0
"""On the estimate of the algebraic error. It enters the error bars."""
_BEST_RATE, _WORST_RATE = 0.1, 0.9
"""Limits on the estimated factor by which a step multiplies an eigenvalue's error."""
_GUARD_ERROR = 1e-3
"""Allowed in a value that is not reported, as a share of its distance from those that are."""
_CYCLE_SHARE = 0.5
"""The probe takes a symmetric V-cycle to give at least this share of a low mode's exact
solution."""
_UNKNOWNS_PER_COLUMN = 8
"""The fewest on the level at which the block starts."""
_COARSE_STEPS, _SETTLED = 8, 0.02
"""The most steps on a coarse level. They end once no value moves by this share of their span."""
_CHEAP_SHARE = 1 / 4
"""With guesses, steps are taken only on levels with less than this share of the unknowns."""
_LEAST_GAP, _LEAST_GUARD_SPAN = 0.25, 0.05
"""The least gap after the wanted values, as a share of the block's mean gap; and how far the block
must reach beyond them, as a share of the range of its values."""
_PATIENCE, _NARROW_GAP = 8, 0.2
"""After so many steps the block grows, if it ends within this share of its distance from the shift
beyond the wanted values."""


class _Wanted(NamedTuple):
    """So many of the lowest `pairs`, which should be all that lie below the `point`."""

    pairs: int
    point: float


class _Step(NamedTuple):
    """For each column: rᵀw, of its residual r and correction w, and how far its value then fell."""

    energies: Floats
    changes: Floats


class SplineIteration:
    def __init__(
        self,
        pencil: SplinePencil,
        selection: Selection,
        tolerances: Tolerances,
        reported: Selection | None = None,
    ) -> None:
        """If only a part of the selection will be `reported`, the rest may be less exact."""
        self._pencil, self._tolerances = pencil, tolerances
        self._selection, self._reported = selection, reported or selection
        self._cycle, self._seeds, self._size = SplineCycle(pencil), count(0, WIDTH), 0
        self._gap = self._gap_at = 0.0
        # B-splines sum to 1. Corner functions are no part of that sum, and get no noise.
        scale, is_spline = pencil.scale[:, None], pencil.is_spline[:, None]
        lumped = scale * pencil.apply_mass(is_spline / scale).real
        self._lumped_roots = np.sqrt(np.where(is_spline, lumped, np.inf))
        sizes = ", ".join(str(level.size) for level in self._cycle.levels)
        _log.info("nested multigrid over spaces of %s unknowns", sizes)
        self._set_shift_below(pencil.likely_bottom)

    def run(
        self,
        expected: float,
        guesses: Floats | None,
        most_steps: int,
        count_below: Callable[[float], int] | None,
        store: BlockStore | None,
    ) -> Converged:
        """`expected` is about the index of the last pair. `count_below` stands in for the probe."""
        stored = store.stored() if store else None
        self._grow_to(block_size(expected))
        block, last = self._first_block(guesses if stored is None else stored), None
        with ShiftedSolver(self._cycle) as solver:
            for number in range(1, most_steps + 1):
                step, before = self._step(block, solver.solve), last
                if store:
                    store.offer(block.vectors)
                last = None if self._moves_shift(block.values, step.changes[0]) else step
                if not (last and (wanted := self._wanted(block, step))):
                    continue
                errors = self._errors(block.values, wanted.pairs, step, before)
                if not self._has_converged(block, errors, step, wanted):
                    if number % _PATIENCE == 0 and self._ends_in_cluster(block.values, wanted):
                        self._grow_to(self._size + block_size(self._size / 4))
                    continue
                if self._is_complete(block, wanted, count_below):
                    _log.debug("%d V-cycles on %d unknowns", self._cycle.cycles, self._pencil.size)
                    window = SpectralWindow(block.values, block.vectors, 0).part(0, wanted.pairs)
                    return Converged(window, errors, count_below is not None)
                last = None
        raise ConvergenceError("multigrid converges slowly on this problem")

    # The block

    def _first_block(self, guesses: Floats | None) -> LocallyOptimalBlock:
        pencil, cycle = self._pencil, self._cycle
        depth = sum(level.size >= _UNKNOWNS_PER_COLUMN * self._size for level in cycle.levels[1:])
        vectors = self._random(self._size, depth)
        for level in cycle.levels[depth:0:-1]:
            if guesses is None or level.size < _CHEAP_SHARE * pencil.size:
                block = LocallyOptimalBlock(level, len(vectors), pencil.lower_bound)
                block.improve(vectors, cycle.shift, self._size)
                for _ in range(_COARSE_STEPS):
                    step = self._step(block, partial(cycle, depth=depth), depth)
                    is_settled = step.changes.max() < _SETTLED * self._span(block.values)
                    is_full = level.size < _UNKNOWNS_PER_COLUMN * self._size
                    if is_full or (self._wanted(block, step) and is_settled):
                        break
                vectors = block.vectors
            depth -= 1
            vectors = cycle.transfers[depth].prolong(vectors)
            vectors /= 1 if depth else pencil.scale[:, None]
        block = LocallyOptimalBlock(pencil, pencil.local_size, pencil.lower_bound)
        vectors = vectors if guesses is None else np.hstack([guesses, vectors])
        block.improve(vectors, cycle.shift, self._size)
        return block

    def _step(
        self, block: LocallyOptimalBlock, solve: Callable[[Floats], Floats], depth: int = 0
    ) -> _Step:
        shift = self._cycle.shift
        if (lacking := self._size - len(block.values)) > 0:
            block.improve(self._random(lacking, depth), shift, self._size)
        before, corrections = block.values, solve(block.residuals)
        energies = global_sum(self._pencil.comm, column_products(block.residuals, corrections))
        block.improve(corrections, shift, len(before))
        kept = slice(len(block.values))
        return _Step(np.abs(energies[kept]), np.maximum(before[kept] - block.values, 0))

    def _grow_to(self, size: int) -> None:
        pencil, self._size = self._pencil, size
        if size > pencil.size / 3:
            raise ConvergenceError("too many modes lie below those asked for")
        require_memory(
            pencil.comm, block_bytes(pencil.parts * pencil.size, size), f"a block of {size} modes"
        )

    def _random(self, columns: int, depth: int) -> Floats:
        """Smooth vectors on the level at a depth."""
        loads = np.hstack([self._loads() for _ in range(math.ceil(columns / WIDTH))])
        loads /= self._pencil.scale[:, None] if depth else 1
        for transfer in self._cycle.transfers[:depth]:
            loads = transfer.restrict(loads)
        return self._cycle(loads, depth)

    def _loads(self) -> Floats:
        """Random columns M D^(−1/2) ξ, for the lumped mass D and entries ξ of variance 1/3.

        They are white noise on the scale of the cells, and have none of the combinations of cut
        B-splines that have no mass.
        """
        first = next(self._seeds)
        noise = self._pencil.noise(range(first, first + WIDTH)).T
        return self._pencil.apply_mass(noise / self._lumped_roots)

    def _span(self, values: Floats) -> float:
        """From the first to the last, but at least a mean gap between eigenvalues."""
        lowest = float(values[0])
        if not abs(lowest - self._gap_at) < self._gap:  # Weyl's law is slow to invert.
            self._gap_at, self._gap = lowest, self._pencil.weyl_law.reach(lowest, 1)
        return max(float(values[-1]) - lowest, self._gap)

    # The shift

    def _set_shift_below(self, shift: float) -> None:
        """This one, or else a lower one at which the cycle is positive definite."""
        lowest, step = self._pencil.lower_bound, self._pencil.weyl_law.reach(shift, 1)
        while not self._cycle.set_shift(shift := max(shift, lowest)):
            if shift == lowest:
                raise IndefinitePencil("the discretisation has spurious eigenvalues")
            shift, step = shift - step, 4 * step

    def _moves_shift(self, values: Floats, change: float) -> bool:
        """Move the shift if it is far below the lowest value, or within that value's `change`."""
        distance, present = max(self._span(values), 4 * change) / 2, values[0] - self._cycle.shift
        is_too_high = present < change and self._cycle.shift > self._pencil.lower_bound
        if is_moved := bool(is_too_high or present > 6 * distance):
            self._set_shift_below(float(values[0]) - distance)
        return is_moved

    # When to stop

    def _interval(self, values: Floats, selection: Selection) -> tuple[float, float] | None:
        window = SpectralWindow(values, np.empty((0, len(values))), 0)
        return deciding_interval(window, selection, self._tolerances)

    def _wanted(self, block: LocallyOptimalBlock, step: _Step) -> _Wanted | None:
        """The pairs up to a clear gap beyond the selection. If there is none, the block may grow.

        That includes those that are not reported: a mode that the space hardly resolves shows
        itself only by its wide error bar among them.
        """
        values, span = block.values, self._span(block.values)
        high = (self._interval(values, self._selection) or (0.0, float(values[-1])))[1]
        selected = int(np.searchsorted(values, high, "right"))
        edges = np.r_[high, values[selected:]]
        is_clear = np.diff(edges) > _LEAST_GAP * (values[-1] - values[0]) / len(values)
        is_clear &= values[-1] - edges[:-1] > _LEAST_GUARD_SPAN * span
        if is_clear.any():
            more = int(is_clear.argmax())
            point = float(3 * edges[more] + edges[more + 1]) / 4
            return _Wanted(selected + more, point)
        # A gap may yet open while the selected values fall.
        has_settled = step.changes[:selected].max(initial=0) < _SETTLED * span
        if len(values) >= self._size and (selected == len(values) or has_settled):
            self._grow_to(self._size + block_size(self._size / 4))
        return None

    def _ends_in_cluster(self, values: Floats, wanted: _Wanted) -> bool:
        """Whether the eigenvalues beyond the block are near enough to slow the wanted ones."""
        return bool(values[-1] - wanted.point < _NARROW_GAP * (values[-1] - self._cycle.shift))

    def _errors(self, values: Floats, wanted: int, step: _Step, before: _Step | None) -> Floats:
        """The estimated algebraic errors of the wanted values, after a step."""
        rate, scales = _WORST_RATE, self._tolerances.scales(values[:wanted])
        # Where a guard's cluster fills the block, the next eigenvalue still lies beyond it.
        beyond = max(values[-1], values[wanted - 1] + _LEAST_GUARD_SPAN * self._span(values))
        energies, changes = step.energies[:wanted], step.changes[:wanted]
        if before and len(before.energies) == len(values):
            left = energies.sum() / max(before.energies[:wanted].sum(), 1e-300)
            rate = min(max(left, _BEST_RATE), _WORST_RATE)
        from_residuals = energies * (beyond - self._cycle.shift) / (beyond - values[:wanted])
        # What rounding does to a value is in the error bars already.
        rounding = self._pencil.rounding + len(values) * EPS * (beyond - self._cycle.shift)
        from_changes = np.maximum(changes - ROUNDING_MARGIN * rounding, 0) / (1 - rate)
        errors: Floats = _ERROR_SAFETY * rate * np.maximum(from_residuals, from_changes)
        worst = np.max(errors / scales, initial=0)
        _log.debug("%d columns: rate %.2f, algebraic error %.1e", len(values), rate, worst)
        return errors

    def _has_converged(
        self, block: LocallyOptimalBlock, errors: Floats, step: _Step, wanted: _Wanted
    ) -> bool:
        tolerances, values = self._tolerances, block.values[: wanted.pairs]
        # A guard vector that is still falling may yet belong among the wanted ones.
        if (step.changes > block.values - wanted.point)[wanted.pairs :].any():
            return False
        if not wanted.pairs:
            return True
        low, high = self._interval(block.values, self._reported) or (-math.inf, math.inf)
        distances = np.maximum(low - values, values - high)
        allowed = tolerances.value_error * tolerances.scales(values)
        if (errors > np.maximum(allowed, _GUARD_ERROR * distances)).any():
            return False
        # The copies of a multiple eigenvalue will be mixed, and their residuals with them.
        edges = tolerances.cluster_edges(values)
        squares = np.add.reduceat(block.residual_norms[: wanted.pairs] ** 2, edges[:-1])
        norms = np.repeat(np.sqrt(squares), np.diff(edges))
        limits = RESIDUAL_SAFETY * tolerances.residual_limits(values)
        limits = tolerances.attainable(limits, block.vectors[:, : wanted.pairs], norms)
        return bool((norms <= limits)[distances <= 0].all())

    def _is_complete(
        self,
        block: LocallyOptimalBlock,
        wanted: _Wanted,
        count_below: Callable[[float], int] | None,
    ) -> bool:
        """Whether no other eigenvalue lies below the point. If one does, it joins the block."""
        if count_below and count_below(wanted.point) == wanted.pairs:
            return True
        pencil, shift = self._pencil, self._cycle.shift
        # The shorter a mode's waves, the smaller its component in the loads. So the highest modes
        # of the block bound the variance for a missed one.
        weights = pencil.apply_mass(block.vectors[:, -WIDTH:]) / self._lumped_roots
        variance = _CYCLE_SHARE * global_sum(pencil.comm, column_squares(weights)).min() / 3
        window = SpectralWindow(block.values, block.vectors, 0)
        missed = modes_below(self._cycle, window, wanted.point, self._loads(), variance)
        _log.debug("the probe found %s", "none" if missed is None else "a mode")
        if missed is not None:
            block.improve(missed, shift, self._size)
        elif count_below:
            raise ConvergenceError("inertia does not confirm the count that multigrid found")
        return missed is None
