"""Interpolation between unrelated lattices, against SciPy's on the whole grid."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.interpolate import RegularGridInterpolator

from parshift.api.problem import make_problem
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.geometry.grids import lattice_for
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import FiniteDifferences


def waves(*coordinates):
    phase = sum((axis + 1) * x for axis, x in enumerate(coordinates))
    return np.stack([np.sin(3 * phase), np.cos(phase)], axis=-1)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("interval", 3, 4), ("lshape", 11, 24), ("ellipse:2,1", 30, 13), ("ball", 7, 12)],
)
def test_interpolation_is_multilinear(name, old, new):
    problem, comm = Problem(parse_domain(name, None)), MPI.COMM_WORLD
    lattice = lattice_for(problem.domain, old)
    with FiniteDifferences(problem, lattice, comm) as disc:
        source = GridFunctions(*disc.nodes, waves(*disc.lattice.points(disc.pencil.indices)))
    axes = [lattice.coordinates(axis) for axis in range(lattice.dim)]
    inside = problem.domain.sample(lattice, lattice.whole).inside.T[..., None]
    oracle = RegularGridInterpolator(axes, inside * waves(*np.meshgrid(*axes, indexing="ij")))
    with FiniteDifferences(problem, lattice_for(problem.domain, new), comm) as disc:
        expected = oracle(np.transpose(disc.lattice.points(disc.pencil.indices)))
        np.testing.assert_allclose(
            interpolate(source, disc.nodes, disc.pencil.comm), expected, atol=1e-13
        )


@pytest.mark.collective
def test_a_constant_is_transferred_up_to_a_free_wall():
    comm = MPI.COMM_WORLD
    problem = make_problem("disk", comm, neumann="all")
    with FiniteDifferences(problem, lattice_for(problem.domain, 12), comm) as coarse:
        block = np.full((coarse.pencil.local_size, 2), [1.0, -3.0])
    with FiniteDifferences(problem, lattice_for(problem.domain, 29), comm) as fine:
        np.testing.assert_allclose(fine.transferred(coarse, block) / [1, -3], 1, rtol=1e-13)
