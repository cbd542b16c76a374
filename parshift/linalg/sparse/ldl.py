"""A sparse L D Lᵀ without pivoting, which solves for eight right-hand sides at once.

It is a left-looking supernodal factorisation (Ng and Peyton, SIAM J. Sci. Comput. 14 (1993)
1034-1056). A supernode here is a chain of up to eight columns in the elimination tree, stored with
the pattern of its last. Each entry of L is read once for all the right-hand sides.

The factors of an indefinite matrix may be inaccurate or infinite, so the caller must test them.
This needs the compiled kernels, and nothing here communicates.
"""

import numpy as np

from parshift.arrays import Floats, Integers, expand_ranges, range_starts
from parshift.linalg.compiled import cache_aligned, call
from parshift.linalg.sparse import kernels

_LANES = 8  # as in _ldl.h


class SupernodalLDL:
    """The factors of symmetric matrices that share a pattern. `factor` must precede `solve`."""

    def __init__(self, counts: Integers, columns: Integers, order: Integers) -> None:
        """The pattern has `counts` entries in each row. `order` is the order of elimination."""
        size, starts = len(counts), range_starts(counts)
        self._places = np.empty(size, np.int32)
        self._places[order] = np.arange(size)
        _, self._entry_order = expand_ranges(starts[order], starts[order + 1])
        pattern = range_starts(counts[order]), self._places[columns[self._entry_order]]
        self._pattern = pattern

        parents, heights = np.empty(size, np.int32), np.empty(size, np.int64)
        marks = np.empty(size, np.int32)
        call(kernels.compiled, "elimination_tree", size, *pattern, parents, heights, marks)
        firsts = _first_columns(parents)
        widths, lasts = np.diff(firsts), firsts[1:] - 1
        self._count = len(widths)
        self._supernode_of = np.repeat(np.arange(self._count, dtype=np.int32), widths)

        row_starts = range_starts(heights[lasts])
        offsets = range_starts((widths + heights[lasts]) * widths)
        rows = np.empty(row_starts[-1], np.int32)
        tree = self._supernode_of, self._supernode_of[parents[lasts]]
        marks[:] = -1
        buffers = row_starts.copy(), marks, rows
        call(kernels.compiled, "supernode_rows", size, *pattern, *tree, *buffers)
        self._factors = self._count, firsts, row_starts, offsets, rows, np.empty(offsets[-1])
        self._work = cache_aligned(size, _LANES)

    def factor(self, entries: Floats) -> None:
        """`entries` are the matrix's values, in the order of `columns`."""
        heads, links = np.full((2, self._count), -1, np.int32)
        lists = heads, links, np.empty(self._count, np.int64)
        matrix = *self._pattern, entries[self._entry_order], self._supernode_of
        self._work[:] = 0
        call(kernels.compiled, "ldl_factor", *self._factors, *matrix, self._work, *lists)

    def solve(self, rhs: Floats, solution: Floats) -> None:
        """Each row is a right-hand side."""
        for start in range(0, len(rhs), _LANES):
            part = slice(start, start + _LANES)
            arrays = len(rhs[part]), rhs[part], self._work, solution[part]
            call(kernels.compiled, "ldl_solve", *self._factors, self._places, *arrays)


def _first_columns(parents: Integers) -> Integers:
    """Where each supernode begins, and then the number of columns."""
    numbers = np.arange(len(parents))
    is_chained = np.append(False, parents[:-1] == numbers[1:])
    place_in_chain = numbers - np.maximum.accumulate(np.where(is_chained, 0, numbers))
    return np.append(np.flatnonzero(place_in_chain % _LANES == 0), len(parents))
