"""How much of a function lies high in the spectrum, found without any eigenpair.

Lanczos steps from the function give a Gauss rule for its spectral measure, and the
Chebyshev-Markov-Stieltjes inequalities bound the measure by the rule's weights.
"""

import math

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.pencil import Pencil
from parshift.parallel import on_root

_STEPS = 300


def least_share_above(pencil: Pencil, function: Floats, value: float) -> float:
    """A lower bound on the squared coefficients above `value`, for norm 1. Collective."""
    if not pencil.has_diagonal_mass:  # The steps need M⁻¹, and the bound only saves time.
        return 0.0
    diagonal: list[float] = []
    beside = [0.0]
    current = function[:, None]
    previous = np.zeros_like(current)
    for _ in range(min(_STEPS, pencil.size)):
        following = pencil.apply(current) / pencil.mass_diagonal[:, None] - beside[-1] * previous
        diagonal.append(float(pencil.gram(current, following)[0, 0]))
        following -= diagonal[-1] * current
        beside.append(math.sqrt(pencil.gram(following, following)[0, 0]))
        if not beside[-1] > pencil.rounding:
            break
        previous, current = current, following / beside[-1]

    def bound() -> float:
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
        # The first node above the value may stand for eigenvalues below it.
        return float(np.sum(vectors[0, nodes > value][1:] ** 2))

    return on_root(pencil.comm, bound)
