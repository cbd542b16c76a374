"""Marching squares: the contour between the inside and the outside nodes of a plane grid.

It is the plane case of Lorensen and Cline's marching cubes (Computer Graphics 21, 1987).
"""

from collections.abc import Callable

import numpy as np

from parshift.arrays import Integers, Mask


def contour_segments(
    inside: Mask, are_joined: Callable[[Integers], Mask] | None = None
) -> tuple[Integers, Integers]:
    """The segments of the contours of ([grids,] ny, nx) nodes, with the inside on their left.

    Returns the lower left node of each one's cell, and as (2, 2, segments) the inside and the
    outside node of the edge where it starts and of that where it stops. Nodes are flat positions.
    Two inside nodes on a diagonal stay apart, unless `are_joined` holds for their cell.
    """
    mixed = np.zeros_like(inside)
    first = inside[..., :-1, :-1]
    mixed[..., :-1, :-1] = (first != inside[..., 1:, :-1]) | (first != inside[..., :-1, 1:])
    mixed[..., :-1, :-1] |= first != inside[..., 1:, 1:]
    cells, width = np.flatnonzero(mixed), inside.shape[-1]
    # Corners run anticlockwise, and edge k leads from corner k to the next.
    steps = np.array([0, 1, width + 1, width])
    holds = inside.ravel()[cells[:, None] + steps]
    cell, start = np.nonzero(holds > np.roll(holds, -1, axis=1))
    one_back, two_back = holds[cell, start - 1], holds[cell, start - 2]
    stop = start - 1 - one_back - (one_back & two_back)
    if are_joined is not None:
        saddles = np.flatnonzero(two_back > one_back)
        saddles = saddles[are_joined(cells[cell[saddles]])]
        stop[saddles] = start[saddles] + 1
    corners = np.array([[start, start + 1], [stop + 1, stop]]) % 4
    return cells[cell], cells[cell] + steps[corners]


def chains(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """The order that links segments end to start, and in that order the number of each's chain.

    This is list ranking by pointer jumping. A closed chain begins at its lowest segment.
    """
    own = np.arange(len(starts))
    previous = np.full(int(max(starts.max(initial=0), stops.max(initial=0))) + 1, -1)
    previous[stops] = own
    previous = np.where(previous[starts] < 0, own, previous[starts])
    lowest, jump = np.where(previous == own, -1, own), previous
    for _ in range(len(own).bit_length()):
        lowest, jump = np.minimum(lowest, lowest[jump]), jump[jump]
    jump = np.where(lowest == own, own, previous)
    ranks = (jump != own).astype(np.int64)
    for _ in range(len(own).bit_length()):
        ranks, jump = ranks + ranks[jump], jump[jump]
    order = np.lexsort((ranks, jump))
    return order, np.cumsum(ranks[order] == 0) - 1
