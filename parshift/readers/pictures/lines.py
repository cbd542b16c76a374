"""Pen lines in a picture: telling them from areas, and the faces that they enclose.

The width of a connected component is twice its area over its perimeter, which is exact for a long
stroke. A component is a line if that is small beside its length and the size of the drawing.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from parshift.arrays import Floats, Integers, Mask

PEN = 0.045
"""Of the drawing's size: the widest line. A filled ring with radii 0.9 and 1 is just wider."""
_LEAST_LENGTH = 4
"""Of a line, in its widths."""
_LEAST_FACE = 8
"""In pen widths. A smaller loop is a letter or a blot, unless no other loop is much larger."""
ALL_NEIGHBOURS = np.ones((3, 3), dtype=bool)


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


def up_to_the_middle(inside: Mask, pen: Mask, width: float) -> tuple[Floats, bool]:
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
