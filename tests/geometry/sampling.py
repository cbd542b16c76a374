"""Samples as dense arrays, and the matrix that they define, assembled with SciPy alone."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from parshift.geometry.grids import lattice_for
from parshift.readers.parse import parse_domain

EPS = np.finfo(float).eps


def dense(domain, lattice, patch=None):
    """The inside mask, and one array of fractions per direction, 0 where the edge is uncut."""
    sample = domain.sample(lattice, patch or lattice.whole)
    fractions = np.zeros((len(sample.cuts), *sample.inside.shape))
    for array, cuts in zip(fractions, sample.cuts, strict=True):
        assert len(np.unique(cuts.nodes)) == len(cuts.nodes)
        assert sample.inside.ravel()[cuts.nodes].all()
        assert np.all((cuts.fractions > 1e-10) & (cuts.fractions <= 1))
        array.flat[cuts.nodes] = cuts.fractions
    return sample.inside, fractions


def sampled(domain, grid, box=None):
    if isinstance(domain, str):
        domain = parse_domain(domain, box)
    return dense(domain, lattice_for(domain, grid))


def assert_same(first, second, tolerance=1e-11):
    np.testing.assert_array_equal(first[0], second[0])
    np.testing.assert_allclose(first[1], second[1], rtol=0, atol=tolerance)


def matrix(domain, lattice):
    inside, fractions = dense(domain, lattice)
    numbers = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    size = int(inside.sum())
    total = scipy.sparse.csr_matrix((size, size))
    for direction, cut in enumerate(fractions):
        axis, forward = divmod(direction, 2)
        uncut = inside & (cut == 0)
        neighbours = np.roll(numbers, -1 if forward else 1, axis=-1 - axis)[uncut]
        assert (neighbours >= 0).all()
        links = scipy.sparse.csr_matrix(
            (np.ones(len(neighbours)), (numbers[uncut], neighbours)), shape=(size, size)
        )
        diagonal = scipy.sparse.diags(1 / np.where(uncut, 1, cut)[inside])
        total = total + (diagonal - links) / lattice.spacing[axis] ** 2
    assert abs(total - total.T).max() == 0
    return total.tocsc()


def eigenvalue_rounding(domain, grid):
    """n ε ‖A‖₁, which bounds the error of a backward stable eigensolver on the n unknowns."""
    if isinstance(domain, str):
        domain = parse_domain(domain)
    operator = matrix(domain, lattice_for(domain, grid))
    return operator.shape[0] * EPS * abs(operator).sum(axis=0).max()


def lowest(domain, grid, count=1, box=None):
    if isinstance(domain, str):
        domain = parse_domain(domain, box)
    operator = matrix(domain, lattice_for(domain, grid))
    if operator.shape[0] < 1200:
        return np.linalg.eigvalsh(operator.toarray())[:count]
    start = np.ones(operator.shape[0])
    return np.sort(scipy.sparse.linalg.eigsh(operator, count, sigma=0, v0=start)[0])
