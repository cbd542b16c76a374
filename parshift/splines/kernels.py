"""The compiled loops of assembly and of the indicator, and their arguments as C reads them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parshift.arrays import NDArray
from parshift.linalg.compiled import Structs, load_library
from parshift.splines.rules import Rule

compiled = load_library(Path(__file__).parent, revision=3)


def fields(arrays: Iterable[Any], shape: tuple[int, ...]) -> Structs:
    """A `Field` of _rule.h for each real array or number that broadcasts to a rule's shape."""
    return Structs(member for each in arrays for member in _field(each, shape))


def rules(each: Sequence[Rule]) -> Structs:
    """A `Rule` of _rule.h for each."""
    members: list[Any] = []
    for rule in each:
        shape, missing = rule.shape, 3 - len(rule.axes)
        members += [len(rule), len(rule.axes), *[1] * missing, *shape[1:]]
        members += [*range(missing), *(missing + axis for axis in rule.axes)]
        members += _field(0.0, shape) * missing
        for span, x in enumerate(rule.local):
            members += _field(x, shape[: span + 2])
    return Structs(members)


def varies_within_patches(values: Any) -> bool:
    """By its shape alone, of an array that broadcasts to a rule's points."""
    return any(size > 1 for size in np.shape(values)[1:])


def _field(values: Any, shape: tuple[int, ...]) -> tuple[NDArray[Any], int, int]:
    values = np.asarray(values, np.float64)
    values = values.reshape(*[1] * (len(shape) - values.ndim), *values.shape)
    if not values.strides[0]:
        values = values[:1]
    if (varies := varies_within_patches(values)) and values.shape[1:] != shape[1:]:
        values = np.broadcast_to(values, (len(values), *shape[1:]))
    stride = values[0].size if len(values) > 1 else 0
    return np.ascontiguousarray(values), stride, int(varies)
