"""Starting vectors spare the direct solver work, and no fault in them changes its answer."""

from collections import Counter
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.special import jn_zeros

from parshift.eigen.find import find_eigenpairs
from parshift.geometry.grids import lattice_for
from parshift.linalg.factor import Factor
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.readers.parse import parse_domain
from parshift.studies import choice

from oracles import box_spectrum
from pencils import assert_pairs, discretize

pytestmark = pytest.mark.collective
GRID = 30
SPECTRUM = box_spectrum((1, 1), (GRID, GRID))


@pytest.fixture(scope="module")
def pencil():
    with discretize("square", GRID) as disc:
        yield disc.pencil


def modes(pencil, places, noise=0.0):
    """The grid's exact modes at these places in the spectrum, from 0, with noise at each node."""
    waves = np.indices((GRID - 2, GRID - 2)).reshape(2, -1) + 1
    angles = np.pi * waves / (GRID - 1)
    chosen = angles[:, np.argsort((np.sin(angles / 2) ** 2).sum(axis=0))[list(places)]]
    block = np.prod(np.sin(pencil.indices[:, :, None] * chosen[:, None]), axis=0)
    return block + noise * pencil.noise(range(7, 7 + block.shape[1])).T


def counted_solve(pencil, selection, guesses):
    work = Counter()

    class Counting(Factor):
        def set_shift(self, shift):
            work["factorisations"] += shift != self.shift
            super().set_shift(shift)

        def solve(self, *arguments, **keywords):
            work["solves"] += 1
            return super().solve(*arguments, **keywords)

    with mock.patch("parshift.eigen.slicing.plan.Factor", Counting):
        pairs = find_eigenpairs(pencil, selection, "direct", guesses=guesses)
    assert pairs.certified
    assert_pairs(pencil, pairs, SPECTRUM, range(selection.first, selection.last + 1))
    return work


@pytest.mark.parametrize(("first", "last"), [(1, 4), (1, 12), (1, 30), (21, 30)])
def test_good_guesses_save_factorisations_and_solves(pencil, first, last):
    selection = Indices(first, last)
    cold = counted_solve(pencil, selection, None)
    warm = counted_solve(pencil, selection, modes(pencil, range(first - 1, last), 1e-3))
    assert warm["factorisations"] == (1 if first == 1 else 3) <= cold["factorisations"]
    assert warm["solves"] <= 0.7 * cold["solves"]


@settings(max_examples=15)
@given(
    st.integers(1, 4),
    st.integers(1, 12),
    st.sets(st.integers(0, 15), max_size=4),
    st.sampled_from([0, 1e-6, 1e-2, 1]),
)
def test_guesses_may_be_rough_and_lack_modes(pencil, first, count, lacking, noise):
    places = [k for k in range(first - 1, 40) if k not in lacking][:count]
    counted_solve(pencil, Indices(first, first + count - 1), modes(pencil, places, noise))


@pytest.mark.parametrize("fault", ["none", "zero", "repeated", "not finite", "too high", "few"])
def test_useless_guesses_are_survived(pencil, fault):
    good = modes(pencil, range(6))
    is_last_rank = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    guesses = {
        "none": good[:, :0],
        "zero": good * [1, 1, 0, 1, 1, 1],
        "repeated": good[:, [0, 1, 1, 3, 4, 5]],
        "not finite": good * (np.nan if is_last_rank else 1),
        "too high": modes(pencil, range(778, 784)),
        "few": good[:, :2],
    }[fault]
    before = guesses.copy()
    counted_solve(pencil, Indices(1, 6), guesses)
    np.testing.assert_array_equal(guesses, before)


def test_splines_start_from_a_coarser_solve(monkeypatch):
    """The disk's eigenvalues are the squares of the zeros of Bessel functions."""
    exact = np.sort([jn_zeros(abs(m), 2) for m in range(-2, 3)], axis=None)[:6] ** 2
    disk = Problem(parse_domain("disk"))
    lattice, shifts, set_shift = lattice_for(disk.domain, 17), set(), Factor.set_shift

    def recorded(self, shift):
        shifts.add(shift)
        set_shift(self, shift)

    with (
        choice.discretize(disk, lattice, 8, MPI.COMM_WORLD) as coarse,
        choice.discretize(disk, lattice, 12, MPI.COMM_WORLD) as fine,
    ):
        guesses = fine.transferred(coarse, find_eigenpairs(coarse.pencil, Indices(1, 6)).vectors)
        monkeypatch.setattr(Factor, "set_shift", recorded)
        pairs = find_eigenpairs(fine.pencil, Indices(1, 6), "direct", guesses=guesses)
    np.testing.assert_allclose(pairs.values, exact, rtol=1e-8)
    assert pairs.certified
    assert len(shifts) == 1


@pytest.mark.parametrize("tol", [None, 0.1])
@pytest.mark.parametrize("stretch", [1e-3, 1e-5, 1e-7, 1e-8, 1e-11])
def test_a_close_pair_across_an_end_of_the_selection(stretch, tol):
    """A box that is almost square has close pairs, and each guess is half of either mode."""
    spectrum = box_spectrum((1, 1 + stretch), (GRID, GRID))
    with discretize(f"box:1,{1 + stretch!r}", (GRID, GRID)) as disc:
        exact = modes(disc.pencil, range(8))
        mixed = exact + exact[:, [0, 2, 1, 3, 5, 4, 7, 6]] * [0, 1, -1, 0, 1, -1, 1, -1]
        for first, last in [(1, 2), (1, 5), (3, 5), (6, 7)]:
            guesses = mixed[:, first - 1 : last]
            pairs = find_eigenpairs(
                disc.pencil, Indices(first, last), "direct", tol, guesses=guesses
            )
            assert pairs.certified
            assert pairs.indices.tolist() == list(range(first, last + 1))
            expected = spectrum[first - 1 : last]
            np.testing.assert_allclose(pairs.values, expected, rtol=1e-10)
            copies = np.isclose(spectrum, expected[:, None], 1e-9, 0).sum(axis=1)
            assert pairs.multiplicities.tolist() == copies.tolist()
