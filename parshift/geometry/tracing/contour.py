"""The whole boundary of one region within the box, from its signs on grids.

Marching squares gives chains of boundary points, which are split recursively until a curve fits
each span, as in Ramer's algorithm (Computer Graphics and Image Processing 1, 1972). What no curve
fits, such as the cell round a corner, is left to continuation. Every place that is still open is
then searched on ever smaller grids.
"""

import numpy as np

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.geometry.boundary import Boundary
from parshift.geometry.edge_search import DIP_RATIO, GOLDEN
from parshift.geometry.graphs import Points, chains, least_of_each, overlapping, squares
from parshift.geometry.scanning import contour_segments
from parshift.geometry.tracing.continuation import THINNEST, continued, joined_at_corners
from parshift.geometry.tracing.region import (
    AGREEMENT,
    NOISE_STEPS,
    Frame,
    Region,
    fit,
    merged,
    no_curves,
    passes_through,
)

_WINDOW_RADII = 1e-2 / 6.0 ** np.arange(11)
"""In box sizes: the windows in which an open place is searched for more curves, one after another.
A side too short for the last of them is lost, or the shape is refused."""
_MOST_ROUNDS = 40
"""Of such searches. It bounds the time, and can cause a refusal."""
_FEW_WINDOWS, _WALL_LENGTH = 128, 4
"""With more hidden features, those on a curve longer than so many window radii are skipped."""
_INNER_POINTS = np.array([-0.99, 0.0, 0.99])
"""The parameters at which a curve is tested for lying on another."""
_NODES, _LEAST_NODES, _WINDOW_NODES = 384, 64, 20
"""Per axis: of the grid on a square box, across a narrow box, and of a window on a detail. More
find smaller features that a function's values give no hint of, and take longer."""
_OFFSETS = (np.sqrt(2) - 1, GOLDEN)
"""In cells. They keep nodes off the round coordinates and diagonals that boundaries favour."""
_INSET = 2
"""In tolerances: how far the outermost nodes keep from the box, along which a boundary may run."""
_MOST_PROBES = 5000
"""Crossings that `boundary_points` locates."""
_ZOOM_NODES, _ZOOM = np.linspace(-1, 1, 9), 3
"""The pattern with which a minimum is followed, and the factor by which it shrinks at a step."""
_NOISE_SAMPLES = 16
"""Places at which the rounding noise is measured. Most must be away from corners."""


def contour(region: Region, values: Floats, hints: Points) -> Boundary:
    """From the region's values on `box_grid`, and places where more of it may lie.

    Some ends may stay free. That is a fault only if the domain's boundary needs them.
    """
    x, y = box_grid(region.frame)
    curves, pending = seeds(region, x, y, values)
    centres, radii = hidden_features(region, x, y, values)
    if len(centres) > _FEW_WINDOWS:
        # A thin wall shows in every cell along it. Following it from a few of them is much cheaper.
        some = np.random.default_rng(0).choice(len(centres), _FEW_WINDOWS, replace=False)
        found, _ = _new_seeds(region, curves, centres[some], radii[some])
        curves = merged(region, Boundary.joined([curves, found]))
        curves = merged(region, continued(region, curves))
        long = curves[curves.chords > _WALL_LENGTH * radii.max()]
        point, curve = overlapping(squares(centres, radii), long.boxes(0.0))
        on_wall = point[np.abs(long[curve].project(centres[point, None])[1][:, 0]) < radii[point]]
        centres, radii = np.delete(centres, on_wall), np.delete(radii, on_wall)
    small, more = _new_seeds(region, curves, centres, radii)
    curves, pending = Boundary.joined([curves, small]), np.r_[pending, more, hints]
    closed, places, is_new, idle = curves, pending, True, 0
    for attempt in range(_MOST_ROUNDS):
        if is_new:
            curves = merged(region, curves)
            if len(longer := continued(region, curves)) > len(curves):
                curves = merged(region, longer)
            closed, loose = joined_at_corners(region, curves)
            pending = pending[~closed.covers(pending, 8 * THINNEST * closed.tolerances)]
            places, idle = np.r_[loose, pending], 0
        if not len(places) or idle == len(_WINDOW_RADII):
            break
        radius = _WINDOW_RADII[attempt % len(_WINDOW_RADII)] * region.frame.size
        _, first = np.unique(np.round(places / radius), return_index=True)
        new, _ = _new_seeds(region, closed, places[first], np.full(len(first), radius))
        curves, is_new, idle = Boundary.joined([curves, new]), len(new) > 0, idle + 1
    return closed


def _new_seeds(
    region: Region, known: Boundary, centres: Points, radii: Floats
) -> tuple[Boundary, Points]:
    """The curves in these windows that overlap neither a known one nor each other."""
    if not len(centres):
        return no_curves(), centres
    x, y = 2 * np.add.outer(_OFFSETS, np.arange(_WINDOW_NODES)) / _WINDOW_NODES - 1
    nodes = centres[:, None] + radii[:, None] * (x + 1j * y)
    x, y = _within(region.frame, nodes.real, nodes.imag)
    new, left_over = seeds(region, x, y, region.values(x[:, None], y[:, :, None]))
    both = Boundary.joined([known, new])
    point, curve, _ = both.locate(both.points(_INNER_POINTS).ravel(), AGREEMENT * both.tolerances)
    owner = point // len(_INNER_POINTS)
    repeated = np.maximum(owner, curve)[owner != curve]
    is_repeated = np.isin(len(known) + np.arange(len(new)), repeated)
    return new[~is_repeated], np.r_[left_over, new.vertices[:, 0]]


def box_grid(frame: Frame) -> list[Floats]:
    """The x and y of the nodes, each as (1, nodes)."""
    extents = np.ptp(frame.bounds, axis=1)
    counts = _NODES * np.sqrt(extents / extents[::-1])
    counts = np.clip(counts, _LEAST_NODES, _NODES**2 / _LEAST_NODES).astype(int)
    x, y = (
        low + (high - low) * (np.arange(-1, count + 1)[None] + offset) / count
        for (low, high), count, offset in zip(frame.bounds, counts, _OFFSETS, strict=True)
    )
    return _within(frame, x, y)


def _within(frame: Frame, x: Floats, y: Floats) -> list[Floats]:
    return frame.clamp(x, y, _INSET * frame.tolerance)


def hidden_features(region: Region, x: Floats, y: Floats, values: Floats) -> tuple[Points, Floats]:
    """Windows on holes, parts and walls that hold no node of the box's grid.

    Each deep local minimum of |level| is followed by a pattern search until the sign changes.
    """
    heights = np.pad(np.abs(values[0]), 1, mode="edge")
    lowest = np.fmin(np.fmin(heights[:-2], heights[2:]), heights[1:-1])
    lowest = np.fmin(np.fmin(lowest[:, :-2], lowest[:, 2:]), lowest[:, 1:-1])
    row, column = np.nonzero(heights[1:-1, 1:-1] == lowest)
    if len(row) > values.size // 8:  # A function with plateaus, such as a boolean one.
        bends = np.abs(np.diff(heights, 2, axis=0)[:, 1:-1]) + np.abs(np.diff(heights[1:-1], 2))
        strict = bends[row, column] > 0
        row, column = row[strict], column[strict]
    steps = np.arange(-1, 2)
    rows = np.clip(row[:, None, None] + steps[:, None], 0, y.size - 1)
    around = values[0, rows, np.clip(column[:, None, None] + steps, 0, x.size - 1)].reshape(-1, 9)
    inside = around[:, 4] < 0
    deep = DIP_RATIO * np.abs(around[:, 4]) < np.fmax.reduce(np.abs(around), axis=1)
    deep &= ((around < 0) == inside[:, None]).all(axis=1)
    centres, inside = (x[0, column] + 1j * y[0, row])[deep], inside[deep]

    pattern = np.add.outer(1j * np.diff(y).max() * _ZOOM_NODES, np.diff(x).max() * _ZOOM_NODES)
    found, radii = [centres[:0]], [np.empty(0)]
    while len(centres) and (radius := np.abs(pattern).max()) > 1024 * region.frame.tolerance:
        trials = centres[:, None] + pattern.ravel()
        across, up = _within(region.frame, trials.real, trials.imag)
        levels = region.values(across, up)
        has_crossed = (levels < 0) != inside[:, None]
        heights = np.where(has_crossed, -1, np.nan_to_num(abs(levels), nan=np.inf))
        centres = (across + 1j * up)[np.arange(len(centres)), heights.argmin(axis=1)]
        least = heights.min(axis=1)
        found.append(centres[least < 0])
        radii.append(np.full(len(found[-1]), radius / 2))
        goes_on = (least > 0) & (DIP_RATIO * least < heights.max(axis=1))
        centres, inside, pattern = centres[goes_on], inside[goes_on], pattern / _ZOOM
    return np.concatenate(found), np.concatenate(radii)


def boundary_points(region: Region) -> Points:
    """Where the boundary crosses the box's grid, and a point in each feature that it hides."""
    x, y = box_grid(region.frame)
    values = region.values(x[:, None], y[:, :, None])
    edges = contour_segments(values < 0)[1][0]
    # Past this many, an even selection bounds the time.
    _, row, column = np.unravel_index(edges[:, :: 1 + edges.shape[1] // _MOST_PROBES], values.shape)
    inner, outer = x[0, column] + 1j * y[0, row]
    return np.r_[region.bisect(outer, inner), hidden_features(region, x, y, values)[0]]


def seeds(region: Region, x: Floats, y: Floats, values: Floats) -> tuple[Boundary, Points]:
    """Boundary from the (grids, ny, nx) values at the nodes, and the boundary points left over."""
    _, nodes = contour_segments(values < 0)
    if not nodes.size:
        return no_curves(), np.empty(0, dtype=complex)
    names = 2 * nodes.min(axis=1) + (np.abs(nodes[:, 0] - nodes[:, 1]) > 1)
    _, first, names = np.unique(names, return_index=True, return_inverse=True)
    grid, row, column = np.unravel_index(np.hstack(list(nodes))[:, first], values.shape)
    inner, outer = x[grid, column] + 1j * y[grid, row]
    order, chain = chains(*names.reshape(2, -1))
    starts, stops = region.bisect(outer, inner)[names.reshape(2, -1)[:, order]]
    # A window that the box clips has cells of no width.
    starts, stops, chain = (each[starts != stops] for each in (starts, stops, chain))
    if not len(chain):
        return no_curves(), starts
    return _fit_chains(region, starts, stops, chain)


def _fit_chains(
    region: Region, starts: Points, stops: Points, chain: Integers
) -> tuple[Boundary, Points]:
    along = stops - starts
    sample = np.linspace(0, len(along) - 1, _NOISE_SAMPLES).astype(int)
    guesses = starts[sample, None] + along[sample, None] * NOISE_STEPS / 512
    noise = region.noise(guesses, 0.1j * along[sample, None])
    tolerance = max(float(np.quantile(noise, 0.75)), region.frame.tolerance)

    is_first = np.diff(chain, prepend=-1) > 0
    turns = np.where(is_first, 0.0, np.abs(np.angle(along / np.roll(along, 1))))
    turned = np.cumsum(turns)
    turned -= turned[is_first][np.cumsum(is_first) - 1]
    # Each span turns by about a right angle at first, and a little more makes four of a circle.
    first = np.flatnonzero(is_first | (np.diff(turned // 1.6, prepend=0) > 0))
    stop = np.r_[first[1:], len(along)]
    found, left_over = [], []
    while len(first):
        region.require_work_for(starts[first])
        middles, single = starts[(first + stop) // 2], stop - first == 1
        if single.any():
            chords = along[first[single]]
            guesses = starts[first[single]] + chords / 2
            middles[single] = region.nearest_roots(guesses, 0.5j * chords)
        tolerances = np.full(len(first), tolerance)
        curves, good = fit(region, starts[first], middles, stops[stop - 1], tolerances)
        good &= curves.chords > 1024 * tolerance
        span, inner = expand_ranges(first + 1, stop)
        curve, point = span[good[span]], inner[good[span]]
        good[curve[~passes_through(curves[curve], starts[point, None])]] = False
        found.append(curves[good])
        left_over += [starts[first[single & ~good]], stops[first[single & ~good]]]

        # A span is split at a vertex that has much of its turning, or else in the middle.
        span, inner = span[~good[span]], inner[~good[span]]
        sharpest = least_of_each(span, -turns[inner])
        split, cut = span[sharpest], inner[sharpest]
        is_corner = 3 * turns[cut] > np.bincount(span, turns[inner])[split]
        cut = np.where(is_corner, cut, (first + stop)[split] // 2)
        first, stop = np.r_[first[split], cut], np.r_[cut, stop[split]]
    return Boundary.joined(found), np.concatenate(left_over)
