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
from functools import cached_property, reduce

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers
from parshift.linalg.sparse.kernels import Csr
from parshift.splines.basis import splines
from parshift.splines.elements import ElementGraph
from parshift.splines.labels import kernels
from parshift.splines.mesh import row_keys

KEPT_ENTRIES = 1 << 24
"""Time and memory only. Values of B-splines are kept for another use if they are fewer."""


@dataclass(frozen=True, eq=False)
class Space:
    """The coefficients are sorted by level, then by index, and copies by their first elements."""

    functions: Integers
    """(elements, splines along x, splines along y, ...): the number of each one's coefficient."""
    expansion: Csr
    """The coefficients (rows) in terms of the unknowns (columns)."""
    names: Integers
    """(unknowns, 1 + d): the level of each one's B-spline, and the last cell of its support."""
    anchors: Integers
    """For each unknown, the place in `functions`, flattened, that says most about it."""

    @property
    def degree(self) -> int:
        return int(self.functions.shape[1]) - 1

    @property
    def element_size(self) -> int:
        """The number of B-splines on an element."""
        return math.prod(self.functions.shape[1:])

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
    return Space(
        functions, _expansion(functions, rule, names, sources), names[is_free], anchors[is_free]
    )


def _merits(elements: ElementGraph, degree: int) -> tuple[Integers, Integers]:
    """Of each element, and of each B-spline of a cell, as rounded logarithms.

    A place says most where the B-spline is largest. A polynomial that is known on a sliver of
    relative width ε is ε^−p times as uncertain over the cell, so a sliver is a last resort.
    """
    (middle,) = splines(degree, np.array(0.5), 0)
    heights = reduce(np.multiply.outer, [middle] * elements.mesh.dim).ravel()
    certainties = degree * np.log2(np.maximum(elements.cell_shares(), 1e-300))
    return np.rint(4 * certainties).astype(np.int32), np.rint(4 * np.log2(heights)).astype(np.int32)


def _expansion(
    functions: Integers, rule: kernels.Tables, names: Integers, sources: Integers
) -> Csr:
    """Rule 2, from the coarsest level to the finest. `sources` are the first parents' places."""
    is_free, unknowns = sources < 0, np.cumsum(sources < 0) - 1
    count = int(np.count_nonzero(is_free))
    starts = np.searchsorted(names[:, 0], np.arange(names[:, 0].max(initial=0) + 2))
    parts = [Csr.picking(unknowns[: starts[1]], count)]
    for start, middle, stop in zip(starts, starts[1:], starts[2:], strict=False):
        free, bound = (np.flatnonzero(x[middle:stop]) for x in (is_free, ~is_free))
        parities = kernels.parity(names[middle + bound, 1:])
        # Each row combines some rows of the level above, or else takes one row of the identity.
        shares, columns = (np.zeros((stop - middle, rule.steps.shape[1]), t) for t in (float, "i4"))
        shares[bound], shares[free, 0] = rule.shares[parities], 1
        parents = sources[middle + bound, None] + rule.steps[parities]
        columns[bound] = functions.take(parents) - start
        columns[free, 0] = middle - start + np.arange(len(free))
        rows = Csr.stacked([parts[-1], Csr.picking(unknowns[middle + free], count)])
        used = shares > 0
        parts.append(Csr.of(used.sum(axis=1), columns[used], shares[used], len(rows)).product(rows))
    return Csr.stacked(parts)
