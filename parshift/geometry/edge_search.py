"""The points where grid edges meet the boundary of a condition's set, by root finding.

Every level is evaluated at the nodes. An edge on which one changes sign is bisected. Two roots on
one edge show no change of sign, so a heuristic looks for dips, which are deep local minima of
|level| along a grid line, and follows each by golden-section search (Kiefer, Proc. Amer. Math. Soc.
4, 1953). A root is on the boundary unless the condition holds all round it.

Points are (dim, n) arrays in grid units. All constants but the batch sizes can change where the
boundary is found, and so the eigenvalues.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parshift.arrays import AT_ONCE, IN_CACHE, Floats, Integers, Mask
from parshift.errors import ConvergenceError, InputError
from parshift.expressions.ranges import value_range
from parshift.frozen import frozen
from parshift.geometry.boundary import MOST_STEPS, VOTERS, bracket
from parshift.geometry.conditions import Condition, LevelFunction, all_nonzero, inner_switches
from parshift.geometry.domain import Bounds
from parshift.geometry.lattice import GridWindow, Lattice

_LEAST_LAYERS = 8
"""Time only: in a slab, whose margins are evaluated twice."""
GOLDEN = (math.sqrt(5) - 1) / 2
DIP_RATIO = 1.5
"""A dip is this many times lower than a node nearby. A linear fall to zero between nodes gives at
least 3. Less searches more places; more misses more thin walls and small holes."""
_CLEAR_SHARE = 1e-3
"""A dip is not searched if the level stays above this share of its largest size on the edge."""
_TOUCH_RATIO = 4
"""A level touches zero, as abs(x) does, where it is this many times less than one tolerance off."""
_WIDER, _JUMP_RATIO = 64, 2
"""A change of sign is a jump, and no root, unless the change grows by more than this ratio on a
stencil this many times wider."""
_ON_ZERO_SET = 0.1 * math.sqrt(2)
"""A stencil point lies on the zero set if the level changes by less than this share of its largest
change. It is irrational, so that no simple slope sits on the threshold."""
_WIDEST_CLEARANCE = 0.1
"""The largest share of an edge, at its far end, in which `early_exits` ignores a corner."""
_CELLS = (15_360, 61_440, 245_760, 983_040)
"""The grids that are tried until two in a row show as many intervals. Finer ones would find thinner
walls that a function's values give no hint of. Their divisors put nodes on round coordinates."""
MOST_PIECES = 20_000
"""A condition whose boundary has more ends or curves is refused, which bounds time and memory."""


def search_edges(
    condition: Condition, box: Bounds, window: GridWindow
) -> tuple[Mask, list[Floats]]:
    """The window's nodes where the condition holds, and the boundary points for each axis."""
    probe, wide = _Probe(condition, box, window.lattice), window.grown(1)
    *others, last = wide.ranges
    values_per_layer = len(condition.levels) * wide.stride(wide.dim - 1)
    layers = max(AT_ONCE // values_per_layer, _LEAST_LAYERS)
    slabs = [
        GridWindow(window.lattice, (*others, last[first : first + layers]))
        for first in range(0, len(last), layers)
    ]
    with np.errstate(all="ignore"):
        masks, by_slab = zip(*(_search_slab(probe, slab) for slab in slabs), strict=True)
        holds = np.concatenate(masks)
        roots = [np.hstack(found) for found in zip(*by_slab, strict=True)]
        corners = _aligned_corners(probe, wide, holds, roots)
    points = [np.hstack(pair) for pair in zip(roots, corners, strict=True)]
    return holds[(slice(1, -1),) * window.dim], points


def is_interior(condition: Condition, box: Bounds, points: Floats, distance: float) -> Mask:
    """Whether the condition holds at (dim, n) coordinates and within about a distance of them."""
    unit = Lattice((2,) * len(box), (0.0,) * len(box), (1.0,) * len(box))
    # A power of two converts to grid units without rounding.
    spacing = 2.0 ** round(math.log2(distance / unit.tolerance(0)))
    lattice = Lattice(unit.shape, unit.origin, (spacing,) * len(box))
    return _Probe(condition, box, lattice).is_interior(points / spacing)


def _signs(values: Floats) -> Integers:
    """Four codes, for negative, zero, positive and NaN."""
    return (values >= 0).astype(np.int8) - (values <= 0) * np.int8(2)


def _bisect(holds: Callable[[Floats], Mask], start: Floats, end: Floats) -> Floats:
    """The first point of each segment at which a predicate that holds at its start fails."""
    return bracket(holds, start, end, np.finfo(float).nmant)[1] if start.size else end


@frozen
class _Probe:
    """Evaluates a condition at points and along edges of a lattice."""

    condition: Condition
    box: Bounds
    lattice: Lattice

    @property
    def tolerances(self) -> Floats:
        return np.array([self.lattice.tolerance(axis) for axis in range(self.lattice.dim)])

    def values(self, level: LevelFunction, points: Floats | Sequence[Floats | Integers]) -> Floats:
        """Points beyond the box are moved onto it, since the level may mean nothing there."""
        axes = zip(self.lattice.points(points), self.box, strict=True)
        return level([np.minimum(np.maximum(at, low), high) for at, (low, high) in axes])

    def _sign_change(self, level: LevelFunction, start: Floats, end: Floats) -> Floats:
        """A point between the two where the level loses the sign that it has at the start."""
        if not start.size:
            return end
        wanted = _signs(self.values(level, start))
        return _bisect(lambda points: _signs(self.values(level, points)) == wanted, start, end)

    def zeros(self, level: LevelFunction, start: Floats, end: Floats) -> list[Floats]:
        """Where the level changes sign: twice, if it is zero or undefined over a stretch."""
        first = self._sign_change(level, start, end)
        beyond = first + (end - start) * self.tolerances[:, None]
        again = _signs(self.values(level, beyond)) != _signs(self.values(level, end))
        return [first, self._sign_change(level, end[:, again], start[:, again])]

    def zeros_in_dip(self, level: LevelFunction, start: Floats, end: Floats) -> list[Floats]:
        """Where a level with the same sign at both ends comes nearest to zero, or crosses it."""
        is_open = self._may_vanish(level, start, end)
        if not is_open.any():
            return []
        start, end = start[:, is_open], end[:, is_open]
        minimum = self._minimise(level, start, end)
        through = _signs(self.values(level, minimum)) != _signs(self.values(level, start))
        ends = np.hstack([start[:, through], end[:, through]])
        return [minimum, self._sign_change(level, ends, np.tile(minimum[:, through], 2))]

    def _may_vanish(self, level: LevelFunction, start: Floats, end: Floats) -> Mask:
        """False for the edges on which interval arithmetic keeps the level well away from zero."""
        if not self.condition.trees:
            return np.ones(start.shape[1], dtype=bool)
        ends = zip(self.lattice.points(start), self.lattice.points(end), self.box, strict=True)
        boxes = [(np.clip(low, *sides), np.clip(high, *sides)) for low, high, sides in ends]
        low, high = value_range(self.condition.trees[self.condition.levels.index(level)], boxes)
        is_above = (low > 0) & (low > _CLEAR_SHARE * high)
        is_below = (high < 0) & (high < _CLEAR_SHARE * low)
        return np.broadcast_to(~(is_above | is_below), start.shape[1])

    def early_exits(self, start: Floats, end: Floats) -> Floats:
        """Where edges from interior nodes leave the interior, if that is short of their ends."""
        margin = (end - start) * self.tolerances[:, None]
        # A tangent to a curve of radius R stays within δ of it for √(2Rδ), and that is no corner.
        clearance = 2 * math.sqrt(self.tolerances.max() * max(self.lattice.shape))
        end = end - min(clearance, _WIDEST_CLEARANCE) * (end - start)
        early = ~self.is_interior(end)
        # `is_interior` fails one tolerance before the boundary.
        return _bisect(self.is_interior, start[:, early], end[:, early]) + margin[:, early]

    def _minimise(self, level: LevelFunction, start: Floats, end: Floats) -> Floats:
        """Golden-section search for the point where the level is nearest zero, or any past it."""
        side = np.sign(self.values(level, start))

        def height(points: Floats) -> Floats:
            return np.fmax(side * self.values(level, points), -np.inf)

        for _ in range(MOST_STEPS):
            step = GOLDEN * (end - start)
            near, far = end - step, start + step
            at_near, at_far = height(np.stack([near, far], axis=1))
            nearer = at_near < at_far
            start, end = np.where(nearer, start, near), np.where(nearer, far, end)
            lower, through = np.where(nearer, near, far), np.minimum(at_near, at_far) < 0
            start, end = np.where(through, lower, start), np.where(through, lower, end)
        return (start + end) / 2

    def is_interior(self, points: Floats) -> Mask:
        """Whether the condition holds at each point and all round it, to within rounding."""
        # The first of these offsets is the point itself.
        offsets = np.array(list(itertools.product((0, -1, 1), repeat=self.lattice.dim)))
        stencil = (offsets * self.tolerances).T[..., None]
        interior = np.empty(points.shape[1], dtype=bool)
        at_once = IN_CACHE // len(offsets)
        for first in range(0, len(interior), at_once):
            batch = slice(first, first + at_once)
            centres = points[:, None, batch]
            values = [self._snapped(level, centres, stencil) for level in self.condition.levels]
            interior[batch] = self.condition.holds(values).all(axis=0)
        return interior

    def _snapped(self, level: LevelFunction, centres: Floats, stencil: Floats) -> Floats:
        """The level on each stencil, a zero within it being moved exactly onto its centre.

        Only then does `x < 0 or x > 0` show its wall, and `x <= 0 or x > 0` show none.
        """
        values = self.values(level, centres + stencil).copy()
        if self.lattice.dim > 1:
            # A lone 0/0, as in x/r, removes a point, which changes no eigenvalue.
            lone = np.isnan(values[0]) & ~np.isnan(values[1:]).any(axis=0)
            values[0, lone] = values[1, lone]
        low, high = values.min(axis=0), values.max(axis=0)
        touches = _TOUCH_RATIO * np.abs(values[0]) <= np.maximum(high, -low)
        near = np.flatnonzero(touches | ((low <= 0) & (high >= 0)))
        if not len(near):
            return values
        wider = self.values(level, centres[..., near] + _WIDER * stencil)
        wider_change = np.fmax.reduce(wider) - np.fmin.reduce(wider)
        # Across a jump, such as the branch cut of atan2, the change does not shrink with distance.
        near = near[_JUMP_RATIO * (high - low)[near] < wider_change]
        changes = values[:, near] - values[0, near]
        changes[np.abs(changes) <= _ON_ZERO_SET * np.abs(changes).max(axis=0)] = 0.0
        crosses = (low[near] < 0) & (high[near] > 0)
        one_sided = np.sign(low + high)[near] * np.abs(changes)
        values[:, near] = np.where(crosses, changes, one_sided)
        return values


def _search_slab(probe: _Probe, slab: GridWindow) -> tuple[Mask, list[Floats]]:
    """The slab's inside nodes and, for each axis, the boundary points on their edges."""
    # An edge reaches one node out of the slab, and a dip at that node is seen from the next.
    wide = slab.grown(2)
    indices = [wide.indices(axis) for axis in range(slab.dim)]
    levels, first = probe.condition.levels, wide.first_node.astype(np.float64)
    values = [probe.values(level, indices) for level in levels]
    inside = probe.condition.holds(values)
    doubtful = np.zeros(wide.shape, dtype=bool)
    candidates: list[list[Floats]] = [[np.empty((slab.dim, 0))] for _ in range(slab.dim)]
    for level, value in zip(levels, values, strict=True):
        sign, size = _signs(value), np.abs(value)
        for axis in range(slab.dim):
            changes, dips = _candidate_edges(sign, size, axis)
            for edges, search in ((changes, probe.zeros), (dips, probe.zeros_in_dip)):
                if edges.shape[1]:
                    ends = edges.copy()
                    ends[axis] += 1
                    doubtful[tuple(edges[::-1])] = doubtful[tuple(ends[::-1])] = True
                    candidates[axis].extend(search(level, first + edges, first + ends))

    # Rounding can exclude a node on the interface between two sets of a union.
    nodes = np.array(np.unravel_index(np.flatnonzero(doubtful > inside), wide.shape))
    inside[tuple(nodes)] = probe.is_interior(first + nodes[::-1])
    points = [np.concatenate(found, axis=1) for found in candidates]
    core = (slice(2, -2),) * slab.dim
    return inside[core].copy(), [found[:, ~probe.is_interior(found)] for found in points]


def _candidate_edges(sign: Integers, size: Floats, axis: int) -> tuple[Integers, Integers]:
    """The edges with a change of sign, and those at a dip: (dim, n) offsets of their lower ends."""

    def part(start: int, stop: int | None) -> tuple[slice, ...]:
        slices = [slice(2, -2)] * sign.ndim
        slices[-1 - axis] = slice(start, stop)
        return tuple(slices)

    def offsets(edges: Mask) -> Integers:
        found = np.array(np.unravel_index(np.flatnonzero(edges), edges.shape)[::-1]) + 2
        found[axis] -= 1
        return found

    changes = sign[part(1, -2)] != sign[part(2, -1)]
    # A dip has a steep edge among its three. Few edges do, so the full test is made only there.
    raised = size * (0.99 * math.sqrt(DIP_RATIO))
    ahead, behind = part(1, None), part(0, -1)
    steep = (size[ahead] > raised[behind]) | (size[behind] > raised[ahead])
    steep = np.moveaxis(steep, -1 - axis, 0)
    edges = offsets(np.moveaxis(steep[:-2] | steep[1:-1] | steep[2:], 0, -1 - axis) & ~changes)
    step = np.eye(sign.ndim, dtype=np.int64)[axis][:, None]
    before, lower, upper, after = (size[tuple((edges + k * step)[::-1])] for k in range(-1, 3))
    dips = np.where(lower <= upper, lower <= before, upper <= after)
    least = np.minimum(lower, upper)
    dips &= DIP_RATIO * least < np.fmax(np.maximum(lower, upper), np.fmax(before, after))
    return offsets(changes), edges[:, dips]


def _aligned_corners(
    probe: _Probe, window: GridWindow, holds: Mask, found: list[Floats]
) -> list[Floats]:
    """More boundary points for each axis, where the boundary runs along a grid line.

    On such a line the condition may hold throughout, through rounding or because it says <=. No
    change of sign then marks the corner where the line enters the interior, so it is sought next
    to the nodes among the points already `found`. `holds` marks the nodes where the condition is
    true. The result is complete except in the window's outer layer.
    """
    points = np.hstack(found)
    nodes = np.rint(points)
    on_node = (np.abs(points - nodes) <= probe.tolerances[:, None]).all(axis=0)
    aligned = _marked(window, holds, nodes[:, on_node])
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=window.dim))).T
    around = (aligned[:, :, None] + offsets[:, None]).reshape(window.dim, -1)
    around = _marked(window, holds, around)
    interior = probe.is_interior(around)
    within, on_boundary = around[:, interior], around[:, ~interior]

    is_within = np.zeros_like(holds)
    is_within[_index(window, within)] = True
    corners = []
    for axis in range(window.dim):
        more = [on_boundary]
        for step in np.outer((-1, 1), np.eye(window.dim)[axis])[..., None]:
            starts = _marked(window, is_within, on_boundary - step)
            more.append(probe.early_exits(starts, starts + step))
        corners.append(np.hstack(more))
    return corners


def _index(window: GridWindow, nodes: Floats) -> tuple[Integers, ...]:
    return tuple((nodes.astype(np.int64) - window.first_node)[::-1])


def _marked(window: GridWindow, mask: Mask, nodes: Floats) -> Floats:
    """Those of the nodes that lie in the window and are true in the mask, once each."""
    nodes = nodes[:, window.covers(nodes)]
    flat = np.unique(np.ravel_multi_index(_index(window, nodes), mask.shape))
    flat = flat[mask.ravel()[flat]]
    return np.array([window.indices_at(flat, axis) for axis in range(window.dim)], dtype=np.float64)


def condition_intervals(condition: Condition, box: Bounds) -> Floats:
    """The (n, 2) ends, ascending. Intervals on the two sides of a wall of no width share an end."""
    previous = None
    for cells in _CELLS:
        found = _on_grid(condition, box, cells)
        if previous is not None and len(found) == len(previous):
            if not len(found):
                raise InputError("the domain is empty: the condition holds nowhere in the box")
            return found
        if 2 * len(found) > MOST_PIECES:
            break
        previous = found
    where = f" near x = {found[np.diff(found).argmin(), 0]:.9g}" if len(found) else ""
    raise ConvergenceError(f"the domain's intervals can't be told apart{where}: they are too fine")


def _on_grid(condition: Condition, box: Bounds, cells: int) -> Floats:
    ((low, high),) = box
    lattice = Lattice((cells + 1,), (low,), ((high - low) / cells,))
    window, apart = GridWindow(lattice, (range(cells + 1),)), 4 * lattice.tolerance(0)
    # A level gives no hint of a wall between two of its jumps, so those are candidates too.
    kinks = [all_nonzero([tree]) for tree in inner_switches(condition.trees)]
    found = [search_edges(each, box, window)[1][0][0] for each in (condition, *kinks)]
    cuts = np.concatenate(found)
    cuts = np.sort(cuts[(cuts > apart) & (cuts < cells - apart)])
    cuts = cuts[np.diff(cuts, prepend=0) > apart]
    ends = np.r_[low, lattice.points([cuts])[0], high]
    # A majority ignores a lone point at which the condition holds.
    votes = condition.holds_at([ends[:-1, None] + np.diff(ends)[:, None] * (1 + VOTERS) / 2])
    inside = votes.mean(axis=1) > 0.5
    before, after = np.searchsorted(np.sort(found[0]), [cuts - 2 * apart, cuts + 2 * apart])
    is_end = np.r_[True, (before < after) | (inside[:-1] != inside[1:]), True]
    ends, inside = ends[is_end], inside[is_end[:-1]]
    return np.column_stack([ends[:-1], ends[1:]])[inside]
