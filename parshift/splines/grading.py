"""Geometric grading of a mesh towards the singular points of a boundary, before any solve.

Near a corner of angle α an eigenfunction behaves like r^ν with ν = π / α, or half that
where u vanishes on one side only. Curved sides add
r^(ν + 1), so a jump of curvature has the exponent 2, and a small hole acts like log r (Grisvard,
Elliptic Problems in Nonsmooth Domains, 1985). With cells of side h at such a point, the relative
error of an eigenvalue is about

    e(h) = S (h / ℓ)^(2ν),

ℓ being the wavelength over 2π, or the shorter side of the corner if that is less. Halving the cells
within R cells of the point leaves e(h / 2) inside that patch, and c e(h) (R₀ / R)^β outside it,
where R₀ = (p + 1) / 2. The patches and their depth are chosen so that all these errors are equal.

S, c and β are fitted to the error indicator on sectors. They only propose a mesh, whose error is
then estimated afresh, so they affect time alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.graphs import as_points, components
from parshift.geometry.grids import longest_side
from parshift.geometry.sampling import values_at
from parshift.problem.near_poles import flux_exponents
from parshift.problem.poles import POLE_SCALE
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary
from parshift.splines.corners.choice import Patches, functions_of, patches_for
from parshift.splines.corners.expansions import Expansions
from parshift.splines.edges.tips import Tips
from parshift.splines.mesh import Cells, Mesh
from parshift.splines.spec import Region, SplineSpec
from parshift.splines.wedges import corners_of

_CORNER, _CURVATURE, _HOLE, _POLE, _TIP = 2.0, 25.0, 0.1, 0.03, 0.1
"""The factors in S for the five kinds of singular term."""
_DECAY, _DECAY_FROM = 5.0, 0.9
"""S falls like exp(−5 (ν − 0.9)) with the exponent."""
_OUTSIDE = {False: {2: 1e-3, 3: 2e-5, 4: 2e-6}, True: {2: 8e-3, 3: 4e-3, 4: 2e-3}}
"""c, by whether the domain is a solid and by degree. It is the same for all from 4 upwards."""
_CELLS_ACROSS_HOLE = 4
"""A hole counts as a point until the cells are this much smaller."""
_CORE_REACH, _POWER_IN_CORES = 2.0, 8
"""The error falls with this power of h, once the cells are no wider than so many cores."""
_MOST_LEVELS = 44
_MANY_TERMS = 2000
"""Time only. With more, it pays to look whether any needs grading before trying every level."""
_SAME_POWER = 0.01


@frozen(eq=False)
class SingularPoints:
    """One entry for each singular term. A point may have several."""

    points: Floats
    """(dim, terms)."""
    exponents: Floats
    strengths: Floats
    """The part of S that does not depend on the eigenvalue."""
    sides: Floats
    curvatures: Floats
    """Zero, except for a term that curvature causes."""
    holes: Floats
    """The size of the hole that the point lies on; infinite on an outer boundary."""
    areas: Floats
    """Over which a mode is spread. It is 0 at a pole, which holds modes near itself."""
    corner: Integers
    """Among those of `expansions`, or −1 for a term that no corner function can take."""
    is_remainder: Mask
    """Whether it is what the functions of its corner leave. Only a solve gives it a strength."""
    expansions: Expansions | None
    cores: Floats
    """Of a flux line: the radius within which a mode is smooth again. Otherwise 0."""

    @classmethod
    def of(cls, shape: Region, problem: Problem, tips: Tips) -> "SingularPoints":
        dim, terms = problem.domain.dim, _pole_terms(problem)
        if len(tips.exponents):
            terms = np.hstack([_tip_terms(tips, shape.measures()[0]), terms])
        terms, expansions = np.pad(terms, [(0, 2), (0, 0)], constant_values=-1), None
        if isinstance(shape, TypedBoundary):
            expansions = Expansions(shape, problem, corners_of(shape, problem))
            terms = np.hstack([cls._corner_terms(expansions), terms])
        fields: list[Any] = [*terms[dim:-2], terms[-2].astype(np.int64), terms[-1] > 0, expansions]
        cores = np.zeros(terms.shape[1])
        if lines := problem.cored_flux_lines(shape):
            distances = np.abs(as_points(terms[:dim].T)[:, None] - lines.points)
            cores = (lines.cores * (distances < lines.cores)).max(axis=1)
        fields.append(cores)
        return cls(terms[:dim], *fields)

    @staticmethod
    def _corner_terms(expansions: Expansions) -> Floats:
        """A row for each coordinate, and for each other array."""
        shape, problem = expansions.shape, expansions.problem
        wedges, exponents, arriving, is_material = expansions.corners[:4]
        (areas, lengths), plain = shape.piece_measures, shape.junctions()
        loops = components(len(shape), plain.incoming, plain.outgoing)
        perimeters = np.bincount(loops, lengths)
        # A slit on its own encloses no area, up to rounding.
        is_hole = np.bincount(loops, areas) < 1e-12 * perimeters**2
        holes = np.where(is_hole, perimeters / np.pi, np.inf)[loops[arriving]].min(axis=0)
        sides = expansions.sides
        is_fixed, pieces = vanishes(shape.kinds), np.array([wedges.incoming, wedges.outgoing])
        is_mixed = shape.changes_kind(wedges)
        # A short fixed stretch of a free wall acts as a small hole does.
        fixed_run = (is_fixed[pieces] * shape.run_lengths(wedges)).sum(axis=0)
        rims, holes = holes, np.where(is_mixed, np.minimum(holes, fixed_run), holes)
        is_smooth = (np.abs(exponents - 1) < 1e-6) & ~is_mixed & ~is_material
        bends = np.where(
            is_smooth, np.ptp(wedges.curvatures, axis=1), np.abs(wedges.curvatures).sum(axis=1)
        )
        first = np.unique(loops[wedges.incoming], return_index=True)[1]
        one, corner = np.ones(len(sides)), np.sin(np.pi * exponents) ** 2
        parts, jumps = [], np.minimum(_alpha_jumps(shape, problem, pieces) * sides, 1) ** 2
        for at, exponent, strength, bend in (
            (corner > 1e-12, exponents, _CORNER * np.where(exponents < 0.5, 1, corner), 0 * one),
            # Where α may jump along a smooth wall, a mode has the term r log r.
            (is_smooth & ~is_fixed[wedges.incoming] & (jumps > 0), one, _CORNER * jumps, 0 * one),
            # Where a jump in V or ρ turns a corner, a mode has the term r² log r.
            (is_material, 2 * one, _CORNER * one, 0 * one),
            (bends * sides > 1e-10, exponents + 1, _CURVATURE * one, bends),
            (first[np.isfinite(rims[first])], 0 * one, _HOLE * one, 0 * one),
        ):
            strength = strength * np.exp(-_DECAY * np.maximum(exponent - _DECAY_FROM, 0))
            numbers = np.where(exponent > 0, np.arange(len(one)), -1)
            fields = exponent, strength, sides, bend, holes, areas.sum() * one, numbers, 0 * one
            parts.append(np.array([*wedges.points.T, *fields])[:, at])
        terms = np.hstack(parts)
        numbers, first = np.unique(terms[-2].astype(np.int64), return_index=True)
        remainders = terms[:, first[numbers >= 0]]
        if remainders.size:
            remainders[2], remainders[[3, 5]] = expansions.first_missing[numbers[numbers >= 0]], 0
            remainders[-1] = 1
        return np.hstack([terms, remainders])

    def __len__(self) -> int:
        return len(self.exponents)

    @property
    def has_poles(self) -> bool:
        return bool((self.areas == 0).any())

    @property
    def corner_count(self) -> int:
        """Holes, poles and jumps of the curvature are no corners."""
        return np.count_nonzero((self.corner >= 0) & (self.curvatures == 0) & ~self.is_remainder)

    def with_strengths(self, strengths: Floats) -> "SingularPoints":
        return replace(self, strengths=strengths)

    def patches_for(
        self, mesh: Mesh, degree: int, waves: tuple[float, float], budget: float
    ) -> Patches:
        """For the corners whose errors on this grid would exceed their shares of the budget."""
        at = np.flatnonzero((self.corner >= 0) & ~self.is_remainder)
        if self.expansions is None or not len(at):
            return Patches.none()
        sizes = np.array([[max(mesh.lattice.spacing)], [np.inf]])
        present, largest = (
            np.bincount(self.corner[at], errors[at], len(self.expansions.corners.exponents))
            for errors in self.errors(sizes, waves)
        )
        # The mildest corners may have half of the budget, and the others share the rest.
        order = np.argsort(present, kind="stable")
        over_budget = order[np.cumsum(present[order]) > budget / 2]
        excesses = np.zeros(len(present))
        excesses[over_budget] = largest[over_budget] * 2 * len(over_budget) / budget
        return patches_for(self.expansions, mesh, degree, waves[1], excesses)

    def count_over_budget(self, spacing: float, wave: float, budget: float) -> int:
        """The fewest points that need finer cells, if the others may take the whole budget."""
        _, point = np.unique(as_points(self.points.T), return_inverse=True)
        errors = np.bincount(point, self.errors(np.array(spacing), (wave, wave)))
        return int(np.count_nonzero(np.cumsum(np.sort(errors)) > budget))

    def are_left_by(self, points: Floats) -> Mask:
        """Whether each term remains if the corners at these (n, 2) points have functions."""
        if not len(points):
            return ~self.is_remainder
        has_functions = np.isin(as_points(self.points.T), as_points(points)) & (self.corner >= 0)
        return np.asarray(has_functions == self.is_remainder)

    def graded(self, spec: SplineSpec, waves: tuple[float, float], budget: float) -> SplineSpec:
        """With corner functions, and with the cells halved towards the terms that they leave."""
        patches = self.patches_for(spec.mesh, spec.degree, waves, budget)
        spec = spec.with_corners(functions_of(self.expansions, patches))
        mesh = spec.mesh
        radii = self.radii(max(mesh.lattice.spacing), spec.degree, waves, budget, patches)
        return replace(spec, mesh=mesh.with_refined(self._cells(mesh, radii)))

    def _left(self, patches: Patches, levels: int) -> Mask:
        """(levels, terms): whether corner functions leave each term to cells of each level."""
        first = np.full(self.corner.max(initial=0) + 2, _MOST_LEVELS)
        first[patches.corner] = patches.levels
        return np.asarray((np.arange(levels)[:, None] >= first[self.corner]) == self.is_remainder)

    def errors(self, sizes: Floats, waves: tuple[float, float]) -> Floats:
        """e(h), the worse for two wave numbers. `sizes` has the shape (..., terms)."""
        worst = np.zeros(np.broadcast_shapes(sizes.shape, self.sides.shape))
        is_hole = self.exponents == 0
        for wave in waves:
            reach = np.where(
                is_hole, np.minimum(self.holes, 1 / wave), np.minimum(self.sides, 1 / wave)
            )
            # The gradient is about the wave number, or beside a small hole 1 / its size.
            energy = (np.maximum(wave, 1 / self.holes) * reach) ** 2 / np.maximum(
                wave**2 * self.areas, 1
            )
            energy *= (
                self.strengths * np.where(self.curvatures > 0, self.curvatures * reach, 1) ** 2
            )
            worst = np.maximum(worst, energy * np.minimum(sizes / reach, 1) ** (2 * self.exponents))
        if self.cores.any():
            worst *= np.minimum(sizes / (_CORE_REACH * self.cores + 1e-200), 1) ** _POWER_IN_CORES
        return np.where(is_hole & (sizes * _CELLS_ACROSS_HOLE < self.holes), 0.0, worst)

    def radii(
        self,
        spacing: float,
        degree: int,
        waves: tuple[float, float],
        budget: float,
        patches: Patches | None = None,
    ) -> Floats:
        """(levels, terms): R at each level, or 0, for errors that add up to about the budget."""
        patches = patches or Patches.none()
        # Many terms are mostly mild ones, and the errors only fall below the last patch.
        shallow = min(patches.levels.max(initial=0) + 1, _MOST_LEVELS)
        for count in (shallow, _MOST_LEVELS) if len(self) > _MANY_TERMS else (_MOST_LEVELS,):
            errors = self.errors(spacing * 0.5 ** np.arange(count)[:, None], waves)
            radii = self._radii_for(errors * self._left(patches, count), degree, budget)
            if len(radii) < count:
                break
        return radii

    def _radii_for(self, errors: Floats, degree: int, budget: float) -> Floats:
        outside, power = (
            _OUTSIDE[len(self.points) == 3][min(degree, 4)] * errors,
            min(2.5 * degree - 1.5, 12),
        )
        each = budget
        for _ in range(8):
            halved = errors > each
            left = (
                np.where(halved, 0, errors).max(axis=0).sum()
                + np.minimum(outside, each)[halved].sum()
            )
            if left <= budget:
                break
            each *= min(0.7, budget / left)
        radii = (degree + 1) / 2 * np.maximum(outside / each, 1) ** (1 / power)
        depth = np.flatnonzero((errors > each).any(axis=1)).max(initial=-1) + 1
        return np.asarray(np.where(errors > each, radii, 0.0)[:depth])

    def _cells(self, mesh: Mesh, radii: Floats) -> list[Cells]:
        """The cells to halve at each level: squares about the points, of these half-widths."""
        units, marked = mesh.to_grid_units(list(self.points[: mesh.dim])), []
        for level, radius in enumerate(radii[: mesh.deepest_level]):
            widths = np.ceil(2 * radius - 1e-9).astype(np.int64)
            corners = mesh.cells(np.floor(units * 2.0**level - widths / 2 + 0.5))
            cubes = (mesh.cubes(corners[widths == w], w) for w in np.unique(widths[widths > 0]))
            marked.append(np.concatenate([corners[:0], *cubes]))
        return marked


def edge_strengths(exponents: Floats) -> Floats:
    """S, for each unit of an edge's length in a solid of unit volume."""
    corner = np.where(exponents < 0.5, 1, np.sin(np.pi * exponents) ** 2)
    return np.asarray(_CORNER * corner * np.exp(-_DECAY * np.maximum(exponents - _DECAY_FROM, 0)))


def _tip_terms(tips: Tips, volume: float) -> Floats:
    """In the form of `_corner_terms`. In a solid, the term r^ν leaves the error h^(2ν + 1)."""
    one, size = np.ones(len(tips.exponents)), volume ** (1 / 3)
    fields = _TIP * one, size * one, 0 * one, np.inf * one, size**2 * one
    return np.array([*tips.points, tips.exponents + 0.5, *fields])


def _pole_terms(problem: Problem) -> Floats:
    """In the form of `_corner_terms`, for the potential's poles at single points.

    At V = c / r^s, a mode has the term r^(2 − s), within about the radius (a / c)^(1 / (2 − s)). In
    a solid that sets the error. Otherwise the quadrature of V does, whose error is h^(d − s).
    For s = 2 a mode is r^(ν + 1 − d/2) with ν² = c / a + (1 − d/2)², which may well be smooth.
    """
    domain, (points, order, strength, codimension) = problem.domain, problem.poles
    dim, size = domain.dim, longest_side(domain)
    if problem.diffusion is not None and len(order):
        diffusions = np.abs(values_at("diffusion", problem.diffusion, list(points)))
        strength = strength / np.where(diffusions > 0, diffusions, 1)
    power = problem.measure.power * ((dim == 1) | (np.abs(points[0]) < POLE_SCALE * size))
    is_mild = (order < np.minimum(dim + power, 2) - _SAME_POWER) & (not domain.measure.has_centre)
    lead = 1 - (dim + power) / 2
    critical = np.sqrt(np.maximum(strength + lead**2, _SAME_POWER))
    fluxes = flux_exponents(problem) if problem.is_complex else np.ones(len(order))
    critical = np.where(fluxes < 1, np.minimum(critical, fluxes), critical)
    is_smooth = (np.abs(critical + lead - np.rint(critical + lead)) < _SAME_POWER) & (fluxes == 1)
    is_critical = (np.abs(order - 2) < _SAME_POWER) & ~is_smooth
    radius = np.fmin(np.abs(strength) ** (1 / np.where(is_mild, order - 2, -1)), size)
    radius = np.where(is_mild, radius, size)
    exponents = np.where(is_mild, (dim + power - order) / 2 if dim < 3 else 2.5 - order, critical)
    none = np.zeros(len(order))
    terms = np.array([*points, exponents, none + _POLE, radius, none, radius, none])
    return np.asarray(terms[:, (codimension == dim) & (is_mild | is_critical)])


def _alpha_jumps(shape: TypedBoundary, problem: Problem, pieces: Integers) -> Floats:
    """How much the Robin coefficient changes from one piece to the next, at (2, wedges) pieces."""
    values = np.zeros(pieces.shape)
    for row, piece, t in zip(values, pieces, (1 - 1e-6, 1e-6 - 1), strict=True):
        is_free = shape.kinds[piece] == Kind.FREE
        points = shape.at(piece[is_free], np.full(np.count_nonzero(is_free), t))
        row[is_free] = problem.walls.alpha(problem.domain, list(points))
    jumps = np.abs(values[1] - values[0])
    return np.where(jumps > 1e-4 * np.abs(values).sum(axis=0), jumps, 0.0)
