"""Time each solid beside NGSolve on one core, and on several ranks beside one."""

import statistics
from dataclasses import dataclass

from benchmarks.contest import Entry, progress
from benchmarks.hp import environment, solid_tuning
from benchmarks.measure import measure, measure_program
from benchmarks.solids.cases import CASES
from benchmarks.time_to_accuracy import judge

_HEADINGS = [
    *("case", "pairs", "accuracy", "error", "bar", "unknowns", "time", "peak memory"),
    *("NGSolve's error", "its time", "its memory", "ratio"),
]


@dataclass(frozen=True)
class Timing:
    """Each list has an entry for each round."""

    case: str
    ours: list[Entry]
    ngsolve: list[Entry]
    parallel: list[Entry]
    """Empty unless it was asked for."""

    @property
    def is_right(self) -> bool:
        return _all_right(self.ours + self.parallel)


def run(name: str, *, repeats: int, ranks: int, timeout: float) -> Timing:
    """The programs take turns, so that a change of load touches both sides of each ratio."""
    case, timing = CASES[name], Timing(name, [], [], [])
    words, known = ["solve", *case.arguments(), "--json"], case.known()
    request = solid_tuning.request(name, solid_tuning.tuned(name))
    peer = environment.command(request, solid_tuning.PROGRAM)
    turns = [
        ("parshift", timing.ours, lambda: measure("parshift", words, ranks=1, timeout=timeout)),
        ("ngsolve-hp", timing.ngsolve, lambda: measure_program(peer, ranks=1, timeout=timeout)),
        (
            f"parshift on {ranks} ranks",
            timing.parallel,
            lambda: measure("parshift", words, ranks=ranks, timeout=timeout),
        ),
    ]
    for _ in range(repeats):
        for solver, entries, start in turns[: 2 + (ranks > 1)]:
            entries.append(judge(solver, start(), known, case.accuracy))
            progress(name, solver, entries[-1].run)
        if not timing.is_right:
            break
    return timing


def paired_ratio(numerators: list[Entry], denominators: list[Entry]) -> float | None:
    """The median over the rounds of one time over the other, if every answer is right."""
    if not (numerators and denominators and _all_right(numerators + denominators)):
        return None
    pairs = zip(numerators, denominators, strict=True)
    return statistics.median(above.run.seconds / below.run.seconds for above, below in pairs)


def markdown(timings: list[Timing], ranks: int) -> str:
    headings = _HEADINGS + [f"on {ranks} ranks", "their memory", "speed-up"] * (ranks > 1)
    rows = [headings, ["---"] * len(headings), *map(_row, timings)]
    ratios = [ratio for each in timings if (ratio := paired_ratio(each.ngsolve, each.ours))]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    if len(ratios) < len(timings):
        return f"{table}\n\nThere is no mean ratio, since not every answer is right."
    mean = statistics.geometric_mean(ratios)
    return (
        f"{table}\n\nThe geometric mean of the ratios is {mean:.2f}, the least {min(ratios):.2f}."
    )


def _row(timing: Timing) -> list[str]:
    case, last = CASES[timing.case], timing.ours[-1].run
    bars = [bar / scale for bar, scale in zip(last.bars, case.known().scales, strict=False)]
    row = [
        *(timing.case, str(case.pairs), _rounded(case.accuracy), _error(timing.ours)),
        *(_rounded(max(bars)) if bars else "", f"{last.unknowns:,}", *_costs(timing.ours)),
        *(_error(timing.ngsolve), *_costs(timing.ngsolve), _times(timing.ngsolve, timing.ours)),
    ]
    if timing.parallel:
        speed_up = _times(timing.ours, timing.parallel)
        row += [*_costs(timing.parallel), speed_up or _error(timing.parallel)]
    return row


def _all_right(entries: list[Entry]) -> bool:
    return all(entry.verdict == "right" for entry in entries)


def _error(entries: list[Entry]) -> str:
    """The worst, after any verdict but "right"."""
    verdicts = sorted({entry.verdict for entry in entries} - {"right"})
    errors = [each for entry in entries if (each := entry.max_relative_difference) is not None]
    return ": ".join(verdicts + ([_rounded(max(errors))] if errors else []))


def _costs(entries: list[Entry]) -> list[str]:
    seconds = statistics.median(entry.run.seconds for entry in entries)
    return [f"{seconds:.2f} s", f"{max(entry.run.peak_bytes for entry in entries) / 1e9:.2f} GB"]


def _times(numerators: list[Entry], denominators: list[Entry]) -> str:
    ratio = paired_ratio(numerators, denominators)
    return f"{ratio:.2f}×" if ratio else ""


def _rounded(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-")
