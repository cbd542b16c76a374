"""From the points and their links to the result of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parshift.arrays import NDArray
from parshift.results.table import finite_or_none
from parshift.storage.layout import lattice_of_grid
from parshift.studies.sweeps.branches import labels_along, slope_order
from parshift.studies.sweeps.runs import Findings, SweepRequest

_MOST_WARNINGS = 10
_DERIVED = ("derivatives", "derivative_errors")


def sweep_members(request: SweepRequest, found: Findings) -> dict[str, Any]:
    """The arguments that make a `Sweep`. At least one point must have been solved."""
    solved, count = sorted(found.points), len(request.values)
    records = {at: found.points[at].record for at in solved}
    first, width = records[solved[0]], max(len(each["indices"]) for each in records.values())

    def table(rows: dict[int, NDArray[Any]], missing: float) -> NDArray[Any]:
        whole = np.full((count, width), missing)
        for at, row in rows.items():
            whole[at, : len(row)] = row
        return whole

    def column(name: str, missing: float = np.nan) -> NDArray[Any] | None:
        rows = {at: record[name] for at, record in records.items() if name in record}
        return table(rows, missing) if rows else None

    points = [found.points[at] for at in solved]
    labels = list(labels_along(points[0].edges, (found.links[at].steps for at in solved[1:])))
    numbers: dict[int, int] = {}  # From 1, in the order in which the branches are first shown.
    branches = {}
    for number, (at, point) in enumerate(zip(solved, points, strict=True)):
        shown = slice(point.first, point.first + len(point.record["indices"]))
        own = labels[number][shown].tolist()
        branches[at] = np.array([numbers.setdefault(label, len(numbers) + 1) for label in own])
        if "derivatives" in point.record:
            order = slope_order(points, labels, number)[shown]
            records[at] = point.record | {name: point.record[name][order] for name in _DERIVED}
    grid_errors = [record.get("grid_error", np.inf) for record in records.values()]
    return {
        "parameter": request.name,
        "values": np.array(request.values, dtype=np.float64),
        **{name: column(name) for name in ("eigenvalues", "errors")},
        **{name: column(name) for name in _DERIVED},
        "indices": column("indices", 0),
        "m": column("m", 0),
        "branches": table(branches, 0),
        "certified": np.array([at in records and records[at]["certified"] for at in range(count)]),
        "failures": [str(found.failures.get(at, "")) for at in range(count)],
        "warnings": _warnings(request, found),
        "unknowns": int(first["unknowns"]),
        "_lattice": lattice_of_grid(first["grid"]),
        "_grid_error": finite_or_none(max(grid_errors)),
    }


def _warnings(request: SweepRequest, found: Findings) -> list[str]:
    places: dict[str, list[int]] = {}
    unclear = "the modes change too abruptly to be followed, so the branches may be mislabelled"
    for at, point in sorted(found.points.items()):
        is_clear = at not in found.links or found.links[at].is_clear
        for text in [unclear] * (not is_clear) + list(point.record["warnings"]):
            places.setdefault(text, []).append(at)
    texts = [
        text if len(at) == len(found.points) else f"at {_named(request, at)}, {text}"
        for text, at in places.items()
    ]
    left = len(texts) - _MOST_WARNINGS
    return texts[:_MOST_WARNINGS] + [f"{left} more warnings are left out"] * (left > 0)


def _named(request: SweepRequest, positions: Sequence[int]) -> str:
    more = f" and {len(positions) - 3} more" if len(positions) > 3 else ""
    return (
        f"{request.name} = {', '.join(f'{request.values[at]:.6g}' for at in positions[:3])}{more}"
    )
