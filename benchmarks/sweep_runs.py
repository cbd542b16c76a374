"""The loops that `sweeps.py` times. `python -m benchmarks.sweep_runs NAME` runs one of them.

It prints all the eigenvalues as `parshift solve --json` does, with the time of the loop alone: a
short run of it comes first, so that every import is done. On one rank that is CPU time.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

import parshift
from benchmarks.sweeps import BANDS, CORNERS, DENSITY, POINTS, RADIUS
from parshift.arrays import Floats

_WIDTHS = np.linspace(1, 2, 31)
_ELLIPSE: dict[str, Any] = {"lowest": 8, "accuracy": 1e-8}
_NODES, _SIDE, _COUPLING, _MIXING, _STEPS = 129, 12.0, 50.0, 0.1, 20


def ellipse_cold(is_short: bool) -> Floats:
    widths = _WIDTHS[: 2 if is_short else None]
    return np.array([parshift.solve(f"ellipse:{a},1/{a}", **_ELLIPSE).eigenvalues for a in widths])


def ellipse_sweep(is_short: bool) -> Floats:
    widths = _WIDTHS[: 2 if is_short else None]
    return parshift.sweep("ellipse:a,1/a", vary={"a": widths}, **_ELLIPSE).eigenvalues


def rods_sweep(is_short: bool) -> Floats:
    return parshift.sweep(
        "square",
        periodic="x,y",
        density=f"where(hypot(x-0.5,y-0.5)<{RADIUS},{DENSITY},1)",
        path=[[1, 0], [1.1, 0]] if is_short else CORNERS,
        points=2 if is_short else POINTS,
        lowest=BANDS,
        accuracy=1e-6,
    ).eigenvalues


def _condensate(
    ground_state: Callable[[Floats], tuple[float, Floats]], steps: int
) -> Iterator[float]:
    """Steps of the Gross-Pitaevskii equation in a harmonic trap, with the density mixed."""
    x = np.linspace(-_SIDE / 2, _SIDE / 2, _NODES)
    trap = x[:, None] ** 2 + x**2
    density = np.exp(-trap / 4) / (4 * np.pi)
    for _ in range(steps):
        value, mode = ground_state(trap + _COUPLING * density)
        density += _MIXING * (mode**2 - density)
        yield value


def condensate_parshift(is_short: bool) -> Floats:
    last = None

    def ground_state(potential: Floats) -> tuple[float, Floats]:
        nonlocal last
        square = f"box:{_SIDE},{_SIDE}"
        last = parshift.solve(square, grid=_NODES, potential=potential, lowest=1, start=last)
        return last.eigenvalues[0], last.eigenfunction(0)

    return np.array(list(_condensate(ground_state, 2 if is_short else _STEPS)))


def condensate_scipy(is_short: bool) -> Floats:
    """It too starts from the last mode, and stops at the same residual."""
    from scipy import sparse
    from scipy.sparse.linalg import eigsh

    inner, spacing, last = _NODES - 2, _SIDE / (_NODES - 1), None
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (inner, inner)) / spacing**2

    def ground_state(potential: Floats) -> tuple[float, Floats]:
        nonlocal last
        matrix = sparse.kronsum(line, line) + sparse.diags(potential[1:-1, 1:-1].ravel())
        values, last = eigsh(matrix.tocsc(), 1, sigma=0, v0=last, tol=1e-6)
        return values[0], np.pad(last.reshape(inner, inner), 1) / spacing

    return np.array(list(_condensate(ground_state, 2 if is_short else _STEPS)))


def main(name: str) -> None:
    loops = ellipse_cold, ellipse_sweep, rods_sweep, condensate_parshift, condensate_scipy
    loop, comm = {each.__name__: each for each in loops}[name], MPI.COMM_WORLD
    clock = time.process_time if comm.size == 1 else time.perf_counter
    loop(True)
    comm.Barrier()
    started = clock()
    pairs = [{"eigenvalue": value} for value in loop(False).ravel().tolist()]
    if comm.rank == 0:
        print(json.dumps({"seconds": clock() - started, "eigenpairs": pairs}))


if __name__ == "__main__":
    main(sys.argv[1])
