"""Jobs on other hosts, where the file lock does not reach, keep their files."""

import fcntl
import os
import socket
from pathlib import Path

import pytest

from parshift.errors import InputError
from parshift.jobs.ownership import OutputOwner
from parshift.storage.files import hidden_prefix


@pytest.fixture
def start(tmp_path, tmp_path_factory, monkeypatch):
    squeue = tmp_path_factory.mktemp("bin") / "squeue"
    squeue.write_text('#!/bin/sh\ncase "$*" in *=7) echo RUNNING;; *=6) exit 1;; esac\n')
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(squeue.parent))
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)

    def start_job(host, restarting=False, job="", restarts=0):
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        monkeypatch.setenv("SLURM_CLUSTER_NAME", "trial")
        monkeypatch.setenv("SLURM_JOB_ID", job)
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
        owner = OutputOwner(str(tmp_path / "r.h5"), [], str(tmp_path / "r.h5.partial"))
        owner.take(restarting)
        return owner

    return start_job


def work_in_progress(folder):
    (folder / "r.h5.partial").mkdir()
    paths = [folder / "r.h5.partial" / name for name in ("manifest.json", ".parshift-1-0.claim")]
    paths.append(Path(f"{hidden_prefix(str(folder / 'r.h5'))}-1.tmp"))
    for path in paths:
        path.touch()
    return paths


@pytest.mark.parametrize("job", ["", "6", "7"], ids=["no Slurm", "no answer", "running"])
def test_nothing_of_a_job_on_another_host_is_removed(start, tmp_path, job):
    start("one", job=job)
    files = work_in_progress(tmp_path)
    second = start("two", job="8")
    assert "'one'" in second.discard_checkpoint()
    second.release()
    with pytest.raises(InputError, match="may still be running"):
        start("two", restarting=True)
    assert all(path.exists() for path in files)


@pytest.mark.parametrize(
    ("job", "later"),
    [
        ("", {"host": "one"}),
        ("7", {"host": "two", "job": "7", "restarts": 1}),
        ("5", {"host": "two", "job": "8"}),
    ],
)
def test_what_an_ended_job_left_is_removed(start, tmp_path, job, later):
    start("one", job=job)
    work_in_progress(tmp_path)
    start(**later).release()
    assert not list(tmp_path.iterdir())


def test_a_free_lock_does_not_show_that_a_job_on_this_host_has_ended(start, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", os.getppid)
        start("one")
    files = work_in_progress(tmp_path)
    start("one").release()
    assert all(path.exists() for path in files)


def test_an_earlier_run_leaves_the_files_of_its_successor(start, tmp_path):
    start("two", job="7", restarts=1)
    files = work_in_progress(tmp_path)
    start("one", job="7").release()
    assert all(path.exists() for path in files)
