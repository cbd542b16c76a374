"""Compare multigrid with the certified direct answer on random shapes, wells, walls and shifts.

A case is well resolved if its grid has 25 nodes or more in the shortest local wavelength.
Run it alone or under mpirun. The exit status is 1 if any answer differs, or a solver fails.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import numpy as np
from mpi4py import MPI

import parshift
from benchmarks import stress_walls
from benchmarks.stress_problems import Sampler, coefficients, hard_problem, shape
from parshift.stencil.scheme import FiniteDifferences

_GOOD = ("agreed", "fell back", "agreed, well resolved", "fell back, well resolved")
_DIRICHLET, _HARD = "dirichlet", "hard"
_AMPLE_NODES_PER_WAVELENGTH = 25


def compare(seed: int, walls: str = _DIRICHLET) -> str:
    """How one case ended: one of `_GOOD`, or a description of what went wrong."""
    draw = Sampler(seed)
    problem = _problem(draw, walls)
    try:
        outcome = _outcome(draw, problem | {"eigenfunctions": False})
    except (parshift.InputError, parshift.ConvergenceError) as error:
        outcome = f"FAILED with {error!r}"
    return outcome if outcome in _GOOD else f"seed {seed}, {walls}, {problem}: {outcome}"


def _problem(draw: Sampler, walls: str) -> dict[str, Any]:
    if walls == _DIRICHLET:
        return shape(draw) | coefficients(draw)
    return hard_problem(draw) if walls == _HARD else stress_walls.problem(draw, walls)


def _outcome(draw: Sampler, problem: dict[str, Any]) -> str:
    most = draw.pick(3, 8, 8, 20)
    truth = parshift.solve(**problem, lowest=most + 5, solver="direct")
    values = truth.eigenvalues
    first, last = sorted(map(int, draw.random.integers(most, size=2)))
    inner = float(draw.random.uniform(values[0], values[most - 1]))
    selection: dict[str, Any] = draw.pick(
        {"lowest": last + 1},
        {"index": (first + 1, last + 1)},
        {"between": (values[first], values[last])},
        {"shift": inner, "count": draw.pick(1, 1, 3)},
        {"shift": values[last]},
    )
    exact = parshift.solve(**problem, **selection, solver="direct")
    fast = parshift.solve(**problem, **selection, solver="multigrid")
    # A value near zero is measured against the mean gap.
    gap = (values[-1] - values[0]) / (len(values) - 1)
    expected = values[exact.indices - 1]
    slack = np.where(np.abs(expected) < 1e-2 * gap, 1e-9 * gap, 1e-10) + 1e-9 * np.abs(expected)
    if (
        exact.certified
        and np.array_equal(fast.indices, exact.indices)
        and np.array_equal(fast.multiplicities, exact.multiplicities)
        and (np.abs(fast.eigenvalues - expected) <= slack).all()
    ):
        outcome = "agreed" if fast.solver == "multigrid" else "fell back"
        return outcome + ", well resolved" * _is_well_resolved(fast, fast.eigenvalues[-1])
    return f"DIFFERS at {selection}\n{exact}\n{fast}"


def _is_well_resolved(spectrum: parshift.Spectrum, value: float) -> bool:
    with FiniteDifferences(spectrum._problem, spectrum._lattice, MPI.COMM_WORLD) as disc:
        spacing = disc.pencil.resolving_spacing(value, _AMPLE_NODES_PER_WAVELENGTH)
        return max(disc.lattice.spacing) <= spacing


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stress", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("last", type=int, help="the last seed")
    parser.add_argument(
        "--walls",
        nargs="*",
        choices=[_DIRICHLET, _HARD, *stress_walls.TYPES],
        help="types for the seeds to take in turn; alone, all but dirichlet, which is the "
        "default, and hard, which is Dirichlet walls with hard shapes and coefficients",
    )
    return parser.parse_args()


def main() -> int:
    args = parse_arguments()
    types = [_DIRICHLET] if args.walls is None else args.walls or stress_walls.TYPES
    counts: dict[tuple[str, int], Counter[str]] = {}
    is_root = MPI.COMM_WORLD.rank == 0
    for seed in range(args.first, args.last + 1):
        walls = types[seed % len(types)]
        outcome, dim = compare(seed, walls), stress_walls.dimension(_problem(Sampler(seed), walls))
        counts.setdefault((walls, dim), Counter())[outcome if outcome in _GOOD else "wrong"] += 1
        if is_root and outcome not in _GOOD:
            print(f"{outcome}\nto repeat: {seed} {seed} --walls {walls}\n", flush=True)
    total = sum(counts.values(), Counter[str]())
    rows = {f"{walls}, {dim}D": counts[walls, dim] for walls, dim in sorted(counts)}
    if is_root:
        print(f"| walls | {' | '.join(_GOOD)} | differed or failed |\n{'| --- ' * 6}|")
        for name, each in (rows | {"**all**": total}).items():
            print(f"| {name} | {' | '.join(str(each[key]) for key in (*_GOOD, 'wrong'))} |")
    return 1 if total["wrong"] else 0


if __name__ == "__main__":
    sys.exit(main())
