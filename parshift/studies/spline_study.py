"""`refine` with splines: a table of successive solves, and the last one's values with their bars.

Nothing is extrapolated. At these orders the finest grid is far better than the one before it, and
its error indicator says by how much. Importing this module needs PETSc.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.eigen.find import find_eigenpairs
from parshift.errors import IndefinitePencil, InputError
from parshift.geometry.boundary import bisect
from parshift.geometry.lattice import Lattice
from parshift.jobs.runtime import run_record
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices, Nearest
from parshift.results.refinement import Refinement
from parshift.splines.design import SplineDesign, plain_mesh, trace
from parshift.splines.indicator import error_bars
from parshift.splines.scheme import Splines
from parshift.splines.survey import resolve_coefficients
from parshift.storage.modes import result_fields, stored_vectors
from parshift.studies.accurate import Solution, adaptive_splines, solve_accurately
from parshift.studies.bars import Stage, ranked_bars, updated_inflation
from parshift.studies.request import SpectrumRequest

_GUARDS = 3
"""Pairs beyond each end of the selection, whose bars may reach into it."""
_HIGHEST_ORDER = 40
"""The end of the search for an observed order."""


def refine_adaptively(request: SpectrumRequest, key: str | None, comm: MPI.Comm) -> Refinement:
    """To the request's accuracy. `key` is the checkpoint's name for the request. Collective."""
    started = time.perf_counter()
    with adaptive_splines(request, comm) as adaptive:
        solution = solve_accurately(adaptive, request, None)
        orders = np.full(len(solution.pairs.values), np.nan)
        options = {"accuracy": request.accuracy, "grid_chosen": True, "request": key}
        return _refinement(solution, orders, [], options, started)


def refine_on_grids(
    problem: Problem,
    selection: Indices | Nearest,
    lattices: Sequence[Lattice],
    order: int,
    eigenfunctions: bool,
    key: str | None,
    comm: MPI.Comm,
) -> Refinement:
    """On the user's grids, coarsest first. Collective."""
    started, shape = time.perf_counter(), trace(problem, comm)
    stages: list[Stage] = []
    warnings, inflation = [], 1.0
    designs = [
        SplineDesign(shape, plain_mesh(problem, lattice), order // 2) for lattice in lattices
    ]
    while True:
        design, lattice = designs[0], designs[0].mesh.lattice
        name = "grid " + " x ".join(map(str, lattice.shape))
        with Splines(problem, lattice, design, comm) as disc:
            pencil = disc.pencil
            if disc.finer_grid(pencil.weyl_law.span(selection)[1]) is not None:
                if len(designs) == 1:
                    raise InputError(
                        f"even {name} is too coarse for these modes; use finer grids, or let "
                        "--accuracy choose them"
                    )
                warnings.append(f"{name} is too coarse for these modes: skipped")
                designs.pop(0)
                continue
            try:
                wanted = selection
                if isinstance(wanted, Nearest):
                    index = int(find_eigenpairs(pencil, wanted, keep_vectors=False).indices[0])
                    wanted = Indices(index, index)
                last = max(min(wanted.last + _GUARDS, pencil.usable_pairs), wanted.last)
                padded = Indices(max(1, wanted.first - _GUARDS), last)
                pairs = find_eigenpairs(pencil, padded, estimator=error_bars)
            except IndefinitePencil:
                designs[0] = design.with_larger_penalty()
                continue
            assert pairs.errors is not None and pairs.vectors is not None
            stages.append(Stage(design, pencil.size, pairs.indices, pairs.values, pairs.errors))
            if len(stages) > 1:
                inflation = updated_inflation(stages[-2], stages[-1], inflation)
            designs.pop(0)
            if designs:
                continue
            rows = slice(wanted.first - padded.first, wanted.last + 1 - padded.first)
            bars = ranked_bars(pairs.values, inflation * pairs.errors)[rows]
            if on_root(comm, lambda: bool(resolve_coefficients(problem, design.mesh).refined)):  # noqa: B023
                bars[:] = np.inf
                warnings.append(
                    "no error bars: a coefficient has a peak, a dip or a layer too narrow for the "
                    "finest grid; try solve --accuracy"
                )
            stored = stored_vectors(disc, pairs.vectors[:, rows])
            fields = result_fields(disc, stored) if eigenfunctions else {}
            names = ("values", "indices", "residuals")
            pairs = replace(
                pairs, **{name: getattr(pairs, name)[rows] for name in names}, errors=bars
            )
            solution = Solution(pairs, disc, fields, stages, None)
            options = {"accuracy": None, "grid_chosen": False, "request": key}
            return _refinement(solution, _observed_orders(solution), warnings, options, started)


def _sequences(solution: Solution) -> Floats:
    """(solves, eigenvalues), and NaN where a solve lacks the index."""
    table = np.full((len(solution.stages), len(solution.pairs.indices)), np.nan)
    for row, stage in zip(table, solution.stages, strict=True):
        _, there, here = np.intersect1d(stage.indices, solution.pairs.indices, return_indices=True)
        row[here] = stage.values[there]
    table[-1] = solution.pairs.values
    return table


def _observed_orders(solution: Solution) -> Floats:
    """The q for which λ + C h^q passes through the last three values, where rounding allows."""
    values = _sequences(solution)[-3:]
    if len(values) < 3:
        return np.full(values.shape[1], np.nan)
    steps = np.array([max(stage.design.mesh.lattice.spacing) for stage in solution.stages[-3:]])
    earlier, later = np.diff(values, axis=0)
    visible = (earlier * later > 0) & (np.abs(later) > 1e-12 * np.abs(values[-1]))

    def is_too_low(orders: Floats) -> np.ndarray:
        first, second = np.diff((steps / steps[0])[:, None] ** orders, axis=0)
        return np.asarray(first / second * np.abs(later) < np.abs(earlier))

    orders = bisect(is_too_low, np.full(len(later), 0.01), np.full(len(later), _HIGHEST_ORDER))
    return np.where(visible, orders, np.nan)


def _refinement(
    solution: Solution,
    orders: Floats,
    warnings: list[str],
    options: dict[str, Any],
    started: float,
) -> Refinement:
    pairs, disc = solution.pairs, solution.disc
    assert pairs.errors is not None
    lattices = [stage.design.mesh.lattice for stage in solution.stages]
    return Refinement(
        eigenvalues=pairs.values,
        errors=pairs.errors,
        orders=orders,
        indices=np.asarray(pairs.indices, dtype=np.int64),
        unknowns=disc.pencil.size,
        **run_record(disc.comm, started, options),
        warnings=[*disc.shape_warnings(), *warnings, *pairs.warnings],
        _grids=np.array([lattice.shape for lattice in lattices]),
        _spacings=np.array([lattice.spacing for lattice in lattices]),
        _sequences=_sequences(solution),
        _residuals=pairs.residuals,
        _failure=solution.failure,
        _problem=disc.problem,
        _lattice=disc.lattice,
        _splines=disc.record(),
        _fields=solution.fields,
    )
