"""The rows of numbers in a text table, and the names of its columns.

The format is guessed by a heuristic: the separator is the one that gives the most rows with numbers
in the same columns. A row that may be a mistyped row of numbers is refused rather than skipped,
since a polygon less one vertex would give a plausible wrong answer.

Cells are parted by commas, semicolons, tabs, bars or spaces, and may be quoted. Numbers have a
decimal point or a decimal comma throughout, and exponents with e or D. Comments follow #, %, ! or
//. Other columns may be labels, an index or a constant z, or anything if a header names x and y.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.frozen import frozen

_SEPARATORS = (";", "\t", "|", ",", " ")
_LINES_TO_JUDGE_BY = 200
"""The separator is chosen from this many lines at the end, which saves time on a long file."""
_LONGEST_LINE = 10_000
"""A longer line is refused, which bounds the time that the patterns below can take."""
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-"))
# A spreadsheet's error values, such as #N/A and #DIV/0!, are data gone wrong, not comments.
_COMMENT = re.compile(r'(?:^"?|(?<=[\s,;]))(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!)|(?<=\d)#')
_BRACKETED = re.compile(r"[\[({]{1,2}([^\[({})\]]*)[})\]]{1,2}[,;]?")
_STARTS_AS_NUMBER = re.compile(r"[-+.]*\d")
_FREE_NUMBER = re.compile(r"(?<![\w.])\.?\d[\d.]*")
_WORD = re.compile(r"[^\W\d_]{4,}")
LOOP_NAME = re.compile(
    r">.*|\W*(?:(?:outer|inner|exterior|interior|outline|hole|island|ring|loop|part|polygon|poly"
    r"|contour|boundary|shell|cutout)(?:[ _]?(?:id|no|\d+))?\W*){1,3}",
    re.IGNORECASE,
)
"""What people call a loop, or the column that tells loops apart."""
_AIRFOIL_NAME = re.compile(r"[A-Z][A-Za-z]+ +\d[-\w().]*(?: +[\w().=-]+)*")
"""Such as NACA 2412, which would otherwise pass for a mistyped vertex."""
_SPACES_IN_NUMBERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


def _numeral(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d?\d?([{grouping}{_SPACES_IN_NUMBERS}]\d\d\d)+)"
    # A comma at either end of a number is a separator, not a decimal mark.
    body = rf"({whole}(\.\d*)?|\.\d+)" if decimal == "." else rf"{whole}(,\d+)?"
    return re.compile(rf"[-+]?({body}([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


_WITH_POINT, _WITH_COMMA = _numeral(".", ","), _numeral(",", ".")
_FROM_POINT = str.maketrans("dD", "ee", "," + _SPACES_IN_NUMBERS)
_FROM_COMMA = str.maketrans("dD,", "ee.", "." + _SPACES_IN_NUMBERS)


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    numeric: tuple[int, ...]
    """The columns that hold numbers."""


@frozen
class Table:
    rows: list[Row]
    """All have numbers in the same columns, at least two."""
    headers: list[list[str]]
    """The lines above the numbers that may name the columns, likeliest first."""
    breaks: dict[int, bool]
    """The rows that follow an empty line (False), or a line that announces a new loop (True)."""

    def values(self, columns: Sequence[int]) -> list[float]:
        """The numbers in these columns, row by row. They must agree on the decimal mark."""
        cells = [(row.line, row.cells[at]) for row in self.rows for at in columns]
        spelling = _FROM_COMMA if _has_decimal_comma(cells) else _FROM_POINT
        values = [float(cell.translate(spelling)) for _, cell in cells]
        for (line, cell), value in zip(cells, values, strict=True):
            if not math.isfinite(value):
                raise InputError(f"line {line}: {quoted(cell)} is not a finite number")
        return values


def read_table(text: str) -> Table:
    lines, comments = _split_off_comments(text)
    if not lines:
        raise InputError("it holds no vertices")
    separator = max(
        _SEPARATORS, key=lambda each: _consistent_rows(lines[-_LINES_TO_JUDGE_BY:], each)
    )
    rows = [row for line in lines if any((row := _row(*line, separator)).cells)]
    layouts = Counter(row.numeric for row in rows if _could_be_data(row))
    if not layouts:
        number, last = lines[-1]
        raise InputError(f"no row holds just the numbers x and y; line {number} is {quoted(last)}")
    layout = layouts.most_common(1)[0][0]
    first = next(at for at, row in enumerate(rows) if row.numeric == layout)
    above, below = rows[:first], rows[first:]
    while _is_remark(below[-1], below[0]):
        below.pop()
    data, announced = _split_off_announcements(below, above, separator)
    if not above:
        _refuse_numbered_header(data)
    _check_headings(above, data, separator, next(iter(announced), len(data)))
    remarks = [_row(*comment, separator) for comment in comments if comment[0] < data[0].line]
    headers = _headers(above[::-1] + remarks[::-1], data[0], separator)
    return Table(data, headers, _breaks(data, comments) | dict.fromkeys(announced, True))


def _is_remark(row: Row, model: Row) -> bool:
    """Whether a row after the numbers is words, and can't be a mistyped vertex."""
    if row is not model and row.cells[0].lower() in ("total", "sum", "mean", "average"):
        return True
    if row.numeric == model.numeric or (row.numeric and len(row.cells) == len(model.cells)):
        return False
    numbers = len(_FREE_NUMBER.findall(row.text))
    return len(_WORD.findall(row.text)) > numbers or row.text.lower() in ("end", "eof")


def _split_off_announcements(
    rows: Sequence[Row], above: Sequence[Row], separator: str
) -> tuple[list[Row], list[int]]:
    """The rows of numbers, and the places among them of the lines that announce a loop.

    Such a line names the loop, repeats a heading, counts the loop's vertices, or is all NaN.
    """
    data: list[Row] = []
    announced, counts = [], []
    for row in rows:
        is_nan = all(row.cells[at].lower() == "nan" for at in row.numeric[-2:])
        if row.numeric == rows[0].numeric and not is_nan:
            data.append(row)
            continue
        if len(row.cells) == 1 and row.cells[0].isdecimal() and above:
            counts.append((len(data), row))
        elif not (
            row.numeric == rows[0].numeric
            or LOOP_NAME.fullmatch(" ".join(row.cells))
            or any(row.cells == heading.cells for heading in above)
        ):
            raise _mismatch_error(row, rows[0], separator)
        announced.append(len(data))
    if not data:
        raise InputError("it holds no vertices")
    announced = sorted(set(announced) - {0, len(data)})
    stops = dict(pairwise([*announced, len(data)]))
    for start, row in counts:
        if stops.get(start) != start + int(row.cells[0]):
            raise _mismatch_error(row, rows[0], separator)
    return data, announced


def _breaks(data: Sequence[Row], comments: Sequence[tuple[int, str]]) -> dict[int, bool]:
    """Where more lines are empty than between any other two rows, or a comment names a loop."""
    lines = np.array([row.line for row in data])
    places = np.searchsorted(lines, [number for number, _ in comments]).astype(np.int64)
    empty = np.diff(lines) - np.bincount(places, minlength=len(data) + 1)[1:-1]
    breaks = dict.fromkeys((np.flatnonzero(empty > empty.min(initial=2**62)) + 1).tolist(), False)
    for at, (_, text) in zip(places.tolist(), comments, strict=True):
        if 0 < at < len(data) and LOOP_NAME.fullmatch(text.strip()):
            breaks[at] = True
    return breaks


def _split_off_comments(text: str) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    lines, comments = [], []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.translate(_MINUS_SIGNS)), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} is too long to be a vertex; give one vertex a row")
        content, *comment = _COMMENT.split(line, maxsplit=1)
        if content.strip():
            lines.append((number, content))
        elif comment:
            comments.append((number, comment[0]))
    return lines, comments


def _row(number: int, line: str, separator: str) -> Row:
    text = line.strip()
    if bracketed := _BRACKETED.fullmatch(text):
        line = bracketed[1]
    if separator == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, text, cells, tuple(at for at, cell in enumerate(cells) if _is_numeral(cell)))


def _could_be_data(row: Row) -> bool:
    """Labels may stand beside the numbers, but no cell that only starts like a number."""
    if len(row.numeric) < 2:
        return False
    others = (at for at in range(row.numeric[0], len(row.cells)) if at not in row.numeric)
    return not any(_STARTS_AS_NUMBER.match(row.cells[at]) for at in others)


def _consistent_rows(lines: Sequence[tuple[int, str]], separator: str) -> int:
    rows = (_row(*line, separator) for line in lines)
    return max(Counter(row.numeric for row in rows if _could_be_data(row)).values(), default=0)


def _refuse_numbered_header(rows: Sequence[Row]) -> None:
    """pandas heads unnamed columns 0 and 1, and would write such a vertex as 0.0 and 1.0."""
    if rows[0].cells != ["0", "1"]:
        return
    cells = [cell for row in rows[1:] for cell in row.cells]
    if all("." in cell for cell in cells) and any(cell.endswith(".0") for cell in cells):
        raise InputError(
            f"line {rows[0].line}, {quoted(rows[0].text)}, may be a header or a vertex; "
            "remove it, or write it as 0.0 and 1.0"
        )


def _check_headings(above: Sequence[Row], data: Sequence[Row], separator: str, count: int) -> None:
    """Anything may stand above a header. Below it, a line with numbers needs a clear role.

    `count` is that of the first loop's vertices.
    """
    counts = [[str(len(data))], [str(count)]]
    for row in reversed(above):
        if not _FREE_NUMBER.search(row.text):
            if len(row.cells) > 1:
                return
        elif row.cells not in (*counts, ["", "0", "1"]) and not _is_title(row, data[0]):
            raise InputError(
                f"{_mismatch_error(row, data[0], separator)}; if it is a title, put # first"
            )


def _is_title(row: Row, model: Row) -> bool:
    if LOOP_NAME.fullmatch(" ".join(row.cells)) or _AIRFOIL_NAME.fullmatch(row.text):
        return True
    is_labelled = len(model.cells) > len(model.numeric)
    if len(row.cells) == len(model.cells) or (is_labelled and row.numeric):
        return False
    words = len(_WORD.findall(row.text))
    return words > 1 or words == len(_FREE_NUMBER.findall(row.text))


def _mismatch_error(row: Row, model: Row, separator: str) -> InputError:
    hint = ""
    if separator == "," and len(row.numeric) == len(row.cells) > 1:
        hint = "; with decimal commas, separate the columns by semicolons"
    return InputError(
        f"line {row.line}, {quoted(row.text)}, does not have {len(model.numeric)} numbers "
        f"like line {model.line}, {quoted(model.text)}{hint}"
    )


def _headers(headings: Sequence[Row], model: Row, separator: str) -> list[list[str]]:
    headers = []
    for heading in headings:
        names = heading.cells
        if separator == " ":
            names = [name for name in names if not name.startswith(("(", "["))]
        if len(names) == len(model.cells) - 1 >= 2 and len(names) == model.numeric[-1]:
            names = ["", *names]  # R gives its row names no heading
        if len(names) == len(model.cells) or (separator != " " and len(names) > model.numeric[-1]):
            headers.append(names)
    return headers


def _is_numeral(cell: str) -> bool:
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def _has_decimal_comma(cells: Sequence[tuple[int, str]]) -> bool:
    with_comma = next((entry for entry in cells if "," in entry[1]), None)
    if with_comma is None:
        return False
    needs_comma = next((entry for entry in cells if not _WITH_POINT.fullmatch(entry[1])), None)
    needs_point = next((entry for entry in cells if not _WITH_COMMA.fullmatch(entry[1])), None)
    if needs_comma and needs_point:
        raise InputError(
            f"line {needs_comma[0]} has a decimal comma ({quoted(needs_comma[1])}) but line "
            f"{needs_point[0]} a decimal point ({quoted(needs_point[1])}); use one throughout"
        )
    if not needs_comma and not needs_point:
        raise InputError(
            f"line {with_comma[0]}: the comma in {quoted(with_comma[1])} may mark decimals or "
            "thousands; use decimal points and no thousands separator"
        )
    return needs_comma is not None
