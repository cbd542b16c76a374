"""Results of format 3. Every later version must open those in format3/. Never write them again.

They came from:
    solve square --neumann "y == 0" --robin 2 --periodic x --lowest 3 --accuracy 1e-6 --grid 9
    solve cube --neumann all --symmetry x:odd --lowest 1 --grid 5
    solve ball --lowest 1 --order 4 --grid 5
    solve interval:-3,3 --diffusion 0.01 --potential "10*(abs(x)>1)" --lowest 1 --accuracy 1e-6
        --grid 9
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parshift
from benchmarks.calibration.exact_walls import DIRICHLET, circle, segment, sums
from parshift.file_check.driver import verify_file

from oracles import assert_within_bars
from stored import assert_holds_all_of

FOLDER = Path(__file__).parent / "format3"


def test_the_files_hold_their_results():
    expected = sums(circle(1), segment(1, 2, DIRICHLET))[:3]
    assert_within_bars(parshift.load(FOLDER / "splines.h5"), expected, 1e-6)
    assert_within_bars(parshift.load(FOLDER / "interface.h5"), [0.023183959592142], 1e-6)
    assert parshift.load(FOLDER / "solid.h5").eigenvalues == pytest.approx([np.pi**2], rel=1e-2)
    volumes = parshift.load(FOLDER / "volumes.h5")
    assert volumes.eigenvalues == pytest.approx([(8 * np.sin(np.pi / 8)) ** 2])
    assert volumes.eigenfunction(0)[2, 4] == pytest.approx(
        2**0.5 * np.cos(np.arange(5) * np.pi / 4)
    )


@pytest.mark.parametrize("name", ["splines", "volumes", "solid", "interface"])
def test_nothing_in_a_file_is_lost_and_check_rebuilds_its_walls(name, tmp_path):
    parshift.load(FOLDER / f"{name}.h5").save(tmp_path / "again.h5")
    assert_holds_all_of(tmp_path / "again.h5", FOLDER / f"{name}.h5")
    pytest.importorskip("slepc4py")
    assert verify_file(str(FOLDER / f"{name}.h5"), MPI.COMM_SELF).check.agrees


@pytest.mark.parametrize(
    ("name", "attribute", "text", "finding"),
    [
        ("splines", "robin", "2.01", "Rayleigh quotient"),
        ("volumes", "symmetry", "x:even", "lack their symmetry"),
        ("volumes", "symmetry", "x:sideways", "is damaged"),
        ("volumes", "neumann", "x > 0 and x < 1", "/inside differs"),
    ],
)
def test_check_notices_changed_walls(tmp_path, name, attribute, text, finding):
    pytest.importorskip("slepc4py")
    path = shutil.copy(FOLDER / f"{name}.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file["problem/walls"].attrs[attribute] = text
    assert finding in " ".join(verify_file(path, MPI.COMM_SELF).check.findings)


def test_a_python_condition_is_recorded_as_lost(tmp_path):
    parshift.solve("square", grid=9, neumann=lambda x, y: x == 0).save(tmp_path / "f.h5")
    assert "neumann from Python" in str(parshift.load(tmp_path / "f.h5"))
    with pytest.raises(parshift.InputError, match="Python function that gave its neumann"):
        verify_file(str(tmp_path / "f.h5"), MPI.COMM_SELF)
