"""The unknowns and edges of a domain that fills little of its box, with no array over the box.

The usual assembly holds a number at every node, and a bent guide or a thin shell may have a
thousand nodes for each unknown. So the domain is sampled block by block, leaving out those that it
can't reach, and neighbours are found by searching the sorted unknowns.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from parshift.arrays import Integers
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice, Patch
from parshift.stencil.assembly import CutRows, flat_positions
from parshift.stencil.boxes import Boxes, Mail
from parshift.stencil.runs import WALL
from parshift.stencil.stencil import parities

_TILE = {1: 4096, 2: 96, 3: 16}
"""Time only: nodes along a side of the tiles that are taken or left as a whole."""
_NODES_AT_ONCE = 1 << 22
"""Time and memory only."""


def sampled_unknowns(
    domain: Domain, lattice: Lattice, patch: Patch, coloured: bool
) -> tuple[Integers, list[CutRows]]:
    """The indices (axes, unknowns) in storage order, and the cuts in each direction. Rank-local."""
    dim, count = lattice.dim, 0
    found = [np.empty((dim, 0), dtype=np.int32)]
    rows: list[list[Integers]] = [[np.empty(0, dtype=np.int64)] for _ in range(2 * dim)]
    fractions = [[np.empty(0)] for _ in range(2 * dim)]
    for block in _blocks(domain, lattice, patch):
        sample = domain.sample(lattice, block)
        nodes = np.flatnonzero(sample.inside)
        offsets = np.unravel_index(nodes, sample.inside.shape)[::-1]
        found.append(np.add(offsets, [[axis.start] for axis in block]).astype(np.int32))
        for direction, cuts in enumerate(sample.cuts):
            rows[direction].append(count + np.searchsorted(nodes, cuts.nodes))
            fractions[direction].append(cuts.fractions)
        count += len(nodes)
    indices = np.hstack(found)
    colours = np.argsort(parities(dim))[2 ** np.arange(dim) @ (indices % 2)] * coloured
    order = np.lexsort((*indices, colours))
    places = np.argsort(order)
    return np.ascontiguousarray(indices[:, order]), [
        CutRows(places[np.concatenate(each)], np.concatenate(shares))
        for each, shares in zip(rows, fractions, strict=True)
    ]


def searched_neighbours(
    comm: MPI.Comm, boxes: Boxes, indices: Integers, cuts: list[CutRows], first_row: int
) -> Integers:
    """The global number of each unknown's neighbour in each direction. Collective."""
    patch = boxes.patch(comm.rank)
    positions = flat_positions(indices, patch)
    order = np.argsort(positions)
    neighbours = np.full((len(cuts), len(order)), WALL, dtype=np.int64)
    for direction, cut in enumerate(cuts):
        rows = np.delete(np.arange(len(order)), cut.rows)
        beside = indices[:, rows]
        beside[direction // 2] += direction % 2 * 2 - 1
        mail = Mail(comm, boxes, beside)
        places = np.searchsorted(positions[order], flat_positions(mail.indices, patch))
        neighbours[direction, rows] = mail.reply(first_row + order[places])
    return neighbours


def _blocks(domain: Domain, lattice: Lattice, patch: Patch) -> Iterator[Patch]:
    """Runs along x of the tiles that may hold a part of the domain."""
    side, dim = _TILE[lattice.dim], lattice.dim
    starts = np.meshgrid(*(nodes[::side] for nodes in patch[::-1]), indexing="ij", sparse=True)
    lows, highs = (lattice.points(each + reach for each in starts[::-1]) for reach in (-1, side))
    shape = np.broadcast_shapes(*(each.shape for each in starts))
    is_wanted = np.broadcast_to(domain.may_reach(list(zip(lows, highs, strict=True))), shape)
    ends = np.argwhere(np.diff(is_wanted, prepend=False, append=False))
    longest = max(_NODES_AT_ONCE // side ** (dim - 1), side)
    for (*row, first), (*_, stop) in zip(ends[::2], ends[1::2], strict=True):
        run = patch[0][first * side : stop * side]
        others = [nodes[k * side :][:side] for nodes, k in zip(patch[1:], row[::-1], strict=True)]
        for start in range(0, len(run), longest):
            yield (run[start : start + longest], *others)
