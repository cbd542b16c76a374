"""Time `solve --accuracy` on rough outlines, to show how the cost grows with the vertices.

scripts/launch 1 .venv/bin/python -m benchmarks.outlines [VERTICES ...]
"""

import statistics
import sys
import time

import numpy as np

import parshift
from parshift.arrays import Floats

_COUNT, _ACCURACY, _REPEATS = 10, 1e-6, 3


def coast(count: int, seed: int = 0) -> Floats:
    """Its radius is a random Fourier series, so it is rough on every scale, as a map's is."""
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.6, count)) / count
    waves = np.arange(2, count // 2)
    sizes, phases = random.normal(size=len(waves)), random.uniform(0, 7, len(waves))
    radii = 1 + np.cos(waves * angles[:, None] + phases) @ (0.25 * sizes * waves**-1.2)
    return np.asarray(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


def main(counts: list[int]) -> None:
    print("| vertices | unknowns | widest bar | solve alone |\n| --- | --- | --- | --- |")
    for count in counts:
        shape, times = parshift.Polygon(coast(count)), []
        for _ in range(_REPEATS):
            started = time.perf_counter()
            result = parshift.solve(shape, lowest=_COUNT, accuracy=_ACCURACY)
            times.append(time.perf_counter() - started)
        assert result.errors is not None
        bar, seconds = np.max(result.errors / result.eigenvalues), statistics.median(times)
        print(f"| {count} | {result.unknowns:,} | {bar:.0e} | {seconds:.2f} s |", flush=True)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [50, 500])
