"""Time a complex problem beside its real twin: the same request without the field or the phase."""

import shlex
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from benchmarks.measure import Run, measure
from benchmarks.pairing import median_run, paired_ratio, take_turns

_HEADINGS = ["case", "with", "real", "unknowns", "complex", "unknowns", "solver", "ratio"]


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


def run(name: str, *, repeats: int, timeout: float) -> Twins:
    """On one core."""
    case, timed = CASES[name], partial(measure, "parshift", ranks=1, timeout=timeout)
    programs = {
        kind: partial(timed, shlex.split(f"solve {case.arguments} {flags} --json"))
        for kind, flags in (("real", ""), ("complex", case.flags))
    }
    return Twins(name, *take_turns(name, programs, repeats))


def markdown(results: list[Twins]) -> str:
    """Times and ratios are medians."""
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for twins in results:
        row = [f"`{shlex.join(shlex.split(text))}`" for text in CASES[twins.case]]
        if twins.failed:
            rows.append([*row, "failed", *[""] * 5])
            continue
        for runs in (twins.real, twins.complex):
            row += [f"{median_run(runs).seconds:.2f} s", f"{runs[0].unknowns:,}"]
        rows.append([*row, twins.complex[0].solver, str(paired_ratio(twins.complex, twins.real))])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
