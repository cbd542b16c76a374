"""The elements of a solid, with the patches of their volumes, walls and interfaces.

A region is the part of a box in which each of the level-set functions that vanish there has one
sign. Two regions of a cell belong to one element if they meet in a surface that is neither a wall
nor an interface.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.geometry.boundary import bisect
from parshift.geometry.graphs import components
from parshift.problem.walls.interfaces import has_break
from parshift.problem.walls.solid import Solid
from parshift.splines.elements import CellParts, Links, element_numbers
from parshift.splines.mesh import Box, Mesh, find
from parshift.splines.solid import patches
from parshift.splines.solid.patches import Patches, patch_rules
from parshift.splines.solid.subdivision import (
    MOST_DEPTH,
    Boxes,
    Pairs,
    Subdivision,
    moved,
    sample,
    subdivide,
)

_MOST_FUNCTIONS = 16
"""In one box."""
_SAME_SURFACE = 1e-10
"""Of the solid's size: two functions whose zeros are this near each other count as one."""
_OUTSIDE, _UNKNOWN = -1, -2
"""In place of a region. The second is beyond the cells that were cut, or too small to be found."""


class Surfaces(NamedTuple):
    """Patches of surfaces, each with the element behind it."""

    patches: Patches
    element: Integers
    outward: Integers
    """1 if that element lies below the patch along its last axis, else −1."""
    other: Integers
    """The element beyond an interface, or −1 at a wall."""

    def take(self, which: Integers | Mask | slice) -> "Surfaces":
        return Surfaces(self.patches[which], *(part[which] for part in self[1:]))  # type: ignore[index]


@dataclass(frozen=True, eq=False)
class SolidElements(CellParts):
    solid: Solid
    volumes: Patches
    owner: Integers
    """The element of each of the `volumes`. They ascend."""
    surfaces: tuple[Surfaces, Surfaces]
    """Those on zeros of the functions, and those in faces of boxes. Their elements ascend."""
    element_at: Callable[[Floats], Integers]

    def cell_shares(self) -> Floats:
        return self._shares

    @cached_property
    def _shares(self) -> Floats:
        element, _, weights = self._points(np.ones(len(self), dtype=bool), (3, 3, 1))
        return np.bincount(element, weights, len(self)).astype(np.float64)

    def sample(self, chosen: Mask, count: int) -> tuple[Integers, Floats, Floats]:
        element, places, weights = self._points(chosen, (count,) * 3)
        return element, places, weights + 1e-300

    def _points(self, chosen: Mask, counts: tuple[int, ...]) -> tuple[Integers, Floats, Floats]:
        volumes, owner = self.volumes[chosen[self.owner]], self.owner[chosen[self.owner]]
        places, weights = np.empty((3, len(owner), *counts)), np.empty((len(owner), *counts))
        for at, rule in patch_rules(self, volumes, owner, counts):
            places[:, at], weights[at] = np.broadcast_arrays(*rule.places), rule.weights
        return np.repeat(owner, math.prod(counts)), places.reshape(3, -1), weights.ravel()

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        levels, cells = self.mesh.locate(points)
        return self.element_at(points), np.asarray(points * 2.0**levels - cells.T)


class Forest:
    """Some cells of a mesh, up to the mirrors, and the boxes into which they are halved."""

    def __init__(
        self,
        solid: Solid,
        mesh: Mesh,
        window: Box,
        poles: Floats,
        most_depth: int = MOST_DEPTH,
    ) -> None:
        self.solid, self.mesh = solid, mesh
        self.top = np.array(mesh.shape) / np.where(np.isin(range(3), solid.walls.mirrored), 2, 1)
        levels, cells = mesh.leaves(window)
        low = cells.T * 0.5**levels
        size = np.minimum(0.5**levels, self.top[:, None] - low)
        kept = (size > 0).all(axis=0)
        self.levels, self.cells = levels[kept], cells[kept]
        pairs = Pairs(*np.indices((len(self.cells), solid.extents.shape[2])).reshape(2, -1))
        extents = np.array([mesh.to_grid_units(corners) for corners in solid.extents])
        boxes, poles = Boxes(low, size).take(kept), mesh.to_grid_units(list(poles))
        self.tree = subdivide(self.family, boxes, pairs, 3, extents, poles, most_depth)

    def positions(self, points: Floats) -> Floats:
        """From (3, n) points in grid units."""
        return self.solid.perturbed(np.array(self.mesh.lattice.points(points)))

    def family(self, function: Integers, points: Floats) -> Floats:
        return self.solid.values(function, self.positions(points))

    def box_at(self, points: Floats) -> Integers:
        """The leaf that holds each of (3, n) points, or −1."""
        table = np.column_stack([self.levels, self.cells])
        cell = find(table, np.column_stack(self.mesh.locate(points)))
        at = np.flatnonzero(cell >= 0)
        box = np.full(len(cell), -1)
        box[at] = self.tree.leaf_at(cell[at], points[:, at])
        return box


def cut_solid(solid: Solid, mesh: Mesh, window: Box, poles: Floats) -> SolidElements:
    """The elements in a window, as for `cut_mesh`. Rank-local."""
    forest = Forest(solid, mesh, window, poles)
    tree = _without_repeats(forest)
    _require_resolved(forest, tree)
    regions = _Regions(forest, tree)
    on_zeros, under, over, is_parted = _zero_patches(regions)
    in_faces, outward, behind, beyond = _face_patches(regions)
    cell = tree.root[regions.box]

    is_open = (under >= 0) & (over >= 0) & ~is_parted.any(axis=0)
    crossed = np.flatnonzero(beyond >= 0)
    axis = in_faces.spans[2].axis
    is_inner = in_faces.spans[2].low * 2.0 ** forest.levels[cell[behind]] % 1 != 0
    inner, outer = crossed[is_inner[crossed]], crossed[~is_inner[crossed]]
    parts = components(
        len(cell), np.r_[under[is_open], behind[inner]], np.r_[over[is_open], beyond[inner]]
    )
    part_cell = np.zeros(parts.max(initial=-1) + 1, dtype=np.int64)
    part_cell[parts] = cell
    order, numbers = element_numbers(mesh, forest.levels[part_cell], forest.cells[part_cell])
    element = np.append(numbers[parts], [-1, -1])

    before, after = element[np.where(outward > 0, [behind, beyond], [beyond, behind])[:, outer]]
    links = np.unique(np.array([before, after, axis[outer]]), axis=1)

    is_slit, is_interface = is_parted
    is_interface = is_interface & ~is_slit & (element[under] != element[over])
    at = [
        np.flatnonzero((under >= 0) & ((over == _OUTSIDE) | is_slit | is_interface)),
        np.flatnonzero((over >= 0) & ((under == _OUTSIDE) | is_slit)),
    ]
    signs = np.repeat([1, -1], list(map(len, at)))
    sides, both = np.r_[under[at[0]], over[at[1]]], np.concatenate(at)
    others = np.where(is_interface[both], element[over[both]], -1)
    walls = np.flatnonzero(beyond == _OUTSIDE)
    surfaces = (
        Surfaces(on_zeros[both], element[sides], signs, others),
        Surfaces(in_faces[walls], element[behind[walls]], outward[walls], np.full(len(walls), -1)),
    )
    owner = element[regions.at(regions.volumes.box, regions.volumes.middles)]
    ascending = np.argsort(owner, kind="stable")
    one, other = (each.take(np.argsort(each.element, kind="stable")) for each in surfaces)
    return SolidElements(
        mesh,
        forest.levels[part_cell[order]],
        forest.cells[part_cell[order]],
        Links(links[0], links[1], links[2], np.ones(links.shape[1])),
        solid,
        regions.volumes[ascending],
        owner[ascending],
        (one, other),
        lambda points: element[regions.at(forest.box_at(points), points)],
    )


class _Regions:
    """Those inside the solid are numbered from 0, in the order of their boxes."""

    def __init__(self, forest: Forest, tree: Subdivision) -> None:
        self.forest, self.tree = forest, tree
        every = patches.divide(forest.family, tree, 3)
        keys = self.keys(every.box, every.middles)
        self._keys, region = np.unique(keys, return_inverse=True)
        points = forest.positions(every.middles)
        # A patch may be too thin for its middle to be classed rightly, so the volumes vote.
        sizes = np.prod([x.ravel() for x in every.coordinates([np.array([0.5])] * 3)[1]], axis=0)
        votes = np.where(forest.solid.sets.contains(points), 1, -1) * (sizes + 1e-300)
        is_inside = np.bincount(region, votes, len(self._keys)) > 0
        self._numbers = np.append(np.where(is_inside, np.cumsum(is_inside) - 1, _OUTSIDE), _UNKNOWN)
        self.box = self._keys[is_inside] >> _MOST_FUNCTIONS
        self.volumes = every[is_inside[region]].merged(keys[is_inside[region]])

    def keys(self, box: Integers, points: Floats) -> Integers:
        """The box, and below it one bit for each of its functions: whether it is negative."""
        pairs = self.tree.pairs
        row, pair = pairs.of(box)
        is_negative = self.forest.family(pairs.function[pair], points[:, row]) < 0
        bits = np.bincount(row, is_negative * self.bit(pair), len(box)).astype(np.int64)
        return np.asarray((box << _MOST_FUNCTIONS) + bits)

    def bit(self, pair: Integers) -> Integers:
        boxes = self.tree.pairs.box
        return np.asarray(1 << (pair - np.searchsorted(boxes, boxes[pair])))

    def named(self, keys: Integers) -> Integers:
        places = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, -1)[places] == keys, self._numbers[places], _UNKNOWN)

    def at(self, box: Integers, points: Floats) -> Integers:
        return self.named(self.keys(box, points))


def _zero_patches(regions: _Regions) -> tuple[Patches, Integers, Integers, Mask]:
    """The patches of the functions' zeros, and the regions under and over them along the height.

    The last array has two rows: whether each is a slit, and whether it is an interface.
    """
    forest, pairs = regions.forest, regions.tree.pairs
    wanted = np.flatnonzero(np.isin(pairs.box, regions.box))
    row, other = pairs.of(pairs.box[wanted])
    others = Pairs(row, pairs.function[other]).take(other != wanted[row])
    boxes = regions.tree.boxes.take(pairs.box[wanted])
    found = patches.surfaces(forest.family, boxes, pairs.function[wanted], others)

    def keys_of(found: Patches) -> Integers:
        """Of the regions on the negative side."""
        pair = wanted[found.box]
        return regions.keys(pairs.box[pair], found.middles) | regions.bit(pair)

    found = found.merged(keys_of(found))
    keys, span = keys_of(found), found.spans[2]
    negative, positive = regions.named(keys), regions.named(keys ^ regions.bit(wanted[found.box]))
    rises = forest.family(span.lower, moved(found.middles, span.axis, span.low)) < 0
    under, over = np.where(rises, [negative, positive], [positive, negative])
    is_parted = np.zeros((2, len(found)), dtype=bool)
    if len(at := np.flatnonzero((under >= 0) & (over >= 0))):
        solid, points = forest.solid, forest.positions(found.middles[:, at])
        is_parted[0, at] = solid.sets.is_slit(points)
        steps = np.eye(3)[:, span.axis[at]] * (span.high - span.low)[at] / 100
        steps *= min(forest.mesh.lattice.spacing)
        is_parted[1, at] = has_break(solid.materials, points, steps)
    return found, under, over, is_parted


def _face_patches(regions: _Regions) -> tuple[Patches, Integers, Integers, Integers]:
    """The patches of faces that bound a region, the way out, that region, and the next."""
    forest, tree = regions.forest, regions.tree
    used = np.unique(regions.box)
    box, face = np.repeat(used, 6), np.tile(np.arange(6), len(used))
    flat, at = tree.boxes.take(box), (face // 2, np.arange(len(box)))
    flat.low[at] += flat.size[at] * (face % 2)
    flat.size[at] = 0
    row, pair = tree.pairs.of(box)
    found = patches.faces(forest.family, flat, Pairs(row, tree.pairs.function[pair]))
    found = found.merged(regions.keys(box[found.box], found.middles))
    behind = regions.at(box[found.box], found.middles)
    found, behind = found[behind >= 0], behind[behind >= 0]

    axis, place, is_upper = found.spans[2].axis, found.spans[2].low, face[found.box] % 2 == 1
    top = forest.top[axis]
    is_last = place == np.where(is_upper, top, 0)
    wraps = is_last & np.isin(axis, forest.mesh.wrapped)
    place = np.where(wraps, top - place, place)
    points = moved(found.middles, axis, place)
    past_face = moved(points, axis, np.where(is_upper, place, np.nextafter(place, -1)))
    beyond = np.where(is_last & ~wraps, _OUTSIDE, regions.at(forest.box_at(past_face), points))
    return found, np.where(is_upper, 1, -1), behind, beyond


def _without_repeats(forest: Forest) -> Subdivision:
    """Of two functions with the same zeros in a box, only the first is kept there."""
    tree, family = forest.tree, forest.family
    pairs = tree.pairs
    one, other = pairs.couples()
    if not len(one):
        return tree
    boxes, first = tree.boxes.take(pairs.box[one]), pairs.function[one]
    values, points = sample(family, boxes, first, 3).reshape(len(one), -1), boxes.lattice(3)
    # A few chords from a negative sample to a positive one, which run in different directions.
    ranks, negatives = np.argsort(values, axis=1), (values < 0).sum(axis=1)[:, None]
    shares = np.array([[0, 0.9, 0.3, 0.6], [0.99, 0.2, 0.7, 0.4]])
    picks = np.array([shares[0] * negatives, negatives + shares[1] * (values.shape[1] - negatives)])
    rows, picks = np.arange(len(one))[:, None], np.minimum(picks, values.shape[1] - 1).astype(int)
    start, stop = (points[:, rows, ranks[rows, each]].reshape(3, -1) for each in picks)
    first, second = (np.repeat(pairs.function[each], shares.shape[1]) for each in (one, other))
    chords, ends = stop - start, (np.zeros(len(first)), np.ones(len(first)))
    zeros = start + chords * bisect(lambda t: family(first, start + t * chords) < 0, *ends)
    solid, spacing = forest.solid, min(forest.mesh.lattice.spacing)
    reach = max(_SAME_SURFACE * solid.size, 8 * solid.blur) / spacing
    step = reach * chords / np.maximum(np.linalg.norm(chords, axis=0), 1e-300)
    flips = (family(second, zeros - step) < 0) != (family(second, zeros + step) < 0)
    kept = np.ones(len(pairs.box), dtype=bool)
    kept[other[flips.reshape(len(one), -1).all(axis=1)]] = False
    return replace(tree, pairs=pairs.take(kept), steepness=tree.steepness[kept])


def _require_resolved(forest: Forest, tree: Subdivision) -> None:
    """A few of the smallest boxes may stay bent, as at the tip of a cone."""
    is_lost = tree.is_bent & (tree.first_child < 0) & (tree.depth < MOST_DEPTH)
    is_lost |= np.bincount(tree.pairs.box, minlength=len(is_lost)) > _MOST_FUNCTIONS
    if is_lost.any():
        low, size = tree.boxes.take(np.flatnonzero(is_lost)[:1])
        place = ", ".join(f"{x[0]:.4g}" for x in forest.mesh.lattice.points(low + size / 2))
        raise ConvergenceError(
            f"splines can't follow the solid near ({place}), where a wall or an interface is too "
            "thin, too rough or has too many faces; try refine, which uses finite differences"
        )
