"""The arrangement of several sets of curves: their edges between the points where any two meet.

With the classification of its edges, this is the boundary evaluation of constructive solid geometry
(Requicha and Voelcker, Proc. IEEE 73, 1985).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import MOST_STEPS, PARTS, Boundary
from parshift.geometry.graphs import (
    Points,
    component_roots,
    cross,
    least_of_each,
    overlapping,
    squares,
)

_CONTACT_SPREAD = 1e4
"""In snapping distances: a point of contact yields to another vertex this near, since its place
along the curves is the less certain."""


class Edges(NamedTuple):
    curves: Boundary
    sources: Integers
    """The set that each came from."""
    is_shared: Mask
    """Whether another curve runs along it."""


def arrangement(curves: Boundary, sources: Integers, snapping: float) -> Edges:
    """Curves meet if within `snapping` tolerances. Of two that coincide, the first stays."""
    radii = snapping * curves.tolerances
    one, other = overlapping(curves.boxes(radii), curves.boxes(radii))
    # Continuation may pass straight through a crossing, so curves of one set can meet too.
    adjacent = (curves.vertices[one, :, None] == curves.vertices[other, None]).any(axis=(1, 2))
    wanted = (one < other) & ~(adjacent & (sources[one] == sources[other]))
    one, other = one[wanted], other[wanted]
    swap = curves.chords[one] > curves.chords[other]
    one, other = np.where(swap, other, one), np.where(swap, one, other)
    reaches = np.maximum(radii[one], radii[other])
    points, pair, is_contact = _meetings(curves[one], curves[other], reaches)
    points = np.r_[curves.vertices.ravel(), points]
    spreads = np.r_[np.repeat(radii, 2), reaches[pair]]
    is_contact = np.r_[np.zeros(2 * len(curves), dtype=bool), is_contact]
    contacts = np.flatnonzero(is_contact)
    wide = squares(points[contacts], _CONTACT_SPREAD * spreads[contacts])
    contact, rival = overlapping(wide, squares(points, 0.0))
    yielding = contacts[contact][rival < contacts[contact]]
    points, spreads = np.delete(points, yielding), np.delete(spreads, yielding)
    neighbours = overlapping(squares(points, spreads), squares(points, 0.0))
    names = component_roots(len(points), np.array(neighbours))

    # The rounding of a vertex is that of the noisier of the curves that made it.
    point, curve = overlapping(squares(points, spreads), curves.boxes(radii))
    parameters, offsets = (each[:, 0] for each in curves[curve].project(points[point, None]))
    near = np.abs(offsets) <= np.maximum(radii[curve], spreads[point])
    own = np.arange(2 * len(curves))
    curve, vertex = np.r_[own // 2, curve[near]], names[np.r_[own, point[near]]]
    parameters = np.r_[2.0 * (own % 2) - 1, parameters[near]]
    _, first = np.unique(curve * len(points) + vertex, return_index=True)
    order = first[np.lexsort((parameters[first], curve[first]))]
    steps = np.flatnonzero(np.diff(curve[order]) == 0)
    ends = np.column_stack([order[steps], order[steps + 1]])
    parents, vertices = curve[ends[:, 0]], vertex[ends]
    edges = curves[parents].restricted(parameters[ends], points[vertices])

    edge, twin, _ = edges.locate(edges.points(np.zeros(1))[:, 0], radii[parents])
    vertices = np.sort(vertices, axis=1)
    same = (vertices[edge] == vertices[twin]).all(axis=1) & (edge != twin)
    kept = np.setdiff1d(np.arange(len(edges)), np.maximum(edge, twin)[same])
    return Edges(edges[kept], sources[parents[kept]], np.isin(kept, np.minimum(edge, twin)[same]))


def _meetings(short: Boundary, long: Boundary, radii: Floats) -> tuple[Points, Integers, Mask]:
    """Where pairs of curves cross or touch, the pair of each point, and whether they touch."""

    def separation(pairs: Integers, parameters: Floats) -> tuple[Points, Floats]:
        """The offset from the long curve, and the sine of the angle between the two."""
        moving, fixed = short[pairs], long[pairs]
        feet, offsets = fixed.project(moving.points(parameters))
        return offsets, cross(fixed.tangents(feet), moving.tangents(parameters))

    every = np.arange(len(short))
    # The distance may have one extremum between two samples.
    samples = np.linspace(-1, 1, PARTS + 1)
    parameters = np.tile(samples, (len(short), 1))
    offsets, sines = separation(every, parameters)
    is_apart = np.abs(offsets.imag) > radii[:, None]
    pair, at = np.nonzero((sines[:, :-1] * sines[:, 1:] < 0) & (is_apart[:, :-1] | is_apart[:, 1:]))
    # Each extremum of the distance goes between its two samples, so that roots are bracketed.
    parameters, offsets = (np.repeat(each, 2, axis=1)[:, :-1] for each in (parameters, offsets))
    slopes = np.repeat(np.abs(sines), 2, axis=1)[:, :-1]
    if len(pair):
        extrema = _regula_falsi(
            lambda rows, t: separation(pair[rows], t[:, None])[1][:, 0],
            samples[[at, at + 1]],
            sines[pair, [at, at + 1]],
        )
        parameters[pair, 2 * at + 1], slopes[pair, 2 * at + 1] = extrema, 0.0
        offsets[pair, 2 * at + 1] = separation(pair, extrema[:, None])[0][:, 0]

    # A run of samples on the long curve is one contact, unless it reaches an end of the short one.
    touches = np.abs(offsets.imag) <= radii[:, None]
    runs = np.cumsum(~touches, axis=1)
    touching, at = np.nonzero(touches & (runs > 0) & (runs < runs[:, -1:]))
    best = least_of_each(touching * runs.shape[1] + runs[touching, at], slopes[touching, at])
    touching, contacts = touching[best], parameters[touching[best], at[best]]

    signs = np.sign(offsets.imag) * ~touches
    crossing, at = np.nonzero(signs[:, :-1] * signs[:, 1:] < 0)
    roots = _regula_falsi(
        lambda rows, t: separation(crossing[rows], t[:, None])[0][:, 0].imag,
        np.asarray(parameters[crossing, [at, at + 1]], dtype=float),
        np.asarray(offsets.imag[crossing, [at, at + 1]], dtype=float),
    )
    pair = np.r_[crossing, touching]
    points = short[pair].points(np.r_[roots, contacts][:, None])
    is_real = np.abs(long[pair].project(points)[1][:, 0]) <= radii[pair]
    return points[is_real, 0], pair[is_real], (np.arange(len(pair)) >= len(crossing))[is_real]


def _regula_falsi(
    function: Callable[[Integers, Floats], Floats], brackets: Floats, values: Floats
) -> Floats:
    """The Illinois method (Dowell and Jarratt, BIT 11, 1971), on (2, n) brackets within [−1, 1]."""
    (old, new), (at_old, at_new) = brackets.copy(), values.copy()
    rows = np.arange(len(new))
    for _ in range(MOST_STEPS):
        steps = (at_new * (old - new) / (at_new - at_old))[rows]
        rows, steps = (each[np.abs(steps) > np.spacing(1.0)] for each in (rows, steps))
        if not len(rows):
            break
        found = function(rows, new[rows] + steps)
        crossed = (found > 0) != (at_new[rows] > 0)
        old[rows] = np.where(crossed, new[rows], old[rows])
        at_old[rows] = np.where(crossed, at_new[rows], at_old[rows] / 2)
        new[rows], at_new[rows] = new[rows] + steps, found
    return np.asarray(new)
