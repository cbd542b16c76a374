"""The launcher, and a run of the benchmark."""

import json
import sys

import pytest

from launching import ROOT, launch
from oracles import box_spectrum


def test_a_failure_keeps_its_status_and_its_one_line():
    program = (
        "import sys; from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 0: print('the cause', file=sys.stderr)\n"
        "sys.exit(2)"
    )
    run = launch([sys.executable, "-c", program], ranks=3)
    assert (run.returncode, run.stdout, run.stderr) == (2, "", "the cause\n")


def test_a_users_mpi_setting_wins():
    run = launch(["printenv", "OMPI_MCA_btl"], env={"OMPI_MCA_btl": "self"})
    assert run.stdout == "self\n"


@pytest.mark.parametrize("words", [["-n"], ["-n", "0", "solve"], ["-n", "two"], ["-n-1"]])
def test_run_refuses_a_bad_rank_count(words):
    run = launch([ROOT / "scripts" / "run", *words])
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)


def test_benchmark_runs_both_programs(tmp_path):
    pytest.importorskip("slepc4py")
    from parshift.linalg.mumps import has_mumps

    if not has_mumps():
        pytest.skip("needs MUMPS")
    flags = ["--cases", "square-shift", "--shrink", "50", "--json", tmp_path / "times.json"]
    run = launch([sys.executable, "-m", "benchmarks", *flags, "--repeats", "1"], cwd=ROOT)
    assert run.returncode == 0, run.stderr
    assert "PETSc 3." in run.stdout and "SLEPc 3." in run.stdout
    assert run.stdout.splitlines()[-1] in run.stderr.splitlines()
    (case,) = json.loads((tmp_path / "times.json").read_text())["cases"]
    expected = min(box_spectrum([1, 1], [40, 40]), key=lambda value: abs(value - 177.55))
    for entry in (case["ours"], case["peers"][0]):
        assert entry["run"]["eigenvalues"] == pytest.approx([expected], rel=1e-9)
        assert entry["run"]["peak_bytes"] > 10**7
