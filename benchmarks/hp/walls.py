"""The domains with Neumann and Robin walls whose eigenvalues are stored."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks import shapes
from benchmarks.hp.boundaries import BOUNDARIES
from benchmarks.hp.request import Boundary, Point
from benchmarks.shapes import DIRICHLET, NEUMANN


class Split(NamedTuple):
    """A polygon whose wall is free beyond a line, and has u = 0 before it."""

    polygon: str
    axis: str
    at: float
    alpha: float = NEUMANN

    @property
    def keywords(self) -> dict[str, Any]:
        """As `parshift.solve` takes them."""
        robin = {"robin": self.alpha} if self.alpha else {}
        return {"neumann": f"{self.axis} > {self.at}", **robin}

    def boundary(self, vertices: Sequence[Sequence[float]]) -> Boundary:
        """A side that crosses the line gets a vertex there."""
        axis = "xy".index(self.axis)
        points: list[Point] = []
        alphas = []
        for start, end in zip(vertices, [*vertices[1:], vertices[0]], strict=True):
            near, far = start[axis] - self.at, end[axis] - self.at
            pieces = [(0.0, near), (near / (near - far), far)] if near * far < 0 else []
            for share, beyond in pieces or [(0.0, near + far)]:
                x, y = (a + share * (b - a) for a, b in zip(start, end, strict=True))
                points.append((x, y))
                alphas.append(self.alpha if beyond > 0 else DIRICHLET)
        return Boundary(points, alphas=alphas)


def _everywhere(shape: str, alpha: float) -> Boundary:
    boundary = BOUNDARIES[shape]
    return boundary._replace(alphas=[alpha] * len(boundary.vertices))


NAMED = {
    "square-half-free": Boundary(
        [(0, 0), (0.5, 0), (1, 0), (1, 1), (0, 1)], alphas=[NEUMANN, *[DIRICHLET] * 4]
    ),
    "lshape-neumann": _everywhere("lshape", NEUMANN),
    "notched-neumann": _everywhere("notched", NEUMANN),
    "stadium-neumann": _everywhere("stadium", NEUMANN),
    "lshape-robin": _everywhere("lshape", 3),
    "notched-robin-negative": _everywhere("notched", -1.5),
    "disk-half-free": BOUNDARIES["disk"]._replace(alphas=[NEUMANN, NEUMANN, DIRICHLET, DIRICHLET]),
    # The free side is x = 0, so the type changes at the re-entrant corner, with the exponent 1/3.
    "lshape-one-free": Boundary(shapes.LSHAPE, alphas=[NEUMANN, *[DIRICHLET] * 5]),
}
SPLITS = {
    "random-00-mixed": Split("random-00-untangled", "x", 0.1),
    "random-01-mixed": Split("random-01-notched", "y", -0.2),
    "random-08-mixed": Split("random-08-untangled", "y", 0.15),
    "random-19-mixed": Split("random-19-rounded", "x", -0.3, 4),
    "random-34-mixed": Split("random-34-star", "y", 0.05, -1),
    "random-38-mixed": Split("random-38-star", "x", -0.1, 2),
    "random-45-mixed": Split("random-45-notched", "x", 0.2),
    "random-48-mixed": Split("random-48-untangled", "y", -0.1),
    "random-55-mixed": Split("random-55-rounded", "y", 0.1, 3),
    "random-56-mixed": Split("random-56-untangled", "x", -0.15, -0.5),
}
