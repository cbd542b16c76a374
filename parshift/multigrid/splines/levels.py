"""Coarser spaces inside a spline space, and their Galerkin matrices PᵀAP and PᵀMP.

A B-spline is a sum of p + 2 B-splines of half its width along one axis:

    φ(x − a) = 2^−p Σₖ C(p + 1, k) φ(2x − 2a − k).

One coarsening replaces the unknowns of the deepest level by such sums, and keeps all others. A
large level goes one axis at a time, which makes the Galerkin products several times cheaper than in
one step. A B-spline of the coarser level may be an unknown already, in truncated form. The sum is
then what truncation removed from it, and the two are added. Terms of a sum that do not overlap, as
on the banks of a slit or the sides of an interface, stay apart, so the coarse splines are split as
the fine ones are.

Only the names of the unknowns and the matrices are used, and no cell is cut again. Everything here
is collective.
"""

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.frozen import frozen
from parshift.geometry.graphs import matches
from parshift.linalg.distributed_rows import DistributedRows, fetch_rows, restricted_at_owners
from parshift.linalg.exchange import owners, row_offsets, send
from parshift.linalg.sparse.kernels import Csr, interleaved
from parshift.multigrid.splines import kernels
from parshift.multigrid.splines.groups import Links, Memberships, from_entries, grouped
from parshift.parallel import global_max, global_sum
from parshift.splines.mesh import row_keys

NO_LEVEL = -1000
"""In the name of a corner function. No coarser space has those."""
_SMALL_SHARE = 1 / 6
"""Time only. The deepest levels are coarsened together if they have this share of the unknowns."""


@frozen(eq=False)
class Level:
    """A space whose unknowns are coefficients of B-splines, with its A and M."""

    names: Integers
    """Of this rank's unknowns: the level, which may be negative, and the index along each axis."""
    pair: DistributedRows

    @property
    def comm(self) -> MPI.Comm:
        return self.pair.comm

    @property
    def size(self) -> int:
        return int(self.pair.offsets[-1])

    @property
    def numbers(self) -> Integers:
        """The global ones of this rank's unknowns."""
        return np.arange(*self.pair.offsets[self.comm.rank : self.comm.rank + 2])

    @property
    def own(self) -> Integers:
        """The columns of the matrices that stand for those."""
        return np.searchsorted(self.pair.wanted, self.numbers)

    @cached_property
    def deepest(self) -> int:
        return int(global_max(self.comm, self.names[:, 0]))

    def real_form(self) -> "Level":
        """Of a complex pair: its unknowns are the real and the imaginary part of each in turn."""
        pair = self.pair
        if not np.iscomplexobj(pair.local.values):
            return self
        real = pair.comm, 2 * pair.offsets, pair.local.real_form(), interleaved(pair.wanted)
        return Level(self.names.repeat(2, axis=0), DistributedRows(*real))

    def apply_both(self, block: Floats) -> tuple[Floats, Floats]:
        stiffness, mass = self.pair.multiply(block)
        return stiffness, mass


@frozen(eq=False)
class Transfer:
    """Between a level and the next coarser, as a product of factors."""

    prolongations: tuple[DistributedRows, ...] = ()
    restrictions: tuple[DistributedRows, ...] = ()
    """Their transposes. Both begin at the fine level."""

    def then(self, later: "Transfer") -> "Transfer":
        return Transfer(
            self.prolongations + later.prolongations, self.restrictions + later.restrictions
        )

    def prolong(self, block: Floats) -> Floats:
        for factor in reversed(self.prolongations):
            block = factor.multiply(block)
        return block

    def restrict(self, block: Floats) -> Floats:
        for factor in self.restrictions:
            block = factor.multiply(block)
        return block


def coarsened(fine: Level, degree: int, is_last_use: bool) -> tuple[Level, Transfer]:
    """The space without its deepest level of B-splines, or several small ones, and the transfer.

    At its last use, the fine level's matrices are freed while the coarse ones grow.
    """
    deepest, dim, transfer = fine.deepest, fine.names.shape[1] - 1, Transfer()
    heights = deepest - fine.names[fine.names[:, 0] != NO_LEVEL, 0]
    counts = np.bincount(heights, minlength=int(global_max(fine.comm, heights)) + 1)
    halved, *_ = totals = np.cumsum(global_sum(fine.comm, counts))
    if (small := np.count_nonzero(totals < _SMALL_SHARE * totals[-1])) > 2:
        return _coarsened_to(fine, degree, deepest + 1 - small, is_last_use)
    # A step along one axis passes over the whole matrix. A step along all reads the row of each
    # halved unknown once for each of its (p/2 + 1)^d sums, which is less if those are few.
    is_small = halved * (degree / 2 + 1) ** dim < dim * fine.size
    # The last axis goes first, since the product is quickest where consecutive rows share terms.
    for axes in [range(dim)] if is_small else [range(k, k + 1) for k in reversed(range(dim))]:
        terms = _two_scale_terms(fine, degree, deepest, axes)
        names, sums = grouped(fine.comm, fine.pair.offsets, *terms)
        del terms
        fine, step = _of_sums(fine, names, sums, is_last_use or axes.stop < dim)
        transfer = transfer.then(step)
    return fine, transfer


def _coarsened_to(fine: Level, degree: int, last: int, is_last_use: bool) -> tuple[Level, Transfer]:
    """The levels from the last on are coarsened apart, so the whole matrix is passed over once."""
    levels, numbers = fine.names[:, 0], fine.numbers
    is_deep, is_kept = levels >= last, (levels < last) & (levels != NO_LEVEL)
    sums = Csr.picking(numbers[is_deep], fine.size)
    part, _ = _of_sums(fine, fine.names[is_deep], sums, False)
    while part.deepest > last:
        part, transfer = coarsened(part, degree, True)
        for each in transfer.restrictions:
            sums = each.local.product(fetch_rows(fine.comm, each.offsets, sums.take, each.wanted))
    sums = Csr.stacked([Csr.picking(numbers[is_kept], fine.size), sums])
    return _of_sums(fine, np.vstack([fine.names[is_kept], part.names]), sums, is_last_use)


def _of_sums(fine: Level, names: Integers, sums: Csr, is_last_use: bool) -> tuple[Level, Transfer]:
    """The space of these combinations of a level's unknowns."""
    comm, offsets = fine.comm, fine.pair.offsets
    coarse_offsets = row_offsets(comm, len(names))
    terms, numbers = sums.columns, sums.rows + coarse_offsets[comm.rank]
    terms, numbers, weights = send(comm, owners(offsets, terms), terms, numbers, sums.values)
    shape = len(fine.names), int(coarse_offsets[-1])
    prolongation = from_entries(terms - offsets[comm.rank], numbers, weights, shape)
    transfer = Transfer(
        (DistributedRows.of(comm, coarse_offsets, prolongation),),
        (DistributedRows.of(comm, offsets, sums),),
    )
    return Level(names, _galerkin(fine, prolongation, coarse_offsets, is_last_use)), transfer


def _two_scale_terms(
    fine: Level, degree: int, deepest: int, axes: range
) -> tuple[Memberships, Links]:
    """The unknowns in each B-spline that is coarser along some axes, and which of them overlap."""
    names, numbers, around = fine.names, fine.numbers, fine.pair.with_ghosts(fine.names)
    halved = np.flatnonzero(names[:, 0] == deepest)
    # One that only touches the domain overlaps no other, and would never be joined to any.
    halved = halved[kernels.masses(fine.pair.local, halved, fine.own[halved]) > 0]
    shares = np.array([math.comb(degree + 1, k) for k in range(degree + 2)]) / 2**degree
    child: Integers = halved
    parents, weights = names[halved], np.ones(len(halved))
    for axis in axes:
        index = parents[:, 1 + axis]
        term, parent = expand_ranges(index // 2, (index + degree) // 2 + 1)
        child, parents = child[term], parents[term]
        parents[:, 1 + axis] = parent
        weights = weights[term] * shares[index[term] - 2 * parent + degree]
    is_last = axes.start == 0
    parents[:, 0] = deepest - 1 if is_last else deepest

    def overlapping(unknowns: Integers, wanted: Integers, level: int) -> tuple[Integers, Integers]:
        """Which unknowns overlap one that has their `wanted` name, and the numbers of those."""
        near = np.flatnonzero(around[:, 0] == level)
        keys, known = np.split(row_keys(np.vstack([wanted, around[near]])), [len(wanted)])
        at, other = matches(keys, known)
        overlaps = kernels.masses(fine.pair.local, unknowns[at], near[other]) > 0
        return at[overlaps], fine.pair.wanted[near[other[overlaps]]]

    has_truncated = is_last and (around[:, 0] < deepest).any()
    pairs = [overlapping(child, parents, deepest - 1)] if has_truncated else []
    for axis in axes:
        step = np.arange(names.shape[1]) == 1 + axis
        at, neighbours = overlapping(halved, names[halved] + step, deepest)
        pair, terms = expand_ranges(*(np.searchsorted(child, halved[at] + k) for k in (0, 1)))
        # The next B-spline along the axis is in the same sum, unless this is its last term.
        is_shared = names[child[terms], 1 + axis] <= 2 * parents[terms, 1 + axis]
        pairs.append((terms[is_shared], neighbours[pair[is_shared]]))
    terms, others = map(np.concatenate, zip(*pairs, strict=True))

    kept = np.flatnonzero((names[:, 0] < deepest) & (names[:, 0] != NO_LEVEL))
    members, weights = numbers[np.r_[child, kept]], np.r_[weights, np.ones(len(kept))]
    memberships = Memberships(np.vstack([parents, names[kept]]), members, weights)
    return memberships, Links(parents[terms], numbers[child[terms]], others)


def _galerkin(
    fine: Level, prolongation: Csr, offsets: Integers, is_last_use: bool
) -> DistributedRows:
    """Each rank sums over its own fine rows, and then the ranks add up their sums."""
    comm, pair = fine.comm, fine.pair
    numbers, basis = fetch_rows(comm, pair.offsets, prolongation.take, pair.wanted).compacted()
    rows = restricted_at_owners(comm, offsets, pair.local, basis, numbers, fine.own, is_last_use)
    return DistributedRows.of(comm, offsets, rows)
