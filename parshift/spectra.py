"""The numerical work of `solve`. Importing this module needs PETSc."""

import logging
import time
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.differences.scheme import FiniteDifferences, first_lattice
from parshift.discretization.shape_warnings import shape_warnings
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.io.fields import Fields
from parshift.jobs.checkpoint import Checkpoint
from parshift.jobs.slice_checkpoint import SliceCheckpoint, held_eigenfunctions
from parshift.jobs.slice_schedule import SharedSlices
from parshift.request import SpectrumRequest
from parshift.results.checks import Check
from parshift.results.spectrum import Spectrum
from parshift.runtime import run_record
from parshift.selection import Between
from parshift.verify.cross_check import compare_with_slepc, require_slepc

_MOST_GRIDS = 3
"""Grids tried when none was given. After the last, unresolved modes only get a warning."""

_log = logging.getLogger("parshift")


def compute_spectrum(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    """Choose a grid unless one is given, solve on it, and cross-check if asked. Collective."""
    started = time.perf_counter()
    if request.check:
        require_slepc(comm)
    lattice = request.lattice or first_lattice(request.problem, request.selection, comm)
    # Weyl's law misjudges thin shapes, so a grid of our own choice may need refining.
    grids_left = 1 if request.lattice else _MOST_GRIDS
    while True:
        grids_left -= 1
        with _discretize(request, lattice, comm) as disc:
            slice_checkpoint = SliceCheckpoint(checkpoint, disc) if checkpoint else None
            pairs = find_eigenpairs(
                disc.pencil,
                request.selection,
                solver=request.solver,
                tol=request.tol,
                certify=request.certify,
                keep_vectors=request.eigenfunctions,
                schedule=SharedSlices(disc, request.groups, slice_checkpoint),
            )
            top = _highest(request, pairs.values)
            if grids_left and (grid := disc.finer_grid(top)):
                lattice = lattice_for(request.problem.domain, grid=grid)
                continue
            return _spectrum(request, disc, pairs, slice_checkpoint, started)


def _discretize(request: SpectrumRequest, lattice: Lattice, comm: MPI.Comm) -> FiniteDifferences:
    if request.lattice:
        return FiniteDifferences(request.problem, lattice, comm)
    _log.info("chose --grid %d", max(lattice.shape))
    try:
        return FiniteDifferences(request.problem, lattice, comm)
    except InputError as error:
        raise InputError(f"resolving this takes --grid {max(lattice.shape)}: {error}") from None


def _highest(request: SpectrumRequest, values: Floats) -> float:
    """The value that the grid must resolve. An interval may be empty because it doesn't."""
    if not len(values) and isinstance(request.selection, Between):
        return request.selection.high
    return float(values[-1])


def _spectrum(
    request: SpectrumRequest,
    disc: FiniteDifferences,
    pairs: Eigenpairs,
    slice_checkpoint: SliceCheckpoint | None,
    started: float,
) -> Spectrum:
    comm, lattice = disc.comm, disc.lattice
    fields: dict[str, Fields] = {}
    if pairs.vectors is not None:
        fields["eigenfunctions"] = held_eigenfunctions(disc, pairs)
    elif slice_checkpoint and (stored := slice_checkpoint.eigenfunctions):
        fields["eigenfunctions"] = stored
    options = {
        "grid_chosen": request.lattice is None,
        "solver": request.solver,
        "tol": request.tol,
        "certify": request.certify,
        "request": slice_checkpoint.checkpoint.request if slice_checkpoint else None,
    }
    spectrum = Spectrum(
        eigenvalues=np.asarray(pairs.values, dtype=np.float64),
        indices=np.asarray(pairs.indices, dtype=np.int64),
        multiplicities=np.asarray(pairs.multiplicities, dtype=np.int64),
        residuals=np.asarray(pairs.residuals, dtype=np.float64),
        solver=pairs.solver,
        certified=bool(pairs.certified),
        check=None,
        unknowns=int(disc.pencil.size),
        **run_record(comm, started, options),
        warnings=[
            *shape_warnings(request.problem.domain, lattice, comm),
            *pairs.warnings,
            *disc.resolution_warnings(_highest(request, pairs.values)),
        ],
        _scales=np.asarray(pairs.scales, dtype=np.float64),
        _selection=request.selection,
        _problem=request.problem,
        _lattice=lattice,
        _fields=fields,
    )
    if not request.check:
        return spectrum
    try:
        check, warnings = compare_with_slepc(disc.pencil, spectrum)
    except (ConvergenceError, InputError) as error:  # The answer is still worth keeping.
        check, warnings = Check([f"SLEPc gave no answer to compare with: {error}"], None), []
    return replace(spectrum, check=check, warnings=[*spectrum.warnings, *warnings, *check.findings])
