"""The operator as a PETSc matrix."""

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.discrete.operator import WALL, Operator


def local_rows(op: Operator, shift: float = 0.0) -> tuple[Integers, Integers, Floats]:
    """This rank's rows of A - shift M: entries a row, sorted global columns, and values."""
    own = np.arange(op.first_row, op.first_row + op.local_size)
    numbers = np.concatenate([own, op.ghost_rows, [WALL]]).astype(PETSc.IntType)
    columns = np.vstack([numbers[: op.local_size], numbers[op.stencil.neighbours]]).T
    values = np.vstack([op.diagonal() - shift * op.mass, -op.stencil.conductance]).T
    order = np.argsort(columns, axis=1)
    columns, values = np.take_along_axis(columns, order, 1), np.take_along_axis(values, order, 1)
    present = columns != WALL
    return present.sum(axis=1), columns[present], values[present]


def from_rows(
    comm: PETSc.Comm, size: int, counts: Integers, columns: Integers, values: Floats
) -> PETSc.Mat:
    """A symmetric AIJ matrix from each rank's rows. Collective; the caller destroys it."""
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(PETSc.IntType)
    layout = (len(counts), size)
    matrix = PETSc.Mat().createAIJ((layout, layout), csr=(starts, columns, values), comm=comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix


def assemble(op: Operator, shift: float = 0.0) -> PETSc.Mat:
    """A - shift M. Collective; the caller destroys it."""
    return from_rows(op.comm, op.size, *local_rows(op, shift))
