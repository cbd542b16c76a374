"""Timing parts of a solve within one process."""

import statistics
import time
from collections.abc import Callable
from itertools import count
from unittest import mock

from mpi4py import MPI

from parshift.geometry.grids import lattice_for
from parshift.linalg import mumps
from parshift.linalg.factor import Factor
from parshift.linalg.pencil import Pencil
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import FiniteDifferences

_COLUMNS = 8
"""Of a block solve, as in Lanczos for a large slice."""


def discretize(name: str, grid: int, comm: MPI.Comm) -> FiniteDifferences:
    domain = parse_domain(name)
    return FiniteDifferences(Problem(domain), lattice_for(domain, grid), comm)


def median_seconds(comm: MPI.Comm, work: Callable[[], object], repeats: int) -> float:
    """On the slowest rank. Collective."""
    times = []
    for _ in range(repeats):
        comm.Barrier()
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(comm.allreduce(statistics.median(times), op=MPI.MAX))


def tiling_switched(on: bool) -> "mock._patch[range]":
    """A context in which 1D and 2D grids of every size are tiled, or none is."""
    return mock.patch.object(mumps, "TILED_SIZES", range(2**62 if on else 0))


def direct_seconds(pencil: Pencil) -> tuple[float, float, float]:
    """The set-up with the first factorisation, a later one, and a solve per column. Collective."""
    comm, shifts, rhs = pencil.comm, count(100.5), pencil.noise(range(_COLUMNS)).T
    started = time.perf_counter()
    with Factor(pencil) as solver:
        solver.set_shift(next(shifts))
        first = time.perf_counter() - started
        later = median_seconds(comm, lambda: solver.set_shift(next(shifts)), 1)
        return first, later, median_seconds(comm, lambda: solver.solve(rhs), 3) / _COLUMNS
