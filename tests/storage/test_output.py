import os
from pathlib import Path

import pytest
from mpi4py import MPI

from parshift import InputError
from parshift.storage.files import require_writable, staged

SELF = MPI.COMM_SELF


@pytest.fixture(params=["with hard links", "without"])
def folder(request, tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError

    if request.param == "without":
        monkeypatch.setattr(os, "link", refuse)
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_file_appears_only_when_whole(folder):
    with staged(str(folder / "r.csv"), False, SELF) as draft:
        Path(draft).write_text("new")
        assert not (folder / "r.csv").exists()
    assert contents(folder) == {"r.csv": "new"}


def test_file_that_appears_meanwhile_is_kept(folder):
    with pytest.raises(InputError, match="exists"), staged(str(folder / "r.csv"), False, SELF):
        (folder / "r.csv").write_text("another job's")
    assert contents(folder) == {"r.csv": "another job's"}


def test_interrupted_overwrite_keeps_the_old_file(tmp_path):
    (tmp_path / "r.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), staged(str(tmp_path / "r.csv"), True, SELF) as draft:
        Path(draft).write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"r.csv": "old"}


def test_symbolic_link_is_written_through(tmp_path):
    (tmp_path / "link.csv").symlink_to("real.csv")
    with staged(str(tmp_path / "link.csv"), False, SELF) as draft:
        Path(draft).write_text("new")
    assert contents(tmp_path) == {"link.csv": "new", "real.csv": "new"}


@pytest.mark.collective
@pytest.mark.parametrize(
    ("name", "cause"), [(".", "a folder"), ("no/r.h5", "does not exist"), ("r" * 300, "too long")]
)
def test_unwritable_names(shared_tmp, name, cause):
    with pytest.raises(InputError, match=cause):
        require_writable(str(shared_tmp / name), True, MPI.COMM_WORLD)
    assert not list(shared_tmp.iterdir())
