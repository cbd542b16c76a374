"""The runs on several ranks do what tests/conftest.py says."""

import shutil
import sys

import numpy as np
import pytest
from mpi4py import MPI

import parshift
from parshift.jobs.runtime import start_petsc

from launching import ROOT, launch


@pytest.mark.collective
def test_small_splines_reach_parallel_mumps_on_two_ranks_and_are_gathered_on_three(monkeypatch):
    start_petsc(MPI.COMM_WORLD)
    from petsc4py import PETSc

    from parshift.linalg import factor

    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("needs MUMPS")
    placed, place = [], factor.placement

    def recorded(*arguments):
        placed.append(place(*arguments))
        return placed[-1]

    monkeypatch.setattr(factor, "placement", recorded)
    spectrum = parshift.solve("square", order=8, grid=9, lowest=1)
    assert spectrum.eigenvalues[0] == pytest.approx(2 * np.pi**2, rel=1e-6)
    assert {each.is_on_one_rank for each in placed} == {MPI.COMM_WORLD.size != 2}


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["assert False", "MPI.COMM_WORLD.recv()"])
def test_a_failure_or_a_hang_on_one_rank_ends_the_run_and_names_its_test(tmp_path, fault):
    for name in ("conftest.py", "launching.py"):
        shutil.copy(ROOT / "tests" / name, tmp_path)
    (tmp_path / "test_it.py").write_text(f"""
import conftest, pytest
from mpi4py import MPI
@pytest.mark.collective
def test_before():
    conftest.HANG_SECONDS = {300 if "assert" in fault else 0.5}
@pytest.mark.collective
def test_culprit():
    if MPI.COMM_WORLD.rank:
        {fault}
    MPI.COMM_WORLD.Barrier()
""")
    run = launch([sys.executable, "-m", "pytest", "--capture=sys"], ranks=2, cwd=tmp_path)
    assert run.returncode != 0
    assert "test_culprit" in run.stderr
