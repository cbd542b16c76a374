"""Functions side by side, each labelled: curves in 1D, colours in 2D, slices in 3D."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parshift.io.fields import Fields
from parshift.pictures.painting import Painter
from parshift.pictures.picture import WIDTH, Panel, Picture
from parshift.pictures.sections import Section, places, section
from parshift.results.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL_COUNT = {1: 6, 2: 12, 3: 4}
"""How many functions are shown when none are chosen, by dimension."""


def gallery(result: Result, fields: Fields, titles: dict[int, str], remark: str) -> Picture:
    """The functions whose numbers are the keys of `titles`. As collective as `fields`."""
    painter, dim = Painter(result._problem, result._lattice), result._lattice.dim
    cuts = {title: _sections(fields, number) for number, title in titles.items()}
    if dim == 1:
        curves = {title: line for title, (line,) in cuts.items()}
        return Picture([partial(draw_curves, painter=painter, curves=curves)], remark=remark)
    panels: list[Panel] = []
    for title, planes in cuts.items():
        peak = max(float(np.abs(plane.values).max()) for plane in planes)
        panels += [partial(painter.plane, section=cut, peak=peak, title=title) for cut in planes]
    columns = 3 if dim == 3 else _columns(len(panels), aspect(result))
    return Picture(panels, columns, panel_size(result, columns), r"$u\,/\,\max|u|$", remark)


def draw_curves(axes: "Axes", painter: Painter, curves: dict[str, Section]) -> None:
    for label, curve in curves.items():
        painter.curve(axes, curve, label)
    axes.set_ylabel("$u$")
    columns = math.ceil(len(curves) / 16)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", ncols=columns)


def aspect(result: Result) -> float:
    """Height over width of the tallest plane."""
    lengths = [high - low for low, high in result._problem.domain.bounds]
    return max(lengths[1:]) / max(lengths[:-1])


def panel_size(result: Result, columns: int) -> tuple[float, float]:
    ratio = aspect(result)
    width = max(1.4, min((WIDTH - 0.8) / columns, 3.6 / ratio))
    return width, min(4.0, max(0.4, width * ratio)) + (0.45 if result._lattice.dim == 3 else 0.2)


def _sections(fields: Fields, number: int) -> Sequence[Section]:
    where = places(fields.lattice.shape, lambda nodes: fields.subsample([number], nodes)[0])
    return [section(fields, [number], plane, nodes) for plane, nodes in where]


def _columns(count: int, ratio: float) -> int:
    """A gallery somewhat wider than tall, with full rows if that is possible."""
    ideal = min(count, max(1.0, math.sqrt(1.4 * count * min(ratio, 3))))
    return min(range(1, count + 1), key=lambda n: abs(n - ideal) + 0.4 * (-count % n))
