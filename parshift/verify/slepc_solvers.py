"""Reference eigenvalues by SLEPc's Krylov-Schur method with shift-and-invert. Collective.

There are two set-ups, and each handles a case that the other cannot:

- Spectrum slicing with MUMPS (Campos and Roman, Numer. Algorithms 60 (2012) 279-295) counts by
  inertia. It alone can check an index high in the spectrum, and prove that nothing was skipped.
- MINRES with PETSc's algebraic multigrid needs no factorisation. It alone runs where PETSc has no
  MUMPS, or where the factors would not fit in memory.

SLEPc is given the pencil scaled so that its low eigenvalues are of order 1. With a diagonal M it is
the symmetric matrix M^(-1/2) A M^(-1/2), and Gershgorin's theorem bounds its spectrum independently
of the solvers. Otherwise it is the generalised problem, within the pencil's own bounds.

The constants affect the time, or leave a check undecided, unless they say otherwise.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from parshift.arrays import Floats
from parshift.eigen.tolerances import ROUNDING_MARGIN
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.linalg.cost import factorization_fits
from parshift.linalg.matrices import assemble, from_rows, owned
from parshift.linalg.mumps import has_mumps
from parshift.linalg.pencil import EPS, Pencil
from parshift.parallel import global_max, global_min, global_sum
from parshift.verify.comparison import Claim, ReferenceSpectrum

_ROUNDING = 4 * EPS
"""Allowed for a sum over one row, relative to the sum of magnitudes. More makes the check laxer."""
_BADLY_SCALED_RANGE = 1e10
"""Where the spectrum is this many units wide, Ritz values replace Rayleigh quotients."""
_ACCURACY_MARGIN = 3
"""A claim's span is widened by this many times its accuracy, so that it holds the true values."""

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


@frozen
class ScaledPencil:
    """`matrix` is in multiples of `unit`, since SLEPc has absolute thresholds; the rest is not."""

    comm: MPI.Comm
    matrix: PETSc.Mat
    mass: PETSc.Mat | None  # None stands for the identity
    unit: float  # about the lowest eigenvalue of the bounding box without a potential
    lower_bound: float  # strictly below the spectrum
    upper_bound: float  # strictly above it
    least_margin: float  # how far rounding may move the eigenvalues that inertia sees
    row_sums: Floats  # of absolute values, for the local rows

    def padded_span(self, claim: Claim, padding: float) -> tuple[float, float]:
        """The claim's span with a relative margin; a negative `padding` shrinks it."""
        low, high = map(float, np.clip(claim.span(), self.lower_bound, self.upper_bound))
        scale = max(abs(low), abs(high), self.unit)
        # A constant added to the potential moves the eigenvalues, but not apart.
        height = min(scale, max(high - self.lower_bound, self.unit))
        margin = (
            abs(padding) * height + _ACCURACY_MARGIN * claim.accuracy * scale + self.least_margin
        )
        margin = math.copysign(margin, padding)
        return low - margin, high + margin

    def shifted(self, shift: float) -> PETSc.Mat:
        """A new matrix, which the caller destroys."""
        result = self.matrix.copy()
        if self.mass is None:
            result.shift(-shift / self.unit)
        else:
            result.axpy(-shift / self.unit, self.mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return result

    def eigenvalue(self, eps: SLEPc.EPS, k: int, vector: PETSc.Vec) -> tuple[float, float]:
        """SLEPc's pair `k`: its value and that value's rounding error. Fills `vector`."""
        ritz_value = eps.getEigenpair(k, vector).real
        with ExitStack() as stack:
            image = owned(stack, vector.duplicate())
            self.matrix.mult(vector, image)
            weighted = owned(stack, vector.copy())
            if self.mass is not None:
                self.mass.mult(vector, weighted)
            x = vector.array_r
            norm, energy, size = global_sum(
                self.comm, [x @ weighted.array_r, x @ image.array_r, x**2 @ self.row_sums]
            )
        # The Rayleigh quotient is sharper, unless huge entries magnify the vector's errors.
        badly_scaled = self.upper_bound - self.lower_bound > _BADLY_SCALED_RANGE * self.unit
        value = ritz_value if badly_scaled and self.mass is None else energy / norm
        return self.unit * value, _ROUNDING * size / norm


@contextmanager
def scaled_pencil(pencil: Pencil) -> Iterator[ScaledPencil]:
    """Collective."""
    comm, mass = pencil.comm, pencil.mass_diagonal
    with ExitStack() as stack:
        if not pencil.has_diagonal_mass or pencil.parts > 1:
            yield _generalised(pencil, stack)
            return
        matrix = owned(stack, assemble(pencil))
        work = owned(stack, matrix.getDiagonal())
        starts, _, entries = matrix.getValuesCSR()
        rows = np.repeat(np.arange(mass.size), np.diff(starts))
        centres = work.array_r / mass
        row_sums = np.bincount(rows, np.abs(entries), minlength=mass.size) / mass
        radii = row_sums - np.abs(centres)  # Gershgorin's, of M^(-1) A

        least_radius = global_min(comm, radii[radii > _ROUNDING * row_sums])
        if not np.isfinite(least_radius):  # no two unknowns are neighbours
            least_radius = global_max(comm, row_sums) or 1.0
        unit = least_radius * (np.pi / (global_max(comm, pencil.indices) + 2)) ** 2
        # A power of two scales without rounding.
        unit = float(2.0 ** np.floor(np.log2(unit)))
        lower = global_min(comm, centres - radii - _ROUNDING * row_sums) - unit
        upper = global_max(comm, centres + radii + _ROUNDING * row_sums) + unit
        # The factor is a safety margin, as is the one in `_generalised`. It only widens the span.
        least_margin = 4 * _ROUNDING * global_max(comm, np.append(radii, 0.0))

        work.setArray(1 / np.sqrt(mass))
        matrix.diagonalScale(work, work)
        matrix.scale(1 / unit)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        yield ScaledPencil(comm, matrix, None, unit, lower, upper, least_margin, row_sums)


def _generalised(pencil: Pencil, stack: ExitStack) -> ScaledPencil:
    comm, (counts, columns, *entries) = pencil.comm, pencil.real_rows()
    unit = float(2.0 ** np.floor(np.log2(pencil.weyl_law.reach(pencil.lower_bound, 1))))
    matrix, mass = (
        owned(stack, from_rows(comm, pencil.parts * pencil.size, counts, columns, values))
        for values in (entries[0] / unit, entries[1])
    )
    lower, upper = pencil.lower_bound - unit, pencil.upper_bound + unit
    margin = ROUNDING_MARGIN * pencil.rounding
    sums = pencil.row_magnitudes().repeat(pencil.parts)
    return ScaledPencil(comm, matrix, mass, unit, lower, upper, margin, sums)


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
    doubled = replace(
        claim,
        values=claim.values.repeat(pencil.parts),
        indices=pencil.parts * (claim.indices - 1) + 1,
    )
    try:
        if has_mumps() and factorization_fits(pencil):
            return _without_copies(_by_slicing(scaled, doubled), pencil.parts), []
        reference = _without_copies(_by_iteration(scaled, doubled), pencil.parts)
    except PETSc.Error as error:
        message = f"{_UNDECIDED}: SLEPc failed with PETSc error {error.ierr}"
        raise ConvergenceError(message) from error
    reason = "a factorisation would not fit in memory" if has_mumps() else "this PETSc has no MUMPS"
    limit = "" if reference.below is not None else ", and the indices were not checked"
    return reference, [
        f"the cross-check used an iterative SLEPc solver, since {reason}: "
        f"it is no proof that nothing was skipped{limit}"
    ]


def _without_copies(found: ReferenceSpectrum, copies: int) -> ReferenceSpectrum:
    """The real form of a complex pencil has each eigenvalue twice."""
    if len(found.values) % copies or (found.below or 0) % copies:
        raise ConvergenceError(f"{_UNDECIDED}: SLEPc found one copy of a double eigenvalue")
    below = None if found.below is None else found.below // copies
    return replace(
        found, values=found.values[::copies], rounding=found.rounding[::copies], below=below
    )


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
