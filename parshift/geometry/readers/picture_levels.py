"""How far inside each pixel of a PNG picture is."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.geometry.masks.pixels import check_size

_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_NAMES = {"#000000": "black", "#ffffff": "white"}


def picture_levels(path: str) -> tuple[NDArray[Any], str, str]:
    """Levels from 0 to 1, the bottom row first, and the words for 1 and for 0."""
    colours, opacity, white = _decode(path)
    if not opacity.any():
        raise InputError("the picture is wholly transparent")
    if opacity.min() <= opacity.max() // 2:
        return _stretched(opacity), "opaque", "transparent"
    contrast = _contrast(colours)
    if contrast.min() == contrast.max():
        return np.ones(contrast.shape, dtype=bool), _name(colours[0, 0], white), "nothing"
    levels = _stretched(contrast)
    high, low = (
        colours[np.unravel_index(at, levels.shape)] for at in (levels.argmax(), levels.argmin())
    )
    corners = levels[np.ix_((0, -1), (0, -1))] > 0.5
    # The colour of all four corners is the background. Failing that, the darker one is.
    if corners.all() or (corners.any() and high.sum() < low.sum()):
        levels, high, low = 1 - levels, low, high
    return levels, _name(high, white), _name(low, white)


def _decode(path: str) -> tuple[Integers, Integers, int]:
    """Colours as (ny, nx, channels), opacities, and the value of white."""
    from PIL import Image

    with open(path, "rb") as file:
        header = file.read(len(_START) + 8)
    if header[:-8] != _START:
        raise InputError("it is not a PNG picture, whatever its name; export it as PNG")
    check_size(struct.unpack(">II", header[-8:]))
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


def _stretched(values: Integers) -> Floats:
    low, high = int(values.min()), int(values.max())
    return (values.astype(np.float32) - low) / (high - low)


def _name(colour: Integers, white: int) -> str:
    if len(colour) == 1 and 0 < colour[0] < white:
        return f"grey level {colour[0]}"
    code = "#" + "".join(f"{int(value) * 255 // white:02x}" for value in np.resize(colour, 3))
    return _NAMES.get(code, code)
