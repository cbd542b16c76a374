"""Run `solve --accuracy` on problems with known eigenvalues, and print how well its bars hold."""

import argparse
import dataclasses
import itertools
import json
import re
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from benchmarks.attempts import Attempt, Call, attempts
from benchmarks.calibration.refine_bars import share_of_bar
from benchmarks.calibration.selections import Problem
from benchmarks.calibration.solve_problems import development, held_out

GROUPS = {"development": development, "held-out": held_out}
_ACCURACIES = ((1e-3, 1e-6, 1e-9), (1e-4, 1e-7, 1e-10), (1e-5, 1e-8, 1e-11))
"""Each problem takes one of these triples."""
_TESTABLE = 2
"""A bar is tested only if it is this many times the known value's uncertainty, or misses anyway."""
_RESOLVED = 10
"""The median takes only errors that are this many times the known value's uncertainty."""
_WIDEST_MEDIAN = 30
_SLOW_SECONDS = 20
_HEADINGS = [
    *("problems", "estimates", "too fine to test", "within the bar", "worst error / bar"),
    *("resolved errors", "median bar / error", "not reached", "failed", "CPU time"),
]


class Estimate(NamedTuple):
    number: int
    """The eigenvalue's index."""
    difference: float
    """From the known value. This and the next two are relative to `Known.scales`."""
    uncertainty: float
    bar: float

    @property
    def least_error(self) -> float:
        return max(abs(self.difference) - self.uncertainty, 0.0)

    @property
    def share_of_bar(self) -> float:
        return share_of_bar(self.least_error, self.bar)

    @property
    def misses(self) -> bool:
        return not self.least_error <= self.bar

    @property
    def is_tested(self) -> bool:
        return self.misses or self.bar >= _TESTABLE * self.uncertainty


class Trial(NamedTuple):
    group: str
    problem: Problem
    accuracy: float
    attempt: Attempt

    @property
    def estimates(self) -> list[Estimate]:
        (known, precision), scales = self.problem.known, self.problem.known.scales
        rows = zip(self.attempt.indices, self.attempt.eigenvalues, self.attempt.bars, strict=True)
        return [
            Estimate(at, (value - known[at - 1]) / size, precision, bar / size)
            for at, value, bar in rows
            if 1 <= at <= len(known) and (size := scales[at - 1])
        ]

    @property
    def _sizes(self) -> list[float]:
        """What the accuracy is a share of: the value returned, unless the true one is near zero."""
        known = self.problem.known
        pairs = enumerate(zip(known.eigenvalues, known.scales, strict=True), 1)
        gaps = {at: scale for at, (value, scale) in pairs if scale != abs(value)}
        rows = zip(self.attempt.indices, self.attempt.eigenvalues, strict=True)
        return [gaps.get(at, abs(value)) for at, value in rows]

    @property
    def faults(self) -> list[str]:
        """What the result gets wrong. An accuracy that it admits to missing is not among them."""
        if self.attempt.failure:
            return [f"FAILED: {self.attempt.failure}"]
        faults = []
        if self.attempt.indices != list(self.problem.indices):
            faults.append(f"WRONG SELECTION: {self.attempt.indices} for {self.problem.indices}")
        if misses := [each for each in self.estimates if each.misses]:
            told = (f"λ{e.number} {e.difference:+.1e} against {e.bar:.1e}" for e in misses)
            faults.append(f"MISS: {', '.join(told)}")
        widest = max(np.divide(self.attempt.bars, self._sizes), default=0)
        if widest > self.accuracy * (1 + 1e-12) and not self.attempt.shortfall:
            faults.append(f"WIDE: a bar of {widest:.1e} is reported as reaching the accuracy")
        return faults

    @property
    def remarks(self) -> list[str]:
        attempt = self.attempt
        remarks = [f"not reached: {attempt.shortfall}"] if attempt.shortfall else []
        if attempt.seconds > _SLOW_SECONDS:
            remarks.append(f"slow: {attempt.seconds:.0f} s, {attempt.unknowns} unknowns")
        return remarks

    @property
    def command(self) -> str:
        group = "" if self.group == "development" else f" --problems {self.group}"
        options = f"--match '^{self.problem.name}$' --accuracies {self.accuracy:g}"
        return f"scripts/calibrate solve{group} {options}"


def run(args: argparse.Namespace) -> bool:
    """True if nothing is wrong and, unless only a part was run, the median meets its target."""
    problems = {group: make() for group, make in GROUPS.items()}
    _require_distinct_spectra(*problems.values())
    groups = list(GROUPS) if args.problems == "all" else [args.problems]
    plan = [
        (group, problem, accuracy)
        for group in groups
        for problem in problems[group]
        if re.search(args.match, problem.name)
        for accuracy in args.accuracies
        or problem.accuracies
        or _ACCURACIES[zlib.crc32(problem.name.encode()) % 3]
    ]
    if not plan:
        raise SystemExit(f"no problem's name contains {args.match!r}")
    calls = [Call(each.domain, each.keywords | {"accuracy": asked}) for _, each, asked in plan]
    if args.list:
        for (_, problem, _), call in zip(plan, calls, strict=True):
            print(f"{problem.name}: {call}")
        return True

    print(f"| {' | '.join(_HEADINGS)} |\n{'| --- ' * len(_HEADINGS)}|", flush=True)
    results = zip(plan, attempts(calls, args.processes, args.timeout), strict=True)
    stream = (Trial(*planned, attempt) for planned, attempt in results)
    trials: list[Trial] = []
    for name, same in itertools.groupby(stream, lambda trial: trial.problem.name):
        these = list(same)
        _print_row(name, these)
        trials += these
        if args.json:
            args.json.writelines(f"{_record(trial)}\n" for trial in these)
            args.json.flush()
    median = _print_totals(trials, groups)
    for trial in trials:
        for finding in trial.faults + trial.remarks:
            print(f"\n{finding}\n    {trial.command}")
    too_wide = median > _WIDEST_MEDIAN and not (args.match or args.accuracies)
    if too_wide:
        print(f"\nThe median bar is more than {_WIDEST_MEDIAN} times the error.")
    return not too_wide and not any(trial.faults for trial in trials)


def _require_distinct_spectra(first: list[Problem], second: list[Problem]) -> None:
    """Scaled and shifted copies count as the same spectrum."""

    def profile(problem: Problem) -> list[float]:
        values = np.array(problem.known.eigenvalues[:6])
        return ((values - values[0]) / (values[-1] - values[0])).round(7).tolist()

    for one, other in itertools.product(first, second):
        if profile(one) == profile(other):
            raise SystemExit(f"{one.name} and the held-out {other.name} share a spectrum")


def _print_totals(trials: list[Trial], groups: list[str]) -> float:
    """Returns the median of them all."""
    for accuracy in sorted({trial.accuracy for trial in trials}, reverse=True):
        _print_row(f"*at {accuracy:.0e}*", [each for each in trials if each.accuracy == accuracy])
    for group in groups:
        these = [trial for trial in trials if trial.group == group]
        count = len({trial.problem.name for trial in these})
        median = _print_row(f"**{group}**: {count} problems", these)
    return median if len(groups) == 1 else _print_row("**all**", trials)


def _print_row(name: str, trials: list[Trial]) -> float:
    """Returns the median of bar / error."""
    estimates = [each for trial in trials for each in trial.estimates]
    tested = [each for each in estimates if each.is_tested]
    widths = [
        each.bar / abs(each.difference)
        for each in tested
        if abs(each.difference) > _RESOLVED * each.uncertainty
    ]
    median = float(np.median(widths)) if widths else np.nan
    cells = [
        name,
        len(tested),
        len(estimates) - len(tested),
        f"{_mean(not each.misses for each in tested):.2%}",
        f"{max((each.share_of_bar for each in tested), default=np.nan):.2f}",
        len(widths),
        f"{median:.1f}",
        sum(bool(trial.attempt.shortfall) for trial in trials),
        sum(bool(trial.attempt.failure) for trial in trials),
        f"{sum(trial.attempt.seconds for trial in trials):.1f} s",
    ]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    return median


def _mean(values: Iterable[float]) -> float:
    listed = list(values)
    return sum(listed) / len(listed) if listed else np.nan


def _record(trial: Trial) -> str:
    """One line of JSON."""
    return json.dumps(
        {"problem": trial.problem.name, "group": trial.group, "accuracy": trial.accuracy}
        | dataclasses.asdict(trial.attempt)
        | {"estimates": [each._asdict() for each in trial.estimates]}
    )
