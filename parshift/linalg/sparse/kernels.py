"""Compressed sparse rows: compiled loops where the extension was built, and SciPy otherwise.

Products follow Gustavson, ACM Trans. Math. Software 4 (1978) 250-269. Nothing here communicates.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import matmul
from pathlib import Path
from typing import Any

import numpy as np

from parshift.arrays import (
    AT_ONCE,
    Floats,
    Integers,
    NDArray,
    by_parts,
    expand_ranges,
    range_starts,
)
from parshift.frozen import frozen
from parshift.linalg.compiled import Structs, cache_aligned, call, load_library

compiled = load_library(Path(__file__).parent, revision=10)
_ROWS = 4  # as in _products.h


@frozen(eq=False)
class Csr:
    """A sparse matrix, or two on one pattern, real or complex. Columns ascend within each row.

    The rows of a pair may be shared: row i is then the stored row `sources[i]`, with `shifts[i]`
    added to its columns. Each stored row is also some row as it stands, with no shift. A single
    matrix never shares rows. A kernel takes a `Csr` as an argument, and reads it by _rows.h.
    """

    starts: Integers
    columns: Integers
    values: NDArray[Any]
    """(entries,), or (entries, 2). One pass over the pattern serves both matrices of a pencil."""
    width: int
    sources: Integers | None = None
    shifts: Integers | None = None

    @classmethod
    def of(cls, counts: Integers, columns: Integers, values: NDArray[Any], width: int) -> "Csr":
        """From the number of entries in each row."""
        starts = range_starts(counts)
        columns = np.ascontiguousarray(columns, dtype=np.int32)
        return cls(starts, columns, np.ascontiguousarray(values), width)

    @classmethod
    def picking(cls, columns: Integers, width: int) -> "Csr":
        """Row k is the unit vector `columns[k]`."""
        return cls.of(np.ones(len(columns), np.int64), columns, np.ones(len(columns)), width)

    @classmethod
    def stacked(cls, parts: Sequence["Csr"]) -> "Csr":
        arrays = [(np.diff(part.starts), part.columns, part.values) for part in parts]
        counts, columns, values = map(np.concatenate, zip(*arrays, strict=True))
        stored = cls.of(counts, columns, values, parts[0].width)
        if all(part.sources is None for part in parts):
            return stored
        firsts = range_starts(np.array([len(part.starts) - 1 for part in parts]))
        sources = [part._sources + first for part, first in zip(parts, firsts, strict=False)]
        return stored.sharing(np.concatenate(sources), np.concatenate([x._shifts for x in parts]))

    def sharing(self, sources: Integers, shifts: Integers) -> "Csr":
        """The matrix that has these stored rows."""
        if np.array_equal(sources, np.arange(len(self.starts) - 1)):
            return replace(self, sources=None, shifts=None)
        return replace(self, sources=sources.astype(np.int32), shifts=shifts.astype(np.int32))

    def __len__(self) -> int:
        return len(self.starts) - 1 if self.sources is None else len(self.sources)

    @property
    def _as_parameter_(self) -> Any:
        """What ctypes passes to a kernel."""
        arrays = self.starts, self.columns, self.values, self.sources, self.shifts
        return Structs([len(self), self.width, _doubles_in_entry(self.values), *arrays])

    @property
    def _sources(self) -> Integers:
        return np.arange(len(self)) if self.sources is None else self.sources

    @property
    def _shifts(self) -> Integers:
        return np.zeros(len(self), np.int32) if self.shifts is None else self.shifts

    @property
    def counts(self) -> Integers:
        counts = np.diff(self.starts)
        return counts if self.sources is None else counts[self.sources]

    @property
    def rows(self) -> Integers:
        """The row of each entry of the `expanded` matrix."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.counts)

    @cached_property
    def picks(self) -> Integers:
        """The column of each row of a single matrix that is a unit vector, and else −1."""
        picks, single = np.full(len(self), -1, np.int32), np.flatnonzero(self.counts == 1)
        entries = self.starts[single]
        picks[single] = np.where(self.values[entries] == 1, self.columns[entries], -1)
        return picks

    def expanded(self) -> "Csr":
        """With no row shared."""
        return self if self.sources is None else self._copied(np.arange(len(self)))

    def take(self, rows: Integers) -> "Csr":
        if self.sources is None:
            return self._copied(rows)
        _, first, sources = np.unique(self.sources[rows], True, True)
        shifts = self._shifts[rows]
        return self._copied(rows[first]).sharing(sources, shifts - shifts[first][sources])

    def _copied(self, rows: Integers) -> "Csr":
        stored = self._sources[rows]
        starts, stops = self.starts[stored], self.starts[stored + 1]
        if compiled is None:
            row, entries = expand_ranges(starts, stops)
            columns, values = self.columns[entries] + self._shifts[rows][row], self.values[entries]
        else:
            columns = np.empty((stops - starts).sum(), np.int32)
            values = np.empty((len(columns), *self.values.shape[1:]), self.values.dtype)
            rows = np.arange(len(self))[rows]
            call(compiled, "copy_rows", self, len(rows), rows, columns, values)
        return Csr.of(stops - starts, columns, values, self.width)

    def entries_at(self, columns: Integers) -> NDArray[Any]:
        """Each row's entry in one column, which must be in its pattern."""
        return self.values[self.starts[self._sources] + self.places_of(columns)]

    def places_of(self, columns: Integers) -> Integers:
        """How many entries precede each of those in its row."""
        low, high = self.starts[self._sources], self.starts[self._sources + 1] - 1
        columns = columns - self._shifts
        while (low < high).any():
            middle = (low + high) >> 1
            is_before = self.columns[middle] < columns
            low, high = np.where(is_before, middle + 1, low), np.where(is_before, high, middle)
        return np.asarray(low - self.starts[self._sources])

    def renumbered(self, numbers: Integers, width: int) -> "Csr":
        """Column j becomes `numbers[j]`. Those of the columns in use must ascend."""
        numbers = np.ascontiguousarray(numbers, np.int32)
        if compiled is None:
            whole = self.expanded()
            return replace(whole, columns=numbers[whole.columns], width=width)
        columns = np.empty_like(self.columns)
        shifts = None if self.shifts is None else np.zeros_like(self.shifts)
        if call(compiled, "renumber", self, numbers, columns, shifts):
            return replace(self, columns=columns, width=width, shifts=shifts)
        return _product(None, self, Csr.picking(numbers, width))

    def compacted(self) -> tuple[Integers, "Csr"]:
        """The columns in use, ascending, and the matrix without the others."""
        # Pages of zeros cost nothing until they are written, so a great width does no harm.
        is_used, numbers = np.zeros(self.width, bool), np.zeros(self.width, np.int32)
        if compiled is None:
            is_used[self.expanded().columns] = True
        else:
            call(compiled, "mark_columns", self, is_used)
        used = np.flatnonzero(is_used)
        numbers[used] = np.arange(len(used))
        return used, self if len(used) == self.width else self.renumbered(numbers, len(used))

    def transposed(self) -> "Csr":
        whole = self.expanded()
        starts, order = _sorted_keys(whole.columns, self.width)
        return Csr(starts, self.rows[order], whole.values.take(order, 0), len(self))

    def product(self, right: "Csr") -> "Csr":
        """self @ right. At least one of the two is a single real matrix."""
        if _doubles_in_entry(self.values) > 1:
            return _product(None, self, right)
        return _product(self, right, None)

    def restricted(self, basis: "Csr", is_last_use: bool = False) -> "Csr":
        """basisᵀ @ self @ basis, for a single real basis, as `between` forms it."""
        if len(basis) == basis.width and np.array_equal(basis.picks, np.arange(len(basis))):
            return self
        return self.between(basis.transposed(), basis, is_last_use=is_last_use)

    def between(
        self,
        left: "Csr",
        right: "Csr | None",
        addend: "Csr | None" = None,
        is_last_use: bool = False,
    ) -> "Csr":
        """left @ self @ right + addend, for single real factors. No partial result is stored.

        At its last use this matrix is destroyed: its memory is given up as the product's is taken.
        """
        return _product(left, self, right, addend, is_last_use)

    def multiply(self, block: Floats, which: int | None = None) -> Floats:
        """self @ block. A pair gives both products along a first axis, or only that of `which`."""
        is_both = self.values.ndim == 2 and which is None
        first, count = which or 0, 1 + is_both
        if np.iscomplexobj(self.values):
            real, imaginary = self.parts
            product = real.multiply(block, which).astype(np.complex128, copy=False)
            for k in set(range(first, first + count)) & self._complex_matrices:
                target = product[k] if is_both else product
                target += 1j * imaginary.multiply(block, k)
            return np.asarray(product)
        if np.iscomplexobj(block):
            return by_parts(lambda parts: self.multiply(parts, which), block)
        if compiled is None:
            whole = self.expanded()
            chosen = _matrices(whole.values)[first : first + count]
            result = np.array([whole._scipy(values) @ block for values in chosen])
            return result if is_both else result[0]
        parts = []
        for start in range(0, max(block.shape[1], 1), 16):
            source = part = block[:, start : start + 16]
            used = part.shape[1]
            width = next(each for each in (4, 8, 16) if each >= used)
            is_packed = used == width and part.flags.c_contiguous and part.dtype == np.float64
            if not is_packed or part.ctypes.data % 64:
                source = cache_aligned(len(part), width)
                source[:, :used], source[:, used:] = part, 0
            target = cache_aligned(count, len(self), width)
            call(compiled, "multiply", self, first, count, width, source, target)
            parts.append(target[..., :used])
        result = np.concatenate(parts, -1) if len(parts) > 1 else np.ascontiguousarray(parts[0])
        return result if is_both else result[0]

    @cached_property
    def parts(self) -> tuple["Csr", "Csr"]:
        """The real part and the imaginary one."""
        real, imaginary = (np.ascontiguousarray(x) for x in (self.values.real, self.values.imag))
        return replace(self, values=real), replace(self, values=imaginary)

    @cached_property
    def _complex_matrices(self) -> set[int]:
        return {k for k, values in enumerate(_matrices(self.values)) if values.imag.any()}

    def real_form(self) -> "Csr":
        """With the block [[a, −b], [b, a]] for each entry a + ib.

        It acts on the real and the imaginary part of each unknown in turn. A Hermitian matrix
        becomes a symmetric one, which has each of its eigenvalues twice.
        """
        counts, (real, imaginary) = np.diff(self.starts), (self.values.real, self.values.imag)
        upper = np.arange(len(self.columns)) + np.repeat(self.starts[:-1], counts)
        lower = upper + np.repeat(counts, counts)
        columns = np.empty((2 * len(upper), 2), np.int32)
        values = np.empty((*columns.shape, *real.shape[1:]))
        columns[upper] = columns[lower] = 2 * self.columns[:, None] + np.arange(2, dtype=np.int32)
        values[upper, 0] = values[lower, 1] = real
        values[upper, 1], values[lower, 0] = -imaginary, imaginary
        values = values.reshape(-1, *real.shape[1:])
        stored = Csr.of(2 * counts.repeat(2), columns.ravel(), values, 2 * self.width)
        if self.sources is None:
            return stored
        return stored.sharing(interleaved(self.sources), 2 * self._shifts.repeat(2))

    def _scipy(self, values: NDArray[Any]) -> Any:
        import scipy.sparse

        return scipy.sparse.csr_matrix((values, self.columns, self.starts), (len(self), self.width))


def scaled_products(
    pair: Csr,
    first: int,
    left: Floats,
    right: Floats,
    added: Floats,
    block: Floats,
    padded: Floats,
    outs: list[Floats],
    shifts: Floats | None,
) -> None:
    """outs[k] = diag(left) B diag(right) padded + added[k] block, for B = matrix `first` + k.

    With `shifts`, outs[0] then loses outs[1] diag(shifts). All is real, and the blocks may have any
    layout. This needs the compiled kernels, which spare a dozen passes over each block.
    """
    columns = block.shape[1]
    width = next(each for each in (4, 8, 16) if each >= min(columns, 16))
    source, target = cache_aligned(len(padded), width), cache_aligned(len(outs), len(pair), width)
    for start in range(0, columns, width):
        piece = min(width, columns - start), width
        call(compiled, "pack_scaled", len(padded), *piece, _blocks(start, padded), right, source)
        call(compiled, "multiply", pair, first, len(outs), width, source, target)
        for k in reversed(range(len(outs))):
            own_shifts = None if k or shifts is None else shifts[start:]
            terms = _blocks(start, block, *outs[k:]), left, target[k], added[k:], own_shifts
            call(compiled, "unpack_scaled", len(pair), *piece, *terms)


def _blocks(start: int, *blocks: Floats) -> Structs:
    """Each from this column on, as a `Block` of _kernels.c."""
    return Structs(word for x in blocks for word in (x[:, start:].ctypes.data, *x.strides))


def interleaved(numbers: Integers) -> Integers:
    """The indices 2n and 2n + 1 that the real form gives to each unknown n."""
    return np.asarray(2 * numbers[:, None] + np.arange(2)).ravel()


def add_rows(rows: Csr, targets: Integers, count: int) -> Csr:
    """A matrix of `count` rows, in which row k of `rows` has been added to row `targets[k]`."""
    return Csr.picking(targets, count).transposed().product(rows)


def accumulator_room(width: int, fours: int) -> Floats:
    """For an accumulator of _accumulator.h, with so many vectors for each column."""
    padded = (width // 512 + 1) * 512
    return cache_aligned(_ROWS * padded * fours + padded // 8 + padded // 512, make=np.zeros)


def _product(
    left: Csr | None,
    middle: Csr,
    right: Csr | None,
    addend: Csr | None = None,
    is_last_use: bool = False,
) -> Csr:
    """Consecutive rows of a pair are shared if they come out alike."""
    factors = [each for each in (left, middle, right) if each is not None]
    height, width, model = len(factors[0]), factors[-1].width, middle.values
    if compiled is None:
        factors = [each.expanded() for each in factors]
        pattern = reduce(matmul, [each._scipy(np.ones(len(each.values))) for each in factors])
        each_of = [[x._scipy(values) for values in _matrices(x.values)] for x in factors]
        products = [reduce(matmul, each) for each in itertools.product(*each_of)]
        if addend is not None:
            more = addend.expanded()
            pattern += more._scipy(np.ones(len(more.values)))
            products = [
                x + more._scipy(y) for x, y in zip(products, _matrices(more.values), strict=True)
            ]
        return _on_pattern(pattern, products, model)
    entry, doubles = model.shape[1:], _doubles_in_entry(model)
    rooms = [accumulator_room(n, doubles) for n in (0 if right is None else middle.width, width)]
    widest = max(middle.width, width)
    rows = np.empty(widest, np.int32), np.empty(widest, np.uint8), cache_aligned(widest, doubles, 4)
    picks, work = None if right is None else right.picks, Structs([*rooms, *rows])
    starts, progress = np.zeros(height + 1, np.int64), np.zeros(2, np.int64)
    sharing = np.zeros((2, height), np.int32) if entry else (None, None)
    # Room that is never written takes no memory. The last rows that are begun may be full ones.
    spare = _ROWS * width + 1
    columns = np.empty(2 * sum(len(each.values) for each in factors) + spare, np.int32)
    values = np.empty((len(columns), *entry), model.dtype)
    spent = _spent_entries(left, middle) if is_last_use and left is not None else None
    while progress[0] < height:
        if (size := starts[progress[1]] + spare) >= len(columns):
            columns.resize(size + size // 4, refcheck=False)
            values.resize((len(columns), *entry), refcheck=False)
        room = min(len(columns) - spare, starts[progress[1]] + AT_ONCE // 2)
        outputs = room, progress, starts, columns, values, *sharing
        call(compiled, "product", left, middle, right, addend, picks, work, *outputs)
        if spent is not None:
            for array in (middle.columns, middle.values):
                call(compiled, "release", array, spent[progress[0]] * array.strides[0])
    columns.resize(starts[progress[1]], refcheck=False)
    values.resize((len(columns), *entry), refcheck=False)
    stored = Csr(starts[: progress[1] + 1], columns, values, width)
    return stored.sharing(*sharing) if entry else stored


def _spent_entries(left: Csr, middle: Csr) -> Integers:
    """For each number of rows done, how many of the middle's first entries no later row reads."""
    firsts, used = np.full(len(left) + 1, len(middle.columns)), np.flatnonzero(left.counts)
    begins = np.minimum.accumulate(middle.starts[middle._sources][::-1])[::-1]
    firsts[used] = begins[left.columns[left.starts[used]]]
    return np.minimum.accumulate(firsts[::-1])[::-1]


def _sorted_keys(keys: Integers, count: int) -> tuple[Integers, Integers]:
    """Where each of `count` keys starts once they are sorted, and the stable order that does it."""
    starts = range_starts(np.bincount(keys, minlength=count))
    if compiled is None:
        return starts, np.argsort(keys, kind="stable")
    order = np.empty(len(keys), dtype=np.int64)
    call(compiled, "sort_keys", len(keys), keys, starts.copy(), order)
    return starts, order


def _doubles_in_entry(values: NDArray[Any]) -> int:
    return math.prod(values.shape[1:]) * values.itemsize // 8


def _matrices(values: NDArray[Any]) -> NDArray[Any]:
    """A row for each."""
    return np.atleast_2d(values.T)


def _on_pattern(pattern: Any, matrices: Sequence[Any], model: NDArray[Any]) -> Csr:
    """SciPy leaves out entries that cancel, which the pattern must keep."""
    pattern.sort_indices()
    entries = pattern.tocoo()
    values = np.zeros((entries.nnz, *model.shape[1:]), model.dtype)
    for row, matrix in zip(_matrices(values), matrices, strict=True) if entries.nnz else ():
        row[:] = np.asarray(matrix[entries.row, entries.col]).ravel()
    return Csr.of(np.diff(pattern.indptr), pattern.indices, values, pattern.shape[1])
