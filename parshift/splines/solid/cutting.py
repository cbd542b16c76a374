"""The elements of a solid, with the patches of their volumes, walls and interfaces.

Two regions of a cell belong to one element if they meet in a surface that is neither a wall nor an
interface.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask, add_to_rows
from parshift.expressions.tree import evaluate
from parshift.frozen import frozen
from parshift.geometry.graphs import components, least_of_each
from parshift.problem.walls.interfaces import has_break
from parshift.problem.walls.solid import Solid
from parshift.splines.elements import CellParts, Links, batches
from parshift.splines.mesh import Box, Mesh
from parshift.splines.rules import Rule
from parshift.splines.solid import kernels
from parshift.splines.solid.clauses import formulas_in, other_breaks
from parshift.splines.solid.patches import AnyPatches
from parshift.splines.solid.regions import OUTSIDE, UNKNOWN, Bends, Forest, Regions, SolidCells

_LEAST_STEP = 0.02
"""Of the solid's blur, which is about the width of the thinnest slivers."""
_LEAST_OPENING = 1e-9
"""Between two regions: its area over the smaller volume, in grid units."""
_SLIVER = 0.01
"""Of the film that the solid's blur leaves on a cell's face: the most volume that a sliver has."""
_LEAST_JUMP = 1e-9
"""Relative. A smooth coefficient changes by less within such a step."""


class Surfaces(NamedTuple):
    """Patches of surfaces, each with the element behind it."""

    patches: AnyPatches
    element: Integers
    outward: Integers
    """1 if that element lies below the patch along its last axis, else −1."""
    other: Integers
    """The element beyond an interface, or −1 at a wall."""

    def take(self, which: Integers | Mask | slice) -> "Surfaces":
        return Surfaces(self.patches[which], *(part[which] for part in self[1:]))  # type: ignore[index]


@frozen(eq=False)
class SolidElements(CellParts):
    solid: Solid
    is_whole: Mask
    """Whether each element is a whole cell that has no patch."""
    volumes: AnyPatches
    owner: Integers
    """The element of each of the `volumes`. They ascend."""
    surfaces: tuple[Surfaces, Surfaces]
    """Those on zeros of the functions, and those in faces of boxes. Their elements ascend."""
    element_at: Callable[[Floats], Integers]

    def cell_shares(self) -> Floats:
        return self._shares

    @cached_property
    def _shares(self) -> Floats:
        shares = self.is_whole.astype(np.float64)
        for part in batches(len(self.owner), 9):
            for _, rule in self.volumes[part].rules(self, self.owner[part], (3, 3, 1)):
                add_to_rows(shares, rule.element, rule.weights.reshape(len(rule), -1).sum(axis=1))
        return shares

    def sample(self, chosen: Mask, count: int) -> tuple[Integers, Floats, Floats]:
        at, parts = chosen[self.owner], []
        rules = [Rule.on_whole_cells(np.flatnonzero(chosen & self.is_whole), 3, count)]
        rules += [rule for _, rule in self.volumes[at].rules(self, self.owner[at], (count,) * 3)]
        for rule in rules:
            arrays = rule.element[:, None, None, None], *rule.places, rule.weights
            parts.append([each.ravel() for each in np.broadcast_arrays(*arrays)])
        element, *places, weights = map(np.concatenate, zip(*parts, strict=True))
        return element, np.array(places), weights + 1e-300

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        levels, cells = self.mesh.locate(points)
        return self.element_at(points), np.asarray(points * 2.0**levels - cells.T)


def find_bends(solid: Solid, mesh: Mesh, most_depth: int) -> Bends:
    """Those of a whole mesh, if its cells are halved at most so often."""
    cells = SolidCells(solid, mesh, mesh.whole)
    if kernels.can_cut(solid):
        return kernels.Cutter(cells).bends(most_depth)
    return Forest(cells, np.empty((3, 0)), most_depth).bends()


def cut_solid(solid: Solid, mesh: Mesh, window: Box, poles: Floats) -> SolidElements:
    """The elements in a window, as for `cut_mesh`. Rank-local."""
    cells, poles = SolidCells(solid, mesh, window), mesh.to_grid_units(list(poles))
    if kernels.can_cut(solid):
        regions = kernels.Cutter(cells).regions(poles)
    else:
        regions = Forest(cells, poles).regions()
    (under, over), is_sliver = regions.sides, _slivers(cells, regions)
    is_slit, is_interface = _partitions(cells, regions, is_sliver)
    is_leak = _leaks(cells, regions, is_sliver)
    before, after, axis = regions.links[:, ~is_leak] if is_leak.any() else regions.links
    is_open, is_inner = (under >= 0) & (over >= 0) & ~is_slit & ~is_interface, axis < 0
    joined = np.r_[under[is_open], before[is_inner]], np.r_[over[is_open], after[is_inner]]
    parts = _without_specks(components(len(regions.cell), *joined), regions)
    count = int(parts.max(initial=-1)) + 1
    part_cell, is_whole = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
    part_cell[parts], is_whole[parts[regions.is_whole]] = regions.cell, True
    # The cells are sorted as the elements must be.
    order, numbers = np.argsort(part_cell, kind="stable"), np.full(count, -1)
    order = order[_are_elements(parts, regions, is_sliver, is_slit)[order]]
    numbers[order] = np.arange(len(order))
    element, cell, at = np.append(numbers[parts], [-1, -1]), part_cell[order], regions.at

    owner = element[regions.owner]
    ascending = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
    return SolidElements(
        mesh,
        cells.levels[cell],
        cells.cells.take(cell, axis=0),
        _distinct_links(element[before[~is_inner]], element[after[~is_inner]], axis[~is_inner]),
        solid,
        is_whole[order],
        regions.volumes[ascending],
        owner[ascending],
        _surfaces(regions, element, is_slit, is_interface),
        lambda points: element[at(points)],
    )


def _partitions(cells: SolidCells, regions: Regions, is_sliver: Mask) -> tuple[Mask, Mask]:
    """Whether each patch of the levels' zeros is a slit, and whether it is an interface."""
    is_slit, is_interface = np.zeros((2, len(regions.zeros)), dtype=bool)
    solid, inner = cells.solid, np.flatnonzero((regions.sides >= 0).all(axis=0))
    for at in (inner[part] for part in batches(len(inner), 6)):
        patches = regions.zeros[at]
        points, span = cells.positions(patches.middles), patches.height
        steps = np.eye(3)[:, span.axis] * (span.high - span.low) / 100
        steps *= min(cells.mesh.lattice.spacing)
        is_slit[at] = solid.is_slit(points)
        is_interface[at] = has_break(solid.materials, points, steps)
        if not solid.is_cut_as_released:
            is_interface[at] |= _jumps(solid, points, np.eye(3)[:, span.axis])
    if solid.materials and not solid.is_cut_as_released:
        # Rounding decides the tests on a patch so small, and it does no harm as an interface.
        volumes = np.bincount(regions.owner, regions.volumes.sizes, len(regions.cell))
        smaller = volumes[regions.sides[:, inner]].min(axis=0)
        is_interface[inner] |= regions.zeros[inner].sizes < _LEAST_OPENING * smaller
        differ = _differ(cells, regions, regions.sides[:, inner])
        is_interface[inner] |= differ & is_sliver[regions.sides[:, inner]].any(axis=0)
        if not any(any(other_breaks(each.tree)) for each in solid.materials):
            # The steps of `has_break` may have crossed another surface nearby.
            is_interface[inner] &= differ
    return is_slit, is_interface


def _jumps(solid: Solid, points: Floats, ways: Floats) -> Mask:
    """Whether a coefficient does, right at these points.

    Beside an edge of a material, wider steps pass over its wedge. One patch that is taken to be
    open joins the elements on the two sides of the whole interface in its cell.
    """
    jumps, step = np.zeros(points.shape[1], dtype=bool), _LEAST_STEP * solid.blur * ways
    for material in solid.materials:
        under, over = material(*points - step), material(*points + step)
        jumps |= ~np.isclose(under, over, rtol=_LEAST_JUMP, atol=0)
    return jumps


def _slivers(cells: SolidCells, regions: Regions) -> Mask:
    """The regions so small that rounding decides what they border on.

    They arise where surfaces touch each other or a face, or meet in a node.
    """
    volumes = np.bincount(regions.owner, regions.volumes.sizes, len(regions.cell))
    blur = cells.solid.blur / max(cells.mesh.lattice.spacing)
    is_small = volumes < _SLIVER * blur * 0.25 ** cells.levels[regions.cell]
    return np.asarray(is_small & ~regions.is_whole & (not cells.solid.is_cut_as_released))


def _leaks(cells: SolidCells, regions: Regions, is_sliver: Mask) -> Mask:
    """The links that would join two materials, by a sliver or where an interface grazes a face.

    A sliver is joined only to its like, so no chain of slivers crosses an interface.
    """
    is_leak = np.zeros(regions.links.shape[1], dtype=bool)
    if cells.solid.materials and not cells.solid.is_cut_as_released:
        at = np.flatnonzero(regions.is_narrow | is_sliver[regions.links[:2]].any(axis=0))
        is_leak[at] = _differ(cells, regions, regions.links[:2, at])
    return is_leak


def _differ(cells: SolidCells, regions: Regions, couples: Integers) -> Mask:
    """Whether some condition of a coefficient holds in just one of each of (2, n) regions."""
    which, places = np.unique(couples, return_inverse=True)
    points = list(cells.positions(_points_in(cells, regions, which)))
    differ = np.zeros(couples.shape[1], dtype=bool)
    for material in cells.solid.materials:
        for formula in formulas_in(material.tree):
            holds = np.broadcast_to(evaluate(formula, points) != 0, which.shape)
            differ |= np.not_equal(*holds[places.reshape(couples.shape)])
    return differ


def _points_in(cells: SolidCells, regions: Regions, which: Integers) -> Floats:
    """(3, n): for some regions the middle of the largest patch, or of the cell if it is whole."""
    cell = regions.cell[which]
    points = (cells.cells[cell].T + 0.5) * 0.5 ** cells.levels[cell]
    own = np.flatnonzero(np.isin(regions.owner, which))
    largest = own[least_of_each(regions.owner[own], -regions.volumes[own].sizes)]
    is_cut = ~regions.is_whole[which]
    places = np.searchsorted(regions.owner[largest], which[is_cut])
    points[:, is_cut] = regions.volumes[largest[places]].middles
    return np.asarray(points)


def _are_elements(parts: Integers, regions: Regions, is_sliver: Mask, is_slit: Mask) -> Mask:
    """All parts are, but those of slivers for which no wall or interface was found.

    Such a part would not be stabilised, and if it had no link either it would have an eigenvalue
    near zero.
    """
    is_element = np.bincount(parts, ~is_sliver) > 0
    sides = np.append(parts, [UNKNOWN, OUTSIDE])[regions.sides]
    sides = sides[:, ((sides[0] != sides[1]) | is_slit) & (sides != UNKNOWN).all(axis=0)]
    is_element[sides[sides >= 0]] = True
    return np.asarray(is_element)


def _without_specks(parts: Integers, regions: Regions) -> Integers:
    """The parts that lie wholly at a tip are joined to the one of their cell that has most of it.

    The smallest boxes do not resolve the tip of a cone, so its links may be missed. With free walls
    a speck on its own would have an eigenvalue near zero.
    """
    if not regions.is_at_tip.any():
        return parts
    is_speck = np.bincount(parts, ~regions.is_at_tip) == 0
    at, first, counts = np.unique(parts[regions.is_at_tip], True, return_counts=True)
    cells = np.unique(regions.cell[regions.is_at_tip][first], return_inverse=True)[1]
    hosts = at[least_of_each(cells, is_speck[at] + 1 / counts)][cells]
    return components(len(is_speck), at[is_speck[at]], hosts[is_speck[at]])[parts]


def _distinct_links(before: Integers, after: Integers, axis: Integers) -> Links:
    codes = np.sort((before << 33 | after << 2 | axis)[(before >= 0) & (after >= 0)])
    codes = codes[np.diff(codes, prepend=-1) > 0]
    return Links(codes >> 33, codes >> 2 & 2**31 - 1, codes & 3, np.ones(len(codes)))


def _surfaces(
    regions: Regions, element: Integers, is_slit: Mask, is_interface: Mask
) -> tuple[Surfaces, Surfaces]:
    under, over = regions.sides
    is_interface = is_interface & ~is_slit & (element[under] != element[over])
    at = [
        np.flatnonzero((under >= 0) & ((over == OUTSIDE) | is_slit | is_interface)),
        np.flatnonzero((over >= 0) & ((under == OUTSIDE) | is_slit)),
    ]
    signs = np.repeat([1, -1], list(map(len, at)))
    sides, both = np.r_[under[at[0]], over[at[1]]], np.concatenate(at)
    others = np.where(is_interface[both], element[over[both]], -1)
    none = np.full(len(regions.walls), -1)
    found = (
        Surfaces(regions.zeros[both], element[sides], signs, others),
        Surfaces(regions.walls, element[regions.behind], regions.outward, none),
    )
    on_zeros, in_faces = (each.take(np.argsort(each.element, kind="stable")) for each in found)
    return on_zeros, in_faces
