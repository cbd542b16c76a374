"""Plane domains from the closed paths of an SVG file, in its user units and the right way up."""

import cmath
import io
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.paths.loops import bounded_domain
from parshift.geometry.paths.pieces import Path, arc, bezier, line
from parshift.geometry.polygons.segments import Points, cross
from parshift.readers.svg_tree import drawing_tree, page_of, user_units
from parshift.readers.text_file import read_text

_MAX_BYTES = 16 * 2**20
_HALF_TURN = 1e-7
"""Of the radius. The centre of half an ellipse comes from the root of a rounded zero; this near the
middle of the chord, it is put there."""
_Page = tuple[complex, complex]


def read_svg(path: str) -> Domain:
    root = drawing_tree(read_text(path, _MAX_BYTES))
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
    page = page_of(root)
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
        and user_units(each.values.get("opacity")) != 0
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
