"""A result's discrete problem, assembled again for the user's own solver.

PETSc is started on use, so that a loaded result needs it for nothing else.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, NDArray, range_starts
from parshift.errors import InputError
from parshift.jobs.runtime import computing
from parshift.linalg.pencil import Pencil, Rows
from parshift.parallel import together
from parshift.problem.problem import Problem
from parshift.storage.files import staged
from parshift.storage.layout import lost_parts

if TYPE_CHECKING:
    from parshift.discretization.scheme import Discretization
    from parshift.geometry.lattice import Lattice
    from parshift.results.spaces import StoredSpace

EVERY_M = "revolve all has a pair of matrices for each M; solve with one M to get its pair"
_MAT_FILE_CLASSID = 1211216


def scipy_matrices(problem: Problem, lattice: "Lattice", space: "StoredSpace") -> tuple[Any, Any]:
    """A and M, whole. This rank assembles them alone."""
    from scipy.sparse import csr_matrix

    with _pencil(problem, lattice, space, MPI.COMM_SELF) as pencil:
        rows, shape = pencil.rows(), (pencil.size, pencil.size)
    stiffness, mass = (
        csr_matrix((values, columns, range_starts(counts)), shape)
        for counts, columns, values in _apart(rows)
    )
    return stiffness, mass


def save_matrices(
    problem: Problem,
    lattice: "Lattice",
    space: "StoredSpace",
    path: str,
    overwrite: bool,
    comm: MPI.Comm,
) -> None:
    """A and then M as PETSc's MatLoad reads them: the real forms, if they are complex. Collective.

    PETSc's own viewer would send all rows through rank 0, and leave a second file beside this one.
    """
    with _pencil(problem, lattice, space, comm) as pencil, together(comm):
        rows = pencil.real_rows()
    with staged(path, overwrite, comm) as temporary:
        start = 0
        for matrix in _apart(rows):
            start = _write(temporary, start, *matrix, comm)


@contextmanager
def _pencil(
    problem: Problem, lattice: "Lattice", space: "StoredSpace", comm: MPI.Comm
) -> Iterator[Pencil]:
    if problem.revolve == "all":
        raise InputError(EVERY_M)
    if lost := [
        x for x in lost_parts(problem) if x != "domain" or not space.refines_nodes(problem)
    ]:
        raise InputError(
            f"the matrices can't be assembled again: the {' and '.join(lost)} came from a Python "
            "function, which the file does not hold"
        )
    with computing(comm), _discretization(problem, lattice, space, comm) as disc:
        yield disc.pencil


def _discretization(
    problem: Problem, lattice: "Lattice", space: "StoredSpace", comm: MPI.Comm
) -> "Discretization":
    if not space.splines:
        from parshift.stencil.scheme import FiniteDifferences

        return FiniteDifferences(problem, lattice, comm, coloured=False)
    from parshift.splines.scheme import Splines

    with together(comm):
        spec = space.spec(problem)
    return Splines(problem, lattice, spec, comm)


def _apart(rows: Rows) -> Iterator[tuple[Integers, Integers, Floats]]:
    """The counts, columns and values of A and of M, without the zeros of their common pattern."""
    starts = range_starts(rows.counts)
    for values in (rows.stiffness, rows.mass):
        kept = np.flatnonzero(values)
        yield np.diff(np.searchsorted(kept, starts)), rows.columns[kept], values[kept]


def _write(
    path: str, start: int, counts: Integers, columns: Integers, values: Floats, comm: MPI.Comm
) -> int:
    """Each rank writes its own rows of one matrix, which begins at this byte. Returns its end."""
    from petsc4py import PETSc

    integer, real = np.dtype(PETSc.IntType).newbyteorder(">"), np.dtype(">f8")
    size, entries = map(comm.allreduce, (len(counts), len(values)))
    if entries > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{entries:,} entries need a PETSc built --with-64-bit-indices")
    header = np.array([_MAT_FILE_CLASSID, size, size, entries] if comm.rank == 0 else [])
    sections: list[NDArray[Any]] = [each.astype(integer) for each in (header, counts, columns)]
    sections.append(values.astype(real))
    lengths = np.array(comm.allgather([each.nbytes for each in sections]))
    ends = start + np.cumsum(lengths.T).reshape(lengths.T.shape)
    with together(comm), open(path, "rb+") as stream:
        for section, end in zip(sections, ends[:, comm.rank].tolist(), strict=True):
            stream.seek(end - section.nbytes)
            stream.write(section.data)
        stream.flush()
        os.fsync(stream.fileno())
    return int(ends[-1, -1])
