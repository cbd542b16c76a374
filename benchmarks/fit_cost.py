"""Measure the timings of the two cost models afresh: `python -m benchmarks.fit_cost`.

Run it on one rank of an idle machine. The model's times are linear in its timings, so these come
from non-negative least squares on the relative errors. Nothing is changed: it only prints them.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import nnls

from benchmarks.timing import direct_seconds, discretize, tiling_switched
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.nested.window import WindowIteration
from parshift.linalg import cost as direct_cost
from parshift.linalg.pencil import Pencil
from parshift.multigrid import cost as multigrid_cost
from parshift.multigrid.coarsening import Coarsening
from parshift.problem.selection import Indices
from parshift.stencil import kernels

_TIMINGS = {  # each name with its module
    name: module
    for module in (direct_cost, multigrid_cost)
    for name in vars(module)
    if "_SECONDS_PER_" in name or name.endswith("_PER_SECOND")
}
_DIRECT = [  # domain, grid, package, tiled
    *(("square", grid, "mumps", tiled) for grid in (200, 400) for tiled in (False, True)),
    *(("cube", grid, "mumps", False) for grid in (32, 44)),
    ("square", 300, "petsc", False),
    ("cube", 28, "petsc", False),
]
_MULTIGRID = [  # domain, grid, pairs, compiled
    *(("square", 641, pairs, True) for pairs in (1, 8, 32)),
    *(("cube", 73, pairs, True) for pairs in (1, 4)),
    ("square", 385, 4, False),
    ("cube", 49, 1, False),
]


def coefficients(model: Callable[[], float]) -> list[float]:
    """The model's time with each timing set to 1 in turn, and the others costing nothing."""
    free = {name: math.inf if name.endswith("_PER_SECOND") else 0.0 for name in _TIMINGS}
    row = []
    for name in _TIMINGS:
        with ExitStack() as patches:
            for each, value in (free | {name: 1.0}).items():
                patches.enter_context(mock.patch.object(_TIMINGS[each], each, value))
            row.append(model())
    return row


def finest_grid_seconds(pencil: Pencil, pairs: int) -> tuple[float, int]:
    """From reaching the finest grid to the end of the solve, and the columns of the block there."""
    advance, started, columns = WindowIteration.advance, math.nan, 0

    def timed(iteration: WindowIteration, coarsening: Coarsening) -> None:
        nonlocal started, columns
        started = time.perf_counter()
        advance(iteration, coarsening)
        columns = len(iteration.window)

    with mock.patch.object(WindowIteration, "advance", timed):
        if find_eigenpairs(pencil, Indices(1, pairs), "multigrid").solver != "multigrid":
            raise SystemExit(f"{pencil.size} unknowns are too few for {pairs} pairs by multigrid")
    return time.perf_counter() - started, columns


def measurements(shrink: float) -> Iterator[tuple[list[float], float]]:
    """Each measured time, after the coefficients of the timings in its prediction."""
    options = PETSc.Options()
    for name, grid, package, tiled in _DIRECT:
        options.setValue("pc_factor_mat_solver_type", package)
        with discretize(name, int(grid / shrink), MPI.COMM_SELF) as disc, tiling_switched(tiled):
            _, factor, solve = direct_seconds(disc.pencil)
            yield coefficients(lambda: direct_cost.factor_cost(disc.pencil).factor_seconds), factor
            if package == "mumps":
                yield (
                    coefficients(lambda: direct_cost.factor_cost(disc.pencil).solve_seconds),
                    solve,
                )
    options.delValue("pc_factor_mat_solver_type")
    for name, grid, pairs, compiled in _MULTIGRID:
        with (
            mock.patch.object(kernels, "compiled", kernels.compiled if compiled else None),
            discretize(name, int(grid / shrink), MPI.COMM_SELF) as disc,
        ):
            seconds, columns = finest_grid_seconds(disc.pencil, pairs)
            yield (
                coefficients(partial(multigrid_cost.multigrid_seconds, disc.pencil, columns)),
                seconds,
            )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit_cost", description=__doc__)
    parser.add_argument("--shrink", type=float, default=1, help="divide the grids, for a smoke run")
    relative = np.array([np.divide(*pair) for pair in measurements(parser.parse_args().shrink)])
    scales = np.maximum(relative.max(axis=0), 1.0)
    fitted = nnls(relative / scales, np.ones(len(relative)))[0] / scales
    for name, value in zip(_TIMINGS, fitted, strict=True):
        found = f"{1 / value if name.endswith('_PER_SECOND') else value:.2g}" if value else "None"
        print(f"{name} = {found}  # now {getattr(_TIMINGS[name], name):.2g}")
    ratios = relative @ fitted
    print(f"# The fit gives {ratios.min():.2f} to {ratios.max():.2f} of the measured times.")
    if not fitted.all():
        print("# None: these measurements do not determine the timing.")


if __name__ == "__main__":
    main()
