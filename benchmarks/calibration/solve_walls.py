"""The problems for `solve --accuracy` with Neumann, Robin and periodic walls, or a symmetry."""

import math
from collections.abc import Iterable
from typing import Any

from benchmarks import shapes
from benchmarks.attempts import Outline, outline
from benchmarks.calibration import exact_walls as exact
from benchmarks.calibration.exact_walls import circle, segment, sums
from benchmarks.calibration.published import Known
from benchmarks.calibration.selections import Problem, by_index, by_interval, by_lowest, by_shift
from benchmarks.hp import references, walls
from benchmarks.hp.random_polygons import FIRST_HELD_OUT
from benchmarks.shapes import DIRICHLET, NEUMANN

_UNIT = "-1:1,-1:1"
_LISTED = 40
"""How many eigenvalues of a closed form are kept, for the selections above the lowest ten."""


def development() -> list[Problem]:
    return [*_neumann(), *_mixed(), *_robin(), *_periodic_or_symmetric(), *_random(held_out=False)]


def held_out() -> list[Problem]:
    wedge, oblong = math.radians(230), shapes.rectangle(1, math.e)
    return [
        _closed(
            "half-equilateral-neumann",
            _turned(shapes.HALF_EQUILATERAL, 0.7),
            exact.free_equilateral(2, halved=True),
            neumann="all",
        ),
        _closed(
            "sector-neumann",
            shapes.sector(wedge, 0.6),
            exact.sector(wedge, NEUMANN, free_sides=2),
            box=_UNIT,
            neumann="all",
        ),
        _closed(
            "annulus-outer-free",
            "annulus:0.3,1",
            exact.annulus(0.3, DIRICHLET, NEUMANN),
            neumann="r > 0.6",
        ),
        _closed(
            "oblong-robin-negative",
            _turned(oblong, 2.2),
            sums(segment(1, -0.8, -0.8), segment(math.e, -0.8, -0.8)),
            robin=-0.8,
        ),
        _closed("radial-7-robin", "radial:7", exact.radial(7, 2.5), robin=2.5),
        _closed(
            "strip-periodic-robin",
            "abs(y - 0.03) < 0.4",
            sums(circle(1.3), segment(0.8, 2, 2)),
            box="0:1.3,-0.5:0.5",
            periodic="x",
            robin=2,
        ),
        _closed(
            "disk-robin-odd",
            "disk",
            exact.sector(math.pi, 5, free_sides=0),
            robin=5,
            symmetry="y:odd",
        ),
        *_random(held_out=True),
    ]


def _neumann() -> list[Problem]:
    disk = _closed("disk-neumann", "disk", exact.disk(NEUMANN), neumann="all")
    square, triangle = shapes.rectangle(1.2, 1.2), shapes.placed(shapes.HALF_SQUARE, 0.4, (2, 0))
    parts = sums(*[segment(1.2, NEUMANN, NEUMANN)] * 2) + exact.half_square(NEUMANN, True)
    # The stereographic image of a hemisphere, whose level l (l + 1) has l + 1 even modes.
    hemisphere = (level * (level + 1) for level in range(5) for _ in range(level + 1))
    return [
        disk,
        by_index(disk, 25, 32),
        _closed(
            "equilateral-neumann", "polygon:3", exact.free_equilateral(math.sqrt(3)), neumann="all"
        ),
        _closed(
            "two-parts-neumann",
            Outline(outline(square).parts + outline(triangle).parts),
            parts,
            neumann="all",
        ),
        _closed("hemisphere-neumann", "disk", hemisphere, density="4/(1 + r^2)^2", neumann="all"),
        _closed("radial-3-neumann", "radial:3", exact.radial(3, NEUMANN), neumann="all"),
        _stored("lshape-neumann", "lshape", neumann="all"),
        _stored("notched-neumann", outline(shapes.NOTCHED), neumann="all"),
        _stored("stadium-neumann", "stadium", neumann="all"),
    ]


def _mixed() -> list[Problem]:
    ring = exact.annulus(0.4, NEUMANN, DIRICHLET)
    return [
        _stored("square-half-free", "square", neumann="y == 0 and x < 0.5"),
        _stored("disk-half-free", "disk", neumann="y > 0"),
        _stored("lshape-one-free", "lshape", neumann="x == 0 and y > 0"),
        _closed(
            "half-square-free-hypotenuse",
            outline(shapes.HALF_SQUARE),
            exact.half_square(DIRICHLET, free_hypotenuse=True),
            neumann="x + y == 1",
        ),
        by_shift(_closed("annulus-inner-free", "annulus:0.4,1", ring, neumann="r < 0.6"), 4, 9),
    ]


def _robin() -> list[Problem]:
    turned = sums(segment(1, 2, 2), segment(2, 2, 2))
    rectangle = _closed("rectangle-robin", _turned(shapes.rectangle(1, 2), 0.4), turned, robin=2)
    return [
        rectangle,
        by_interval(rectangle, 12, 20),
        # With α = −2 the mode 2x − 1 has the eigenvalue 0, and with α = −1 the modes x and y do.
        _closed("interval-robin-negative", "interval", segment(1, -2, -2), robin=-2),
        _closed("disk-robin-negative", "disk", exact.disk(-1), robin=-1),
        _closed("disk-robin-stiff", "disk", exact.disk(1000), robin=1000),
        _closed(
            "drift-robin",
            "interval",
            exact.drifting_segment(0.7, 1.5),
            diffusion="exp(1.4*x)",
            density="exp(1.4*x)",
            robin=1.5,
        ),
        _closed(
            "box-robin-expression",
            "box:1,1.3",
            sums(segment(1, -1, 2), segment(1.3, DIRICHLET, DIRICHLET)),
            neumann="x == 0 or x == 1",
            robin="3*x - 1",
        ),
        _stored("lshape-robin", "lshape", robin=3),
        _stored("notched-robin-negative", outline(shapes.NOTCHED), robin=-1.5),
    ]


def _periodic_or_symmetric() -> list[Problem]:
    wave = "3*cos(2*x)"
    # On the unit torus this is one straight strip, which closes after a length of √2.
    width = math.acos(0.3) / math.pi / math.sqrt(2)
    return [
        _closed(
            "mathieu-periodic", "interval:0,2*pi", exact.mathieu(1.5), potential=wave, periodic="x"
        ),
        _closed("torus", "box:1,sqrt(2)", sums(circle(1), circle(math.sqrt(2))), periodic="x,y"),
        _closed(
            "slanted-strip-periodic",
            "sin(2*pi*(y - x)) > 0.3",
            sums(circle(math.sqrt(2)), segment(width, NEUMANN, NEUMANN)),
            box="0:1,0:1",
            periodic="x,y",
            neumann="all",
        ),
        _closed(
            "mathieu-strip-periodic-odd",
            "box:2*pi,2",
            sums(exact.mathieu(1.5, even=False), segment(1, DIRICHLET, NEUMANN)),
            potential=wave,
            periodic="x",
            symmetry="x:odd,y:even",
        ),
        _closed(
            "disk-odd-even",
            "disk",
            exact.sector(math.pi / 2, DIRICHLET, free_sides=1),
            symmetry="x:odd,y:even",
        ),
    ]


def _random(held_out: bool) -> list[Problem]:
    """A polygon is held out if it is with Dirichlet walls."""
    polygons = references.polygons()
    return [
        _stored(name, outline(polygons[split.polygon]), **split.keywords)
        for name, split in walls.SPLITS.items()
        if (list(polygons).index(split.polygon) >= FIRST_HELD_OUT) == held_out
    ]


def _closed(name: str, domain: str | Outline, values: Iterable[float], **keywords: Any) -> Problem:
    known = Known(sorted(values)[:_LISTED], exact.PRECISION)
    return by_lowest(f"walls-{name}", domain, known, **keywords)


def _stored(name: str, domain: str | Outline, **keywords: Any) -> Problem:
    return by_lowest(f"walls-{name}", domain, references.known(name), **keywords)


def _turned(vertices: Any, angle: float) -> Outline:
    return outline(shapes.placed(vertices, angle, (0.137, -0.291)))
