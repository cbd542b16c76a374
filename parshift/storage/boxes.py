"""Boxes of distributed or stored functions, for whichever rank asks for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Mask
from parshift.geometry.lattice import Patch, overlap
from parshift.parallel import together
from parshift.storage.fields import Fields, array_shape, slabs


class Box(NamedTuple):
    values: Floats
    """(functions, [nz,] [ny,] nx)."""
    inside: Mask


def fetch_boxes(
    fields: Fields, numbers: Sequence[int], boxes: Sequence[Patch], comm: MPI.Comm
) -> list[Box]:
    """Each rank names its own boxes, or none. Collective if `fields` is."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    slices = [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
    if not fields.collective:
        parts = ([fields.box(run, box) for run in slices] for box in boxes)
        return [Box(np.concatenate([values for values, _ in each]), each[0][1]) for each in parts]
    asked = comm.allgather(list(boxes))
    with together(comm):
        mail = [[_own_pieces(fields, slices, box) for box in theirs] for theirs in asked]
    answers, found = comm.alltoall(mail), []
    for box, *senders in zip(boxes, *answers, strict=True):
        shape = array_shape(box)
        found.append(Box(np.zeros((len(numbers), *shape)), np.zeros(shape, dtype=np.bool_)))
        for nodes, piece in (each for pieces in senders for each in pieces):
            found[-1].values[(..., *_within(nodes, box))] = piece.values
            found[-1].inside[_within(nodes, box)] = piece.inside
    return found


def _own_pieces(fields: Fields, slices: list[slice], box: Patch) -> list[tuple[Patch, Box]]:
    pieces = []
    for patch in fields.patches:
        if all(shared := overlap(patch, box)):
            for slab in slabs((*patch[:-1], shared[-1]), sum(s.stop - s.start for s in slices)):
                nodes = overlap(slab, box)
                where = (..., *_within(nodes, slab))
                values = np.concatenate([fields.values(run, slab)[where] for run in slices])
                pieces.append((nodes, Box(values, fields.inside(slab)[where].copy())))
    return pieces


def _within(part: Patch, whole: Patch) -> tuple[slice, ...]:
    pairs = zip(part[::-1], whole[::-1], strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
