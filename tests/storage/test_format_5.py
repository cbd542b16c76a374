"""Spline coefficients with keys, which mean the same modes in any order."""

import shutil
from functools import partial

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import parshift
from parshift.evaluation import splines
from parshift.file_check.driver import verify_file
from parshift.parallel import on_root

WORLD = MPI.COMM_WORLD
REQUESTS = {
    "graded slit": {"domain": "slit", "accuracy": 1e-3},
    "rod": {"domain": "interval", "diffusion": "where(x<0.37,5,1)", "order": 6, "grid": 9},
    # One B-spline is centred on the core, so its two copies have the same centroid.
    "core": {"domain": "square", "diffusion": "where(hypot(x-0.5,y-0.5)<0.1,9,1)", "order": 4}
    | {"grid": 8, "periodic": "x,y", "potential": "x*(1-x)"},
    "layers": {"domain": "cube", "diffusion": "where(x+0.2*y<0.47,3,1)", "order": 4, "grid": 4},
}


def edit(path, change):
    def work():
        with h5py.File(path, "r+") as file:
            del file["checksums"]
            change(file)

    on_root(WORLD, work)


def shuffle(file):
    order = np.random.default_rng(0).permutation(file["spline_keys"].shape[1])
    values = "spline_coefficients" if "spline_coefficients" in file else "eigenfunctions"
    for name in (values, "spline_keys"):
        file[name][...] = file[name][()][:, order]


@pytest.mark.collective
@pytest.mark.parametrize("name", REQUESTS)
def test_shuffled_coefficients_and_keys_are_the_same_modes(name, shared_tmp):
    path, result = shared_tmp / "modes.h5", parshift.solve(**REQUESTS[name], lowest=2)
    result.save(path)
    edit(path, shuffle)
    loaded, points = parshift.load(path), np.random.default_rng(1).random((50, len(result.grid)))
    assert_allclose(loaded.evaluate(1, points), result.evaluate(1, points), atol=1e-12)
    pytest.importorskip("slepc4py")
    assert verify_file(str(path), WORLD).check.findings == []


def test_keys_name_the_b_splines_as_the_manual_says(tmp_path):
    result = parshift.solve(**REQUESTS["rod"], lowest=1)
    result.save(tmp_path / "rod.h5")
    with h5py.File(tmp_path / "rod.h5") as file:
        assert file.attrs["format_version"] == 5
        (level, index, centroid, radius), (values,) = (
            file["spline_keys"],
            file["spline_coefficients"],
        )
    assert not level.any()
    interface, first = 0.37 * 8, index - 3
    is_left = first + centroid < interface
    length = np.where(is_left, interface - np.maximum(first, 0), index + 1 - interface)
    assert np.count_nonzero(radius) == 8
    assert_allclose(radius[radius > 0], length[radius > 0] / 12**0.5)
    for x, side in [(0.3, is_left), (0.4, ~is_left | (radius == 0))]:
        terms = [BSpline.basis_element(np.arange(k, k + 5), False)(8 * x) for k in first[side]]
        assert result.evaluate(0, [x])[0] == pytest.approx(np.nansum(values[side] * terms))


def repeat_a_key(file):
    file["spline_keys"][:, 0] = file["spline_keys"][:, 1]


def move_a_copy(file):
    file["spline_keys"][2, np.argmax(file["spline_keys"][3])] += 3


def lose_a_level(file):
    file["spline_keys"][0, 5] = np.nan


def lose_the_keys(file):
    del file["spline_keys"]


@pytest.mark.parametrize("change", [repeat_a_key, move_a_copy, lose_a_level, lose_the_keys])
def test_keys_of_another_space_are_refused(change, tmp_path):
    parshift.solve(**REQUESTS["rod"], lowest=1).save(path := tmp_path / "rod.h5")
    edit(path, change)
    with pytest.raises(parshift.InputError, match=r"do not fit|spline_keys"):
        parshift.load(path).evaluate(0, [0.5])
    pytest.importorskip("slepc4py")
    assert not verify_file(str(path), MPI.COMM_SELF).check.agrees


@pytest.mark.collective
def test_a_checkpoint_resumes_from_a_shuffled_slice(shared_tmp):
    request = REQUESTS["rod"] | {"grid": 513, "lowest": 162, "checkpoint": shared_tmp / "partial"}
    points = np.linspace(0, 1, 30)
    first = parshift.solve(**request)
    expected = [first.evaluate(k, points) for k in (0, -1)]
    folder = on_root(WORLD, lambda: shutil.copytree(shared_tmp / "partial", shared_tmp / "copy"))
    piece = on_root(WORLD, lambda: min(folder.glob("slice-*.h5")))
    edit(piece, shuffle)
    before = piece.read_bytes()
    resumed = parshift.solve(**request | {"checkpoint": folder}, resume=True)
    assert piece.read_bytes() == before
    assert_allclose([resumed.evaluate(k, points) for k in (0, -1)], expected, atol=1e-12)
    for k in (0, -1):
        assert_allclose(resumed.eigenfunction(k), first.eigenfunction(k), atol=1e-12)


@pytest.mark.collective
@pytest.mark.parametrize("writers", ["one", "all"])
def test_files_and_checkpoints_pass_between_one_rank_and_all(writers, shared_tmp):
    folder, path, points = shared_tmp / "partial", shared_tmp / "modes.h5", np.linspace(0, 1, 30)
    request = {"domain": "interval", "order": 8, "grid": 513, "lowest": 162, "checkpoint": folder}

    def write(comm):
        parshift.solve(**request, comm=comm).save(path)
        on_root(comm, lambda: max(folder.glob("slice-*.h5")).unlink())

    def read(comm):
        kept = on_root(comm, lambda: {each: each.read_bytes() for each in folder.glob("*.h5")})
        for result in (parshift.load(path), parshift.solve(**request, resume=True, comm=comm)):
            for k in (1, 162):
                exact = 2**0.5 * np.sin(k * np.pi * points)
                assert_allclose(abs(result.evaluate(k - 1, points)), abs(exact), atol=2e-3)
        assert kept
        assert all(each.read_bytes() == content for each, content in kept.items())

    for step in (write, read):
        if (step is write) == (writers == "all"):
            step(WORLD)
        else:
            on_root(WORLD, partial(step, MPI.COMM_SELF))


@pytest.mark.collective
@pytest.mark.parametrize(
    "keywords",
    [
        {"domain": "interval", "grid": 3, "lowest": 1},
        {"domain": "interval", "grid": 9, "between": (0, 1)},
        {"domain": "abs(x-0.5)>0.45", "box": "0:1", "grid": 90, "lowest": 2},
    ],
)
def test_strips_and_spectra_may_be_empty(keywords, shared_tmp, monkeypatch):
    monkeypatch.setattr(splines, "KEPT_ENTRIES", 16)
    result, path = parshift.solve(**keywords, order=4), shared_tmp / "modes.h5"
    result.save(path)
    for each in (result, parshift.load(path)):
        for k in range(len(each.eigenvalues)):
            values = each.evaluate(k, *each.coordinates) * each.inside
            assert_allclose(values, each.eigenfunction(k), atol=1e-12)
    pytest.importorskip("slepc4py")
    assert verify_file(str(path), WORLD).check.findings == []
