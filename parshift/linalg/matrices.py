"""A pencil's rows as PETSc matrices. Everything here is collective; the caller destroys them."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats, Integers, range_starts
from parshift.linalg.pencil import Pencil


def row_starts(counts: Integers) -> Integers:
    """Where each row's entries begin, and then their total. Rank-local."""
    starts: Integers = range_starts(counts).astype(PETSc.IntType)
    return starts


def from_rows(
    comm: MPI.Comm, size: int, counts: Integers, columns: Integers, values: Floats
) -> PETSc.Mat:
    """A symmetric AIJ matrix from each rank's rows."""
    layout = (len(counts), size)
    csr = (row_starts(counts), columns.astype(PETSc.IntType, copy=False), values)
    return marked_symmetric(PETSc.Mat().createAIJ((layout, layout), csr=csr, comm=comm))


def sharing_values(counts: Integers, columns: Integers, values: Floats) -> PETSc.Mat:
    """The same for one rank, without a copy. After changing the values, assemble it again."""
    csr = (row_starts(counts), columns.astype(PETSc.IntType, copy=False), values)
    return marked_symmetric(PETSc.Mat().createAIJWithArrays(len(counts), csr, comm=MPI.COMM_SELF))


def marked_symmetric(matrix: PETSc.Mat) -> PETSc.Mat:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return matrix


def assemble(pencil: Pencil, shift: float = 0.0) -> PETSc.Mat:
    """A − shift M, or its real form."""
    counts, columns, stiffness, mass = pencil.real_rows()
    size = pencil.parts * pencil.size
    return from_rows(pencil.comm, size, counts, columns, stiffness - shift * mass)


def owned(cleanup: ExitStack, petsc_object: Any) -> Any:
    """The object, which `cleanup` will destroy. Garbage collection differs between ranks."""
    cleanup.callback(petsc_object.destroy)
    return petsc_object
