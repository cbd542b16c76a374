"""Functions between the nodes of a grid, from a Taylor polynomial at each node.

A point blends the polynomials of its cell's corners with multilinear weights. That is continuous,
takes the nodes' values, and reproduces quadratics. Away from walls a polynomial is quadratic, from
central differences. Near one it is a cubic, fitted by least squares to the nodes on the same side
and to the points of the wall at which the function vanishes. Positions are in grid units.
"""

import itertools
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.evaluation.node_graph import NodeGraph, SightTest

REACH = 3
"""A node's polynomial depends on the nodes up to this far away along each axis."""
_FIT_DEGREE = 3
_WALL_WEIGHT = 0.05
"""Of a point at which a fixed wall cuts an edge, against a node's 1. The scheme puts its own zero
O(h²) off the wall, so these points should decide the slope only in a part with too few nodes."""
_RIDGE = 1e-10, 1e-7, 1e-5
"""By degree from 1. Where too few nodes are in reach, it picks the least curved polynomial."""
_NODES_AT_ONCE, _POINTS_AT_ONCE = 1 << 12, 1 << 13
"""Time and memory only."""


@cache
def _monomials(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Each as the axes of its factors, by ascending degree from 1."""
    axes = range(dim)
    return [m for k in range(degree) for m in itertools.combinations_with_replacement(axes, k + 1)]


def _powers(offsets: Floats | Integers, degree: int) -> Floats:
    """(monomials, ...), from (dim, ...) offsets."""
    return np.array(
        [offsets[list(m)].prod(axis=0) for m in _monomials(len(offsets), degree)], float
    )


def interpolate(
    graph: NodeGraph,
    values: Floats,
    places: Floats,
    inner: Floats,
    sees: SightTest | None,
    gradient: bool,
) -> Floats:
    """(components, n), at (dim, n) places, from the flat values at the graph's nodes.

    `inner` has the same places, but those on a wall are moved just inside, to choose their side.
    """
    cells = inner.astype(np.intp)
    first, local = graph.strides @ cells, inner - cells
    out = np.zeros((len(places) if gradient else 1, places.shape[1]))

    plain = np.flatnonzero(graph.is_plain_cell[first])
    needed = (first[plain] + step for step in graph.corner_steps)
    table, rows = _polynomials(graph, values, needed, 2)
    for at in np.array_split(plain, 1 + len(plain) // _POINTS_AT_ONCE):
        x, terms = local.take(at, 1), table.take(rows[first[at] + graph.corner_steps[:, None]], 0)
        offsets = x[:, None] - graph.corners[..., None]
        out[:, at] = _blend(terms, offsets, graph.corner_weights(x), gradient)

    others = np.flatnonzero(~graph.is_plain_cell[first])
    nodes, weights = graph.visible_corners(first[others], local[:, others], sees)
    table, rows = _polynomials(graph, values, [nodes[weights > 0]], _FIT_DEGREE)
    for at in np.array_split(np.arange(len(others)), 1 + len(others) // _POINTS_AT_ONCE):
        offsets = places[:, None, others[at]] - graph.indices(nodes[:, at])
        out[:, others[at]] = _blend(table[rows[nodes[:, at]]], offsets, weights[:, at], gradient)
    return out


def multilinear(graph: NodeGraph, values: Floats, places: Floats, gradient: bool) -> Floats:
    """As `interpolate`, but from the corners' values alone, so a kink at the nodes does no harm."""
    cells = places.astype(np.intp)
    corners, local = values[graph.strides @ cells + graph.corner_steps[:, None]], places - cells

    def at(points: Floats) -> Floats:
        return np.asarray((graph.corner_weights(points) * corners).sum(axis=0))

    steps = np.eye(graph.dim)[..., None]
    return np.array([at(local + step) - at(local) for step in steps] if gradient else [at(local)])


def _blend(terms: Floats, offsets: Floats, weights: Floats, gradient: bool) -> Floats:
    """From terms (corners, n, monomials), offsets (dim, corners, n) and weights (corners, n)."""
    dim = len(offsets)
    sums = np.zeros((dim if gradient else 1, weights.shape[1]))
    powers: dict[tuple[int, ...], Any] = {(): weights}
    for axes, term in zip([(), *_monomials(dim, _FIT_DEGREE)], terms.T, strict=False):
        if axes:
            powers[axes] = powers[axes[:-1]] * offsets[axes[-1]]
        if not gradient:
            sums[0] += np.einsum("ji,ij->j", term, powers[axes])
        for place, axis in enumerate(axes if gradient else ()):
            sums[axis] += np.einsum("ji,ij->j", term, powers[axes[:place] + axes[place + 1 :]])
    return sums


def _polynomials(
    graph: NodeGraph, values: Floats, needed: Iterable[Integers], degree: int
) -> tuple[Floats, Integers]:
    """A table of coefficients, and each node's row in it. Those not needed get a row of zeros."""
    rows = np.zeros(len(values), dtype=np.intp)
    for some in needed:
        rows[some] = 1
    nodes = np.flatnonzero(rows)
    rows[nodes] = np.arange(len(nodes)) + 1
    whole = np.zeros((1 + len(nodes), 1 + len(_monomials(graph.dim, degree))))
    table = whole[1:]

    def pair(step: int, sign: int = 1) -> Floats:
        return np.asarray(values[nodes + step] + sign * values[nodes - step])

    table[:, 0] = own = values[nodes]
    for column, axes in enumerate(_monomials(graph.dim, 2), 1):
        one, other = graph.strides[axes[0]], graph.strides[axes[-1]]
        if len(axes) == 1:
            table[:, column] = pair(one, -1) / 2
        elif axes[0] == axes[1]:
            table[:, column] = pair(one) / 2 - own
        else:
            table[:, column] = (pair(one + other) - pair(one - other)) / 4
    near_walls = np.flatnonzero(~graph.is_plain[nodes])
    for start in range(0, len(near_walls), _NODES_AT_ONCE):
        at = near_walls[start : start + _NODES_AT_ONCE]
        table[at, 1:] = _fit(graph, values, nodes[at])
    return whole, rows


def _fit(graph: NodeGraph, values: Floats, nodes: Integers) -> Floats:
    """(nodes, monomials), by the normal equations. The fit passes through the node's value.

    Where a wall runs between the nodes, the scheme's error varies from node to node, and equal
    weights average that out. Where it runs through them, the nearest nodes count most.
    """
    offsets, is_reached = graph.neighbourhoods(nodes, REACH)
    around = nodes[:, None] + graph.strides @ offsets
    beside = np.flatnonzero(np.abs(offsets).max(axis=0) <= 1)
    is_rough = graph.is_cut_short[around[:, beside]].any(axis=1)

    powers = _powers(offsets, _FIT_DEGREE)
    weights = is_reached * np.where(is_rough[:, None], 1, _decay(offsets))
    products = (powers[:, None] * powers).reshape(len(powers) ** 2, -1)
    matrices = (weights @ products.T).reshape(-1, len(powers), len(powers))
    loads = (weights * (values[around] - values[nodes, None])) @ powers.T

    fractions = graph.fixed_fractions[:, around[:, beside]].transpose(1, 2, 0)
    row, place, direction = at = np.nonzero((fractions > 0) & is_reached[:, beside, None])
    zeros = offsets[:, beside[place]] + graph.directions[:, direction] * fractions[at]
    roots = np.sqrt(np.where(is_rough[row], _WALL_WEIGHT, _decay(zeros)))
    # Each node's wall points fill the first rows of a table of its own.
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    walls = np.zeros((len(nodes), slot.max(initial=0) + 1, 1 + len(powers)))
    walls[row, slot] = (roots * np.vstack([_powers(zeros, _FIT_DEGREE), -values[nodes[row]]])).T
    sums = walls[..., :-1].swapaxes(1, 2) @ walls

    ridge = np.diag([_RIDGE[len(axes) - 1] for axes in _monomials(graph.dim, _FIT_DEGREE)])
    solutions = np.linalg.solve(
        matrices + sums[..., :-1] + ridge, loads[..., None] + sums[..., -1:]
    )
    return np.asarray(solutions[..., 0])


def _decay(offsets: Floats | Integers) -> Floats:
    """A weight that falls as the square of a cubic's error grows."""
    return np.asarray((4 / (1 + np.square(offsets).sum(axis=0))) ** 4)
