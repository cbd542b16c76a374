"""Plane domains from an SVG file, in its user units and the right way up.

A drawing has two readings. As outlines, its visible paths bound the domain, and a loop within a
loop is a hole. As filled, the domain is the region that is painted.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from parshift.errors import InputError
from parshift.geometry.arcs import Enclosure
from parshift.geometry.domain import Domain
from parshift.geometry.drawings import Path, bounded_domain, enclosed_domain, place
from parshift.geometry.graphs import as_coordinates
from parshift.geometry.overlay import healed, narrow_gap
from parshift.geometry.painting import is_ink
from parshift.readers.svg.picture import Picture, box_of
from parshift.readers.svg.scene import read_scene
from parshift.readers.text_file import read_text

_MAX_BYTES = 16 * 2**20
_UNCHANGED = 1e-10
"""Of the area and the length. Healing that changes either by more is reported."""
_THIN_STROKE = 0.01
"""Of the drawing's size. A wider stroke may be meant as a band, and not as an outline."""


def read_svg(path: str, drawing: str | None = None, layers: Sequence[str] = ()) -> Domain:
    scene = read_scene(read_text(path, _MAX_BYTES), layers)
    picture = Picture(scene)
    first, *others = picture.shapes
    if others and is_ink(first.fill) and picture.spans_page(first):
        picture.doubts.append(
            f"{first.paths[0].name} fills the page, and was taken as part of the shape; if it is "
            "only a background, delete it"
        )
    # In SVG, y runs down the page. A point z of the file is mirror + z̄ in the domain.
    box = (scene.view_box[0], sum(scene.view_box)) if scene.view_box else box_of(picture.shapes)
    mirror = 1j * (box[0].imag + box[1].imag)
    domain = (
        _filled(picture, mirror) if drawing == "filled" else _outlined(picture, mirror, drawing)
    )
    domain.doubts = (*picture.doubts, *domain.doubts)
    return domain


def _filled(picture: Picture, mirror: complex, reason: str = "") -> Domain:
    exact = picture.painting.boundary(picture.on_page)
    if not len(exact):
        cause = "nothing in it is filled, so it can be read only as outlines"
        raise InputError("; ".join([cause, *picture.doubts]))
    pieces = healed(exact, picture.healing_distance)
    if reason:
        picture.doubts.append(f"{reason}, so the painted region was taken, as by --drawing filled")
    if not np.allclose(pieces.measures(), exact.measures(), rtol=_UNCHANGED, atol=0):
        picture.doubts.append(
            f"gaps and spurs up to {picture.healing_distance:.2g} were taken as rounding"
        )
    if (picture.ink(picture.on_page) != picture.ink(picture.drawn)).any():
        picture.doubts.append("what reaches beyond the page was cut off")
    picture.doubts += _wide_strokes(picture, 0.0)
    domain = enclosed_domain(pieces.mirrored(mirror.imag))
    domain.layout = f"as painted, {domain.layout}"
    return domain


def _outlined(picture: Picture, mirror: complex, drawing: str | None) -> Domain:
    """If the fills are no valid outlines, and those were not asked for, take what is painted."""
    filled = [shape for shape in picture.shapes if picture.fills(shape)]
    lines = [shape for shape in picture.shapes if is_ink(shape.stroke) and not picture.fills(shape)]
    # In a line drawing, the filled shapes may be no more than its arrowheads.
    slack = _THIN_STROKE * picture.size
    fills_span_drawing = filled and np.allclose(box_of(filled), box_of(filled + lines), 0, slack)
    may_fill = fills_span_drawing and not drawing
    if may_fill and (picture.ink(picture.drawn) != picture.ink(picture.drawn, False)).any():
        return _filled(picture, mirror, "it is cut by a clipping path or a mask")
    paths = [path for shape in picture.shapes for path in shape.paths]
    upright = [Path([mirror + piece.conj() for piece in p.pieces], p.name) for p in paths]
    try:
        spur = 0.0 if may_fill else picture.healing_distance
        domain = bounded_domain(upright, lambda point: mirror + point.conjugate(), spur)
    except InputError as cause:
        if may_fill:
            return _filled(picture, mirror, "its filled paths touch, overlap or are not closed")
        hint = "; --drawing filled takes only what is filled" if filled else ""
        raise InputError(f"{cause}{hint}; --layer takes only the groups named") from None
    if len({shape.pen for shape in lines}) > 1:
        picture.doubts.append(
            "lines of several colours, widths or dashes were all taken as outlines; if some are a "
            "frame or guides, choose the others with --layer"
        )
    picture.doubts += _differences(picture, domain, mirror, is_line_drawing=bool(lines or drawing))
    picture.doubts += _wide_strokes(picture, slack)
    return domain


def _differences(
    picture: Picture, domain: Domain, mirror: complex, is_line_drawing: bool
) -> Iterator[str]:
    """Between the picture and the domain that its outlines bound."""
    boundary = domain.boundary()
    is_taken = Enclosure(boundary)(as_coordinates(mirror + picture.samples.conj()).T)
    is_seen = ~picture.painting.cut_off(picture.on_page, picture.windings)
    is_inked = picture.ink(picture.on_page)
    for differs, how in (
        (is_taken & ~is_seen, "the part at {} was taken, though the page or a clip cuts it off"),
        (~is_taken & is_inked, "the loop round {} was taken as a hole, though it is painted"),
        (is_taken & is_seen & ~is_inked & (not is_line_drawing), "the blank part at {} was taken"),
    ):
        if differs.any():
            where = place(picture.samples[differs][0], digits=4)
            yield f"{how.format(where)}; --drawing filled takes what is painted"
    if is_line_drawing and (shape := picture.covered_shape()):
        yield f"{shape.paths[0].name} was taken, though it is hidden behind another shape"
    if not is_line_drawing and (gap := narrow_gap(boundary, picture.healing_distance)) is not None:
        where = place(mirror + gap.conjugate(), digits=4)
        yield f"two loops are apart at {where} only by rounding; --drawing filled joins them"


def _wide_strokes(picture: Picture, width: float) -> Iterator[str]:
    if shape := next((s for s in picture.shapes if s.stroke[3] and s.stroke_width > width), None):
        yield (
            f"the stroke of {shape.paths[0].name} is {shape.stroke_width:.3g} wide, but counts as "
            "a line; if its width belongs to the shape, convert strokes to paths"
        )
