"""The loops over a stencil's rows: compiled where the extension was built, numpy otherwise.

Blocks are C-ordered (rows, columns). `ghosts` holds the rows that other ranks own, and then
one more, which is the neighbour across a wall. Only `at_neighbours` lets that be other than zero.
"""

import ctypes
from enum import IntEnum
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers, NDArray
from parshift.linalg.compiled import address, call, load_library
from parshift.stencil.runs import Stencil

CYCLE_WIDTHS = (1, 2, 4, 8)
"""The column counts that the single-precision loops take."""

compiled = load_library(Path(__file__).parent, revision=6)


class _CStencil(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_int64 * 5), ("arrays", ctypes.c_void_p * 5))


_handles: WeakKeyDictionary[Stencil, Any] = WeakKeyDictionary()


def _handle(stencil: Stencil) -> Any:
    if stencil not in _handles:
        rows = slice(None) if stencil.reaction_varies else stencil.starts[:-1]
        reaction = (np.ascontiguousarray(each[rows]) for each in (stencil.potential, stencil.mass))
        arrays = (stencil.starts, stencil.first_neighbours, stencil.conductances, *reaction)
        flags = (stencil.conductance_varies, stencil.reaction_varies)
        sizes = (len(stencil.mass), *stencil.first_neighbours.shape, *flags)
        record = _CStencil(sizes, tuple(map(address, arrays)))
        record.storage = arrays
        _handles[stencil] = ctypes.pointer(record)
    return _handles[stencil]


def _call(name: str, first: Any, *others: Any) -> bool:
    """Run a compiled kernel, or say that there is none."""
    if compiled is None:
        return False
    call(compiled, name, _handle(first) if isinstance(first, Stencil) else first, *others)
    return True


def per_row(stencil: Stencil, values: NDArray[Any], rows: slice = slice(None)) -> NDArray[Any]:
    """For these rows, from an array that has an entry for each run, or already for each row."""
    if len(values) != stencil.run_count:
        return values[rows]
    start, stop, _ = rows.indices(len(stencil.mass))
    out = np.empty(stop - start, values.dtype)
    if _call("per_row", stencil, start, stop, out.itemsize, np.ascontiguousarray(values), out):
        return out
    return np.repeat(values, np.diff(stencil.starts))[rows]


def at_neighbours(
    stencil: Stencil, direction: int, rows: slice, values: NDArray[Any], ghosts: NDArray[Any]
) -> NDArray[Any]:
    """The entries of a one-dimensional array at these rows' neighbours in one direction."""
    start, stop, _ = rows.indices(len(stencil.mass))
    out = np.empty(stop - start, values.dtype)
    arrays = (values, ghosts, ghosts[-1:], out)
    if _call("at_neighbours", stencil, direction, start, stop, out.itemsize, *arrays):
        return out
    return np.concatenate([values, ghosts])[stencil.explicit[0][direction, rows]]


def _edges(stencil: Stencil, rows: slice, x: Floats, ghosts: Floats) -> Any:
    """For each direction, the conductances of these rows and the block at their neighbours."""
    padded = np.concatenate([x, ghosts])
    for neighbours, conductance in zip(*stencil.explicit, strict=True):
        yield conductance[rows, None], padded.take(neighbours[rows], axis=0)


def _reaction(stencil: Stencil, rows: slice, shifts: Floats) -> Floats:
    return stencil.potential[rows, None] - stencil.mass[rows, None] * shifts


def _shifted_product(
    stencil: Stencil, rows: slice, x: Floats, ghosts: Floats, shifts: Floats
) -> Floats:
    result: Floats = _reaction(stencil, rows, shifts) * x[rows]
    for conductance, others in _edges(stencil, rows, x, ghosts):
        result += conductance * (x[rows] - others)
    return result


def apply(
    stencil: Stencil, rows: slice, x: Floats, ghosts: Floats, shifts: Floats, out: Floats
) -> None:
    """out = these rows of (A − σM) x in double precision, with one shift per column."""
    if not _call("apply", stencil, x.shape[1], rows.start, rows.stop, x, ghosts, shifts, out):
        out[:] = _shifted_product(stencil, rows, x, ghosts, shifts)


class Stage(IntEnum):
    """What `sweep` does to a range of rows, for (A − σM) x = rhs and a second block, `work`."""

    RELAX_FROM_ZERO = 0
    """As RELAX, but with every neighbour taken as zero."""
    RELAX = 1
    """Gauss-Seidel on rows of one colour: solve each for its own unknown."""
    DEFECT = 2
    """work = rhs − (A − σM) x. Here `rhs` may be None for zero."""
    SPREAD = 3
    """work = weights Σ conductance work[neighbour], along the axes in a bit mask."""
    COLLECT = 4
    """The same, with each row's own entry in the sum."""
    CORRECT = 5
    """x += work."""


def sweep(
    stencil: Stencil,
    tasks: Integers,
    x: Floats,
    ghosts: Floats,
    shifts: Floats | None,
    rhs: Floats | None,
    weights: Floats | None,
    work: Floats,
) -> None:
    """In single precision. Each row of `tasks` is a `Stage`, the two ends of a range, and axes.

    The ghosts are those of `work` for a transfer, and otherwise those of x.
    """
    operands = (x, ghosts, shifts, rhs, weights, work)
    if _call("sweep", stencil, x.shape[1], len(tasks), tasks, *operands):
        return
    for stage, start, stop, axes in tasks:
        rows = slice(start, stop)
        if stage == Stage.CORRECT:
            x[rows] += work[rows]
        elif stage in (Stage.SPREAD, Stage.COLLECT):
            assert weights is not None
            total = work[rows].copy() if stage == Stage.COLLECT else np.zeros_like(work[rows])
            for direction, (conductance, others) in enumerate(_edges(stencil, rows, work, ghosts)):
                total += conductance * others if axes >> (direction // 2) & 1 else 0
            work[rows] = weights[rows, None] * total
        else:
            assert shifts is not None
            total = np.zeros_like(x[rows]) if rhs is None else rhs[rows].copy()
            if stage == Stage.DEFECT:
                work[rows] = total - _shifted_product(stencil, rows, x, ghosts, shifts)
                continue
            diagonal = _reaction(stencil, rows, shifts)
            for conductance, others in _edges(stencil, rows, x, ghosts):
                total += 0 if stage == Stage.RELAX_FROM_ZERO else conductance * others
                diagonal += conductance
            x[rows] = total / diagonal


def negated_product(
    stencil: Stencil, x: Floats, ghosts: Floats, shifts: Floats, out: Floats
) -> None:
    """out = −(A − σM) x in single precision."""
    sweep(stencil, np.array([[Stage.DEFECT, 0, len(x), 0]]), x, ghosts, shifts, None, None, out)


def take_columns(block: Floats, columns: Integers, factors: Floats, out: Floats) -> None:
    """out = factors block[:, columns], rounded to single precision and padded with zeros."""
    sizes = (*block.shape, out.shape[1], len(columns))
    if not _call("take_columns", *sizes, columns.astype(np.int64), factors, block, out):
        out[:, : len(columns)], out[:, len(columns) :] = factors * block[:, columns], 0


def add_columns(block: Floats, columns: Integers, factors: Floats, terms: Floats) -> None:
    """block[:, columns] += factors terms, which are in single precision and may be padded."""
    sizes = (*block.shape, terms.shape[1], len(columns))
    if not _call("add_columns", *sizes, columns.astype(np.int64), factors, block, terms):
        block[:, columns] += factors * terms[:, : len(columns)]


def sum_rows(block: Floats, targets: Integers, out: Floats) -> None:
    """Row t of `out` is the sum of the rows with the target t. Those beyond it are left out."""
    out.fill(0)
    if not _call("map_rows", *block.shape, len(out), True, targets, block, out):
        np.add.at(out, targets[targets < len(out)], block[targets < len(out)])


def copy_rows(block: Floats, sources: Integers, out: Floats) -> None:
    """out = block[sources], but a row whose source is beyond the block stays as it is."""
    if not _call("map_rows", *out.shape, len(block), False, sources, out, block):
        out[sources < len(block)] = block[sources[sources < len(block)]]


def add_product(target: Floats, basis: Floats, factors: Floats) -> None:
    """target += basis @ factors in single precision; BLAS is slow on so few columns."""
    factors = np.ascontiguousarray(factors, dtype=np.float32)
    suits_blas = target.shape[1] < 8 <= basis.shape[1]
    sizes = (*basis.shape, target.shape[1])
    if suits_blas or not _call("add_product", *sizes, basis, factors, target):
        target += basis @ factors


def blend(own: ArrayLike, target: Floats, other: ArrayLike, source: Floats) -> None:
    """target = own target + other source in single precision, with factors for each column."""
    own, other = (np.resize(np.asarray(each, np.float32), 8) for each in (own, other))
    if not _call("blend", target.size, own, target, other, source):
        target[:] = own[: target.shape[1]] * target + other[: target.shape[1]] * source


def scaled_rows(factors: Floats, block: Floats) -> Floats:
    """Each row of a single-precision block times its factor; numpy is slow on so few columns."""
    out = np.empty_like(block)
    if not _call("scaled_rows", *block.shape, np.ascontiguousarray(factors), block, out):
        np.multiply(factors[:, None], block, out=out)
    return out
