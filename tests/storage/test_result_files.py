from dataclasses import replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parshift
from parshift.expressions import Expression
from parshift.parallel import on_root
from parshift.storage import fields, writing
from parshift.storage.layout import lost_parts

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def spectrum():
    return parshift.solve("box:3,2,1", grid=(9, 7, 6), lowest=2)


# A colon makes rank 0 write alone, as it does with a serial h5py.
@pytest.mark.collective
@pytest.mark.parametrize("name", ["a&b <1> é.h5", "in:turn.H5"])
@pytest.mark.parametrize("piece", [1, 130, fields.PIECE_VALUES])
def test_plain_h5py_reads_the_closed_form(spectrum, shared_tmp, monkeypatch, name, piece):
    monkeypatch.setattr(fields, "PIECE_VALUES", piece)
    monkeypatch.setattr(writing, "LEAST_SHARE_NODES", 1)
    spectrum.save(shared_tmp / name)
    with h5py.File(shared_tmp / name) as file:
        assert file.attrs["format_version"] == 1
        assert file["indices"][()].tolist() == [1, 2]
        z, y, x = np.meshgrid(file["z"], file["y"], file["x"], indexing="ij")
        modes, inside = file["eigenfunctions"][()], file["inside"][()]
    across = np.sqrt(8 / 6) * np.sin(np.pi * y / 2) * np.sin(np.pi * z)
    np.testing.assert_allclose(modes[0], across * np.sin(np.pi * x / 3), atol=1e-4)
    np.testing.assert_allclose(abs(modes[1]), abs(across * np.sin(2 * np.pi * x / 3)), atol=1e-4)
    assert np.array_equal(inside, np.pad(np.ones((4, 5, 7), dtype=bool), 1))
    assert not modes[:, ~inside].any()
    assert np.array_equal(spectrum.eigenfunction(-1), modes[1])


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "keywords"),
    [
        ("interval", {"grid": 3, "lowest": 1}),
        ("disk", {"grid": 9, "between": (0, 1)}),
        ("0 < x < y < 1", {"box": "0:1,0:1", "grid": 12, "shift": 99, "count": 2, "check": True}),
        (parshift.Polygon([(0, 0), (2, 0), (0, 1)]), {"grid": 15, "index": (2, 3)}),
    ],
)
def test_loaded_result_can_replace_its_own_file(shared_tmp, domain, keywords):
    original, path = parshift.solve(domain, **keywords), shared_tmp / "r.h5"
    original.save(path)
    parshift.load(path).save(path, overwrite=True)
    loaded = parshift.load(path)
    assert (loaded.to_dict(), str(loaded)) == (original.to_dict(), str(original))
    for position in range(len(original.eigenvalues)):
        assert np.array_equal(loaded.eigenfunction(position), original.eigenfunction(position))


def test_loaded_result_outlives_its_file(spectrum, tmp_path):
    spectrum.save(tmp_path / "r.h5")
    loaded = parshift.load(tmp_path / "r.h5")
    parshift.solve("interval", grid=9).save(tmp_path / "r.h5", overwrite=True)
    assert np.array_equal(loaded.eigenfunction(1), spectrum.eigenfunction(1))


def test_coefficients_and_unknown_indices_are_stored(spectrum, tmp_path):
    problem = replace(spectrum._problem, potential=Expression("x^2"), density=lambda *x: 1.0)
    replace(spectrum, _problem=problem, indices=np.array([0, 2])).save(tmp_path / "r.h5")
    loaded = parshift.load(tmp_path / "r.h5")
    assert (loaded._problem.potential.text, loaded._problem.diffusion) == ("x^2", None)
    assert lost_parts(loaded._problem) == ["density"]
    assert [pair["index"] for pair in loaded.to_dict()["eigenpairs"]] == [None, 2]


def edited(edit):
    def damage(path):
        with h5py.File(path, "r+") as file:
            edit(file)

    return damage


@pytest.mark.collective
@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.unlink(), "no such file"),
        (lambda path: path.write_bytes(b""), "not an HDF5"),
        (lambda path: path.write_text("x,y\n" * 999), "not an HDF5"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8]), "truncated"),
        (lambda path: h5py.File(path, "w").close(), "not a parshift result"),
        (edited(lambda file: file.attrs.modify("format_version", 99)), "newer parshift"),
        (edited(lambda file: file.attrs.modify("kind", "unheard of")), "newer parshift"),
        (edited(lambda file: file.__delitem__("residuals")), "missing 'residuals'"),
        (edited(lambda file: file.__delitem__("eigenfunctions")), "missing 'eigenfunctions'"),
    ],
)
def test_unreadable_files_are_explained(spectrum, shared_tmp, damage, cause):
    path = shared_tmp / "r.h5"
    spectrum.save(path)
    on_root(WORLD, lambda: damage(path))
    with pytest.raises(parshift.InputError, match=cause):
        parshift.load(path)
