"""The exact curves of a DXF entity. ezdxf's own paths approximate arcs and round knots."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from ezdxf.math import Matrix44, Vec3

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.bands import Segment, band
from parshift.geometry.drawings import arc, fitted, line
from parshift.geometry.graphs import Points, as_coordinates

CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE", "MPOLYGON")
FILLS = ("HATCH", "SOLID", "TRACE")
_TEXT_BOX = 8


class Curves:
    """An entity's paths in the x-y plane, the z values that it reaches, and its greatest width."""

    def __init__(self, entity: Any, matrix: Any) -> None:
        self.heights: list[float] = []
        self.width, self._matrix = 0.0, matrix
        self.paths = [path for path in self._read(entity, entity.dxftype(), entity.dxf) if path]

    def band(self) -> list[list[Points]]:
        return [self._lifted(loop) for loop in band(self._segments)]

    def _read(self, entity: Any, kind: str, dxf: Any) -> list[list[Points]]:
        if kind == "LINE":
            return [[self._placed([dxf.start.xyz, dxf.end.xyz])]]
        if kind == "SPLINE":
            tangents = dxf.get("start_tangent"), dxf.get("end_tangent")
            return [self._spline(entity, dxf.degree, entity.knots, entity.closed, tangents)]
        if kind == "ELLIPSE":
            axes = np.array([dxf.major_axis.xyz, entity.minor_axis.xyz])
            unit = _arc(0, 1, 1j, dxf.start_param, dxf.end_param)
            return [[self._placed(as_coordinates(each) @ axes + dxf.center.xyz) for each in unit]]
        if kind == "POLYLINE":  # A spline-fit polyline also stores its frame, which is not drawn.
            drawn = [v for v in entity.vertices if not v.dxf.flags & v.SPLINE_FRAME_CONTROL_POINT]
            if entity.vertices and not drawn:
                raise InputError("only its spline's frame is stored; convert it to a SPLINE")
            if entity.is_3d_polyline:
                points = [each.dxf.location.xyz for each in drawn + drawn[: entity.is_closed]]
                return [list(map(self._placed, pairwise(points)))]
        # The rest lie in a plane with coordinates of its own, which a mirror image turns over.
        ocs = entity.ocs()
        self._matrix = Matrix44.ucs(ocs.ux, ocs.uy, ocs.uz) @ self._matrix
        if kind in ("SOLID", "TRACE"):
            dxf.vtx3 = dxf.get("vtx3", dxf.vtx2)
            corners = [each.xyz for each in entity.vertices(close=True)]
            return [list(map(self._placed, pairwise(corners)))]
        if kind in ("ARC", "CIRCLE"):
            self._matrix = Matrix44.translate(*dxf.center) @ self._matrix
            degrees = (dxf.start_angle, dxf.end_angle) if kind == "ARC" else (0, 360)
            return [self._lifted(_arc(0, dxf.radius, 1j * dxf.radius, *np.radians(degrees)))]
        origin = Vec3(0, 0, dxf.elevation if kind == "LWPOLYLINE" else Vec3(dxf.elevation).z)
        origin += dxf.offset_vector if kind == "MPOLYGON" else Vec3()
        self._matrix = Matrix44.translate(*origin) @ self._matrix
        if kind in ("HATCH", "MPOLYGON"):
            loops = list(entity.paths.rendering_paths(dxf.hatch_style)) if kind == "HATCH" else []
            loops = loops or entity.paths
            return [self._loop(each) for each in loops if not each.path_type_flags & _TEXT_BOX]
        if kind == "LWPOLYLINE":
            rows = [
                (*row[:3], *(row[3:] if any(row[3:]) else [dxf.const_width] * 2))
                for row in entity.get_points("xybse")
            ]
        else:
            usual = {"start_width": dxf.default_start_width, "end_width": dxf.default_end_width}
            rows = [(*v.format("xyb"), *map(v.dxf.get, usual, usual.values())) for v in drawn]
        self._segments = _segments(rows, entity.is_closed)
        scale = max(self._matrix.ux.magnitude, self._matrix.uy.magnitude)
        self.width = scale * max((max(each.widths) for each in self._segments), default=0)
        return [self._lifted([piece for each in self._segments for piece in each.pieces()])]

    def _placed(self, points: Any) -> Points:
        rows = np.array(list(self._matrix.rows()))[:, :3]
        x, y, z = (np.asarray(points) @ rows[:3] + rows[3]).T
        self.heights += [z.min(), z.max()]
        return np.asarray(x + 1j * y)

    def _lifted(self, pieces: list[Points]) -> list[Points]:
        return [self._placed(np.column_stack([p.real, p.imag, 0 * p.real])) for p in pieces]

    def _loop(self, path: Any) -> list[Points]:
        """A boundary of a hatch. Its edges come in order, but in either direction."""
        if hasattr(path, "vertices"):
            return self._lifted([p for s in _segments(path.vertices, True) for p in s.pieces()])
        edges = [pieces for pieces in map(self._edge, path.edges) if pieces]
        loop: list[Points] = []
        for edge, after in zip(edges, edges[1:] + edges[:1], strict=True):
            ends = np.array([edge[0][0], edge[-1][-1]])
            near = [loop[-1][-1]] if loop else [after[0][0], after[-1][-1]]
            gaps = np.abs(ends[:, None] - near).min(axis=1)
            is_reversed = gaps[1] < gaps[0] if loop else gaps[0] < gaps[1]
            loop += [each[::-1] for each in reversed(edge)] if is_reversed else edge
        # A viewer bridges gaps with lines. Those of rounding are closed later.
        least = 1e-4 * np.abs(np.concatenate(loop) - loop[0][0]).max() if loop else 0
        pairs = zip(loop, loop[1:] + loop[:1], strict=True)
        return [
            p for a, b in pairs for p in [a, *line(a[-1], b[0]) * int(abs(a[-1] - b[0]) > least)]
        ]

    def _edge(self, edge: Any) -> list[Points]:
        if edge.type.name == "LINE":
            return self._lifted(line(complex(*edge.start), complex(*edge.end)))
        if edge.type.name == "SPLINE":
            tangents = edge.start_tangent, edge.end_tangent
            return self._spline(edge, edge.degree, edge.knot_values, edge.periodic, tangents)
        is_round = edge.type.name == "ARC"
        major, ratio = (edge.radius, 1) if is_round else (complex(*edge.major_axis), edge.ratio)
        angles = np.radians([edge.start_angle, edge.end_angle])
        # An ellipse's edge stores true angles, which are within a quarter turn of the parameters.
        angles += np.angle((ratio * np.cos(angles) + 1j * np.sin(angles)) * np.exp(-1j * angles))
        return self._lifted(_arc(complex(*edge.center), major, 1j * ratio * major, *angles))

    def _spline(
        self, spline: Any, degree: int, knots: Any, closed: bool, ends: Any
    ) -> list[Points]:
        """Each span between knots is smooth. The weights make circles and ellipses exact."""
        from scipy.interpolate import BSpline

        if not len(spline.control_points):
            return self._through([each.xyz for each in Vec3.list(spline.fit_points)], closed, ends)
        controls = self._placed([each.xyz for each in Vec3.list(spline.control_points)])
        count = len(controls)
        weights = np.array(spline.weights if len(spline.weights) else np.ones(count))
        if closed and len(knots) in (0, count + 1):  # Only one period is stored.
            steps = np.diff(knots) if len(knots) else np.ones(count)
            knots = np.append(0, steps[np.arange(-degree, count + degree) % count].cumsum())
            controls, weights = (np.resize(each, count + degree) for each in (controls, weights))
        elif not len(knots):
            knots = np.clip(np.arange(count + degree + 1), degree, count)
        if len(knots) != len(controls) + degree + 1 or weights.min() <= 0:
            raise InputError("its knots or weights do not fit its control points")
        knots = np.array(knots, dtype=float) - knots[0]
        terms = np.column_stack([as_coordinates(controls * weights), weights])
        curve = BSpline(knots, terms, degree)
        return _spans(lambda t: curve(t) @ [1, 1j, 0] / curve(t)[:, 2], knots[degree:-degree])

    def _through(self, points: Any, closed: bool, ends: Any) -> list[Points]:
        """The cubic by chord length, with unit end tangents, or else periodic or natural."""
        from scipy.interpolate import CubicSpline

        points = np.array(points + points[: bool(closed)])
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        is_new = steps > 1e-12 * steps.sum()
        knots, points = np.append(0, steps[is_new].cumsum()), points[np.append(is_new, True)]
        rules: Any = "periodic"
        if not closed or all(ends):
            turned = [
                self._matrix.transform_direction(Vec3(e).normalize()) if e else e for e in ends
            ]
            rules = [(1, [each.x, each.y]) if each else "natural" for each in turned]
        flat = as_coordinates(self._placed(points))
        curve = CubicSpline(knots, flat, bc_type=rules)
        return _spans(lambda t: curve(t) @ [1, 1j], knots)


def _spans(at: Callable[[Floats], Points], knots: Floats) -> list[Points]:
    return [piece for span in pairwise(np.unique(knots)) for piece in fitted(at, *span)]


def _segments(rows: Any, is_closed: bool) -> list[Segment]:
    """Each row holds x, y, the tangent of a quarter of the arc's angle, and perhaps two widths."""
    return [
        Segment(complex(*one[:2]), complex(*other[:2]), 4 * math.atan(one[2]), one[3:] or (0, 0))
        for one, other in pairwise([*rows, *rows[:is_closed]])
        if one[:2] != other[:2]
    ]


def _arc(
    centre: complex, major: complex, minor: complex, start: float, stop: float
) -> list[Points]:
    """Anticlockwise. Files round 2π either way."""
    sweep = (stop - start) % math.tau
    is_whole = min(sweep, math.tau - sweep) < 1e-5 < abs(stop - start)
    return arc(centre, major, minor, start, math.tau if is_whole else sweep)
