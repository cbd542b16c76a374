"""The boundary of any domain in a plane, and a style of line for each kind of wall.

It is traced by marching squares, the 2D form of marching cubes (Lorensen and Cline, Computer
Graphics 21, 1987). The points where the boundary cuts the edges of a fine grid are joined by a
chord within each cell.
"""

from typing import Any

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.frozen import frozen
from parshift.geometry.domain import Domain, Sample
from parshift.pictures.window import Plane, Window
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, rounding_distance
from parshift.storage.layout import lost_parts

NODES = {2: 701, 3: 351}
"""By dimension, along the longer side of the fine grid: more than a figure resolves."""
_FEWEST_NODES = 65
"""Along the shorter side, so that a thin domain keeps its shape."""
STYLES: dict[str, dict[str, Any]] = {
    "Dirichlet": {"color": "black", "linewidth": 0.9, "linestyle": "solid"},
    "Neumann": {"color": "#1b9e3e", "linewidth": 1.5, "linestyle": (0, (3, 1.2))},
    "Robin": {"color": "#9b30c9", "linewidth": 1.5, "linestyle": (0, (4, 1, 1, 1))},
    "periodic": {"color": "#e08a00", "linewidth": 1.5, "linestyle": (0, (1, 1))},
    "Dirichlet or free": {"color": "0.55", "linewidth": 0.9, "linestyle": "solid"},
    "odd mirror": {"color": "black", "linewidth": 0.7, "linestyle": (0, (8, 2, 1, 2))},
    "even mirror": {"color": "#1b9e3e", "linewidth": 0.7, "linestyle": (0, (8, 2, 1, 2))},
    "axis": {"color": "0.6", "linewidth": 1.1, "linestyle": (0, (10, 2, 2, 2))},
    "interface": {"color": "#00a6b8", "linewidth": 0.9, "linestyle": (0, (4, 1.5))},
}
"""They differ in print too."""
MIRRORS = {Kind.ODD: "odd mirror", Kind.EVEN: "even mirror"}


@frozen
class Outline:
    x: Floats
    y: Floats
    inside: Mask
    """At the nodes (y, x)."""
    segments: Floats
    """(segments, 2 ends, 2 coordinates). A slit is traced along both its faces."""


def traced(domain: Domain, window: Window, plane: Plane) -> Outline:
    """The domain's own outline in a plane of the window, whatever the grid."""
    axes = list(plane.axes)
    lengths = np.ptp(window.bounds, axis=1)[axes]
    nodes = np.maximum(_FEWEST_NODES, np.rint(NODES[window.dim] * lengths / lengths.max()))
    fine, patch = window.grid(plane, [round(n) for n in (nodes - 1) / window.shares[axes]])
    sample = domain.sample(fine, patch)
    x, y = (fine.coordinates(axis, patch[axis]) for axis in axes)
    inside = sample.inside.reshape(len(y), len(x))
    distances = [
        _cut_fractions(sample, 2 * axis + side, inside) for axis in axes for side in (0, 1)
    ]
    return Outline(x, y, inside, chords(x, y, distances))


def around_nodes(x: Floats, y: Floats, inside: Mask) -> Outline:
    """The outline through the outside nodes beside `inside`, whose far edges are false."""
    if inside[0].any() or inside[:, 0].any():  # A free wall has unknowns on it.
        x, y = (np.r_[2 * nodes[0] - nodes[1], nodes] for nodes in (x, y))
        inside = np.pad(inside, (1, 0))
    neighbours = (np.roll(inside, step, axis) for axis in (1, 0) for step in (1, -1))
    distances = [np.where(inside & ~beyond, 1.0, np.nan) for beyond in neighbours]
    return Outline(x, y, inside, chords(x, y, distances))


def _cut_fractions(sample: Sample, direction: int, inside: Mask) -> Floats:
    fractions = np.full(inside.size, np.nan)
    fractions[sample.cuts[direction].nodes] = sample.cuts[direction].fractions
    return fractions.reshape(inside.shape)


def chords(x: Floats, y: Floats, distances: list[Floats]) -> Floats:
    """`distances` holds each node's distance to the boundary, in spacings, along −x, +x, −y and +y.

    A walk around a cell enters and leaves the domain by turns. Each stretch inside is closed
    by a chord, so a wall thinner than the cell keeps both its faces.
    """
    left, right, down, up = distances
    walk = (
        (right[:-1, :-1], left[:-1, 1:]),
        (up[:-1, 1:], down[1:, 1:]),
        (left[1:, 1:], right[1:, :-1]),
        (down[1:, :-1], up[:-1, :-1]),
    )
    cells = np.nonzero(np.logical_or.reduce([np.isfinite(end) for side in walk for end in side]))
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    crossings = []  # Even ones leave the domain, and odd ones enter it.
    for start, stop, (leave, enter) in zip(corners, corners[1:], walk, strict=False):
        crossings.append(start + np.outer(leave[cells], stop - start))
        crossings.append(stop + np.outer(enter[cells], start - stop))
    points = np.stack(crossings, axis=1) + np.column_stack(cells[::-1])[:, None]
    met = np.isfinite(points[..., 0])
    cell, entry = np.nonzero(met & (np.arange(8) % 2 == 1))
    later = (entry[:, None] + np.arange(1, 8, 2)) % 8
    leaving = later[np.arange(len(cell)), met[cell[:, None], later].argmax(axis=1)]
    ends = np.stack([points[cell, entry], points[cell, leaving]], axis=1)
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    segments: Floats = ends * (x[1] - x[0], y[1] - y[0]) + (x[0], y[0])
    return segments


def style_names(problem: Problem, ends: Floats) -> np.ndarray:
    """For (dim, stretches, ends) points of the boundary. A stretch is free if all its ends are.

    Ends on a periodic face or on the axis are ignored, since a chord cuts each corner there.
    """
    domain, walls = problem.domain, problem.walls
    names = np.full(ends.shape[1], "Dirichlet", dtype=object)
    is_joined, is_on_axis = np.zeros((2, *ends.shape[1:]), dtype=np.bool_)
    for axis, position, kind in walls.faces(domain):
        outward = 1 if position == domain.bounds[axis][1] else -1
        is_on_face = is_on_axis if kind == Kind.AXIS else is_joined
        is_on_face |= (ends[axis] - position) * outward >= -rounding_distance(domain)
    is_no_wall = is_joined | is_on_axis
    if walls.are_mixed and {"domain", "neumann"} & set(lost_parts(problem)):
        names[:] = "Dirichlet or free"
    else:
        kinds = walls.wall_kinds(domain, list(ends.reshape(len(ends), -1))).reshape(ends.shape[1:])
        is_free = ((kinds == Kind.FREE) | is_no_wall).all(axis=1)
        names[is_free] = "Neumann" if walls.robin is None else "Robin"
    names[is_no_wall.all(axis=1)] = "periodic"
    names[is_on_axis.all(axis=1)] = "axis"
    return names
