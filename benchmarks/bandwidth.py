"""Memory bandwidth, summed over ranks: `scripts/launch RANKS python -m benchmarks.bandwidth`.

It compares the stencil kernels with a plain sum of arrays. Each counts the bytes of its operands
once, so a kernel that is bound by memory alone would reach the rate of the sum.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from benchmarks.timing import discretize, median_seconds
from parshift.arrays import Floats
from parshift.multigrid.coarsening import Units, single
from parshift.multigrid.node_coarsening import NodeCoarsening
from parshift.multigrid.smoother import System

_GRIDS, _COLUMNS = (("square", 2000), ("cube", 160)), 8


def main() -> None:
    comm = MPI.COMM_WORLD

    def report(name: str, work: Callable[[], object], *operands: Floats) -> None:
        rate = comm.allreduce(sum(each.nbytes for each in operands)) / median_seconds(comm, work, 7)
        if comm.rank == 0:
            print(f"| {name} | {rate / 1e9:.1f} GB/s |")

    arrays = np.ones((3, 30_000_000))
    report("the sum of two arrays", partial(np.add, *arrays), arrays)
    for name, grid in _GRIDS:
        with discretize(name, grid, comm) as disc:
            pencil = disc.pencil
            block, product = np.ones((2, pencil.local_size, _COLUMNS))
            report(
                f"`{name}`: (A − σM) x", partial(pencil.apply, block, 1.0, product), block, product
            )
            smoother = NodeCoarsening(pencil, Units.of(pencil), 0.0).smoother
            x, rhs, defect = (single(block) for _ in range(3))
            system = System(x, rhs, np.zeros(_COLUMNS, np.float32), defect)
            work = partial(smoother.run, system, smoother.before(2, from_zero=False))
            report(f"`{name}`: two sweeps", work, x, x, rhs)


if __name__ == "__main__":
    main()
