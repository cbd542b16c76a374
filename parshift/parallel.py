"""MPI helpers that keep the ranks in step, in failure too. Collective, unless marked."""

import atexit
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from parshift.arrays import ArrayLike, Floats
from parshift.errors import ConvergenceError, InputError

T = TypeVar("T")

# A rank that has failed waits this long for the others before it concludes that they are stuck.
# A longer wait delays the end of a stuck job; a shorter one may abort a job that was only slow.
WAIT_FOR_ALL_SECONDS = 3.0
_WAIT_FOR_LIBRARY_SECONDS = 30.0
"""Longer, since the others may still be computing inside PETSc."""
BRIEF_WAIT_SECONDS = 1.0
"""Where giving up too soon only loses a communicator, or prints a second message."""
_SHARED = "_raised_on_every_rank"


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
    first_failed = _reduced(comm, comm.size if failure is None else comm.rank, MPI.MIN)
    if first_failed == comm.size:
        return
    shared = comm.bcast(
        _picklable(failure) if comm.rank == first_failed else None, root=first_failed
    )
    failure = failure if failure is not None and comm.rank == first_failed else shared
    vars(failure)[_SHARED] = True
    raise failure


@contextmanager
def in_step(comm: MPI.Comm) -> Iterator[None]:
    """`together` for a body that communicates, as a call of PETSc does.

    A rank that fails in it may leave the others stuck there. If so, it raises alone.
    """
    try:
        yield
    except Exception as error:
        arrival = comm.Ibarrier()
        if may_be_alone(error) and not within(_WAIT_FOR_LIBRARY_SECONDS, arrival.Test):
            raise
        arrival.Wait()
        with together(comm):
            raise
    if comm.size > 1:
        comm.Ibarrier().Wait()
        with together(comm):
            pass


def may_be_alone(error: BaseException | None) -> bool:
    """Whether the other ranks may know nothing of this error. Rank-local."""
    if error is None or isinstance(error, InputError | ConvergenceError):
        return False
    return _SHARED not in vars(error)


@contextmanager
def abort_if_failed_alone(comm: MPI.Comm) -> Iterator[None]:
    """If this rank alone fails and Python then ends, abort the job.

    Otherwise it would wait for them in MPI_Finalize, and they for it, until the job's time is up.
    """
    private = comm.Dup()
    arrival = None
    try:
        yield
    except Exception as error:
        if may_be_alone(error):
            arrival = private.Ibarrier()
        raise
    finally:
        if arrival is None or within(BRIEF_WAIT_SECONDS, arrival.Test):
            private.Free()
        else:
            atexit.register(_abort_unless_done, arrival)


def _abort_unless_done(arrival: MPI.Request) -> None:
    if not MPI.Is_finalized() and not within(WAIT_FOR_ALL_SECONDS, arrival.Test):
        MPI.COMM_WORLD.Abort(1)


def within(seconds: float, happened: Callable[[], object]) -> bool:
    """Poll until something happens or the time is up. Rank-local."""
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _picklable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give every rank its result or its error."""
    if comm.size == 1:  # A broadcast would still pickle the result.
        try:
            return work()
        except Exception as error:
            vars(error)[_SHARED] = True
            raise
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def _reduced(comm: MPI.Comm, value: T, operation: MPI.Op) -> T:
    result: T = comm.allreduce(value, op=operation) if comm.size > 1 else value
    return result


def global_sum(comm: MPI.Comm, values: ArrayLike) -> Floats:
    """Sum an array over the ranks, in one reduction."""
    result = np.array(values, order="C")
    result = result.astype(np.complex128 if result.dtype.kind == "c" else np.float64, copy=False)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def global_max(comm: MPI.Comm, values: ArrayLike) -> float:
    """The maximum over all ranks' entries; a rank may have none."""
    local = float(np.max(values)) if np.size(values) else -np.inf
    return _reduced(comm, local, MPI.MAX)


def global_min(comm: MPI.Comm, values: ArrayLike) -> float:
    """The minimum over all ranks' entries; a rank may have none."""
    local = float(np.min(values)) if np.size(values) else np.inf
    return _reduced(comm, local, MPI.MIN)
