"""Sums of element matrices, formed in place in rows whose pattern is found beforehand.

No element matrix is kept: each is contracted from its moments, and added to its rows at once. A row
that only repeats the one before it, one column further, is shared and never summed. Nothing here
communicates.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers, range_starts
from parshift.linalg.compiled import cache_aligned, call
from parshift.linalg.sparse.kernels import Csr, accumulator_room
from parshift.splines import kernels
from parshift.splines.basis import product_table
from parshift.splines.kernels import Structs
from parshift.splines.moments import Moments, Orders, Term
from parshift.splines.space import Space

_NO_MEMORY, _DONE = 0, 1  # as in _element_sums.h


class ElementSums:
    """A and M between the B-splines of a space, from pairs of a test and a trial element."""

    def __init__(
        self, space: Space, dim: int, tests: Integers, trials: Integers, models: Integers
    ) -> None:
        """Pairs with the same model must be single elements, and will get the same matrices."""
        self._dim, self._length, self._count = dim, space.degree + 1, len(space.expansion)
        functions = space.functions.reshape(-1, space.element_size)
        self._functions = np.ascontiguousarray(functions, np.int32)
        if kernels.compiled is None:
            pattern = self._incidence(tests).transposed().product(self._incidence(trials))
            self._keys = pattern.rows.astype(np.int64) * self._count + pattern.columns
        else:
            pattern = self._shared_pattern(self._pairs(tests, trials), len(tests), models)
            lines = (2 * self._length - 1) ** (dim - 1)
            self._hints = np.zeros((len(pattern.starts), lines), np.int32)
        self._pattern = pattern
        self._values = {False: np.zeros((len(pattern.columns), 2))}
        """The real parts, and under True any imaginary ones."""

    def add(
        self,
        moments: Moments,
        diagonals: Floats,
        slots: Integers,
        tests: Integers,
        trials: Integers,
    ) -> None:
        """Each pair gets the matrices of its slot, with that slot's diagonal added to A's.

        The slots ascend.
        """
        for is_imaginary in {term.is_imaginary for term in moments.terms}:
            if is_imaginary not in self._values:
                self._values[is_imaginary] = np.zeros_like(self._values[False])
            terms = sorted(term for term in moments.terms if term.is_imaginary == is_imaginary)
            add = self._add_by_numpy if kernels.compiled is None else self._add_compiled
            added = diagonals * (not is_imaginary)
            add(self._values[is_imaginary], moments, terms, added, slots, tests, trials)

    def result(self) -> Csr:
        real, *imaginary = self._values.values()
        return replace(self._pattern, values=real + 1j * imaginary[0] if imaginary else real)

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
        lists = np.empty(member_starts[-1], np.int32), np.zeros(pair_count, bool)
        call(kernels.compiled, "list_members", pairs, self._stored, member_starts.copy(), *lists)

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
        every = frozenset(orders for term in terms for orders in term.orders)
        tables, places = _distinct_products(moments.degree, every, moments.share_cells)
        missing, size = 3 - self._dim, len(next(iter(tables.values())))
        sizes = [[1] * missing + [n] * self._dim for n in (self._length, size, places.max() + 1)]
        members: list[Any] = []
        constant = [np.ones(1)] * missing
        for term in terms:
            along = constant + [tables[orders] for orders in term.orders]
            members += [term.matrix, *along, moments.terms[term]]
        status = call(
            kernels.compiled,
            "add_elements",
            self._pairs(tests, trials),
            Structs([*sizes[0], *sizes[1], *sizes[2], places]),
            len(terms),
            Structs(members),
            len(diagonals),
            np.searchsorted(slots, np.arange(len(diagonals) + 1)),
            diagonals,
            Structs(
                [self._stored, self._pattern.starts, self._pattern.columns, values, self._hints]
            ),
        )
        if status == _NO_MEMORY:
            raise MemoryError
        assert status == _DONE, "an entry is not in the pattern"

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


@cache
def _distinct_products(
    degree: int, every: frozenset[Orders], share_cells: bool
) -> tuple[dict[Orders, Floats], Integers]:
    """The tables in rows of whole vectors, and the column in them of each two B-splines.

    If all the tables are symmetric in those two, only one of each pair of equal columns is kept.
    That leaves a solid's element a quarter of its entries, or fewer.
    """
    tables = {orders: _table(degree, orders, share_cells) for orders in every}
    numbers = np.arange((degree + 1) ** 2).reshape(degree + 1, -1)
    if all(np.array_equal(table[:, numbers], table[:, numbers.T]) for table in tables.values()):
        numbers = np.minimum(numbers, numbers.T)
    kept, places = np.unique(numbers.ravel(), return_inverse=True)
    for orders, table in tables.items():
        tables[orders] = padded = cache_aligned(len(table), len(kept) + -len(kept) % 8)
        padded[:, : len(kept)], padded[:, len(kept) :] = table[:, kept], 0
    return tables, places.astype(np.int64)
