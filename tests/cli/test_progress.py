"""Progress, in a log and on a terminal, while a C library holds the global interpreter lock."""

import os
import pty
import select
import subprocess
import sys
import termios
from contextlib import ExitStack

import pytest

import parshift

from launching import ROOT

# Like a factorisation, the C call keeps the lock. It returns when its input closes.
SILENT_STEP = """
import ctypes, logging, sys
from parshift.cli.console import Console
with Console(is_root=True).progress(sys.argv[1] == "shown"):
    logging.getLogger("parshift").info("factoring", extra={"progress": (1, 4)})
    ctypes.PyDLL(None).getchar()
"""


def start(mode, stdin=subprocess.PIPE, stderr=subprocess.PIPE):
    words, env = [sys.executable, "-c", SILENT_STEP, mode], {**os.environ, "TERM": "xterm"}
    return subprocess.Popen(words, stdin=stdin, stderr=stderr, cwd=ROOT, env=env)


def read_until(descriptor, wanted):
    seen = b""
    while wanted not in seen:
        assert select.select([descriptor], [], [], 60)[0], seen
        more = os.read(descriptor, 1 << 16)
        assert more, seen
        seen += more
    return seen


@pytest.mark.slow
def test_only_long_work_shows_progress():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with ExitStack() as stack:
        stack.callback(os.close, screen)
        stack.callback(os.close, terminal)
        runs = [start("quiet"), start("shown", subprocess.DEVNULL)]
        runs += [start("shown"), start("shown", stderr=terminal)]
        quiet, short, logging, _ = map(stack.enter_context, runs)
        logged = read_until(logging.stderr.fileno(), b" s: factoring (1 of 4 done)\n")
        drawn = read_until(screen, b"factoring  25%|")
        silent = [run.communicate(timeout=60)[1] for run in (quiet, short)]
        for run in runs[2:]:
            run.communicate(timeout=60)
        drawn += read_until(screen, b" \r")  # The bar is erased.
    assert silent == [b"", b""]
    assert b"\r" not in logged
    assert b"\n" not in drawn


def test_a_single_slice_counts_no_pairs(caplog):
    with caplog.at_level("INFO", "parshift"):
        parshift.solve("square", grid=17, lowest=1, solver="direct")
    assert {record.progress for record in caplog.records if "pairs" in record.msg} == {(0, 0)}
