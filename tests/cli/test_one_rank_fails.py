"""An error that only one rank meets, while the others are inside MUMPS or a reduction."""

import sys

import pytest

from launching import launch

FAULT_ON_RANK_1 = """
import os, sys
os.environ["PARSHIFT_GATHER_BELOW"] = "0"
from mpi4py import MPI
from parshift.jobs.runtime import start_petsc
start_petsc(MPI.COMM_WORLD)
from parshift.linalg.factor import Factor
if MPI.COMM_WORLD.rank == 1:
    Factor.solve = lambda *_, **__: bytearray(1 << 60)
"""


@pytest.mark.slow
def test_the_command_ends_with_one_message():
    program = """
from parshift.cli.main import main
sys.exit(main("solve square --grid 67 --solver direct --quiet".split()))
"""
    run = launch([sys.executable, "-c", FAULT_ON_RANK_1 + program], ranks=2, timeout=25)
    assert run.returncode == 1
    assert run.stderr.count("parshift: error") == 1
    assert "on rank 1: out of memory" in run.stderr


@pytest.mark.slow
def test_a_script_ends_with_one_traceback():
    program = "import parshift; parshift.solve('square', grid=67, solver='direct')"
    run = launch([sys.executable, "-c", FAULT_ON_RANK_1 + program], ranks=2, timeout=25)
    assert run.returncode == 1
    assert run.stderr.count("MemoryError") == 1


@pytest.mark.collective
def test_a_callable_that_fails_on_one_rank_raises_on_all():
    from mpi4py import MPI

    import parshift

    def potential(x):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise LookupError("no table here")
        return x

    with pytest.raises((parshift.InputError, LookupError), match="no table here"):
        parshift.solve("interval", grid=33, potential=potential)
