"""Run the tests marked `collective` again, under a real mpirun."""

import sys

import pytest

from launching import ROOT, launch


@pytest.mark.parametrize("ranks", [2, 3])
def test_collective_tests_pass(ranks):
    options = ["-q", "--color=no", "--capture=sys", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", "-m", "collective", *options]
    run = launch(command, ranks=ranks, cwd=ROOT, timeout=480)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count(" passed") == ranks
