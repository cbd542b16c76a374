"""Dynamic scheduling: groups of ranks take the next task from a shared counter when free.

No rank has to answer requests while it computes. That rules out MPI's one-sided calls between
hosts, which many networks serve only when the target itself calls MPI.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError, InputError
from parshift.parallel import WAIT_FOR_ALL_SECONDS, on_root, together, within
from parshift.storage.files import reason


def group_of(rank: int, ranks: int, groups: int) -> int:
    """Groups are neighbouring ranks, which mostly share a host. Sizes differ by one at most."""
    return rank * groups // ranks


def share_out(
    comm: MPI.Comm,
    groups: int,
    count: int,
    work: Callable[[MPI.Comm, Iterator[int]], None],
    folder: str | None = None,
) -> None:
    """Run `work` in each group, on its communicator and its share of range(count). Collective.

    If a group fails, the others end after the task in hand, and every rank raises its error.
    """
    group = comm.Split(group_of(comm.rank, comm.size, groups))
    leaders = comm.Split(0 if group.rank == 0 else MPI.UNDEFINED)
    after_failure = group.Dup()
    counter = TaskCounter(leaders, count, folder) if group.rank == 0 else None

    def next_task() -> int | None:
        return counter.next_task() if counter else None

    failure = None
    try:
        work(group, iter(lambda: on_root(group, next_task), None))
    except Exception as error:
        shared = isinstance(error, InputError | ConvergenceError)
        if not (shared or within(WAIT_FOR_ALL_SECONDS, after_failure.Ibarrier().Test)):
            raise  # Its group is stuck in a collective call, so the calls below would hang.
        failure = error
        with suppress(ConvergenceError):
            while next_task() is not None:  # Leave none for the other groups.
                pass
    if counter:
        counter.close()
        leaders.Free()
    after_failure.Free()
    group.Free()
    with together(comm):
        if failure:
            raise failure


class TaskCounter:
    """Hands out each of range(count) once. Only creating and closing it are collective.

    On one host the groups' leaders share a counter in memory. Otherwise they claim tasks by
    creating files in `folder`, or, without one, are assigned them round-robin.
    """

    def __init__(self, leaders: MPI.Intracomm, count: int, folder: str | None) -> None:
        self._window = _shared_counter(leaders)
        if self._window is not None:
            self._numbers = _fetch_and_add(self._window, count)
        elif folder is not None:
            run = leaders.bcast(os.urandom(8).hex())
            self._numbers = claim_by_files(os.path.join(folder, f".parshift-{run}"), count)
        else:
            self._numbers = iter(range(leaders.rank, count, leaders.size))

    def next_task(self) -> int | None:
        return next(self._numbers, None)

    def close(self) -> None:
        if self._window is not None:
            self._window.Free()


def _shared_counter(leaders: MPI.Intracomm) -> MPI.Win | None:
    host = leaders.Split_type(MPI.COMM_TYPE_SHARED)
    one_host = host.size == leaders.size
    host.Free()
    if not one_host:
        return None
    try:
        window = MPI.Win.Allocate_shared(8, 8, comm=leaders)
    except (MPI.Exception, NotImplementedError):  # The site has switched such windows off.
        return None
    window.Lock(leaders.rank)
    window.Put(np.zeros(1, dtype=np.int64), leaders.rank)
    window.Unlock(leaders.rank)
    leaders.Barrier()
    return window


def _fetch_and_add(window: MPI.Win, count: int) -> Iterator[int]:
    one, number = np.ones(1, dtype=np.int64), np.empty(1, dtype=np.int64)
    while True:
        window.Lock(0, MPI.LOCK_SHARED)
        window.Fetch_and_op(one, number, 0)
        window.Unlock(0)
        if number[0] >= count:
            return
        yield int(number[0])


def claim_by_files(prefix: str, count: int) -> Iterator[int]:
    """Creating a file that must not exist is atomic on network file systems too."""
    for number in range(count):
        try:
            open(f"{prefix}-{number}.claim", "xb").close()
        except FileExistsError:
            continue
        except OSError as error:
            folder = os.path.dirname(prefix)
            raise ConvergenceError(f"cannot write in {folder!r}: {reason(error)}") from error
        yield number
