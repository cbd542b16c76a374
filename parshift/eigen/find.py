"""The eigenpairs of a pencil, by spectrum slicing or by nested iteration, whichever is quicker.

Nested iteration has two routes for a stencil. `nested/window.py` is the quicker where coarse grids
resolve the modes, and its cost does not grow with their place in the spectrum. `nested/lowest.py`
copes with any coefficients, but must compute every mode below the selection. So must
`nested/splines.py`, the one route for splines. Where multigrid fails, slicing takes over. The
constants affect time alone.
"""

import logging
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.eigen.nested.block import BlockStore, Target
from parshift.eigen.nested.hierarchy import Budget, Hierarchy, OverBudget, WeylEstimate
from parshift.eigen.nested.lowest import LowestIteration, block_size
from parshift.eigen.nested.window import RETRY_WIDENING, RetryPolicy, WindowIteration
from parshift.eigen.pairs import (
    Converged,
    Eigenpairs,
    SpectralWindow,
    deciding_interval,
    selected_pairs,
)
from parshift.eigen.slicing.inertia import InertiaCounts
from parshift.eigen.slicing.plan import SlicePlan, SliceSchedule, join_slices, slice_count
from parshift.eigen.slicing.slices import Slicer
from parshift.eigen.tolerances import Tolerances
from parshift.errors import ConvergenceError, IndefinitePencil, InputError, TooLarge
from parshift.linalg.cost import (
    QUICK_SECONDS,
    WORKING_VECTORS,
    factor_cost,
    factorization_fits,
    require_factor_memory,
)
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import factor_package, has_mumps, solver_options
from parshift.linalg.pencil import ErrorEstimator, Pencil
from parshift.memory import require_memory
from parshift.multigrid.coarsening import Coarsening, can_coarsen
from parshift.multigrid.cost import multigrid_bytes
from parshift.multigrid.cycle import COARSEST_PREFIX
from parshift.multigrid.ksp import has_ksp_options
from parshift.problem.selection import Indices, Nearest, Selection

_log = logging.getLogger("parshift")
_FORCED_PATIENCE = 15
"""Multigrid that the user asked for may take this many times as long as a direct solve."""
_INERTIA_SHARE = 1 / 3
"""On splines, inertia takes the place of the probe if the factorisation should take less than this
share of multigrid's time, or of one second."""
_RETRY_SLOWDOWN = 8
"""A window's later attempts use FGMRES and more guards, and they often fail as well."""
_SLOWEST_RATE, _SLOWEST_VOLUME_RATE = 0.18, 0.5
"""If a window's V-cycles leave more of a residual, conjugate gradients are the quicker. The cycles
of finite volumes converge more slowly on either route."""


class EarlyStop(NamedTuple):
    """The relative error that is allowed in the eigenvalues that will be `reported`.

    The others that are selected need only be told apart from those.
    """

    error: float
    reported: Selection


def as_indices(pencil: Pencil, selection: Selection) -> Indices:
    """The indices of the pairs that a selection takes of this pencil's spectrum. Collective.

    An interval takes two counts, and includes what lies within rounding of its ends. An empty one
    gives `last` = `first` − 1, the number of eigenvalues below it. For a shift, the pairs at the
    two ends of the range are computed too.
    """
    _require_enough_unknowns(pencil, selection)
    if isinstance(selection, Indices):
        return selection
    _require_direct_memory(pencil, 0)
    with Factor(pencil) as solver:
        indices = Slicer(solver, Tolerances(pencil, None)).indices(selection)
    _require_pairs(pencil, indices.last)
    return indices


def find_eigenpairs(
    pencil: Pencil,
    selection: Selection,
    solver: str = "auto",
    tol: float | None = None,
    certify: bool = False,
    keep_vectors: bool = True,
    guesses: Floats | None = None,
    schedule: SliceSchedule | None = None,
    estimator: ErrorEstimator | None = None,
    blocks: BlockStore | None = None,
    early_stop: EarlyStop | None = None,
) -> Eigenpairs:
    """Collective. `guesses` is a block of approximate eigenvectors to start from.

    `schedule` takes over the slices of a direct solve, and may keep their vectors elsewhere.
    `estimator` gives the pairs their errors. `blocks` keeps the progress of multigrid.
    Without `tol`, multigrid on splines stops at the eigenvalues' error that `early_stop` allows.
    """
    _require_enough_unknowns(pencil, selection)
    tolerances, expected = Tolerances(pencil, tol), WeylEstimate.of(pencil, selection)
    if certify:
        require_inertia()
        require_factor_memory(pencil, 0, "the factorisation that certifying takes")
    if solver == "auto" and PETSc.Options().getString("pc_type", "") in ("lu", "cholesky"):
        solver = "direct"

    pairs, fallback = None, ""
    if solver != "direct":
        request = _Request(selection, tolerances, solver == "multigrid", certify, guesses, blocks)
        if early_stop and tol is None and not (can_coarsen(pencil) or has_ksp_options()):
            loose = Tolerances.for_values(pencil, early_stop.error)
            request = request._replace(tolerances=loose, reported=early_stop.reported)
        route = _on_nested_grids if can_coarsen(pencil) else _on_nested_splines
        try:
            window, errors, certified = route(pencil, expected, request)
            pairs = selected_pairs(
                pencil, window, selection, request.tolerances, keep_vectors, estimator
            )
            errors = np.broadcast_to(errors, len(window))[pairs.indices - window.below - 1]
            pairs = replace(pairs, solver="multigrid", certified=certified, algebraic_errors=errors)
            tolerances = request.tolerances
        except _NotTried as reason:
            fallback = str(reason)
        except IndefinitePencil:
            raise
        except TooLarge as error:  # A block from the lowest mode up can outgrow the factors.
            if not factorization_fits(pencil):
                raise
            fallback = str(error)
        except ConvergenceError as error:
            if not factorization_fits(pencil):
                raise ConvergenceError(
                    f"{error}, and a direct solve would not fit in memory; use a coarser grid or "
                    "more nodes"
                ) from error
            _log.info("solving directly: %s", fallback := str(error))
    if pairs is None:
        if isinstance(selection, Nearest) and slice_count(pencil, selection.count) > 1:
            selection = as_indices(pencil, selection)
        in_memory = keep_vectors and (schedule is None or schedule.holds_vectors)
        held = expected.pairs if in_memory or isinstance(selection, Nearest) else 0
        _require_direct_memory(pencil, held)
        plan = SlicePlan(pencil, selection, tolerances, keep_vectors, guesses, estimator)
        pairs = join_slices(schedule.solve(plan) if schedule else plan.solve_all())
        if solver == "multigrid":
            pairs.warnings.append(f"the direct solver was used instead of multigrid: {fallback}")
    return _judge_residuals(pairs, tolerances, demanded=tol is not None)


class _Request(NamedTuple):
    selection: Selection
    tolerances: Tolerances
    is_forced: bool
    certify: bool
    guesses: Floats | None
    blocks: BlockStore | None
    reported: Selection | None = None


class _NotTried(Exception):
    """Multigrid does not apply, or promises no gain."""


def _on_nested_grids(pencil: Pencil, expected: WeylEstimate, request: _Request) -> Converged:
    assert can_coarsen(pencil)
    selection, tolerances, _, certify, guesses, blocks, _ = request
    seconds = _multigrid_budget(pencil, expected, request, multigrid_bytes(pencil, expected.pairs))
    window, obstacle = None, "no coarser grid resolves these modes and fits in memory"
    if seconds > 0:
        target = Target(pencil, selection, tolerances, Budget(pencil, seconds), blocks)
        window = _nested_iteration(Hierarchy(pencil, expected), target, guesses)
    if window is None:
        raise ConvergenceError(obstacle) if seconds > 0 else _NotTried(obstacle)
    if certify:
        _prove_complete(pencil, window, selection, tolerances)
    return Converged(window, 0.0, certify)


def _on_nested_splines(pencil: Pencil, expected: WeylEstimate, request: _Request) -> Converged:
    from parshift.eigen.nested.splines import SplineIteration
    from parshift.multigrid.splines import cost, kernels
    from parshift.splines.pencil import SplinePencil

    if not isinstance(pencil, SplinePencil) or pencil.dim == 1:
        raise _NotTried("splines on a line have no multigrid")
    if not pencil.comm.allreduce(kernels.compiled is not None, MPI.LAND):
        raise _NotTried("multigrid for splines needs the compiled kernels")
    forecast = cost.MultigridCost.of(pencil, expected.last)
    steps = forecast.steps_within(_multigrid_budget(pencil, expected, request, forecast.bytes))
    # The direct solver certifies plane problems, and PETSc's options may be meant for its factors.
    must_try = request.is_forced or not factorization_fits(pencil)
    if not must_try and (pencil.dim == 2 or solver_options("") or steps < forecast.steps):
        raise _NotTried("the direct solver is preferred")
    is_cheap = factor_cost(pencil).factor_seconds < _INERTIA_SHARE * max(forecast.seconds, 1.0)
    certify = request.certify or (is_cheap and _has_inertia() and factorization_fits(pencil))

    def count_below(point: float) -> int:
        with Factor(pencil, "inertia_", many_solves=False) as solver:
            return InertiaCounts(solver, Tolerances(pencil, None)).count_past(point, 1).below

    iteration = SplineIteration(pencil, request.selection, request.tolerances, request.reported)
    return iteration.run(
        expected.last,
        request.guesses,
        max(steps, 4 * forecast.steps),
        count_below if certify else None,
        request.blocks,
    )


def _multigrid_budget(
    pencil: Pencil, expected: WeylEstimate, request: _Request, needed: float
) -> float:
    """The seconds within which nested iteration must promise to finish, to be worth trying.

    If it is the only choice, this raises TooLarge unless the `needed` bytes are free.
    """
    if not factorization_fits(pencil):
        require_memory(pencil.comm, needed, f"this selection on {pencil.size} unknowns")
        return math.inf
    cost = factor_cost(pencil)
    seconds = cost.seconds(expected.pairs)
    if request.is_forced:
        return _FORCED_PATIENCE * max(seconds, QUICK_SECONDS)
    if seconds < QUICK_SECONDS or pencil.dim == 1:
        return 0.0
    # Certifying a multigrid result takes up to two factorisations.
    return seconds - (2 * cost.factor_seconds if request.certify else 0.0)


class _Attempt(NamedTuple):
    seconds: float
    depth: int
    name: str
    start: Callable[[Slicer], WindowIteration | LowestIteration]


def _nested_iteration(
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
        Factor(coarsenings[-1].coarse, COARSEST_PREFIX) as coarsest,
        np.errstate(all="ignore"),
    ):
        rough = Tolerances(coarsest.pencil, None, rough=True)
        iteration = attempt.start(Slicer(coarsest, rough, guesses))
        for done, coarsening in enumerate(reversed(coarsenings), 1):
            progress = {"progress": (done, len(coarsenings) + 1)}
            _log.info("on the grid of %d unknowns", coarsening.fine.size, extra=progress)
            iteration.advance(coarsening)
    return iteration.window


def _prove_complete(
    pencil: Pencil, window: SpectralWindow, selection: Selection, tolerances: Tolerances
) -> None:
    """Compare the window's indices with the inertia just beyond the selection."""
    needed = deciding_interval(window, selection, tolerances)
    assert needed is not None
    with Factor(pencil, "inertia_", many_solves=False) as solver:
        inertia = InertiaCounts(solver, tolerances)
        points = [inertia.count_past(needed[1], 1)]
        if window.below:
            points.append(inertia.count_past(needed[0], -1))
    for point in points:
        if point.below != window.below + np.count_nonzero(window.values < point.value):
            raise ConvergenceError("inertia does not confirm the count that multigrid found")


def _require_enough_unknowns(pencil: Pencil, selection: Selection) -> None:
    needed = selection.last if isinstance(selection, Indices) else 0
    needed = selection.count if isinstance(selection, Nearest) else needed
    if pencil.usable_pairs < pencil.size:
        law = pencil.weyl_law
        expected = law.count(law.span(selection)[1]) - 1
        needed = max(needed, math.ceil(min(sys.maxsize, expected)))
    _require_pairs(pencil, needed)


def _require_pairs(pencil: Pencil, needed: int) -> None:
    if needed <= pencil.usable_pairs:
        return
    if pencil.usable_pairs < pencil.size:
        lack = (
            f"splines on this grid give only the lowest {pencil.usable_pairs} eigenvalues, one "
            "for each cell, and higher ones are needed"
        )
    else:
        lack = (
            f"{needed} eigenvalues are needed, but this grid has only {pencil.size} unknowns, "
            "and so only that many"
        )
    raise InputError(f"{lack}; use a finer grid")


def _require_direct_memory(pencil: Pencil, held_pairs: float) -> None:
    """Joining the slices copies their vectors once."""
    vectors = WORKING_VECTORS + 2 * held_pairs
    require_factor_memory(
        pencil, 8 * pencil.size * vectors, f"a direct solve of {pencil.size} unknowns"
    )


def _has_inertia() -> bool:
    return has_mumps() and factor_package() != "petsc"


def require_inertia() -> None:
    if not _has_inertia():
        raise InputError(
            "certifying needs the inertia from MUMPS, which this PETSc lacks; leave out --certify"
        )


def _judge_residuals(pairs: Eigenpairs, tolerances: Tolerances, demanded: bool) -> Eigenpairs:
    """Where rounding kept a residual above the tolerance, fail if the user set it, else warn."""
    worst = float(pairs.residuals.max(initial=0))
    if worst <= tolerances.tolerance:
        return pairs
    shortfall = f"the residual is {worst:.1e}, above the tolerance {tolerances.tolerance:.1e}"
    if demanded:
        raise ConvergenceError(
            f"no convergence: {shortfall}: rounding allows no less on this grid; loosen --tol"
        )
    pairs.warnings.append(f"{shortfall}: rounding allows no less on this grid")
    return pairs
