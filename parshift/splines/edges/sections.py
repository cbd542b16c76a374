"""The cross-section of a solid at each segment, and the power r^ν with which a mode behaves there.

The levels that vanish along a segment divide a small circle about it into arcs. Each arc is
outside or holds one material, and a run of them from wall to wall, or all round, is a corner of a
plane problem. An edge has the exponent of that corner (Dauge, Elliptic Boundary Value Problems on
Corner Domains, 1988).
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import bisect
from parshift.geometry.graphs import least_of_each
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.splines.edges.levels import Levels
from parshift.splines.edges.tracing import Segments, projected
from parshift.splines.mesh import row_keys
from parshift.splines.wedges import isotropic_angles, least_exponents

_DIRECTIONS = 0.1234 + np.linspace(0, 2 * np.pi, 13)
"""Angles on a circle. A level's changes of sign are looked for between them."""
_SECANT_STEPS = 4
_SAME_ANGLE = 2e-3
_SAME_DIFFUSION = 0.02
"""A smooth coefficient varies by less, relatively, on a circle."""


class Sections(NamedTuple):
    """One entry for each corner. A segment may have none, or several."""

    segment: Integers
    angles: Floats
    exponents: Floats
    is_material: Mask
    """Whether different diffusions meet there."""
    openings: Floats
    """The angles in the coordinates that make the diffusion a scalar."""
    kinds: Integers
    """(2, n): of its first and its last side. `INTERFACE` if it has no wall."""
    sides: Floats
    """(3, 2, n): a point on each."""


class _Circles:
    def __init__(self, levels: Levels, segments: Segments) -> None:
        self.centres = projected(levels, segments.levels, segments.ends.mean(axis=0))[0]
        tangents = (segments.ends[1] - segments.ends[0]) / segments.lengths
        across = np.cross(tangents, np.eye(3)[:, np.abs(tangents).argmin(axis=0)], axis=0)
        across *= levels.resolution / np.linalg.norm(across, axis=0)
        self._axes = across, np.cross(tangents, across, axis=0)

    def at(self, segment: Integers, angles: Floats) -> Floats:
        first, second = (each[:, segment] for each in self._axes)
        points = self.centres[:, segment] + first * np.cos(angles) + second * np.sin(angles)
        return np.asarray(points)

    def across(self, segment: Integers, tensors: Floats) -> Floats:
        """(2, 2, n): the parts of (3, 3, n) tensors that act within the circles' planes."""
        axes = np.array(self._axes)[..., segment]
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return np.asarray(np.einsum("ain,ijn,bjn->abn", axes, tensors, axes))


def find_sections(levels: Levels, segments: Segments, problem: Problem) -> Sections:
    circles = _Circles(levels, segments)
    segment, angle, is_merged = _rays(levels, segments, circles)
    # Arc k runs from ray k to the next of its circle.
    arcs = np.arange(len(segment))
    first = np.searchsorted(segment, segment)
    following = np.where(np.append(segment[1:], -1) == segment, arcs + 1, first)
    widths = (angle[following] - angle) % (2 * np.pi)
    on_rays, within = circles.at(segment, angle), circles.at(segment, angle + widths / 2)
    inside = levels.holds(within)
    is_behind = np.zeros(len(arcs), dtype=bool)
    is_behind[following] = inside
    is_wall = inside != is_behind
    if (both := inside & is_behind).any():
        is_wall[both] = levels.solid.is_slit(on_rays[:, both])
    if problem.walls.are_mixed and len(at := np.flatnonzero((inside != is_behind) & is_merged)):
        # A condition such as |z| < 1e-7 has levels just beside the wall on which it is asked.
        def is_before(angles: Floats) -> Mask:
            return np.asarray(levels.holds(circles.at(segment[at], angles)) == is_behind[at])

        bounds = angle[at] - _SAME_ANGLE, angle[at] + 3 * _SAME_ANGLE
        on_rays[:, at] = circles.at(segment[at], bisect(is_before, *bounds, steps=12))
    kinds = np.full(len(arcs), Kind.INTERFACE)
    kinds[is_wall] = _wall_kinds(levels, problem, on_rays[:, is_wall])
    diffusions = np.ones(len(arcs))
    if problem.diffusion is not None:
        values = problem.values_at(within[:, inside])[2]
        diffusions[inside] = np.where(values > 0, values, 1.0)
    openings = widths.copy()
    if problem.is_anisotropic:
        tensors = circles.across(segment[inside], problem.tensors_at(within[:, inside]))
        openings[inside] = isotropic_angles(tensors, np.array([angle, angle + widths])[:, inside])[
            0
        ]
        determinants = tensors[0, 0] * tensors[1, 1] - tensors[0, 1] ** 2
        diffusions[inside] = np.sqrt(np.where(determinants > 0, determinants, 1.0))

    is_ring = (arcs == first) & ~np.isin(segment, segment[is_wall])
    starts = np.flatnonzero(inside & (is_wall | is_ring))
    chain, goes_on = [starts], [np.ones(len(starts), dtype=bool)]
    while goes_on[-1].any():
        ahead = following[chain[-1]]
        goes_on.append(~is_wall[ahead] & (ahead != starts))
        chain.append(np.where(goes_on[-1], ahead, chain[-1]))
    members, is_ring = np.array(chain), is_ring[starts]
    angles, ends = openings[members] * goes_on, kinds[np.array([starts, following[members[-1]]])]
    contrasts = np.log(diffusions[members] / diffusions[starts])
    is_material = (np.abs(contrasts) > _SAME_DIFFUSION).any(axis=0)
    is_fixed, total = vanishes(ends), angles.sum(axis=0)
    exponents = np.where(is_ring, 1, np.pi / total / (1 + (is_fixed[0] != is_fixed[1])))
    if len(at := np.flatnonzero(is_material)):
        # Most segments repeat another's section.
        rows = np.vstack([1e4 * angles, 1e4 * contrasts, is_fixed, is_ring])[:, at]
        _, one, copies = np.unique(row_keys(np.rint(rows.T).astype(np.int64)), True, True)
        parts = angles, np.exp(contrasts), is_fixed, is_ring
        exponents[at] = least_exponents(*(each[..., at[one]] for each in parts))[copies]
    kept, sizes = (ends != Kind.SEAM).all(axis=0), (widths[members] * goes_on).sum(axis=0)
    sides = on_rays[:, [starts, following[members[-1]]]]
    found = Sections(segment[starts], sizes, exponents, is_material, total, ends, sides)
    return Sections._make(each[..., kept] for each in found)


def _rays(levels: Levels, segments: Segments, circles: _Circles) -> tuple[Integers, Floats, Mask]:
    """Each segment and angle at which some level crosses a circle, and whether several do."""
    count = segments.levels.shape[1]
    is_near = np.abs(levels.every(circles.centres)) < 2 * levels.resolution * levels.slopes[:, None]
    level, segment = np.nonzero(is_near)
    row, column = np.nonzero(segments.levels >= levels.count)
    level, segment = np.r_[level, segments.levels[row, column]], np.r_[segment, column]
    values = levels.each(level, circles.at(segment[:, None], _DIRECTIONS))
    changes = np.diff(values < 0, axis=1)
    # Drop a segment if a level crosses its circle without vanishing all along it.
    at_ends = levels.each(level, np.moveaxis(segments.ends, 0, 2)[:, segment])
    is_off = np.abs(at_ends).max(axis=1) > np.ptp(values, axis=1)
    changes[np.isin(segment, segment[is_off & changes.any(axis=1)])] = False
    row, place = np.nonzero(changes)
    level, segment = level[row], segment[row]

    # Where three levels share a curve, each pair of them has traced it. One pair is kept.
    names = np.zeros(count, dtype=np.uint64)
    np.bitwise_or.at(names, segment, np.uint64(1) << (level % 64).astype(np.uint64))
    planes = segments.levels.max(axis=0) * (segments.levels.max(axis=0) >= levels.count)
    curve = np.unique(
        row_keys(np.c_[np.unique(names, return_inverse=True)[1], planes]), False, True
    )[1]
    pair = row_keys(segments.levels.T).astype(float)
    is_first = (pair == pair[least_of_each(curve, pair)][curve])[segment]
    level, segment, row, place = (each[is_first] for each in (level, segment, row, place))

    low, high = _DIRECTIONS[place], _DIRECTIONS[place + 1]
    at_low, at_high = values[row, place], values[row, place + 1]
    for _ in range(_SECANT_STEPS):
        angle = low + (high - low) * np.nan_to_num(at_low / (at_low - at_high))
        value = levels.each(level, circles.at(segment, angle))
        is_low = (value < 0) == (at_low < 0)
        low, at_low = np.where(is_low, [angle, value], [low, at_low])
        high, at_high = np.where(is_low, [high, at_high], [angle, value])
    order = np.lexsort((angle, segment))
    segment, angle = segment[order], angle[order]
    is_new = (np.diff(segment, prepend=-1) > 0) | (np.diff(angle, prepend=0) > _SAME_ANGLE)
    return segment[is_new], angle[is_new], ~np.append(is_new[1:], True)[: len(is_new)][is_new]


def _wall_kinds(levels: Levels, problem: Problem, points: Floats) -> Integers:
    walls, domain = problem.walls, problem.domain
    kinds = walls.kinds(domain, np.clip(points.T, *levels.solid.box).T)
    for axis, position, kind in walls.mirrors(domain):
        kinds[np.abs(points[axis] - position) < _SAME_ANGLE * levels.resolution] = kind
    return kinds
