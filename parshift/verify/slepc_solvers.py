"""Reference eigenvalues by SLEPc's Krylov-Schur method with shift-and-invert. Collective.

There are two set-ups, and each handles a case that the other cannot:

- Spectrum slicing with MUMPS (Campos and Roman, Numer. Algorithms 60 (2012) 279-295) counts by
  inertia. It alone can check an index high in the spectrum, and prove that nothing was skipped.
- MINRES with PETSc's algebraic multigrid needs no factorisation. It alone runs where PETSc has no
  MUMPS, or where the factors would not fit in memory.

The constants affect the time, or leave a check undecided, unless they say otherwise.
"""

from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from parshift.errors import ConvergenceError
from parshift.linalg.cost import factorization_fits
from parshift.linalg.matrices import owned
from parshift.linalg.mumps import has_mumps
from parshift.linalg.pencil import Pencil
from parshift.verify.comparison import Claim, ReferenceSpectrum
from parshift.verify.scaled_pencil import ScaledPencil

_PREFIX = "check_"
"""Keeps the options that steer parshift's own solvers away from the check."""
_UNDECIDED = "the cross-check is undecided"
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
_ITERATIVE = {
    "st_type": "sinvert",
    "st_ksp_type": "minres",
    "st_ksp_rtol": 1e-11,
    "st_ksp_max_it": 20000,
    "st_pc_type": "gamg",
    "eps_tol": 1e-8,
}
"""Looser tolerances here or in `_SLICING` could make the reference less accurate than the claim."""
_PADDINGS = (1.0137e-2, 1.0291e-4, 1.0423e-6)
"""Relative margins around the claim's span: wide, so that a wrong value meets its true one, and
narrower where eigenvalues crowd. The odd digits keep the ends off round eigenvalues."""
_MOST_EXTRA_PAIRS = 60
"""A claim whose span holds this many more pairs than it lists is rejected on their count alone."""
_MOST_PAIRS_PER_ROUND = 32
"""More need fewer rounds of `_by_iteration`, and a larger Krylov basis."""


class TooManyEigenvalues(Exception):
    """A result spans so many more eigenvalues than it holds that computing them is pointless."""

    def __init__(self, count: int, low: float, high: float, held: int) -> None:
        super().__init__(
            f"SLEPc counts at least {count} eigenvalues from {low:.12g} to {high:.12g}, "
            f"where the result has {held}"
        )


def reference_spectrum(
    pencil: Pencil, scaled: ScaledPencil, claim: Claim
) -> tuple[ReferenceSpectrum, list[str]]:
    """The eigenvalues around the claim, and warnings of what they can't show."""
    try:
        if has_mumps() and factorization_fits(pencil):
            return _by_slicing(scaled, claim), []
        reference = _by_iteration(scaled, claim)
    except PETSc.Error as error:
        message = f"{_UNDECIDED}: SLEPc failed with PETSc error {error.ierr}"
        raise ConvergenceError(message) from error
    reason = "a factorisation would not fit in memory" if has_mumps() else "this PETSc has no MUMPS"
    limit = "" if reference.below is not None else ", and the indices were not checked"
    return reference, [
        f"the cross-check used an iterative SLEPc solver, since {reason}: "
        f"it is no proof that nothing was skipped{limit}"
    ]


def _by_slicing(scaled: ScaledPencil, claim: Claim) -> ReferenceSpectrum:
    """All eigenvalues in the claim's span and a little beyond, with their indices."""
    affordable = claim.values.size + _MOST_EXTRA_PAIRS
    for padding in _PADDINGS:
        low, high = scaled.padded_span(claim, padding)
        below = _count_below(scaled, low)
        count = _count_below(scaled, high) - below
        if count <= affordable:
            break
    else:
        # Either the claim is far off, or it ends at an eigenvalue of high multiplicity.
        inner = scaled.padded_span(claim, -_PADDINGS[-1])
        inside = _count_below(scaled, inner[1]) - _count_below(scaled, inner[0])
        if inside > affordable:
            raise TooManyEigenvalues(inside, *inner, claim.values.size)
    if count == 0:
        return ReferenceSpectrum(np.empty(0), np.empty(0), below, scaled.unit)
    with ExitStack() as stack:
        _set_defaults(stack, _SLICING)
        eps = _create_eps(stack, scaled)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        eps.setInterval(low / scaled.unit, high / scaled.unit)
        # SLEPc's default of 80 pairs per shift wastes time and memory on a narrow interval.
        eps.setKrylovSchurDimensions(min(count + 10, 80))
        eps.setFromOptions()
        eps.solve()
        if (found := eps.getConverged()) != count:
            raise ConvergenceError(f"{_UNDECIDED}: SLEPc found {found} of {count} eigenvalues")
        vector = owned(stack, scaled.matrix.createVecRight())
        pairs = sorted(scaled.eigenvalue(eps, k, vector) for k in range(count))
    values, rounding = np.array(pairs).T
    return ReferenceSpectrum(values, rounding, below, scaled.unit)


def _count_below(scaled: ScaledPencil, shift: float) -> int:
    if shift <= scaled.lower_bound:
        return 0
    if shift >= scaled.upper_bound:
        return int(scaled.matrix.size[0])
    with ExitStack() as stack:
        _set_defaults(stack, _MUMPS)
        factor = owned(stack, PETSc.PC().create(scaled.matrix.comm))
        factor.setOptionsPrefix(_PREFIX)
        factor.setOperators(owned(stack, scaled.shifted(shift)))
        factor.setType(PETSc.PC.Type.CHOLESKY)
        factor.setFactorSolverType("mumps")
        factor.setUp()
        ldl = owned(stack, factor.getFactorMatrix())
        if (error := ldl.getMumpsInfog(1)) < 0:
            raise ConvergenceError(f"the cross-check's factorisation failed (MUMPS error {error})")
        return int(ldl.getInertia()[0])


def _by_iteration(scaled: ScaledPencil, claim: Claim) -> ReferenceSpectrum:
    """The eigenvalues in the claim's span and a little beyond.

    Their indices are known if the claim lies low enough to start at the bottom of the spectrum.
    A Krylov method can miss a copy of a multiple eigenvalue, so the search is repeated from a new
    random vector, with the converged pairs deflated, until a round finds nothing more in the span.
    """
    low, high = scaled.padded_span(claim, _PADDINGS[1])
    inner_low, inner_high = scaled.padded_span(claim, -_PADDINGS[1])
    skipped = int(claim.indices[0]) - 1 if claim.indices.size else -1
    from_bottom = 0 <= skipped <= _MOST_EXTRA_PAIRS // 2
    if from_bottom:
        target = low = inner_low = scaled.lower_bound
    else:
        # A little below the centre, which may well be an eigenvalue. The distance is arbitrary.
        target = (low + high) / 2 - min(6 * (inner_low - low), (high - scaled.lower_bound) / 100)
    radius = max(high - target, target - low)
    wanted = claim.values.size + (skipped if from_bottom else 0)

    found: list[tuple[float, float]] = []
    vectors: list[PETSc.Vec] = []
    with ExitStack() as stack:
        _set_defaults(stack, _ITERATIVE)
        eps = _shift_and_invert(stack, scaled, target)
        while (remaining := scaled.matrix.size[0] - len(vectors)) > 0:
            count = min(max(wanted - len(vectors), 2), _MOST_PAIRS_PER_ROUND, remaining)
            _search(scaled, eps, vectors, count)
            new = [owned(stack, scaled.matrix.createVecRight()) for _ in range(eps.getConverged())]
            pairs = [scaled.eigenvalue(eps, k, vector) for k, vector in enumerate(new)]
            vectors += new
            found += pairs
            if all(abs(value - target) > radius for value, _ in pairs):
                break
            inside = sum(inner_low < value < inner_high for value, _ in found)
            if inside > claim.values.size + _MOST_EXTRA_PAIRS:
                raise TooManyEigenvalues(inside, inner_low, inner_high, claim.values.size)
    complete = sorted(pair for pair in found if abs(pair[0] - target) <= radius)
    values, rounding = np.array(complete).reshape(-1, 2).T
    return ReferenceSpectrum(values, rounding, 0 if from_bottom else None, scaled.unit)


def _shift_and_invert(stack: ExitStack, scaled: ScaledPencil, target: float) -> SLEPc.EPS:
    eps = _create_eps(stack, scaled)
    eps.setTarget(target / scaled.unit)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    # MINRES needs a positive definite preconditioner: mirror the target to below the spectrum.
    definite = owned(stack, scaled.shifted(scaled.lower_bound - abs(target - scaled.lower_bound)))
    owned(stack, eps.getST()).setPreconditionerMat(definite)
    eps.setFromOptions()
    return eps


def _search(scaled: ScaledPencil, eps: SLEPc.EPS, known: list[PETSc.Vec], count: int) -> None:
    """Converge at least `count` pairs nearest the target, orthogonal to the `known` vectors."""
    with ExitStack() as stack:
        start = owned(stack, scaled.matrix.createVecRight())
        random = np.random.default_rng([len(known), scaled.comm.rank])
        start.setArray(random.standard_normal(start.local_size))
        eps.setInitialSpace([start])
        if known:
            eps.setDeflationSpace(known)
        eps.setDimensions(count, min(2 * count + 12, start.size - len(known)))
        eps.solve()
    if eps.getConverged() < count:
        raise ConvergenceError(f"{_UNDECIDED}: SLEPc's iteration did not converge")


def _set_defaults(stack: ExitStack, options: Mapping[str, object]) -> None:
    """Set the prefixed options that the user has not, until the stack closes."""
    database = PETSc.Options(_PREFIX)
    for name, value in options.items():
        if not database.hasName(name):
            database.setValue(name, value)
            stack.callback(database.delValue, name)


def _create_eps(stack: ExitStack, scaled: ScaledPencil) -> SLEPc.EPS:
    eps = owned(stack, SLEPc.EPS().create(scaled.matrix.comm))
    eps.setOptionsPrefix(_PREFIX)
    eps.setOperators(scaled.matrix, scaled.mass)
    kinds = SLEPc.EPS.ProblemType
    eps.setProblemType(kinds.HEP if scaled.mass is None else kinds.GHEP)
    return eps
