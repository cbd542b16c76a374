"""The problems for `solve --accuracy`. The held-out third shares no spectrum with the rest."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import shapes
from benchmarks.attempts import Outline, outline
from benchmarks.calibration import exact, published
from benchmarks.calibration.exact import lowest
from benchmarks.calibration.published import Known
from benchmarks.hp import references

_OFFSET = (0.137, -0.291)
_LONG = 700
"""How many eigenvalues are listed for a problem whose selection lies high in the spectrum."""


class Problem(NamedTuple):
    name: str
    domain: str | Outline
    known: Known
    """From the lowest eigenvalue on."""
    indices: range
    """Those that the selection must return."""
    keywords: dict[str, Any]


def development() -> list[Problem]:
    return [*_polygons(), *_curved(), *_coefficients(), *_selections(), *_random(held_out=False)]


def held_out() -> list[Problem]:
    oblong, ring = lowest(exact.box(1, math.e), _LONG), lowest(exact.annulus(0.3))
    thin, narrow = lowest(exact.box(0.31, 1)), lowest(exact.annulus(0.75))
    # These three are the spectra on the whole line or plane. Where the walls stand, the modes have
    # decayed so far that the walls move no eigenvalue by as much as rounding does.
    wells = lowest(-(n**2) for n in range(1, 7))
    morse = lowest(-((5.8 - n - 0.5) ** 2) for n in range(5))
    stretched = lowest(2 * m + 1 + math.sqrt(3) * (2 * n + 1) for m in range(9) for n in range(9))
    return [
        _problem("hexagon", "polygon:6", published.HEXAGON),
        _turned("hexagon", shapes.regular(6), 0.83, published.HEXAGON),
        _problem("oblong", "box:1,e", oblong),
        _turned("oblong", shapes.rectangle(1, math.e), 2.2, oblong),
        _turned("strip", shapes.rectangle(0.31, 1), 0.05, thin),
        *(_sector(*each) for each in ((33, 2.0), (65, 1.0), (140, 5.0), (200, 0.7))),
        *(_sector(*each) for each in ((290, 3.3), (320, 0.1), (356, 4.0))),
        _problem(
            "annular-sector",
            f"r > 0.5 and {shapes.sector(1.3, 0.4)}",
            lowest(exact.annular_sector(0.5, 1.3)),
            box="-0.2:1,0:1.1",
        ),
        _problem("annulus-0.3", "annulus:0.3,1", ring),
        _problem("annulus-0.75", "annulus:0.75,1", narrow),
        _problem(
            "annulus-0.3-moved", "0.3 < hypot(x - 0.05, y - 0.11) < 1", ring, box="-1:1.1,-1:1.2"
        ),
        _drifting("annulus-0.3", "annulus:0.3,1", ring, 0.6, -0.8),
        _conformal(0.5, 3),
        _conformal(2, 2.5),
        *map(_radial, (5, 7, 13)),
        _problem("airy", "interval:0,30", lowest(exact.linear_potential()), potential="x"),
        _problem("poschl-teller", "interval:-20,20", wells, potential="-42*sech(x)^2"),
        _problem("morse", "interval:-3,30", morse, potential="5.8^2*(exp(-2*x) - 2*exp(-x))"),
        _problem("oscillator-stretched", "ellipse:8,6", stretched, potential="x^2 + 3*y^2"),
        _index(_problem("oblong", "box:1,e", oblong), 211, 220),
        _between(_turned("oblong", shapes.rectangle(1, math.e), 0.6, oblong), 40, 55),
        _shift(_problem("oblong", "box:1,e", oblong), 90, 96),
        _shift(_problem("annulus-0.3", "annulus:0.3,1", ring), 4, 7),
        _index(_problem("annulus-0.75", "annulus:0.75,1", narrow), 6, 9),
        *_random(held_out=True),
    ]


def _polygons() -> list[Problem]:
    notched, square = references.known("notched"), lowest(exact.box(1, 1))
    slit_square, slit = (
        shapes.placed(each, 0.9, _OFFSET) for each in (shapes.SLIT_SQUARE, shapes.SLIT)
    )
    half = lowest(exact.equilateral(2, halved=True))
    return [
        _problem("square", "square", square),
        _problem("box", "box:1,sqrt(2)", lowest(exact.box(1, math.sqrt(2)))),
        _problem("equilateral", "polygon:3", lowest(exact.equilateral(math.sqrt(3)))),
        _problem("pentagon", "polygon:5", published.PENTAGON),
        _problem("lshape", "lshape", published.LSHAPE),
        _problem("gww1", "gww1", published.DRUM),
        _problem("gww2", "gww2", published.DRUM),
        _problem("slit", "slit", published.SLIT),
        _problem("notched", outline(shapes.NOTCHED), notched),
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
        _problem("slit-turned", outline(slit_square, [slit]), published.SLIT),
        _problem(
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
        _problem("disk", "disk", disk),
        _problem("ellipse", "ellipse:2,1", published.ELLIPSE),
        _problem("stadium", "stadium", references.known("stadium")),
        _problem("annulus-0.4", "annulus:0.4,1", lowest(exact.annulus(0.4))),
        _problem("annulus-0.05", "annulus:0.05,1", lowest(exact.annulus(0.05))),
        _problem("disk-moved", "(x - 0.13)^2 + (y + 0.07)^2 < 1", disk, box="-1:1.2,-1.1:1"),
        _problem(
            "ellipse-turned", f"{along}^2/4 + {across}^2 < 1", published.ELLIPSE, box="-2:2,-2:2"
        ),
        _problem(
            "stadium-turned",
            f"hypot(max(abs({along}) - 1, 0), {across}) < 1",
            references.known("stadium"),
            box="-2:2,-2:2",
        ),
        *(_sector(*each) for each in ((100, 0.2), (250, 0.5), (350, 0.0), (350, 2.3))),
        _problem(
            "sector-atan2", "r < 1 and abs(atan2(y, x)) < 2.5", lowest(exact.sector(5)), box=unit
        ),
        _problem(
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
        _problem("interval", "interval", lowest(exact.box(1))),
        _problem("paine", "interval:0,pi", published.PAINE, potential="exp(x)"),
        _problem("mathieu", "interval:0,pi", published.MATHIEU, potential="2*cos(2*x)"),
        _problem("oscillator", "interval:-10,10", lowest(range(1, 20, 2)), potential="x^2"),
        _problem("graded-density", "interval", graded, density="1/(1+x)^2"),
        _problem("graded-diffusion", "interval", graded, diffusion="(1+x)^2"),
        *map(_radial, (2, 3, 4, 10)),
        _problem("paine-mathieu", "box:pi,pi", separable, potential="exp(x) + 2*cos(2*y)"),
        _problem("hemisphere", "disk", hemisphere, density="4/(1 + r^2)^2"),
        _problem("oscillator-plane", "disk:8", plane, potential="r^2"),
        _drifting("disk", "disk", lowest(exact.disk()), 1, 0),
        _drifting("lshape", "lshape", published.LSHAPE, 0.5, 0.5),
        _conformal(1, 2),
    ]


def _selections() -> list[Problem]:
    disk = _problem("disk", "disk", lowest(exact.disk(_LONG), _LONG))
    triangle = _turned("half-square", shapes.HALF_SQUARE, 1.0, lowest(exact.half_square(1), _LONG))
    string = _problem("interval", "interval", lowest(exact.box(1), 60))
    return [
        _index(disk, 1, 150),
        _index(disk, 500, 509),
        _between(disk, 60, 80),
        _shift(disk, 200, 206),
        _index(triangle, 100, 109),
        _between(triangle, 20, 35),
        _shift(string, 45, 50),
        _index(_problem("gww2", "gww2", published.DRUM), 7, 7),
        _between(_problem("lshape", "lshape", published.LSHAPE), 3, 7),
        _shift(_problem("stadium", "stadium", references.known("stadium")), 4, 7),
        _between(_problem("quarter-stadium", *_quarter_stadium(), box="0:2,0:1"), 300, 312),
    ]


def _quarter_stadium() -> tuple[str, Known]:
    return shapes.QUARTER_STADIUM, references.known("quarter-stadium")


def _random(held_out: bool) -> list[Problem]:
    """Every third is held out. There are four families, so both groups have all of them."""
    return [
        _problem(name, outline(vertices), references.known(name))
        for seed, (name, vertices) in enumerate(references.polygons().items())
        if (seed % 3 == 2) == held_out
    ]


def _problem(name: str, domain: str | Outline, known: Known, **keywords: str) -> Problem:
    count = min(len(known.eigenvalues), 10)
    return Problem(name, domain, known, range(1, count + 1), {**keywords, "lowest": count})


def _turned(name: str, vertices: ArrayLike, angle: float, known: Known) -> Problem:
    return _problem(f"{name}-turned", outline(shapes.placed(vertices, angle, _OFFSET)), known)


def _sector(degrees: int, start: float) -> Problem:
    angle = math.radians(degrees)
    name, known = f"sector-{degrees}-from-{start}", lowest(exact.sector(angle))
    return _problem(name, shapes.sector(angle, start), known, box="-1:1,-1:1")


def _radial(dimensions: int) -> Problem:
    known = lowest(exact.bessel([dimensions / 2 - 1]))
    return _problem(f"radial-{dimensions}", f"radial:{dimensions}", known)


def _drifting(name: str, domain: str, known: Known, bx: float, by: float) -> Problem:
    """With a = ρ = exp(2 b·x), the substitution u = exp(−b·x) v adds |b|² to each eigenvalue."""
    weight = f"exp({2 * bx}*x + ({2 * by})*y)"
    raised = Known([value + bx**2 + by**2 for value in known.eigenvalues], known.precision)
    return _problem(f"{name}-drift", domain, raised, diffusion=weight, density=weight)


def _conformal(width: float, angle: float) -> Problem:
    """The map exp(z − width) takes this box to a sector of an annulus, and the density to 1."""
    known = lowest(exact.annular_sector(math.exp(-width), angle))
    name, density = f"conformal-{width}-{angle}", f"exp(2*(x - {width}))"
    return _problem(name, f"box:{width},{angle}", known, density=density)


def _selecting(problem: Problem, first: int, last: int, **selection: Any) -> Problem:
    keywords = {key: value for key, value in problem.keywords.items() if key != "lowest"}
    return problem._replace(
        name=f"{problem.name}-{next(iter(selection))}-{first}",
        indices=range(first, last + 1),
        keywords=keywords | selection,
    )


def _index(problem: Problem, first: int, last: int) -> Problem:
    return _selecting(problem, first, last, index=(first, last))


def _between(problem: Problem, first: int, last: int) -> Problem:
    values = problem.known.eigenvalues
    below, last = _widest_gap(values, first - 1), _widest_gap(values, last)
    ends = tuple((values[at - 1] + values[at]) / 2 for at in (below, last))
    return _selecting(problem, below + 1, last, between=ends)


def _shift(problem: Problem, first: int, last: int) -> Problem:
    values = problem.known.eigenvalues
    below, last = _widest_gap(values, first - 1), _widest_gap(values, last)
    middle = (values[below] + values[last - 1]) / 2
    return _selecting(problem, below + 1, last, shift=middle, count=last - below)


def _widest_gap(values: list[float], near: int) -> int:
    """How many values lie below it. A selection that ends there does not depend on the bars."""
    return near - 1 + int(np.argmax(np.diff(values[near - 2 : near + 2])))
