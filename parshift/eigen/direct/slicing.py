"""The direct route: cut the spectrum into slices, and find exactly what inertia says is in each.

Neighbouring slices share a cut and its count, so no pair is lost or doubled at a seam.
"""

import logging
from collections.abc import Iterator

import numpy as np

from parshift.eigen.choice import deciding_interval
from parshift.eigen.direct.block import basis_size, pairs_in_interval
from parshift.eigen.direct.census import Census, Cut
from parshift.eigen.direct.centre import settle_centre
from parshift.eigen.pairs import Window, join_windows
from parshift.errors import ConvergenceError
from parshift.memory import available_bytes
from parshift.selection import Nearest

_log = logging.getLogger("parshift")
PAIRS_A_SLICE = 100
_MOST_FAILURES = 12


def nearest_window(census: Census, selection: Nearest, low: Cut, high: Cut) -> Window:
    """The window between two cuts, widened if a nearer pair could lie outside. Collective."""
    window = join_windows(list(windows_between(census, low, high)))
    needed = deciding_interval(window, selection, census.accuracy)
    if needed is None or not (
        (low.below == 0 or low.value < needed[0])
        and (high.below == census.top.below or needed[1] < high.value)
    ):
        window, *_ = widened(census, window, low, high, *census.around_index_of(selection))
    return window


def widened(
    census: Census, window: Window, low: Cut, high: Cut, lower: Cut, higher: Cut
) -> tuple[Window, Cut, Cut]:
    """The window between two cuts, extended to two more where they lie further out."""
    lower, higher = min(low, lower), max(high, higher)
    parts = [*windows_between(census, lower, low), window, *windows_between(census, high, higher)]
    return join_windows(parts), lower, higher


def windows_between(
    census: Census, low: Cut, high: Cut, needed: range | None = None
) -> Iterator[Window]:
    """The pairs between two cuts, a slice at a time. Collective.

    Slices with none of the `needed` places in the spectrum, counted from 0, are left out.
    """
    op = census.solver.op
    needed = needed or range(op.size)
    if min(high.below, needed.stop) <= max(low.below, needed.start):
        yield Window(np.empty(0), np.empty((op.local_size, 0)), low.below)
        return
    size = PAIRS_A_SLICE
    while size > 8 and 8 * op.size * (basis_size(size) + 3 * size) > available_bytes(op.comm) / 2:
        size //= 2
    first = low.below
    while low.below < high.below:
        if low.below > first:  # A single slice is the caller's to report.
            progress = (low.below - first, high.below - first)
            _log.info("finding pairs on %d unknowns", op.size, extra={"progress": progress})
        end = high
        if high.below - low.below > 1.5 * size:
            aim = low.below + size
            end = min(high, census.seek(aim - size // 4, aim + size // 4, upper=True))
        yield from _solve_slice(census, low, end, needed)
        low = end


def _solve_slice(census: Census, low: Cut, high: Cut, needed: range) -> Iterator[Window]:
    pending = [(low, high, 0)]
    while pending:
        low, high, failures = pending.pop()
        count, width = high.below - low.below, high.value - low.value
        if count == 0 or high.below <= needed.start or low.below >= needed.stop:
            continue
        if count < 0 or failures > _MOST_FAILURES:
            raise ConvergenceError(
                f"the iteration did not converge between {low.value:.12g} and {high.value:.12g}"
            )
        centre = low.value + width / 2
        middle = census.cut(centre - width / 50, centre + width / 50, for_solving=True)
        one_sided = middle.below in (low.below, high.below)
        sparse = width > max(2 * census.law.reach(centre, count + 1), 1e3 * census.accuracy.floor)
        if not (one_sided and sparse) or census.is_isolated(low, high):
            found = pairs_in_interval(
                census.solver, low.value, high.value, count, census.accuracy, census.guesses
            )
            if found is not None:
                if census.solver.op.has_centre:
                    settle_centre(census.solver, *found, census.accuracy)
                yield Window(*found, below=low.below)
                continue
            # The shift may have failed by being too near an eigenvalue, so cut elsewhere.
            failures += 1
            middle = census.cut(centre - width / 8, centre + width / 8)
        pending += [(middle, high, failures), (low, middle, failures)]
