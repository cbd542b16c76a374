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
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.graphs import components
from parshift.linalg.sparse.kernels import Csr
from parshift.splines.basis import splines, subdivision
from parshift.splines.elements import CellParts, batches

KEPT_ENTRIES = 1 << 24
"""Time and memory only. Values of B-splines are kept for another use if they are fewer."""


@dataclass(frozen=True, eq=False)
class Space:
    functions: Integers
    """(elements, splines along x, splines along y, ...): the number of each one's coefficient."""
    expansion: Csr
    """The coefficients (rows) in terms of the unknowns (columns)."""
    anchors: Integers
    """For each unknown, ascending, the first place that it has in `functions`, flattened."""

    @property
    def degree(self) -> int:
        return int(self.functions.shape[1]) - 1

    @property
    def element_size(self) -> int:
        """The number of B-splines on an element."""
        return math.prod(self.functions.shape[1:])

    def values(
        self, coefficients: Floats, element: Integers, local: Floats, along: int | None = None
    ) -> Floats:
        """(points, functions): `matrix_at` times a block of coefficients."""
        out = np.empty((len(element), coefficients.shape[1]))
        for at in batches(len(out), self.element_size):
            out[at] = self.matrix_at(element[at], local[:, at], along).multiply(coefficients)
        return out

    def matrix_at(self, element: Integers, local: Floats, along: int | None = None) -> Csr:
        """From the coefficients to the values at some points, or the derivatives along an axis.

        The points are columns, in the coordinates of their cells. An element of −1 gives zero.
        """
        pairs = enumerate(zip(self.functions.shape[1:], local[:, element >= 0], strict=True))
        factors = [splines(size - 1, x, int(axis == along))[0] for axis, (size, x) in pairs]
        return self.matrix_of(element, factors)

    def matrix_of(self, element: Integers, factors: Sequence[Floats]) -> Csr:
        """A row for each element, whose entries are products of one factor for each axis.

        The factors are (elements, splines along the axis), and leave out the elements of −1.
        """
        found, values = element >= 0, _row_products(factors)
        columns = self.functions[element[found]].ravel()
        return Csr.of(found * values.shape[1], columns, values.ravel(), len(self.expansion))


def _row_products(factors: Sequence[Floats]) -> Floats:
    """The Kronecker product of the factors' first rows, that of their second rows, and so on."""
    values = factors[0]
    for each in factors[1:]:
        values = np.einsum("ij,ik->ijk", values, each)
        values = values.reshape(len(each), math.prod(values.shape[1:]))
    return values


def build_space(elements: CellParts, degree: int) -> Space:
    """Rank-local. What it says of an element is right if the strip reaches p cells beyond it."""
    # A problem in one dimension is constant along y.
    shape = (degree + 1,) * elements.mesh.dim + (1,) * (elements.mesh.dim == 1)
    local = np.arange(math.prod(shape)).reshape(shape)
    size, levels = local.size, elements.levels
    shared: list[Integers] = []
    bound: list[Integers] = []
    for axis in range(elements.mesh.dim):
        before, after = (side[elements.links.axis == axis] for side in elements.links[:2])
        onwards, backwards = (np.delete(local, end, axis).ravel() for end in (0, -1))
        step = levels[after] - levels[before]
        one, other = before[step == 0, None] * size, after[step == 0, None] * size
        shared.append(np.reshape([one + onwards, other + backwards], (2, -1)))
        for fine, coarse, reaching in (
            (before[step < 0], after[step < 0], onwards),
            (after[step > 0], before[step > 0], backwards),
        ):
            places = (fine[:, None] * size + reaching).ravel()
            bound.append(np.array([places, np.repeat(coarse, len(reaching))]))
    labels = components(len(elements) * size, *np.hstack(shared))
    rule = _TwoScaleRule(elements, labels, shape, *np.hstack(bound))
    labels = rule.merged[labels]
    # Labels come in the order of their first places, so each first place is a new maximum.
    anchors = np.flatnonzero(np.diff(np.maximum.accumulate(labels), prepend=-1))
    numbers, expansion, is_free = rule.expansion(levels[anchors // size])
    return Space(numbers[labels].reshape(-1, *local.shape), expansion, anchors[is_free])


class _TwoScaleRule:
    """Rule 2, for B-splines `places` that reach into the elements `coarse`."""

    def __init__(
        self,
        elements: CellParts,
        labels: Integers,
        shape: tuple[int, ...],
        places: Integers,
        coarse: Integers,
    ) -> None:
        self._elements, self._shape, self._size = elements, shape, math.prod(shape)
        self._labels = labels.reshape(-1, self._size)
        _, distinct = np.unique(labels[places] * len(elements) + coarse, return_index=True)
        self._places, self._coarse = places[distinct], coarse[distinct]
        self._fine = labels[self._places]
        self._levels = elements.levels[self._coarse] + 1
        self.merged: Integers = np.arange(labels.max(initial=-1) + 1)
        """The new label for each old one."""
        for level in np.unique(self._levels)[::-1]:
            self._merge_parents(np.flatnonzero(self._levels == level))

    def _merge_parents(self, at: Integers) -> None:
        """A coefficient that several coarse elements set must get the same value from each."""
        fine = self.merged[self._fine[at]]
        _, first, group = np.unique(fine, return_index=True, return_inverse=True)
        is_parent, parents = self._shares(at) != 0, self._labels[self._coarse[at]]
        # A parent has the same place among the nonzero shares, whichever element it is seen from.
        one, other = parents[is_parent], parents[first[group]][is_parent[first[group]]]
        one, other = self.merged[one], self.merged[other]
        if (one != other).any():
            self.merged = components(self.merged.max() + 1, one, other)[self.merged]

    def _shares(self, at: Integers) -> Floats:
        """Of each B-spline of the coarse element, in the fine coefficient."""
        mesh, cells = self._elements.mesh, self._elements.cells
        element, local = np.divmod(self._places[at], self._size)
        offsets = cells[element] - 2 * cells[self._coarse[at]] + 1
        offsets = mesh.wrap(self._elements.levels[element], offsets).T
        rows = (offsets + np.unravel_index(local, self._shape))[: mesh.dim]
        return _row_products(list(subdivision(self._shape[0] - 1)[rows]))

    def expansion(self, levels: Integers) -> tuple[Integers, Csr, Integers]:
        """For coefficients of these levels: their rows, the matrix, and which are unknowns."""
        fine, first = np.unique(self.merged[self._fine], return_index=True)
        is_free = np.ones(len(levels), dtype=bool)
        is_free[fine] = False
        unknowns, count = np.cumsum(is_free) - 1, int(np.count_nonzero(is_free))
        rows = np.argsort(np.lexsort((is_free, levels)))
        parts, start = [Csr.picking(unknowns[:0], count)], 0
        for level in range(int(levels.max(initial=-1)) + 1):
            at, above = first[levels[fine] == level], parts[-1]
            shares = self._shares(at)
            parents = rows[self.merged[self._labels[self._coarse[at]]]] - start
            used = shares != 0
            rule = Csr.of(used.sum(axis=1), parents[used], shares[used], len(above))
            free = Csr.picking(unknowns[is_free & (levels == level)], count)
            parts.append(Csr.stacked([rule.product(above), free]))
            start += len(above)
        return rows, Csr.stacked(parts), np.flatnonzero(is_free)
