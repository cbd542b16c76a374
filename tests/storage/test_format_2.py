"""Results with splines. Every later version must open those in format2/. Never write them again.

They came from:
    solve disk --lowest 3 --accuracy 1e-6 --grid 9
    iterate interval --grid 17 --order 8 --shift 9
    decompose interval --grid 17 --order 8 --function "3*sin(pi*x)+4*sin(2*pi*x)" --below 50
    refine interval --lowest 2 --grids 9 13 17 --order 6
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from parshift.file_check.driver import verify_file

from oracles import assert_within_bars
from stored import assert_holds_all_of

FOLDER = Path(__file__).parent / "format2"
DISK = np.r_[jn_zeros(0, 1), jn_zeros(1, 1), jn_zeros(1, 1)] ** 2


def test_the_files_hold_their_results():
    assert_within_bars(parshift.load(FOLDER / "spectrum.h5"), DISK, 1e-6)
    string = [np.pi**2, 4 * np.pi**2]
    assert_within_bars(parshift.load(FOLDER / "refinement.h5"), string, 1e-5)
    assert parshift.load(FOLDER / "iteration.h5").eigenvalue == pytest.approx(string[0], rel=1e-9)
    series = parshift.load(FOLDER / "decomposition.h5")
    assert series.coefficients == pytest.approx(np.array([3, 4]) / 2**0.5, rel=1e-7)


@pytest.mark.parametrize("kind", ["spectrum", "iteration", "decomposition", "refinement"])
def test_nothing_in_a_file_is_lost(kind, tmp_path):
    parshift.load(FOLDER / f"{kind}.h5").save(tmp_path / "again.h5")
    assert_holds_all_of(tmp_path / "again.h5", FOLDER / f"{kind}.h5")


@pytest.mark.collective
def test_a_file_is_verified_on_any_ranks(shared_tmp):
    pytest.importorskip("slepc4py")
    assert verify_file(str(FOLDER / "spectrum.h5"), MPI.COMM_WORLD).check.agrees
    parshift.solve("slit", lowest=3, accuracy=1e-5).save(shared_tmp / "slit.h5")
    assert verify_file(str(shared_tmp / "slit.h5"), MPI.COMM_SELF).check.agrees


@pytest.mark.parametrize(
    ("dataset", "place", "finding"),
    [
        ("eigenfunctions", (0, 4, 4), "not those of their splines"),
        ("spline_coefficients", (1, 70), "not orthonormal"),
        ("eigenvalues", 2, "Rayleigh quotient"),
        ("splines/boundary/series", (0, 2, 0), "residual"),
    ],
)
def test_check_notices_a_changed_number(tmp_path, dataset, place, finding):
    pytest.importorskip("slepc4py")
    path = shutil.copy(FOLDER / "spectrum.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file[dataset][place] += 1e-3
    assert finding in " ".join(verify_file(path, MPI.COMM_SELF).check.findings)
