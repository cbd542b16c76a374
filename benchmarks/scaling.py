"""How time and memory grow with the grid and the pairs, and shrink with the ranks.

Run it as `.venv/bin/python -m benchmarks.scaling [GROUP ...]`; the default is every group.
"""

import sys
import tempfile

from benchmarks.cases import HOLES, RANDOM, STIFF_ROD
from benchmarks.measure import measure

_ONE_PAIR = "--lowest 1 -o OUTPUT"
GROUPS = {
    "2d": [(2, f"square --grid {grid} {_ONE_PAIR}") for grid in (1898, 6000)],
    "3d": [(2, f"cube --grid {grid} {_ONE_PAIR}") for grid in (140, 300)],
    "ranks": [
        (ranks, request)
        for request in (
            "fichera --grid 97 --lowest 10",
            "lshape --grid 2049 --lowest 10",
            "square --grid 4000 --shift 177.55",
        )
        for ranks in (1, 2)
    ],
    "hard": [
        (2, f"{problem} --grid {grid}")
        for problem, grids in (
            (f"{HOLES} --box=0:1,0:1 --lowest 6", (760, 2400)),
            (f"cube --diffusion {STIFF_ROD} --lowest 5", (94, 201)),
            (f"square --potential {RANDOM} --lowest 10", (634, 2002)),
        )
        for grid in grids
    ],
    "pairs": [(2, f"stadium --grid 401 --lowest {count} --certify") for count in (500, 5000)],
}


def main(groups: list[str]) -> int:
    print("| request | ranks | unknowns | time | solve alone | peak memory | bytes per unknown |")
    print("| --- " * 7 + "|")
    for ranks, request in (case for group in groups or GROUPS for case in GROUPS[group]):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            words = [word.replace("OUTPUT", f"{folder}/out.h5") for word in request.split()]
            run = measure("parshift", ["solve", *words, "--json"], ranks=ranks, timeout=3600)
        if run.error:
            print(f"{request}: {run.error}", file=sys.stderr)
            return 1
        print(
            f"| `{request.replace('OUTPUT', 'out.h5')}` | {ranks} | {run.unknowns:,} "
            f"| {run.seconds:.1f} s | {run.solve_seconds:.1f} s | {run.peak_bytes / 1e6:.0f} MB "
            f"| {run.peak_bytes / run.unknowns:.0f} |",
            flush=True,
        )
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
