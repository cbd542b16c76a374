"""The regions of a solid's cells, with their patches and their links, found with NumPy.

A region is the part of a box in which each of the levels that vanish there has one sign. This is
the twin of `kernels.py`, and serves levels that are Python functions and machines without a
compiler. Released files are cut here too, so its arithmetic must stay as it is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.geometry.boundary import bisect
from parshift.problem.walls.solid import Solid
from parshift.splines.mesh import Box, Mesh, find
from parshift.splines.solid import patches
from parshift.splines.solid.patches import AnyPatches, Patches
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
OUTSIDE, UNKNOWN = -1, -2
"""In place of a region. The second is beyond the cells that were cut, or too small to be found."""


class SolidCells:
    """The cells of a mesh that meet a window, up to the mirrors. Points are in grid units."""

    def __init__(self, solid: Solid, mesh: Mesh, window: Box) -> None:
        self.solid, self.mesh = solid, mesh
        self.top = np.array(mesh.shape) / np.where(np.isin(range(3), solid.walls.mirrored), 2, 1)
        self.levels, self.cells = mesh.leaves(window)
        if solid.walls.mirrored:
            kept = (self.cells * 0.5 ** self.levels[:, None] < self.top).all(axis=1)
            self.levels, self.cells = self.levels[kept], self.cells[kept]

    def __len__(self) -> int:
        return len(self.levels)

    def positions(self, points: Floats) -> Floats:
        """Of (3, n) points, in the problem's units."""
        positions = self.solid.perturbed(np.array(self.mesh.lattice.points(points)))
        for axis, x in enumerate(() if self.solid.is_cut_as_released else positions):
            x += self.solid.insets.steps(axis, x)
        return positions

    def contains(self, points: Floats) -> Mask:
        if not points.size:
            return np.zeros(0, dtype=bool)
        return self.solid.sets.contains(self.positions(points))

    def unresolved_at(self, points: Floats) -> ConvergenceError:
        place = ", ".join(f"{x[0]:.4g}" for x in self.mesh.lattice.points(points))
        return ConvergenceError(
            f"splines can't follow the solid near ({place}), where a wall or an interface is too "
            "thin, too rough or has too many faces; try refine, which uses finite differences"
        )


class Regions(NamedTuple):
    """Those inside the solid, numbered in the order of their boxes within each cell."""

    cell: Integers
    is_whole: Mask
    """Whether each is a whole cell that has no patch."""
    is_at_tip: Mask
    """Whether each is in one of the smallest boxes of a cell in which some of those stay bent."""
    volumes: AnyPatches
    owner: Integers
    """The region of each of the `volumes`."""
    zeros: AnyPatches
    sides: Integers
    """(2, zeros): the regions under and over the patches of the levels' zeros."""
    walls: AnyPatches
    """Those in faces of boxes."""
    behind: Integers
    outward: Integers
    """The region of each of the `walls`, and 1 if it lies below, else −1."""
    links: Integers
    """Rows of two regions that meet in a face of a box, and of the axis, or −1 within a cell."""
    is_narrow: Mask
    """Whether each link is known to pass through very little of its face."""
    at: Callable[[Floats], Integers]
    """The region of each of (3, n) points."""


class Bends(NamedTuple):
    """The boxes in which a level is a graph along no axis."""

    boxes: Boxes
    cell: Integers
    depth: Integers


class Forest:
    """The boxes into which some cells are halved. `poles` are (3, n), in grid units."""

    def __init__(self, cells: SolidCells, poles: Floats, most_depth: int = MOST_DEPTH) -> None:
        self.cells, solid, mesh = cells, cells.solid, cells.mesh
        low = cells.cells.T * 0.5**cells.levels
        boxes = Boxes(low, np.minimum(0.5**cells.levels, cells.top[:, None] - low))
        pairs = Pairs(*np.indices((len(cells), solid.extents.shape[2])).reshape(2, -1))
        extents = np.array([mesh.to_grid_units(corners) for corners in solid.extents])
        self.tree = subdivide(self.family, boxes, pairs, 3, extents, poles, most_depth)
        self.middle = patches.ON_DIAGONAL if solid.is_cut_as_released else patches.OFF_DIAGONAL

    def family(self, function: Integers, points: Floats) -> Floats:
        return self.cells.solid.values(function, self.cells.positions(points))

    def box_at(self, points: Floats) -> Integers:
        """The leaf that holds each of (3, n) points, or −1."""
        table = np.column_stack([self.cells.levels, self.cells.cells])
        cell = find(table, np.column_stack(self.cells.mesh.locate(points)))
        at = np.flatnonzero(cell >= 0)
        box = np.full(len(cell), -1)
        box[at] = self.tree.leaf_at(cell[at], points[:, at])
        return box

    def bends(self) -> Bends:
        tree, at = self.tree, self.tree.is_bent
        return Bends(tree.boxes.take(at), tree.root[at], tree.depth[at])

    def regions(self) -> Regions:
        tree = _without_repeats(self)
        _require_resolved(self, tree)
        regions = _Regions(self, tree)
        in_faces, outward, behind, beyond = _face_patches(regions)
        cell, span, is_wall = tree.root[regions.box], in_faces.height, beyond == OUTSIDE
        is_inner = span.low * 2.0 ** self.cells.levels[cell[behind]] % 1 != 0
        ends = np.where(outward > 0, [behind, beyond], [beyond, behind])
        is_smallest = tree.depth == MOST_DEPTH
        is_at_tip = is_smallest[regions.box] & np.isin(cell, tree.root[is_smallest & tree.is_bent])
        return Regions(
            cell,
            np.zeros(len(cell), dtype=bool),
            is_at_tip & (not self.cells.solid.is_cut_as_released),
            regions.volumes,
            regions.at(regions.volumes.box, regions.volumes.middles),
            *_zero_patches(regions),
            in_faces[is_wall],
            behind[is_wall],
            outward[is_wall],
            np.vstack([ends, np.where(is_inner, -1, span.axis)])[:, beyond >= 0],
            np.zeros(np.count_nonzero(beyond >= 0), dtype=bool),
            lambda points: regions.at(self.box_at(points), points),
        )


class _Regions:
    """Those inside the solid are numbered from 0, in the order of their boxes."""

    def __init__(self, forest: Forest, tree: Subdivision) -> None:
        self.forest, self.tree = forest, tree
        every = patches.divide(forest.family, tree, 3, forest.middle)
        keys = self.keys(every.box, every.middles)
        self._keys, region = np.unique(keys, return_inverse=True)
        # A patch may be too thin for its middle to be classed rightly, so the volumes vote.
        sizes = np.prod([x.ravel() for x in every.coordinates([np.array([0.5])] * 3)[1]], axis=0)
        votes = np.where(forest.cells.contains(every.middles), 1, -1) * (sizes + 1e-300)
        is_inside = np.bincount(region, votes, len(self._keys)) > 0
        self._numbers = np.append(np.where(is_inside, np.cumsum(is_inside) - 1, OUTSIDE), UNKNOWN)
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
        return np.where(np.append(self._keys, -1)[places] == keys, self._numbers[places], UNKNOWN)

    def at(self, box: Integers, points: Floats) -> Integers:
        return self.named(self.keys(box, points))


def _zero_patches(regions: _Regions) -> tuple[Patches, Integers]:
    """The patches of the functions' zeros, and the regions under and over them along the height."""
    forest, pairs = regions.forest, regions.tree.pairs
    wanted = np.flatnonzero(np.isin(pairs.box, regions.box))
    row, other = pairs.of(pairs.box[wanted])
    others = Pairs(row, pairs.function[other]).take(other != wanted[row])
    boxes = regions.tree.boxes.take(pairs.box[wanted])
    found = patches.surfaces(forest.family, boxes, pairs.function[wanted], others, forest.middle)

    def keys_of(found: Patches) -> Integers:
        """Of the regions on the negative side."""
        pair = wanted[found.box]
        return regions.keys(pairs.box[pair], found.middles) | regions.bit(pair)

    found = found.merged(keys_of(found))
    keys, span = keys_of(found), found.spans[2]
    negative, positive = regions.named(keys), regions.named(keys ^ regions.bit(wanted[found.box]))
    rises = forest.family(span.lower, moved(found.middles, span.axis, span.low)) < 0
    if not forest.cells.solid.is_cut_as_released:
        found = found.centred()
    return found, np.where(rises, [negative, positive], [positive, negative])


def _face_patches(regions: _Regions) -> tuple[Patches, Integers, Integers, Integers]:
    """The patches of faces that bound a region, the way out, that region, and the next."""
    forest, tree = regions.forest, regions.tree
    used = np.unique(regions.box)
    box, face = np.repeat(used, 6), np.tile(np.arange(6), len(used))
    flat, at = tree.boxes.take(box), (face // 2, np.arange(len(box)))
    flat.low[at] += flat.size[at] * (face % 2)
    flat.size[at] = 0
    row, pair = tree.pairs.of(box)
    found = patches.faces(forest.family, flat, Pairs(row, tree.pairs.function[pair]), forest.middle)
    found = found.merged(regions.keys(box[found.box], found.middles))
    behind = regions.at(box[found.box], found.middles)
    found, behind = found[behind >= 0], behind[behind >= 0]

    axis, place, is_upper = found.spans[2].axis, found.spans[2].low, face[found.box] % 2 == 1
    top = forest.cells.top[axis]
    is_last = place == np.where(is_upper, top, 0)
    wraps = is_last & np.isin(axis, forest.cells.mesh.wrapped)
    place = np.where(wraps, top - place, place)
    points = moved(found.middles, axis, place)
    past_face = moved(points, axis, np.where(is_upper, place, np.nextafter(place, -1)))
    beyond = np.where(is_last & ~wraps, OUTSIDE, regions.at(forest.box_at(past_face), points))
    return found, np.where(is_upper, 1, -1), behind, beyond


def _without_repeats(forest: Forest) -> Subdivision:
    """Of two functions with the same zeros in a box, only the first is kept there."""
    tree, pairs = forest.tree, forest.tree.pairs
    one, other = pairs.couples()
    if not len(one):
        return tree
    repeats = _shares_zeros(forest, one, other)
    if not forest.cells.solid.is_cut_as_released:
        # A function that only cuts off a corner of the box shares all its zeros with many.
        repeats &= _shares_zeros(forest, other, one)
    kept = np.ones(len(pairs.box), dtype=bool)
    kept[other[repeats]] = False
    return replace(tree, pairs=pairs.take(kept), steepness=tree.steepness[kept])


def _shares_zeros(forest: Forest, one: Integers, other: Integers) -> Mask:
    """For some couples of pairs, whether the other changes sign wherever the one is found to."""
    tree, pairs, family = forest.tree, forest.tree.pairs, forest.family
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
    solid, spacing = forest.cells.solid, min(forest.cells.mesh.lattice.spacing)
    reach = solid.same_surface / spacing
    step = reach * chords / np.maximum(np.linalg.norm(chords, axis=0), 1e-300)
    flips = (family(second, zeros - step) < 0) != (family(second, zeros + step) < 0)
    return np.asarray(flips.reshape(len(one), -1).all(axis=1))


def _require_resolved(forest: Forest, tree: Subdivision) -> None:
    """A few of the smallest boxes may stay bent, as at the tip of a cone."""
    is_lost = tree.is_bent & (tree.first_child < 0) & (tree.depth < MOST_DEPTH)
    is_lost |= np.bincount(tree.pairs.box, minlength=len(is_lost)) > _MOST_FUNCTIONS
    if is_lost.any():
        low, size = tree.boxes.take(np.flatnonzero(is_lost)[:1])
        raise forest.cells.unresolved_at(low + size / 2)
