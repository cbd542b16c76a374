"""Time a complex problem beside its real twin: the same request without the field or the phase."""

import shlex
import statistics
from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.contest import progress
from benchmarks.measure import Run, measure

_HEADINGS = ["case", "with", "real", "unknowns", "complex", "unknowns", "solver", "ratio", "range"]


class Case(NamedTuple):
    arguments: str
    flags: str
    """Those that make it complex."""


CASES = {
    "lshape-field": Case("lshape --lowest 10 --accuracy 1e-9", "--magnetic 10"),
    "disk-field": Case("disk --lowest 100 --accuracy 1e-8", "--magnetic 10"),
    "rods-bloch": Case(
        "square --periodic x,y --density where(hypot(x-0.5,y-0.5)<0.2,8.9,1) --lowest 10 "
        "--accuracy 1e-9",
        "--bloch [1,0.5]",
    ),
    "stadium-direct": Case(
        "stadium --order 6 --grid 201 --lowest 10 --solver direct", "--magnetic 5"
    ),
    "stadium-multigrid": Case(
        "stadium --order 6 --grid 201 --lowest 10 --solver multigrid", "--magnetic 5"
    ),
    "ball-field": Case("ball --lowest 10 --accuracy 1e-6", "--magnetic [0,0,3]"),
    "cube-bloch": Case(
        "cube --periodic x,y,z --potential 20*cos(2*pi*x)*cos(2*pi*y)*cos(2*pi*z) --lowest 7 "
        "--accuracy 1e-6",
        "--bloch [1,0.5,0.2]",
    ),
}


@dataclass(frozen=True)
class Twins:
    case: str
    real: list[Run]
    complex: list[Run]

    @property
    def failed(self) -> bool:
        return any(each.error for each in self.real + self.complex)

    @property
    def ratios(self) -> list[float]:
        return [b.seconds / a.seconds for a, b in zip(self.real, self.complex, strict=True)]


def run(name: str, *, repeats: int, timeout: float) -> Twins:
    """On one core. The two take turns, so that a change of load touches both runs of a pair."""
    case, twins = CASES[name], Twins(name, [], [])
    for _ in range(repeats):
        for kind, runs, flags in (("real", twins.real, ""), ("complex", twins.complex, case.flags)):
            words = shlex.split(f"solve {case.arguments} {flags} --json")
            runs.append(measure("parshift", words, ranks=1, timeout=timeout))
            progress(name, kind, runs[-1])
    return twins


def markdown(results: list[Twins]) -> str:
    """Times and ratios are medians."""
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for twins in results:
        row = [f"`{shlex.join(shlex.split(text))}`" for text in CASES[twins.case]]
        if twins.failed:
            rows.append([*row, "failed", *[""] * 6])
            continue
        for runs in (twins.real, twins.complex):
            seconds = statistics.median(each.seconds for each in runs)
            row += [f"{seconds:.2f} s", f"{runs[0].unknowns:,}"]
        ratios = twins.ratios
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        rows.append([*row, twins.complex[0].solver, f"{statistics.median(ratios):.2f}×", spread])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
