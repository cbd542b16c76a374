"""The loops over a stencil's rows: compiled where the extension was built, numpy otherwise.

Blocks are C-ordered (rows, columns). `ghosts` holds the rows that other ranks own, and then
one row of zeros, which is the neighbour across a wall.
"""

import ctypes
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Integers
from parshift.discretization.compiled import address, call, load_library

CYCLE_WIDTHS = (1, 2, 4, 8)
"""The column counts that the single-precision loops take."""
_REVISION, _SHORTEST_RUN = 4, 4  # as in _kernels.c


compiled = load_library(Path(__file__).parent, _REVISION)


class _CStencil(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("rows", "directions", "run_count")),
        *((name, ctypes.c_void_p) for name in ("neighbours", "conductance", "potential", "mass")),
        ("runs", ctypes.c_void_p),
    )


@dataclass(frozen=True, eq=False)
class Stencil:
    """(A x)[i] = Σ_k conductance[k, i] (x[i] − x[neighbours[k, i]]) + potential[i] x[i].

    Directions k run -x, +x, -y, +y, -z, +z. M is the diagonal matrix `mass`.
    """

    neighbours: Integers
    conductance: Floats
    potential: Floats
    mass: Floats

    @cached_property
    def handle(self) -> Any:
        directions, rows = self.neighbours.shape
        arrays = (self.neighbours, self.conductance, self.potential, self.mass)
        record = _CStencil(rows, directions, 0, *map(address, arrays))
        if compiled is not None and self.conductance.dtype == np.float32:
            record.storage = runs = np.empty((rows // _SHORTEST_RUN + 1, 3), dtype=np.int32)
            record.run_count = compiled.find_runs(ctypes.byref(record), address(runs))
            record.runs = address(runs)
        return ctypes.pointer(record)


def _call(name: str, *arguments: Any) -> bool:
    """Run a compiled kernel, or say that there is none."""
    if compiled is None:
        return False
    call(compiled, name, *(x.handle if isinstance(x, Stencil) else x for x in arguments))
    return True


def _shifted_product(
    stencil: Stencil, rows: slice, x: Floats, ghosts: Floats, shifts: Floats
) -> Floats:
    padded = np.concatenate([x, ghosts])
    result: Floats = _reaction(stencil, rows, shifts) * x[rows]
    for neighbours, conductance in zip(stencil.neighbours, stencil.conductance, strict=True):
        result += conductance[rows, None] * (x[rows] - padded.take(neighbours[rows], axis=0))
    return result


def _reaction(stencil: Stencil, rows: slice, shifts: Floats) -> Floats:
    return stencil.potential[rows, None] - stencil.mass[rows, None] * shifts


def apply(stencil: Stencil, x: Floats, ghosts: Floats, shifts: Floats, out: Floats) -> None:
    """out = (A − σM) x in double precision, with one shift per column."""
    if not _call("apply", stencil, x.shape[1], x, ghosts, shifts, out):
        out[:] = _shifted_product(stencil, slice(None), x, ghosts, shifts)


def defect(
    stencil: Stencil, x: Floats, ghosts: Floats, shifts: Floats, rhs: Floats, out: Floats
) -> None:
    """out = rhs − (A − σM) x in single precision."""
    if not _call("defect", stencil, x.shape[1], x, ghosts, shifts, rhs, out):
        out[:] = rhs - _shifted_product(stencil, slice(None), x, ghosts, shifts)


def relax(
    stencil: Stencil, rows: slice, x: Floats, ghosts: Floats, shifts: Floats, rhs: Floats
) -> None:
    """Gauss-Seidel on rows of one colour: solve each for its own unknown."""
    if not _call("relax", stencil, x.shape[1], rows.start, rows.stop, x, ghosts, shifts, rhs):
        diagonal = stencil.conductance[:, rows].sum(axis=0)[:, None]
        diagonal = diagonal + _reaction(stencil, rows, shifts)
        x[rows] += (rhs[rows] - _shifted_product(stencil, rows, x, ghosts, shifts)) / diagonal


def transfer(
    stencil: Stencil, rows: slice, axes: int, keep: bool, weights: Floats, x: Floats, ghosts: Floats
) -> None:
    """x = weights (keep x + Σ conductance x[neighbour]), along the axes in a bit mask."""
    if _call(
        "transfer", stencil, x.shape[1], rows.start, rows.stop, x, ghosts, weights, axes, keep
    ):
        return
    padded = np.concatenate([x, ghosts])
    result = x[rows].copy() if keep else np.zeros_like(x[rows])
    for direction, neighbours in enumerate(stencil.neighbours):
        if axes >> (direction // 2) & 1:
            others = padded.take(neighbours[rows], axis=0)
            result += stencil.conductance[direction, rows, None] * others
    x[rows] = weights[rows, None] * result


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
    if not _call("add_product", *basis.shape, target.shape[1], basis, factors, target):
        target += basis @ factors


def move_columns(
    source: Floats, taken: ArrayLike, target: Floats, given: ArrayLike, factors: Floats, add: bool
) -> None:
    """target[:, given] = factors source[:, taken], or += with `add`; in double precision."""
    taken, given = np.array(taken, dtype=np.int64), np.array(given, dtype=np.int64)
    blocks = (source, source.shape[1], taken, target, target.shape[1], given)
    if not _call("move_columns", len(source), len(taken), add, factors, *blocks):
        target[:, given] = factors * source[:, taken] + (target[:, given] if add else 0.0)
