"""The pencil (A, M) as the one symmetric matrix M^(-1/2) A M^(-1/2), which SLEPc is given."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from parshift.arrays import Floats
from parshift.discrete.discretization import Discretization
from parshift.discrete.matrices import assemble
from parshift.parallel import largest, smallest, total
from parshift.studies.reference.claim import Claim
from parshift.studies.reference.objects import owned

_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_STIFF_RANGE = 1e10


@dataclass(frozen=True)
class StandardForm:
    """`matrix` is in multiples of `unit`, since SLEPc has absolute thresholds; the rest is not."""

    comm: MPI.Comm
    matrix: PETSc.Mat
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
        margin = abs(padding) * height + 3 * claim.accuracy * scale + self.least_margin
        margin = math.copysign(margin, padding)
        return low - margin, high + margin

    def shifted(self, shift: float) -> PETSc.Mat:
        """A new matrix, which the caller destroys."""
        result = self.matrix.copy()
        result.shift(-shift / self.unit)
        result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return result

    @property
    def is_stiff(self) -> bool:
        """Whether some entries dwarf the low eigenvalues, as those of a hard wall do."""
        return self.upper_bound - self.lower_bound > _STIFF_RANGE * self.unit

    def eigenvalue(self, eps: SLEPc.EPS, k: int, vector: PETSc.Vec) -> tuple[float, float]:
        """SLEPc's pair `k`: its value and that value's rounding error. Fills `vector`."""
        ritz_value = eps.getEigenpair(k, vector).real
        with ExitStack() as stack:
            image = owned(stack, vector.duplicate())
            self.matrix.mult(vector, image)
            x = vector.array_r
            norm, form, size = total(self.comm, [x @ x, x @ image.array_r, x**2 @ self.row_sums])
        # The Rayleigh quotient is sharper, unless huge entries magnify the vector's errors.
        value = ritz_value if self.is_stiff else form / norm
        return self.unit * value, _ROUNDING * size / norm


@contextmanager
def standard_form(disc: Discretization) -> Iterator[StandardForm]:
    """Collective."""
    comm, mass = disc.comm, disc.operator.mass
    with ExitStack() as stack:
        matrix = owned(stack, assemble(disc.operator))
        work = owned(stack, matrix.getDiagonal())
        starts, _, entries = matrix.getValuesCSR()
        rows = np.repeat(np.arange(mass.size), np.diff(starts))
        centres = work.array_r / mass
        row_sums = np.bincount(rows, np.abs(entries), minlength=mass.size) / mass
        radii = row_sums - np.abs(centres)  # Gershgorin's, of M^(-1) A

        weakest = smallest(comm, radii[radii > _ROUNDING * row_sums])
        if not np.isfinite(weakest):  # no two unknowns are neighbours
            weakest = largest(comm, row_sums) or 1.0
        unit = weakest * (np.pi / max(disc.lattice.shape)) ** 2
        # A power of two scales without rounding.
        unit = float(2.0 ** np.floor(np.log2(unit)))
        lower = smallest(comm, centres - radii - _ROUNDING * row_sums) - unit
        upper = largest(comm, centres + radii + _ROUNDING * row_sums) + unit
        least_margin = 4 * _ROUNDING * largest(comm, np.append(radii, 0.0))

        work.setArray(1 / np.sqrt(mass))
        matrix.diagonalScale(work, work)
        matrix.scale(1 / unit)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        yield StandardForm(comm, matrix, unit, lower, upper, least_margin, row_sums)
