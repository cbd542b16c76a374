"""Halving boxes until the zeros of some functions are graphs over a face of each, and finding them.

This is the first step of Saye's dimension reduction, SIAM J. Sci. Comput. 37 (2015) A993-A1019,
with samples in place of his bounds. A box is flat along the axes that have been reduced away. What
becomes of a box never depends on the other boxes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask, expand_ranges
from parshift.frozen import frozen

Family: TypeAlias = Callable[[Integers, Floats], Floats]
"""Numbered functions. It gives the value of one of them at each of (3, n) points in grid units."""

_SECANT_STEPS = 12
"""After these, every other step is a bisection, so the iteration always ends."""
_LAST_STEP = 1e-11
"""Of the range. The method is superlinear, so the error after such a step is that of rounding."""
_SAMPLES = 5
"""Along each side of a box."""
LEAST_SLOPE_RATIO = 0.5
"""Between the least and the greatest slope of a function along the height axis of a box. It keeps
the points where a graph turns vertical so far off that each Gauss node gains a factor 16."""
_LEAST_STEEPNESS = 0.3
"""Of a surface's slope along the height axis, over its greatest along any axis."""
_FLAT = 1e-11
"""A function with a smaller relative slope does not depend on that axis."""
_GRAZING = 1e-9
"""A function that passes zero by less than this share of its range has no zero worth a graph."""
_ZOOMS = 30
MOST_DEPTH = 10
_POLE_DEPTH = 5
"""The error of integrating 1 / r falls fourfold with each."""
_MOST_BOXES = 300
"""That are halved at one depth of one box. There are more only along a singular line or surface."""
_FEW_FUNCTIONS, _CROWDED_DEPTH = 3, 2
"""A box with more functions is halved to this depth, since their crossings multiply."""


def moved(points: Floats, axis: Integers, to: Floats) -> Floats:
    """A copy of (3, n) points, each with a new coordinate along an axis of its own."""
    points = points.copy()
    points[axis, np.arange(len(axis))] = to
    return points


def crossing(
    family: Family, which: Integers, points: Floats, axis: Integers, low: Floats, high: Floats
) -> tuple[Floats, Mask]:
    """Where each function vanishes on the line through its point, between `low` and `high`.

    Also whether it changes sign there. If not, the zero is that of its secant, beyond an end. The
    method is the regula falsi of Anderson and Björck, BIT 13 (1973) 253-264.
    """
    ends = np.hstack([moved(points, axis, end) for end in (low, high)])
    at_low, at_high = family(np.tile(which, 2), ends).reshape(2, -1)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(at_low / (at_low - at_high), posinf=1e30, neginf=-1e30)
    roots = low + (high - low) * shares
    changes_sign = (at_low < 0) != (at_high < 0)
    live = np.flatnonzero(changes_sign)
    tolerance = np.maximum(_LAST_STEP * (high - low), 8 * np.spacing(np.maximum(high, 1)))
    old, new, at_old, at_new = (each[live] for each in (low, high, at_low, at_high))
    step = 0
    while len(live):
        x, trial = roots[live], points.take(live, axis=1)
        trial[axis[live], np.arange(len(live))] = x
        value = family(which[live], trial)
        with np.errstate(all="ignore"):
            scale = 1 - value / at_new
            is_same_side = (value < 0) == (at_new < 0)
            at_old = np.where(is_same_side, at_old * np.where(scale > 0, scale, 0.5), at_new)
            old, new, at_new = np.where(is_same_side, old, new), x, value
            change = (old - x) * value / (value - at_old)
        change[~np.isfinite(change)] = 0
        goes_on = np.abs(change) > tolerance[live]
        if step >= _SECANT_STEPS and step % 2:
            change = np.where(goes_on, (old - x) / 2, change)
        roots[live], step = x + change, step + 1
        if not goes_on.all():
            kept = np.flatnonzero(goes_on)
            live = live[kept]
            old, new, at_old, at_new = (each[kept] for each in (old, new, at_old, at_new))
    return np.asarray(roots), changes_sign


class Boxes(NamedTuple):
    low: Floats
    size: Floats
    """Both are (3, boxes), in grid units."""

    def take(self, which: Integers | Mask) -> "Boxes":
        return Boxes(self.low[:, which], self.size[:, which])

    def free_axes(self, dim: int) -> Integers:
        """(dim, boxes): those along which each box is not flat."""
        return np.argsort(self.size == 0, axis=0, kind="stable")[:dim]

    def lattice(self, dim: int) -> Floats:
        """(3, boxes, samples): the points at which functions are sampled."""
        shares = np.indices((_SAMPLES,) * dim).reshape(dim, -1) / (_SAMPLES - 1)
        rank = np.clip(np.cumsum(self.size > 0, axis=0) - 1, 0, dim - 1)
        return np.asarray(self.low[..., None] + self.size[..., None] * shares[rank])

    def halved(self, dim: int) -> "Boxes":
        """The children of each box in turn. Bit k of a child's number is for its kth free axis."""
        rank = np.maximum(np.cumsum(self.size > 0, axis=0) - 1, 0)
        bits = (np.arange(2**dim) >> rank[..., None]) & 1
        low = self.low[..., None] + self.size[..., None] / 2 * bits
        return Boxes(low.reshape(3, -1), np.repeat(self.size / 2, 2**dim, axis=1))


class Pairs(NamedTuple):
    """Boxes, ascending, each with a function that may vanish in it."""

    box: Integers
    function: Integers

    def take(self, which: Integers | Mask) -> "Pairs":
        return Pairs(self.box[which], self.function[which])

    def of(self, boxes: Integers) -> tuple[Integers, Integers]:
        """The pairs of some boxes: each one's place among those boxes, and among the pairs."""
        return expand_ranges(np.searchsorted(self.box, boxes), np.searchsorted(self.box, boxes + 1))

    def couples(self) -> tuple[Integers, Integers]:
        """The places of every two pairs that share a box, the earlier one first."""
        return expand_ranges(np.arange(len(self.box)) + 1, np.searchsorted(self.box, self.box + 1))


@frozen(eq=False)
class Subdivision:
    """A forest of boxes, whose roots come first. Only the leaves have pairs."""

    boxes: Boxes
    pairs: Pairs
    steepness: Floats
    """Of each pair: its slope along the height axis over its greatest, or 0 if it has none."""
    root: Integers
    depth: Integers
    first_child: Integers
    """−1 for a leaf."""
    axis: Integers
    """The height axis of each box."""
    is_bent: Mask
    """Whether a function by itself is a graph along no axis of the box."""

    @property
    def leaves(self) -> Integers:
        return np.flatnonzero(self.first_child < 0)

    def leaf_at(self, roots: Integers, points: Floats) -> Integers:
        """For (3, n) points in these solid roots."""
        box = roots.copy()
        while len(at := np.flatnonzero(self.first_child[box] >= 0)):
            low, size = self.boxes.take(box[at])
            box[at] = self.first_child[box[at]] + [1, 2, 4] @ (points[:, at] >= low + size / 2)
        return box


def subdivide(
    family: Family,
    boxes: Boxes,
    pairs: Pairs,
    dim: int,
    extents: Floats | None = None,
    poles: Floats | None = None,
    most_depth: int = MOST_DEPTH,
    is_surface: bool = False,
) -> Subdivision:
    """`extents` are (2, 3, functions) boxes beyond which functions do not matter.

    If `is_surface`, a box has one function, whose zeros are to be integrated over. They must then
    not be nearly parallel to the height axis. Boxes are also halved towards the (3, n) `poles`.
    """
    parts, root, start = [], np.arange(boxes.low.shape[1]), 0
    for depth in range(most_depth + 1):
        count = len(root)
        if extents is not None:
            (low, size), (lower, upper) = boxes.take(pairs.box), extents[..., pairs.function]
            pairs = pairs.take(((low <= upper) & (low + size >= lower)).all(axis=0))
        values = sample(family, boxes.take(pairs.box), pairs.function, dim)
        vanishes = _has_zero(family, boxes.take(pairs.box), pairs.function, values)
        pairs, values = pairs.take(vanishes), values[vanishes]
        ratios, steepness = _slopes(values)
        if is_surface:
            ratios = np.minimum(ratios, steepness * LEAST_SLOPE_RATIO / _LEAST_STEEPNESS)
        scores = np.ones((count, dim))
        np.minimum.at(scores, pairs.box, ratios)
        # Of axes that are about as good, the steepest is taken.
        totals = np.transpose([np.bincount(pairs.box, column, count) for column in steepness.T])
        best = np.argmax(scores + 1e-3 * totals, axis=1)
        is_bent = np.zeros(count, dtype=bool)
        is_bent[pairs.box[(ratios * (steepness > 0)).max(axis=1) < LEAST_SLOPE_RATIO]] = True
        is_halved = is_bent | (scores.max(axis=1) < LEAST_SLOPE_RATIO)
        if dim == 3 and depth < _CROWDED_DEPTH:
            is_halved |= np.bincount(pairs.box, minlength=count) > _FEW_FUNCTIONS
        if poles is not None and depth < _POLE_DEPTH:
            distances = np.abs(poles[:, None] - (boxes.low + boxes.size / 2)[..., None])
            is_halved |= (distances < 0.7 * boxes.size[..., None]).all(axis=0).any(axis=1)
        is_halved &= (np.bincount(root, is_halved)[root] <= _MOST_BOXES) & (depth < most_depth)
        numbers = np.cumsum(is_halved) - 1
        stays = ~is_halved[pairs.box]
        first_child = np.where(is_halved, start + count + 2**dim * numbers, -1)
        axis, (box, function) = boxes.free_axes(dim)[best, np.arange(count)], pairs.take(stays)
        of_boxes = root, np.full(count, depth), first_child, axis, is_bent
        parts.append((*boxes, start + box, function, steepness[stays, best[box]], *of_boxes))
        if not is_halved.any():
            break
        parents = np.repeat(np.flatnonzero(is_halved), 2**dim)
        child, pair = pairs.of(parents)
        boxes, pairs = boxes.take(is_halved).halved(dim), Pairs(child, pairs.function[pair])
        root, start = root[parents], start + count
    low, size, box, function, *rest = (np.hstack(each) for each in zip(*parts, strict=True))
    return Subdivision(Boxes(low, size), Pairs(box, function), *rest)


def sample(family: Family, boxes: Boxes, function: Integers, dim: int) -> Floats:
    """One function on each box: an array with an axis for the boxes, and one for each free axis."""
    points = boxes.lattice(dim).reshape(3, -1)
    values = family(np.repeat(function, _SAMPLES**dim), points)
    return values.reshape(-1, *[_SAMPLES] * dim)


def _has_zero(family: Family, boxes: Boxes, function: Integers, values: Floats) -> Mask:
    """Where the samples leave it open, zoom in on the one that is nearest to zero."""
    dim, found = values.ndim - 1, np.zeros(len(values), dtype=bool)
    live, low, high = np.arange(len(values)), boxes.low, boxes.low + boxes.size
    axes = tuple(range(1, dim + 1))
    for _ in range(_ZOOMS):
        found[live] = (values < 0).any(axis=axes) & (values >= 0).any(axis=axes)
        # Between samples, a function departs from their interpolant by less than this.
        bend = sum(np.abs(np.diff(values, 2, axis)).max(axis=axes) for axis in axes)
        sizes = np.abs(values).reshape(len(live), _SAMPLES**dim)
        is_open = ~found[live] & (sizes.min(axis=1) < bend)
        if not is_open.any():
            break
        live, boxes = live[is_open], boxes.take(is_open)
        middle = boxes.lattice(dim)[:, np.arange(len(live)), sizes[is_open].argmin(axis=1)]
        size = boxes.size / 2
        boxes = Boxes(np.clip(middle - size / 2, low[:, live], high[:, live] - size), size)
        values = sample(family, boxes, function[live], dim)
    return found


def _slopes(values: Floats) -> tuple[Floats, Floats]:
    """For each function (rows) and free axis: least slope over greatest, and steepness."""
    axes = tuple(range(1, values.ndim))
    steps = [np.diff(values, axis=axis) for axis in axes]
    low = np.transpose([each.min(axis=axes) for each in steps])
    high = np.transpose([each.max(axis=axes) for each in steps])
    least, most = np.maximum(np.maximum(low, -high), 0), np.maximum(np.maximum(high, -low), 1e-300)
    steepness = most / most.max(axis=1, keepdims=True)
    is_flat = steepness <= _FLAT
    under, over = -values.min(axis=axes), values.max(axis=axes)
    grazes = (np.minimum(under, over) < _GRAZING * (under + over)) & (len(axes) < 3)
    return np.where(is_flat | grazes[:, None], 1.0, least / most), np.where(is_flat, 0.0, steepness)
