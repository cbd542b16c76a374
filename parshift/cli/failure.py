"""End a failed job with one message and the right status, whichever ranks failed."""

import time

from mpi4py import MPI

from parshift.cli.console import say
from parshift.cli.launcher import ExtraCopyError
from parshift.errors import ConvergenceError, InputError
from parshift.parallel import WAIT_FOR_ALL_SECONDS, within

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_WAIT_FOR_LOWER_RANKS_SECONDS = 1.0
"""For word that a lower rank failed too. Less ends the job sooner, but risks a second message."""


class CommandError(Exception):
    """A command that printed its answer, and failed all the same."""


def report_failure(error: BaseException, comm: MPI.Comm) -> int:
    """Give the exit status, or abort the job if some ranks are still at work.

    Nothing else may use `comm`: the other ranks can be inside any collective call.
    """
    if isinstance(error, ExtraCopyError):
        return BAD_INPUT
    status, message = _describe(error)
    if within(WAIT_FOR_ALL_SECONDS, comm.Ibarrier().Test):
        if comm.rank == 0:
            say(f"error: {message}")
        agreed: int = comm.bcast(status)
        return agreed
    # Of the ranks that failed, only the lowest reports: each tells all higher ranks that it failed.
    notices = [comm.Isend(b"", dest=rank) for rank in range(comm.rank + 1, comm.size)]
    if within(_WAIT_FOR_LOWER_RANKS_SECONDS, comm.Iprobe):
        time.sleep(WAIT_FOR_ALL_SECONDS + _WAIT_FOR_LOWER_RANKS_SECONDS)
    else:
        MPI.Request.Testall(notices)
        say(f"error: on rank {comm.rank}: {message}")
    MPI.COMM_WORLD.Abort(status)
    return status


def _describe(error: BaseException) -> tuple[int, str]:
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, ConvergenceError | CommandError):
        return FAILED, str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted"
    if isinstance(error, MemoryError):
        return FAILED, "out of memory; use a coarser grid, fewer pairs or more nodes"
    return FAILED, f"{type(error).__name__}: {error}"
