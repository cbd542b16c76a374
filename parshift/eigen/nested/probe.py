"""A test that no eigenvalue hides from the nested iteration.

Outside the block, the V-cycle B stands for an operator whose count below a shift is known. If
every eigenvalue of B (A - shift M) is positive there, no eigenvalue crosses the shift on the
way from that operator to A, so the count holds for A too. A step e <- e - w B (A - shift M) e
with w > 0 can't shrink a component whose eigenvalue is not positive. So a random vector that
shrinks far below its likely share of any one mode shows that there is none.
"""

import math

import numpy as np

from parshift.arrays import Floats, column_products, column_squares
from parshift.discretization.differences import kernels
from parshift.parallel import global_sum
from parshift.shifted.multigrid.coarsening import single
from parshift.shifted.multigrid.cycle import VCycle

_MISS_CHANCE = 1e-3
"""About how often a hidden mode would have so small a share of the vector that it passes."""
_PATIENCE = 8
_FIRST_SEED = 1_000_000


def counts_hold(cycle: VCycle, block: Floats, shifts: Floats) -> bool:
    """Whether the test passes at each of one or two shifts. Collective."""
    grid, pencil = cycle.top, cycle.top.fine
    known = single(block, grid.units.mass**-0.5)
    scaled = single(shifts, grid.units.eigenvalue)
    mass = grid.stencil.mass[:, None]

    def weigh(vectors: Floats) -> Floats:
        return mass * vectors if pencil.has_mass else vectors

    def deflate(vectors: Floats) -> None:
        kernels.add_product(vectors, known, -global_sum(pencil.comm, known.T @ weigh(vectors)))

    error = single(pencil.noise(range(_FIRST_SEED, _FIRST_SEED + len(shifts))).T)
    if pencil.has_mass:
        error /= np.sqrt(mass)
    deflate(error)
    # Each mode's share starts near 1, the size of one entry.
    norms: list[Floats] = [np.full(len(shifts), math.sqrt(pencil.size / 3))]
    zero, defect, step = np.zeros_like(error), np.empty_like(error), np.empty_like(error)
    while not (norms[-1] <= _MISS_CHANCE).all():
        if len(norms) > _PATIENCE:
            stalled = (norms[-1] > _MISS_CHANCE) & (norms[-1] > norms[-1 - _PATIENCE] / 2)
            if stalled.any():
                return False
        kernels.defect(grid.stencil, error, pencil.ghosts(error), scaled, zero, defect)
        step.fill(0)
        cycle.improve(step, defect, shifts)
        deflate(step)
        weighed = weigh(step)
        along, square = global_sum(
            pencil.comm, [column_products(p, weighed) for p in (error, step)]
        )
        if not np.isfinite(square).all():
            return False
        lengths = np.clip(-along / np.maximum(square, 1e-300), 0.3, 2.0)
        kernels.add_product(error, step, np.diag(lengths))
        squares = column_products(error, weigh(error)) if pencil.has_mass else column_squares(error)
        norms.append(np.sqrt(global_sum(pencil.comm, squares)))
    return True
