"""An order in which several ranks can sweep their overlapping blocks at the same time.

Blocks of two ranks that share an unknown get different colours, and the ranks sweep one colour at a
time. So the smoother stays multiplicative, and the number of cycles hardly depends on the ranks.

Each rank halves its box along every axis that the ranks divide, and each part gets a colour. Like
parts of two boxes do not touch, unless the boxes are very small; a part that does is recoloured.
Only a block that shares an unknown with another rank needs its part's colour. The other blocks are
dealt out so that each colour takes about as long on every rank. Everything here is collective.
"""

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.linalg.exchange import owners, send
from parshift.linalg.sparse.kernels import Csr
from parshift.splines.mesh import distinct


def coloured(
    comm: MPI.Comm, offsets: Integers, blocks: Csr, centres: Floats, work: Floats
) -> list[Integers]:
    """This rank's blocks of each colour. `centres` has a column for each axis that is divided."""
    if comm.size == 1:
        return [np.arange(len(blocks))]
    count, part = 2 ** centres.shape[1], _parts(centres, work)
    clashes, is_at_border = _clashes(comm, offsets, blocks, count * comm.rank + part, count)
    of_parts = np.arange(count * comm.size) % count
    for later in np.unique(clashes[:, 0]):
        taken = set(of_parts[clashes[clashes[:, 0] == later, 1]])
        choices = *np.roll(range(count), -of_parts[later]), *range(count, count + len(taken))
        of_parts[later] = next(colour for colour in choices if colour not in taken)
    colours, count = of_parts[count * comm.rank + part], of_parts.max() + 1

    fixed = np.bincount(colours, work * is_at_border, count).astype(np.float64)
    longest = np.max(comm.allgather(fixed), axis=0)
    more = max(comm.allreduce(work.sum(), MPI.MAX) - longest.sum(), 0) / count
    spare, free = np.cumsum(longest + more - fixed), work[~is_at_border]
    shares = (np.cumsum(free) - free / 2) / max(free.sum(), 1)
    colours[~is_at_border] = np.searchsorted(spare[:-1], shares * spare[-1])
    return [np.flatnonzero(colours == colour) for colour in range(count)]


def _parts(centres: Floats, work: Floats) -> Integers:
    """Each block's part. For each axis, a bit says whether it lies beyond the median of work."""
    part = np.zeros(len(work), np.int64)
    for coordinates in centres.T:
        order = np.argsort(coordinates, kind="stable")
        part[order] = 2 * part[order] + (2 * np.cumsum(work[order]) - work[order] > work.sum())
    return part


def _clashes(
    comm: MPI.Comm, offsets: Integers, blocks: Csr, parts: Integers, count: int
) -> tuple[Integers, Mask]:
    """All pairs of parts of two ranks that share an unknown, the later first, and which of this
    rank's blocks have such an unknown. Each rank has `count` parts."""
    uses = distinct(np.column_stack([blocks.columns, parts[blocks.rows]]))
    unknown, part = distinct(*send(comm, owners(offsets, uses[:, 0]), uses)).T
    pairs = np.array(expand_ranges(np.searchsorted(unknown, unknown), np.arange(len(unknown))))
    pairs = pairs[:, np.not_equal(*part[pairs] // count)]
    (shared,) = send(comm, part[pairs].ravel() // count, unknown[pairs].ravel())
    is_at_border = np.bincount(blocks.rows, np.isin(blocks.columns, shared), len(blocks)) > 0
    return np.vstack(comm.allgather(distinct(part[pairs].T))), is_at_border
