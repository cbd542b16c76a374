"""Bounding boxes as users give them."""

import math
from collections.abc import Sequence
from typing import Any

from parshift.errors import InputError
from parshift.expressions import AXES, parse_number, split_list
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Bounds

SMALLEST_SIZE, LARGEST_SIZE = 1e-30, 1e30
"""Eigenvalues scale as 1/size². Their squares and the cell volume must stay in floating point."""


def parse_box(box: str | Sequence[Any]) -> Bounds:
    """From "-2:2,-1:1", from [(-2, 2), (-1, 1)], or in 1D from a bare pair."""
    try:
        if isinstance(box, str):
            sides: Sequence[Any] = split_list(box)
        else:
            is_pair = not any(_is_side(item) for item in box)
            sides = [box] if is_pair else box
        pairs = [side.split(":") if isinstance(side, str) else side for side in sides]
        bounds = tuple((_number(low), _number(high)) for low, high in pairs)
    except InputError as cause:
        raise InputError(f"in the box, {cause}") from None
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"the box needs LOW:HIGH for each axis, as in -2:2,-1:1, not {quoted(str(box))}"
        ) from None
    if not 1 <= len(bounds) <= len(AXES):
        raise InputError(f"the box must have 1, 2 or 3 axes, not {len(bounds)}")
    check_bounds(bounds, "the box")
    return bounds


def check_bounds(bounds: Bounds, subject: str) -> None:
    for name, (low, high) in zip(AXES, bounds, strict=False):
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError(f"{subject} must be finite, but {name} runs from {low} to {high}")
        if low >= high:
            raise InputError(f"{subject} is empty: {name} runs from {low:g} to {high:g}")
        if not SMALLEST_SIZE <= high - low <= LARGEST_SIZE:
            raise InputError(
                f"{subject} measures {high - low:g} along {name}; use units that bring it "
                f"between {SMALLEST_SIZE:g} and {LARGEST_SIZE:g}"
            )


def _is_side(item: Any) -> bool:
    return ":" in item if isinstance(item, str) else hasattr(item, "__len__")


def _number(value: Any) -> float:
    return parse_number(value) if isinstance(value, str) else float(value)
