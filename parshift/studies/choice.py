"""The discretisation that a request asks for: differences at order 2, and splines above it.

Splines are imported on use, to keep the start quick.
"""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
from mpi4py import MPI

from parshift.discretization.scheme import Discretization
from parshift.errors import ConvergenceError, EmptyGrid, IndefinitePencil, InputError, TooLarge
from parshift.geometry.domain import Domain
from parshift.geometry.grids import MAX_NODES, grid_for_spacing, lattice_for
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.selection import Between, Indices, Selection
from parshift.problem.weyl import WeylLaw

# These three set the grid that we choose at order 2, and so the discretisation error of the answer.
_LEAST_CELLS = {1: 1024, 2: 128, 3: 32}
"""Along the longest side, by dimension: the finest grids that still take about a second."""
_LEAST_CELLS_ACROSS = 4
"""Along the shortest side."""
_MOST_NODES_FOR_FEATURES = {1: 70_000, 2: 300_000, 3: 300_000}
"""By dimension: up to here the grid is refined to resolve a narrow feature of a coefficient."""
_MOST_ABOVE_USUAL = 2
"""A first grid follows a wave number that few nodes have, if it is within this factor."""
_MOST_GRIDS = 5
"""Tried when none was given. After the last, unresolved modes only get a warning."""
_USABLE_RATIO = 2.5
"""If the grid that is called for does not fit in memory, one this much coarser will do."""
_PROBES = {1: (1, 1 << 20), 2: (18, 1 << 15), 3: (10, 1 << 12)}
"""By dimension: the lines a side, and the nodes on each, that look for a very thin domain."""

R = TypeVar("R")
D = TypeVar("D", bound=Discretization)
_log = logging.getLogger("parshift")


def discretize(problem: Problem, lattice: Lattice, order: int, comm: MPI.Comm) -> Discretization:
    """Collective."""
    if order == 2:
        from parshift.stencil.scheme import FiniteDifferences

        return FiniteDifferences(problem, lattice, comm)
    from parshift.splines.planning import plain_splines

    return plain_splines(problem, lattice, order, comm)


def choose_lattice(problem: Problem, selection: Selection, order: int, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection, going by Weyl's law. Collective."""
    if order == 2:
        return _first_lattice(problem, selection, comm)
    from parshift.splines.planning import spline_lattice

    return spline_lattice(problem, selection, comm)


def _first_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    from parshift.stencil.scheme import FiniteDifferences

    domain = problem.domain
    sides = [high - low for low, high in domain.bounds]
    spacing = min(max(sides) / _LEAST_CELLS[domain.dim], min(sides) / _LEAST_CELLS_ACROSS)
    while True:
        lattice = lattice_for(domain, grid=grid_for_spacing(domain, spacing))
        try:
            trial = FiniteDifferences(problem, lattice, comm)
        except EmptyGrid:
            across = on_root(comm, lambda: _thickness(domain)) / _LEAST_CELLS_ACROSS
            if not 0 < across < spacing:
                raise
            spacing = across
            continue
        with trial:
            highest = _highest_estimate(trial.pencil.weyl_law, selection)
            ample = trial.pencil.resolving_spacing(highest, FiniteDifferences.RESOLUTION.ample)
            wave = trial.pencil.weyl_law.wave_number(highest)
            may_grow = lattice.node_count * 2**domain.dim <= _MOST_NODES_FOR_FEATURES[domain.dim]
            if not (may_grow and trial.unresolved_coefficients(highest)):
                break
        spacing /= 2
    if ample * MAX_NODES < max(sides):
        raise InputError(
            f"no grid that fits in memory resolves eigenvalues near {highest:g}; ask for lower ones"
        )
    # In a small heavy spot or well, Weyl's law may be far off, so a large grid waits for a solve.
    usual = 2 * math.pi / (wave * FiniteDifferences.RESOLUTION.ample) if wave else math.inf
    affordable = (math.prod(sides) / _MOST_NODES_FOR_FEATURES[domain.dim]) ** (1 / domain.dim)
    if ample < min(usual, affordable) / _MOST_ABOVE_USUAL:
        ample = min(usual, affordable)
    return lattice_for(domain, grid=grid_for_spacing(domain, min(spacing, ample)))


def _thickness(domain: Domain) -> float:
    """The median length of the domain's chords along a few finely sampled lines; 0 if none."""
    (lines, nodes), chords = _PROBES[domain.dim], [np.empty(0)]
    low, lengths = np.array(domain.bounds)[:, 0], np.ptp(domain.bounds, axis=1)
    for axis in range(domain.dim):
        shape = np.where(np.arange(domain.dim) == axis, nodes, lines)
        lattice = Lattice(tuple(shape.tolist()), tuple(low), tuple(lengths / (shape - 1)))
        inside = np.moveaxis(domain.sample(lattice, lattice.whole).inside, -1 - axis, -1)
        ends = np.flatnonzero(np.diff(inside.ravel(), prepend=False, append=False))
        chords.append((ends[1::2] - ends[::2]) * lattice.spacing[axis])
    found = np.concatenate(chords)
    return float(np.median(found)) if len(found) else 0.0


def on_a_resolving_grid(
    first: Lattice,
    is_chosen: bool,
    problem: Problem,
    compute: Callable[[Lattice], tuple[R, int | None]],
) -> R:
    """Compute on a grid; and again on a finer one, if it was our choice and proves too coarse.

    Weyl's law misjudges thin shapes. `compute` gives a result, and the `--grid` that its
    eigenvalues call for, if that is finer. Collective.
    """
    lattice, earlier, was_usable = first, None, False
    for _ in range(_MOST_GRIDS if is_chosen else 1):
        if is_chosen:
            _log.info("chose --grid %d", max(lattice.shape))
        try:
            earlier, grid = compute(lattice)
        except TooLarge as error:
            if earlier is not None and was_usable:  # Its estimated error says what it lacks.
                return earlier
            if not is_chosen:
                raise
            remedy = "; solve --accuracy refines only where that is needed" * problem.varies
            raise InputError(
                f"resolving this takes --grid {max(lattice.shape)}: {error}{remedy}"
            ) from None
        if not (grid and is_chosen):
            break
        was_usable = grid < _USABLE_RATIO * max(lattice.shape)
        lattice = lattice_for(problem.domain, grid=grid)
    assert earlier is not None
    return earlier


def on_a_definite_pencil(disc: D, compute: Callable[[D], R]) -> tuple[D, R]:
    """Compute; and again with a larger penalty, while inertia finds spurious eigenvalues.

    Returns the discretisation that served, and closes any other. Collective.
    """
    while True:
        try:
            return disc, compute(disc)
        except IndefinitePencil:
            from parshift.splines.scheme import Splines

            disc.close()
            assert isinstance(disc, Splines)
            design = disc.spec.with_larger_penalty()
            disc = type(disc)(disc.problem, disc.lattice, design, disc.comm)
        except (ConvergenceError, InputError):
            disc.close()
            raise


class GivenGrids(Generic[D]):
    """A user's grids, coarsest first, less those that are too coarse for the modes."""

    def __init__(
        self, lattices: Sequence[Lattice], if_fine_enough: Callable[[Lattice], D | None]
    ) -> None:
        self.warnings: list[str] = []
        self._lattices, self._left = lattices, iter(lattices)
        self._if_fine_enough = if_fine_enough

    def next_space(self) -> D | None:
        """Collective."""
        for lattice in self._left:
            if disc := self._if_fine_enough(lattice):
                return disc
            self.warnings.append(f"{grid_name(lattice)} is too coarse for these modes: skipped")
        if len(self.warnings) == len(self._lattices):
            raise InputError(
                f"even {grid_name(self._lattices[-1])} is too coarse for these modes; use finer "
                "grids, or let --accuracy choose them"
            )
        return None


def grid_name(lattice: Lattice) -> str:
    return "grid " + " x ".join(map(str, lattice.shape))


def _highest_estimate(law: WeylLaw, selection: Selection) -> float:
    if isinstance(selection, Indices):
        return law.eigenvalue(selection.last)
    if isinstance(selection, Between):
        return selection.high
    ground = law.eigenvalue(1)
    return max(selection.shift, ground) + law.eigenvalue(selection.count) - ground
