"""Progress, in a log and on a terminal, while a C library holds the global interpreter lock."""

import os
import pty
import subprocess
import sys
import termios

from launching import ROOT

SILENT_STEP = """
import ctypes, logging, sys
from parshift.cli.console import Console
with Console(is_root=True).progress(sys.argv[1] == "shown"):
    logging.getLogger("parshift").info("factoring", extra={"progress": (1, 4)})
    ctypes.PyDLL(None).sleep(int(sys.argv[2]))
"""


def start(mode, seconds, stderr=subprocess.PIPE):
    words = [sys.executable, "-c", SILENT_STEP, mode, str(seconds)]
    return subprocess.Popen(words, stderr=stderr, cwd=ROOT, env={**os.environ, "TERM": "xterm"})


def test_only_long_work_shows_progress():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    runs = [start("shown", 6), start("quiet", 6), start("shown", 0), start("shown", 6, terminal)]
    logged, quiet, short, _ = (run.communicate(timeout=60)[1] for run in runs)
    os.close(terminal)
    drawn = os.read(screen, 1 << 16)
    os.close(screen)
    assert logged.endswith(b" s: factoring (1 of 4 done)\n")
    assert b"\r" not in logged
    assert quiet == short == b""
    assert b"factoring  25%|" in drawn
    assert b"\n" not in drawn
