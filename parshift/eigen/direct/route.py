"""A selection by the direct route, as slices that can be solved in any order and by any ranks."""

import logging
from dataclasses import replace
from itertools import pairwise
from typing import Protocol, TypeAlias

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.operator import Operator
from parshift.eigen.accuracy import Accuracy
from parshift.eigen.direct.census import Census
from parshift.eigen.direct.slicing import PAIRS_A_SLICE, nearest_window, windows_between
from parshift.eigen.finish import finish
from parshift.eigen.pairs import Eigenpairs, join_pairs
from parshift.errors import ConvergenceError
from parshift.selection import Indices, Nearest, Selection
from parshift.shifted.direct import DirectSolver

Slice: TypeAlias = tuple[float, float]

_log = logging.getLogger("parshift")
_UNPROVEN = (
    "not certified: without MUMPS, the indices and the count come from a factorisation that "
    "does not pivot"
)


class DirectRoute:
    """Collective. Use it in a `with` block: it holds a factorisation.

    A slice is named by the two values that bound it, which mean the same on any partition.
    """

    def __init__(
        self,
        op: Operator,
        selection: Selection,
        accuracy: Accuracy,
        keep_vectors: bool,
        guesses: Floats | None = None,
    ) -> None:
        self._op = op
        self._selection = selection
        self._accuracy = accuracy
        self._keep_vectors = keep_vectors
        self._guesses = guesses
        self._planned = range(0)

    def __enter__(self) -> "DirectRoute":
        self._census = Census(DirectSolver(self._op), self._accuracy, self._guesses)
        return self

    def __exit__(self, *_: object) -> None:
        self._census.solver.close()

    def on(self, op: Operator) -> "DirectRoute":
        """The same route for another copy of the operator, held by other ranks."""
        accuracy = Accuracy(op, self._accuracy.tolerance)
        return DirectRoute(op, self._selection, accuracy, self._keep_vectors)

    def plan(self) -> list[Slice]:
        """Ascending slices, at least one, with about equal counts by Weyl's law."""
        low, high = self._census.around(self._selection)
        self._planned = range(low.below, high.below)
        count = round((high.below - low.below) / PAIRS_A_SLICE)
        # Which pairs are nearest a shift can't be told from one slice.
        if count < 2 or isinstance(self._selection, Nearest):
            return [(low.value, high.value)]
        law = self._census.law
        levels = np.linspace(law.count(low.value), law.count(high.value), count + 1)[1:-1]
        seams = {value for value in map(law.value, levels) if low.value < value < high.value}
        return list(pairwise([low.value, *sorted(seams), high.value]))

    def solve(self, start: float, stop: float) -> Eigenpairs:
        """The selected pairs in one slice of the plan; there may be none."""
        census, selection = self._census, self._selection
        low, high = census.at(start), census.at(stop)
        if self._planned:
            progress = (low.below - self._planned.start, len(self._planned))
            _log.info("finding pairs on %d unknowns", self._op.size, extra={"progress": progress})
        if isinstance(selection, Nearest):
            windows = iter([nearest_window(census, selection, low, high)])
        elif isinstance(selection, Indices):
            windows = windows_between(census, low, high, range(selection.first - 1, selection.last))
        else:
            windows = windows_between(census, low, high)
        pairs = join_pairs(
            [finish(self._op, w, selection, self._accuracy, self._keep_vectors) for w in windows]
        )
        if census.solver.proves_counts:
            return replace(pairs, certified=True)
        return replace(pairs, warnings=[_UNPROVEN])


class Sweep(Protocol):
    """A way through a route's slices other than one after another, in memory."""

    holds_vectors: bool

    def slices(self, route: DirectRoute) -> list[Eigenpairs]:
        """Open the route, and give all the slices of its plan in order. Collective."""


def join_slices(parts: list[Eigenpairs]) -> Eigenpairs:
    """All slices of a plan, in its order, as one."""
    pairs = join_pairs(parts)
    if (np.diff(pairs.indices) != 1).any():
        raise ConvergenceError("two slices of the spectrum disagree on the count at their seam")
    return pairs
