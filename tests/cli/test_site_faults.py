"""What clusters do to a job, and `doctor`, which looks for it."""

import json
import os
import sys

import pytest

from parshift.blas import default_to_one_thread

from launching import launch

SOLVE = ("solve", "interval", "--grid", "9", "--quiet")


@pytest.mark.parametrize("wrapper", [[], ["timeout", "60"]])
def test_copies_of_a_foreign_launcher_are_refused(wrapper):
    command = [*wrapper, sys.executable, "-m", "parshift", *SOLVE]
    run = launch(command, env={"PMI_SIZE": "4", "PMI_RANK": "0"})
    assert (run.returncode, run.stdout) == (2, "")
    assert "4 separate one-rank copies" in run.stderr


def test_a_script_in_a_job_step_may_run_one_rank():
    script = f'"$0" -m parshift {" ".join(SOLVE)}; exit $?'
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4"}
    assert launch(["sh", "-c", script, sys.executable], env=step).returncode == 0


@pytest.mark.slow
def test_doctor_writes_through_a_serial_h5py(tmp_path):
    program = """
import os, sys
# Debian picks its parallel build by these.
for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"):
    os.environ.pop(name, None)
from parshift.cli.main import main
sys.exit(main(["doctor", "--json"]))
"""
    run = launch([sys.executable, "-c", program], ranks=2, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    found = {finding["name"]: finding for finding in json.loads(run.stdout)["findings"]}
    assert [found[name]["status"] for name in ("direct", "multigrid", "write")] == ["ok"] * 3
    assert not list(tmp_path.iterdir())
    if "serial" not in found["hdf5"]["found"]:
        pytest.skip("this site has no serial h5py")
    assert "rank 0 writes" in found["hdf5"]["advice"]


def test_doctor_fails_on_a_problem(parshift_cli, tmp_path):
    run = parshift_cli("doctor", env={"PETSC_OPTIONS": "-ksp_type nonsense"}, cwd=tmp_path)
    assert run.returncode == 1
    assert "nonsense" in run.stdout


def test_a_limit_on_the_address_space_is_respected():
    program = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from parshift.cli.main import main
sys.exit(main("solve cube --grid 300".split()))
"""
    run = launch([sys.executable, "-c", program])
    assert run.returncode == 2
    assert float(run.stderr.split("memory, and ")[1].split()[0]) < 2


@pytest.mark.parametrize(
    ("chosen", "openblas"),
    [("MKL_NUM_THREADS", "1"), ("OPENBLAS_NUM_THREADS", "4"), ("OMP_NUM_THREADS", None)],
)
def test_threads_are_left_alone_only_where_the_user_chose(monkeypatch, chosen, openblas):
    monkeypatch.setattr(os, "environ", {chosen: "4"})
    default_to_one_thread()
    assert (os.environ[chosen], os.environ.get("OPENBLAS_NUM_THREADS")) == ("4", openblas)


def test_the_command_asks_for_no_more_thread_support_than_it_uses():
    program = f"""
from parshift.cli.main import main
assert main({list(SOLVE)}) == 0
from mpi4py import MPI
assert MPI.Query_thread() <= MPI.THREAD_FUNNELED
"""
    assert launch([sys.executable, "-c", program], ranks=2).returncode == 0
