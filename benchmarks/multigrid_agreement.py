"""Compare the splines' multigrid with the certified direct answer on small random problems.

On a given grid the two must have the same indices and multiplicities, and values within 1e-8. With
an accuracy, each picks its own spaces, and the values must agree within their bars. Run it alone or
under mpirun. The exit status is 1 if any answer differs, or a solver fails.
"""

import argparse
import sys
import time
from collections import Counter
from typing import Any

import numpy as np
from mpi4py import MPI

import parshift
from benchmarks import shapes, stress_walls
from benchmarks.attempts import Call, Outline, outline
from benchmarks.stress_problems import Sampler, coefficients, shape

_FAMILIES = ("dirichlet", "slits", "interfaces", "wells", *stress_walls.TYPES)
_AGREED, _FELL_BACK, _WRONG = _OUTCOMES = ("agreed by multigrid", "fell back", "differed or failed")
_SAME = 1e-8
_CLEAR_GAP = 1e-2
"""A selection ends only in a gap of this share of the mean gap, or more."""
_EFFORT = 0.005
"""Little, so that a hard problem soon gives up, with the bars that it has."""


def problem(seed: int) -> dict[str, Any]:
    """The keywords of `solve`, without a selection. Every third asks for an accuracy."""
    draw = Sampler(seed)
    drawn = _drawn(draw, _FAMILIES[seed % len(_FAMILIES)])
    solid = stress_walls.dimension(drawn) == 3
    drawn = {key: value for key, value in drawn.items() if key != "grid" and value is not None}
    if seed % 3 == 2:
        accuracy = draw.pick(3e-2, 3e-3) if solid else draw.pick(1e-3, 1e-5, 1e-7)
        return drawn | {"accuracy": accuracy, "effort": _EFFORT}
    order = draw.pick(4, 4, 6, 6, 8, 10) if solid else draw.pick(4, 6, 8, 10)
    grid = draw(19, 23) - order if solid else draw(45, 75)
    return drawn | {"order": order, "grid": int(grid)}


def _drawn(draw: Sampler, family: str) -> dict[str, Any]:
    if family in stress_walls.TYPES:
        return stress_walls.problem(draw, family)
    if family == "dirichlet":
        return shape(draw) | coefficients(draw)
    solid = draw(0, 1) < 0.3
    walls = draw.pick({}, {}, {"neumann": "all"}, {"robin": draw(0.5, 5)})
    if family == "slits":
        return _slit(draw, solid) | walls
    domain = draw.pick("ball", "fichera") if solid else draw.pick("disk", "lshape", "polygon:5")
    away = f"hypot({', '.join(f'{x} + {draw(0.1, 0.4)}' for x in 'xyz'[: 2 + solid])})"
    inside = draw.pick(f"{away} < {draw(0.2, 0.45)}", f"abs(x + {draw(-1, 1)}*y + 0.3) < 0.15")
    if family == "interfaces":
        contrast = f"where({inside}, {10 ** draw(-2, 4):.3g}, 1)"
        varied = draw.pick(
            {"diffusion": contrast}, dict.fromkeys(("diffusion", "density"), contrast)
        )
    else:
        well = draw.pick(f"({inside})", f"exp(-({away}/{draw(0.15, 0.3)})^2)")
        varied = {"potential": f"-{draw(30, 150 if solid else 900)}*{well}"}
    return {"domain": domain} | varied | walls


def _slit(draw: Sampler, solid: bool) -> dict[str, Any]:
    if solid:
        cut = f"y != {draw(-0.5, 0.5)}*x or x < {draw(-0.3, 0.3)}"
        return {"domain": f"r < 1 and ({cut})", "box": "-1:1,-1:1,-1:1"}
    ends = [(draw(-0.8, -0.1), draw(-0.8, 0.8)), (draw.pick(1, draw(0.1, 0.8)), draw(-0.8, 0.8))]
    return {"domain": outline(shapes.SLIT_SQUARE, [ends])}


def _selection(draw: Sampler, truth: parshift.Spectrum) -> tuple[dict[str, Any], range]:
    """Its keywords, and the indices that it must return."""
    values, gaps = truth.eigenvalues, np.diff(truth.eigenvalues)
    margin = _CLEAR_GAP * gaps.mean() + 4 * (_bars(truth)[1:] + _bars(truth)[:-1])
    # How many eigenvalues lie below each clear gap.
    counts = [0, *(np.flatnonzero(gaps > margin) + 1).tolist()]
    kind = draw.pick("lowest", "index", "between", "shift", "hit")
    if kind in ("lowest", "index") or len(counts) == 1:
        first, last = sorted(draw.random.integers(1, len(values) - 2, 2).tolist())
        if kind == "index":
            return {"index": (first, last)}, range(first, last + 1)
        return {"lowest": last}, range(1, last + 1)
    start, end = sorted(draw.random.choice(len(counts), 2, replace=False).tolist())
    below, last = counts[start], counts[start + 1 if kind == "hit" else end]
    indices = range(below + 1, last + 1)
    if kind == "between":
        low = values[below] - (gaps[below - 1] if below else gaps.mean()) / 2
        return {"between": (float(low), float(values[last] - gaps[last - 1] / 2))}, indices
    # A hit on a simple eigenvalue makes the shifted matrix singular.
    middle = float(values[below] + values[last - 1]) / 2
    return {"shift": middle, "count": len(indices)}, indices


def _bars(spectrum: parshift.Spectrum) -> Any:
    return np.zeros(len(spectrum.eigenvalues)) if spectrum.errors is None else spectrum.errors


def _solve(call: Call) -> parshift.Spectrum:
    """A result that falls short of its accuracy still has bars that must hold."""
    domain = call.domain.build() if isinstance(call.domain, Outline) else call.domain
    try:
        return parshift.solve(domain, **call.keywords, eigenfunctions=False)
    except parshift.ConvergenceError as error:
        if error.result is None or "accuracy" not in call.keywords:
            raise
        return error.result


def _agree(truth: parshift.Spectrum, fast: parshift.Spectrum, indices: range) -> bool:
    if fast.indices.tolist() != list(indices):
        return False
    rows, values = fast.indices - 1, truth.eigenvalues
    # A value near zero is measured against the mean gap.
    slack = _SAME * np.maximum(np.abs(values[rows]), np.diff(values).mean())
    if fast.errors is not None:
        slack = fast.errors + _bars(truth)[rows]
    elif not np.array_equal(fast.multiplicities, truth.multiplicities[rows]):
        return False
    return bool((np.abs(fast.eigenvalues - values[rows]) <= slack).all())


def compare(seed: int) -> str:
    """How one case ended: agreed, fell back, or a description of what went wrong."""
    keywords, draw = problem(seed), Sampler(seed + 1)
    domain, count = keywords.pop("domain"), draw.pick(6, 6, 9, 14)
    call = Call(domain, keywords | {"lowest": count, "solver": "direct", "certify": True})
    try:
        truth = _solve(call)
        selection, indices = _selection(draw, truth)
        call = Call(domain, keywords | selection | {"solver": "multigrid"})
        fast = _solve(call)
    except (parshift.InputError, parshift.ConvergenceError) as error:
        return f"FAILED with {error!r}\n{call}"
    if not (truth.certified and _agree(truth, fast, indices)):
        return f"DIFFERS from indices {indices[0]} to {indices[-1]} of\n{truth}\n{call}\n{fast}"
    return _AGREED if fast.solver == "multigrid" else _FELL_BACK


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.multigrid_agreement", description=__doc__
    )
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("last", type=int, help="the last seed")
    parser.add_argument("--each", action="store_true", help="print a line for every seed")
    args = parser.parse_args()
    counts: dict[str, Counter[str]] = {}
    is_root = MPI.COMM_WORLD.rank == 0
    for seed in range(args.first, args.last + 1):
        drawn, started = problem(seed), time.process_time()
        kind = f"{stress_walls.dimension(drawn)}D, {'grid' if 'grid' in drawn else 'accuracy'}"
        outcome = compare(seed)
        counts.setdefault(kind, Counter())[outcome if outcome in _OUTCOMES else _WRONG] += 1
        if is_root and (args.each or outcome not in _OUTCOMES):
            family, seconds = _FAMILIES[seed % len(_FAMILIES)], time.process_time() - started
            print(f"seed {seed} ({family}, {kind}, {seconds:.1f} s): {outcome}", flush=True)
    total = sum(counts.values(), Counter[str]())
    if is_root:
        print(f"| problems | {' | '.join(_OUTCOMES)} |\n{'| --- ' * 4}|")
        for name, each in [*sorted(counts.items()), ("**all**", total)]:
            print(f"| {name} | {' | '.join(str(each[key]) for key in _OUTCOMES)} |")
    return 1 if total[_WRONG] else 0


if __name__ == "__main__":
    sys.exit(main())
