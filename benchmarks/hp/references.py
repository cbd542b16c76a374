"""Reference eigenvalues from NGSolve, where none are published.

`.venv/bin/python -m benchmarks.hp.references [NAME ...]` computes them again, all by default, and
rewrites references.json. Each domain is solved twice, with different meshes, degrees and depths of
grading, and a third time if the two differ by more than 2e-12. The last values are kept, and their
precision is the largest relative difference from those before. The eigenvalue 0 of a Neumann
problem is stored as exactly that.
"""

import functools
import itertools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.calibration.published import Known
from benchmarks.hp import environment, random_polygons, walls
from benchmarks.hp.boundaries import BOUNDARIES
from benchmarks.hp.request import Boundary, Settings, request
from benchmarks.shapes import NEUMANN

_FILE = Path(__file__).with_suffix(".json")
_FOR_TEN = (
    Settings(order=12, size=0.2, digits=12.5, ratio=0.33, slope=0.75, grading=0.6),
    Settings(order=14, size=0.17, digits=13.5, ratio=0.3, slope=0.7, grading=0.5),
    Settings(order=16, size=0.15, digits=14, ratio=0.33, slope=0.7, grading=0.4),
)
_FOR_A_THOUSAND = (
    Settings(order=13, size=0.1, digits=4, ratio=0.3, band=1, tolerance=1e-12),
    Settings(order=15, size=0.11, digits=6, ratio=0.25, band=1, tolerance=1e-12),
)
_AGREEMENT = 2e-12
_ROUNDING = 2e-13
"""No better precision is claimed, however well the two solves agree."""
_CORNER_SHARE = 0.05
"""A corner's relative error over its h^(2s). Up to 0.04 was seen when layers were left out."""
_PAIRS_PER_SHIFT = 50
_TIMEOUT = 600


def known(name: str) -> Known:
    entry = _stored()[name]
    return Known(entry["eigenvalues"], entry["precision"])


def polygons() -> dict[str, list[list[float]]]:
    """The stored vertices of the random polygons, which do not depend on numpy's generators."""
    return {name: entry["vertices"] for name, entry in _stored().items() if "vertices" in entry}


@functools.cache
def _stored() -> dict[str, Any]:
    return json.loads(_FILE.read_text())["domains"] if _FILE.exists() else {}


def _values(asked: dict[str, Any]) -> list[float]:
    return [row["eigenvalue"] for row in environment.answer(asked, _TIMEOUT)["eigenpairs"]]


def _lowest(boundary: Boundary, settings: Settings, count: int = 10) -> list[float]:
    asked = request(boundary, settings, count)
    values = _values(asked)
    if values[0] <= asked["shift"]:
        raise SystemExit(f"the shift {asked['shift']} is not below the spectrum")
    return values


def _lowest_thousand(boundary: Boundary, settings: Settings) -> list[float]:
    """From overlapping windows. Each holds every eigenvalue between its first and its last."""
    asked = request(boundary, settings, _PAIRS_PER_SHIFT)
    values = _values(asked)
    while len(values) < 1000:
        reach = values[-1] - values[-_PAIRS_PER_SHIFT // 3]
        window = np.array(_values(asked | {"shift": values[-1] + reach}))
        last = int(np.argmin(np.abs(window - values[-1])))
        if abs(window[last] / values[-1] - 1) > 1e-9:
            raise SystemExit(f"the windows do not overlap at {values[-1]}")
        values += window[last + 1 :].tolist()
    return values[:1000]


def _entry(
    boundary: Boundary,
    solve: Callable[[Boundary, Settings], list[float]] = _lowest,
    settings: tuple[Settings, ...] = _FOR_TEN,
) -> dict[str, Any]:
    for coarse, fine in itertools.pairwise(np.array(solve(boundary, each)) for each in settings):
        if boundary.alphas and set(boundary.alphas) == {NEUMANN}:
            coarse[0], fine[0] = fine[0], 0.0  # The finer solve's error then counts in full.
        differences = np.abs(coarse - fine) / Known(fine.tolist()).scales
        # The factor allows for rounding the precision to two digits.
        precision = max(1.1 * float(differences.max()), _ROUNDING)
        if precision <= _AGREEMENT:
            break
    # Every solve stops at about the same smallest layer, so their differences hide its error.
    precision = max(precision, _CORNER_SHARE * request(boundary, settings[1], 1)["unresolved"])
    decimals = 2 - int(np.log10(precision))
    return {
        "precision": float(f"{precision:.1e}"),
        "eigenvalues": [float(f"{value:.{decimals}e}") for value in fine],
    }


def _polygon_entry(vertices: Any) -> dict[str, Any]:
    return _entry(Boundary(vertices)) | {"vertices": vertices.tolist()}


def _split_entry(split: walls.Split) -> dict[str, Any]:
    return _entry(split.boundary(polygons()[split.polygon]))


def _recipes() -> dict[str, Callable[[], dict[str, Any]]]:
    recipes: dict[str, Callable[[], dict[str, Any]]] = {
        name: functools.partial(_entry, BOUNDARIES[name]) for name in ("notched", "stadium")
    }
    for seed in range(random_polygons.COUNT):
        family, vertices = random_polygons.polygon(seed)
        recipes[f"random-{seed:02}-{family}"] = functools.partial(_polygon_entry, vertices)
    quarter = BOUNDARIES["quarter-stadium"]
    recipes["quarter-stadium"] = lambda: _entry(quarter, _lowest_thousand, _FOR_A_THOUSAND)
    recipes |= {name: functools.partial(_entry, each) for name, each in walls.NAMED.items()}
    rigid, thirty = walls.NAMED["lshape-neumann"], functools.partial(_lowest, count=30)
    recipes["lshape-neumann-30"] = lambda: _entry(rigid, thirty)
    recipes |= {name: functools.partial(_split_entry, each) for name, each in walls.SPLITS.items()}
    return recipes


def _write(domains: dict[str, Any]) -> None:
    """One line for each domain."""
    header = {
        "command": ".venv/bin/python -m benchmarks.hp.references",
        "source": environment.REQUIREMENT,
    }
    lines = ",\n".join(
        f'"{name}": {json.dumps(entry, separators=(",", ":"))}' for name, entry in domains.items()
    )
    _FILE.write_text(f'{json.dumps(header)[:-1]}, "domains": {{\n{lines}\n}}}}\n')


def main(names: list[str]) -> None:
    recipes, domains = _recipes(), dict(_stored())
    if unknown := set(names) - set(recipes):
        raise SystemExit(f"unknown: {', '.join(unknown)}; choose from {', '.join(recipes)}")
    for name in names or recipes:
        domains[name] = recipes[name]()
        print(f"{name}: precision {domains[name]['precision']:.1e}", flush=True)
        _write({each: domains[each] for each in recipes if each in domains})


if __name__ == "__main__":
    main(sys.argv[1:])
