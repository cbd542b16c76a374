"""A problem on a lattice: the DMDA that distributes it, its unknowns and its operator."""

import sys
from contextlib import ExitStack
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.discrete import assembly, partition
from parshift.discrete.exchange import row_offsets
from parshift.discrete.operator import WALL, Operator
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice, Patch
from parshift.memory import require_memory
from parshift.parallel import on_root, together
from parshift.problem import Problem

_BYTES_A_NODE = 30
_BYTES_AN_UNKNOWN = 220


class Discretization:
    """Collective to create. Use it in a `with` block: it holds a communicator of its own.

    With `coloured`, unknowns are in the red-black order that multigrid needs; without, they
    are in the DMDA's order.
    """

    def __init__(
        self, problem: Problem, lattice: Lattice, comm: MPI.Comm, coloured: bool = True
    ) -> None:
        self.problem = problem
        self.lattice = lattice
        self.comm = comm
        widths = self._plan()
        with ExitStack() as on_failure:
            # Halo messages must never meet the caller's own.
            self._private = comm.Dup()
            on_failure.callback(self.close)
            self.patch, self.operator = self._assemble(widths, coloured)
            on_failure.pop_all()

    def __enter__(self) -> "Discretization":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._private != MPI.COMM_NULL:
            self._private.Free()

    @cached_property
    def positions(self) -> Integers:
        """Where each local unknown lies in a flattened array over the patch."""
        return assembly.flat_positions(self.operator.indices, self.patch)

    def coordinates(self) -> list[Floats]:
        """The local unknowns' coordinates, one array an axis."""
        return assembly.coordinates(self.lattice, list(self.operator.indices))

    def _plan(self) -> list[Integers]:
        """Refuse a grid that can't be held, and split one that can."""
        lattice, comm = self.lattice, self.comm
        name = "a grid of " + " x ".join(map(str, lattice.shape)) + " nodes"
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise InputError(
                f"this PETSc computes in {np.dtype(PETSc.ScalarType).name}; "
                "parshift needs a real, double-precision build"
            )
        if not all(1e-60 < step < 1e60 for step in lattice.spacing):
            raise InputError("the grid spacing is beyond 1e-60 to 1e60; use other units")
        occupancy = on_root(comm, lambda: partition.survey(self.problem.domain, lattice))
        nodes = min(lattice.node_count, sys.maxsize)
        unknowns = nodes * float(occupancy.mean())
        too_many = nodes > np.iinfo(PETSc.IntType).max
        remedy = ", and a PETSc built --with-64-bit-indices" if too_many else ""
        require_memory(comm, _BYTES_A_NODE * nodes + _BYTES_AN_UNKNOWN * unknowns, name, remedy)
        if too_many:
            raise InputError(f"{name} needs a PETSc built --with-64-bit-indices")
        if unknowns * (2 * lattice.dim + 1) / comm.size > np.iinfo(np.int32).max:
            raise InputError(f"{name} needs more than {comm.size} ranks")
        return partition.ownership(occupancy, lattice.shape, comm.size)

    def _assemble(self, widths: list[Integers], coloured: bool) -> tuple[Patch, Operator]:
        comm, lattice = self._private, self.lattice
        dmda = PETSc.DMDA().create(
            sizes=[int(axis.sum()) for axis in widths],
            proc_sizes=[len(axis) for axis in widths],
            ownership_ranges=[axis.tolist() for axis in widths],
            boundary_type=[PETSc.DMDA.BoundaryType.GHOSTED] * lattice.dim,
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=1,
            dof=1,
            comm=comm,
        )
        try:
            box = tuple(range(*ends) for ends in dmda.getRanges())
            patch = tuple(
                range(min(nodes.start, count), min(nodes.stop, count))
                for nodes, count in zip(box, lattice.shape, strict=True)
            )
            with together(comm):
                sample = self.problem.domain.sample(lattice, patch)
                indices = assembly.unknown_indices(sample.inside, patch, coloured)
            offsets = row_offsets(comm, indices.shape[1])
            if offsets[-1] == 0:
                raise InputError(
                    "no grid node lies inside the domain: it is empty, or needs a finer grid"
                )
            first_row = int(offsets[comm.rank])
            numbers = _ghosted_numbers(dmda, box, indices, first_row)
        finally:
            dmda.destroy()
        numbers = np.ascontiguousarray(numbers[tuple(slice(len(n) + 2) for n in patch[::-1])])
        with together(comm):
            stencil = assembly.build_stencil(
                self.problem, lattice, patch, sample, indices, numbers, first_row
            )
        return patch, Operator(comm, lattice.spacing, indices, stencil)


def _ghosted_numbers(dmda: PETSc.DMDA, box: Patch, indices: Integers, first_row: int) -> Integers:
    """The global number of the unknown at each node of the box and of the layer around it."""
    owned, ghosted = dmda.createGlobalVec(), dmda.createLocalVec()
    try:
        owned.set(WALL)
        ghosted.set(WALL)
        rows = np.arange(first_row, first_row + indices.shape[1], dtype=np.float64)
        owned.array[assembly.flat_positions(indices, box)] = rows
        dmda.globalToLocal(owned, ghosted)
        numbers: Integers = ghosted.array.astype(PETSc.IntType)
    finally:
        owned.destroy()
        ghosted.destroy()
    return numbers.reshape([len(nodes) + 2 for nodes in box[::-1]])
