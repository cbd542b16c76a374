"""Check a result of `solve`, whose eigenvalues are those of one discrete problem."""

import numpy as np

from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.file_check.examination import Examination
from parshift.parallel import global_sum
from parshift.problem.selection import Between, Indices
from parshift.results.spectrum import Spectrum
from parshift.verify.cross_check import compare_with_slepc

_TOLERANCE_SLACK, RESIDUAL_SLACK = 1.01, 2
"""A recomputed residual may exceed the file's tolerance, and its stated residual, this much."""


def examine_spectrum(examination: Examination, spectrum: Spectrum) -> None:
    disc, values = examination.disc, spectrum.eigenvalues
    vectors = examination.vectors("eigenfunctions")
    examination.findings += _selection_findings(spectrum)
    tol = spectrum._options.get("tol", DEFAULT_TOLERANCE)
    stated = np.minimum(_TOLERANCE_SLACK * tol, RESIDUAL_SLACK * spectrum.residuals)
    examination.measure_pairs(vectors, values, spectrum._scales, stated)
    if len(values):
        with np.errstate(all="ignore"):
            sums = global_sum(disc.comm, disc.pencil.node_values(vectors).sum(axis=0))
        is_exempt = (spectrum.indices != 1) | (spectrum.multiplicities > 1)
        examination.require(values, {"the ground state is not positive": (sums > 0) | is_exempt})
    del vectors
    if not examination.findings:
        check, examination.warnings = compare_with_slepc(disc.pencil, spectrum)
        examination.findings, examination.difference = check.findings, check.max_relative_difference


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
