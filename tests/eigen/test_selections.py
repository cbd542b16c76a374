"""Every selection with either solver, against the closed form on boxes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import parshift
from parshift.eigen.find import as_indices, find_eigenpairs
from parshift.eigen.slicing.plan import join_slices
from parshift.errors import ConvergenceError, InputError
from parshift.problem.selection import Between, Indices, Nearest

from oracles import box_spectrum
from pencils import assert_pairs, discretize, petsc_options, reference_spectrum, whole_pencil

pytestmark = pytest.mark.collective

BOXES = {
    "interval": ((1,), (402,)),
    "square": ((1, 1), (68, 68)),
    "box:1,0.7": ((1, 0.7), (90, 47)),
    "cube": ((1, 1, 1), (30, 30, 30)),
}


def selections(spectrum):
    """Each selection with the indices that it must give."""
    within = np.flatnonzero(np.isclose(spectrum, spectrum[1], rtol=1e-9))
    ends = np.flatnonzero((spectrum >= spectrum[1] - 1e-7) & (spectrum <= spectrum[4] + 1e-7))
    return {
        "lowest": (Indices(1, 5), range(1, 6)),
        "index": (Indices(3, 4), [3, 4]),
        "between": (Between(spectrum[1], spectrum[4]), ends + 1),
        "empty": (Between(spectrum[0] + 1, spectrum[1] - 1), []),
        "shift": (Nearest(spectrum[1] + 0.1), [2]),
        "tie": (Nearest((spectrum[0] + spectrum[1]) / 2), [1]),
        "count": (Nearest(spectrum[1] - 1, len(within) + 1), None),
        "negative": (Nearest(-1e6, 2), [1, 2]),
    }


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("name", BOXES)
def test_boxes_match_the_closed_form(name, solver):
    lengths, shape = BOXES[name]
    if solver == "direct":
        shape = tuple(count // 3 for count in shape)
    spectrum = box_spectrum(lengths, shape)
    with discretize(name, shape) as disc:
        for selection, indices in selections(spectrum).values():
            pairs = find_eigenpairs(disc.pencil, selection, solver)
            assert (pairs.solver, pairs.certified) == (solver, solver == "direct")
            if indices is None:
                nearest = np.argsort(abs(spectrum - selection.shift))[: selection.count]
                np.testing.assert_allclose(pairs.values, np.sort(spectrum[nearest]), rtol=1e-9)
            assert_pairs(
                disc.pencil, pairs, spectrum, pairs.indices if indices is None else indices
            )


@pytest.mark.parametrize(
    ("name", "lengths", "shape", "selection", "indices"),
    [
        ("square", (1, 1), (9, 9), Nearest(256, 7), range(22, 29)),
        ("interval:0,5", (5,), (6,), Nearest(2), [2]),
        ("interval", (1,), (4,), Indices(1, 2), [1, 2]),
        ("interval", (1,), (3,), Nearest(1e300), [1]),
        ("square", (1, 1), (33, 33), Between(4096, 4096), range(466, 497)),
        ("square", (1, 1), (33, 33), Indices(961, 961), [961]),
        ("square", (1, 1), (19, 19), Between(-1e300, 1e300), range(1, 290)),
        ("box:1,0.001", (1, 0.001), (200, 6), Indices(1, 4), range(1, 5)),
        ("box:1e-7,1e-7", (1e-7, 1e-7), (12, 12), Indices(2, 4), [2, 3, 4]),
        ("interval", (1,), (100_001,), Indices(40, 41), [40, 41]),
    ],
)
def test_awkward_requests(name, lengths, shape, selection, indices):
    with discretize(name, shape) as disc:
        pairs = find_eigenpairs(disc.pencil, selection)
        assert_pairs(disc.pencil, pairs, box_spectrum(lengths, shape), indices)


@settings(max_examples=15)
@given(
    st.sampled_from(["lshape", "disk", "gww1", "annulus:0.3,1", "slit", "polygon:5"]),
    st.integers(9, 20),
    st.floats(0, 1),
    st.integers(1, 9),
)
def test_any_shift_gives_its_nearest_pairs(name, grid, share, count):
    with discretize(name, grid, density="2 + sin(3*x)", potential="20*y") as disc:
        spectrum = reference_spectrum(disc.pencil)
        shift, count = 1.1 * share * spectrum[-1], min(count, len(spectrum))
        pairs = find_eigenpairs(disc.pencil, Nearest(shift, count))
        nearest = np.sort(np.argsort(abs(spectrum - shift))[:count])
        np.testing.assert_allclose(pairs.values, spectrum[nearest], rtol=1e-9)
        assert_pairs(disc.pencil, pairs, spectrum, pairs.indices)


def test_both_solvers_give_the_same_basis_of_a_multiple_eigenvalue():
    with discretize("square", 70) as disc:
        direct, multigrid = (
            find_eigenpairs(disc.pencil, Indices(1, 3), solver).vectors
            for solver in ("direct", "multigrid")
        )
        np.testing.assert_allclose(disc.pencil.gram(direct, multigrid), np.eye(3), atol=1e-5)
        assert (direct[:, 0] > 0).all()


def test_more_pairs_than_unknowns_is_bad_input():
    with discretize("interval", 4) as disc, pytest.raises(InputError, match="only 2 unk"):
        find_eigenpairs(disc.pencil, Indices(1, 3))


@pytest.mark.parametrize("package", ["mumps", "petsc"])
def test_any_selection_resolves_to_indices(package):
    spectrum = box_spectrum((1, 1), (20, 20))
    expected = {
        Indices(3, 4): (3, 4),
        Between(spectrum[1], spectrum[4]): (2, 6),
        Between(spectrum[3] + 1, spectrum[4] - 1): (5, 4),
        Between(-9, -1): (1, 0),
        Between(1e9, 1e300): (325, 324),
        Nearest((spectrum[0] + spectrum[1]) / 2): (1, 1),
        Nearest(spectrum[3] - 1, 3): (4, 6),
        Nearest(-1e6, 20): (1, 20),
    }
    with petsc_options(pc_factor_mat_solver_type=package), discretize("square", 20) as disc:
        for selection, ends in expected.items():
            assert as_indices(disc.pencil, selection) == Indices(*ends)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_tolerances_are_met_or_refused(solver):
    with discretize("disk", 60) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 3), solver, tol=1e-11)
        assert (
            disc.pencil.residual_norms(pairs.vectors, pairs.values) < 1e-11 * pairs.values
        ).all()
        with pytest.raises(ConvergenceError, match="rounding"):
            find_eigenpairs(disc.pencil, Indices(1, 3), solver, tol=1e-19)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_guesses_of_other_modes_do_not_mislead(solver):
    with discretize("square", 66) as disc:
        guesses = find_eigenpairs(disc.pencil, Indices(1, 1)).vectors
        pairs = find_eigenpairs(disc.pencil, Indices(1, 6), solver, guesses=guesses)
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (66, 66)), range(1, 7))


def test_slices_with_a_gap_between_them_are_refused():
    with discretize("interval", 12) as disc:
        parts = [find_eigenpairs(disc.pencil, Indices(first, first + 1)) for first in (1, 3, 4)]
    assert join_slices(parts[:2]).indices.tolist() == [1, 2, 3, 4]
    for broken in (parts[::2], parts[1:]):
        with pytest.raises(ConvergenceError, match="common end"):
            join_slices(broken)


@pytest.mark.parametrize(
    ("shift", "count"),
    [(-50, 150), (900, 151), (2345.6, 170), (3600, 201), (7100, 150), (1e9, 161)],
)
def test_many_pairs_near_a_shift_are_sliced_by_index(shift, count):
    """The square's double eigenvalues straddle the ends, and 29 eigenvalues are equal to 3600."""
    spectrum = box_spectrum((1, 1), (31, 31))
    with discretize("square", 31) as disc:
        found = as_indices(disc.pencil, Nearest(shift, count))
    assert found.last - found.first + 1 == count
    distances = np.abs(spectrum - shift)
    chosen = np.sort(distances[found.first - 1 : found.last])
    np.testing.assert_allclose(chosen, np.sort(distances)[:count], rtol=1e-12)


def test_modes_below_a_hard_wall_keep_their_digits_in_a_slice_with_those_above():
    with discretize("disk", 34, potential="where(x > 0.6, 1e12, 0)") as disc:
        matrix = whole_pencil(disc.pencil)[0].toarray()
        # The shift lies in the gap between the two bands, so the slice reaches into both.
        pairs = find_eigenpairs(disc.pencil, Nearest(18227, 12), "direct")
    # The wall's nodes are left out of the reference. They move these values by about 1e-11.
    is_free = np.diag(matrix) < 1e9
    expected = np.linalg.eigvalsh(matrix[is_free][:, is_free])[-12:]
    np.testing.assert_allclose(pairs.values, expected, rtol=1e-10)
    assert pairs.multiplicities.tolist() == [2] * 6 + [6] * 6


@pytest.mark.parametrize("centre", [0.33, 0.4])
@pytest.mark.parametrize(("order", "grid"), [(12, 4), (12, 5), (14, 6), (16, 4), (16, 5)])
def test_a_basis_that_uses_up_a_nearly_singular_mass_matrix(order, grid, centre):
    """A few splines on a ring, some of them in a thin layer. Its transfer matrix has trace 2."""

    def trace_less_two(value):
        outer, inner = 0.98 * np.sqrt(value), 0.02 * np.sqrt(value / 3)
        mixed = (3**0.5 + 3**-0.5) * np.sin(outer) * np.sin(inner)
        return 2 * np.cos(outer) * np.cos(inner) - mixed - 2

    layer = f"where(abs(x-{centre})<0.01,3,1)"
    found = parshift.solve(
        "interval", periodic="x", diffusion=layer, order=order, grid=grid, lowest=2
    )
    np.testing.assert_allclose(found.eigenvalues, [0, brentq(trace_less_two, 39, 40)], atol=1e-4)


def test_a_solve_survives_a_failure_of_divide_and_conquer(monkeypatch):
    """LAPACK's has failed on a Lanczos matrix of the ball, whose eigenvalues form clusters."""

    def failing(*_, **__):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    monkeypatch.setattr(np.linalg, "eigh", failing)
    spectrum = parshift.solve("square", grid=17, lowest=6)
    assert spectrum.eigenvalues == pytest.approx(box_spectrum((1, 1), (17, 17))[:6], rel=1e-9)
