"""Discrete problems for tests, and their spectra by SciPy as an independent solver."""

from contextlib import contextmanager

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from mpi4py import MPI
from petsc4py import PETSc

from parshift.expressions import Expression
from parshift.geometry.grids import lattice_for
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import FiniteDifferences


def discretize(domain, grid, box=None, comm=MPI.COMM_WORLD, **coefficients):
    shape = parse_domain(domain, box) if isinstance(domain, str) else domain
    problem = Problem(shape, **{name: Expression(text) for name, text in coefficients.items()})
    return FiniteDifferences(problem, lattice_for(shape, grid), comm)


@contextmanager
def petsc_options(**values):
    options = PETSc.Options()
    for name, value in values.items():
        options.setValue(name, value)
    try:
        yield
    finally:
        for name in values:
            options.delValue(name)


def whole_pencil(pencil):
    """A as a SciPy matrix and the diagonal of M, on every rank."""
    parts = pencil.comm.allgather((*pencil.rows()[:3], pencil.mass_diagonal))
    counts, columns, values, mass = map(np.concatenate, zip(*parts, strict=True))
    return scipy.sparse.csr_matrix((values, columns, np.r_[0, np.cumsum(counts)])), mass


def reference_spectrum(pencil, lowest=None, below=None):
    """All eigenvalues by LAPACK, or the lowest few by ARPACK, from a shift `below` them."""
    stiffness, mass = whole_pencil(pencil)
    scaling = scipy.sparse.diags(mass**-0.5)
    matrix, shift = scaling @ stiffness @ scaling, below or pencil.lower_bound - 1
    values = None
    if pencil.comm.rank == 0 and lowest is None:
        values = np.linalg.eigvalsh(matrix.toarray())
    elif pencil.comm.rank == 0:
        # Spare values, since ARPACK can miss a copy at the edge of what it is asked for.
        start = np.random.default_rng(0).random(pencil.size)
        found, _ = scipy.sparse.linalg.eigsh(matrix.tocsc(), lowest + 10, sigma=shift, v0=start)
        values = np.sort(found)[:lowest]
    return pencil.comm.bcast(values)


def assert_pairs(pencil, pairs, spectrum, indices):
    """The pairs are exactly those with these indices in the true spectrum."""
    assert pairs.indices.tolist() == list(indices)
    expected = spectrum[pairs.indices - 1]
    np.testing.assert_allclose(pairs.values, expected, rtol=1e-9)
    copies = [np.count_nonzero(np.isclose(spectrum, value, 1e-9, 0)) for value in expected]
    assert pairs.multiplicities.tolist() == copies
    gram = pencil.gram(pairs.vectors, pairs.vectors)
    np.testing.assert_allclose(gram, np.eye(len(expected)), atol=1e-8)
    assert (pencil.residual_norms(pairs.vectors, pairs.values) <= 1e-6 * np.abs(expected)).all()
