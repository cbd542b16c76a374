"""Memory bandwidth, summed over ranks: `scripts/launch RANKS python -m benchmarks.bandwidth`."""

import time

import numpy as np
from mpi4py import MPI


def main() -> None:
    comm = MPI.COMM_WORLD
    first, second, result = np.ones((3, 30_000_000))
    times = []
    for _ in range(10):
        comm.Barrier()
        started = time.perf_counter()
        np.add(first, second, out=result)
        comm.Barrier()
        times.append(time.perf_counter() - started)
    if comm.rank == 0:
        print(f"{3 * result.nbytes * comm.size / np.median(times) / 1e9:.1f} GB/s")


if __name__ == "__main__":
    main()
