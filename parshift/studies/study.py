"""A refinement study: solve on ever finer grids, and extrapolate to h = 0 after each.

`Plan` supplies the grids, `solve_level` the eigenpairs of each, `find_limits` the extrapolated
values, and `StoppingRule` the end. Importing this module needs PETSc.
"""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.discretization.interpolation import GridFunctions
from parshift.discretization.shape_warnings import domain_warnings
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, ForeignCheckpointError
from parshift.jobs.runtime import run_record
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices, Nearest
from parshift.results.refinement import Refinement
from parshift.stencil.grid_error import Modes
from parshift.stencil.scheme import FiniteDifferences
from parshift.storage.fields import HeldFields
from parshift.storage.modes import unfolded
from parshift.studies.choice import second_order
from parshift.studies.extrapolation.estimate import ModeEnergies
from parshift.studies.extrapolation.plan import Plan
from parshift.studies.level import RefinementLevel, load_level, store_level
from parshift.studies.limits import Limits, find_limits
from parshift.studies.solving import highest_wanted, solve_level
from parshift.studies.stopping import StoppingRule

# These decide which grids are used, and so can change the limits and their error bars.
_NODES_PER_WAVELENGTH_CHOSEN, _NODES_PER_WAVELENGTH_GIVEN = 6, 3
"""Coarser grids are skipped: cheap, but far from asymptotic. The user's own get more leeway."""
_ACCURACY_OF_GIVEN_GRIDS = 1e-8
"""Sets the solver's tolerance where no accuracy was asked for."""
_GUARDS = 2
"""Modes beyond those asked for, in the forecast of the first grid's size."""
_SMALL_GRID = 10_000
"""A grid up to this size may have no node inside, and gives a poor estimate of the wavelength."""
_MOST_NODES_TO_RESOLVE_A_FEATURE = 100_000
"""Up to this size, a grid that loses a feature of the shape is refined whatever its bars say."""

_log = logging.getLogger("parshift")


class Study:
    """Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        selection: Indices | Nearest,
        checkpoint: Checkpoint | None,
        comm: MPI.Comm,
    ) -> None:
        self._checkpoint = checkpoint
        self._problem, self._plan, self._selection, self._comm = problem, plan, selection, comm
        self._highest_index = selection.last if isinstance(selection, Indices) else 1
        self._started = time.perf_counter()
        self._levels: list[RefinementLevel] = []
        self._history: list[Limits] = []
        self._finest_modes: GridFunctions | None = None
        self._skip_above_spacing = math.inf
        self._accuracy: float | None = None
        self._warnings = domain_warnings(problem, comm)
        self._lost_features: list[str] = []
        self._failure: str | None = None

    def run_grids(self, lattices: Sequence[Lattice]) -> None:
        """Solve on the user's grids, coarsest first."""
        for lattice in lattices:
            try:
                if not self._add(lattice, _NODES_PER_WAVELENGTH_GIVEN):
                    warning = f"{_name(lattice)} is too coarse for these modes: skipped"
                    self._warnings.append(warning)
            except (ConvergenceError, InputError) as error:
                self._failure = self._failure_at(error, lattice)
                return
        if not self._levels:
            raise InputError(
                f"even {_name(lattices[-1])} is too coarse for these modes; use finer grids, or "
                "let --accuracy choose them"
            )

    def reach(self, accuracy: float) -> None:
        """Refine until every error bar is within the relative accuracy, or the rule gives up."""
        self._accuracy = accuracy
        levels, history, selection = self._levels, self._history, self._selection
        asked = selection.last - selection.first + 1 if isinstance(selection, Indices) else 1
        for lattice in self._plan.grid_sequence():
            rule = StoppingRule(self._plan, accuracy, self._comm.size)
            cause = rule.too_large(lattice, len(levels[-1].values) if levels else asked + _GUARDS)
            if cause and not levels:
                raise InputError(f"these modes need a finer grid, and {cause}")
            try:
                if not cause and self._add(lattice, _NODES_PER_WAVELENGTH_CHOSEN):
                    if cause := self._plan.obstacle:
                        self._failure = rule.failure_message(history[-1], cause)
                        return
                    lost = self._lost_features
                    if lost and lattice.node_count < _MOST_NODES_TO_RESOLVE_A_FEATURE:
                        continue
                    if rule.is_reached(levels, history[-1]):
                        if lost:
                            self._failure = f"the error bars can't be trusted: {lost[0]}"
                        return
                    cause = on_root(self._comm, partial(rule.reason_to_give_up, levels, history))
            except (ConvergenceError, InputError) as error:
                cause = self._failure_at(error, lattice)
            if cause:
                self._failure = rule.failure_message(history[-1], cause)
                return

    def result(self, eigenfunctions: bool, rows: slice = slice(None)) -> Refinement:
        """Of all the modes, or of some."""
        comm, finest, limits = self._comm, self._levels[-1], self._history[-1]
        fields, estimates = {}, limits.estimates[rows]
        if eigenfunctions and (modes := self._finest_modes):
            columns = modes.columns[:, limits.columns[rows]]
            columns /= math.sqrt(modes.lattice.cell_volume * self._problem.walls.copies)
            held = HeldFields(modes.lattice, modes.patch, modes.positions, columns, comm)
            fields["eigenfunctions"] = unfolded(self._problem, finest.lattice, held)
        options = {
            "accuracy": self._accuracy,
            "grid_chosen": self._accuracy is not None,
            "request": self._checkpoint.request if self._checkpoint else None,
        }
        warnings = [*self._warnings, *self._lost_features, *limits.warnings]
        return Refinement(
            eigenvalues=np.array([estimate.value for estimate in estimates]),
            errors=np.array([estimate.error for estimate in estimates]),
            orders=np.array([estimate.order for estimate in estimates], dtype=np.float64),
            indices=limits.indices[rows],
            unknowns=finest.unknowns,
            **run_record(comm, self._started, options),
            warnings=[*warnings, *_not_asymptotic_warnings(limits)],
            _grids=np.array([level.lattice.shape for level in self._levels]),
            _spacings=np.array([level.lattice.spacing for level in self._levels]),
            _sequences=limits.sequences[:, rows],
            _residuals=finest.residuals[limits.columns[rows]],
            _failure=self._failure,
            _problem=self._problem,
            _lattice=finest.lattice,
            _fields=fields,
        )

    def _add(self, lattice: Lattice, nodes_per_wavelength: float) -> bool:
        """Solve on one more grid, unless it is too coarse."""
        comm, selection, spacing = self._comm, self._selection, max(lattice.spacing)
        if lattice.node_count <= self._highest_index or spacing > self._skip_above_spacing:
            return False
        if lattice.node_count <= _SMALL_GRID and not self._has_nodes(lattice):
            return False
        with second_order(self._problem, lattice, comm) as disc:
            pencil = disc.pencil
            if pencil.size <= self._highest_index:
                return False
            self._record_narrow_features(disc)
            top = highest_wanted(pencil, selection)
            if spacing > (coarsest := pencil.resolving_spacing(top, nodes_per_wavelength)):
                if pencil.size > _SMALL_GRID:  # Trust the estimate to within a factor of 2.
                    self._skip_above_spacing = 2 * coarsest
                return False
            lost_features = disc.loss_warnings()
            # Grids that lost a feature were converging to another shape's eigenvalues.
            restart = bool(self._lost_features) and not lost_features
            level, modes = self._solve(disc, first=restart or not self._levels)
            found = Modes(self._problem, lattice, pencil, level.values, modes.columns)
            traits = list(map(ModeEnergies, found.potential_energy(), found.jumps()))
        levels = [level] if restart else [*self._levels, level]
        limits = on_root(comm, lambda: find_limits(self._plan, levels, selection, traits))
        if restart:
            self._levels.clear()
            self._history.clear()
            if self._accuracy is None:
                self._warnings.append(
                    f"grids before {_name(lattice)} lose a hole, a part or a channel: skipped"
                )
        self._lost_features = lost_features
        self._levels.append(level)
        self._history.append(limits)
        self._finest_modes = modes
        worst = limits.relative_errors.max()
        state = f"relative error {worst:.1e}" if np.isfinite(worst) else "no error bar yet"
        _log.info("%s: %s", _name(lattice), state)
        return True

    def _record_narrow_features(self, disc: FiniteDifferences) -> None:
        """A narrow feature that one grid happens on binds all the others, which may miss it."""
        problem, features = self._problem, []
        for name, points in disc.extreme_points().items():
            function = problem.named_coefficients[name]
            features += problem.away_from_poles(problem.sample.features_at(function, points))
        coefficients = self._plan.coefficients.with_features(problem, features)
        self._plan = replace(self._plan, coefficients=coefficients)

    def _solve(self, disc: FiniteDifferences, first: bool) -> tuple[RefinementLevel, GridFunctions]:
        """This grid's level: from the checkpoint, or else solved and stored."""
        checkpoint, previous = self._checkpoint, None if first else self._levels[-1]
        if checkpoint and (stored := load_level(checkpoint, disc, previous)):
            return stored
        start = (previous, self._finest_modes) if previous and self._finest_modes else None
        correction = self._history[-1].largest_correction if start else 0.0
        accuracy = self._accuracy or _ACCURACY_OF_GIVEN_GRIDS
        level, modes = solve_level(disc, self._selection, accuracy, start, correction)
        if checkpoint:
            store_level(checkpoint, disc, previous, level, modes)
        return level, modes

    def _has_nodes(self, lattice: Lattice) -> bool:
        sample = self._problem.domain.sample
        return on_root(self._comm, lambda: bool(sample(lattice, lattice.whole).inside.any()))

    def _failure_at(self, error: Exception, lattice: Lattice) -> str:
        """The message with which the study ends. With no level to report, it raises the error."""
        if not self._levels or isinstance(error, CheckpointWriteError | ForeignCheckpointError):
            raise error
        return f"stopped at {_name(lattice)}: {error}"


def _name(lattice: Lattice) -> str:
    return "grid " + " x ".join(map(str, lattice.shape))


def _not_asymptotic_warnings(limits: Limits) -> list[str]:
    """One warning for each cause, naming the eigenvalues concerned."""
    by_note: dict[str, list[str]] = {}
    for index, estimate in zip(limits.indices, limits.estimates, strict=True):
        if not estimate.asymptotic:
            by_note.setdefault(estimate.note, []).append(str(index))
    return [
        f"no reliable error bar for eigenvalue {', '.join(indices)}{': ' if note else ''}{note}"
        for note, indices in by_note.items()
    ]
