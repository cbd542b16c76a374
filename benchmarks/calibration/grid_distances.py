"""Solve problems with known eigenvalues on their default grids, and test the stated distance.

A plain solve says how far the domain's eigenvalues may lie from the grid's. That is an estimate of
the largest relative distance, and no bound.
"""

import argparse
import json
import re
from dataclasses import asdict

import numpy as np

from benchmarks.attempts import Attempt, Call, attempts
from benchmarks.calibration.selections import Problem
from benchmarks.calibration.solve_bars import GROUPS

_MOST_RATIO = 2.5
"""Of the true distance to the stated one. The statement has one digit, and says "about"."""
_FAR = 0.95
"""From here on, the statement is only that the eigenvalues may be far off."""
_WIDE = 0.1
"""A smaller ratio is counted as overstated, which is no fault."""


def true_distance(problem: Problem, attempt: Attempt) -> float:
    """The largest, beyond the uncertainty of the known values. NaN if none of them is known."""
    (known, precision), scales = problem.known, problem.known.scales
    distances = [
        max(abs(value - known[at - 1]) / scales[at - 1] - precision, 0.0)
        for at, value in zip(attempt.indices, attempt.eigenvalues, strict=True)
        if 1 <= at <= len(known) and scales[at - 1]
    ]
    return max(distances, default=np.nan)


def run(args: argparse.Namespace) -> bool:
    """True if no distance is understated without a warning. A refusal states nothing wrong."""
    groups = list(GROUPS) if args.problems == "all" else [args.problems]
    problems = [x for group in groups for x in GROUPS[group]() if re.search(args.match, x.name)]
    if not problems:
        raise SystemExit(f"no problem's name contains {args.match!r}")
    calls = [Call(each.domain, each.keywords) for each in problems]
    print(f"| problem | unknowns | true | stated | true / stated | remark |\n{'| --- ' * 6}|")
    ratios, misses, excused = [], [], 0
    for problem, found in zip(problems, attempts(calls, args.processes, args.timeout), strict=True):
        if args.json:
            args.json.write(json.dumps({"problem": problem.name} | asdict(found)) + "\n")
        true, stated = true_distance(problem, found), found.grid_error
        if stated is None or np.isnan(true):
            remark = found.failure or ("no distance is stated" if stated is None else "no values")
            print(f"| {problem.name} | | | | | {remark} |")
            continue
        ratios.append(ratio := min(true, _FAR) / min(max(stated, 1e-300), _FAR))
        remark = "warned" if found.warnings else ""
        if ratio > _MOST_RATIO:
            remark = f"UNDERSTATED {remark}".strip()
            excused += bool(found.warnings)
            misses += [] if found.warnings else [problem.name]
        figures = f"{found.unknowns} | {true:.1e} | {stated:.1e} | {ratio:.2f}"
        print(f"| {problem.name} | {figures} | {remark} |", flush=True)
    print(f"\n{len(ratios)} of {len(problems)} problems were compared.")
    if ratios:
        print(
            f"True over stated distance: median {np.median(ratios):.2f}, largest {max(ratios):.2f};"
            f" {sum(x > 1 for x in ratios)} above 1, and {sum(x < _WIDE for x in ratios)} below "
            f"{_WIDE:g}.\nAbove {_MOST_RATIO:g}: {excused} with a warning, and {len(misses)} "
            f"without. {' '.join(misses)}".strip()
        )
    return not misses
