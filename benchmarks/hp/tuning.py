"""The settings with which NGSolve reaches the benchmark's accuracy soonest.

`.venv/bin/python -m benchmarks.hp.tuning [SHAPE ...]` searches on from the stored settings, and
rewrites tuning.json. The search knows the true eigenvalues, as no user of NGSolve would.
"""

import json
import math
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.calibration import exact, published
from benchmarks.calibration.published import Known
from benchmarks.hp import environment, references
from benchmarks.hp.boundaries import BOUNDARIES
from benchmarks.hp.request import Settings, request

ACCURACY, COUNT = 1e-9, 10
SHAPES = ("notched", "gww1", "stadium", "lshape", "disk")
_FILE = Path(__file__).with_suffix(".json")
_START = Settings(10, 0.35, 9.5, slope=0.7, shift=0.7, tolerance=1e-10)
_CHOICES: dict[str, list[Any]] = {
    "order": list(range(5, 19)),
    "size": [0.15, 0.2, 0.25, 0.3, 0.35, 0.45, 0.6, 0.8, 1.2],
    "digits": [0, 1.5, 3, 4.5, 6, 7, 7.5, 8, 8.5, 9, 9.5, 10, 11],
    "ratio": [0.1, 0.125, 0.15, 0.175, 0.2, 0.25, 0.3, 0.35],
    "slope": [0, 0.4, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1],
    "grading": [0.3, 0.5, 0.7, 0.9],
    "shift": [0, 0.5, 0.6, 0.7, 0.8, 0.9],
    "band": [1, 2],
    "tolerance": [1e-11, 1e-10, 1e-9, 1e-8],
}
_TRIALS, _REPEATS = 100, 3
_TIMEOUT = 60


def known(shape: str) -> Known:
    given = {"gww1": published.DRUM, "lshape": published.LSHAPE, "disk": exact.lowest(exact.disk())}
    return given.get(shape) or references.known(shape)


def tuned(shape: str) -> Settings:
    return Settings(**_stored()[shape]["settings"])


def _stored() -> dict[str, Any]:
    return json.loads(_FILE.read_text()) if _FILE.exists() else {}


def _measure(shape: str, settings: Settings, to_beat: float) -> dict[str, Any]:
    """The least CPU time of a few solves, without start-up; infinite if the answer is wrong."""
    times = []
    for _ in range(_REPEATS):
        try:
            report = environment.answer(request(BOUNDARIES[shape], settings, COUNT), _TIMEOUT)
        except subprocess.SubprocessError:
            return {"seconds": math.inf}
        pairs = zip(report["eigenpairs"], known(shape).eigenvalues, strict=True)
        error = max(abs(row["eigenvalue"] / value - 1) for row, value in pairs)
        times.append(report["seconds"] if error <= ACCURACY else math.inf)
        if min(times) >= 1.1 * to_beat:
            break
    return {
        "settings": settings._asdict(),
        "unknowns": report["unknowns"],
        "error": float(f"{error:.1e}"),
        "seconds": round(min(times), 4),
    }


def neighbour(settings: Any, ranges: dict[str, list[Any]], draw: random.Random) -> Any:
    """Moving several settings at once lets one make up for the accuracy that another loses."""
    changes = {}
    for name in draw.sample(list(ranges), draw.randint(1, 3)):
        choices = ranges[name]
        at = choices.index(getattr(settings, name)) + draw.choice((-2, -1, -1, 1, 1, 2))
        changes[name] = choices[min(max(at, 0), len(choices) - 1)]
    return settings._replace(**changes)


def search(shape: str) -> dict[str, Any]:
    """A random local search. Each run tries other neighbours than the last did."""
    stored = _stored().get(shape)
    settings, earlier = (tuned(shape), stored["trials"]) if stored else (_START, 0)
    best, tried, draw = _measure(shape, settings, math.inf), {settings}, random.Random(earlier)
    while len(tried) < _TRIALS:
        if (candidate := neighbour(settings, _CHOICES, draw)) not in tried:
            tried.add(candidate)
            result = _measure(shape, candidate, best["seconds"])
            if result["seconds"] < best["seconds"]:
                settings, best = candidate, result
    if math.isinf(best["seconds"]):
        raise SystemExit(f"no settings reached {ACCURACY:g} on {shape}")
    return best | {"trials": earlier + _TRIALS}


def main(shapes: list[str]) -> None:
    if not set(shapes) <= set(SHAPES):
        raise SystemExit(f"choose from {', '.join(SHAPES)}")
    for shape in shapes or SHAPES:
        best = search(shape)
        print(f"{shape}: {best}", flush=True)
        _FILE.write_text(json.dumps(_stored() | {shape: best}, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
