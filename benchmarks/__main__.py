"""Time parshift beside the fastest SLEPc set-up that gets the same answer on the same grid, and
beside NGSolve's hp elements for the domain's own eigenvalues. NGSolve is installed on first use.
The groups "accuracy" and "solids" do that on one core. "walls" times other boundary conditions
beside u = 0 on the same grid, and "materials" times interfaces, Coulomb centres and a few more
solids. "twins" times problems with a field or a Bloch phase beside the same without, on one core.
"sweeps" times loops of solves that start from each other, without start-up. "saving" counts the
writes that a result takes.

Times are those of whole processes, start-up included. The programs take turns, a time is the
median of the rounds, and "ratio" is the median of the peer's time over parshift's in each round,
with its range. "solve alone" leaves the peer's start-up and assembly out, but not parshift's. Peak
memory is summed over the ranks. Each row also goes to stderr as soon as it is known. The exit
status is 1 if an answer of parshift's was not confirmed, or one of its runs failed.
"""

import argparse
import dataclasses
import json
import subprocess
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TypeVar

from benchmarks import (
    materials,
    observed_orders,
    plates,
    saving,
    stack,
    sweeps,
    time_to_accuracy,
    twins,
    wall_costs,
)
from benchmarks.arguments import positive
from benchmarks.cases import CASES, EIGSH, PEERS
from benchmarks.contest import REFINEMENT, Contest, markdown, run_case, run_refinement
from benchmarks.solids import cases as solid_cases
from benchmarks.solids import timing as solid_timing
from parshift.blas import default_to_widest_kernels

_Result = TypeVar("_Result")
_REPEATS, _SHORT_REPEATS = 3, 5
_GROUPS = {
    "grids": [*CASES, REFINEMENT],
    "accuracy": list(time_to_accuracy.LOWEST_TEN),
    "solids": list(solid_cases.CASES),
    "spectra": list(time_to_accuracy.LONG_SPECTRA),
    "materials": list(materials.CASES),
    "plates": list(plates.CASES),
    "orders": [observed_orders.CASE],
    "walls": list(wall_costs.CASES),
    "twins": list(twins.CASES),
    "sweeps": list(sweeps.CASES),
    "saving": [saving.CASE],
}


def checkout(text: str) -> Path:
    folder = Path(text).resolve()
    if not (folder / "scripts" / "run").is_file():
        raise argparse.ArgumentTypeError(f"{text} is no checkout: it has no scripts/run")
    return folder


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    add = parser.add_argument
    add("-n", dest="ranks", type=positive, default=2, help="ranks (default 2)")
    add("--speed-up", action="store_true", help="time solids and a sweep on those ranks and on one")
    names = [*_GROUPS, *(name for group in _GROUPS.values() for name in group)]
    add("--cases", nargs="+", choices=names, default=[*_GROUPS], help="or groups; default: all")
    add("--all-peers", action="store_true", help="try every set-up, not only the best known")
    add("--also", nargs="+", default=[], choices=[*PEERS, EIGSH], help="peers to try as well")
    add(
        "--against",
        metavar="DIR",
        type=checkout,
        help="another checkout of parshift, as the only peer for grids and spectra",
    )
    add(
        "--shrink",
        type=positive,
        default=1,
        help="for a smoke run: multiply the spacing by this, and divide long spectra by its square",
    )
    add(
        "--repeats",
        type=positive,
        help=f"rounds of which the median counts (default {_REPEATS}, "
        f"and {_SHORT_REPEATS} for accuracy, whose runs are short)",
    )
    add("--timeout", type=positive, default=900, help="seconds allowed to one run (default 900)")
    add("--json", metavar="FILE", type=argparse.FileType("w"), help="also write every measurement")
    return parser.parse_args()


def shown(table: Callable[[list[_Result]], str], results: Iterable[_Result]) -> list[_Result]:
    """Print each result's rows as it comes, so that a run that is stopped loses none."""
    finished = []
    for result in results:
        rows = table([result]).partition("\n\n")[0].splitlines()[2:]
        print(*rows, sep="\n", file=sys.stderr, flush=True)
        finished.append(result)
    return finished


def main() -> int:
    args = parse_arguments()
    names = [name for each in args.cases for name in _GROUPS.get(each, [each])]
    asked = {group: [name for name in names if name in _GROUPS[group]] for group in _GROUPS}
    limits = {"ranks": args.ranks, "timeout": args.timeout}
    turns = {"repeats": args.repeats or _REPEATS, "timeout": args.timeout}
    sized = {"shrink": args.shrink, "ranks": args.ranks, **turns}
    solid_ranks = args.ranks if args.speed_up else 1
    default_to_widest_kernels()  # The peers inherit what parshift would choose for itself.
    libraries = stack.described()
    print(libraries, file=sys.stderr, flush=True)
    if args.against:  # It may have to set itself up, which must not be timed.
        subprocess.run(
            [args.against / "scripts" / "run", "--version"], stdout=sys.stderr, check=False
        )

    def grid(name: str) -> Contest:
        if name == REFINEMENT:
            return run_refinement(**limits)
        peers = {"all_peers": args.all_peers, "also": args.also, "against": args.against}
        return run_case(name, **sized, **peers)

    contests = shown(markdown, map(grid, asked["grids"]))
    to_accuracy: dict[str, Callable[[str], Contest]] = {
        "accuracy": partial(
            time_to_accuracy.run_lowest_ten,
            repeats=args.repeats or _SHORT_REPEATS,
            timeout=args.timeout,
        ),
        "spectra": partial(time_to_accuracy.run_long_spectrum, against=args.against, **sized),
        "materials": partial(materials.run, **limits),
        "plates": partial(plates.run, timeout=args.timeout),
    }
    timings = shown(
        time_to_accuracy.markdown,
        (run(name) for group, run in to_accuracy.items() for name in asked[group]),
    )
    solids = shown(
        partial(solid_timing.markdown, ranks=solid_ranks),
        (solid_timing.run(name, ranks=solid_ranks, **turns) for name in asked["solids"]),
    )
    orders = shown(
        observed_orders.markdown, observed_orders.run(args.timeout) if asked["orders"] else []
    )
    costs = shown(wall_costs.markdown, (wall_costs.run(name, **sized) for name in asked["walls"]))
    paired = shown(twins.markdown, (twins.run(name, **turns) for name in asked["twins"]))
    loops = shown(sweeps.markdown, sweeps.run(asked["sweeps"], ranks=solid_ranks, **turns))
    saved = saving.run(shrink=args.shrink, **limits) if asked["saving"] else None
    tables = [
        libraries,
        markdown(contests) if contests else "",
        time_to_accuracy.markdown(timings) if timings else "",
        solid_timing.markdown(solids, solid_ranks) if solids else "",
        observed_orders.markdown(orders) if orders else "",
        wall_costs.markdown(costs) if costs else "",
        twins.markdown(paired) if paired else "",
        sweeps.markdown(loops) if loops else "",
        saving.markdown(saved) if saved else "",
    ]
    print("\n\n".join(filter(None, tables)))
    if args.json:
        with args.json as file:
            report = {
                "libraries": libraries,
                "ranks": args.ranks,
                "cases": [dataclasses.asdict(contest) for contest in contests + timings],
                "solids": [dataclasses.asdict(each) for each in solids],
                "orders": [dataclasses.asdict(each) for each in orders],
                "walls": [dataclasses.asdict(each) for each in costs],
                "twins": [dataclasses.asdict(each) for each in paired],
                "sweeps": [dataclasses.asdict(each) for each in loops],
                "saving": saved,
            }
            json.dump(report, file, indent=1)
    confirmed = all(contest.ours.verdict == "right" for contest in contests + timings)
    confirmed &= all(each.is_right for each in solids)
    confirmed &= not any(each.failed for each in loops)
    finished = not any(each.failed for each in costs + paired)
    return 0 if confirmed and finished and all(each.converges for each in orders) else 1


if __name__ == "__main__":
    sys.exit(main())
