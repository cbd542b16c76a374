"""The eigenpairs of a pencil, by spectrum slicing or by nested iteration, whichever is quicker.

`nested/attempts.py` runs nested iteration for a stencil, and `nested/splines.py` for splines. They
are imported on use, since a small problem is solved sooner than they load. Where multigrid fails,
slicing takes over. The constants affect time alone.
"""

import logging
import math
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.eigen.pairs import (
    Converged,
    Eigenpairs,
    SpectralWindow,
    WeylEstimate,
    deciding_interval,
    selected_pairs,
)
from parshift.eigen.slicing.inertia import InertiaCounts
from parshift.eigen.slicing.plan import SlicePlan, SliceSchedule, slice_count, solve_plan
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
from parshift.linalg.mumps import factor_package, has_mumps, has_small_fronts, solver_options
from parshift.linalg.pencil import ErrorEstimator, Pencil
from parshift.memory import require_memory
from parshift.problem.selection import Indices, Nearest, Selection

if TYPE_CHECKING:
    from parshift.eigen.nested.block import BlockStore

_log = logging.getLogger("parshift")
_FORCED_PATIENCE = 15
"""Multigrid that the user asked for may take this many times as long as a direct solve."""
_VERY_THIN = 25
"""A solid this many times as long as thick has eigenvalues that differ by under a per cent."""
_INERTIA_SHARE = 1 / 3
"""On splines, inertia takes the place of the probe if the factorisation should take less than this
share of multigrid's time, or of one second."""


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
    blocks: "BlockStore | None" = None,
    early_stop: EarlyStop | None = None,
    guessed_values: Floats | None = None,
) -> Eigenpairs:
    """Collective. `guesses` is a block of approximate eigenvectors to start from.

    `guessed_values` are the eigenvalues that those had on another space.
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
    if solver == "multigrid" or (solver == "auto" and _may_gain_by_multigrid(pencil, expected)):
        from parshift.multigrid.coarsening import can_coarsen
        from parshift.multigrid.ksp import has_ksp_options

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
        plan = SlicePlan(
            pencil, selection, tolerances, keep_vectors, guesses, estimator, guessed_values
        )
        pairs = solve_plan(plan, schedule)
        if solver == "multigrid":
            pairs.warnings.append(f"the direct solver was used instead of multigrid: {fallback}")
    return _judge_residuals(pairs, tolerances, demanded=tol is not None)


class _Request(NamedTuple):
    selection: Selection
    tolerances: Tolerances
    is_forced: bool
    certify: bool
    guesses: Floats | None
    blocks: "BlockStore | None"
    reported: Selection | None = None


class _NotTried(Exception):
    """Multigrid does not apply, or promises no gain."""


def _may_gain_by_multigrid(pencil: Pencil, expected: WeylEstimate) -> bool:
    """The direct solver is preferred for quick work, and for splines in the plane: it certifies.

    So it is for a very thin solid, whose eigenvalues only a shift among them can tell apart.
    """
    if not factorization_fits(pencil):
        return True
    if (box := pencil.weyl_law.box) and max(box.sides) > _VERY_THIN * min(box.sides):
        return False
    is_slow = factor_cost(pencil).seconds(expected.pairs) >= QUICK_SECONDS
    return is_slow and pencil.dim >= (2 if has_small_fronts(pencil) else 3)


def _on_nested_grids(pencil: Pencil, expected: WeylEstimate, request: _Request) -> Converged:
    from parshift.eigen.nested.attempts import nested_iteration
    from parshift.eigen.nested.block import Target
    from parshift.eigen.nested.hierarchy import Budget, Hierarchy
    from parshift.multigrid.coarsening import can_coarsen
    from parshift.multigrid.cost import multigrid_bytes

    assert can_coarsen(pencil)
    selection, tolerances, _, certify, guesses, blocks, _ = request
    seconds = _multigrid_budget(pencil, expected, request, multigrid_bytes(pencil, expected.pairs))
    window, obstacle = None, "no coarser grid resolves these modes and fits in memory"
    if seconds > 0:
        target = Target(pencil, selection, tolerances, Budget(pencil, seconds), blocks)
        window = nested_iteration(Hierarchy(pencil, expected), target, guesses)
    if window is None:
        raise ConvergenceError(obstacle) if seconds > 0 else _NotTried(obstacle)
    if certify:
        _prove_complete(pencil, window, selection, tolerances)
    return Converged(window, 0.0, certify)


def _on_nested_splines(pencil: Pencil, expected: WeylEstimate, request: _Request) -> Converged:
    from parshift.eigen.nested.splines import SplineIteration
    from parshift.multigrid.splines import cost, kernels
    from parshift.splines.pencil import SplinePencil

    if not isinstance(pencil, SplinePencil):
        raise _NotTried("complex differences have no multigrid; --order 4 has")
    if pencil.dim == 1:
        raise _NotTried("splines on a line have no multigrid")
    if not pencil.comm.allreduce(kernels.compiled is not None, MPI.LAND):
        raise _NotTried("multigrid for splines needs the compiled kernels")
    forecast = cost.MultigridCost.of(pencil, expected.last)
    steps = forecast.steps_within(_multigrid_budget(pencil, expected, request, forecast.bytes))
    # PETSc's options may be meant for the direct solver's factors.
    must_try = request.is_forced or not factorization_fits(pencil)
    if not must_try and (solver_options("") or steps < forecast.steps):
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
    # Certifying a multigrid result takes up to two factorisations.
    return seconds - (2 * cost.factor_seconds if request.certify else 0.0)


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
        pencil,
        8 * pencil.parts * pencil.size * vectors,
        f"a direct solve of {pencil.size} unknowns",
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
