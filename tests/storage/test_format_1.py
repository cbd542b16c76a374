"""Every later version must open the files in format1/. Never write them again.

They came from parshift 0.1.0:
    solve box:2,1 --grid 9,5 --lowest 3
    iterate interval --grid 17 --shift 9 --steps 8
    decompose interval --grid 17 --function "3*sin(pi*x)+4*sin(2*pi*x)" --below 50
    refine interval --lowest 2 --grids 17 33 65 129
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import parshift

from launching import launch
from stored import assert_holds_all_of

FOLDER = Path(__file__).parent / "format1"
KINDS = ["spectrum", "iteration", "decomposition", "refinement"]


def eigenvalue(mode, nodes, length=1):
    return (2 * (nodes - 1) / length * np.sin(np.pi * np.array(mode) / (2 * (nodes - 1)))) ** 2


def wave(mode, nodes):
    return np.sqrt(2) * np.sin(mode * np.linspace(0, np.pi, nodes))


def test_spectrum():
    result = parshift.load(FOLDER / "spectrum.h5")
    assert_allclose(result.eigenvalues, eigenvalue([1, 2, 3], 9, 2) + eigenvalue(1, 5), rtol=1e-9)
    assert list(result.indices) == [1, 2, 3]
    assert_allclose(result.eigenfunction(0), np.outer(wave(1, 5), wave(1, 9)) / 2**0.5, atol=1e-6)


def test_iteration():
    result = parshift.load(FOLDER / "iteration.h5")
    assert len(result.history) == 8
    assert_allclose(result.eigenvalue, eigenvalue(1, 17), rtol=1e-9)
    assert_allclose(result.eigenfunction(), wave(1, 17), atol=1e-6)


def test_decomposition():
    result = parshift.load(FOLDER / "decomposition.h5")
    assert_allclose(result.eigenvalues, eigenvalue([1, 2], 17), rtol=1e-9)
    assert_allclose([*result.coefficients, result.norm], np.array([3, 4, 5]) / 2**0.5, rtol=1e-6)


def test_refinement():
    result = parshift.load(FOLDER / "refinement.h5")
    assert np.all(abs(result.eigenvalues - [np.pi**2, 4 * np.pi**2]) <= result.errors)
    for level, nodes in zip(result.to_dict()["levels"], (17, 33, 65, 129), strict=True):
        assert_allclose(level["eigenvalues"], eigenvalue([1, 2], nodes), rtol=1e-9)
    assert_allclose(result.eigenfunction(0), wave(1, 129), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_in_a_file_is_lost(kind, tmp_path):
    result = parshift.load(FOLDER / f"{kind}.h5")
    assert json.dumps(result.to_dict(), allow_nan=False) and "grid" in str(result)
    result.save(tmp_path / "again.h5")
    assert_holds_all_of(tmp_path / "again.h5", FOLDER / f"{kind}.h5")


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_anywhere_is_refused(kind, tmp_path):
    whole, path = (FOLDER / f"{kind}.h5").read_bytes(), tmp_path / "cut.h5"
    for size in np.linspace(4, len(whole) - 1, 25, dtype=int):
        path.write_bytes(whole[:size])
        with pytest.raises(parshift.InputError, match="truncated"):
            parshift.load(path)


@pytest.mark.parametrize(
    ("words", "cause"),
    [("show", "truncated"), ("check", "newer parshift"), ("plot -o a.png", "not a parshift")],
)
def test_commands_name_the_damage(parshift_cli, tmp_path, words, cause):
    path, whole = tmp_path / "r.h5", (FOLDER / "spectrum.h5").read_bytes()
    path.write_bytes(whole[:-100] if cause == "truncated" else whole)
    if cause != "truncated":
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99 if cause == "newer parshift" else "other"
    run = parshift_cli(*words.split(), path, "--quiet", cwd=tmp_path)
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert cause in run.stderr


def test_zeroed_text_does_not_hang(tmp_path):
    whole = bytearray((FOLDER / "spectrum.h5").read_bytes())
    start = whole.index(b"GCOL") + 16
    whole[start : start + 512] = bytes(512)
    (tmp_path / "r.h5").write_bytes(whole)
    run = launch([sys.executable, "-m", "parshift", "show", tmp_path / "r.h5"], timeout=30)
    assert run.returncode == 2
    assert "is damaged" in run.stderr
