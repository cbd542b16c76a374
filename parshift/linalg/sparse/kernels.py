"""Compressed sparse rows: compiled loops where the extension was built, and SciPy otherwise.

Products follow Gustavson, ACM Trans. Math. Software 4 (1978) 250-269. Nothing here communicates.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import AT_ONCE, Floats, Integers, expand_ranges, range_starts
from parshift.linalg.compiled import call, load_library

compiled = load_library(Path(__file__).parent, revision=4)
_WIDEST_BLOCK = 16  # as in _kernels.c


@dataclass(frozen=True, eq=False)
class Csr:
    """A sparse matrix, or two on one pattern, real or complex. Columns ascend within each row."""

    starts: Integers
    columns: Integers
    values: NDArray[Any]
    """(entries,), or (entries, 2). One pass over the pattern serves both matrices of a pencil."""
    width: int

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
        names = ("counts", "columns", "values")
        joined = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls.of(*joined, width=parts[0].width)  # type: ignore[call-arg,misc]

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def counts(self) -> Integers:
        return np.diff(self.starts)

    @property
    def rows(self) -> Integers:
        """The row of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.counts)

    def take(self, rows: Integers) -> "Csr":
        _, entries = expand_ranges(self.starts[rows], self.starts[rows + 1])
        columns, values = self.columns[entries], self.values.take(entries, 0)
        return Csr.of(self.counts[rows], columns, values, self.width)

    def transposed(self) -> "Csr":
        starts, order = _sorted_keys(self.columns, self.width)
        return Csr(starts, self.rows[order], self.values.take(order, 0), len(self))

    def adjoint(self) -> "Csr":
        transposed = self.transposed()
        return replace(transposed, values=transposed.values.conj())

    def product(self, right: "Csr") -> "Csr":
        """self @ right. At least one of the two is a single real matrix."""
        model = max(self.values, right.values, key=_doubles_in_entry)
        if compiled is None:
            left_ones, right_ones = (x._scipy(np.ones(len(x.values))) for x in (self, right))
            pattern = left_ones @ right_ones
            pairs = itertools.product(*(_matrices(part.values) for part in (self, right)))
            return _on_pattern(pattern, [self._scipy(a) @ right._scipy(b) for a, b in pairs], model)
        widths = [_doubles_in_entry(part.values) for part in (self, right)]
        parts = [self.starts, self.columns, self.values, right.starts, right.columns, right.values]

        def run(begin: int, room: int, *buffers: NDArray[Any]) -> int:
            return call(compiled, "product", *widths, begin, len(self), room, *parts, *buffers)

        room = 2 * (len(self.values) + len(right.values))
        return _accumulate(run, len(self), right.width, model, room)

    def multiply(self, block: Floats) -> Floats:
        """self @ block, for a single matrix and a dense block. The compiled loop is real."""
        if compiled is None or np.iscomplexobj(self.values) or np.iscomplexobj(block):
            return np.asarray(self._scipy() @ block)
        result = np.empty((len(self), block.shape[1]))
        for first in range(0, block.shape[1], _WIDEST_BLOCK):
            part = block[:, first : first + _WIDEST_BLOCK]
            count = part.shape[1]
            width = count + -count % 4
            source, target = np.zeros((len(part), width)), np.empty((len(self), width))
            source[:, :count] = part
            arrays = (self.starts, self.columns, self.values, source, target)
            call(compiled, "multiply", width, len(self), *arrays)
            result[:, first : first + count] = target[:, :count]
        return result

    def _scipy(self, values: NDArray[Any] | None = None) -> Any:
        import scipy.sparse

        parts = (self.values if values is None else values, self.columns, self.starts)
        return scipy.sparse.csr_matrix(parts, (len(self), self.width))


def add_rows(rows: Csr, targets: Integers, count: int) -> Csr:
    """A matrix of `count` rows, in which row k of `rows` has been added to row `targets[k]`."""
    return Csr.picking(targets, count).transposed().product(rows)


def add_elements(
    functions: Integers,
    count: int,
    which: Integers,
    stiffness: Floats,
    mass: Floats,
    others: Integers | None = None,
) -> tuple[Integers, Csr]:
    """The sums A and M of element matrices: the numbers of the rows in use, and those rows.

    `functions` has shape (elements, nx, ny), and numbers each element's functions out of `count`.
    Element e has the matrices `which[e]`, whose entry [i nx + k, j ny + l] couples its functions
    (i, j) and (k, l). If `others` are given, they number the second of those.
    """
    elements, nx, ny = functions.shape
    functions = np.ascontiguousarray(functions, dtype=np.int32)
    others = functions if others is None else np.ascontiguousarray(others, dtype=np.int32)
    starts, members = _sorted_keys(functions.reshape(-1), count)
    used = np.flatnonzero(np.diff(starts))
    model = np.empty((0, 2), np.result_type(stiffness, mass))
    stiffness, mass = (np.ascontiguousarray(each, model.dtype) for each in (stiffness, mass))
    if compiled is None:
        import scipy.sparse

        shape = (elements, nx, nx, ny, ny)
        rows = np.broadcast_to(functions[:, :, None, :, None], shape).ravel()
        columns = np.broadcast_to(others[:, None, :, None, :], shape).ravel()
        pattern, *sums = (
            scipy.sparse.csr_matrix((data.ravel(), (rows, columns)), (count, count))[used]
            for data in (np.ones(shape), stiffness[which], mass[which])
        )
        return used, _on_pattern(pattern, sums, model)
    starts = np.append(starts[used], starts[-1])
    arrays = (starts, members, others, which.astype(np.int64), stiffness, mass)

    def run(begin: int, room: int, *buffers: NDArray[Any]) -> int:
        sizes = _doubles_in_entry(model), nx, ny
        return call(compiled, "add_elements", *sizes, begin, len(used), room, *arrays, *buffers)

    return used, _accumulate(run, len(used), count, model, len(used) * 4 * nx * ny)


class RunningSum:
    """Two square matrices on one pattern, summed from more parts than fit in memory together."""

    def __init__(self, count: int) -> None:
        empty = Csr.of(np.zeros(count, int), np.empty(0, int), np.empty((0, 2)), count)
        self._parts: list[tuple[Integers, Csr]] = [(np.arange(count), empty)]

    def add(self, targets: Integers, rows: Csr) -> None:
        """As `add_rows` does."""
        self._parts.append((targets, rows))
        total, *sizes = (len(part.values) for _, part in self._parts)
        if sum(sizes) > max(total, AT_ONCE):
            self.result()

    def result(self) -> Csr:
        every, rows = self._parts[0][0], Csr.stacked([part for _, part in self._parts])
        targets, self._parts = np.concatenate([each for each, _ in self._parts]), []
        self._parts.append((every, add_rows(rows, targets, len(every))))
        return self._parts[0][1]


def _sorted_keys(keys: Integers, count: int) -> tuple[Integers, Integers]:
    """Where each of `count` keys starts once they are sorted, and the stable order that does it."""
    starts = range_starts(np.bincount(keys, minlength=count))
    if compiled is None:
        return starts, np.argsort(keys, kind="stable")
    order = np.empty(len(keys), dtype=np.int64)
    call(compiled, "sort_keys", len(keys), keys, starts.copy(), order)
    return starts, order


def _accumulate(
    run: Callable[..., int], rows: int, width: int, model: NDArray[Any], room: int
) -> Csr:
    """Run a kernel that builds rows, and double its room whenever it stops for lack of it.

    The entries are of the same kind as those of `model`.
    """
    entry, dtype = model.shape[1:], model.dtype
    sums, marks = np.zeros((width, *entry), dtype), np.zeros(width // 64 + 1, np.uint64)
    starts = np.zeros(rows + 1, dtype=np.int64)
    columns: Integers = np.empty(0, np.int32)
    values, done = model[:0], 0
    while done < rows:
        # The last row that is begun may be a full one.
        old = columns[: starts[done]], values[: starts[done]]
        columns, values = np.empty(room + width, np.int32), np.empty((room + width, *entry), dtype)
        columns[: starts[done]], values[: starts[done]] = old
        done = run(done, room, sums, marks, starts, columns, values)
        room = 2 * room + width
    return Csr(starts, columns[: starts[-1]], values[: starts[-1]], width)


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
