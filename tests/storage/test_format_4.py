"""Results of format 4. Every later version must open those in format4/. Never write them again.

They came from a unit circle in an SVG file, and from 13 samples of x²:
    solve disk.svg --lowest 1 --accuracy 1e-6 --grid 9
    solve interval:-6,6 --potential well.npy --lowest 2 --grid 201
"""

from pathlib import Path

import h5py
import pytest
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from parshift.file_check.driver import verify_file

from oracles import assert_within_bars
from stored import assert_holds_all_of

FOLDER = Path(__file__).parent / "format4"


def test_the_files_hold_their_results():
    assert_within_bars(parshift.load(FOLDER / "curves.h5"), jn_zeros(0, 1) ** 2, 1e-6)
    assert parshift.load(FOLDER / "samples.h5").eigenvalues == pytest.approx([1, 3], rel=1e-3)


@pytest.mark.parametrize("name", ["curves", "samples"])
def test_nothing_in_a_file_is_lost_and_check_rebuilds_its_problem(name, tmp_path):
    parshift.load(FOLDER / f"{name}.h5").save(tmp_path / "again.h5")
    assert_holds_all_of(tmp_path / "again.h5", FOLDER / f"{name}.h5")
    with h5py.File(tmp_path / "again.h5") as file:
        assert file.attrs["format_version"] == 4
    pytest.importorskip("slepc4py")
    assert verify_file(str(FOLDER / f"{name}.h5"), MPI.COMM_SELF).check.agrees
