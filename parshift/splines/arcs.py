"""The boundary's monotone arcs, cut at the edges of a mesh's cells.

Positions are in grid units. Each crossing is computed once and shared by the two arcs that meet
there, and inside is told from outside by winding numbers, which compare such points exactly. So a
boundary along a grid line, or through a node, needs no tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.arcs import Arcs, monotone_arcs
from parshift.geometry.boundary import Boundary
from parshift.splines.mesh import Cells, Mesh, find

_SNAP_ULPS = 4
"""An end this near a grid line is put on it, which spares the unknowns of an empty sliver."""


class Leaves(NamedTuple):
    """The unrefined cells that meet the domain."""

    levels: Integers
    cells: Cells
    winding: Integers
    """1 if the domain lies just under the cell's lower left corner, else 0."""
    arcs: Arcs


def leaves_of(boundary: Boundary, mesh: Mesh, window: Sequence[Mask], rim_only: bool) -> Leaves:
    """Found by halving one cell that holds the whole grid.

    `window` marks the columns and the rows of level 0 that are wanted. `rim_only` leaves out
    the cells that are neither cut nor beside a cut one.
    """
    before = [np.r_[0, np.cumsum(marks)] for marks in window]
    arcs = monotone_arcs(boundary, lambda points: _snapped(points, mesh))
    cells: Cells = np.zeros((1, 2), np.int64)
    winding: Integers = np.zeros(1, np.int64)
    found: list[Leaves] = []
    level, total = -(max(mesh.shape) - 1).bit_length(), 0
    while len(cells) or not found:
        side = 0.5**level
        is_cut = np.bincount(arcs.cell, minlength=len(cells)) > 0
        wanted = is_cut | (winding != 0)
        if rim_only:
            wanted &= find(mesh.dilated(cells[is_cut], 1), cells) >= 0
        for counts, index in zip(before, cells.T, strict=True):
            start, stop = np.floor(index * side), np.ceil((index + 1) * side)
            ends = counts.take(np.array([start, stop], dtype=np.int64), mode="clip")
            wanted &= ends[1] > ends[0]
        halved = wanted & (mesh.is_refined(level, cells) if level >= 0 else True)
        leaf = wanted & ~halved
        levels = np.full(np.count_nonzero(leaf), level)
        found.append(Leaves(levels, cells[leaf], winding[leaf], _of_cells(arcs, leaf, total)))
        total += len(levels)
        parents = cells[halved], winding[halved], _of_cells(arcs, halved, 0)
        cells, winding, arcs = _halve(boundary, side, *parents)
        level += 1
    levels, cells, winding = (np.concatenate([part[k] for part in found]) for k in range(3))  # type: ignore[misc]
    return Leaves(levels, cells, winding, Arcs.joined([part.arcs for part in found]))


def _snapped(points: Floats, mesh: Mesh) -> Floats:
    nearest, limits = np.rint(points), np.array(mesh.shape[:2], dtype=float)[:, None]
    on_line = np.abs(points - nearest) <= _SNAP_ULPS * np.spacing(limits)
    return np.asarray(np.clip(np.where(on_line, nearest, points), 0, limits))


def _of_cells(arcs: Arcs, chosen: Mask, first: int) -> Arcs:
    """The arcs of the chosen cells, which are numbered anew from `first`."""
    kept = arcs[chosen[arcs.cell]]
    return replace(kept, cell=(first + np.cumsum(chosen) - 1)[kept.cell])


def _halve(
    boundary: Boundary, side: float, cells: Cells, winding: Integers, arcs: Arcs
) -> tuple[Cells, Integers, Arcs]:
    """The four children of each cell: lower left, upper left, lower right, upper right."""
    left, bottom = cells.T * side
    middle_x, middle_y = left + side / 2, bottom + side / 2
    owner, x, change = arcs.steps_along(bottom)
    passed = (x > left[owner]) & (x <= middle_x[owner])
    children = np.repeat(winding, 4).astype(np.int64).reshape(-1, 2, 2)
    children[:, 1] += np.bincount(owner, change * passed, len(cells)).astype(np.int64)[:, None]

    arcs = arcs.split(boundary, 0, middle_x).split(boundary, 1, middle_y)
    arcs = arcs[(arcs.ends[0, :2] != arcs.ends[1, :2]).any(axis=0)]
    (x0, y0, _), (x1, y1, _) = arcs.ends
    across, up = middle_x[arcs.cell], middle_y[arcs.cell]
    # An arc along a dividing line goes to the side on which the domain lies.
    right = (x1 > across) | ((x0 == across) & (arcs.sign * (y1 - y0) < 0))
    upper = (np.maximum(y0, y1) > up) | ((np.minimum(y0, y1) == up) & (arcs.sign > 0))
    entering = ~upper & (x0 == np.where(right, across, left[arcs.cell])) & (x1 > x0)
    columns = np.bincount(2 * arcs.cell + right, arcs.sign * entering, 2 * len(cells))
    children[:, :, 1] += columns.astype(np.int64).reshape(-1, 2)
    cells = (2 * cells[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]).reshape(-1, 2)
    return cells, children.reshape(-1), replace(arcs, cell=4 * arcs.cell + 2 * right + upper)
