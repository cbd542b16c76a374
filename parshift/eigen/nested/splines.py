"""Nested iteration for a spline pencil: all modes from the lowest up to the selection.

The block starts from random vectors on the coarsest level that has room for it, and takes a few
steps of `lobpcg.py` on each level up to the finest, where any guesses join it. The shift lies below
the spectrum, and a V-cycle stands in for each shifted solve.

The steps end when the algebraic error of each wanted eigenvalue is small enough. For the residual r
of a Ritz pair (θ, x), and the first eigenvalue μ beyond the block, that error is at most about

    rᵀ (A − σM)⁻¹ r (μ − σ) / (μ − θ).

The V-cycle underrates this where it converges slowly, so the error is also extrapolated from the
changes of θ, and the larger estimate is taken. Then inertia, or else the probe, must confirm that no
other eigenvalue lies below a point just past the wanted ones.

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
from parshift.eigen.tolerances import Tolerances
from parshift.errors import ConvergenceError, IndefinitePencil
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
"""The least and the most of an eigenvalue's error that a step is taken to leave."""
_RESIDUAL_SAFETY = 0.9
"""Of the tolerance, so that the residuals still meet it when they are finally recomputed."""
_UNKNOWNS_PER_COLUMN = 8
"""The fewest on the level at which the block starts."""
_COARSE_STEPS, _SETTLED = 6, 0.02
"""The most steps on a coarse level. They end once no value moves by this share of their span."""
_CHEAP_SHARE = 1 / 4
"""With guesses, steps are taken only on levels with less than this share of the unknowns."""
_LEAST_GAP, _LEAST_GUARD_SPAN = 0.25, 0.05
"""The gap that ends the wanted values, in the block's mean gaps; and how far the block must reach
beyond them, in spans of all its values."""


class _Wanted(NamedTuple):
    """The lowest `count` pairs, which should be all that lie below `point`."""

    count: int
    point: float


class SplineIteration:
    def __init__(self, pencil: SplinePencil, selection: Selection, tolerances: Tolerances) -> None:
        self._pencil, self._selection, self._tolerances = pencil, selection, tolerances
        self._cycle, self._seeds = SplineCycle(pencil), count(0, WIDTH)
        scale = pencil.scale[:, None]
        self._root_masses = np.sqrt(scale * pencil.apply_mass(1 / scale))
        sizes = ", ".join(str(level.size) for level in self._cycle.levels)
        _log.info("nested multigrid over spaces of %s unknowns", sizes)
        self._lower_shift(pencil.likely_bottom)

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
        guesses = guesses if stored is None else stored
        size = block_size(expected)
        block = self._first_block(size, guesses)
        energies, rate = np.empty(0), _WORST_RATE
        with ShiftedSolver(self._cycle) as solver:
            for _ in range(most_steps):
                if len(block.values) < size:
                    self._require_room(size)
                    block.improve(self._random(size - len(block.values)), self._cycle.shift, size)
                before, corrections = block.values, solver.solve(block.residuals)
                earlier = energies
                energies = global_sum(
                    self._pencil.comm, column_products(block.residuals, corrections)
                )
                block.improve(corrections, self._cycle.shift, size)
                del corrections
                if store:
                    store.offer(block.vectors)
                if len(block.values) != len(before):
                    continue
                changes = np.maximum(before - block.values, 0)
                if self._follow(block.values, changes[0]):
                    energies = np.empty(0)
                    continue
                wanted = self._wanted(block)
                if wanted is None:
                    size += (
                        block_size(size / 4)
                        if changes[-1] < _SETTLED * self._span(block.values)
                        else 0
                    )
                    continue
                rate = _WORST_RATE
                if len(earlier) == len(energies):
                    left = energies[: wanted.count].sum() / max(
                        earlier[: wanted.count].sum(), 1e-300
                    )
                    rate = min(max(left, _BEST_RATE), _WORST_RATE)
                errors = self._errors(block.values, energies, changes, rate, wanted.count)
                _log.debug(
                    "%d columns: error %.1e, rate %.2f, residual %.1e",
                    size,
                    (errors / self._tolerances.scales(block.values[: wanted.count])).max(initial=0),
                    rate,
                    (block.residual_norms / self._tolerances.scales(block.values))[
                        : wanted.count
                    ].max(initial=0),
                )
                if not self._has_converged(block, errors, changes, wanted):
                    continue
                if not (count_below and count_below(wanted.point) == wanted.count):
                    missed = self._missed_modes(block, wanted)
                    if missed is not None:
                        size += WIDTH * (wanted.count + 2 * WIDTH > size)
                        block.improve(missed, self._cycle.shift, size)
                        continue
                    if count_below:
                        raise ConvergenceError(
                            "inertia does not confirm the count that multigrid found"
                        )
                _log.debug("%d V-cycles on the finest level", self._cycle.cycles)
                window = SpectralWindow(block.values, block.vectors, 0).part(0, wanted.count)
                return Converged(window, errors, count_below is not None)
        raise ConvergenceError("multigrid converges slowly on this problem")

    def _first_block(self, size: int, guesses: Floats | None) -> LocallyOptimalBlock:
        pencil, cycle = self._pencil, self._cycle
        self._require_room(size)
        depth = sum(level.size >= _UNKNOWNS_PER_COLUMN * size for level in cycle.levels[1:])
        vectors = self._random(size, depth)
        for level in cycle.levels[depth:0:-1]:
            if guesses is None or level.size < _CHEAP_SHARE * pencil.size:
                block = LocallyOptimalBlock(level, len(vectors), pencil.lower_bound)
                block.improve(vectors, cycle.shift, size)
                for _ in range(_COARSE_STEPS):
                    before = block.values
                    block.improve(cycle(block.residuals, depth), cycle.shift, len(before))
                    if np.max(before[: len(block.values)] - block.values) < _SETTLED * self._span(
                        before
                    ):
                        break
                vectors = block.vectors
            depth -= 1
            vectors = cycle.transfers[depth].prolong(vectors)
            vectors /= 1 if depth else pencil.scale[:, None]
        block = LocallyOptimalBlock(pencil, pencil.local_size, pencil.lower_bound)
        block.improve(
            vectors if guesses is None else np.hstack([guesses, vectors]), cycle.shift, size
        )
        return block

    def _random(self, columns: int, depth: int = 0) -> Floats:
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
        pencil, first = self._pencil, next(self._seeds)
        return pencil.apply_mass(pencil.noise(range(first, first + WIDTH)).T / self._root_masses)

    def _require_room(self, size: int) -> None:
        pencil = self._pencil
        if size > pencil.size / 3:
            raise ConvergenceError("too many modes lie below those asked for")
        require_memory(pencil.comm, block_bytes(pencil.size, size), f"a block of {size} modes")

    def _span(self, values: Floats) -> float:
        return max(float(values[-1] - values[0]), self._pencil.weyl_law.reach(float(values[0]), 1))

    def _lower_shift(self, shift: float) -> None:
        """Set it, or else one that is low enough."""
        lowest = self._pencil.lower_bound
        step = self._pencil.weyl_law.reach(shift, 1)
        while not self._cycle.set_shift(shift := max(shift, lowest)):
            if shift == lowest:
                raise IndefinitePencil("the discretisation has spurious eigenvalues")
            shift, step = shift - step, 4 * step

    def _follow(self, values: Floats, change: float) -> bool:
        """Move the shift, if it is far below the lowest value or not safely so. Says if it did."""
        distance = max(self._span(values), 4 * change) / 2
        present = values[0] - self._cycle.shift
        is_too_high = present < change and self._cycle.shift > self._pencil.lower_bound
        if not (is_too_high or present > 6 * distance):
            return False
        self._lower_shift(float(values[0]) - distance)
        return True

    def _wanted(self, block: LocallyOptimalBlock) -> _Wanted | None:
        """The selection, and on up to a clear gap. None if the block has too few pairs beyond."""
        values = block.values
        window = SpectralWindow(values, block.vectors, 0)
        if (interval := deciding_interval(window, self._selection, self._tolerances)) is None:
            return None
        selected = int(np.searchsorted(values, interval[1], "right"))
        edges, span = np.r_[interval[1], values[selected:]], values[-1] - values[0]
        is_clear = np.diff(edges) > _LEAST_GAP * span / len(values)
        is_clear &= values[-1] - edges[:-1] > _LEAST_GUARD_SPAN * self._span(values)
        if not is_clear.any():
            return None
        more = int(is_clear.argmax())
        return _Wanted(selected + more, float(3 * edges[more] + edges[more + 1]) / 4)

    def _errors(
        self, values: Floats, energies: Floats, changes: Floats, rate: float, wanted: int
    ) -> Floats:
        """After a step, from the energies rᵀw before it, and from what it changed."""
        beyond, shift = values[-1], self._cycle.shift
        from_residuals = energies[:wanted] * (beyond - shift) / (beyond - values[:wanted])
        before = np.maximum(from_residuals, changes[:wanted] / (1 - rate))
        return np.asarray(_ERROR_SAFETY * rate * before)

    def _has_converged(
        self, block: LocallyOptimalBlock, errors: Floats, changes: Floats, wanted: _Wanted
    ) -> bool:
        tolerances, values = self._tolerances, block.values[: wanted.count]
        # A guard vector that is still falling may yet belong among the wanted ones.
        if (changes[wanted.count :] > block.values[wanted.count :] - wanted.point).any():
            return False
        if (errors > tolerances.value_error * tolerances.scales(values)).any():
            return False
        norms = block.residual_norms[: wanted.count]
        limits = _RESIDUAL_SAFETY * tolerances.residual_limits(values)
        return bool(
            (norms <= tolerances.attainable(limits, block.vectors[:, : wanted.count], norms)).all()
        )

    def _missed_modes(self, block: LocallyOptimalBlock, wanted: _Wanted) -> Floats | None:
        pencil, window = self._pencil, SpectralWindow(block.values, block.vectors, 0)
        # The loads have less of a mode the shorter its waves, and the guards' are the shortest.
        weights = pencil.apply_mass(block.vectors[:, -WIDTH:]) / self._root_masses
        variance = global_sum(pencil.comm, column_squares(weights)).min() / 3
        cycle, loads = partial(self._cycle, is_symmetric=True), self._loads()
        missed = modes_below(pencil, cycle, self._cycle.shift, window, wanted.point, loads, variance)
        _log.debug("the probe found %s", "none" if missed is None else "a mode")
        return missed
