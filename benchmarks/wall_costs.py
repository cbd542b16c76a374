"""Time other boundary conditions, and a symmetry class, beside u = 0 on the same grid."""

import shlex
from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.contest import progress
from benchmarks.measure import Run, measure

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
    dirichlet: Run
    walled: Run

    @property
    def failed(self) -> bool:
        return bool(self.dirichlet.error or self.walled.error)


def run(names: list[str], *, shrink: int, repeats: int, ranks: int, timeout: float) -> list[Cost]:
    """The requests take turns, so that a change of load touches all. Cases share Dirichlet runs."""
    plain = {name: _arguments(CASES[name], shrink) for name in names}
    runs: dict[tuple[str, ...], list[Run]] = {
        plain[name] + flags: [] for name in plain for flags in ((), CASES[name].flags)
    }
    for _ in range(repeats):
        for request, these in runs.items():
            words = ["solve", *request, "--json"]
            these.append(measure("parshift", words, ranks=ranks, timeout=timeout))
            progress("walls", shlex.join(request), these[-1])
    # One run that fails outweighs all that do not.
    best = {
        request: min(these, key=lambda each: (not each.error, each.seconds))
        for request, these in runs.items()
    }
    return [
        Cost(name, words, CASES[name].flags, best[words], best[words + CASES[name].flags])
        for name, words in plain.items()
    ]


def markdown(costs: list[Cost]) -> str:
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for cost in costs:
        ratio = "" if cost.failed else f"{cost.walled.seconds / cost.dirichlet.seconds:.2f}×"
        request = (f"`{shlex.join(words)}`" for words in (cost.arguments, cost.flags))
        rows.append([*request, *_cells(cost.dirichlet), *_cells(cost.walled), ratio])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _arguments(case: Case, shrink: int) -> tuple[str, ...]:
    return case.domain, "--grid", str((case.grid - 1) // shrink + 1), "--lowest", "10"


def _cells(run: Run) -> list[str]:
    return ["failed", ""] if run.error else [f"{run.seconds:.2f} s", run.solver]
