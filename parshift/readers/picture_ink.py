"""A picture's background, and how far each pixel differs from it.

Whatever differs from the background is called ink. A frame round the picture is neither. The rules
are ours, and are summarised in docs/shape-images.md.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from parshift.arrays import Integers, Mask
from parshift.errors import InputError
from parshift.readers.picture_file import Picture

ALL_NEIGHBOURS = np.ones((3, 3), dtype=bool)
_FRAME, _MARGIN = 0.03, 0.1
"""Of the shorter side. A darker border within the first is a frame. Any border within the second
might be one, and gets a warning."""
_STRAY_TRANSPARENCY = 0.03
"""Transparent pixels that cover less of a picture with several colours are not its background."""
_OTHER_COLOUR = 0.1
"""Of the way from black to white: colours nearer than this count as one, as noise makes them."""
_SAMPLES = 256
"""Along each side of the subsample in which colours are counted."""


@dataclass
class Ink:
    contrast: Integers
    """Zero on the background, and on a frame."""
    name: str
    """What the user would call the ink."""
    background_name: str
    frame: Mask | None = None
    doubts: list[str] = field(default_factory=list)
    """Other readings that are reasonable, and how to get them."""


def find_ink(picture: Picture) -> Ink:
    colours, opacity, white = picture
    if not opacity.any():
        raise InputError("the picture is wholly transparent")
    is_clear = opacity <= opacity.max() // 2
    if not is_clear.any():
        return _on_a_colour(picture)
    rows, columns = (np.flatnonzero(~is_clear.all(axis=axis)) for axis in (1, 0))
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    canvas = _commonest(_ring(colours[box], 0))
    is_white_sheet = is_clear[box].mean() < _STRAY_TRANSPARENCY and (
        canvas.min() >= (1 - _OTHER_COLOUR) * white
    )
    is_stray = is_white_sheet or is_clear.mean() < _STRAY_TRANSPARENCY
    if not (is_stray and (_distance(colours, canvas)[~is_clear] > _OTHER_COLOUR * white).any()):
        return Ink(opacity - opacity.min(), "opaque", "transparent")
    is_opaque = (opacity == opacity.max())[..., None]
    ink = _on_a_colour(picture._replace(colours=np.where(is_opaque, colours, canvas)))
    if (is_clear & ~_joined_to_the_edge(is_clear)).any():
        ink.doubts.append(
            "a few transparent pixels within the picture were taken for its background colour; "
            "if they are holes, give the rest one colour"
        )
    return ink


def has_several_colours(picture: Picture, chosen: Mask) -> bool:
    """Whether the chosen pixels hold patches, not just lines or specks, of different colours."""
    step = max(max(chosen.shape) // (4 * _SAMPLES), 1)
    colours, chosen = picture.colours[::step, ::step], chosen[::step, ::step]
    if not chosen.any():
        return False
    differs = _distance(colours, _commonest(colours[chosen])) > 2 * _OTHER_COLOUR * picture.white
    return bool(ndimage.minimum_filter(differs & chosen, 7).any())


def darker_than_the_fill(picture: Picture, drawn: Mask) -> Mask:
    """The drawn pixels nearer the darkest than the commonest colour, if those two differ much.

    Against white, a bright colour has as much contrast as black, so contrast can't tell them apart.
    """
    brightness = picture.colours.mean(axis=-1, dtype=np.float32)
    solid = drawn & (picture.opacity > picture.opacity.max() // 2)
    if not solid.any():
        return solid
    fill, darkest = _commonest(picture.colours[solid]).mean(), brightness[solid].min()
    # Beside a dark background, the fill's own anti-aliased rim is darker too.
    is_on_dark = (
        (~drawn).any()
        and np.median(picture.opacity[~drawn]) > 0
        and np.median(brightness[~drawn]) < fill
    )
    if is_on_dark or fill - darkest < 2 * _OTHER_COLOUR * picture.white:
        return np.zeros_like(drawn)
    return np.asarray(solid & (brightness < (fill + darkest) / 2))


def _on_a_colour(picture: Picture) -> Ink:
    colours, doubts = picture.colours, []
    corners = colours[np.ix_((0, -1), (0, -1))].reshape(4, -1)
    background = corners[np.argmin(corners.sum(axis=1))]
    contrast = _distance(colours, background)
    if not contrast.any():
        return Ink(np.ones_like(contrast), picture.name_of(background), "nothing")
    frame, canvas = _border(colours, _FRAME)
    if frame is not None and _commonest(colours[frame]).sum() < canvas.sum():
        background, contrast = canvas, np.where(frame, 0, _distance(colours, canvas))
        doubts.append(
            "the dark border was taken for a frame; if the shape is the plate within it, with "
            "holes, give --invert"
        )
    elif (_distance(corners, background) > contrast.max() // 2).any():
        frame = None
        doubts.append(
            "the picture's corners differ, so the darkest was taken for the background; "
            "--invert takes the other side"
        )
    else:
        frame, canvas = _border(colours, _MARGIN)
        if frame is not None:
            doubts.append(
                "the shape was taken to be a plate with holes; if its margin is a frame and the "
                "holes are the shape, give --invert"
            )
        elif canvas.sum() > background.sum() and _runs_along_the_edge(contrast):
            doubts.append(
                "the thin dark border was taken for background, with all that it touches; if it "
                "is a frame, crop it off"
            )
    strongest = colours[np.unravel_index(contrast.argmax(), contrast.shape)]
    return Ink(contrast, picture.name_of(strongest), picture.name_of(background), frame, doubts)


def _border(colours: Integers, share: float) -> tuple[Mask | None, Integers]:
    """What differs from the canvas and lies wholly along the edge; and the canvas's colour.

    The canvas is the commonest colour at this share of the way in. There is no border unless the
    canvas holds something else too: a plain rectangle with a margin is no frame round nothing.
    """
    depth = int(share * min(colours.shape[:2]))
    canvas = _commonest(_ring(colours, depth))
    if not depth:
        return None, canvas
    distance = _distance(colours, canvas)
    strongest = _ring(distance, 0).max()
    if strongest <= distance.max() // 20:
        return None, canvas
    differs = distance > strongest // 2
    border = _joined_to_the_edge(differs)
    if border[depth:-depth, depth:-depth].any():
        return None, canvas
    border = ndimage.maximum_filter(border, 3) & (distance > 0)  # With its anti-aliased rim.
    holds_more = distance[~border].max(initial=0) > _OTHER_COLOUR * strongest
    return (border if holds_more else None), canvas


def _runs_along_the_edge(contrast: Integers) -> bool:
    """Whether ink lies just within most of the edge, and is no plain rectangle."""
    depth = int(_FRAME * min(contrast.shape))
    is_ink = contrast > contrast.max() // 2
    if not depth or is_ink[depth:-depth, depth:-depth].all():
        return False
    return bool(_ring(is_ink, depth).mean() > 0.5)


def _joined_to_the_edge(chosen: Mask) -> Mask:
    labels, count = ndimage.label(chosen, ALL_NEIGHBOURS)
    is_joined = np.bincount(_ring(labels, 0), minlength=count + 1) > 0
    is_joined[0] = False
    return np.asarray(is_joined[labels])


def _ring(values: np.ndarray, depth: int) -> np.ndarray:
    """The pixels at this distance from the edge."""
    inner = values[depth : len(values) - depth, depth : values.shape[1] - depth]
    return np.concatenate([inner[0], inner[-1], inner[:, 0], inner[:, -1]])


def _commonest(colours: Integers) -> Integers:
    sample = colours[:: max(len(colours) // _SAMPLES**2, 1)]
    kinds, counts = np.unique(sample, axis=0, return_counts=True)
    return np.asarray(kinds[counts.argmax()])


def _distance(colours: Integers, colour: Integers) -> Integers:
    """The greatest difference in a channel. Brightness would not tell yellow from white."""
    distance = np.zeros(colours.shape[:-1], dtype=colours.dtype)
    for channel, value in zip(np.moveaxis(colours, -1, 0), colour, strict=True):
        np.maximum(distance, np.maximum(channel, value) - np.minimum(channel, value), out=distance)
    return distance
