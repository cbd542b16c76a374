"""Programs that take turns, and the medians and ranges of their times and ratios.

The load of a machine drifts, so a ratio only ever compares two runs of the same round.
"""

import statistics
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from benchmarks.measure import Run


class Ratio(NamedTuple):
    median: float
    least: float
    greatest: float

    def __str__(self) -> str:
        digits = 2 if self.median < 10 else 1
        return "{:.{digits}f}× ({:.{digits}f} to {:.{digits}f})".format(*self, digits=digits)


def take_turns(
    case: str,
    programs: Mapping[str, Callable[[], Run]],
    repeats: int,
    first: Sequence[Run] | None = None,
) -> list[list[Run]]:
    """The runs of each program. `first` is a round that has been run already, and counts.

    A round in which a program fails is the last, since there can then be no ratio.
    """
    rounds = [first] if first else []
    while len(rounds) < repeats and not any(run.error for each in rounds for run in each):
        rounds.append([progress(case, name, start()) for name, start in programs.items()])
    return [list(runs) for runs in zip(*rounds, strict=True)]


def paired_ratio(numerators: Iterable[Run], denominators: Iterable[Run]) -> Ratio:
    pairs = zip(numerators, denominators, strict=True)
    ratios = [above.seconds / below.seconds for above, below in pairs]
    return Ratio(statistics.median(ratios), min(ratios), max(ratios))


def median_run(runs: Sequence[Run]) -> Run:
    """The first answer, with the median times and the highest peak. A failure outweighs them."""
    if failed := [run for run in runs if run.error]:
        return failed[0]
    solves = [run.solve_seconds for run in runs if run.solve_seconds is not None]
    return replace(
        runs[0],
        seconds=statistics.median(run.seconds for run in runs),
        solve_seconds=statistics.median(solves) if solves else None,
        peak_bytes=max(run.peak_bytes for run in runs),
    )


def without_start_up(runs: Iterable[Run]) -> list[Run]:
    """With the times that the programs report in place of those of their processes."""
    return [replace(run, seconds=run.solve_seconds or 0.0) for run in runs]


def progress(case: str, solver: str, run: Run) -> Run:
    print(f"{case}: {solver}: {run.error or f'{run.seconds:.2f} s'}", file=sys.stderr, flush=True)
    return run
