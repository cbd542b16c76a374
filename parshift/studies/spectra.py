"""The numerical work of `solve` on one grid. Importing this module needs PETSc."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import Checkpoint
from parshift.jobs.pieces import BlockCheckpoint, SliceCheckpoint
from parshift.jobs.runtime import run_record
from parshift.problem.selection import Between
from parshift.results.spaces import StoredSpace
from parshift.results.spectrum import Check, Spectrum
from parshift.storage.fields import Fields
from parshift.storage.modes import relative_grid_error, result_fields, stored_vectors
from parshift.studies.choice import (
    choose_lattice,
    discretize,
    on_a_definite_pencil,
    on_a_resolving_grid,
)
from parshift.studies.kept import Guesses, Kept, KeptNodes
from parshift.studies.request import FEW_PAIRS, SpectrumRequest

if TYPE_CHECKING:
    from parshift.splines.scheme import Splines
    from parshift.stencil.scheme import FiniteDifferences

_DOUBTFUL_ERROR = 0.025
"""Spline eigenvalues whose estimated relative error is larger get a warning."""


def compute_spectrum(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    """Choose a grid unless one is given, solve on it, and cross-check if asked. Collective."""
    started = time.perf_counter()
    if request.check:
        from parshift.verify.cross_check import require_slepc

        require_slepc(comm)
    problem, order = request.problem, request.order or 2
    kept, discretized = _start(request, comm)

    def solve(disc: Discretization) -> tuple[Spectrum, int | None]:
        slices = (
            SliceCheckpoint(checkpoint, disc) if checkpoint and problem.revolve != "all" else None
        )
        pairs = _pairs(request, disc, slices, kept.guesses(disc) if kept else Guesses())
        finer = disc.finer_grid(_highest(request, pairs.values))
        return _finished(request, disc, pairs, slices, started), finer

    def solve_on(lattice: Lattice) -> tuple[Spectrum, int | None]:
        disc, found = on_a_definite_pencil(discretized(lattice), solve)
        disc.close()
        return found

    first = request.lattice or choose_lattice(problem, request.selection, order, comm)
    return on_a_resolving_grid(first, request.lattice is None, problem, solve_on)


def _start(
    request: SpectrumRequest, comm: MPI.Comm
) -> tuple[Kept | None, Callable[[Lattice], Discretization]]:
    """The start's record if it is usable, and a function that discretises a grid. Collective."""
    order, kept = request.order or 2, None
    if order == 2:
        kept = KeptNodes.of_start(request, comm)
    elif request.start:
        from parshift.studies.kept_splines import SplineStart

        if start := SplineStart.of(request, comm):
            return start.kept, partial(start.plain_splines, order=order)
    return kept, partial(discretize, request.problem, order=order, comm=comm)


def _kept(request: SpectrumRequest, disc: Discretization, pairs: Eigenpairs) -> Kept | None:
    """The record for a later `start`. The vectors must be scaled as files hold them. Collective."""
    values, vectors = pairs.values, pairs.vectors
    if vectors is None or not 0 < len(values) <= FEW_PAIRS:
        return None
    if (request.order or 2) == 2:
        return KeptNodes(**Kept.members(request, disc, values, vectors), nodes=disc.nodes)
    from parshift.studies.kept_splines import KeptSplines

    if not KeptSplines.is_small_enough(request, disc, len(values)):
        return None
    return KeptSplines.of(request, cast("Splines", disc), values, vectors)


def _pairs(
    request: SpectrumRequest, disc: Discretization, slices: SliceCheckpoint | None, guesses: Guesses
) -> Eigenpairs:
    from parshift.jobs.groups import SharedSlices

    if disc.problem.revolve == "all":
        from parshift.studies.revolved import find_revolved

        pairs = find_revolved(disc, request.selection, request)  # type: ignore[arg-type]
        return pairs if request.eigenfunctions else replace(pairs, vectors=None)
    return find_eigenpairs(
        disc.pencil,
        request.selection,
        solver=request.solver,
        tol=request.tol,
        certify=request.certify,
        keep_vectors=request.eigenfunctions,
        guesses=guesses.vectors,
        guessed_values=guesses.values,
        schedule=SharedSlices(disc, request.groups, slices),
        estimator=disc.error_estimator,
        blocks=BlockCheckpoint(slices.checkpoint, disc) if slices else None,
    )


def _highest(request: SpectrumRequest, values: Floats) -> float:
    """The value that the grid must resolve. An interval may be empty because it doesn't."""
    if not len(values) and isinstance(request.selection, Between):
        return request.selection.high
    return float(values[-1])


def _finished(
    request: SpectrumRequest,
    disc: Discretization,
    pairs: Eigenpairs,
    slices: SliceCheckpoint | None,
    started: float,
) -> Spectrum:
    coarse = disc.resolution_warnings(highest := _highest(request, pairs.values))
    error = relative_grid_error(disc, pairs.errors, pairs.scales)
    is_stencil = (request.order or 2) == 2
    differences = cast("FiniteDifferences", disc)
    if is_stencil and coarse and differences.unresolved_coefficients(highest):
        error = None  # The estimate knows nothing of what lies between the nodes.
    if is_stencil and differences.dip:
        from parshift.studies.degenerate import distance_at_dips

        error, causes = distance_at_dips(differences, pairs)
        coarse = [*causes, *coarse]
    if not is_stencil and not coarse and error and error > _DOUBTFUL_ERROR:
        coarse = [
            "the grid does not resolve a corner or a small feature of the problem, so these "
            "eigenvalues may be off by a per cent or more; --accuracy refines where that is needed"
        ]
    warnings = [*disc.shape_warnings(), *pairs.warnings, *coarse]
    stored = slices.vectors if slices else None
    if pairs.vectors is not None:
        stored = stored_vectors(disc, pairs.vectors)
    fields = result_fields(disc, stored) if stored else {}
    checkpoint = slices.checkpoint if slices else None
    pairs = replace(pairs, errors=None)
    spectrum = spectrum_of(request, disc, pairs, fields, warnings, checkpoint, started)
    return replace(spectrum, _grid_error=error, _kept=_kept(request, disc, pairs))


def spectrum_of(
    request: SpectrumRequest,
    disc: Discretization,
    pairs: Eigenpairs,
    fields: dict[str, Fields],
    warnings: list[str],
    checkpoint: Checkpoint | None,
    started: float,
    failure: str | None = None,
) -> Spectrum:
    """The result, cross-checked if that was asked. Collective."""
    options = {
        "grid_chosen": request.lattice is None,
        "solver": request.solver,
        "tol": request.tol,
        "certify": request.certify,
        "accuracy": request.accuracy,
        "effort": request.effort if request.effort != 1 else None,
        "request": checkpoint.request if checkpoint else None,
    }
    spectrum = Spectrum(
        eigenvalues=np.asarray(pairs.values, dtype=np.float64),
        errors=pairs.errors,
        indices=np.asarray(pairs.indices, dtype=np.int64),
        multiplicities=np.asarray(pairs.multiplicities, dtype=np.int64),
        m=pairs.azimuthal,
        residuals=np.asarray(pairs.residuals, dtype=np.float64),
        solver=pairs.solver,
        certified=bool(pairs.certified),
        check=None,
        unknowns=int(disc.pencil.size),
        **run_record(disc.comm, started, options),
        warnings=warnings,
        _scales=np.asarray(pairs.scales, dtype=np.float64),
        _selection=request.selection,
        _failure=failure,
        _problem=request.problem,
        _lattice=disc.lattice,
        _space=StoredSpace(disc.record()),
        _fields=fields,
    )
    if not request.check:
        return spectrum
    from parshift.verify.cross_check import compare_with_slepc

    try:
        check, more = compare_with_slepc(disc, spectrum)
    except (ConvergenceError, InputError) as error:  # The answer is still worth keeping.
        check, more = Check([f"SLEPc gave no answer to compare with: {error}"], None), []
    return replace(spectrum, check=check, warnings=[*warnings, *more, *check.findings])
