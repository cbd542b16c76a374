"""A selection as slices of the spectrum, which can be solved in any order and by any ranks."""

import logging
import math
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Protocol, TypeAlias

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.pairs import Eigenpairs, join_pairs, selected_pairs
from parshift.eigen.slicing.inertia import DoubtfulCount
from parshift.eigen.slicing.slices import Slicer, pairs_per_slice
from parshift.eigen.tolerances import Tolerances
from parshift.linalg.factor import Factor
from parshift.linalg.pencil import ErrorEstimator, Pencil
from parshift.problem.selection import Between, Indices, Nearest, Selection

Slice: TypeAlias = tuple[float, float]

_log = logging.getLogger("parshift")
_FEWEST_SHARED_PAIRS, _SPLIT_ABOVE_UNKNOWNS = 25, 10_000
"""Time only: the fewest pairs in a group's slice, and the least grid that splits one slice."""
_UNPROVEN = (
    "not certified: without MUMPS, the indices and the count come from a factorisation that "
    "does not pivot"
)


def slice_count(pencil: Pencil, pairs: int, groups: int = 1) -> int:
    """It is rounded up to a multiple of `groups`, unless that makes the slices small."""
    count = max(round(pairs / pairs_per_slice(pencil)), 1)
    even = groups * math.ceil(count / groups)
    is_worthwhile = count > 1 or (
        pencil.hints.is_cheap_to_assemble and pencil.size > _SPLIT_ABOVE_UNKNOWNS
    )
    return max(count, min(even, pairs // _FEWEST_SHARED_PAIRS)) if is_worthwhile else count


@dataclass(eq=False)
class SlicePlan:
    """Collective. Use it in a `with` block: it holds a factorisation.

    A slice is named by the two values that bound it, which mean the same on any partition.
    """

    pencil: Pencil
    selection: Selection
    tolerances: Tolerances
    keep_vectors: bool
    guesses: Floats | None = None
    estimator: ErrorEstimator | None = None
    guessed_values: Floats | None = None
    pivots: bool = False
    """As for `Factor`."""
    certifies: bool = True
    """As for `Slicer`."""
    proven: dict[float, int] = field(default_factory=dict)
    """Counts from another copy of the pencil."""

    def __enter__(self) -> "SlicePlan":
        with ExitStack() as cleanup:
            factor = cleanup.enter_context(Factor(self.pencil, pivots=self.pivots))
            start = self.guesses, self.guessed_values
            self._slicer = Slicer(factor, self.tolerances, *start, certifies=self.certifies)
            self._slicer.inertia.proven.update(self.proven)
            self._planned = range(0)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def on(self, pencil: Pencil) -> "SlicePlan":
        """The same plan for another copy of the pencil, held by other ranks."""
        tolerances = Tolerances(pencil, self.tolerances.tolerance)
        proven = self._slicer.inertia.proven
        return replace(self, pencil=pencil, tolerances=tolerances, guesses=None, proven=proven)

    def kept_bytes(self) -> float:
        """About what the selected vectors take, with the copy that joins the slices."""
        law = self.pencil.weyl_law
        low, high = map(law.count, law.span(self.selection))
        return 16.0 * self.pencil.size * min(high - low + 1, self.pencil.size) * self.keep_vectors

    def slices(self, groups: int = 1) -> list[Slice]:
        """Ascending slices, at least one, with about equal counts by Weyl's law."""
        low, high = self._slicer.bracket(self.selection)
        self._planned = range(low.below, high.below)
        count = slice_count(self.pencil, high.below - low.below, groups)
        # Which pairs are nearest a shift can't be told from one slice.
        if count < 2 or isinstance(self.selection, Nearest):
            return [(low.value, high.value)]
        law = self.pencil.weyl_law
        counts = np.linspace(law.count(low.value), law.count(high.value), count + 1)[1:-1]
        inner_ends = {value for value in map(law.value, counts) if low.value < value < high.value}
        return list(pairwise([low.value, *sorted(inner_ends), high.value]))

    def solve(self, start: float, stop: float) -> Eigenpairs:
        """The selected pairs in one slice of the plan; there may be none."""
        pencil, slicer, selection = self.pencil, self._slicer, self.selection
        low, high = slicer.inertia.count_at(start), slicer.inertia.count_at(stop)
        if self._planned:
            # A slice finds its pairs all at once, so the only one has nothing to count.
            total = len(self._planned) * (high.below - low.below < len(self._planned))
            progress = (low.below - self._planned.start, total)
            _log.info("finding pairs on %d unknowns", pencil.size, extra={"progress": progress})
        if isinstance(selection, Nearest):
            windows = iter([slicer.nearest_window(selection, low, high)])
        elif isinstance(selection, Indices):
            windows = slicer.windows(low, high, range(selection.first - 1, selection.last))
        else:
            assert isinstance(selection, Between)
            if low.below and low.value <= selection.low:
                slicer.inertia.prove(low)
            if high.value >= selection.high:
                slicer.inertia.prove(high)
            windows = slicer.windows(low, high)
        wanted = selection, self.tolerances, self.keep_vectors, self.estimator
        pairs = join_pairs([selected_pairs(pencil, window, *wanted) for window in windows])
        if slicer.solver.proves_counts:
            return replace(pairs, certified=self.certifies)
        return replace(pairs, warnings=[_UNPROVEN])

    def confirms(self, ends: Slice, pairs: Eigenpairs) -> bool:
        """Whether these are all the pairs of a slice, by this plan's own counts."""
        low, high = (self._slicer.inertia.count_at(end).below for end in ends)
        return np.array_equal(pairs.indices, np.arange(low, high) + 1)

    def solve_all(self) -> list[Eigenpairs]:
        """Open the plan, and solve its slices one after another."""
        with self:
            return [self.solve(*ends) for ends in self.slices()]


class SliceSchedule(Protocol):
    """A way through a plan's slices other than one after another, in memory."""

    holds_vectors: bool

    def solve(self, plan: SlicePlan) -> list[Eigenpairs]:
        """Open the plan, and give the pairs of all its slices in order. Collective."""


class Uncertified:
    """The schedule for pairs that only steer a refinement. It spares the pivoted factors."""

    holds_vectors = True

    def solve(self, plan: SlicePlan) -> list[Eigenpairs]:
        return replace(plan, certifies=False).solve_all()


def solve_plan(plan: SlicePlan, schedule: SliceSchedule | None) -> Eigenpairs:
    """If a provisional count proves wrong, pivoted factors count everything again. Collective."""
    solve, selection = schedule.solve if schedule else SlicePlan.solve_all, plan.selection
    try:
        pairs = join_slices(solve(plan))
        # A checkpoint's slices may have been planned by a wrong count, and then end too soon.
        if (
            not isinstance(selection, Indices)
            or len(pairs.values) > selection.last - selection.first
        ):
            return pairs
    except DoubtfulCount as error:
        _log.debug("starting again with pivots: %s", error)
    return join_slices(solve(replace(plan, pivots=True)))


def join_slices(parts: list[Eigenpairs]) -> Eigenpairs:
    """All slices of a plan, in its order, as one."""
    pairs = join_pairs(parts)
    if (np.diff(pairs.indices) != 1).any():
        raise DoubtfulCount(
            "two slices of the spectrum disagree on the count at their common end; check any "
            "PETSc options, or try another grid"
        )
    return pairs
