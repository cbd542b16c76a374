"""Run `refine` on problems with known eigenvalues, and print how well its bars hold."""

import sys
from typing import NamedTuple

import numpy as np

import parshift
from benchmarks.calibration.refine_problems import Case, development, held_out

GROUPS = {"development": development, "held-out": held_out}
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
    known = np.array(case.known.eigenvalues)
    uncertainty = case.known.precision * np.abs(known)
    floor = np.maximum(_ABOVE_REFERENCE * uncertainty, _ABOVE_ROUNDING * np.abs(known))
    found: list[Outcome] = []
    for accuracy in case.accuracies:
        study = _study(case, accuracy)
        errors = np.maximum(np.abs(study.eigenvalues - known) - uncertainty, 0)
        found += map(Outcome, errors, study.errors, errors > floor)
    return found


def report(name: str, found: list[Outcome]) -> bool:
    """Print a row; true if it meets the targets."""
    ratios = np.array([each.error / each.bar for each in found])
    widths = [each.bar / each.error for each in found if each.measurable]
    median = float(np.median(widths)) if widths else np.nan
    covered = float(np.mean(ratios <= 1))
    row = f"| {name} | {len(found)} | {covered:.1%} | {ratios.max():.2f} | {median:.0f} |"
    print(row, flush=True)
    return bool(
        covered >= _LEAST_COVERED and ratios.max() <= _WORST_RATIO and median <= _WIDEST_MEDIAN
    )


def run(only: str | None) -> bool:
    """True if the targets are met."""
    print(_HEADER)
    everything: list[Outcome] = []
    for group in [only] if only else GROUPS:
        cases, found = GROUPS[group](), []
        for case in cases:
            these = outcomes(case)
            report(case.name, these)
            found += these
        count = sum(len(case.known.eigenvalues) for case in cases)
        passed = report(f"**{group}**: {len(cases)} problems, {count} eigenvalues", found)
        everything += found
    if not only:
        passed = report("**all**", everything)
    return passed
