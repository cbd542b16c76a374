"""The pixels of a PNG, JPEG, TIFF or BMP file.

The paper of a scan or a photograph is evened out, as its shading and noise would pass for ink.
"""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.geometry.raster import MAX_PIXELS, check_pixel_count

PICTURE_KINDS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
_FORMATS = ["PNG", "JPEG", "TIFF", "BMP"]
"""Pillow knows others, and runs outside programs for some."""
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_WIDE_WHITE = 2**16 - 1
_COLOUR_NAMES = {"#000000": "black", "#ffffff": "white"}
_SAMPLES, _REFITS = 200, 4
"""Along each side of the subsample to which the shading is fitted, and how often it is."""
_NOISE_WIDTHS = 5
"""A pixel within this many standard deviations of the fitted shading is paper."""
_MOST_NOISE, _LEAST_PAPER = 0.04, 0.98
"""Of white, and of the picture's edge. With more noise, or less paper, the fit is not believed."""
_SHARP = 0.15
"""Of the greatest contrast: the least step between two pixels. A smooth field has none."""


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

    # Given a name, Pillow maps an uncompressed TIFF, and scrambles one that lies on its side.
    with open(path, "rb") as file, _as_input_errors():
        if (header := file.read(len(_PNG_START) + 8))[:-8] == _PNG_START:
            check_pixel_count(struct.unpack(">II", header[-8:]))
        with Image.open(file, formats=_FORMATS) as image:
            check_pixel_count(image.size)
            if image.format == "TIFF" and image.is_animated:
                raise InputError(
                    "it has several pages; save one, or for a solid save the stack as a 3D .npy"
                )
            image.verify()
        with Image.open(file, formats=_FORMATS) as image:
            image.load()  # This turns a TIFF upright, and removes its tag.
            # Cameras store a photograph as the sensor lay, with a tag that says which way is up.
            with suppress(SyntaxError, struct.error):  # Viewers ignore damaged tags too.
                return _pixels(ImageOps.exif_transpose(image))
            return _pixels(image)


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


def on_even_paper(picture: Picture) -> Picture:
    """The picture itself, unless its edge is a noisy or shaded sheet with sharp marks on it."""
    colours, white = picture.colours, picture.white
    step = max(max(colours.shape[:2]) // _SAMPLES, 1)
    y, x = (np.linspace(-1, 1, count, dtype=np.float32) for count in colours.shape[:2])
    sample = colours[::step, ::step].astype(np.float32)
    is_edge = np.pad(
        np.zeros(np.maximum(np.subtract(sample.shape[:2], 2), 0), bool), 1, constant_values=True
    )
    if min(sample.shape[:2]) < 20 or (sample[is_edge] == sample[0, 0]).all(axis=1).mean() > 0.5:
        return picture
    terms = np.stack(np.broadcast_arrays(*_quadratics(x[::step], y[::step])), axis=-1)
    is_paper = is_edge
    for _ in range(_REFITS):
        weights = np.linalg.lstsq(terms[is_paper], sample[is_paper], rcond=None)[0]
        misfit = np.abs(sample - terms @ weights).max(axis=-1)
        noise = max(1.5 * float(np.median(misfit[is_paper])), 0.5)
        is_paper = misfit <= _NOISE_WIDTHS * noise
    if noise > _MOST_NOISE * white or is_paper[is_edge].mean() < _LEAST_PAPER:
        return picture
    marks = colours.astype(np.float32)
    for term, weight in zip(_quadratics(x, y), weights, strict=True):
        marks -= term[..., None] * weight
    contrast = np.abs(marks).max(axis=-1)
    is_sharp = np.abs(np.diff(contrast)).max() > _SHARP * contrast.max()
    if not is_sharp or contrast.max() < 2 * _NOISE_WIDTHS * noise:
        return picture
    paper, shading = np.rint(np.median(sample[is_paper], axis=0)), colours - marks
    # Dark ink reflects little of the light, and so takes little of the shading.
    even = colours + (paper - shading) * np.minimum(colours / np.maximum(shading, 1), 1)
    even[contrast <= _NOISE_WIDTHS * noise] = paper
    even = np.clip(np.rint(even), 0, white)
    return picture._replace(colours=even.astype(colours.dtype))


def _quadratics(x: Floats, y: Floats) -> list[Floats]:
    across, up = x[None, :], y[:, None]
    return [across**0, across, up, across**2, across * up, up**2]
