"""Validate one keyword. Text is read as on the command line, so both share these rules."""

import math
import reprlib
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from parshift.errors import InputError
from parshift.expressions import parse_number, split_list
from parshift.expressions.wording import nearest_name

_LARGEST_WHOLE = 2**62


def real(name: str, value: object) -> float:
    if isinstance(value, str):
        try:
            number = parse_number(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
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


def whole(name: str, value: object, least: int = 1) -> int:
    number = real(name, value)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number!r}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number:g}")
    if number > _LARGEST_WHOLE:
        raise InputError(f"{name} is too large: {number:g}")
    return int(value) if isinstance(value, Integral) else int(number)


def switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    near = nearest_name(str(value), choices)
    hint = f"; did you mean {near}?" if near else ""
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {reprlib.repr(value)}{hint}")


def items(value: object, separator: str) -> list[object]:
    """The members of a sequence or of separated text; anything else is a single member."""
    if isinstance(value, str):
        return list(split_list(value) if separator == "," else value.split(separator))
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return [value]
