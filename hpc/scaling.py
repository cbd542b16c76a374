"""The arithmetic of scaling.slurm, on files that hold the output of `parshift solve --json`."""

import argparse
import json
from pathlib import Path
from typing import Any

Run = dict[str, Any]


def read_run(path: str) -> Run:
    try:
        run = json.loads(Path(path).read_text())
        return {key: run[key] for key in ("ranks", "grid", "unknowns", "solver", "seconds")}
    except OSError as error:
        raise argparse.ArgumentTypeError(f"can't read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise argparse.ArgumentTypeError(f"{path} is not the JSON of a solve") from None


def weak_grid(first: Run, ranks: int) -> int:
    """The --grid that gives each of `ranks` as many cells as each rank of the first run had."""
    growth = (ranks / first["ranks"]) ** (1 / len(first["grid"]))
    return round((max(first["grid"]) - 1) * growth) + 1


def table(runs: list[Run]) -> str:
    """Speed is unknowns a second, so one formula serves a fixed grid and a growing one."""
    runs = sorted(runs, key=lambda run: run["ranks"])
    first = runs[0]
    lines = [
        "| ranks | grid | unknowns | solver | seconds | speed-up | efficiency |",
        "| --- " * 7 + "|",
    ]
    for run in runs:
        speed_up = run["unknowns"] / first["unknowns"] * first["seconds"] / run["seconds"]
        efficiency = speed_up * first["ranks"] / run["ranks"]
        grid = " x ".join(str(nodes) for nodes in run["grid"])
        lines.append(
            f"| {run['ranks']} | {grid} | {run['unknowns']:,} | {run['solver']} "
            f"| {run['seconds']:.2f} | {speed_up:.2f} | {efficiency:.0%} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    summary = commands.add_parser("table", help="print the summary of some runs, in Markdown")
    summary.add_argument("runs", nargs="+", type=read_run)
    grid = commands.add_parser("grid", help="print the grid of a weak-scaling run")
    grid.add_argument("first", type=read_run)
    grid.add_argument("ranks", type=int)
    words = parser.parse_args()
    print(table(words.runs) if words.command == "table" else weak_grid(words.first, words.ranks))


if __name__ == "__main__":
    main()
