"""Solve seeded placements of shapes with known spectra, and compare index by index.

The shapes are turned, moved and scaled at random, aligned with the grid exactly, or turned or moved
off it by 1e-9 to 1e-15. Seven in ten are solved on a fixed grid at an order from 4 to 16, and the
rest to an accuracy. The exit status is 1 if any has a fault.
"""

import argparse
import dataclasses
import json
import sys
from collections import Counter

import numpy as np

from benchmarks.arguments import add_attempt_options
from benchmarks.attempts import Attempt, attempts
from benchmarks.placements.sampling import Placement, placement

_PROGRAM = ".venv/bin/python -m benchmarks.placements"
_SLOW_SECONDS = 10


def verdict(placed: Placement, attempt: Attempt) -> tuple[str, str]:
    """The kind of outcome, which is "right" if there is no fault, and its details."""
    if attempt.failure:
        return "failed", attempt.failure
    count, values, known = placed.call.keywords["lowest"], attempt.eigenvalues, placed.known
    if attempt.indices != list(range(1, count + 1)):
        return "wrong indices", str(attempt.indices)
    allowed = placed.tolerance * known[:count] if placed.tolerance else np.array(attempt.bars)
    allowed += placed.uncertainty * known[:count]
    wrong = np.flatnonzero(~(np.abs(values - known[:count]) <= allowed))
    if not len(wrong):
        return ("not reached", attempt.shortfall) if attempt.shortfall else ("right", "")
    at = int(wrong[0])
    details = (
        f"λ{at + 1} is {values[at]:.12g} for {known[at]:.12g}, off by "
        f"{values[at] / known[at] - 1:+.1e} where {allowed[at] / known[at]:.1e} is allowed"
    )
    # A value that is nearer its own eigenvalue than half-way to another has the right index.
    distances = np.abs(known / known[at] - 1)
    if abs(values[at] / known[at] - 1) < distances[distances > 1e-9].min() / 2:
        return "inaccurate" if placed.tolerance else "outside its bar", details
    return "spurious" if values[at] < known[at] else "missing", details


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=_PROGRAM, description=__doc__)
    parser.add_argument("first", type=int, nargs="?", help="the first seed (default: 0 to 999)")
    parser.add_argument("last", type=int, nargs="?", help="the last seed (default: the first)")
    parser.add_argument("--list", action="store_true", help="print the calls, and make none")
    add_attempt_options(parser)
    args = parser.parse_args()
    if args.first is None:
        args.first, args.last = 0, 999
    args.last = args.first if args.last is None else args.last
    if not 0 <= args.first <= args.last:
        parser.error("the seeds must be ascending, from 0 on")
    return args


def main() -> int:
    args = parse_arguments()
    placements = [placement(seed) for seed in range(args.first, args.last + 1)]
    if args.list:
        print("\n".join(f"{each.seed}: {each.call}" for each in placements))
        return 0
    outcomes: Counter[str] = Counter()
    seconds = 0.0
    results = attempts([each.call for each in placements], args.processes, args.timeout)
    for placed, attempt in zip(placements, results, strict=True):
        outcome, details = verdict(placed, attempt)
        outcomes[outcome] += 1
        seconds += attempt.seconds
        if outcome != "right" or attempt.seconds > _SLOW_SECONDS:
            print(
                f"seed {placed.seed}, {placed.figure}, {placed.kind}, {attempt.seconds:.1f} s: "
                f"{'slow' if outcome == 'right' else f'{outcome}: {details}'}\n    {placed.call}",
                flush=True,
            )
        if args.json:
            names = {"seed": placed.seed, "figure": placed.figure, "kind": placed.kind}
            known = {"known": placed.known[: len(attempt.eigenvalues)].tolist()}
            record = names | placed.call.keywords | known | dataclasses.asdict(attempt)
            print(json.dumps(record | {"outcome": outcome}), file=args.json, flush=True)
    tally = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    print(f"{len(placements)} placements in {seconds:.0f} s of CPU time: {tally}")
    return 0 if set(outcomes) == {"right"} else 1


if __name__ == "__main__":
    sys.exit(main())
