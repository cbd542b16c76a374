"""Truncated hierarchical B-splines on the elements of a cut mesh.

On each element, a spline is a combination of the (p + 1)^d B-splines of its cell. Two rules make
it p − 1 times differentiable across the faces through which elements meet:

1. Elements of one level share the coefficients of the B-splines that cover both.
2. Beside a coarser element, the B-splines that reach into it take their coefficients from it, by
   the two-scale relation.

The coefficients that rule 2 leaves free are the unknowns. On an uncut mesh this is the basis of
Giannelli, Jüttler and Speleers, Comput. Aided Geom. Design 29 (2012) 485-498. Since the rules act
only through faces inside the domain, each connected part of a B-spline's support has a coefficient
of its own: the two banks of a notch or a slit are independent, right up to its tip.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers
from parshift.frozen import frozen
from parshift.linalg.sparse.kernels import Csr
from parshift.splines.basis import splines
from parshift.splines.elements import ElementGraph
from parshift.splines.labels import kernels
from parshift.splines.mesh import row_keys

KEPT_ENTRIES = 1 << 24
"""Time and memory only. Values of B-splines are kept for another use if they are fewer."""


@frozen(eq=False)
class Space:
    """The coefficients are sorted by level, then by index, and copies by their first elements."""

    functions: Integers
    """(elements, splines along x, splines along y, ...): the number of each one's coefficient."""
    splines: Integers
    """(coefficients, 1 + d): the level of each one's B-spline, and the last cell of its support."""
    parents: Integers
    """A row for each coefficient that rule 2 sets: those that it is a combination of."""
    unknowns: Integers
    """The number of each coefficient as an unknown, or −1 if rule 2 sets it."""
    anchors: Integers
    """For each unknown, the place in `functions`, flattened, that determines it best."""

    @property
    def degree(self) -> int:
        return int(self.functions.shape[1]) - 1

    @property
    def element_size(self) -> int:
        """The number of B-splines on an element."""
        return math.prod(self.functions.shape[1:])

    @cached_property
    def names(self) -> Integers:
        """For each unknown, its row of `splines`."""
        free, places = np.flatnonzero(self.unknowns >= 0), np.empty(len(self.anchors), np.int64)
        places[self.unknowns[free]] = free
        is_same = np.array_equal(places, np.arange(len(self.splines)))
        return self.splines if is_same else self.splines[places]

    @cached_property
    def expansion(self) -> Csr:
        """The coefficients (rows) in terms of the unknowns (columns)."""
        rule = kernels.tables(self.degree, self.splines.shape[1] - 1)
        count, (starts, bound_starts) = len(self.anchors), self._level_starts
        parts = [Csr.picking(self.unknowns[: starts[1]], count)]
        for level in range(1, len(starts) - 1):
            start, middle, stop = starts[level - 1 : level + 2]
            unknowns = self.unknowns[middle:stop]
            free, bound = np.flatnonzero(unknowns >= 0), np.flatnonzero(unknowns < 0)
            # Each row combines some rows of the level above, or else takes one of the identity.
            rows = Csr.stacked([parts[-1], Csr.picking(unknowns[free], count)])
            shares = np.zeros((len(unknowns), rule.shares.shape[1]))
            shares[bound] = rule.shares[kernels.parity(self.splines[middle + bound, 1:])]
            columns = np.zeros(shares.shape, np.int32)
            columns[bound] = self.parents[bound_starts[level] : bound_starts[level + 1]] - start
            shares[free, 0], columns[free, 0] = 1, middle - start + np.arange(len(free))
            used = shares > 0
            step = Csr.of(used.sum(axis=1), columns[used], shares[used], len(rows))
            parts.append(step.product(rows))
        return Csr.stacked(parts)

    @property
    def _level_starts(self) -> tuple[Integers, Integers]:
        """Among the coefficients, and among the rows of `parents`."""
        levels = self.splines[:, 0]
        starts = np.searchsorted(levels, np.arange(levels.max(initial=0) + 2))
        return starts, np.searchsorted(np.flatnonzero(self.unknowns < 0), starts)

    def restricted(self, element: Integers, groups: Integers) -> tuple["Space", Integers]:
        """The space on some elements, and which of the unknowns it has, in its own order.

        It sorts them by their `groups`. An anchor beyond the elements becomes −1.
        """
        functions, is_kept = self.functions[element], np.zeros(len(self.splines), dtype=bool)
        is_kept[functions] = True
        bound = np.flatnonzero(self.unknowns < 0)
        for stop, start in pairwise(self._level_starts[1][::-1]):
            is_kept[self.parents[start:stop][is_kept[bound[start:stop]]]] = True
        numbers, unknowns = np.cumsum(is_kept, dtype=np.int32) - 1, self.unknowns[is_kept]
        free = np.flatnonzero(unknowns >= 0)
        free = free[np.argsort(groups[unknowns[free]], kind="stable")]
        used, unknowns[free] = unknowns[free], np.arange(len(free))
        places = np.full(len(self.functions), -1)
        places[element] = np.arange(len(element))
        anchors, local = np.divmod(self.anchors[used], self.element_size)
        anchors = np.maximum(places[anchors] * self.element_size + local, -1)
        parents = numbers[self.parents[is_kept[bound]]]
        return Space(numbers[functions], self.splines[is_kept], parents, unknowns, anchors), used

    @cached_property
    def copies(self) -> Integers:
        """For each unknown, how many before it have its name."""
        places = np.arange(len(self.names))
        is_new = np.diff(row_keys(self.names), prepend=-1) != 0
        return np.asarray(places - np.maximum.accumulate(places * is_new))

    def values(
        self, coefficients: Floats, element: Integers, local: Floats, along: int | None = None
    ) -> Floats:
        """(points, functions): the values at some points, or the derivatives along an axis.

        The points are columns, in the coordinates of their cells. An element of −1 gives zero.
        """
        out = np.zeros((len(element), coefficients.shape[1]), coefficients.dtype)
        found = np.flatnonzero(element >= 0)
        for at in np.array_split(found, 1 + len(found) * (self.degree + 1) // AT_ONCE):
            out[at] = self.combine(coefficients, element[at], self.factors(local[:, at], along))
        return out

    def factors(self, local: Floats, along: int | None = None) -> list[Floats]:
        """For each axis, the (points, splines) values of its B-splines, as for `values`."""
        pairs = enumerate(zip(self.functions.shape[1:], local, strict=True))
        return [splines(size - 1, x, int(axis == along))[0] for axis, (size, x) in pairs]

    def combine(self, coefficients: Floats, element: Integers, factors: Sequence[Floats]) -> Floats:
        """A row for each element: its coefficients, times one factor for each axis, summed."""
        return kernels.combine(self.functions, coefficients, element, factors)


def build_space(elements: ElementGraph, degree: int) -> Space:
    """Rank-local. What it says of a B-spline is right if the elements cover all its support."""
    mesh, levels, (before, after, axis, _) = elements.mesh, elements.levels, elements.links
    rule, shape = kernels.tables(degree, mesh.dim), (degree + 1,) * mesh.dim
    size, step = math.prod(shape), levels[after] - levels[before]
    same = step == 0 if step.any() else slice(None)
    labels = kernels.label_places(len(elements), size, rule, before[same], after[same], axis[same])

    at = np.flatnonzero(step)
    fine, coarse = np.where(step[at] < 0, [before[at], after[at]], [after[at], before[at]])
    faces = 2 * axis[at] + (step[at] < 0)
    cases = (faces << mesh.dim) + kernels.parity(elements.cells[fine, : mesh.dim])
    sources = kernels.bind_to_parents(labels, rule, fine, coarse, cases, levels[fine])

    roots = np.flatnonzero(labels.roots == np.arange(len(labels.roots)))
    element, place = np.divmod(labels.firsts[roots], size)
    indices = elements.cells[element, : mesh.dim] + np.indices(shape).reshape(mesh.dim, -1).T[place]
    names = np.column_stack([levels[element], mesh.wrap(levels[element], indices)])
    order = np.argsort(row_keys(names), kind="stable")
    names, sources, numbers = names[order], sources[roots[order]], np.empty_like(labels.roots)
    numbers[roots[order]] = np.arange(len(roots))
    anchors = kernels.renumber(labels.table, numbers[labels.roots], *_merits(elements, degree))

    # A problem in one dimension is constant along y.
    functions = labels.table.reshape(-1, *shape, *[1] * (mesh.dim == 1))
    is_free = sources < 0
    steps = rule.steps[kernels.parity(names[~is_free, 1:])]
    parents = functions.take(sources[~is_free, None] + steps)
    unknowns = np.where(is_free, np.cumsum(is_free) - 1, -1)
    return Space(functions, names, parents, unknowns, anchors[is_free])


def _merits(elements: ElementGraph, degree: int) -> tuple[Integers, Integers]:
    """Of each element, and of each B-spline of a cell, as rounded logarithms.

    A coefficient is best determined where its B-spline is largest. A polynomial that is known on a
    sliver of relative width ε is ε^−p times as uncertain over the cell, so a sliver comes last.
    """
    (middle,) = splines(degree, np.array(0.5), 0)
    heights = reduce(np.multiply.outer, [middle] * elements.mesh.dim).ravel()
    certainties = degree * np.log2(np.maximum(elements.cell_shares(), 1e-300))
    return np.rint(4 * certainties).astype(np.int32), np.rint(4 * np.log2(heights)).astype(np.int32)
