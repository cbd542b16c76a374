"""Choosing a spline space before any solve.

The spacing and the degree follow from the dispersion relation of splines, at the highest wave
number that Weyl's law expects. Where the waves are that short only in wells or along attracting
walls, a coarser grid is halved there. A thin prism may have long cells. Singular points and concave
walls add their grading. Of all such spaces, the one with the least `work` is taken.

Nothing here enters an error bar: every space is judged afresh once it is solved on.
"""

import math
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.geometry.grids import MAX_NODES, lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.selection import Selection
from parshift.problem.walls.conditions import weyl_signs
from parshift.problem.walls.shape import TypedBoundary
from parshift.problem.walls.solid import Solid
from parshift.problem.weyl import WeylLaw
from parshift.splines.cost import corner_work, halving_work, work
from parshift.splines.depths import Halvings, Parts, cheapest_halvings
from parshift.splines.edges.bands import band_cells, bands
from parshift.splines.edges.singular import Edges, edges_of
from parshift.splines.foci import Foci
from parshift.splines.grading import SingularPoints, edge_strengths
from parshift.splines.mesh import Mesh, cells_at, distinct
from parshift.splines.pencil import REGULARISATION
from parshift.splines.scheme import AMPLE_CELLS_PER_WAVELENGTH, Splines, spline_grid
from parshift.splines.spec import DEGREES, Region, SplineSpec, plain_mesh, trace
from parshift.splines.survey import (
    resolve_channels,
    resolve_coefficients,
    resolve_necks,
    resolve_solid,
)
from parshift.splines.thinness import thin_box

_WAVE_SHARE = {1: 1 / 8, 2: 1 / 8, 3: 1 / 2}
"""By dimension, the share of a target that the dispersion error may take. That error is for a wave
along an axis, which few of a solid's waves are."""
_CORNER_SHARE = 1 / 14
"""The share of a target that the singular points may take, before their safety factor."""
_FOCUS_SHARE = 1 / 2
"""The share of a target that the bars at concave walls may take."""
_FINER = 2 ** (1 / 4)
"""The ratio of the grids that are tried in place of halving the cells at such walls."""
_SAME_WAVE = 1.15
"""Wave numbers within this factor of each other need about the same space."""
_FEWEST_CELLS = {1: 10, 2: 10, 3: 4}
"""Along the longest side. With fewer, the tails of the modes are not resolved at any degree."""
_WELL_EDGE = 1 / 4
"""The finest cells are where the local wave number is above this share of the highest."""
_SAMPLES_PER_SIDE, _MOST_SAMPLES = 4, 1 << 18
"""Of a cell, and of all the cells of a level, in the search for wells."""
_TRIAL_CELLS = {1: 512, 2: 32, 3: 8}
"""Along the longest side of the grid on which the coefficients are first sampled."""
_LEAST_CELLS = {1: 128, 2: 32, 3: 8}
"""Along the longest side of a grid that we choose for `--order`."""
_PILOT_ERROR = 2e-3
"""The dispersion error on the grid of a solid's pilot."""
_PILOT_DEPTHS, _PILOT_SHALLOWER = (2, 4), 4
"""The least and the most for its edges, and how many levels it stays above their expected depth."""
_PILOT_SLICES = 600
"""The most cells that it halves along them."""
_EDGE_SAFETY = 2.7
"""About how much wider than the error at an edge its bar is."""
_LOOSEST_SOLE_TARGET = 1e-3
"""The indicator is not calibrated on coarser spaces, so a second solve must test it there."""
_LEAST_KINETIC_SHARE = 0.1
"""A floor on (k − |A|) / k. Weyl's law ignores Landau levels, and often gives less."""
_WEAK_FIELD = 1 / 3
"""The largest share of the wave number that A may cause, if a single solve is to be trusted."""
_LEAST_LOCATED_WORK, _ROUGH_SHARE, _ROUGH_PAIRS = 7e5, 1 / 6, 40
"""A rough solve pays before one of this much work, if it takes this share and has few pairs."""
_ROUGH_TARGET, _ROUGH_GAPS = 0.3, 20
"""For its bars: relative, and in mean gaps. Its errors are about a tenth of those."""
_LOOSEST_TARGET = 1e3
"""The search for an affordable space ends here."""


def dispersion_error(wave: float, degree: int, spacing: float) -> float:
    """The relative error in the eigenvalue of a plane wave along an axis.

    It is about (θ / (2π − θ))^(2p) + (θ / (2π + θ))^(2p), with θ = wave · h (Hughes, Reali and
    Sangalli, Comput. Methods Appl. Mech. Engrg. 197, 2008).
    """
    phase = min(wave * spacing, math.pi)
    return float(sum((phase / (2 * math.pi + side * phase)) ** (2 * degree) for side in (-1, 1)))


def _resolving_spacing(wave: float, degree: int, error: float) -> float:
    """The inverse of `dispersion_error`, but at least three cells to a wavelength."""
    ratio = error ** (1 / (2 * degree))
    # With θ / (2π − θ) = ratio, the second term is the first over (1 + 2 ratio)^(2p).
    ratio = min(ratio / (1 + (1 + 2 * ratio) ** (-2 * degree)) ** (1 / (2 * degree)), 0.5)
    return float(2 * math.pi * ratio / (1 + ratio) / wave)


class AttractingWalls(NamedTuple):
    """Points of the walls where α < 0. A mode that such a wall binds decays at the rate −α / a."""

    points: Floats
    rates: Floats
    sizes: Floats
    """Of the part of the wall that each stands for."""


class Plan(NamedTuple):
    work: float
    target: float
    degree: int
    lattice: Lattice
    halvings: int
    """Of the lattice's cells, where the waves are shortest."""
    uniform_work: float
    """Without the singular points and the concave walls."""
    halved: float
    unknowns: float
    """The cells that are halved in wells and at concave walls, and the unknowns that this adds."""
    is_stretched: bool = False

    @property
    def finest_spacings(self) -> list[float]:
        return [spacing * 0.5**self.halvings for spacing in self.lattice.spacing]


class NextSpace(NamedTuple):
    spec: SplineSpec
    forecast: "Forecast"
    """As it stands once that space is taken."""


@frozen(eq=False)
class Forecast:
    """What is expected of the selected modes. It is the same on every rank."""

    problem: Problem
    shape: Region
    law: WeylLaw
    walls: AttractingWalls
    corners: SingularPoints
    foci: Foci
    edges: Edges
    lowest: float
    highest: float
    widest_spacing: float = math.inf
    ungraded: Mesh | None = None
    """A solid's last mesh, before it was graded. The grading is made anew for each space."""

    @classmethod
    def of(
        cls, problem: Problem, shape: Region, selection: Selection, comm: MPI.Comm
    ) -> "Forecast":
        """Collective."""
        law, walls = _trial(problem, shape, comm)
        edges = edges_of(shape, problem, comm) if isinstance(shape, Solid) else Edges.none()
        corners = SingularPoints.of(shape, problem, edges.tips)
        return cls(problem, shape, law, walls, corners, Foci.of(shape), edges, *law.span(selection))

    def measured(self, law: WeylLaw, values: Floats, bars: Floats) -> "Forecast":
        """After a solve that gave these eigenvalues."""
        # A value with a wide bar may lie far too high, and only seem to be above the wells.
        highest = min(values[-1], max(values[-1] - bars[-1], self.highest))
        return replace(
            self, law=law, lowest=min(self.lowest, float(values[0])), highest=float(highest)
        )

    def without_corner_functions(self) -> "Forecast":
        return replace(self, corners=replace(self.corners, expansions=None))

    @property
    def pairs(self) -> float:
        return self.law.count(self.highest) - self.law.count(self.lowest)

    @property
    def waves(self) -> tuple[float, float]:
        """The wave numbers of the lowest mode and of the highest."""
        # The grid is for this share of the waves. The grading at a pole serves the shortest.
        share = 0.5 if self.corners.has_poles else 0.9
        least = 1 / longest_side(self.problem.domain)
        low = self.law.bulk_wave_number(self.lowest, share)
        return max(low, least), max(self.law.wave_number(self.highest, share), least)

    @property
    def axis_waves(self) -> Floats:
        """Of the highest mode. Most of its wave number may lie across a thin box."""
        box, (low, wave) = self.law.box, self.waves
        # A solve may have found a mode that does not span the box.
        if box and box.is_prism and _SAME_WAVE * low > box.least_wave:
            return np.maximum(box.waves_along(wave), np.reciprocal(box.sides))
        return np.full(self.problem.domain.dim, wave)

    @cached_property
    def _amplification(self) -> float:
        """The factor by which a vector potential magnifies the relative dispersion error.

        That error is proportional to k², whereas λ is only about (k − |A|)².
        """
        share = (
            0.0
            if self.law.field is None
            else self.law.field_wave_number(self.highest) / self.waves[1]
        )
        return 1 / max(1 - share, _LEAST_KINETIC_SHARE) ** 2

    @property
    def well_share(self) -> float:
        """Of the domain, in which the modes oscillate."""
        return self.law.share_above(self.highest, _WELL_EDGE * self.waves[1]) or 1.0

    def plan(self, target: float, degrees: range | None) -> Plan:
        """The space that should meet a target with the least work. No degrees means any."""
        dim, plans = self.problem.domain.dim, list[Plan]()
        for degree in degrees or DEGREES[1:]:
            plans += self._square_plans(target, degree) + self._stretched_plans(target, degree)
        # Rounding leaves a relative error of about ε d / (kh)² in the lowest eigenvalue. Where that
        # counts, the coarsest grid is taken, whatever its work.
        rounding, share = REGULARISATION * dim / self.waves[0] ** 2, _WAVE_SHARE[dim] * target

        def cost(plan: Plan) -> tuple[float, float]:
            return max(rounding / min(plan.finest_spacings) ** 2, share), plan.work

        best = None
        for plan in sorted(plans, key=cost):  # The singular points can only add to the work.
            if best and cost(plan) >= cost(best):
                break
            graded = self._with_singular_points(plan)
            # Long cells can't be graded towards a point.
            if not (plan.is_stretched and graded.work > plan.uniform_work):
                best = min(best or graded, graded, key=cost)
        if best is None:
            raise InputError(
                "no grid that fits in memory resolves eigenvalues as high as these; ask for "
                "lower ones"
            )
        return best

    def _square_plans(self, target: float, degree: int) -> list[Plan]:
        """With cells of equal sides."""
        domain, wave, plans = self.problem.domain, self.waves[1], list[Plan]()
        longest, dim = longest_side(domain), domain.dim
        spacing = _resolving_spacing(wave, degree, _WAVE_SHARE[dim] * target / self._amplification)
        fewest = max(_FEWEST_CELLS[dim], longest / self.widest_spacing)
        finest = max(min(longest / spacing, MAX_NODES), fewest)
        for halvings in range(int(math.log2(finest / fewest)) + 1):
            cells, least = math.ceil(finest / 2**halvings), math.inf
            while cells**dim <= MAX_NODES / 10:
                plan = self._priced(target, degree, lattice_for(domain, cells + 1), halvings)
                plans.append(plan)
                # A finer grid may spare enough of the halved cells at concave walls.
                cells, least = math.ceil(cells * _FINER), min(least, plan.work)
                if plan.uniform_work * _FINER > least:
                    break
            if self.law.share_above(self.highest, _WELL_EDGE * wave / 2**halvings) > 0.5:
                break  # Most of any coarser grid would be halved again.
        return plans

    def _stretched_plans(self, target: float, degree: int) -> list[Plan]:
        """With long cells, if the waves along a thin box are long."""
        domain, waves = self.problem.domain, self.axis_waves
        # However weak a notch seems, long cells would never resolve it if a solve showed the need.
        has_notches = (self.corners.exponents < 1).any() or len(self.foci) or len(self.edges)
        if has_notches or not np.ptp(waves):
            return []
        sides, shares = np.ptp(domain.bounds, axis=1), np.ones(domain.dim)
        widest = min(sides.max() / _FEWEST_CELLS[domain.dim], self.widest_spacing)
        for _ in range(4):
            errors = _WAVE_SHARE[2] * target * shares
            spacings = list(map(_resolving_spacing, waves, repeat(degree), errors))
            counts = np.ceil(sides / np.minimum(spacings, widest)).clip(2)
            # The indicator weighs the residual by the longest side of a cell.
            shares = (sides / counts / (sides / counts).max()) ** 2
        if counts.prod() > MAX_NODES / 10:
            return []
        lattice = lattice_for(domain, list(counts + 1))
        return [self._priced(target, degree, lattice, 0)._replace(is_stretched=True)]

    def affordable_plan(self, plan: Plan, degrees: range | None, most_work: float) -> Plan:
        """The plan itself, or one for the nearest target that this much work allows."""
        while plan.work > most_work and plan.target < _LOOSEST_TARGET:
            plan = self.plan(4 * plan.target, degrees)
        return plan

    def sole_space(self, plan: Plan, comm: MPI.Comm) -> SplineSpec | None:
        """The planned space, if the bars of one solve on it need no test by a second. Collective.

        That takes an operator with no features of its own, and cells no larger than the holes. A
        free wall may also hide a resonator, so there they must be no larger than the sides. A
        strong field has modes along the walls, whose waves are shorter than Weyl's law expects.
        """
        problem, corners = self.problem, self.corners
        is_plain = not (problem.coefficients or problem.is_skew or problem.measure.has_centre)
        is_plain &= self.law.field_wave_number(self.highest) <= _WEAK_FIELD * self.waves[1]
        if plan.lattice.dim == 3 or not is_plain or problem.walls.robin is not None:
            return None
        if plan.target > _LOOSEST_SOLE_TARGET:
            return None
        mesh = on_root(comm, lambda: self._first_mesh(plan))
        spec = self.graded(SplineSpec(self.shape, mesh, plan.degree), plan.target)
        levels, _ = spec.mesh.locate(mesh.to_grid_units(list(corners.points)))
        sizes = corners.holes
        if not problem.walls.are_all_fixed:
            sizes = np.minimum(sizes, corners.sides)
        return spec if (max(plan.lattice.spacing) * 0.5**levels <= sizes).all() else None

    def rough_space(self, plan: Plan, comm: MPI.Comm) -> SplineSpec | None:
        """One that only locates the eigenvalues, if that should pay. Collective.

        Among many holes or corners, Weyl's law misleads. The search for the eigenvalues then takes
        several factorisations of the planned space, and a start from this one's modes takes one.
        """
        if plan.work < _LEAST_LOCATED_WORK:
            return None
        spread = self.law.reach(self.highest, _ROUGH_GAPS) / max(self.highest, 1e-300)
        rough = self.plan(min(spread, _ROUGH_TARGET), range(DEGREES[0], DEGREES[0] + 2))
        if rough.work > _ROUGH_SHARE * plan.work or self.pairs > _ROUGH_PAIRS:
            return None
        mesh = on_root(comm, lambda: self._first_mesh(rough))
        return self.graded(SplineSpec(self.shape, mesh, rough.degree), rough.target)

    def pilot(self, plan: Plan, most_work: float, comm: MPI.Comm) -> NextSpace:
        """A cheap space, for about half of the digits. Collective."""
        if (dim := plan.lattice.dim) < 3:
            degree = max(min(plan.degree - 1, 3), plan.degree - 2, DEGREES[0])
        else:
            plan = self._solid_pilot(plan)
            degree = plan.degree
        target = max(math.sqrt(plan.target), self.wave_error(plan, degree) / _WAVE_SHARE[dim])
        spec = SplineSpec(self.shape, on_root(comm, lambda: self._first_mesh(plan)), degree)
        while work(graded := self.graded(spec, target)) > most_work and target < _LOOSEST_TARGET:
            target *= 4
        if len(self.edges):
            graded = self._with_pilot_bands(graded, plan.target)
        return NextSpace(graded, replace(self, ungraded=spec.mesh if dim == 3 else None))

    def _solid_pilot(self, plan: Plan) -> Plan:
        """Later spaces can only raise the degree and refine the grid, so both begin low."""
        domain = self.problem.domain
        degree = DEGREES[0] if self.edges.are_reentrant else min(plan.degree, 3)
        if plan.is_stretched:
            return plan._replace(degree=max(plan.degree - 1, DEGREES[0]))  # Its grid is small.
        error = max(_PILOT_ERROR, plan.target)
        spacing = _resolving_spacing(self.waves[1], degree, error) * 2**plan.halvings
        cells = max(longest_side(domain) / min(spacing, self.widest_spacing), _LEAST_CELLS[3])
        if not self.edges.are_reentrant:
            cells = min(cells, max(plan.lattice.shape) - 1)
        return plan._replace(degree=degree, lattice=lattice_for(domain, math.ceil(cells) + 1))

    def _with_pilot_bands(self, spec: SplineSpec, target: float) -> SplineSpec:
        """A few levels deep, so that the errors at the edges stand out from all others."""
        edges, lattice = self.edges, spec.mesh.lattice
        depths = self._edge_depths(lattice, spec.degree, target).counts
        depths = np.minimum(depths, np.maximum(depths - _PILOT_SHALLOWER, _PILOT_DEPTHS[0]))
        slices = edges.lengths / lattice.cell_volume ** (1 / 3)
        for most in reversed(range(_PILOT_DEPTHS[1] + 1)):
            depths = np.minimum(depths, most)
            if slices @ (2.0**depths - 1) <= _PILOT_SLICES:
                break
        return replace(
            spec, mesh=spec.mesh.with_refined(bands(edges, spec.mesh, spec.degree, depths))
        )

    def _edge_depths(self, lattice: Lattice, degree: int, target: float) -> Halvings:
        """For each segment, as they are before any solve has shown how strong it is."""
        edges, wave, spacing = self.edges, self.waves[1], lattice.cell_volume ** (1 / 3)
        exponents, kind = np.unique(edges.exponents.round(1), return_inverse=True)
        lengths, ones = np.bincount(kind, edges.lengths), np.ones(len(exponents), dtype=np.int64)
        volume = self.shape.measures()[0] * self.well_share
        errors = edge_strengths(exponents.clip(0.1)) * (wave * spacing) ** (2 * exponents)
        errors *= _EDGE_SAFETY * lengths / (wave**2 * volume)
        cells, most = band_cells(degree) * lengths / spacing, Mesh(lattice).deepest_level * ones
        parts = Parts(0 * ones, errors[:, None], cells, 2 * exponents, 1.0 * ones, most)
        found = cheapest_halvings(parts, target / 2)
        return found._replace(counts=found.counts[kind])

    def wave_error(self, plan: Plan, degree: int) -> float:
        """The dispersion error on a plan's finest cells, along the worst axis."""
        errors = map(dispersion_error, self.axis_waves, repeat(degree), plan.finest_spacings)
        return self._amplification * max(errors)

    def least_degree(self, plan: Plan, target: float) -> int:
        """That resolves the waves to a target on a plan's grid, or else the plan's own."""
        allowed = _WAVE_SHARE[plan.lattice.dim] * target
        lower = range(DEGREES[0], plan.degree)
        enough = (p for p in lower if self.wave_error(plan, p) <= allowed)
        return next(enough, plan.degree)

    def graded(self, spec: SplineSpec, target: float) -> SplineSpec:
        """With the corner functions and the grading that a target needs."""
        mesh = spec.mesh
        if len(radii := self._focus_radii(mesh.lattice, spec.degree, target)):
            spec = replace(spec, mesh=mesh.with_refined(self.foci.cells(mesh, radii)))
        return self.corners.graded(spec, self.waves, _CORNER_SHARE * target)

    def _focus_radii(self, lattice: Lattice, degree: int, target: float) -> Floats:
        if not len(self.foci):
            return np.empty((0, 0))
        return self.foci.radii(max(lattice.spacing), degree, self.waves, _FOCUS_SHARE * target)

    def corner_radii(self, lattice: Lattice, degree: int, target: float) -> Floats:
        return self.corners.radii(max(lattice.spacing), degree, self.waves, _CORNER_SHARE * target)

    def _priced(self, target: float, degree: int, lattice: Lattice, halvings: int) -> Plan:
        """As yet without the singular points."""
        spec, dim = SplineSpec(self.shape, Mesh(lattice), degree), lattice.dim
        in_wells, layers = 0.0, 2 * _well_margin(degree, dim)
        for level, wave in enumerate(self._well_waves(halvings)):
            spacing = max(lattice.spacing) / 2**level
            volume = self.shape.measures()[0] * self.law.share_above(self.highest, wave)
            wall = self.walls.sizes[self.walls.rates > wave].sum() / spacing ** (dim - 1)
            in_wells += (volume ** (1 / dim) / spacing + layers) ** dim + wall * layers / 2
        radii = self._focus_radii(lattice, degree, target)
        halved = in_wells + self.foci.halved_cells(max(lattice.spacing), radii)
        # A halved cell adds 2^d − 1 unknowns within a large patch.
        gain = 2**dim - 1
        uniform = work(spec, in_wells, gain * in_wells)
        total = work(spec, halved, gain * halved) if len(radii) else uniform
        return Plan(total, target, degree, lattice, halvings, uniform, halved, gain * halved)

    def _with_singular_points(self, plan: Plan) -> Plan:
        lattice, degree, budget = plan.lattice, plan.degree, _CORNER_SHARE * plan.target
        spec, dim = SplineSpec(self.shape, Mesh(lattice), degree), lattice.dim
        patches = self.corners.patches_for(spec.mesh, degree, self.waves, budget)
        radii = self.corners.radii(max(lattice.spacing), degree, self.waves, budget, patches)
        # Each level above a patch has about half as many cells to halve as the one below it.
        at_corners = np.sum((2 * radii) ** dim) + patches.radii**2 @ (2 - 2 * 0.5**patches.levels)
        # In a narrow patch, a halved cell adds about d unknowns.
        total = work(spec, plan.halved + at_corners, plan.unknowns + dim * at_corners)
        total += corner_work(patches.radii[patches.patch], degree)
        if len(self.edges):
            total += halving_work(degree) * self._edge_depths(lattice, degree, plan.target).cells
        return plan._replace(work=total)

    def _well_waves(self, halvings: int) -> Floats:
        """For each level, the local wave number above which its cells are halved."""
        return _WELL_EDGE * self.waves[1] * 2.0 ** np.arange(1 - halvings, 1)

    def _first_mesh(self, plan: Plan) -> Mesh:
        mesh = resolve_coefficients(
            self.problem, self.shape, plain_mesh(self.problem, plan.lattice)
        )
        if isinstance(self.shape, Solid):
            mesh = resolve_solid(self.shape, mesh)
            mesh = resolve_necks(self.shape, self.edges, mesh, self.waves[1])
        elif isinstance(self.shape, TypedBoundary):
            mesh = resolve_channels(self.shape, mesh)
        return self._with_wells(mesh, plan) if plan.halvings else mesh

    def _with_wells(self, mesh: Mesh, plan: Plan) -> Mesh:
        """Halved where the local wave number is above each level's, and some cells around.

        Once a level has too many cells to sample, a well is looked for beside the wells so far, in
        refined cells, and at the singular points.
        """
        dim, wells = mesh.dim, []
        seeds, walls = (
            mesh.to_grid_units(list(each.points)) for each in (self.corners, self.walls)
        )
        cells = mesh.cells(np.indices(mesh.shape[:dim]).reshape(dim, -1))
        # The irrational offset keeps the samples off a singularity at a round number.
        places = np.indices((_SAMPLES_PER_SIDE,) * dim).reshape(dim, 1, -1) + math.sqrt(0.26)
        for level, wave in enumerate(self._well_waves(plan.halvings)):
            units = (cells.T[:dim, :, None] + places / _SAMPLES_PER_SIDE) * 0.5**level
            squares = self._local_wave_squares(mesh.lattice.points(units.reshape(dim, -1)))
            is_in_well = (squares.reshape(units.shape[1:]) > wave**2).any(axis=1)
            wells.append(
                np.r_[cells[is_in_well], cells_at(walls[:, self.walls.rates > wave], level)]
            )
            if (
                squares.size * 2**dim > _MOST_SAMPLES
                or len(cells) < np.prod(mesh.shape) << dim * level
            ):
                around = mesh.dilated(np.r_[wells[-1], cells_at(seeds, level)], 1)
                near = [mesh.within_grid(level, around), *list(mesh.refined)[level:][:1]]
                cells = distinct(np.concatenate(near))
            cells = mesh.children(cells)
        for level in reversed(range(len(wells) - 1)):
            wells[level] = distinct(np.r_[wells[level], wells[level + 1] >> 1])
        return mesh.with_refined(
            [mesh.dilated(each, _well_margin(plan.degree, dim)) for each in wells]
        )

    def _local_wave_squares(self, points: list[Floats]) -> Floats:
        """k² = (λρ − V) / a, for the highest mode."""
        box = np.transpose(self.problem.domain.bounds)[..., None]
        potential, density, diffusion = self.problem.values_at(np.clip(points, *box))
        with np.errstate(all="ignore"):
            squares = np.asarray((self.highest * density - potential) / diffusion)
            if self.law.field is not None or self.law.anisotropy != 1:
                return self.law.in_mesh(np.sqrt(np.maximum(squares, 0)), self.highest) ** 2
        return squares


def _well_margin(degree: int, dim: int) -> int:
    """The layers of cells around a well that are halved with it.

    A finer B-spline is an unknown only if all its support is halved, which takes p / 2 layers. One
    more serves the tails of the modes, except in a solid, where it costs too much.
    """
    return degree // 2 + (1 if dim < 3 else 0)


def _trial(problem: Problem, shape: Region, comm: MPI.Comm) -> tuple[WeylLaw, AttractingWalls]:
    """What is known before any grid is chosen. Collective."""
    dim = problem.domain.dim
    if not problem.has_coefficients and problem.walls.robin is None:
        boundary = float(weyl_signs(shape.kinds) @ shape.wall_sizes)
        length, box = longest_side(problem.domain) / 2, thin_box(problem, shape, comm)
        law = WeylLaw(dim, shape.measures()[0], boundary, length=length, box=box)
        return law, AttractingWalls(np.empty((dim, 0)), np.empty(0), np.empty(0))
    lattice = lattice_for(problem.domain, grid=_TRIAL_CELLS[dim] + 1)
    spec = SplineSpec(shape, plain_mesh(problem, lattice), DEGREES[0])
    with Splines(problem, lattice, spec, comm) as trial:
        own = trial.attracting_walls()
        walls = (np.concatenate(parts, axis=-1) for parts in zip(*comm.allgather(own), strict=True))
        return trial.pencil.weyl_law, AttractingWalls(*walls)


def plain_splines(problem: Problem, lattice: Lattice, order: int, comm: MPI.Comm) -> Splines:
    """On a uniform grid, as `--order` asks for them. Collective."""
    spec = SplineSpec(trace(problem, comm), plain_mesh(problem, lattice), order // 2)
    return Splines(problem, lattice, spec, comm)


def spline_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    """A uniform grid that should resolve the selection, going by Weyl's law. Collective."""
    domain, (law, _) = problem.domain, _trial(problem, trace(problem, comm), comm)
    longest, top = longest_side(domain), law.span(selection)[1]
    cells = longest * law.wave_number(top) / (2 * math.pi) * AMPLE_CELLS_PER_WAVELENGTH
    if cells > MAX_NODES:
        raise InputError(
            f"no grid that fits in memory resolves eigenvalues near {top:g}; ask for lower ones"
        )
    spacing = longest / max(cells, _LEAST_CELLS[domain.dim])
    return lattice_for(domain, grid=spline_grid(domain, spacing))
