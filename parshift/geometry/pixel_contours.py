"""The exact boundary of a plane mask, in units in which pixel i spans (i, i + 1).

A soft mask is contoured by marching squares, with the asymptotic decider of Nielson and Hamann
(Proc. IEEE Visualization, 1991). Within a cell, a contour of the bilinear interpolant is an arc of
a hyperbola whose asymptotes are parallel to the axes.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.errors import InputError
from parshift.geometry.boundary import CHEBYSHEV_POINTS, Boundary
from parshift.geometry.marching_squares import contour_segments
from parshift.geometry.polygons.segments import as_points, merged_boundary

_MOST_SIDES, _MOST_ARCS = 2_000_000, 500_000
"""A mask with more straight sides, or more cells on its contour, is refused to bound the memory."""
_WIDEST_SPAN = 2.0
"""Of s on one piece of the hyperbola (exp(s), exp(−s)). Its series then converges to rounding."""


def staircase(inside: Mask) -> Boundary:
    """Of the union of the (ny, nx) pixels, with one piece for each straight run of their sides."""
    padded, parts = np.pad(inside, 1).view(np.int8), []
    for transposed in (False, True):
        levels = np.ascontiguousarray(padded.T) if transposed else padded
        steps = levels[1:] - levels[:-1]
        changes = steps[:, 1:] != steps[:, :-1]
        _check_count(np.count_nonzero(changes), _MOST_SIDES)
        row, column = np.divmod(np.flatnonzero(changes), changes.shape[1])
        direction = steps[row, column + 1]
        runs = np.flatnonzero(direction)
        ends = np.column_stack([row, column] if transposed else [column, row]).astype(np.float64)
        forward = (direction[runs] > 0) != transposed
        parts.append(Boundary.straight(ends[runs + ~forward], ends[runs + forward]))
    return Boundary.joined(parts)


def bilinear_contour(levels: Integers, half: float) -> Boundary:
    """Of where the interpolant of the (ny, nx) levels exceeds `half`, which none of them equals."""
    # The levels are constant from the outermost centres to the frame, and there drop to zero.
    padded = np.pad(np.pad(levels, 1, mode="edge"), 1)
    x, y = (np.clip(np.arange(count + 4) - 1.5, 0, count) for count in levels.shape[::-1])
    width = len(x)

    def corner_levels(cells: Integers) -> Floats:
        return np.asarray(padded.ravel()[cells + np.c_[[0, 1, width, width + 1]]] - half)

    def are_joined(cells: Integers) -> Mask:
        f00, f10, f01, f11 = corner_levels(cells)
        return np.asarray((f00 * f11 - f10 * f01) * f00 > 0)

    cells, nodes = contour_segments(padded > half, are_joined)
    _check_count(len(cells), _MOST_ARCS)
    heights = padded.ravel()[nodes][..., None] - half
    shares = heights[:, 0] / (heights[:, 0] - heights[:, 1])
    places = np.stack([x[nodes % width], y[nodes // width]], axis=-1)
    ends = places[:, 0] + shares * (places[:, 1] - places[:, 0])
    offsets = nodes - cells
    units = np.stack([offsets % width, offsets // width], axis=-1)
    local = units[:, 0] + shares * (units[:, 1] - units[:, 0])

    # These products are exact. On the contour, the two partial derivatives multiply to `product`.
    f00, f10, f01, f11 = corner_levels(cells)
    twist, product = f00 + f11 - f10 - f01, f10 * f01 - f00 * f11
    slopes = np.abs([f10 - f00 + twist * local[..., 1], f01 - f00 + twist * local[..., 0]])
    bends = (twist != 0) & (ends[0] != ends[1]).all(axis=1)
    is_arc, is_crossing = bends & (product != 0), bends & (product == 0)

    # Where the hyperbola is its own asymptotes, the contour turns at their crossing.
    first, last = ends[:, is_crossing]
    is_upright = (offsets[0, 0] // width == offsets[0, 1] // width)[is_crossing, None]
    turns = np.where(is_upright == [True, False], first, last)
    starts = as_points(np.vstack([ends[0, ~bends], first, turns]))
    stops = as_points(np.vstack([ends[1, ~bends], turns, last]))
    parts = (
        [merged_boundary(starts[starts != stops], stops[starts != stops])] if len(starts) else []
    )
    if is_arc.any():
        # The smaller derivative suffers cancellation, so it is taken from the larger.
        along_x, along_y = slopes[:, :, is_arc]
        larger = np.maximum(along_x, along_y)
        logs = np.log(np.where(along_y >= along_x, larger, np.abs(product[is_arc]) / larger))
        parts.append(_hyperbolas(ends[:, is_arc], logs[1] - logs[0]))
    return Boundary.joined(parts)


def _hyperbolas(ends: Floats, spans: Floats) -> Boundary:
    """Between (2, n, 2) ends, with x affine in exp(s) and y in exp(−s), for s up to the span."""
    counts = np.ceil(np.abs(spans) / _WIDEST_SPAN).astype(np.int64).clip(1)
    arc, part = expand_ranges(np.zeros_like(counts), counts)
    shares = (part[:, None] + (CHEBYSHEV_POINTS + 1) / 2) / counts[arc, None]
    rates = np.where(spans == 0, 1e-100, spans)[arc, None, None] * [1, -1]
    weights = np.expm1(rates * shares[..., None]) / np.expm1(rates)
    first, last = ends[:, arc, None]
    return Boundary.through(np.where(shares[..., None] < 1, first + (last - first) * weights, last))


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"the mask's boundary has over {most:,} pieces; remove its noise or scale it down"
        )
