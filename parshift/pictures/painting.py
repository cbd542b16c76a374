"""A section drawn as a curve, or in colour with its nodal lines and the domain's outline."""

import math
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice, Patch
from parshift.pictures.charts import side_legend
from parshift.pictures.outline import (
    MIRRORS,
    NODES,
    STYLES,
    Outline,
    around_nodes,
    style_names,
    traced,
)
from parshift.pictures.picture import COLOURS
from parshift.problem.problem import Problem
from parshift.storage.layout import lost_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.spines import Spine

_NOISE = 1e-5
"""Below this share of the peak, a sign may be the solver's error."""
_MARGIN = 0.02
"""Around the domain, as a share of its longer side."""
_NEGLIGIBLE = 1e-9
"""An interpolation weight, or a length in spacings, that is only rounding."""
_LEGEND_ROWS = 16
_SHORTEST_RULER = 0.06
"""Of the longer side. A shorter one has room for only one label."""


@frozen
class Section:
    """A function's values on a line or a plane of grid nodes."""

    plane: tuple[int, ...]
    """The axes that it extends along."""
    nodes: Patch
    values: Floats
    inside: Mask
    error: float = 0.0
    """The largest value on a fixed wall. Splines vanish there only as nearly as they are right."""


class Painter:
    """Draws sections of one problem, tracing each plane's outline once."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self._problem, self._lattice = problem, lattice
        self._outlines: dict[Patch, Outline] = {}

    def curves(self, axes: "Axes", sections: dict[str, Section]) -> None:
        """1D sections, each under its label."""
        if not axes.lines:
            axes.axhline(0, color="0.6", linewidth=0.5)
        for label, section in sections.items():
            x = self._lattice.coordinates(0, section.nodes[0])
            axes.plot(x, section.values, lw=1, label=label)
        axes.set_xlabel("$r$" if self._problem.measure.has_centre else "$x$")
        axes.set(xlim=self._problem.domain.bounds[0], ylabel="$u$")
        if self._problem.walls:
            self._ends(axes)
        side_legend(axes, ncols=math.ceil(len(sections) / _LEGEND_ROWS))

    def plane(
        self, axes: "Axes", section: Section, peak: float, title: str, vanishes: bool = True
    ) -> None:
        """`vanishes` says whether the function falls to zero at the boundary."""
        # xs and ys are the coordinates of the nodes, and x and y those of the pixels.
        # One more node each way: subsampling may have dropped the last, which is on the boundary.
        lines = [section.nodes[axis] for axis in section.plane]
        xs, ys = (
            self._lattice.coordinates(axis, range(0, line.stop + line.step, line.step))
            for axis, line in zip(section.plane, lines, strict=True)
        )
        values, inside = np.pad(section.values, (0, 1)), np.pad(section.inside, (0, 1))
        if from_nodes := "domain" in lost_parts(self._problem):
            outline = around_nodes(xs, ys, inside)
            x, y = (np.linspace(nodes[0], nodes[-1], NODES[2]) for nodes in (xs, ys))
        else:
            outline = self._outline(section)
            x, y = outline.x, outline.y
        weights = _interpolate(inside.astype(float), xs, ys, x, y)
        known = weights > _NEGLIGIBLE
        shown = known if from_nodes else outline.inside
        fine = _interpolate(values / (peak or 1), xs, ys, x, y)
        if not (vanishes and self._problem.walls.are_all_fixed):
            fine[known] /= weights[known]
        half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        axes.imshow(
            np.where(shown, fine, np.nan),
            cmap=COLOURS,
            vmin=-1,
            vmax=1,
            origin="lower",
            extent=(x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y),
            interpolation="nearest",
        )
        # Zero outside, noise, and a change of sign across a wall are not nodal lines.
        above_noise = (np.abs(values) > _NOISE * peak).astype(float)
        cells = np.ix_(_cell(ys, y), _cell(xs, x))
        has_sign = _close_gaps(_interpolate(above_noise, xs, ys, x, y) > _NEGLIGIBLE)
        has_sign &= shown & known
        if section.error > _NOISE * peak:
            has_sign &= _interpolate(_faint_parts(values, section.error), xs, ys, x, y) <= 0
        has_sign &= ~_cells_at_walls(outline.segments, xs, ys, inside)[cells]
        if (fine[has_sign] > 0).any() and (fine[has_sign] < 0).any():
            signed = np.where(has_sign, fine, np.nan)
            axes.contour(x, y, signed, levels=[0], colors="0.25", linewidths=0.5)
        self._walls(axes, section, outline)
        self._frame(axes, section, title)

    def _walls(self, axes: "Axes", section: Section, outline: Outline) -> None:
        from matplotlib.collections import LineCollection

        problem, segments = self._problem, outline.segments
        corner = np.array(self._lattice.points([line.start for line in section.nodes]))
        ends = np.tile(corner[:, None, None], (1, len(segments), 2))
        ends[list(section.plane)] = np.moveaxis(segments, 2, 0)
        names = style_names(problem, ends)
        lines = {name: _polylines(segments[names == name]) for name in dict.fromkeys(names)}
        for axis, position, kind in problem.walls.mirrors(problem.domain):
            if axis in section.plane:
                line = np.transpose([problem.domain.bounds[each] for each in section.plane])
                line[:, section.plane.index(axis)] = position
                lines.setdefault(MIRRORS[kind], []).append(line)
        for name, paths in lines.items():
            label, cap = name if problem.walls else None, "round" if name == "Dirichlet" else "butt"
            axes.add_collection(LineCollection(paths, capstyle=cap, label=label, **STYLES[name]))

    def _ends(self, axes: "Axes") -> None:
        """The walls and the mirror of a domain in one dimension."""
        problem, domain = self._problem, self._problem.domain
        ends = domain.intervals().ravel()[problem.measure.has_centre :]
        marks = list(zip(ends, style_names(problem, ends[None, :, None]), strict=True))
        marks += [(position, MIRRORS[kind]) for _, position, kind in problem.walls.mirrors(domain)]
        labels = {name: name for _, name in marks}
        for position, name in marks:
            axes.axvline(position, label=labels.pop(name, None), **STYLES[name])
        low, high = domain.bounds[0]
        axes.set_xlim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))

    def _outline(self, section: Section) -> Outline:
        if section.nodes not in self._outlines:
            outline = traced(self._problem.domain, self._lattice, section.plane, section.nodes)
            self._outlines[section.nodes] = outline
        return self._outlines[section.nodes]

    def _frame(self, axes: "Axes", section: Section, title: str) -> None:
        (left, right), (low, high) = (self._problem.domain.bounds[axis] for axis in section.plane)
        margin = _MARGIN * max(right - left, high - low)
        axes.set(xlim=(left - margin, right + margin), ylim=(low - margin, high + margin))
        axes.set_aspect("equal")
        axes.spines[["top", "right"]].set_visible(False)
        _length_scale(axes.xaxis, axes.spines["bottom"], left, right, margin)
        _length_scale(axes.yaxis, axes.spines["left"], low, high, margin)
        axes.set_title(title, fontsize=9, pad=3)
        if self._lattice.dim == 3:
            horizontal, vertical = section.plane
            normal = 3 - horizontal - vertical
            level = self._lattice.coordinates(normal, section.nodes[normal])[0]
            level = 0.0 if abs(level) < _NEGLIGIBLE * self._lattice.spacing[normal] else level
            label = f"${'xyz'[horizontal]}$   (at ${'xyz'[normal]}$ = {level:.4g})"
            axes.set_xlabel(label, fontsize=8, labelpad=1)
            axes.set_ylabel(f"${'xyz'[vertical]}$", fontsize=8, labelpad=4, rotation=0)


def _length_scale(axis: "Axis", spine: "Spine", low: float, high: float, margin: float) -> None:
    """A ruler along one side of the domain's box. A short side gets fewer ticks."""
    from matplotlib.ticker import MaxNLocator

    share = (high - low) * _MARGIN / margin
    ticks = MaxNLocator(max(1, round(3 * share)), steps=[1, 2, 5, 10]).tick_values(low, high)
    ticks = [tick for tick in ticks if low - margin <= tick <= high + margin]
    axis.set_ticks(ticks if share > _SHORTEST_RULER else ticks[:1])
    axis.set_tick_params(labelsize=7, length=2, width=0.5, pad=1.5, color="0.4")
    axis.get_offset_text().set_fontsize(7)
    spine.set(bounds=(low, high), position=("outward", 2), linewidth=0.5, color="0.4")


def _cell(nodes: Floats, points: Floats) -> Integers:
    return np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)


def _interpolate(values: Floats, xs: Floats, ys: Floats, x: Floats, y: Floats) -> Floats:
    """Bilinear interpolation, which makes no change of sign that the nodes don't have."""
    for nodes, points in ((ys, y), (xs, x)):
        cell = _cell(nodes, points)
        share = np.clip((points - nodes[cell]) / (nodes[1] - nodes[0]), 0, 1)[:, None]
        values = (values[cell] * (1 - share) + values[cell + 1] * share).T
    return values


def _faint_parts(values: Floats, error: float) -> Floats:
    """1 on the connected parts of one sign that stay too small to be told from the error."""
    from scipy import ndimage

    faint = np.zeros(values.shape)
    for signed in (values, -values):
        labels, _ = ndimage.label(signed > 0)
        faint += (labels > 0) & ~np.isin(labels, labels[signed > 2 * error])
    return faint


def _close_gaps(mask: Mask) -> Mask:
    """Close the gap of one pixel that is left where a nodal line runs exactly along nodes."""
    bridged = mask.copy()
    bridged[1:-1] |= mask[:-2] & mask[2:]
    bridged[:, 1:-1] |= mask[:, :-2] & mask[:, 2:]
    return bridged


def _cells_at_walls(segments: Floats, xs: Floats, ys: Floats, inside: Mask) -> Mask:
    """The cells beside an edge whose two inside ends the outline separates."""
    ends = (segments - (xs[0], ys[0])) / (xs[1] - xs[0], ys[1] - ys[0])
    cells = np.zeros_like(inside)
    for points, nodes, marks in ((ends, inside, cells), (ends[..., ::-1], inside.T, cells.T)):
        rows = np.floor(points[..., 1]).astype(int)
        crossing = rows[:, 0] != rows[:, 1]
        start, stop = points[crossing, 0], points[crossing, 1]
        row = rows[crossing].max(axis=1).clip(0, len(nodes) - 1)
        share = (row - start[:, 1]) / (stop[:, 1] - start[:, 1])
        place = start[:, 0] + share * (stop[:, 0] - start[:, 0])
        column = place.astype(int).clip(0, nodes.shape[1] - 2)
        wall = nodes[row, column] & nodes[row, column + 1]
        marks[row[wall], column[wall]] = marks[row[wall] - 1, column[wall]] = True
    return cells


def _polylines(segments: Floats) -> list[Floats]:
    """The segments as a few long lines, which keep a vector file small and its strokes smooth."""
    import shapely

    if not len(segments):
        return []
    lines = shapely.line_merge(shapely.multilinestrings(shapely.linestrings(segments)))
    return [shapely.get_coordinates(line) for line in shapely.get_parts(lines)]
