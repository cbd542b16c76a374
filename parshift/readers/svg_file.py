"""Plane domains from the closed paths of an SVG file, in its user units and the right way up.

svgelements expands every `use` without a limit, misplaces symbols and percentages, draws what only
markers and masks hold, and skips a shape that it can't parse. So the XML is first checked, and
reduced to what draws outlines.
"""

import cmath
import io
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Domain
from parshift.geometry.drawings import Path, arc, bezier, bounded_domain, check_piece_count, line
from parshift.geometry.graphs import Points, cross
from parshift.readers.text_file import read_text

_MAX_BYTES = 16 * 2**20
_HALF_TURN = 1e-7
"""Of the radius. The centre of half an ellipse comes from the root of a rounded zero; this near the
middle of the chord, it is put there."""
_Page = tuple[complex, complex]
_SHAPES = ("path", "rect", "circle", "ellipse", "line", "polyline", "polygon")
_KEPT = (*_SHAPES, "svg", "g", "a", "switch", "defs", "symbol", "use", "style")
_UNDRAWN = ("defs", "symbol", "style")
_MOVED_ORIGIN = re.compile(r"transform-origin\s*[=:][\s\"]*+(?!0(?:px)?\s+0(?:px)?\s*[;\"}])")
_DEEPEST, _MOST_ENTITY_TEXT = 100, 2**20
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LENGTH = re.compile(rf"\s*({_NUMBER})\s*(%|[a-z]*)\s*", re.IGNORECASE)
_LENGTHS = ("x", "y", "width", "height", "r", "rx", "ry", "cx", "cy", "x1", "y1", "x2", "y2")
_USER_UNITS = {"": 1, "px": 1, "pt": 96 / 72, "pc": 16, "in": 96, "cm": 96 / 2.54, "mm": 96 / 25.4}
_SYNTAX = {
    "d": re.compile(r"[-+.,\s\deEmMzZlLhHvVcCsSqQtTaA]*"),
    "points": re.compile(r"[-+.,\s\deE]*"),
    "transform": re.compile(
        r"none|[\s,]*+(?:(?:matrix|translate|scale|rotate|skewX|skewY)\s*\([-+.,\s\deE]+\)[\s,]*+)*+"
    ),
}
_HREF = ("href", "{http://www.w3.org/1999/xlink}href")


def read_svg(path: str, drawing: str | None = None, layers: tuple[str, ...] = ()) -> Domain:
    root = _drawing_tree(read_text(path, _MAX_BYTES))
    page, doubts = _take_page(root), []
    shapes = [(shape, list(_paths(shape))) for shape in _visible_shapes(root)]
    if len(shapes) > 1 and page and _covers(shapes[0][1], page):
        first = shapes[0][0]
        if not _shows(first.stroke) and first.fill.hexrgb == "#ffffff":
            del shapes[0]
        elif not _shows(first.stroke):
            doubts.append(
                f"{first.values['label']} fills the page, and was taken as the outline; if it is "
                "only a background, delete it"
            )
    if re.search(r"(clip-path|mask)\s*[=:]\W*url", ElementTree.tostring(root, "unicode")):
        doubts.append("its clipping paths and masks were ignored; if they cut a shape, apply them")
    paths = [each for _, own in shapes for each in own]
    heights = [y for each in paths for piece in each.pieces for y in piece.imag] or [0.0]
    # In SVG, y runs down the page.
    mirror = 1j * (page[0].imag + page[1].imag if page else min(heights) + max(heights))
    upright = [Path([mirror + piece.conj() for piece in p.pieces], p.name) for p in paths]
    domain = bounded_domain(upright, lambda point: mirror + point.conjugate())
    domain.doubts = tuple(doubts)
    return domain


def _take_page(root: ElementTree.Element) -> _Page | None:
    """Two corners of the page. Its attributes are removed, or they would scale the user units."""
    page = _page_of(root)
    for name in ("width", "height", "viewBox"):
        root.attrib.pop(name, None)
    return (page[0], page[0] + page[1]) if page else None


def _visible_shapes(root: ElementTree.Element) -> list[Any]:
    import svgelements

    source = io.BytesIO(ElementTree.tostring(root))
    try:
        drawing = svgelements.SVG.parse(source, reify=False, on_error="raise")
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
        raise InputError("a path in it has too few numbers, or a style is not valid") from None
    return [
        each
        for each in drawing.elements()
        if isinstance(each, svgelements.Shape)
        and each.values.get("visibility") not in ("hidden", "collapse")
        and _user_units(each.values.get("opacity")) != 0
        and (_shows(each.fill) or _shows(each.stroke))
    ]


def _shows(paint: Any) -> bool:
    return paint is not None and paint.value is not None and paint.alpha > 0


def _covers(paths: list[Path], page: _Page) -> bool:
    """Whether they are one rectangle that is at least the whole page."""
    if len(paths) != 1 or any(len(piece) > 2 for piece in paths[0].pieces):
        return False
    beyond = np.ravel(paths[0].pieces) - (page[0] + page[1]) / 2
    half = 0.999 * (page[1] - page[0]) / 2
    return bool(((np.abs(beyond.real) >= half.real) & (np.abs(beyond.imag) >= half.imag)).all())


def _paths(shape: Any) -> Iterator[Path]:
    """One for each subpath. svgelements would lose the shape of an arc that is sheared."""
    import svgelements

    matrix, subpaths = shape.transform, [[]]  # type: ignore[var-annotated]
    for segment in shape.segments(transformed=False):
        if isinstance(segment, svgelements.Move):
            subpaths.append([])
        else:
            subpaths[-1] += _pieces(segment, shape.values["label"])
            if isinstance(segment, svgelements.Close):
                subpaths.append([])
    across, up = complex(matrix.a, matrix.b), complex(matrix.c, matrix.d)
    for pieces in filter(None, subpaths):
        moved = [complex(matrix.e, matrix.f) + across * p.real + up * p.imag for p in pieces]
        yield Path(moved, shape.values["label"])


def _pieces(segment: Any, label: str) -> list[Points]:
    import svgelements

    names = ("start", "control", "control1", "control2", "end")
    given = [getattr(segment, name) for name in names if hasattr(segment, name)]
    if any(point is None for point in given):
        raise InputError(f"{label} has too few numbers, or does not start with M")
    points = list(map(complex, given))
    if isinstance(segment, svgelements.Arc) and segment.sweep:
        return _arc(segment, *points)
    return bezier(points) if len(points) > 2 else line(*points)


def _arc(segment: Any, start: complex, stop: complex) -> list[Points]:
    """The angles are found again, since svgelements keeps only half their digits."""
    centre = complex(segment.center)
    major, minor = complex(segment.prx) - centre, complex(segment.pry) - centre
    if abs(centre - (start + stop) / 2) < _HALF_TURN * max(abs(major), abs(minor)):
        centre = (start + stop) / 2
    offsets, axes = np.array([start, stop]) - centre, np.array([major, minor])
    first, last = (cross(offsets, axes[1]) + 1j * cross(axes[0], offsets)) / cross(*axes)
    sweep = cmath.phase(last / first)
    sweep += 2 * math.pi * round((segment.sweep - sweep) / (2 * math.pi))
    return arc(centre, major, minor, cmath.phase(first), sweep)


def _drawing_tree(text: str) -> Element:
    """Each shape gets the attribute `label`, which says which one it is."""
    root = _parsed(text)
    if _tag(root) != "svg":
        raise InputError(f"it is XML, but its root is {quoted(_tag(root))}, not 'svg'")
    _reduce(root, 0)
    counts = dict.fromkeys(_KEPT, 0)
    for element in root.iter():
        counts[element.tag] += 1
        name = element.get("id")
        numbered = f"{element.tag} number {counts[element.tag]}"
        element.set("label", f"the {element.tag} {quoted(name)}" if name else numbered)
        if element is not root:
            _check_attributes(element)
    named = {f"#{element.get('id')}": element for element in root.iter() if element.get("id")}
    _expanded_size(root, named, {}, 0)
    if _MOVED_ORIGIN.search(ElementTree.tostring(root, "unicode")):
        raise InputError("it uses transform-origin, which is not read; apply its transforms first")
    _, size = _page_of(root) or (0j, 300 + 150j)  # A browser's size for a page without one.
    sheets = list(root.iter("style"))  # They apply to the whole file.
    drawn = [_expanded(child, named, size) for child in root if child.tag not in _UNDRAWN]
    root[:] = [*sheets, *drawn]
    return root


def _page_of(root: Element) -> tuple[complex, complex] | None:
    """The corner and the size of the page, or of a viewBox, in user units."""
    width, height = (_user_units(root.get(name)) for name in ("width", "height"))
    box = list(map(_user_units, root.get("viewBox", "").replace(",", " ").split()))
    x, y, width, height = box if len(box) == 4 else (0.0, 0.0, width, height)
    if x is None or y is None or not width or not height:
        return None
    return complex(x, y), complex(width, height)


def _expanded(source: Element, named: dict[str, Element], viewport: complex) -> Element:
    """A copy without percentages, in which copies and inner viewports are transformed groups."""
    element = Element(source.tag, source.attrib)
    diagonal = abs(viewport) / 2**0.5
    for name, text in source.attrib.items():
        if name in _LENGTHS and "%" in text:
            along = viewport.real if "x" in name or name == "width" else viewport.imag
            share = float(text.replace("%", "")) / 100
            element.set(name, repr(share * (diagonal if name == "r" else along)))
    children = [child for child in source if child.tag not in _UNDRAWN]
    if source.tag == "use":
        children = _referred_to(source, named)
        if children and children[0].tag in ("symbol", "svg"):
            size = {key: element.attrib[key] for key in ("width", "height") if key in source.attrib}
            (target,) = children
            children = [Element(target.tag, target.attrib | size)]
            children[0].extend(target)
    if source.tag in ("use", "symbol", "svg"):
        viewport = _as_group(element, viewport)
    element.extend([_expanded(child, named, viewport) for child in children])
    return element


def _as_group(element: Element, viewport: complex) -> complex:
    """Turn its place, size and viewBox into a transform. Gives the size of the viewport inside."""
    box = _page_of(element) if element.get("viewBox") else None
    defaults = {"x": 0.0, "y": 0.0, "width": viewport.real, "height": viewport.imag}
    x, y, width, height = (float(element.attrib.pop(*each)) for each in defaults.items())
    move = f"translate({x!r} {y!r})"
    if box and element.tag != "use":
        (corner, viewport), fit = box, element.get("preserveAspectRatio", "xMidYMid")
        across, down = width / viewport.real, height / viewport.imag
        if "none" not in fit:
            across = down = (max if "slice" in fit else min)(across, down)
        left, top = (0 if f"{a}Min" in fit else 1 if f"{a}Max" in fit else 0.5 for a in "xY")
        x += left * (width - across * viewport.real) - across * corner.real
        y += top * (height - down * viewport.imag) - down * corner.imag
        move = f"matrix({across!r} 0 0 {down!r} {x!r} {y!r})"
    elif element.tag != "use":
        viewport = complex(width, height)
    element.set("transform", f"{element.get('transform', '').replace('none', '')} {move}")
    element.tag = "g"
    return viewport


def _parsed(text: str) -> Element:
    """ElementTree never fetches a document type or an outside entity."""
    entities = re.findall(r"""<!ENTITY\s[^"'>]*("[^"]*"|'[^']*')""", text)
    longest = max(map(len, entities), default=0)
    if any("&" in each for each in entities) or longest * text.count("&") > _MOST_ENTITY_TEXT:
        raise InputError("its XML entities are nested or too long; save it as plain SVG")
    try:
        # The declaration names the encoding that has already been undone.
        return ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"it is not well-formed XML: {error}") from None


def _tag(element: Element) -> str:
    return element.tag.removeprefix("{http://www.w3.org/2000/svg}").lower()


def _reduce(element: Element, depth: int) -> None:
    if depth > _DEEPEST:
        raise InputError(f"its groups are nested more than {_DEEPEST} deep")
    element.tag = _tag(element)
    element[:] = [child for child in element if _tag(child) in _KEPT]
    # Matplotlib draws its text as outlines, in groups with such names.
    element[:] = [child for child in element if not re.fullmatch(r"text_\d+", child.get("id", ""))]
    if element.tag == "switch":  # It draws one of its children.
        del element[1:]
    if element.tag in ("a", "switch"):
        element.tag = "g"
    for child in element:
        _reduce(child, depth + 1)


def _user_units(text: str | None) -> float | None:
    """None for a percentage, and for what is no length."""
    found = _LENGTH.fullmatch(text or "")
    unit = _USER_UNITS.get(found[2].lower()) if found else None
    return float(found[1]) * unit if found and unit else None


def _check_attributes(element: Element) -> None:
    for name, text in list(element.attrib.items()):
        if name in _LENGTHS and (length := _user_units(text)) is not None:
            element.set(name, repr(length))  # svgelements rounds the millimetre to six digits.
            continue
        is_valid = name not in _LENGTHS or bool(re.fullmatch(rf"\s*{_NUMBER}%\s*", text))
        if not is_valid or (name in _SYNTAX and not _SYNTAX[name].fullmatch(text)):
            raise InputError(
                f"{element.get('label')} has {name}={quoted(text)}, which is not valid"
            )
    if len(re.findall(_NUMBER, element.get("points", ""))) % 2:
        raise InputError(f"{element.get('label')} has an x without its y")


def _referred_to(element: Element, named: dict[str, Element]) -> list[Element]:
    """What a `use` copies. That is nothing if it was text or a picture, which are left out."""
    if element.tag != "use":
        return []
    target = next(filter(None, map(element.get, _HREF)), "")
    if not target.startswith("#"):
        raise InputError(
            f"{element.get('label')} refers to {quoted(target)}, outside the file, which is "
            "never opened; copy that shape into the file"
        )
    return [named[target]] if target in named else []


def _expanded_size(
    element: Element, named: dict[str, Element], known: dict[Element, int], depth: int
) -> int:
    """About how many lines and curves it draws, with every `use` replaced by a copy."""
    if depth > _DEEPEST:
        raise InputError(f"its copies (use) refer to themselves, or nest over {_DEEPEST} deep")
    if element not in known:
        numbers = len(re.findall(_NUMBER, element.get("d", "") + " " + element.get("points", "")))
        inner = (
            _expanded_size(each, named, known, depth + 1)
            for each in (*element, *_referred_to(element, named))
        )
        known[element] = 1 + numbers // 7 + sum(inner)
        check_piece_count(known[element])
    return known[element]
