"""The boundary of the part of a box where a condition holds.

Each comparison's curves are traced by themselves. The edges of their arrangement with the box are
classified by the condition on either side, and the result is checked against the condition.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Integers, Mask
from parshift.errors import InputError
from parshift.geometry.boundary import Boundary
from parshift.geometry.domain import Bounds
from parshift.geometry.inequalities.conditions import Condition, level_of
from parshift.geometry.inequalities.factoring import factors, switches
from parshift.geometry.inequalities.tracing import verification
from parshift.geometry.inequalities.tracing.arrangement import Edges, arrangement
from parshift.geometry.inequalities.tracing.contour import contour
from parshift.geometry.inequalities.tracing.curves import Curves
from parshift.geometry.inequalities.tracing.fitting import AGREEMENT, merged
from parshift.geometry.inequalities.tracing.region import Frame, Region, untraceable
from parshift.geometry.inequalities.tracing.seeding import box_grid
from parshift.geometry.polygons.segments import Points

_SNAPPINGS = (AGREEMENT, 8 * AGREEMENT, 64 * AGREEMENT)
"""In tolerances: curves this near each other meet. A wider one is tried only if the boundary does
not close, as where three curves nearly meet at one point. It closes gaps of that width."""
_VOTES = np.array([-0.37, -0.19, 0.03, 0.21, 0.41])
"""The parameters at which an edge is classified. A majority ignores a lone exceptional point."""
_MOST_HINTS = 200
"""Misplaced points about which more curves are sought. One is enough for a whole wall."""
_MOST_CURVES = 20_000
"""More are refused, which bounds the time and memory of their arrangement."""


def traced_boundary(condition: Condition, bounds: Bounds) -> Boundary:
    """Raises InputError if the set is empty, and ConvergenceError if it can't be traced."""
    frame = Frame(bounds)
    # Parallel tangents and missing roots give infinities and NaN, which fail every later test.
    with np.errstate(all="ignore"):
        cuts, probes = (
            verification.grid_cuts(condition, frame),
            verification.probes(condition, frame),
        )
        hints = np.empty(0, dtype=complex)
        for is_retry in (False, True):
            regions, contours = _contours(condition, frame, hints)
            pieces = _pieces(condition, regions, contours)
            gaps = verification.open_ends(pieces)
            missed = verification.missed_cuts(frame, pieces, cuts)
            missed = np.r_[missed, verification.false_walls(condition, frame, pieces)]
            # Winding numbers mean nothing until the curves close.
            checked = probes[:0] if len(gaps) else probes
            misplaced = verification.misplaced_points(condition, frame, pieces, checked)
            some = misplaced[:: 1 + len(misplaced) // _MOST_HINTS]
            if is_retry or not len(hints := np.r_[gaps, missed, some]):
                break
        if len(gaps):
            raise untraceable(gaps[0], "its curves don't close; it is too fine or too rough there")
        if len(misplaced):
            raise untraceable(misplaced[0], "a part or a hole there is too fine or too rough")
        if len(missed := verification.without_lone_points(frame, missed)):
            raise untraceable(
                missed[0],
                "a wall or a part there is too thin; write each of its sides as a comparison in "
                "the text of an inequality, or give a Polygon with slits",
            )
        if not len(pieces):
            raise InputError("the domain is empty: the condition holds nowhere in the box")
        distance, wrong = verification.displacement(condition, frame, pieces)
        if len(wrong):
            raise untraceable(wrong[0], "it has detail there that is too fine to follow")
        boundary = pieces.as_boundary()
        tips = verification.unresolved_tips(frame, Curves.joined(contours), boundary)
        tips += verification.flat_tips(condition, frame, pieces, boundary)
    # The mean of a sample may be low, so it is doubled.
    return replace(boundary, uncertainty=2 * distance + tips)


def _contours(
    condition: Condition, frame: Frame, hints: Points
) -> tuple[list[Region], list[Curves]]:
    """The box, and every curve that may bound the set. An earlier attempt missed the `hints`."""
    levels = condition.levels
    if condition.trees:
        trees = [factor for tree in condition.trees for factor in factors(tree)]
        trees += [each for tree in condition.trees for each in switches(tree) if len(hints)]
        levels = tuple(map(level_of, dict.fromkeys(trees)))
    # The sides of the box are straight, so their region is never consulted.
    regions, parts = [Region(lambda axes: axes[0] * np.nan, 1.0, frame)], [frame.sides]
    x, y = box_grid(frame)
    for level in levels:
        values = level([x[:, None], y[:, :, None]])
        # Where a level is zero or undefined over an area, its two signs have different boundaries.
        both = condition.trees and (len(hints) or not (np.abs(values) > 0).all())
        for sign in (1.0, -1.0) if both else (1.0,):
            regions.append(Region(level, sign, frame))
            parts.append(contour(regions[-1], sign * values, hints))
            if sum(map(len, parts)) > _MOST_CURVES:
                raise untraceable(parts[-1].ends[0, 0], "it has too much detail, or is too rough")
    return regions, parts


def _pieces(condition: Condition, regions: Sequence[Region], parts: Sequence[Curves]) -> Curves:
    """The parts of the contours that bound the domain, with the domain on their left."""
    frame = regions[0].frame
    curves, sources = Curves.joined(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    curves = replace(curves, tolerances=np.maximum(curves.tolerances, frame.tolerance))
    for snapping in _SNAPPINGS:
        edges = arrangement(curves, sources, snapping)
        pieces = _oriented(regions, edges, *_sides(condition, frame, edges, snapping))
        if not len(verification.open_ends(pieces)):
            break
    return _aligned(frame, pieces)


def _sides(condition: Condition, frame: Frame, edges: Edges, snapping: float) -> tuple[Mask, Mask]:
    """Whether each edge bounds the domain on its left, and whether on its right."""
    radii = snapping * edges.curves.tolerances
    # A probe must pass the curves that were merged into the edge, and reach no other.
    distances = radii * np.where(edges.is_shared, 2, 1 / 4)
    points, normals = edges.curves.at(_VOTES), 1j * edges.curves.tangents(_VOTES)
    left, right = (
        verification.holds(condition, frame, points + side * distances[:, None] * normals).mean(1)
        > 0.5
        for side in (1, -1)
    )
    at = left & right
    is_open = verification.interior_points(condition, frame, edges.curves[at], radii[at], _VOTES)
    left[at] = right[at] = is_open.mean(axis=1) < 0.5
    return left, right


def _oriented(regions: Sequence[Region], edges: Edges, left: Mask, right: Mask) -> Curves:
    """The edges that bound the domain, merged again where the curve that split them is gone."""
    vertices, counts = np.unique(edges.curves.ends[left | right], return_counts=True)
    kinds: Integers = np.where(left | right, 4 * edges.sources + 2 * left + right, -1)
    parts = [Curves.empty()]
    for kind in np.unique(kinds[kinds >= 0]):
        curves = merged(regions[kind // 4], edges.curves[kinds == kind], vertices[counts != 2])
        parts += [part for bit, part in ((2, curves), (1, curves.reversed())) if kind & bit]
    return Curves.joined(parts)


def _aligned(frame: Frame, pieces: Curves) -> Curves:
    """With coordinates that differ only by rounding made equal, to those of the box or 0 if near.

    A side along an axis is then exactly so, and leaves no sliver beside a grid line.
    """
    axes = []
    for values, faces in zip((pieces.ends.real, pieces.ends.imag), frame.bounds, strict=True):
        values = np.r_[faces, 0.0, np.clip(values.ravel(), *faces)]
        order = np.argsort(values)
        is_first = np.diff(values[order], prepend=-np.inf) > frame.tolerance
        leaders = np.minimum.reduceat(order, np.flatnonzero(is_first))
        aligned = values[leaders][np.cumsum(is_first) - 1][np.argsort(order)]
        axes.append(np.where(np.abs(aligned - values) <= 2 * frame.tolerance, aligned, values)[3:])
    return pieces.pinned((axes[0] + 1j * axes[1]).reshape(-1, 2))
