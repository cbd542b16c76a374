"""Reference eigenvalues without a factorisation: shift-and-invert by MINRES and PETSc's GAMG.

A Krylov method can miss a copy of a multiple eigenvalue. So the search is repeated from a new
start, with what it found deflated, until a round adds nothing to the window.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from parshift.errors import ConvergenceError
from parshift.verify.claim import Claim
from parshift.verify.slepc.matrix import SlepcPencil
from parshift.verify.slepc.objects import owned, set_defaults, symmetric_eps
from parshift.verify.window import SPARE_PAIRS, Crowded, ReferenceSpectrum

_OPTIONS = {
    "st_type": "sinvert",
    "st_ksp_type": "minres",
    "st_ksp_rtol": 1e-11,
    "st_ksp_max_it": 20000,
    "st_pc_type": "gamg",
    "eps_tol": 1e-8,
}
_PADDING = 1.0291e-4
_LARGEST_ROUND = 32


def iterated_window(form: SlepcPencil, claim: Claim) -> ReferenceSpectrum:
    """The eigenvalues in the claim's span and a little beyond. Collective.

    Their indices are known if the claim lies low enough to start at the bottom of the spectrum.
    """
    low, high = form.padded_span(claim, _PADDING)
    inner_low, inner_high = form.padded_span(claim, -_PADDING)
    skipped = int(claim.indices[0]) - 1 if claim.indices.size else -1
    from_bottom = 0 <= skipped <= SPARE_PAIRS // 2
    if from_bottom:
        target = low = inner_low = form.lower_bound
    else:
        # Off the centre, which may well be an eigenvalue.
        target = (low + high) / 2 - min(6 * (inner_low - low), (high - form.lower_bound) / 100)
    reach = max(high - target, target - low)
    wanted = claim.values.size + (skipped if from_bottom else 0)

    found: list[tuple[float, float]] = []
    vectors: list[PETSc.Vec] = []
    with ExitStack() as stack:
        set_defaults(stack, _OPTIONS)
        eps = _shift_and_invert(stack, form, target)
        while (remaining := form.matrix.size[0] - len(vectors)) > 0:
            count = min(max(wanted - len(vectors), 2), _LARGEST_ROUND, remaining)
            _search(form, eps, vectors, count)
            new = [owned(stack, form.matrix.createVecRight()) for _ in range(eps.getConverged())]
            pairs = [form.eigenvalue(eps, k, vector) for k, vector in enumerate(new)]
            vectors += new
            found += pairs
            if all(abs(value - target) > reach for value, _ in pairs):
                break
            inside = sum(inner_low < value < inner_high for value, _ in found)
            if inside > claim.values.size + SPARE_PAIRS:
                raise Crowded(inside, inner_low, inner_high, claim.values.size)
    complete = sorted(pair for pair in found if abs(pair[0] - target) <= reach)
    values, noise = np.array(complete).reshape(-1, 2).T
    return ReferenceSpectrum(values, noise, 0 if from_bottom else None, form.unit)


def _shift_and_invert(stack: ExitStack, form: SlepcPencil, target: float) -> SLEPc.EPS:
    eps = symmetric_eps(stack, form.matrix, form.mass)
    eps.setTarget(target / form.unit)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    # MINRES needs a positive definite preconditioner: mirror the target to below the spectrum.
    definite = owned(stack, form.shifted(form.lower_bound - abs(target - form.lower_bound)))
    owned(stack, eps.getST()).setPreconditionerMat(definite)
    eps.setFromOptions()
    return eps


def _search(form: SlepcPencil, eps: SLEPc.EPS, known: list[PETSc.Vec], count: int) -> None:
    """Converge at least `count` pairs nearest the target, orthogonal to the `known` vectors."""
    with ExitStack() as stack:
        start = owned(stack, form.matrix.createVecRight())
        random = np.random.default_rng([len(known), form.comm.rank])
        start.setArray(random.standard_normal(start.local_size))
        eps.setInitialSpace([start])
        if known:
            eps.setDeflationSpace(known)
        eps.setDimensions(count, min(2 * count + 12, start.size - len(known)))
        eps.solve()
    if eps.getConverged() < count:
        raise ConvergenceError("the cross-check is undecided: SLEPc's iteration did not converge")
