"""The one loop that finds eigenvalues of the continuous problem: solve, estimate, refine.

A `Strategy` supplies the spaces and the error bars. The loop does all that they have in common.
It turns the selection into indices on the first space, and from then on follows those from solve
to solve, with guard pairs beyond both ends. It starts each solve from the last one's vectors,
decides when the accuracy is reached, and keeps the best solution in case it never is.

Everything here is collective. Importing this module needs PETSc.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from typing import Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from parshift.arrays import Floats, Integers, column_products
from parshift.discretization.scheme import Discretization
from parshift.eigen.find import as_indices, find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.tolerances import SAME_EIGENVALUE
from parshift.errors import ConvergenceError, InputError, TooIntricate, TooLarge
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import CheckpointWriteError, ForeignCheckpointError
from parshift.parallel import global_sum
from parshift.problem.selection import Indices, Nearest, Selection
from parshift.storage.fields import Fields
from parshift.studies.bars import Choice, hull, needed_pairs, select, with_guards
from parshift.studies.choice import on_a_definite_pencil

D = TypeVar("D", bound=Discretization)

_log = logging.getLogger("parshift")
_CHECKPOINT_ERRORS = (CheckpointWriteError, ForeignCheckpointError)
"""They end a run whatever it has found, since the user must act on them."""


@frozen
class Estimates:
    """Consecutive eigenvalues of the continuous problem, ascending: one for each pair solved."""

    values: Floats
    bars: Floats
    """Absolute, and infinite where nothing can be said."""
    scales: Floats
    """What each value's accuracy is relative to."""
    columns: Integers
    """Which of the solved pairs each value belongs to."""
    doubts: Sequence[str]
    """For each value, why its bar is not reliable; empty if it is."""
    is_confirmed: bool
    """Whether enough solves stand behind the bars to stop on them."""
    lattices: Sequence[Lattice]
    """Those of the solves so far."""
    sequences: Floats
    """(solves, values): what each solve gave, and NaN where it lacked the mode."""
    orders: Floats
    """Of convergence, as observed; NaN where none shows."""
    warnings: Sequence[str]


class Solved(NamedTuple):
    """What one solve gave, and what the strategy makes of it."""

    pairs: Eigenpairs
    estimates: Estimates


class Strategy(ABC, Generic[D]):
    """From the solves so far, the next space or a reason to stop."""

    guards: int
    """The fewest pairs that are solved for beyond each end of the selection."""
    recoverable_errors: tuple[type[Exception], ...] = (ConvergenceError, TooLarge)
    """Errors that end the refinement, but leave the earlier solves' values standing."""
    accuracy: float | None
    """Relative. None means that the spaces are given, and all are to be solved on."""
    extrapolates = False

    @abstractmethod
    def next_space(self) -> D | None:
        """None after the last given space. Giving up is a ConvergenceError that says why."""

    def is_promising(self) -> bool:
        """Whether the accuracy seems to be within the effort allowed."""
        return True

    @abstractmethod
    def margin(self, disc: D, pairs: Eigenpairs) -> float:
        """How far from the selection a pair may lie on this space, and yet belong to it.

        `pairs` are the latest that were found.
        """

    @abstractmethod
    def find(self, disc: D, indices: Indices, guesses: Floats | None) -> Eigenpairs:
        """These pairs, as exactly as the error bars need them."""

    @abstractmethod
    def estimate(
        self, disc: D, pairs: Eigenpairs, guesses: Floats | None, selection: Selection
    ) -> Estimates:
        """Add a solve to those so far. `guesses` are the last solve's modes on this space."""

    def indices(self, disc: D, selection: Selection) -> Indices:
        """Those that a selection takes on the first space."""
        if not isinstance(selection, Nearest):
            return as_indices(disc.pencil, selection)
        # Counting would take a factorisation, which a large grid may have no room for.
        indices = find_eigenpairs(disc.pencil, selection, keep_vectors=False).indices
        return Indices(int(indices[0]), int(indices[-1]))

    def first_guesses(self, disc: D) -> Floats | None:
        """A nearby problem's modes on the first space, if there are any."""
        return None

    def stored(self, disc: D) -> Solved | None:
        """This space's solve, if a checkpoint holds it. That adds it to those so far."""
        return None


@frozen
class Solution(Generic[D]):
    disc: D
    pairs: Eigenpairs
    estimates: Estimates
    choice: Choice
    error: float
    """The largest relative bar among the pairs that are selected, or may be."""
    worst: int
    """The index of that pair."""
    stored: Fields | None = None
    """The pairs' vectors, if a checkpoint holds them instead."""

    @classmethod
    def of(
        cls, disc: D, solved: Solved, selection: Selection, strategy: Strategy[D]
    ) -> "Solution[D]":
        pairs, estimates = solved
        first, values, bars = int(pairs.indices[0]), estimates.values, estimates.bars
        choice = by_full_bars = select(selection, first, values, bars)
        # Wide bars may all overlap, and the values as they stand must then decide. They also do
        # where they are a given space's own eigenvalues.
        if not (choice.is_complete and (strategy.accuracy or strategy.extrapolates)):
            narrowed = np.minimum(bars, (strategy.accuracy or SAME_EIGENVALUE) * estimates.scales)
            choice = select(selection, first, values, narrowed)
        errors = np.zeros(len(values))
        for rows in (choice.rows, by_full_bars.rows):
            errors[rows] = (bars / estimates.scales)[rows]
        worst = first + int(errors.argmax())
        return cls(disc, pairs, estimates, choice, float(errors.max()), worst)

    @property
    def is_reliable(self) -> bool:
        is_in_doubt = any(self.estimates.doubts[self.choice.rows])
        return self.estimates.is_confirmed and self.choice.is_complete and not is_in_doubt

    def outdoes(self, later: "Solution[D]") -> bool:
        """Whether this has narrower bars, and the values differ by at most their bars' mean."""
        _, here, there = np.intersect1d(self.pairs.indices, later.pairs.indices, True, True)
        changes = np.abs(self.estimates.values[here] - later.estimates.values[there])
        allowed = (self.estimates.bars[here] + later.estimates.bars[there]) / 2
        return self.is_reliable and self.error < later.error and bool((changes <= allowed).all())


class Study(Generic[D]):
    """Use it in a `with` block: it holds the spaces of its last solution and of its best."""

    spare_guards = 0
    """More pairs at each end of the first solve. They spare a second, if an end is in a cluster."""

    def __init__(self, strategy: Strategy[D], selection: Selection) -> None:
        self.strategy, self.selection, self.accuracy = strategy, selection, strategy.accuracy
        self.best: Solution[D] | None = None
        self._last: Solution[D] | None = None
        self._spaces: list[D] = []
        self._guards = strategy.guards
        self._stop_reason: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._close_spaces_except()

    def run(self, use_all_effort: bool = True) -> None:
        """Until the accuracy is reached or out of reach. It can be called again to carry on.

        Without `use_all_effort`, it stops as soon as the accuracy seems to be out of reach.
        """
        while not (self.is_accurate or self._stop_reason):
            disc = None
            try:
                if not (use_all_effort or self.strategy.is_promising()):
                    return
                if (disc := self.strategy.next_space()) is None:
                    return
                self._solve_on(disc)
            except self.strategy.recoverable_errors as error:
                if self.best is None or isinstance(error, _CHECKPOINT_ERRORS):
                    raise
                place = f"stopped at {disc.pencil.size:,} unknowns: " if disc else ""
                self._stop_reason = f"{place}{error}"

    @property
    def is_accurate(self) -> bool:
        best, accuracy = self.best, self.strategy.accuracy
        return bool(best and accuracy and best.error <= accuracy and best.is_reliable)

    @property
    def failure(self) -> str | None:
        """Of a study that has ended."""
        assert self.best is not None
        if self.accuracy is None or self.is_accurate:
            return None if self.accuracy else self._stop_reason
        state = "the solves are too few or too coarse for their error bars to be trusted"
        if math.isinf(self.best.error):
            state = f"eigenvalue {self.best.worst} has no error estimate"
        elif self.best.error > self.accuracy:
            state = f"eigenvalue {self.best.worst} is known to {self.best.error:.1e}"
        return f"accuracy {self.accuracy:g} not reached ({state}): {self._stop_reason}"

    def _solve_on(self, disc: D) -> None:
        self._spaces.append(disc)
        disc, solved = on_a_definite_pencil(disc, self._solve)
        self._spaces.append(disc)
        best, last = self.best, Solution.of(disc, solved, self.selection, self.strategy)
        self.best = best if best and self.accuracy and best.outdoes(last) else last
        self._last = last
        self._close_spaces_except(self.best.disc, disc)
        state = f"relative error {last.error:.1e}" if last.error < math.inf else "no error bar yet"
        _log.info("%d unknowns: %s", disc.pencil.size, state)
        if self._add_guards(last) and not self.strategy.extrapolates:
            self._solve_on(disc)  # Extrapolation has no use for one grid twice, and takes the next.

    def _add_guards(self, solution: Solution[D]) -> bool:
        """Take more, if an accurate solution has a cluster that may reach beyond them."""
        accuracy, available = self.strategy.accuracy, solution.disc.pencil.usable_pairs
        is_accurate = accuracy and solution.error <= accuracy and solution.estimates.is_confirmed
        if solution.choice.is_complete or not is_accurate or self._guards >= available:
            return False
        self._guards = max(2 * self._guards, len(solution.pairs.values) // 2)
        return True

    def _solve(self, disc: D) -> Solved:
        strategy, last = self.strategy, self._last
        if stored := strategy.stored(disc):
            return stored
        guesses: Floats | None
        if last:
            indices, guesses = self._needed(disc, last.pairs), _guesses(last, disc)
        else:
            # One guard pair would often turn out to be a copy of the last that is selected.
            guards = max(strategy.guards, 2) + self.spare_guards
            available = disc.pencil.usable_pairs
            indices = with_guards(strategy.indices(disc, self.selection), guards, available)
            guesses = strategy.first_guesses(disc)
        pairs = strategy.find(disc, indices, guesses)
        while (wider := hull(indices, self._needed(disc, pairs))) != indices:
            indices, pairs = wider, strategy.find(disc, wider, pairs.vectors)
        return Solved(pairs, strategy.estimate(disc, pairs, guesses, self.selection))

    def _needed(self, disc: D, pairs: Eigenpairs) -> Indices:
        margin = self.strategy.margin(disc, pairs)
        first, guards, available = pairs.indices[0], self._guards, disc.pencil.usable_pairs
        return needed_pairs(self.selection, int(first), pairs.values, margin, guards, available)

    def _close_spaces_except(self, *kept: D) -> None:
        for disc in self._spaces:
            if disc not in kept:
                disc.close()
        self._spaces = list(kept)


Start: TypeAlias = Callable[[], Study]
"""Begins a study, which may take work or fail."""


def _guesses(last: Solution[D], disc: D) -> Floats:
    """The last solve's modes on another space, normalised there."""
    assert last.pairs.vectors is not None
    block, pencil = disc.transferred(last.disc, last.pairs.vectors), disc.pencil
    squares = global_sum(pencil.comm, column_products(block, pencil.apply_mass(block)))
    block /= np.sqrt(np.where(squares > 0, squares, 1.0))
    return block


@contextmanager
def first_to_succeed(starts: Sequence[Start], general: Start) -> Iterator[tuple[Study, Solution]]:
    """The first of some studies that reaches its accuracy, or else the one that comes nearest.

    Each runs while it is promising. If none gets there, they all spend the rest of their effort:
    a request for fewer digits might have had them from any one. If none has any values to show,
    the error is that of the `general` one.
    """
    studies: dict[Start, Study] = {}
    errors: dict[Start, Exception] = {}
    with ExitStack() as stack:
        for use_all_effort, start in product([True] if len(starts) == 1 else [False, True], starts):
            if start in errors or any(each.is_accurate for each in studies.values()):
                continue
            try:
                if start not in studies:
                    studies[start] = stack.enter_context(start())
                studies[start].run(use_all_effort)
            except _CHECKPOINT_ERRORS:
                raise
            except (ConvergenceError, InputError) as error:
                _log.info("%s", error)
                errors[start] = error
                studies.pop(start, None)
                if isinstance(error, TooIntricate) and not studies:
                    break
        found = [(each, each.best) for each in studies.values() if each.best]
        if not found:
            raise errors.get(general, errors[starts[0]])
        yield min(found, key=lambda each: (not each[0].is_accurate, each[1].error))
