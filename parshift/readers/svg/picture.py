"""What a viewer shows of a scene on a white page. The paths that it does not show are removed."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from parshift.arrays import Mask
from parshift.errors import InputError
from parshift.geometry.drawings import Path, extent
from parshift.geometry.graphs import Points, as_coordinates
from parshift.geometry.painting import BLACK, Group, Painting, Shape, common_box, is_ink, shapes_of
from parshift.readers.svg.scene import Scene, window
from parshift.readers.svg.syntax import Affine

_FINEST, _COARSEST = 1e-5, 1e-3
"""Of the drawing's size: the range of the distance that is put down to the file's rounding."""


class Picture:
    def __init__(self, scene: Scene) -> None:
        self.doubts, self.drawn, self._page = scene.doubts, scene.drawn, scene.page
        self._remove_hidden_paths()
        if not any(shape.shows for shape in self.shapes):
            self._take_white_as_ink()
        self._remove_paths_beside_page()
        whole = box_of(shape for shape in self.shapes if shape.shows)
        seen = whole if self._page is None else common_box(whole, self._page)
        self.size = float(np.ptp(as_coordinates(seen), axis=0).max())
        # Coordinates with very few decimals are taken as exact.
        units = [s.last_place for s in self.shapes if s.last_place <= 2 * _COARSEST * self.size]
        self.healing_distance = min(
            max(2 * max(units, default=0), _FINEST * self.size), _COARSEST * self.size
        )
        self.on_page = self.drawn
        """What is drawn, clipped by the page if it overhangs that by more than rounding."""
        if self._page is not None and np.abs(seen - whole).max() > self.healing_distance:
            corner, opposite = self._page
            self.on_page = Group([self.drawn], clips=[window(Affine(), corner, opposite - corner)])
        self.painting = Painting(self.on_page, self.size)
        self.samples, self.windings = self.painting.sampled(self.healing_distance)
        self._remove_white_on_white()  # It needs the samples. What it removes changes no colour.

    @property
    def shapes(self) -> list[Shape]:
        return [shape for shape, _ in shapes_of(self.drawn) if shape.paths]

    def ink(self, group: Group, clipped: bool = True) -> Mask:
        """Which of the samples the group paints."""
        return is_ink(self.painting.colours(group, self.windings, clipped))

    def fills(self, shape: Shape) -> bool:
        """A line may have a fill too, which covers nothing."""
        return bool(is_ink(shape.fill)) and len(self.painting.inside(shape, self.windings)) > 0

    def covered_shape(self) -> Shape | None:
        """One that lies wholly behind larger, opaque shapes."""
        is_covered = np.zeros(len(self.samples), dtype=bool)
        for shape in reversed(self.shapes):
            inside = self.painting.inside(shape, self.windings)
            if len(inside) and is_covered[inside].all() and is_covered.sum() > len(inside):
                return shape
            is_covered[inside] |= shape.fill[3] == 1
        return None

    def spans_page(self, shape: Shape) -> bool:
        """Whether it is one polygon, with all its vertices at or beyond the page's corners."""
        pieces = shape.paths[0].pieces
        if self._page is None or len(shape.paths) > 1 or max(map(len, pieces)) > 2:
            return False
        offsets = np.abs(as_coordinates(np.ravel(pieces) - self._page.mean()))
        return bool((offsets >= (1 - _COARSEST) * as_coordinates(np.diff(self._page)) / 2).all())

    def _remove_hidden_paths(self) -> None:
        for shape, clips in shapes_of(self.drawn):
            box = reduce(common_box, (clip.box for clip in clips)) if clips else None
            is_painted = shape.fill[3] or shape.stroke[3]
            shape.paths = [path for path in shape.paths if is_painted and _reaches(path, box)]
        if not self.shapes:
            raise InputError("; ".join(["it holds no visible lines or curves", *self.doubts]))

    def _take_white_as_ink(self) -> None:
        self.doubts.append("all of it is white, so white was not taken as the background")
        for shape in [each for each in self.shapes if not self.spans_page(each)] or self.shapes:
            shape.fill, shape.stroke = BLACK * (shape.fill[3] > 0), BLACK * (shape.stroke[3] > 0)

    def _remove_paths_beside_page(self) -> None:
        coloured = [path for shape in self.shapes if shape.shows for path in shape.paths]
        beside = [path for path in coloured if not _reaches(path, self._page)]
        if len(beside) == len(coloured):
            self.doubts.append("the drawing lies beside its page, but was taken all the same")
            self._page = None
        elif beside:
            self.doubts.append(f"what lies beside the page was left out, such as {beside[0].name}")
        for shape in self.shapes:
            shape.paths = [path for path in shape.paths if _reaches(path, self._page)]

    def _remove_white_on_white(self) -> None:
        """Remove the white shapes that cover no earlier ink, as a white page does not."""
        is_inked, is_enclosed = np.zeros((2, len(self.samples)), dtype=bool)
        removed = []
        for shape in self.shapes:
            inside = self.painting.inside(shape, self.windings)
            is_inked[inside] |= is_ink(shape.fill)
            is_enclosed[inside] |= shape.shows
            # A line or a sliver holds no sample, and is taken to lie over whatever ink there is.
            if not shape.shows and not (is_inked[inside] if len(inside) else is_inked).any():
                removed.append((shape.paths[0].name, inside, is_enclosed[inside].any()))
                shape.paths = []
        for name, inside, may_hide_lines in removed:
            # One that lies behind the drawing is plainly a background.
            if may_hide_lines or (len(inside) and not is_enclosed[inside].any()):
                self.doubts.append(f"what is white on white was left out, such as {name}")
                break


def box_of(shapes: Iterable[Shape]) -> Points:
    return extent([piece for shape in shapes for path in shape.paths for piece in path.pieces])


def _reaches(path: Path, box: Points | None) -> bool:
    """Whether it may show within the box. A point does not, nor what only touches the box."""
    points = as_coordinates(np.concatenate(path.pieces))
    least, most = points.min(axis=0), points.max(axis=0)
    if box is None or (least == most).all():
        return bool((least != most).any())
    low, high = as_coordinates(box)
    overlaps = np.minimum(most, high) - np.maximum(least, low)
    return bool(np.where(least == most, overlaps >= 0, overlaps > 0).all())
