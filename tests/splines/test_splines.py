"""`--order`: the spline pencil on a grid that the user gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.interpolate import BSpline
from scipy.special import j0, j1, jn_zeros

import parshift
from benchmarks import shapes
from benchmarks.calibration import exact
from parshift.eigen.find import find_eigenpairs
from parshift.geometry.grids import lattice_for
from parshift.linalg.sparse import kernels
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.splines.basis import splines
from parshift.splines.mesh import Mesh
from parshift.splines.scheme import Splines
from parshift.splines.spec import SplineSpec, trace

from oracles import assert_within_bars

DISK = np.sort(exact.disk(20))[:20]


@pytest.mark.parametrize("degree", [2, 5, 8])
def test_the_basis_is_scipys(degree):
    points = np.linspace(0, 1, 7)
    expected = BSpline(np.arange(-degree, degree + 2.0), np.eye(degree + 1), degree)
    for derivative, values in enumerate(splines(degree, points, 0, 1, 2)):
        np.testing.assert_allclose(values, expected(points, derivative), atol=1e-14)


@pytest.mark.parametrize("order", [4, 6, 8, 10])
def test_the_disk_converges_at_the_order(order):
    coarse, fine = (
        np.abs(parshift.solve("disk", grid=grid, order=order, lowest=20).eigenvalues / DISK - 1)
        for grid in (21, 41)
    )
    assert order - 0.5 < np.log2(coarse.max() / fine.max()) < order + 1.5


@settings(max_examples=15)
@given(
    sliver=st.sampled_from([0, 1e-15, 1e-12, 1e-9, 1e-5, -1e-9]),
    order=st.sampled_from([6, 10, 16]),
    grid=st.integers(12, 19),
)
def test_slivers_add_and_lose_no_eigenvalue(sliver, order, grid):
    square = parshift.Polygon(shapes.placed(shapes.rectangle(1, 1), sliver, (0, 0)))
    result = parshift.solve(square, grid=grid, order=order, lowest=6)
    np.testing.assert_allclose(result.eigenvalues, np.sort(exact.box(1, 1))[:6], rtol=3e-5)
    assert result.certified


@pytest.mark.collective
@pytest.mark.parametrize("seed", range(3))
def test_any_refined_mesh_keeps_the_accuracy(seed):
    """A fault in the truncation or in the ranks' halos would break the splines' continuity."""
    domain, random = parshift.Polygon(shapes.EQUILATERAL), np.random.default_rng(seed)
    lattice = lattice_for(domain, grid=13)
    marked = [random.integers(0, 10 << level, (4, 2)) for level in range(4)]
    mesh = Mesh(lattice).with_refined([Mesh(lattice).dilated(cells, 3) for cells in marked])
    spec = SplineSpec(trace(Problem(domain), MPI.COMM_WORLD), mesh, 4)
    with Splines(Problem(domain), lattice, spec, MPI.COMM_WORLD) as disc:
        values = find_eigenpairs(disc.pencil, Indices(1, 3)).values
    np.testing.assert_allclose(values, np.sort(exact.equilateral(1))[:3], rtol=1e-7)


def test_a_thin_wall_separates_two_rooms():
    wall = [(0.53, 0), (0.53, 1)]
    rooms = parshift.Polygon(shapes.rectangle(1, 1), slits=[wall])
    expected = np.sort(exact.box(0.53, 1) + exact.box(0.47, 1))[:4]
    result = parshift.solve(rooms, grid=15, order=10, lowest=4)
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-7)


@pytest.mark.collective
def test_node_values_are_those_of_the_eigenfunction():
    result = parshift.solve("disk", grid=21, order=10, lowest=1)
    root, radii = jn_zeros(0, 1)[0], np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 21)] * 2))
    expected = (radii < 1) * j0(root * radii) / (np.sqrt(np.pi) * j1(root))
    np.testing.assert_allclose(result.eigenfunction(0), expected, atol=1e-7)


@pytest.mark.collective
def test_iterate_and_decompose_take_an_order():
    run = parshift.iterate("disk", grid=17, order=10, shift=25, keep_symmetry=True)
    assert run.eigenvalue == pytest.approx(DISK[5], rel=1e-7)
    series = parshift.decompose("disk", function=1, grid=21, order=10, below=80)
    roots = jn_zeros(0, 3)
    np.testing.assert_allclose(series.eigenvalues, roots**2, rtol=1e-6)
    np.testing.assert_allclose(series.coefficients, 2 * np.sqrt(np.pi) / roots, rtol=1e-6)


def test_refine_observes_the_order():
    result = parshift.refine("disk", lowest=3, grids=[9, 13, 17, 25], order=8)
    assert_within_bars(result, DISK[:3], 1e-7)
    assert result.orders == pytest.approx(8, abs=1.5)


def test_splines_need_no_compiler(monkeypatch):
    monkeypatch.setattr(kernels, "compiled", None)
    monkeypatch.setattr("parshift.splines.labels.kernels.compiled", None)
    monkeypatch.setattr("parshift.splines.kernels.compiled", None)
    result = parshift.solve("lshape", lowest=1, accuracy=1e-5)
    assert_within_bars(result, [9.6397238440219], 1e-5)


def test_splines_need_no_mumps(parshift_cli):
    flags = "solve disk --lowest 1 --accuracy 1e-8 -- -pc_factor_mat_solver_type petsc"
    run = parshift_cli(*flags.split())
    assert run.returncode == 0 and "not certified" in run.stdout
    assert float(run.stdout.splitlines()[-1].split()[1]) == pytest.approx(DISK[0], rel=1e-8)
    assert parshift_cli(*flags.replace("--lowest 1", "--certify").split()).returncode == 2


def test_a_grid_that_misses_a_corner_is_warned_of():
    assert "--accuracy" in parshift.solve("slit", grid=8, order=4, lowest=1).warnings[0]


@pytest.mark.parametrize("scheme", [{"order": 6}, {"accuracy": 1e-3}])
def test_multigrid_hands_splines_to_the_direct_solver(scheme):
    result = parshift.solve("interval", solver="multigrid", **scheme)
    assert result.solver == "direct" and "instead of multigrid" in result.warnings[0]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"order": 3}, "one of 2, 4"),
        ({"order": 18}, "one of 2, 4"),
        ({"order": 2, "accuracy": 1e-3}, "order 4 or more"),
        ({"accuracy": 1}, "below 1"),
        ({"order": 4, "grid": 5, "lowest": 200}, "grid"),
        ({"accuracy": 1e-3, "density": "x"}, "must be positive"),
    ],
)
def test_bad_requests(keywords, cause):
    with pytest.raises(parshift.InputError, match=cause):
        parshift.solve("disk", **keywords)
