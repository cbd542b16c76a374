"""Real runs, stopped and killed, and then resumed."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from launching import ROOT, launch
from oracles import box_spectrum

PROGRAM = [sys.executable, "-m", "parshift"]
SOLVE = ["solve", "square", "--grid", "33", "--lowest", "700", "--quiet", "--resume", "-o"]
EXACT = box_spectrum((1, 1), (33, 33))[:700]


@contextmanager
def running(words, folder, ranks=1):
    command = [ROOT / "scripts" / "launch", str(ranks), *PROGRAM, *words]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, env=dict(os.environ), text=True, **pipes) as job:
        try:
            yield job
        finally:
            job.terminate()


def pieces(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("*.partial/*.h5")}


def await_piece(job, folder):
    known, deadline = len(pieces(folder)), time.monotonic() + 60
    while len(pieces(folder)) <= known:
        assert job.poll() is None, job.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.slow
def test_a_spectrum_survives_kills_at_random_moments(tmp_path, parshift_cli):
    moments, words = random.Random(7), [*SOLVE, "a.h5"]
    for _ in range(2):
        kept = pieces(tmp_path)
        with running(words, tmp_path) as job:
            await_piece(job, tmp_path)
            time.sleep(moments.uniform(0, 0.05))
            job.kill()
        assert pieces(tmp_path).items() > kept.items()
    assert parshift_cli(*words, "--groups", 2, ranks=3, cwd=tmp_path).returncode == 0
    assert sorted(os.listdir(tmp_path)) == ["a.h5", "a.xdmf"]
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_allclose(file["eigenvalues"], EXACT, rtol=1e-9)
        modes = file["eigenfunctions"][()].reshape(700, -1)
    np.testing.assert_allclose(modes @ modes.T / 32**2, np.eye(700), atol=1e-6)

    written = (tmp_path / "a.h5").stat().st_mtime_ns
    assert parshift_cli(*words, cwd=tmp_path).returncode == 0
    other = parshift_cli(*words, "--potential", "x", cwd=tmp_path)
    assert other.returncode == 2
    assert "another problem" in other.stderr
    assert (tmp_path / "a.h5").stat().st_mtime_ns == written


@pytest.mark.parametrize(("stop", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_stops_the_job_with_one_message(tmp_path, stop, ranks):
    with running([*SOLVE, "a.csv"], tmp_path, ranks) as job:
        await_piece(job, tmp_path)
        job.send_signal(stop)
        said = job.communicate(timeout=30)[1]
    assert job.returncode == 128 + stop
    assert said.count("parshift:") == 1
    assert f"stopped by {stop.name}" in said
    assert pieces(tmp_path)
    assert not (tmp_path / "a.csv").exists()


@pytest.mark.slow
def test_a_signal_stops_a_job_that_holds_the_interpreter_lock():
    # Like a factorisation, the C call keeps the lock. It sends the signal, then waits for input.
    program = """
import ctypes
from mpi4py import MPI
from parshift.cli.failure import stoppable
with stoppable(MPI.COMM_WORLD, "; advice", lambda: None):
    ctypes.PyDLL(None).system(b"kill -TERM $PPID; read line")
"""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, "-c", program]
    with subprocess.Popen(command, env=dict(os.environ), text=True, **pipes) as job:
        job.wait(timeout=30)
        said = job.communicate()[1]
    assert "parshift: error: stopped by SIGTERM; advice\n" in said
    assert job.returncode == -signal.SIGKILL


@pytest.mark.slow
def test_a_second_job_is_turned_away_until_the_first_is_killed(tmp_path, parshift_cli):
    words = ["refine", "square", "--grids", "9", "17", "33", "65", "129", "-o", "a.csv"]
    with running(words, tmp_path) as job:
        await_piece(job, tmp_path)
        job.send_signal(signal.SIGSTOP)
        second = parshift_cli(*words, "--resume", cwd=tmp_path)
        job.kill()
    assert second.returncode == 2
    assert "another job" in second.stderr
    assert parshift_cli(*words, "--resume", cwd=tmp_path).returncode == 0
    assert os.listdir(tmp_path) == ["a.csv"]
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["eigenvalue"] / np.pi**2, [2, 5, 5, 8, 10, 10], rtol=1e-7)


def test_a_file_system_without_locks_still_gets_the_result(tmp_path):
    lockless = (
        "import errno, fcntl, sys; from parshift.cli.main import main\n"
        "def refuse(*_): raise OSError(errno.ENOLCK, 'No locks available')\n"
        "fcntl.flock = refuse; sys.exit(main())"
    )
    words = ["solve", "square", "--grid", "9", "-o", "a.csv"]
    assert launch([sys.executable, "-c", lockless, *words], cwd=tmp_path).returncode == 0
    assert os.listdir(tmp_path) == ["a.csv"]


def test_a_slice_that_cannot_be_written_harms_no_earlier_result(tmp_path):
    (tmp_path / "a.h5").write_text("earlier")
    limited = (
        "import resource, sys; from mpi4py import MPI; from parshift.cli.main import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (99_000, 99_000)); sys.exit(main())"
    )
    run = launch([sys.executable, "-c", limited, *SOLVE, "a.h5", "--overwrite"], cwd=tmp_path)
    assert run.returncode == 1
    assert "cannot keep a checkpoint" in run.stderr
    assert os.listdir(tmp_path) == ["a.h5"]
    assert (tmp_path / "a.h5").read_text() == "earlier"


@pytest.mark.parametrize(
    ("words", "little"),
    [
        ("refine square --order 2 --accuracy 1e-10", "4e-5"),
        ("solve lshape --accuracy 1e-8", "1e-5"),
    ],
)
def test_a_run_that_gave_up_carries_on_with_more_effort(
    words, little, tmp_path, monkeypatch, capfd
):
    from parshift.cli.job import run_job

    def status(*more):
        return run_job([*words.split(), "--lowest", "1", "--resume", "-o", "a.h5", *more])

    monkeypatch.chdir(tmp_path)
    assert status("--effort", little) == 1
    assert "--effort" in capfd.readouterr().err
    written = os.stat("a.h5").st_ino
    for no_more in ([], ["--effort", little], ["--effort", f"{little}/2"]):
        assert status(*no_more) == 1
        assert "finished already" in capfd.readouterr().err
    assert status("--effort", "1", "--potential", "x") == 2
    assert os.stat("a.h5").st_ino == written
    assert status("--effort", "1") == 0
    # The L-shape's is from Trefethen and Betcke, Computed eigenmodes of planar regions.
    exact = 2 * np.pi**2 if "square" in words else 9.6397238440219
    with h5py.File("a.h5") as file:
        assert file["eigenvalues"][0] == pytest.approx(exact, rel=1e-8)
    assert sorted(os.listdir()) == ["a.h5", "a.xdmf"]
