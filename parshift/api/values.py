"""Check the values of keywords, and make a grid and a selection of them.

Any value may be given as text, so the command line passes its flags on as they were typed.
"""

import math
import reprlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from parshift.errors import InputError
from parshift.expressions import parse_number, split_list
from parshift.expressions.wording import nearest_name
from parshift.geometry.domain import Domain
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.problem.selection import Between, Indices, Nearest, Selection

GridLike: TypeAlias = int | str | Sequence[int]

_DEFAULT_LOWEST = 6
_LARGEST_INTEGER = 2**62
"""Safely within the 64 bits of an array index."""


def make_lattice(domain: Domain, grid: object, spacing: object) -> Lattice | None:
    """None if neither is given: a grid that resolves the request is then chosen later."""
    if grid is not None and spacing is not None:
        raise InputError("give either grid or spacing, not both")
    if spacing is not None:
        return lattice_for(domain, spacing=positive("spacing", spacing))
    if grid is None:
        return None
    counts = tuple(integer("grid", count, least=3) for count in items(grid, ","))
    return lattice_for(domain, grid=counts[0] if len(counts) == 1 else counts)


def make_selection(
    *,
    lowest: object = None,
    index: object = None,
    between: object = None,
    shift: object = None,
    count: object = None,
) -> Selection:
    offered = {"lowest": lowest, "index": index, "between": between, "shift": shift}
    given = [name for name, value in offered.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each select eigenvalues; give only one")
    if shift is not None:
        return Nearest(real("shift", shift), 1 if count is None else integer("count", count))
    if count is not None:
        raise InputError("count goes with shift; for the first few eigenvalues use lowest")
    if index is not None:
        return _index_range(index)
    if between is not None:
        return _interval(between)
    return Indices(1, _DEFAULT_LOWEST if lowest is None else integer("lowest", lowest))


def _index_range(index: object) -> Indices:
    ends = [integer("index", end) for end in items(index, ":")]
    if len(ends) not in (1, 2):
        raise InputError(f"index takes one index, or a first and a last, not {reprlib.repr(index)}")
    if ends[0] > ends[-1]:
        raise InputError(f"index {ends[0]}:{ends[-1]} is empty: the lower index comes first")
    return Indices(ends[0], ends[-1])


def _interval(between: object) -> Between:
    ends = [real("between", end) for end in items(between, ",")]
    if len(ends) != 2:
        raise InputError(f"between takes two numbers, not {reprlib.repr(between)}")
    if ends[0] > ends[1]:
        raise InputError(f"between {ends[0]!r} {ends[1]!r} is empty: the lower end comes first")
    return Between(*ends)


def make_order(order: object) -> int | None:
    if order is None:
        return None
    number = integer("order", order, least=2)
    if number % 2 or number > 16:
        raise InputError(f"order must be one of 2, 4, 6, ..., 16, not {number}")
    return number


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the keyword's name before an error in its value."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def real(name: str, value: object) -> float:
    if isinstance(value, str):
        with naming(name):
            number = parse_number(value)
    elif isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            raise InputError(f"{name} is too large") from None
    else:
        raise InputError(f"{name} must be a number, not {reprlib.repr(value)}")
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}")
    return number


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def relative(name: str, value: object, quantity: str) -> float:
    number = positive(name, value)
    if number >= 1:
        raise InputError(f"{name} is a relative {quantity} and must be below 1, not {number:g}")
    return number


def integer(name: str, value: object, least: int = 1) -> int:
    number = real(name, value)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number!r}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number:g}")
    if number > _LARGEST_INTEGER:
        raise InputError(f"{name} is too large: {number:g}")
    return int(value) if isinstance(value, Integral) else int(number)


def boolean(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    near = nearest_name(str(value), choices)
    hint = f"; did you mean {near}?" if near else ""
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {reprlib.repr(value)}{hint}")


def names(name: str, value: object) -> tuple[str, ...]:
    """One name or several, each kept once. A name may hold commas, so text is never split."""
    given = [value] if isinstance(value, str) else items(value, ",")
    if not given or not all(isinstance(each, str) and each for each in given):
        raise InputError(f"{name} takes a name or a list of names, not {reprlib.repr(value)}")
    return tuple(dict.fromkeys(map(str, given)))


def items(value: object, separator: str) -> list[object]:
    """The members of a sequence or of separated text; anything else is a single member."""
    if isinstance(value, str):
        return list(split_list(value) if separator == "," else value.split(separator))
    if isinstance(value, tuple | list | range) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return [value]
