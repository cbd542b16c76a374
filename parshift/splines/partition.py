"""Which rank owns each cell: a DMDA's boxes hold those of level 0, and children follow their cell.

The boxes' widths are chosen for equal work, which `load.py` estimates, and given to the DMDA.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Integers, range_starts
from parshift.discretization.partition import ownership
from parshift.frozen import frozen
from parshift.parallel import on_root
from parshift.splines.load import HALO_COST, sampled_load
from parshift.splines.mesh import Box, Cells
from parshift.splines.spec import SplineSpec


@frozen(eq=False)
class Partition:
    ends: tuple[Integers, ...]
    """For each axis, where the boxes along it start, and then its number of cells."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) - 1 for each in self.ends)

    def box(self, rank: int) -> Box:
        """As in any DMDA, the ranks count along x first. A box may be empty."""
        places = np.unravel_index(rank, self.shape, order="F")
        sides = [each[k : k + 2].tolist() for each, k in zip(self.ends, places, strict=True)]
        return Box(*zip(*sides, strict=True))

    def owners(self, levels: Integers | int, cells: Cells) -> Integers:
        """Of cells. One beyond the grid counts as the nearest within it."""
        places = [
            np.searchsorted(ends, np.clip(index >> levels, 0, ends[-1] - 1), "right") - 1
            for ends, index in zip(self.ends, cells.T, strict=False)
        ]
        return np.asarray(np.ravel_multi_index(places, self.shape, order="F"))


def share_cells(spec: SplineSpec, comm: MPI.Comm) -> Partition:
    """Collective. A DMDA needs a cell for each rank, so it may be wider than a tiny mesh."""
    counts = spec.mesh.shape[: spec.mesh.dim]
    widths = [[count] for count in counts]
    if comm.size > 1:
        load = sampled_load(spec, comm)
        found = on_root(comm, lambda: ownership(load, counts, comm.size, HALO_COST))
        widths = [each.tolist() for each in found]
    dmda = PETSc.DMDA().create(
        sizes=[sum(each) for each in widths],
        proc_sizes=[len(each) for each in widths],
        ownership_ranges=widths,
        stencil_width=0,
        dof=1,
        comm=comm,
    )
    ranges = zip(dmda.getOwnershipRanges(), counts, strict=True)
    ends = tuple(np.minimum(range_starts(each), count) for each, count in ranges)
    dmda.destroy()
    return Partition(ends)
