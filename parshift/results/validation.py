"""What all kinds of result demand of a file's arrays, and of a position that a user asks for."""

from numbers import Integral
from typing import Any

import numpy as np

from parshift.errors import InputError
from parshift.io.layout import Tree


def stored_array(
    tree: Tree, name: str, *shape: int, dtype: type = np.float64, finite: bool = True
) -> Any:
    """ValueError unless the entry has this shape, and values that suit `dtype` and `finite`."""
    values = np.asarray(tree[name])
    if values.shape != shape:
        raise ValueError(f"/{name} has the shape {values.shape}, not {shape}")
    if finite and not np.isfinite(values).all():
        raise ValueError(f"/{name} holds a value that is not finite")
    return values.astype(dtype, casting="same_kind")


def is_within(number: object, least: int, most: int) -> bool:
    whole = isinstance(number, Integral) and not isinstance(number, bool)
    return whole and number in range(least, most + 1)


def row_at(position: int, count: int, noun: str) -> int:
    """A negative position counts from the end."""
    if not is_within(position, -count, count - 1):
        raise InputError(
            f"no {noun} at position {position!r}: the result holds {count}, counted from 0"
        )
    return int(position) % count
