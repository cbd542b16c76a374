"""Refinement studies against closed forms and published values."""

import csv
import json
import math

import h5py
import numpy as np
import pytest
from scipy.special import jn_zeros

import parshift
from benchmarks.calibration.published import LSHAPE

from oracles import box_spectrum

PI2 = math.pi**2


def rectangle(a, b):
    return np.sort(
        [PI2 * ((i / a) ** 2 + (j / b) ** 2) for i in range(1, 20) for j in range(1, 20)]
    )


def assert_covers(result, spectrum, accuracy):
    exact = np.asarray(spectrum)[result.indices - 1]
    assert (np.abs(result.eigenvalues - exact) <= result.errors).all()
    assert (result.errors <= accuracy * exact).all()


def test_lshape_matches_the_published_values():
    result = parshift.refine("lshape", lowest=10, accuracy=1e-8)
    assert result.indices.tolist() == list(range(1, 11))
    assert_covers(result, LSHAPE.eigenvalues, 1e-8)
    assert not result.warnings


def test_levels_are_those_of_the_papers_table_7():
    result = parshift.refine("square", shift=177.55, grids=[300, 100, 200, 100])
    values = [level["eigenvalues"][0] for level in result.levels]
    assert values == pytest.approx([177.5187, 177.6197, 177.6382], abs=5e-5)
    assert result.eigenvalues[0] == pytest.approx(18 * PI2, rel=1e-9)
    assert (result.indices[0], result.orders[0]) == (11, pytest.approx(2, abs=0.01))


@pytest.mark.collective
def test_an_index_is_that_of_the_continuous_spectrum():
    # Mode (4, 1) lies just below (1, 3) in this box, but above it on all these grids.
    length = math.sqrt(15 / 8) * (1 + 1e-4)
    result = parshift.refine(f"box:{length!r},1", index=(7, 8), grids=[19, 26, 37, 52])
    for position, (i, j) in enumerate([(4, 1), (1, 3)]):
        for level in result.levels:
            (hx, hy), sin = level["spacing"], math.sin
            along, across = sin(i * math.pi * hx / 2 / length) / hx, sin(j * math.pi * hy / 2) / hy
            assert level["eigenvalues"][position] == pytest.approx(4 * (along**2 + across**2))
    assert all(np.diff(level["eigenvalues"]) < 0 for level in result.levels)
    assert_covers(result, rectangle(length, 1), 1e-2)


def test_a_shift_is_measured_from_the_limits():
    # On every one of these grids the second eigenvalue is the nearer.
    result = parshift.refine("interval", shift=2.5 * PI2 - 1e-3, grids=[17, 25, 33, 49])
    assert (result.indices.tolist(), result.warnings) == ([1], [])


def test_a_tie_goes_to_the_lower_and_is_announced():
    result = parshift.refine("interval", shift=6.5 * PI2, accuracy=1e-8)
    assert result.indices.tolist() == [2]
    assert "equally near" in result.warnings[0]


def test_multiple_eigenvalues_that_the_grid_splits():
    zeros = [zero for m in range(4) for zero in jn_zeros(m, 2) for _ in range(2 if m else 1)]
    assert_covers(parshift.refine("disk", accuracy=1e-4), np.sort(zeros) ** 2, 1e-4)


def test_close_modes_that_the_grid_mixes():
    turn = np.array([[math.cos(0.4), math.sin(0.4)], [-math.sin(0.4), math.cos(0.4)]])
    shape = parshift.Polygon(np.array([(0, 0), (1, 0), (1, 1.0005), (0, 1.0005)]) @ turn)
    assert_covers(parshift.refine(shape, accuracy=1e-4), rectangle(1, 1.0005), 1e-4)


def test_a_zero_eigenvalue_is_measured_against_its_neighbours():
    result = parshift.refine("interval", potential=-PI2, lowest=1, accuracy=1e-9)
    assert abs(result.eigenvalues[0]) <= result.errors[0] <= 1e-9 * 3 * PI2


def test_a_narrow_well_is_not_overlooked():
    well = "-3000*exp(-((x-0.4137)/0.001)^2)"
    fine = parshift.solve("interval", potential=well, lowest=1, grid=40001).eigenvalues
    result = parshift.refine("interval", potential=well, lowest=1, accuracy=1e-6)
    assert result.eigenvalues == pytest.approx(fine, rel=1e-4)


@pytest.mark.collective
def test_an_accuracy_below_rounding_fails_with_the_best_values():
    with pytest.raises(parshift.ConvergenceError, match=r"not reached.*rounding") as caught:
        parshift.refine("interval", lowest=2, accuracy=1e-17)
    assert_covers(caught.value.result, [PI2, 4 * PI2], 1e-10)


def test_a_grid_too_large_keeps_the_earlier_ones(parshift_cli, tmp_path):
    words = ["square", "--lowest", 1, "--grids", 17, 25, 33, 10**7, "--json", "-o", "r.h5"]
    run = parshift_cli("refine", *words, cwd=tmp_path)
    assert run.returncode == 1 and "memory" in run.stderr
    (row,) = json.loads(run.stdout)["eigenvalues"]
    assert abs(row["eigenvalue"] - 2 * PI2) <= row["error"]
    assert "memory" in parshift.load(tmp_path / "r.h5").failure


def test_too_few_grids_give_no_bar():
    result = parshift.refine("square", lowest=3, grids=[3, 17])
    assert result.eigenvalues == pytest.approx(box_spectrum([1, 1], [17, 17])[:3])
    rows = json.loads(json.dumps(result.to_dict(), allow_nan=False))["eigenvalues"]
    assert {(row["error"], row["order"]) for row in rows} == {(None, None)}
    assert "too coarse" in result.warnings[0] and "at least 3 grids" in result.warnings[1]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "either accuracy"),
        ({"accuracy": 1e-3, "grids": [9]}, "either accuracy"),
        ({"accuracy": 0}, "positive"),
        ({"accuracy": 2}, "below 1"),
        ({"grids": []}, "empty"),
        ({"grids": [9, 2]}, "at least 3"),
        ({"grids": [5], "lowest": 50}, "too coarse"),
        ({"accuracy": 1e-3, "shift": 1e300, "order": 2}, "limit"),
        ({"accuracy": 1e-3, "index": 10**9, "order": 2}, "limit"),
        ({"accuracy": 1e-3, "shift": 1e300}, "fits in memory"),
        ({"accuracy": 1e-3, "index": 10**9}, "memory"),
        ({"accuracy": 1e-3, "order": 5}, "one of 2, 4"),
    ],
)
def test_bad_requests(keywords, cause):
    with pytest.raises(parshift.InputError, match=cause):
        parshift.refine("square", **keywords)


@pytest.mark.collective
def test_files_hold_the_result(shared_tmp):
    result = parshift.refine("box:2,1", lowest=2, grids=[13, 17, 25, 33])
    result.save(shared_tmp / "r.h5")
    result.save(shared_tmp / "r.csv")
    loaded = parshift.load(shared_tmp / "r.h5")
    assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
    with h5py.File(shared_tmp / "r.h5") as file:
        ground = np.outer(np.sin(np.pi * file["y"][:]), np.sin(np.pi * file["x"][:] / 2))
        assert file["eigenfunctions"][0] == pytest.approx(math.sqrt(2) * ground, abs=1e-6)
    rows = list(csv.DictReader((shared_tmp / "r.csv").read_text().splitlines()))
    assert [float(row["error"]) for row in rows] == result.errors.tolist()


@pytest.mark.parametrize(
    ("name", "start", "grids"),
    [("e.PNG", b"\x89PNG", [9, 17, 33]), ("e.svg", b"<?xml", [9]), ("e.pdf", b"%PDF", [9, 17])],
)
def test_pictures(tmp_path, name, start, grids):
    from parshift.results.base import save_picture

    outline = tmp_path / r"$\oops$.csv"
    outline.write_text("0,0\n1,0\n1,1\n0,1\n")
    result = parshift.refine(outline, lowest=1, grids=grids)
    save_picture(result, str(tmp_path / name), overwrite=False)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_the_plot_shows_each_grids_error():
    from matplotlib.figure import Figure

    axes = Figure().add_subplot()
    parshift.refine("interval", lowest=1, grids=[9, 17, 33, 65]).plot(axes)
    errors = [PI2 - box_spectrum([1], [nodes])[0] for nodes in (9, 17, 33, 65)]
    assert axes.lines[0].get_xdata() == pytest.approx([1 / 8, 1 / 16, 1 / 32, 1 / 64])
    assert axes.lines[0].get_ydata() == pytest.approx(errors, rel=1e-4)


def test_a_picture_is_refused_before_the_work(parshift_cli, tmp_path):
    (tmp_path / "old.png").write_text("kept")
    words = ["refine", "interval", "--grids", 9, 17, 33, "--plot"]
    for name in ("old.png", "missing/new.png", "new.gif"):
        run = parshift_cli(*words, name, cwd=tmp_path)
        assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
    assert (tmp_path / "old.png").read_text() == "kept"
    assert parshift_cli(*words, "old.png", "--overwrite", cwd=tmp_path, ranks=2).returncode == 0
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]
