"""Eigenfunctions of an order above 2, which are given by their splines' coefficients.

The space is built again from its spec, one strip of the mesh at a time.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.evaluation.clipping import common_rules
from parshift.evaluation.eigenfunctions import Eigenfunctions, Partner, Task, groups_of
from parshift.evaluation.matrix_elements import Integrand, MatrixSum, gauss_points
from parshift.evaluation.rules import volume_rules, wall_rules
from parshift.geometry.lattice import Patch
from parshift.geometry.level_sets import Closure
from parshift.parallel import together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import rounding_distance
from parshift.splines.corners.basis import CornerBasis, corner_basis
from parshift.splines.cutters import cut_mesh, inside_test, quadrature_on
from parshift.splines.elements import CellParts
from parshift.splines.keys import SpacePart, element_moments, on_split_splines, supports
from parshift.splines.mesh import Box
from parshift.splines.quadrature import Quadrature
from parshift.splines.space import KEPT_ENTRIES, build_space
from parshift.splines.spec import SplineSpec
from parshift.storage.coefficients import KeyIndex, keys_of, require_count, rows_of
from parshift.storage.fields import Fields, fetch_values
from parshift.storage.layout import lost_parts


class _Stored(NamedTuple):
    """A row for each of some unknowns."""

    values: Floats
    keys: Floats


class _Strip(SpacePart):
    elements: CellParts

    @cached_property
    def _corner_basis(self) -> CornerBasis | None:
        return corner_basis(self.corners, self.elements, self.space.degree)

    def values(
        self, coefficients: Floats, element: Integers, local: Floats, along: int | None = None
    ) -> Floats:
        """As `Space.values`, with the corner functions."""
        values = self.space.values(coefficients, element, local, along)
        if basis := self._corner_basis:
            values += basis.values(coefficients, element, local, along)
        return values


class SplineEigenfunctions(Eigenfunctions):
    def __init__(self, problem: Problem, spec: SplineSpec, fields: Fields, comm: MPI.Comm) -> None:
        super().__init__(problem, fields, comm)
        self._spec, mesh = spec, spec.mesh
        entries = fields.lattice.shape[0] * (spec.degree + 1) ** mesh.dim
        values = fields.lattice.shape[0] * fields.count  # Matrix elements need all the modes.
        count = min(self.comm.size + (entries + values) // KEPT_ENTRIES, max(mesh.shape))
        # Neighbours along the first axis are stored furthest apart.
        self.axis = next(axis for axis in range(mesh.dim) if mesh.shape[axis] >= count)
        self._ends = mesh.shape[self.axis] * np.arange(count + 1) // count
        self._keeps_all = entries < KEPT_ENTRIES
        self._kept: dict[int, _Strip] = {}
        self._places: dict[int, tuple[Integers, Integers]] = {}

    def cells(self) -> tuple[Floats, Floats]:
        mesh = self._spec.mesh
        levels, cells = mesh.leaves(mesh.whole)
        centres = mesh.lattice.points((cells.T[: mesh.dim] + 0.5) * 0.5**levels)
        return np.array(centres), np.array(mesh.sides(levels)[: mesh.dim])

    def _box(self, number: int) -> Box:
        whole = self._spec.mesh.whole
        low, high = list(whole.low), list(whole.high)
        low[self.axis], high[self.axis] = self._ends[number : number + 2]
        return Box(tuple(low), tuple(high))

    def _near(self, number: int) -> Box:
        """A point on a wall may take an element of the next row."""
        return self._box(number).widened(1)

    def _strip(self, number: int) -> _Strip:
        if number not in self._kept:
            if not self._keeps_all:
                self._kept.clear()
                self._places.clear()
            spec, degree = self._spec, self._spec.degree
            points = gauss_points(degree, spec.mesh.dim)
            elements = cut_mesh(self.problem, spec, self._near(number).widened(degree), points)
            space = build_space(elements, degree)
            moments = element_moments(elements, on_split_splines(space))
            self._kept[number] = _Strip(self._box(number), elements, space, moments, spec.corners)
        return self._kept[number]

    @property
    def _own_strips(self) -> range:
        return range(self.comm.rank, len(self._ends) - 1, self.comm.size)

    @cached_property
    def _index(self) -> KeyIndex:
        mesh, strips = self._spec.mesh, map(self._strip, self._own_strips)
        keys = keys_of(self.fields, mesh, strips, self.comm)
        return KeyIndex(keys, mesh, self._spec.degree, self.comm)

    def _prepare(self) -> None:
        self._index  # noqa: B018  Making it is collective.

    def _unknowns_near(self, number: int) -> list[Patch]:
        return self._index.runs(self._near(number))

    def _fetch(self, numbers: Sequence[int], boxes: Sequence[Patch]) -> _Stored:
        values = fetch_values(self.fields, numbers, boxes, self.comm)
        return _Stored(rows_of(values, len(numbers)), self._index.read(boxes))

    def _coefficients(self, number: int, stored: _Stored) -> Floats:
        """Of a strip's B-splines and of the corner functions, from the unknowns near it."""
        strip, mesh = self._strip(number), self._spec.mesh
        if number not in self._places:
            needed, present = (
                np.flatnonzero(mesh.meets(self._near(number), *supports(self._spec.degree, keys)))
                for keys in (strip.keys, stored.keys)
            )
            require_count(len(present), len(needed))
            self._places[number] = needed, strip.places_among(stored.keys, needed)
        wanted, places = self._places[number]
        unknowns = np.zeros((len(strip.keys), stored.values.shape[1]), self.fields.dtype)
        unknowns[wanted] = stored.values[places]
        of_splines, of_corners = np.split(unknowns, [len(strip.space.names)])
        return np.vstack([strip.space.expansion.multiply(of_splines), of_corners])

    @cached_property
    def _closure(self) -> Closure:
        shape, domain = self._spec.shape, self.problem.domain
        bounds = list(domain.bounds)
        for axis, position, _ in self.problem.walls.mirrors(domain):
            bounds[axis] = bounds[axis][0], position
        step = max(rounding_distance(domain), 2 * getattr(shape, "uncertainty", 0.0))
        return Closure(inside_test(shape), tuple(bounds), step)

    def _folded(self, points: Floats) -> Floats:
        """Their images below the mirrors."""
        points = points.copy()
        for axis, position, _ in self.problem.walls.mirrors(self.problem.domain):
            is_above = points[axis] > position
            points[axis, is_above] = 2 * position - points[axis, is_above]
        return points

    def contains(self, points: Floats) -> Mask:
        return self._closure.find(self._folded(points))[0] >= 0

    def steps(self, points: Floats) -> Floats:
        mesh = self._spec.mesh
        levels, _ = mesh.locate(mesh.to_grid_units(list(self._folded(points))))
        return np.array(mesh.sides(levels)[: mesh.dim]) / self._spec.degree

    def _point_tasks(self, points: Floats, out: Floats, gradient: bool) -> list[Task]:
        walls, mesh = self.problem.walls, self._spec.mesh
        signs = np.ones(out.shape[:2])
        mirrors = walls.mirrors(self.problem.domain)
        for (axis, position, _), (_, parity) in zip(mirrors, walls.symmetry, strict=True):
            is_above = points[axis] > position
            signs[:, is_above] *= parity
            if gradient:
                signs[axis, is_above] *= -1
        points = self._folded(points)
        near = np.flatnonzero(self._closure.is_near_box(points))
        rows = mesh.to_grid_units(list(points.take(near, 1)))[self.axis]

        def run(number: int, at: Integers, stored: _Stored) -> None:
            coefficients = self._coefficients(number, stored)
            found = self._on_strip(self._strip(number), coefficients, points.take(at, 1), gradient)
            out[:, at] = signs[:, at, None] * found + 0.0  # The sum turns −0 into 0.

        return [
            Task(self._unknowns_near(number), partial(run, number, near[at]))
            for number, at in groups_of(np.searchsorted(self._ends[1:-1], rows, "right"))
        ]

    def _on_strip(
        self, strip: _Strip, coefficients: Floats, points: Floats, gradient: bool
    ) -> Floats:
        elements, mesh = strip.elements, self._spec.mesh
        element, _ = self._closure.find(
            points, lambda inside: elements.locate(mesh.to_grid_units(list(inside)))[0]
        )
        at = np.flatnonzero(element >= 0)
        element, scales = element[at], 2.0 ** elements.levels[element[at]]
        units = mesh.to_grid_units(list(points.take(at, 1)))
        local = np.clip(units * scales - elements.cells[element].T, 0, 1)
        shape = len(points) if gradient else 1, points.shape[1], coefficients.shape[1]
        found = np.zeros(shape, coefficients.dtype)
        if not gradient:
            found[0, at] = strip.values(coefficients, element, local)
        for axis, step in enumerate(mesh.lattice.spacing if gradient else ()):
            slopes = strip.values(coefficients, element, local, axis)
            found[axis, at] = slopes * (scales / step)[:, None]
        # A loaded problem can't tell if it is complex when its A was a Python function.
        if not np.iscomplexobj(found):
            return found
        gauge, lines = self.problem.gauge, self.problem.flux_lines
        if gradient:
            waves = gauge.wave[:, None] + (lines.removed(points[:, at]) if len(lines.points) else 0)
            found[:, at] += 1j * waves[..., None] * strip.values(coefficients, element, local)
        return np.asarray(found * (gauge.phases(points) * lines.phases(points))[:, None])

    def _own_quadratures(self) -> Iterator[Quadrature]:
        for strip in map(self._strip, self._own_strips):
            yield quadrature_on(self.problem, self._spec, strip.elements, strip.box)

    def _volume_rules(self, partner: Partner | None = None) -> list[Floats]:
        found: list[Floats] = []
        with together(self.comm):
            for quadrature in self._own_quadratures():
                rules = [] if partner else list(volume_rules(quadrature))
                for image in self._reflections():
                    if partner:
                        rules = list(common_rules(quadrature, partner._replace(reflection=image)))
                    found += map(image.of_rule, rules)
        return found

    def _wall_rules(self) -> list[Floats]:
        with together(self.comm):
            rules = [rule for each in self._own_quadratures() for rule in wall_rules(each)]
        return [image.of_rule(rule) for image in self._reflections() for rule in rules]

    def matrix_elements(self, function: Coefficient) -> Floats:
        self._prepare()
        total = MatrixSum(self.fields.count, self.fields.dtype)
        has_domain = "domain" not in lost_parts(self.problem)
        with together(self.comm):
            features = self.problem.survey.interior.features(function) if has_domain else []

        def run(number: int, stored: _Stored) -> None:
            strip, coefficients = self._strip(number), self._coefficients(number, stored)
            quadrature = quadrature_on(self.problem, self._spec, strip.elements, strip.box)
            for reflection in self._reflections():
                integrand = Integrand(quadrature, function, features, reflection)
                total.add(integrand, strip.space, coefficients)

        tasks = [Task(self._unknowns_near(k), partial(run, k)) for k in self._own_strips]
        self._run(tasks, range(self.fields.count))
        return total.result(self.comm)
