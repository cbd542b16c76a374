"""The region that a person sees in a picture: a filled shape, or what a line drawing encloses.

Pen lines are told from areas by the width of a connected component: twice its area over its
perimeter, which is exact for a long stroke. A component is a line if that is small beside its
length and the size of the drawing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.readers.picture_file import Picture, on_even_paper
from parshift.readers.picture_ink import (
    ALL_NEIGHBOURS,
    Ink,
    darker_than_the_fill,
    find_ink,
    has_several_colours,
)

_PEN = 0.045
"""Of the drawing's size: the widest line. A filled ring with radii 0.9 and 1 is just wider."""
_LEAST_LENGTH = 4
"""Of a line, in its widths."""
_LEAST_FACE = 8
"""In pen widths. A smaller loop is a letter or a blot, unless no other loop is much larger."""
_FAINTEST = 0.02
"""Of the greatest contrast: a fainter fill is taken for an uneven background."""
_PATCH = 5
"""Pixels a side of the least patch that counts as a fill."""
_SHARP_EDGE = 2.5
"""Pixels in which the contrast must rise through the middle half of its way, at a pale fill."""
_DOUBTFUL_PEN = 2 * _PEN
"""A filled ring up to this width might have been meant as an outline."""
_NOISE = 0.15
"""Of white: an edge that differs less from its fill may be the fill's noise."""
_PARTIAL_EDGE = 0.15, 0.85
"""A darker edge that runs along a share of the outline between these may be a shadow."""
_GRID_LINE = 0.01
"""Of the drawing's size: the widest pale line that may belong to a plot's grid."""
_RECTANGULAR = 0.97
"""The share of its bounding box that a rectangle fills, allowing for tick marks."""


class Marks(NamedTuple):
    """The connected components of some pixels. Label 0 is the rest, and is no line."""

    labels: Integers
    areas: Integers
    widths: Floats
    is_line: Mask

    @classmethod
    def of(cls, chosen: Mask, widest: float) -> "Marks":
        labels, count = ndimage.label(chosen, ALL_NEIGHBOURS)
        areas = np.bincount(labels.ravel(), minlength=count + 1)
        sides, padded = np.zeros(count + 1), np.pad(labels, 1)
        for one, other in ((padded[1:], padded[:-1]), (padded[:, 1:], padded[:, :-1])):
            differ = one != other
            sides += np.bincount(one[differ] + other[differ], minlength=count + 1)
        # Over all directions, a staircase is 4 / π times as long as the curve that it follows.
        widths = 8 / np.pi * areas / np.maximum(sides, 1)
        is_line = (widths <= widest) & (areas >= _LEAST_LENGTH * widths**2)
        if is_line[1:].any():  # Dots and full stops go with the lines of the same pen.
            is_line |= widths <= min(2 * np.median(widths[1:][is_line[1:]]), widest)
        is_line[0] = False
        return cls(labels, areas, widths, is_line)

    @property
    def pen_width(self) -> float:
        """That of the line with the most ink."""
        return float(self.widths[np.argmax(self.areas * self.is_line)])


class Faces(NamedTuple):
    """The connected components of what is not ink. Label 0 is the ink, and 1 the outside."""

    labels: Integers
    depths: Integers
    """How many separate marks enclose each; 0 for a loop too small to count."""
    areas: Integers
    enclosing: Integers
    """The label of the mark round each."""

    @classmethod
    def of(cls, marks: Marks) -> "Faces":
        ink = np.pad(marks.labels, 1)
        labels, count = ndimage.label(ink == 0)
        areas = np.bincount(labels.ravel())
        # Going along a row, the first pixel of a face follows the mark that encloses it, and
        # the first pixel of a mark follows the face that holds it.
        enclosing, holding = _left_neighbours(labels, ink), _left_neighbours(ink, labels)
        parents, depths = holding[enclosing], np.zeros(count + 1, dtype=np.int64)
        parents[:2] = 0, 1
        steps = (np.arange(count + 1) > 1).astype(np.int64)
        for _ in range(count.bit_length()):  # Pointer jumping.
            steps, parents = steps + steps[parents], parents[parents]
        enclosed = np.bincount(enclosing, areas)[enclosing][2:]
        least = min((_LEAST_FACE * marks.pen_width) ** 2, enclosed.max(initial=0) / 10)
        depths[2:] = steps[2:] * (enclosed >= least)
        return cls(labels[1:-1, 1:-1], depths, areas, enclosing)


def _left_neighbours(labels: Integers, others: Integers) -> Integers:
    """For each label, the other label just left of its first pixel."""
    starts = np.flatnonzero((labels.ravel()[1:] > 0) & (labels.ravel()[:-1] == 0))
    found = np.zeros(labels.max() + 1, dtype=np.int64)
    names, first = np.unique(labels.ravel()[starts + 1], return_index=True)
    found[names] = others.ravel()[starts[first]]
    return found


def _up_to_the_middle(inside: Mask, pen: Mask, width: float) -> tuple[Floats, bool]:
    """Levels whose half-level contour runs along the middle of the pen lines round `inside`.

    A line with the inside on both its sides stays a wall. The flag says if there is one.
    """
    from_inside, from_outside = (
        ndimage.distance_transform_edt(~np.pad(side, 1, constant_values=edge))[1:-1, 1:-1]
        for side, edge in ((inside, False), (~inside & ~pen, True))
    )
    # Both distances are between pixel centres, so each has half a pixel too much.
    depth = np.where(inside, from_outside - 0.5 - width / 2, (from_outside - from_inside) / 2)
    depth = np.where(inside, np.maximum(depth, 0.5), depth)
    levels = np.clip(0.5 + ndimage.gaussian_filter(depth.astype(np.float32), 0.7) / 2, 0, 1)
    walls = pen & (from_outside > 1.5 * width + 2)
    reach = 2 * int(2 * width + 3) + 1  # Back to the outline, so that no gap is left beside it.
    levels[pen & ndimage.maximum_filter(walls, reach)] = 0
    return levels, bool(walls.any())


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
    marks = Marks.of(drawn | (ink.contrast > strongest / 4), size if drawing else _PEN * size)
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
    levels, _ = _up_to_the_middle(inside, marks.labels > 0, width)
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
    marks = Marks.of(is_dark & drawn, _PEN * size)
    pen = marks.is_line[marks.labels]
    if not pen.any():
        return pen
    # The pen's anti-aliased outer rim is as pale as the fill, but holds no patch.
    inside = ndimage.grey_opening(drawn & ~pen, 3)
    pen = drawn & ~inside & ndimage.maximum_filter(pen, 3)
    filled.levels, has_walls = _up_to_the_middle(inside, pen, marks.pen_width)
    filled.name += ", up to the middle of its edge,"
    if has_walls:
        filled.doubts.append(
            "lines or letters within the shape were taken for walls; --drawing filled ignores them"
        )
    return pen
