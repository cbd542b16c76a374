"""Sharing a spline space among the ranks.

Each rank integrates over its box. It owns the unknowns whose anchors lie there: an unknown's anchor
is the element on which its B-spline is about largest. The rank numbers them by level, then by
index, with the last axis fastest, and then by copy. So the order of the rows depends on the
partition, and vectors pass between partitions by the keys of `keys.py`. After a rank's splines come
the functions of the corners in its box.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.linalg.distributed_rows import restricted_at_owners, summed_at_owners
from parshift.linalg.exchange import Exchange, row_offsets, send
from parshift.linalg.sparse.kernels import Csr
from parshift.parallel import together
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.elements import CellParts
from parshift.splines.keys import SpacePart, element_moments, on_split_splines, supports
from parshift.splines.mesh import Mesh, find
from parshift.splines.neighbourhood import neighbourhood
from parshift.splines.partition import Partition
from parshift.splines.space import build_space


class Numbering:
    """Collective throughout. `elements` are those of this rank's box, and those that touch it."""

    def __init__(
        self,
        comm: MPI.Comm,
        partition: Partition,
        elements: CellParts,
        degree: int,
        corners: CornerFunctions,
    ) -> None:
        self.comm, self.partition, self.elements = comm, partition, elements
        self._around = around = neighbourhood(comm, partition, elements, degree + 1)
        with together(comm):
            self._wide = wide = build_space(around, degree)
            ranks = around.owners(wide.anchors // wide.element_size)
            self._owned = np.flatnonzero(ranks == comm.rank)
            self.space, used = (
                (wide, None) if comm.size == 1 else wide.restricted(around.cut, ranks)
            )
            """On `elements`."""
            self.expansion = self.space.expansion
            """The coefficients of its B-splines and of all corner functions, from `wanted`."""
        self._part: SpacePart | None = None
        self._corners, homes = corners, partition.owners(0, corners.homes(elements.mesh))
        self._own_corners = np.flatnonzero(homes == comm.rank)
        self.offsets = row_offsets(comm, len(self._owned) + len(self._own_corners))
        if self.offsets[-1] > np.iinfo(np.int32).max:
            raise InputError("splines take at most 2^31 unknowns; use a coarser grid")
        self.wanted = self._owned if used is None else self._look_up(used, ranks[used])
        """The global numbers, ascending, of the unknowns that are not zero on `elements`."""
        own = slice(*np.searchsorted(self.wanted, self.offsets[comm.rank : comm.rank + 2]))
        self.names, self.anchors = self.space.names[own], self.space.anchors[own]
        """Of this rank's own unknowns, as in a `Space`. Corner functions have no anchors."""
        if len(corners):
            self._add_corners(homes)
        self._halo = Exchange(comm, self.offsets, self.wanted)

    def on(self, comm: MPI.Comm, mesh: Mesh) -> "Numbering":
        """For another communicator of the same ranks, and a mesh with the same elements."""
        other = copy(self)
        other.comm, other._halo = comm, Exchange(comm, self.offsets, self.wanted)
        if mesh.lattice != self.elements.mesh.lattice:
            other.elements = replace(self.elements, mesh=mesh)
        return other

    @property
    def corner_count(self) -> int:
        """Of the corner functions on all ranks. Rank-local."""
        return len(self._corners)

    def _add_corners(self, homes: Integers) -> None:
        """`homes` has the owner of each function."""
        mesh, order = self.elements.mesh, np.argsort(homes, kind="stable")
        numbers = np.empty_like(order)
        later = np.searchsorted(homes[order], homes[order], "right") - np.arange(len(order))
        numbers[order] = self.offsets[homes[order] + 1] - later
        # Elements lie up to a cell beyond the box.
        box, keys = self.partition.box(self.comm.rank), self._corners.keys(mesh)
        is_near = mesh.meets(box.widened(1), *supports(0, keys))
        of_splines, self.wanted = self.wanted, np.union1d(self.wanted, numbers[is_near])
        places, count = np.searchsorted(self.wanted, numbers[is_near]), len(self.wanted)
        splines = self.expansion.renumbered(np.searchsorted(self.wanted, of_splines), count)
        picked = Csr.of(is_near.astype(np.int64), places, np.ones(len(places)), count)
        self.expansion = Csr.stacked([splines, picked])
        self.names = np.vstack([self.names, self._corners.names(mesh)[self._own_corners]])

    def _look_up(self, unknowns: Integers, ranks: Integers) -> Integers:
        """The global numbers of some unknowns of the wider space, whose owners ascend."""
        comm, names = self.comm, np.column_stack([self._wide.names, self._wide.copies])
        numbers = self.offsets[comm.rank] + np.searchsorted(self._owned, unknowns)
        at = np.flatnonzero(ranks != comm.rank)
        asked, askers = send(comm, ranks[at], names[unknowns[at]], np.full(len(at), comm.rank))
        with together(comm):
            places = find(names[self._owned], asked)
            assert (places >= 0).all(), "two ranks disagree about the owner of a spline"
        (numbers[at],) = send(comm, askers, self.offsets[comm.rank] + places)
        return numbers

    @property
    def copies(self) -> Integers:
        """For each own unknown, a number that tells it from others with its name. Rank-local."""
        return np.r_[self._wide.copies[self._owned], -1 - self._own_corners]

    def part(self) -> SpacePart:
        """This rank's, with the keys of its unknowns."""
        if self._part is None:
            around, box = self._around, self.partition.box(self.comm.rank)
            with together(self.comm):
                chosen = on_split_splines(self._wide)
                is_own = around.owners(around.cut) == self.comm.rank
                own = element_moments(self.elements, chosen[around.cut] & is_own)
            moments = np.zeros((len(around), own.shape[1]))
            moments[chosen] = around.from_owners(self.comm, own, np.flatnonzero(chosen))
            self._part = SpacePart(box, around, self._wide, moments, self._corners)
        return self._part

    def from_owners(self, values: Floats) -> Floats:
        """A row for each of `elements`, as the rank that owns it has it."""
        return self._around.from_owners(self.comm, values, self._around.cut)

    def coefficients(self, block: Floats, comm: MPI.Comm | None = None) -> Floats:
        """Those of `expansion`, from this rank's rows of a block of unknowns.

        Once its own communicator has been freed, it needs another of the same ranks.
        """
        halo = self._halo if comm is None else Exchange(comm, self.offsets, self.wanted)
        copies = np.empty((len(self.wanted), block.shape[1]), block.dtype)
        if block.shape[1]:
            halo.fetch(np.ascontiguousarray(block), copies)
        return self.expansion.multiply(copies)

    def restrict(self, forms: Csr) -> Csr:
        """This rank's rows of Σ Rᵀ forms R over all ranks, R being their expansions.

        The forms are destroyed, unless they are themselves the result.
        """
        return restricted_at_owners(self.comm, self.offsets, forms, self.expansion, self.wanted)

    def restrict_vector(self, loads: Floats) -> Floats:
        """This rank's entries of Σ Rᵀ loads over all ranks."""
        local = self.expansion.transposed().multiply(loads[:, None])[:, 0]
        column = replace(Csr.picking(np.zeros(len(local), np.int32), 1), values=local)
        return np.asarray(summed_at_owners(self.comm, self.offsets, column, self.wanted).values)
