"""Plane domains from the lines and curves in the model space of a DXF file, in its own units."""

import io
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Domain
from parshift.geometry.drawings import Path, arc, bounded_domain, check_piece_count, fitted, line
from parshift.geometry.graphs import Points, as_coordinates, as_points
from parshift.readers.text_file import decoded, read_bytes

_MAX_BYTES, _DEEPEST = 32 * 2**20, 32
_BINARY_START = b"AutoCAD Binary DXF"
_FLATNESS = 1e-9
"""A drawing whose z values vary by less than this share of its extent counts as plane."""
_CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
_SOLIDS = ("3DSOLID", "BODY", "MESH", "3DFACE", "HELIX", "SURFACE")
_UNREAD = ("REGION", "MLINE", "SOLID", "TRACE", "ACAD_PROXY_ENTITY")
"""These bound an area, so the shape would be wrong without them."""


def read_dxf(path: str, layers: tuple[str, ...] = ()) -> Domain:
    from ezdxf import DXFError
    from ezdxf.math import Matrix44

    logging.getLogger("ezdxf").setLevel(logging.ERROR)
    try:
        document = _document(path)
        _expanded_size(document.modelspace(), {}, 0)
        found = list(_placed(document.modelspace(), Matrix44(), "0"))
        curves = [each for each in found if each[0].dxftype() in _CURVES]
        spatial = [(_in_space(entity, matrix), name) for entity, matrix, name in curves]
    except InputError:
        raise
    except (DXFError, ValueError, TypeError, LookupError, ArithmeticError, StopIteration) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"it is not a whole, valid DXF file: {cause}") from None
    if not spatial and any(entity.dxftype() == "HATCH" for entity, *_ in found):
        raise InputError("it holds a hatch but no outline; recreate the hatch's boundary")
    points = np.vstack([np.zeros((0, 3)), *(each for pieces, _ in spatial for each in pieces)])
    if len(points) and np.ptp(points[:, 2]) > _FLATNESS * np.ptp(points, axis=0).max():
        raise InputError(
            "its z values vary, but a drawing lies in the x-y plane; flatten it, or export a "
            "solid as .stl"
        )
    return bounded_domain([Path(list(map(as_points, p)), name) for p, name in spatial], complex)


def _document(path: str) -> Any:
    """ezdxf opens no file that a drawing refers to, unless it is asked to."""
    from ezdxf.document import Drawing
    from ezdxf.lldxf.tagger import binary_tags_loader

    data = read_bytes(path, _MAX_BYTES)
    if data.startswith(_BINARY_START):
        return Drawing.load(binary_tags_loader(data))
    if data.startswith(b"AC10"):
        raise InputError("it is a DWG file, whatever its name; save it as DXF")
    lines = [each.strip() for each in re.split(r"\r\n?|\n", decoded(data).strip())]
    for at in range(1, len(lines), 2):
        if lines[at - 1] in ("0", "2", "9"):  # These codes come before names, of either case.
            lines[at] = lines[at].upper()
    return Drawing.read(io.StringIO("\n".join(lines) + "\n"))


def _expanded_size(entities: Iterable[Any], known: dict[str, int], depth: int) -> int:
    """How many entities there are, with every block reference replaced by a copy."""
    if depth > _DEEPEST:
        raise InputError(f"its blocks refer to themselves, or nest over {_DEEPEST} deep")
    size = 0
    for entity in entities:
        size += max(len(entity), 1) if entity.dxftype().endswith("POLYLINE") else 1
        if entity.dxftype() == "INSERT":
            name, block = entity.dxf.name, entity.block()
            if block is None or block.block.is_xref or block.block.is_xref_overlay:
                raise InputError(
                    f"the block {quoted(name)} is not in the file, and no other file is opened; "
                    "bind it, and save again"
                )
            if name not in known:
                known[name] = _expanded_size(block, known, depth + 1)
            size += max(known[name], 1) * entity.dxf.row_count * entity.dxf.column_count
        check_piece_count(size)
    return size


def _placed(entities: Iterable[Any], matrix: Any, holder: str) -> Iterator[tuple[Any, Any, str]]:
    """Each visible entity, with the matrix that places it and its name. Blocks are expanded."""
    for entity in entities:
        kind = entity.dxftype()
        is_solid = kind.endswith(_SOLIDS) or (
            kind == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh)
        )
        if not (is_solid or kind in (*_CURVES, *_UNREAD, "INSERT", "HATCH")):
            continue
        # Within a block, layer 0 stands for the layer of the reference.
        layer = holder if entity.dxf.layer == "0" else entity.dxf.layer
        settings = entity.doc.layers.get(layer) if layer in entity.doc.layers else None
        if entity.dxf.invisible or (settings and (settings.is_off() or settings.is_frozen())):
            continue
        if kind in _UNREAD:
            raise InputError(f"it holds a {kind}, which is not read; explode it into its outline")
        if is_solid:
            raise InputError(f"it holds a 3D {kind}; export a solid's surface as .stl")
        if kind != "INSERT":
            yield entity, matrix, f"the {kind} with handle {entity.dxf.handle} on layer {layer!r}"
            continue
        for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
            yield from _placed(entity.block(), copy.matrix44() @ matrix, layer)


def _in_space(entity: Any, matrix: Any) -> list[Floats]:
    """The entity's pieces, each as (n, 3) points."""
    kind, dxf = entity.dxftype(), entity.dxf
    if kind == "LINE":
        pieces = [np.array([dxf.start.xyz, dxf.end.xyz])]
    elif kind == "SPLINE" and entity.closed and not entity.control_point_count():
        pieces = _closed_spline(np.array(entity.fit_points))
    elif kind == "SPLINE":
        pieces = _spline(entity.construction_tool())
    elif kind == "POLYLINE" and entity.is_3d_polyline:
        points = [vertex.dxf.location.xyz for vertex in entity.vertices]
        pieces = list(map(np.array, pairwise(points + points[: entity.is_closed])))
    elif kind == "ELLIPSE":
        sweep = _sweep(dxf.start_param, dxf.end_param)
        axes = np.array([dxf.major_axis.xyz, entity.minor_axis.xyz])
        unit_arcs = arc(0, 1, 1j, dxf.start_param, sweep)
        pieces = [as_coordinates(each) @ axes + dxf.center.xyz for each in unit_arcs]
    else:  # These lie in a plane with coordinates of its own, which a mirror image turns over.
        flat, height = _in_own_plane(entity)
        ocs = entity.ocs()
        axes = np.array([ocs.ux.xyz, ocs.uy.xyz, ocs.uz.xyz])
        pieces = [as_coordinates(each) @ axes[:2] + height * axes[2] for each in flat]
    rows = np.array(list(matrix.rows()))[:, :3]
    return [piece @ rows[:3] + rows[3] for piece in pieces]


def _in_own_plane(entity: Any) -> tuple[list[Points], float]:
    kind, dxf = entity.dxftype(), entity.dxf
    if kind in ("ARC", "CIRCLE"):
        degrees = (dxf.start_angle, dxf.end_angle) if kind == "ARC" else (0, 360)
        start, stop = map(math.radians, degrees)
        centre = complex(dxf.center.x, dxf.center.y)
        return arc(centre, dxf.radius, 1j * dxf.radius, start, _sweep(start, stop)), dxf.center.z
    if kind == "LWPOLYLINE":
        rows, height, is_closed = entity.get_points("xyb"), dxf.elevation, entity.closed
    else:
        drawn = [v for v in entity.vertices if not v.dxf.flags & v.SPLINE_FRAME_CONTROL_POINT]
        rows = [vertex.format("xyb") for vertex in drawn]
        height, is_closed = dxf.elevation.z, entity.is_closed
    pieces = []
    for (*one, bulge), (*other, _) in pairwise(rows + rows[:is_closed]):
        pieces += _bulged(complex(*one), complex(*other), bulge)
    return pieces, height


def _sweep(start: float, stop: float) -> float:
    """Anticlockwise. Files round 2π either way."""
    sweep = (stop - start) % math.tau
    return math.tau if min(sweep, math.tau - sweep) < 1e-5 < abs(stop - start) else sweep


def _bulged(start: complex, stop: complex, bulge: float) -> list[Points]:
    """The bulge is the tangent of a quarter of the arc's angle. The centre may be far away."""
    if abs(bulge) < 1e-15:
        return line(start, stop)
    angle = 4 * math.atan(bulge)

    def at(share: Floats) -> Points:
        chord = np.sin(share * angle / 2) / math.sin(angle / 2)
        return np.asarray(start + (stop - start) * chord * np.exp(0.5j * angle * (share - 1)))

    return fitted(at, 0.0, 1.0)


def _closed_spline(points: Floats) -> list[Floats]:
    """The periodic cubic through fit points, by chord length. ezdxf would leave it open."""
    from scipy.interpolate import CubicSpline

    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    if len(points) < 3:
        raise InputError("a closed SPLINE in it has fewer than three fit points")
    loop = np.vstack([points, points[:1]])
    knots = np.append(0, np.cumsum(np.linalg.norm(np.diff(loop, axis=0), axis=1)))
    curve = CubicSpline(knots, loop, bc_type="periodic")
    return _spans(lambda t: curve(t)[..., :2] @ [1, 1j], knots, points[:, 2])


def _spline(spline: Any) -> list[Floats]:
    """Each span between knots is smooth. The weights make circles and ellipses exact."""
    from scipy.interpolate import BSpline

    controls = np.array([point.xyz for point in spline.control_points])
    weights = np.array(spline.weights() or np.ones(len(controls)))
    knots, degree = np.array(spline.knots()), spline.degree
    curve = BSpline(knots, np.column_stack([controls[:, :2] * weights[:, None], weights]), degree)

    def at(t: Floats) -> Points:
        x, y, weight = curve(t).T
        return np.asarray((x + 1j * y) / weight)

    return _spans(at, np.unique(knots[degree : len(knots) - degree]), controls[:, 2])


def _spans(at: Callable[[Floats], Points], knots: Floats, heights: Floats) -> list[Floats]:
    pieces = [as_coordinates(piece) for span in pairwise(knots) for piece in fitted(at, *span)]
    # Only whether the heights differ matters, so each piece is given their range.
    low, high = heights.min(), heights.max()
    return [np.column_stack([each, np.linspace(low, high, len(each))]) for each in pieces]
