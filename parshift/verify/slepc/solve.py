"""Choose the surest SLEPc set-up that this PETSc and this machine allow."""

from petsc4py import PETSc

from parshift.discretization.pencil import Pencil
from parshift.errors import ConvergenceError
from parshift.shifted.cost import factorization_fits
from parshift.shifted.factorisation import has_mumps
from parshift.verify.claim import Claim
from parshift.verify.slepc.direct import sliced_window, whole_spectrum
from parshift.verify.slepc.iterative import iterated_window
from parshift.verify.slepc.matrix import SlepcPencil
from parshift.verify.window import ReferenceSpectrum

_DENSE_LIMIT = 400
_FEWEST_FOR_KRYLOV = 12


def reference_window(
    pencil: Pencil, form: SlepcPencil, claim: Claim
) -> tuple[ReferenceSpectrum, list[str]]:
    """The eigenvalues around the claim, and warnings of what they can't show. Collective."""
    size = pencil.size
    try:
        # LAPACK's error follows the largest entry, so it gets a stiff matrix only if it must.
        if size < _FEWEST_FOR_KRYLOV or (size <= _DENSE_LIMIT and not form.is_stiff):
            return whole_spectrum(form), []
        if has_mumps() and factorization_fits(pencil):
            return sliced_window(form, claim), []
        window = iterated_window(form, claim)
    except PETSc.Error as error:
        raise ConvergenceError(
            f"the cross-check is undecided: SLEPc failed with PETSc error {error.ierr}"
        ) from error
    reason = "a factorisation would not fit in memory" if has_mumps() else "this PETSc has no MUMPS"
    limit = "" if window.below is not None else ", and the indices were not checked"
    return window, [
        f"the cross-check used an iterative SLEPc solver, since {reason}: "
        f"it is no proof that nothing was skipped{limit}"
    ]
