"""Numbers in a table's cells, written with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

from parshift.errors import InputError
from parshift.expressions.wording import quoted

_SPACES_IN_NUMBERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


def _numeral(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d?\d?([{grouping}{_SPACES_IN_NUMBERS}]\d\d\d)+)"
    # A comma at either end of a number is a separator, not a decimal mark.
    body = rf"({whole}(\.\d*)?|\.\d+)" if decimal == "." else rf"{whole}(,\d+)?"
    return re.compile(rf"[-+]?({body}([ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


_WITH_POINT, _WITH_COMMA = _numeral(".", ","), _numeral(",", ".")
_FROM_POINT = str.maketrans("dD", "ee", "," + _SPACES_IN_NUMBERS)
_FROM_COMMA = str.maketrans("dD,", "ee.", "." + _SPACES_IN_NUMBERS)


def is_numeral(cell: str) -> bool:
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def read_numerals(cells: Sequence[tuple[int, str]]) -> list[float]:
    """The values of (line, numeral) pairs, which must agree on the decimal mark."""
    spelling = _FROM_COMMA if _has_decimal_comma(cells) else _FROM_POINT
    values = [float(cell.translate(spelling)) for _, cell in cells]
    for (line, cell), value in zip(cells, values, strict=True):
        if not math.isfinite(value):
            raise InputError(f"line {line}: {quoted(cell)} is not a finite number")
    return values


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
