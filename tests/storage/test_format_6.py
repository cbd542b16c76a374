"""A file with corner functions, whose formulas must not change. Never write it again. It came from

solve "r < 1 and abs(atan2(y, x)) < 2.5" --box=-1:1,-1:1 --lowest 1 --accuracy 1e-9 --grid 9
"""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import jv, jvp

import parshift
from benchmarks.calibration import exact

FILE = Path(__file__).parent / "format6" / "sector.h5"


def test_the_stored_mode_is_a_bessel_function_up_to_the_corner(tmp_path):
    order, wave = np.pi / 5, np.sqrt(min(exact.sector(5)))
    r, angle = np.geomspace(1e-6, 0.95, 40), np.linspace(-2.4, 2.4, 40)
    expected = 2 / np.sqrt(5) * jv(order, wave * r) / abs(jvp(order, wave)) * np.cos(order * angle)
    parshift.load(FILE).save(tmp_path / "again.h5")
    for path in (FILE, tmp_path / "again.h5"):
        values = parshift.load(path).evaluate(0, np.c_[r * np.cos(angle), r * np.sin(angle)])
        assert_allclose(values, expected, atol=1e-6)
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == 6


def test_corners_that_do_not_fit_each_other_are_refused(tmp_path):
    (path := tmp_path / "damaged.h5").write_bytes(FILE.read_bytes())
    with h5py.File(path, "r+") as file:
        del file["checksums"]
        file["splines/corners/corner"][0] = 99
    with pytest.raises(parshift.InputError, match="corner"):
        parshift.load(path).evaluate(0, [(0.1, 0.1)])
