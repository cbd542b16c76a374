"""Studies leave no PETSc object and no communicator behind, even when they fail."""

import re
import sys

import pytest

from launching import launch

PROGRAM = """
import contextlib, gc, os
from mpi4py import MPI
import parshift

def free_handles():
    comms = [MPI.COMM_SELF.Dup() for _ in range(40)]
    highest = max(comm.py2f() for comm in comms)
    for comm in comms:
        comm.Free()
    return highest

gc.disable()
world, handles = MPI.COMM_WORLD, []
for colour in (0, world.rank, 0):
    comm = world.Split(colour)
    parshift.solve("lshape", grid=13, lowest=2, solver="direct", comm=comm)
    parshift.solve("square", grid=35, lowest=1, solver="multigrid", comm=comm)
    parshift.iterate("interval", grid=21, shift=9, steps=2, comm=comm)
    parshift.decompose("interval", grid=21, function="x", below=50, comm=comm)
    for hopeless in ({"lowest": 50}, {"density": "x - 0.5"}):
        with contextlib.suppress(parshift.InputError):
            parshift.solve("interval", grid=21, comm=comm, **hopeless)
    comm.Free()
    handles.append(free_handles())
assert handles[0] == handles[-1], handles

# So little workspace makes MUMPS fail, and start again with more.
from petsc4py import PETSc
os.environ["PARSHIFT_GATHER_BELOW"] = "0"
PETSc.Options().setValue("mat_mumps_icntl_14", 1)
parshift.solve("square", grid=70, between=(4 * 69**2 + 1, 4 * 69**2 + 9), solver="direct")
"""


@pytest.mark.slow
def test_studies_on_sub_communicators_leave_nothing_behind():
    run = launch([sys.executable, "-c", PROGRAM], ranks=2, env={"PETSC_OPTIONS": "-log_view"})
    assert run.returncode == 0, run.stderr
    table = run.stdout.partition("Object Type")[2]
    counts = re.findall(r"^ *(Matrix|Vector|Krylov Solver|Index Set) +(\d+) +(\d+)", table, re.M)
    assert len(counts) == 4
    assert all(created == destroyed for _, created, destroyed in counts), counts
