"""The process's two output streams. Only rank 0 prints results, warnings and progress."""

import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from parshift.errors import InputError
from parshift.storage.files import reason

_STDOUT, _STDERR = 1, 2
_LONGEST_MESSAGE = 300
"""Characters, so that a line stays under PIPE_BUF bytes and is written whole or not at all."""


class Console:
    def __init__(self, is_root: bool) -> None:
        self._is_root = is_root
        self._results = _STDOUT

    def reserve_stdout(self) -> None:
        """Send whatever C libraries print, until the process ends, to stderr instead."""
        self._results = os.dup(_STDOUT)
        os.dup2(_STDERR, _STDOUT)

    def result(self, text: str) -> None:
        if not self._is_root:
            return
        try:
            _write(self._results, text)
        except BrokenPipeError:
            pass  # The reader has seen enough, as `head` does.
        except OSError as error:
            raise InputError(f"cannot write to standard output: {reason(error)}") from error

    def warning(self, text: str) -> None:
        if self._is_root:
            say(f"warning: {text}")

    @contextmanager
    def progress(self, wanted: bool) -> Iterator[None]:
        """Show the library's progress while the body runs. Print nothing else meanwhile."""
        ticker = _start_ticker() if wanted and self._is_root else None
        if ticker is None or ticker.stdin is None:
            yield
            return
        log, handler = logging.getLogger("parshift"), _TickerHandler(ticker.stdin.fileno())
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        with ticker:  # Leaving closes its input, and waits until it has erased the bar.
            try:
                yield
            finally:
                log.removeHandler(handler)


def _start_ticker() -> "subprocess.Popen[bytes] | None":
    on_terminal = os.isatty(_STDERR) and os.environ.get("TERM") != "dumb"
    script = os.path.join(os.path.dirname(__file__), "ticker.py")
    # Plain lines need no installed package, and -S spares the search for them.
    words = ["-P", script, "bar"] if on_terminal else ["-P", "-S", script]
    # The child inherits the mask, so it ends when the job does, and not on an interrupt.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        return subprocess.Popen(
            [sys.executable, *words], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
        )
    except OSError:
        return None
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class _TickerHandler(logging.Handler):
    """Sends log records to the ticker without blocking. One may carry `progress`, (done, total)."""

    def __init__(self, pipe: int) -> None:
        super().__init__()
        self._pipe = pipe
        os.set_blocking(pipe, False)

    def emit(self, record: logging.LogRecord) -> None:
        done, total = getattr(record, "progress", (0, 0))
        update = [_one_line(record.getMessage())[:_LONGEST_MESSAGE], int(done), int(total)]
        with suppress(OSError):
            os.write(self._pipe, json.dumps(update).encode() + b"\n")


def say(text: str) -> None:
    """One line on stderr, whatever line breaks or control characters the text holds."""
    with suppress(OSError):
        _write(_STDERR, f"parshift: {_one_line(text)}")


def _one_line(text: str) -> str:
    line = " ".join(text.splitlines())
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)


@contextmanager
def stderr_captured() -> Iterator[IO[bytes]]:
    """Collect what C libraries print on stderr. It is passed on only if the body succeeds."""
    with _scratch_file() as log:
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


def _scratch_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):  # A compute node may have no writable /tmp.
        return open(os.memfd_create("stderr"), "w+b")
    import tempfile

    return tempfile.TemporaryFile()


def _write(descriptor: int, text: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    with open(
        descriptor, "w", encoding=encoding, errors="backslashreplace", closefd=False
    ) as stream:
        stream.write(text + "\n")
