"""Cross-check a result against SLEPc's eigenvalues of the same pencil.

SLEPc's values only judge an answer, and never enter one. SLEPc is optional, and is loaded late.
"""

import importlib
import logging

import numpy as np
from mpi4py import MPI

from parshift.arrays import ArrayLike
from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.linalg.pencil import Pencil
from parshift.parallel import together
from parshift.problem.selection import Indices, Selection
from parshift.results.spectrum import Check, Spectrum
from parshift.results.table import finite_or_none
from parshift.verify.comparison import Claim, compare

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


def compare_with_slepc(pencil: Pencil, spectrum: Spectrum) -> tuple[Check, list[str]]:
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
    found = cross_check(pencil, selection, *pairs, tol)
    return Check(found.findings, finite_or_none(found.max_relative_difference)), found.warnings


def cross_check(
    pencil: Pencil,
    selection: Selection,
    values: ArrayLike,
    indices: ArrayLike,
    multiplicities: ArrayLike,
    tol: float | None,
) -> Agreement:
    """Judge a result that was computed to the residual `tol`. Collective.

    An index or a multiplicity of 0 claims nothing. Raises ConvergenceError if SLEPc itself finds
    no answer.
    """
    from parshift.verify.slepc_solvers import TooManyEigenvalues, reference_spectrum, scaled_pencil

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
    with scaled_pencil(pencil) as scaled:
        claim = claim.clipped(scaled.lower_bound, scaled.upper_bound)
        try:
            reference, warnings = reference_spectrum(pencil, scaled, claim)
        except TooManyEigenvalues as error:
            return Agreement([str(error)], 1.0, [])
    difference, findings = compare(claim, reference)
    return Agreement(findings, difference, warnings)
