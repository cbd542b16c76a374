"""What `Exchange`, tiling and the unpivoted factors gain over PETSc's own ways.

Run it as `scripts/launch 2 .venv/bin/python -m benchmarks.alternatives`. A ratio above 1 means
that parshift's own code is the quicker. PetscSF can do all that `Exchange` does, in any type and
width. But petsc4py 3.18 silently reads a strided array as if it were contiguous, and each star
forest must be destroyed on all ranks together, which a pencil need not be.
"""

import argparse
from contextlib import ExitStack
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from numpy.typing import NDArray
from petsc4py import PETSc

from benchmarks.timing import direct_seconds, discretize, median_seconds, tiling_switched
from parshift.arrays import Integers
from parshift.eigen.find import find_eigenpairs
from parshift.linalg.exchange import Exchange
from parshift.linalg.factor import Factor
from parshift.linalg.matrices import owned
from parshift.multigrid import node_coarsening
from parshift.problem.selection import Indices
from parshift.stencil import pencil as stencil_pencil

_WORLD = MPI.COMM_WORLD
_HALOS = [("lshape", 129), ("lshape", 1025), ("fichera", 97)]
_SOLVES = [("lshape", 257, 8), ("lshape", 1025, 1)]  # domain, grid, pairs
_FACTORISATIONS = [("interval", 20_001), ("lshape", 65), ("lshape", 257)]
_UNPIVOTED = [("lshape", 129), ("lshape", 257), ("fichera", 25)]


@cache
def _row_type(dtype: np.dtype[Any], width: int) -> MPI.Datatype:
    return from_numpy_dtype(dtype).Create_contiguous(width).Commit()


class StarForest:
    """`Exchange` by PetscSF."""

    def __init__(
        self, cleanup: ExitStack, comm: MPI.Comm, offsets: Integers, wanted: Integers
    ) -> None:
        self.count = len(wanted)
        owners = np.searchsorted(offsets, wanted, side="right") - 1
        roots = np.column_stack([owners, wanted - offsets[owners]]).astype(PETSc.IntType)
        self._forest = owned(cleanup, PETSc.SF().create(comm))
        self._forest.setGraph(int(np.diff(offsets)[comm.rank]), None, roots)
        self._forest.setUp()

    def fetch(self, roots: NDArray[Any], leaves: NDArray[Any]) -> None:
        row = _row_type(roots.dtype, roots.shape[1] if roots.ndim > 1 else 1)
        self._forest.bcastBegin(row, roots, leaves, MPI.REPLACE)
        self._forest.bcastEnd(row, roots, leaves, MPI.REPLACE)

    def deliver(self, leaves: NDArray[Any], roots: NDArray[Any]) -> None:
        row = _row_type(roots.dtype, roots.shape[1] if roots.ndim > 1 else 1)
        self._forest.reduceBegin(row, leaves, roots, MPI.REPLACE)
        self._forest.reduceEnd(row, leaves, roots, MPI.REPLACE)


def report(case: str, ours: float, theirs: float) -> None:
    if _WORLD.rank == 0:
        print(f"| {case} | {ours:.3g} s | {theirs:.3g} s | {theirs / ours:.2f} |", flush=True)


def compare_halos(name: str, grid: int) -> None:
    with discretize(name, grid, _WORLD) as disc, ExitStack() as cleanup:
        pencil = disc.pencil
        graph = (pencil.comm, pencil.offsets, pencil.ghost_rows)
        fetches = Exchange(*graph).fetch, StarForest(cleanup, *graph).fetch
        for width in (1, 8):
            block = np.ascontiguousarray(pencil.noise(range(width)).T, dtype=np.float32)
            halos = np.zeros((2, len(pencil.ghost_rows), width), dtype=np.float32)
            times = [
                median_seconds(_WORLD, partial(fetch, block, halo), 200)
                for fetch, halo in zip(fetches, halos, strict=True)
            ]
            assert _WORLD.allreduce(np.array_equal(*halos), op=MPI.LAND)
            report(f"SF: halo of {name} {grid}, width {width}", *times)


def compare_solves(name: str, grid: int, pairs: int) -> None:
    """Assembly and multigrid, with star forests for the halos and for the grid transfers."""
    values = []

    def solve(with_forests: bool) -> None:
        with ExitStack() as cleanup:
            for module in (stencil_pencil, node_coarsening) if with_forests else ():
                cleanup.enter_context(
                    mock.patch.object(module, "Exchange", partial(StarForest, cleanup))
                )
            with discretize(name, grid, _WORLD) as disc:
                values.append(find_eigenpairs(disc.pencil, Indices(1, pairs), "multigrid").values)

    times = [median_seconds(_WORLD, partial(solve, forests), 3) for forests in (False, True)]
    np.testing.assert_allclose(values[0], values[-1], rtol=1e-9)
    report(f"SF: whole solve of {name} {grid}, lowest {pairs}", *times)


def compare_factorisations(name: str, grid: int, comm: MPI.Comm) -> None:
    times = []
    with discretize(name, grid, comm) as disc:
        for tiled in (True, False):
            with tiling_switched(tiled):
                times.append(direct_seconds(disc.pencil))
    tasks = ("set-up and first factorisation", "later factorisation", "block solve per column")
    for task, ours, theirs in zip(tasks, *times, strict=True):
        report(f"untiled: {name} {grid} on {comm.size} rank(s), {task}", ours, theirs)


def compare_block_solves(name: str, grid: int) -> None:
    with discretize(name, grid, MPI.COMM_SELF) as disc, Factor(disc.pencil) as solver:
        solver.set_shift(100.5)
        solve = partial(solver.solve, disc.pencil.noise(range(8)).T)
        times = [median_seconds(_WORLD, partial(solve, ours), 9) for ours in (True, False)]
    report(f"MUMPS's factors: {name} {grid}, a solve of 8 columns", *times)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.alternatives", description=__doc__)
    parser.add_argument("--shrink", type=int, default=1, help="divide the grids, for a smoke run")
    shrink = parser.parse_args().shrink
    if _WORLD.rank == 0:
        print("| alternative and case | parshift | alternative | ratio |\n" + "| --- " * 4 + "|")
    for name, grid in _HALOS:
        compare_halos(name, grid // shrink)
    for name, grid, pairs in _SOLVES:
        compare_solves(name, grid // shrink, pairs)
    for name, grid in _FACTORISATIONS:
        # Each rank alone, as with `--groups`, and then all together.
        for comm in (MPI.COMM_SELF, _WORLD):
            compare_factorisations(name, grid // shrink, comm)
    for name, grid in _UNPIVOTED:
        compare_block_solves(name, grid // shrink)


if __name__ == "__main__":
    main()
