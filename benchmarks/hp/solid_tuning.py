"""Search for the settings with which NGSolve reaches each solid's accuracy soonest.

It goes on from the stored settings, and rewrites solid_tuning.json. The search knows the true
eigenvalues, as no user of NGSolve would.
"""

import argparse
import json
import math
import os
import random
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.arguments import positive
from benchmarks.hp import environment
from benchmarks.hp.tuning import neighbour
from benchmarks.solids.cases import CASES

PROGRAM = "solids.py"
_FILE = Path(__file__).with_suffix(".json")
_TIMEOUT = 600
_PRICE_OF_A_MISS = 0.25
"""A trial that misses the accuracy by a factor counts as slower by this power of it."""


class Settings(NamedTuple):
    order: int
    size: float
    """Of the largest elements."""
    shift: float
    band: int
    """The number of starting vectors of Lanczos."""
    tolerance: float
    """Of its squared relative residuals."""
    grading: float = 0.9
    """Netgen's limit on how fast the size changes."""
    safety: float = 1.0
    """Elements to a radius of curvature."""
    curved: int | None = None
    """What the degree of the geometry adds to the order, if it is curved."""
    finer: float = 1.0
    """The size in a dot or at an apex, over the largest."""
    layers: int = 0
    """Of hp refinement, at singular edges and vertices."""
    ratio: float = 0.2
    """Of the sizes of consecutive layers."""
    storeys: int = 1
    """The layers of prisms between a floor and a ceiling."""
    chart: int = 15
    outer_chart: int = 70
    """In degrees, how far the normals may turn within a chart of an STL surface, and around it."""


def _ranges(start: Settings) -> dict[str, list[Any]]:
    """Around these settings. They leave out what has no effect on the shape."""

    def around(value: float, factor: float) -> list[float]:
        return [float(f"{value * factor**k:.3g}") if k else value for k in range(-8, 9)]

    ranges: dict[str, list[Any]] = {
        "order": list(range(3, 14)),
        "size": around(start.size, 1.12),
        "shift": around(start.shift, 1.1),
        "band": list(range(1, 9)),
        "tolerance": around(start.tolerance, 3),
        "grading": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0],
    }
    if start.curved is not None:
        ranges |= {"curved": [-2, -1, 0, 1, 2], "safety": around(start.safety, 1.1)}
    if start.finer != 1:
        ranges["finer"] = around(start.finer, 1.15)
    if start.layers:
        ranges["storeys"] = [1, 2, 3]
        ranges |= {"layers": [1, 2, 3, 4], "ratio": around(start.ratio, 1.2)}
    return ranges


def tuned(name: str) -> Settings:
    return Settings(**_stored()[name]["settings"])


def request(name: str, settings: Settings, time_limit: float = 0) -> dict[str, Any]:
    """The limit is in CPU seconds, and 0 is none."""
    case = CASES[name]
    file = case.arguments()[0] if _is_stl(name) else None
    asked = {"shape": name, "file": file, "count": case.pairs, "time_limit": time_limit}
    return settings._asdict() | asked


def _is_stl(name: str) -> bool:
    return CASES[name].problem.endswith(".stl")


def _stored() -> dict[str, Any]:
    return json.loads(_FILE.read_text())


def _trial(name: str, settings: Settings, time_limit: float) -> dict[str, Any]:
    """With the CPU time of the solve, without start-up."""
    try:
        report = environment.answer(request(name, settings, time_limit), _TIMEOUT, PROGRAM)
    except subprocess.SubprocessError:
        return {"error": math.inf, "seconds": math.inf}
    known = CASES[name].known()
    rows = zip(report["eigenpairs"], known.eigenvalues, known.scales, strict=True)
    error = max(abs(row["eigenvalue"] - value) / scale for row, value, scale in rows)
    return {
        "settings": settings._asdict(),
        "unknowns": report["unknowns"],
        "error": float(f"{error:.2e}"),
        "seconds": round(report["seconds"], 3),
    }


def search(name: str, seconds: float) -> dict[str, Any]:
    """A random local search, which may pass through settings that narrowly miss the accuracy."""

    def miss(trial: dict[str, Any]) -> float:
        return max(trial["error"] / CASES[name].accuracy, 1)

    def cost(trial: dict[str, Any]) -> float:
        return trial["seconds"] * (1 if miss(trial) == 1 else 1.3 * miss(trial) ** _PRICE_OF_A_MISS)

    def spent() -> float:
        return os.times().children_user + os.times().children_system

    settings, earlier, end = tuned(name), _stored()[name]["trials"], spent() + seconds
    ranges, draw = _ranges(settings), random.Random(earlier)
    if _is_stl(name):
        del ranges["safety"]
        ranges |= {"chart": list(range(5, 45, 5)), "outer_chart": list(range(40, 85, 5))}
    trials = {settings: _trial(name, settings, 0)}
    while spent() < end:
        best = min(trials, key=lambda each: cost(trials[each]))
        if (candidate := neighbour(best, ranges, draw)) not in trials:
            trials[candidate] = _trial(name, candidate, min(cost(trials[best]), seconds))
    # If all miss, the closest is kept, from which another search can go on.
    kept = min(trials.values(), key=lambda trial: (miss(trial), trial["seconds"]))
    if math.isinf(kept["seconds"]):
        raise SystemExit(f"NGSolve failed on {name} with all the settings that were tried")
    return kept | {"trials": earlier + len(trials)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.hp.solid_tuning", description=__doc__)
    parser.add_argument("names", nargs="+", choices=CASES)
    parser.add_argument("--seconds", type=positive, default=60, help="of CPU for each (default 60)")
    args = parser.parse_args()
    for name in args.names:
        best = search(name, args.seconds)
        print(f"{name}: {best}", flush=True)
        lines = (f'"{key}": {json.dumps(each)}' for key, each in (_stored() | {name: best}).items())
        _FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
