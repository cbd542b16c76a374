"""The curves along which two levels meet, as short segments.

Those of functions come from marching tetrahedra: in each tetrahedron of a grid, the linear
interpolants of two functions vanish together on a segment. Newton's method moves its ends onto the
true curve. It is halved until it follows that curve, and split where a third level crosses it, so
that the cross-section is the same all along it. Most segments are not edges of the solid, which
`sections.py` finds out.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.geometry.domain import Domain
from parshift.geometry.graphs import matches
from parshift.geometry.surface import Surface, edge_ends, edge_keys, pairs_by_key
from parshift.splines.edges.levels import CELLS, Levels

_TETRAHEDRA = np.array(
    [
        np.cumsum([np.zeros(3, int), *order], axis=0)
        for order in itertools.permutations(np.eye(3, dtype=int))
    ]
)
"""(6, corners, 3): Kuhn's, which fill a cube and match those of its neighbours."""
_LEAST_SINE = 0.02
"""Of the angle between two levels. Otherwise they count as tangent, or as the same."""
_LEAST_TURN = math.radians(8)
"""Of a surface at a crease. The singularity's energy is proportional to its square."""
_MOST_CREASES, _MOST_CROSSINGS = 4000, 50_000
"""They bound the time. A solid with more has them too close together for grading."""
_NEWTON_STEPS, _MOST_ROUNDS = 4, 8


class Segments(NamedTuple):
    ends: Floats
    """(2, 3, n)."""
    levels: Integers
    """(2, n): the two that vanish along each."""

    def take(self, which: Integers | Mask) -> "Segments":
        return Segments(self.ends[..., which], self.levels[:, which])

    @property
    def lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(self.ends[1] - self.ends[0], axis=0))

    def divided_at(self, points: Floats) -> "Segments":
        halves = np.array([self.ends[0], points]), np.array([points, self.ends[1]])
        return Segments(np.concatenate(halves, axis=2), np.tile(self.levels, 2))


def joined(parts: list[Segments]) -> Segments:
    return Segments(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def subdivided(ends: Floats, counts: Integers) -> tuple[Integers, Floats]:
    """Equal parts of (2, 3, n) segments: the segment that each is from, and their ends."""
    owner, place = expand_ranges(np.zeros_like(counts), counts)
    shares = (place + np.arange(2)[:, None, None]) / counts[owner]
    return owner, ends[0][:, owner] + shares * (ends[1] - ends[0])[:, owner]


def trace_segments(levels: Levels, domain: Domain) -> Segments:
    parts = [_of_functions(levels)]
    if isinstance(domain, Surface):
        parts += [_creases(levels, domain), *_on_triangles(levels, domain)]
    ends, pairs = joined(parts)
    points, is_met = projected(levels, np.tile(pairs, 2), np.hstack(list(ends)))
    found = Segments(np.array(np.split(points, 2, axis=1)), pairs)
    found = found.take(is_met.reshape(2, -1).any(axis=0))
    found = _split_at_crossings(levels, _following_bends(levels, found))
    return found.take(found.lengths > levels.resolution)


def projected(levels: Levels, pairs: Integers, points: Floats) -> tuple[Floats, Mask]:
    """The nearest points at which two levels vanish, and whether each was found."""
    points, live = points.copy(), np.arange(points.shape[1])
    is_met = np.zeros(len(live), dtype=bool)
    for _ in range(_NEWTON_STEPS):
        if not len(live):
            break
        values, gradients = levels.linearised(pairs[:, live].ravel(), np.tile(points[:, live], 2))
        sizes = np.linalg.norm(gradients, axis=0)
        distances = (values / sizes).reshape(2, -1)
        normals = (gradients / sizes).reshape(3, 2, -1).swapaxes(0, 1)
        cosines = normals.prod(axis=0).sum(axis=0)
        weights = (distances - cosines * distances[::-1]) / (1 - cosines**2)
        step = (weights[:, None] * normals).sum(axis=0)
        length = np.linalg.norm(step, axis=0)
        is_sound = (1 - cosines**2 > _LEAST_SINE**2) & (length < 2 * levels.solid.size / CELLS)
        points[:, live[is_sound]] -= step[:, is_sound]
        is_met[live] = is_sound & (length < levels.resolution)
        live = live[is_sound & ~is_met[live]]
    return points, is_met


def _of_functions(levels: Levels) -> Segments:
    level, cell = np.nonzero(levels.crosses.reshape(levels.count, CELLS**3))
    one, other = matches(cell, cell)
    one, other = one[level[one] < level[other]], other[level[one] < level[other]]
    if len(one) > _MOST_CROSSINGS:
        one = other = one[:0]
    pairs = level[np.array([one, other])]
    corners = np.array(np.unravel_index(cell[one], (CELLS,) * 3))[..., None, None]
    corners = corners + np.moveaxis(_TETRAHEDRA, 2, 0)[:, None]
    values = levels.samples[(pairs[..., None, None], *corners)]
    at, tetrahedron = np.nonzero(((values < 0).any(axis=3) & (values >= 0).any(axis=3)).all(axis=0))
    values, corners = values[:, at, tetrahedron], corners[:, at, tetrahedron]
    # On a face, the barycentric coordinates of the common zero are orthogonal to both functions.
    faces = np.array(list(itertools.combinations(range(4), 3)))
    weights = np.cross(*values[..., faces])
    is_pierced = (weights > 0).all(axis=2) | (weights < 0).all(axis=2)
    row, face = np.nonzero(is_pierced & (is_pierced.sum(axis=1) == 2)[:, None])
    nodes = levels.nodes(corners[:, row[:, None], faces[face]].reshape(3, -1)).reshape(3, -1, 3)
    points = (nodes * weights[row, face]).sum(axis=2) / weights[row, face].sum(axis=1)
    return Segments(np.array([points[:, ::2], points[:, 1::2]]), pairs[:, at[row[::2]]])


def _creases(levels: Levels, surface: Surface) -> Segments:
    """The sides at which the triangles turn; of too many, only the longest and sharpest."""
    keys, pairs = pairs_by_key(edge_keys(surface.faces), np.arange(surface.faces.size) // 3)
    found = Segments(surface.vertices[edge_ends(keys)].transpose(0, 2, 1), pairs + levels.count)
    # From the side towards each triangle's centre, turned by a right angle about the side.
    centres = surface.vertices[surface.faces].mean(axis=1)[pairs].transpose(0, 2, 1)
    ways = np.cross(centres - found.ends[0], found.ends[1] - found.ends[0], axisa=1, axisb=0)
    turns = np.arccos(np.clip(-ways.prod(0).sum(1) / np.linalg.norm(ways, axis=2).prod(0), -1, 1))
    sharp = np.flatnonzero(turns > _LEAST_TURN)
    order = np.argsort(-(found.lengths * turns**2)[sharp], kind="stable")
    found = found.take(sharp[order[:_MOST_CREASES]])
    counts = np.ceil(found.lengths * CELLS / levels.solid.size) if levels.count else 1
    owner, ends = subdivided(found.ends, np.broadcast_to(counts, len(found.lengths)).astype(int))
    return Segments(ends, found.levels[:, owner])


def _on_triangles(levels: Levels, surface: Surface) -> list[Segments]:
    """The segments in which each level crosses the surface's triangles."""
    if not levels.count:
        return []
    corners, owner = surface.vertices[surface.faces].T, np.arange(len(surface.faces))
    while True:  # Halve the longest sides, until the functions are nearly linear on each triangle.
        sides = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=0)
        is_large = sides.max(axis=0) > 2 * levels.solid.size / CELLS
        if not is_large.any() or len(owner) > _MOST_CROSSINGS:
            break
        turned = (sides.argmax(axis=0)[is_large] + np.arange(3)[:, None]) % 3
        one, other, apex = corners[:, turned, np.flatnonzero(is_large)].transpose(1, 0, 2)
        halves = [np.stack([end, (one + other) / 2, apex], axis=1) for end in (one, other)]
        corners = np.concatenate([corners[..., ~is_large], *halves], axis=2)
        owner = np.r_[owner[~is_large], np.tile(owner[is_large], 2)]
    parts = []
    for level in range(levels.count):
        here = levels.of(level, corners)
        ahead = np.roll(here, -1, axis=0)
        triangle, side = np.nonzero(((here < 0) != (ahead < 0)).T)
        start, stop = (corners[:, (side + step) % 3, triangle] for step in range(2))
        points = start + (stop - start) * (here / (here - ahead))[side, triangle]
        planes = owner[triangle[::2]] + levels.count
        ends = np.array([points[:, ::2], points[:, 1::2]])
        parts.append(Segments(ends, np.array([np.full(len(planes), level), planes])))
    return parts


def _following_bends(levels: Levels, segments: Segments) -> Segments:
    done = []
    for _ in range(_MOST_ROUNDS):
        middles = segments.ends.mean(axis=0)
        on_curve, is_met = projected(levels, segments.levels, middles)
        is_bent = np.linalg.norm(on_curve - middles, axis=0) > levels.resolution
        done.append(segments.take(is_met & ~is_bent))
        segments = segments.take(is_met & is_bent).divided_at(on_curve[:, is_met & is_bent])
        if not segments.levels.size:
            break
    return joined(done)


def _split_at_crossings(levels: Levels, segments: Segments) -> Segments:
    done = []
    for _ in range(_MOST_ROUNDS):
        start, stop = (levels.every(each) for each in segments.ends)
        shares = np.where(start * stop < 0, start / (start - stop), 0.0)
        # A level that vanishes all along a segment changes sign there by rounding alone.
        is_across = np.abs(start - stop) > 1e-3 * levels.resolution * levels.slopes[:, None]
        clearances = is_across * np.minimum(shares, 1 - shares) * segments.lengths
        is_split = (clearances > levels.resolution).any(axis=0)
        if not is_split.any():
            break
        done.append(segments.take(~is_split))
        shares = shares[clearances[:, is_split].argmax(axis=0), np.flatnonzero(is_split)]
        segments = segments.take(is_split)
        points = segments.ends[0] + shares * (segments.ends[1] - segments.ends[0])
        segments = segments.divided_at(projected(levels, segments.levels, points)[0])
    return joined([*done, segments])
