"""The process's two output streams. Rank 0 speaks for the job."""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from parshift.errors import InputError
from parshift.io.paths import reason

_STDOUT, _STDERR = 1, 2
_PROGRESS_AFTER_SECONDS = 3.0


class Console:
    def __init__(self, speaks: bool) -> None:
        self._speaks = speaks
        self._results = _STDOUT

    def reserve_stdout(self) -> None:
        """Send whatever C libraries print, until the process ends, to stderr instead."""
        self._results = os.dup(_STDOUT)
        os.dup2(_STDERR, _STDOUT)

    def result(self, text: str) -> None:
        if not self._speaks:
            return
        try:
            _write(self._results, text)
        except BrokenPipeError:
            pass  # The reader has seen enough, as `head` does.
        except OSError as error:
            raise InputError(f"cannot write to standard output: {reason(error)}") from error

    def warning(self, text: str) -> None:
        if self._speaks:
            say(f"warning: {text}")

    def show_progress(self) -> None:
        """Pass on the library's progress, once the work has gone on for a while."""
        if self._speaks:
            log = logging.getLogger("parshift")
            log.setLevel(logging.INFO)
            log.addHandler(_Progress())


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = time.monotonic() - self._started
        if elapsed >= _PROGRESS_AFTER_SECONDS:
            say(f"{elapsed:.0f} s: {record.getMessage()}")


def say(text: str) -> None:
    """One line on stderr, whatever line breaks or control characters the text holds."""
    line = " ".join(text.splitlines())
    visible = "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)
    with suppress(OSError):
        _write(_STDERR, f"parshift: {visible}")


@contextmanager
def stderr_captured() -> Iterator[IO[bytes]]:
    """Collect what C libraries print on stderr. It is passed on only if the body succeeds."""
    in_memory = hasattr(os, "memfd_create")  # A compute node may have no writable /tmp.
    with open(os.memfd_create("stderr"), "w+b") if in_memory else tempfile.TemporaryFile() as log:
        original = os.dup(_STDERR)
        os.dup2(log.fileno(), _STDERR)
        try:
            yield log
        finally:
            os.dup2(original, _STDERR)
            os.close(original)
        log.seek(0)
        with suppress(OSError):
            os.write(_STDERR, log.read())


def _write(descriptor: int, text: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    with open(
        descriptor, "w", encoding=encoding, errors="backslashreplace", closefd=False
    ) as stream:
        stream.write(text + "\n")
