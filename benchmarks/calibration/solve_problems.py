"""The problems for `solve --accuracy`. The held-out third shares no spectrum with the rest."""

import itertools
import math

from numpy.typing import ArrayLike

from benchmarks import shapes
from benchmarks.attempts import outline
from benchmarks.calibration import (
    exact,
    published,
    solve_degenerate,
    solve_directed,
    solve_materials,
    solve_revolved,
    solve_solids,
    solve_thin,
    solve_walls,
)
from benchmarks.calibration.exact import lowest
from benchmarks.calibration.published import Known
from benchmarks.calibration.selections import Problem, by_index, by_interval, by_lowest, by_shift
from benchmarks.hp import references
from benchmarks.hp.random_polygons import FIRST_HELD_OUT

_OFFSET = (0.137, -0.291)
_LONG = 700
"""How many eigenvalues are listed for a problem whose selection lies high in the spectrum."""


def development() -> list[Problem]:
    return [
        *_polygons(),
        *_curved(),
        *_coefficients(),
        *_selections(),
        *_random(held_out=False),
        *solve_walls.development(),
        *solve_materials.development(),
        *solve_thin.development(),
        *solve_solids.development(),
        *solve_directed.development(),
        *solve_revolved.development(),
        *solve_degenerate.development(),
    ]


def held_out() -> list[Problem]:
    oblong, ring = lowest(exact.box(1, math.e), _LONG), lowest(exact.annulus(0.3))
    thin, narrow = lowest(exact.box(0.31, 1)), lowest(exact.annulus(0.75))
    # These three are the spectra on the whole line or plane. Where the walls stand, the modes have
    # decayed so far that the walls move no eigenvalue by as much as rounding does.
    wells = lowest(-(n**2) for n in range(1, 7))
    morse = lowest(-((5.8 - n - 0.5) ** 2) for n in range(5))
    stretched = lowest(2 * m + 1 + math.sqrt(3) * (2 * n + 1) for m in range(9) for n in range(9))
    return [
        by_lowest("hexagon", "polygon:6", published.HEXAGON),
        _turned("hexagon", shapes.regular(6), 0.83, published.HEXAGON),
        by_lowest("oblong", "box:1,e", oblong),
        _turned("oblong", shapes.rectangle(1, math.e), 2.2, oblong),
        _turned("strip", shapes.rectangle(0.31, 1), 0.05, thin),
        *(_sector(*each) for each in ((33, 2.0), (65, 1.0), (140, 5.0), (200, 0.7))),
        *(_sector(*each) for each in ((290, 3.3), (320, 0.1), (356, 4.0))),
        by_lowest(
            "annular-sector",
            f"r > 0.5 and {shapes.sector(1.3, 0.4)}",
            lowest(exact.annular_sector(0.5, 1.3)),
            box="-0.2:1,0:1.1",
        ),
        by_lowest("annulus-0.3", "annulus:0.3,1", ring),
        by_lowest("annulus-0.75", "annulus:0.75,1", narrow),
        by_lowest(
            "annulus-0.3-moved", "0.3 < hypot(x - 0.05, y - 0.11) < 1", ring, box="-1:1.1,-1:1.2"
        ),
        _drifting("annulus-0.3", "annulus:0.3,1", ring, 0.6, -0.8),
        _conformal(0.5, 3),
        _conformal(2, 2.5),
        *map(_radial, (5, 7, 13)),
        by_lowest("airy", "interval:0,30", lowest(exact.linear_potential()), potential="x"),
        by_lowest("poschl-teller", "interval:-20,20", wells, potential="-42*sech(x)^2"),
        by_lowest("morse", "interval:-3,30", morse, potential="5.8^2*(exp(-2*x) - 2*exp(-x))"),
        by_lowest("oscillator-stretched", "ellipse:8,6", stretched, potential="x^2 + 3*y^2"),
        by_index(by_lowest("oblong", "box:1,e", oblong), 211, 220),
        by_interval(_turned("oblong", shapes.rectangle(1, math.e), 0.6, oblong), 40, 55),
        by_shift(by_lowest("oblong", "box:1,e", oblong), 90, 96),
        by_shift(by_lowest("annulus-0.3", "annulus:0.3,1", ring), 4, 7),
        by_index(by_lowest("annulus-0.75", "annulus:0.75,1", narrow), 6, 9),
        *_random(held_out=True),
        *solve_walls.held_out(),
        *solve_materials.held_out(),
        *solve_thin.held_out(),
        *solve_solids.held_out(),
        *solve_directed.held_out(),
        *solve_revolved.held_out(),
        *solve_degenerate.held_out(),
    ]


def _polygons() -> list[Problem]:
    notched, square = references.known("notched"), lowest(exact.box(1, 1))
    slit_square, slit = (
        shapes.placed(each, 0.9, _OFFSET) for each in (shapes.SLIT_SQUARE, shapes.SLIT)
    )
    half = lowest(exact.equilateral(2, halved=True))
    return [
        by_lowest("square", "square", square),
        by_lowest("box", "box:1,sqrt(2)", lowest(exact.box(1, math.sqrt(2)))),
        by_lowest("equilateral", "polygon:3", lowest(exact.equilateral(math.sqrt(3)))),
        by_lowest("pentagon", "polygon:5", published.PENTAGON),
        by_lowest("lshape", "lshape", published.LSHAPE),
        by_lowest("gww1", "gww1", published.DRUM),
        by_lowest("gww2", "gww2", published.DRUM),
        by_lowest("slit", "slit", published.SLIT),
        by_lowest("notched", outline(shapes.NOTCHED), notched),
        _turned("square", shapes.rectangle(1, 1), math.pi / 4, square),
        _turned("rectangle", shapes.rectangle(1, 2), 0.4, lowest(exact.box(1, 2))),
        _turned("half-square", shapes.HALF_SQUARE, 1.0, lowest(exact.half_square(1))),
        _turned("half-equilateral", shapes.HALF_EQUILATERAL, 0.7, half),
        _turned("pentagon", shapes.regular(5), 0.5, published.PENTAGON),
        _turned("lshape", shapes.LSHAPE, 0.3, published.LSHAPE),
        _turned("lshape-barely", shapes.LSHAPE, 1e-9, published.LSHAPE),
        _turned("gww1", shapes.GWW1, 0.2, published.DRUM),
        _turned("gww2", shapes.GWW2, 1.3, published.DRUM),
        _turned("notched", shapes.NOTCHED, 2.1, notched),
        by_lowest("slit-turned", outline(slit_square, [slit]), published.SLIT),
        by_lowest(
            "lshape-inequality",
            "abs(x - 0.01) < 1 and abs(y) < 1 and (x < 0.01 or y < 0)",
            published.LSHAPE,
            box="-1.1:1.1,-1.05:1.2",
        ),
    ]


def _curved() -> list[Problem]:
    disk, unit = lowest(exact.disk()), "-1:1,-1:1"
    along, across = "(x*cos(0.6) + y*sin(0.6))", "(y*cos(0.6) - x*sin(0.6))"
    return [
        by_lowest("disk", "disk", disk),
        by_lowest("ellipse", "ellipse:2,1", published.ELLIPSE),
        by_lowest("stadium", "stadium", references.known("stadium")),
        by_lowest("annulus-0.4", "annulus:0.4,1", lowest(exact.annulus(0.4))),
        by_lowest("annulus-0.34", "annulus:0.34,1", lowest(exact.annulus(0.34)))._replace(
            accuracies=(1e-9, 1e-10)
        ),
        by_lowest("annulus-0.05", "annulus:0.05,1", lowest(exact.annulus(0.05))),
        by_lowest("disk-moved", "(x - 0.13)^2 + (y + 0.07)^2 < 1", disk, box="-1:1.2,-1.1:1"),
        by_lowest(
            "ellipse-turned", f"{along}^2/4 + {across}^2 < 1", published.ELLIPSE, box="-2:2,-2:2"
        ),
        by_lowest(
            "stadium-turned",
            f"hypot(max(abs({along}) - 1, 0), {across}) < 1",
            references.known("stadium"),
            box="-2:2,-2:2",
        ),
        *(_sector(*each) for each in ((100, 0.2), (250, 0.5), (350, 0.0), (350, 2.3))),
        by_lowest(
            "sector-atan2", "r < 1 and abs(atan2(y, x)) < 2.5", lowest(exact.sector(5)), box=unit
        ),
        by_lowest(
            "disk-slit", "r < 1 and (y != 0 or x < 0)", lowest(exact.sector(2 * math.pi)), box=unit
        ),
    ]


def _coefficients() -> list[Problem]:
    graded = lowest(0.25 + (n * math.pi / math.log(2)) ** 2 for n in range(1, 11))
    sums = itertools.product(published.PAINE.eigenvalues, published.MATHIEU.eigenvalues)
    separable = Known(sorted(map(sum, sums))[:8], published.PAINE.precision)
    # The stereographic image of a hemisphere, whose level l (l + 1) has l modes.
    hemisphere = lowest(level * (level + 1) for level in range(1, 5) for _ in range(level))
    plane = lowest(2 * level for level in range(1, 5) for _ in range(level))
    return [
        by_lowest("interval", "interval", lowest(exact.box(1))),
        by_lowest("paine", "interval:0,pi", published.PAINE, potential="exp(x)"),
        by_lowest("mathieu", "interval:0,pi", published.MATHIEU, potential="2*cos(2*x)"),
        by_lowest("oscillator", "interval:-10,10", lowest(range(1, 20, 2)), potential="x^2"),
        by_lowest("graded-density", "interval", graded, density="1/(1+x)^2"),
        by_lowest("graded-diffusion", "interval", graded, diffusion="(1+x)^2"),
        *map(_radial, (2, 3, 4, 10)),
        by_lowest("paine-mathieu", "box:pi,pi", separable, potential="exp(x) + 2*cos(2*y)"),
        by_lowest("hemisphere", "disk", hemisphere, density="4/(1 + r^2)^2"),
        by_lowest("oscillator-plane", "disk:8", plane, potential="r^2"),
        _drifting("disk", "disk", lowest(exact.disk()), 1, 0),
        _drifting("lshape", "lshape", published.LSHAPE, 0.5, 0.5),
        _conformal(1, 2),
    ]


def _selections() -> list[Problem]:
    disk = by_lowest("disk", "disk", lowest(exact.disk(_LONG), _LONG))
    triangle = _turned("half-square", shapes.HALF_SQUARE, 1.0, lowest(exact.half_square(1), _LONG))
    string = by_lowest("interval", "interval", lowest(exact.box(1), 60))
    return [
        by_index(disk, 1, 150),
        by_index(disk, 500, 509),
        by_interval(disk, 60, 80),
        by_shift(disk, 200, 206),
        by_index(triangle, 100, 109),
        by_interval(triangle, 20, 35),
        by_shift(string, 45, 50),
        by_index(by_lowest("gww2", "gww2", published.DRUM), 7, 7),
        by_interval(by_lowest("lshape", "lshape", published.LSHAPE), 3, 7),
        by_shift(by_lowest("stadium", "stadium", references.known("stadium")), 4, 7),
        by_interval(by_lowest("quarter-stadium", *_quarter_stadium(), box="0:2,0:1"), 300, 312),
    ]


def _quarter_stadium() -> tuple[str, Known]:
    return shapes.QUARTER_STADIUM, references.known("quarter-stadium")


def _random(held_out: bool) -> list[Problem]:
    return [
        by_lowest(name, outline(vertices), references.known(name))
        for seed, (name, vertices) in enumerate(references.polygons().items())
        if (seed >= FIRST_HELD_OUT) == held_out
    ]


def _turned(name: str, vertices: ArrayLike, angle: float, known: Known) -> Problem:
    return by_lowest(f"{name}-turned", outline(shapes.placed(vertices, angle, _OFFSET)), known)


def _sector(degrees: int, start: float) -> Problem:
    angle = math.radians(degrees)
    name, known = f"sector-{degrees}-from-{start}", lowest(exact.sector(angle))
    return by_lowest(name, shapes.sector(angle, start), known, box="-1:1,-1:1")


def _radial(dimensions: int) -> Problem:
    known = lowest(exact.bessel([dimensions / 2 - 1]))
    return by_lowest(f"radial-{dimensions}", f"radial:{dimensions}", known)


def _drifting(name: str, domain: str, known: Known, bx: float, by: float) -> Problem:
    """With a = ρ = exp(2 b·x), the substitution u = exp(−b·x) v adds |b|² to each eigenvalue."""
    weight = f"exp({2 * bx}*x + ({2 * by})*y)"
    raised = Known([value + bx**2 + by**2 for value in known.eigenvalues], known.precision)
    return by_lowest(f"{name}-drift", domain, raised, diffusion=weight, density=weight)


def _conformal(width: float, angle: float) -> Problem:
    """The map exp(z − width) takes this box to a sector of an annulus, and the density to 1."""
    known = lowest(exact.annular_sector(math.exp(-width), angle))
    name, density = f"conformal-{width}-{angle}", f"exp(2*(x - {width}))"
    return by_lowest(name, f"box:{width},{angle}", known, density=density)
