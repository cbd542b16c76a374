"""The problems for `refine`. The held-out third played no part in shaping its estimator."""

import math
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from benchmarks.calibration import exact, published
from benchmarks.calibration.exact import lowest
from benchmarks.calibration.published import Known
from benchmarks.shapes import GWW1, LSHAPE, placed, sector
from parshift import Polygon

SERIES = (1e-4, 1e-6, 1e-8)
CURVED = (1e-3, 1e-4, 1e-5)
ROUGH = (1e-2, 1e-3)
"""The accuracies asked of problems with aligned vertices, curved boundaries, and jumps."""
_ROOT3 = math.sqrt(3)


class Case(NamedTuple):
    name: str
    domain: Any
    known: Known
    accuracies: tuple[float, ...]
    keywords: dict[str, Any]


def _case(name: str, domain: Any, known: Known, accuracies: tuple[float, ...], **more: str) -> Case:
    return Case(name, domain, known, accuracies, more)


def _named(name: str, known: Known, accuracies: tuple[float, ...]) -> Case:
    return Case(name, name, known, accuracies, {})


def _turned(name: str, vertices: ArrayLike, angle: float, known: Known, *accuracies: float) -> Case:
    polygon = Polygon(placed(vertices, angle, (0.137, -0.291)))
    return _case(f"{name}, turned", polygon, known, accuracies or CURVED)


def _sector(degrees: float, start: float) -> Case:
    known = lowest(exact.sector(math.radians(degrees)))
    inequality = sector(math.radians(degrees), start)
    return _case(f"sector of {degrees}°", inequality, known, CURVED, box="-1:1,-1:1")


def development() -> list[Case]:
    root2 = math.sqrt(2)
    graded = lowest(0.25 + (n * math.pi / math.log(2)) ** 2 for n in range(1, 11))
    return [
        _named("lshape", published.LSHAPE, SERIES),
        _named("gww1", published.DRUM, (1e-3, 1e-5, 1e-7)),
        _named("slit", published.SLIT, (1e-3, 1e-5, 1e-7)),
        _named("box:1,sqrt(2)", lowest(exact.box(1, root2)), SERIES),
        _named("polygon:3", lowest(exact.equilateral(_ROOT3)), SERIES),
        _named("radial:3", lowest(exact.bessel([0.5])), SERIES),
        _named("disk", lowest(exact.disk()), CURVED),
        _named("ellipse:2,1", published.ELLIPSE, CURVED),
        _named("polygon:5", published.PENTAGON, CURVED),
        _named("annulus:0.4,1", lowest(exact.annulus(0.4), 9), CURVED),
        _named("ball", lowest(exact.ball(), 4), (1e-3,)),
        _case("Paine", "interval:0,pi", published.PAINE, SERIES, potential="exp(x)"),
        _case("graded string", "interval", graded, SERIES, density="1/(1+x)^2"),
        _case(
            "jump in density",
            "interval",
            lowest(exact.two_layers(0.501, density=4)),
            ROUGH,
            density="1 + 3*(x > 0.501)",
        ),
        _turned("rectangle", [(0, 0), (1, 0), (1, 2), (0, 2)], 0.4, lowest(exact.box(1, 2))),
        _turned("half square", [(0, 0), (1, 0), (0, 1)], 1.0, lowest(exact.half_square(1))),
        _turned("L-shape", LSHAPE, 0.3, published.LSHAPE),
        _turned("drum", GWW1, 0.2, published.DRUM, 1e-2, 3e-3),
        _sector(100, 0.2),
        _sector(250, 0.5),
        _case(
            "disk, moved",
            "(x - 0.13)^2 + (y + 0.07)^2 < 1",
            lowest(exact.disk()),
            CURVED,
            box="-1:1.2,-1.1:1",
        ),
        _case(
            "sector by atan2",
            "r < 1 and abs(atan2(y, x)) < 2.5",
            lowest(exact.sector(5.0)),
            (1e-2, 3e-3),
            box="-1:1,-1:1",
        ),
    ]


def held_out() -> list[Case]:
    root2 = math.sqrt(2)
    half = lowest(exact.equilateral(2, halved=True))
    return [
        _named("gww2", published.DRUM, (1e-3, 1e-5, 1e-7)),
        _named("polygon:6", published.HEXAGON, SERIES),
        _named("box:1,sqrt(2),pi/2", lowest(exact.box(1, root2, math.pi / 2)), SERIES[:2]),
        _case("Mathieu", "interval:0,pi", published.MATHIEU, SERIES, potential="2*cos(2*x)"),
        _case(
            "jump in diffusion",
            "interval",
            lowest(exact.two_layers(1 / 3, diffusion=2)),
            ROUGH,
            diffusion="1 + (x > 1/3)",
        ),
        _turned("half equilateral", [(0, 0), (1, 0), (0, _ROOT3)], 0.7, half),
        _turned("L-shape again", LSHAPE, 1.1, published.LSHAPE),
        _sector(65, 1.0),
        _sector(320, 0.1),
        _case(
            "annulus, moved",
            "0.3 < hypot(x - 0.05, y - 0.11) < 1",
            lowest(exact.annulus(0.3)),
            CURVED,
            box="-1:1.1,-1:1.2",
        ),
        _case(
            "L-shape, moved",
            "abs(x - 0.01) < 1 and abs(y) < 1 and (x < 0.01 or y < 0)",
            published.LSHAPE,
            CURVED,
            box="-1.1:1.1,-1.05:1.2",
        ),
    ]
