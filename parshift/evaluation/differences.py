"""Eigenfunctions of order 2, which are given by their values at the nodes.

Points get their values from `taylor.py`, one tile of the grid at a time. Integrals are sums over
the stencil's cells.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError, InputError
from parshift.evaluation.eigenfunctions import (
    INTEGRAND,
    Eigenfunctions,
    Partner,
    Reflection,
    Task,
    groups_of,
)
from parshift.evaluation.taylor import MARGIN, REACH, NodeGraph, interpolate, multilinear
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.geometry.arcs import Enclosure
from parshift.geometry.conditions import level_of
from parshift.geometry.domain import Domain, Sample
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice, Patch, overlap
from parshift.geometry.level_sets import Closure, PointTest, point_test
from parshift.geometry.sampling import values_at
from parshift.geometry.scanning import empty_sample
from parshift.geometry.surface import Surface
from parshift.parallel import global_sum, together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import Kind, WallConditions, rounding_distance
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import Shape, solved_shape
from parshift.stencil.coefficients import diffusions, node_amounts, node_values
from parshift.stencil.cut_cells import CutCells
from parshift.storage.fields import PIECE_VALUES, Box, Fields, share_of_layers, slabs
from parshift.storage.layout import lost_parts

_TILE_CELLS = {1: 1 << 20, 2: 1024, 3: 100}
"""By dimension, along each side of the part of the grid that is held at a time."""
_HALO = REACH + 2
"""A point on a wall may move into the next cell, and take its value from the cell beyond that."""
_BELOW_ONE = 1 - 1e-13
"""It keeps the last node in the last cell, also after the margin is added to its index."""
_LEAST_JUMP = 1.25
"""Of the diffusion between two edges of a node, for the modes to have a kink there."""
_WORK_ARRAYS = 8
"""A slab's indices, points and weights take about the memory of this many functions."""
_SAMPLES_IN_A_CELL = {1: 1024, 2: 8, 3: 4}
"""By dimension, along each axis of a cell in which the function of a matrix element may jump."""
_WALL_CELLS, _WALL_DEGREE = 4, 2
"""The walls get the rule of splines of this degree, on cells of this many spacings."""
_LOST_WALLS = (
    "the domain was a Python function, which the file does not hold; points up to one "
    "cell outside it get extrapolated values instead of 0"
)


class NodeEigenfunctions(Eigenfunctions):
    def __init__(self, problem: Problem, fields: Fields, comm: MPI.Comm) -> None:
        super().__init__(problem, fields, comm)
        self.lattice, self.axis = fields.lattice, fields.lattice.dim - 1
        self._lost = lost_parts(problem)

    @cached_property
    def _test(self) -> PointTest:
        return _everywhere if "domain" in self._lost else point_test(self.problem.domain)

    @cached_property
    def _closure(self) -> Closure:
        domain = self.problem.domain
        return Closure(self._test, domain.bounds, rounding_distance(domain))

    @cached_property
    def _outline(self) -> Enclosure | None:
        """That of a plane domain, if it can be traced."""
        if isinstance(self._test, Enclosure):
            return self._test
        with suppress(ConvergenceError, InputError):
            return Enclosure(self.problem.domain.boundary())
        return None

    def _in_grid_units(self, points: Floats) -> Floats:
        """Clipped to the grid's cells."""
        lattice = self.lattice
        axes = zip(points, lattice.origin, lattice.spacing, lattice.shape, strict=True)
        return np.array([np.clip((x - x0) / h, 0, (n - 1) * _BELOW_ONE) for x, x0, h, n in axes])

    def _point_tasks(self, points: Floats, out: Floats, gradient: bool) -> list[Task]:
        lattice, side = self.lattice, _TILE_CELLS[self.lattice.dim]
        near = np.flatnonzero(self._closure.is_near_box(points))
        cells = self._in_grid_units(points.take(near, 1)).astype(np.intp)
        tiles = np.ravel_multi_index(list(cells // side), [n // side + 1 for n in lattice.shape])

        def run(at: Integers, nodes: Patch, boxes: list[Box]) -> None:
            found = self._on_box(nodes, boxes[0], points.take(at, 1), gradient)
            out[:, at] = found / np.reshape(lattice.spacing, (-1, 1, 1)) if gradient else found

        tasks = []
        for _, at in groups_of(tiles):
            wanted = tuple(range(x.min() - _HALO, x.max() + _HALO + 2) for x in cells.take(at, 1))
            nodes = overlap(wanted, lattice.whole)
            tasks.append(Task([nodes], partial(run, near[at], nodes)))
        return tasks

    def _on_box(self, nodes: Patch, box: Box, points: Floats, gradient: bool) -> Floats:
        """As `at`, but with gradients in grid units."""
        graph, corner = self._graph(nodes, box.inside), [[line.start - MARGIN] for line in nodes]
        places = self._in_grid_units(points) - corner
        cells, inner = graph.strides @ places.astype(np.intp), places.copy()
        if "domain" in self._lost:
            corners_have_value = graph.has_value[cells + graph.corner_steps[:, None]]
            kept = np.logical_or.reduce(corners_have_value)
            if not corners_have_value[:, kept].all():
                warnings.warn(_LOST_WALLS, RuntimeWarning, stacklevel=1)
        else:
            kept = graph.is_near_values[cells]
            # Testing triangles is slow, so a cavity that the grid misses counts as inside there.
            is_trusted = graph.is_plain_cell[cells] & isinstance(self.problem.domain, Surface)
            tested = np.flatnonzero(kept & ~is_trusted)
            labels, moved = self._closure.find(points.take(tested, 1))
            kept[tested], inner[:, tested] = labels >= 0, self._in_grid_units(moved) - corner

        def sees(*ends: Floats) -> Mask:
            if self._outline is None:
                return np.zeros(ends[0].shape[1], dtype=bool)
            start, stop = (np.array(self.lattice.points(x + corner)) for x in ends)
            return self._outline.are_clear(start, stop)

        kinked = self._at_kinks(graph, np.where(kept, cells, 0), corner)
        kept &= ~kinked
        smooth = places.compress(kept, 1), inner.compress(kept, 1), sees if graph.dim == 2 else None

        def interpolated(functions: Floats, slopes: bool) -> Floats:
            shape = graph.dim if slopes else 1, len(cells), len(functions)
            out = np.zeros(shape, functions.dtype)
            size = max(PIECE_VALUES // len(graph.has_value), 1)
            for some in (slice(k, k + size) for k in range(0, len(functions), size)):
                values = np.stack(list(map(graph.padded, functions[some])), axis=1)
                out[:, kinked, some] = multilinear(graph, values, places[:, kinked], slopes)
                out[:, kept, some] = interpolate(graph, values, *smooth, slopes)
            return out

        if not np.iscomplexobj(box.values):
            return interpolated(box.values, gradient)
        # In u = exp(i k·x) v, it is v that varies slowly.
        gauge = self.problem.gauge
        slow = box.values / gauge.phases(self.lattice.points(np.ix_(*nodes[::-1])[::-1]))
        found, turns = interpolated(slow, gradient), 1j * gauge.wave * self.lattice.spacing
        if gradient and turns.any():
            found += turns[:, None, None] * interpolated(slow, False)
        return np.asarray(found * gauge.phases(points)[:, None])

    def _at_kinks(self, graph: NodeGraph, cells: Integers, corner: list[list[int]]) -> Mask:
        """Whether each cell is away from the walls, and has a corner where the diffusion jumps."""
        entries, is_plain = diffusions(self.problem), graph.is_plain_cell[cells]
        has_jump = np.zeros(len(graph.has_value), dtype=bool)
        if not entries or "diffusion" in self._lost:
            return has_jump[cells]
        corners = cells + graph.corner_steps[:, None] * is_plain
        has_jump[corners[:, is_plain]] = True
        nodes = np.flatnonzero(has_jump)
        middles = [graph.indices(nodes) + corner + way[:, None] / 2 for way in graph.directions.T]
        edges = np.array(
            [[values_at("diffusion", a, self.lattice.points(x)) for a in entries] for x in middles]
        )
        has_jump[nodes] = (edges.max(axis=0) > _LEAST_JUMP * edges.min(axis=0)).any(axis=0)
        return np.asarray(has_jump[corners].any(axis=0))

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
        with together(self.comm):
            sums = _node_sums(self.problem, self.fields, function, self._reflections())
        return global_sum(self.comm, sums)

    def contains(self, points: Floats) -> Mask:
        return self._closure.find(points)[0] >= 0

    def steps(self, points: Floats) -> Floats:
        return np.broadcast_to(np.array(self.lattice.spacing)[:, None], points.shape)

    def _bare_problem(self, walls: WallConditions) -> Problem:
        """The whole domain in its measure, with no coefficients."""
        revolve = None if self.problem.revolve is None else 0
        return Problem(self.problem.domain, walls=replace(walls, symmetry=()), revolve=revolve)

    def _volume_rules(self, partner: Partner | None = None) -> list[Floats]:
        """The midpoint rule on the nodes' cells, and on their parts at the walls."""
        lattice, comm, found = self.lattice, self.comm, []
        # Beside a fixed wall the scheme drops some parts, where a user's integrand need not vanish.
        problem = self._bare_problem(replace(self.problem.walls, neumann="all", robin=None))
        with together(comm):
            if self.problem.walls.are_all_fixed and (partner or not self._has_shape):
                return list(map(self._node_rule, self.fields.parts_of(lattice.whole)))
            shape = solved_shape(problem.domain, problem.walls) if lattice.dim < 3 else None
            whole = Folding(lattice, problem.walls).lattice.whole
            for slab in slabs(share_of_layers(whole, comm.rank, comm.size), _WORK_ARRAYS):
                _, centres, volumes = CutCells(problem, shape, lattice, slab).masses()
                found.append(np.array([*lattice.points(centres), volumes * lattice.cell_volume]))
        return [rule[:, rule[-1] > 0] for rule in found]

    @property
    def _has_shape(self) -> bool:
        return "domain" not in self._lost and (self.lattice.dim != 2 or bool(self._outline))

    def _node_rule(self, slab: Patch) -> Floats:
        """Modes between fixed walls are orthonormal in it. It needs no more than the mask."""
        nodes = np.argwhere(self.fields.inside(slab)).T[::-1] + [[line.start] for line in slab]
        points, lattice = self.lattice.points(nodes), self.lattice
        weights = self.problem.measure.mean_weight(points[0], lattice.spacing[0])
        return np.array(np.broadcast_arrays(*points, weights * lattice.cell_volume))

    def _wall_rules(self) -> list[Floats]:
        """By the splines' cutters, since the scheme's own points are off a solid's curved walls."""
        from parshift.evaluation.rules import wall_rules
        from parshift.splines.cutters import cut_mesh, quadrature_on
        from parshift.splines.mesh import Box as MeshBox
        from parshift.splines.spec import SplineSpec, plain_mesh, trace

        problem, comm = self._bare_problem(self.problem.walls), self.comm
        if "domain" in self._lost:
            raise InputError("the domain was a Python function, which the file does not hold")
        grid = [max((count - 1) // _WALL_CELLS, _WALL_CELLS) + 1 for count in self.lattice.shape]
        mesh = plain_mesh(problem, lattice_for(problem.domain, grid))
        try:
            spec = SplineSpec(trace(problem, comm), mesh, _WALL_DEGREE)
        except ConvergenceError as error:
            raise InputError(f"the walls get their rule as for splines, and {error}") from None
        own = share_of_layers(tuple(range(count - 1) for count in grid), comm.rank, comm.size)
        depth, found = 2 * rounding_distance(problem.domain), list[Floats]()
        with together(comm):
            for slab in slabs(own, _WORK_ARRAYS**2):
                low, high = zip(*((line.start, line.stop) for line in slab), strict=True)
                box = MeshBox(low, high)
                elements = cut_mesh(problem, spec, box.widened(1))
                found += wall_rules(quadrature_on(problem, spec, elements, box), depth)
        return found


def _everywhere(points: Floats) -> Mask:
    return np.ones(points.shape[1], dtype=bool)


def _node_sums(
    problem: Problem, fields: Fields, function: Coefficient, reflections: Sequence[Reflection]
) -> Floats:
    """The integrals ∫ ρ ūᵢ f uⱼ dx, by the rule in which the modes are orthonormal. Rank-local.

    They are over this rank's nodes if `fields` is collective, and else over all.
    """
    lattice, count, domain, walls = fields.lattice, fields.count, problem.domain, problem.walls
    # The diffusion moves the zero at a Robin wall, and so decides which nodes have unknowns.
    diffusion = None if walls.robin is None else problem.diffusion
    problem = replace(problem, potential=None, diffusion=diffusion, vector_potential=None)
    shape = None if walls.are_all_fixed or domain.dim == 3 else solved_shape(domain, walls)
    patch = fields.patch if fields.collective else Folding(lattice, walls).lattice.whole
    sums = np.zeros((count, count), fields.dtype)
    for slab in slabs(patch, count + _WORK_ARRAYS):
        values, inside = fields.box(slice(0, count), slab)
        nodes, centres, masses = _masses(problem, shape, lattice, slab, inside)
        means = sum(_cell_values(function, each, domain, lattice, centres) for each in reflections)
        rows = values[(..., *(nodes - [[line.start] for line in slab])[::-1])]
        sums += (rows.conj() * (masses * means)) @ rows.T
    return sums * lattice.cell_volume


def _masses(
    problem: Problem, shape: Shape | None, lattice: Lattice, slab: Patch, inside: Mask
) -> tuple[Integers, Floats | Integers, Floats]:
    """The nodes' indices, the points at which f is taken, and the masses per cell volume."""
    if not problem.walls.are_all_fixed:
        return CutCells(problem, shape, lattice, slab).masses()
    nodes = np.argwhere(inside).T[::-1] + [[line.start] for line in slab]
    return nodes, nodes, node_amounts(problem, lattice, nodes).mass


def _cell_values(
    function: Coefficient,
    reflection: Reflection,
    domain: Domain,
    lattice: Lattice,
    places: Floats | Integers,
) -> Floats:
    """f at the centres of cells, or its mean over those in which one of its comparisons changes."""
    image, dim = reflection.of(function), lattice.dim
    values = node_values(INTEGRAND, image, domain, lattice, places, True)
    is_crossed = np.zeros(len(values), dtype=bool)
    for tree in breaks(function.tree) if isinstance(function, Expression) else ():
        corners = (places + each[:, None] - 0.5 for each in map(np.array, np.ndindex(*[2] * dim)))
        signs = np.array([level_of(tree)(reflection(lattice.points(x))) < 0 for x in corners])
        is_crossed |= signs.any(axis=0) & ~signs.all(axis=0)
    count = _SAMPLES_IN_A_CELL[dim]
    offsets = (np.indices([count] * dim).reshape(dim, 1, -1) + 0.5) / count - 0.5
    points = np.array(lattice.points(places[:, is_crossed, None] + offsets))
    low, high = np.transpose(domain.bounds)[..., None, None]
    samples = np.full(points.shape[1:], np.nan)
    is_in_box = ((points > low) & (points < high)).all(axis=0)
    samples[is_in_box] = values_at(INTEGRAND, image, list(points[:, is_in_box]))
    values[is_crossed] = np.ma.masked_invalid(samples).mean(axis=1).filled(values[is_crossed])
    return values
