"""Watertight ray casting: where the lines through the points of an integer grid meet triangles.

Project a triangle along the line, which becomes the origin. The barycentric weight of the vertex
opposite the side pq is proportional to det(p, q), and the line meets the triangle if no two weights
differ in sign. These signs are exact and shared by neighbouring triangles, so no line slips between
two of them. For the even-odd rule, a line through an edge or a vertex is perturbed by (ε, ε²): the
simulation of simplicity of Edelsbrunner and Mücke, ACM Trans. Graphics 9 (1990).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask

_AT_ONCE = 2**16
"""Time and memory only: the size of a batch of pairs of a line and a triangle."""
_SLACK = 1e-6
"""In grid units. Lines this near a triangle get the exact test too, so rounding loses no hit."""
_NEXT, _LAST = [1, 2, 0], [2, 0, 1]


class Hits(NamedTuple):
    """One entry for each line and each triangle that it meets, edges included, in one point."""

    triangles: Integers
    columns: Integers
    rows: Integers
    positions: Floats
    passes: Mask
    """Whether the perturbed line meets the triangle too."""


def cast_rays(points: Floats, faces: Integers, columns: range, rows: range) -> Hits:
    """`points` is (3, n): the coordinate along the lines, then the column and the row."""
    corners = faces.T
    near = np.flatnonzero(_span(points[1][corners], columns)[1])
    parts = [Hits(near[:0], near[:0], near[:0], np.empty(0), np.empty(0, dtype=bool))]
    for owner, row in _index_pairs(*_span(points[2][corners[:, near]], rows)):
        triangle = near[owner]
        u, v = points[1][corners[:, triangle]], points[2][corners[:, triangle]] - row
        for at, column in _index_pairs(*_span(_section(u, v), columns, _SLACK)):
            weights, signs, perturbed = _barycentric(u[:, at] - column, v[:, at])
            met = (signs >= 0).all(axis=0) != (signs <= 0).all(axis=0)
            at, weights = at[met], np.abs(weights[:, met])
            along = points[0][corners[:, triangle[at]]]
            positions = along[0] + (weights * (along - along[0])).sum(axis=0) / weights.sum(axis=0)
            passes = np.abs(perturbed[:, met].sum(axis=0)) == 3
            parts.append(Hits(triangle[at], column[met], row[at], positions, passes))
    return Hits(*map(np.concatenate, zip(*parts, strict=True)))


def _span(values: Floats, within: range, slack: float = 0.0) -> tuple[Integers, Integers]:
    """The first integer between the extremes of each column of values, and how many there are."""
    first = np.clip(np.ceil(values.min(axis=0) - slack), within.start, within.stop)
    stop = np.clip(np.floor(values.max(axis=0) + slack) + 1, first, within.stop)
    return first.astype(np.int64), (stop - first).astype(np.int64)


def _index_pairs(first: Integers, counts: Integers) -> Iterator[tuple[Integers, Integers]]:
    """The pairs (i, j) with first[i] <= j < first[i] + counts[i], in batches."""
    ends = np.cumsum(counts)
    for start in range(0, int(counts.sum()), _AT_ONCE):
        serial = np.arange(start, min(start + _AT_ONCE, ends[-1]))
        owner = np.searchsorted(ends, serial, side="right")
        yield owner, first[owner] + serial - ends[owner] + counts[owner]


def _section(u: Floats, v: Floats) -> Floats:
    """Points that span each triangle's section at v = 0, so only lines near it are tested."""
    rise = v[_NEXT] - v
    meets = np.sign(v) * np.sign(v[_NEXT]) <= 0
    places = u - v * (u[_NEXT] - u) / np.where(rise == 0, 1.0, rise)
    return np.where(meets, places, np.where(meets, places, -np.inf).max(axis=0))


def _barycentric(u: Floats, v: Floats) -> tuple[Floats, Floats, Floats]:
    """The origin's unscaled barycentric weights, their exact signs, and their perturbed signs."""
    pu, pv, qu, qv = u[_NEXT], v[_NEXT], u[_LAST], v[_LAST]
    weights = pu * qv - pv * qu
    tied = weights == 0
    weights[tied] = _product_error(pu[tied], qv[tied]) - _product_error(pv[tied], qu[tied])
    signs = np.sign(weights)
    return weights, signs, np.where(signs, signs, np.sign(np.where(pv != qv, pv - qv, qu - pu)))


def _product_error(a: Floats, b: Floats) -> Floats:
    """The exact rounding error of a * b (Dekker, Numer. Math. 18, 1971)."""
    a_high, b_high = (x * (2**27 + 1) - (x * (2**27 + 1) - x) for x in (a, b))
    a_low, b_low = a - a_high, b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low
