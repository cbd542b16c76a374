"""The elements of a line or a plane, with cut-cell quadrature by trapezoidal decomposition.

The boundary's monotone arcs are cut at the edges of the cells, in grid units. Each crossing is
computed once and shared by the two arcs that meet there, and inside is told from outside by winding
numbers, which compare such points exactly. So a boundary along a grid line, or through a node,
needs no tolerance.

Vertical lines through the ends of a cell's arcs divide it into slabs. In a slab, the domain is a
stack of trapezoids, each between a lower and an upper arc, which may be curved (de Berg, Cheong,
van Kreveld and Overmars, Computational Geometry, 2008, chapter 6). Gauss rules on the trapezoids
have positive weights, and points inside the domain, however thin a sliver is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.errors import ConvergenceError
from parshift.geometry.arcs import Arcs, monotone_arcs
from parshift.geometry.boundary import Boundary
from parshift.geometry.graphs import components, least_of_each
from parshift.memory import require_memory
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.shape import TypedBoundary, TypedIntervals
from parshift.splines.basis import gauss
from parshift.splines.elements import (
    Elements,
    Links,
    Regions,
    Walls,
    element_numbers,
    rounding_within,
)
from parshift.splines.mesh import Cells, Mesh, find

_SNAP_ULPS = 4
"""An end this near a grid line is put on it, which spares the unknowns of an empty sliver."""
_THIN, _MOST_DIVISIONS = 8, 20
"""A trapezoid is thin if it is this many times as long as wide. It is halved up to this often."""
_FEW_SIDES, _BYTES_PER_SIDE = 100_000, 600
"""Of trapezoids: how many surely fit in memory, and the least that each takes with its rules."""
_EDGE = -1
"""In place of a piece of the boundary: this side of a trapezoid is an edge of its cell."""


class _Leaves(NamedTuple):
    """The unrefined cells that meet the domain."""

    levels: Integers
    cells: Cells
    winding: Integers
    """1 if the domain lies just under the cell's lower left corner, else 0."""
    arcs: Arcs


def _leaves_of(boundary: Boundary, mesh: Mesh, window: Sequence[Mask], rim_only: bool) -> _Leaves:
    """Found by halving one cell that holds the whole grid.

    `window` marks the columns and the rows of level 0 that are wanted. `rim_only` leaves out
    the cells that are neither cut nor beside a cut one.
    """
    before = [np.r_[0, np.cumsum(marks)] for marks in window]
    arcs = monotone_arcs(boundary, lambda points: _snapped(points, mesh))
    cells: Cells = np.zeros((1, 2), np.int64)
    winding: Integers = np.zeros(1, np.int64)
    found: list[_Leaves] = []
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
        found.append(_Leaves(levels, cells[leaf], winding[leaf], _of_cells(arcs, leaf, total)))
        total += len(levels)
        parents = cells[halved], winding[halved], _of_cells(arcs, halved, 0)
        cells, winding, arcs = _halve(boundary, side, *parents)
        level += 1
    levels, cells, winding = (np.concatenate([part[k] for part in found]) for k in range(3))  # type: ignore[misc]
    return _Leaves(levels, cells, winding, Arcs.joined([part.arcs for part in found]))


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


class _Intervals(NamedTuple):
    """Parts of vertical or of horizontal lines."""

    line: Floats
    low: Floats
    high: Floats


def cut_plane(
    shape: TypedBoundary,
    mesh: Mesh,
    window: Sequence[Mask],
    points: int,
    rim_only: bool = False,
    divides_thin: bool = False,
) -> Elements:
    """The elements in a window, as for `_leaves_of`, with `points` Gauss points along each arc.

    On a mesh that wraps round, the seams are links and no walls. With `divides_thin`, the rules
    are as exact between two close curves as elsewhere, relative to the little area. Rank-local.
    """
    boundary = shape.in_units(mesh.lattice.origin, mesh.lattice.spacing)
    leaves = _leaves_of(boundary, mesh, window, rim_only)
    floors, ceilings = _trapezoids(boundary, leaves)
    leaf = floors.cell
    vertical = leaves.arcs[leaves.arcs.ends[0, 0] == leaves.arcs.ends[1, 0]]
    across_x, upright = _across_x(floors, ceilings, vertical)
    # From here on, a wall's `cell` is the trapezoid that it bounds.
    sides = [replace(side, cell=np.arange(len(leaf))) for side in (floors, ceilings)]
    walls = Arcs.joined([upright, *(side[side.piece != _EDGE] for side in sides)])
    is_seam = (shape.kinds[walls.piece] == Kind.SEAM) & bool(mesh.wrapped)
    contacts = [across_x, _across_y(floors, ceilings)]
    contacts += [_across_seam(walls[is_seam], axis) for axis in mesh.wrapped]
    one, other, axis, size = map(np.concatenate, zip(*contacts, strict=True))

    same_cell = leaf[one] == leaf[other]
    parts = components(len(leaf), one[same_cell], other[same_cell])
    part_leaf = np.zeros(parts.max(initial=-1) + 1, dtype=np.int64)
    part_leaf[parts] = leaf
    order, numbers = element_numbers(mesh, leaves.levels[part_leaf], leaves.cells[part_leaf])
    element = numbers[parts]
    before, after, axis, size = (x[~same_cell] for x in (element[one], element[other], axis, size))
    _, distinct, link = np.unique(before * len(order) + after, True, True)
    sizes = np.bincount(link, size, len(distinct)).astype(np.float64)

    alone = np.bincount(leaf, minlength=len(leaves.cells))[leaf] == 1
    is_whole = alone & (floors.piece == _EDGE) & (ceilings.piece == _EDGE)
    is_whole &= floors.ends[1, 0] - floors.ends[0, 0] == 0.5 ** leaves.levels[leaf]
    cut = np.flatnonzero(~is_whole)
    one_side, other_side = _facing(walls, shape.kinds, mesh)
    frame = _Frames(boundary, leaves, leaf, element, points)
    trapezoids = cut, floors[cut], ceilings[cut]
    return Elements(
        mesh,
        leaves.levels[part_leaf[order]],
        leaves.cells[part_leaf[order]],
        Links(before[distinct], after[distinct], axis[distinct], sizes),
        element[is_whole],
        frame.regions(*(frame.divided(*trapezoids) if divides_thin else trapezoids)),
        frame.walls(walls[~is_seam]),
        (frame.walls(one_side), frame.walls(other_side)),
    )


def _trapezoids(boundary: Boundary, leaves: _Leaves) -> tuple[Arcs, Arcs]:
    """The lower and the upper side of each trapezoid, an uncut cell being one too."""
    arcs, numbers = leaves.arcs, np.arange(len(leaves.cells))
    side = 0.5**leaves.levels
    left, bottom = leaves.cells.T * side
    # A cell is cut at its sides and at its arcs' ends. Slab k lies between the cuts k and k + 1.
    owner, place, change = arcs.steps_along(bottom)
    cell, x, (first, last, at, _, _) = _cuts(
        [arcs.cell, arcs.cell, owner, numbers, numbers],
        [*arcs.ends[:, 0], place, left, left + side],
    )
    is_slab = np.append(cell[:-1] == cell[1:], False)[: len(cell)]

    passed = np.cumsum(np.bincount(at, change, len(x))).astype(np.int64)
    under = leaves.winding[cell] + passed - passed[np.searchsorted(cell, cell)]

    _require_room_for(int((last - first).sum()))
    arc, slab = expand_ranges(first, last)
    parts = arcs[arc]
    inner = np.flatnonzero(slab > first[arc])
    parts.ends[0][:, inner] = parts[inner].point_at(boundary, 0, x[slab[inner]])
    parts.ends[1][:, inner - 1] = parts.ends[0][:, inner]
    over = under + np.bincount(slab, parts.sign, len(x)).astype(np.int64)
    extent = np.abs(boundary.ends).max(initial=1)
    near = 2 * boundary.uncertainty + rounding_within(extent)

    def sides(sign: int, winding: Integers, height: Floats) -> Arcs:
        """Sorted from bottom to top within each slab, so the kth floor has the kth ceiling."""
        own, own_slabs = parts[parts.sign == sign], slab[parts.sign == sign]
        # Where rounding closes a cusp on a cell's edge, the winding number between its sides is
        # −1. The side that lies along the edge bounds no area.
        is_on_edge = (np.abs(own.ends[:, 1] - height[own.cell]) <= near).all(axis=0)
        closing = np.flatnonzero(is_on_edge & (winding[own_slabs] < 0))
        closed, first = np.unique(own_slabs[closing], return_index=True)
        if not np.isin((winding + np.bincount(closed, minlength=len(x)))[is_slab], (0, 1)).all():
            raise ConvergenceError(
                "the boundary that was traced crosses itself, or is not closed; part any walls "
                "that touch, or use --order 2"
            )
        kept = np.delete(np.arange(len(own)), closing[first])
        at = np.flatnonzero(is_slab & (winding == 1))
        ends = np.array([[x[at + k], height[cell[at]], 0 * x[at]] for k in (0, 1)])
        edges = Arcs(ends, np.full(len(at), _EDGE), np.full(len(at), sign), cell[at])
        heights = np.r_[np.full(len(at), -sign * np.inf), own.ends[:, 1, kept].sum(axis=0)]
        return Arcs.joined([edges, own[kept]])[np.lexsort((heights, np.r_[at, own_slabs[kept]]))]

    return sides(1, under, bottom), sides(-1, over, bottom + side)


def _require_room_for(sides: int) -> None:
    """A cell with n long arcs has about n² sides of trapezoids."""
    if sides > _FEW_SIDES:
        what = f"cutting the cells along so intricate a boundary, into {sides // 2:,} parts,"
        advice = "; or simplify the outline, or give --grid alone, with fixed walls"
        require_memory(MPI.COMM_SELF, _BYTES_PER_SIDE * sides, what, advice)


def _cuts(lines: list[Any], places: list[Floats]) -> tuple[Any, Floats, list[Integers]]:
    """The distinct ones among some groups of points on lines, sorted by line and then along it.

    Also returns, for each group, where its points are among those.
    """
    line, place = np.concatenate(lines), np.concatenate(places)
    order = np.lexsort((place, line))
    line, place = line[order], place[order]
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = (line[1:] != line[:-1]) | (place[1:] != place[:-1])
    numbers = np.empty_like(order)
    numbers[order] = np.cumsum(is_new) - 1
    return line[is_new], place[is_new], np.split(numbers, np.cumsum(list(map(len, lines)))[:-1])


def _overlay(*families: _Intervals) -> tuple[_Intervals, list[Integers]]:
    """Cut the lines at the ends of all intervals.

    Returns the short intervals and, for each family, the member that covers each, or −1.
    """
    line, place, numbers = _cuts(
        [family.line for family in families for _ in range(2)],
        [end for family in families for end in (family.low, family.high)],
    )
    covers = []
    for first, last in zip(numbers[::2], numbers[1::2], strict=True):
        cover = np.full(max(len(line) - 1, 0), -1)
        member, short = expand_ranges(first, last)
        cover[short] = member
        covers.append(cover)
    return _Intervals(line[:-1], place[:-1], place[1:]), covers


def _across_x(floors: Arcs, ceilings: Arcs, vertical: Arcs) -> tuple[Links, Arcs]:
    """The pairs of trapezoids that meet side by side, and the vertical walls.

    The `cell` of such a wall is the trapezoid that it bounds.
    """
    families = [
        _Intervals(floors.ends[k, 0], floors.ends[k, 1], ceilings.ends[k, 1]) for k in (1, 0)
    ]
    rises = vertical.sign * (vertical.ends[1, 1] - vertical.ends[0, 1]) > 0
    banks = [vertical[rises], vertical[~rises]]
    families += [_Intervals(b.ends[0, 0], *np.sort(b.ends[:, 1], axis=0)) for b in banks]
    short, (left, right, rising, falling) = _overlay(*families)
    is_open = (left >= 0) & (right >= 0) & (rising < 0) & (falling < 0)
    walls = []
    for sign, bank, trapezoid, arc in (1, banks[0], left, rising), (-1, banks[1], right, falling):
        at = np.flatnonzero((trapezoid >= 0) & (arc >= 0))
        ends = np.array([[short.line[at], y[at], 0 * y[at]] for y in (short.low, short.high)])
        walls.append(Arcs(ends, bank.piece[arc[at]], np.full(len(at), sign), trapezoid[at]))
    return _contacts(short, left, right, is_open, 0), Arcs.joined(walls)


def _across_y(floors: Arcs, ceilings: Arcs) -> Links:
    """The pairs of trapezoids of which one stands on the other."""
    open_sides = [np.flatnonzero(side.piece == _EDGE) for side in (ceilings, floors)]
    families = [
        _Intervals(side.ends[0, 1, at], side.ends[0, 0, at], side.ends[1, 0, at])
        for side, at in zip((ceilings, floors), open_sides, strict=True)
    ]
    short, (lower, upper) = _overlay(*families)
    links = _contacts(short, lower, upper, (lower >= 0) & (upper >= 0), 1)
    return links._replace(before=open_sides[0][links.before], after=open_sides[1][links.after])


def _across_seam(seams: Arcs, axis: int) -> Links:
    """The pairs of trapezoids that face each other across the period along an axis."""
    seams = seams[seams.ends[0, axis] == seams.ends[1, axis]]
    faces = seams[seams.ends[0, axis] > 0], seams[seams.ends[0, axis] == 0]
    families = [
        _Intervals(np.zeros(len(face)), *np.sort(face.ends[:, 1 - axis], 0)) for face in faces
    ]
    short, (last, first) = _overlay(*families)
    # An interface meets the two faces at points that differ by rounding, and joins nothing there.
    is_long = short.high - short.low > rounding_within(seams.ends[:, :2].max(initial=1))
    links = _contacts(short, last, first, (last >= 0) & (first >= 0) & is_long, axis)
    return links._replace(before=faces[0].cell[links.before], after=faces[1].cell[links.after])


def _facing(walls: Arcs, kinds: Integers, mesh: Mesh) -> tuple[Arcs, Arcs]:
    """The stretches of the interfaces that lie in one trapezoid on each side, from both sides.

    The second half of the interfaces' pieces are the first half, reversed. One that lies in a
    periodic face has its other side in the opposite face.
    """
    pieces = np.flatnonzero(kinds == Kind.INTERFACE)
    first, count = len(kinds) - len(pieces), len(pieces) // 2
    walls = walls[walls.piece >= first]
    is_second, is_upright = walls.piece >= first + count, walls.ends[0, 0] == walls.ends[1, 0]
    banks = walls[~is_second], walls[is_second]
    # An arc is placed along its piece by the parameter, but an upright one has lost that.
    places = np.where(is_upright, walls.ends[:, 1], walls.ends[:, 2] * np.where(is_second, -1, 1))
    lines = 2.0 * (walls.piece - count * is_second) + is_upright
    families = [
        _Intervals(lines[at], *np.sort(places[:, at], axis=0)) for at in (~is_second, is_second)
    ]
    short, (one, other) = _overlay(*families)
    both = (one >= 0) & (other >= 0)
    arcs, (start, stop) = banks[0][one[both]], places[:, ~is_second][:, one[both]]
    shares = np.sort((np.array([short.low, short.high])[:, both] - start) / (stop - start), axis=0)
    ends = arcs.ends[0] + shares[:, None] * (arcs.ends[1] - arcs.ends[0])
    # A curved arc is followed by its parameter, so its ends need not be on the curve.
    arcs = replace(arcs, ends=np.where(shares[:, None] == 1, arcs.ends[1], ends))
    beyond, ends = banks[1][other[both]], arcs.ends.copy()
    for axis in mesh.wrapped:
        is_across = (
            np.abs(beyond.ends[:, axis] - ends[:, axis]).min(axis=0) > mesh.shape[axis] - 0.5
        )
        is_across &= ends[0, axis] == ends[1, axis]
        ends[:, axis, is_across] = beyond.ends[:, axis, is_across]
    return arcs, replace(arcs, ends=ends, sign=-arcs.sign, cell=beyond.cell)


def _contacts(short: _Intervals, one: Integers, other: Integers, meet: Mask, axis: int) -> Links:
    sizes = (short.high - short.low)[meet]
    return Links(one[meet], other[meet], np.full(len(sizes), axis), sizes)


class _Frames:
    """Turns the sides of trapezoids into quadrature rules in their cells' own coordinates."""

    def __init__(
        self, boundary: Boundary, leaves: _Leaves, leaf: Integers, element: Integers, points: int
    ) -> None:
        self._boundary, self._element = boundary, element
        self._scale = 2.0 ** leaves.levels[leaf]
        self._corner = leaves.cells.T[:, leaf]
        self._nodes, self._weights = gauss(points)

    def walls(self, arcs: Arcs) -> Walls:
        """The `cell` of each arc is its trapezoid."""
        (x, y), (dx, dy) = self._along(arcs.cell, arcs)
        sign = arcs.sign[:, None] * self._weights
        ends = self._ends(arcs.cell, arcs)
        if len(at := np.flatnonzero(self._is_curved(arcs))):  # Those of an interface may be off it.
            curve = self._boundary.at(arcs.piece[at], arcs.ends[:, 2, at].T).swapaxes(0, 1)
            ends[at] = curve * self._scale[arcs.cell[at], None, None]
            ends[at] -= self._corner.T[arcs.cell[at], :, None]
        return Walls(self._element[arcs.cell], x, y, sign * dy, -sign * dx, arcs.piece, ends)

    def regions(self, trapezoid: Integers, floors: Arcs, ceilings: Arcs) -> Regions:
        """The lines are placed by the parameter of the side that is nearer to turning vertical.

        As a function of x, that side has a square-root singularity nearby.
        """
        floor, along_floor = self._along(trapezoid, floors)
        ceiling, along_ceiling = self._along(trapezoid, ceilings)
        floor_leads = along_floor[0].min(axis=1) <= along_ceiling[0].min(axis=1)
        x = np.where(floor_leads[:, None], floor[0], ceiling[0])
        dx = np.where(floor_leads[:, None], along_floor[0], along_ceiling[0])
        is_curved = self._is_curved(floors) | self._is_curved(ceilings)
        for side, points, leads in (floors, floor, floor_leads), (ceilings, ceiling, ~floor_leads):
            at = np.flatnonzero(is_curved & ~leads)
            points[1, at] = self._heights(trapezoid[at], side[at], x[at])
        high, weights = np.maximum(floor[1], ceiling[1]), np.maximum(dx, 0) * self._weights
        ends = np.hstack([self._ends(trapezoid, floors), self._ends(trapezoid, ceilings)[:, 1:]])
        return Regions(self._element[trapezoid], x, floor[1], high, weights, ends)

    def divided(
        self, trapezoid: Integers, floors: Arcs, ceilings: Arcs
    ) -> tuple[Integers, Arcs, Arcs]:
        """With the thin ones halved until their rules give their areas.

        Where one side turns vertical, the other is about to, and the lines that `regions` places
        meet it near a square-root singularity.
        """
        done: list[tuple[Integers, Arcs, Arcs]] = []
        for _ in range(_MOST_DIVISIONS):
            at = np.flatnonzero(self._is_curved(floors) & self._is_curved(ceilings))
            if len(at):
                # Only one end turns. Following the worse half alone also bounds the work.
                missed = self._missed_areas(trapezoid[at], floors[at], ceilings[at])
                worst = least_of_each(trapezoid[at], -missed)
                at = at[worst[missed[worst] > 0]]
            if not len(at):
                break
            kept = np.delete(np.arange(len(trapezoid)), at)
            done.append((trapezoid[kept], floors[kept], ceilings[kept]))
            trapezoid, middles = np.tile(trapezoid[at], 2), floors.ends[:, 0, at].mean(axis=0)
            floors, ceilings = (self._halves(side[at], middles) for side in (floors, ceilings))
        numbers, *sides = zip(*done, (trapezoid, floors, ceilings), strict=True)
        order = np.argsort(trapezoid := np.concatenate(numbers), kind="stable")
        floors, ceilings = (Arcs.joined(list(each))[order] for each in sides)
        return trapezoid[order], floors, ceilings

    def _halves(self, arcs: Arcs, x: Floats) -> Arcs:
        before, after = (replace(arcs, ends=arcs.ends.copy()) for _ in range(2))
        before.ends[1] = after.ends[0] = arcs.point_at(self._boundary, 0, x)
        return Arcs.joined([before, after])

    def _missed_areas(self, trapezoid: Integers, floors: Arcs, ceilings: Arcs) -> Floats:
        """How far each rule is from Green's theorem, if it is of a thin one and that is too far."""
        rule, areas, lengths = self.regions(trapezoid, floors, ceilings), 0.0, 0.0
        for sign, side in (-1, floors), (1, ceilings):
            (_, y), (dx, dy) = self._along(trapezoid, side)
            areas += sign * (y * dx) @ self._weights
            lengths += np.hypot(dx, dy) @ self._weights / 2
        missed = np.abs(((rule.high - rule.low) * rule.weight).sum(axis=1) - areas)
        noise = rounding_within(np.abs(self._boundary.ends).max()) + self._boundary.uncertainty
        allowed = 0.1 ** (len(self._nodes) + 2) * areas + noise * self._scale[trapezoid] * lengths
        return np.asarray(missed * ((_THIN * areas < lengths**2) & (missed > allowed)))

    def _ends(self, trapezoid: Integers, arcs: Arcs) -> Floats:
        """(arcs, axes, 2)."""
        return np.asarray(arcs.ends[:, :2] * self._scale[trapezoid] - self._corner[:, trapezoid]).T

    def _is_curved(self, arcs: Arcs) -> Integers:
        upright = arcs.ends[0, 0] == arcs.ends[1, 0]
        return np.asarray(self._boundary.is_curved[arcs.piece] & (arcs.piece != _EDGE) & ~upright)

    def _along(self, trapezoid: Integers, arcs: Arcs) -> tuple[Floats, Floats]:
        """The Gauss points of each arc and its tangents there, each as (2, arcs, points)."""
        scale, corner = self._scale[trapezoid], self._corner[:, trapezoid]
        first, last = self._ends(trapezoid, arcs).T
        tangents = np.repeat((last - first)[..., None], len(self._nodes), axis=2)
        points = first[..., None] + tangents * self._nodes
        if len(at := np.flatnonzero(self._is_curved(arcs))):
            start, stop = arcs.ends[:, 2, at, None]
            t, piece = start + (stop - start) * self._nodes, arcs.piece[at]
            curve = self._boundary.at(piece, t) * scale[at, None] - corner[:, at, None]
            points[:, at] = np.clip(curve, 0, 1)
            tangents[:, at] = self._boundary.at(piece, t, 1) * (stop - start) * scale[at, None]
        return points, tangents

    def _heights(self, trapezoid: Integers, arcs: Arcs, x: Floats) -> Floats:
        """The arcs' y at (arcs, points) values of x."""
        scale, corner = self._scale[trapezoid, None], self._corner[:, trapezoid, None]
        each = arcs[np.repeat(np.arange(len(arcs)), x.shape[1])]
        target = np.clip(((x + corner[0]) / scale).ravel(), *each.ends[:, 0])
        y = each.ends[0, 1].copy()
        at = np.flatnonzero(each.piece != _EDGE)
        y[at] = each[at].point_at(self._boundary, 0, target[at])[1]
        return np.asarray(y.reshape(x.shape) * scale - corner[1])


def cut_line(
    shape: TypedIntervals, mesh: Mesh, window: Mask, points: int, centred: bool
) -> Elements:
    """Those in the cells of level 0 that `window` marks. If `centred`, the first end is no wall."""
    starts, stops = _snapped(mesh.to_grid_units([shape.ends.ravel()]), mesh)[0].reshape(-1, 2).T
    middles = [(cells[:, 0] + 0.5) * 0.5**level for level, cells in enumerate(mesh.refined)]
    wanted = np.flatnonzero(window)
    cuts = np.unique(np.concatenate([wanted, wanted + 1, starts, stops, *middles]))
    interval = np.searchsorted(starts, cuts[:-1], "right") - 1
    is_inside = (interval >= 0) & (cuts[:-1] < stops[interval])
    kept = np.flatnonzero(is_inside & window[cuts[:-1].astype(np.int64)])
    left, right, interval = cuts[kept], cuts[kept + 1], interval[kept]
    levels, cells = mesh.locate(np.array([left, 0 * left]))
    order, element = element_numbers(mesh, levels, cells)
    first, last = (x * 2.0**levels - cells[:, 0] for x in (left, right))
    joined = np.flatnonzero((interval[:-1] == interval[1:]) & (right[:-1] == left[1:]))
    if mesh.wrapped and window[0] and window[-1] and shape.kinds[0] != Kind.INTERFACE:
        joined = np.append(joined, -1)
    nodes, weights = gauss(points)
    width, ones = (last - first)[:, None], np.ones((len(kept), points))
    ends = np.array([[first, last], [0 * first] * 2, [0 * first + 1] * 2]).transpose(2, 0, 1)
    lines = first[:, None] + width * nodes
    regions = Regions(element, lines, 0 * ones, ones, width * weights, ends)
    # The lower ends of the intervals come first, and then the upper ones.
    is_wall = np.array([left == starts[interval], right == stops[interval]])
    is_wall[0] &= (interval > 0) | (not centred)
    end, at = np.nonzero(is_wall)
    x, piece = np.array([first, last])[end, at, None], 2 * interval[at] + end
    normals, ends = np.where(end[:, None], 1.0, -1.0), np.stack([x, 0 * x], axis=1).repeat(2, 2)
    walls = Walls(element[at], x, 0 * x, normals, 0 * x, piece, ends)
    walls = walls[(shape.kinds[piece] != Kind.SEAM) | (not mesh.wrapped)]
    links = Links(element[joined], element[joined + 1], 0 * joined, np.ones(len(joined)))
    # Interfaces come in pairs: the end of one interval, and the start of the next.
    banks = walls[shape.kinds[walls.piece] == Kind.INTERFACE]
    starting, ending = (banks[banks.piece % 2 == side] for side in (0, 1))
    following = (ending.piece + 1) % shape.ends.size
    _, one, other = np.intersect1d(following, starting.piece, return_indices=True)
    interfaces = ending[one], starting[other]
    return Elements(mesh, levels[order], cells[order], links, at[:0], regions, walls, interfaces)
