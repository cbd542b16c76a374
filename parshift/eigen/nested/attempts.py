"""Nested iteration for a stencil: its two routes at each depth, tried from the quickest on.

`window.py` is the quicker where coarse grids resolve the modes, and its cost does not grow with
their place in the spectrum. `lowest.py` copes with any coefficients, but must compute every mode
below the selection. The constants affect time alone.
"""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.nested.block import Target
from parshift.eigen.nested.hierarchy import Hierarchy, OverBudget
from parshift.eigen.nested.lowest import LowestIteration, block_size
from parshift.eigen.nested.window import RETRY_WIDENING, RetryPolicy, WindowIteration
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.slicing.slices import Slicer
from parshift.eigen.tolerances import Tolerances
from parshift.errors import ConvergenceError
from parshift.linalg.factor import Factor
from parshift.multigrid.coarsening import Coarsening
from parshift.multigrid.cycle import COARSEST_PREFIX
from parshift.multigrid.ksp import has_ksp_options

_log = logging.getLogger("parshift")
_RETRY_SLOWDOWN = 8
"""A window's later attempts use FGMRES and more guards, and they often fail as well."""
_SLOWEST_RATE, _SLOWEST_VOLUME_RATE = 0.18, 0.5
"""If a window's V-cycles leave more of a residual, conjugate gradients are the quicker. The cycles
of finite volumes converge more slowly on either route."""


class _Attempt(NamedTuple):
    seconds: float
    depth: int
    name: str
    start: Callable[[Slicer], WindowIteration | LowestIteration]


def nested_iteration(
    hierarchy: Hierarchy, target: Target, guesses: Floats | None
) -> SpectralWindow | None:
    """A window that holds the selection, with the selected pairs converged. Collective.

    If every attempt fails, this raises ConvergenceError. It returns None if none promised to be
    quick enough.
    """
    budget, failure = target.budget, None
    for attempt in _attempts(hierarchy, target):
        if attempt.seconds > budget.seconds:
            continue
        _log.info("nested multigrid over %d grids, %s", attempt.depth + 1, attempt.name)
        _log.debug("it should take %.2g s, and may take %.2g s", attempt.seconds, budget.seconds)
        try:
            return _run(attempt, hierarchy.coarsenings[: attempt.depth], guesses)
        except OverBudget:
            raise
        except ConvergenceError as error:
            _log.info("%s; trying another way", error)
            failure = str(error)
    if failure:
        raise ConvergenceError(failure)
    return None


def _attempts(hierarchy: Hierarchy, target: Target) -> Iterator[_Attempt]:
    """The quickest first. A window is tried twice at each depth, the second time more robustly."""
    columns, budget = block_size(hierarchy.expected.last), target.budget
    # The user's options for the KSP reach only the window's solver.
    may_go_from_lowest = budget.allows(columns) and not has_ksp_options()
    windows = hierarchy.depths()
    untried = hierarchy.lowest_depths(columns) if may_go_from_lowest else []

    def window(depth: int, seconds: float, policy: RetryPolicy) -> _Attempt:
        start = partial(WindowIteration, target=target, policy=policy)
        return _Attempt(seconds, depth, "for a window of modes", start)

    def lowest_if_quicker(limit: float) -> Iterator[_Attempt]:
        """All the attempts from the lowest mode up, if the first takes less than the limit."""
        if not untried or untried[0][1] >= limit:
            return
        while untried:
            depth, seconds = untried.pop(0)
            # The finest grid that a later attempt could take as its coarsest.
            spare = [
                hierarchy.coarsenings[k - 1].coarse.size for k, s in untried if s < budget.seconds
            ]
            start = partial(LowestIteration, target=target, restart_size=max(spare, default=0))
            yield _Attempt(seconds, depth, "from the lowest mode up", start)

    for number, (depth, seconds) in enumerate(windows):
        slow = _RETRY_SLOWDOWN * seconds
        first = slow if number else seconds
        yield from lowest_if_quicker(first)
        policy = RetryPolicy(krylov=number > 0)
        if untried and untried[0][1] < slow:
            policy.slowest_rate = _SLOWEST_VOLUME_RATE if target.fine.cells else _SLOWEST_RATE
        yield window(depth, first, policy)
        yield from lowest_if_quicker(slow)
        policy.krylov, policy.slowest_rate = True, math.inf
        policy.margin_in_drifts *= RETRY_WIDENING
        yield window(depth, slow, policy)
    yield from lowest_if_quicker(math.inf)


def _run(
    attempt: _Attempt, coarsenings: list[Coarsening], guesses: Floats | None
) -> SpectralWindow:
    for coarsening in coarsenings:
        guesses = None if guesses is None else coarsening.inject(guesses)
    # A diverging attempt ends in an error of its own; numpy need not announce it first.
    with (
        Factor(coarsenings[-1].coarse, COARSEST_PREFIX, pivots=False) as coarsest,
        np.errstate(all="ignore"),
    ):
        rough = Tolerances(coarsest.pencil, None, rough=True)
        # These factors pass the same test of backward error as pivoted ones. An error that passes
        # can misplace only an eigenvalue at the very end of a window, far from those wanted.
        iteration = attempt.start(Slicer(coarsest, rough, guesses, certifies=False))
        for done, coarsening in enumerate(reversed(coarsenings), 1):
            progress = {"progress": (done, len(coarsenings) + 1)}
            _log.info("on the grid of %d unknowns", coarsening.fine.size, extra=progress)
            iteration.advance(coarsening)
    return iteration.window
