"""Sums of element matrices, formed in place in rows whose pattern is found beforehand.

The compiled loops form no element matrix. A tile is a set of elements in a small box of cells that
agree on the function at each index, so that its B-splines are part of a tensor product. Its moments
are contracted along z and summed over each line of cells, then along y and summed over each plane,
and then along x. An entry is thus added to its row a few times, and not (p + 1)^d times. A row that
only repeats the one before it, one column further, is shared and never summed.

The NumPy twin adds whole element matrices, and shares no rows. Nothing here communicates.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers, range_starts
from parshift.linalg.compiled import Structs, cache_aligned, call
from parshift.linalg.sparse.kernels import Csr, accumulator_room
from parshift.splines import kernels
from parshift.splines.basis import product_table
from parshift.splines.elements import CellParts
from parshift.splines.mesh import row_keys
from parshift.splines.moments import Moments, Orders, Term
from parshift.splines.space import Space

_TILE_SIDES = {1: 256, 2: 32, 3: 8}
"""Time and memory only: the most cells along a side."""
_IS_NEEDED = 1  # as in _pattern.h


class ElementSums:
    """A and M between the B-splines of a space, from pairs of a test and a trial element."""

    def __init__(
        self, elements: CellParts, space: Space, tests: Integers, trials: Integers, models: Integers
    ) -> None:
        """Pairs with one number in `models` will get equal matrices, so their rows may be shared.

        Each such pair must be of an element with itself.
        """
        self._elements, self._dim = elements, elements.mesh.dim
        self._length, self._count = space.degree + 1, len(space.expansion)
        self._functions = space.functions.reshape(-1, space.element_size)
        self.is_needed = np.ones(len(tests), dtype=bool)
        """Whether each pair must be added: it need not if all its rows are shared."""
        if kernels.compiled is None:
            pattern = self._incidence(tests).transposed().product(self._incidence(trials))
            self._keys = pattern.rows.astype(np.int64) * self._count + pattern.columns
        else:
            pattern = self._shared_pattern(self._pairs(tests, trials), len(tests), models)
            self._positions = np.zeros(self._count + 1, np.int64)
        self._pattern = pattern
        self._values = {False: np.zeros((len(pattern.columns), 2))}
        """The real parts, and under True any imaginary ones."""

    def in_order(self, elements: Integers) -> Integers:
        """Sorted so that those of a tile come together."""
        return elements[np.argsort(self._boxes(elements, _TILE_SIDES[self._dim]), kind="stable")]

    def add(
        self,
        moments: Moments,
        diagonals: Floats,
        slots: Integers,
        tests: Integers,
        trials: Integers,
    ) -> None:
        """Each pair gets the matrices of its slot, with that slot's diagonal added to A's."""
        for is_imaginary in {term.is_imaginary for term in moments.terms}:
            if is_imaginary not in self._values:
                self._values[is_imaginary] = np.zeros_like(self._values[False])
            terms = sorted(term for term in moments.terms if term.is_imaginary == is_imaginary)
            add = self._add_by_numpy if kernels.compiled is None else self._add_compiled
            added = diagonals * (not is_imaginary)
            add(self._values[is_imaginary], moments, terms, added, slots, tests, trials)

    def result(self, is_complex: bool) -> Csr:
        """All ranks must agree on the type, though one may have met no imaginary part."""
        real, imaginary = self._values[False], self._values.get(True, 0.0)
        return replace(self._pattern, values=real + 1j * imaginary if is_complex else real)

    def _boxes(self, elements: Integers, side: int) -> Integers:
        """A key for the box of cells that each lies in."""
        levels, cells = self._elements.levels[elements], self._elements.cells[elements]
        return row_keys(np.column_stack([levels, cells // side]))

    def _pairs(self, tests: Integers, trials: Integers) -> Structs:
        elements = (np.ascontiguousarray(each, np.int64) for each in (tests, trials))
        sizes = len(tests), self._functions.shape[1], self._length
        return Structs([*sizes, *elements, self._functions])

    def _incidence(self, elements: Integers) -> Csr:
        columns = np.sort(self._functions[elements]).ravel()
        counts = np.full(len(elements), self._functions.shape[1])
        return Csr.of(counts, columns, np.ones(len(columns)), self._count)

    def _shared_pattern(self, pairs: Structs, pair_count: int, models: Integers) -> Csr:
        counts, is_new = np.zeros(self._count, np.int32), np.zeros(self._count, bool)
        call(kernels.compiled, "count_members", pairs, models.astype(np.int64), counts, is_new)
        # The row before has a pair for each of this one's, and if it has no more the two are alike.
        is_new |= (np.diff(counts, prepend=0) != 0) | (counts == 0)
        sources, firsts = np.cumsum(is_new) - 1, np.flatnonzero(is_new)
        self._stored = np.where(is_new, sources, -1).astype(np.int32)
        member_starts = range_starts(counts[firsts])
        lists = np.empty(member_starts[-1], np.int32), np.zeros(pair_count, np.uint8)
        call(kernels.compiled, "list_members", pairs, self._stored, member_starts.copy(), *lists)
        self.is_needed = lists[1] & _IS_NEEDED > 0

        starts, done = np.zeros(len(firsts) + 1, np.int64), np.zeros(1, np.int64)
        room = len(firsts) * (2 * self._length - 1) ** self._dim
        columns = np.empty(room + self._count, np.int32)
        inputs = len(firsts), member_starts, *lists, self._count, accumulator_room(self._count, 0)
        while done[0] < len(firsts):
            call(kernels.compiled, "find_columns", pairs, *inputs, room, done, starts, columns)
            room += room // 4
            size = room + self._count if done[0] < len(firsts) else starts[-1]
            columns.resize(size, refcheck=False)
        stored = Csr(starts, columns, np.empty((0, 2)), self._count)
        return stored.sharing(sources, np.arange(self._count) - firsts[sources])

    def _add_compiled(
        self,
        values: Floats,
        moments: Moments,
        terms: list[Term],
        diagonals: Floats,
        slots: Integers,
        tests: Integers,
        trials: Integers,
    ) -> None:
        dim, missing = self._dim, 3 - self._dim
        every = frozenset(orders for term in terms for orders in term.orders)
        band = _band(moments.degree, dim, every, moments.share_cells)
        boxes = self._boxes(tests, band.side)
        order = np.argsort(boxes, kind="stable")
        firsts = np.r_[np.unique(boxes[order], return_index=True)[1], len(order)]
        cells = np.zeros((len(order), 3), np.int64)
        cells[:, missing:] = self._elements.cells[tests[order], :dim] % band.side

        members: list[Any] = []
        constant = [np.ones(1)] * missing
        for term in terms:
            along = constant + [band.tables[orders] for orders in term.orders]
            members += [term.matrix, *along, moments.terms[term], moments.has_slot[term]]
        sizes = band.side, self._length, moments.terms[terms[0]].shape[-1], band.window
        shape = [size if axis >= missing else 1 for size in sizes for axis in range(3)]
        rows = self._stored, self._pattern.starts, self._pattern.columns, values, self._positions
        is_done = call(
            kernels.compiled,
            "add_tiles",
            self._pairs(tests[order], trials[order]),
            cells,
            slots[order].astype(np.int64),
            len(firsts) - 1,
            firsts,
            Structs([*shape, band.step, len(band.places), band.places]),
            len(terms),
            Structs(members),
            diagonals,
            np.zeros(len(order), np.int32),
            Structs(rows),
        )
        if not is_done:
            raise MemoryError

    def _add_by_numpy(
        self,
        values: Floats,
        moments: Moments,
        terms: list[Term],
        diagonals: Floats,
        slots: Integers,
        tests: Integers,
        trials: Integers,
    ) -> None:
        size, dim = self._functions.shape[1], self._dim
        step = max(AT_ONCE // size**2, 1)
        for at in (slice(start, start + step) for start in range(0, len(slots), step)):
            some, which = np.unique(slots[at], return_inverse=True)
            sums = np.zeros((2, len(some), *[self._length**2] * dim))
            for term in terms:
                part = moments.terms[term][some]
                for orders in term.orders:
                    table = _table(moments.degree, orders, moments.share_cells)
                    part = np.tensordot(part, table, (1, 0))
                sums[term.matrix] += part
            # The test function's indices come before the trial function's.
            order = (0, 1, *range(2, 2 * dim + 2, 2), *range(3, 2 * dim + 2, 2))
            sums = sums.reshape(2, len(some), *[self._length] * (2 * dim)).transpose(order)
            matrices = sums.reshape(2, len(some), size**2)
            matrices[0, :, :: size + 1] += diagonals[some, None]
            rows = self._functions[tests[at], :, None].astype(np.int64)
            keys = rows * self._count + self._functions[trials[at], None, :]
            places = np.searchsorted(self._keys, keys.ravel())
            first = places.min()
            for total, matrix in zip(values.T, matrices, strict=True):
                added = np.bincount(places - first, matrix[which].ravel())
                total[first : first + len(added)] += added


def _table(degree: int, orders: Orders, share_cells: bool) -> Floats:
    return np.asarray(sum(product_table(degree, *pair, share_cells) for pair in orders))


class _Band(NamedTuple):
    """How a tile's matrix is stored along one axis, as `Shape` in _tiles.h describes."""

    side: int
    window: int
    step: int
    places: Integers
    tables: dict[Orders, Floats]
    """From the polynomials to an element's window, in rows of whole vectors."""


@cache
def _band(degree: int, dim: int, every: frozenset[Orders], share_cells: bool) -> _Band:
    """If all tables are symmetric in their two B-splines, only half of the band is stored."""
    size, side = degree + 1, _TILE_SIDES[dim]
    tables = {x: _table(degree, x, share_cells).reshape(-1, size, size) for x in every}
    is_symmetric = all(np.array_equal(x, x.swapaxes(1, 2)) for x in tables.values())
    step = size if is_symmetric else 2 * degree + 1
    window = degree * step + 1
    while side > 1 and ((side - 1) * step + window) ** dim > AT_ONCE // 2:
        side //= 2
    one, other = np.indices((side + degree,) * 2, np.int64)
    if is_symmetric:
        one, other = np.minimum(one, other), np.maximum(one, other)
    places = one * (step - 1) + other
    for orders, table in tables.items():
        tables[orders] = padded = cache_aligned(len(table), window + -window % 8)
        padded[:] = 0
        padded[:, places[:size, :size]] = table
    return _Band(side, window, step, places, tables)
