"""The points at which coefficients are surveyed: inside the domain, or on its free walls.

Both samples start from one lattice, and add many more points that lie on no common plane, so that
some fall in a thin layer. An expression also shows where to look: wherever any part of it is least
in size. That is the centre of hypot(x − a, y − b) < ε, and of exp(−r² / ε²). Parts that depend on
one coordinate give planes, which are crossed with each other to find a small box.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.expressions import AXES, Expression
from parshift.expressions.tree import RELATIONS, Operation, Tree, evaluate, variables
from parshift.geometry.domain import Bounds, Domain
from parshift.geometry.lattice import Lattice
from parshift.problem.features import ROUNDING, Feature, Function, Probe, sampled
from parshift.problem.poles import cube_offsets, descended, minima
from parshift.problem.walls.conditions import Kind, WallConditions, rounding_distance, with_rounding
from parshift.problem.walls.crossings import Crossings
from parshift.problem.walls.shape import Cutter

_NODES = {1: 4096, 2: 320, 3: 56}
"""Of the lattice, per axis, by dimension. More see narrower features, and cost time."""
SCATTERED = 320_000
"""About how many more points an expression is read at. More would delay a small solve."""
_SCATTERED_FOR_FUNCTIONS, _MOST_PER_NODE = 1 << 20, 32
"""A Python function does not show where to look, so it gets more."""
_LINES_ACROSS = {2: 64, 3: 20}
"""The nodes along the other axes, in a lattice that is fine along one."""
NARROW = 4
"""A narrow feature is less than this many steps of the lattice wide."""
_BODY = 0.31
"""What covers more than this share of a window twice that wide is no narrow feature."""
_MOST_PARTS, _MOST_POINTS = 400, 4096
"""The parts of an expression, and the points, that are examined. They bound the time."""


class Sample(ABC):
    """The lattice keeps off the round coordinates where singular points tend to be."""

    def __init__(self, domain: Domain) -> None:
        self.domain, count = domain, _NODES[domain.dim]
        self.steps = np.ptp(domain.bounds, axis=1) / count
        origin = np.array(domain.bounds)[:, 0] + 0.382 * self.steps
        self.lattice = Lattice((count,) * domain.dim, tuple(origin), tuple(self.steps))
        # Each further dimension makes a summit several times dearer to climb.
        self._most_summits = _MOST_POINTS // 4 ** (domain.dim - 1)

    @abstractmethod
    def all_points(self, function: Function) -> Floats:
        """(dim, n): those at which this function is read."""

    @abstractmethod
    def probe(self, function: Function, points: Floats) -> Probe: ...

    @abstractmethod
    def summits(self, function: Function) -> Probe:
        """Points among which is one near the top of each peak, and the bottom of each dip."""

    @abstractmethod
    def features(self, function: Function, summits: Probe) -> list[Feature]: ...

    def is_hidden(self, probe: Probe, spacing: Floats) -> Mask:
        """Whether points so far apart may miss a peak at each of these."""
        return probe.stands_out(probe.around(spacing))

    def _nearest_nodes(self, points: Floats) -> tuple[Integers, ...]:
        """As an index into arrays over the lattice."""
        units = (points.T - self.lattice.origin) / self.steps
        return tuple(np.clip(np.rint(units.T), 0, self.lattice.shape[0] - 1).astype(np.int64))[::-1]

    def _blocks(self, points: Floats, side: int = 1) -> Integers:
        """A number for the block, this many nodes a side, that holds each point."""
        nodes = tuple(each // side for each in self._nearest_nodes(points))
        return np.asarray(np.ravel_multi_index(nodes, self.lattice.shape))

    def _narrow_summits(self, summits: Probe) -> Probe:
        hidden = summits[self.is_hidden(summits, NARROW * self.steps)]
        return self._thinned(hidden).climbed(self.steps)

    def _thinned(self, probe: Probe) -> Probe:
        """If there are many, one for each block of nodes, so a lone peak is kept beside a layer.

        It is the one that stands out most, since a point on a peak's flank measures nothing.
        """
        if probe.points.shape[1] <= self._most_summits:
            return probe
        heights = np.abs(probe.values() - probe.values(2 * self.steps[:, None]))[:, 0]
        kept, side = np.argsort(-heights, kind="stable"), 1
        while len(kept) > self._most_summits:
            first = np.unique(self._blocks(probe.points[:, kept], side), return_index=True)[1]
            kept, side = kept[np.sort(first)], 2 * side
        return probe[kept]


class Interior(Sample):
    """Arrays over the lattice have x last, and NaN outside the domain."""

    @cached_property
    def _nodes(self) -> tuple[Mask, Floats]:
        """Which are inside, and for those (2 dim, n) distances in steps that are surely inside."""
        dim = self.domain.dim
        if self.domain.measure.has_centre:
            return np.ones(self.lattice.shape, dtype=bool), np.full((2, *self.lattice.shape), 1 / 3)
        sample = self.domain.sample(self.lattice, self.lattice.whole)
        reaches = np.full((2 * dim, sample.inside.size), 0.5)
        for cuts in sample.cuts:
            reaches[:, cuts.nodes] = 1 / dim
        for row, cuts in zip(reaches, sample.cuts, strict=True):
            row[cuts.nodes] *= cuts.fractions
        return sample.inside, reaches[:, sample.inside.ravel()]

    @cached_property
    def points(self) -> Floats:
        """(dim, n): the nodes inside."""
        return np.array(self.lattice.points(np.nonzero(self._nodes[0])[::-1]))

    def scatter(self, function: Function) -> Floats:
        """(dim, n, m): points around each of them, from a Kronecker sequence."""
        (dim, count), reaches = self.points.shape, self._nodes[1]
        total = SCATTERED if isinstance(function, Expression) else _SCATTERED_FOR_FUNCTIONS
        each = min(total // max(count, 1), _MOST_PER_NODE)
        points = np.outer(np.sqrt([2, 3, 7])[:dim], np.arange(count * each)).reshape(dim, -1, each)
        points -= np.floor(points)
        before, after = (self.steps[:, None] * reaches[side::2] for side in (0, 1))
        points *= (before + after)[..., None]
        points += (self.points - before)[..., None]
        return points

    def all_points(self, function: Function) -> Floats:
        return self.scatter(function).reshape(self.domain.dim, -1)

    def values(self, function: Function) -> Floats:
        """Over the lattice."""
        values = np.full(self.lattice.shape, np.nan)
        values[self._nodes[0]] = sampled(function, self.points)
        return values

    def probe(self, function: Function, points: Floats) -> Probe:
        directions = np.repeat(np.eye(len(points))[:, None], points.shape[1], axis=1)
        return Probe(partial(self._where_defined, function), self.domain.bounds, points, directions)

    def _where_defined(self, function: Function, *axes: Floats) -> Floats:
        """A probe may leave the domain. A function that fails there is read only well inside."""
        points = np.array(axes)
        if np.isnan(values := sampled(function, points)).all():
            is_clear = self._nodes[0].copy()
            is_clear[self._nodes[0]] = (self._nodes[1] == 0.5).all(axis=0)
            at = is_clear[self._nearest_nodes(points)]
            values = np.full(len(at), np.nan)
            values[at] = sampled(function, points[:, at])
        return values

    def summits(self, function: Function) -> Probe:
        """The nodes that are extreme along an axis, and points beyond the range of nodes nearby."""
        inside, values = self._nodes[0], self.values(function)
        scatter, found = self.scatter(function), []
        between = sampled(function, scatter)
        for sign, bound in zip((-1, 1), range_around(values), strict=True):
            best = np.fmax(sign * between, -np.inf).argmax(axis=1)
            rows = np.arange(len(best))
            is_beyond = sign * (between[rows, best] - bound[inside]) > ROUNDING * abs(bound[inside])
            found.append(scatter[:, rows[is_beyond], best[is_beyond]])
        nodes = self.points[:, extreme_along_an_axis(values)[inside]]
        return self.probe(function, np.hstack([*found, nodes]))

    def features(self, function: Function, summits: Probe | None = None) -> list[Feature]:
        """The narrow ones, at the function's extremes and special points, and at any summits."""
        points = [extreme_points(function, self.points)]
        if isinstance(function, Expression):
            points.append(self._within(self._special_points(function.tree)))
        elif peaks := getattr(function, "peaks", None):  # Samples know where theirs are.
            points.append(self._within(peaks()))
        if summits is not None:
            points.append(self._narrow_summits(summits).points)
        return self.features_at(function, np.hstack(points))

    def features_at(self, function: Function, points: Floats) -> list[Feature]:
        """A line that only grazes a large inclusion meets a narrow peak too, which is left out."""
        found = _distinct(self.probe(function, points).features(NARROW**2 * self.steps))
        if not found:
            return []
        window = NARROW * self.steps[:, None] * cube_offsets(self.domain.dim, 2 * NARROW)
        centres = self.probe(function, np.transpose([each.point for each in found]))
        pairs = zip(found, centres.values(window), strict=True)
        return [each for each, values in pairs if _is_alike(each, values).mean() <= _BODY]

    def _special_points(self, tree: Tree) -> Floats:
        bounds = self.domain.bounds
        planes, others = _special_planes(tree, bounds, self.steps)
        crossings = np.reshape(np.meshgrid(*planes), (len(bounds), -1))
        points = (minima(part, bounds)[:, : _MOST_POINTS // len(others)] for part in others)
        return np.hstack([crossings, *points])

    def _within(self, points: Floats) -> Floats:
        """Those whose nearest node, of those not at the lattice's ends, is inside."""
        nodes = np.clip(self._nearest_nodes(points), 1, self.lattice.shape[0] - 2)
        return np.asarray(points[:, self._nodes[0][tuple(nodes)]])


class Walls(Sample):
    """Points at which the lines of lattices cross walls of some kinds. Not for one dimension."""

    def __init__(
        self, domain: Domain, walls: WallConditions, kinds: tuple[Kind, ...], is_dense: bool
    ) -> None:
        """A dense sample also has, for each axis, a lattice that is far finer along it."""
        super().__init__(domain)
        self._walls, self._kinds = walls, kinds
        dim, across = domain.dim, _LINES_ACROSS[domain.dim]
        lines = [Crossings(domain, walls, self.lattice.shape).wall_points()]
        for axis in range(dim if is_dense else 0):
            counts = [across] * dim
            counts[axis] = _SCATTERED_FOR_FUNCTIONS // dim // across ** (dim - 1)
            lines.append(Crossings(domain, walls, counts).wall_points(set(range(dim)) - {axis}))
        self._moments = self._sums_of_moments(lines[0][0])
        box = np.transpose(domain.bounds)[..., None]
        chosen = [np.clip(points[:, np.isin(found, kinds)], *box) for points, found in lines]
        self.points, self._dense = chosen[0], np.hstack(chosen)

    def all_points(self, function: Function) -> Floats:
        return self._dense

    def _sums_of_moments(self, points: Floats) -> tuple[Integers, Floats]:
        """The nodes that are nearest to a point, and for each the sums of [1, x] [1, x]ᵀ."""
        nodes, which = np.unique(self._blocks(points), return_inverse=True)
        rows = np.vstack([np.ones(len(which)), ((points.T - self.lattice.origin) / self.steps).T])
        sums = [np.bincount(which, one * other) for one in rows for other in rows]
        return nodes, np.array(sums, np.float64).T.reshape(-1, len(rows), len(rows))

    def probe(self, function: Function, points: Floats) -> Probe:
        """The tangent is fitted by least squares to the points of the wall nearby."""
        (dim, count), (nodes, sums) = points.shape, self._moments
        moments = np.zeros((count, dim + 1, dim + 1))
        for offset in cube_offsets(dim, 3).T if count else ():
            near = self._blocks(points + (offset * self.steps)[:, None])
            at = np.minimum(np.searchsorted(nodes, near), len(nodes) - 1)
            moments += sums[at] * (nodes[at] == near)[:, None, None]
        means = moments[:, 1:, :1] / np.maximum(moments[:, :1, :1], 1)
        normals = np.linalg.eigh(moments[:, 1:, 1:] - means * moments[:, :1, 1:])[1][..., 0]
        return self._probe_across(function, points, normals)

    def _probe_across(self, function: Function, points: Floats, normals: Floats) -> Probe:
        """Along the tangents that have these (n, dim) normals, in units of the steps."""
        dim, count = points.shape
        rows, axis = np.arange(count), np.abs(normals).argmax(axis=1)
        # A flat wall that is normal to an axis may be a face of the box, which no step may leave.
        normals = np.round(normals / normals[rows, axis, None], 6) / self.steps
        directions = np.repeat(np.eye(dim)[:, None], count, axis=1)
        directions[axis, rows] -= normals / normals[rows, axis, None]
        if isinstance(function, Expression):
            function = copy(function)
            function.tree = self._with_thick_walls(function.tree)
        return Probe(with_rounding(function, self.domain), self.domain.bounds, points, directions)

    def _with_thick_walls(self, tree: Tree) -> Tree:
        """A comparison that picks out a curved wall, as r == 1 does, holds a step from it too.

        A tangent leaves the wall, and the value that it picks would seem to end at once.
        """
        if not isinstance(tree, Operation):
            return tree
        operands = tuple(map(self._with_thick_walls, tree.operands))
        if tree.name in RELATIONS and variables(tree):
            gap, step = Operation("-", operands), self.steps.max()
            sizes = _size(gap, self.points)
            moved = (self.points + each[:, None] for each in step * np.eye(self.domain.dim))
            beside = np.max([_size(gap, each) for each in moved], axis=0)
            is_on = sizes < beside * rounding_distance(self.domain) / step
            if is_on.any() and np.ptp(self.points[:, is_on], axis=1).min() > step:
                is_far = Operation(">", (Operation("abs", (gap,)), float(np.median(beside[is_on]))))
                operands = Operation("*", (gap, is_far)), 0.0
        return Operation(tree.name, operands)

    def summits(self, function: Function) -> Probe:
        """The least and the greatest of the points in each small block, unless all are alike."""
        values = sampled(with_rounding(function, self.domain), self._dense)
        points, values = self._dense[:, ~np.isnan(values)], values[~np.isnan(values)]
        nodes = self._blocks(points, 2)
        order = np.lexsort((values, nodes))
        is_first = np.diff(nodes[order], prepend=-1) != 0
        ends = np.array([order[is_first], order[np.roll(is_first, -1)]])
        differ = values[ends[0]] < values[ends[1]]
        return self.probe(function, points[:, ends[:, differ].ravel()])

    def is_hidden(self, probe: Probe, spacing: Floats) -> Mask:
        """A tangent leaves a curved wall, and may meet a change that is not on the wall itself.

        So the value must also stand out from the wall's means over the blocks nearby.
        """
        is_hidden = super().is_hidden(probe, spacing)
        if is_hidden.any():
            found = probe[is_hidden]
            is_hidden[is_hidden] = found.stands_out(self._means_around(found, spacing))
        return is_hidden

    def features(self, function: Function, summits: Probe) -> list[Feature]:
        """Wider ones too, since a wall has no lattice on which those could be judged."""
        narrow, special = NARROW * self.steps, self._special_points(function)
        special = special[special.stands_out(special.around(narrow, clips=False))]
        means = self._means_around(special, narrow)
        is_peak = special.stands_out(means)
        points = self._narrow_summits(summits).joined(self._thinned(special[is_peak]))
        found = points.features(NARROW * narrow)
        # The others may be the tails, beyond a corner, of a value that the next wall has. If such
        # a one ends in a jump, it is only the margin of a comparison that chooses that wall.
        tails = self._thinned(special[~is_peak]).features(NARROW * narrow)
        if tails := [each for each in tails if not each.has_jumps]:
            at = self.probe(function, np.transpose([each.point for each in tails]))
            pairs = zip(tails, self._means_around(at, narrow), strict=True)
            found += [
                each for each, near in pairs if (~_is_alike(each, near[~np.isnan(near)])).any()
            ]
        return _distinct(found + self._wide_features(summits))

    def _wide_features(self, summits: Probe) -> list[Feature]:
        """Each is about half as wide as the least spacing that hides it."""
        found, spacing = [], NARROW * self.steps
        sides, is_known = np.ptp(self.domain.bounds, axis=1), self.is_hidden(summits, spacing)
        while ((spacing := 2 * spacing) < sides / 3).all():
            is_new = self.is_hidden(summits, spacing) & ~is_known
            new, is_known = self._thinned(summits[is_new]), is_known | is_new
            widths = np.where(new.directions.any(axis=0), spacing / 2, np.inf).min(axis=1)
            rows = new.points.T, widths, new.values()[:, 0], np.nanmean(new.around(spacing), axis=1)
            for point, width, value, around in zip(*rows, strict=True):
                size = width * sides.max() ** (len(sides) - 2)  # In a solid it may be a ridge.
                found.append(Feature(point, np.full(len(sides), width), size, value, around, False))
        return found

    def _means_around(self, probe: Probe, spacing: Floats) -> Floats:
        """(n, m): of the wall's own values, in the block that holds each point and those around."""
        low, dim = np.array(self.domain.bounds)[:, :1], self.domain.dim
        shape = tuple((np.ptp(self.domain.bounds, axis=1) / spacing).astype(np.int64) + 3)

        def blocks(points: Floats) -> Integers:
            indices = ((points - low) / spacing[:, None]).astype(np.int64) + 1
            return np.asarray(np.ravel_multi_index(tuple(indices), shape, "clip"))

        own = blocks(self._dense)
        with np.errstate(invalid="ignore"):
            sums, counts = (
                np.bincount(own, weights, np.prod(shape))
                for weights in (sampled(probe.function, self._dense), None)
            )
            means = sums / counts
        steps = np.cumprod([1, *shape[:0:-1]])[::-1] @ cube_offsets(dim, 3).astype(np.int64)
        return np.asarray(means.take(blocks(probe.points)[:, None] + steps, mode="clip"))

    def _special_points(self, function: Function) -> Probe:
        tree = function.tree if isinstance(function, Expression) else 0.0
        planes, others = _special_planes(tree, self.domain.bounds, self.steps)
        found = self._traced_minima(function, tree).joined(self._on_planes(function, planes))
        for part in others:
            found = found.joined(self._at_minima(function, part))
        return found

    def _traced_minima(self, function: Function, tree: Tree) -> Probe:
        """Where the parts of an expression are least in size, along a plane domain's boundary.

        These points lie on the wall to rounding, and have its own tangent, even beside a corner.
        Those that are moved along a fitted one leave a curved wall by more than a peak is wide.
        """
        domain, points, normals = self.domain, self.points[:, :0], self.points[:, :0]
        if domain.dim == 2 and (parts := _distinct_parts(tree)):
            with suppress(ConvergenceError):  # Too rough to trace, and so of no use to splines.
                cutter = Cutter(domain.boundary(), rounding_distance(domain))
                most = _MOST_POINTS // len(parts)
                places = np.hstack([cutter.dips(partial(_size, part))[:most] for part in parts])
                points, (dx, dy) = np.array(cutter.points(places)), cutter.points(places, order=1)
                normals = np.array([dy, -dx])
        found = self._probe_across(function, points, normals.T * self.steps)
        return found[np.isin(self._walls.kinds(domain, points), self._kinds)]

    def _on_planes(self, function: Function, planes: list[Floats]) -> Probe:
        """Points of the wall, moved along it to these planes, their crossings, and the box."""
        box, moved = np.transpose(self.domain.bounds), self.probe(function, self.points[:, :0])
        for axis, step in enumerate(self.steps):
            # The box may have a corner of the wall, near which the fitted tangent is no wall's.
            places = np.r_[planes[axis], box[:, axis]]
            is_at_box = np.abs(places - box[:, axis, None]).min(axis=0) < 2 * step
            reaches = np.where(is_at_box, NARROW - 1, 1) * step
            gaps = np.abs(places - self.points[axis, :, None])
            is_near = ((gaps < reaches) & (gaps > reaches - step)).any(axis=1)
            starts = self.probe(function, self.points[:, is_near]).joined(moved)
            starts = starts[starts.directions[axis, :, axis] != 0]
            at, plane = np.nonzero(np.abs(places - starts.points[axis, :, None]) < reaches)
            starts = starts[at]
            shifts = starts.directions[..., axis] * (places[plane] - starts.points[axis])
            points = np.clip(starts.points + shifts, *box[..., None])
            moved = moved.joined(replace(starts, points=points))
        return moved

    def _at_minima(self, function: Function, part: Tree) -> Probe:
        """Points of the wall, moved along it to where a part of an expression is least in size."""
        bounds, size = self.domain.bounds, partial(_size, part)
        nearest = np.argsort(size(self.points))[: self._most_summits]
        starts = self.probe(function, self.points[:, nearest])
        steps = self.steps[:, None] * cube_offsets(len(bounds), 5)
        points = descended(size, starts.points, starts.directions @ steps, bounds)
        # A tangent passes by a small spot on a curved wall. Searches that may leave the wall agree
        # on the spot, as they do on no point of a surface.
        free = descended(size, points[:, : NARROW**2], steps[:, None] / NARROW, bounds)
        keys = np.rint(free / self.steps[:, None] * 1e6)
        _, first, counts = np.unique(keys, axis=1, return_index=True, return_counts=True)
        spots = self.probe(function, free[:, first[counts > 2]])
        return replace(starts, points=points).joined(spots)


def range_around(values: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest of each node's value and its neighbours', NaN aside."""
    low, high = values, values
    for axis in range(values.ndim):
        low = np.fmin(low, np.fmin(*neighbours(low, axis)))
        high = np.fmax(high, np.fmax(*neighbours(high, axis)))
    return low, high


def neighbours(values: Floats, axis: int) -> tuple[Floats, Floats]:
    """The values before and after each node, and NaN beyond the ends."""
    widths = [(1, 1) if k == axis else (0, 0) for k in range(values.ndim)]
    padded = np.moveaxis(np.pad(values, widths, constant_values=np.nan), axis, 0)
    return np.moveaxis(padded[:-2], 0, axis), np.moveaxis(padded[2:], 0, axis)


def extreme_along_an_axis(values: Floats, strictly: bool = False) -> Mask:
    """Whether a node is above one neighbour and not below the other, or the reverse."""
    is_extreme, noise = np.zeros(values.shape, dtype=bool), ROUNDING * np.abs(values)
    for axis in range(values.ndim):
        one, other = (values - each for each in neighbours(values, axis))
        sizes = (np.minimum if strictly else np.maximum)(np.abs(one), np.abs(other))
        is_extreme |= (np.sign(one) * np.sign(other) >= 0) & (sizes > noise)
    return is_extreme


def extreme_points(function: Function, points: Floats) -> Floats:
    """Of (dim, n) points, those at which the function is least and greatest, in any order given."""
    values = sampled(function, points)
    if np.isnan(values).all():
        return points[:, :0]
    ties = [points[:, values == extreme] for extreme in (np.nanmin(values), np.nanmax(values))]
    return np.transpose([each[:, np.lexsort(each)[0]] for each in ties])


def _is_alike(feature: Feature, values: Floats) -> Mask:
    return np.abs(values - feature.value) < abs(feature.value - feature.around) / 2


def _distinct(features: list[Feature]) -> list[Feature]:
    """Without those that lie on an earlier one and are about as wide."""
    points = np.array([each.point for each in features])
    widths = np.array([each.widths for each in features])
    # Along a layer every point is kept, since each tells where to refine.
    reaches = widths.min(axis=-1, keepdims=True, initial=np.inf)
    is_left, kept = np.ones(len(features), dtype=bool), []
    for k, feature in enumerate(features):
        if is_left[k]:
            kept.append(feature)
            is_same = (np.abs(points - points[k]) < reaches[k]) & (widths >= widths[k])
            is_left &= ~(is_same & (widths <= 2 * widths[k])).all(axis=1)
    return kept


def _special_planes(tree: Tree, bounds: Bounds, steps: Floats) -> tuple[list[Floats], list[Tree]]:
    """For each axis, where parts in that coordinate alone are least. Also the other parts."""
    least: list[list[Floats]] = [[np.array([a + 0.4871 * (b - a)])] for a, b in bounds]
    others = []
    for part in _distinct_parts(tree):
        names = variables(part)
        if len(names) == 1 and (name := names.pop()) != "r":
            axis = AXES.index(name)
            least[axis].append(minima(_in_x(part), bounds[axis : axis + 1])[0])
        else:
            others.append(part)
    planes = []
    for found, side, step in zip(least, bounds, steps, strict=True):
        ends = np.unique(np.concatenate([*found, side]))
        # Only the middle of a narrow gap between two planes can lie in a narrow feature.
        middles = (ends[1:] + ends[:-1])[np.diff(ends) < NARROW**2 * step] / 2
        planes.append(np.r_[middles, ends[1:-1]][: int(_MOST_POINTS ** (1 / len(bounds)))])
    return planes, others


def _distinct_parts(tree: Tree) -> list[Tree]:
    return list(dict.fromkeys(_parts(tree)))[:_MOST_PARTS]


def _parts(tree: Tree) -> Iterator[Tree]:
    """Variables, sums and distances, and the difference of the sides of each comparison."""
    if isinstance(tree, str):
        yield tree
    if not isinstance(tree, Operation) or not variables(tree):
        return
    if tree.name in RELATIONS:
        yield Operation("-", tree.operands)
    elif tree.name in ("+", "-", "hypot", "sin", "cos", "max", "maximum"):
        yield tree
    for operand in tree.operands:
        yield from _parts(operand)


def _in_x(tree: Tree) -> Tree:
    if isinstance(tree, Operation):
        return Operation(tree.name, tuple(map(_in_x, tree.operands)))
    return "x" if isinstance(tree, str) else tree


def _size(tree: Tree, points: Iterable[Floats]) -> Floats:
    return np.abs(evaluate(tree, list(points)))
