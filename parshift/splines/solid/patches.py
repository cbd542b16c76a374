"""Dividing boxes at the zeros of some functions, into curved boxes, and Gauss rules on those.

A patch is a region a < s < b, c(s) < t < d(s), e(s, t) < u < f(s, t), where s, t and u are the axes
in some order, and the bounds are zeros of functions or faces of a box. The functions of a face of a
box mark where the bounds above it change: they vanish where a graph leaves the box or meets
another. Saye, SIAM J. Sci. Comput. 37 (2015) A993-A1019.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.splines.basis import differentiation, gauss
from parshift.splines.elements import CellParts
from parshift.splines.rules import Rule
from parshift.splines.solid.subdivision import (
    Boxes,
    Family,
    Pairs,
    Subdivision,
    crossing,
    moved,
    subdivide,
)

FACE = -1
"""In place of a function: this bound is the end of its range."""
_OFF_CENTRE = 0.4637
"""Of a patch's middle point, along each span. A surface often touches a face at its very centre."""
OFF_DIAGONAL, ON_DIAGONAL = (0.4636476, 0.5403023, 0.4342945), (_OFF_CENTRE,) * 3
"""The same for the points that tell a patch's region. A surface may also touch a face along a whole
diagonal, but the files of earlier releases were cut with the second."""


class Span(NamedTuple):
    """The extent of each patch along one of its axes."""

    axis: Integers
    lower: Integers
    upper: Integers
    """The functions whose zeros bound it, or `FACE`."""
    low: Floats
    high: Floats
    """The range in which those zeros lie."""

    def take(self, which: Integers | Mask | slice) -> "Span":
        axis, lower, upper, low, high = self
        return Span(axis[which], lower[which], upper[which], low[which], high[which])


class AnyPatches(Protocol):
    """What is asked of patches once they have been found, by either cutter."""

    def __len__(self) -> int: ...

    def __getitem__(self, which: Integers | Mask | slice) -> Self: ...

    @property
    def middles(self) -> Floats:
        """(3, patches): a point well within each."""

    @property
    def is_box(self) -> Mask:
        """Whether all its bounds are constant."""

    @property
    def sizes(self) -> Floats:
        """Roughly their volumes, or the areas of their shadows, in grid units."""

    @property
    def height(self) -> Span:
        """The last span."""

    def rules(
        self, parts: CellParts, element: Integers, counts: Sequence[int], is_surface: bool = False
    ) -> Iterator[tuple[Integers, Rule]]:
        """For each order of the axes, its patches and their rule, with so many points on each span.

        The weights of a surface are vector areas, which point up the last span.
        """


@frozen(eq=False)
class Patches:
    """The bounds of each span depend on the coordinates of the spans before it."""

    spans: tuple[Span, ...]
    families: tuple[Family, ...]
    box: Integers
    middles: Floats

    def __len__(self) -> int:
        return len(self.box)

    def __getitem__(self, which: Integers | Mask | slice) -> "Patches":
        spans = tuple(span.take(which) for span in self.spans)
        return Patches(spans, self.families, self.box[which], self.middles[:, which])

    @property
    def is_box(self) -> Mask:
        return np.all([np.maximum(span.lower, span.upper) == FACE for span in self.spans], axis=0)

    @property
    def sizes(self) -> Floats:
        s, t, u = (each.ravel() for each in self.coordinates([np.r_[_OFF_CENTRE]] * 3)[1])
        is_zero = (self.height.lower == self.height.upper) & (self.height.lower != FACE)
        return np.asarray(s * t * np.where(is_zero, 1, u))

    @property
    def height(self) -> Span:
        return self.spans[-1]

    def coordinates(self, nodes: Sequence[Floats]) -> tuple[list[Floats], list[Floats]]:
        """For each span, the coordinates at nodes between 0 and 1, and the lengths of their lines.

        Those of span k have an axis for the patches, and one for each span up to k.
        """
        points, row = self.middles, np.arange(len(self))
        found, lengths, shape = [], [], [len(self)]
        for number, (span, family) in enumerate(zip(self.spans, self.families, strict=True)):
            axis, lower, upper, low, high = span.take(row)
            start, stop = ends = np.array([low, high])
            bounds = np.array([lower, np.where(upper == lower, FACE, upper)])
            end, at = np.nonzero(bounds != FACE)
            if len(at):
                limits = low[at], high[at]
                roots, _ = crossing(family, bounds[end, at], points[:, at], axis[at], *limits)
                ends[end, at] = np.clip(roots, *limits)
            length = np.maximum(stop - start, 0) * ((upper != lower) | (upper == FACE))
            along = start[:, None] + length[:, None] * nodes[number]
            lengths.append(length.reshape(*shape, 1))
            shape.append(len(nodes[number]))
            found.append(along.reshape(shape))
            if number + 1 < len(self.spans):
                axis, row = np.repeat(axis, shape[-1]), np.repeat(row, shape[-1])
                points = moved(np.repeat(points, shape[-1], axis=1), axis, along.ravel())
        return found, lengths

    def merged(self, labels: Integers) -> "Patches":
        """With neighbours joined that have one label and the same bounds along the other axes."""
        patches = self
        for number in (1, 0):
            span = patches.spans[number]
            others = [part for each in patches.spans if each is not span for part in each]
            if number:  # A zero is looked for within a range, which must stay the same.
                others += [span.low, span.high]
            keys = np.array([*others, span.axis, labels, patches.box])
            order = np.lexsort([patches.middles[span.axis, np.arange(len(patches))], *keys])
            one, other = order[:-1], order[1:]
            stops, starts = (span.upper, span.lower) if number else (span.high, span.low)
            ends = (stops[one] != starts[other]) | (keys[:, one] != keys[:, other]).any(axis=0)
            first, last = (order[x[: len(order)]] for x in (np.r_[True, ends], np.r_[ends, True]))
            patches, labels = patches[first], labels[first]
            spans = list(patches.spans)
            spans[number] = spans[number]._replace(upper=span.upper[last], high=span.high[last])
            patches = replace(patches, spans=tuple(spans))
        return patches

    def centred(self) -> "Patches":
        """With new middles. A merged patch has that of its first part, which may be a sliver."""
        middles, shares = self.middles, [np.r_[each] for each in OFF_DIAGONAL]
        for span, x in zip(self.spans, self.coordinates(shares)[0], strict=True):
            middles = moved(middles, span.axis, x.ravel())
        return replace(self, middles=middles)

    def rules(
        self, parts: CellParts, element: Integers, counts: Sequence[int], is_surface: bool = False
    ) -> Iterator[tuple[Integers, Rule]]:
        coordinates, lengths = self.coordinates([gauss(count)[0] for count in counts])
        axes = np.array([span.axis for span in self.spans])
        corners = np.take_along_axis(parts.cells[element].T, axes, 0)
        scale, weights, local = 2.0 ** parts.levels[element], np.ones(len(element)), []
        for span, (x, length, count) in enumerate(zip(coordinates, lengths, counts, strict=True)):
            each = (slice(None), *[None] * (span + 1))
            local.append(np.clip(x * scale[each] - corners[span][each], 0, 1))
            factors = 1 if is_surface and span == 2 else length * scale[each] * gauss(count)[1]
            weights = weights[..., None] * factors
        orders = 3 * axes[0] + axes[1]
        for at in (np.flatnonzero(orders == order) for order in np.unique(orders)):
            order = tuple(axes[:, at[0]].tolist())
            rule = Rule(element[at], order, [x[at] for x in local], weights[at])
            yield at, replace(rule, weights=vector_areas(rule)) if is_surface else rule


def vector_areas(shadows: Rule) -> Floats:
    """(3, ...), from weights that measure the shadow along the last span. They point up that span.

    They come from the polynomial through the points, so no level-set function is differentiated.
    """
    s, t, u = shadows.local
    count = s.shape[1]
    t, u, slopes = t - t[:, :1, :1], u[..., 0] - u[:, :1, :1, 0], differentiation(count)
    ds = (s - s[:, :1]) @ slopes.T
    t_s, t_t, u_s, u_t = slopes @ t, t @ slopes.T, slopes @ u, u @ slopes.T
    weights = np.outer(*[gauss(count)[1]] * 2)
    areas = [(t_s * u_t - u_s * t_t) * weights, -ds[..., None] * u_t * weights]
    by_span = np.array([*(each[..., None] for each in areas), shadows.weights])
    return by_span[np.argsort(shadows.axes)]


def divide(family: Family, tree: Subdivision, dim: int, middle: Sequence[float]) -> Patches:
    """The patches that fill the leaves of a subdivision. Their `box` is the leaf."""
    pairs, leaves = tree.pairs, tree.leaves
    is_graph = tree.steepness > 0
    graphs, steepness = pairs.take(is_graph), tree.steepness[is_graph]
    if dim == 1:
        return _along_lines(family, tree, graphs, middle[0])
    one, other = graphs.couples()
    one, other = np.where(steepness[one] >= steepness[other], [one, other], [other, one])
    meetings = graphs.take(one), graphs.function[other]
    base = _base(family, tree, leaves, graphs, pairs.take(~is_graph), *meetings, dim, middle)
    span, points = _height_span(tree, base.box), base.middles
    row, pair = graphs.of(base.box)
    which, (axis, _, _, low, high) = graphs.function[pair], span.take(row)
    roots, crosses = crossing(family, which, points[:, row], axis, low, high)
    row, lower, upper, start, stop = _segments(span, row[crosses], which[crosses], roots[crosses])
    base, span = base[row], Span(span.axis[row], lower, upper, span.low[row], span.high[row])
    middles = moved(base.middles, span.axis, start + middle[dim - 1] * (stop - start))
    return Patches((*base.spans, span), (*base.families, family), base.box, middles)


def surfaces(
    family: Family, boxes: Boxes, function: Integers, others: Pairs, middle: Sequence[float]
) -> Patches:
    """The zeros of one function in each solid box, cut where its other functions vanish.

    The last span of such a patch has that function as both its bounds.
    """
    tree = subdivide(family, boxes, Pairs(np.arange(len(function)), function), 3, is_surface=True)
    graphs = tree.pairs
    row, pair = others.of(tree.root[graphs.box])
    meetings = graphs.take(row), others.function[pair]
    base = _base(family, tree, graphs.box, graphs, graphs.take(row[:0]), *meetings, 3, middle)
    span, which = _height_span(tree, base.box), function[tree.root[base.box]]
    span = span._replace(lower=which, upper=which)
    roots, crosses = crossing(family, which, base.middles, span.axis, span.low, span.high)
    middles = moved(base.middles, span.axis, roots)
    found = Patches((*base.spans, span), (*base.families, family), tree.root[base.box], middles)
    return found[crosses]


def faces(family: Family, boxes: Boxes, pairs: Pairs, middle: Sequence[float]) -> Patches:
    """The patches of flat boxes, in the form that `surfaces` gives."""
    tree = subdivide(family, boxes, pairs, 2)
    flat = divide(family, tree, 2, middle)
    box = tree.root[flat.box]
    axis, none = np.argmin(boxes.size[:, box], axis=0), np.full(len(box), FACE)
    span = Span(axis, none, none, boxes.low[axis, box], boxes.low[axis, box])
    return Patches((*flat.spans, span), (*flat.families, family), box, flat.middles)


def _height_span(tree: Subdivision, box: Integers) -> Span:
    axis, none = tree.axis[box], np.full(len(box), FACE)
    low = tree.boxes.low[axis, box]
    return Span(axis, none, none, low, low + tree.boxes.size[axis, box])


def _base(
    family: Family,
    tree: Subdivision,
    leaves: Integers,
    graphs: Pairs,
    upright: Pairs,
    meeting: Pairs,
    met: Integers,
    dim: int,
    middle: Sequence[float],
) -> Patches:
    """The patches of the leaves' bottom faces, over which the bounds along the height are smooth.

    `upright` functions do not depend on the height. The graphs `meeting` may cross those of `met`.
    """
    kinds = (graphs, graphs, upright, meeting)
    box, function = map(np.concatenate, zip(*kinds, strict=True))
    kind = np.repeat(np.arange(4), [len(each.box) for each in kinds])
    second = np.r_[function[: len(function) - len(met)], met]
    axis, _, _, low, high = _height_span(tree, box)

    def restricted(which: Integers, points: Floats) -> Floats:
        heights = np.where(kind[which] == 1, high[which], low[which])
        at = np.flatnonzero(kind[which] == 3)
        each = which[at]
        if len(at):
            limits = low[each], high[each]
            roots, _ = crossing(family, function[each], points[:, at], axis[each], *limits)
            heights[at] = np.clip(roots, *limits)
        values = family(second[which], moved(points, axis[which], heights))
        if len(at) and (beyond := roots != heights[at]).any():
            # Linear extrapolation keeps the function smooth where the graph leaves the box.
            at, each, roots = at[beyond], each[beyond], roots[beyond]
            opposite = low[each] + high[each] - heights[at]
            there = family(second[each], moved(points[:, at], axis[each], opposite))
            values[at] += (there - values[at]) * (roots - heights[at]) / (opposite - heights[at])
        return values

    bottoms = tree.boxes.take(leaves)
    bottoms.size[tree.axis[leaves], np.arange(len(leaves))] = 0
    order = np.argsort(box, kind="stable")
    pairs = Pairs(np.searchsorted(leaves, box[order]), order)
    below = subdivide(restricted, bottoms, pairs, dim - 1)
    patches = divide(restricted, below, dim - 1, middle)
    return replace(patches, box=leaves[patches.box if dim == 2 else below.root[patches.box]])


def _along_lines(family: Family, tree: Subdivision, graphs: Pairs, middle: float) -> Patches:
    """The intervals between the zeros. Here the `box` of a patch is the root, which is one line."""
    axis, _, _, low, high = _height_span(tree, graphs.box)
    starts = tree.boxes.low[:, graphs.box]
    roots, crosses = crossing(family, graphs.function, starts, axis, low, high)
    lines = _height_span(tree, np.flatnonzero(tree.depth == 0))
    cuts = tree.root[graphs.box[crosses]], graphs.function[crosses], roots[crosses]
    row, _, _, start, stop = _segments(lines, *cuts)
    span = lines.take(row)._replace(low=start, high=stop)
    middles = moved(tree.boxes.low[:, row], span.axis, start + middle * (stop - start))
    return Patches((span,), (family,), row, middles)


def _segments(
    lines: Span, row: Integers, which: Integers, roots: Floats
) -> tuple[Integers, Integers, Integers, Floats, Floats]:
    """Cut lines at roots: each segment's line, the functions at its ends, and those ends."""
    every, none = np.arange(len(lines.low)), np.full(len(lines.low), FACE)
    places = np.r_[lines.low, np.clip(roots, lines.low[row], lines.high[row]), lines.high]
    row, which = np.r_[every, row, every], np.r_[none, which, none]
    order = np.lexsort((places, row))
    one, other = order[:-1], order[1:]
    kept = (row[one] == row[other]) & (places[other] > places[one])
    one, other = one[kept], other[kept]
    return row[one], which[one], which[other], places[one], places[other]
