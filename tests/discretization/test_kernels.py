"""Every compiled kernel against its numpy twin. .ci/run fails if there are none to compare."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from parshift.discretization.differences import kernels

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
        whole, indices = disc.pencil.stencil, disc.pencil.indices
    own = indices[-1] < 0.6 * indices[-1].max()
    rows, size = np.flatnonzero(own), len(own)
    # The other rows follow as ghosts, and the wall keeps the last number.
    numbers = np.argsort(np.r_[rows, np.flatnonzero(~own), size]).astype(np.int32)
    neighbours = numbers[whole.neighbours.take(rows, axis=1)]
    arrays = (whole.conductance, whole.potential, whole.mass)
    stencil = kernels.Stencil(neighbours, *(a.take(rows, axis=-1).astype(dtype) for a in arrays))
    red = np.count_nonzero(indices[:, rows].sum(axis=0) % 2 == 0)
    return stencil, size - len(rows) + 1, (slice(0, red), slice(red, len(rows)))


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
        self.edges = self.stencil.conductance.sum(axis=0)[:, None]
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
def test_find_runs(dim):
    """It has no twin, but the others must meet walls, cuts, ghosts and every kind of run."""
    kinds = set()
    for coefficients in COEFFICIENTS:
        stencil, ghost_count, _ = one_ranks_part(dim, coefficients, np.float32)
        rows = len(stencil.mass)
        runs = np.empty((rows, 3), dtype=np.int32)
        runs = runs[: kernels.compiled.find_runs(stencil.handle, runs.ctypes)]
        kinds |= set(runs[:, 2])
        for start, stop, _ in runs:
            assert (np.diff(stencil.neighbours[:, start:stop]) == 1).all()
            assert stencil.neighbours[:, start:stop].max() < rows
        at_wall = stencil.neighbours == rows + ghost_count - 1
        assert (stencil.neighbours[~at_wall] >= rows).any()
        assert stencil.conductance[at_wall].max() > 2 * stencil.conductance[~at_wall].max()
    assert kinds == {0, 1, 2, 3}


@on_every_stencil([1, 2, 3, 4, 8, 11])
def test_apply(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float64)
    run = functools.partial(kernels.apply, o.stencil, o.x, o.ghosts, o.shifts)
    assert_twins_agree(run, o.rhs, o.magnitudes)


@on_every_stencil(kernels.CYCLE_WIDTHS)
def test_defect(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float32)
    run = functools.partial(kernels.defect, o.stencil, o.x, o.ghosts, o.shifts, o.rhs)
    assert_twins_agree(run, o.x, o.magnitudes)


@on_every_stencil(kernels.CYCLE_WIDTHS)
def test_relax(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float32)
    # Large enough to count beside the conductances, and too small to cancel the diagonal.
    rhs, shifts = o.rhs * o.edges, 100 * o.shifts
    for rows in o.colours:
        assert_twins_agree(
            lambda x, rows=rows: kernels.relax(o.stencil, rows, x, o.ghosts, shifts, rhs), o.x, 4
        )


@on_every_stencil(kernels.CYCLE_WIDTHS)
def test_transfer(dim, coefficients, width):
    o = Operands(dim, coefficients, width, np.float32)
    weights = o.weights / o.edges[:, 0]
    for axes, keep, rows in itertools.product(range(2**dim), (False, True), o.colours):
        run = functools.partial(kernels.transfer, o.stencil, rows, axes, keep, weights)
        sizes = 1 / o.edges + (axes > 0)
        assert_twins_agree(functools.partial(run, ghosts=o.ghosts), o.x, sizes)


@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
@pytest.mark.parametrize("count", [1, 7])
def test_add_product(count, width):
    target, basis, factors = uniform(np.float32, (37, width), (37, count), (count, width))
    assert_twins_agree(lambda t: kernels.add_product(t, basis, factors), target, count + 1)


@pytest.mark.parametrize("add", [False, True])
@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
def test_move_columns(width, add):
    source, target, factors = uniform(np.float64, (37, 11), (37, 9), width)
    taken, given = [9, 0, 4, 10, 2, 7, 1, 5][:width], [3, 8, 0, 5, 1, 7, 2, 6][:width]
    assert_twins_agree(
        lambda t: kernels.move_columns(source, taken, t, given, factors, add), target, 2
    )


@pytest.mark.parametrize("width", kernels.CYCLE_WIDTHS)
def test_map_rows(width):
    fine, coarse = uniform(np.float32, (37, width), (9, width))
    rows = np.arange(37, dtype=np.int32) * 7 % 10  # Row 9 is beyond the coarse block.
    assert_twins_agree(lambda out: kernels.sum_rows(fine, rows, out), coarse, 4)
    assert_twins_agree(lambda out: kernels.copy_rows(coarse, rows, out), fine, 1)
