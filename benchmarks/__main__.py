"""Time parshift beside the fastest SLEPc set-up that gets the same answer on the same grid, and
beside NGSolve's hp elements for the domain's own eigenvalues. NGSolve is installed on first use.
The groups "accuracy" and "solids" do that on one core. "walls" times other boundary conditions
beside u = 0 on the same grid, and "materials" times interfaces, Coulomb centres and a few more
solids. "twins" times problems with a field or a Bloch phase beside the same without, on one core.
"sweeps" times loops of solves that start from each other, without start-up. "saving" counts the
writes that a result takes.

Times are those of whole processes, start-up included. "ratio" is the peer's time over parshift's;
"solve alone" leaves the peer's start-up and assembly out, but not parshift's. Peak memory is
summed over the ranks. The exit status is 1 if an answer of parshift's was not confirmed, or
one of its runs failed.
"""

import argparse
import dataclasses
import json
import sys

from benchmarks import (
    materials,
    observed_orders,
    plates,
    saving,
    sweeps,
    time_to_accuracy,
    twins,
    wall_costs,
)
from benchmarks.arguments import positive
from benchmarks.cases import CASES, EIGSH, PEERS
from benchmarks.contest import REFINEMENT, markdown, run_case, run_refinement
from benchmarks.solids import cases as solid_cases
from benchmarks.solids import timing as solid_timing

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
        "--shrink",
        type=positive,
        default=1,
        help="for a smoke run: multiply the spacing by this, and divide long spectra by its square",
    )
    add(
        "--repeats",
        type=positive,
        help="accuracy takes the median of these (default 5), as solids, twins and sweeps do "
        "(3), and walls the best",
    )
    add("--timeout", type=positive, default=900, help="seconds allowed to one run (default 900)")
    add("--json", metavar="FILE", type=argparse.FileType("w"), help="also write every measurement")
    return parser.parse_args()


def main() -> int:
    args = parse_arguments()
    names = [name for each in args.cases for name in _GROUPS.get(each, [each])]
    limits = {"ranks": args.ranks, "timeout": args.timeout}
    repeats, solid_ranks = args.repeats or 5, args.ranks if args.speed_up else 1
    contests = [
        run_refinement(**limits)
        if name == REFINEMENT
        else run_case(name, shrink=args.shrink, all_peers=args.all_peers, also=args.also, **limits)
        for name in names
        if name in _GROUPS["grids"]
    ]
    timings = [
        time_to_accuracy.run_lowest_ten(name, repeats=repeats, timeout=args.timeout)
        if name in _GROUPS["accuracy"]
        else time_to_accuracy.run_long_spectrum(name, shrink=args.shrink, **limits)
        for name in names
        if name in _GROUPS["accuracy"] + _GROUPS["spectra"]
    ]
    timings += [materials.run(name, **limits) for name in names if name in materials.CASES]
    timings += [plates.run(name, timeout=args.timeout) for name in names if name in plates.CASES]
    solids = [
        solid_timing.run(name, repeats=args.repeats or 3, ranks=solid_ranks, timeout=args.timeout)
        for name in names
        if name in _GROUPS["solids"]
    ]
    orders = observed_orders.run(args.timeout) if observed_orders.CASE in names else []
    walls = [name for name in names if name in wall_costs.CASES]
    costs = wall_costs.run(walls, shrink=args.shrink, repeats=repeats, **limits)
    paired = [
        twins.run(name, repeats=args.repeats or 3, timeout=args.timeout)
        for name in names
        if name in twins.CASES
    ]
    swept = [name for name in names if name in sweeps.CASES]
    loops = sweeps.run(swept, repeats=args.repeats or 3, ranks=solid_ranks, timeout=args.timeout)
    saved = saving.run(shrink=args.shrink, **limits) if saving.CASE in names else None
    tables = [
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
