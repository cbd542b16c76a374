"""Memory bandwidth, summed over ranks: `scripts/launch RANKS python -m benchmarks.bandwidth`."""

import numpy as np
from mpi4py import MPI

from benchmarks.timing import median_seconds


def main() -> None:
    comm = MPI.COMM_WORLD
    first, second, result = np.ones((3, 30_000_000))
    seconds = median_seconds(comm, lambda: np.add(first, second, out=result), 10)
    if comm.rank == 0:
        print(f"{3 * result.nbytes * comm.size / seconds / 1e9:.1f} GB/s")


if __name__ == "__main__":
    main()
