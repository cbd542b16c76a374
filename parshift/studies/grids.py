"""The strategy of finite differences: ever finer grids, and extrapolation to h = 0 after each.

`Plan` supplies the grids, and `find_limits` the extrapolated values. The rules for guard pairs and
for giving up are heuristics of ours. Everything here is collective, and importing it needs PETSc.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import domain_warnings
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import Checkpoint, Piece
from parshift.jobs.pieces import enter_grid
from parshift.parallel import on_root, together
from parshift.problem.features import VANISHING
from parshift.problem.selection import Indices, Selection
from parshift.stencil.grid_error import Modes
from parshift.stencil.scheme import FiniteDifferences
from parshift.storage.checksums import digest
from parshift.storage.fields import HeldFields, read_columns
from parshift.studies.bars import select
from parshift.studies.choice import GivenGrids, grid_name
from parshift.studies.extrapolation.estimate import ModeEnergies, spacing_needed
from parshift.studies.extrapolation.limits import Limits, find_limits
from parshift.studies.extrapolation.plan import Plan
from parshift.studies.extrapolation.tracking import RefinementLevel
from parshift.studies.loop import Estimates, Solved, Strategy
from parshift.studies.request import SpectrumRequest

_log = logging.getLogger("parshift")

# These decide which grids are used, and so can change the limits and their error bars.
_NODES_PER_WAVELENGTH_CHOSEN, _NODES_PER_WAVELENGTH_GIVEN = 6, 3
"""Coarser grids are skipped: cheap, but far from asymptotic. The user's own get more leeway."""
_SMALL_GRID = 10_000
"""A grid up to this size may have no node inside, and gives a poor estimate of the wavelength."""
_MARGIN = 2.5
"""In discretisation errors. With too few guard pairs, the bars widen to allow for the others."""

# A smaller residual costs iterations. A larger one widens the bars, which include its effect.
_SOLVER_SHARE = 1e-7
"""The squared residual, as a share of the accuracy. Extrapolation amplifies the solver's error."""
_ACCURACY_OF_GIVEN_GRIDS = 1e-8
_LEAST_TOLERANCE, _ABOVE_ROUNDING = 1e-8, 30
"""No residual is asked for below the first, or within this factor of the rounding level."""
_ROUNDING_ERROR = 1e-13
"""The relative error assumed in a fully converged eigenvalue. It sets the least error bar."""

# These decide how much work is spent before giving up, and never change a value or a bar.
_MOST_VALUES_PER_RANK = 40_000_000
"""The size limit of a grid with `--effort 1`, as nodes times modes."""
_MOST_NODES_IN_1D = 200_000
"""Rounding grows like h⁻², so finer grids gain little."""
_FORECAST_FROM, _PROMISING_UP_TO = 0.05, 10
"""In multiples of the size limit: from a grid of the first size on, a study is not promising if it
is forecast to need one above the second. Coarser grids cost little, and forecast poorly."""
_STALLED_LEVELS, _NEAR_ROUNDING = 4, 1000
"""Rounding is the obstacle if this many levels have not halved the bar, and it is within this
factor of the solver's error."""


class ExtrapolatedGrids(Strategy[FiniteDifferences]):
    guards = 1
    recoverable_errors = (ConvergenceError, InputError)
    extrapolates = True

    def __init__(
        self,
        request: SpectrumRequest,
        plan: Plan,
        lattices: Sequence[Lattice],
        checkpoint: Checkpoint | None,
        comm: MPI.Comm,
    ) -> None:
        """Without lattices, it takes the plan's until the request's accuracy is reached."""
        self.accuracy, self._request, self._plan = request.accuracy, request, plan
        self._checkpoint, self._comm = checkpoint, comm
        self._given = GivenGrids(lattices, self._if_fine_enough) if lattices else None
        self._chosen = plan.grid_sequence()
        self._warnings = domain_warnings(request.problem, comm)
        self._skip_above_spacing = math.inf
        self._levels: list[RefinementLevel] = []
        self._limits: list[Limits] = []
        """After each level."""
        self._lost_features: list[str] = []
        """Warnings of the holes, parts and channels that the last grid loses."""

    def next_space(self) -> FiniteDifferences | None:
        if self._given:
            return self._given.next_space()
        if self._levels and (cause := self._plan.obstacle or self._stalled()):
            raise ConvergenceError(cause)
        for lattice in self._chosen:
            if lattice.node_count > self._most_nodes:
                cause = f"the next grid is beyond {self._describe_limit()}"
                raise InputError(
                    cause if self._levels else f"these modes need a finer grid, and {cause}"
                )
            if disc := self._if_fine_enough(lattice):
                break
        return disc

    def is_promising(self) -> bool:
        if not self._levels:
            return True
        lattices, limits = [level.lattice for level in self._levels], self._limits[-1]
        share = lattices[-1].node_count / self._most_nodes
        if share < _FORECAST_FROM:
            return True
        assert self.accuracy is not None
        mode = self._worst_mode(limits)
        values, target = limits.sequences[:, mode], self.accuracy * float(limits.scales[mode])
        spacing = on_root(self._comm, lambda: spacing_needed(self._plan, lattices, values, target))
        least = max(lattices[-1].spacing) * (share / _PROMISING_UP_TO) ** (1 / lattices[-1].dim)
        return spacing is None or spacing >= least

    def margin(self, disc: FiniteDifferences, pairs: Eigenpairs) -> float:
        """By the stencil's dispersion error λ (kh)² / 12, or the last correction if that is more.

        On a coarse grid that would take in most of the spectrum, so it is capped at a quarter.
        """
        pencil, law = disc.pencil, disc.pencil.weyl_law
        top = law.span(self._request.selection)[1]
        height = max(abs(top), top - law.eigenvalue(1))
        dispersion = height * (pencil.wave_number(top) * max(pencil.spacing)) ** 2 / 12
        correction = self._limits[-1].largest_correction if self._limits else 0.0
        return min(_MARGIN * max(dispersion, correction), law.reach(top, 2 + law.count(top) / 4))

    def find(self, disc: FiniteDifferences, indices: Indices, guesses: Floats | None) -> Eigenpairs:
        """To a residual whose square is far below the accuracy, if rounding allows."""
        pencil = disc.pencil
        scale = Tolerances(pencil, None).scale(pencil.weyl_law.eigenvalue(indices.first))
        least = max(_LEAST_TOLERANCE, _ABOVE_ROUNDING * pencil.rounding / scale)
        tol = max(math.sqrt(_SOLVER_SHARE * (self.accuracy or _ACCURACY_OF_GIVEN_GRIDS)), least)
        if tol < DEFAULT_TOLERANCE:
            try:
                return find_eigenpairs(pencil, indices, tol=tol, guesses=guesses)
            except ConvergenceError:
                pass  # Rounding was underestimated. The residuals reached go into the error bar.
        return find_eigenpairs(pencil, indices, guesses=guesses)

    def estimate(
        self,
        disc: FiniteDifferences,
        pairs: Eigenpairs,
        guesses: Floats | None,
        selection: Selection,
    ) -> Estimates:
        pencil, vectors, top = disc.pencil, pairs.vectors, float(pairs.values[-1])
        assert vectors is not None
        # A Rayleigh quotient is off by the squared residual over the distance to the next mode.
        quadratic = (pairs.residuals**2 * pairs.scales).max() / pencil.weyl_law.reach(top, 1.0)
        level = RefinementLevel(
            lattice=disc.lattice,
            unknowns=pencil.size,
            first=int(pairs.indices[0]),
            values=pairs.values,
            scales=pairs.scales,
            residuals=pairs.residuals,
            value_error=_ROUNDING_ERROR + min(float(quadratic), VALUE_ERROR),
            overlaps=pencil.gram(vectors[:, :0] if guesses is None else guesses, vectors),
            unresolved=tuple(disc.unresolved_coefficients(top)),
        )
        if self._checkpoint:
            piece = Piece(level.record(), HeldFields(*disc.nodes, vectors, disc.comm))
            self._checkpoint.record()
            self._checkpoint.put("grid", self._checkpoint_key, piece, disc.comm)
        return self._extrapolated(disc, level, vectors)

    def stored(self, disc: FiniteDifferences) -> Solved | None:
        if not self._checkpoint:
            return None
        enter_grid(self._checkpoint, disc, by_rule=not self._given)
        piece = self._checkpoint.get("grid", self._checkpoint_key)
        if not (piece and piece.fields):
            return None
        with together(disc.comm):
            vectors = read_columns(piece.fields, disc.nodes.patch, disc.nodes.positions)
        level = RefinementLevel.from_record(disc.lattice, piece.tree)
        indices, simple = (
            level.first + np.arange(len(level.values)),
            np.ones_like(level.values, int),
        )
        pairs = Eigenpairs(level.values, indices, simple, level.residuals, level.scales, vectors)
        return Solved(pairs, self._extrapolated(disc, level, vectors))

    @property
    def _checkpoint_key(self) -> str | None:
        """A level's overlaps are with the previous level, so it is valid only after that one."""
        return digest(self._levels[-1].record()) if self._levels else None

    def _extrapolated(
        self, disc: FiniteDifferences, level: RefinementLevel, vectors: Floats
    ) -> Estimates:
        modes = Modes(disc.problem, disc.lattice, disc.pencil, level.values, vectors)
        energies = list(map(ModeEnergies, modes.potential_energy(), modes.jumps()))
        levels = [*self._levels, level]
        limits = on_root(self._comm, lambda: find_limits(self._plan, levels, energies))
        self._levels, self._limits = levels, [*self._limits, limits]
        skipped = self._given.warnings if self._given else []
        return Estimates(
            values=limits.values,
            bars=limits.errors,
            scales=limits.scales,
            columns=limits.columns,
            doubts=limits.notes,
            is_confirmed=len(levels) >= self._plan.least_levels and not self._lost_features,
            lattices=[each.lattice for each in levels],
            sequences=limits.sequences,
            orders=limits.orders,
            warnings=[*self._warnings, *skipped, *self._lost_features],
        )

    def _if_fine_enough(self, lattice: Lattice) -> FiniteDifferences | None:
        problem, selection, spacing = self._plan.problem, self._request.selection, lattice.spacing
        highest_index = selection.last if isinstance(selection, Indices) else 1
        if lattice.node_count <= highest_index or max(spacing) > self._skip_above_spacing:
            return None
        if lattice.node_count <= _SMALL_GRID and not self._has_nodes(lattice):
            return None
        _log.info("%s", grid_name(lattice))
        try:
            disc = FiniteDifferences(problem, lattice, self._comm)
        except InputError as error:
            if not self._levels:
                raise
            raise InputError(f"stopped at {grid_name(lattice)}: {error}") from error
        with ExitStack() as unless_taken:
            pencil = unless_taken.enter_context(disc).pencil
            if pencil.size <= highest_index:
                return None
            self._record_narrow_features(disc)
            nodes = _NODES_PER_WAVELENGTH_GIVEN if self._given else _NODES_PER_WAVELENGTH_CHOSEN
            coarsest = pencil.resolving_spacing(pencil.weyl_law.span(selection)[1], nodes)
            if max(spacing) > coarsest:
                if pencil.size > _SMALL_GRID:  # Trust the estimate to within a factor of 2.
                    self._skip_above_spacing = 2 * coarsest
                return None
            self._record_lost_features(disc)
            unless_taken.pop_all()
        return disc

    def _has_nodes(self, lattice: Lattice) -> bool:
        sample = self._plan.domain.sample
        return on_root(self._comm, lambda: bool(sample(lattice, lattice.whole).inside.any()))

    def _record_narrow_features(self, disc: FiniteDifferences) -> None:
        """A narrow feature that one grid happens on binds all the others, which may miss it."""
        if disc.problem.has_coefficients:
            survey = disc.problem.survey
            points = np.array(disc.lattice.points(disc.pencil.node_indices))
            found = self._comm.allgather(survey.features_among(points))
            coefficients = survey.with_features(self._plan.coefficients, itertools.chain(*found))
            if disc.dip and disc.dip.reaches_zero:  # The survey misses a low power of the distance.
                coefficients = coefficients._replace(obstacle=VANISHING)
            self._plan = replace(self._plan, coefficients=coefficients)

    def _record_lost_features(self, disc: FiniteDifferences) -> None:
        """Grids that lost a feature were converging to another shape's eigenvalues."""
        had_lost, self._lost_features = self._lost_features, disc.loss_warnings()
        if had_lost and not self._lost_features:
            self._levels, self._limits = [], []
            if self._given:
                name = grid_name(disc.lattice)
                self._warnings.append(
                    f"grids before {name} lose a hole, a part or a channel: skipped"
                )

    def _worst_mode(self, limits: Limits) -> int:
        rows = select(self._request.selection, limits.first, limits.values, 0 * limits.values).rows
        errors = (limits.errors / limits.scales)[rows]
        return rows.start + int(errors.argmax() if len(errors) else 0)

    def _stalled(self) -> str:
        """Why finer grids are not worth trying, if that is so."""
        worst = [(each.errors / each.scales)[self._worst_mode(each)] for each in self._limits]
        finest = self._levels[-1]
        assert self.accuracy is not None
        # While grids are cheap, they are refined until they keep the feature, whatever their bars.
        is_done = worst[-1] <= self.accuracy and finest.lattice.node_count > 10 * _SMALL_GRID
        if self._lost_features and is_done:
            return f"the error bars can't be trusted: {self._lost_features[0]}"
        stalled = min(worst[-_STALLED_LEVELS:]) > min(worst[:-_STALLED_LEVELS], default=np.inf) / 2
        if stalled and self.accuracy < worst[-1] < _NEAR_ROUNDING * finest.value_error:
            return "rounding errors allow no more digits; ask for fewer"
        return ""

    @property
    def _most_nodes(self) -> int:
        selection = self._request.selection
        modes = selection.last - selection.first + 3 if isinstance(selection, Indices) else 3
        modes = len(self._levels[-1].values) if self._levels else modes
        most = _MOST_VALUES_PER_RANK * self._comm.size / modes
        most = min(most, _MOST_NODES_IN_1D) if self._plan.domain.dim == 1 else most
        return int(min(self._request.effort * most, 2**62))

    def _describe_limit(self) -> str:
        limit = f"the limit of {self._most_nodes:,} nodes, which --effort raises"
        if cause := self._plan.cause_of_slowness:
            return f"{limit}; {cause}, and solve --accuracy refines only where that is needed"
        ranks = "use more ranks, " * (self._plan.domain.dim > 1)
        return f"{limit}; or ask for fewer digits or modes, {ranks}or try solve --accuracy"
