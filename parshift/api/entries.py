"""Vectors and matrices as users give them: text in square brackets, or sequences."""

import reprlib
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from parshift.api.values import real
from parshift.arrays import NDArray
from parshift.errors import InputError
from parshift.expressions import split_brackets
from parshift.expressions.wording import quoted

EntriesLike: TypeAlias = str | float | Sequence[Any] | NDArray[Any]


def entries_of(name: str, value: object) -> list[Any] | None:
    """The entries of a sequence or of text in brackets, or else None. They may be nested."""
    if isinstance(value, str):
        try:
            return split_brackets(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    return list(value) if is_sequence else None  # type: ignore[call-overload]


def vector(name: str, value: object, counts: Sequence[int], demand: str) -> list[Any]:
    """The entries of a flat vector, whose length must be one of `counts`.

    `demand` describes that in the error message. A single entry needs no brackets.
    """
    entries = entries_of(name, value)
    if entries is None and 1 in counts:
        entries = [value]
    if entries is None or len(entries) not in counts or any(entries_of(name, x) for x in entries):
        raise InputError(f"{name} takes {demand}, not {shown(value)}")
    return entries


def numbers(name: str, value: object, counts: Sequence[int], demand: str) -> tuple[float, ...]:
    return tuple(real(name, each) for each in vector(name, value, counts, demand))


def shown(value: object) -> str:
    return quoted(value) if isinstance(value, str) else reprlib.repr(value)
