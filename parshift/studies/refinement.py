"""The numerical work of `refine`: which scheme it takes. Importing this module needs PETSc."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, ForeignCheckpointError
from parshift.problem.selection import Between
from parshift.results.refinement import Refinement
from parshift.studies.extrapolation.plan import Plan
from parshift.studies.request import SpectrumRequest
from parshift.studies.spline_study import refine_adaptively, refine_on_grids
from parshift.studies.study import Study

_log = logging.getLogger("parshift")


def compute_refinement(
    request: SpectrumRequest,
    plan: Plan,
    lattices: Sequence[Lattice],
    checkpoint: Checkpoint | None,
    comm: MPI.Comm,
) -> Refinement:
    """On the lattices, or else to the request's accuracy. Collective.

    Unless an order is given, splines take over where extrapolated differences give up.
    """
    problem, selection, order = request.problem, request.selection, request.order
    assert not isinstance(selection, Between)
    key = checkpoint.request if checkpoint else None
    if order is not None and order > 2:
        if lattices:
            return refine_on_grids(
                problem, selection, lattices, order, request.eigenfunctions, key, comm
            )
        return refine_adaptively(request, key, comm)
    study = Study(problem, plan, selection, checkpoint, comm)
    if request.accuracy is None:
        study.run_grids(lattices)
        return study.result(request.eigenfunctions)
    has_splines = order is None
    if has_splines and plan.obstacle:
        _log.info("taking splines: %s", plan.obstacle)
        with suppress(ConvergenceError, InputError):
            return refine_adaptively(request, key, comm)
        has_splines = False
    try:
        study.reach(request.accuracy)
    except (ConvergenceError, InputError) as error:
        if not has_splines or isinstance(error, CheckpointWriteError | ForeignCheckpointError):
            raise
        return refine_adaptively(request, key, comm)
    extrapolated = study.result(request.eigenfunctions)
    if not (extrapolated.failure and has_splines):
        return extrapolated
    _log.info("turning to splines: %s", extrapolated.failure)
    try:
        adaptive = refine_adaptively(request, key, comm)
    except (ConvergenceError, InputError) as error:
        _log.info("splines failed too: %s", error)
        return extrapolated
    if adaptive.failure and np.max(extrapolated.errors) < np.max(adaptive.errors):
        return extrapolated
    return replace(adaptive, seconds=extrapolated.seconds + adaptive.seconds)
