"""Recompute the paper's Tables 1 to 7 as CSV files, and draw its Figures 1 to 3."""

import argparse
import csv
import sys
from collections.abc import Iterable
from pathlib import Path

import parshift
from paper import estimates, figures, poor_shifts
from paper.estimates import Row

TABLES = {
    "table1": estimates.table_1,
    "table2": poor_shifts.table_2,
    "table3": poor_shifts.table_3,
    "table4": poor_shifts.table_4,
    "table5": estimates.table_5,
    "table6": estimates.table_6,
    "table7": estimates.table_7,
}
FIGURES = {"figure1": figures.figure_1, "figure2": figures.figure_2, "figure3": figures.figure_3}


def main() -> None:
    parser = argparse.ArgumentParser(prog="reproduce-paper", description=__doc__)
    parser.add_argument("folder", nargs="?", default="paper-results", type=Path)
    parser.add_argument("--quick", action="store_true", help="only the first rows of long tables")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*TABLES, *FIGURES],
        metavar="PART",
        help="table1, figure3, ...",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    options = parser.parse_args()
    paths = {
        name: options.folder / f"{name}.{'csv' if name in TABLES else 'png'}"
        for name in options.only or [*TABLES, *FIGURES]
    }
    try:
        if not options.overwrite and (taken := [path for path in paths.values() if path.exists()]):
            raise FileExistsError(f"{taken[0]} exists; pass --overwrite or name another folder")
        options.folder.mkdir(parents=True, exist_ok=True)
        for name, path in paths.items():
            print(f"\n{path}", flush=True)
            if name in TABLES:
                _write_table(path, TABLES[name](options.quick))
            else:
                FIGURES[name](options.quick).savefig(path, dpi=120)
    except (OSError, parshift.InputError, parshift.ConvergenceError) as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, parshift.ConvergenceError) else 2)


def _write_table(path: Path, rows: Iterable[Row]) -> None:
    """Row by row, so that a grid too large for this machine costs only its own."""
    with path.open("w", newline="", buffering=1) as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            lines: list[Iterable[object]] = [row.values()] if number else [row, row.values()]
            for cells in lines:
                writer.writerow(cells)
                texts = (f"{cell:.7g}" if isinstance(cell, float) else cell for cell in cells)
                print("".join(f"{text:>15}" for text in texts), flush=True)


if __name__ == "__main__":
    main()
