"""A randomised test, of our own design, that nested iteration has missed no eigenvalue.

On the complement of the block, the V-cycle B inverts an operator whose number of eigenvalues below
the shift σ is known. If every eigenvalue of B (A − σM) is positive there, none crosses σ on the
straight path from that operator to A, so A has the same number. Richardson's iteration

    e ← e − ω B (A − σM) e,    ω > 0,

cannot shrink a component whose eigenvalue is not positive. So if a random e shrinks far below its
likely component along any one mode, there is very probably none. This is evidence, not proof.
"""

import math

import numpy as np

from parshift.arrays import Floats, column_products
from parshift.discretization.differences import kernels
from parshift.parallel import global_sum
from parshift.shifted.multigrid.coarsening import single
from parshift.shifted.multigrid.cycle import VCycle

_MISS_CHANCE = 1e-3
"""About how often a missed mode has so small a component that the test passes, and the answer is
wrong. A smaller chance costs more V-cycles."""
_MOST_STEPS_TO_HALVE = 8
"""A slower decrease fails the test. Fewer would cause needless retries; more, delay needed ones."""
_LEAST_STEP_LENGTH, _MOST_STEP_LENGTH = 0.3, 2.0
"""Limits on the ω that minimises ‖e‖. They affect time alone, as long as they are positive."""
_FIRST_SEED = 1_000_000
"""Beyond the seeds of the start vectors, so that e is independent of the block."""


def counts_hold(cycle: VCycle, block: Floats, shifts: Floats) -> bool:
    """Whether the test passes at each of one or two shifts. Collective."""
    finest, pencil = cycle.finest, cycle.finest.fine
    known = single(block, finest.units.mass**-0.5)
    scaled = single(shifts, finest.units.eigenvalue)
    mass = finest.stencil.mass[:, None]

    def apply_mass(vectors: Floats) -> Floats:
        return mass * vectors if pencil.has_mass else vectors

    def deflate(vectors: Floats) -> None:
        kernels.add_product(vectors, known, -global_sum(pencil.comm, known.T @ apply_mass(vectors)))

    error = single(pencil.noise(range(_FIRST_SEED, _FIRST_SEED + len(shifts))).T)
    if pencil.has_mass:
        error /= np.sqrt(mass)
    deflate(error)
    # The entries have variance 1/3, and so has the component along each mode.
    norms: list[Floats] = [np.full(len(shifts), math.sqrt(pencil.size / 3))]
    zero, defect, step = np.zeros_like(error), np.empty_like(error), np.empty_like(error)
    while not (norms[-1] <= _MISS_CHANCE).all():
        if len(norms) > _MOST_STEPS_TO_HALVE:
            earlier = norms[-1 - _MOST_STEPS_TO_HALVE]
            if ((norms[-1] > _MISS_CHANCE) & (norms[-1] > earlier / 2)).any():
                return False
        kernels.defect(finest.stencil, error, pencil.ghosts(error), scaled, zero, defect)
        step.fill(0)
        cycle.improve(step, defect, shifts)
        deflate(step)
        weighted = apply_mass(step)
        products = [column_products(vectors, weighted) for vectors in (error, step)]
        overlap, square = global_sum(pencil.comm, products)
        if not np.isfinite(square).all():
            return False
        best = -overlap / np.maximum(square, 1e-300)
        lengths = np.clip(best, _LEAST_STEP_LENGTH, _MOST_STEP_LENGTH)
        kernels.add_product(error, step, np.diag(lengths))
        norms.append(np.sqrt(global_sum(pencil.comm, column_products(error, apply_mass(error)))))
    return True
