"""Ending at once on SIGTERM or SIGUSR1, with one message.

Whatever is finished is on disk already, so the ranks need not agree on anything, which they
could not do from inside a factorisation. Rank 0 reports and cleans up, with the help of
`watcher`. The other ranks take the signal's default action.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from mpi4py import MPI

from parshift.cli import watcher


@contextmanager
def stoppable(comm: MPI.Comm, advice: str, clean_up: Callable[[], None]) -> Iterator[None]:
    """Collective to enter. `advice` ends the message, and `clean_up` must not communicate."""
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
                    os.kill(root_pid, watcher.NO_MESSAGE)
            raise


def _watch(stack: ExitStack, advice: str, clean_up: Callable[[], None]) -> None:
    # The child inherits the mask, so a scheduler that signals every process can't end it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, watcher.STOPS)
    try:
        child = subprocess.Popen(
            [sys.executable, "-P", "-S", watcher.__file__, str(os.getpid()), advice],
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

    handlers = dict.fromkeys(watcher.STOPS, stop) | {watcher.NO_MESSAGE: lambda *_: None}
    for number, handler in handlers.items():
        stack.callback(signal.signal, number, signal.signal(number, handler) or signal.SIG_DFL)
        signal.siginterrupt(number, False)
