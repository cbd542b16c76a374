"""The compiled assembly and indicator, against closed forms and against their NumPy twins."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.interpolate import BSpline

import parshift
from parshift.eigen.find import find_eigenpairs
from parshift.linalg.sparse import kernels as sparse_kernels
from parshift.problem.selection import Indices
from parshift.splines import assembly, kernels
from parshift.splines.error_bars import error_bars, indicators
from parshift.splines.mesh import cells_at
from parshift.splines.scheme import Splines

pytestmark = pytest.mark.skipif(kernels.compiled is None, reason="the kernels were not compiled")


def splines_for(domain, degree, levels=0, **keywords):
    """Those that `solve` would build, and refined so often around one point."""

    class FoundError(Exception):
        pass

    def stop(self, problem, lattice, spec, comm):
        raise FoundError(problem, lattice, spec)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(FoundError) as found:
        patch.setattr(Splines, "__init__", stop)
        parshift.solve(domain, lowest=1, order=2 * degree, **keywords)
    problem, lattice, spec = found.value.args
    point = 0.43 * np.array(spec.mesh.shape)[:, None]
    point[spec.mesh.dim :] = 0
    marked = [spec.mesh.dilated(cells_at(point, level), 1) for level in range(levels)]
    return Splines(
        problem, lattice, replace(spec, mesh=spec.mesh.with_refined(marked)), MPI.COMM_SELF
    )


def matrices(pencil):
    counts, columns, *values = pencil.rows()
    starts = np.r_[0, np.cumsum(counts)]
    return [scipy.sparse.csr_matrix((each, columns, starts)) for each in values]


def assert_twins_agree(domain, degree, modes=3, **keywords):
    found = []
    for library in (kernels.compiled, None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(kernels, "compiled", library)
            patch.setattr(sparse_kernels, "compiled", library and sparse_kernels.compiled)
            with splines_for(domain, degree, **keywords) as splines:
                pencil = splines.pencil
                block = pencil.noise(range(modes)).T / pencil.scale[:, None]
                squares = indicators(pencil, 5.0 * np.arange(modes), block)
                found.append((pencil.rows(), pencil.row_magnitudes(), squares))
    (rows, magnitudes, squares), (twin_rows, twin_magnitudes, twin_squares) = found
    np.testing.assert_array_equal(rows.counts, twin_rows.counts)
    np.testing.assert_array_equal(rows.columns, twin_rows.columns)
    for values, twin in zip(rows[2:], twin_rows[2:], strict=True):
        np.testing.assert_allclose(values, twin, rtol=0, atol=1e-12 * np.abs(twin).max())
    np.testing.assert_allclose(magnitudes, twin_magnitudes, rtol=1e-11)
    np.testing.assert_allclose(squares, twin_squares, rtol=1e-8, atol=1e-12 * squares.max())


@pytest.mark.parametrize(
    ("domain", "degree", "keywords"),
    [
        ("radial:3,5", 8, {"potential": "-2/r", "grid": 300, "levels": 3}),
        ("interval", 3, {"periodic": "x", "grid": 3, "diffusion": "where(x < 0.5, 4, 1)"}),
        ("slit", 5, {"grid": 9, "levels": 2, "modes": 11}),
        ("disk", 2, {"grid": 41, "robin": "1 + x", "density": "2 + max(y, 0)"}),
        ("square", 4, {"grid": 5, "diffusion": "where(x < 0.5, 3, 1 + y)"}),
        ("square", 7, {"grid": 4, "periodic": "x,y", "potential": "cos(2*pi*x)"}),
        ("ball", 2, {"grid": 11, "levels": 2, "neumann": "z > 0.2"}),
        ("ball", 3, {"grid": 5, "diffusion": "where(r < 0.6, 5, 1 + x^2)", "modes": 9}),
        ("box:1,1,1", 2, {"grid": 4, "periodic": "z", "potential": "9*x"}),
        ("box:1,1,1", 5, {"grid": 3}),
    ],
)
def test_the_compiled_loops_agree_with_numpy(domain, degree, keywords):
    assert_twins_agree(domain, degree, **keywords)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(2, 8), st.integers(4, 12), st.integers(0, 2), st.floats(0.2, 0.7), st.booleans())
def test_they_agree_on_any_inclusion(degree, grid, levels, radius, is_free):
    diffusion = f"where(hypot(x - 0.13, y) < {radius:.3f}, 7, 1)"
    walls = {"neumann": "all"} if is_free else {}
    assert_twins_agree("disk", degree, grid=grid, levels=levels, diffusion=diffusion, **walls)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 8), (3, 2), (3, 4), (3, 6)])
def test_a_periodic_cube_has_the_autocorrelations_of_b_splines(dim, degree):
    """∫ B(x) B(x − k) is the centred B-spline of degree 2p + 1 at k; ∫ B′ B′ is minus its B″."""
    cells, axes = 2 * degree + 1, ",".join("xyz"[:dim])
    box = "box:" + ",".join([str(cells)] * dim)
    wide = BSpline.basis_element(np.arange(-degree - 1, degree + 2))
    offsets = (np.arange(cells) + degree) % cells - degree
    mass, stiffness = wide(offsets), -wide(offsets, 2)
    expected = [
        sum(
            reduce(np.kron, [stiffness if k == axis else mass for k in range(dim)])
            for axis in range(dim)
        ),
        reduce(np.kron, [mass] * dim),
    ]
    with splines_for(box, degree, grid=cells + 1, periodic=axes) as splines:
        pencil, column = splines.pencil, np.eye(splines.pencil.size, 1)
        found = pencil.matrices.multiply(column)[..., 0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("keywords", "energy"),
    [({}, 0), ({"potential": "where(z < 0.31, 6, 2)"}, 6 * 0.31 + 2 * 3.69)],
)
def test_rows_of_whole_cells_are_shared_and_integrate_constants(keywords, energy):
    with splines_for("box:1,1,4", 2, grid=(12, 12, 45), neumann="all", **keywords) as splines:
        pencil = splines.pencil
        stored, counts = len(pencil.matrices.values), pencil.matrices.counts
        assert stored < 0.8 * counts.sum()
        sums = pencil.matrices.multiply(np.ones((pencil.size, 1))).sum(axis=(1, 2))
        np.testing.assert_allclose(sums, [energy, 4], atol=1e-8)

        block, shifts = pencil.noise(range(5)).T, np.arange(5.0)
        stiffness, mass = matrices(pencil)
        np.testing.assert_allclose(
            pencil.apply_both(block), [stiffness @ block, mass @ block], atol=1e-13
        )
        np.testing.assert_allclose(pencil.apply_mass(block), mass @ block, atol=1e-15)
        expected = stiffness @ block - mass @ block * shifts
        np.testing.assert_allclose(pencil.apply(block, shifts), expected, atol=1e-13)
        np.testing.assert_allclose(pencil.mass_diagonal, mass.diagonal(), rtol=1e-14)


def test_a_cell_that_is_constant_at_only_a_few_points_is_integrated_in_full():
    """The bump lies between the points of the first, rough look at the coefficient."""

    def potential(x, y):
        return 3 + 50 * np.maximum(1 - ((x - 0.55) ** 2 + (y - 0.55) ** 2) / 0.02**2, 0)

    with splines_for("square", 3, grid=11, neumann="all", potential=potential) as splines:
        pencil = splines.pencil
        nodes, weights = np.polynomial.legendre.leggauss(5)
        x = (np.arange(10)[:, None] + (nodes + 1) / 2).ravel() / 10
        weights = np.tile(weights, 10) / 20
        expected = weights @ potential(x[:, None], x) @ weights
        assert expected > 3.01
        found = pencil.matrices.multiply(np.ones((pencil.size, 1)), 0).sum()
        assert found == pytest.approx(expected, rel=1e-10)


def test_small_chunks_give_the_same_matrices(monkeypatch):
    """The two sides of an interface, and a cell and its model, are then in different ones."""
    found = []
    for size in (assembly.AT_ONCE, 4000):
        monkeypatch.setattr(assembly, "AT_ONCE", size)
        with splines_for("ball", 2, grid=9, levels=1, diffusion="where(r < 0.7, 3, 1)") as splines:
            found.append(matrices(splines.pencil))
    for whole, in_parts in zip(*found, strict=True):
        assert abs(whole - in_parts).max() < 1e-12 * abs(whole).max()


def test_the_error_of_the_normals_does_not_swamp_the_bar_of_a_ball():
    """It is 1e-6 here, but acts on the eigenvalue only in the second order."""
    with splines_for("ball", 6, grid=8) as splines:
        pairs = find_eigenpairs(splines.pencil, Indices(1, 1))
        (bar,) = error_bars(splines.pencil, pairs.values, pairs.vectors)
    assert bar / 100 < abs(pairs.values[0] - np.pi**2) < bar
