"""Coarser spaces inside a spline space, and their Galerkin matrices PᵀAP and PᵀMP.

A B-spline is a sum of p + 2 B-splines of half its width along one axis:

    φ(x − a) = 2^−p Σₖ C(p + 1, k) φ(2x − 2a − k).

One coarsening replaces the unknowns of the deepest level by such sums, and keeps all others. It
goes one axis at a time, which makes the Galerkin products several times cheaper than in one step.
Where a B-spline of the coarser level is an unknown already, truncated, the sum is what it lacks,
and the two are joined. Terms of a sum that do not overlap, as on the banks of a slit or the sides
of an interface, stay apart, so the coarse splines are split as the fine ones are.

Only the names of the unknowns and the matrices are used, and no cell is cut again. Everything here
is collective.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.geometry.graphs import matches
from parshift.linalg.distributed_rows import DistributedRows, fetch_rows, summed_at_owners
from parshift.linalg.exchange import owners, row_offsets, send
from parshift.linalg.sparse.kernels import Csr
from parshift.multigrid.splines import kernels
from parshift.multigrid.splines.groups import Links, Memberships, from_entries, grouped
from parshift.parallel import global_max
from parshift.splines.mesh import row_keys


@dataclass(frozen=True, eq=False)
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

    @cached_property
    def deepest(self) -> int:
        return int(global_max(self.comm, self.names[:, 0]))

    def apply_both(self, block: Floats) -> tuple[Floats, Floats]:
        stiffness, mass = self.pair.multiply(block)
        return stiffness, mass


@dataclass(frozen=True, eq=False)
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


def coarsened(fine: Level, degree: int) -> tuple[Level, Transfer]:
    """Without the deepest level."""
    deepest, comm, factors = fine.deepest, fine.comm, []
    for axis in range(fine.names.shape[1] - 1):
        offsets = fine.pair.offsets
        names, sums = grouped(comm, offsets, *_two_scale_terms(fine, degree, deepest, axis))
        coarse_offsets = row_offsets(comm, len(names))
        numbers = sums.rows.astype(np.int64) + coarse_offsets[comm.rank]
        terms = sums.columns.astype(np.int64)
        terms, numbers, weights = send(comm, owners(offsets, terms), terms, numbers, sums.values)
        shape = len(fine.names), int(coarse_offsets[-1])
        prolongation = from_entries(terms - offsets[comm.rank], numbers, weights, shape)
        factors.append(
            (
                DistributedRows.of(comm, coarse_offsets, prolongation),
                DistributedRows.of(comm, offsets, sums),
            )
        )
        fine = Level(names, _galerkin(fine.pair, prolongation, coarse_offsets))
    return fine, Transfer(*zip(*factors, strict=True))


def _two_scale_terms(
    fine: Level, degree: int, deepest: int, axis: int
) -> tuple[Memberships, Links]:
    """The unknowns in each coarse B-spline along one axis, and which of them overlap."""
    names, numbers, column = fine.names, fine.numbers, 1 + axis
    own = np.searchsorted(fine.pair.wanted, numbers)
    halved = np.flatnonzero(names[:, 0] == deepest)
    # One that only touches the domain overlaps no other, and would never be joined to any.
    halved = halved[kernels.masses(fine.pair.local, halved, own[halved]) > 0]
    index = names[halved, column]
    term, parent = expand_ranges(index // 2, (index + degree) // 2 + 1)
    place, child = index[term] - 2 * parent + degree, halved[term]
    parents = names[child]
    parents[:, column] = parent
    is_last_axis = column == names.shape[1] - 1
    parents[:, 0] -= is_last_axis

    kept = np.flatnonzero(names[:, 0] < deepest)
    shares = np.array([math.comb(degree + 1, k) for k in range(degree + 2)]) / 2**degree
    every = np.r_[child, kept]
    weights = np.r_[shares[place], np.ones(len(kept))]
    memberships = Memberships(np.vstack([parents, names[kept]]), numbers[every], weights)

    around = fine.pair.with_ghosts(names)

    def overlapping(unknowns: Integers, wanted: Integers) -> tuple[Integers, Integers]:
        """The places in the arguments, and the global numbers, of the wanted names that overlap."""
        keys, known = np.split(row_keys(np.vstack([wanted, around])), [len(wanted)])
        at, other = matches(keys, known)
        overlaps = kernels.masses(fine.pair.local, unknowns[at], other) > 0
        return at[overlaps], fine.pair.wanted[other[overlaps]]

    at, neighbours = overlapping(halved, names[halved] + (np.arange(names.shape[1]) == column))
    pair, terms = expand_ranges(np.searchsorted(term, at), np.searchsorted(term, at + 1))
    is_shared = place[terms] <= degree
    terms, others = terms[is_shared], neighbours[pair[is_shared]]
    if is_last_axis and (around[:, 0] == deepest - 1).any():
        at, truncated = overlapping(child, parents)
        terms, others = np.r_[terms, at], np.r_[others, truncated]
    return memberships, Links(parents[terms], numbers[child[terms]], others)


def _galerkin(fine: DistributedRows, prolongation: Csr, offsets: Integers) -> DistributedRows:
    """Each rank sums over its own fine rows, and then the ranks add up their sums."""
    comm = fine.comm
    right = fetch_rows(comm, fine.offsets, prolongation.take, fine.wanted)
    numbers, left = prolongation.compacted()
    rows = fine.local.between(left.transposed(), right)
    return DistributedRows.of(comm, offsets, summed_at_owners(comm, offsets, rows, numbers))
