"""Announces a scheduler's signal to its parent, and kills the parent if that does not end.

It is a process of its own because Python runs no handler while PETSc or MPI has control. Its
stdin carries a byte for each signal that the parent gets, and closes when the parent ends. To
start quickly it imports nothing of parshift.
"""

import os
import select
import signal
import sys
import time
from contextlib import suppress

STOPS = (signal.SIGTERM, signal.SIGUSR1)
HUSH = signal.SIGURG
"""Says that the job has failed and will explain that itself. Other programs ignore it."""
_GRACE_SECONDS = 2.0


def _watch(parent: int, advice: str) -> None:
    hushed = False
    while (news := os.read(0, 1)) and news[0] not in STOPS:
        hushed = hushed or news[0] == HUSH
    if not news:
        return
    if not hushed:
        line = f"parshift: error: stopped by {signal.Signals(news[0]).name}{advice}\n"
        with suppress(OSError):
            os.write(2, line.encode())
    deadline = time.monotonic() + _GRACE_SECONDS
    while select.select([0], [], [], max(0.0, deadline - time.monotonic()))[0]:
        if not os.read(0, 1):
            return
    if os.getppid() == parent:
        os.kill(parent, signal.SIGKILL)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
