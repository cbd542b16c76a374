"""Check a stored spectrum: first against its own problem, then against SLEPc.

Importing this module needs PETSc and h5py. Comparisons are written so that NaN fails them.
"""

import time

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Mask
from parshift.discretization.choice import second_order
from parshift.discretization.scheme import Discretization
from parshift.discretization.splines.design import SplineDesign
from parshift.discretization.splines.scheme import Splines
from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.errors import InputError
from parshift.io.fields import Fields, HeldFields, array_slices, slabs, unknowns_in
from parshift.io.layout import COEFFICIENTS, lost_parts
from parshift.io.reading import DamagedResultError, StoredFields
from parshift.modes import result_fields
from parshift.parallel import global_max, global_sum, together
from parshift.results.checks import Check, Verdict
from parshift.results.loading import load
from parshift.results.spectrum import EXTRAPOLATION, Spectrum
from parshift.selection import Between, Indices
from parshift.verify.cross_check import PROMISED_ACCURACY, compare_with_slepc, require_slepc

# The constants decide verdicts: smaller ones would reject sound files, and larger ones pass damage.
_ORTHONORMALITY_TOLERANCE = 1e-8
_NODE_VALUE_TOLERANCE = 1e-10
_ROUNDING_MARGIN = 16
"""Times `Pencil.rounding`, which is only an estimate."""
_TOLERANCE_SLACK, _RESIDUAL_SLACK = 1.01, 2
"""A recomputed residual may exceed the file's tolerance, and its stated residual, this much."""


def verify_file(path: str, comm: MPI.Comm) -> Verdict:
    """Collective. Damage is a verdict; a file that is not a result at all is an InputError."""
    started = time.perf_counter()
    measurements: list[str] = []
    warnings: list[str] = []
    try:
        spectrum = _load_spectrum(path, comm)
        with _discretization(spectrum, path, comm) as disc:
            vectors, findings = _read_vectors(disc, spectrum)
            findings += _selection_findings(spectrum)
            measurements, faults = _measure(disc, spectrum, vectors)
            del vectors
            check = Check(findings + faults, None)
            if check.agrees:
                check, warnings = compare_with_slepc(disc.pencil, spectrum)
            warnings += disc.shape_warnings()
    except DamagedResultError as error:
        check = Check([str(error)], None)
    seconds = global_max(comm, time.perf_counter() - started)
    return Verdict(
        check=check, measurements=measurements, ranks=comm.size, seconds=seconds, warnings=warnings
    )


def _load_spectrum(path: str, comm: MPI.Comm) -> Spectrum:
    with together(comm):
        result = load(path, comm=comm)
    if not isinstance(result, Spectrum):
        raise InputError(
            f"check takes a result of solve, and {path!r} holds no eigenpairs of that kind; "
            "run solve --check on the same problem and grid"
        )
    if result.solver == EXTRAPOLATION:
        raise InputError(
            f"the eigenvalues of {path!r} were extrapolated from several grids, so no one matrix "
            "has them; run solve --check on the same problem, which takes splines"
        )
    if lost := lost_parts(result._problem):
        raise InputError(
            f"cannot redo the residuals or the SLEPc comparison of {path!r}: a file can't hold "
            f"the Python function that gave its {' and '.join(lost)}; pass check=True to "
            "parshift.solve instead"
        )
    require_slepc(comm)
    return result


def _discretization(spectrum: Spectrum, path: str, comm: MPI.Comm) -> Discretization:
    problem, lattice = spectrum._problem, spectrum._lattice
    if spectrum._splines is None:
        return second_order(problem, lattice, comm, coloured=False)
    try:
        design = SplineDesign.from_record(spectrum._splines, problem)
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedResultError(f"{path!r} is damaged in /splines: {error}") from error
    disc = Splines(problem, lattice, design, comm)
    if disc.pencil.size != spectrum.unknowns:
        disc.close()
        raise DamagedResultError(f"{path!r} is damaged: /splines does not fit its coefficients")
    return disc


def _read_vectors(disc: Discretization, spectrum: Spectrum) -> tuple[Floats, list[str]]:
    """This rank's rows of the stored eigenvectors, scaled as the solvers scale them."""
    stored = spectrum._field("eigenfunctions")
    assert isinstance(stored, StoredFields)
    source = spectrum._fields.get(COEFFICIENTS, stored)
    layout = disc.unknowns
    vectors = np.empty((len(layout.positions), source.count))
    with together(disc.comm):
        for slab in slabs(layout.patch):
            rows, places = unknowns_in(slab, layout.patch, layout.positions)
            for numbers, batch in source.batches(slab):
                vectors[rows, numbers] = batch.reshape(len(batch), -1)[:, places].T
    rebuilt = result_fields(disc, HeldFields(*layout, vectors, disc.comm))["eigenfunctions"]
    findings = _node_findings(stored, rebuilt, source is not stored, disc.comm)
    return vectors / disc.storage_scale, findings


def _node_findings(
    stored: StoredFields, rebuilt: Fields, has_splines: bool, comm: MPI.Comm
) -> list[str]:
    """How the stored node values differ from those that the unknowns give."""
    wrong_mask = nonzero_outside = 0
    peak = difference = 0.0
    with together(comm), np.errstate(invalid="ignore"):
        for slab in (each for patch in rebuilt.patches for each in slabs(patch)):
            inside = rebuilt.inside(slab)
            wrong_mask += int(np.count_nonzero(inside != stored.inside(slab)))
            for numbers, expected in rebuilt.batches(slab):
                values = stored.read((numbers, *array_slices(slab)))
                nonzero_outside += int(np.count_nonzero(values[:, ~inside]))
                peak = max(peak, float(np.abs(expected).max()))
                gaps = np.where(np.isfinite(expected), np.abs(values - expected), 0)[:, inside]
                difference = max(difference, float(np.nan_to_num(gaps, nan=np.inf).max(initial=0)))
    wrong, outside = global_sum(comm, [wrong_mask, nonzero_outside])
    findings = []
    if wrong:
        findings.append(f"/inside differs from the domain at {wrong:.0f} of the nodes")
    if outside:
        findings.append(f"the eigenfunctions are not zero outside, in {outside:.0f} of the values")
    if global_max(comm, difference) > _NODE_VALUE_TOLERANCE * global_max(comm, peak):
        fault = "are not those of their splines" if has_splines else "lack their symmetry or period"
        findings.append(f"the eigenfunctions' node values {fault}")
    return findings


def _selection_findings(spectrum: Spectrum) -> list[str]:
    selection, values, indices = spectrum._selection, spectrum.eigenvalues, spectrum.indices
    findings = []
    if np.any(np.diff(values) < 0):
        findings.append("the eigenvalues are not in ascending order")
    first = None
    if not isinstance(selection, Between):
        if isinstance(selection, Indices):
            first, wanted = selection.first, selection.last - selection.first + 1
        else:
            wanted = selection.count
        if len(values) != wanted:
            findings.append(f"{wanted} pairs were asked for, and the file holds {len(values)}")
    known = np.flatnonzero(indices)
    starts = {*map(int, indices[known] - known), *([first] if first else [])}
    if len(starts) > 1 or min(starts, default=1) < 1:
        findings.append("the indices are not the consecutive ones that were asked for")
    if spectrum.certified and len(known) < len(indices):
        findings.append("the result is marked certified, but an index is missing")
    return findings


def _measure(
    disc: Discretization, spectrum: Spectrum, vectors: Floats
) -> tuple[list[str], list[str]]:
    """Lines that report the recomputed figures, and what is wrong with them."""
    pencil, values, scales = disc.pencil, spectrum.eigenvalues, spectrum._scales
    if not len(values):
        return [], []
    if global_sum(disc.comm, [np.count_nonzero(~np.isfinite(vectors))])[0]:
        return [], ["the eigenfunctions hold values that are not finite"]
    rounding = _ROUNDING_MARGIN * pencil.rounding
    tol = spectrum._options.get("tol", DEFAULT_TOLERANCE)
    with np.errstate(all="ignore"):
        gram = pencil.gram(vectors, vectors)
        defects = np.abs(gram - np.eye(len(values))).max(axis=0)
        norms = pencil.residual_norms(vectors, values)
        energies = global_sum(disc.comm, np.einsum("ij,ij->j", vectors, pencil.apply(vectors)))
        value_errors = np.abs(energies / np.diag(gram) - values)
        sums = global_sum(disc.comm, pencil.node_values(vectors).sum(axis=0))
        stated = np.minimum(_TOLERANCE_SLACK * tol, _RESIDUAL_SLACK * spectrum.residuals)
        stated += (values == 0) * (pencil.zero_below or 0.0)
        passes: dict[str, Mask] = {
            "the eigenfunction is not orthonormal": defects <= _ORTHONORMALITY_TOLERANCE,
            "the residual is larger than stated": norms <= stated * scales + rounding,
            "the eigenvalue is not its eigenfunction's Rayleigh quotient": (
                value_errors <= PROMISED_ACCURACY * scales + rounding
            ),
            "the ground state is not positive": (
                (sums > 0) | (spectrum.indices != 1) | (spectrum.multiplicities > 1)
            ),
        }
        measurements = [
            f"largest residual: {np.max(norms / scales):.1e}",
            f"largest departure from orthonormality: {np.max(defects):.1e}",
        ]
    return measurements, [
        f"{fault} in {np.count_nonzero(~passed)} of {len(values)} pairs, "
        f"first at eigenvalue {values[np.argmin(passed)]:.12g}"
        for fault, passed in passes.items()
        if not passed.all()
    ]
