"""Functions side by side: curves in 1D, colour maps in 2D, and three plane sections in 3D.

The sections are planes of the grid, so in the cell of a lattice each spans two lattice vectors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.evaluation.eigenfunctions import Eigenfunctions
from parshift.geometry.lattice import Lattice, Patch
from parshift.pictures.choice import Choice
from parshift.pictures.frames import Frame
from parshift.pictures.painting import MODULUS, PHASE, SIGNED, Painter, Section
from parshift.pictures.picture import COLOUR_BAR_WIDTH, WIDTH, Panel, Picture
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.storage.fields import Fields
from parshift.storage.layout import lost_parts

_DEFAULT_MODES = {1: 6, 2: 12, 3: 4}
"""By dimension: how many functions are shown when none are chosen."""
_MOST_NODES = {1: 20_001, 2: 513, 3: 257}
"""By dimension, along each axis: about what a figure resolves. Every rank holds these nodes."""
_MOST_PEAK_SEARCH_NODES = 49
"""Along each axis of the 3D subgrid on which a function's peak is sought."""
_PEAK_TIE = 1e-4
"""Peaks this near the highest, relatively, count as equal, so that rounding does not choose."""
_LAYOUT_ASPECT, _EMPTY_CELL_PENALTY = 1.4, 0.4
"""A gallery aims at this width over height. A gap in its last row costs this many columns."""
_MOST_CELLS = {1: 4096, 2: 512, 3: 192}
"""By dimension, along an axis of the grid on which splines are evaluated."""


def mode_titles(
    texts: Sequence[str],
    indices: Integers | None = None,
    noun: str = "row",
    m: Integers | None = None,
) -> dict[int, str]:
    """Each function's title under its index, or under its row unless all indices are known."""
    if m is not None:
        texts = [f"{text}\n$m = {each}$" for text, each in zip(texts, m, strict=True)]
    if indices is None or not indices.all():
        return {row: rf"{noun} {row}: $\lambda$ = {text}" for row, text in enumerate(texts, 1)}
    pairs = zip(indices.tolist(), texts, strict=True)
    return {index: rf"$\lambda_{{{index}}}$ = {text}" for index, text in pairs}


def modes(
    problem: Problem,
    fields: Fields,
    titles: dict[int, str],
    choice: Choice,
    splines: Eigenfunctions | None = None,
) -> Picture:
    """The chosen functions, or else the first few. Collective if `fields` or `splines` is.

    With `splines`, a grid that is coarser than the figure is replaced by a finer one.
    """
    lattice, dim, count = fields.lattice, fields.lattice.dim, len(titles)
    bars = [MODULUS, PHASE] if fields.dtype.kind == "c" else [SIGNED]
    most = _DEFAULT_MODES[dim] // (len(bars) if dim == 3 else 1)  # Each takes a row per bar.
    shown = choice.positions(list(titles)) or range(count)[:most]
    suffix = "" if choice.modes or len(shown) == count else f" (first {len(shown)} of {count})"
    labels = list(titles.values())
    found = {number: _sections(problem, fields, number) for number in shown}
    if splines:
        lattice, found = _from_splines(splines, lattice, found)
    painter = Painter(problem, lattice)
    sections = {labels[number]: planes for number, planes in found.items()}
    if dim == 1:
        curves = {title: curve for title, (curve,) in sections.items()}
        values = partial(painter.curves, sections=curves)
        if PHASE not in bars:
            return Picture([values], title_suffix=suffix)
        phases = partial(painter.phase_curves, sections=curves)
        return Picture([phases], size=(WIDTH, 2.0), title_suffix=suffix, top_chart=values)
    panels: list[Panel] = []
    for title, planes in sections.items():
        peak = max(float(np.abs(plane.values).max()) for plane in planes)
        panels += [
            partial(painter.plane, section=each, peak=peak, title=heading, bar=bar)
            for bar, heading in zip(bars, (title, "phase"), strict=False)
            for each in planes
        ]
    columns = 3 if dim == 3 else len(bars) * _columns(len(shown), _aspect(problem) / len(bars))
    return Picture(panels, columns, _panel_size(problem, columns), bars, suffix)


def partial_sum(
    problem: Problem, projections: Fields, remainder: Fields, terms: Sequence[int], title: str
) -> Picture:
    """A function, the sum of some of its projections, and the rest. Collective if they are."""

    def function(nodes: Patch) -> Floats:
        every = range(projections.count)
        return projections.subsample(every, nodes)[0] + remainder.subsample([0], nodes)[0]

    axes, nodes = _planes(problem, projections.lattice.shape, function)[0]
    part = _section(projections, terms, axes, nodes)
    whole = function(nodes).reshape(part.values.shape)
    sections = {
        "function": replace(part, values=whole),
        title: part,
        "remainder": replace(part, values=whole - part.values),
    }
    painter = Painter(problem, projections.lattice)
    if len(axes) == 1:
        return Picture([partial(painter.curves, sections=sections)], size=(WIDTH, 2.6))
    peak = max(float(np.abs(each.values).max()) for each in sections.values())
    panels = [
        partial(painter.plane, section=each, peak=peak, title=name, vanishes=each is part)
        for name, each in sections.items()
    ]
    return Picture(panels, 3, _panel_size(problem, 3), [replace(SIGNED, label=f"$u$ / {peak:.3g}")])


def _sections(problem: Problem, fields: Fields, number: int) -> list[Section]:
    planes = _planes(
        problem, fields.lattice.shape, lambda nodes: fields.subsample([number], nodes)[0]
    )
    return [_section(fields, [number], axes, nodes) for axes, nodes in planes]


def _section(
    fields: Fields, numbers: Sequence[int], axes: tuple[int, ...], nodes: Patch
) -> Section:
    """The sum of the functions with these numbers, at `nodes`."""
    shape = [len(nodes[axis]) for axis in reversed(axes)]
    values, inside = fields.subsample(numbers, nodes)
    return Section(axes, nodes, values.reshape(shape), inside.reshape(shape))


def _planes(
    problem: Problem, shape: Sequence[int], read: Callable[[Patch], Floats]
) -> list[tuple[tuple[int, ...], Patch]]:
    """The axes and nodes of each section: the whole grid, or in 3D three planes through the peak.

    The planes through the middle would often be nodal, and show nothing.
    """

    def subgrid(most: int) -> Patch:
        return tuple(range(0, count, math.ceil((count - 1) / (most - 1))) for count in shape)

    nodes = subgrid(_MOST_NODES[len(shape)])
    if len(shape) < 3:
        return [(tuple(range(len(shape))), nodes)]
    coarse = subgrid(_MOST_PEAK_SEARCH_NODES)
    sizes = np.abs(read(coarse))
    if not problem.walls.are_all_fixed:  # The peak may be on a wall, where a section is empty.
        for axis, line in enumerate(coarse):
            bump = np.sin(np.pi * np.array(line) / (shape[axis] - 1))
            sizes *= bump.reshape(-1, *[1] * axis)
    peaks = np.argwhere(sizes >= (1 - _PEAK_TIE) * sizes.max())
    peak = peaks[np.abs(2 * peaks + 1 - sizes.shape).sum(axis=1).argmin()][::-1]  # The most central
    fixed = [range(line[at], line[at] + 1) for line, at in zip(coarse, peak.tolist(), strict=True)]
    return [
        (axes, tuple(nodes[axis] if axis in axes else fixed[axis] for axis in range(3)))
        for axes in ((0, 1), (0, 2), (1, 2))
    ]


def _aspect(problem: Problem) -> float:
    """Height over width of the tallest section."""
    planes = combinations(range(problem.domain.dim), 2)
    width, height = np.max([np.ptp(Frame.of(problem, each).limits, axis=1) for each in planes], 0)
    return float(height / width)


def _panel_size(problem: Problem, columns: int) -> tuple[float, float]:
    """In inches: a column's share of the page, within legible limits, with room for labels."""
    ratio, labels = _aspect(problem), 0.55 if problem.domain.dim == 3 else 0.3
    if problem.revolve == "all" or (problem.is_skew and problem.domain.dim == 3):
        labels += 0.2  # A second line gives m, or the plane.
    width = max(1.4, min((WIDTH - COLOUR_BAR_WIDTH) / columns, 3.6 / ratio))
    return width, min(4.0, max(0.4, width * ratio)) + labels


def _columns(count: int, ratio: float) -> int:
    ideal = min(count, max(1.0, math.sqrt(_LAYOUT_ASPECT * count * min(ratio, 3))))
    return min(
        range(1, count + 1), key=lambda n: abs(n - ideal) + _EMPTY_CELL_PENALTY * (-count % n)
    )


def _from_splines(
    splines: Eigenfunctions, coarse: Lattice, sections: dict[int, list[Section]]
) -> tuple[Lattice, dict[int, list[Section]]]:
    """A finer grid that has the nodes of the coarse one, and each mode's sections on that."""
    factor = _MOST_CELLS[coarse.dim] // (max(coarse.shape) - 1)
    if factor < 2:
        return coarse, sections
    shape = tuple((count - 1) * factor + 1 for count in coarse.shape)
    fine = Lattice(shape, coarse.origin, tuple(step / factor for step in coarse.spacing))

    @cache
    def on_plane(plane: tuple[int, ...], nodes: Patch) -> dict[int, Section]:
        """All the modes that have this section are evaluated together."""
        numbers = [k for k, own in sections.items() if any(s.nodes == nodes for s in own)]
        patch = tuple(range(factor * line[0], factor * line[-1] + 1) for line in nodes)
        points = np.reshape(
            fine.points(np.meshgrid(*patch[::-1], indexing="ij")[::-1]), (fine.dim, -1)
        )
        inside, walls = _inside_and_fixed_walls(splines.problem, fine, patch)
        found = splines.at(numbers, np.hstack([points, walls]))[0].T
        values, at_walls = np.split(found, [points.shape[1]], axis=1)
        values = values.reshape(-1, *(len(patch[axis]) for axis in plane[::-1]))
        inside = values.any(axis=0) if inside is None else inside.reshape(values.shape[1:])
        if fine.dim > 1:  # A curve shows the values at its ends too.
            values = values * inside
        errors = np.abs(at_walls).max(axis=1, initial=0)
        return {
            k: Section(plane, patch, each, inside, error)
            for k, each, error in zip(numbers, values, errors, strict=True)
        }

    return fine, {k: [on_plane(s.plane, s.nodes)[k] for s in own] for k, own in sections.items()}


def _inside_and_fixed_walls(
    problem: Problem, lattice: Lattice, patch: Patch
) -> tuple[Mask | None, Floats]:
    """The nodes inside, and (dim, n) points at which u should be 0, as far as a file has them."""
    lost, no_points = lost_parts(problem), np.empty((lattice.dim, 0))
    if "domain" in lost:
        return None, no_points
    sample = problem.domain.sample(lattice, patch)
    if "neumann" in lost:
        return sample.inside, no_points
    places = np.hstack([cuts.places(sample.inside.shape, k) for k, cuts in enumerate(sample.cuts)])
    points = np.array(lattice.points(places + [[line.start] for line in patch]))
    return sample.inside, points[:, problem.walls.kinds(problem.domain, points) == Kind.FIXED]
