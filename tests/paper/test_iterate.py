"""`parshift.iterate` against the paper's tables and the closed forms of boxes."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parshift

from oracles import box_spectrum
from pencils import discretize, whole_pencil

LINE = box_spectrum([1], [101])
# Each entry of A x is a sum of three products, and so is off by a few eps ||A|| |x|.
QUOTIENT_ROUNDING = 8 * np.finfo(float).eps * LINE[-1]
collective = pytest.mark.collective


def warns(result, words):
    return any(words in warning for warning in result.warnings)


def on_line(shift, **options):
    return parshift.iterate("interval", grid=101, shift=shift, **options)


# The paper's 628.335 for k = 8 had not converged: the closed form is 628.3368.
@pytest.mark.parametrize(
    ("k", "printed"),
    list(enumerate([9.8688, 39.4654, 88.7607, 157.706, 246.233, 354.255, 481.665, LINE[7]], 1)),
)
def test_table_1_from_a_start_with_every_mode(k, printed):
    shift = (k * np.pi) ** 2 - 0.1
    result = on_line(shift, start="x", steps=10)
    last = result.history[-1]
    assert [entry["step"] for entry in result.history] == list(range(1, 11))
    for name in ("pointwise", "weak_rayleigh", "rayleigh"):
        assert last[name] == pytest.approx(printed, abs=5e-5 if k < 4 else 5e-4)
    assert last["norm_ratio"] == pytest.approx(shift + abs(LINE[k - 1] - shift))
    assert warns(result, "norm ratio") == (k >= 4)
    assert not warns(result, "seeded")


@collective
@pytest.mark.parametrize(("k", "printed"), [(2, 9.8691), (4, 89.1623), (6, 252.178), (8, 514.785)])
def test_table_1_keeps_to_the_spectrum_of_one_only_with_symmetry(k, printed):
    shift = (k * np.pi) ** 2 - 0.1
    kept = on_line(shift, steps=10, keep_symmetry=True)
    assert round(kept.eigenvalue, 4 if k < 6 else 3) == printed
    assert not kept.converged
    assert not warns(kept, "seeded")
    free = on_line(shift)
    assert free.eigenvalue == pytest.approx(LINE[k - 1], rel=1e-9)
    assert warns(free, "seeded")


@pytest.mark.parametrize(("grid", "printed"), [(100, 177.5187), (200, 177.6197), (400, 177.6446)])
def test_table_7(grid, printed):
    result = parshift.iterate("square", grid=grid, shift=18 * np.pi**2 - 0.1, steps=10)
    assert round(result.history[-1]["pointwise"], 4) == printed
    assert result.history[-1]["residual"] < 4 * np.finfo(float).eps * 8 * grid**2 / printed


@settings(max_examples=15)
@given(st.integers(0, 20), st.floats(-0.3, 0.3), st.sampled_from(["l2", "max"]))
def test_it_reaches_the_nearest_eigenvalue(k, offset, norm):
    result = on_line(LINE[k] + offset * (LINE[k + 1] - LINE[k]), start="x", norm=norm)
    assert result.converged
    assert result.eigenvalue == pytest.approx(LINE[k], rel=1e-9)
    assert result.history[-1]["pointwise"] == pytest.approx(LINE[k], rel=1e-7)
    assert not warns(result, "seeded")
    assert not warns(result, "midway")


def test_the_rate_is_the_theorems():
    assert on_line(20, start="x").rate == pytest.approx((20 - LINE[0]) / (LINE[1] - 20), rel=1e-3)


@collective
@pytest.mark.parametrize("offset", [0, -1])
def test_the_limit_is_the_projection_on_a_double_eigenvalue(offset):
    x = np.linspace(0, 1, 21)
    modes = [
        2 * np.outer(np.sin(m * np.pi * x), np.sin(n * np.pi * x)) for m, n in ((1, 3), (3, 1))
    ]
    expected = sum(mode * np.sum(mode * x**2) / 400 for mode in modes)
    value = box_spectrum([1, 1], [21, 21])[4]
    result = parshift.iterate("square", grid=21, shift=value + offset, start="x*x")
    np.testing.assert_allclose(result.projection(), expected, atol=1e-6)
    np.testing.assert_allclose(result.coefficient * result.eigenfunction(), expected, atol=1e-6)


def test_an_exactly_singular_shift_and_a_zero_eigenvalue():
    assert parshift.iterate("interval", grid=3, shift=8).eigenvalue == pytest.approx(8)
    assert on_line(0, potential=-LINE[0]).eigenvalue == pytest.approx(0, abs=1e-9)


def test_a_tiny_density_does_not_pass_for_rounding():
    problem = {"grid": 101, "density": "where(x < 0.5, 1e-12, 1)"}
    with discretize("interval", 101, density=problem["density"]) as disc:
        stiffness, mass = whole_pencil(disc.pencil)
    expected = 1 / np.linalg.eigvals(np.linalg.solve(stiffness.toarray(), np.diag(mass))).real.max()
    result = parshift.iterate("interval", shift=5, **problem)
    assert result.eigenvalue == pytest.approx(expected, rel=1e-9)


@collective
def test_a_shift_midway():
    shift = LINE[:2].mean()
    with pytest.raises(parshift.ConvergenceError, match=r"midway.*9\.86879 and 39\.4654"):
        on_line(shift, start="x")
    assert warns(on_line(shift, start="x", steps=10), "midway")
    assert warns(on_line(shift), "midway")


def test_rayleigh_shifts_converge_cubically_but_may_stray():
    result = on_line(60, start="x", rayleigh_shift=True)
    assert np.abs(LINE - result.eigenvalue).min() < QUOTIENT_ROUNDING
    floor = 2 * QUOTIENT_ROUNDING / result.eigenvalue
    clear = [entry["residual"] for entry in result.history if entry["residual"] > floor]
    drops = np.diff(np.log(clear))
    assert drops[-1] / drops[-2] == pytest.approx(3, abs=0.3)
    strayed = on_line(30, rayleigh_shift=True, keep_symmetry=True, steps=12)
    assert strayed.eigenvalue == pytest.approx(LINE[0], abs=QUOTIENT_ROUNDING)
    assert warns(strayed, "not the eigenvalue nearest")


def test_a_point_on_the_nodal_set():
    assert warns(on_line(39, start="x", point=0.5), "nodal set")


@collective
def test_it_saves_and_loads(shared_tmp):
    options = {"start": "-(x - 0.5)", "point": 0.5, "norm": "max", "keep_symmetry": True}
    result = on_line(39, **options)
    assert result.history[-1]["pointwise"] is None
    result.save(shared_tmp / "run.h5")
    loaded = parshift.load(shared_tmp / "run.h5")
    assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
    mode = np.sin(2 * np.pi * np.linspace(0, 1, 101))
    np.testing.assert_allclose(np.abs(loaded.eigenfunction()), np.abs(mode), atol=1e-8)
    with h5py.File(shared_tmp / "run.h5", locking=False) as file:
        assert np.sum(file["eigenfunctions"][0] ** 2) / 100 == pytest.approx(1)
        np.testing.assert_allclose(file["projection"][0], mode / np.pi, atol=2e-4)


@collective
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shift": None}, "needs a shift"),
        ({"start": "0"}, "zero at every"),
        ({"start": "sqrt(x - 0.25)"}, "start function is nan at x"),
        ({"point": 1}, "outside the domain"),
        ({"point": "0.5,0.5"}, "one number an axis"),
        ({"steps": 0}, "at least 1"),
        ({"norm": "l1"}, "l2, max"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(parshift.InputError, match=words):
        on_line(**{"shift": 9, **options})


def test_the_command(parshift_cli, tmp_path):
    words = ["iterate", "interval", "--grid", 101, "--start", "x", "--shift"]
    run = parshift_cli(*words, -3, "--json", "-o", tmp_path / "run.h5")
    assert json.loads(run.stdout)["eigenvalue"] == pytest.approx(LINE[0], rel=1e-9)
    assert parshift_cli("show", tmp_path / "run.h5", "--json").stdout == run.stdout
    stuck = parshift_cli(*words, LINE[:2].mean())
    assert stuck.returncode == 1
    assert "midway" in stuck.stderr
