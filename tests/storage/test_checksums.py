"""A changed byte in a result file is refused by name, wherever it is."""

import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import parshift
from parshift.cli.job import run_job
from parshift.parallel import on_root
from parshift.results import loading
from parshift.storage.checksums import slab_sums

WORDS = ["solve", "lshape", "--grid", "9", "--lowest", "2", "--potential", "1.5*x"]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "r.h5"
    assert run_job([*WORDS, "-o", str(path)]) == 0
    return path


def with_a_flipped_bit(source, target, name, share):
    with h5py.File(source) as file:
        stored = file[name].id
        at = stored.get_offset() + int(share * (stored.get_storage_size() - 1))
    data = bytearray(source.read_bytes())
    data[at] ^= 2
    target.write_bytes(data)
    return target


@settings(max_examples=25)
@given(
    st.sampled_from(["eigenvalues", "eigenfunctions", "inside", "indices", "residuals", "x"]),
    st.floats(0, 1),
)
def test_any_changed_byte_is_named(sound, name, share):
    damaged = with_a_flipped_bit(sound, sound.with_name("damaged.h5"), name, share)
    with pytest.raises(parshift.InputError, match=f"/{name} has changed"):
        parshift.load(damaged)


def test_changed_text_is_named_and_a_user_s_own_note_is_not(sound, tmp_path):
    path = tmp_path / "r.h5"
    path.write_bytes(sound.read_bytes().replace(b"1.5*x", b"1.6*x"))
    with pytest.raises(parshift.InputError, match="/problem/potential has changed"):
        parshift.load(path)
    shutil.copy(sound, path)
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "for the thesis"
    assert len(parshift.load(path).eigenvalues) == 2


def test_every_command_refuses_it(sound, tmp_path, capfd):
    path = str(with_a_flipped_bit(sound, tmp_path / "r.h5", "eigenfunctions", 0.7))
    for words, status in (
        (["show", path], 2),
        ([*WORDS, "-o", path, "--resume"], 2),
        (["check", path], 1),
    ):
        assert run_job(words) == status
        assert "/eigenfunctions has changed" in capfd.readouterr().err


def test_in_a_large_file_each_function_is_verified_as_it_is_read(sound, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "_VERIFIED_AT_ONCE", 0)
    result = parshift.load(with_a_flipped_bit(sound, tmp_path / "r.h5", "eigenfunctions", 0.7))
    assert result.eigenfunction(0).max() > 0
    with pytest.raises(parshift.InputError, match="/eigenfunctions has changed"):
        result.eigenfunction(1)


def test_swaps_and_changes_of_sign_change_the_sum():
    values, whole = np.arange(1.0, 13).reshape(3, 4), (range(4), range(3))
    variants = [values, values[::-1], -values, values * [1, -1, -1, 1]]
    assert len({int(slab_sums(each, whole, (4, 3))[0]) for each in variants}) == len(variants)


@pytest.mark.collective
def test_the_sums_are_the_same_on_any_number_of_ranks(shared_tmp):
    path, comm = shared_tmp / "r.h5", MPI.COMM_WORLD
    parshift.solve("disk", grid=12, lowest=2, symmetry="x:odd").save(path)
    assert parshift.load(path, comm=MPI.COMM_SELF).eigenfunction(1).shape == (12, 12)
    damaged = on_root(
        comm, lambda: with_a_flipped_bit(path, shared_tmp / "d.h5", "eigenfunctions", 1)
    )
    with pytest.raises(parshift.InputError, match="/eigenfunctions has changed"):
        loading.load_verified(str(damaged), comm)
