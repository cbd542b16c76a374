"""A sparse L D Lᵀ without pivoting, which solves for many right-hand sides at once.

It is a left-looking supernodal factorisation (Ng and Peyton, SIAM J. Sci. Comput. 14 (1993)
1034-1056). A supernode here is a chain of up to 32 columns in the elimination tree, stored with
the pattern of its last. Each entry of L is read once for all the right-hand sides.

The factors of an indefinite matrix may be inaccurate or infinite, so the caller must judge them.
This needs the compiled kernels, and nothing here communicates.
"""

import numpy as np

from parshift.arrays import Floats, Integers, range_starts
from parshift.linalg.compiled import Structs, cache_aligned, call
from parshift.linalg.sparse import kernels

_LANES, _WIDEST, _MOST_SIDES = 8, 32, 16  # as in _lanes.h and _ldl.h
_FEW_ZEROS, _SHARE_OF_ZEROS = 4, 1 / 16
"""Time and memory only. A column joins a supernode if that gives each earlier one at most so many
zeros, and this share of its entries."""
_UNIT_ROUNDOFF = 2.0**-53
_MOST_POWER_STEPS = 3


class EliminationTree:
    """Of a symmetric pattern with `counts` entries in each row, for an `order` of elimination.

    That order is changed to a postorder, which has the same fill and makes better use of the cache.
    """

    def __init__(self, counts: Integers, columns: Integers, order: Integers) -> None:
        size, self.starts = len(counts), range_starts(counts)
        self.order, self.places = np.array(order, np.int32), np.empty(size, np.int32)
        self.places[order] = np.arange(size)
        columns = np.ascontiguousarray(columns, np.int32)
        self.pattern = Structs([size, self.starts, columns, self.order, self.places])
        parents, marks, moved = np.empty((3, size), np.int32)
        heights = np.empty(size, np.int64)
        call(kernels.compiled, "elimination_tree", self.pattern, parents, heights, marks)
        call(kernels.compiled, "postorder", size, parents, np.ones(size, np.int32), moved)
        self.parents, self.heights = np.empty_like(parents), np.empty_like(heights)
        self.parents[moved], self.heights[moved] = np.append(moved, -1)[parents], heights
        self.order[moved], self.places[:] = order, moved[self.places]

    @property
    def flops(self) -> float:
        """Of a factorisation."""
        return float(np.square(self.heights, dtype=float).sum())


class SupernodalLDL:
    """The factors of symmetric matrices that share a pattern. `factor` must precede `solve`.

    For `error_bound`, each row must have an entry.
    """

    def __init__(self, tree: EliminationTree) -> None:
        self._pattern, self._starts, self._places = tree.pattern, tree.starts, tree.places
        size, parents, heights = len(tree.order), tree.parents, tree.heights
        firsts = _first_columns(parents, heights)
        widths, lasts = np.diff(firsts), firsts[1:] - 1
        self._count = len(widths)
        self._supernode_of = np.repeat(np.arange(self._count, dtype=np.int32), widths)

        row_starts = range_starts(heights[lasts])
        offsets = range_starts((widths + heights[lasts]) * widths)
        rows = np.empty(row_starts[-1], np.int32)
        supernodes = self._supernode_of, self._supernode_of[parents[lasts]]
        buffers = row_starts.copy(), np.full(size, -1, np.int32), rows
        call(kernels.compiled, "supernode_rows", tree.pattern, *supernodes, *buffers)
        self._factors = self._count, firsts, row_starts, offsets, rows, np.empty(offsets[-1])
        self._work = cache_aligned(_WIDEST // _LANES, size, _LANES)

    def factor(self, entries: Floats) -> None:
        """`entries` are the matrix's values, in the order of `columns`."""
        heads, links = np.full((2, self._count), -1, np.int32)
        lists = heads, links, np.empty(self._count, np.int64)
        matrix = self._pattern, entries, self._supernode_of
        self._entries, self._work[:] = entries, 0
        call(kernels.compiled, "ldl_factor", *self._factors, *matrix, self._work, *lists)

    def negative_pivots(self) -> int:
        return int(np.count_nonzero(self._pivots() < 0))

    def error_bound(self, enough: float = 0.0) -> float:
        """L D Lᵀ is exactly A + E, and this bounds ‖S E S‖₂. It is not finite after a breakdown.

        S scales row and column i by (Σⱼ |Aᵢⱼ|)^(−1/2), so that ‖S A S‖₂ ≤ 1. With mᵢ entries in row
        i of L, the sum for Aᵢⱼ has at most m = √(mᵢ mⱼ) terms, and |E| ≤ γₘ₊₂ |L| |D| |Lᵀ| there
        (Higham, Accuracy and Stability of Numerical Algorithms, 2002, theorem 9.3, with the
        roundings of L D). The norm of a symmetric B ≥ 0 is at most max (B x)ᵢ / xᵢ for any x > 0
        (Collatz and Wielandt). Power steps improve x, until the bound is small `enough`.
        """
        _, firsts, row_starts, _, rows, _ = self._factors
        size, widths = len(self._places), np.repeat(np.diff(firsts), np.diff(row_starts))
        # The 3 also covers the higher orders in γ, and the rounding of the bound itself.
        in_own = np.arange(size) - firsts[self._supernode_of] + 1
        scales = np.sqrt((np.bincount(rows, widths, size) + in_own + 3) * _UNIT_ROUNDOFF)
        x, bound = np.ones(size), np.inf
        with np.errstate(all="ignore"):
            scales[self._places] /= np.add.reduceat(np.abs(self._entries), self._starts[:-1]) ** 0.5
            for _ in range(_MOST_POWER_STEPS if self._pivots().all() else 0):
                sums = np.zeros(size)
                call(kernels.compiled, "ldl_absolute_product", *self._factors, scales * x, sums)
                x, bound = scales * sums, float(np.max(scales * sums / x))
                if bound <= enough:
                    break
        return bound

    def _pivots(self) -> Floats:
        _, firsts, _, offsets, _, values = self._factors
        at = self._supernode_of
        return values[offsets[at] + (np.arange(len(at)) - firsts[at]) * (np.diff(firsts)[at] + 1)]

    def solve(self, rhs: Floats, solution: Floats) -> None:
        """Each row is a right-hand side."""
        for start in range(0, len(rhs), _MOST_SIDES):
            part = slice(start, start + _MOST_SIDES)
            arrays = len(rhs[part]), rhs[part], self._work, solution[part]
            call(kernels.compiled, "ldl_solve", *self._factors, self._places, *arrays)


def _first_columns(parents: Integers, heights: Integers) -> Integers:
    """Where each supernode begins, and then the number of columns."""
    numbers = np.arange(len(parents))
    is_alike = np.diff(heights) + 1 <= _FEW_ZEROS + _SHARE_OF_ZEROS * heights[:-1]
    is_chained = np.append(False, (parents[:-1] == numbers[1:]) & is_alike)
    place_in_chain = numbers - np.maximum.accumulate(np.where(is_chained, 0, numbers))
    return np.append(np.flatnonzero(place_in_chain % _WIDEST == 0), len(parents))
