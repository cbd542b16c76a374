"""The compiled cutter, for solids whose levels are expressions or planes.

It takes one cell at a time through the steps of `regions.py`, its twin. It also leaves out the
levels that bound nothing in a box, and makes no patch for a cell that no level cuts.
"""

import ctypes
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask, NDArray
from parshift.errors import TooIntricate
from parshift.expressions.programs import OPCODES, Instruction, program_of, stack_depth
from parshift.expressions.tree import Tree
from parshift.frozen import frozen
from parshift.linalg.compiled import address, call, load_library
from parshift.problem.walls.insets import across_axes
from parshift.problem.walls.solid import Solid, undefined_at
from parshift.splines.basis import differentiation, gauss
from parshift.splines.elements import CellParts
from parshift.splines.rules import Rule
from parshift.splines.solid.clauses import COMPARISON, Clause, clauses_of
from parshift.splines.solid.patches import FACE, Span
from parshift.splines.solid.regions import (
    OUTSIDE,
    UNKNOWN,
    Bends,
    Regions,
    SolidCells,
)
from parshift.splines.solid.subdivision import Boxes

compiled = load_library(Path(__file__).parent, revision=4)

_ROUNDING = 0.01
"""Of the solid's blur, by which its surfaces are moved out of the faces of cells."""
_BLOCK_BITS = 2
"""Cells of level 0 are first tested in blocks, with two to this power along a side."""
_MOST_BENT, _BATCHES = 300_000, 16
"""A solid with more bent boxes is refused, since each space would take minutes to cut."""

# The rest follows the headers.
_MIXED, _EMPTY, _FULL = range(3)
_OUT_OF_MEMORY, _UNDEFINED, _UNRESOLVED = 1, 2, 3
_INSTRUCTION = np.dtype([("opcode", "i8"), ("c", "f8", 5)])
_PATCH = np.dtype(
    [
        *((name, "f8", 3) for name in ("low", "high", "middle")),
        *[("size", "f8"), ("bounds", "i4", (2, 2, 2)), ("axes", "i4", 3)],
        *[("outward", "i4"), ("regions", "i4", 2)],
    ]
)
_LISTS = {
    "nodes": np.dtype(("i4", 5)),
    "node_levels": np.dtype("i4"),
    "keys": np.dtype("i4"),
    "regions": np.dtype(
        [("point", "f8", 3), ("cell", "i4"), ("is_whole", "?"), ("is_at_tip", "?")], align=True
    ),
    "volumes": _PATCH,
    "zeros": _PATCH,
    "links": np.dtype(("i4", 4)),
    "walls": _PATCH,
    "bent": np.dtype([("low", "f8", 3), ("size", "f8", 3), ("cell", "i4"), ("depth", "i4")]),
}


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _List(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), *_fields(ctypes.c_int64, "bytes room"))


class _Gauss(ctypes.Structure):
    _fields_ = (*_fields(ctypes.c_void_p, "nodes weights"), ("count", ctypes.c_int64))


class _Levels(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_void_p, "code starts extents clauses members"),
        *_fields(ctypes.c_int64, "level_count clause_count stack_depth"),
        *_fields(ctypes.c_double, "rounding same_surface"),
        *_fields(ctypes.c_double * 3, "shape undefined"),
    )


class _Cells(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_void_p, "levels cells table"),
        *_fields(ctypes.c_int64, "count table_size deepest"),
        *_fields(ctypes.c_int64 * 3, "shape wraps"),
        ("top", ctypes.c_double * 3),
        *_fields(ctypes.c_void_p, "nodes node_levels keys numbers"),
    )


def can_cut(solid: Solid) -> bool:
    return compiled is not None and not solid.sets.functions and not solid.is_cut_by_numpy


class _Tables(NamedTuple):
    """A solid's levels and clauses, in the problem's units."""

    code: NDArray[Any]
    starts: NDArray[np.int32]
    extents: Floats
    clauses: NDArray[np.int32]
    members: NDArray[np.int32]
    stack_depth: int


@lru_cache(maxsize=2)
def _tables(solid: Solid) -> _Tables:
    *others, own = clauses_of(solid)
    trees = list(dict.fromkeys(each for clause in (own, *others) for each in _levels_of(clause)))
    numbers = {tree: number for number, tree in enumerate(trees)}
    planes = [[Instruction("affine", a, b, c, -d)] for a, b, c, d in solid.sets.planes.T]
    programs = [*map(program_of, trees), *planes]
    members = list(range(len(trees), len(programs)))
    rows = [[COMPARISON, -1, -1, 0, len(members)]]

    def add(clause: Clause) -> list[int]:
        terms, first = list(map(add, clause.terms)), len(members)
        for term in terms:
            term[1] = len(rows)
        members.extend(numbers[each] for each in clause.levels)
        rows.append([clause.kind, -1, -1, first, len(members)])
        if clause.comparison is not None:
            rows[-1][2] = len(programs)
            programs.append(program_of(clause.comparison))
        return rows[-1]

    for clause in (*others, own):
        add(clause)
    code = [(OPCODES.index(name), rest) for program in programs for name, *rest in program]
    extents = [np.repeat(solid.box[None], len(trees), 0), np.moveaxis(solid.sets.extents, 2, 0)]
    table, starts = np.array(code, _INSTRUCTION), np.cumsum([0, *map(len, programs)], dtype="i4")
    flat, c = starts[:-1][np.diff(starts) == 1], table["c"]
    at, axes, places = across_axes(c[flat])
    c[flat[at], 3] += c[flat[at], axes] * solid.insets.steps(axes, places)
    return _Tables(
        table,
        starts,
        np.concatenate(extents),
        np.array(rows, np.int32),
        np.array(members, np.int32),
        max(map(stack_depth, programs), default=0),
    )


def _levels_of(clause: Clause) -> Iterator[Tree]:
    yield from clause.levels
    for term in clause.terms:
        yield from _levels_of(term)


class Cutter:
    """For some cells of a mesh. It holds the arrays to which the C structures point."""

    def __init__(self, cells: SolidCells) -> None:
        self.cells, solid, mesh = cells, cells.solid, cells.mesh
        tables, origin, spacing = (
            _tables(solid),
            mesh.lattice.origin,
            np.array(mesh.lattice.spacing),
        )
        code, extents = (
            tables.code.copy(),
            np.ascontiguousarray((tables.extents - origin) / spacing),
        )
        # `positions` is affine, so it can be made a part of the levels' own affine functions.
        code["c"][:, 3] += code["c"][:, :3] @ cells.positions(np.zeros((3, 1)))[:, 0]
        code["c"][:, :3] *= spacing * solid.contraction
        self._held = [code, tables.starts, extents, tables.clauses, tables.members]
        self._levels = _Levels(
            *map(address, self._held),
            *(len(extents), len(tables.clauses), tables.stack_depth),
            _ROUNDING * solid.blur / spacing.max(),
            solid.same_surface / spacing.min(),
            mesh.shape,
        )
        table = np.full(2 << len(cells).bit_length(), -1, np.int32)
        self._held += [*map(np.ascontiguousarray, (cells.levels, cells.cells)), table]
        self._cells = _Cells(
            *map(address, self._held[-3:]),
            *(len(cells), len(table), len(mesh.refined), mesh.shape),
            tuple(axis in mesh.wrapped for axis in range(3)),
            tuple(cells.top),
        )

    def call(self, name: str, *arguments: Any) -> int:
        self._levels.undefined[0] = np.nan
        status = call(compiled, name, ctypes.byref(self._levels), *arguments)
        if status == _OUT_OF_MEMORY:
            raise MemoryError("while cutting a solid's cells")
        if status == _UNDEFINED:
            raise undefined_at(self.cells.positions(np.c_[self._levels.undefined[:]])[:, 0])
        return status

    def _lists(self, name: str, *arguments: Any) -> tuple[int, dict[str, NDArray[Any]]]:
        """The status of a function that fills lists, and copies of those."""
        assert compiled is not None
        lists, found = (_List * ctypes.c_int.in_dll(compiled, "list_count").value)(), {}
        try:
            status = self.call(name, lists, ctypes.byref(self._cells), *arguments)
            for each, (key, dtype) in zip(lists, _LISTS.items(), strict=False):
                found[key] = np.empty(each.bytes // dtype.itemsize, dtype)
                ctypes.memmove(address(found[key]), each.data, each.bytes)
                compiled.free_list(ctypes.byref(each))
        finally:
            for each in lists:
                compiled.free_list(ctypes.byref(each))
        return status, found

    def _states(self) -> NDArray[np.int8]:
        """Whether each cell lies in a block that is known to be all outside, or all inside."""
        cells, side = self.cells, 2**_BLOCK_BITS
        if not len(cells):
            return np.zeros(0, np.int8)
        block, shifts = np.zeros(len(cells), np.int64), cells.levels + _BLOCK_BITS
        first, shape = np.zeros((2, 3), np.int64)
        for axis, indices in enumerate(cells.cells.T):
            indices = indices >> shifts
            first[axis], shape[axis] = indices.min(), np.ptp(indices) + 1
            indices -= first[axis]
            block *= shape[axis]
            block += indices
        states = np.full(np.prod(shape), _MIXED, np.int8)
        used = np.flatnonzero(np.bincount(block))
        low = side * (np.transpose(np.unravel_index(used, tuple(shape))) + first)
        size, is_mixed = np.minimum(side, cells.top - low), np.empty(len(used), dtype=bool)
        self.call("mark_mixed", np.ascontiguousarray(np.c_[low, size]), len(used), is_mixed)
        is_full = cells.contains((low + size / 2)[~is_mixed].T)
        states[used[~is_mixed]] = np.where(is_full, _FULL, _EMPTY)
        return states[block]

    def bends(self, most_depth: int) -> Bends:
        """The cells are taken in scattered batches, so that the first ones foretell the rest."""
        states, found = self._states(), []
        batch = np.random.default_rng(0).integers(_BATCHES, size=len(states))
        for number in range(_BATCHES):
            some = np.where(batch == number, states, np.int8(_EMPTY))
            found.append(self._lists("find_bent", some, most_depth)[1]["bent"])
            count = sum(map(len, found))
            if count > _MOST_BENT * max((number + 1) / _BATCHES, 1 / 8):
                raise TooIntricate(
                    "the solid's surface has too much fine detail for splines to follow; give "
                    "--grid in place of --accuracy"
                )
        bent = np.concatenate(found)
        bent = bent[np.argsort(bent["cell"], kind="stable")]
        return Bends(Boxes(bent["low"].T, bent["size"].T), bent["cell"], bent["depth"])

    def regions(self, poles: Floats) -> Regions:
        """`poles` are (3, n), in grid units."""
        states = self._states()
        status, cut = self._lists("cut_cells", states, np.ascontiguousarray(poles.T), len(poles.T))
        if status == _UNRESOLVED:
            raise self.cells.unresolved_at(cut["bent"]["low"].T + cut["bent"]["size"].T / 2)
        regions = cut["regions"]
        is_inside = states[regions["cell"]] == _FULL
        is_inside[~is_inside] = self.cells.contains(regions["point"][~is_inside].T)
        numbers = np.where(is_inside, np.cumsum(is_inside) - 1, OUTSIDE)
        numbers = np.append(numbers, [UNKNOWN, OUTSIDE])
        cut["numbers"] = numbers.astype(np.int32)
        for name in ("nodes", "node_levels", "keys", "numbers"):
            self._held.append(cut[name])
            setattr(self._cells, name, address(cut[name]))
        linked = self._lists("link_cells")[1]

        owner, walls = numbers[cut["volumes"]["regions"][:, 0]], linked["walls"]
        sides = numbers[cut["zeros"]["regions"].T]
        is_wanted = (sides >= 0).any(axis=0)
        return Regions(
            regions["cell"][is_inside],
            regions["is_whole"][is_inside],
            regions["is_at_tip"][is_inside],
            CompiledPatches.of(self, cut["volumes"].compress(owner >= 0)),
            owner[owner >= 0],
            CompiledPatches.of(self, cut["zeros"].compress(is_wanted)),
            sides[:, is_wanted],
            CompiledPatches.of(self, walls),
            walls["regions"][:, 0],
            walls["outward"].astype(np.int64),
            linked["links"].T[:3],
            linked["links"].T[3] > 0,
            self._locate,
        )

    def _locate(self, points: Floats) -> Integers:
        found, rows = np.empty(points.shape[1], np.int64), np.ascontiguousarray(points.T, float)
        self.call("locate", ctypes.byref(self._cells), rows, len(rows), found)
        return found


@frozen(eq=False)
class CompiledPatches:
    """As `Patches`. Roots are found anew for each rule: that costs too little to store them."""

    cutter: Cutter
    records: NDArray[Any]
    rows: Integers
    """Those of the records that are meant."""

    @classmethod
    def of(cls, cutter: Cutter, records: NDArray[Any]) -> "CompiledPatches":
        return cls(cutter, records, np.arange(len(records)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Integers | Mask | slice) -> "CompiledPatches":
        return CompiledPatches(self.cutter, self.records, self.rows[which])

    @property
    def is_box(self) -> Mask:
        return np.asarray((self.records["bounds"][self.rows, :, :, 0] == FACE).all(axis=(1, 2)))

    @property
    def middles(self) -> Floats:
        return np.asarray(self.records["middle"][self.rows].T)

    @property
    def sizes(self) -> Floats:
        return np.asarray(self.records["size"][self.rows])

    @property
    def height(self) -> Span:
        axis, low, high = (self.records[name][self.rows, 2] for name in ("axes", "low", "high"))
        lower, upper = self.records["bounds"][self.rows, 1, :, 0].T
        return Span(axis, lower, upper, low, high)

    def rules(
        self, parts: CellParts, element: Integers, counts: Sequence[int], is_surface: bool = False
    ) -> Iterator[tuple[Integers, Rule]]:
        arrays = [np.array(gauss(count)) for count in counts]
        spans = (_Gauss * 3)(*(_Gauss(address(x), address(w), len(x)) for x, w in arrays))
        slopes = np.ascontiguousarray(differentiation(counts[0])) if is_surface else None
        axes = self.records["axes"][self.rows]
        orders = 3 * axes[:, 0] + axes[:, 1]
        for order in np.flatnonzero(np.bincount(orders)):
            at = np.flatnonzero(orders == order)
            local = [np.empty((len(at), *counts[: span + 1])) for span in range(3)]
            weights, owner = np.empty((*[3] * is_surface, *local[2].shape)), element[at]
            patches = self.records, self.rows[at], parts.cells.take(owner, 0), parts.levels[owner]
            self.cutter.call("patch_rules", *patches, len(at), spans, slopes, *local, weights)
            yield at, Rule(owner, tuple(axes[at[0]].tolist()), local, weights)
