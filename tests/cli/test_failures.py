"""Every failure is one line and the right status, and leaves no file behind."""

import shlex
import sys

import pytest

from launching import launch


def error_line(run, status):
    """mpirun adds a notice of its own to any exit status but 0."""
    assert run.returncode == status, run.stderr
    assert "Traceback" not in run.stderr
    assert "PETSC ERROR" not in run.stderr
    (line,) = [line for line in run.stderr.splitlines() if line.startswith("parshift: error: ")]
    return line


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("''", "domain is empty"),
        ("'x**2 + y**2 < -1' --box -1:1,-1:1", "empty"),
        ("lshap", "lshape"),
        ("square --grid 2", "grid must be at least 3"),
        ("square --between 5 1", "lower end comes first"),
        ("square --shift nan", "shift"),
        ("cube --grid 20000", "memory"),
        ("square --shift 1e13", "memory"),
        ("interval --grid 4 --lowest 3", "unknowns"),
        ("cube --grid 200 -o missing/r.h5", "folder does not exist"),
        ("square -o r.txt", ".h5"),
        ("square --grid 9 -- -ksp_type nonsense", "nonsense"),
        ("square --grid 9 -- -options_file absent.txt", "absent.txt"),
        ("square --grid 9 -- -log_view :missing/log.txt", "missing/log.txt"),
    ],
)
def test_bad_input(parshift_cli, tmp_path, words, cause):
    run = parshift_cli("solve", "-o", "r.h5", *shlex.split(words), cwd=tmp_path)
    assert cause in error_line(run, 2)
    assert (run.stdout, run.stderr.count("\n")) == ("", 1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("words", ["square --bogus", "interval --grid 4 --lowest 3"])
@pytest.mark.slow
def test_bad_input_is_reported_once_on_three_ranks(parshift_cli, words):
    assert "on rank" not in error_line(parshift_cli("solve", *words.split(), ranks=3), 2)


def test_existing_file_needs_overwrite(parshift_cli, tmp_path):
    path = tmp_path / "r.csv"
    path.write_text("precious")
    words = ("solve", "interval", "--grid", "65", "-o", path)
    assert "--overwrite" in error_line(parshift_cli(*words), 2)
    assert path.read_text() == "precious"
    assert parshift_cli(*words, "--overwrite").returncode == 0
    assert path.read_text().startswith("index,eigenvalue")


def test_no_convergence(parshift_cli, tmp_path):
    words = "solve lshape --grid 33 --solver direct -o r.h5 -- -ksp_type richardson -pc_type none"
    run = parshift_cli(*words.split(), "-ksp_max_it", "1", cwd=tmp_path)
    error_line(run, 1)
    assert run.stdout == ""
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ranks", [1, 2])
def test_table_survives_a_failed_write(tmp_path, ranks):
    program = """
import resource, sys
from mpi4py import MPI
from parshift.cli.main import main
from parshift.storage import writing
writing.LEAST_SHARE_NODES = 1
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
sys.exit(main("solve square --grid 65 -o r.h5".split()))
"""
    run = launch([sys.executable, "-c", program], ranks=ranks, cwd=tmp_path, timeout=40)
    assert "cannot write 'r.h5'" in error_line(run, 1)
    assert "19.735" in run.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_fault_on_some_ranks_ends_the_job_with_one_message():
    program = """
import sys
from parshift.cli.commands import COMMANDS
from parshift.cli.main import main
fail = lambda flags, comm: 1 / 0 if comm.rank else comm.Barrier()
COMMANDS["solve"] = COMMANDS["solve"]._replace(run=fail)
sys.exit(main(["solve", "square"]))
"""
    run = launch([sys.executable, "-c", program], ranks=3, timeout=60)
    assert "on rank 1: ZeroDivisionError" in error_line(run, 1)
