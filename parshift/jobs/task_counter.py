"""Handing out the numbers 0 to count - 1, each once, to groups of ranks as they ask.

No way here needs a busy rank to answer. That rules out MPI's one-sided calls between hosts,
which many networks serve only when the target itself calls MPI.
"""

import os
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError
from parshift.io.files import reason


class TaskCounter:
    """Collective over the groups' leaders to create and to close; drawing is rank-local.

    On one host they share a counter in memory. Otherwise they claim files in `folder`, or,
    without one, are dealt the numbers in turn.
    """

    def __init__(self, leaders: MPI.Intracomm, count: int, folder: str | None) -> None:
        self._window = _shared_counter(leaders)
        if self._window is not None:
            self._numbers = counted(self._window, count)
        elif folder is not None:
            run = leaders.bcast(os.urandom(8).hex())
            self._numbers = claimed(os.path.join(folder, f".parshift-{run}"), count)
        else:
            self._numbers = iter(range(leaders.rank, count, leaders.size))

    def draw(self) -> int | None:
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


def counted(window: MPI.Win, count: int) -> Iterator[int]:
    one, number = np.ones(1, dtype=np.int64), np.empty(1, dtype=np.int64)
    while True:
        window.Lock(0, MPI.LOCK_SHARED)
        window.Fetch_and_op(one, number, 0)
        window.Unlock(0)
        if number[0] >= count:
            return
        yield int(number[0])


def claimed(prefix: str, count: int) -> Iterator[int]:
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
