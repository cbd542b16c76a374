"""Every compiled kernel against its numpy twin. .ci/run fails if there are none to compare."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from parshift.stencil import kernels
from parshift.stencil.kernels import Stage
from parshift.stencil.runs import WALL, Stencil

from pencils import discretize

pytestmark = pytest.mark.skipif(kernels.compiled is None, reason="the kernels were not compiled")

SHAPES = {1: ("interval", 61), 2: ("annulus:0.2,1", 61), 3: ("ball", 31)}
COEFFICIENTS = {
    "constant": {},
    "potential": {"potential": "9 + 9*x"},
    "density": {"density": "2 + x"},
    "diffusion": {"diffusion": "2 + x"},
    "all": {"potential": "9 + 9*x", "density": "2 + x", "diffusion": "2 + x"},
}
ROUNDINGS = 32
"""A result sums at most 9 terms of a few operations each, in an order that the two may choose
differently. So they differ by at most this many eps times the sum of the terms' magnitudes."""


@functools.cache
def one_ranks_part(dim, coefficients, dtype):
    """The stencil of a slab of the domain, the ghost count, and the rows of each colour."""
    with discretize(*SHAPES[dim], comm=MPI.COMM_SELF, **COEFFICIENTS[coefficients]) as disc:
        pencil, indices = disc.pencil, disc.pencil.indices
    own = indices[-1] < 0.6 * indices[-1].max()
    rows = np.flatnonzero(own)
    # The other rows follow as ghosts.
    numbers = np.r_[np.argsort(np.r_[rows, np.flatnonzero(~own)]), WALL].astype(np.int32)
    neighbours = numbers[pencil.neighbours().take(rows, axis=1)]
    arrays = (pencil.conductance(), pencil.potential, pencil.mass)
    stencil = Stencil.of_rows(neighbours, *(a.take(rows, axis=-1).astype(dtype) for a in arrays))
    red = np.count_nonzero(indices[:, rows].sum(axis=0) % 2 == 0)
    return stencil.merged(), len(own) - len(rows) + 1, (slice(0, red), slice(red, len(rows)))


def uniform(dtype, *shapes):
    random = np.random.default_rng(0)
    return [random.uniform(-1, 1, shape).astype(dtype) for shape in shapes]


class Operands:
    """Random arguments in (-1, 1), and the sum of the magnitudes of the terms in each row."""

    def __init__(self, dim, coefficients, width, dtype):
        self.stencil, ghost_count, self.colours = one_ranks_part(dim, coefficients, dtype)
        block = (len(self.stencil.mass), width)
        self.x, self.rhs, self.ghosts, self.shifts, self.weights = uniform(
            dtype, block, block, (ghost_count, width), width, block[0]
        )
        self.ghosts[-1] = 0
        self.edges = self.stencil.explicit[1].sum(axis=0)[:, None]
        self.magnitudes = 2 * self.edges + (self.stencil.potential + self.stencil.mass)[:, None] + 1


def assert_twins_agree(run, start, magnitudes):
    """`run` changes a copy of `start` in place, once compiled and once by numpy."""
    compiled, twin = start.copy(), start.copy()
    run(compiled)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "compiled", None)
        run(twin)
    assert not np.array_equal(twin, start)
    assert (np.abs(compiled - twin) <= ROUNDINGS * np.finfo(start.dtype).eps * magnitudes).all()


def on_every_stencil(widths):
    cases = [(dim, name, width) for dim in SHAPES for name in COEFFICIENTS for width in widths]
    return pytest.mark.parametrize(("dim", "coefficients", "width"), cases)


def test_every_kernel_has_a_test_here():
    source = Path(kernels.__file__).with_name("_kernels.c").read_text()
    names = re.findall(r"^EXPORT \w+ (\w+)\(", source, re.MULTILINE)
    assert names and all(f"test_{name}" in globals() for name in names)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_stencils_here_have_walls_cuts_ghosts_and_every_kind_of_run(dim):
    kinds = set()
    for coefficients in COEFFICIENTS:
        stencil, _, _ = one_ranks_part(dim, coefficients, np.float32)
        kinds.add((stencil.conductance_varies, stencil.reaction_varies))
        neighbours, conductance = stencil.explicit
        assert (neighbours >= len(stencil.mass)).any()
        assert conductance[neighbours == WALL].max() > 2 * conductance[neighbours != WALL].max()
        assert {1, 7, 8, 10} <= set(np.diff(stencil.starts))
    assert len(kinds) == 4


@given(st.integers(0, 2**32 - 1), st.integers(0, 40), st.sampled_from([0.05, 0.3, 0.9]))
def test_merging_runs_changes_no_row(seed, rows, irregular):
    random = np.random.default_rng(seed)
    changes = random.random((2, 4, rows)) < irregular / 4
    neighbours = np.arange(rows) + np.cumsum(changes[0], axis=1)
    neighbours[np.cumsum(changes[0], axis=1) % 3 == 1] = WALL
    conductance = 1.0 + np.cumsum(changes[1], axis=1)
    merged = Stencil.of_rows(neighbours, conductance, np.zeros(rows), np.ones(rows)).merged()
    np.testing.assert_array_equal(merged.explicit[0], neighbours)
    np.testing.assert_array_equal(merged.explicit[1], conductance)
    last = merged.neighbours_at(merged.starts[1:] - 1)
    np.testing.assert_array_equal(merged.first_neighbours >= rows, last >= rows)


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float64])
def test_per_row(dtype):
    stencil, _, colours = one_ranks_part(2, "constant", np.float32)
    values = (np.arange(stencil.run_count) % 3).astype(dtype)
    for rows in (*colours, slice(5, 5), slice(33, 301)):
        expected = np.repeat(values, np.diff(stencil.starts))[rows]
        np.testing.assert_array_equal(kernels.per_row(stencil, values, rows), expected)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.float64])
def test_at_neighbours(dtype):
    stencil, ghost_count, colours = one_ranks_part(3, "constant", np.float32)
    padded = (np.arange(len(stencil.mass) + ghost_count) % 101).astype(dtype)
    values, ghosts = np.split(padded, [len(stencil.mass)])
    for direction, rows in itertools.product(range(6), (*colours, slice(33, 301))):
        found = kernels.at_neighbours(stencil, direction, rows, values, ghosts)
        np.testing.assert_array_equal(found, padded[stencil.explicit[0][direction, rows]])


@on_every_stencil([1, 2, 3, 4, 8, 11])
def test_apply(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float64)
    run = functools.partial(kernels.apply, o.stencil, slice(0, len(o.x)), o.x, o.ghosts, o.shifts)
    assert_twins_agree(run, o.rhs, o.magnitudes)


@on_every_stencil(kernels.CYCLE_WIDTHS)
def test_sweep(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float32)
    for rhs in (o.rhs, None):
        tasks = np.array([[Stage.DEFECT, 7, len(o.x), 0], [Stage.DEFECT, 0, 7, 0]])
        run = functools.partial(kernels.sweep, o.stencil, tasks, o.x, o.ghosts, o.shifts, rhs, None)
        assert_twins_agree(run, o.x, o.magnitudes)
    # Large enough to count beside the conductances, and too small to cancel the diagonal.
    rhs, shifts = o.rhs * o.edges, 100 * o.shifts
    for rows, stage in itertools.product(o.colours, (Stage.RELAX, Stage.RELAX_FROM_ZERO)):
        tasks = np.array([[stage, rows.start, rows.stop, 0]])
        assert_twins_agree(
            lambda x, t=tasks: kernels.sweep(o.stencil, t, x, o.ghosts, shifts, rhs, None, x),
            o.x,
            4,
        )


@on_every_stencil(kernels.CYCLE_WIDTHS)
def test_transfer(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float32)
    weights = o.weights / o.edges[:, 0]
    stages = Stage.SPREAD, Stage.COLLECT
    for axes, stage, rows in itertools.product(range(2**dim), stages, o.colours):
        tasks = np.array([[stage, rows.start, rows.stop, axes]])
        run = functools.partial(
            kernels.sweep, o.stencil, tasks, o.rhs, o.ghosts, None, None, weights
        )
        assert_twins_agree(run, o.x, 1 / o.edges + (axes > 0))
    tasks = np.array([[Stage.CORRECT, 3, len(o.x), 0]])
    assert_twins_agree(
        lambda x: kernels.sweep(o.stencil, tasks, x, o.ghosts, None, None, None, o.rhs), o.x, 2
    )


@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
@pytest.mark.parametrize("count", [1, 7, 12])
def test_add_product(count, width):
    target, basis, factors = uniform(np.float32, (37, width), (37, count), (count, width))
    assert_twins_agree(lambda t: kernels.add_product(t, basis, factors), target, count + 1)


COLUMNS = pytest.mark.parametrize(("count", "width"), [(1, 1), (2, 2), (3, 4), (5, 8), (8, 8)])


@COLUMNS
def test_take_columns(count, width):
    block, factors = uniform(np.float64, (37, 11), count)
    columns, (out,) = np.array([9, 0, 4, 10, 2, 7, 1, 5][:count]), uniform(np.float32, (37, width))
    assert_twins_agree(lambda out: kernels.take_columns(block, columns, factors, out), out, 1)


@COLUMNS
def test_add_columns(count, width):
    block, factors = uniform(np.float64, (37, 11), count)
    columns, (more,) = np.array([9, 0, 4, 10, 2, 7, 1, 5][:count]), uniform(np.float32, (37, width))
    assert_twins_agree(lambda block: kernels.add_columns(block, columns, factors, more), block, 2)


@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
def test_blend(width):
    target, source, own, other = uniform(np.float32, (37, width), (37, width), width, width)
    assert_twins_agree(lambda target: kernels.blend(own, target, other, source), target, 2)


@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
def test_scaled_rows(width):
    block, factors = uniform(np.float32, (37, width), 37)
    np.testing.assert_array_equal(kernels.scaled_rows(factors, block), factors[:, None] * block)


@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
def test_map_rows(width):
    fine, coarse = uniform(np.float32, (37, width), (9, width))
    rows = np.arange(37, dtype=np.int32) * 7 % 10  # Row 9 is beyond the coarse block.
    assert_twins_agree(lambda out: kernels.sum_rows(fine, rows, out), coarse, 4)
    assert_twins_agree(lambda out: kernels.copy_rows(coarse, rows, out), fine, 1)
