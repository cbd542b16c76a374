"""Reference eigenvalues that are provably complete: spectrum slicing, or LAPACK when tiny."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from parshift.errors import ConvergenceError
from parshift.verify.claim import Claim
from parshift.verify.slepc.matrix import SlepcPencil
from parshift.verify.slepc.objects import PREFIX, owned, set_defaults, symmetric_eps
from parshift.verify.window import SPARE_PAIRS, Crowded, ReferenceSpectrum

_MUMPS = {
    "mat_mumps_icntl_13": 1,  # inertia needs this and the next
    "mat_mumps_icntl_24": 1,
    "mat_mumps_cntl_3": -1e-100,  # absolute: beside a hard wall, most pivots are relatively null
    "mat_mumps_icntl_14": 100,  # room for an indefinite matrix's pivoting
}
_SLICING = {
    "st_type": "sinvert",
    "st_ksp_type": "preonly",
    "st_pc_type": "cholesky",
    "st_pc_factor_mat_solver_type": "mumps",
    "eps_tol": 1e-10,
    **{f"st_{name}": value for name, value in _MUMPS.items()},
}
# Wide, so that a wrong value meets its true one; narrower where eigenvalues crowd. The odd digits
# keep the ends, where SLEPc factorises, off eigenvalues that are round numbers.
_PADDINGS = (1.0137e-2, 1.0291e-4, 1.0423e-6)


def whole_spectrum(form: SlepcPencil) -> ReferenceSpectrum:
    """Collective. Every rank holds the dense matrix."""
    with ExitStack() as stack:
        eps = symmetric_eps(stack, form.matrix, form.mass)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.setDimensions(form.matrix.size[0])
        eps.solve()
        window = _window(form, eps, 0, form.matrix.size[0])
    if form.is_stiff:
        blur = window.values.size * np.spacing(np.abs(window.values).max())
        return replace(window, noise=window.noise + blur)
    return window


def sliced_window(form: SlepcPencil, claim: Claim) -> ReferenceSpectrum:
    """All eigenvalues in the claim's span and a little beyond. Collective."""
    affordable = claim.values.size + SPARE_PAIRS
    for padding in _PADDINGS:
        low, high = form.padded_span(claim, padding)
        below = _count_below(form, low)
        count = _count_below(form, high) - below
        if count <= affordable:
            break
    else:
        # Either the claim is far off, or it ends at an eigenvalue of high multiplicity.
        inner = form.padded_span(claim, -_PADDINGS[-1])
        inside = _count_below(form, inner[1]) - _count_below(form, inner[0])
        if inside > affordable:
            raise Crowded(inside, *inner, claim.values.size)
    if count == 0:
        return ReferenceSpectrum(np.empty(0), np.empty(0), below, form.unit)
    with ExitStack() as stack:
        set_defaults(stack, _SLICING)
        eps = symmetric_eps(stack, form.matrix, form.mass)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        eps.setInterval(low / form.unit, high / form.unit)
        # SLEPc's default of 80 pairs a shift wastes time and memory on a narrow window.
        eps.setKrylovSchurDimensions(min(count + 10, 80))
        eps.setFromOptions()
        eps.solve()
        return _window(form, eps, below, count)


def _count_below(form: SlepcPencil, shift: float) -> int:
    if shift <= form.lower_bound:
        return 0
    if shift >= form.upper_bound:
        return int(form.matrix.size[0])
    with ExitStack() as stack:
        set_defaults(stack, _MUMPS)
        factor = owned(stack, PETSc.PC().create(form.matrix.comm))
        factor.setOptionsPrefix(PREFIX)
        factor.setOperators(owned(stack, form.shifted(shift)))
        factor.setType(PETSc.PC.Type.CHOLESKY)
        factor.setFactorSolverType("mumps")
        factor.setUp()
        ldl = owned(stack, factor.getFactorMatrix())
        if (error := ldl.getMumpsInfog(1)) < 0:
            raise ConvergenceError(f"the cross-check's factorisation failed (MUMPS error {error})")
        return int(ldl.getInertia()[0])


def _window(form: SlepcPencil, eps: SLEPc.EPS, below: int, count: int) -> ReferenceSpectrum:
    if eps.getConverged() != count:
        raise ConvergenceError(
            f"the cross-check is undecided: SLEPc found {eps.getConverged()} of {count} eigenvalues"
        )
    with ExitStack() as stack:
        vector = owned(stack, form.matrix.createVecRight())
        values, noise = np.array(sorted(form.eigenvalue(eps, k, vector) for k in range(count))).T
    return ReferenceSpectrum(values, noise, below, form.unit)
