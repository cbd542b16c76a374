"""One rank's rows of the stencil. Nothing here communicates."""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import GridWindow, Lattice, Patch
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import weyl_signs
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import Shape
from parshift.stencil.assembly import flat_positions
from parshift.stencil.volumes import fluxes
from parshift.stencil.volumes.fluxes import WallEdges
from parshift.stencil.volumes.marching import marched_parts
from parshift.stencil.volumes.merging import REACH, rim_terms
from parshift.stencil.volumes.parts import boxes_of, exact_parts


class Terms(NamedTuple):
    conductance: Floats
    amounts: Floats
    wall_edges: WallEdges
    cut_rows: Integers
    centroids: Floats
    """(dim, cut rows): from their nodes, in spacings."""


class CutCells:
    """The finite volumes on a patch of independent nodes. `shape` is None for a solid."""

    def __init__(
        self, problem: Problem, shape: Shape | None, lattice: Lattice, patch: Patch
    ) -> None:
        self._problem, self._lattice, self._patch = problem, lattice, patch
        periods = Folding(lattice, problem.walls).periods
        window = [_within_reach(*each) for each in zip(patch, lattice.shape, periods, strict=True)]
        parts = (
            exact_parts(shape, lattice, window)
            if shape
            else marched_parts(problem, lattice, window)
        )
        self._parts, inside = parts, _InsideNodes(problem, lattice, window)
        self._rim = rim = rim_terms(problem, lattice, parts, inside.at(parts.node))
        self._grown = GridWindow(lattice, patch).grown(1).ranges
        self._is_whole = inside.on(self._grown)
        self._is_whole.flat[self._places(rim.cut_nodes, self._grown)[1]] = False
        self.has_unknown: Mask = self._is_whole[(slice(1, -1),) * lattice.dim].copy()
        self.has_unknown.flat[self._places(rim.nodes, patch)[1]] = True
        self.lost_points = np.array(lattice.points(rim.lost_nodes))[
            :, self._places(rim.lost_nodes, patch)[0]
        ]

        walls = parts.walls
        # A wall beyond the last independent node counts for that node's rank.
        last = np.array(Folding(lattice, problem.walls).lattice.shape)[:, None] - 1
        own = self._places(np.minimum(parts.node[:, walls.part], last), patch)[0]
        self.boundary = float(
            weyl_signs(walls.kind[own]) @ np.linalg.norm(walls.area[:, own], axis=0)
        )
        self.attraction = rim.attraction

    def terms(self, indices: Integers, numbers: Integers, first_row: int) -> Terms:
        """`numbers` holds the global unknown numbers on the patch and one more node all round."""
        problem, lattice, rim = self._problem, self._lattice, self._rim
        padded, is_whole = flat_positions(indices, self._grown), self._is_whole.ravel()
        own = is_whole[padded]
        conductance = np.empty((2 * lattice.dim, len(own)))
        for direction, row in enumerate(conductance):
            axis, sign = direction // 2, direction % 2 * 2 - 1
            stride = GridWindow(lattice, self._grown).stride(axis)
            is_open = own & is_whole[padded + sign * stride]
            np.multiply(is_open, lattice.spacing[axis] ** -2, out=row)
            if problem.diffusion is not None or lattice.dim == 1:
                middles = indices[:, is_open] + (np.arange(lattice.dim) == axis)[:, None] * sign / 2
                row[is_open] *= fluxes.face_diffusion(problem, lattice, middles)
        if problem.has_coefficients or lattice.dim == 1:
            amounts = np.zeros((4, len(own)))
            amounts[:, own] = fluxes.amounts(problem, lattice, indices[:, own], np.ones(own.sum()))
        else:
            amounts = np.multiply.outer([1.0, 0.0, 1.0, 1.0], own)

        def rows_at(nodes: Integers) -> tuple[Integers, Integers]:
            at, _ = self._places(nodes, self._patch)
            return at, numbers.flat[flat_positions(nodes[:, at], self._grown)] - first_row

        at, row = rows_at(rim.nodes)
        np.add.at(amounts.T, row, rim.amounts.T[at])
        at, row = rows_at(rim.edge_nodes)
        np.add.at(conductance, (rim.edge_directions[at], row), rim.conductances[at])
        at, row = rows_at(rim.wall_nodes)
        _, directions, strengths, distances = rim.wall_edges
        wall_edges = WallEdges(row, directions[at], strengths[at], distances[at])
        at, row = rows_at(rim.host_nodes)
        return Terms(conductance, amounts, wall_edges, row, rim.centroids[:, at])

    def masses(self) -> tuple[Integers, Floats, Floats]:
        """Of each whole cell and each part of one: its unknown's node, its centre and its mass.

        The first two are (dim, n), in grid units. Masses are per volume of a cell.
        """
        problem, lattice, rim = self._problem, self._lattice, self._rim
        whole = np.argwhere(self._is_whole[(slice(1, -1),) * lattice.dim]).T[::-1]
        whole += np.array([[nodes.start] for nodes in self._patch])
        at, _ = self._places(rim.part_hosts, self._patch)
        part = rim.added_parts[at]
        centres = fluxes.centres_of(problem, lattice, self._parts)[:, part]
        masses = [
            fluxes.amounts(problem, lattice, whole, np.ones(whole.shape[1]))[2],
            fluxes.part_amounts(problem, lattice, self._parts)[2, part],
        ]
        nodes = np.hstack([whole, rim.part_hosts[:, at]])
        return nodes, np.hstack([whole, centres]), np.concatenate(masses)

    @staticmethod
    def _places(nodes: Integers, patch: Patch) -> tuple[Integers, Integers]:
        """Which of the nodes lie in a patch, and where."""
        within = [(x >= line.start) & (x < line.stop) for x, line in zip(nodes, patch, strict=True)]
        at = np.flatnonzero(np.logical_and.reduce(within))
        return at, flat_positions(nodes[:, at], patch)


def _within_reach(nodes: range, count: int, period: int) -> Mask:
    near, marks = np.arange(nodes.start - REACH, nodes.stop + REACH), np.zeros(count, dtype=bool)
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
