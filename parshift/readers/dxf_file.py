"""Plane domains from the outlines in the model space of a DXF file, in its own units."""

import logging
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import shapely
from ezdxf import DXFError
from numpy.polynomial.chebyshev import chebvander

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.boundary import CHEBYSHEV_POINTS, DEGREE, TO_SERIES
from parshift.geometry.domain import Domain
from parshift.geometry.drawings import Path, bounded_domain, check_piece_count, enclosed_domain
from parshift.geometry.graphs import Points, as_coordinates, as_points, clusters
from parshift.geometry.overlay import healed
from parshift.geometry.painting import BLACK, Group, Painting, Shape
from parshift.readers.dxf_curves import CURVES, FILLS, Curves
from parshift.readers.dxf_document import layer_key, load, shown

_FLATNESS = 1e-9
"""A drawing whose z values vary by less than this share of its extent counts as plane."""
_LINE_WEIGHT, _GAP, _WIDE_GAP = 0.02, 1e-4, 0.05
"""Of the drawing's size: a width that is only a line weight, and gaps from rounding and by hand."""
_RETURN = 0.6
"""Of their length, three sides of a rectangle end this near their start. Guide lines do not."""
_CRACK = 1e-6
"""Of the drawing's size: a narrower gap between two fills is closed."""
_SOLIDS = ("3DSOLID", "BODY", "MESH", "3DFACE", "HELIX", "SURFACE")
_UNREAD = ("REGION", "MLINE", "ACAD_PROXY_ENTITY")
"""These bound an area, so the shape would be wrong without them."""
_INVALID = (DXFError, ValueError, TypeError, LookupError, ArithmeticError, AttributeError)
_TO_CHORDS = chebvander(np.linspace(-1, 1, 129), DEGREE) @ TO_SERIES


class _Item(NamedTuple):
    kind: str
    layer: str
    name: str
    paths: list[list[Points]]
    curves: Any
    fault: str
    """Why no domain can be made with it."""


def read_dxf(path: str, layers: tuple[str, ...] = ()) -> Domain:
    logging.getLogger("ezdxf").setLevel(logging.ERROR)
    try:
        document = load(path)
        names = [each.dxf.name for each in document.layers]
        if layers:
            names += [each[2] for each in shown(document, set(map(layer_key, names)))]
        named = {_layer_named(each, names) for each in layers}
        items = list(_items(document, named))
    except InputError:
        raise
    except (*_INVALID, StopIteration, struct.error) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"it is not a whole, valid DXF file: {cause}") from None
    try:
        return _domain(items, are_chosen=bool(layers))
    except InputError as error:
        groups: dict[str, list[_Item]] = {}
        for item in items:
            groups.setdefault(layer_key(item.layer), []).append(item)
        if layers or len(groups) < 2:
            raise
        return _only_outline(list(groups.values()), error)


def _layer_named(name: str, names: list[str]) -> str:
    for key in (layer_key, str.casefold):
        if found := [each for each in names if key(each) == key(name)]:
            return layer_key(found[0])
    known = ", ".join(map(quoted, {layer_key(each): each for each in names}.values()))
    raise InputError(f"it has no layer {quoted(name)}; its layers are {known}")


def _items(document: Any, named: set[str]) -> Iterator[_Item]:
    count = 0
    for entity, matrix, layer, clips in shown(document, named):
        if named and layer_key(layer) not in named:
            continue
        kind, curves, fault = entity.dxftype(), None, ""
        name = f"the {kind} with handle {entity.dxf.handle} on layer {layer!r}"
        is_mesh = kind == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh)
        if is_mesh or kind.endswith(_SOLIDS):
            fault = f"it holds a 3D {kind}; export a solid's surface as .stl"
        elif kind in _UNREAD:
            fault = f"it holds a {kind}, which is not read; explode it into its outline"
        elif kind in CURVES + FILLS:
            try:
                curves = Curves(entity, matrix)
            except (InputError, *_INVALID) as error:
                fault = f"{name} is not valid: {error}"
        paths = curves.paths if curves else []
        check_piece_count(count := count + sum(map(len, paths)))
        if curves and paths and not np.isfinite(_size(paths) + np.ptp(curves.heights)):
            raise InputError("it holds a coordinate that is not finite")
        if curves and paths and clips:
            ink = _area(paths) if kind in FILLS else shapely.MultiLineString(_lines(paths))
            ink = ink.buffer(curves.width / 2, cap_style=2, join_style=2) if curves.width else ink
            slack = 1e-9 * _size(paths)
            cutting = [clip for clip in clips if not clip.buffer(slack).covers(ink)]
            if any(clip.buffer(-slack).disjoint(ink) for clip in cutting):
                continue
            if cutting:
                fault = f"a block's clip (XCLIP) cuts {name}; trim it there, and close the outline"
        if kind == "HATCH" and not entity.dxf.solid_fill:
            kind = "patterned HATCH"
        yield _Item(kind, layer, name, paths, curves, fault)


def _domain(items: list[_Item], are_chosen: bool = False) -> Domain:
    """From the outlines, or failing those from the solid fills."""
    kinds = CURVES if any(item.kind in CURVES for item in items) else FILLS
    for item in items:
        if item.fault and (item.kind in kinds or not item.kind.endswith(FILLS)):
            raise InputError(item.fault)
    taken = [item for item in items if item.kind in kinds and item.paths]
    if not taken and any(item.kind.endswith("HATCH") for item in items):
        raise InputError("it holds a hatch but no outline; recreate the hatch's boundary")
    if not taken:
        raise InputError("it holds no visible lines or curves in its model space")
    size = _size(path for item in taken for path in item.paths)
    if np.ptp([z for item in taken for z in item.curves.heights]) > _FLATNESS * size:
        raise InputError(
            "its z values vary, but a drawing lies in the x-y plane; flatten it, or export a "
            "solid as .stl"
        )
    paths, areas, doubts = [], [], {}
    for item in taken:
        if item.curves.width > _LINE_WEIGHT * size:
            try:
                areas.append(item._replace(paths=item.curves.band()))
            except InputError as error:
                raise InputError(f"{item.name} is wide, and {error}") from None
            doubts["wide"] = f"{item.name} is wide, so its band was taken, not its centre line"
        elif kinds == FILLS:
            areas.append(item)
        else:
            paths += [Path(path, item.name) for path in item.paths]
            if item.curves.width:
                doubts["thin"] = f"{item.name} has a small width, and its centre line was taken"
    if kinds == FILLS and len(areas) > 1:
        doubts["fills"] = (
            "it has no outlines, so its solid fills were united, whatever their colour"
        )
    domain = _united(areas, paths, size)
    layers = {layer_key(item.layer): quoted(item.layer) for item in taken}
    if len(layers) > 1 and len(domain.boundary().loops.areas) > 1 and not are_chosen:
        doubts["layers"] = (
            f"the layers {', '.join(layers.values())} were all taken; if one holds a frame or "
            "guides, choose the others with --layer"
        )
    if rest := [item for item in items if item.kind not in kinds]:
        # A fill whose boundary is drawn too adds nothing, unless it covers a hole.
        tree = shapely.STRtree(_lines(path for item in taken for path in item.paths))
        area = (1 + 10 * _GAP) * domain.boundary().measures()[0]
        if rest := [
            item
            for item in rest
            if not _lies_on(item.paths, tree, 10 * _GAP * size) or _area(item.paths).area > area
        ]:
            doubts["rest"] = f"these were left out, and may change the shape: {_contents(rest)}"
    domain.doubts += tuple(doubts.values())
    return domain


def _united(areas: list[_Item], paths: list[Path], size: float) -> Domain:
    """What the paths bound, together with the boundary of the areas' union."""
    shapes = [Shape([Path(p, a.name) for p in a.paths], BLACK, a.kind in FILLS) for a in areas]
    if len(shapes) < 2:
        return bounded_domain(paths + [path for shape in shapes for path in shape.paths], complex)
    union = Group(shapes)
    edge = healed(Painting(union, size).boundary(union), _CRACK * size)
    if len(edge) and not paths:
        return enclosed_domain(edge)
    points = edge.points(CHEBYSHEV_POINTS)
    pieces = [p if bent else p[[0, -1]] for p, bent in zip(points, edge.is_curved, strict=True)]
    return bounded_domain(paths + [Path([piece], areas[0].name) for piece in pieces], complex)


def _only_outline(layers: list[list[_Item]], error: InputError) -> Domain:
    """From the one layer with closed outlines, unless the others look like a broken outline."""
    drawn = [[p for item in layer if item.kind in CURVES for p in item.paths] for layer in layers]
    gap = _GAP * _size(path for paths in drawn for path in paths)
    loops = [len(shapely.polygonize(_chains(_lines(paths), gap)).geoms) for paths in drawn]
    listed = [
        f"{quoted(layer[0].layer)} ({_contents(layer)}; closed outlines: {count})"
        for layer, count in zip(layers, loops, strict=True)
    ]
    is_unread = any(item.fault and not item.paths for layer in layers for item in layer)
    if np.count_nonzero(loops) == 1 and not is_unread:
        k = int(np.argmax(loops))
        rest = [path for paths in drawn[:k] + drawn[k + 1 :] for path in paths]
        chains = _chains(_lines(rest), gap)
        nearly_closes = any(
            np.hypot(*np.subtract(c.coords[0], c.coords[-1])) < _RETURN * c.length for c in chains
        )
        if (
            not nearly_closes
            and shapely.polygonize(_chains(chains, _WIDE_GAP * _size(rest))).is_empty
        ):
            try:
                domain = _domain(layers[k])
            except InputError as cause:
                error = cause
            else:
                domain.doubts += (
                    f"only the layer {quoted(layers[k][0].layer)} holds closed outlines, so these "
                    f"layers were left out: {', '.join(listed[:k] + listed[k + 1 :])}",
                )
                return domain
    raise InputError(f"{error}. Or choose with --layer among {', '.join(listed)}") from None


def _chains(lines: list[Any], gap: float) -> list[Any]:
    """The lines, each once, joined where their ends are within the gap."""
    if not lines:
        return []
    points = [shapely.get_coordinates(each) for each in lines]
    ends = as_points(np.concatenate([each[[0, -1]] for each in points]))
    for each, pair in zip(points, ends[clusters(ends, gap)].reshape(-1, 2), strict=True):
        each[[0, -1]] = as_coordinates(pair)
    distinct = dict.fromkeys(shapely.LineString(each).normalize() for each in points)
    return list(shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(distinct)))))


def _lines(paths: Iterable[list[Points]]) -> list[Any]:
    chords = ([p if len(p) == 2 else _TO_CHORDS @ p for p in path] for path in paths)
    return [shapely.LineString(as_coordinates(np.concatenate(each))) for each in chords]


def _area(loops: list[list[Points]]) -> Any:
    """What lies within an odd number of the loops."""
    rings = [np.array(each.coords)[[*range(len(each.coords)), 0, 0]] for each in _lines(loops)]
    areas = [shapely.make_valid(shapely.Polygon(ring)).buffer(0) for ring in rings]
    return reduce(shapely.symmetric_difference, areas)


def _lies_on(paths: list[list[Points]], tree: Any, distance: float) -> bool:
    marks = [
        z
        for path in paths
        for p in path
        for z in (p[0], p[len(p) // 2] if len(p) > 2 else p.mean())
    ]
    near = tree.query(shapely.points(np.real(marks), np.imag(marks)), "dwithin", distance)[0]
    return 0 < len(marks) == len(set(near))


def _size(paths: Iterable[list[Points]]) -> float:
    pieces = [piece for path in paths for piece in path]
    return float(np.ptp(as_coordinates(np.concatenate(pieces)), axis=0).max()) if pieces else 0.0


def _contents(items: list[_Item]) -> str:
    return ", ".join(f"{n} {kind}" for kind, n in Counter(item.kind for item in items).items())
