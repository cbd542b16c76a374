"""Adaptive refinement of a spline space: solve, estimate, mark, refine.

The degree and the grid come from the dispersion relation of splines, and the grading from the
corners of the boundary. A first solve of lower degree measures the corners' singularity
coefficients and shows what else needs finer cells. From then on, the cells with the largest
indicators are marked, as by Dörfler (SIAM J. Numer. Anal. 33, 1996), but until the predicted
remainder meets a target rather than a fixed fraction. That ends when all bars meet the accuracy.

All of these are relative errors, or factors on them:

    accuracy    what the user asked for
    target      what the next space is designed for: the accuracy at first, and less after a miss
    inflation   a second safety factor on the bars, which grows if the values move between two
                solves by more than the earlier bars suggested
    margin      how far below the accuracy these pairs must be, because they stand for others
    slack       for each pair, how far above the accuracy it may be: 1 unless it is a guard pair

The constants steer the refinement and decide when to give up. They do not enter the bars.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.ritz import rayleigh_ritz
from parshift.errors import IndefinitePencil, InputError
from parshift.geometry.grids import MAX_NODES, lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.linalg.pencil import Pencil
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.selection import Selection
from parshift.problem.walls.solid import Solid
from parshift.splines.design import DEGREES, SplineDesign, plain_mesh, trace
from parshift.splines.grading import (
    SingularPoints,
    dispersion_error,
    resolving_spacing,
)
from parshift.splines.indicator import ErrorEstimate, estimate_errors
from parshift.splines.mesh import Mesh
from parshift.splines.plain import trial_weyl_law
from parshift.splines.scheme import Splines, expected_unknowns
from parshift.splines.survey import (
    resolve_coefficients,
    resolve_solid,
    resolve_wells,
)
from parshift.studies.bars import Stage, ranked_bars, slack, updated_inflation
from parshift.studies.effort import Effort, entries
from parshift.studies.marking import mark_cells, strength_factors

_log = logging.getLogger("parshift")

_SMOOTH_SHARE = {1: 1 / 8, 2: 1 / 8, 3: 1 / 2}
"""The fraction of the target that the dispersion error may take, before its safety factor. That
error is for a wave along an axis, which few of a solid's waves are."""
_CORNER_SHARE = 1 / 14
"""The fraction of the target that the corners may take, before their safety factor."""
_MARKING_SHARE = {1: 1 / 2, 2: 1 / 2, 3: 0.8}
"""The fraction of the target that the unmarked cells may keep, with their safety factors."""
_FEWEST_CELLS = {1: 10, 2: 10, 3: 4}
"""Along the longest side."""
_FEWEST_CELLS_AROUND_WELLS = 10
"""With fewer, the tails of the modes are not resolved at any degree."""
_WELL_SHARE = 1 / 4
"""If the modes oscillate in less of the domain, only that part gets the cells that they need."""
_WELL_EDGE = 1 / 4
"""A well is where the local wave number is above this share of the one that the grid is for. A
dense or soft inclusion is one too."""
_WELL_CAPACITY = 0.7
"""Weyl's law gives a shallow well only about this share of the modes that it holds."""
_FIRST_DEGREE_LOWER_BY, _FIRST_TARGET_POWER = 2, 0.45
"""The first solve has a degree this much lower, and aims at this power of the accuracy."""
_FIRST_DEGREE_IN_SOLIDS = 3
"""At most. There the work grows like the sixth power of the degree."""
_WAVE_MISJUDGED = 1.15
"""If the wave number turns out this much higher than was expected, the grid is chosen anew."""
_MOST_RESTARTS = 3
_MOST_SOLVES = 14
_LOOSEST_TARGET = 1e3
"""A target is loosened up to this, in search of a space that the bound on the effort allows."""
_RAISE_DEGREE_ABOVE = 0.3
"""If this share of the domain is marked, a higher degree costs less than halving its cells."""
_MOST_RAISE = 2
"""Of the degree, between two solves."""
_HALVING_COST = 1.6
"""In a solid, an entry of A that marking adds takes longer than one that a higher degree adds:
it comes with many more cells to integrate."""
_LEAST_GAIN_PER_DEGREE = 6
_FLOOR_DECIDES, _NEAR_FLOOR = 0.7, 3
"""Refinement ends if the part of a bar that it can't remove is above the first fraction of the
accuracy, and the bar is within the second factor of that part."""
_FORECAST_MARGIN = 8
"""A target loosened by more than this factor is not expected to reach the accuracy."""
_UNKNOWNS_PER_PATCH = {1: 2, 2: 6, 3: 16}
"""About how many unknowns one level at a corner adds, over the power d of its radius in cells."""
_WORK_POWER = {1: 1, 2: 1, 3: 1.6}
"""Of the unknowns, in the time of a solve."""


class AdaptiveSplines:
    """Every method is collective. Use it in a `with` block: it holds the latest discretisation."""

    disc: Splines
    _estimate: ErrorEstimate
    _wave_numbers: tuple[float, float]
    _well_share: float
    _well_top: float
    pairs: list[Eigenpairs]
    """Of the latest solve, one entry for each selection, with their errors."""

    def __init__(
        self,
        problem: Problem,
        selection: Selection,
        accuracy: float,
        degree: int | None,
        comm: MPI.Comm,
    ) -> None:
        """`degree` is None to let it be chosen."""
        self.stages: list[Stage] = []
        self.inflation = 1.0
        self.failure: str | None = None
        """Why the accuracy was not reached, once that is so."""
        self._problem, self._accuracy, self._comm = problem, accuracy, comm
        self._degrees: Sequence[int] = [degree] if degree else DEGREES[1:]
        self.shape = trace(problem, comm)
        self.law = trial_weyl_law(problem, self.shape, comm)
        self._corners = SingularPoints.of(self.shape, problem)
        self._target, self._margin = accuracy, 1.0
        self._selections: Sequence[Selection] = ()
        self._wanted: Selection | None = None
        self._effort = Effort()
        lowest, highest = self.law.span(selection)
        self._expect(lowest, highest, self.law.value(_WELL_CAPACITY * self.law.count(highest)))

    def __enter__(self) -> "AdaptiveSplines":
        return self

    def __exit__(self, *_: object) -> None:
        if hasattr(self, "disc"):
            self.disc.close()

    def converge(
        self, selections: Sequence[Selection], wanted: Selection | None, tol: float | None
    ) -> None:
        """Refine until the pairs of the selections are accurate: those `wanted`, or else all."""
        self._wanted = wanted
        if not self.stages:
            self._start(selections, tol)
        elif selections != self._selections:
            self._solve(self.stages.pop().design, selections, tol)
            if len(self.stages) > 1 and self._worst()[0] <= self._accuracy / self._margin:
                return
        while self.failure is None:
            design, reaches_target = self._next_design()
            if design is not None:
                self._solve(design, selections, tol)
            relative, floor = self._worst()
            if relative <= self._accuracy and len(self.stages) > 1:
                return
            self._target *= min(0.5, max(self._accuracy / relative, 1e-3))
            if floor > _FLOOR_DECIDES * self._accuracy and relative < _NEAR_FLOOR * floor:
                self.failure = self._estimate.limit
            elif not reaches_target or len(self.stages) >= _MOST_SOLVES:
                self.failure = self.unresolved_feature()

    def tighten(self, factor: float) -> None:
        """Make the next `converge` aim this much lower."""
        self._target /= factor
        self._margin *= factor

    def adopt(self, design: SplineDesign) -> None:
        """Take a discretisation that an earlier run arrived at."""
        self.__exit__()
        self.disc = Splines(self._problem, design.mesh.lattice, design, self._comm)

    def _start(self, selections: Sequence[Selection], tol: float | None) -> None:
        """The first solve, repeated if Weyl's law misjudged the wavelength or the wells."""
        for _ in range(_MOST_RESTARTS + 1):
            self._degree, lattice, levels = self._plan(self._accuracy)
            had_wells = self._well_share < _WELL_SHARE
            degree = max(self._degree - _FIRST_DEGREE_LOWER_BY, min(self._degree - 1, 3), 2)
            if lattice.dim == 3:
                degree = min(degree, _FIRST_DEGREE_IN_SOLIDS)
            smooth = dispersion_error(
                self._wave_numbers[1], degree, max(lattice.spacing) / 2**levels
            )
            target = max(self._accuracy**_FIRST_TARGET_POWER, smooth / _SMOOTH_SHARE[lattice.dim])
            mesh = on_root(self._comm, partial(self._first_mesh, lattice, levels))
            self._effort, design = Effort(), self._graded(mesh, degree, target)
            while not self._effort.allows(design, hopeless=True) and target < _LOOSEST_TARGET:
                target *= 4
                design = self._graded(mesh, degree, target)
            self.stages.clear()
            self._solve(design, selections, tol)
            self.law, expected = self.disc.pencil.weyl_law, self._wave_numbers[1]
            if len(values := self.stages[-1].values[self._slack == 1]):
                # A value with a wide bar may only seem to lie above the wells.
                least = values[-1] - self.stages[-1].bars[self._slack == 1][-1]
                self._expect(values[0], values[-1], min(values[-1], max(least, self._well_top)))
            has_new_wells = had_wells != (self._well_share < _WELL_SHARE)
            if self._wave_numbers[1] <= _WAVE_MISJUDGED * expected and not has_new_wells:
                return
            if self._well_share >= _WELL_SHARE:  # An unresolved value can be far too high.
                low, high = (min(wave, 4 * expected) for wave in self._wave_numbers)
                self._wave_numbers = low, high

    def _first_mesh(self, lattice: Lattice, levels: int) -> Mesh:
        mesh = resolve_coefficients(self._problem, plain_mesh(self._problem, lattice))
        if isinstance(self.shape, Solid):
            mesh = resolve_solid(self.shape, mesh)
        margin, points = self._degree // 2 + (mesh.dim < 3), self._corners.points
        waves = 2 * _WELL_EDGE * self._wave_numbers[1] * 2.0 ** np.arange(-levels, 0)
        return resolve_wells(self._problem, mesh, self._well_top, waves, margin, points)

    def _expect(self, lowest: float, highest: float, well_top: float) -> None:
        """Plan for eigenvalues in this range, and for the wells of the value `well_top`."""
        least, self._well_top = 1 / longest_side(self._problem.domain), well_top
        # The grid is for this share of the waves. The grading at a pole serves the shortest.
        share = 0.5 if self._corners.has_poles else 0.9
        low, high = (max(self.law.wave_number(value, share), least) for value in (lowest, highest))
        self._wave_numbers = low, high
        self._well_share = self.law.share_above(well_top, _WELL_EDGE * high) or 1.0

    def _plan(self, target: float) -> tuple[int, Lattice, int]:
        """The degree and the grid that should reach the target with the least work.

        Also how often that grid's cells are to be halved in the wells.
        """
        domain, options = self._problem.domain, []
        longest, fewest, dim = longest_side(domain), _FEWEST_CELLS[domain.dim], domain.dim
        share = self._well_share
        spare = max(math.floor(math.log2(_WELL_SHARE / share) / dim) + 1, 0)
        for degree in self._degrees:
            spacing = resolving_spacing(self._wave_numbers[1], degree, _SMOOTH_SHARE[dim] * target)
            cells = max(min(longest / spacing, MAX_NODES), fewest)
            levels = min(spare, max(math.floor(math.log2(cells / _FEWEST_CELLS_AROUND_WELLS)), 0))
            cells = math.ceil(cells / 2**levels)
            if cells**dim > MAX_NODES / 10:
                continue
            lattice = lattice_for(domain, grid=cells + 1)
            radii = self._corner_radii(lattice, degree, target)
            unknowns = expected_unknowns(SplineDesign(self.shape, Mesh(lattice), degree))
            unknowns += _UNKNOWNS_PER_PATCH[dim] * np.sum(radii**dim)
            unknowns += levels * (cells * 2**levels * share ** (1 / dim) + 2 * degree) ** dim
            options.append(
                (unknowns ** _WORK_POWER[dim] * (degree + 1) ** 2, degree, lattice, levels)
            )
        if not options:
            raise InputError(
                "no grid that fits in memory resolves eigenvalues as high as these; ask for "
                "lower ones"
            )
        return min(options, key=lambda option: option[0])[1:]

    def _corner_radii(self, lattice: Lattice, degree: int, target: float) -> Floats:
        spacing = max(lattice.spacing)
        return self._corners.radii(spacing, degree, self._wave_numbers, _CORNER_SHARE * target)

    def _graded(self, mesh: Mesh, degree: int, target: float) -> SplineDesign:
        radii = self._corner_radii(mesh.lattice, degree, target)
        penalty = self.stages[-1].design.penalty if self.stages else 1.0
        mesh = mesh.with_refined(self._corners.patches(mesh, radii))
        return SplineDesign(self.shape, mesh, degree, penalty)

    def _next_design(self) -> tuple[SplineDesign | None, bool]:
        """The next space, or None if no finer one is affordable, and whether it meets the target.

        The target is loosened until the space for it is within the bound on the effort.
        """
        last, estimate = self.stages[-1].design, self._estimate
        self._corners = self._corners.scaled(
            strength_factors(self.disc, estimate, self._corners, self._wave_numbers)
        )
        # Marking for less than rounding allows would only waste work.
        target = max(self._target / self.inflation, estimate.relative_floor)
        planned = degree = max(self._degree, last.degree)
        hopeless, full_target = self._effort.is_hopeless(last, self._accuracy), target
        while target < _LOOSEST_TARGET:
            meets_target = target == full_target
            highest = min(planned + _MOST_RAISE, self._degrees[-1])
            if not (meets_target and self._degree_pays()):
                highest = degree
            design = self._marked(degree, highest, target)
            degree = design.degree
            if self._effort.allows(design, hopeless or target > _FORECAST_MARGIN * full_target):
                is_finer = entries(design) > entries(last) or len(self.stages) == 1
                return (design if is_finer or meets_target else None), meets_target
            target *= 2
            degree = max(min(degree, self._plan(target)[0]), last.degree)
        return None, False

    def _degree_pays(self) -> bool:
        """Whether a higher degree is likely to help. In the plane, trying it costs little.

        It does not around a small inclusion, nor in narrow refined patches, which hold fewer of the
        wider B-splines.
        """
        last = self.stages[-1]
        if last.design.mesh.dim < 3 or len(self.stages) == 1:
            return True
        before = self.stages[-2]
        gain = _LEAST_GAIN_PER_DEGREE ** (last.design.degree - before.design.degree)
        return not last.design.mesh.refined and before.bars.sum() > gain * last.bars.sum()

    def _marked(self, degree: int, highest: int, target: float) -> SplineDesign:
        """The space for a target, of this degree or, if that costs less, of a higher one."""
        graded = self._graded(self.stages[-1].design.mesh, degree, target)
        budget = _MARKING_SHARE[graded.mesh.dim] * target
        marked, share = mark_cells(self.disc, self._estimate, graded, budget, self._well_share)
        design = replace(graded, mesh=graded.mesh.with_refined(marked))
        if degree < highest and share > _RAISE_DEGREE_ABOVE:
            return self._marked(degree + 1, highest, target)
        if degree < highest and share > 0 and graded.mesh.dim == 3:
            higher = self._marked(degree + 1, highest, target)
            return design if _HALVING_COST * entries(design) < entries(higher) else higher
        return design

    def _solve(
        self, design: SplineDesign, selections: Sequence[Selection], tol: float | None
    ) -> None:
        self._selections = selections
        if not hasattr(self, "disc") or design is not self.disc.design:
            self.adopt(design)
        while True:
            pencil = self.disc.pencil
            _log.info("splines of order %d with %d unknowns", 2 * design.degree, pencil.size)
            try:
                found = [find_eigenpairs(pencil, each, "direct", tol) for each in selections]
                break
            except IndefinitePencil:
                self.adopt(self.disc.design.with_larger_penalty())
        indices, first = np.unique(
            np.concatenate([pairs.indices for pairs in found]), return_index=True
        )
        values, scales = (
            np.concatenate([getattr(pairs, name) for pairs in found])[first]
            for name in ("values", "scales")
        )
        vectors = np.hstack([_ritz_vectors(pencil, pairs) for pairs in found])[:, first]
        stage = Stage(self.disc.design, pencil.size, indices, values, np.empty(0))
        self._slack: Floats = slack(self._wanted, stage, self._accuracy * scales)
        self._estimate = estimate_errors(pencil, values, vectors, scales * self._slack)
        bars = self._estimate.bars
        self.pairs = [replace(p, errors=bars[np.searchsorted(indices, p.indices)]) for p in found]
        stage = stage._replace(bars=bars)
        if self.stages:
            self.inflation = updated_inflation(self.stages[-1], stage, self.inflation)
        self.stages.append(stage)
        relative = self._worst()[0]
        self._effort.record(stage.design, relative)
        _log.debug("bars up to %.1e, inflated %.1f times", relative, self.inflation)

    def _worst(self) -> tuple[float, float]:
        """The largest relative bar, and the largest part of one that no refinement removes."""
        stage, estimate = self.stages[-1], self._estimate
        bars = ranked_bars(stage.values, self.inflation * stage.bars)
        return float(np.max(bars / estimate.scales, initial=1e-300)), estimate.relative_floor

    def unresolved_feature(self) -> str:
        """A message that names what keeps the bars wide, and where it is."""
        problem, corners = self._problem, int(np.count_nonzero(self._corners.exponents))
        limit = f"more than the {self.stages[-1].unknowns:,} unknowns that were spent"
        if self._estimate.wall_share > 0.5 and corners > 50:
            return (
                f"the outline has {corners:,} corners, and resolving them all takes {limit}; if "
                "they stand for a smooth curve, give that curve as an inequality, SVG or DXF"
            )
        point = ", ".join(f"{x:.4g}" for x in self._estimate.worst_point)
        cause = "the boundary has a very small or sharp feature"
        if self._estimate.wall_share <= 0.5 and (
            problem.potential or problem.density or problem.diffusion
        ):
            cause = "a coefficient has a jump, a kink or a singularity"
        return f"{cause} near ({point}), and resolving it takes {limit}; ask for fewer digits"


def _ritz_vectors(pencil: Pencil, pairs: Eigenpairs) -> Floats:
    """The pairs' own vectors are mixed within a cluster, which would average their errors."""
    block = np.array(pairs.vectors, order="C")
    if (pairs.multiplicities > 1).any():
        rayleigh_ritz(pencil, block, float(pairs.values.mean()))
    return block
