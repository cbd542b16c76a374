"""The assembled matrices of a `Form`, by dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

import parshift
from parshift.geometry.grids import lattice_for
from parshift.geometry.named import named_shape
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import WallConditions
from parshift.splines import assembly, scheme
from parshift.splines.spec import SplineSpec, plain_mesh, trace


def dense_eigenvalues(monkeypatch, domain, **keywords):
    """By LAPACK, from the matrices that `solve` assembles."""

    class AssembledError(Exception):
        pass

    def stop(self, *arguments):
        build(self, *arguments)
        raise AssembledError(self.rows())

    build = scheme.SplinePencil.__init__
    with monkeypatch.context() as patch, pytest.raises(AssembledError) as stopped:
        patch.setattr(scheme.SplinePencil, "__init__", stop)
        parshift.solve(domain, **keywords)
    counts, columns, *values = stopped.value.args[0]
    stiffness, mass = matrices = np.zeros((2, len(counts), len(counts)), values[0].dtype)
    matrices[:, np.repeat(np.arange(len(counts)), counts), columns] = values
    np.testing.assert_allclose(stiffness, stiffness.conj().T, atol=1e-13)
    return 1 / scipy.linalg.eigvalsh(mass, stiffness)[::-1]


def test_a_change_of_gauge_changes_no_eigenvalue_at_walls_or_interfaces(monkeypatch):
    keywords = {"diffusion": "where(r < 0.5, 3, 1)", "order": 10, "grid": 11}
    for walls in ({}, {"robin": 2}):
        plain, turned = (
            dense_eigenvalues(monkeypatch, "disk", **keywords, **walls, vector_potential=field)[:3]
            for field in (None, "[0.5 + y, x]")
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
    whole = dense_eigenvalues(monkeypatch, domain, order=4, **keywords)[:5]
    monkeypatch.setattr(assembly, "AT_ONCE", 1500)
    in_parts = dense_eigenvalues(monkeypatch, domain, order=4, **keywords)[:5]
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
