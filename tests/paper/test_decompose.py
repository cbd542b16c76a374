"""`decompose` against closed forms and against dense LAPACK."""

import json
from itertools import pairwise

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import parshift
from parshift import ConvergenceError, InputError, decompose

from pencils import discretize, whole_pencil

PI = np.pi


def box_eigenvalue(nodes, *modes):
    """The eigenvalue of a product of sines on a unit box."""
    return sum(4 * (nodes - 1) ** 2 * np.sin(k * PI / 2 / (nodes - 1)) ** 2 for k in modes)


def dense_terms(domain, grid, function, **coefficients):
    """Rows of eigenvalue, multiplicity, coefficient and its rounding, for the terms present."""
    with discretize(domain, grid, comm=MPI.COMM_SELF, **coefficients) as disc:
        stiffness, mass = whole_pencil(disc.pencil)
        samples = function(*disc.lattice.points(disc.pencil.node_indices)) * np.sqrt(
            disc.lattice.cell_volume
        )
    values, vectors = scipy.linalg.eigh(stiffness.toarray(), np.diag(mass))
    weights = vectors.T @ (mass * samples)
    edges = [0, *np.flatnonzero(np.diff(values) > 1e-9 * np.abs(values[1:])) + 1, len(values)]
    rows = np.array([(values[a], b - a, np.linalg.norm(weights[a:b])) for a, b in pairwise(edges)])
    # LAPACK mixes a neighbour's eigenvector into each one, by about eps ||A|| / gap.
    gaps = np.diff(rows[:, 0], prepend=-np.inf, append=np.inf)
    mixing = np.finfo(float).eps * np.abs(values).max() / np.minimum(gaps[:-1], gaps[1:])
    rounding = 100 * np.linalg.norm(weights) * (mixing + np.finfo(float).eps)
    return np.column_stack([rows, rounding])[rows[:, 2] > rounding]


def test_the_constant_on_the_square_has_its_fourier_series():
    result = decompose("square", grid=201, function=1, below=180)
    np.testing.assert_allclose(result.eigenvalues / PI**2, [2, 10, 18], rtol=2e-4)
    assert result.multiplicities.tolist() == [1, 2, 1]
    np.testing.assert_allclose(result.coefficients * PI**2, [8, 8 * 2**0.5 / 3, 8 / 9], rtol=4e-4)
    assert result.norm == pytest.approx(199 / 200, rel=1e-12)


@pytest.mark.parametrize(
    ("domain", "grid", "function", "coefficients"),
    [
        ("square", 19, lambda x, y: np.exp(x + 2 * y * x), {}),
        ("cube", 8, lambda x, y, z: 1 + 0 * x, {}),
        ("disk", 16, lambda x, y: x, {}),
        ("lshape", 15, lambda x, y: x + y, {"potential": "-200", "density": "2 + x*y"}),
        ("interval", 3, lambda x: x, {}),
    ],
)
def test_no_eigenspace_of_a_whole_spectrum_is_missed_split_or_invented(
    domain, grid, function, coefficients
):
    result = decompose(domain, grid=grid, function=function, below=1e9, **coefficients)
    values, multiplicities, sizes, rounding = dense_terms(domain, grid, function, **coefficients).T
    np.testing.assert_allclose(result.eigenvalues, values, rtol=1e-9)
    assert result.multiplicities.tolist() == multiplicities.tolist()
    np.testing.assert_array_less(np.abs(result.coefficients - sizes), 1e-9 + rounding)
    assert result.captured == pytest.approx(1, abs=1e-10)
    assert np.abs(result.remainder()).max() < 1e-8


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_tiny_term_survives_and_absent_ones_do_not(solver):
    function = "sin(pi*x)*sin(pi*y) + 1e-8*sin(2*pi*x)*sin(3*pi*y)"
    result = decompose("square", grid=129, function=function, below=200, solver=solver)
    np.testing.assert_allclose(
        result.eigenvalues, [box_eigenvalue(129, 1, 1), box_eigenvalue(129, 2, 3)], rtol=1e-9
    )
    np.testing.assert_allclose(result.coefficients, [0.5, 0.5e-8], rtol=1e-3)


@pytest.mark.parametrize(("function", "count"), [("1", 1), ("1 + 1e-4*x", 2)])
def test_the_odd_mode_of_a_double_well_needs_an_odd_part(function, count):
    well = {"grid": 801, "potential": "130*(x*x - 1)**2", "below": 35}
    assert (
        decompose("interval:-2,2", function=function, **well).multiplicities.tolist() == [1] * count
    )


def test_the_constant_on_the_radial_disk_has_its_fourier_bessel_series():
    zeros = scipy.special.jn_zeros(0, 5)
    result = decompose("radial:2", grid=1025, function=1, below=300)
    np.testing.assert_allclose(result.eigenvalues, zeros**2, rtol=1e-4)
    np.testing.assert_allclose(result.coefficients, 2 * PI**0.5 / zeros, rtol=1e-4)


@settings(max_examples=15)
@given(
    modes=st.sets(st.integers(1, 79), min_size=1, max_size=4),
    shifts=st.lists(st.floats(-1e3, 3e4), min_size=1, max_size=3),
)
def test_each_shift_reaches_the_nearest_mode_present(modes, shifts):
    function = " + ".join(f"sin({k}*pi*x)" for k in modes)
    result = decompose("interval", grid=81, function=function, shifts=shifts)
    values = np.array([box_eigenvalue(81, k) for k in sorted(modes)])
    reached = {values[np.argmin(np.abs(values - shift))] for shift in shifts}
    np.testing.assert_allclose(result.eigenvalues, sorted(reached), rtol=1e-9)
    np.testing.assert_allclose(result.coefficients, 0.5**0.5, rtol=1e-9)


def test_a_tie_goes_to_the_lower_eigenspace_and_below_includes_its_end():
    low, high = box_eigenvalue(41, 1), box_eigenvalue(41, 3)
    tie = decompose("interval", grid=41, function=1, shifts=[(low + high) / 2])
    np.testing.assert_allclose(tie.eigenvalues, [low])
    closed = decompose("interval", grid=41, function=1, below=high)
    np.testing.assert_allclose(closed.eigenvalues, [low, high])


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99, 1])
def test_capture_stops_at_the_first_term_that_reaches_the_share(share):
    odd = np.arange(1, 40, 2)
    shares = np.cumsum(2 / np.tan(odd * PI / 80) ** 2) / (40 * 39)
    count = np.searchsorted(shares, share - 1e-12) + 1
    result = decompose("interval", grid=41, function=1, capture=share)
    np.testing.assert_allclose(result.eigenvalues, box_eigenvalue(41, odd[:count]), rtol=1e-9)
    assert result.captured == pytest.approx(shares[count - 1], rel=1e-10)


def test_capturing_everything_on_a_large_grid_is_refused_unless_few_terms_do_it():
    with pytest.raises(ConvergenceError, match="smaller share"):
        decompose("square", grid=129, function=1, capture=1)
    result = decompose("square", grid=129, function="sin(pi*x)*sin(2*pi*y)", capture=1)
    assert result.multiplicities.tolist() == [2]


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_size_of_the_function_does_not_matter(size):
    result = decompose("interval", grid=21, function=f"{size}*sin(pi*x)", below=500)
    np.testing.assert_allclose(result.coefficients, [size * 0.5**0.5])


@pytest.mark.collective
def test_a_file_sets_the_grid_and_the_parts_add_up_to_it(shared_tmp):
    x, y = np.meshgrid(np.linspace(-1, 1, 13), np.linspace(-1, 1, 9))
    inside = (np.maximum(abs(x), abs(y)) < 0.999) & (np.minimum(x, y) < -0.001)
    values = np.where(inside, 1 + x + y**2, np.nan)
    if MPI.COMM_WORLD.rank == 0:
        np.save(shared_tmp / "u.npy", np.asfortranarray(values).astype(">f8", order="F"))
    MPI.COMM_WORLD.Barrier()
    computed = decompose("lshape", function=shared_tmp / "u.npy", below=22)
    computed.save(shared_tmp / "u.h5")
    terms = dense_terms("lshape", (13, 9), lambda x, y: 1 + x + y**2)[:3]
    for result in (computed, parshift.load(shared_tmp / "u.h5")):
        assert result.grid == (13, 9)
        np.testing.assert_allclose(result.coefficients, terms[:, 2], rtol=1e-8)
        whole = result.partial_sum() + result.remainder()
        np.testing.assert_allclose(whole, np.nan_to_num(values), atol=1e-12)
        assert np.linalg.norm(result.projection(1)) / 24**0.5 == pytest.approx(terms[1, 2])
        np.testing.assert_array_equal(result.partial_sum(1), result.projection(0))
        with pytest.raises(InputError, match="from 0 to 3"):
            result.partial_sum(4)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"function": 0}, "zero at every node"),
        ({"function": "sqrt(y - 0.2)"}, "function is nan at x = "),
        ({"function": np.ones((9, 8))}, r"\(ny, nx\) = \(9, 9\)"),
        ({"function": np.ones(9), "grid": None}, r"2D domain needs \(ny, nx\)"),
        ({"function": np.ones((9, 9), complex)}, "real numbers"),
        ({"function": np.ma.masked_all((9, 9))}, "function is nan"),
        ({"function": "missing.npy"}, "cannot read"),
        ({"capture": 0.5}, "exactly one"),
        ({"below": None}, "exactly one"),
        ({"below": None, "capture": 95}, "at most 1"),
        ({"below": None, "shifts": []}, "at least one"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises(InputError, match=message):
        decompose("square", **{"grid": 9, "function": 1, "below": 50, **keywords})


def test_pickled_and_truncated_files_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.full(9, None))
    np.save(tmp_path / "short.npy", np.ones(9))
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-8])
    for name in ("objects.npy", "short.npy"):
        with pytest.raises(InputError, match="not a whole array of numbers"):
            decompose("interval", function=tmp_path / name, below=50)


@pytest.mark.parametrize(("flags", "count"), [(("--shifts", -5, 30, 90), 2), (("--below", 1), 0)])
def test_show_repeats_the_command(parshift_cli, tmp_path, flags, count):
    path = tmp_path / "one.h5"
    words = ["decompose", "square", "--grid", 21, "--function", 1, *flags]
    run = parshift_cli(*words, "--json", "-o", path)
    assert run.returncode == 0, run.stderr
    assert len(json.loads(run.stdout)["terms"]) == count
    assert parshift_cli("show", path, "--json").stdout == run.stdout
    assert parshift_cli("check", path).returncode == 0
    with h5py.File(path) as file:
        whole = file["projections"][:].sum(axis=0) + file["remainder"][0]
        np.testing.assert_allclose(whole, file["inside"][:], atol=1e-12)
