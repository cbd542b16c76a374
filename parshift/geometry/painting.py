"""Filled shapes that are painted one over another, and the region that is then not white.

A colour is red, green and blue, each times the opacity, and then the opacity. They are combined as
in Porter and Duff, Compositing digital images (SIGGRAPH 1984).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import Boundary, rounding, truncated
from parshift.geometry.drawings import Path, as_boundary, closed_up, extent
from parshift.geometry.graphs import Points
from parshift.geometry.overlay import Windings, face_points, region

BLACK, CLEAR = np.array([0.0, 0.0, 0.0, 1.0]), np.zeros(4)
_FAINTEST = 0.02
"""A colour that is nearer to white than this, in each channel, counts as white."""
_LUMINANCE, _ALPHA = np.array([[0.2125, 0.7154, 0.0721, 0.0], [0.0, 0.0, 0.0, 1.0]])


@dataclass(eq=False)
class Shape:
    paths: list[Path]
    fill: Floats
    is_even_odd: bool = False
    """Otherwise it is filled wherever the winding number is not zero."""
    stroke: Floats = field(default_factory=CLEAR.copy)
    """The stroke is a line with no width here. Its colour and width tell only what it means."""
    stroke_width: float = 0.0
    is_dashed: bool = False
    last_place: float = 0.0
    """The unit in the last place of its coordinates, or 0 if they are whole numbers."""

    @property
    def pen(self) -> tuple[object, ...]:
        return (*self.stroke, f"{self.stroke_width:.2g}", self.is_dashed)

    @property
    def shows(self) -> bool:
        """On a white page."""
        return bool(is_ink(self.fill) or is_ink(self.stroke))


@dataclass(eq=False)
class Group:
    children: Sequence["Shape | Group"]
    opacity: float = 1.0
    clips: Sequence["Group"] = ()
    """The group shows only as far as each of these is opaque."""
    by_luminance: bool = False
    """As a clip, it lets through as much as it is light."""

    @cached_property
    def box(self) -> Points:
        """Two corners that hold all of it. The first lies beyond the second if it is empty."""
        pieces = [p for shape, _ in shapes_of(self) for path in shape.paths for p in path.pieces]
        return extent(pieces) if pieces else np.array([1 + 1j, 0])


def is_ink(colours: Floats) -> Mask:
    return np.asarray((colours[..., 3:] - colours[..., :3]).max(axis=-1) > _FAINTEST)


def common_box(one: Points, other: Points) -> Points:
    low, high = np.array([one, other]).T
    return np.array(
        [complex(low.real.max(), low.imag.max()), complex(high.real.min(), high.imag.min())]
    )


def shapes_of(
    node: Shape | Group, clips: tuple[Group, ...] = ()
) -> Iterator[tuple[Shape, tuple[Group, ...]]]:
    """In the order of painting, each with the clips of all the groups that hold it."""
    if isinstance(node, Shape):
        yield node, clips
    else:
        for child in node.children:
            yield from shapes_of(child, (*clips, *node.clips))


class Painting:
    """All the outlines of a group and of its clips, each closed as it is for filling."""

    def __init__(self, group: Group, size: float) -> None:
        """`size` is that of what shows. A clip or a background may be far larger."""
        self._size = size
        self._owners = {shape: k for k, shape in enumerate(dict.fromkeys(_with_clips(group)))}
        owned = [
            (piece, owner)
            for shape, owner in self._owners.items()
            for path in shape.paths
            for piece in closed_up(path.pieces)
        ]
        owned.sort(key=lambda each: len(each[0]))  # As in `as_boundary`, the lines come first.
        curves = as_boundary([piece for piece, _ in owned])
        noise = np.full(len(curves), rounding(curves.ends) / 4)
        self._curves = Boundary.pinned(
            truncated(curves.coefficients, noise), curves.vertices, noise
        )
        self._of_piece = np.array([owner for _, owner in owned])
        self._known: dict[tuple[Group, Windings], Floats] = {}

    def sampled(self, thinnest: float) -> tuple[Points, Windings]:
        """A point in each face between the outlines."""
        points = face_points(self._curves, self._size, thinnest)
        return points, Windings(self._curves, self._of_piece, points)

    def boundary(self, group: Group) -> Boundary:
        return region(
            self._curves, self._of_piece, lambda at: is_ink(self.colours(group, at)), self._size
        )

    def inside(self, shape: Shape, at: Windings) -> Integers:
        points, numbers = at.of(self._owners[shape])
        return points[numbers % 2 == 1] if shape.is_even_odd else points

    def cut_off(self, group: Group, at: Windings) -> Mask:
        """The points that a clip of the group hides, or that lie in a shape whose own clip does."""
        found = np.zeros(at.count, dtype=bool)
        for shape, clips in shapes_of(group):
            points, _ = at.of(self._owners[shape])
            for clip in clips if shape.paths else ():
                # A separate line of an outline encloses nothing, so all of its clip counts.
                chosen = points if len(points) and clip not in group.clips else slice(None)
                found[chosen] |= self._passed(clip, at)[chosen] == 0
        return found

    def _passed(self, clip: Group, at: Windings) -> Floats:
        """How much the clip lets through."""
        if (clip, at) not in self._known:
            weights = _LUMINANCE if clip.by_luminance else _ALPHA
            self._known[clip, at] = self.colours(clip, at) @ weights
        return self._known[clip, at]

    def colours(self, group: Group, at: Windings, clipped: bool = True) -> Floats:
        """(points, 4)."""

        def painted(node: Shape | Group, canvas: Floats) -> Floats:
            if isinstance(node, Shape):
                points = self.inside(node, at)
                canvas[points] = node.fill + (1 - node.fill[3]) * canvas[points]
                return canvas
            clips = node.clips if clipped else ()
            layer = canvas if node.opacity == 1 and not clips else np.zeros_like(canvas)
            for child in node.children:
                painted(child, layer)
            if layer is not canvas:
                for clip in clips:
                    layer *= self._passed(clip, at)[:, None]
                canvas += node.opacity * (layer - layer[:, 3:] * canvas)
            return canvas

        return painted(group, np.zeros((at.count, 4)))


def _with_clips(node: Shape | Group) -> Iterator[Shape]:
    if isinstance(node, Shape):
        yield node
    else:
        for each in (*node.children, *node.clips):
            yield from _with_clips(each)
