"""Jobs on a private Slurm cluster of three hosts. PARSHIFT_LONG_CLUSTER_TESTS=1 runs them all."""

import json
import os
import subprocess

import h5py
import numpy as np
import pytest
from scipy.special import j0, j1, jn_zeros

import parshift

from launching import ROOT
from oracles import box_spectrum

pytestmark = pytest.mark.slow

WITH_SLURM = ROOT / "scripts" / "with-slurm"
long = pytest.mark.skipif(
    not os.environ.get("PARSHIFT_LONG_CLUSTER_TESTS"), reason="set PARSHIFT_LONG_CLUSTER_TESTS=1"
)


@pytest.fixture
def trials(tmp_path):
    def run(*names):
        command = [WITH_SLURM, "--nodes", "3", ROOT / "tests" / "cluster_trials.sh", *names]
        # The defaults of scripts/launch are for one host.
        settings = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PRTE_"))}
        pipes = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        done = subprocess.run(command, cwd=tmp_path, env=settings, timeout=150, **pipes)
        if done.returncode == 2 and done.stderr.startswith(("scripts/with-slurm", "unshare")):
            pytest.skip(done.stderr.strip())
        assert done.returncode == 0, done.stderr
        return {
            path.stem: dict(word.split("=", 1) for word in path.read_text().split() if "=" in word)
            for path in tmp_path.glob("[!.]*.job")
        }

    return run


def assert_modes_of_the_square(path, grid, count):
    assert len(parshift.load(path).eigenvalues) == count  # This verifies the checksums.
    with h5py.File(path) as file:
        exact = box_spectrum((1, 1), (grid, grid))[:count]
        np.testing.assert_allclose(file["eigenvalues"], exact, rtol=1e-9)
        for position in (0, count // 2, count - 1):
            u = file["eigenfunctions"][position]
            sides = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
            applied = (4 * u[1:-1, 1:-1] - sides) * (grid - 1) ** 2 / exact[position]
            np.testing.assert_allclose(applied, u[1:-1, 1:-1], atol=1e-3)
            assert (u**2).sum() / (grid - 1) ** 2 == pytest.approx(1)


@pytest.mark.parametrize("launcher", ["mpirun", pytest.param("srun", marks=long)])
def test_answers_and_files_are_right_across_nodes(trials, tmp_path, launcher):
    jobs = trials(f"answers {launcher}", "unshared_folder")
    assert jobs.pop("unshared-folder")["ExitCode"] == "2:0"
    refusal = (tmp_path / "unshared-folder.err").read_text()
    assert refusal.count("on the host node1 is not visible from node2") == 1
    states = [job["JobState"] for job in jobs.values()]
    assert states == ["COMPLETED"] * 4, [p.read_text() for p in tmp_path.glob("*.err")]
    assert "3 ranks on 3 nodes" in str(
        json.loads((tmp_path / f"{launcher}-doctor.out").read_text())
    )
    assert_modes_of_the_square(tmp_path / f"{launcher}-multigrid.h5", 641, 3)
    assert_modes_of_the_square(tmp_path / f"{launcher}-slices.h5", 33, 500)
    with h5py.File(tmp_path / f"{launcher}-splines.h5") as file:
        (zero,), r = jn_zeros(0, 1), np.hypot(*np.meshgrid(file["x"], file["y"]))
        assert file["eigenvalues"][0] == pytest.approx(zero**2, rel=1e-8)
        exact = (r < 1) * j0(zero * r) / (np.sqrt(np.pi) * j1(zero))
        np.testing.assert_allclose(file["eigenfunctions"][0], exact, atol=1e-4)
    assert not [*tmp_path.glob(".parshift-*"), *tmp_path.glob("*.partial")]


@long
def test_splines_in_a_solid_are_right_across_nodes(trials, tmp_path):
    assert trials("solid")["solid"]["JobState"] == "COMPLETED", (tmp_path / "solid.err").read_text()
    result, r = parshift.load(tmp_path / "solid.h5"), np.array([0.1, 0.5, 0.9])
    exact = np.array([np.pi, *[4.493409457909064] * 3]) ** 2  # The first zeros of j₀ and j₁.
    np.testing.assert_allclose(result.eigenvalues, exact, rtol=1e-6)
    values = result.evaluate(0, r[:, None] * [0.6, 0, -0.8])
    np.testing.assert_allclose(values, np.sin(np.pi * r) / r / np.sqrt(2 * np.pi), atol=1e-3)


@long
def test_a_requeued_job_resumes_on_fewer_nodes(trials, tmp_path):
    job = trials("requeue")["requeue"]
    assert 0 < int((tmp_path / "requeue.kept").read_text()) < 15
    assert (job["JobState"], job["Restarts"], job["NumNodes"]) == ("COMPLETED", "1", "2")
    assert_modes_of_the_square(tmp_path / "requeue.h5", 65, 1500)
    assert not [*tmp_path.glob(".parshift-*"), *tmp_path.glob("*.partial")]


@long
@pytest.mark.parametrize(("launcher", "node"), [("mpirun", "node2"), ("srun", "node1")])
@pytest.mark.parametrize(
    ("when", "grid", "count"), [("in_a_solve", 65, 1500), ("in_a_save", 1501, 10)]
)
def test_a_dead_node_ends_the_job_and_damages_no_file(
    trials, tmp_path, launcher, node, when, grid, count
):
    jobs = trials(f"{when} {launcher} {node}")
    assert jobs["killed"]["JobState"] in ("NODE_FAIL", "FAILED")
    assert (tmp_path / "killed.left").read_text() == ""
    assert jobs["killed-again"]["JobState"] == "COMPLETED", (
        tmp_path / "killed-again.err"
    ).read_text()
    assert_modes_of_the_square(tmp_path / "killed.h5", grid, count)
    assert not [*tmp_path.glob(".parshift-*"), *tmp_path.glob("*.partial")]
