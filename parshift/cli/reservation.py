"""Keeping other jobs away from an output and its checkpoint, and clearing up after dead ones."""

import glob
import os
from argparse import Namespace
from contextlib import suppress

from parshift.cli.flags import checkpoint_folder
from parshift.errors import InputError
from parshift.io.files import hidden_prefix
from parshift.io.xdmf import xdmf_path
from parshift.jobs.checkpoint import tidy
from parshift.jobs.lock import FileLock


class Reservation:
    """For rank 0. Where the file system has no locks, it does nothing."""

    def __init__(self) -> None:
        self._lock: FileLock | None = None

    def take(self, flags: Namespace) -> None:
        self._flags = flags
        try:
            self._lock = FileLock(f"{hidden_prefix(flags.output)}.lock")
        except BlockingIOError:
            raise InputError(
                f"another job is writing {flags.output!r}; wait for it, or choose another name"
            ) from None
        self._clear_up()

    def release(self) -> None:
        if self._lock:
            self._clear_up()
            self._lock.release()

    def _clear_up(self) -> None:
        if not (self._lock and self._lock.held):
            return  # The drafts may be those of a job that is alive.
        flags = self._flags
        for path in filter(None, (flags.output, xdmf_path(flags.output), flags.plot)):
            for draft in glob.glob(f"{glob.escape(hidden_prefix(path))}-*.tmp"):
                with suppress(OSError):
                    os.unlink(draft)
        if folder := checkpoint_folder(flags):
            tidy(folder)
