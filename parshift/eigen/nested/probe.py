"""A randomised test, of our own design, that nested iteration has missed no eigenvalue.

On the complement of the block, the V-cycle B inverts an operator whose number of eigenvalues below
the shift σ is known. If every eigenvalue of B (A − σM) is positive there, none crosses σ on the
straight path from that operator to A, so A has the same number. Richardson's iteration

    e ← e − ω B (A − σM) e,    ω > 0,

cannot shrink a component whose eigenvalue is not positive. So if a random e shrinks far below its
likely component along any one mode, there is very probably none. This is evidence, not proof.

`counts_hold` makes that test for a window. From the lowest mode up, B is positive definite, and
`missed_mode` makes it with conjugate gradients in place of Richardson's iteration.
`modes_below` does the same for splines.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats, adjoint, column_products
from parshift.eigen.pairs import SpectralWindow
from parshift.errors import ConvergenceError
from parshift.linalg.pencil import noise
from parshift.multigrid.conjugate_gradients import Complement, Preconditioner
from parshift.multigrid.cycle import VCycle
from parshift.parallel import global_sum
from parshift.stencil import kernels

if TYPE_CHECKING:
    from parshift.multigrid.splines.cycle import SplineCycle

_MISS_CHANCE = 1e-3
"""About how often a missed mode has so small a component that the test passes, and the answer is
wrong. A smaller chance costs more V-cycles."""
_MISS_CHANCE_WITHOUT_COUNT, _ROUGH_MISS_CHANCE = 1e-4, 1e-1
"""The same where no coarse grid's count backs the probe up, and on a coarse grid."""
_MOST_CG_STEPS, _REFRESH_FALL = 1000, 0.03
"""In single precision, the recurrence for the defect is good for a fall by this factor."""
_MOST_STEPS_TO_HALVE = 8
"""A slower decrease fails the test. Fewer would cause needless retries; more, delay needed ones."""
_LEAST_STEP_LENGTH, _MOST_STEP_LENGTH = 0.3, 2.0
"""Limits on the ω that minimises ‖e‖. They affect time alone, as long as they are positive."""
_FIRST_SEED = 1_000_000
"""Beyond the seeds of the start vectors, so that e is independent of the block."""


def _random_errors(space: Complement, draws: range) -> Floats:
    """The entries have variance 1/3, and so has the component along each mode."""
    pencil, seeds = space.grid.fine, range(_FIRST_SEED + draws.start, _FIRST_SEED + draws.stop)
    errors = np.empty((pencil.local_size, len(seeds)), np.float32)
    for rows in pencil.batches():
        for column, values in enumerate(noise(pencil.indices[:, rows], seeds)):
            errors[rows, column] = values
    if pencil.has_mass:
        errors /= np.sqrt(space.grid.stencil.mass[:, None])
    space.project(errors)
    return errors


def counts_hold(cycle: VCycle, block: Floats, shifts: Floats) -> bool:
    """Whether the test passes at each of one or two shifts. Collective."""
    space = Complement(cycle.finest, block)
    error = _random_errors(space, range(len(shifts)))
    norms: list[Floats] = [np.full(len(shifts), math.sqrt(cycle.finest.fine.size / 3))]
    defect, step = np.empty_like(error), np.empty_like(error)
    while not (norms[-1] <= _MISS_CHANCE).all():
        if len(norms) > _MOST_STEPS_TO_HALVE:
            earlier = norms[-1 - _MOST_STEPS_TO_HALVE]
            if ((norms[-1] > _MISS_CHANCE) & (norms[-1] > earlier / 2)).any():
                return False
        space.negated_product(error, shifts, defect)
        cycle.improve(step, defect, shifts, from_zero=True)
        space.project(step)
        weighted = space.weighted(step)
        overlap, square = space.products((error, weighted), (step, weighted))
        best = -overlap / np.maximum(square, 1e-300)
        kernels.blend(1, error, np.clip(best, _LEAST_STEP_LENGTH, _MOST_STEP_LENGTH), step)
        norms.append(np.sqrt(space.products((error, space.weighted(error)))[0]))
    return True


def descent(
    space: Complement, preconditioner: Preconditioner, shift: float, lifts: Floats, draw: int
) -> Iterator[tuple[float, Floats]]:
    """Conjugate gradients on (A − σM) e = 0 from a random e: each step's ‖e‖ and direction.

    The block's own values are raised by `lifts`, which is cheaper than projecting them out. It ends
    with an infinite norm at a direction of negative curvature, or once ‖e‖ is too small to hide a
    mode. Each call needs a new `draw`: a mode that was found from e joins the block, and the same e
    would then be orthogonal to the other copies of its eigenvalue. Collective.
    """
    error = _random_errors(space, range(draw, draw + 1))
    defect, work, direction = np.zeros((3, *error.shape), np.float32)
    energy = refreshed = math.inf
    while True:
        is_stale = energy <= refreshed * _REFRESH_FALL**2
        if is_stale:
            space.negated_lifted_product(error, shift, lifts, defect)
        preconditioner(defect, work)
        before, energy = energy, space.products((defect, work)).item()
        if not energy > 0:
            raise ConvergenceError("the preconditioner is not positive definite")
        refreshed = energy if is_stale else refreshed
        kernels.blend(energy / before, direction, 1, work)
        space.negated_lifted_product(direction, shift, lifts, work)
        slope, negated = space.products((defect, direction), (work, direction))[:, 0]
        if negated >= 0:
            yield math.inf, direction
            return
        kernels.blend(1, error, -slope / negated, direction)
        kernels.blend(1, defect, -slope / negated, work)
        norm = math.sqrt(space.products((error, space.weighted(error))).item())
        yield norm, direction
        if norm <= _MISS_CHANCE_WITHOUT_COUNT:
            return


def missed_mode(steps: Iterator[tuple[float, Floats]], rough: bool) -> Floats | None:
    """A column that shows a mode below the shift of a `descent`, if the block lacks one.

    This is the same test with a positive definite B: while conjugate gradients meet no negative
    curvature, they too shrink no component whose eigenvalue is not positive.
    """
    limit = _ROUGH_MISS_CHANCE if rough else _MISS_CHANCE_WITHOUT_COUNT
    for norm, direction in islice(steps, _MOST_CG_STEPS):
        if norm == math.inf:
            return direction
        if norm <= limit:
            return None
    raise ConvergenceError("the search for a missed mode did not converge")


def modes_below(
    cycle: "SplineCycle", block: SpectralWindow, point: float, loads: Floats, variance: float
) -> Floats | None:
    """Columns that show a mode below a point, if the block lacks one. Collective.

    The Ritz values below the point are raised above it, by a term whose rank is their number. If
    A − point M is then definite, no more eigenvalues lie below the point. Conjugate gradients test
    that on n random right-hand sides w at once, the `loads`. For any such mode v, vᵀw must have at
    least this `variance`. The preconditioner B is the symmetric `cycle` for a lower shift,
    enlarged on the block's pairs above the point, and on a coarse level's modes beyond those.

    While they meet no negative curvature, a missed mode adds about (vᵀw)² / (point − shift) or more
    to rᵀB r. The sum of (vᵀw)² over the loads is below x times the variance with a chance of about
    (x/2)^(n/2) / (n/2)!. So n residuals need to fall far less than a single one would.
    """
    pencil, shift = cycle.pencil, cycle.shift
    comm, half = pencil.comm, loads.shape[1] / 2
    share = 2 * (_MISS_CHANCE_WITHOUT_COUNT * math.gamma(half + 1)) ** (1 / half)
    count, lift = int(np.searchsorted(block.values, point)), point - shift
    weighted = pencil.apply_mass(block.vectors)
    raised, guards = weighted[:, :count], block.vectors[:, count:]
    beyond = cycle.coarse_correction(lift, weighted)
    gains = 1 / (block.values[count:, None] - point) - 1 / (block.values[count:, None] - shift)
    residuals, direction, energies = loads, np.zeros(1), np.full(1, np.inf)
    for _ in range(_MOST_CG_STEPS):
        work = cycle(residuals, is_symmetric=True) + beyond(residuals)
        work += guards @ (gains * global_sum(comm, adjoint(guards) @ residuals))
        before, energies = energies, global_sum(comm, column_products(residuals, work))
        if not (energies > 0).all():
            raise ConvergenceError("the preconditioner is not positive definite")
        if energies.sum() <= share * variance / lift:
            return None
        direction = work + energies / before * direction
        image = pencil.apply(direction, point)
        image += raised @ (lift * global_sum(comm, adjoint(raised) @ direction))
        if ((curvatures := global_sum(comm, column_products(direction, image))) <= 0).any():
            return direction
        residuals = residuals - energies / curvatures * image
    raise ConvergenceError("the search for a missed mode did not converge")
