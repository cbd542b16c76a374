"""What the hp program is asked: a boundary, and how to mesh and solve on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from parshift.arrays import Floats

Point = tuple[float, float]


class Boundary(NamedTuple):
    """One anticlockwise loop."""

    vertices: Sequence[Point]
    controls: Sequence[Point | None] | None = None
    """For a side that is an arc, where the tangents at its ends meet."""


class Settings(NamedTuple):
    order: int
    size: float
    """Of the largest elements, over the square root of the area that the vertices enclose."""
    digits: float
    """A corner gets layers until its share of the error, h^(2π/α), is below 10^−digits."""
    ratio: float = 0.2
    """Of the sizes of consecutive layers."""
    slope: float = 0.0
    """The share of the degree that is given up between a corner's first layer and its last."""
    grading: float = 0.9
    """Netgen's limit on how fast the size of the triangles changes."""
    shift: float = 0.0
    """Over 4π count / area, which is Weyl's estimate of the highest eigenvalue wanted."""
    band: int = 2
    """The number of starting vectors of Lanczos."""
    tolerance: float = 1e-15
    """Of the squared relative residuals of Lanczos."""


def request(boundary: Boundary, settings: Settings, count: int) -> dict[str, Any]:
    points = np.array(boundary.vertices, float)
    controls = boundary.controls or [None] * len(points)
    area = shapely.Polygon(points).area
    size = settings.size * math.sqrt(area)
    exponents = _singular_exponents(points, controls)
    layers = np.ceil(settings.digits / (2 * exponents * -math.log10(settings.ratio)))
    sizes = np.minimum(size, _clearances(points))
    return settings._asdict() | {
        "count": count,
        "size": size,
        "shift": settings.shift * 4 * math.pi * count / area,
        "vertices": [
            {"at": at.tolist(), "control": control, "layers": int(depth), "size": float(near)}
            for at, control, depth, near in zip(points, controls, layers, sizes, strict=True)
        ],
    }


def _singular_exponents(points: Floats, controls: Sequence[Point | None]) -> Floats:
    """The power of the distance in each vertex's leading singular term; infinite for none."""
    exponents = np.full(len(points), math.inf)
    for at, point in enumerate(points):
        before, after = controls[at - 1], controls[at]
        if before or after:
            # Arcs join their neighbours without a corner. A jump of curvature leaves r² log r.
            exponents[at] = math.inf if before and after else 2
            continue
        back, ahead = (complex(*(points[k % len(points)] - point)) for k in (at - 1, at + 1))
        exponent = math.pi / (np.angle(back / ahead) % (2 * math.pi))
        if abs(exponent - round(exponent)) > 1e-12:  # Eigenfunctions reflect smoothly at π/n.
            exponents[at] = exponent
    return exponents


def _clearances(points: Floats) -> Floats:
    """From each vertex to the nearest side that does not end there."""
    sides = shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))
    distances = shapely.distance(shapely.points(points)[:, None], sides)
    own = np.arange(len(points))
    distances[own, own] = distances[own, own - 1] = math.inf
    return distances.min(axis=1)
