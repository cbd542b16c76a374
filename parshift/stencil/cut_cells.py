"""Cut-cell finite volumes: second order for walls that are not all fixed. Nothing communicates.

Ng, Min and Gibou, J. Comput. Phys. 228 (2009); Papac, Gibou and Ratsch, J. Comput. Phys. 229
(2010). An unknown's node may lie outside a free wall, by up to half a cell along each axis.

A part is dropped if the mode vanishes before its node, as it does behind a fixed wall; the edges to
it then end at that zero. Of the other parts of a cell, the largest takes the node's unknown. The
rest, and the tiny ones, are merged into a neighbour that they are linked to. So the two sides of a
thin wall never share an unknown.
"""

from collections.abc import Callable

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.geometry.graphs import components
from parshift.geometry.lattice import GridWindow, Lattice, Patch
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, weyl_signs
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import Shape
from parshift.splines.elements import Links
from parshift.stencil import coefficients
from parshift.stencil.boxes import flat_positions, lie_in
from parshift.stencil.cell_parts import Parts, boxes_of, exact_parts, marched_parts, side_by_side
from parshift.stencil.coefficients import Amounts, WallEdges, WallFluxes

_REACH = 3
"""A node's terms depend on the parts within this many cells."""
_LEAST_SHARE = 1e-7
"""Of a cell or an edge. A smaller part gets no unknown of its own, and a zero that is nearer to a
node is moved onto it. Less would allow larger entries in M⁻¹A."""
_NOTICEABLE_SHARE = 0.05
"""The loss of a larger part is reported. Smaller ones lie in the tips of sharp corners."""


class CutCells:
    """The finite volumes on a patch of independent nodes. `shape` is None for a solid."""

    def __init__(
        self, problem: Problem, shape: Shape | None, lattice: Lattice, patch: Patch
    ) -> None:
        self._problem, self._lattice, self._patch = problem, lattice, patch
        folding = Folding(lattice, problem.walls)
        axes = zip(patch, lattice.shape, folding.periods, strict=True)
        window = [_within_reach(*each) for each in axes]
        if shape:
            parts = exact_parts(shape, lattice, window)
        else:
            parts = marched_parts(problem, lattice, window)
        inside = _InsideNodes(problem, lattice, window)
        self._rim = rim = _MergedParts(problem, lattice, parts, inside.at(parts.node))
        self._grown = GridWindow(lattice, patch).grown(1).ranges
        self._is_whole = inside.on(self._grown)
        self._is_whole.flat[_positions_in(rim.cut_nodes, self._grown)] = False
        self.has_unknown: Mask = self._is_whole[(slice(1, -1),) * lattice.dim].copy()
        self.has_unknown.flat[_positions_in(rim.nodes, patch)] = True
        self.lost_nodes = rim.lost_nodes[:, lie_in(rim.lost_nodes, patch)]
        """Of parts that no unknown could take."""

        walls = parts.walls
        # A wall beyond the last independent node counts for that node's rank.
        last = np.array(folding.lattice.shape)[:, None] - 1
        own = lie_in(np.minimum(parts.node[:, walls.part], last), patch)
        areas = np.linalg.norm(walls.area[:, own], axis=0)
        self.boundary = float(weyl_signs(walls.kind[own]) @ areas)
        self.attraction = rim.attraction

    def terms(
        self, indices: Integers, rows_at: Callable[[Integers], Integers]
    ) -> tuple[Floats, Amounts, WallEdges]:
        """The conductances, amounts and wall edges of the unknowns, whose nodes have `rows_at`."""
        problem, lattice, rim = self._problem, self._lattice, self._rim
        padded, is_whole = flat_positions(indices, self._grown), self._is_whole.ravel()
        own = is_whole[padded]
        conductance = np.empty((2 * lattice.dim, len(own)))
        for direction, row in enumerate(conductance):
            step = GridWindow(lattice, self._grown).stride(direction // 2) * (direction % 2 * 2 - 1)
            is_open = own & is_whole[padded + step]
            row[:] = coefficients.face_conductances(problem, lattice, direction, indices, is_open)
        amounts = np.zeros((4, len(own)))
        whole = coefficients.amounts(problem, lattice, indices.compress(own, axis=1))
        for row, values in zip(amounts, whole, strict=True):
            row[own] = values

        def local(nodes: Integers) -> tuple[Mask, Integers]:
            at = lie_in(nodes, self._patch)
            return at, rows_at(nodes[:, at])

        at, rows = local(rim.nodes)
        np.add.at(amounts.T, rows, rim.amounts.T[at])
        at, rows = local(rim.edge_nodes)
        np.add.at(conductance, (rim.edge_directions[at], rows), rim.conductances[at])
        at, rows = local(rim.wall_nodes)
        _, directions, strengths, distances = rim.wall_edges
        wall_edges = WallEdges(rows, directions[at], strengths[at], distances[at])
        return conductance, Amounts(*amounts), wall_edges

    def centroids(self) -> tuple[Integers, Floats]:
        """The nodes of the unknowns whose cells are cut, and the offsets of their centroids."""
        at = lie_in(self._rim.host_nodes, self._patch)
        return self._rim.host_nodes[:, at], self._rim.centroids[:, at]

    def masses(self) -> tuple[Integers, Floats, Floats]:
        """Of each whole cell and each part of one: its unknown's node, its centre and its mass.

        The first two are (dim, n), in grid units. Masses are per volume of a cell.
        """
        problem, lattice, rim = self._problem, self._lattice, self._rim
        whole = np.argwhere(self._is_whole[(slice(1, -1),) * lattice.dim]).T[::-1]
        whole += np.array([[nodes.start] for nodes in self._patch])
        at = lie_in(rim.part_hosts, self._patch)
        return (
            np.hstack([whole, rim.part_hosts[:, at]]),
            np.hstack([whole, rim.part_centres[:, at]]),
            np.r_[coefficients.amounts(problem, lattice, whole).mass, rim.part_masses[at]],
        )


def _positions_in(nodes: Integers, patch: Patch) -> Integers:
    """Those of the nodes that lie in the patch."""
    return flat_positions(nodes[:, lie_in(nodes, patch)], patch)


def _within_reach(nodes: range, count: int, period: int) -> Mask:
    near, marks = np.arange(nodes.start - _REACH, nodes.stop + _REACH), np.zeros(count, dtype=bool)
    marks[near % period if period else near[(near >= 0) & (near < count)]] = True
    marks[-1] |= bool(period) and marks[0]
    return marks


class _InsideNodes:
    """Which nodes of a window lie inside the region that is solved on."""

    def __init__(self, problem: Problem, lattice: Lattice, window: list[Mask]) -> None:
        # Place 0 of each axis stands for all the nodes beyond the window.
        self._places = [np.r_[np.cumsum(marks) * marks, 0] for marks in window]
        self._inside = np.zeros([marks.sum() + 1 for marks in window[::-1]], dtype=bool)
        for box in boxes_of(window):
            self._inside[self._mesh(box)] = problem.domain.sample(lattice, box).inside
        for axis, parity in problem.walls.symmetry:
            if parity < 0 and lattice.shape[axis] % 2:
                mirror = self._places[axis][lattice.shape[axis] // 2]
                np.moveaxis(self._inside, -1 - axis, 0)[mirror] = False

    def at(self, nodes: Integers) -> Mask:
        return np.asarray(self._inside[tuple(map(np.take, self._places, nodes))[::-1]])

    def on(self, patch: Patch) -> Mask:
        return np.asarray(self._inside[self._mesh(patch)])

    def _mesh(self, patch: Patch) -> tuple[Integers, ...]:
        pairs = zip(self._places[::-1], patch[::-1], strict=True)
        return np.ix_(*(places[np.arange(line.start, line.stop)] for places, line in pairs))


class _MergedParts:
    """What the boundary changes. Nodes are (dim, n) indices, within their periods."""

    def __init__(
        self, problem: Problem, lattice: Lattice, parts: Parts, node_is_inside: Mask
    ) -> None:
        """`node_is_inside` has an entry for each part."""
        centres = _centres(problem, lattice, parts)
        amounts = np.zeros((4, len(parts.share)))
        at: Integers = np.flatnonzero(parts.share >= _LEAST_SHARE)
        amounts[:, at] = coefficients.amounts(problem, lattice, centres[:, at], parts.share[at])
        _, _, masses, _ = amounts
        links = _conducting_links(problem, lattice, parts, centres)
        part, offset, area, kind = parts.walls
        at, walls = coefficients.wall_fluxes(
            problem, lattice, parts.node[:, part] + offset, area, kind
        )
        wall_parts, wall_offsets = part[at], offset[:, at] * np.array(lattice.spacing)[:, None]
        is_cut = parts.share < 1
        is_cut[parts.walls.part] = True

        # The halves of a cell on a seam become one part.
        periods = np.array(Folding(lattice, problem.walls).periods)[:, None]
        label = _joined_across_seams(parts, periods)
        count = int(label.max(initial=-1)) + 1
        node = np.empty((lattice.dim, count), dtype=np.int64)
        node[:, label] = _wrapped(parts.node, periods)
        amounts = np.array([_sums(label, row, count) for row in amounts])
        is_cut = _sums(label, is_cut, count) > 0
        node_is_inside = _sums(label, node_is_inside, count) > 0

        # Each link of a cut part is listed from both its ends.
        one, other, axis, conductance = label[links.before], label[links.after], *links[2:]
        kept = is_cut[one] | is_cut[other]
        start, stop = np.r_[one[kept], other[kept]], np.r_[other[kept], one[kept]]
        direction = np.r_[2 * axis[kept] + 1, 2 * axis[kept]]
        conductance = np.tile(conductance[kept], 2)

        # A host has its node's unknown. Other parts join the host with their best conducting link.
        zeros = _Zeros(walls, label[wall_parts], wall_offsets, node_is_inside, lattice)
        is_host = _largest_of_each_cell(node, np.where(zeros.drops, 0, amounts[0]))
        is_taken, to_host = is_host.copy(), np.zeros_like(node)
        steps = _steps(direction, lattice.dim)
        at = np.flatnonzero(~(is_host | zeros.drops)[start] & is_host[stop])
        at = at[np.lexsort((direction[at], conductance[at].astype(np.float32), start[at]))]
        to_host[:, start[at]], is_taken[start[at]] = steps[:, at], True
        host = _wrapped(node + to_host, periods)

        added = np.flatnonzero(is_taken & is_cut)
        self.cut_nodes = node[:, is_cut]
        """They lose the amounts and the edges of a whole cell."""
        self.nodes, self.amounts = host[:, added], amounts[:, added]
        """(4, nodes) amounts, to be added. A node may come several times."""
        at = np.flatnonzero((is_taken & is_cut)[label])
        self.part_hosts, self.part_centres = host[:, label[at]], centres[:, at]
        self.part_masses = masses[at]
        """Of the parts that make up those amounts, with the node that each is added to."""
        at = np.flatnonzero((is_host & is_cut)[label])
        self.host_nodes, self.centroids = parts.node[:, at], parts.centroid[:, at]
        """Of the parts that have those nodes' unknowns, from the nodes, in spacings."""
        self.lost_nodes = node[:, ~(is_taken | zeros.drops) & (amounts[0] > _NOTICEABLE_SHARE)]

        # A link has no place in the stencil unless its parts' hosts are neighbours along an axis.
        between = steps + to_host[:, stop] - to_host[:, start]
        edge = np.flatnonzero(is_taken[start] & is_taken[stop] & (np.abs(between).sum(axis=0) == 1))
        between = between[:, edge]
        self.edge_directions = 2 * np.abs(between).argmax(axis=0) + (between.sum(axis=0) > 0)
        self.edge_nodes, self.conductances = host[:, start[edge]], conductance[edge]
        """To be added too. Each edge is listed from both its ends."""

        # A link to a dropped part ends where the mode vanishes.
        at = np.flatnonzero(is_taken[start] & zeros.drops[stop])
        distances = zeros.along(start[at], stop[at], steps[:, at])
        distances -= (to_host[:, start[at]] * steps[:, at]).sum(axis=0)
        to_zeros = WallEdges(
            start[at], direction[at], conductance[at], np.maximum(distances, _LEAST_SHARE)
        )
        ends = WallEdges(*side_by_side([to_zeros, zeros.wall_edges(is_taken, to_host)]))
        self.wall_nodes, self.wall_edges = host[:, ends.row], ends
        """The edges' rows still count the parts."""
        self.attraction = float(np.max(-1 / walls.length[walls.length < 0], initial=0))
        """The largest −α / a, or 0."""


def _centres(problem: Problem, lattice: Lattice, parts: Parts) -> Floats:
    """Where the coefficients are taken, in grid units: at the centroids, as a node may be outside.

    A cell that a seam or a mirror halves keeps the centre of the whole cell.
    """
    centres = parts.node + parts.centroid
    domain, walls = problem.domain, problem.walls
    for axis, position, kind in (*walls.faces(domain), *walls.mirrors(domain)):
        if kind == Kind.AXIS:
            continue
        plane = round(2 * (position - lattice.origin[axis]) / lattice.spacing[axis]) / 2
        centres[axis, parts.node[axis] == plane] = plane
    return centres


def _conducting_links(problem: Problem, lattice: Lattice, parts: Parts, centres: Floats) -> Links:
    """The links, each with its conductance in place of its size."""
    links = parts.links
    shares = parts.share[np.array(links[:2])]
    links = Links(*(each[shares.max(axis=0, initial=0) >= _LEAST_SHARE] for each in links))
    ends = np.array(links[:2])
    shares = parts.share[ends]
    places = (centres[:, ends] * shares).sum(axis=1) / shares.sum(axis=0)
    at = np.flatnonzero(shares.min(axis=0, initial=1) >= _LEAST_SHARE)
    places[links.axis[at], at] = parts.node[links.axis[at], links.before[at]] + 0.5
    return links._replace(
        size=coefficients.link_conductances(problem, lattice, links.axis, places, links.size)
    )


class _Zeros:
    """Where the walls make a mode vanish, as seen from the nodes."""

    def __init__(
        self,
        walls: WallFluxes,
        part: Integers,
        offset: Floats,
        node_is_inside: Mask,
        lattice: Lattice,
    ) -> None:
        """Each wall point has a part, and an offset from its node in the problem's units."""
        self._walls, self._part, self._offset = walls, part, offset
        self._spacing = np.array(lattice.spacing)[:, None]
        count, step = len(node_is_inside), min(lattice.spacing)
        distances = (offset * walls.normal).sum(axis=0) + walls.length
        is_near = (walls.length >= 0) & (walls.length < max(lattice.spacing))
        behind = is_near & (distances <= _LEAST_SHARE * step)
        weights = walls.strength * behind
        total = _sums(part, weights, count)
        self._has_zero_ahead = _sums(part, is_near & ~behind, count) > 0
        # Beside a re-entrant corner, a node that is inside may be behind the plane of one side.
        self.drops: Mask = (total > 0) & ~(node_is_inside & self._has_zero_ahead)
        means = [_sums(part, weights * row, count) for row in (distances, *walls.normal)]
        self._planes = np.array(means) / np.maximum(total, 1e-300)

    def along(self, start: Integers, dropped: Integers, steps: Integers) -> Floats:
        """In spacings, how far along its edge to a dropped part each node meets the zero."""
        distance, normal = self._planes[0, dropped], self._planes[1:, dropped]
        slope = (normal * steps * self._spacing).sum(axis=0)
        shares = 1 + np.divide(distance, slope, out=np.zeros(len(slope)), where=slope > 0)
        return np.clip(shares, np.where(self._has_zero_ahead[start], _LEAST_SHARE, 0.5), 1)

    def wall_edges(self, is_taken: Mask, to_host: Integers) -> WallEdges:
        """The flux through each wall point, shared among the axes."""
        walls, part = self._walls, self._part
        offset = self._offset - to_host[:, part] * self._spacing
        to_zeros = (offset * walls.normal).sum(axis=0) + walls.length
        least = _LEAST_SHARE * self._spacing.min()
        straight = np.maximum(np.linalg.norm(offset, axis=0), least) + walls.length
        distances = np.where(to_zeros > least, to_zeros, straight)
        # On a grid that does not resolve a negative α, the distance must keep its sign.
        distances = np.where(walls.length < 0, np.minimum(to_zeros, walls.length / 2), distances)
        axis, at = np.nonzero((np.abs(walls.normal) > 1e-9) & is_taken[part])
        normal, step = walls.normal[axis, at], self._spacing[axis, 0]
        strengths = walls.strength[at] * np.abs(normal) / step * np.sign(distances[at])
        directions = 2 * axis + (normal > 0)
        return WallEdges(part[at], directions, strengths, distances[at] / np.abs(normal) / step)


def _joined_across_seams(parts: Parts, periods: Integers) -> Integers:
    """A label for each part. One on a seam shares it with the nearest that faces it."""
    walls, count = parts.walls, len(parts.share)
    pairs = [np.empty((2, 0), dtype=np.int64)]
    for axis in np.flatnonzero(periods):
        sizes = np.abs(walls.area[axis]) * (walls.kind == Kind.SEAM)
        sizes *= sizes == np.abs(walls.area).max(axis=0, initial=0)
        total = _sums(walls.part, sizes, count)
        part = np.flatnonzero(total > 0)
        moments = np.array([_sums(walls.part, sizes * x, count) for x in walls.offset])
        centres = moments[:, part] / total[part]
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
    return is_largest & (shares >= _LEAST_SHARE)


def _names(node: Integers) -> Integers:
    return np.asarray(np.ravel_multi_index(tuple(node), node.max(axis=1, initial=0) + 1))


def _steps(direction: Integers, dim: int) -> Integers:
    return np.asarray((np.arange(dim)[:, None] == direction // 2) * (direction % 2 * 2 - 1))


def _wrapped(node: Integers, periods: Integers) -> Integers:
    return np.where(periods > 0, node % np.maximum(periods, 1), node)


def _sums(keys: Integers, values: np.ndarray, count: int) -> Floats:
    return np.bincount(keys, values, count).astype(np.float64)
