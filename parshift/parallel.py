"""MPI helpers that keep the ranks in step, in failure too. All of them are collective."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from parshift.arrays import Floats

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local work; if it fails anywhere, raise the first rank's error everywhere.

    The body must not communicate: a rank that failed would never join in.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    culprit = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if culprit == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == culprit else None, root=culprit)
    raise failure if failure is not None and comm.rank == culprit else shared


def _portable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def total(comm: MPI.Comm, values: ArrayLike) -> Floats:
    """Sum an array over the ranks, in one reduction."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The maximum over all ranks' entries; a rank may have none."""
    local = float(np.max(values)) if np.size(values) else -np.inf
    return float(comm.allreduce(local, op=MPI.MAX))


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The minimum over all ranks' entries; a rank may have none."""
    local = float(np.min(values)) if np.size(values) else np.inf
    return float(comm.allreduce(local, op=MPI.MIN))
