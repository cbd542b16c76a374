"""Reports a scheduler's signal to its parent, and kills the parent if that does not end.

It is a process of its own because petsc4py holds the global interpreter lock during a
factorisation. Neither a signal handler nor a thread then runs until the factorisation ends, which
can take longer than a scheduler waits. The signal's default action would be prompt, but would not
say why the job ended or how to resume. `test_a_signal_stops_a_job_that_holds_the_interpreter_lock`
in tests/cli/test_interruptions.py fails with either of those simpler ways.

Its stdin is the parent's `signal.set_wakeup_fd`: it carries a byte for each signal, and closes when
the parent ends. Most jobs get no signal, so until one comes it imports next to nothing.
"""

import os
import sys

_GRACE_SECONDS = 2.0
"""For the parent to clean up and exit. Longer would delay the end of a job inside PETSc."""


def _watch(parent: int, advice: str, no_message: int, stops: list[int]) -> None:
    """The last two are numbers of signals, as `failure.py` describes them."""
    silent = False
    while (received := os.read(0, 1)) and received[0] not in stops:
        silent = silent or received[0] == no_message
    if not received:
        return
    import select
    import signal
    import time
    from contextlib import suppress

    if not silent:
        line = f"parshift: error: stopped by {signal.Signals(received[0]).name}{advice}\n"
        with suppress(OSError):
            os.write(2, line.encode())
    deadline = time.monotonic() + _GRACE_SECONDS
    while select.select([0], [], [], max(0.0, deadline - time.monotonic()))[0]:
        if not os.read(0, 1):
            return
    if os.getppid() == parent:
        os.kill(parent, signal.SIGKILL)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), [*map(int, sys.argv[4:])])
