"""`solve --accuracy` in three dimensions, by splines or by extrapolated differences.

Grading splines along a re-entrant edge doubles their cost with each level. If a solid follows the
axes, the error of its differences is a series in h, and extrapolating them is quicker. Whichever
route goes first, the other is tried if it fails. Importing this module needs PETSc.
"""

import logging
import time
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.eigen.tolerances import Tolerances
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.grids import lattice_for
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, ForeignCheckpointError
from parshift.jobs.runtime import run_record
from parshift.parallel import global_max, together
from parshift.problem.selection import Indices
from parshift.results.spectrum import EXTRAPOLATION, Spectrum
from parshift.studies.accurate import compute_accurate_spectrum
from parshift.studies.bars import select
from parshift.studies.choice import second_order
from parshift.studies.extrapolation.plan import Plan, plan_for
from parshift.studies.request import SpectrumRequest
from parshift.studies.study import Study

_GUARDS, _MOST_GUARDS = 2, 18
"""Pairs beyond each end. They show that the selection and its multiplicities are complete."""
_MANY_PAIRS = 60
"""For more, splines go first on any solid."""

_log = logging.getLogger("parshift")


def compute_solid_spectrum(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    """Collective."""
    demands = (request.order, request.check, request.certify, request.tol, request.lattice)
    # Only splines serve those, and differences can lose a small inclusion without a sign.
    if any(demands) or request.problem.has_interfaces:
        return compute_accurate_spectrum(request, checkpoint, comm)
    started = time.perf_counter()
    with together(comm):
        plan = plan_for(request.problem)
    routes = [
        lambda: compute_accurate_spectrum(request, checkpoint, comm),
        lambda: _extrapolated(request, plan, checkpoint, comm),
    ]
    selection = request.selection
    are_few = isinstance(selection, Indices) and selection.last <= _MANY_PAIRS
    if plan.has_aligned_grids and are_few and not request.problem.poles.order.size:
        routes.reverse()
    found: list[Spectrum] = []
    errors: list[Exception] = []
    for route in routes:
        try:
            found.append(route())
        except (CheckpointWriteError, ForeignCheckpointError):
            raise
        except (ConvergenceError, InputError) as error:
            errors.append(error)
            _log.info("%s", error)
        else:
            if not found[-1].failure:
                break
            _log.info("%s", found[-1].failure)
    if not found:
        raise errors[0]
    best = min(found, key=lambda each: (bool(each.failure), _largest_relative_error(each)))
    return replace(best, seconds=global_max(comm, time.perf_counter() - started))


def _largest_relative_error(spectrum: Spectrum) -> float:
    assert spectrum.errors is not None
    return float(np.max(spectrum.errors / spectrum._scales, initial=0))


def _extrapolated(
    request: SpectrumRequest, plan: Plan, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    problem, selection = request.problem, request.selection
    assert request.accuracy is not None
    _log.info("extrapolating finite differences")
    with second_order(problem, lattice_for(problem.domain, grid=33), comm) as trial:
        law, tolerances = trial.pencil.weyl_law, Tolerances(trial.pencil, None)
    first, last = (round(law.count(value)) for value in law.span(selection))
    if isinstance(selection, Indices):
        first, last = selection.first, selection.last
    guards = _GUARDS
    while True:
        study = Study(problem, plan, Indices(max(1, first - guards), last + guards), None, comm)
        study.reach(request.accuracy)
        result = study.result(eigenfunctions=False)
        chosen = select(selection, result.indices, result.eigenvalues, result.errors)
        if chosen is None and result.failure:  # Bars this wide may all overlap.
            chosen = select(
                selection, result.indices, result.eigenvalues, np.zeros(len(result.errors))
            )
        if chosen is not None:
            break
        guards *= 3
        if guards > _MOST_GUARDS:
            raise ConvergenceError(
                "the error bars are too wide to tell which pairs are selected; ask for more "
                "digits, or select by --index"
            )
    rows, multiplicities = chosen
    result = study.result(request.eigenfunctions, rows)
    options = result._options | {
        "accuracy": request.accuracy,
        "solver": request.solver,
        "request": checkpoint.request if checkpoint else None,
    }
    return Spectrum(
        eigenvalues=result.eigenvalues,
        errors=result.errors,
        indices=result.indices,
        multiplicities=multiplicities,
        residuals=result._residuals,
        solver=EXTRAPOLATION,
        certified=False,
        check=None,
        unknowns=result.unknowns,
        **run_record(comm, time.perf_counter(), options),
        warnings=result.warnings,
        _scales=tolerances.scales(result.eigenvalues),
        _selection=selection,
        _failure=result.failure,
        _problem=problem,
        _lattice=result._lattice,
        _fields=result._fields,
    )
