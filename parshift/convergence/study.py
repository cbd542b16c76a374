"""The numerical work of `refine`. Importing this module needs PETSc."""

import logging
import math
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.convergence.extrapolation.plan import Plan
from parshift.convergence.level import Level
from parshift.convergence.level_checkpoint import kept_level
from parshift.convergence.limits import Limits, find_limits
from parshift.convergence.solving import highest_wanted, solve_level
from parshift.convergence.stopping import Goal
from parshift.discretization.differences.scheme import FiniteDifferences
from parshift.discretization.interpolation import GridFunctions
from parshift.discretization.shape_warnings import box_warnings, loss_warnings
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.io.fields import HeldFields
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, ForeignCheckpointError
from parshift.parallel import global_max, on_root
from parshift.problem import Problem
from parshift.results.refinement import Refinement
from parshift.runtime import petsc_options, versions
from parshift.selection import Indices, Nearest

_NODES_PER_WAVELENGTH_CHOSEN = 6
_NODES_PER_WAVELENGTH_GIVEN = 3
_ACCURACY_OF_GIVEN_GRIDS = 1e-8
"""Sets the solver's tolerance where no accuracy was asked for."""
_SMALL_GRID = 10_000
_MOST_NODES_TO_REGAIN_A_FEATURE = 100_000

log = logging.getLogger("parshift")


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
        self._levels: list[Level] = []
        self._history: list[Limits] = []
        self._finest: GridFunctions | None = None
        self._hopeless_spacing = math.inf
        self._accuracy: float | None = None
        self._warnings = box_warnings(problem.domain, comm)
        self._losses: list[str] = []
        self._failure: str | None = None

    def run_grids(self, lattices: Sequence[Lattice]) -> None:
        for lattice in lattices:
            try:
                if not self._add(lattice, _NODES_PER_WAVELENGTH_GIVEN):
                    self._warnings.append(
                        f"{_name(lattice)} is too coarse for these modes: skipped"
                    )
            except (ConvergenceError, InputError) as error:
                self._failure = self._survived(error, lattice)
                return
        if not self._levels:
            raise InputError(
                f"even {_name(lattices[-1])} is too coarse for these modes; use finer grids, or "
                "let --accuracy choose them"
            )

    def reach(self, accuracy: float) -> None:
        self._accuracy = accuracy
        goal = Goal(self._plan, accuracy, self._comm.size)
        levels, history, selection = self._levels, self._history, self._selection
        asked = selection.last - selection.first + 1 if isinstance(selection, Indices) else 1
        for lattice in self._plan.ladder():
            cause = goal.too_large(lattice, len(levels[-1].values) if levels else asked + 2)
            if cause and not levels:
                raise InputError(f"these modes need a finer grid, and {cause}")
            try:
                if not cause and self._add(lattice, _NODES_PER_WAVELENGTH_CHOSEN):
                    if self._losses and lattice.node_count < _MOST_NODES_TO_REGAIN_A_FEATURE:
                        continue
                    if goal.is_reached(levels, history[-1]):
                        if self._losses:
                            self._failure = f"the error bars can't be trusted: {self._losses[0]}"
                        return
                    cause = on_root(self._comm, lambda: goal.hopeless(levels, history))
            except (ConvergenceError, InputError) as error:
                cause = self._survived(error, lattice)
            if cause:
                self._failure = goal.shortfall(history[-1], cause)
                return

    def result(self, eigenfunctions: bool) -> Refinement:
        comm, finest, limits, modes = self._comm, self._levels[-1], self._history[-1], self._finest
        fields = {}
        if eigenfunctions and modes:
            columns = modes.columns[:, limits.columns]
            columns /= math.sqrt(modes.lattice.cell_volume)
            held = HeldFields(modes.lattice, modes.patch, modes.positions, columns, comm)
            fields["eigenfunctions"] = held
        return Refinement(
            eigenvalues=np.array([estimate.value for estimate in limits.estimates]),
            errors=np.array([estimate.error for estimate in limits.estimates]),
            orders=np.array([estimate.order for estimate in limits.estimates], dtype=np.float64),
            indices=limits.indices,
            unknowns=finest.unknowns,
            ranks=comm.size,
            seconds=global_max(comm, time.perf_counter() - self._started),
            warnings=[*self._warnings, *self._losses, *limits.warnings, *_doubts(limits)],
            _grids=np.array([level.lattice.shape for level in self._levels]),
            _spacings=np.array([level.lattice.spacing for level in self._levels]),
            _sequences=limits.sequences,
            _residuals=finest.residuals[limits.columns],
            _failure=self._failure,
            _problem=self._problem,
            _lattice=finest.lattice,
            _options={
                "accuracy": self._accuracy,
                "grid_chosen": self._accuracy is not None,
                "request": self._checkpoint.request if self._checkpoint else None,
                "petsc": " ".join(petsc_options().values()),
            },
            _versions=versions(),
            _fields=fields,
            _comm=comm,
        )

    def _add(self, lattice: Lattice, nodes_per_wavelength: float) -> bool:
        """Solve on one more grid, unless it is too coarse."""
        comm, selection, step = self._comm, self._selection, max(lattice.spacing)
        if lattice.node_count <= self._highest_index or step > self._hopeless_spacing:
            return False
        if lattice.node_count <= _SMALL_GRID and not on_root(
            comm, lambda: self._has_nodes(lattice)
        ):
            return False
        with FiniteDifferences(self._problem, lattice, comm) as disc:
            pencil = disc.pencil
            if pencil.size <= self._highest_index:
                return False
            coarsest = pencil.resolving_spacing(
                highest_wanted(pencil, selection), nodes_per_wavelength
            )
            if step > coarsest:
                if (
                    pencil.size > _SMALL_GRID
                ):  # Large enough to trust, so spare the next few probes.
                    self._hopeless_spacing = 2 * coarsest
                return False
            losses = loss_warnings(self._problem.domain, lattice, comm)
            # Grids that lost a feature were converging to another shape's eigenvalues.
            afresh = bool(self._losses) and not losses
            before = (self._levels[-1], self._finest) if self._finest and not afresh else None
            drift = self._history[-1].drift if before else 0.0
            accuracy = self._accuracy or _ACCURACY_OF_GIVEN_GRIDS
            solve = partial(solve_level, disc, selection, accuracy, before, drift)
            if self._checkpoint:
                previous = before[0] if before else None
                level, modes = kept_level(self._checkpoint, disc, previous, solve)
            else:
                level, modes = solve()
        trusted = [level] if afresh else [*self._levels, level]
        limits = on_root(comm, lambda: find_limits(self._plan, trusted, selection))
        if afresh:
            self._levels.clear()
            self._history.clear()
            if self._accuracy is None:
                self._warnings.append(f"grids before {_name(lattice)} lose a feature: skipped")
        self._losses = losses
        self._levels.append(level)
        self._history.append(limits)
        self._finest = modes
        log.info("%s: relative error %.1e", _name(lattice), limits.relative_errors.max())
        return True

    def _has_nodes(self, lattice: Lattice) -> bool:
        return bool(self._problem.domain.sample(lattice, lattice.whole).inside.any())

    def _survived(self, error: Exception, lattice: Lattice) -> str:
        """A level's failure ends the study, but need not cost the levels before it."""
        if not self._levels or isinstance(error, CheckpointWriteError | ForeignCheckpointError):
            raise error
        return f"stopped at {_name(lattice)}: {error}"


def _name(lattice: Lattice) -> str:
    return "grid " + " x ".join(map(str, lattice.shape))


def _doubts(limits: Limits) -> list[str]:
    """One warning for each kind of doubt, naming the eigenvalues that it touches."""
    touched: dict[str, list[str]] = {}
    for index, estimate in zip(limits.indices, limits.estimates, strict=True):
        if not estimate.asymptotic:
            touched.setdefault(estimate.note, []).append(str(index))
    return [
        f"not asymptotic yet (eigenvalue {', '.join(indices)}){': ' if note else ''}{note}"
        for note, indices in touched.items()
    ]
