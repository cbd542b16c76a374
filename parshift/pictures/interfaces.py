"""Where a coefficient that is an expression jumps or has a kink, on a line or in a plane.

The functions whose zeros may be interfaces are those that the splines follow. Their changes of sign
between the nodes of a fine grid are bisected, and kept where some coefficient does break.
"""

from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.expressions import Expression
from parshift.expressions.tree import Tree, evaluate, with_products
from parshift.geometry.boundary import bisect
from parshift.pictures.outline import Outline, chords
from parshift.pictures.window import Plane, Window
from parshift.problem.poles import interface_levels
from parshift.problem.problem import Problem
from parshift.problem.walls.interfaces import has_break

_STEP, _BISECTIONS = 2.0**-8, 16
"""Of an edge of the grid, between the samples that show a break. Bisection comes much nearer."""
_LINE_CELLS = 4096


def interface_segments(problem: Problem, window: Window, plane: Plane, outline: Outline) -> Floats:
    """(segments, 2 ends, 2 coordinates), within the outline and on its grid."""
    nodes = window.points(plane, [outline.x, outline.y[:, None]])
    found = [np.empty((0, 2, 2))]
    for is_low, ahead in _crossings(problem, nodes, outline.inside):
        distances = []  # As for a boundary: from the nodes on one side, along −x, +x, −y and +y.
        for axis in (1, 0):
            behind = 1 - np.roll(ahead[axis], 1, axis)
            distances += [np.where(is_low, each, np.nan) for each in (behind, ahead[axis])]
        found.append(chords(outline.x, outline.y, distances))
    return np.concatenate(found)


def interface_points(problem: Problem, window: Window, nodes: Floats, inside: Mask) -> Floats:
    """On a line, where these of some nodes are inside."""
    x = np.linspace(window.bounds[0, 0], window.bounds[0, 1], _LINE_CELLS + 1)
    is_inside = np.interp(x, nodes, inside) > 0
    is_inside[[0, -1]] = False  # A comparison may change at the very end.
    found = [x + ahead * (x[1] - x[0]) for _, (ahead,) in _crossings(problem, [x], is_inside)]
    points = np.sort(np.concatenate([np.empty(0), *found]))
    return points[np.diff(points, prepend=-np.inf) > _STEP * (x[1] - x[0])]


def _crossings(
    problem: Problem, nodes: list[Floats], inside: Mask
) -> Iterator[tuple[Mask, list[Floats]]]:
    """For each level: where it is negative, and for each axis of the array the share of the way
    from each node to the next at which an interface lies, or NaN."""
    expressions = [each for each in problem.coefficients if isinstance(each, Expression)]
    levels = (x for each in expressions for x in interface_levels(each.tree, problem.domain.bounds))
    spread = [np.broadcast_to(x, inside.shape) for x in nodes]
    for level in map(with_products, dict.fromkeys(levels)):
        is_low = np.broadcast_to(evaluate(level, nodes) < 0, inside.shape)
        shares = [np.full(inside.shape, np.nan) for _ in inside.shape]
        for axis, ahead in enumerate(shares):
            first = np.nonzero(np.diff(is_low, axis=axis))
            second = tuple(index + (k == axis) for k, index in enumerate(first))
            if len(first[0]):
                start, stop = (np.array([x[at] for x in spread]) for at in (first, second))
                found = _breaks_between(expressions, level, start, stop)
                ahead[first] = np.where(inside[first] & inside[second], found, np.nan)
        yield is_low, shares


def _breaks_between(
    expressions: list[Expression], level: Tree, start: Floats, stop: Floats
) -> Floats:
    """Shares of the way between (dim, n) points at which the level differs in sign, or NaN."""

    def is_low(shares: Floats) -> Mask:
        return evaluate(level, list(start + shares * (stop - start))) < 0

    zeros = np.zeros(start.shape[1])
    starts_low = is_low(zeros)
    shares = bisect(lambda at: is_low(at) == starts_low, zeros, zeros + 1, _BISECTIONS)
    is_break = has_break(expressions, start + shares * (stop - start), _STEP * (stop - start))
    return np.where(is_break, shares, np.nan)
