"""Solve some of the benchmark's solids once, and compare each value with the known one.

Any further flags go to `parshift solve`, as in `ball --solver direct`.
"""

import argparse
import shlex
import sys

from benchmarks.arguments import positive
from benchmarks.measure import measure
from benchmarks.solids.cases import CASES
from benchmarks.time_to_accuracy import judge


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.solids", description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("names", nargs="+", choices=CASES)
    add("-n", dest="ranks", type=positive, default=1, help="ranks (default 1)")
    add("--timeout", type=positive, default=80, help="seconds allowed to one run (default 80)")
    add("--list", action="store_true", help="print the commands and known values, and run none")
    args, flags = parser.parse_known_args()
    all_right = True
    for name in args.names:
        case = CASES[name]
        words, known = ["solve", *case.arguments(), *flags], case.known()
        print(f"scripts/run -n {args.ranks} {shlex.join(words)}", flush=True)
        if args.list:
            print(f"# known to {known.precision:.0e}: {' '.join(map(str, known.eigenvalues))}")
            continue
        run = measure("parshift", [*words, "--json"], ranks=args.ranks, timeout=args.timeout)
        rows = zip(run.eigenvalues, run.bars, known.eigenvalues, known.scales, strict=False)
        for value, bar, true, scale in rows:
            print(f"    {value:<20.13g} error {(value - true) / scale:+.1e}  bar {bar / scale:.1e}")
        verdict = judge("parshift", run, known, case.accuracy).verdict
        cost = f"{run.seconds:.1f} s, {run.peak_bytes / 1e6:.0f} MB"
        print(f"    {verdict}: {cost}, {run.error or f'{run.unknowns:,} unknowns, {run.solver}'}")
        all_right &= verdict == "right"
    return 0 if all_right else 1


if __name__ == "__main__":
    sys.exit(main())
