"""Polygons from tables of vertices, one per row."""

import re
from collections.abc import Sequence

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.polygons.polygon import Polygon
from parshift.geometry.readers.table import Table, read_table
from parshift.geometry.readers.text_file import check_vertex_count, read_text

# x, X (mm), x_m, x1, xcoord, POINT_X, pos.x
_AXIS_NAME = re.compile(r"(?:[a-z]+[ _.])?([xyz])(?:coord|pos|val|[^a-z]|$)", re.IGNORECASE)


def read_polygon(path: str) -> Polygon:
    text = read_text(path)
    check_vertex_count(max(text.count("\n"), text.count("\r")), "lines")
    table = read_table(text)
    columns = _named_columns(table) or _unnamed_columns(table)
    return Polygon(np.reshape(table.values(columns), (-1, 2)))


def _named_columns(table: Table) -> Sequence[int]:
    first = table.rows[0]
    for names in table.headers:
        axes = [found[1].lower() if (found := _AXIS_NAME.match(name)) else "" for name in names]
        if len(first.numeric) == 2 and _is_index_and_one_axis(table, axes):
            raise InputError("it has an index and one coordinate, but a vertex needs x and y")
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
    if count in (3, 4) and _is_constant(table, columns[-1]):
        columns.pop()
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


def _is_index(table: Table, column: int) -> bool:
    """Whether the column counts up by one. A repeated first vertex may repeat its number."""
    numbers = table.values([column])
    if numbers[-1] == numbers[0]:
        numbers.pop()
    return bool(np.all(np.diff(numbers) == 1))
