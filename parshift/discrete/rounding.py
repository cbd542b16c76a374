"""The residual that rounding leaves in particular vectors, which coefficients can vary widely."""

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.operator import Operator, column_squares
from parshift.parallel import smallest, total


def _row_errors(op: Operator, rows: slice) -> Floats:
    sizes: Floats = op.stencil.conductance[:, rows].sum(axis=0) + np.abs(op.potential[rows])
    return sizes * float(np.finfo(np.float64).eps)


def rounding_defect(op: Operator, block: Floats, rows: slice = slice(None)) -> Floats:
    """About how far each entry of A x is off because x was rounded. Rank-local."""
    return _row_errors(op, rows)[:, None] * block[rows]


def residual_floors(op: Operator, block: Floats) -> Floats:
    """For each column, the least ||A x - value M x|| / ||M x|| to be expected. Collective."""
    squares = np.zeros((2, block.shape[1]))
    for rows in op.batches():
        squares[0] += column_squares(rounding_defect(op, block, rows))
        squares[1] += column_squares(op.mass[rows, None] * block[rows])
    defects, sizes = total(op.comm, squares)
    floors: Floats = np.sqrt(defects / sizes)
    return floors


def least_floor(op: Operator) -> float:
    """No vector's floor is lower. Collective."""
    return smallest(op.comm, [np.min(_row_errors(op, r) / op.mass[r]) for r in op.batches()])
