"""The interfaces across which a coefficient jumps or has a kink, as pieces of the boundary.

An interface is listed like a slit, once from each side. So every material gets splines and
quadrature points of its own, and `splines/form.py` joins them again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.errors import ConvergenceError, InputError
from parshift.expressions import Expression
from parshift.expressions.tree import Tree
from parshift.geometry.arcs import Enclosure, projections
from parshift.geometry.boundary import VOTERS, Boundary
from parshift.geometry.conditions import all_nonzero, factors, level_of
from parshift.geometry.domain import Domain
from parshift.geometry.edge_search import condition_intervals
from parshift.geometry.graphs import as_points
from parshift.geometry.grids import longest_side
from parshift.problem.poles import interface_levels
from parshift.problem.walls.conditions import Function, Kind, rounding_distance
from parshift.problem.walls.shape import Cutter, Shape, TypedBoundary, TypedIntervals

_MARGIN = 0.01 * 2**0.5
"""Of the box, by which it is widened for tracing, so that its sides are clear of the domain."""
_STEP = 1e-4
"""Of the domain's size, between the samples that show whether a coefficient is smooth."""
_FINER = 1e-3
"""A second test takes this share of that step, since the first may step over a thin layer."""


def with_interfaces(shape: Shape, domain: Domain, coefficients: Sequence[Function]) -> Shape:
    """Interfaces that can't be traced are left out. The error indicator then meets the jumps."""
    expressions = [each for each in coefficients if isinstance(each, Expression)]
    trees = list(
        dict.fromkeys(
            tree for each in expressions for tree in interface_levels(each.tree, domain.bounds)
        )
    )
    try:
        if not trees:
            return shape
        if isinstance(shape, TypedBoundary):
            return _in_the_plane(shape, domain, trees, expressions)
        return _on_a_line(shape, domain, trees)
    except (ConvergenceError, InputError):
        return shape


def _on_a_line(shape: TypedIntervals, domain: Domain, trees: list[Tree]) -> TypedIntervals:
    cuts = np.unique(
        np.concatenate([condition_intervals(all_nonzero([t]), domain.bounds) for t in trees])
    )
    distance, ends = rounding_distance(domain), shape.ends.ravel()
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > distance]
    is_inside = np.searchsorted(ends, cuts) % 2 == 1
    cuts = cuts[is_inside & (np.abs(cuts[:, None] - ends).min(axis=1) > distance)]
    ends, kinds = (
        np.r_[ends, cuts, cuts],
        np.r_[shape.kinds, np.full(2 * len(cuts), Kind.INTERFACE)],
    )
    order = np.argsort(ends, kind="stable")
    return TypedIntervals(ends[order].reshape(-1, 2), kinds[order])


def _in_the_plane(
    shape: TypedBoundary, domain: Domain, trees: list[Tree], expressions: list[Expression]
) -> TypedBoundary:
    from parshift.geometry.tracing.evaluation import traced_boundary

    distance = rounding_distance(domain)
    box = tuple(
        (low - _MARGIN * (high - low), high + _MARGIN * (high - low)) for low, high in domain.bounds
    )
    curves = traced_boundary(all_nonzero(trees), box)
    # Of the two sides of each curve, the one that runs from its lower end to its upper is kept.
    curves = curves[~curves.runs_backwards]

    cutter = Cutter(shape, distance)
    levels = [
        level_of(factor) for tree in trees for factor in dict.fromkeys([tree, *factors(tree)])
    ]
    cuts = np.concatenate(
        [f(level) for level in levels for f in (cutter.sign_changes, cutter.touches)]
    )
    cuts = _first_of_each_place(cuts, np.array(cutter.points(cuts)), distance)
    curves = _cut_at(curves, cutter.cut(cuts).ends[:, 0], distance)

    points = curves.at(np.arange(len(curves)), np.tile(VOTERS, (len(curves), 1))).reshape(2, -1)
    is_clear = np.ones(points.shape[1], dtype=bool)
    is_clear[projections(shape, points, distance)[0]] = False
    is_inside = (is_clear & Enclosure(shape)(points)).reshape(-1, len(VOTERS)).mean(axis=1) > 0.5
    curves = curves[is_inside]
    curves = curves[_are_breaks(curves, expressions, _STEP * longest_side(domain))]
    if not len(curves):
        return shape
    # Only the cuts at which an interface is left to end are made.
    cuts = cuts[np.isin(as_points(np.transpose(cutter.points(cuts))), curves.vertices)]
    kinds = shape.kinds[cutter.stretches(cuts)[0].real.astype(np.int64)]
    whole = Boundary.joined([cutter.cut(cuts), curves, curves.reversed()])
    return TypedBoundary.of(whole, np.r_[kinds, np.full(2 * len(curves), Kind.INTERFACE)])


def _first_of_each_place(cuts: np.ndarray, points: Floats, distance: float) -> np.ndarray:
    """A level and its factors find the same cut, each with its own rounding."""
    order = np.argsort(cuts)
    is_apart = np.hypot(*np.diff(points[:, order], prepend=np.inf)) > distance
    return np.asarray(cuts[order][is_apart | (np.diff(cuts[order].real, prepend=-1) != 0)])


def _cut_at(curves: Boundary, vertices: Floats, distance: float) -> Boundary:
    """Cut where (n, 2) vertices lie on the curves, so that the parts end at those very points."""
    vertex, piece, t = projections(curves, vertices.T, distance)
    is_inner = (
        np.abs(curves.ends[piece] - vertices[vertex, None]).sum(axis=2).min(axis=1) > 2 * distance
    )
    parts = Cutter(curves, distance).cut((piece + 1j * t)[is_inner])
    ends = parts.ends.reshape(-1, 2).copy()
    moved, near = 0.0, vertices[np.unique(vertex)]
    if len(near):
        gaps = np.abs(ends[:, None] - near).sum(axis=2)
        at = np.flatnonzero(gaps.min(axis=1) <= 2 * distance)
        ends[at], moved = near[gaps[at].argmin(axis=1)], float(gaps[at].min(axis=1).max(initial=0))
    return replace(
        parts.with_ends(ends.reshape(-1, 2, 2)), uncertainty=max(parts.uncertainty, moved)
    )


def _are_breaks(curves: Boundary, expressions: list[Expression], step: float) -> Mask:
    pieces, t = np.arange(len(curves)), np.tile(VOTERS, (len(curves), 1))
    dx, dy = curves.at(pieces, t, 1)
    lengths = np.minimum(step, curves.piece_measures[1] / 100)[:, None]
    steps = np.array([dy, -dx]) / np.hypot(dx, dy) * lengths
    points = curves.at(pieces, t)
    found = [has_break(expressions, points, share * steps) for share in (1, _FINER)]
    return np.asarray(np.any(found, axis=(0, 2)))


def has_break(expressions: Sequence[Expression], points: Floats, steps: Floats) -> Mask:
    """Whether a fifth difference of any of them is more than rounding, about (dim, ...) points."""
    around = points[..., None] + steps[..., None] * (np.arange(6) - 2.5)
    is_smooth = np.ones(points.shape[1:], dtype=bool)
    for expression in expressions:
        values = np.broadcast_to(expression(*around), around.shape[1:])
        with np.errstate(invalid="ignore"):
            is_smooth &= np.abs(np.diff(values, 5)[..., 0]) <= 1e-13 * np.abs(values).max(axis=-1)
    return ~is_smooth
