"""One table, three renderings: aligned text, CSV, and records for JSON."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Cell: TypeAlias = int | float | str | None


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, str]
    """Each column's name, and the format of its numbers in the text."""
    rows: Sequence[Sequence[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def text(self) -> str:
        lines = [list(self.columns)]
        for row in self.rows:
            cells = zip(row, self.columns.values(), strict=True)
            lines.append(["?" if cell is None else format(cell, spec) for cell, spec in cells])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def write_csv(self, path: str) -> None:
        """Floats keep their full precision, and an unknown cell is empty."""
        with open(path, "w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, lineterminator="\n").writerows([list(self.columns), *self.rows])
