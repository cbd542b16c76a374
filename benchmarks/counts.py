"""Count one solve's work on its busiest rank. Counts don't suffer from oversubscription.

    scripts/launch RANKS .venv/bin/python -m benchmarks.counts DOMAIN GRID SHIFT
    scripts/launch RANKS .venv/bin/python -m benchmarks.counts DOMAIN KEYWORD=VALUE ...

Each prints one table row. The first counts the steps, reductions and messages of differences,
outside MUMPS, and times them against products with A. The second takes the keywords of a `solve`
with splines, and counts its last space's cells and entries, and the cycles and memory of the whole.
"""

import resource
import sys
import time
import tracemalloc
from collections import Counter
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import parshift
from benchmarks.timing import discretize, median_seconds
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.nested.block import RitzBlock
from parshift.linalg.matrices import assemble, owned
from parshift.linalg.pencil import Pencil
from parshift.multigrid.cycle import VCycle
from parshift.multigrid.splines.cycle import SplineCycle
from parshift.problem.selection import Nearest
from parshift.splines.scheme import Splines

tally: Counter[str] = Counter()


class CountingComm(MPI.Intracomm):
    __module__ = "mpi4py.MPI"  # How petsc4py recognises a communicator.

    def Dup(self, *arguments: Any) -> "CountingComm":
        return CountingComm(super().Dup(*arguments))


def count_calls(owner: type, method: str, name: str) -> None:
    original = getattr(owner, method)

    def counted(*arguments: Any, **keywords: Any) -> Any:
        tally[name] += 1
        return original(*arguments, **keywords)

    setattr(owner, method, counted)


def count_steps(size: int) -> None:
    """Tally the steps on the grid of this size, and separately what happens within them."""
    original = RitzBlock.step

    def step(block: RitzBlock, *arguments: Any) -> None:
        before = tally.copy()
        original(block, *arguments)
        if block.pencil.size == size:
            tally.update({f"{name} in steps": more for name, more in (tally - before).items()})
            tally["steps"] += 1

    setattr(RitzBlock, "step", step)  # noqa: B010


def product_seconds(pencil: Pencil) -> float:
    """One PETSc MatMult with the assembled matrix."""
    with ExitStack() as cleanup:
        matrix = owned(cleanup, assemble(pencil))
        source, target = (owned(cleanup, vector) for vector in matrix.createVecs())
        source.set(1.0)
        return median_seconds(pencil.comm, lambda: matrix.mult(source, target), 10)


def differences(name: str, grid: str, shift: str) -> None:
    world = MPI.COMM_WORLD
    for method in ("Allreduce", "allreduce", "allgather", "alltoall", "bcast", "gather", "scatter"):
        count_calls(CountingComm, method, "collectives")
    count_calls(CountingComm, "Isend", "messages")
    count_calls(VCycle, "_solve_coarsest", "cycles")
    tracemalloc.start()
    with discretize(name, int(grid), CountingComm(world)) as disc:
        pencil = disc.pencil
        count_steps(pencil.size)
        find_eigenpairs(pencil, Nearest(float(shift)), "multigrid")
        tally.update({"unknowns": pencil.local_size, "bytes": tracemalloc.get_traced_memory()[1]})
        tracemalloc.stop()
        most = {key: max(each[key] for each in world.allgather(tally)) for key in _KEYS}
        started = time.perf_counter()
        find_eigenpairs(pencil, Nearest(float(shift)), "multigrid")
        products = (time.perf_counter() - started) / product_seconds(pencil)
    cycles = most["cycles in steps"]
    cells = [world.size, most["steps"], cycles, most["cycles"]]
    cells += [round(most[f"{name} in steps"] / cycles) for name in ("collectives", "messages")]
    cells += [most["collectives"], f"{most['unknowns'] * world.size / pencil.size:.2f}"]
    if world.rank == 0:
        print("|", " | ".join(map(str, cells)), f"| {most['bytes'] / 1e6:.0f} MB |")
        print(f"The solve took as long as {products:.0f} products with A.", file=sys.stderr)


_KEYS = (
    *("steps", "cycles", "collectives", "unknowns", "bytes"),
    *(f"{name} in steps" for name in ("cycles", "collectives", "messages")),
)


def count_spaces() -> None:
    """Keep the sizes of this rank's part of the latest space."""
    original = Splines.__init__

    def init(disc: Splines, *arguments: Any) -> None:
        original(disc, *arguments)
        pencil, quadrature = disc.pencil, disc.pencil.quadrature
        tally["cut cells"] = int(quadrature.at_wall.sum())
        tally["elements"] = len(quadrature.elements)
        tally["entries"] = int(pencil.matrices.counts.sum())

    setattr(Splines, "__init__", init)  # noqa: B010


_SPLINE_KEYS = ("cycles", "cut cells", "elements", "entries")


def splines(name: str, *assignments: str) -> None:
    world, keywords = MPI.COMM_WORLD, dict(each.split("=", 1) for each in assignments)
    count_spaces()
    count_calls(SplineCycle, "__call__", "cycles")
    solve: Any = parshift.solve
    solve("cube", order=4, grid=4, lowest=1, comm=MPI.COMM_SELF)  # It loads the libraries.
    tally.clear()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = solve(name, **keywords, eigenfunctions=False, comm=CountingComm(world))
    tally["kB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    tallies = world.allgather(tally)
    counts = [max(each[key] for each in tallies) for key in _SPLINE_KEYS]
    cells = [world.size, f"{result.eigenvalues[-1]:.12g}", *(f"{x:,}" for x in counts)]
    if world.rank == 0:
        print("|", " | ".join(map(str, cells)), f"| {max(x['kB'] for x in tallies) / 1e3:.0f} MB |")


if __name__ == "__main__":
    (splines if "=" in sys.argv[2] else differences)(*sys.argv[1:])
