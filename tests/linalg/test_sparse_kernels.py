"""The sparse kernels, compiled and not, against dense arithmetic on small integers."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from parshift.linalg.distributed_rows import restricted_at_owners, summed_at_owners
from parshift.linalg.pencil import Rows
from parshift.linalg.sparse import kernels
from parshift.linalg.sparse.kernels import Csr
from parshift.linalg.sparse.pencil import SparsePencil
from parshift.linalg.sparse.thin_products import row_products, subtract_combinations


@pytest.fixture(params=["compiled", "scipy"], autouse=True)
def implementation(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(kernels, "compiled", None)
    elif kernels.compiled is None:
        pytest.skip("the kernels were not compiled")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def sparse(matrix):
    rows, columns = np.nonzero(matrix)
    return Csr.of(np.count_nonzero(matrix, axis=1), columns, matrix[rows, columns], matrix.shape[1])


def dense(matrix):
    matrix = matrix.expanded()
    assert (np.diff(matrix.rows.astype(int) * matrix.width + matrix.columns) > 0).all()
    result = np.zeros((len(matrix), matrix.width, *matrix.values.shape[1:]), matrix.values.dtype)
    result[matrix.rows, matrix.columns] = matrix.values
    return result


def draw(random, *shape, filled=0.2):
    return random.integers(-3, 4, shape) * (random.random(shape) < filled) * 1.0


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1 + 2j, 1), (1, 2 - 1j)])
@pytest.mark.parametrize("inner", [1, 40])
def test_products(random, first, second, inner):
    left, right = first * draw(random, 70, inner, filled=0.5), second * draw(random, inner, 150)
    product = sparse(left).product(sparse(right))
    np.testing.assert_array_equal(dense(product), left @ right)
    assert len(product.values) == np.count_nonzero(np.abs(left) @ np.abs(right))
    np.testing.assert_array_equal(dense(product.transposed()), (left @ right).T)


@pytest.mark.parametrize("scalar", [1, 2 - 1j])
def test_products_with_two_matrices_on_one_pattern(random, scalar):
    left, right, pair = draw(random, 20, 30), draw(random, 40, 25), sparse(draw(random, 30, 40))
    pair = replace(pair, values=scalar * draw(random, len(pair.values), 2, filled=1))
    product = sparse(left).product(pair.product(sparse(right)))
    expected = np.einsum("ij,jkm,kl->ilm", left, dense(pair), right, optimize=True)
    np.testing.assert_array_equal(dense(product), expected)
    np.testing.assert_array_equal(dense(product.transposed()), expected.swapaxes(0, 1))


@pytest.mark.parametrize("columns", [0, 1, 4, 7, 16, 37])
@pytest.mark.parametrize(("first", "second"), [(1, 1), (1 + 2j, 1), (1, 2 - 1j)])
def test_products_with_blocks(random, columns, first, second):
    matrix, block = first * draw(random, 30, 20), second * draw(random, 20, columns, filled=1)
    np.testing.assert_array_equal(sparse(matrix).multiply(block), matrix @ block)


def banded_pair(random, size=60):
    """Runs of rows that are alike, as a matrix that shares them and as a dense one."""
    sources = np.cumsum(np.r_[0, random.random(size - 5) < 0.2])
    firsts = np.flatnonzero(np.diff(sources, prepend=-1))
    values = random.integers(1, 4, (len(firsts), 3, 2)) * 1.0
    columns = (firsts[:, None] + [0, 1, 4]).ravel()
    stored = Csr.of(np.full(len(firsts), 3), columns, values.reshape(-1, 2), size)
    rows, expected = np.arange(len(sources)), np.zeros((len(sources), size, 2))
    expected[rows[:, None], rows[:, None] + [0, 1, 4]] = values[sources]
    return stored.sharing(sources, rows - firsts[sources]), expected


@pytest.mark.parametrize("seed", range(5))
def test_shared_rows_behave_as_if_they_were_stored(seed):
    random = np.random.default_rng(seed)
    pair, expected = banded_pair(random)
    equal, every = np.testing.assert_array_equal, np.arange(len(pair))
    equal(dense(pair), expected)
    equal(pair.entries_at(every + 1), expected[every, every + 1])
    equal(dense(pair.transposed()), expected.swapaxes(0, 1))
    block = draw(random, 60, 5 * seed, filled=1)
    equal(pair.multiply(block), np.moveaxis(expected, -1, 0) @ block)
    equal(pair.multiply(block, 1), expected[..., 1] @ block)

    rows = random.integers(0, len(pair), 12)
    taken = pair.take(rows)
    equal(
        dense(Csr.stacked([taken, pair.expanded(), pair])),
        np.r_[expected[rows], expected, expected],
    )
    used, narrow = taken.compacted()
    equal(used, np.flatnonzero(expected[rows].any(axis=(0, 2))))
    equal(dense(narrow), expected[rows][:, used])
    for numbers in (2 * np.arange(60) + 7, np.sort(random.choice(130, 60, replace=False))):
        wide = np.zeros((len(pair), 130, 2))
        wide[:, numbers] = expected
        equal(dense(pair.renumbered(numbers, 130)), wide)

    left, right = draw(random, 21, len(pair), filled=0.05), draw(random, 60, 33, filled=0.05)
    product = np.einsum("ij,jkm,kl->ilm", left, expected, right, optimize=True)
    found = pair.between(sparse(left), sparse(right))
    equal(dense(found), product)
    equal(dense(pair.between(sparse(left), sparse(right), found)), 2 * product)


def test_a_product_shares_the_rows_that_come_out_alike():
    size = 200
    stored = Csr.of([3], np.arange(3), np.array([[-1.0, 1], [2, 4], [-1, 1]]), size + 2)
    pair = stored.sharing(np.zeros(size, int), np.arange(size))
    left, right = (np.kron(np.eye(n // 2), [[1], [1]]) for n in (size, size + 2))
    coarse = pair.between(sparse(left.T), sparse(right))
    expected = np.einsum("ji,jkm,kl->ilm", left, dense(pair), right, optimize=True)
    np.testing.assert_array_equal(dense(coarse), expected)
    assert len(coarse.values) == (2 if kernels.compiled else size)


def test_a_matrix_is_freed_only_behind_the_rows_that_read_it(random, monkeypatch):
    monkeypatch.setattr(kernels, "AT_ONCE", 500)
    size, width = 3000, 9
    columns = np.minimum(np.arange(size), size - width)[:, None] + np.arange(width)
    values = random.integers(1, 9, (size * width, 2)) * 1.0
    pair = Csr.of(np.full(size, width), columns.ravel(), values, size)
    # Some coarse rows also read a fine row that lies far back.
    basis = Csr.picking(np.arange(size) // 2, size // 2).transposed()
    basis = kernels.add_rows(
        Csr.stacked([basis, Csr.picking(np.array([700, 1900]), size)]),
        np.r_[np.arange(size // 2), 900, 1400],
        size // 2,
    ).transposed()
    kept, freed = pair.restricted(basis), pair.restricted(basis, is_last_use=True)
    np.testing.assert_array_equal(freed.expanded().values, kept.expanded().values)
    np.testing.assert_array_equal(freed.expanded().columns, kept.expanded().columns)


@pytest.mark.parametrize("length", [0, 5, 8, 4096, 8203])
@pytest.mark.parametrize(("few", "many"), [(0, 3), (3, 0), (1, 1), (4, 6), (7, 13)])
def test_thin_products(random, few, many, length):
    rows, basis, factors = (
        random.integers(-9, 10, shape) for shape in ((few, length), (many, length), (few, many))
    )
    changed = rows.astype(float)
    np.testing.assert_array_equal(row_products(changed, basis.astype(float)), rows @ basis.T)
    subtract_combinations(changed, factors.astype(float), basis.astype(float))
    np.testing.assert_array_equal(changed, rows - factors @ basis)


@pytest.mark.parametrize("columns", [0, 3, 8, 37])
def test_a_pencil_multiplies_blocks_in_any_layout(random, columns):
    class Plain(SparsePencil):
        lower_bound = upper_bound = weyl_law = None

    size, pattern = 150, (random.random((150, 150)) < 0.1) | np.eye(150, dtype=bool)
    pair, scale = pattern * random.normal(size=(2, size, size)), random.uniform(1, 2, size)
    rows = Rows(pattern.sum(axis=1), np.nonzero(pattern)[1], *pair[:, pattern])
    pencil = Plain(MPI.COMM_SELF, np.arange(size)[None], rows)
    pencil.rescale(scale, (0.5, 0.25))
    stiffness, mass = pair * np.outer(scale, scale) + np.multiply.outer([0.5, 0.25], np.eye(size))
    block, shifts = random.normal(size=(size, 2 * columns))[:, ::2], random.normal(size=columns)
    expected = [stiffness @ block - mass @ block * shifts, mass @ block]
    for each in (block, block.copy(), np.asfortranarray(block)):
        np.testing.assert_allclose(pencil.apply_both(each, shifts), expected, atol=1e-12)
        np.testing.assert_allclose(pencil.apply(each), stiffness @ block, atol=1e-12)
    np.testing.assert_allclose(pencil.apply_mass_to_rows(block.T.copy()).T, expected[1], atol=1e-12)


@pytest.mark.collective
def test_rows_are_restricted_and_summed_at_their_owners():
    comm, size = MPI.COMM_WORLD, 30
    offsets, random = (
        np.arange(comm.size + 1) ** 2 * size // comm.size**2,
        np.random.default_rng(comm.rank),
    )
    numbers, basis = np.sort(random.choice(size, 12, replace=False)), draw(random, 20, 12)
    pair = sparse(draw(random, 20, 20))
    pair = replace(pair, values=draw(random, len(pair.values), 2, filled=1))
    share = np.zeros((size, size, 2))
    share[np.ix_(numbers, numbers)] = np.einsum("ji,jkm,kl->ilm", basis, dense(pair), basis)
    expected = comm.allreduce(share)[slice(*offsets[comm.rank :][:2])]
    found = restricted_at_owners(comm, offsets, pair, sparse(basis), numbers)
    np.testing.assert_array_equal(dense(found), expected)
    found = summed_at_owners(comm, offsets, sparse(share[numbers, :, 0]), numbers)
    np.testing.assert_array_equal(dense(found), expected[..., 0])
