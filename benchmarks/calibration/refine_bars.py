"""Run `refine` on problems with known eigenvalues, and print how well its bars hold."""

import math
import re
import sys
from typing import NamedTuple

import numpy as np

import parshift
from benchmarks.calibration import refine_problems, refine_walls
from benchmarks.calibration.refine_problems import Case

GROUPS = {
    "development": lambda: refine_problems.development() + refine_walls.development(),
    "held-out": lambda: refine_problems.held_out() + refine_walls.held_out(),
}
_ABOVE_ROUNDING, _ABOVE_REFERENCE = 1e-12, 10
"""The median leaves out relative errors below the first, or this near the known value's own."""
_LEAST_COVERED, _WORST_RATIO, _WIDEST_MEDIAN = 0.99, 3, 30
"""The targets: for the share of errors within their bars, error / bar, and bar / error."""
_HEADER = (
    "| problems | estimates | within the bar | worst error / bar | median bar / error |\n"
    "| --- | --- | --- | --- | --- |"
)


class Outcome(NamedTuple):
    error: float
    bar: float
    measurable: bool


def _study(case: Case, accuracy: float) -> parshift.Refinement:
    """The bars of a study that falls short of its accuracy must hold too."""
    count = len(case.known.eigenvalues)
    try:
        return parshift.refine(case.domain, lowest=count, accuracy=accuracy, **case.keywords)
    except parshift.ConvergenceError as error:
        if not isinstance(error.result, parshift.Refinement):
            raise
        print(f"{case.name}: {error}", file=sys.stderr)
        return error.result


def outcomes(case: Case) -> list[Outcome]:
    known, scales = np.array(case.known.eigenvalues), np.array(case.known.scales)
    uncertainty = case.known.precision * scales
    floor = np.maximum(_ABOVE_REFERENCE * uncertainty, _ABOVE_ROUNDING * scales)
    found: list[Outcome] = []
    for accuracy in case.accuracies:
        study = _study(case, accuracy)
        errors = np.maximum(np.abs(study.eigenvalues - known) - uncertainty, 0)
        found += map(Outcome, errors, study.errors, errors > floor)
    return found


def share_of_bar(error: float, bar: float) -> float:
    """The eigenvalue 0 can be exact on every grid, and may then have a bar of zero."""
    if bar == 0:
        return math.inf if error else 0.0
    return error / bar


def report(name: str, found: list[Outcome], judge_median: bool = True) -> bool:
    """Print a row; true if it meets the targets."""
    ratios = np.array([share_of_bar(each.error, each.bar) for each in found])
    widths = [each.bar / each.error for each in found if each.measurable]
    median = float(np.median(widths)) if widths else np.nan
    covered = float(np.mean(ratios <= 1))
    row = f"| {name} | {len(found)} | {covered:.1%} | {ratios.max():.2f} | {median:.0f} |"
    print(row, flush=True)
    narrow = median <= _WIDEST_MEDIAN or not judge_median
    return bool(covered >= _LEAST_COVERED and ratios.max() <= _WORST_RATIO and narrow)


def run(only: str | None, match: str) -> bool:
    """True if the targets are met. That of the median applies only to whole groups."""
    chosen = {
        group: cases
        for group in ([only] if only else GROUPS)
        if (cases := [case for case in GROUPS[group]() if re.search(match, case.name)])
    }
    if not chosen:
        raise SystemExit(f"no problem's name contains {match!r}")
    print(_HEADER)
    everything: list[Outcome] = []
    for group, cases in chosen.items():
        found = []
        for case in cases:
            these = outcomes(case)
            report(case.name, these)
            found += these
        count = sum(len(case.known.eigenvalues) for case in cases)
        name = f"**{group}**: {len(cases)} problems, {count} eigenvalues"
        passed = report(name, found, judge_median=not match)
        everything += found
    if len(chosen) > 1:
        passed = report("**all**", everything, judge_median=not match)
    return passed
