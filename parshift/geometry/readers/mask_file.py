"""Masks from PNG pictures and NumPy arrays.

Which side is inside is decided by rules of ours, listed in docs/shape-images.md. Each reader gives
booleans or levels from 0 to 1, and the words that describe 1 and 0 to the user.
"""

import os
import struct
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.geometry.domain import Bounds
from parshift.geometry.raster import MAX_PIXELS, Pixels, Raster, check_pixel_count
from parshift.geometry.readers.text_file import check_file_size

MASK_KINDS = (".png", ".npy")
_MAX_BYTES = 2**30
"""A larger file is refused unread, to bound the memory."""
_WHITES = (2**8 - 1, 2**16 - 1)
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_COLOUR_NAMES = {"#000000": "black", "#ffffff": "white"}


def read_mask(path: str, frame: Bounds | None, invert: bool) -> Raster:
    """`frame` is the whole mask's box. By default pixels are square and the longest side is 1."""
    check_file_size(os.path.getsize(path), _MAX_BYTES)
    read_levels = _picture_levels if path.lower().endswith(".png") else _array_levels
    levels, inside, outside = read_levels(path)
    if invert:
        levels, inside = ~levels if levels.dtype == np.bool_ else 1 - levels, outside
    counts = levels.shape[::-1]
    frame = frame or tuple((0.0, count / max(counts)) for count in counts)
    if len(frame) != len(counts):
        raise InputError(f"it is {len(counts)}D, but the box is {len(frame)}D")
    raster = Raster(Pixels.of(levels), frame)
    size = " x ".join(f"{high - low:.6g}" for low, high in frame)
    raster.description = f"{path} ({inside} is inside; the whole mask measures {size})"
    return raster


def _array_levels(path: str) -> tuple[NDArray[Any], str, str]:
    values = _mapped_array(path)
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
        values = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError):
        raise InputError("it is not a whole array of numbers, as numpy.save writes one") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"a mask holds booleans or real numbers, not {values.dtype}")
    if values.ndim not in MAX_PIXELS or not values.size:
        raise InputError(f"a mask is a 2D or 3D array, but its shape is {values.shape}")
    check_pixel_count(values.shape)
    return values


def _picture_levels(path: str) -> tuple[NDArray[Any], str, str]:
    """The bottom row comes first."""
    colours, opacity, white = _decode_png(path)
    if not opacity.any():
        raise InputError("the picture is wholly transparent")
    if opacity.min() <= opacity.max() // 2:
        return _normalised(opacity), "opaque", "transparent"
    contrast = _contrast(colours)
    if contrast.min() == contrast.max():
        return np.ones(contrast.shape, dtype=bool), _colour_name(colours[0, 0], white), "nothing"
    levels = _normalised(contrast)
    high, low = (
        colours[np.unravel_index(at, levels.shape)] for at in (levels.argmax(), levels.argmin())
    )
    corners = levels[np.ix_((0, -1), (0, -1))] > 0.5
    # The colour of all four corners is the background. Failing that, the darker one is.
    if corners.all() or (corners.any() and high.sum() < low.sum()):
        levels, high, low = 1 - levels, low, high
    return levels, _colour_name(high, white), _colour_name(low, white)


def _decode_png(path: str) -> tuple[Integers, Integers, int]:
    """Colours as (ny, nx, channels), opacities, and the value of white."""
    from PIL import Image

    with open(path, "rb") as file:
        header = file.read(len(_PNG_START) + 8)
    if header[:-8] != _PNG_START:
        raise InputError("it is not a PNG picture, whatever its name; export it as PNG")
    check_pixel_count(struct.unpack(">II", header[-8:]))
    try:
        with Image.open(path, formats=["PNG"]) as image:
            image.verify()
        with Image.open(path, formats=["PNG"]) as image:
            if image.mode.startswith("I"):  # 16-bit grey, which conversion would clip
                grey = np.asarray(image)[::-1]
                opaque = grey != image.info.get("transparency", -1)
                return grey[..., None], opaque.astype(np.uint8), 2**16 - 1
            channels = np.asarray(image.convert("RGBA"))[::-1]
    except (OSError, SyntaxError, ValueError, IndexError, struct.error) as error:
        raise InputError(f"the picture is damaged: {error}") from None
    return channels[..., :3], channels[..., 3], 2**8 - 1


def _contrast(colours: Integers) -> Integers:
    """The grey level, or else how far a colour is from the commonest one along the edge.

    Brightness would not tell red from green, nor yellow from white.
    """
    channels = np.moveaxis(colours, -1, 0)
    if all(np.array_equal(channel, channels[0]) for channel in channels[1:]):
        return np.asarray(channels[0])
    edge = np.concatenate([colours[0], colours[-1], colours[:, 0], colours[:, -1]])
    kinds, counts = np.unique(edge, axis=0, return_counts=True)
    background = kinds[counts.argmax()].astype(np.int16)
    return np.asarray(np.abs(channels - background[:, None, None]).max(axis=0))


def _normalised(values: Integers) -> Floats:
    low, high = int(values.min()), int(values.max())
    return (values.astype(np.float32) - low) / (high - low)


def _colour_name(colour: Integers, white: int) -> str:
    if len(colour) == 1 and 0 < colour[0] < white:
        return f"grey level {colour[0]}"
    code = "#" + "".join(f"{int(value) * 255 // white:02x}" for value in np.resize(colour, 3))
    return _COLOUR_NAMES.get(code, code)
