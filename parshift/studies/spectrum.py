"""The numerical work of `solve`. Importing this module needs PETSc."""

import logging
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discrete.discretization import Discretization
from parshift.eigen.find import find_eigenpairs
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.io.checkpoint import Checkpoint
from parshift.io.fields import Fields
from parshift.parallel import largest
from parshift.results.spectrum import Spectrum
from parshift.results.verdict import Check
from parshift.selection import Between
from parshift.studies.fidelity import shape_warnings
from parshift.studies.request import Request
from parshift.studies.resolving import finer_grid, first_lattice, resolution_warning
from parshift.studies.runtime import petsc_options, versions
from parshift.studies.shelf import Shelf, held_eigenfunctions
from parshift.studies.sweep import SharedSweep
from parshift.studies.verify import compare_with_slepc, require_slepc_everywhere

if TYPE_CHECKING:
    from parshift.eigen.pairs import Eigenpairs

_MOST_GRIDS = 3

log = logging.getLogger("parshift")


def compute_spectrum(request: Request, checkpoint: Checkpoint | None, comm: MPI.Comm) -> Spectrum:
    """Collective."""
    started = time.perf_counter()
    if request.check:
        require_slepc_everywhere(comm)
    lattice = request.lattice or first_lattice(request.problem, request.selection, comm)
    # Weyl's law misjudges thin shapes, so a grid of our own choice may need refining.
    grids_left = 1 if request.lattice else _MOST_GRIDS
    while True:
        grids_left -= 1
        with _discretize(request, lattice, comm) as disc:
            shelf = Shelf(checkpoint, disc) if checkpoint else None
            pairs = find_eigenpairs(
                disc.operator,
                request.selection,
                solver=request.solver,
                tol=request.tol,
                certify=request.certify,
                keep_vectors=request.eigenfunctions,
                sweep=SharedSweep(disc, request.groups, shelf),
            )
            top = _highest(request, pairs.values)
            if grids_left and (grid := finer_grid(disc, top)):
                lattice = lattice_for(request.problem.domain, grid=grid)
                continue
            return _spectrum(request, disc, pairs, shelf, started)


def _discretize(request: Request, lattice: Lattice, comm: MPI.Comm) -> Discretization:
    if request.lattice:
        return Discretization(request.problem, lattice, comm)
    log.info("chose --grid %d", max(lattice.shape))
    try:
        return Discretization(request.problem, lattice, comm)
    except InputError as error:
        raise InputError(f"resolving this takes --grid {max(lattice.shape)}: {error}") from None


def _highest(request: Request, values: Floats) -> float:
    """An interval may be empty only because it lies beyond the grid's whole spectrum."""
    if not len(values) and isinstance(request.selection, Between):
        return request.selection.high
    return float(values[-1])


def _spectrum(
    request: Request, disc: Discretization, pairs: "Eigenpairs", shelf: Shelf | None, started: float
) -> Spectrum:
    comm, lattice = disc.comm, disc.lattice
    fields: dict[str, Fields] = {}
    if pairs.vectors is not None:
        fields["eigenfunctions"] = held_eigenfunctions(disc, pairs)
    elif shelf and (shelved := shelf.eigenfunctions):
        fields["eigenfunctions"] = shelved
    spectrum = Spectrum(
        eigenvalues=np.asarray(pairs.values, dtype=np.float64),
        indices=np.asarray(pairs.indices, dtype=np.int64),
        multiplicities=np.asarray(pairs.multiplicities, dtype=np.int64),
        residuals=np.asarray(pairs.residuals, dtype=np.float64),
        solver=pairs.solver,
        certified=bool(pairs.certified),
        check=None,
        unknowns=int(disc.operator.size),
        ranks=comm.size,
        seconds=largest(comm, time.perf_counter() - started),
        warnings=[
            *shape_warnings(request.problem.domain, lattice, comm),
            *pairs.warnings,
            *resolution_warning(disc, _highest(request, pairs.values)),
        ],
        _scales=np.asarray(pairs.scales, dtype=np.float64),
        _selection=request.selection,
        _problem=request.problem,
        _lattice=lattice,
        _options={
            "grid_chosen": request.lattice is None,
            "solver": request.solver,
            "tol": request.tol,
            "certify": request.certify,
            "request": shelf.checkpoint.request if shelf else None,
            "petsc": " ".join(petsc_options().values()),
        },
        _versions=versions(),
        _fields=fields,
        _comm=comm,
    )
    if not request.check:
        return spectrum
    try:
        check, warnings = compare_with_slepc(disc, spectrum)
    except (ConvergenceError, InputError) as error:  # The answer is still worth keeping.
        check, warnings = Check([f"SLEPc gave no answer to compare with: {error}"], None), []
    return replace(spectrum, check=check, warnings=[*spectrum.warnings, *warnings, *check.findings])
