"""Sharing a spline space among the ranks.

Each rank integrates over one strip of the mesh, its box of a DMDA, and owns the unknowns that are
anchored there. The unknowns are numbered along the strip axis, alike on any number of ranks.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.discretization import partition
from parshift.errors import InputError
from parshift.linalg.exchange import Exchange, row_offsets
from parshift.linalg.sparse.kernels import Csr, add_rows
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.splines.elements import CellParts
from parshift.splines.keys import Strip
from parshift.splines.mesh import Mesh
from parshift.splines.space import Space


def own_strip(problem: Problem, mesh: Mesh, comm: MPI.Comm) -> range:
    """This rank's rows of cells, with about as many elements as any other's. Collective."""
    axis, count = mesh.strip_axis, mesh.shape[mesh.strip_axis]

    def balanced_widths() -> list[int]:
        shares = np.moveaxis(partition.sample_occupancy(problem, mesh.lattice), axis, 0)
        shares = shares.reshape(len(shares), -1).mean(axis=1)
        shares = np.r_[shares, 0 * shares] if axis in problem.walls.mirrored else shares
        load = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(shares)), shares)
        load *= np.prod(mesh.shape) / count
        for level, cells in enumerate(mesh.refined):
            rows = mesh.rows(np.array(level), cells)
            load += (2**mesh.dim - 1) * np.bincount(rows, minlength=count)
        return list(map(int, partition.ownership(load, (count,), comm.size)[0]))

    widths = [[size] for size in mesh.shape[: mesh.dim]]
    if comm.size > 1:
        widths[axis] = on_root(comm, balanced_widths)
    dmda = PETSc.DMDA().create(
        sizes=[sum(each) for each in widths],
        proc_sizes=[len(each) for each in widths],
        ownership_ranges=widths,
        stencil_width=0,
        dof=1,
        comm=comm,
    )
    start, stop = dmda.getRanges()[axis]
    dmda.destroy()
    return range(min(start, count), min(stop, count))


class Numbering:
    """Collective throughout. `own` are the elements of this rank's strip.

    Functions can be evaluated on the elements `near`, which include those.
    """

    def __init__(
        self, comm: MPI.Comm, elements: CellParts, space: Space, own: slice, near: slice
    ) -> None:
        self.comm, self.elements, self.space = comm, elements, space
        size, rows = space.element_size, elements.rows
        own_rows = (
            range(rows[own.start], rows[own.stop - 1] + 1) if own.stop > own.start else range(0)
        )
        self.strip = Strip(own_rows, elements, space)
        owned = self.strip.owned
        self.anchors = space.anchors[owned]
        self.offsets = row_offsets(comm, len(self.anchors))
        if self.offsets[-1] > np.iinfo(np.int32).max:
            raise InputError("splines take at most 2^31 unknowns; use a coarser grid")
        anchor_rows = rows[space.anchors // size]
        # Ranks know an unknown by its anchor's row of the mesh, and by its place in that row.
        row_stride = np.iinfo(np.int64).max // max(elements.mesh.shape)
        keys = anchor_rows * row_stride + space.anchors - np.searchsorted(rows, anchor_rows) * size

        expansion = space.expansion
        in_use = np.zeros(len(expansion), dtype=bool)
        in_use[space.functions[near]] = True
        entries = in_use[expansion.rows]
        needed = np.bincount(expansion.columns[entries], minlength=expansion.width) > 0
        self.wanted = self._look_up(keys[owned], keys[needed])
        """The global numbers, ascending, of the unknowns that are not zero on this rank's strip."""
        columns = (np.cumsum(needed) - 1)[expansion.columns[entries]]
        self.expansion = Csr.of(
            expansion.counts * in_use, columns, expansion.values[entries], len(self.wanted)
        )
        self._halo = Exchange(comm, self.offsets, self.wanted)

    def coefficients(self, block: Floats, comm: MPI.Comm | None = None) -> Floats:
        """Of the B-splines on this rank's elements, from its rows of a block of unknowns.

        Once its own communicator has been freed, it needs another of the same ranks.
        """
        halo = self._halo if comm is None else Exchange(comm, self.offsets, self.wanted)
        copies = np.empty((len(self.wanted), block.shape[1]))
        if block.shape[1]:
            halo.fetch(np.ascontiguousarray(block), copies)
        return self.expansion.multiply(copies)

    def restrict(self, forms: Csr) -> Csr:
        """This rank's rows of Σ Rᵀ forms R over all ranks, R being their expansions."""
        local = forms.restricted(self.expansion)
        if self.comm.size == 1:
            return local
        return self._sum_at_owners(local.renumbered(self.wanted, int(self.offsets[-1])))

    def restrict_vector(self, loads: Floats) -> Floats:
        """This rank's entries of Σ Rᵀ loads over all ranks."""
        local = self.expansion.transposed().multiply(loads[:, None])[:, 0]
        column = replace(Csr.picking(np.zeros(len(local), np.int32), 1), values=local)
        return np.asarray(self._sum_at_owners(column).values)

    def _sum_at_owners(self, rows: Csr) -> Csr:
        ends = np.searchsorted(self.wanted, self.offsets)
        mail: list[Any] = [
            (self.wanted[start:stop], rows.take(np.arange(start, stop))) if stop > start else None
            for start, stop in pairwise(ends)
        ]
        own, mail[self.comm.rank] = mail[self.comm.rank], None
        parts = [part for part in (own, *self.comm.alltoall(mail)) if part]
        if not parts:
            return rows.take(ends[:0])
        targets = np.concatenate([numbers for numbers, _ in parts]) - self.offsets[self.comm.rank]
        return add_rows(Csr.stacked([part for _, part in parts]), targets, len(self.anchors))

    def _look_up(self, own_keys: Integers, keys: Integers) -> Integers:
        """The global numbers of unknowns, from the ranks that own them."""
        comm = self.comm
        lasts = np.maximum.accumulate(comm.allgather(int(own_keys.max(initial=-1))))
        questions: list[NDArray[Any]] = np.split(keys, np.searchsorted(keys, lasts[:-1], "right"))
        first = self.offsets[comm.rank]
        answers = [first + np.searchsorted(own_keys, asked) for asked in comm.alltoall(questions)]
        return np.concatenate(comm.alltoall(answers))
