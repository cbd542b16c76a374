"""The pencil as SLEPc is given it, scaled so that its low eigenvalues are of order 1.

With a diagonal M it is the symmetric matrix M^(-1/2) A M^(-1/2), and Gershgorin's theorem bounds
its spectrum independently of the solvers. Otherwise it is the generalised problem, within the
pencil's own bounds.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from parshift.arrays import Floats
from parshift.linalg.matrices import assemble, from_rows, owned
from parshift.linalg.pencil import Pencil
from parshift.parallel import global_max, global_min, global_sum
from parshift.verify.comparison import Claim

_ROUNDING = 4 * float(np.finfo(np.float64).eps)
"""Allowed for a sum over one row, relative to the sum of magnitudes. More makes the check laxer."""
_BADLY_SCALED_RANGE = 1e10
"""Where the spectrum is this many units wide, Ritz values replace Rayleigh quotients."""
_ACCURACY_MARGIN = 3
"""A claim's span is widened by this many times its accuracy, so that it holds the true values."""


@dataclass(frozen=True)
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
        if not pencil.has_diagonal_mass:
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
    comm, (counts, columns, *entries) = pencil.comm, pencil.rows()
    unit = float(2.0 ** np.floor(np.log2(pencil.weyl_law.reach(pencil.lower_bound, 1))))
    matrix, mass = (
        owned(stack, from_rows(comm, pencil.size, counts, columns, values))
        for values in (entries[0] / unit, entries[1])
    )
    lower, upper = pencil.lower_bound - unit, pencil.upper_bound + unit
    margin = 16 * pencil.rounding
    return ScaledPencil(comm, matrix, mass, unit, lower, upper, margin, pencil.row_magnitudes())
