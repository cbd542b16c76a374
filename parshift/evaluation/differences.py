"""Eigenfunctions of order 2, which are given by their values at the nodes."""

import warnings
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.discretization.cell_means import node_values
from parshift.discretization.volumes import fluxes
from parshift.discretization.volumes.assembly import CutCells
from parshift.evaluation import taylor
from parshift.evaluation.eigenfunctions import INTEGRAND, Eigenfunctions, Task, groups_of
from parshift.evaluation.node_graph import MARGIN, NodeGraph
from parshift.geometry.containment import Closure, point_test
from parshift.geometry.domain import Sample
from parshift.geometry.lattice import Patch, overlap
from parshift.geometry.scanning import empty_sample
from parshift.geometry.surface import Surface
from parshift.io.boxes import Box
from parshift.io.fields import Fields, slabs
from parshift.io.layout import lost_parts
from parshift.parallel import global_sum, together
from parshift.problem import Coefficient, Problem
from parshift.walls.conditions import Kind, rounding_distance
from parshift.walls.folding import Folding
from parshift.walls.shape import Shape, solved_shape

_TILE_CELLS = {1: 1 << 20, 2: 1024, 3: 100}
"""By dimension, along each side of the part of the grid that is held at a time."""


class NodeEigenfunctions(Eigenfunctions):
    def __init__(self, problem: Problem, fields: Fields, comm: MPI.Comm) -> None:
        super().__init__(problem, fields, comm)
        self.lattice, self.axis = fields.lattice, fields.lattice.dim - 1
        self._lost = lost_parts(problem)

    @cached_property
    def _closure(self) -> Closure:
        domain = self.problem.domain
        test = _everywhere if "domain" in self._lost else point_test(domain)
        return Closure(test, domain.bounds, rounding_distance(domain))

    def _point_tasks(self, points: Floats, out: Floats, gradient: bool) -> list[Task]:
        lattice, side = self.lattice, _TILE_CELLS[self.lattice.dim]
        near = np.flatnonzero(self._closure.is_near_box(points))
        origin, spacing, counts = (np.array(each)[:, None] for each in self._grid)
        places = np.clip((points.take(near, 1) - origin) / spacing, 0, np.nextafter(counts - 1, 0))
        tiles = np.ravel_multi_index(places.astype(np.intp) // side, counts[:, 0] // side + 1)

        def run(at: Integers, nodes: Patch, boxes: list[Box]) -> None:
            corner = np.array([[line.start - MARGIN] for line in nodes])
            found = self._on_box(
                nodes, boxes[0], points.take(near[at], 1), places.take(at, 1) - corner, gradient
            )
            out[:, near[at]] = found / spacing[..., None] if gradient else found

        tasks = []
        for _, at in groups_of(tiles):
            # A point may take its value from a corner of the next cell.
            reach, lines = taylor.REACH + 1, places.take(at, 1)
            wanted = tuple(range(int(x.min()) - reach, int(x.max()) + reach + 2) for x in lines)
            nodes = overlap(wanted, lattice.whole)
            tasks.append(Task([nodes], partial(run, at, nodes)))
        return tasks

    @property
    def _grid(self) -> tuple[tuple[float, ...], ...]:
        return self.lattice.origin, self.lattice.spacing, self.lattice.shape

    def _on_box(
        self, nodes: Patch, box: Box, points: Floats, places: Floats, gradient: bool
    ) -> Floats:
        """As `at`. The `places` are the same points in grid units, from the graph's corner."""
        graph = self._graph(nodes, box.inside)
        cells = graph.strides @ places.astype(np.intp)
        kept = graph.is_near_values[cells]
        if "domain" in self._lost:
            _warn_of_lost_walls(graph, cells)
            kept = np.logical_or.reduce(graph.has_value[cells + graph.corner_steps[:, None]])
        else:
            # Testing triangles is slow, so a cavity that the grid misses counts as inside there.
            is_trusted = graph.is_plain_cell[cells] & isinstance(self.problem.domain, Surface)
            tested = np.flatnonzero(kept & ~is_trusted)
            kept[tested] = self._closure.find(points.take(tested, 1)) >= 0
        found = np.zeros((graph.dim if gradient else 1, len(cells), len(box.values)))
        for column, values in enumerate(box.values):
            found[:, kept, column] = taylor.interpolate(
                graph, graph.padded(values), places.compress(kept, 1), gradient
            )
        return found

    def _graph(self, nodes: Patch, has_value: Mask) -> NodeGraph:
        if "domain" in self._lost:
            sample = Sample(has_value, empty_sample(nodes).cuts)
        else:
            sample = self.problem.domain.sample(self.lattice, nodes)
        corner = np.array([[line.start] for line in nodes])
        is_fixed = [
            self._are_fixed(cuts.places(has_value.shape, direction) + corner)
            for direction, cuts in enumerate(sample.cuts)
        ]
        return NodeGraph(has_value, sample, is_fixed)

    def _are_fixed(self, places: Floats) -> Mask:
        """Whether the modes vanish at points of the walls, as far as that is known."""
        if "neumann" in self._lost:
            return np.zeros(places.shape[1], dtype=bool)
        kinds = self.problem.walls.kinds(self.problem.domain, np.array(self.lattice.points(places)))
        # The centre of a radial problem has an edge that leaves the grid, but it is no wall.
        return np.asarray((kinds == Kind.FIXED) & (places[0] > -0.5))

    def matrix_elements(self, function: Coefficient) -> Floats:
        """By the scheme's own quadrature, in which the functions are orthonormal."""
        fields, lattice, count = self.fields, self.lattice, self.fields.count
        independent = Folding(lattice, self.problem.walls).lattice.whole
        sums = np.zeros((count, count))
        with together(self.comm):
            for slab in slabs(fields.patch if fields.collective else independent, count):
                values, inside = fields.box(slice(0, count), slab)
                nodes, centres, masses = self._masses(slab, inside)
                weights = masses * sum(
                    node_values(
                        INTEGRAND, each.of(function), self.problem.domain, lattice, centres, True
                    )
                    for each in self._reflections()
                )
                rows = values[(..., *(nodes - [[line.start] for line in slab])[::-1])]
                sums += (rows * weights) @ rows.T
        return global_sum(self.comm, sums) * lattice.cell_volume

    def _masses(self, slab: Patch, inside: Mask) -> tuple[Integers, Floats | Integers, Floats]:
        """The nodes' indices, the points at which f is taken, and the masses per cell volume."""
        problem, lattice = self.problem, self.lattice
        # The diffusion moves the zero at a Robin wall, and so decides which nodes have unknowns.
        diffusion = None if problem.walls.robin is None else problem.diffusion
        problem = replace(problem, potential=None, diffusion=diffusion)
        if not problem.walls.are_all_fixed:
            return CutCells(problem, self._shape, lattice, slab).masses()
        nodes = np.argwhere(inside).T[::-1] + [[line.start] for line in slab]
        masses = fluxes.amounts(problem, lattice, nodes, np.ones(nodes.shape[1]))[2]
        for axis in problem.walls.mirrored:
            masses[2 * nodes[axis] == lattice.shape[axis] - 1] /= 2
        return nodes, nodes, masses

    @cached_property
    def _shape(self) -> Shape | None:
        domain = self.problem.domain
        return solved_shape(domain, self.problem.walls) if domain.dim < 3 else None


def _everywhere(points: Floats) -> Mask:
    return np.ones(points.shape[1], dtype=bool)


def _warn_of_lost_walls(graph: NodeGraph, cells: Integers) -> None:
    corners = graph.has_value[cells + graph.corner_steps[:, None]]
    if (corners.any(axis=0) != corners.all(axis=0)).any():
        warnings.warn(
            "the domain was a Python function, which the file does not hold; points up to one "
            "cell outside it get extrapolated values instead of 0",
            RuntimeWarning,
            stacklevel=2,
        )
