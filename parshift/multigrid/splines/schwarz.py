"""The multiplicative overlapping Schwarz smoother for A − σM.

B-splines of a high degree are nearly dependent, and cut ones far more so. A smoother that relaxes
one at a time stalls on those combinations, so this one solves exactly on blocks: the B-splines of
one level whose centres lie in a small cube, with those of the next coarser level, which can be
nearly the same on a sliver. The cubes overlap. De Prenter, Verhoosel, van Brummelen, Evans, Messe,
Benzaken and Maute, Comput. Mech. 65 (2020) 807-838.

A block belongs to one rank, and may reach into others. `colours.py` orders the ranks' sweeps.

Everything here is collective.
"""

from itertools import pairwise

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, expand_ranges, range_starts
from parshift.linalg.distributed_rows import fetch_rows
from parshift.linalg.exchange import Exchange, owners
from parshift.linalg.sparse.kernels import Csr
from parshift.multigrid.splines import kernels
from parshift.multigrid.splines.colours import coloured
from parshift.multigrid.splines.groups import Memberships, grouped
from parshift.multigrid.splines.levels import NO_LEVEL, Level
from parshift.splines.mesh import row_keys

_FACTOR_WORK = 0.4
"""The work of a block's solve for each of its entries, over that of a product with one of A."""
_MOST_AROUND_CORNER = 1000
"""Unknowns in a block. Only a refined patch has more, and then the most strongly coupled count."""


def block_shape(degree: int) -> tuple[int, int]:
    """The B-splines along a side of a block's core, and those by which two blocks overlap.

    Each unknown is in one core. With one layer less of overlap, degrees 2 and 6 take three times
    the cycles on cut cells.
    """
    overlap = max(degree - 2, 2)
    return overlap + 2, overlap


def cubes(
    level: Level, degree: int, shallowest: int, periods: dict[int, int]
) -> tuple[Floats, Csr]:
    """The centres and the members of this rank's blocks, on level `shallowest` and finer ones.

    `periods` gives the number of cells of level 0 along each periodic axis.
    """
    (core, overlap), middle = block_shape(degree), (degree - 1) / 2
    below, above = overlap // 2, overlap - overlap // 2
    # A B-spline also joins the blocks of the next finer level, at the index that has its centre.
    finer = np.c_[level.names[:, 0] + 1, np.maximum(2 * level.names[:, 1:] - middle, 0)]
    names, members = np.vstack([level.names, finer.astype(np.int64)]), np.tile(level.numbers, 2)
    weights = np.repeat([1.0, 0.0], len(finer))
    at: Integers = np.flatnonzero((names[:, 0] >= shallowest) & (names[:, 0] <= level.deepest))
    names, members, weights = names[at], members[at], weights[at]
    for axis in range(names.shape[1] - 1):
        if axis in periods:  # The first B-splines also stand beyond the last.
            first = np.flatnonzero(names[:, 1 + axis] < above + degree)
            again = names[first]
            again[:, 1 + axis] += np.ceil(periods[axis] * 2.0 ** again[:, 0]).astype(np.int64)
            names, members = np.vstack([names, again]), np.r_[members, members[first]]
            weights = np.r_[weights, weights[first]]
        index = names[:, 1 + axis]
        at, cube = expand_ranges((index - above) // core, (index + below) // core + 1)
        names, members = names[at], members[at]
        names[:, 1 + axis] = cube
        # The weight is greatest in the middle of the core, and 0 outside it.
        weights = weights[at] * np.maximum(
            core - np.abs(2 * (index[at] - core * cube) + 1 - core), 0
        )
    names, blocks = grouped(level.comm, level.pair.offsets, Memberships(names, members, weights))
    with_core = np.flatnonzero(np.bincount(blocks.rows, blocks.values))
    centres = np.ldexp(names[with_core, 1:] + 0.5, -names[with_core, :1])
    return centres, blocks.take(with_core)


def around_corners(level: Level, degree: int, names: Integers) -> tuple[Floats, Csr]:
    """As `cubes`: a block for each corner, of its functions and the unknowns that overlap them.

    `names` are the pencil's, which give the corners' places. Rank-local.
    """
    rows = np.flatnonzero(level.names[:, 0] == NO_LEVEL)
    rows = rows[np.unique(row_keys(names[rows]), return_index=True)[1]]
    found = level.pair.take(rows).expanded()
    strongest_first = np.lexsort((-np.abs(found.values[:, 0]), found.rows))
    places = np.arange(len(strongest_first)) - found.starts[found.rows]
    columns = found.columns[np.sort(strongest_first[places < _MOST_AROUND_CORNER])]
    counts = np.minimum(found.counts, _MOST_AROUND_CORNER)
    centres = np.ldexp(names[rows, 1:] / block_shape(degree)[0], -names[rows, :1])
    return centres, Csr.of(counts, columns, np.ones(len(columns)), found.width)


def one_block(level: Level) -> tuple[Floats, Csr]:
    """As `cubes`, for a direct solve on one rank. It needs no centre."""
    everything = Memberships(0 * level.names, level.numbers, np.ones(len(level.names)))
    names, blocks = grouped(level.comm, level.pair.offsets, everything)
    return np.empty((len(names), 0)), blocks


class Schwarz:
    """Its vectors have a row for each column of the level's local matrices, and then for any
    further columns of the rows that its blocks take from other ranks."""

    def __init__(self, level: Level, centres: Floats, blocks: Csr) -> None:
        """`centres` are as for `coloured`."""
        self._pair = pair = level.pair
        comm, offsets = level.comm, pair.offsets
        is_foreign = owners(offsets, blocks.columns) != comm.rank
        foreign = np.unique(blocks.columns[is_foreign]).astype(np.int64)
        rows = fetch_rows(comm, offsets, pair.take, foreign).expanded()
        numbers = np.r_[pair.wanted, np.setdiff1d(rows.columns, pair.wanted)]
        ascending = np.argsort(numbers, kind="stable")

        def places(wanted: Integers) -> Integers:
            return ascending[np.searchsorted(numbers[ascending], wanted)]

        first = int(np.searchsorted(pair.wanted, offsets[comm.rank]))
        self.own = slice(first, first + len(level.names))
        self._length = len(numbers)
        self._ghosts = np.r_[: self.own.start, self.own.stop : self._length]
        self._halo = Exchange(comm, offsets, numbers[self._ghosts])
        self._foreign, self._to_owners = places(foreign), Exchange(comm, offsets, foreign)
        row = blocks.columns - offsets[comm.rank]
        row[is_foreign] = len(level.names) + np.searchsorted(foreign, blocks.columns[is_foreign])
        foreign_rows = Csr.of(rows.counts, places(rows.columns), rows.values, self._length)

        entries = np.bincount(blocks.rows, np.r_[pair.local.counts, rows.counts][row], len(blocks))
        work = _FACTOR_WORK * np.square(blocks.counts, dtype=np.float64) + entries
        colours = coloured(comm, offsets, blocks, centres, work)
        self._colours = list(pairwise(range_starts(np.array(list(map(len, colours))))))
        order = np.concatenate(colours)
        _, members = expand_ranges(blocks.starts[order], blocks.starts[order + 1])
        starts, columns = range_starts(blocks.counts[order]), places(blocks.columns[members])
        self._blocks = kernels.Blocks(pair.local, foreign_rows, starts, row[members], columns)

    def factor(self, shift: float) -> bool:
        """Returns whether A − σM is positive definite on every block."""
        return bool(self._pair.comm.allreduce(self._blocks.factor(shift), MPI.LAND))

    def extended(self, block: Floats) -> Floats:
        """This rank's rows of a block of vectors, with the ghost rows added."""
        if self._pair.comm.size == 1:
            return block
        padded = np.empty((self._length, block.shape[1]))
        padded[self.own] = block
        self.update_ghosts(padded)
        return padded

    def update_ghosts(self, x: Floats) -> None:
        ghosts = np.empty((len(self._ghosts), x.shape[1]))
        self._halo.fetch(x[self.own], ghosts)
        x[self._ghosts] = ghosts

    def sweep(self, x: Floats, rhs: Floats, backwards: bool) -> None:
        """Improve x, in place. A sweep each way makes a symmetric method."""
        for start, stop in self._colours[:: -1 if backwards else 1]:
            before = x[self._foreign]
            self._blocks.sweep(start, stop, backwards, x, rhs)
            self._to_owners.accumulate(x[self._foreign] - before, x[self.own])
            self.update_ghosts(x)

    def residual(self, x: Floats, rhs: Floats) -> Floats:
        """This rank's rows of rhs − (A − σM) x. Rank-local."""
        return self._blocks.residual(x, rhs[self.own])
