"""Functions side by side: curves in 1D, colour maps in 2D, and three plane sections in 3D.

The sections are planes of the grid, so in the cell of a lattice each spans two lattice vectors.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from parshift.arrays import Integers
from parshift.evaluation.eigenfunctions import Eigenfunctions
from parshift.pictures.choice import Choice
from parshift.pictures.painting import MODULUS, NOISE, PHASE, SIGNED, Painter, Section
from parshift.pictures.peaks import Peak, node_peak, spline_peaks
from parshift.pictures.picture import COLOUR_BAR_WIDTH, WIDTH, Panel, Picture
from parshift.pictures.sections import node_section, refinement, spline_sections
from parshift.pictures.window import Plane, Window
from parshift.problem.problem import Problem
from parshift.storage.fields import Fields

_DEFAULT_MODES = {1: 6, 2: 12, 3: 4}
"""By dimension: how many functions are shown when none are chosen."""
_FAINTEST = 1e-3
"""A view is scaled to its own peak, down to this share of the mode's. Less may be mostly error."""
_MOST_RIPPLE = 5e-3
"""Of the peak. A larger allowance for the error would hide true nodal lines."""
_LAYOUT_ASPECT, _EMPTY_CELL_PENALTY = 1.4, 0.4
"""A gallery aims at this width over height. A gap in its last row costs this many columns."""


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
    error: float = 0.0,
) -> Picture:
    """The chosen functions, or else the first few. Collective if `fields` or `splines` is.

    With `splines`, a grid that is coarser than the figure is replaced by a finer one. `error` is
    the eigenvalues' relative error, and about the size of the ripples in a spline's tail.
    """
    window, count = Window.of(problem, choice), len(titles)
    bars = [MODULUS, PHASE] if fields.dtype.kind == "c" else [SIGNED]
    most = _DEFAULT_MODES[2 if window.section else window.dim]
    most //= len(bars) if window.needs_peak else 1  # There each bar takes a row.
    shown = choice.positions(list(titles)) or range(count)[:most]
    suffix = "" if choice.modes or len(shown) == count else f" (first {len(shown)} of {count})"
    if all(refinement(fields.lattice, window, plane) < 2 for plane in window.planes()):
        splines = None
    labels, painter = list(titles.values()), Painter(problem, window)
    found = _sections(problem, fields, splines, shown, window, min(error, _MOST_RIPPLE))
    if window.dim == 1:
        curves = {labels[number]: curve for number, (_, (curve,)) in found.items()}
        values = partial(painter.curves, sections=curves)
        if PHASE not in bars:
            return Picture([values], title_suffix=suffix)
        phases = partial(painter.phase_curves, sections=curves)
        return Picture([phases], size=(WIDTH, 2.0), title_suffix=suffix, top_chart=values)
    panels: list[Panel] = [
        partial(painter.plane, section=each, peak=peak, title=heading, bar=bar)
        for number, (peak, sections) in found.items()
        for bar, heading in zip(bars, (labels[number], "phase"), strict=False)
        for each in sections
    ]
    ratio = _aspect(painter, window.planes())
    columns = 3 if window.needs_peak else len(bars) * _columns(len(shown), ratio / len(bars))
    return Picture(panels, columns, _panel_size(problem, columns, ratio), bars, suffix)


def partial_sum(
    problem: Problem,
    projections: Fields,
    remainder: Fields,
    terms: Sequence[int],
    title: str,
    choice: Choice,
) -> Picture:
    """A function, the sum of some of its projections, and the rest. Collective if they are."""
    window = Window.of(problem, choice)
    function = [(projections, range(projections.count)), (remainder, [0])]
    plane, *_ = window.planes(
        node_peak(problem, function, window).point if window.needs_peak else None
    )
    part = node_section(problem, [(projections, terms)], window, plane)
    whole = node_section(problem, function, window, plane).values
    sections = {
        "function": replace(part, values=whole),
        title: part,
        "remainder": replace(part, values=whole - part.values),
    }
    painter = Painter(problem, window)
    if window.dim == 1:
        return Picture([partial(painter.curves, sections=sections)], size=(WIDTH, 2.6))
    peak = max(float(np.abs(each.values).max()) for each in sections.values())
    panels = [
        partial(painter.plane, section=each, peak=peak, title=name, vanishes=each is part)
        for name, each in sections.items()
    ]
    size = _panel_size(problem, 3, _aspect(painter, [plane]))
    return Picture(panels, 3, size, [replace(SIGNED, label=f"$u$ / {peak:.3g}")])


def _sections(
    problem: Problem,
    fields: Fields,
    splines: Eigenfunctions | None,
    numbers: Sequence[int],
    window: Window,
    ripple: float,
) -> dict[int, tuple[float, list[Section]]]:
    """For each mode, the size at which its colours end, and its sections."""

    def peaks(within: Window, are_needed: bool) -> dict[int, Peak]:
        if not are_needed:
            return dict.fromkeys(numbers, Peak(0.0, within.bounds.mean(axis=1)))
        if splines:
            return dict(zip(numbers, spline_peaks(splines, numbers, within), strict=True))
        return {k: node_peak(problem, [(fields, [k])], within) for k in numbers}

    # A section may be nodal, so the peak beside it sets the scale.
    near, overall = (
        peaks(window, window.dim == 3),
        peaks(Window.of(problem), window.box is not None),
    )
    planes = {k: window.planes(near[k].point) for k in numbers}
    on_plane: dict[Plane, dict[int, Section]] = {}
    for plane in dict.fromkeys(plane for own in planes.values() for plane in own):
        sharing = [k for k in numbers if plane in planes[k]]
        on_plane[plane] = (
            spline_sections(splines, sharing, fields.lattice, window, plane)
            if splines
            else {k: node_section(problem, [(fields, [k])], window, plane) for k in sharing}
        )
    found = {}
    for k in numbers:
        own = [on_plane[plane][k] for plane in planes[k]]
        sizes = [float(np.abs(each.values).max()) for each in own]
        peak = max(*sizes, near[k].size, _FAINTEST * overall[k].size)
        noise = max(NOISE * overall[k].size, ripple * peak)
        found[k] = peak, [replace(each, error=max(each.error, noise)) for each in own]
    return found


def _aspect(painter: Painter, planes: Sequence[Plane]) -> float:
    """Height over width of the tallest section."""
    width, height = np.max([np.ptp(painter.frame(each).limits, axis=1) for each in planes], 0)
    return float(height / width)


def _panel_size(problem: Problem, columns: int, ratio: float) -> tuple[float, float]:
    """In inches: a column's share of the page, within legible limits, with room for labels."""
    labels = 0.55 if problem.domain.dim == 3 else 0.3
    if problem.revolve == "all" or (problem.is_skew and problem.domain.dim == 3):
        labels += 0.2  # A second line gives m, or the plane.
    width = max(1.4, min((WIDTH - COLOUR_BAR_WIDTH) / columns, 3.6 / ratio))
    return width, min(4.0, max(0.4, width * ratio)) + labels


def _columns(count: int, ratio: float) -> int:
    ideal = min(count, max(1.0, math.sqrt(_LAYOUT_ASPECT * count * min(ratio, 3))))
    return min(
        range(1, count + 1), key=lambda n: abs(n - ideal) + _EMPTY_CELL_PENALTY * (-count % n)
    )
