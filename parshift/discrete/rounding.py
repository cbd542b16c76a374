"""The residual that rounding leaves in one particular vector.

`Operator.rounding` bounds it for all eigenvectors, which is far too high where a density is tiny.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.operator import Operator


def rounding_defect(op: Operator, column: Floats) -> Floats:
    """About how far each entry of A x is off because x was rounded. Rank-local."""
    sizes = op.stencil.conductance.sum(axis=0) + np.abs(op.potential)
    defect: Floats = np.finfo(np.float64).eps * sizes[:, None] * column
    return defect
