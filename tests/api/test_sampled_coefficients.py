"""Coefficients given as arrays or .npy files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import parshift
from parshift.storage.samples import Interpolant, Samples


@settings(max_examples=20)
@given(st.lists(st.integers(5, 9), min_size=1, max_size=3), st.integers(0, 99))
def test_cubics_are_reproduced(counts, seed):
    random, dim = np.random.default_rng(seed), len(counts)
    bounds = tuple((low, low + 1 + k) for k, low in enumerate(random.normal(size=dim)))
    slopes = random.normal(size=dim)

    def cubic(*point):
        return sum(slope * x for slope, x in zip(slopes, point, strict=True)) ** 3 - 999

    axes = [np.linspace(*ends, count) for ends, count in zip(bounds, counts, strict=True)]
    samples = Samples(cubic(*np.meshgrid(*axes, indexing="ij")).T, "the array")
    points = [random.uniform(*ends, 30) for ends in bounds]
    assert Interpolant.of(samples, bounds)(*points) == pytest.approx(cubic(*points), abs=1e-9)


def test_a_jump_is_not_overshot():
    step = Interpolant.of(Samples(np.repeat([1, 1000], 10), "the array"), ((0, 1),))
    values = step(np.linspace(0, 1, 999))
    assert (values.min(), values.max()) == pytest.approx((1, 1000))


@pytest.mark.collective
def test_a_sampled_oscillator_outlives_its_file(shared_tmp):
    x, y = np.linspace(-6, 6, 25), np.linspace(-4, 4, 17)[:, None]
    path = shared_tmp / "v.npy"
    if MPI.COMM_WORLD.rank == 0:
        np.save(path, x**2 + 4 * y**2)
    MPI.COMM_WORLD.Barrier()
    result = parshift.solve("x < 7", box="-6:6,-4:4", potential=str(path), lowest=2, accuracy=1e-7)
    assert (abs(result.eigenvalues - [3, 5]) <= result.errors + 1e-10).all()
    result.save(shared_tmp / "result.h5")
    if MPI.COMM_WORLD.rank == 0:
        path.unlink()
    loaded = parshift.load(shared_tmp / "result.h5")
    assert loaded._problem.potential(np.array([0.3]), np.array([1.1])) == pytest.approx(4.93)


def test_samples_in_the_wrong_order_get_a_warning():
    wrong = parshift.solve("box:2,1", density=np.full((21, 11), 4.0), grid=41, lowest=1)
    assert wrong.eigenvalues == pytest.approx(1.25 * np.pi**2 / 4, rel=3e-3)
    assert "transpose" in wrong.warnings[0]
    assert not parshift.solve("box:2,1", diffusion=np.ones((11, 21)), grid=41, lowest=1).warnings


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones(5), r"density: .*a 2D domain needs \(ny, nx\)"),
        (np.full((3, 3), np.nan), "NaN"),
        (np.ones((3, 3), complex), "real numbers"),
        (-np.ones((3, 3)), "must be positive"),
        ("missing.npy", "cannot read 'missing.npy'"),
    ],
)
def test_bad_samples_are_refused(values, cause):
    with pytest.raises(parshift.InputError, match=cause):
        parshift.solve("square", density=values, grid=9)


def test_a_table_of_positions_and_values_is_no_field():
    x = np.linspace(0, 1, 9)
    with pytest.raises(parshift.InputError, match="table of positions"):
        parshift.solve("square", potential=np.column_stack([x, x**2]))
