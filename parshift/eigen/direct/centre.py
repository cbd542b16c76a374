"""Making radial modes right at the centre, where the norm can't see them.

In N dimensions a normalised mode of wave number k has a central value like k^(N/2). A trace of a
high mode, too small for any residual norm, can therefore swamp a low one there.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.operator import Operator
from parshift.eigen.accuracy import DEFAULT_TOLERANCE, Accuracy
from parshift.errors import ConvergenceError
from parshift.parallel import largest
from parshift.shifted.direct import DirectSolver

_MOST_STEPS = 12
_OFFSET = 1e-8
"""Of the shift from the eigenvalue, relatively: about what a step leaves of other modes."""
_ROUNDING_MARGIN = 1000
"""The central row is N times as stiff as the others."""


def settle_centre(solver: DirectSolver, values: Floats, block: Floats, accuracy: Accuracy) -> None:
    """Iterate each column at its eigenvalue until every node's residual is small. Collective."""
    op = solver.op
    for k, value in enumerate(values):
        column, scale = block[:, k : k + 1], accuracy.scale(value)
        limit = DEFAULT_TOLERANCE * scale + _ROUNDING_MARGIN * accuracy.floor
        for _ in range(_MOST_STEPS):
            if _pointwise_residual(op, column, value) <= limit:
                break
            solver.set_shift(value - _OFFSET * scale - 10 * accuracy.floor)
            solution = solver.solve(op.weigh(column))
            column[:] = solution / np.sqrt(op.gram(solution, solution))
        else:
            raise ConvergenceError(f"the mode at {value:.12g} did not converge near r = 0")


def _pointwise_residual(op: Operator, column: Floats, value: float) -> float:
    residual = op.apply(column, value)[:, 0] / op.mass
    return largest(op.comm, np.abs(residual)) / largest(op.comm, np.abs(column))
