"""From the parts of cut cells to the terms of one unknown a node.

A part is dropped if the mode vanishes before its node, as it does behind a fixed wall; the edges to
it then end at that zero. Of the other parts of a cell, the largest takes the node's unknown. The
rest, and the tiny ones, are merged into a neighbour that they are linked to. So the two sides of a
thin wall never share an unknown.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.geometry.lattice import Lattice
from parshift.linalg.sparse.kernels import components
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.folding import Folding
from parshift.stencil.volumes import fluxes
from parshift.stencil.volumes.fluxes import WallEdges
from parshift.stencil.volumes.parts import Parts, side_by_side

REACH = 3
"""A node's terms depend on the parts within this many cells."""
_ON_WALL = 1e-7
"""In spacings. A zero this near a node is moved onto it."""
_NOTICEABLE_SHARE = 0.05
"""The loss of a larger part is reported. Smaller ones lie in the tips of sharp corners."""


class RimTerms(NamedTuple):
    """What the boundary changes. Nodes are (dim, n) indices, within their periods."""

    cut_nodes: Integers
    """They lose the amounts and the edges of a whole cell."""
    host_nodes: Integers
    centroids: Floats
    """Of the parts that have those nodes' unknowns, from the nodes, in spacings."""
    nodes: Integers
    amounts: Floats
    """(4, nodes), to be added. A node may come several times."""
    added_parts: Integers
    part_hosts: Integers
    """The parts that make up those amounts, and the node that each is added to."""
    edge_nodes: Integers
    edge_directions: Integers
    conductances: Floats
    """To be added too. Each edge is listed from both its ends."""
    wall_nodes: Integers
    wall_edges: WallEdges
    """Their rows count the `wall_nodes`."""
    lost_nodes: Integers
    """Of parts that no unknown could take."""
    attraction: float
    """The largest −α / a, or 0."""


def rim_terms(problem: Problem, lattice: Lattice, parts: Parts, node_is_inside: Mask) -> RimTerms:
    """`node_is_inside` has an entry for each part."""
    amounts = fluxes.part_amounts(problem, lattice, parts)
    links = fluxes.link_conductances(problem, lattice, parts)
    walls = fluxes.wall_fluxes(problem, lattice, parts)
    is_cut = parts.share < 1
    is_cut[parts.walls.part] = True

    # The halves of a cell on a seam become one part.
    periods = np.array(Folding(lattice, problem.walls).periods)[:, None]
    label = _joined_across_seams(parts, periods)
    count = int(label.max(initial=-1)) + 1
    node = np.empty((lattice.dim, count), dtype=np.int64)
    node[:, label] = _wrapped(parts.node, periods)
    amounts = np.array([_sums(label, row, count) for row in amounts])
    is_cut, node_is_inside = (_sums(label, mask, count) > 0 for mask in (is_cut, node_is_inside))
    one, other, axis, conductance = label[links.before], label[links.after], *links[2:]
    kept = is_cut[one] | is_cut[other]
    start, stop = np.r_[one[kept], other[kept]], np.r_[other[kept], one[kept]]
    direction, conductance = (
        np.r_[2 * axis[kept] + 1, 2 * axis[kept]],
        np.tile(conductance[kept], 2),
    )
    walls = walls._replace(part=label[walls.part])

    zeros = _Zeros(walls, node_is_inside, lattice)
    is_host = _largest_of_each_cell(node, np.where(zeros.drops, 0, amounts[0]))
    is_taken, to_host = is_host.copy(), np.zeros_like(node)
    steps = _steps(direction, lattice.dim)
    at = np.flatnonzero(~(is_host | zeros.drops)[start] & is_host[stop])
    at = at[np.lexsort((direction[at], conductance[at].astype(np.float32), start[at]))]
    to_host[:, start[at]], is_taken[start[at]] = steps[:, at], True
    host = _wrapped(node + to_host, periods)

    # A link between parts whose hosts are not neighbours along an axis has no place in the stencil.
    between = steps + to_host[:, stop] - to_host[:, start]
    edge = np.flatnonzero(is_taken[start] & is_taken[stop] & (np.abs(between).sum(axis=0) == 1))
    edge_directions = 2 * np.abs(between[:, edge]).argmax(axis=0) + (
        between[:, edge].sum(axis=0) > 0
    )
    at = np.flatnonzero(is_taken[start] & zeros.drops[stop])
    distances = zeros.along(start[at], stop[at], steps[:, at])
    distances = np.maximum(distances - (to_host[:, start[at]] * steps[:, at]).sum(axis=0), _ON_WALL)
    to_zeros = WallEdges(start[at], direction[at], conductance[at], distances)
    ends = WallEdges(*side_by_side([to_zeros, zeros.wall_edges(is_taken, to_host)]))
    hosts = (is_host & is_cut)[label]
    added = np.flatnonzero(is_taken & is_cut)
    added_parts = np.flatnonzero((is_taken & is_cut)[label])
    return RimTerms(
        node[:, is_cut],
        parts.node[:, hosts],
        parts.centroid[:, hosts],
        host[:, added],
        amounts[:, added],
        added_parts,
        host[:, label[added_parts]],
        host[:, start[edge]],
        edge_directions,
        conductance[edge],
        host[:, ends.row],
        ends._replace(row=np.arange(len(ends.row))),
        node[:, ~(is_taken | zeros.drops) & (amounts[0] > _NOTICEABLE_SHARE)],
        float(np.max(-1 / walls.length[walls.length < 0], initial=0)),
    )


class _Zeros:
    """Where the walls make a mode vanish, as seen from the nodes."""

    def __init__(self, walls: fluxes.WallFluxes, node_is_inside: Mask, lattice: Lattice) -> None:
        self._walls, self._spacing = walls, np.array(lattice.spacing)[:, None]
        count, step = len(node_is_inside), min(lattice.spacing)
        distances = (walls.offset * walls.normal).sum(axis=0) + walls.length
        is_near = (walls.length >= 0) & (walls.length < max(lattice.spacing))
        behind = is_near & (distances <= _ON_WALL * step)
        weights = walls.strength * behind
        total = _sums(walls.part, weights, count)
        self._has_zero_ahead = _sums(walls.part, is_near & ~behind, count) > 0
        # Beside a re-entrant corner, a node that is inside may be behind the plane of one side.
        self.drops: Mask = (total > 0) & ~(node_is_inside & self._has_zero_ahead)
        means = [_sums(walls.part, weights * row, count) for row in (distances, *walls.normal)]
        self._planes = np.array(means) / np.maximum(total, 1e-300)

    def along(self, start: Integers, dropped: Integers, steps: Integers) -> Floats:
        """In spacings, how far along its edge to a dropped part each node meets the zero."""
        distance, normal = self._planes[0, dropped], self._planes[1:, dropped]
        slope = (normal * steps * self._spacing).sum(axis=0)
        shares = 1 + np.divide(distance, slope, out=np.zeros(len(slope)), where=slope > 0)
        return np.clip(shares, np.where(self._has_zero_ahead[start], _ON_WALL, 0.5), 1)

    def wall_edges(self, is_taken: Mask, to_host: Integers) -> WallEdges:
        """The flux through each wall point, shared among the axes."""
        walls = self._walls
        offset = walls.offset - to_host[:, walls.part] * self._spacing
        distances = (offset * walls.normal).sum(axis=0) + walls.length
        least = _ON_WALL * self._spacing.min()
        straight = np.maximum(np.linalg.norm(offset, axis=0), least) + walls.length
        distances = np.where(distances > least, distances, straight)
        # On a grid that does not resolve a negative α, the distance must keep its sign.
        bound = np.minimum((offset * walls.normal).sum(axis=0) + walls.length, walls.length / 2)
        distances = np.where(walls.length < 0, bound, distances)
        axis, at = np.nonzero((np.abs(walls.normal) > 1e-9) & is_taken[walls.part])
        normal, step = walls.normal[axis, at], self._spacing[axis, 0]
        strengths = walls.strength[at] * np.abs(normal) / step * np.sign(distances[at])
        return WallEdges(
            walls.part[at],
            2 * axis + (normal > 0),
            strengths,
            distances[at] / np.abs(normal) / step,
        )


def _joined_across_seams(parts: Parts, periods: Integers) -> Integers:
    """A label for each part. One on a seam shares it with the nearest that faces it."""
    walls, count = parts.walls, len(parts.share)
    pairs = [np.empty((2, 0), dtype=np.int64)]
    for axis in np.flatnonzero(periods):
        sizes = np.abs(walls.area[axis]) * (walls.kind == Kind.SEAM)
        sizes *= sizes == np.abs(walls.area).max(axis=0, initial=0)
        total = _sums(walls.part, sizes, count)
        part = np.flatnonzero(total > 0)
        centres = (
            np.array([_sums(walls.part, sizes * x, count) for x in walls.offset])[:, part]
            / total[part]
        )
        names = _names(np.where(np.arange(len(periods))[:, None] == axis, 0, parts.node[:, part]))
        order = np.argsort(names)
        ends = (np.searchsorted(names[order], names, side) for side in ("left", "right"))  # type: ignore[call-overload]
        one, other = expand_ranges(*ends)
        facing = parts.node[axis, part[one]] != parts.node[axis, part[order[other]]]
        one, other = one[facing], order[other[facing]]
        best = np.lexsort((np.abs(centres[:, one] - centres[:, other]).sum(axis=0), one))
        best = best[np.flatnonzero(np.diff(one[best], prepend=-1))]
        pairs.append(part[np.array([one[best], other[best]])])
    return components(count, *np.hstack(pairs))


def _largest_of_each_cell(node: Integers, shares: Floats) -> Mask:
    """Single precision makes ties of shares that differ by rounding, as along a slit."""
    names = _names(node)
    order = np.lexsort((-shares.astype(np.float32), names))
    is_largest = np.zeros(len(shares), dtype=bool)
    is_largest[order[np.flatnonzero(np.diff(names[order], prepend=-1))]] = True
    return is_largest & (shares >= fluxes.LEAST_SHARE)


def _names(node: Integers) -> Integers:
    return np.asarray(np.ravel_multi_index(tuple(node), node.max(axis=1, initial=0) + 1))


def _steps(direction: Integers, dim: int) -> Integers:
    return np.asarray((np.arange(dim)[:, None] == direction // 2) * (direction % 2 * 2 - 1))


def _wrapped(node: Integers, periods: Integers) -> Integers:
    return np.where(periods > 0, node % np.maximum(periods, 1), node)


def _sums(keys: Integers, values: np.ndarray, count: int) -> Floats:
    return np.bincount(keys, values, count).astype(np.float64)
