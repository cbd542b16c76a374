"""The vector that stands for a function of position in a discretisation."""

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.parallel import global_max
from parshift.problem import Coefficient
from parshift.shifted.direct import DirectSolver


def represent(disc: Discretization, name: str, function: Coefficient) -> Floats:
    """Its values at the nodes, or its L2 projection. `name` is for error messages. Collective."""
    values, matrix = disc.projection(name, function)
    if matrix is None or not (size := global_max(disc.comm, np.abs(values))):
        return values
    with DirectSolver(matrix, "projection_") as solver:
        solver.set_shift(0.0)
        return size * solver.solve(values[:, None] / size)[:, 0]
