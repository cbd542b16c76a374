"""Scan conversion: inside nodes and cut edges from the points where grid lines meet a boundary.

By the even-odd rule, a node is inside if its line along x has passed through the boundary an odd
number of times before it (Shimrat, Comm. ACM 5, 1962). The cost is a few passes over one byte per
node, and a sort of the boundary points.

Marching squares goes the other way, from inside nodes to a contour. It is the plane case of
Lorensen and Cline's marching cubes (Computer Graphics 21, 1987).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Cuts, Domain, Sample
from parshift.geometry.lattice import GridWindow, Lattice, Patch


class Crossings(NamedTuple):
    """Boundary points on the grid lines of one axis, in any order, repeats allowed.

    A stretch of boundary that lies along a line is given by its ends: the nodes on it are
    found by the lines of the other axes.
    """

    lines: Integers
    """As in `GridWindow.lines`."""
    positions: Floats
    """In grid units. They may lie beyond the window."""

    @classmethod
    def joined(cls, parts: Sequence["Crossings"]) -> "Crossings":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of_chords(cls, lines: Integers, low: Floats, high: Floats) -> "Crossings":
        return cls.joined([cls(lines, np.broadcast_to(end, lines.shape)) for end in (low, high)])


class ScannedDomain(Domain):
    """A shape whose boundary is known in closed form."""

    @abstractmethod
    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        """Every point where a line meets the boundary, also where it only touches."""

    def passages(self, window: GridWindow) -> Crossings:
        """Where lines along x enter or leave the domain. A tangency counts twice or not at all."""
        return self.crossings(window, 0)

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        if not all(patch):
            return empty_sample(patch)
        window = GridWindow(lattice, patch).grown(1)
        inside = even_odd_fill(window, self.passages(window))
        return classify(window, inside, [self.crossings(window, a) for a in range(window.dim)])


def empty_sample(patch: Patch) -> Sample:
    inside = np.zeros([len(nodes) for nodes in reversed(patch)], dtype=bool)
    return Sample(inside, (Cuts(np.empty(0, dtype=np.int64), np.empty(0)),) * (2 * len(patch)))


def even_odd_fill(window: GridWindow, passages: Crossings) -> Mask:
    """The nodes that come after an odd number of passages. Those on the boundary go either way."""
    along = window.ranges[0]
    following = np.clip(np.ceil(passages.positions) - along.start, 0, len(along))
    switches, counts = np.unique(passages.lines + following.astype(np.int64), return_counts=True)
    # Each line has an even number of passages, so one sweep serves all lines.
    marks = np.zeros(window.stride(window.dim) + 1, dtype=bool)
    marks[switches[counts % 2 == 1]] = True
    return _running_parity(marks)[:-1].reshape(window.shape)


def _running_parity(marks: Mask) -> Mask:
    """np.logical_xor.accumulate, but eight entries at a time."""
    bits = np.packbits(marks, bitorder="little")
    for shift in (1, 2, 4):
        bits ^= bits << np.uint8(shift)
    carried = np.bitwise_xor.accumulate(bits >> np.uint8(7), dtype=np.uint8)
    bits[1:] ^= carried[:-1] * np.uint8(0xFF)
    return np.unpackbits(bits, count=len(marks), bitorder="little").view(bool)


def classify(window: GridWindow, inside: Mask, crossings: Sequence[Crossings]) -> Sample:
    """The sample of the window less its outer layer. `inside` is overwritten."""
    between_nodes = []
    for axis, points in enumerate(crossings):
        nearest = np.rint(points.positions)
        on_node = np.abs(points.positions - nearest) <= window.lattice.tolerance(axis)
        nodes, _ = _nodes_at(window, axis, points.lines[on_node], nearest[on_node])
        inside.flat[nodes] = False
        between_nodes.append(Crossings(points.lines[~on_node], points.positions[~on_node]))
        indices = window.indices(axis).ravel()
        outermost = (indices <= 0) | (indices >= window.lattice.shape[axis] - 1)
        np.moveaxis(inside, -1 - axis, 0)[outermost] = False

    core = inside[(slice(1, -1),) * window.dim].copy()
    scratch = np.empty_like(core)
    cuts = []
    for axis, points in enumerate(between_nodes):
        for step in (-1, 1):
            neighbours = [slice(1, -1)] * window.dim
            neighbours[-1 - axis] = slice(2, None) if step > 0 else slice(None, -2)
            last_inside = np.flatnonzero(np.greater(core, inside[tuple(neighbours)], out=scratch))
            nodes, fractions = _nodes_before(window, axis, step, points)
            kept = core.ravel()[nodes]
            nodes = np.r_[nodes[kept], last_inside]
            cuts.append(_nearest_cuts(nodes, np.r_[fractions[kept], np.ones(len(last_inside))]))
    return Sample(core, tuple(cuts))


def _nodes_at(
    window: GridWindow, axis: int, lines: Integers, indices: Floats
) -> tuple[Integers, Mask]:
    """The flat positions of the given nodes that lie in the window, and a mask of those nodes."""
    along = window.ranges[axis]
    within = (indices >= along.start) & (indices < along.stop)
    offsets = indices[within].astype(np.int64) - along.start
    return lines[within] + offsets * window.stride(axis), within


def _nodes_before(
    window: GridWindow, axis: int, step: int, points: Crossings
) -> tuple[Integers, Floats]:
    """The nodes, outer layer excluded, with a crossing within one edge ahead, and its distance."""
    behind = np.floor(points.positions) if step > 0 else np.ceil(points.positions)
    flat, within = _nodes_at(window, axis, points.lines, behind)
    fractions = np.abs(points.positions - behind)[within]
    core = window.grown(-1)
    nodes, in_core = np.zeros_like(flat), np.ones(len(flat), dtype=bool)
    for other, indices in enumerate(core.ranges):
        offsets = window.indices_at(flat, other) - indices.start
        in_core &= (offsets >= 0) & (offsets < len(indices))
        nodes = nodes + offsets * core.stride(other)
    return nodes[in_core], fractions[in_core]


def _nearest_cuts(nodes: Integers, fractions: Floats) -> Cuts:
    order = np.argsort(nodes, kind="stable")  # the fastest kind on sorted runs
    firsts = np.flatnonzero(np.diff(nodes[order], prepend=-1))
    return Cuts(nodes[order[firsts]], np.minimum.reduceat(fractions[order], firsts))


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
