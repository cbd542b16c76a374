"""Start programs from a test, alone or under a real mpirun."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def launch(command, *, ranks=1, env=None, cwd=None, timeout=120):
    """Run `command` to its end; a hang fails the test and leaves no rank behind."""
    words = [str(word) for word in (ROOT / "scripts" / "launch", ranks, *command)]
    # os.environ is a copy from before MPI started, so the child can't take itself for our rank.
    settings = {**os.environ, **(env or {})}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=settings, cwd=cwd, text=True, **pipes) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # mpirun passes this on to its ranks, which a kill would orphan
            stdout, stderr = process.communicate()
            raise AssertionError(f"{words} hung:\n{stdout}\n{stderr}") from None
    return subprocess.CompletedProcess(words, process.returncode, stdout, stderr)
