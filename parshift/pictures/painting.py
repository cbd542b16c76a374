"""A section drawn as a curve, or in colour with its nodal lines and the domain's outline.

A complex one is drawn twice: its modulus, and its phase.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.pictures.charts import side_legend
from parshift.pictures.frames import Frame
from parshift.pictures.interfaces import interface_points, interface_segments
from parshift.pictures.outline import (
    MIRRORS,
    NODES,
    STYLES,
    Outline,
    around_nodes,
    style_names,
    traced,
)
from parshift.pictures.picture import ColourBar
from parshift.pictures.window import Plane, Window
from parshift.problem.problem import Problem
from parshift.storage.layout import lost_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.spines import Spine

SIGNED = ColourBar(r"$u\,/\,\max|u|$", "RdBu_r", {-1: "−1", 0: "0", 1: "1"})
MODULUS = ColourBar(r"$|u|\,/\,\max|u|$", "Reds", {0: "0", 0.5: "0.5", 1: "1"})
PHASE = ColourBar(r"$\arg u$", "twilight", {-math.pi: r"$-\pi$", 0: "0", math.pi: r"$\pi$"})

NOISE = 1e-5
"""Below this share of the peak, a sign may be the solver's error."""
_PHASE_NOISE = 1e-3
"""The same for a phase. It is larger, because a phase that is wrong fills a region with colour."""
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

    plane: Plane
    lines: tuple[Floats, ...]
    """The nodes' coordinates along each of its axes, in equal steps."""
    values: Floats
    inside: Mask
    error: float = 0.0
    """An estimate of the values' error. For splines it is at least their size on a fixed wall."""

    def phases(self, values: Floats, peak: float) -> Floats:
        """Of values of this function. NaN where they are too small to have one."""
        is_known = np.abs(values) > max(_PHASE_NOISE * peak, 2 * self.error)
        return np.where(is_known, np.angle(values), np.nan)


class Painter:
    """Draws sections of one problem, tracing each plane's outline once."""

    def __init__(self, problem: Problem, window: Window) -> None:
        self._problem, self._window = problem, window
        self._outlines: dict[Plane, Outline] = {}
        self._interfaces: dict[Plane, Floats] = {}

    def curves(self, axes: "Axes", sections: dict[str, Section]) -> None:
        """1D sections, each under its label. Of complex ones, the modulus."""
        if not axes.lines:
            axes.axhline(0, color="0.6", linewidth=0.5)
        is_complex = any(np.iscomplexobj(each.values) for each in sections.values())
        for label, section in sections.items():
            values = np.abs(section.values) if is_complex else section.values
            axes.plot(self._positions(section), values, lw=1, label=label)
        self._line_frame(axes, "$|u|$" if is_complex else "$u$", section)
        side_legend(axes, ncols=math.ceil(len(sections) / _LEGEND_ROWS))

    def phase_curves(self, axes: "Axes", sections: dict[str, Section]) -> None:
        for label, section in sections.items():
            phases = section.phases(section.values, np.abs(section.values).max())
            # Otherwise rounding makes the phase of a negative function alternate between ±π.
            phases[phases < _PHASE_NOISE - np.pi] += 2 * np.pi
            jumps = 1 + np.flatnonzero(np.abs(np.diff(phases)) > np.pi / 2)
            x, phases = (np.insert(a, jumps, np.nan) for a in (self._positions(section), phases))
            axes.plot(x, phases, lw=1, label=label)
        axes.set_yticks(list(PHASE.ticks), list(PHASE.ticks.values()))
        axes.set_ylim(-1.05 * np.pi, 1.05 * np.pi)
        self._line_frame(axes, PHASE.label, section)

    def plane(
        self,
        axes: "Axes",
        section: Section,
        peak: float,
        title: str,
        bar: ColourBar = SIGNED,
        vanishes: bool = True,
    ) -> None:
        """`bar` says what is drawn, and `vanishes` whether it falls to zero at the boundary."""
        from matplotlib.transforms import Affine2D

        # xs and ys are the coordinates of the nodes, and x and y those of the pixels.
        # One more node each way: subsampling may have dropped the last, which is on the boundary.
        xs, ys = (np.r_[line, 2 * line[-1] - line[-2]] for line in section.lines)
        values, inside = np.pad(section.values, (0, 1)), np.pad(section.inside, (0, 1))
        if from_nodes := "domain" in lost_parts(self._problem):
            outline = around_nodes(xs, ys, inside)
            x, y = (np.linspace(nodes[0], nodes[-1], NODES[2]) for nodes in (xs, ys))
        else:
            outline = self._outline(section.plane)
            x, y = outline.x, outline.y
        weights = _interpolate(inside.astype(float), xs, ys, x, y)
        known = weights > _NEGLIGIBLE
        shown = known if from_nodes else outline.inside
        fine = _interpolate(values / (peak or 1), xs, ys, x, y)
        if not (vanishes and self._problem.walls.are_all_fixed):
            fine[known] /= weights[known]
        if bar is PHASE:
            fine = section.phases(fine * peak, peak)
        frame = self.frame(section.plane)
        transform = Affine2D(frame.homogeneous) + axes.transData
        half_x, half_y = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        axes.imshow(
            np.where(shown, np.abs(fine) if bar is MODULUS else fine, np.nan),
            **bar.scale,
            origin="lower",
            extent=(x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y),
            interpolation="nearest",
            transform=transform,
        )
        if not np.iscomplexobj(values):
            # Zero outside, noise, and a change of sign across a wall are not nodal lines.
            above_noise = (np.abs(values) > NOISE * peak).astype(float)
            cells = np.ix_(_cell(ys, y), _cell(xs, x))
            has_sign = _close_gaps(_interpolate(above_noise, xs, ys, x, y) > _NEGLIGIBLE)
            has_sign &= shown & known
            if section.error > NOISE * peak:
                has_sign &= _interpolate(_faint_parts(values, section.error), xs, ys, x, y) <= 0
            has_sign &= ~_cells_at_walls(outline.segments, xs, ys, inside)[cells]
            if (fine[has_sign] > 0).any() and (fine[has_sign] < 0).any():
                signed = np.where(has_sign, fine, np.nan)
                axes.contour(x, y, signed, [0], colors="0.25", linewidths=0.5, transform=transform)
        self._walls(axes, section.plane, outline, frame)
        _draw_axes(axes, frame, title)

    def frame(self, plane: Plane) -> Frame:
        return Frame.of(self._problem, plane, self._window.box)

    def _positions(self, section: Section) -> Floats:
        """Of a line's nodes."""
        return self.frame(section.plane)(section.lines[0][:, None])[:, 0]

    def _walls(self, axes: "Axes", plane: Plane, outline: Outline, frame: Frame) -> None:
        from matplotlib.collections import LineCollection

        problem, segments = self._problem, outline.segments
        ends = self._window.points(plane, list(np.moveaxis(segments, 2, 0)))
        names = style_names(problem, np.array(np.broadcast_arrays(*ends)))
        lines = {name: _polylines(segments[names == name]) for name in dict.fromkeys(names)}
        if plane not in self._interfaces:
            self._interfaces[plane] = interface_segments(problem, self._window, plane, outline)
        if len(self._interfaces[plane]):
            lines["interface"] = _polylines(self._interfaces[plane])
        for axis, position, kind in problem.walls.mirrors(problem.domain):
            if axis in plane.axes:
                line = np.transpose([problem.domain.bounds[each] for each in plane.axes])
                line[:, plane.axes.index(axis)] = position
                lines.setdefault(MIRRORS[kind], []).append(line)
        if problem.revolve is not None and frame.limits[0, 0] == 0:  # Also outside the shape.
            lines["axis"] = [np.column_stack([[0, 0], frame.limits[1]])]
        has_legend = problem.walls or "axis" in lines or "interface" in lines
        for name, paths in lines.items():
            label, cap = name if has_legend else None, "round" if name == "Dirichlet" else "butt"
            drawn = [frame(path) for path in paths]
            axes.add_collection(LineCollection(drawn, capstyle=cap, label=label, **STYLES[name]))

    def _line_frame(self, axes: "Axes", label: str, section: Section) -> None:
        """The axes of a domain in one dimension, with its walls, its mirror and its interfaces."""
        problem, domain, frame = self._problem, self._problem.domain, self.frame(section.plane)
        axes.set(xlabel="$r$" if problem.measure.has_centre else "$x$", ylabel=label)
        interfaces = interface_points(problem, self._window, section.lines[0], section.inside)
        marks = [(position, "interface") for position in interfaces]
        if problem.walls:
            ends = domain.intervals().ravel()[problem.measure.has_centre :]
            marks += zip(ends, style_names(problem, ends[None, :, None]), strict=True)
            marks += [(at, MIRRORS[kind]) for _, at, kind in problem.walls.mirrors(domain)]
        labels = {name: name for _, name in marks}
        for position, name in marks:
            axes.axvline(frame(np.r_[position])[0], label=labels.pop(name, None), **STYLES[name])
        axes.set_xlim(*frame.padded(_MARGIN * float(np.ptp(frame.limits)) * bool(problem.walls))[0])

    def _outline(self, plane: Plane) -> Outline:
        if plane not in self._outlines:
            self._outlines[plane] = traced(self._problem.domain, self._window, plane)
        return self._outlines[plane]


def _draw_axes(axes: "Axes", frame: Frame, title: str) -> None:
    (left, right), (low, high) = frame.limits.tolist()
    margin = _MARGIN * max(right - left, high - low)
    axes.set_aspect("equal")
    axes.spines[["top", "right"]].set_visible(False)
    _length_scale(axes.xaxis, axes.spines["bottom"], left, right, margin)
    _length_scale(axes.yaxis, axes.spines["left"], low, high, margin)
    axes.set(xlim=frame.padded(margin)[0], ylim=frame.padded(margin)[1])
    axes.set_title(title, fontsize=9, pad=3)
    if frame.labels:
        axes.set_xlabel(frame.labels[0], fontsize=8, labelpad=1)
        axes.set_ylabel(frame.labels[1], fontsize=8, labelpad=4, rotation=0)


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
