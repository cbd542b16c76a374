"""Time other boundary conditions, and a symmetry class, beside u = 0 on the same grid."""

import shlex
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from benchmarks.measure import Run, measure
from benchmarks.pairing import median_run, paired_ratio, take_turns

_HEADINGS = ["case", "walls", "Dirichlet time", "solver", "time", "solver", "ratio"]


class Case(NamedTuple):
    domain: str
    grid: int
    flags: tuple[str, ...]


CASES = {
    "stadium-neumann": Case("stadium", 2001, ("--neumann", "all")),
    "stadium-robin": Case("stadium", 2001, ("--robin", "3")),
    "stadium-mixed": Case("stadium", 2001, ("--neumann", "y > 0")),
    "stadium-symmetry": Case("stadium", 2001, ("--symmetry", "x:odd,y:even")),
    "ball-neumann": Case("ball", 97, ("--neumann", "all")),
    "square-periodic": Case("square", 1400, ("--periodic", "x,y")),
}


@dataclass(frozen=True)
class Cost:
    case: str
    arguments: tuple[str, ...]
    flags: tuple[str, ...]
    dirichlet: list[Run]
    walled: list[Run]

    @property
    def failed(self) -> bool:
        return any(each.error for each in self.dirichlet + self.walled)


def run(name: str, *, shrink: int, repeats: int, ranks: int, timeout: float) -> Cost:
    plain, flags = _arguments(CASES[name], shrink), CASES[name].flags
    timed = partial(measure, "parshift", ranks=ranks, timeout=timeout)
    programs = {
        kind: partial(timed, ["solve", *words, "--json"])
        for kind, words in (("Dirichlet", plain), (shlex.join(flags), plain + flags))
    }
    return Cost(name, plain, flags, *take_turns(name, programs, repeats))


def markdown(costs: list[Cost]) -> str:
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for cost in costs:
        ratio = "" if cost.failed else str(paired_ratio(cost.walled, cost.dirichlet))
        request = (f"`{shlex.join(words)}`" for words in (cost.arguments, cost.flags))
        rows.append([*request, *_cells(cost.dirichlet), *_cells(cost.walled), ratio])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _arguments(case: Case, shrink: int) -> tuple[str, ...]:
    return case.domain, "--grid", str((case.grid - 1) // shrink + 1), "--lowest", "10"


def _cells(runs: list[Run]) -> list[str]:
    run = median_run(runs)
    return ["failed", ""] if run.error else [f"{run.seconds:.2f} s", run.solver]
