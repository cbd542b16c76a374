"""What the hp program is asked: a boundary, and how to mesh and solve on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from benchmarks.shapes import DIRICHLET, NEUMANN
from parshift.arrays import Floats

Point = tuple[float, float]

_SMALLEST_LAYER = 1e-15
"""Over the size of the first. Smaller layers were seen to add rounding errors of 10⁻¹¹."""
_SMALLEST_ELEMENT = 2e-15
"""Over the largest coordinate of its corner. Rounding can flatten a smaller one."""


class Boundary(NamedTuple):
    """One anticlockwise loop."""

    vertices: Sequence[Point]
    controls: Sequence[Point | None] | None = None
    """For a side that is an arc, where the tangents at its ends meet."""
    alphas: Sequence[float] | None = None
    """For each side, the α of ∂u/∂n + α u = 0. The default is `DIRICHLET` on all."""


class Settings(NamedTuple):
    order: int
    size: float
    """Of the largest elements, over the square root of the area that the vertices enclose."""
    digits: float
    """A corner like r^s gets layers until its share of the error, h^(2s), is below 10^−digits."""
    ratio: float = 0.2
    """Of the sizes of consecutive layers."""
    slope: float = 0.0
    """The share of the degree that is given up between a corner's first layer and its last."""
    grading: float = 0.9
    """Netgen's limit on how fast the size of the triangles changes."""
    shift: float = 0.0
    """Over 4π count / area, which is Weyl's estimate of the highest eigenvalue wanted. With
    free walls it counts from below the spectrum, and otherwise from zero."""
    band: int = 2
    """The number of starting vectors of Lanczos."""
    tolerance: float = 1e-15
    """Of the squared relative residuals of Lanczos."""


def request(boundary: Boundary, settings: Settings, count: int) -> dict[str, Any]:
    """Each vertex describes the side that starts there. An α of None stands for u = 0.

    "unresolved" is the largest h^(2s) of the corners that got fewer layers than they call for.
    """
    points = np.array(boundary.vertices, float)
    controls = boundary.controls or [None] * len(points)
    alphas = boundary.alphas or [DIRICHLET] * len(points)
    polygon, angles = shapely.Polygon(points), _angles(points, controls)
    size = settings.size * math.sqrt(polygon.area)
    sizes = np.minimum(size, _clearances(points))
    exponents = _singular_exponents(angles, controls, alphas)
    wanted = np.ceil(settings.digits / (2 * exponents * -math.log10(settings.ratio)))
    smallest = np.maximum(_SMALLEST_LAYER, _SMALLEST_ELEMENT * np.abs(points).max(axis=1) / sizes)
    # With u = 0 on all sides every exponent exceeds 1/2, and no limit has been needed.
    most = np.log(smallest) // math.log(settings.ratio) if boundary.alphas else math.inf
    layers = np.minimum(wanted, most)
    cut_short = layers < wanted
    unresolved = settings.ratio ** (2 * exponents[cut_short] * layers[cut_short])
    weyl = 4 * math.pi * count / polygon.area
    return settings._asdict() | {
        "count": count,
        "size": size,
        "shift": _below_spectrum(polygon, angles, alphas) + settings.shift * weyl,
        "unresolved": float(unresolved.max(initial=0)),
        "alphas": sorted(set(alphas) - {DIRICHLET}),
        "vertices": [
            {
                "at": points[at].tolist(),
                "control": controls[at],
                "alpha": None if alphas[at] == DIRICHLET else alphas[at],
                "layers": int(layers[at]),
                "size": float(sizes[at]),
            }
            for at in range(len(points))
        ],
    }


def _below_spectrum(polygon: shapely.Polygon, angles: Floats, alphas: Sequence[float]) -> float:
    """An estimate with a margin, since a free wall allows the eigenvalue 0 and negative ones.

    A small negative α gives about α perimeter / area. A large one gives about −α² / sin²(θ / 2),
    from a mode in the sharpest corner.
    """
    if set(alphas) == {DIRICHLET}:
        return 0.0
    pull, sharpest = max(-min(alphas), 0), min(angles.min(), math.pi)
    in_corner = (pull / math.sin(sharpest / 2)) ** 2
    return float(-(4 * math.pi + pull * polygon.length) / polygon.area - in_corner)


def _angles(points: Floats, controls: Sequence[Point | None]) -> Floats:
    """The interior angle at each vertex, between the tangents where a side is an arc."""
    angles = np.empty(len(points))
    for at, point in enumerate(points):
        towards = controls[at - 1] or points[at - 1], controls[at] or points[(at + 1) % len(points)]
        back, ahead = (complex(*np.subtract(each, point)) for each in towards)
        angles[at] = np.angle(back / ahead) % (2 * math.pi)
    return angles


def _singular_exponents(
    angles: Floats, controls: Sequence[Point | None], alphas: Sequence[float]
) -> Floats:
    """The power of the distance in each vertex's leading singular term; infinite for none."""
    exponents = np.full(len(angles), math.inf)
    for at, angle in enumerate(angles):
        walls, arcs = {alphas[at - 1], alphas[at]}, [bool(controls[at - 1]), bool(controls[at])]
        changes_type = len(walls) == 2 and DIRICHLET in walls
        exponent = math.pi / (2 * angle if changes_type else angle)
        if len(walls) == 1 and abs(exponent - 1) <= 1e-12:
            # The wall goes straight on. A jump of curvature leaves r² log r.
            exponents[at] = 2 if arcs[0] != arcs[1] else math.inf
        elif abs(exponent - round(exponent)) > 1e-12 or any(arcs) or walls - {DIRICHLET, NEUMANN}:
            # Eigenfunctions reflect smoothly at a whole exponent, but not in an arc or a Robin
            # wall, which can add a logarithm.
            exponents[at] = exponent
    return exponents


def _clearances(points: Floats) -> Floats:
    """From each vertex to the nearest side that does not end there."""
    sides = shapely.linestrings(np.stack([points, np.roll(points, -1, axis=0)], axis=1))
    distances = shapely.distance(shapely.points(points)[:, None], sides)
    own = np.arange(len(points))
    distances[own, own] = distances[own, own - 1] = math.inf
    return distances.min(axis=1)
