"""The array types used throughout, the sizes of batches, and sums over the columns of a block."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike as ArrayLike
    from numpy.typing import NDArray as NDArray
else:  # NumPy's own are slow to import.
    ArrayLike, NDArray = Any, np.ndarray

Floats: TypeAlias = NDArray[np.floating[Any]]
"""The vectors of a complex problem, and its modes, are complex arrays under this name too."""
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

AT_ONCE, IN_CACHE = 1 << 21, 1 << 16
"""Time and memory only: the numbers in a batch that is passed over a few times, and many times."""


def constant(value: float, count: int) -> Floats:
    """A read-only array that takes no memory."""
    return np.broadcast_to(np.float64(value), count)


def without_repeats(values: Floats) -> Floats:
    """Only the first entry of a `constant`, and otherwise all."""
    return values[:1] if values.strides == (0,) else values


def column_squares(block: Floats) -> Floats:
    """Each column's sum of squares over the local rows."""
    return column_products(block, block)


def column_products(left: Floats, right: Floats) -> Floats:
    """The real part of each column's inner product over the local rows."""
    if np.iscomplexobj(left) or np.iscomplexobj(right):
        return column_products(left.real, right.real) + column_products(left.imag, right.imag)
    width = left.shape[1]
    # Folding rows together gives numpy a long inner loop, which is several times faster.
    fold = max(1, 512 // max(width, 1))
    bulk = len(left) // fold * fold
    shape = (bulk // fold, fold * width)
    folded = np.einsum("ij,ij->j", left[:bulk].reshape(shape), right[:bulk].reshape(shape))
    sums: Floats = folded.reshape(fold, width).sum(axis=0, dtype=np.float64)
    return sums + (left[bulk:] * right[bulk:]).sum(axis=0)


def multiply_in_place(block: Floats, square: Floats) -> None:
    """Replace the block by block @ square, in pieces that fit the cache."""
    rows = max(IN_CACHE // len(square), len(square))  # Fewer would not suit BLAS.
    for start in range(0, len(block), rows):
        block[start : start + rows] = block[start : start + rows] @ square


def adjoint(matrices: Floats) -> Floats:
    """The conjugate transpose, in the last two axes. That of a real array is a view."""
    return matrices.conj().swapaxes(-1, -2)


def by_parts(function: Callable[[Floats], Floats], block: Floats) -> Floats:
    """Apply a real linear map to each column, or to its real and imaginary parts."""
    if not np.iscomplexobj(block):
        return function(block)
    parts = function(np.ascontiguousarray(block).view(np.float64))
    return np.ascontiguousarray(parts).view(np.complex128)


def symmetric_eigenpairs(matrix: Floats) -> tuple[Floats, Floats]:
    """As `np.linalg.eigh`, whose divide and conquer can fail on tight clusters. QR does not."""
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh  # Late: it is slow to load.

        values, vectors = eigh(matrix, driver="ev", check_finite=False)
    return values, vectors


def range_starts(counts: Integers) -> Integers:
    """Where each of consecutive ranges of these lengths begins, and then their total."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def expand_ranges(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """All members of the ranges, one range after another: each one's range, and its value."""
    counts = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]


def add_to_rows(sums: Floats, rows: Integers, terms: Floats) -> None:
    """Add each term to its row of the sums. Rows may repeat."""
    if (np.diff(rows) < 0).any():
        order = np.argsort(rows, kind="stable")
        rows, terms = rows[order], terms[order]
    if len(first := np.flatnonzero(np.diff(rows, prepend=-1))):
        sums[rows[first]] += np.add.reduceat(terms, first)


def weighted_sums(weights: Floats, values: Floats) -> Floats:
    """(groups, columns), from weights at each group's points and values with one more axis."""
    groups, columns = len(values), values.shape[-1]
    return np.asarray(weights.reshape(groups, 1, -1) @ values.reshape(groups, -1, columns))[:, 0]
