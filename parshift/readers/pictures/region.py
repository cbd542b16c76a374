"""The region that a person sees in a picture: a filled shape, or what a line drawing encloses."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.readers.pictures.background import (
    Ink,
    darker_than_the_fill,
    find_ink,
    has_several_colours,
)
from parshift.readers.pictures.decoding import Picture
from parshift.readers.pictures.lines import PEN, Faces, Marks, up_to_the_middle
from parshift.readers.pictures.paper import on_even_paper

_FAINTEST = 0.02
"""Of the greatest contrast: a fainter fill is taken for an uneven background."""
_PATCH = 5
"""Pixels a side of the least patch that counts as a fill."""
_SHARP_EDGE = 2.5
"""Pixels in which the contrast must rise through the middle half of its way, at a pale fill."""
_DOUBTFUL_PEN = 2 * PEN
"""A filled ring up to this width might have been meant as an outline."""
_NOISE = 0.15
"""Of white: an edge that differs less from its fill may be the fill's noise."""
_PARTIAL_EDGE = 0.15, 0.85
"""A darker edge that runs along a share of the outline between these may be a shadow."""
_GRID_LINE = 0.01
"""Of the drawing's size: the widest pale line that may belong to a plot's grid."""
_RECTANGULAR = 0.97
"""The share of its bounding box that a rectangle fills, allowing for tick marks."""


@dataclass
class Region:
    levels: Floats
    """From 0 outside to 1 inside."""
    name: str
    outside_name: str
    doubts: list[str]


def find_region(picture: Picture, invert: bool, drawing: str | None) -> Region:
    """`drawing` is "filled", "outline", or None to decide by the look of the ink."""
    picture = on_even_paper(picture)
    ink = find_ink(picture)
    region = _reading(picture, ink, drawing)
    if invert:
        levels = 1 - region.levels if ink.frame is None else (1 - region.levels) * ~ink.frame
        return Region(levels, region.outside_name, region.name, region.doubts)
    region.doubts[:0] = ink.doubts
    return region


def _reading(picture: Picture, ink: Ink, drawing: str | None) -> Region:
    strongest, fill = int(ink.contrast.max()), _fill_contrast(ink.contrast)
    levels = _levels(ink.contrast, fill)
    filled = Region(levels, ink.name, ink.background_name, [])
    if fill < strongest:
        filled.name = f"all but {ink.background_name}"
    if drawing == "filled":
        return filled
    drawn = levels > 0.5
    size = max(int(np.ptp(np.flatnonzero(drawn.any(axis=axis)))) + 1 for axis in (0, 1))
    # An anti-aliased line under a pixel wide drops below the half level here and there.
    marks = Marks.of(drawn | (ink.contrast > strongest / 4), size if drawing else PEN * size)
    marks, ignored = _without_axes(marks, drawing)
    if outlined := _outlined(marks, drawing, ink.background_name):
        outlined.doubts += ignored
        return outlined
    filled.doubts += ignored
    _drop_lines(filled, marks, size)
    drawn = filled.levels > 0.5
    is_dark = darker_than_the_fill(picture, drawn)
    if strongest - fill > _NOISE * picture.white and (ink.contrast[is_dark] > fill).all():
        is_dark = ink.contrast > (fill + strongest) / 2
    filled.doubts += [*_shadow_doubts(drawn, is_dark), *_cut_doubts(drawn, size)]
    pen = _take_middle_of_edge(filled, is_dark, size)
    if drawing is None and has_several_colours(picture, (filled.levels > 0.9) & ~pen):
        filled.doubts.append(
            "the shape has several colours, and all were taken as inside; a hole must look like "
            "the background (--drawing filled confirms this reading)"
        )
    return filled


def _fill_contrast(contrast: Integers) -> int:
    """That of the palest fill with a sharp edge, or else the greatest in the picture."""
    strongest = int(contrast.max())
    low, high = ndimage.minimum_filter(contrast, _PATCH), ndimage.maximum_filter(contrast, _PATCH)
    patches = low[(low > _FAINTEST * strongest) & (high - low <= low // 4)]
    palest = int(np.quantile(patches, 0.02)) if len(patches) else strongest
    if palest > 0.75 * strongest:
        return strongest
    # The foot of a blurred edge looks like a pale fill too, but it rises slowly.
    body = ndimage.maximum_filter(low, _PATCH)
    is_in = body > palest / 2
    edge = np.count_nonzero(is_in[1:] != is_in[:-1]) + np.count_nonzero(np.diff(is_in))
    rising = np.count_nonzero((body > palest / 4) & (body < 3 * palest / 4))
    return palest if rising <= _SHARP_EDGE * edge else strongest


def _levels(contrast: Integers, fill: int) -> Floats:
    """Each edge lies halfway between the background and the colour just within it."""
    if fill == contrast.max():
        return contrast.astype(np.float32) / fill
    levels = contrast.astype(np.float32) / np.maximum(ndimage.maximum_filter(contrast, 3), fill)
    # Compression leaves faint specks beside a dark line, which a pale fill would not outweigh.
    is_within = ndimage.minimum_filter(contrast, 3) > fill / 2
    return np.where(is_within, np.float32(1), levels)


def _without_axes(marks: Marks, drawing: str | None) -> tuple[Marks, list[str]]:
    """Less a rectangle of lines that has a shape within it and labels outside, and those labels."""
    if drawing or not marks.is_line.any():
        return marks, []
    faces = Faces.of(marks)
    inner = ndimage.binary_fill_holes((faces.depths == 1)[faces.labels])
    if not (inner.any() and _is_rectangle(inner)):
        return marks, []
    within = np.bincount(marks.labels[inner], minlength=len(marks.areas)) > 0
    within[0] = False
    has_labels = np.count_nonzero(marks.is_line & ~within) > 1
    has_area = marks.areas[within & ~marks.is_line].sum() > 0
    if not (has_area or (has_labels and faces.depths.max() > 1)):
        return marks, []
    labels = np.where(within[marks.labels], marks.labels, 0)
    kept = marks._replace(labels=labels, areas=marks.areas * within, is_line=marks.is_line & within)
    return kept, [
        "a rectangle round the shape was taken for a frame or axes, and left out; if it is the "
        "outline, and the shape within it a hole, give --drawing outline"
    ]


def _is_rectangle(chosen: Mask) -> bool:
    (box,) = ndimage.find_objects(chosen.astype(np.uint8))
    return bool(chosen[box].mean() > _RECTANGULAR)


def _outlined(marks: Marks, drawing: str | None, background: str) -> Region | None:
    """What the lines enclose, if that is more than the ink covers, or if it was asked for."""
    enclosed = 0
    if marks.is_line.any():
        faces = Faces.of(marks)
        enclosed = faces.areas[(faces.depths == 1) & marks.is_line[faces.enclosing]].sum()
    if drawing and not enclosed:
        raise InputError("it has no closed outline; close any gap in the line, or fill the shape")
    if not drawing and enclosed <= marks.areas[1:].sum():
        return None
    inside, width = (faces.depths % 2 == 1)[faces.labels], marks.pen_width
    levels, _ = up_to_the_middle(inside, marks.labels > 0, width)
    doubts = []
    if not drawing:
        doubts.append(
            "the picture was read as a line drawing: the domain is what the lines enclose, and "
            f"any line or letter within is a wall; if the lines, about {width:.0f} pixels wide, "
            "are the shape itself, as in a thin ring, give --drawing filled "
            "(--drawing outline confirms this reading)"
        )
    touched = np.unique(marks.labels[ndimage.maximum_filter(inside, 3)])
    if np.delete(marks.areas, np.r_[0, touched]).any():
        doubts.append(
            "marks outside the closed outlines were left out; if one is an outline, close its gap"
        )
    return Region(levels, "what the lines enclose", f"the {background} round the lines", doubts)


def _drop_lines(filled: Region, marks: Marks, size: int) -> None:
    """Keep the filled areas alone. If there are none, the lines are all that can be meant."""
    is_area = ~marks.is_line & (marks.areas > 0)
    is_area[0] = False
    if not is_area.any():
        filled.levels = filled.levels * ndimage.maximum_filter(marks.labels > 0, 3)
        filled.doubts.append(
            f"the domain is a line about {marks.pen_width:.0f} pixels wide; if that is an outline, "
            "close its gap or give --drawing outline (--drawing filled confirms this reading)"
        )
        return
    is_dropped = (filled.levels > 0.5) & ~is_area[marks.labels]
    if is_dropped.any():
        filled.levels = filled.levels * ndimage.maximum_filter(is_area[marks.labels], 3)
    if marks.is_line[marks.labels[is_dropped]].any():
        filled.doubts.append(
            "thin lines and letters beside the filled shape were left out; if they are parts of "
            "it, give --drawing filled"
        )
    largest = np.argmax(marks.areas * is_area)
    if marks.widths[largest] <= _DOUBTFUL_PEN * size:
        ring = marks.labels == largest
        if np.count_nonzero(ndimage.binary_fill_holes(ring)) > 2 * marks.areas[largest]:
            filled.doubts.append(
                "the picture was read as a filled ring; if that is an outline drawn with a thick "
                "pen, give --drawing outline (--drawing filled confirms this reading)"
            )


def _shadow_doubts(drawn: Mask, is_dark: Mask) -> list[str]:
    rim = drawn & ~ndimage.minimum_filter(drawn, 3)
    share = (
        ndimage.maximum_filter(is_dark, 2 * _PATCH + 1)[rim].mean()
        if is_dark.any() and rim.any()
        else 0
    )
    if not _PARTIAL_EDGE[0] < share < _PARTIAL_EDGE[1]:
        return []
    return [
        "part of the shape's edge is darker than the rest, and was taken as part of the shape; if "
        "that is a shadow, remove it"
    ]


def _cut_doubts(drawn: Mask, size: int) -> list[str]:
    """Grid lines over a plot cut its shape into parts."""
    parts = ndimage.label(ndimage.minimum_filter(drawn, 3))[1]
    width = 2 * int(_GRID_LINE * size / 2 + 1) + 1
    if (
        parts < 2
        or ndimage.label(ndimage.minimum_filter(ndimage.grey_closing(drawn, width), 3))[1] >= parts
    ):
        return []
    return [
        "thin pale lines cut the shape into parts, and were taken for walls; if they are a plot's "
        "grid, draw it without (--drawing filled confirms this reading)"
    ]


def _take_middle_of_edge(filled: Region, is_dark: Mask, size: int) -> Mask:
    """Move the boundary of a fill to the middle of its darker edge, and return that edge."""
    drawn = filled.levels > 0.5
    marks = Marks.of(is_dark & drawn, PEN * size)
    pen = marks.is_line[marks.labels]
    if not pen.any():
        return pen
    # The pen's anti-aliased outer rim is as pale as the fill, but holds no patch.
    inside = ndimage.grey_opening(drawn & ~pen, 3)
    pen = drawn & ~inside & ndimage.maximum_filter(pen, 3)
    filled.levels, has_walls = up_to_the_middle(inside, pen, marks.pen_width)
    filled.name += ", up to the middle of its edge,"
    if has_walls:
        filled.doubts.append(
            "lines or letters within the shape were taken for walls; --drawing filled ignores them"
        )
    return pen
