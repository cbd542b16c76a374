"""Shapes with known spectra, and how each is written down once it has been placed."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import shapes
from benchmarks.calibration import exact, published
from benchmarks.calibration.exact import lowest
from benchmarks.calibration.published import Known
from parshift.arrays import Floats


@dataclass(frozen=True)
class Figure:
    """A polygon, or an ellipse about the origin with perhaps a similar hole."""

    name: str
    known: Known
    points: ArrayLike
    """The vertices, anticlockwise, or the ends of an ellipse's two semi-axes."""
    divisions: int
    """With a multiple of this many cells along the longest side, the vertices are nodes."""
    least_cells: int = 0
    corner_error: float = 0.0
    """The relative error allowed for the corners on a grid that is not graded. It is below the
    relative distance between the distinct eigenvalues that are compared."""
    is_convex_polygon: bool = False
    is_ellipse: bool = False
    hole: float = 0.0
    slits: list[ArrayLike] = field(default_factory=list)

    def bounds(self, points: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """The corners of the bounding box, once placed."""
        if self.is_ellipse:
            reach = np.hypot(*(points - centre))
            return centre - reach, centre + reach
        return points.min(axis=0), points.max(axis=0)

    def inequality(self, points: Floats, centre: Floats) -> str:
        """Of an ellipse or a convex polygon, once placed."""
        if self.is_ellipse:
            axes = (_linear(axis / (axis @ axis), centre) for axis in points - centre)
            squared = " + ".join(f"({axis})^2" for axis in axes)
            return f"{self.hole**2} < {squared} < 1" if self.hole else f"{squared} < 1"
        normals = (np.roll(points, -1, axis=0) - points) @ np.array([[0, 1], [-1, 0]])
        return " and ".join(f"{_linear(*each)} > 0" for each in zip(normals, points, strict=True))


def _linear(gradient: Floats, zero: Floats) -> str:
    return " + ".join(
        f"({float(slope)})*({name} - ({float(at)}))"
        for slope, name, at in zip(gradient, "xy", zero, strict=True)
    )


def _convex(name: str, values: list[float], points: ArrayLike, divisions: int) -> Figure:
    return Figure(name, lowest(values, 30), points, divisions, is_convex_polygon=True)


def figures() -> list[Figure]:
    circle, root2 = [(1, 0), (0, 1)], math.sqrt(2)
    return [
        _convex("square", exact.box(1, 1), shapes.rectangle(1, 1), 1),
        _convex("rectangle", exact.box(3, 2), shapes.rectangle(3, 2), 3),
        _convex("strip", exact.box(5, 1), shapes.rectangle(5, 1), 5),
        _convex("oblong", exact.box(root2, 1), shapes.rectangle(root2, 1), 1),
        _convex("half-square", exact.half_square(1), shapes.HALF_SQUARE, 2),
        _convex("equilateral", exact.equilateral(1), shapes.EQUILATERAL, 2),
        _convex("half-equilateral", exact.equilateral(2, True), shapes.HALF_EQUILATERAL, 2),
        Figure("lshape", published.LSHAPE, shapes.LSHAPE, 2, 32, 0.04),
        Figure("gww1", published.DRUM, shapes.GWW1, 3, 48, 0.04),
        Figure("gww2", published.DRUM, shapes.GWW2, 3, 48, 0.04),
        Figure("slit", published.SLIT, shapes.SLIT_SQUARE, 2, 24, 0.1, slits=[shapes.SLIT]),
        # With a multiple of ten cells, the unit circle passes through the node (3/5, 4/5).
        Figure("disk", lowest(exact.disk(30), 30), circle, 10, is_ellipse=True),
        Figure("ellipse", published.ELLIPSE, [(2, 0), (0, 1)], 10, is_ellipse=True),
        Figure("annulus", lowest(exact.annulus(0.4)), circle, 10, 45, is_ellipse=True, hole=0.4),
    ]
