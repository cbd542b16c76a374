"""The cross-check accepts closed-form spectra, and rejects each way of damaging them."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.linalg.mumps import has_mumps
from parshift.problem.problem import Problem
from parshift.problem.selection import Between, Indices, Nearest
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import FiniteDifferences
from parshift.verify.cross_check import cross_check, require_slepc

from oracles import box_spectrum

pytest.importorskip("slepc4py")

SOLVERS = "parshift.verify.slepc_solvers"


class Box:
    """A box's discrete problem beside its closed-form spectrum."""

    def __init__(self, disc, spectrum):
        self.disc, self.spectrum = disc, spectrum

    def pairs(self, numbers):
        indices = np.array(numbers, dtype=int)
        values = self.spectrum[indices - 1]
        gaps = np.abs(values[:, None] - self.spectrum)
        multiplicities = np.sum(gaps < 1e-13 * np.abs(self.spectrum).max(), axis=1)
        return {"values": values, "indices": indices, "multiplicities": multiplicities}

    def check(self, selection, numbers, tol=None, **damage):
        return cross_check(
            self.disc.pencil, selection, **{**self.pairs(numbers), **damage}, tol=tol
        )

    def accepts(self, selection, numbers):
        agreement = self.check(selection, list(numbers))
        assert agreement.findings == []
        assert agreement.agrees and agreement.max_relative_difference < 1e-9


@contextmanager
def box(nodes, dim=2, side=1.0, potential=0.0, density=1.0):
    text = f"interval:0,{side}" if dim == 1 else "box:" + ",".join([str(side)] * dim)
    problem = Problem(
        parse_domain(text, None),
        potential=lambda x, *_: np.full_like(x, potential),
        density=lambda x, *_: np.full_like(x, density),
    )
    spectrum = (box_spectrum([side] * dim, [nodes] * dim) + potential) / density
    with FiniteDifferences(
        problem, lattice_for(problem.domain, grid=nodes), MPI.COMM_WORLD
    ) as disc:
        yield Box(disc, spectrum)


@pytest.fixture(params=["slicing", "iterative"])
def method(request, monkeypatch):
    """Make each SLEPc set-up check the same small problems."""
    if request.param == "slicing" and not has_mumps():
        pytest.skip("needs MUMPS")
    monkeypatch.setattr(f"{SOLVERS}.factorization_fits", lambda _: request.param == "slicing")
    return request.param


@pytest.fixture
def square(method):
    """Its spectrum starts: single, double, single, double, double, double, single."""
    with box(23) as result:
        yield result


@pytest.mark.collective
def test_accepts_selections_that_cut_a_double_eigenvalue(square):
    square.accepts(Indices(1, 2), [1, 2])
    square.accepts(Indices(3, 5), [3, 4, 5])
    square.accepts(Nearest(square.spectrum[1]), [2])


def test_accepts_ends_on_eigenvalues_and_empty_intervals(square):
    square.accepts(Between(square.spectrum[1], square.spectrum[3]), [2, 3, 4])
    square.accepts(Between(25, 30), [])
    square.accepts(Between(-1e300, -5), [])


def test_accepts_shifts_far_outside_the_spectrum(square):
    square.accepts(Nearest(-1e300), [1])
    square.accepts(Nearest(1e300), [square.spectrum.size])


def test_a_tie_goes_to_the_lower_eigenvalue(square):
    tie = Nearest(square.spectrum[:2].mean())
    square.accepts(tie, [1])
    assert not square.check(tie, [2]).agrees


@pytest.mark.collective
def test_measures_a_wrong_value(square):
    values = square.spectrum[:3] * [1 + 1e-8, 1, 1]
    agreement = square.check(Indices(1, 3), [1, 2, 3], values=values)
    assert not agreement.agrees
    assert agreement.max_relative_difference == pytest.approx(1e-8, rel=1e-3)
    assert square.check(Indices(1, 3), [1, 2, 3], values=values, tol=1e-3).agrees


@pytest.mark.parametrize(
    ("selection", "numbers", "damage"),
    [
        pytest.param(Indices(1, 3), [1, 2, 4], {"indices": [1, 2, 3]}, id="skipped"),
        pytest.param(Indices(1, 2), [1, 1], {"indices": [1, 2]}, id="doubled"),
        pytest.param(Indices(1, 3), [1, 2], {}, id="too few"),
        pytest.param(Indices(1, 1), [4], {"indices": [1]}, id="not the lowest"),
        pytest.param(Nearest(70), [2], {}, id="not the nearest"),
        pytest.param(Nearest(70), [4], {"indices": [5]}, id="index"),
        pytest.param(Nearest(50), [2], {"multiplicities": [1]}, id="multiplicity"),
        pytest.param(Between(0, 60), [1, 2], {}, id="missing from interval"),
        pytest.param(Between(0, 60), [], {}, id="interval not empty"),
        pytest.param(Between(0, 40), [1, 2], {}, id="outside interval"),
        pytest.param(Indices(1, 1), [1], {"values": [np.nan]}, id="nan"),
    ],
)
def test_rejects(square, selection, numbers, damage):
    agreement = square.check(selection, numbers, **damage)
    assert not agreement.agrees
    assert agreement.findings and np.isfinite(agreement.max_relative_difference)


def test_rejects_a_wild_value(square):
    assert not square.check(Indices(1, 2), [1, 2], values=[square.spectrum[0], 1e30]).agrees


def test_only_slicing_can_check_an_index_high_in_the_spectrum(square, method):
    selection = Nearest(square.spectrum[60])
    right, wrong = (square.check(selection, [61], indices=[index]) for index in (61, 70))
    assert right.agrees
    assert wrong.agrees == (method == "iterative")
    assert ["indices were not checked" in text for text in wrong.warnings] == (
        [True] if method == "iterative" else []
    )


@pytest.mark.parametrize(
    ("lacking", "reason"), [("has_mumps", "no MUMPS"), ("factorization_fits", "would not fit")]
)
def test_only_the_iteration_runs_without_a_factorisation(monkeypatch, lacking, reason):
    monkeypatch.setattr(f"{SOLVERS}.has_mumps", lambda: True)
    monkeypatch.setattr(f"{SOLVERS}.{lacking}", lambda *_: False)
    monkeypatch.setattr(f"{SOLVERS}._count_below", lambda *_: pytest.fail("it factored"))
    with box(23) as square:
        right, skipped = (square.check(Indices(1, 2), numbers) for numbers in ([1, 2], [1, 4]))
    assert right.agrees and not skipped.agrees
    assert reason in right.warnings[0]


@pytest.mark.parametrize("side", [1e-9, 1e9])
def test_length_scale_does_not_matter(method, side):
    with box(17, side=side) as square:
        square.accepts(Indices(1, 3), [1, 2, 3])
        assert not square.check(Indices(1, 1), [1], values=square.spectrum[:1] * 1.000001).agrees


def test_zero_and_negative_eigenvalues_with_a_density(method):
    with box(17, potential=-box_spectrum([1, 1], [17, 17])[1], density=3.0) as square:
        square.accepts(Indices(1, 4), [1, 2, 3, 4])
        square.accepts(Nearest(0.0, 2), [2, 3])


def test_a_large_constant_potential(method):
    with box(17, potential=1e7) as square:
        square.accepts(Indices(1, 3), [1, 2, 3])


@pytest.mark.parametrize("nodes", [7, 17])
def test_a_hard_wall_leaves_the_check_sharp(method, nodes):
    domain = parse_domain("square", None)
    problem = Problem(domain, potential=lambda x, y: np.where(x > 0.499, 1e25, 0.0))
    with FiniteDifferences(problem, lattice_for(domain, grid=nodes), MPI.COMM_WORLD) as disc:
        half = Box(disc, box_spectrum([0.5, 1], [nodes // 2 + 1, nodes]))
        half.accepts(Indices(1, 3), [1, 2, 3])
        assert not half.check(Indices(1, 1), [1], values=half.spectrum[:1] * 1.000001).agrees


def test_high_multiplicity(method):
    with box(17) as square:  # 4/h^2 is an eigenvalue 15 times
        square.accepts(Nearest(1024.0, 2), [106, 107])


@pytest.mark.collective
@pytest.mark.parametrize(("nodes", "dim"), [(3, 1), (4, 1), (3, 3), (9, 2)])
def test_whole_spectrum_of_a_tiny_problem(method, nodes, dim):
    with box(nodes, dim) as whole:
        whole.accepts(Between(0, 1e300), range(1, whole.spectrum.size + 1))


@pytest.mark.skipif(not has_mumps(), reason="needs MUMPS")
def test_whole_spectrum_by_slicing():
    with box(23) as whole:
        whole.accepts(Between(0, 1e300), range(1, whole.spectrum.size + 1))


@settings(max_examples=15)
@given(first=st.integers(1, 24), count=st.integers(1, 4), data=st.data())
def test_any_damaged_value_is_caught(first, count, data):
    numbers = list(range(first, first + count))
    with box(5, dim=3) as cube:
        selection = Indices(first, numbers[-1])
        cube.accepts(selection, numbers)
        values = cube.pairs(numbers)["values"]
        values[data.draw(st.integers(0, count - 1))] *= 1 + 10 ** data.draw(st.floats(-8.5, 1))
        assert not cube.check(selection, numbers, values=values).agrees


def test_says_how_to_get_slepc(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py.SLEPc", None)
    with pytest.raises(InputError, match="python3-slepc4py-real"):
        require_slepc(MPI.COMM_WORLD)
