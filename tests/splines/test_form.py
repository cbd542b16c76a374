"""A change of the `Form` alone changes the operator, in the matrices and in the error indicator."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from parshift.geometry.grids import lattice_for
from parshift.geometry.named import named_shape
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import WallConditions
from parshift.splines import assembly, scheme
from parshift.splines.form import Form
from parshift.splines.spec import SplineSpec, plain_mesh, trace
from parshift.splines.terms import dot

SHEAR = np.array([[1.0, 0.3, -0.2], [0.0, 0.8, 0.25], [0.0, 0.0, 1.1]])


class Sheared(Form):
    """The diffusion is a FFᵀ, so the image of a domain under F has that domain's spectrum."""

    def flux(self, u, at, a):
        shear = SHEAR[: at.dim, : at.dim]
        return [a * dot(row, self.grad(u, at)) for row in shear @ shear.T]


def with_vector_potential(potential):
    class Magnetic(Form):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.is_uniform = False

        def grad(self, u, at):
            pairs = zip(super().grad(u, at), potential(*at.positions), strict=True)
            return [slope - 1j * each * u for slope, each in pairs]

    return Magnetic


def dense_eigenvalues(monkeypatch, form, domain, **keywords):
    """By LAPACK, from the matrices that `solve` assembles."""

    class AssembledError(Exception):
        pass

    def stop(self, *arguments):
        build(self, *arguments)
        raise AssembledError(self.rows())

    build = scheme.SplinePencil.__init__
    with monkeypatch.context() as patch, pytest.raises(AssembledError) as stopped:
        patch.setattr(scheme, "Form", form)
        patch.setattr(scheme.SplinePencil, "__init__", stop)
        parshift.solve(domain, **keywords)
    counts, columns, *values = stopped.value.args[0]
    stiffness, mass = matrices = np.zeros((2, len(counts), len(counts)), values[0].dtype)
    matrices[:, np.repeat(np.arange(len(counts)), counts), columns] = values
    np.testing.assert_allclose(stiffness, stiffness.conj().T, atol=1e-13)
    return 1 / scipy.linalg.eigvalsh(mass, stiffness)[::-1]


@pytest.mark.parametrize(
    ("dim", "keywords", "expected"),
    [(2, {"order": 6, "grid": 21}, jn_zeros(0, 1)[0] ** 2), (3, {"order": 4, "grid": 9}, np.pi**2)],
)
def test_a_tensor_diffusion_has_the_right_value_and_error(monkeypatch, dim, keywords, expected):
    def error_bars(*arguments):
        bars.extend(found := estimate(*arguments))
        return found

    bars, estimate = [], scheme.error_bars
    monkeypatch.setattr(scheme, "Form", Sheared)
    monkeypatch.setattr(scheme, "error_bars", error_bars)
    rows = np.linalg.inv(SHEAR[:dim, :dim])
    sums = ["+".join(f"({c:.17g})*{x}" for c, x in zip(row, "xyz", strict=False)) for row in rows]
    domain = " + ".join(f"({each})^2" for each in sums) + " < 1"
    result = parshift.solve(domain, box=[(-1.2, 1.2)] * dim, lowest=1, **keywords)
    assert bars[0] / 100 < abs(result.eigenvalues[0] - expected) < bars[0] < expected / 50


def test_a_magnetic_field_gives_the_fock_darwin_levels(monkeypatch):
    field = with_vector_potential(lambda x, y: (-0.75 * y, 0.75 * x))
    values = dense_eigenvalues(monkeypatch, field, "disk:5", potential="r^2", order=10, grid=21)
    levels = [2.5 * (2 * n + abs(m) + 1) - 1.5 * m for n in range(2) for m in range(-3, 5)]
    np.testing.assert_allclose(values[:4], np.sort(levels)[:4], rtol=1e-5)


def test_a_change_of_gauge_changes_no_eigenvalue_at_walls_or_interfaces(monkeypatch):
    keywords = {"diffusion": "where(r < 0.5, 3, 1)", "order": 10, "grid": 11}
    gradient = with_vector_potential(lambda x, y: (0.5 + y, x))
    for walls in ({}, {"robin": 2}):
        plain, turned = (
            dense_eigenvalues(monkeypatch, form, "disk", **keywords, **walls)[:3]
            for form in (Form, gradient)
        )
        np.testing.assert_allclose(turned, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("domain", "keywords"),
    [
        ("disk", {"grid": 11}),
        ("disk", {"grid": 9, "diffusion": "where(r < 0.5, 3, 1)", "robin": 2}),
        ("square", {"grid": 5, "diffusion": "where(x < 0.5, 3, 1)"}),
        ("box:1,1,1", {"grid": 3, "diffusion": "where(x + y < 0.8, 3, 1)"}),
    ],
)
def test_assembly_in_many_batches_gives_the_same_eigenvalues(monkeypatch, domain, keywords):
    """The two sides of an interface are then often in different ones."""
    whole = dense_eigenvalues(monkeypatch, Form, domain, order=4, **keywords)[:5]
    monkeypatch.setattr(assembly, "AT_ONCE", 1500)
    in_parts = dense_eigenvalues(monkeypatch, Form, domain, order=4, **keywords)[:5]
    np.testing.assert_allclose(in_parts, whole, rtol=1e-10)


@pytest.mark.parametrize(("domain", "area"), [("disk", 2 * np.pi), ("ball", 4 * np.pi)])
def test_the_points_of_attracting_walls(domain, area):
    problem = Problem(
        named_shape(domain), diffusion=lambda *_: 4.0, walls=WallConditions(robin=lambda x, *_: x)
    )
    lattice = lattice_for(problem.domain, grid=5)
    spec = SplineSpec(trace(problem, MPI.COMM_SELF), plain_mesh(problem, lattice), 2)
    with scheme.Splines(problem, lattice, spec, MPI.COMM_SELF) as splines:
        points, rates, sizes = splines.attracting_walls()
    np.testing.assert_allclose(np.linalg.norm(points, axis=0), 1, rtol=1e-9)
    np.testing.assert_allclose(rates, -points[0] / 4, atol=1e-9)
    assert sizes.sum() == pytest.approx(area / 2, rel=1e-3)  # A solid's rules are not exact.
