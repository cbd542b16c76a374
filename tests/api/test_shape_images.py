"""The example picture and solid, from the file to a checked number."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import parshift
from benchmarks.calibration.published import LSHAPE

SHAPES = Path(__file__).parents[2] / "examples" / "shapes"


@pytest.mark.parametrize(
    ("name", "box", "exact"),
    [("ell.png", "0:2.5,0:2.5", LSHAPE.eigenvalues[0]), ("wedge.stl", None, 6 * math.pi**2)],
)
def test_refined_examples_lie_within_their_bars(name, box, exact):
    result = parshift.refine(SHAPES / name, box=box, lowest=1, accuracy=1e-5)
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0] <= 1e-5 * exact


@pytest.mark.parametrize("name", ["ell.png", "wedge.stl"])
def test_a_result_outlives_its_input(tmp_path, name):
    from parshift.cli.main import main

    copy, output = shutil.copy(SHAPES / name, tmp_path), tmp_path / "result.h5"
    parshift.solve(copy, grid=12, lowest=2).save(output)
    Path(copy).unlink()
    assert main(["check", str(output)]) == 0


@pytest.mark.collective
def test_invert_takes_the_background():
    frame = parshift.solve(SHAPES / "ell.png", box="0:2.5,0:2.5", invert=True, grid=24, lowest=2)
    same = "max(abs(x), abs(y)) > 1 or (x > 0 and y > 0)"
    exact = parshift.solve(same, box="-1.25:1.25,-1.25:1.25", grid=24, lowest=2)
    assert frame.eigenvalues == pytest.approx(exact.eigenvalues, rel=1e-8)


def test_invert_needs_a_mask():
    with pytest.raises(parshift.InputError, match="invert goes with"):
        parshift.solve("disk", invert=True)


def test_only_real_holes_are_reported_lost(tmp_path):
    x = np.linspace(-1.1, 1.1, 600)
    disk = np.hypot(x, x[:, None]) < 1
    np.save(tmp_path / "disk.npy", disk)
    disk[290, 310] = False
    np.save(tmp_path / "pierced.npy", disk)
    assert not parshift.solve(tmp_path / "disk.npy", grid=40, lowest=1).warnings
    assert "a hole" in str(parshift.solve(tmp_path / "pierced.npy", grid=40, lowest=1).warnings)
    # Grids coarser than the pixels can't say what the steps do to the eigenvalue.
    assert np.isinf(parshift.refine(tmp_path / "disk.npy", grids=[20, 30, 40], lowest=1).errors[0])
