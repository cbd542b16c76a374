"""Masks from pictures and NumPy arrays.

Which side is inside is decided by rules of ours, summarised in docs/shape-images.md.
"""

import os
from tokenize import TokenError
from typing import Any

import numpy as np

from parshift.arrays import NDArray
from parshift.errors import InputError
from parshift.geometry.domain import Bounds
from parshift.geometry.raster import MAX_PIXELS, Pixels, Raster, check_pixel_count
from parshift.readers.picture_file import PICTURE_KINDS, decode
from parshift.readers.text_file import check_file_size

MASK_KINDS = (*PICTURE_KINDS, ".npy")
DRAWINGS = ("filled", "outline")
"""What the user may say that a picture's ink is."""
_MAX_BYTES = 2**30
"""A larger file is refused unread, to bound the memory."""
_WHITES = (2**8 - 1, 2**16 - 1)


def read_mask(path: str, frame: Bounds | None, invert: bool, drawing: str | None) -> Raster:
    """`frame` is the whole mask's box. By default pixels are square and the longest side is 1."""
    check_file_size(os.path.getsize(path), _MAX_BYTES)
    if not path.strip().lower().endswith(PICTURE_KINDS):
        return array_mask(_mapped_array(path), path, frame, invert)
    from parshift.readers.picture_region import find_region  # Late: it loads SciPy.

    region = find_region(decode(path), invert, drawing)
    raster = _raster(region.levels, path, region.name, frame)
    raster.doubts = tuple(region.doubts)
    return raster


def array_mask(values: NDArray[Any], name: str, frame: Bounds | None, invert: bool) -> Raster:
    """From an array that is laid out as an eigenfunction is."""
    if values.dtype.kind not in "biuf":
        raise InputError(f"a mask holds booleans or real numbers, not {values.dtype}")
    if values.ndim not in MAX_PIXELS or not values.size:
        raise InputError(f"a mask is a 2D or 3D array, but its shape is {values.shape}")
    check_pixel_count(values.shape)
    levels, inside, outside = _array_levels(values)
    if invert:
        levels, inside = ~levels if levels.dtype == np.bool_ else 1 - levels, outside
    return _raster(levels, name, inside, frame)


def _raster(levels: NDArray[Any], name: str, inside: str, frame: Bounds | None) -> Raster:
    counts = levels.shape[::-1]
    frame = frame or tuple((0.0, count / max(counts)) for count in counts)
    if len(frame) != len(counts):
        raise InputError(f"it is {len(counts)}D, but the box is {len(frame)}D")
    raster = Raster(Pixels.of(levels), frame)
    size = " x ".join(f"{high - low:.6g}" for low, high in frame)
    raster.description = f"{name} ({inside} is inside; the whole mask measures {size})"
    return raster


def _array_levels(values: NDArray[Any]) -> tuple[NDArray[Any], str, str]:
    """Booleans or levels from 0 to 1, and the words that describe 1 and 0 to the user."""
    if values.dtype == np.bool_:
        return values, "true", "false"
    low, high = values.min(), values.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        raise InputError("it holds NaN or infinite values")
    if low == high:
        return values != 0, "non-zero", "zero"
    highest = values == high
    if (highest | (values == low)).all():
        if high == 0:
            return ~highest, f"{low:g}", "0"
        return highest, f"{high:g}", f"{low:g}"
    if values.ndim == 2 and values.shape[1] <= 3:
        raise InputError("it looks like a list of vertices, not a mask; save those as .csv")
    if low < 0 or (values.dtype.kind != "f" and high not in _WHITES):
        raise InputError(
            f"its values run from {low:g} to {high:g}, and it is not clear which are inside; "
            "save booleans, such as array > 0"
        )
    low, high = float(low), float(high)
    half = (low + high) / 2
    levels = ((values - low) / np.float64(high - low)).astype(np.float32)
    return levels, f"over {half:g}", f"under {half:g}"


def _mapped_array(path: str) -> NDArray[Any]:
    """Only the header is read, and nothing is ever unpickled."""
    try:
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError):
        raise InputError("it is not a whole array of numbers, as numpy.save writes one") from None
