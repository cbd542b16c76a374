"""The boundary as monotone arcs, cut at the edges of a mesh's cells.

Positions are in grid units. Each crossing is computed once and shared by the two arcs that meet
there, and inside is told from outside by winding numbers, which compare such points exactly. So a
boundary along a grid line, or through a node, needs no tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.discretization.splines.mesh import Cells, Mesh, contains
from parshift.geometry.boundary import Boundary, bisect

_TURNING_SAMPLES = 64
"""Per curved piece, between which a turning point of x or y is looked for."""
_MOST_NEWTON_STEPS = 60
_SNAP_ULPS = 4
"""An end this near a grid line is put on it, which spares the unknowns of an empty sliver."""


@dataclass(frozen=True, eq=False)
class Arcs:
    """Parts of a boundary's pieces, monotone in x and in y. Each is stored from left to right."""

    ends: Floats
    """(2 ends, 3, arcs): x, y and the piece's parameter t."""
    piece: Integers
    sign: Integers
    """1 if the boundary runs from the first end to the second, else −1."""
    cell: Integers

    def __len__(self) -> int:
        return len(self.piece)

    def __getitem__(self, which: Any) -> "Arcs":
        return Arcs(*(getattr(self, field.name)[..., which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["Arcs"]) -> "Arcs":
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in names))

    def point_at(self, boundary: Boundary, axis: int, target: Floats) -> Floats:
        """(3, arcs): the point of each arc at which x (axis 0) or y (axis 1) has a given value."""
        first, last = self.ends
        share = (target - first[axis]) / (last[axis] - first[axis])
        point: Floats = first + share * (last - first)
        if len(curved := np.flatnonzero(boundary.is_curved[self.piece])):
            point[:, curved] = self[curved]._newton(
                boundary, axis, target[curved], point[2, curved]
            )
        point = np.clip(point, np.minimum(first, last), np.maximum(first, last))
        point[axis] = target
        return point

    def _newton(self, boundary: Boundary, axis: int, target: Floats, t: Floats) -> Floats:
        """Newton's method for the parameter, with bisection wherever it leaves its bracket."""
        ascending = self.ends[0, axis] < self.ends[1, axis]
        under, over = np.where(ascending, self.ends[:, 2], self.ends[::-1, 2])
        rounding = 2 * np.spacing(np.abs(boundary.series[self.piece, :, axis]).sum(axis=1))
        for _ in range(_MOST_NEWTON_STEPS):
            point = boundary.at(self.piece, t)
            miss = point[axis] - target
            # Those that are done stay put, so that a result never depends on its company.
            moving = np.abs(miss) > rounding
            if not moving.any():
                break
            under, over = np.where(miss < 0, t, under), np.where(miss < 0, over, t)
            with np.errstate(all="ignore"):
                step = t - miss / boundary.at(self.piece, t, 1)[axis]
                step = np.where((step - under) * (step - over) < 0, step, (under + over) / 2)
            t = np.where(moving, step, t)
        return np.vstack([point, t])

    def split(self, boundary: Boundary, axis: int, lines: Floats) -> "Arcs":
        """Cut each arc where it crosses the line `lines[cell]`, if it does."""
        target, (one, other) = lines[self.cell], self.ends[:, axis]
        crossing = (np.minimum(one, other) < target) & (target < np.maximum(one, other))
        if not crossing.any():
            return self
        before, after = self[crossing], self[crossing]
        before.ends[1] = after.ends[0] = before.point_at(boundary, axis, target[crossing])
        return Arcs.joined([self[~crossing], before, after])

    def steps_along(self, bottoms: Floats) -> tuple[Integers, Floats, Integers]:
        """Where the winding number changes, from left to right along the bottom of each cell.

        Returns the cell, x, and the change, for each end of an arc that lies on that edge.
        """
        end, arc = np.nonzero(self.ends[:, 1] == bottoms[self.cell])
        return self.cell[arc], self.ends[end, 0, arc], (2 * end - 1) * self.sign[arc]


def monotone_arcs(boundary: Boundary, shape: tuple[int, int]) -> Arcs:
    """The pieces, split wherever x or y turns. All are in the one cell 0."""
    count, curved = len(boundary), np.flatnonzero(boundary.is_curved)
    pieces = [np.arange(count)] * 2
    points = [np.vstack([boundary.ends[:, k].T, np.full(count, 2.0 * k - 1)]) for k in (0, 1)]
    # The samples stop short of the ends, where a slope that should vanish is left to rounding.
    # They run from each piece's lower end, so that the two banks of a slit turn at the same points.
    starts, stops = (boundary.ends[curved] @ np.array([1, 1j])).T
    ways = np.where(stops < starts, -1.0, 1.0)[:, None]
    samples = ways * np.linspace(-1, 1, _TURNING_SAMPLES) * (1 - 1e-8)
    slopes = ways * boundary.at(curved, samples, 1)
    axis, row, place = np.nonzero(np.diff(slopes > 0))
    if len(row):
        piece, rising, each = curved[row], slopes[axis, row, place] > 0, np.arange(len(row))

        def before_turn(t: Floats) -> Mask:
            return np.asarray((ways[row, 0] * boundary.at(piece, t, 1)[axis, each] > 0) == rising)

        t = bisect(before_turn, samples[row, place], samples[row, place + 1], steps=30)
        pieces.append(piece)
        points.append(np.vstack([boundary.at(piece, t), t]))
    piece, point = np.concatenate(pieces), np.hstack(points)
    nearest, limits = np.rint(point[:2]), np.array(shape, dtype=float)[:, None]
    on_line = np.abs(point[:2] - nearest) <= _SNAP_ULPS * np.spacing(limits)
    point[:2] = np.clip(np.where(on_line, nearest, point[:2]), 0, limits)
    order = np.lexsort((point[2], piece))
    piece, point = piece[order], point[:, order]
    starts = np.flatnonzero(piece[:-1] == piece[1:])
    ends = np.stack([point[:, starts], point[:, starts + 1]])
    (x0, y0, _), (x1, y1, _) = ends
    # The two banks of a slit are then stored alike, and so are cut at the very same points.
    forward = (x0 < x1) | ((x0 == x1) & (y0 < y1))
    ends = np.where(forward, ends, ends[::-1])
    return Arcs(ends, piece[starts], np.where(forward, 1, -1), np.zeros(len(starts), np.int64))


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
    arcs = monotone_arcs(boundary, (mesh.shape[0], mesh.shape[1]))
    cells: Cells = np.zeros(1, complex)
    winding: Integers = np.zeros(1, np.int64)
    found: list[Leaves] = []
    level, total = -(max(mesh.shape) - 1).bit_length(), 0
    while len(cells) or not found:
        side = 0.5**level
        is_cut = np.bincount(arcs.cell, minlength=len(cells)) > 0
        wanted = is_cut | (winding != 0)
        if rim_only:
            wanted &= contains(mesh.dilated(cells[is_cut], 1), cells)
        for counts, index in zip(before, (cells.real, cells.imag), strict=True):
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


def _of_cells(arcs: Arcs, chosen: Mask, first: int) -> Arcs:
    """The arcs of the chosen cells, which are numbered anew from `first`."""
    kept = arcs[chosen[arcs.cell]]
    return replace(kept, cell=(first + np.cumsum(chosen) - 1)[kept.cell])


def _halve(
    boundary: Boundary, side: float, cells: Cells, winding: Integers, arcs: Arcs
) -> tuple[Cells, Integers, Arcs]:
    """The four children of each cell: lower left, upper left, lower right, upper right."""
    left, bottom = cells.real * side, cells.imag * side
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
    names = (2 * cells[:, None] + [0, 1j, 1, 1 + 1j]).reshape(-1)
    return names, children.reshape(-1), replace(arcs, cell=4 * arcs.cell + 2 * right + upper)
