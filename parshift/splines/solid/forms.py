"""The Galerkin forms of a solid. `integrals.py` and `coupling.py` state them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, add_to_rows
from parshift.geometry.sampling import evaluate
from parshift.linalg.sparse.kernels import Csr, RunningSum, add_elements, add_rows
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import Kind, vanishes, weyl_signs
from parshift.splines.basis import bernstein_form, product_table
from parshift.splines.design import SplineDesign
from parshift.splines.integrals import SLIVER_STIFFNESS, Integrals, gauss_count
from parshift.splines.solid.cutting import Sheets, SolidElements
from parshift.splines.solid.matrices import Term, element_matrices
from parshift.splines.solid.rules import Rule, surface_rule, volume_rule
from parshift.splines.space import Space

_EXTRA_POINTS = 3
"""Beyond the degree, along the base of a patch that a level bounds. No affordable rule is exact
there, so the error indicator tests this one."""
_MATRIX_ENTRIES_AT_ONCE, _POINTS_AT_ONCE = 1 << 23, 1 << 16
"""Time and memory only."""
_DEPTH = 16
"""A coefficient is evaluated this many times the solid's blur behind a wall or an interface."""


class WallPoints(NamedTuple):
    """Those of some sheets. The arrays broadcast to (patches, points, points, 1)."""

    rule: Rule
    other: Integers
    normals: Floats
    """(3, ...): outward, as long as the points' weights."""
    areas: Floats
    kinds: Integers
    alpha: Floats
    diffusion: Floats
    """(2, ...): behind and beyond."""
    shares: Floats
    """(2, ...): of the two sides' fluxes in Nitsche's terms. They are 1 and 0 at a fixed wall."""
    penalties: Floats


class SolidForms(Integrals):
    elements: SolidElements

    def __init__(
        self, problem: Problem, elements: SolidElements, own: range, design: SplineDesign
    ) -> None:
        super().__init__(problem, elements, own, design)
        self.sides = np.array(elements.mesh.sides(elements.levels))
        """(3, elements): of their cells."""
        self.volumes = self.sides.prod(axis=0)
        """Of their cells."""
        sizes = np.zeros(len(elements) + 1)
        for sheets in elements.sheets:
            areas = np.linalg.norm(self._normals(sheets, 2)[1], axis=0).sum(axis=(1, 2, 3))
            for element in (sheets.element, sheets.other % len(sizes)):
                sizes += np.bincount(element, areas, len(sizes))
        self.thicknesses, self.depths = self._thicknesses(sizes[:-1])
        self.wall_elements = own.start + np.flatnonzero(sizes[own.start : own.stop])
        self.alpha = np.zeros(0)
        self._attraction = self._wall_size = 0.0
        self._floors, self._divergences = np.zeros(len(elements)), np.zeros((len(elements), 3))

    @property
    def defects(self) -> Floats:
        """For each own element, in cells, by how much its rules violate the divergence theorem.

        The fields are 4 x (1 − x) along each axis, which have no flux through the cell's faces.
        """
        return 4 * np.abs(self._divergences[self.own.start : self.own.stop]).sum(axis=1)

    def area_errors(self) -> Floats:
        """For each own element, how far the areas of its curved sheets are from a finer rule's.

        The divergence theorem does not test those, since the normals' errors cancel in a flux.
        """
        sheets, count = self.elements.sheets[0], self.degree + _EXTRA_POINTS
        at, errors = self.places(sheets.element), np.zeros(len(self.own))
        for part in map(sheets.take, _batches(at, (count + 2) ** 2)):
            used, finer = (
                np.linalg.norm(self._normals(part, each)[1], axis=0).sum(axis=(1, 2, 3))
                for each in (count, count + 2)
            )
            errors += np.bincount(part.element - self.own.start, np.abs(used - finer), len(errors))
        return errors

    def attraction(self) -> float:
        return self._attraction

    def signed_wall_size(self) -> float:
        return self._wall_size

    def stabilisation(self, space: Space) -> Floats:
        each = np.repeat(self._floors, (self.degree + 1) ** 3)
        return np.asarray(np.bincount(space.functions.ravel(), each, len(space.expansion)))

    def assemble(self, space: Space) -> Csr:
        count, size = len(space.expansion), self.degree + 1
        functions = space.functions.reshape(len(self.elements), size, size**2)
        total = RunningSum(count)
        for chunk in self.chunks(max(_MATRIX_ENTRIES_AT_ONCE // size**6, 1)):
            for element, other, which, stiffness, mass in self._matrices(chunk):
                columns = None if other is None else functions[other]
                used, rows = add_elements(
                    functions[element], count, which, stiffness, mass, columns
                )
                total.add(used, rows)
                if other is not None:
                    total.add(np.arange(count), add_rows(rows, used, count).transposed())
        return total.result()

    def loads(self, space: Space, name: str, function: Coefficient) -> Floats:
        loads, form = np.zeros(len(space.expansion)), bernstein_form(self.degree)
        for rule in self.volume_rules(self.own, self.degree + 2):
            weights = rule.weights * self.volumes[rule.element, None, None, None]
            values = self._evaluate(name, function, rule) * self.coefficient("density", rule)
            moments = rule.moments(self.degree, (weights * values)[None])[:, 0]
            local = np.einsum("nabc,ai,bj,ck->nijk", moments, form, form, form, optimize=True)
            loads += np.bincount(space.functions[rule.element].ravel(), local.ravel(), len(loads))
        return loads

    def chunks(self, size: int) -> Iterator[range]:
        return (self.own[start : start + size] for start in range(0, len(self.own), size))

    def volume_rules(self, chunk: range, count: int, extra: int = 0) -> Iterator[Rule]:
        """With `count` points along each span, or the degree and `extra` over a curved base."""
        elements, count = self.elements, gauss_count(self.problem, count)
        at = np.arange(*np.searchsorted(elements.owner, [chunk.start, chunk.stop]))
        is_box = elements.volumes[at].is_box
        for rows, base in ((at[is_box], count), (at[~is_box], max(count, self.degree + extra))):
            for part in _batches(rows, base**2 * count):
                patches, owner = elements.volumes[part], elements.owner[part]
                yield volume_rule(elements, patches, owner, (base, base, count))

    def wall_points(self, chunk: range, count: int) -> Iterator[WallPoints]:
        """Of the walls and interfaces that these elements are behind."""
        for sheets in self.elements.sheets:
            at = np.arange(*np.searchsorted(sheets.element, [chunk.start, chunk.stop]))
            for part in _batches(at, count**2 * (self.degree + 1)):
                yield self._wall_points(sheets.take(part), count)

    def coefficient(self, name: str, rule: Rule, offsets: Floats | float = 0.0) -> Floats:
        if (function := getattr(self.problem, name)) is None:
            return np.broadcast_to(float(name != "potential"), rule.weights.shape)
        return self._evaluate(name, function, rule, offsets)

    def _evaluate(
        self, name: str, function: Coefficient, rule: Rule, offsets: Floats | float = 0.0
    ) -> Floats:
        points = np.clip(
            self.elements.positions(rule, offsets), *self.elements.solid.box[..., None]
        )
        values = evaluate(name, function, list(points), name in ("density", "diffusion"))
        return values.reshape(rule.weights.shape)

    def _normals(self, sheets: Sheets, count: int) -> tuple[Rule, Floats]:
        rule, areas = surface_rule(self.elements, sheets.patches, sheets.element, count)
        scales = sheets.outward * self.volumes[sheets.element] / self.sides[:, sheets.element]
        return rule, areas * scales[..., None, None, None]

    def _wall_points(self, sheets: Sheets, count: int) -> WallPoints:
        problem, solid = self.problem, self.elements.solid
        rule, normals = self._normals(sheets, count)
        areas, is_wall = np.linalg.norm(normals, axis=0), sheets.other < 0
        step = (_DEPTH * solid.blur * normals / np.maximum(areas, 1e-300)).reshape(3, -1)
        beyond = np.repeat(np.where(is_wall, -1, 1), count**2)
        diffusion = np.array([self.coefficient("diffusion", rule, k * step) for k in (-1, beyond)])

        points = self.elements.positions(rule).reshape(3, *areas.shape)
        kinds = np.full(areas.shape, Kind.INTERFACE)
        kinds[is_wall] = self._kinds(sheets.take(is_wall), points[:, is_wall])
        alpha, is_free = np.zeros(areas.shape), kinds == Kind.FREE
        alpha[is_free] = problem.walls.alpha(problem.domain, list(points[:, is_free]))

        thicknesses = self.thicknesses[sheets.element], self.thicknesses[sheets.other] * ~is_wall
        resistances = np.array(thicknesses)[..., None, None, None] / diffusion
        conductance = (vanishes(kinds) | (kinds == Kind.INTERFACE)) / resistances.sum(axis=0)
        nitsche = resistances * conductance, self.penalty * conductance
        return WallPoints(rule, sheets.other, normals, areas, kinds, alpha, diffusion, *nitsche)

    def _kinds(self, walls: Sheets, points: Floats) -> Integers:
        """A face in a mirror has the mirror's kind. So has a periodic face that is not wrapped."""
        conditions, domain = self.problem.walls, self.problem.domain
        kinds = conditions.wall_kinds(domain, list(points.reshape(3, -1))).reshape(points.shape[1:])
        span, counts = walls.patches.spans[2], self.elements.mesh.shape
        for axis, _, kind in conditions.mirrors(domain):
            ends = [counts[axis] / 2, *([0] if axis in conditions.periodic else [])]
            kinds[(span.axis == axis) & (span.low == span.high) & np.isin(span.low, ends)] = kind
        return kinds

    def _matrices(
        self, chunk: range
    ) -> Iterator[tuple[Integers, Integers | None, Integers, Floats, Floats]]:
        """The elements of the rows, those of the columns if they differ, and their matrices."""
        degree, element = self.degree, np.array(chunk)
        (density, diffusion, plain, volume), (least, most) = self._volume_moments(chunk)
        walls, pairs, joints = self._wall_moments(chunk)
        at_wall, sides = np.isin(element, self.wall_elements), self.sides[:, element]
        means = diffusion.sum(axis=(1, 2, 3)) / np.maximum(volume.sum(axis=(1, 2, 3)), 1e-300)
        self._floors[element] = SLIVER_STIFFNESS * means * sides.min(axis=0) * at_wall
        # Whole cells of one level and the same constant coefficients have the same matrices.
        is_alike = (least == most).all(axis=0) & ~at_wall
        keys = np.array([np.where(is_alike, -1 - self.elements.levels[element], element), *least])
        _, first, which = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        which = which.ravel()

        slopes, sides = product_table(degree, 1, 1), sides[:, first, None, None, None]
        rows, columns = product_table(degree, 1, 0), product_table(degree, 0, 1)
        terms = [Term(diffusion[first] / sides[k] ** 2, k, slopes) for k in range(3)]
        if walls[1:].any():
            terms += [Term(walls[1 + k, first], k, -rows - columns) for k in range(3)]
        stiffness = element_matrices(degree, (plain + walls[0])[first], terms)
        diagonals = stiffness[:, :: degree + 2, :: (degree + 1) ** 2 + 1]
        diagonals += self._floors[element[first], None, None]
        yield element, None, which, stiffness, element_matrices(degree, density[first])

        if pairs.size:
            (one, other), which = pairs, np.arange(pairs.shape[1])
            penalty, behind, beyond = joints[0], joints[1:4], joints[4:]
            terms = [Term(beyond[k], k, rows + columns) for k in range(3)]
            stiffness = element_matrices(degree, penalty, terms)
            none = np.zeros(stiffness.shape)
            yield other, None, which, stiffness, none
            terms = [Term(behind[k], k, rows) for k in range(3)]
            terms += [Term(beyond[k], k, -columns) for k in range(3)]
            yield one, other, which, element_matrices(degree, -penalty, terms), none

    def _volume_moments(self, chunk: range) -> tuple[list[Floats], Floats]:
        """Of ρ, a, V and 1, for each of the elements. Also the given coefficients' extremes."""
        names = ("potential", "density", "diffusion")
        given = [name for name in names if getattr(self.problem, name) is not None]
        sums = np.zeros((len(chunk), 1 + len(given), *[2 * self.degree + 1] * 3))
        extremes = np.multiply.outer([np.inf, -np.inf], np.ones((len(given), len(chunk))))
        for rule in self.volume_rules(chunk, self.degree + 1 + bool(given), _EXTRA_POINTS):
            weights = rule.weights * self.volumes[rule.element, None, None, None]
            values = {name: self.coefficient(name, rule) for name in names}
            if given:
                self._note_coefficients(**values, volumes=weights.sum(axis=3))
            for name, least, most in zip(given, *extremes, strict=True):
                np.minimum.at(least, rule.element - chunk.start, values[name].min(axis=(1, 2, 3)))
                np.maximum.at(most, rule.element - chunk.start, values[name].max(axis=(1, 2, 3)))
            factors = np.array([weights, *(weights * values[name] for name in given)])
            add_to_rows(sums, rule.element - chunk.start, rule.moments(2 * self.degree, factors))
            slopes = rule.weights * (1 - 2 * rule.places)
            add_to_rows(self._divergences, rule.element, slopes.sum(axis=(2, 3, 4)).T)
        volume, found = sums[:, 0], dict(zip(given, sums.swapaxes(0, 1)[1:], strict=True))
        plain = found.get("potential", np.zeros(volume.shape))
        density, diffusion = (found.get(name, volume) for name in ("density", "diffusion"))
        return [density, diffusion, plain, volume], extremes

    def _wall_moments(self, chunk: range) -> tuple[Floats, Integers, Floats]:
        """For each element, those of the penalty and of the flux's three components.

        Then the (2, n) pairs of elements at interfaces, and for those the same moments followed by
        the flux's from beyond.
        """
        degree, count, sheets = 2 * self.degree, len(self.elements), self.elements.sheets[0]
        is_joint = (
            (sheets.other >= 0) & (sheets.element >= chunk.start) & (sheets.element < chunk.stop)
        )
        pairs = np.unique((sheets.element * count + sheets.other)[is_joint])
        sums, joints = (
            np.zeros((*n, *[degree + 1] * 3)) for n in ((len(chunk), 4), (len(pairs), 7))
        )
        for at in self.wall_points(chunk, self.degree + _EXTRA_POINTS):
            element, rows = at.rule.element, np.flatnonzero(at.other >= 0)
            slopes = at.normals / self.sides[:, element, None, None, None]
            behind, beyond = (slopes * each for each in at.shares * at.diffusion)
            factors = [
                (at.penalties + at.alpha) * at.areas,
                *behind,
                *(beyond if len(rows) else ()),
            ]
            moments = at.rule.moments(degree, np.array(factors))
            add_to_rows(sums, element - chunk.start, moments[:, :4])
            if len(rows):
                places = np.searchsorted(pairs, (element * count + at.other)[rows])
                add_to_rows(joints, places, moments[rows])
            self._note_walls(at)
        return sums.swapaxes(0, 1), np.array(np.divmod(pairs, count)), joints.swapaxes(0, 1)

    def _note_walls(self, at: WallPoints) -> None:
        element, places, is_interface = at.rule.element, at.rule.places, at.other >= 0
        self._attraction = max(self._attraction, float(np.max(-at.alpha / at.diffusion[0])))
        self._wall_size += float((weyl_signs(at.kinds) * at.areas).sum())
        self.alpha = np.append(self.alpha, at.alpha[:, 0, 0, 0])
        fluxes = (places * (1 - places) * at.normals).sum(axis=(2, 3, 4))
        fluxes = (fluxes * self.sides[:, element] / self.volumes[element]).T
        add_to_rows(self._divergences, element, -fluxes)
        add_to_rows(self._divergences, at.other[is_interface], fluxes[is_interface])


def _batches(rows: Integers, points: int) -> Iterator[Integers]:
    size = max(_POINTS_AT_ONCE // points, 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))
