"""Splitting the ranks into groups that take numbered tasks as they become free."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from mpi4py import MPI

from parshift.errors import ConvergenceError, InputError
from parshift.jobs.task_counter import TaskCounter
from parshift.parallel import on_root, together

_WAIT_FOR_GROUP_SECONDS = 3.0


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
    # Neighbouring ranks, which mostly share a host; sizes differ by one at most.
    group = comm.Split(comm.rank * groups // comm.size)
    leaders = comm.Split(0 if group.rank == 0 else MPI.UNDEFINED)
    emergency = group.Dup()
    tickets = TaskCounter(leaders, count, folder) if group.rank == 0 else None

    def draw() -> int | None:
        return tickets.draw() if tickets else None

    failure = None
    try:
        work(group, iter(lambda: on_root(group, draw), None))
    except Exception as error:
        if not isinstance(error, InputError | ConvergenceError) and not _all_arrive(emergency):
            raise  # Its group is stuck in a collective call, and so would any clearing up be.
        failure = error
        with suppress(ConvergenceError):
            while draw() is not None:
                pass
    if tickets:
        tickets.close()
        leaders.Free()
    emergency.Free()
    group.Free()
    with together(comm):
        if failure:
            raise failure


def _all_arrive(comm: MPI.Comm) -> bool:
    barrier, deadline = comm.Ibarrier(), time.monotonic() + _WAIT_FOR_GROUP_SECONDS
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
