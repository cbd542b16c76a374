"""The corners and the smallest features of an outline."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.landmarks import Corner, Landmarks

_MOST_VERTICES = 5000
_SHARP = 1.15 * math.pi
_ROUNDING = 1e-11
_STRAIGHT = 1e-9


def outline_landmarks(rings: tuple[Floats, ...], slits: tuple[Floats, ...]) -> Landmarks:
    """Of what lies inside an odd number of rings, less the slits."""
    sizes = [float(np.ptp(path, axis=0).max()) for path in (*rings, *slits)]
    hole = min(sorted(sizes)[:-1], default=math.inf)
    if sum(map(len, (*rings, *slits))) > _MOST_VERTICES:
        return Landmarks(hole=hole)
    paths = [np.vstack([ring, ring[:1]]) for ring in rings]
    sides = _segments(paths)
    walls = _segments(_noded([*paths, *slits])) if slits else sides
    rays = defaultdict(list)
    for start, end in (*walls, *walls[:, ::-1]):
        rays[tuple(start)].append(math.atan2(*(end - start)[::-1]))

    corners, gap = [], math.inf
    for point, directions in rays.items():
        distances = _distances(np.array(point), walls)
        clearance = distances[distances > _ROUNDING * max(sizes)].min(initial=max(sizes))
        directions.sort()
        angles = np.diff(directions, append=directions[0] + 2 * math.pi)
        for start, angle in zip(directions, angles, strict=True):
            middle = start + angle / 2
            probe = point + clearance / 2 * np.array([math.cos(middle), math.sin(middle)])
            if abs(angle - math.pi) > _STRAIGHT and _is_inside(probe, sides):
                corners.append(Corner(point, start, float(angle)))
                gap = min(gap, clearance) if angle > _SHARP else gap
    vertices = np.array([corner.point for corner in corners])
    return Landmarks(vertices, tuple(corners), complete=True, hole=hole, gap=float(gap))


def _segments(paths: list[Floats]) -> Floats:
    """(n, 2 ends, 2 axes)."""
    return np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in paths])


def _noded(paths: list[Floats]) -> list[Floats]:
    """The same lines, split wherever they meet."""
    from shapely.geometry import LineString
    from shapely.ops import unary_union

    union: Any = unary_union([LineString(path) for path in paths])
    return [np.array(line.coords) for line in getattr(union, "geoms", [union])]


def _distances(point: Floats, segments: Floats) -> Floats:
    along, offset = segments[:, 1] - segments[:, 0], point - segments[:, 0]
    share = np.clip((along * offset).sum(axis=1) / (along * along).sum(axis=1), 0, 1)
    return np.asarray(np.linalg.norm(offset - share[:, None] * along, axis=1))


def _is_inside(point: Floats, sides: Floats) -> bool:
    start, end = (sides - point).transpose(1, 2, 0)
    straddles = (start[1] > 0) != (end[1] > 0)
    to_the_right = (start[0] * end[1] > start[1] * end[0]) == (end[1] > start[1])
    return bool(np.count_nonzero(straddles & to_the_right) % 2)
