"""The time to evaluate a mode at a million points: `python -m benchmarks.evaluation`."""

import time
from typing import Any

import numpy as np

import parshift

_POINTS = 1_000_000
_CASES: list[tuple[str, dict[str, Any]]] = [
    ("disk", {"accuracy": 1e-10}),
    ("lshape", {"accuracy": 1e-10}),
    ("stadium", {"grid": 257}),
    ("gww1", {"grid": 2000}),
    ("ball", {"accuracy": 1e-6}),
    ("ball", {"grid": 65}),
]


def main() -> None:
    print("| problem | first `evaluate` | `evaluate` | `gradient` |\n" + "| --- " * 4 + "|")
    for domain, keywords in _CASES:
        spectrum, random = parshift.solve(domain, lowest=4, **keywords), np.random.default_rng(0)
        points = np.transpose([random.uniform(x[0], x[-1], _POINTS) for x in spectrum.coordinates])
        cells = [f"`{domain}`, {keywords}"]
        for method in (spectrum.evaluate, spectrum.evaluate, spectrum.gradient):
            started = time.perf_counter()
            method(0, points)
            cells.append(f"{time.perf_counter() - started:.2f} s")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
