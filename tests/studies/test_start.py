"""`solve(start=...)` against closed forms, and what it spares."""

import gc
import pickle
import weakref
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from parshift.linalg.mumps import PivotedFactors
from parshift.splines import bloch, scheme

PAIRS = np.indices((9, 9)).reshape(2, -1).T


def box(a, count):
    return np.sort(np.pi**2 * ((PAIRS + 1) ** 2 @ [a**-2, 1]))[:count]


def assert_within_bars(spectrum, exact):
    assert spectrum.certified
    assert (np.abs(spectrum.eigenvalues - exact) <= spectrum.errors).all()


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.collective
def test_a_stretched_shape_is_not_cut_again(tmp_path):
    first = parshift.solve("box:1,1", lowest=4, accuracy=1e-6)
    with spy(scheme, "cut_mesh") as cut:
        second = parshift.solve("box:1.03,1", lowest=4, accuracy=1e-6, start=first)
    assert not cut.called
    assert_within_bars(second, box(1.03, 4))
    second.save(path := MPI.COMM_WORLD.bcast(tmp_path / "box.h5"))
    for each in (second, parshift.load(path)):
        assert each.evaluate(0, [(0.515, 0.5)]) == pytest.approx([2 / 1.03**0.5], rel=1e-4)


@pytest.mark.collective
@pytest.mark.parametrize("vectors", [[[1, 0], [0, 1]], [[1, 0], [0.5, 0.8]]])
def test_a_band_path_assembles_nothing_more(vectors):
    def solve(k, start):
        asked = {"lowest": 3, "accuracy": 1e-5, "start": start}
        spectrum = parshift.solve("cell", lattice=vectors, potential=3, bloch=k, **asked)
        waves = k + 2 * np.pi * (PAIRS - 4) @ np.linalg.inv(vectors).T
        assert_within_bars(spectrum, 3 + np.sort((waves**2).sum(axis=1))[:3])
        return spectrum

    spectrum = solve([1.0, 0.9], solve([1.2, 1.0], None))
    with spy(scheme, "assemble") as plain, spy(bloch, "assemble") as terms:
        for k in ([0.6, -0.4], [0.0, 0.0], [-0.3, 0.2]):
            spectrum = solve(k, spectrum)
    assert not plain.called
    assert not terms.called


@pytest.mark.collective
def test_differences_start_from_the_old_mode():
    def solve(depth, start):
        return parshift.solve(
            "square", grid=33, potential=np.full((33, 33), depth), lowest=1, start=start
        )

    first = solve(1.0, None)
    with spy(PivotedFactors, "factor") as pivoted:
        second = solve(2.0, first)
    assert second.certified
    assert second.eigenvalues == pytest.approx([2 + 8 * 32**2 * np.sin(np.pi / 64) ** 2], rel=1e-10)
    assert MPI.COMM_WORLD.size > 1 or not pivoted.called


def test_a_narrow_well_that_the_start_lacked_is_found():
    def solve(depth, start):
        well = f"-{depth}/cosh(2000*(x-0.4137))^2"
        return parshift.solve("interval", potential=well, lowest=1, accuracy=1e-6, start=start)

    # The well of Pöschl and Teller with this depth binds one mode, at −2000².
    assert_within_bars(solve(8e6, solve(0, None)), [-4e6])


@pytest.fixture(scope="module")
def strangers(tmp_path_factory):
    asked = {"lowest": 3, "accuracy": 1e-6}
    square = parshift.solve("square", **asked)
    square.save(path := MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("start") / "square.h5"))
    return [
        square,
        parshift.load(path),
        parshift.solve("interval", **asked),
        parshift.solve("ellipse:3,1", magnetic=0.5, **asked),
        parshift.solve("square", comm=MPI.COMM_SELF, **asked),
        parshift.solve("lshape", grid=17, lowest=3),
        parshift.solve("lshape", grid=17, lowest=3, eigenfunctions=False),
        parshift.solve("lshape", grid=9, order=6, lowest=3),
    ]


@pytest.mark.collective
def test_an_unrelated_start_changes_no_answer(strangers):
    exact = np.array([jn_zeros(n, 1)[0] ** 2 for n in (0, 1, 1)])
    steps = 4 * 16**2 * np.sin(np.pi * np.array([[1, 1], [1, 2], [2, 1]]) / 32) ** 2
    for start in strangers:
        assert_within_bars(parshift.solve("disk", lowest=3, accuracy=1e-6, start=start), exact)
        on_a_grid = parshift.solve("square", grid=17, lowest=3, start=start)
        assert on_a_grid.eigenvalues == pytest.approx(steps.sum(axis=1), rel=1e-10)
        splines = parshift.solve("square", grid=9, order=10, lowest=3, start=start)
        assert splines.eigenvalues == pytest.approx(box(1, 3), rel=1e-7)


def test_a_space_that_no_longer_suits_is_replaced():
    spectrum = parshift.solve("box:1,1", lowest=6, accuracy=1e-8)
    for a in (1.3, 1.7, 3.0, 1.0):
        spectrum = parshift.solve(f"box:{a},1", lowest=6, accuracy=1e-8, start=spectrum)
        assert_within_bars(spectrum, box(a, 6))


def test_a_chain_keeps_no_earlier_result_alive():
    spectrum = parshift.solve("box:1,1", lowest=1, accuracy=1e-6)
    earlier = weakref.ref(spectrum), weakref.ref(spectrum._kept)
    spectrum = parshift.solve("box:1.1,1", lowest=1, accuracy=1e-6, start=spectrum)
    gc.collect()
    assert [each() for each in earlier] == [None, None]
    assert pickle.loads(pickle.dumps(spectrum._kept)) is None


def test_a_start_must_be_a_spectrum():
    with pytest.raises(parshift.InputError, match="start must be a Spectrum"):
        parshift.solve("square", start=np.ones(3))


@pytest.mark.collective
def test_the_kept_elements_give_the_modes_at_nodes():
    spectrum = parshift.solve("box:2,1", periodic="x", bloch=1, lowest=1, accuracy=1e-8)
    x, y = np.meshgrid(np.arange(1, 4) / 2, np.arange(1, 4) / 4, indexing="ij")
    ratios = spectrum._kept.at_nodes(spectrum, 4)[0] / (np.exp(1j * x) * np.sin(np.pi * y))
    assert ratios == pytest.approx(np.full((3, 3), ratios[0, 0] / abs(ratios[0, 0])), abs=1e-4)
