"""Time parshift beside the fastest SLEPc set-up that gets the same answer.

Times are those of whole processes, start-up included. "ratio" is the peer's time over parshift's;
"solve alone" leaves the peer's start-up and assembly out, but not parshift's. Peak memory is
summed over the ranks. The exit status is 1 if an answer of parshift's was not confirmed.
"""

import argparse
import dataclasses
import json
import sys

from benchmarks.cases import CASES, EIGSH, PEERS
from benchmarks.contest import REFINEMENT, markdown, run_case, run_refinement


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    add = parser.add_argument
    add("-n", dest="ranks", type=positive, default=2, help="ranks (default 2)")
    names = [*CASES, REFINEMENT]
    add("--cases", nargs="+", choices=names, default=names, help="default: all")
    add("--all-peers", action="store_true", help="try every set-up, not only the best known")
    add("--also", nargs="+", default=[], choices=[*PEERS, EIGSH], help="peers to try as well")
    add("--shrink", type=positive, default=1, help="multiply the spacing by this, for a smoke run")
    add("--timeout", type=positive, default=900, help="seconds allowed to one run (default 900)")
    add("--json", metavar="FILE", type=argparse.FileType("w"), help="also write every measurement")
    return parser.parse_args()


def main() -> int:
    args = parse_arguments()
    contests = [
        run_refinement(ranks=args.ranks, timeout=args.timeout)
        if name == REFINEMENT
        else run_case(
            name,
            shrink=args.shrink,
            ranks=args.ranks,
            all_peers=args.all_peers,
            timeout=args.timeout,
            also=args.also,
        )
        for name in args.cases
    ]
    print(markdown(contests))
    if args.json:
        with args.json as file:
            cases = [dataclasses.asdict(contest) for contest in contests]
            json.dump({"ranks": args.ranks, "cases": cases}, file, indent=1)
    return 0 if all(contest.ours.verdict == "right" for contest in contests) else 1


if __name__ == "__main__":
    sys.exit(main())
