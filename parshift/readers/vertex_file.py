"""Polygons from tables of vertices, one per row."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.polygons.polygon import Polygon
from parshift.readers.table import LOOP_NAME, Table, read_table
from parshift.readers.table_loops import polygon_of_rows
from parshift.readers.text_file import check_vertex_count, read_text

_ANGLE_NAME = re.compile(r"\W*(theta|phi|angle|θ|φ)(?![a-z])", re.IGNORECASE)
# x, X (mm), x_m, x1, xcoord, POINT_X, pos.x
_AXIS_NAME = re.compile(r"(?:[a-z]+[ _.])?([xyz])(?:coord|pos|val|[^a-z]|$)", re.IGNORECASE)


def read_polygon(path: str) -> Polygon:
    text = read_text(path)
    check_vertex_count(max(text.count("\n"), text.count("\r")), "lines")
    table = read_table(text)
    columns = _named_columns(table) or _unnamed_columns(table)
    breaks = dict(table.breaks)
    for row, is_sure in _label_changes(table, columns):
        breaks[row] = is_sure or breaks.get(row, False)
    vertices = np.reshape(table.values(columns), (-1, 2))
    return polygon_of_rows(vertices, breaks, [row.line for row in table.rows])


def _label_changes(table: Table, coordinates: Sequence[int]) -> Iterator[tuple[int, bool]]:
    """The rows at which a label changes or an index restarts, and whether that names a loop."""
    for column in set(range(max(len(row.cells) for row in table.rows))) - set(coordinates):
        changes = _runs(table, column)
        words = ["".join(table.rows[row].cells[column:][:1]) for row in changes]
        words += [names[column] for names in table.headers[:1] if column < len(names)]
        yield from ((row, any(map(LOOP_NAME.fullmatch, words))) for row in changes)
        if column in table.rows[0].numeric and column < min(coordinates):
            yield from ((row, False) for row in _restarts(table, column) or ())


def _runs(table: Table, column: int) -> list[int]:
    """Where a column of labels changes; nowhere if it does so at most rows, as vertex names do.

    Spelling counts for nothing, and an empty cell repeats the one above, as merged cells do.
    """
    cells = np.array([_label("".join(row.cells[column:][:1])) for row in table.rows])
    (given,) = np.nonzero(cells != "")
    changes = given[1:][cells[given[1:]] != cells[given[:-1]]]
    return changes.tolist() if 2 * (len(changes) + 1) < len(cells) else []


def _label(cell: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", cell))).casefold()


def _restarts(table: Table, column: int) -> list[int] | None:
    """Where an index starts again; None if the column does not count up by one.

    A repeated first vertex may repeat its number.
    """
    cells = [row.cells[column] for row in table.rows]
    if not all(re.fullmatch(r"-?\d+(\.0*)?", cell) for cell in cells):
        return None
    numbers = np.array(cells, dtype=np.float64)
    if numbers[-1] == numbers[0]:
        numbers = numbers[:-1]
    restarts = np.flatnonzero(np.diff(numbers) != 1) + 1
    return restarts.tolist() if (numbers[restarts] == numbers[:1]).all() else None


def _named_columns(table: Table) -> Sequence[int]:
    first = table.rows[0]
    for names in table.headers:
        axes = [found[1].lower() if (found := _AXIS_NAME.match(name)) else "" for name in names]
        if len(first.numeric) == 2 and _is_index_and_one_axis(table, axes):
            raise InputError("it has an index and one coordinate, but a vertex needs x and y")
        if "x" not in axes and any(_ANGLE_NAME.match(name) for name in names):
            raise InputError("it seems to hold polar coordinates; give columns x and y instead")
        if axes.count("x") != 1 or axes.count("y") != 1:
            continue
        columns = [axes.index("x"), axes.index("y")]
        if not set(columns) <= set(first.numeric):
            raise InputError(f"line {first.line}, {quoted(first.text)}, lacks a number for x or y")
        if any(axes[at : at + 1] == ["z"] and not _is_constant(table, at) for at in first.numeric):
            raise InputError("its z column varies, but a polygon lies in the x-y plane")
        return columns
    return []


def _is_index_and_one_axis(table: Table, axes: Sequence[str]) -> bool:
    index, other = table.rows[0].numeric
    return not axes[index] and axes[other] == "x" and _is_index(table, index)


def _unnamed_columns(table: Table) -> Sequence[int]:
    columns = list(table.rows[0].numeric)
    count = len(columns)
    if count in (3, 4, 5) and _is_constant(table, columns[-1]):
        columns.pop()
    for end in (0, -1):
        if len(columns) > 2 and _is_label(table, columns[end]):
            columns.pop(end)
    if len(columns) == 3 and _is_index(table, columns[0]):
        columns.pop(0)
    if len(columns) != 2:
        raise InputError(
            f"its rows hold {count} numbers, and it is not clear which are x and y; give one "
            "vertex a row, name the columns in a header, and with decimal commas use semicolons"
        )
    return columns


def _is_constant(table: Table, column: int) -> bool:
    return len(set(table.values([column]))) == 1


def _is_label(table: Table, column: int) -> bool:
    """Whether the column numbers the loops: whole numbers that go up by one now and then."""
    if not (changes := _runs(table, column)):
        return False
    numbers = np.array(table.values([column]))[[0, *changes]]
    is_long = np.diff([0, *changes, len(table.rows)]).min() >= 3
    return bool(is_long and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _is_index(table: Table, column: int) -> bool:
    restarts = _restarts(table, column)
    return restarts is not None and np.diff([0, *restarts, len(table.rows)]).min() >= 3
