"""The problems for `refine` with Neumann, Robin and periodic walls, or a symmetry."""

import math
from collections.abc import Iterable
from typing import Any

from benchmarks import shapes
from benchmarks.calibration import exact_walls as exact
from benchmarks.calibration.exact_walls import circle, segment, sums
from benchmarks.calibration.published import Known
from benchmarks.calibration.refine_problems import CURVED, SERIES, Case
from benchmarks.hp import references
from benchmarks.shapes import DIRICHLET, NEUMANN
from parshift import Polygon

_FLAT_3D, _CURVED_3D = SERIES[:2], (1e-2, 1e-3)
_ROOT2 = math.sqrt(2)


def development() -> list[Case]:
    return [*_lines(), *_planes(), *_solids()]


def held_out() -> list[Case]:
    return [
        _case("radial:5, Robin", "radial:5", _lowest(exact.radial(5, 2)), SERIES, robin=2),
        _case(
            "half equilateral, turned, Neumann",
            _turned(shapes.HALF_EQUILATERAL, 0.7),
            _lowest(exact.free_equilateral(2, halved=True)),
            CURVED,
            neumann="all",
        ),
        _case(
            "annulus, outer rim free",
            "annulus:0.3,1",
            _lowest(exact.annulus(0.3, DIRICHLET, NEUMANN)),
            CURVED,
            neumann="r > 0.6",
        ),
        _case("L-shape, Robin", "lshape", references.known("lshape-robin"), SERIES, robin=3),
        _case(
            "torus, odd and even",
            "box:1,1.3",
            _lowest(sums(segment(0.5, DIRICHLET, DIRICHLET), segment(0.65, NEUMANN, NEUMANN))),
            SERIES,
            periodic="x,y",
            symmetry="x:odd,y:even",
        ),
        _case(
            "box, negative Robin",
            "box:1,1.25,1.5",
            _lowest(sums(*(segment(side, -0.7, -0.7) for side in (1, 1.25, 1.5))), 6),
            _FLAT_3D,
            robin=-0.7,
        ),
        _case("ball, Robin", "ball", _lowest(exact.ball(2), 4), _CURVED_3D, robin=2),
    ]


def _lines() -> list[Case]:
    return [
        _case(
            "interval, negative Robin", "interval", _lowest(segment(1, -2, -2)), SERIES, robin=-2
        ),
        _case(
            "Mathieu, periodic",
            "interval:0,2*pi",
            _lowest(exact.mathieu(1.5), 7),
            SERIES,
            potential="3*cos(2*x)",
            periodic="x",
        ),
    ]


def _planes() -> list[Case]:
    stored = references.known
    return [
        _case("L-shape, Neumann", "lshape", stored("lshape-neumann"), SERIES, neumann="all"),
        _case(
            "square, half a side free",
            "square",
            stored("square-half-free"),
            (1e-3, 1e-5, 1e-7),
            neumann="y == 0 and x < 0.5",
        ),
        _case("disk, Neumann", "disk", _lowest(exact.disk(NEUMANN)), CURVED, neumann="all"),
        _case("disk, negative Robin", "disk", _lowest(exact.disk(-1.5)), CURVED, robin=-1.5),
        _case("disk, half free", "disk", stored("disk-half-free"), (1e-2, 3e-3), neumann="y > 0"),
        _case(
            "rectangle, turned, Robin",
            _turned(shapes.rectangle(1, 2), 0.4),
            _lowest(sums(segment(1, 2, 2), segment(2, 2, 2))),
            CURVED,
            robin=2,
        ),
        _case(
            "half square, free hypotenuse",
            Polygon(shapes.HALF_SQUARE),
            _lowest(exact.half_square(DIRICHLET, free_hypotenuse=True)),
            CURVED,
            neumann="x + y == 1",
        ),
        _case(
            "strip, periodic",
            "abs(y - 0.03) < 0.4",
            _lowest(sums(circle(1.3), segment(0.8, DIRICHLET, NEUMANN))),
            CURVED,
            box="0:1.3,-0.5:0.5",
            periodic="x",
            neumann="y > 0",
        ),
    ]


def _solids() -> list[Case]:
    box = "box:1,sqrt(2),1.2"
    free = sums(*(segment(side, NEUMANN, NEUMANN) for side in (1, _ROOT2, 1.2)))
    faces = segment(1, 3, DIRICHLET), segment(_ROOT2, DIRICHLET, DIRICHLET), segment(1.2, 3, 3)
    joined = sums(circle(1), circle(_ROOT2), segment(1.2, DIRICHLET, DIRICHLET))
    cylinder = sums(exact.disk(DIRICHLET), segment(1.5, NEUMANN, NEUMANN))
    return [
        _case("box, Neumann", box, _lowest(free, 6), _FLAT_3D, neumann="all"),
        _case(
            "box, three Robin faces",
            box,
            _lowest(sums(*faces), 6),
            _FLAT_3D,
            neumann="x == 0 or z == 0 or z == 1.2",
            robin=3,
        ),
        _case("box, periodic", box, _lowest(joined, 6), _FLAT_3D, periodic="x,y"),
        _case("ball, Neumann", "ball", _lowest(exact.ball(NEUMANN), 4), _CURVED_3D, neumann="all"),
        _case(
            "ball, one symmetry class",
            "ball",
            _lowest(exact.octant(DIRICHLET, odd_axes=1), 4),
            _CURVED_3D,
            symmetry="x:odd,y:even,z:even",
        ),
        _case(
            "cylinder, free caps",
            "x^2 + y^2 < 1",
            _lowest(cylinder, 4),
            _CURVED_3D,
            box="-1:1,-1:1,0:1.5",
            neumann="z == 0 or z == 1.5",
        ),
    ]


def _case(name: str, domain: Any, known: Known, accuracies: tuple[float, ...], **more: Any) -> Case:
    return Case(f"walls: {name}", domain, known, accuracies, more)


def _lowest(values: Iterable[float], count: int = 10) -> Known:
    return Known(sorted(values)[:count], exact.PRECISION)


def _turned(vertices: Any, angle: float) -> Polygon:
    return Polygon(shapes.placed(vertices, angle, (0.137, -0.291)))
