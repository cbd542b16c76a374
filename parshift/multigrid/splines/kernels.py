"""The compiled loops of the Schwarz smoother. Without a compiler, splines are solved directly.

The blocks' Cholesky factors are computed in double precision, but stored and applied in single. The
condition number of a factor is only the square root of its block's, so that loses nothing that
matters. Nothing here communicates.
"""

import ctypes
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.linalg.compiled import address, cache_aligned, call, load_library
from parshift.linalg.sparse.kernels import Csr

compiled = load_library(Path(__file__).parent, revision=3)

WIDTH = 8
"""The kernels take blocks of this many columns, or of twice as many."""
_LEAST_REGULARISATION, _MOST_REGULARISATION = 1e-10, 1e-6
"""Added to the unit diagonal of a block, which may be singular. Components with less energy than
the first converge slowly. A block that needs more than the second is indefinite."""


def column_chunks(count: int) -> Iterator[tuple[slice, int]]:
    """Slices of so many columns of vectors, each with the width to pad it to."""
    for start in range(0, count, 2 * WIDTH):
        stop = min(start + 2 * WIDTH, count)
        yield slice(start, stop), WIDTH if stop - start <= WIDTH else 2 * WIDTH


def masses(pair: Csr, rows: Integers, columns: Integers) -> Floats:
    """Some entries of M, which are 0 if they are not in its pattern."""
    out, pair = np.empty(len(rows)), pair.parts[0] if np.iscomplexobj(pair.values) else pair
    call(compiled, "masses", pair, len(rows), rows.astype(np.int64), columns.astype(np.int64), out)
    return out


class Blocks:
    """Diagonal blocks of A − σM, which may overlap."""

    def __init__(
        self, own: Csr, foreign: Csr, starts: Integers, rows: Integers, places: Integers
    ) -> None:
        """The arguments are those of the struct in _kernels.c. Columns number the rows of x."""
        self._own, self._foreign, self._count = own, foreign, len(starts) - 1
        panels = -(-np.diff(starts) // WIDTH)
        self._height = WIDTH * int(panels.max(initial=0))
        # Equal blocks share one factor, and pages that are never written take no memory.
        factors = np.empty(32 * int((panels * (panels + 1)).sum()), np.float32)
        members = rows.astype(np.int32), places.astype(np.int32), np.empty(len(rows))
        self._arrays = starts, *members, np.empty(self._count, np.int64), factors
        self._structs = own._as_parameter_, foreign._as_parameter_
        pointers = [ctypes.cast(each, ctypes.c_void_p) for each in self._structs]
        self._as_parameter_ = (ctypes.c_void_p * 8)(*pointers, *map(address, self._arrays))
        self._shift = ctypes.c_double()

    def factor(self, shift: float) -> bool:
        """Returns whether all are positive definite."""
        self._shift = ctypes.c_double(shift)
        room = self._height * (self._height + WIDTH)
        limits = map(ctypes.c_double, (_LEAST_REGULARISATION, _MOST_REGULARISATION))
        work = np.zeros(self._foreign.width, np.int32), room, cache_aligned(3 * room)
        return bool(call(compiled, "factor", self, self._count, self._shift, *limits, *work))

    def sweep(self, start: int, stop: int, backwards: bool, x: Floats, rhs: Floats) -> None:
        """Solve on a range of the blocks in turn, for the residual that the last one left."""
        ends = (stop - 1, start - 1) if backwards else (start, stop)
        vectors = x.shape[1] // WIDTH, x, rhs, *cache_aligned(2, self._height, x.shape[1])
        call(compiled, "sweep", self, *ends, self._shift, *vectors)

    def residual(self, x: Floats, rhs: Floats) -> Floats:
        """rhs − (A − σM) x, in the rows of `own`."""
        out = cache_aligned(*rhs.shape)
        call(compiled, "residual", self._own, self._shift, x.shape[1] // WIDTH, x, rhs, out)
        return out
