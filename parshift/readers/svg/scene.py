"""What an SVG file draws: one pass over its elements, to a tree of shapes with exact curves.

All coordinates of the scene are the root's user units, in which y runs down the page.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar
from xml.etree.ElementTree import Element

import numpy as np
from tinycss2.color4 import parse_color

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.drawings import Path, extent, line
from parshift.geometry.graphs import Points
from parshift.geometry.painting import BLACK, CLEAR, Group, Shape, is_ink, shapes_of
from parshift.readers.svg import syntax
from parshift.readers.svg.document import Document, Style
from parshift.readers.svg.syntax import Affine

_SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")
_CONTAINERS = ("svg", "g", "a", "switch", "use", "symbol")
_CLIPPING = (*_SHAPES, "use", "text")
_UNREAD_ELEMENTS = {
    **dict.fromkeys(("text", "flowroot", "foreignobject"), "text"),
    **dict.fromkeys(("animate", "animatetransform", "animatemotion", "set"), "animations"),
    "image": "images",
    "script": "scripts",
}
_UNREAD_PROPERTIES = {
    **dict.fromkeys(("marker", "marker-start", "marker-mid", "marker-end"), "markers"),
    **dict.fromkeys(("translate", "rotate", "scale"), "separate transform properties"),
    "filter": "filters",
    "mask-image": "mask images",
    "mix-blend-mode": "blend modes",
}
_INKSCAPE_LABEL = "{http://www.inkscape.org/namespaces/inkscape}label"
_MOST_LISTED = 80
_USUAL_VIEWPORT = 300 + 150j
"""A browser's, for a file that gives none."""
Box = tuple[complex, complex]
"""A corner and a size."""
T = TypeVar("T")


class Scene(NamedTuple):
    drawn: Group
    view_box: Box | None
    page: Points | None
    """Two opposite corners of what a viewer shows, which may be more or less than the viewBox."""
    doubts: list[str]


class _Context(NamedTuple):
    matrix: Affine
    viewport: complex
    """The size that percentages refer to."""
    is_chosen: bool = True
    """Whether it lies in a layer that was asked for."""
    is_transparent: bool = False
    """Then nothing shows, but its shapes still count towards a bounding box."""
    within: str = ""
    """The tag of the clipping path or the mask that it defines, if any."""

    @property
    def in_clip_path(self) -> bool:
        return self.within == "clippath"


def read_scene(text: str, layers: Sequence[str]) -> Scene:
    document = Document(text)
    style = document.style(document.root)
    box, sides = _view_box(style), [_page_side(style, name) for name in ("width", "height")]
    size = complex(*sides) if all(sides) else None
    box = box or ((0j, size) if size else None)
    page = None
    if box:
        to_viewport = syntax.fit(box, style.get("preserveAspectRatio", ""), 0j, size or box[1])
        page = to_viewport.inverse()(np.array([0, size or box[1]]))
        if not math.isclose(to_viewport.across.real, to_viewport.down.imag, rel_tol=1e-3):
            document.leave_out("the stretching of the page")
    for name in ("background", "background-color"):
        if style.get(name, "none") != "none" and is_ink(_colour(document, style[name], style)):
            document.leave_out("the colour of its background")
    context = _Context(Affine(), box[1] if box else _USUAL_VIEWPORT, is_chosen=not layers)
    drawn = _Reader(document, layers).group(document.root, {}, context)
    return Scene(drawn, box, page, list(document.doubts))


def _page_side(style: Style, name: str) -> float:
    """It is 0 if it depends on the viewer's window or font."""
    try:
        return max(syntax.length(style.get(name, ""), whole=0), 0)
    except ValueError:
        return 0


def _view_box(style: Style) -> Box | None:
    numbers = list(map(float, re.findall(syntax.NUMBER, style.get("viewBox", ""))))
    is_valid = len(numbers) == 4 and min(numbers[2:]) > 0
    return (complex(*numbers[:2]), complex(*numbers[2:])) if is_valid else None


class _Reader:
    def __init__(self, document: Document, layers: Sequence[str]) -> None:
        self._document = document
        self._clips: dict[tuple[object, ...], Group] = {}
        self._chosen = [each for name in layers for each in self._layer(name)]
        self._revealed = set(self._chosen)
        """A layer that is asked for is taken even if it is hidden, or lies in one that is."""
        for element in self._chosen:
            while element in document.parents:
                self._revealed.add(element := document.parents[element])

    def _layer(self, name: str) -> list[Element]:
        root = self._document.root
        if found := [e for e in root.iter() if name in (e.get("id"), e.get(_INKSCAPE_LABEL))]:
            return found
        names = [quoted(n) for g in root.iter("g") if (n := g.get(_INKSCAPE_LABEL, g.get("id")))]
        names[_MOST_LISTED:] = ["and more"] * (len(names) > _MOST_LISTED)
        known = f"it has {', '.join(names)}" if names else "none has an id or a label"
        raise InputError(f"it has no group or layer {quoted(name)}; {known}")

    def group(
        self, element: Element, outer: Style, context: _Context, size: Style | None = None
    ) -> Group:
        """All that the element draws. `size` is that of the `use` which copies it."""
        style, tag = self._document.style(element, outer) | (size or {}), element.tag
        if element in self._revealed:
            style |= {"display": "inline", "visibility": "visible"}
        if style.get("display", "").lower() == "none":
            return Group([])
        if not _conditions_hold(element) or (context.in_clip_path and tag not in _CLIPPING):
            return Group([])
        context = context._replace(is_chosen=context.is_chosen or element in self._chosen)
        # Matplotlib draws its text as outlines, in groups with such names.
        tag = "text" if tag == "g" and re.fullmatch(r"text_\d+", element.get("id", "")) else tag
        is_drawn = tag in (*_SHAPES, *_CONTAINERS)
        unread = [v for name, v in _UNREAD_PROPERTIES.items() if is_drawn and _is_set(style, name)]
        unread += [_UNREAD_ELEMENTS[tag]] if tag in _UNREAD_ELEMENTS else []
        opacity = self._share(element, style, "opacity") if not context.in_clip_path else 1.0
        context = context._replace(is_transparent=context.is_transparent or not opacity)
        for kind in unread if context.is_chosen and not context.is_transparent else ():
            self._document.leave_out(kind)
        context = self._transformed(element, style, context) if is_drawn else context
        if not is_drawn or not context.matrix.determinant:
            return Group([])
        if tag == "use":
            corner = self._point(element, style, context, "x", "y")
            context = context._replace(matrix=context.matrix @ Affine(shift=corner))
        content = self._content(element, style, context)
        return Group([content], opacity, self._clips_of(element, style, context, content))

    def _content(self, element: Element, style: Style, context: _Context) -> Group:
        children = [child for child in element if child.tag != "symbol"]
        if element.tag == "use" and (target := self._document.linked(element)) is not None:
            names = ("width", "height") if target.tag in ("svg", "symbol") else ()
            size = {name: style[name] for name in names if name in style}
            return self.group(target, style, context, size)
        if element.tag in (*_SHAPES, "use"):
            children = [child for child in children if child.tag in _UNREAD_ELEMENTS]
        elif element.tag == "switch":
            kinds = (*_SHAPES, *_CONTAINERS, "text", "image", "foreignobject")
            children = [e for e in children if e.tag in kinds and _conditions_hold(e)][:1]
        clips = []
        if element.tag in ("svg", "symbol") and element is not self._document.root:
            corner = self._point(element, style, context, "x", "y")
            size_ = self._point(element, style, context, "width", "height", default="100%")
            if min(size_.real, size_.imag) <= 0:
                return Group([])
            if style.get("overflow") not in ("visible", "auto"):
                clips = [window(context.matrix, corner, size_)]
            box = _view_box(style) or (0j, size_)
            inward = syntax.fit(box, style.get("preserveAspectRatio", ""), corner, size_)
            context = context._replace(matrix=context.matrix @ inward, viewport=box[1])
        drawn: list[Shape | Group] = [self.group(child, style, context) for child in children]
        if element.tag in _SHAPES and context.is_chosen:
            drawn.append(self._shape(element, style, context))
        return Group(drawn, clips=clips)

    def _transformed(self, element: Element, style: Style, context: _Context) -> _Context:
        if "transform" not in style or element.tag == "symbol":
            return context
        if style.get("transform-box", "view-box") != "view-box":
            raise InputError("it uses transform-box, which is not read; apply its transforms first")
        if element is self._document.root:
            self._document.doubts["the transform of its root was taken in user units"] = None
        viewport = context.viewport
        own = self._value(element, style, "transform", lambda t: syntax.transform(t, viewport))
        if "transform-origin" in style:
            at = self._value(
                element, style, "transform-origin", lambda t: syntax.origin(t, viewport)
            )
            own = Affine(shift=at) @ own @ Affine(shift=-at)
        return context._replace(matrix=context.matrix @ own)

    def _clips_of(
        self, element: Element, style: Style, context: _Context, content: Group
    ) -> list[Group]:
        clips: list[Group] = []
        if not any(shape.paths for shape, _ in shapes_of(content)):
            return clips
        for name, tag in (("clip-path", "clippath"), ("mask", "mask")):
            if style.get(name, "none") == "none" or (context.in_clip_path and name == "mask"):
                continue
            source, _ = self._document.target(style[name])
            if source is None or source.tag != tag:
                self._document.leave_out(f"the {name} {quoted(style[name])}")
                continue
            # Thousands of shapes may share one clip, whose curves are then needed only once.
            is_relative = tag == "mask" or source.get("clipPathUnits") == "objectBoundingBox"
            key = (source, context, is_relative and content, source.get("clip-path") and content)
            if key not in self._clips:
                self._clips[key] = self._clip(source, context, content)
            clips.append(self._clips[key])
        return clips

    def _clip(self, source: Element, context: _Context, content: Group) -> Group:
        """A clipping path or a mask, placed for this content."""
        style, is_mask = self._document.style(source), source.tag == "mask"
        back = context.matrix.inverse()
        pieces = [back(p) for s, _ in shapes_of(content) for path in s.paths for p in path.pieces]
        low, high = extent(pieces)
        to_box = context.matrix @ Affine((high - low).real, 1j * (high - low).imag, low)
        in_box = context._replace(matrix=to_box, viewport=1 + 1j)
        clips = self._clips_of(source, style, context, content)
        if is_mask:
            frame = context if source.get("maskUnits") == "userSpaceOnUse" else in_box
            corner = self._point(source, style, frame, "x", "y", default="-10%")
            size = self._point(source, style, frame, "width", "height", default="120%")
            clips.append(window(frame.matrix, corner, size))
        else:
            context = self._transformed(source, style, context)
            in_box = in_box._replace(matrix=context.matrix @ back @ to_box)
        if source.get("maskContentUnits" if is_mask else "clipPathUnits") == "objectBoundingBox":
            context = in_box
        context = context._replace(is_chosen=True, within=source.tag)
        children = [self.group(e, style, context) for e in source if e.tag != "symbol"]
        return Group(children, 1.0, clips, is_mask and style.get("mask-type") != "alpha")

    def _shape(self, element: Element, style: Style, context: _Context) -> Shape:
        scale = math.sqrt(abs(context.matrix.determinant))
        paths = [
            Path([context.matrix(piece) for piece in pieces], self._document.labels[element])
            for pieces in self._subpaths(element, style, context)
        ]
        texts = (style.get(name, "") for name in ("d", "points", "x", "y", "width", "height"))
        decimals = max(map(len, re.findall(r"\.(\d+)", " ".join(texts))), default=math.inf)
        last_place = scale * 10.0**-decimals
        if context.is_transparent or style.get("visibility", "").lower() in ("hidden", "collapse"):
            return Shape(paths, CLEAR)
        if context.in_clip_path:
            return Shape(paths, BLACK, style.get("clip-rule") == "evenodd", last_place=last_place)
        fill = self._paint(element, style, "fill") if element.tag != "line" else CLEAR
        try:
            width = syntax.length(style.get("stroke-width", "1"), abs(context.viewport) / 2**0.5)
        except ValueError:  # The width decides only what is warned of.
            width = 1.0
        width *= 1.0 if style.get("vector-effect") == "non-scaling-stroke" else scale
        stroke = self._paint(element, style, "stroke") if width > 0 else CLEAR
        if context.within and (stroke[3] or "url" in style.get("fill", "")):
            self._document.leave_out("the strokes and gradients in its masks")
        is_dashed = _is_set(style, "stroke-dasharray")
        is_even_odd = style.get("fill-rule", "").lower() == "evenodd"
        return Shape(paths, fill, is_even_odd, stroke, width, is_dashed, last_place)

    def _subpaths(self, element: Element, style: Style, context: _Context) -> list[list[Points]]:
        def point(x: str, y: str) -> complex:
            return self._point(element, style, context, x, y)

        match element.tag:
            case "path":
                data = re.sub(r"""^path\(\s*["']|["']\s*\)$|^none$""", "", style.get("d", ""))
                return self._value(element, {"d": data}, "d", syntax.subpaths)
            case "polygon" | "polyline":
                data = "M{}z" if element.tag == "polygon" else "M{}"
                data = data if "points" in style else ""
                return self._value(
                    element, style, "points", lambda t: syntax.subpaths(data.format(t))
                )
            case "line":
                return [line(point("x1", "y1"), point("x2", "y2"))]
            case "circle":
                diagonal = abs(context.viewport) / 2**0.5
                rx = ry = self._value(element, style, "r", lambda t: syntax.length(t, diagonal))
            case _:  # A radius that is not given is the same as the other.
                radii = point("rx", "ry")
                is_given = [style.get(name, "auto") != "auto" for name in ("rx", "ry")]
                rx = radii.real if is_given[0] and radii.real >= 0 else radii.imag
                ry = radii.imag if is_given[1] and radii.imag >= 0 else rx
        if element.tag != "rect":
            return [syntax.ellipse(point("cx", "cy"), rx, ry)] if min(rx, ry) > 0 else []
        size = point("width", "height")
        is_drawn = min(size.real, size.imag) > 0
        return [syntax.rectangle(point("x", "y"), size, rx, ry)] if is_drawn else []

    def _paint(self, element: Element, style: Style, name: str) -> Floats:
        text = style.get(name, "black" if name == "fill" else "none")
        server, fallback = self._document.target(text)
        if server is None:
            colour = _colour(
                self._document, text if fallback is None else fallback or "none", style
            )
        elif server.tag.endswith("gradient"):
            colour = self._gradient(server)
        else:
            self._document.leave_out("the gaps in its patterns")
            colour = BLACK
        return colour * self._share(element, style, f"{name}-opacity")

    def _gradient(self, gradient: Element | None) -> Floats:
        """The mean of its stops, which it may take from another."""
        seen = set()
        while gradient is not None and gradient.find("stop") is None and gradient not in seen:
            seen.add(gradient)
            gradient = self._document.linked(gradient)
        colours = []
        for stop in [] if gradient is None else gradient.findall("stop"):
            style = self._document.style(stop)
            colour = _colour(self._document, style.get("stop-color", "black"), style)
            colours.append(colour * self._share(stop, style, "stop-opacity"))
        if len({tuple(each) for each in colours}) > 1 and not all(map(is_ink, colours)):
            self._document.leave_out("the fading of its gradients")
        return np.mean(colours or [CLEAR], axis=0)

    def _share(self, element: Element, style: Style, name: str) -> float:
        return min(max(self._value(element, style, name, syntax.length, "1"), 0.0), 1.0)

    def _point(
        self, element: Element, style: Style, context: _Context, x: str, y: str, default: str = "0"
    ) -> complex:
        width, height = context.viewport.real, context.viewport.imag
        return complex(
            self._value(element, style, x, lambda text: syntax.length(text, width), default),
            self._value(element, style, y, lambda text: syntax.length(text, height), default),
        )

    def _value(
        self,
        element: Element,
        style: Style,
        name: str,
        parse: Callable[[str], T],
        default: str = "0",
    ) -> T:
        text = style.get(name, "auto")
        try:
            return parse(default if text == "auto" else text)
        except InputError:
            raise
        except (ValueError, ArithmeticError) as cause:
            raise InputError(
                f"{self._document.labels[element]} has {name}={quoted(text)}, which is not valid"
                + (f": {cause}" if str(cause) else "")
            ) from None


def _colour(document: Document, text: str, style: Style) -> Floats:
    text = text.lower().partition("icc-color")[0].strip()
    if both := re.fullmatch(r"light-dark\(\s*([^(),]*(?:\([^()]*\))?)\s*,.*", text):
        text = both[1]
    if text == "none":
        return CLEAR
    found = parse_color(style.get("color", "black") if text == "currentcolor" else text)
    if getattr(found, "space", "") not in ("srgb", "hsl", "hwb"):
        document.leave_out(f"the colour {quoted(text)}, which counts as black")
        return BLACK
    return np.asarray(np.clip([*found.to("srgb").coordinates, 1], 0, 1) * found.alpha)


def _is_set(style: Style, name: str) -> bool:
    return style.get(name, "none").lower() not in ("none", "normal")


def _conditions_hold(element: Element) -> bool:
    """For a viewer in English, with no extensions."""
    languages = re.split(r"[\s,]+", element.get("systemLanguage", "en").lower())
    is_english = any(each.partition("-")[0] == "en" for each in languages)
    return is_english and "requiredExtensions" not in element.attrib


def window(matrix: Affine, corner: complex, size: complex) -> Group:
    if min(size.real, size.imag) <= 0:
        return Group([])
    return Group([Shape([Path([matrix(p) for p in syntax.rectangle(corner, size)], "")], BLACK)])
