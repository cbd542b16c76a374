"""Eigenfunctions of an order above 2, which are given by their splines' coefficients.

The space is built again from its design, one strip of the mesh at a time.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask, range_starts
from parshift.errors import InputError
from parshift.evaluation.cubature import MatrixSum
from parshift.evaluation.cubes import cell_rules, gauss_points
from parshift.evaluation.eigenfunctions import Eigenfunctions, Task, groups_of
from parshift.evaluation.integrand import Integrand
from parshift.geometry.boundary import Boundary
from parshift.geometry.containment import Closure, PointTest, in_intervals
from parshift.geometry.lattice import Patch
from parshift.geometry.nearest import Enclosure
from parshift.parallel import global_sum, together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import rounding_distance
from parshift.problem.walls.solid import Solid
from parshift.splines.cut_mesh import cut_mesh
from parshift.splines.design import SplineDesign
from parshift.splines.elements import CellParts
from parshift.splines.space import Space, build_space
from parshift.storage.boxes import Box
from parshift.storage.fields import Fields
from parshift.storage.layout import lost_parts

_ENTRIES_IN_A_STRIP, _ENTRIES_AT_ONCE = 1 << 24, 1 << 18
"""Time and memory only: of a strip's B-splines and modes, and of the B-splines at some points."""


@dataclass(frozen=True, eq=False)
class _Strip:
    """Some rows of the mesh, and enough of the rows round them to number their unknowns."""

    rows: range
    elements: CellParts
    space: Space
    is_near: Mask
    """For each row of the mesh: whether it may be the anchor of an unknown that the strip needs.

    An unknown's anchor is the first element of its support. Unknowns are numbered in that order.
    """

    @property
    def anchor_rows(self) -> Integers:
        return self.elements.rows[self.space.anchors // math.prod(self.space.functions.shape[1:])]

    def coefficients(self, boxes: list[Box]) -> Floats:
        """Of the B-splines, from the unknowns that are anchored in the near rows."""
        unknowns = np.zeros((len(self.space.anchors), len(boxes[0].values)))
        unknowns[self.is_near[self.anchor_rows]] = np.hstack([box.values for box in boxes]).T
        return self.space.expansion.multiply(unknowns)

    def values(
        self, coefficients: Floats, element: Integers, local: Floats, along: int | None = None
    ) -> Floats:
        """(points, functions), as in `Space.matrix_at`."""
        size = _ENTRIES_AT_ONCE // math.prod(self.space.functions.shape[1:])
        out = np.empty((len(element), coefficients.shape[1]))
        for at in (slice(start, start + size) for start in range(0, len(out), size)):
            out[at] = self.space.matrix_at(element[at], local[:, at], along).multiply(coefficients)
        return out


class SplineEigenfunctions(Eigenfunctions):
    def __init__(
        self, problem: Problem, design: SplineDesign, fields: Fields, comm: MPI.Comm
    ) -> None:
        super().__init__(problem, fields, comm)
        self._design, mesh = design, design.mesh
        self.axis, self._row_count = mesh.strip_axis, mesh.shape[mesh.strip_axis]
        entries = fields.lattice.shape[0] * (design.degree + 1) ** mesh.dim
        values = fields.lattice.shape[0] * fields.count  # Matrix elements need all the modes.
        count = min(self.comm.size + (entries + values) // _ENTRIES_IN_A_STRIP, self._row_count)
        self._ends = self._row_count * np.arange(count + 1) // count
        self._kept: dict[int, _Strip] = {}
        self._keeps_all = entries < _ENTRIES_IN_A_STRIP
        self._firsts: Integers | None = None

    def _rows(self, number: int) -> tuple[range, Mask]:
        """A strip's `rows` and `is_near`, which are known before the strip is built."""
        rows = range(*self._ends[number : number + 2])
        return rows, self._design.mesh.rows_near(rows, self._design.degree + 1)

    def _strip(self, number: int) -> _Strip:
        if number not in self._kept:
            rows, is_near = self._rows(number)
            if not self._keeps_all:
                self._kept.clear()
            design, mesh, degree = self._design, self._design.mesh, self._design.degree
            # A point on a wall may take the next row, whose B-splines reach `degree` rows further.
            window = mesh.rows_near(rows, 2 * degree + 1)
            elements = cut_mesh(self.problem, design, window, gauss_points(degree, mesh.dim))
            space = build_space(elements, degree)
            self._kept[number] = _Strip(rows, elements, space, is_near)
        return self._kept[number]

    @property
    def _own_strips(self) -> range:
        return range(self.comm.rank, len(self._ends) - 1, self.comm.size)

    def _prepare(self) -> None:
        """Find the number of each row's first unknown."""
        if self._firsts is not None:
            return
        counts = np.zeros(self._row_count)
        with together(self.comm):
            for strip in map(self._strip, self._own_strips):
                own = slice(strip.rows.start, strip.rows.stop)
                counts[own] = np.bincount(strip.anchor_rows, minlength=len(counts))[own]
        firsts = range_starts(global_sum(self.comm, counts).astype(np.int64))
        if firsts[-1] != (stored := self.fields.lattice.shape[0]):
            raise InputError(
                f"the result holds {stored:,} spline coefficients, but its shape and mesh give "
                f"{firsts[-1]:,}; solve again to evaluate its eigenfunctions"
            )
        self._firsts = firsts

    def _unknowns_near(self, number: int) -> list[Patch]:
        """The unknowns that a strip needs form one range, or two across a period."""
        assert self._firsts is not None
        _, is_near = self._rows(number)
        ends = self._firsts[np.flatnonzero(np.diff(is_near, prepend=False, append=False))]
        return [(range(*run),) for run in ends.reshape(-1, 2)]

    @cached_property
    def _closure(self) -> Closure:
        shape, domain = self._design.shape, self.problem.domain
        test: PointTest
        if isinstance(shape, Solid):
            test = shape.sets.contains
        elif isinstance(shape, Boundary):
            test = Enclosure(shape)
        else:
            test = partial(in_intervals, shape.ends)
        bounds = list(domain.bounds)
        for axis, position, _ in self.problem.walls.mirrors(domain):
            bounds[axis] = bounds[axis][0], position
        step = max(rounding_distance(domain), 2 * getattr(shape, "uncertainty", 0.0))
        return Closure(test, tuple(bounds), step)

    def _point_tasks(self, points: Floats, out: Floats, gradient: bool) -> list[Task]:
        walls, mesh, points = self.problem.walls, self._design.mesh, points.copy()
        signs = np.ones(out.shape[:2])
        for (axis, position, _), (_, parity) in zip(
            walls.mirrors(self.problem.domain), walls.symmetry, strict=True
        ):
            is_above = points[axis] > position
            points[axis, is_above] = 2 * position - points[axis, is_above]
            signs[:, is_above] *= parity
            if gradient:
                signs[axis, is_above] *= -1
        near = np.flatnonzero(self._closure.is_near_box(points))
        rows = mesh.to_grid_units(list(points.take(near, 1)))[self.axis]

        def run(number: int, at: Integers, boxes: list[Box]) -> None:
            strip = self._strip(number)
            found = self._on_strip(strip, strip.coefficients(boxes), points.take(at, 1), gradient)
            out[:, at] = signs[:, at, None] * found + 0.0  # The sum turns −0 into 0.

        return [
            Task(self._unknowns_near(number), partial(run, number, near[at]))
            for number, at in groups_of(np.searchsorted(self._ends[1:-1], rows, "right"))
        ]

    def _on_strip(
        self, strip: _Strip, coefficients: Floats, points: Floats, gradient: bool
    ) -> Floats:
        elements, mesh = strip.elements, self._design.mesh
        element, _ = self._closure.find(
            points, lambda inside: elements.locate(mesh.to_grid_units(list(inside)))[0]
        )
        at = np.flatnonzero(element >= 0)
        element, scales = element[at], 2.0 ** elements.levels[element[at]]
        units = mesh.to_grid_units(list(points.take(at, 1)))
        local = np.clip(units * scales - elements.cells[element].T, 0, 1)
        found = np.zeros((len(points) if gradient else 1, points.shape[1], coefficients.shape[1]))
        if not gradient:
            found[0, at] = strip.values(coefficients, element, local)
        for axis, step in enumerate(mesh.lattice.spacing if gradient else ()):
            slopes = strip.values(coefficients, element, local, axis)
            found[axis, at] = slopes * (scales / step)[:, None]
        return found

    def matrix_elements(self, function: Coefficient) -> Floats:
        self._prepare()
        total, has_domain = MatrixSum(self.fields.count), "domain" not in lost_parts(self.problem)
        with together(self.comm):
            features = self.problem.sample.narrow_features(function) if has_domain else []

        def run(number: int, boxes: list[Box]) -> None:
            strip = self._strip(number)
            values = partial(strip.values, strip.coefficients(boxes))
            own = range(*np.searchsorted(strip.elements.rows, [strip.rows.start, strip.rows.stop]))
            for reflection in self._reflections():
                integrand = Integrand(self.problem, strip.elements, function, features, reflection)
                for rule in cell_rules(strip.elements, own, self._design.degree):
                    total.add(rule, integrand, values)

        tasks = [Task(self._unknowns_near(k), partial(run, k)) for k in self._own_strips]
        self._run(tasks, range(self.fields.count))
        return total.result(self.comm)
