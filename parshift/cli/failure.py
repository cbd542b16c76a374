"""End a job with one message and the right status, whichever ranks know that it must end.

There are three causes: an error on some or all ranks; a scheduler's SIGTERM or SIGUSR1; and a
launcher of another MPI, which starts N copies that each see a world of one rank.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from parshift.cli import watcher
from parshift.cli.console import say
from parshift.errors import ConvergenceError, InputError
from parshift.parallel import BRIEF_WAIT_SECONDS, WAIT_FOR_ALL_SECONDS, within

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_STOPS = (signal.SIGTERM, signal.SIGUSR1)
_NO_MESSAGE = signal.SIGURG
"""Says that the job has failed and will explain that itself. Other programs ignore it."""
# Each launcher, and its variables for the number of processes and for this one's rank.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH, Intel MPI or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class _ExtraCopyError(Exception):
    """The first copy says what is wrong; this one has nothing to add."""


class CommandError(Exception):
    """A command that printed its answer, and failed all the same."""


def report_failure(error: BaseException, comm: MPI.Comm) -> int:
    """Give the exit status, or abort the job if some ranks are still at work.

    Nothing else may use `comm`: the other ranks can be inside any collective call.
    """
    if isinstance(error, _ExtraCopyError):
        return BAD_INPUT
    status, message = _describe(error)
    if within(WAIT_FOR_ALL_SECONDS, comm.Ibarrier().Test):
        if comm.rank == 0:
            say(f"error: {message}")
        agreed: int = comm.bcast(status)
        return agreed
    # Of the ranks that failed, only the lowest reports: each tells all higher ranks that it failed.
    notices = [comm.Isend(b"", dest=rank) for rank in range(comm.rank + 1, comm.size)]
    if within(BRIEF_WAIT_SECONDS, comm.Iprobe):
        time.sleep(WAIT_FOR_ALL_SECONDS + BRIEF_WAIT_SECONDS)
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


@contextmanager
def stoppable(comm: MPI.Comm, advice: str, clean_up: Callable[[], None]) -> Iterator[None]:
    """End at once on a signal. Collective to enter. `advice` ends the message.

    Whatever is finished is on disk already, so the ranks need not agree on anything, which they
    could not do from inside a factorisation. Rank 0 reports with the help of `watcher`, and calls
    `clean_up`, which must not communicate. The other ranks take the signal's default action.
    """
    with ExitStack() as stack:
        if comm.rank == 0:
            with suppress(OSError):  # Without a watcher, the signals still end the job.
                _watch(stack, advice, clean_up)
        host, root_pid = comm.bcast((MPI.Get_processor_name(), os.getpid()))
        try:
            yield
        except Exception:
            # If this rank aborts the job, the launcher's SIGTERM deserves no second message.
            if comm.rank and host == MPI.Get_processor_name():
                with suppress(OSError):
                    os.kill(root_pid, _NO_MESSAGE)
            raise


def _watch(stack: ExitStack, advice: str, clean_up: Callable[[], None]) -> None:
    numbers = [str(int(number)) for number in (_NO_MESSAGE, *_STOPS)]
    # The child inherits the mask, so a scheduler that signals every process can't end it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        child = subprocess.Popen(
            [sys.executable, "-P", "-S", watcher.__file__, str(os.getpid()), advice, *numbers],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    stack.enter_context(child)
    assert child.stdin is not None
    pipe = child.stdin.fileno()
    os.set_blocking(pipe, False)
    stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(pipe, warn_on_full_buffer=False))

    def stop(number: int, _: object) -> None:
        try:
            signal.set_wakeup_fd(-1)
            os.close(pipe)
            clean_up()
            child.wait()
        finally:
            os._exit(128 + number)

    handlers = dict.fromkeys(_STOPS, stop) | {_NO_MESSAGE: lambda *_: None}
    for number, handler in handlers.items():
        stack.callback(signal.signal, number, signal.signal(number, handler) or signal.SIG_DFL)
        signal.siginterrupt(number, False)


def require_one_job(words: Sequence[str], comm: MPI.Comm) -> None:
    """Refuse to do the same work N times over. `words` are this process's arguments."""
    if comm.size > 1:
        return
    for launcher, size_name, rank_name in _LAUNCHERS:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "0")
        if not (size.isdecimal() and int(size) > 1) or _inherited(f"{size_name}={size}", words):
            continue
        if rank != "0":
            time.sleep(WAIT_FOR_ALL_SECONDS)  # An exit may have the first killed before it prints.
            raise _ExtraCopyError
        vendor = MPI.get_vendor()[0]
        raise InputError(
            f"{launcher} started {size} separate one-rank copies, as it does not match the MPI "
            f"that mpi4py uses, {vendor}; use that MPI's own mpirun, or srun with a fitting "
            f"--mpi (to run separate copies on purpose, unset {size_name})"
        )


def _inherited(setting: str, words: Sequence[str]) -> bool:
    """Whether the launcher started some other program, which in turn runs parshift on one rank.

    A wrapper such as `time` or `apptainer exec` is no other program: it has our arguments.
    """
    ours = [os.fsencode(word) for word in words]
    process = Path("/proc", str(os.getppid()))
    try:
        while setting.encode() in (process / "environ").read_bytes().split(b"\0"):
            if (process / "cmdline").read_bytes().split(b"\0")[:-1][-len(ours) :] != ours:
                return True
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            process = Path("/proc", parent.decode())
    except OSError:  # Another user's process, as Slurm's daemon is.
        pass
    return False
