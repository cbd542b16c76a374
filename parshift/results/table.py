"""A table as aligned text, HTML, CSV or records for JSON, and the digits that a value deserves."""

import csv
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from parshift.arrays import Floats, NDArray
from parshift.frozen import frozen

Cell: TypeAlias = int | float | str | None
"""None is an unknown value."""
_DIGITS_IF_UNKNOWN = 4
"""Significant digits shown of a value whose error is unknown. Files keep all digits."""
_MOST_DIGITS = 6
"""In a picture's labels."""


@frozen
class Table:
    columns: Mapping[str, str]
    """Each column's name, and the format of its numbers in the text."""
    rows: Sequence[Sequence[Cell]]

    @classmethod
    def from_arrays(cls, columns: Mapping[str, str], *arrays: NDArray[Any]) -> Self:
        """One array for each column. A value that is not finite is unknown."""
        rows = zip(*(array.tolist() for array in arrays), strict=True)
        return cls(columns, [[x if math.isfinite(x) else None for x in row] for row in rows])

    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def _lines(self) -> list[list[str]]:
        lines = [list(self.columns)]
        for row in self.rows:
            cells = zip(row, self.columns.values(), strict=True)
            lines.append(["?" if cell is None else format(cell, spec) for cell, spec in cells])
        return lines

    def html(self, notes: Sequence[str]) -> str:
        from html import escape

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


def finite_or_none(value: float | None) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def justified(value: float, error: float) -> tuple[str, str]:
    """The value up to its first uncertain digit, and an error bar that covers that rounding too."""
    from decimal import ROUND_CEILING, Context, Decimal

    if not math.isfinite(error):
        return f"{value:.{_DIGITS_IF_UNKNOWN}g}", "?"
    exact, bar = Decimal(value), Decimal(max(error, math.ulp(value)))
    rounded = exact.quantize(Decimal(1).scaleb(bar.adjusted()), context=Context(prec=30))
    upwards = Context(prec=2, rounding=ROUND_CEILING)
    shown = f"{rounded:g}" if rounded else "0"  # Decimal would print 0e-13 or -0.0000.
    return shown, f"{float(upwards.add(bar, abs(rounded - exact))):.1e}"


def grid_error_note(error: float | None) -> str:
    """Two lines. `error` is the relative distance between the two, if it was estimated."""
    if error is None:
        distance = "differ from them by the grid's error"
    elif error >= 0.95:
        distance = "may be far from them"
    else:
        share = f"{float(f'{100 * error:.1g}'):g}%" if error > 1e-4 else f"{error:.0e} of them"
        distance = f"differ by up to about {share}"
    return (
        f"These eigenvalues are the grid's. The domain's own {distance}.\n"
        "solve --accuracy gives the domain's, with error bars."
    )


def labels(values: Floats, error: float | None) -> list[str]:
    """Each value up to about the first digit in which the domain's differs."""
    digits = (
        _DIGITS_IF_UNKNOWN if error is None else 1 - math.floor(math.log10(error + 1e-99) + 0.3)
    )
    digits = min(max(digits, 2), _MOST_DIGITS)
    return [
        np.format_float_positional(value, digits, unique=False, fractional=False).rstrip(".")
        if 1e-4 < abs(value) < 1e6 or not value
        else f"{value:.{digits - 1}e}"
        for value in values
    ]
