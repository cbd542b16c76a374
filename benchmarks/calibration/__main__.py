"""Run `refine` (the default) or `solve --accuracy` on problems with known eigenvalues, and print
how well the error bars hold. The exit status is 1 if they do not."""

import argparse
import sys

from benchmarks.arguments import add_attempt_options
from benchmarks.calibration import grid_distances, refine_bars, solve_bars


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/calibrate", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    refine = commands.add_parser("refine", help="the bars of extrapolation")
    refine.add_argument("--only", choices=refine_bars.GROUPS, help="run one group of problems")
    solve = commands.add_parser("solve", help="the bars of the splines")
    add = solve.add_argument
    add(
        "--problems",
        choices=[*solve_bars.GROUPS, "all"],
        default="development",
        help="default: development; leave held-out alone while the estimator is being changed",
    )
    add("--accuracies", metavar="REL", nargs="+", type=float, help="in place of each one's three")
    add("--list", action="store_true", help="print the calls, and make none")
    add_attempt_options(solve)
    grid = commands.add_parser("grid", help="the stated distance of a plain grid's eigenvalues")
    grid.add_argument("--problems", choices=[*solve_bars.GROUPS, "all"], default="development")
    add_attempt_options(grid)
    for command in (refine, solve, grid):
        command.add_argument(
            "--match",
            metavar="REGEX",
            default="",
            help="only the problems whose names contain this, such as ^walls",
        )
    if not words or words[0].startswith(("--only", "--match")):
        words = ["refine", *words]
    return parser.parse_args(words)


def main() -> int:
    args = parse_arguments(sys.argv[1:])
    if args.command == "grid":
        return 0 if grid_distances.run(args) else 1
    passed = (
        refine_bars.run(args.only, args.match) if args.command == "refine" else solve_bars.run(args)
    )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
