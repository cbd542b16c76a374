"""One table, four renderings: aligned text, HTML, CSV, and records for JSON."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TypeAlias

Cell: TypeAlias = int | float | str | None


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, str]
    """Each column's name, and the format of its numbers in the text."""
    rows: Sequence[Sequence[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def _lines(self) -> list[list[str]]:
        lines = [list(self.columns)]
        for row in self.rows:
            cells = zip(row, self.columns.values(), strict=True)
            lines.append(["?" if cell is None else format(cell, spec) for cell, spec in cells])
        return lines

    def html(self, notes: Sequence[str]) -> str:
        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        names, *lines = self._lines()
        # Notebooks typeset whatever stands between dollar signs, except in code.
        above = "".join(f"<div><code>{escape(note)}</code></div>" for note in notes)
        body = "\n".join(row("td", line) for line in lines)
        return f"{above}<table><thead>{row('th', names)}</thead><tbody>{body}</tbody></table>"

    def text(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)

    def write_csv(self, path: str) -> None:
        """Floats keep their full precision, and an unknown cell is empty."""
        with open(path, "w", newline="", encoding="utf-8") as stream:
            csv.writer(stream, lineterminator="\n").writerows([list(self.columns), *self.rows])
