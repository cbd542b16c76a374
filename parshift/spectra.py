"""The numerical work of `solve` on one grid. Importing this module needs PETSc."""

import logging
import time
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.choice import choose_lattice, discretize
from parshift.discretization.scheme import Discretization
from parshift.discretization.splines.indicator import error_bars
from parshift.discretization.splines.scheme import Splines
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError, IndefinitePencil, InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.io.fields import Fields
from parshift.jobs.checkpoint import Checkpoint
from parshift.jobs.slice_checkpoint import SliceCheckpoint
from parshift.jobs.slice_schedule import SharedSlices
from parshift.modes import result_fields, stored_vectors
from parshift.request import SpectrumRequest
from parshift.results.checks import Check
from parshift.results.spectrum import Spectrum
from parshift.runtime import run_record
from parshift.selection import Between
from parshift.verify.cross_check import compare_with_slepc, require_slepc

_MOST_GRIDS = 3
"""Grids tried when none was given. After the last, unresolved modes only get a warning."""
_DOUBTFUL_BAR = 0.1
"""A spline eigenvalue whose relative error bar would be wider than this gets a warning."""

_log = logging.getLogger("parshift")


def compute_spectrum(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    """Choose a grid unless one is given, solve on it, and cross-check if asked. Collective."""
    started = time.perf_counter()
    if request.check:
        require_slepc(comm)
    problem, order = request.problem, request.order or 2
    lattice = request.lattice or choose_lattice(problem, request.selection, order, comm)
    # Weyl's law misjudges thin shapes, so a grid of our own choice may need refining.
    grids_left = 0 if request.lattice else _MOST_GRIDS - 1
    disc = _discretize(request, lattice, comm)
    while True:
        with disc:
            slices = SliceCheckpoint(checkpoint, disc) if checkpoint else None
            try:
                pairs = find_eigenpairs(
                    disc.pencil,
                    request.selection,
                    solver=request.solver,
                    tol=request.tol,
                    certify=request.certify,
                    keep_vectors=request.eigenfunctions,
                    schedule=SharedSlices(disc, request.groups, slices),
                    estimator=error_bars if isinstance(disc, Splines) else None,
                )
            except IndefinitePencil:
                assert isinstance(disc, Splines)
                disc = Splines(problem, disc.lattice, disc.design.with_larger_penalty(), comm)
                continue
            top = _highest(request, pairs.values)
            if not (grids_left and (grid := disc.finer_grid(top))):
                return _finished(request, disc, pairs, slices, started)
        grids_left -= 1
        disc = _discretize(request, lattice_for(problem.domain, grid=grid), comm)


def _discretize(request: SpectrumRequest, lattice: Lattice, comm: MPI.Comm) -> Discretization:
    if request.lattice:
        return discretize(request.problem, lattice, request.order or 2, comm)
    _log.info("chose --grid %d", max(lattice.shape))
    try:
        return discretize(request.problem, lattice, request.order or 2, comm)
    except InputError as error:
        raise InputError(f"resolving this takes --grid {max(lattice.shape)}: {error}") from None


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
    coarse = disc.resolution_warnings(_highest(request, pairs.values))
    if (
        pairs.errors is not None
        and not coarse
        and (pairs.errors > _DOUBTFUL_BAR * pairs.scales).any()
    ):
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
    return spectrum_of(
        request, disc, replace(pairs, errors=None), fields, warnings, checkpoint, started
    )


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
        "request": checkpoint.request if checkpoint else None,
    }
    spectrum = Spectrum(
        eigenvalues=np.asarray(pairs.values, dtype=np.float64),
        errors=pairs.errors,
        indices=np.asarray(pairs.indices, dtype=np.int64),
        multiplicities=np.asarray(pairs.multiplicities, dtype=np.int64),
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
        _splines=disc.record(),
        _fields=fields,
    )
    if not request.check:
        return spectrum
    try:
        check, more = compare_with_slepc(disc.pencil, spectrum)
    except (ConvergenceError, InputError) as error:  # The answer is still worth keeping.
        check, more = Check([f"SLEPc gave no answer to compare with: {error}"], None), []
    return replace(spectrum, check=check, warnings=[*warnings, *more, *check.findings])
