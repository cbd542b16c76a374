"""The pixels of a PNG, JPEG, TIFF or BMP file."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Integers
from parshift.errors import InputError
from parshift.geometry.raster import MAX_PIXELS, check_pixel_count

PICTURE_KINDS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
_FORMATS = ["PNG", "JPEG", "TIFF", "BMP"]
"""Pillow knows others, and runs outside programs for some."""
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_WIDE_WHITE = 2**16 - 1
_COLOUR_NAMES = {"#000000": "black", "#ffffff": "white"}


class Picture(NamedTuple):
    """The bottom row comes first."""

    colours: Integers
    """(ny, nx, 1 or 3 channels)."""
    opacity: Integers
    white: int
    """The greatest value of a channel, and of the opacity."""

    def name_of(self, colour: Integers) -> str:
        if self.white == _WIDE_WHITE and 0 < colour[0] < self.white:
            return f"grey level {colour[0]}"
        parts = (f"{int(value) * 255 // self.white:02x}" for value in np.resize(colour, 3))
        code = "#" + "".join(parts)
        return _COLOUR_NAMES.get(code, code)


def decode(path: str) -> Picture:
    from PIL import Image, ImageOps

    with open(path, "rb") as file:
        header = file.read(len(_PNG_START) + 8)
    is_png = header[:-8] == _PNG_START
    if is_png:
        check_pixel_count(struct.unpack(">II", header[-8:]))
    with _as_input_errors():
        with Image.open(path, formats=_FORMATS) as image:
            check_pixel_count(image.size)
            if image.format == "TIFF" and image.is_animated:
                raise InputError(
                    "it has several pages; save one, or for a solid save the stack as a 3D .npy"
                )
            image.verify()
        with Image.open(path, formats=_FORMATS) as image:
            # Cameras store a photograph as the sensor lay, with a tag that says which way is up.
            return _pixels(image if is_png else ImageOps.exif_transpose(image))


def _pixels(image: Any) -> Picture:
    if image.mode[0] in "IF":  # Grey with over 8 bits, which conversion would clip.
        grey = np.asarray(image)[::-1]
        is_opaque = grey != image.info.get("transparency", np.nan)
        if not np.isfinite(grey).all():
            raise InputError("it holds NaN or infinite values")
        if grey.dtype.kind == "f" or grey.min() < 0 or grey.max() > _WIDE_WHITE:
            grey = grey - np.float64(grey.min())
            grey = np.rint(grey * (_WIDE_WHITE / (grey.max() or 1)))
        opacity = is_opaque * np.uint16(_WIDE_WHITE)
        return Picture(grey.astype(np.uint16)[..., None], opacity, _WIDE_WHITE)
    channels = np.asarray(image.convert("RGBA"))[::-1]
    is_grey = all(np.array_equal(channels[..., 0], channels[..., k]) for k in (1, 2))
    return Picture(channels[..., : 1 if is_grey else 3], channels[..., 3], 2**8 - 1)


@contextmanager
def _as_input_errors() -> Iterator[None]:
    from PIL import Image, UnidentifiedImageError

    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except UnidentifiedImageError:
        raise InputError(
            "it is not a PNG, JPEG, TIFF or BMP picture, whatever its name; export it as PNG"
        ) from None
    except Image.DecompressionBombError:
        raise InputError(
            f"its pixels are over the limit of {MAX_PIXELS[2]:,}; scale it down"
        ) from None
    except (OSError, SyntaxError, ValueError, LookupError, TypeError, struct.error) as error:
        raise InputError(f"the picture is damaged: {error}") from None
