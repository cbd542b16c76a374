"""The quick run of scripts/reproduce-paper against the paper and closed forms."""

import csv
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from launching import ROOT, launch
from oracles import box_spectrum

pytestmark = pytest.mark.slow


def reproduce(*args):
    command = [sys.executable, "-m", "paper", *args]
    return launch(command, env={"PYTHONPATH": str(ROOT / "examples")})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new folder"
    run = reproduce(folder, "--quick")
    assert run.returncode == 0, run.stderr
    return folder


def column(folder, table, name):
    with (folder / f"table{table}.csv").open() as file:
        return np.array([float(row[name]) for row in csv.DictReader(file)])


def test_the_interval(folder):
    for name in ("mu", "R_phi"):
        assert column(folder, 1, name) == pytest.approx(box_spectrum([1], [101])[:8], rel=1e-8)
    for name in ("gamma", "R_v"):
        printed = column(folder, 1, f"{name}_printed")
        assert column(folder, 1, name) == pytest.approx(printed, rel=5e-6)


def test_poor_shifts_end_at_the_error_of_the_grid(folder):
    # That is (k pi h)^2 / 12 = 8.2e-9 k^2, which passes 1e-7 between k = 3 and 4.
    assert column(folder, 2, "limits").tolist() == [0, 0, 0, 0, 1, 3]
    assert column(folder, 3, "limits")[-2:].sum() == 4
    assert column(folder, 4, "limits")[-3:].sum() == column(folder, 4, "shifts")[:2].sum() == 4


def test_the_disk_is_nearer_the_exact_values_than_printed(folder):
    exact, ours, printed = (column(folder, 5, name) for name in ("exact", "R_phi", "R_phi_printed"))
    assert (np.abs(ours - exact) < np.abs(printed - exact)).all()
    assert ours[[0, 7]] == pytest.approx([5.783104, 592.309], rel=1e-6)


def test_the_square(folder):
    assert column(folder, 6, "R_phi") == pytest.approx([19.7388, 49.3446], abs=5e-5)
    assert column(folder, 7, "mu") == pytest.approx([177.5187, 177.6197], abs=5e-5)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_figures_hold_coloured_curves(folder, number):
    pixels = imread(folder / f"figure{number}.png")[..., :3]
    assert (np.ptp(pixels, axis=-1) > 0.2).mean() > 0.003


def test_results_are_not_overwritten_unasked(folder):
    run = reproduce(folder, "--only", "table7")
    assert run.returncode == 2
    assert "--overwrite" in run.stderr
