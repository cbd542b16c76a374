"""Polygons from tables of vertices, one per row: which columns are x and y, and where loops end.

A loop ends where it returns to its first vertex, or at a break in the table. An empty row may also
be a stray one within a single outline. Both readings are then tried, and if both are valid
polygons, the likelier is taken with a warning.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Domain
from parshift.geometry.geographic import projected, unprojected_doubts
from parshift.geometry.polygon import Polygon, nested_polygon
from parshift.readers.table import LOOP_NAME, Table, read_table
from parshift.readers.text_file import check_vertex_count, read_text

_ANGLE_NAME = re.compile(r"\W*(theta|phi|angle|θ|φ)(?![a-z])", re.IGNORECASE)
# x, X (mm), x_m, x1, xcoord, POINT_X, pos.x
_AXIS_NAME = re.compile(r"(?:[a-z]+[ _.])?([xyz])(?:coord|pos|val|[^a-z]|$)", re.IGNORECASE)
_DEGREE_NAMES = r"longitude|(?<![a-z])(long?|lng)(?![a-z])", r"latitude|(?<![a-z])lat(?![a-z])"
_ROUNDING = 1e-12
"""Of the extent. A computed loop returns to its start only this nearly."""
_BLUNT = 0.02
"""Of an airfoil's chord: how far apart its two surfaces may start."""


def read_polygon(path: str, geographic: bool = False) -> Domain:
    text = read_text(path)
    check_vertex_count(max(text.count("\n"), text.count("\r")), "lines")
    table = read_table(text)
    in_degrees = _degree_columns(table)
    columns = (geographic and in_degrees) or _named_columns(table) or _unnamed_columns(table)
    breaks = dict(table.breaks)
    for row, is_sure in _label_changes(table, columns):
        breaks[row] = is_sure or breaks.get(row, False)
    vertices = np.reshape(table.values(columns), (-1, 2))
    if not geographic and (airfoil := _airfoil(vertices, any(breaks.values()))) is not None:
        return Polygon(airfoil)
    lines = [row.line for row in table.rows]
    domain = _domain_of_rows(vertices, breaks, lines, projected if geographic else nested_polygon)
    if not geographic and set(in_degrees) == set(columns):
        places = np.reshape(table.values(in_degrees), (-1, 2))
        domain.doubts += unprojected_doubts(places, "its header names")
    if geographic and table.headers and not (in_degrees or _named_columns(table)):
        domain.doubts += ("its header has no lon and lat, so longitude was taken to come first",)
    return domain


def _degree_columns(table: Table) -> list[int]:
    """Those of the longitude and the latitude, if a header names both."""
    for names in table.headers:
        found = [
            at
            for axis in _DEGREE_NAMES
            for at, name in enumerate(names)
            if re.search(axis, name.lower())
        ]
        if len(found) == 2 and set(found) <= set(table.rows[0].numeric):
            return found
    return []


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


def _domain_of_rows(
    vertices: Floats,
    breaks: Mapping[int, bool],
    lines: Sequence[int],
    nest: Callable[[list[Floats]], tuple[Domain, Integers]],
) -> Domain:
    """`breaks` tells, for each row that comes after a break, whether it surely starts a loop."""
    sure = sorted(row for row, is_sure in breaks.items() if is_sure)
    for start, stop in pairwise([0, *sure, len(vertices)] if sure else []):
        if stop - start < 3:
            raise InputError(f"the loop at line {lines[start]} needs at least 3 vertices")
    likely = _between_loops(breaks, len(vertices))
    joined, parted = _loops(vertices, sure), _loops(vertices, likely)
    if len(parted) == len(joined):
        return nest(parted)[0]
    line = lines[min(set(likely) - set(sure))]
    try:
        several, depths = nest(parted)
    except InputError as cause:
        with suppress(InputError):
            return _passed_over(nest(joined)[0], line)
        raise cause from None
    try:
        single = nest(joined)[0]
    except InputError:
        return several
    # A stray break in an outline leaves a short step, and closing its two parts takes long ones.
    steps = [float(np.hypot(*(b[0] - a[-1]))) for a, b in pairwise([parted[-1], *parted])]
    chords = [float(np.hypot(*(loop[0] - loop[-1]))) for loop in parted]
    if sum(steps) * (2 if depths.any() else 1) < sum(chords):
        return _passed_over(single, line)
    several.doubts += (
        f"the break before line {line} was taken to start a new loop; if the outline goes on "
        "there, remove the break (repeating each loop's first vertex confirms this reading)",
    )
    return several


def _between_loops(breaks: Mapping[int, bool], count: int) -> list[int]:
    """Less the stray breaks that would leave under three rows."""
    kept = [0]
    for row, is_sure in sorted({**breaks, count: True}.items()):
        if is_sure and row - kept[-1] < 3 and len(kept) > 1:
            kept.pop()
        if is_sure or row - kept[-1] >= 3:
            kept.append(row)
    return kept[1:-1]


def _passed_over(polygon: Domain, line: int) -> Domain:
    polygon.doubts += (
        f"the outline was taken to go on after the break before line {line}; if a new loop starts "
        "there, repeat each loop's first vertex at its end",
    )
    return polygon


def _loops(vertices: Floats, breaks: Sequence[int]) -> list[Floats]:
    """A break within a loop that closes is no break, and nor is one that repeats a vertex."""
    rounding = _ROUNDING * np.ptp(vertices, axis=0).max()
    moves = np.abs(np.diff(vertices, axis=0, prepend=np.inf)).max(axis=1) > rounding
    cuts = np.array([*sorted(row for row in breaks if moves[row]), len(vertices)])
    order = np.argsort(vertices[:, 0], kind="stable")
    abscissae, loops, start = vertices[order, 0], [], 0
    while start < len(vertices):
        first, stop = vertices[start], cuts[np.searchsorted(cuts, start, "right")]
        near = order[slice(*np.searchsorted(abscissae, first[0] + rounding * np.array([-1, 1])))]
        near = near[(near > start) & moves[near] & (abs(vertices[near, 1] - first[1]) <= rounding)]
        # The first vertex may come again, much later, as that of a loop that touches this one.
        returns = near[(near < stop) | np.isin(near + 1, cuts)]
        if len(returns):
            stop = returns.min() + 1
            while stop < len(vertices) and not moves[stop]:
                stop += 1
        loops.append(vertices[start:stop])
        start = stop
    # A pen that draws the holes too may end by going back to where it began.
    if len(loops) > 2 and len(loops[-1]) == 1 and (loops[-1] == vertices[0]).all():
        loops.pop()
    return loops


def _airfoil(vertices: Floats, has_sure_break: bool) -> Floats | None:
    """Two surfaces that both start at the leading edge, as one loop.

    In Lednicer's layout, a first row gives their numbers of points. Across a sure break, the
    surfaces must start at one point, or they could be two shapes.
    """
    counts, rest = vertices[0], vertices[1:]
    if counts.sum() == len(rest) and counts.min() >= 3 and not (counts % 1).any():
        upper, lower = np.split(rest, [int(counts[0])])
        apart = np.abs([*(upper[0] - lower[0]), upper[-1, 0] - lower[-1, 0]]).max()
        are_rising = all((np.diff(each[:, 0]) >= 0).all() for each in (upper, lower))
        if are_rising and apart < _BLUNT * (upper[-1, 0] - upper[0, 0]):
            return np.vstack([upper, lower[::-1]])
    for direction in (1, -1):
        (back,) = np.nonzero(direction * np.diff(vertices[:, 0]) < 0)
        if len(back) == 1 and 2 <= back[0] < len(vertices) - 3:
            upper, lower = np.split(vertices, back + 1)
            (_, thickness), (chord, _) = np.abs([upper[0] - lower[0], upper[-1] - upper[0]])
            is_level = (upper[[0, -1], 0] == lower[[0, -1], 0]).all()
            if is_level and thickness <= (0 if has_sure_break else _BLUNT * chord):
                return np.vstack([upper, lower[::-1]])
    return None
