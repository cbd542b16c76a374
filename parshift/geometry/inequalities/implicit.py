"""A domain given by an inequality or a function, inside a box.

The condition is evaluated at every node. Only edges on which one of its levels changes sign,
or dips towards zero, are searched for boundary points.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.geometry.bounds import parse_box
from parshift.geometry.domain import Bounds, Domain, Sample
from parshift.geometry.inequalities import conditions
from parshift.geometry.inequalities.aligned_boundary import flush_corners
from parshift.geometry.inequalities.box_clipping import cutting_faces
from parshift.geometry.inequalities.probing import Probe, signs
from parshift.geometry.inequalities.wedges import condition_landmarks
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.scanning import Crossings, classify, empty_sample, fill
from parshift.geometry.solids import Box
from parshift.geometry.window import GridWindow

_VALUES_AT_ONCE = 1 << 21
_LEAST_LAYERS = 8
_DIP = 1.5
"""A level that falls linearly to zero between nodes is three times as large one node further."""


class Implicit(Domain):
    """The interior of the part of a box where a condition holds.

    `inside` is the text of an inequality, or a function of one coordinate array an axis that
    returns booleans (true inside) or floats (negative inside). `box` is (low, high) an axis.
    """

    def __init__(self, inside: str | Callable[..., ArrayLike], box: str | Sequence[Any]) -> None:
        self._box = Box(parse_box(box))
        if isinstance(inside, str):
            inside = Expression(inside)
        self.text = inside.text if isinstance(inside, Expression) else None
        if isinstance(inside, Expression):
            inside.require_dimension(self.dim)
            self._condition = conditions.from_expression(inside)
        elif callable(inside):
            self._condition = conditions.from_callable(inside)
        else:
            raise InputError("an implicit domain needs a function or the text of an inequality")
        self.description = self.text or "implicit domain"

    @property
    def bounds(self) -> Bounds:
        return self._box.bounds

    def landmarks(self) -> Landmarks:
        return condition_landmarks(self._condition, self.bounds)

    def cutting_faces(self) -> list[str]:
        """The faces of the box that seem to cut the set short, each as "x = 1"."""
        return list(cutting_faces(self._condition, self.bounds, may_leave=self.text is not None))

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        if not all(patch):
            return empty_sample(patch)
        window = GridWindow(lattice, patch).grown(1)
        surveyed = window.grown(1)
        probe = Probe(self._condition, self.bounds, lattice)
        with np.errstate(all="ignore"):
            slabs = _slabs(surveyed, len(self._condition.levels))
            masks, by_slab = zip(*(_survey(probe, slab) for slab in slabs), strict=True)
            holds = np.concatenate(masks)
            points = [np.hstack(found) for found in zip(*by_slab, strict=True)]
            corners = flush_corners(probe, surveyed, holds, points)
        inside = holds[(slice(1, -1),) * self.dim] & fill(window, self._box.passages(window))
        crossings = []
        for axis in range(self.dim):
            found = _on_lines(window, axis, np.hstack([points[axis], corners[axis]]))
            crossings.append(Crossings.joined([found, self._box.crossings(window, axis)]))
        return classify(window, inside, crossings)


def _slabs(window: GridWindow, level_count: int) -> Iterator[GridWindow]:
    *others, last = window.ranges
    layers = max(_VALUES_AT_ONCE // (level_count * window.stride(window.dim - 1)), _LEAST_LAYERS)
    for first in range(0, len(last), layers):
        yield GridWindow(window.lattice, (*others, last[first : first + layers]))


def _survey(probe: Probe, slab: GridWindow) -> tuple[Mask, list[Floats]]:
    """The slab's inside nodes and, for each axis, the boundary points on their edges."""
    # An edge reaches one node out of the slab, and a dip at that node is seen from the next.
    wide = slab.grown(2)
    indices = [wide.indices(axis) for axis in range(slab.dim)]
    levels = probe.condition.levels
    values = [probe.values(level, indices) for level in levels]
    inside = probe.condition.holds(values)
    doubtful = np.zeros(wide.shape, dtype=bool)
    candidates: list[list[Floats]] = [[np.empty((slab.dim, 0))] for _ in range(slab.dim)]
    for level, value in zip(levels, values, strict=True):
        sign, size = signs(value), np.abs(value)
        for axis in range(slab.dim):
            changes, dips = _suspect_edges(sign, size, axis)
            for edges, search in ((changes, probe.zeros), (dips, probe.zeros_in_dip)):
                if edges.shape[1]:
                    ends = edges.copy()
                    ends[axis] += 1
                    doubtful[tuple(edges[::-1])] = doubtful[tuple(ends[::-1])] = True
                    start, end = _in_steps(wide, edges), _in_steps(wide, ends)
                    candidates[axis].extend(search(level, start, end))

    # Rounding can drop a node on the seam between two pieces, which is no boundary.
    nodes = np.array(np.unravel_index(np.flatnonzero(doubtful > inside), wide.shape))
    inside[tuple(nodes)] = probe.is_interior(_in_steps(wide, nodes[::-1]))
    points = [np.concatenate(found, axis=1) for found in candidates]
    core = (slice(2, -2),) * slab.dim
    return inside[core].copy(), [found[:, ~probe.is_interior(found)] for found in points]


def _suspect_edges(sign: Integers, size: Floats, axis: int) -> tuple[Integers, Integers]:
    """The edges with a change of sign, and those beside a dip: (dim, n) offsets of lower ends."""

    def part(start: int, stop: int | None) -> tuple[slice, ...]:
        slices = [slice(2, -2)] * sign.ndim
        slices[-1 - axis] = slice(start, stop)
        return tuple(slices)

    def offsets(edges: Mask) -> Integers:
        found = np.array(np.unravel_index(np.flatnonzero(edges), edges.shape)[::-1]) + 2
        found[axis] -= 1
        return found

    changes = sign[part(1, -2)] != sign[part(2, -1)]
    before, lower, upper, after = (size[part(at, at - 3 or None)] for at in range(4))
    dips = np.where(lower <= upper, lower <= before, upper <= after) & ~changes
    least = np.minimum(lower, upper)
    dips &= _DIP * least < np.fmax(np.maximum(lower, upper), np.fmax(before, after))
    return offsets(changes), offsets(dips)


def _in_steps(window: GridWindow, offsets: Integers) -> Floats:
    return offsets + np.array([[float(nodes.start)] for nodes in window.ranges])


def _on_lines(window: GridWindow, axis: int, points: Floats) -> Crossings:
    # A point just past the last node may be that node, up to rounding.
    points = points[:, window.covers(np.rint(points))]
    lines = np.zeros(points.shape[1], dtype=np.int64)
    for other in window.across(axis):
        offsets = points[other].astype(np.int64) - window.ranges[other].start
        lines += offsets * window.stride(other)
    return Crossings(lines, points[axis])
