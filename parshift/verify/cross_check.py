"""Cross-check a result against SLEPc's eigenvalues of the same pencil.

SLEPc's values only judge an answer, and never enter one. SLEPc is optional, and is loaded late.
"""

import importlib
import logging

import numpy as np
from mpi4py import MPI

from parshift.arrays import ArrayLike
from parshift.discretization.scheme import Discretization
from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.linalg.pencil import Pencil
from parshift.parallel import together
from parshift.problem.selection import Indices, Selection
from parshift.results.spectrum import Check, Spectrum
from parshift.results.table import finite_or_none
from parshift.verify.comparison import Claim, ReferenceSpectrum, compare

_log = logging.getLogger("parshift")

PROMISED_ACCURACY = 1e-9
"""The relative accuracy that the manual states for the eigenvalues of `solve`."""


@frozen
class Agreement(Check):
    """A pair that SLEPc has no counterpart for counts as a relative difference of 1."""

    warnings: list[str]
    """What could not be checked."""


def require_slepc(comm: MPI.Comm) -> None:
    """Collective."""
    with together(comm):
        try:
            importlib.import_module("slepc4py.SLEPc")
        except (ImportError, ValueError) as error:  # The latter if built for another PETSc.
            raise InputError(
                f"the cross-check needs slepc4py ({error}); on Debian install "
                "python3-slepc4py-real, elsewhere `pip install slepc4py` in the release that "
                "matches petsc4py"
            ) from error


def compare_with_slepc(disc: Discretization, spectrum: Spectrum) -> tuple[Check, list[str]]:
    """The outcome, and warnings about what SLEPc could not confirm. Collective."""
    _log.info("checking against SLEPc")
    selection, indices = spectrum._selection, spectrum.indices
    multiplicities = spectrum.multiplicities
    if spectrum.errors is not None:
        # The error bars decided the selection and the multiplicities, and SLEPc knows no bars.
        multiplicities = np.zeros_like(multiplicities)
        selection = Indices(int(indices[0]), int(indices[-1])) if len(indices) else selection
    pairs = (spectrum.eigenvalues, indices, multiplicities)
    tol = spectrum._options.get("tol")
    if spectrum._may_have_stopped_early and (spectrum.residuals > DEFAULT_TOLERANCE).any():
        tol = spectrum._options["accuracy"]
    found = cross_check(disc.pencil if spectrum.m is None else disc, selection, *pairs, tol)
    return Check(found.findings, finite_or_none(found.max_relative_difference)), found.warnings


def cross_check(
    subject: Pencil | Discretization,
    selection: Selection,
    values: ArrayLike,
    indices: ArrayLike,
    multiplicities: ArrayLike,
    tol: float | None,
) -> Agreement:
    """Judge a result that was computed to the residual `tol`. Collective.

    The subject is a pencil, or the splines of all M of a solid of revolution.
    An index or a multiplicity of 0 claims nothing. Raises ConvergenceError if SLEPc itself finds
    no answer.
    """
    from parshift.verify.slepc_solvers import TooManyEigenvalues

    # A looser residual than the default promises no more than itself for the eigenvalue.
    accuracy = PROMISED_ACCURACY if tol is None or tol <= DEFAULT_TOLERANCE else tol
    claim = Claim(
        selection,
        np.asarray(values, dtype=np.float64),
        np.asarray(indices, dtype=np.int64),
        np.asarray(multiplicities, dtype=np.int64),
        accuracy,
    )
    if inconsistency := claim.inconsistency():
        return Agreement([inconsistency], 1.0, [])
    try:
        if isinstance(subject, Pencil):
            claim, reference, warnings = _of_pencil(subject, claim)
        else:
            reference, warnings = _of_every_m(subject, claim)
    except TooManyEigenvalues as error:
        return Agreement([str(error)], 1.0, [])
    difference, findings = compare(claim, reference)
    return Agreement(findings, difference, warnings)


def _of_pencil(pencil: Pencil, claim: Claim) -> tuple[Claim, ReferenceSpectrum, list[str]]:
    from parshift.verify.slepc_solvers import reference_spectrum, scaled_pencil

    with scaled_pencil(pencil) as scaled:
        claim = claim.clipped(scaled.lower_bound, scaled.upper_bound)
        return claim, *reference_spectrum(pencil, scaled, claim)


def _of_every_m(disc: Discretization, claim: Claim) -> tuple[ReferenceSpectrum, list[str]]:
    from parshift.splines.revolution import families
    from parshift.splines.scheme import Splines

    assert isinstance(disc, Splines)
    parts, warnings = list[ReferenceSpectrum](), list[str]()
    for family in families(disc):
        found = [_of_pencil(disc.pencil_of(m), claim)[1:] for m in family.numbers]
        parts += [each for each, _ in found] * family.copies
        warnings += [text for _, texts in found for text in texts]
        if family.is_rising and not any(len(each.values) or each.below for each, _ in found):
            break
    values, rounding = np.hstack([(each.values, each.rounding) for each in parts])
    order, counts = np.argsort(values), [each.below for each in parts]
    below = None if None in counts else sum(filter(None, counts))
    joined = ReferenceSpectrum(values[order], rounding[order], below, parts[0].least_scale)
    return joined, list(dict.fromkeys(warnings))
