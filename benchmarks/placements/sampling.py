"""One seeded placement of a shape on the grid, and the call that solves it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks import shapes
from benchmarks.attempts import Call, Outline, outline
from benchmarks.placements.figures import Figure, figures
from parshift.arrays import Floats

KINDS = ("anywhere", "aligned", "barely turned", "barely moved", "anywhere")
"""Their number is prime to that of the figures, so that the seeds take every combination."""
_MARGIN = 3
"""Cells between a shape and the frame around it."""
_FLOOR = 1e-6
"""No fixed grid is held to a smaller relative error."""
_figures = functools.cache(figures)


class Placement(NamedTuple):
    seed: int
    figure: str
    kind: str
    call: Call
    known: Floats
    """As many as are known, which may be more than are asked for."""
    uncertainty: float
    tolerance: float | None
    """The relative error allowed on a fixed grid. With an accuracy, the bars take its place."""


def placement(seed: int) -> Placement:
    random = np.random.default_rng(seed)
    figure, kind = _figures()[seed % len(_figures())], KINDS[seed % len(KINDS)]
    count = min(len(figure.known.eigenvalues), int(random.choice([6, 10, 10, 20])))
    points, centre, slits, scale = _place(figure, kind, random)
    known = np.array(figure.known.eigenvalues) / scale**2
    wave_number = math.sqrt(known[count - 1])

    low, high = figure.bounds(points, centre)
    longest = float(max(high - low))
    own = float(np.ptp(figure.bounds(np.array(figure.points, float), np.zeros(2)), axis=0).max())
    # From about 6 to 10 nodes per wavelength.
    density = max(wave_number * random.uniform(1, 1.6), figure.least_cells / (own * scale))
    cells = figure.divisions * math.ceil(longest * density / figure.divisions)
    spacing = longest / cells

    # The grid spans the bounding box, so a shape can only be moved against it within a frame.
    is_framed = kind == "barely moved" or random.random() < 0.3
    if is_framed:
        slip = {"barely moved": _tiny(random, 2) * longest, "anywhere": random.random(2) * spacing}
        sides = (np.ceil((high - low) / spacing - 1e-6) + 2 * _MARGIN) * spacing
        low = low - _MARGIN * spacing + slip.get(kind, 0)
        high, cells = low + sides, cells + 2 * _MARGIN

    keywords: dict[str, Any] = {"lowest": count}
    domain: str | Outline
    if figure.is_ellipse and kind == "aligned" and not is_framed:
        domain = _named_ellipse(figure, high - centre)
    elif figure.is_ellipse or (figure.is_convex_polygon and random.random() < 0.25):
        domain = figure.inequality(points, centre)
        keywords["box"] = np.column_stack([low, high]).tolist()
    else:
        domain = outline(points, slits)
        domain = _framed(domain, low, high, spacing) if is_framed else domain

    tolerance = None
    if random.random() < 0.3:
        keywords["accuracy"] = float(f"1e-{random.integers(3, 10)}")
    else:
        degree = int(random.integers(2, 9))
        keywords |= {"order": 2 * degree, "grid": cells + 1}
        tolerance = max(_spline_error(degree, wave_number * spacing), figure.corner_error, _FLOOR)
    rounding = 1e-14 * float(np.abs(points).max()) / longest
    uncertainty = figure.known.precision + rounding
    return Placement(seed, figure.name, kind, Call(domain, keywords), known, uncertainty, tolerance)


def _place(
    figure: Figure, kind: str, random: np.random.Generator
) -> tuple[Floats, Floats, list[Floats], float]:
    """The figure's points, its origin and its slits after the motion, and the scale."""
    if kind == "anywhere":
        angle, offset = random.uniform(0, 2 * math.pi), random.uniform(-10, 10, 2)
        scale = 10 ** random.uniform(-3, 3)
    else:
        angle = float(_tiny(random, 1)[0]) if kind == "barely turned" else 0.0
        offset, scale = random.integers(-2, 3, 2).astype(float), 2.0 ** int(random.integers(-3, 4))
    # Quarter turns are made without a sine, so that they are exact.
    quarters = np.linalg.matrix_power(np.array([[0, 1], [-1, 0]]), int(random.integers(4)))
    points, centre, *slits = (
        shapes.placed(np.array(each) @ quarters, angle, offset, scale)
        for each in (figure.points, (0, 0), *figure.slits)
    )
    return points, centre, slits, scale


def _tiny(random: np.random.Generator, count: int) -> Floats:
    return random.choice([-1, 1], count) * 10.0 ** -random.integers(9, 16, count)


def _named_ellipse(figure: Figure, axes: Floats) -> str:
    if figure.hole:
        return f"annulus:{figure.hole * axes[0]},{axes[0]}"
    return f"disk:{axes[0]}" if axes[0] == axes[1] else f"ellipse:{axes[0]},{axes[1]}"


def _framed(domain: Outline, low: Floats, high: Floats, spacing: float) -> Outline:
    """Two triangles of half a cell stretch the bounding box. Their eigenvalues begin at 5π²/h²."""
    triangle = spacing * np.array(shapes.HALF_SQUARE)
    return Outline(domain.parts + outline(low + triangle).parts + outline(high - triangle).parts)


def _spline_error(degree: int, phase: float) -> float:
    """Ten times the relative error (θ / (2π − θ))^2p that aliasing gives a wave with θ = k h."""
    return 10 * (phase / (2 * math.pi - phase)) ** (2 * degree)
