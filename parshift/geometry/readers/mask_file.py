"""Domains from PNG pictures and NumPy arrays."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.bounds import parse_box
from parshift.geometry.masks.pixels import Pixels
from parshift.geometry.masks.raster import Raster
from parshift.geometry.readers.array_levels import array_levels
from parshift.geometry.readers.picture_levels import picture_levels

MASK_KINDS = {".png": picture_levels, ".npy": array_levels}
_MAX_BYTES = 2**30


def read_mask(path: str, box: str | Sequence[Any] | None = None, invert: bool = False) -> Raster:
    """The box is the whole picture's; by default its pixels are square and its longest side 1."""
    frame = None if box is None else parse_box(box)
    try:
        if os.path.getsize(path) > _MAX_BYTES:
            raise InputError(f"it is larger than the limit of {_MAX_BYTES // 2**20} MiB")
        levels, inside, outside = MASK_KINDS[os.path.splitext(path)[1].lower()](path)
        if invert:
            levels, inside = ~levels if levels.dtype == np.bool_ else 1 - levels, outside
        counts = levels.shape[::-1]
        frame = frame or tuple((0.0, count / max(counts)) for count in counts)
        if len(frame) != len(counts):
            raise InputError(f"it is {len(counts)}D, but the box is {len(frame)}D")
        raster = Raster(Pixels.of(levels), frame)
    except InputError as cause:
        raise InputError(f"{quoted(path)}: {cause}") from None
    except (OSError, ValueError) as error:
        cause_text = getattr(error, "strerror", None) or error
        raise InputError(f"{quoted(path)}: can't read it: {cause_text}") from None
    size = " x ".join(f"{high - low:.6g}" for low, high in frame)
    raster.description = f"{path} ({inside} is inside; the whole mask measures {size})"
    return raster
