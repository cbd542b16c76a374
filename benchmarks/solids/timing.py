"""Time each solid beside NGSolve on one core, and on several ranks beside one."""

import statistics
from dataclasses import dataclass
from functools import partial

from benchmarks.contest import Entry
from benchmarks.hp import environment, solid_tuning
from benchmarks.measure import measure, measure_program
from benchmarks.pairing import Ratio, paired_ratio
from benchmarks.solids.cases import CASES
from benchmarks.time_to_accuracy import judged_turns

_HEADINGS = [
    *("case", "pairs", "accuracy", "error", "bar", "unknowns", "time", "peak memory"),
    *("NGSolve's error", "its time", "its memory", "ratio"),
]


@dataclass(frozen=True)
class Timing:
    case: str
    ours: Entry
    ngsolve: Entry
    parallel: Entry | None = None

    @property
    def is_right(self) -> bool:
        return all(entry.verdict == "right" for entry in (self.ours, self.parallel) if entry)


def run(name: str, *, repeats: int, ranks: int, timeout: float) -> Timing:
    case = CASES[name]
    ours = partial(measure, "parshift", ["solve", *case.arguments(), "--json"], timeout=timeout)
    request = solid_tuning.request(name, solid_tuning.tuned(name))
    peer = environment.command(request, solid_tuning.PROGRAM)
    programs = {
        "parshift": partial(ours, ranks=1),
        "ngsolve-hp": partial(measure_program, peer, ranks=1, timeout=timeout),
    }
    if ranks > 1:
        programs[f"parshift on {ranks} ranks"] = partial(ours, ranks=ranks)
    return Timing(name, *judged_turns(name, programs, repeats, case.known(), case.accuracy))


def markdown(timings: list[Timing], ranks: int) -> str:
    headings = _HEADINGS + [f"on {ranks} ranks", "their memory", "speed-up"] * (ranks > 1)
    rows = [headings, ["---"] * len(headings), *map(_row, timings)]
    ratios = [ratio.median for each in timings if (ratio := _ratio(each.ngsolve, each.ours))]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    if len(ratios) < len(timings):
        return f"{table}\n\nThere is no mean ratio, since not every answer is right."
    mean = statistics.geometric_mean(ratios)
    return (
        f"{table}\n\nThe geometric mean of the ratios is {mean:.2f}, the least {min(ratios):.2f}."
    )


def _row(timing: Timing) -> list[str]:
    case, last = CASES[timing.case], timing.ours.run
    bars = [bar / scale for bar, scale in zip(last.bars, case.known().scales, strict=False)]
    row = [
        *(timing.case, str(case.pairs), _rounded(case.accuracy), _error(timing.ours)),
        *(_rounded(max(bars)) if bars else "", f"{last.unknowns:,}", *_costs(timing.ours)),
        *(_error(timing.ngsolve), *_costs(timing.ngsolve)),
        str(_ratio(timing.ngsolve, timing.ours) or ""),
    ]
    if timing.parallel:
        speed_up = _ratio(timing.ours, timing.parallel)
        row += [*_costs(timing.parallel), str(speed_up or _error(timing.parallel))]
    return row


def _ratio(above: Entry, below: Entry) -> Ratio | None:
    both_right = above.verdict == below.verdict == "right"
    return paired_ratio(above.rounds, below.rounds) if both_right else None


def _error(entry: Entry) -> str:
    """After any verdict but "right"."""
    verdict, error = [entry.verdict] * (entry.verdict != "right"), entry.max_relative_difference
    return ": ".join(verdict + ([] if error is None else [_rounded(error)]))


def _costs(entry: Entry) -> list[str]:
    return [f"{entry.run.seconds:.2f} s", f"{entry.run.peak_bytes / 1e9:.2f} GB"]


def _rounded(value: float) -> str:
    return f"{value:.0e}".replace("e-0", "e-")
