"""The shapes and walls that several benchmarks share, and rigid motions of the shapes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats

DIRICHLET, NEUMANN = math.inf, 0.0
"""The two limits of α in the Robin condition ∂u/∂n + α u = 0, which so names every wall."""

LSHAPE = [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]
GWW1 = [(1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1), (-1, -1), (1, -1)]
GWW2 = [(1, -3), (1, -1), (3, -1), (1, 1), (-1, 1), (-1, 3), (-3, 3), (-3, 1)]
SLIT_SQUARE, SLIT = [(-1, -1), (1, -1), (1, 1), (-1, 1)], [(0, 0), (1, 0)]
NOTCHED = [
    *((0, 0), (2.3, 0.2), (1.7, 0.9), (2.6, 1.8)),
    *((1.2, 1.45), (0.35, 2.1), (0.55, 1.05), (-0.4, 0.8)),
]
HALF_SQUARE = [(0, 0), (1, 0), (0, 1)]
EQUILATERAL = [(0, 0), (1, 0), (0.5, math.sqrt(3) / 2)]
HALF_EQUILATERAL = [(0, 0), (1, 0), (0, math.sqrt(3))]
"""Half of the equilateral triangle of side 2."""
QUARTER_STADIUM = "x < 1 or (x - 1)^2 + y^2 < 1"
"""In the box 0:2,0:1."""


def rectangle(width: float, height: float) -> list[tuple[float, float]]:
    return [(0, 0), (width, 0), (width, height), (0, height)]


def regular(sides: int) -> list[tuple[float, float]]:
    angles = (2 * math.pi * k / sides for k in range(sides))
    return [(math.cos(angle), math.sin(angle)) for angle in angles]


def placed(points: ArrayLike, angle: float, offset: ArrayLike, scale: float = 1.0) -> Floats:
    """Turned anticlockwise about the origin, then moved, then scaled."""
    cos, sin = math.cos(angle), math.sin(angle)
    turned = np.asarray(points, float) @ np.array([[cos, sin], [-sin, cos]])
    return scale * (turned + np.asarray(offset, float))


def sector(angle: float, start: float) -> str:
    """Of the unit disk, as an inequality."""
    end, join = start + angle, "and" if angle < math.pi else "or"
    return f"r < 1 and (y*cos({start}) > x*sin({start}) {join} y*cos({end}) < x*sin({end}))"
