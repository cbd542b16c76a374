"""Shapes in longitude and latitude, projected to kilometres about their centre.

The projection is Lambert's azimuthal equal-area one on the WGS 84 ellipsoid (Snyder, Map
Projections: A Working Manual, 1987, section 24), with x east and y north at the centre. It keeps
areas, and changes lengths by θ² / 8 at the angle θ from the centre.

A side is straight in longitude and latitude (RFC 7946, section 3.1.1), so it projects to a curve.
Points are complex here: longitude + i latitude in degrees, or x + iy in kilometres.
"""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.errors import InputError
from parshift.geometry.boundary import DEGREE, SHARES, TO_SERIES, Boundary, rounding, truncated
from parshift.geometry.graphs import Points, as_coordinates, as_points, cross
from parshift.geometry.outlines import CurvedOutline
from parshift.geometry.polygon import Polygon, nested_polygon

_RADIUS, _FLATTENING = 6378.137, 1 / 298.257223563
_E2 = _FLATTENING * (2 - _FLATTENING)
"""The square of the eccentricity."""
_LONGEST_SIDE = 45
"""In degrees. A longer side is divided, so that one Chebyshev series gives each part."""
_SAME_DEGREE = 1e-9
"""Files that were cut at the antimeridian reach it, and the poles, only this nearly."""
_NEGLIGIBLE_BEND = 1e-3
"""Of the projection's own error. A side that bends less stays straight, which solves faster."""
_NOTABLE_DISTORTION = 1e-3
"""Of lengths. More gets a warning."""


def are_degrees(vertices: Floats) -> bool:
    """Longitudes may also run from 0 to 360."""
    return bool((np.abs(vertices) <= np.add([360, 90], _SAME_DEGREE)).all())


def unprojected_doubts(vertices: Floats, evidence: str) -> tuple[str, ...]:
    """The warning for longitudes and latitudes that were taken for plane coordinates."""
    latitude = (vertices[:, 1].min() + vertices[:, 1].max()) / 2
    excess = 100 / math.cos(math.radians(latitude)) - 100
    doubt = (
        f"{evidence} longitudes and latitudes, but they were taken for plane coordinates: at "
        f"latitude {latitude:.3g} the shape is then {excess:.0f} % too wide for its height, and "
        "lengths are in degrees; --geographic projects it to kilometres"
    )
    return (doubt,) if are_degrees(vertices) else ()


def projected(
    loops: Sequence[Floats], signs: Sequence[int] | None = None
) -> tuple[Polygon | CurvedOutline, Integers]:
    """Like `nested_polygon`. `signs` is 1 for an outline and −1 for a hole, where a file says."""
    rings = [_ring(loop) for loop in loops]
    has_jumps = any(map(_has_jump, rings))
    rings, whole = list(map(_divided, rings)), list(map(_divided, _without_seam(rings)))
    if not whole:
        raise InputError("it has no outline: it covers the whole globe, or none of it")
    projection = _Projection(whole, np.concatenate(rings))
    sides = [projection.sides(ring) for ring in whole]
    try:
        polygon, depths = nested_polygon([_polyline(each) for each in sides])
    except InputError as cause:
        raise InputError(f"{cause} (in kilometres from {projection.name})") from None
    areas = np.array([each.measures()[0] for each in sides])
    if signs is not None:
        meant = np.abs([projection.sides(ring).measures()[0] for ring in rings])
        misfit = abs(meant @ signs - np.abs(areas) @ (-1.0) ** depths)
        if misfit > np.abs(areas).min() / 2 + projection.least_bend * np.sqrt(meant.sum()):
            raise InputError("a hole lies outside its outline, or a part lies inside another")
    is_backward = (areas > 0) == (depths % 2 == 1)
    boundary = Boundary.joined(list(map(Boundary.reversed, sides, is_backward)))
    domain = CurvedOutline(boundary) if boundary.is_curved.any() else polygon
    layout = [polygon.layout, f"in km, projected about {projection.name}"]
    domain.description = domain.layout = "; ".join(filter(None, layout))
    if has_jumps:
        domain.doubts += (
            "a side that spans over 180° of longitude was taken the short way round; if the long "
            "way is meant, add a vertex along it",
        )
    if projection.distortion > _NOTABLE_DISTORTION:
        domain.doubts += (
            "the shape is so large that the projection changes lengths by up to "
            f"{100 * projection.distortion:.2g} %, and eigenvalues by up to about twice that; the "
            "error bars leave this out",
        )
    return domain, depths


def _ring(loop: Floats) -> Points:
    """With its first vertex repeated at the end."""
    if loop.shape[1:] != (2,):
        raise InputError("a vertex needs a longitude and a latitude")
    if not are_degrees(loop):
        x, y = loop[np.argmax(np.abs(loop / [360, 90]).max(axis=1))]
        raise InputError(
            f"({x:.10g}, {y:.10g}) can't be a longitude and a latitude in degrees, in that order; "
            "if the coordinates are projected already, leave out --geographic"
        )
    limits = np.round(loop / [180, 90]) * [180, 90]
    points = as_points(np.where(np.abs(loop - limits) <= _SAME_DEGREE, limits, loop))
    points = np.append(points, points[0])
    points = points[np.r_[True, np.diff(points) != 0]]
    if len(points) < 4:
        raise InputError("a ring needs at least 3 different vertices")
    return points


def _steps(ring: Points) -> Points:
    """Along each side, the short way round.

    A full turn between two meridians is meant as it is written: it is the rim of a cap or a band.
    """
    steps = np.diff(ring)
    is_meridian = steps.real == 0
    is_rim = (np.abs(steps.real) == 360) & np.roll(is_meridian, 1) & np.roll(is_meridian, -1)
    return np.asarray(steps - 360 * np.round(steps.real / 360) * ~is_rim)


def _has_jump(ring: Points) -> bool:
    """Whether a side was taken the short way round that could be meant the long way."""
    steps = _steps(ring)
    is_meridian = np.diff(ring).real == 0
    # A full turn beside a meridian may be meant as a parallel, and not as a point.
    is_doubtful = (steps.real != 0) | np.roll(is_meridian, 1) | np.roll(is_meridian, -1)
    is_doubtful &= np.abs(ring.imag[1:]) < 90
    return bool((steps != np.diff(ring))[is_doubtful].any())


def _divided(ring: Points) -> Points:
    steps = _steps(ring)
    counts = np.ceil(np.abs(steps) / _LONGEST_SIDE).astype(np.int64)
    side, part = expand_ranges(np.zeros_like(counts), counts)
    points = ring[side] + steps[side] * part / counts[side]
    return np.append(points, points[:1])


def _without_seam(rings: list[Points]) -> list[Points]:
    """Joined where the file cuts them along the antimeridian, since that cut is no wall."""
    longitudes = np.concatenate(rings).real
    west, east = longitudes.min(), longitudes.max()
    if east - west != 360:
        return rings
    import shapely

    kept, lines, latitudes = [], [], []
    for ring in map(_divided, rings):
        points = np.where(np.isin(ring.real, (west, east)), east + 1j * ring.imag, ring)
        sides = np.column_stack([points[:-1], points[1:]])
        is_on_seam = (sides.real == east).all(axis=1)
        if is_on_seam.any():
            lines.append(sides[~is_on_seam])
            latitudes += sides[is_on_seam].imag.ravel().tolist()
        else:
            kept.append(ring)
    # What remains of the seam is where an odd number of sides run along it.
    rest = east + 1j * np.sort(latitudes).reshape(-1, 2)
    sides = np.vstack([*lines, rest[rest[:, 0] != rest[:, 1]]])
    merged = shapely.line_merge(shapely.multilinestrings(as_coordinates(sides)))
    for line in shapely.get_parts(merged):
        if not line.is_closed:
            raise InputError("its parts at the antimeridian touch at a point; leave a gap there")
        kept.append(as_points(shapely.get_coordinates(line)))
    return [ring for ring in kept if (np.abs(ring.imag) < 90).any()]


def _polyline(sides: Boundary) -> Floats:
    pieces, spans = sides.steps()
    return np.where(spans[:, :1] == -1, sides.ends[pieces, 0], sides.at(pieces, spans[:, 0]).T)


def _zone(latitudes: Floats) -> Floats:
    """The area from the nearer pole to these parallels, over π a². No digits cancel near a pole."""
    sine, e = np.abs(np.sin(np.radians(latitudes))), math.sqrt(_E2)
    rest = np.sin(np.radians(90 - np.abs(latitudes))) ** 2 / (1 + sine)
    first = rest * (1 + _E2 * sine) / (1 - _E2 * sine**2)
    return np.asarray(first + (1 - _E2) / e * np.arctanh(e * rest / (1 - _E2 * sine)))


_HEMISPHERE = float(_zone(np.zeros(())))


def _on_sphere(points: Points) -> Floats:
    """(3, ...) unit vectors, at the authalic latitudes, which keep areas."""
    share, longitudes = _zone(points.imag) / _HEMISPHERE, np.radians(points.real)
    cosine, sine = np.sqrt(share * (2 - share)), np.sign(points.imag) * (1 - share)
    return np.array([cosine * np.cos(longitudes), cosine * np.sin(longitudes), sine])


class _Projection:
    def __init__(self, outlines: Sequence[Points], reached: Points) -> None:
        """About the centroid of the outlines. The shape reaches these points, such as a pole."""
        moments = [
            (each[:, 1:] + each[:, :-1]) @ np.linalg.norm(np.diff(each), axis=0)
            for each in map(_on_sphere, outlines)
        ]
        x, y, z = np.sum(moments, axis=0)
        # The centre is rounded, so that the description gives it exactly.
        tangent = z / (1 - 2 * _E2 / 3)  # Nearly undoes the authalic latitude.
        latitude = round(math.degrees(math.atan2(tangent, math.hypot(x, y))), 3)
        longitude = round(math.degrees(math.atan2(y, x)), 3) * (abs(latitude) < 90)
        self.name = (
            f"{abs(longitude):g}°{'EW'[longitude < 0]} {abs(latitude):g}°{'NS'[latitude < 0]}"
        )
        up = _on_sphere(np.array(complex(longitude, latitude)))
        east = np.array([-math.sin(math.radians(longitude)), math.cos(math.radians(longitude)), 0])
        self._frame = np.array([east, np.cross(up, east), up])
        self._radius = _RADIUS * math.sqrt(_HEMISPHERE / 2)
        # Snyder's D makes the scale true in every direction at the centre.
        angle, parallel = math.radians(latitude), self._radius * math.hypot(*up[:2])
        true_parallel = _RADIUS * math.cos(angle) / math.sqrt(1 - _E2 * math.sin(angle) ** 2)
        self._stretch = true_parallel / parallel if parallel else 1.0
        cosine = float((up @ _on_sphere(reached)).min())
        if cosine < 0:
            raise InputError("it reaches beyond a hemisphere, and no plane map is true to it")
        self.distortion = math.sqrt(2 / (1 + cosine)) - 1
        size = self._radius * math.acos(min(cosine, 1))
        self._noise = 4 * rounding(_RADIUS)
        self.least_bend = max(_NEGLIGIBLE_BEND * self.distortion * size, self._noise)

    def __call__(self, points: Points) -> Points:
        east, north, up = np.tensordot(self._frame, _on_sphere(points), 1)
        scale = self._radius * np.sqrt(2 / (1 + up))
        return np.asarray(scale * (east * self._stretch + 1j * north / self._stretch))

    def sides(self, ring: Points) -> Boundary:
        """Of a divided ring. A side along a pole has no length, and is left out."""
        is_side = (np.abs(ring.imag[:-1]) < 90) | (np.abs(ring.imag[1:]) < 90)
        starts, steps = ring[:-1][is_side, None], _steps(ring)[is_side, None]
        corners = self(starts)
        ends = np.hstack([corners, np.roll(corners, -1, axis=0)])
        chords, thirds = np.diff(ends), self(starts + steps * [1 / 3, 2 / 3]) - corners
        is_curved = (np.abs(cross(chords, thirds)) > self.least_bend * np.abs(chords)).any(axis=1)
        series = np.zeros((len(ends), DEGREE + 1 if is_curved.any() else 2), dtype=complex)
        tolerances = self._noise * is_curved
        if is_curved.any():
            points = self(starts[is_curved] + steps[is_curved] * SHARES) - corners[is_curved]
            series[is_curved] = truncated(points @ TO_SERIES.T, tolerances[is_curved] / 16)
        return Boundary.pinned(series, ends, tolerances)
