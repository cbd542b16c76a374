"""The symmetries that an operator and a function share, and the projection that keeps them.

Candidates permute and reverse the axes of the box around the unknowns. Values travel through a
distributed vector with an entry a node of that box, so no rank needs to know who owns what.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.discretization.differences.stencil import StencilPencil
from parshift.parallel import global_max, global_min

_SPREADER = np.uint64(0x9E3779B97F4A7C15)
_CUT_SLACK = 100
"""A cut comes from a root or an intersection, so it is rounded worse than a coefficient."""


class Motion(NamedTuple):
    """Coordinate k of a point's image is signs[k] times its coordinate axes[k]."""

    axes: tuple[int, ...]
    signs: tuple[int, ...]

    def after(self, first: "Motion") -> "Motion":
        return Motion(
            tuple(first.axes[axis] for axis in self.axes),
            tuple(sign * first.signs[axis] for axis, sign in zip(*self, strict=True)),
        )

    def changes(self) -> list[str]:
        return [
            f"{'xyz'[k]} -> {'-' * (sign < 0)}{'xyz'[axis]}"
            for k, (axis, sign) in enumerate(zip(*self, strict=True))
            if (axis, sign) != (k, 1)
        ]


def _involutions(dim: int) -> Iterator[Motion]:
    """The identity, mirrors in the axes, then diagonal mirrors and half turns."""
    motions = itertools.product(
        itertools.permutations(range(dim)), itertools.product((1, -1), repeat=dim)
    )
    for motion in sorted(itertools.starmap(Motion, motions), key=lambda m: len(m.changes())):
        if not motion.after(motion).changes():
            yield motion


class GridSymmetry:
    """Collective. Use it in a `with` block: it holds PETSc objects.

    `names` describes generators of the group under which `function` is even or odd.
    """

    def __init__(self, pencil: StencilPencil, function: Floats) -> None:
        self._pencil = pencil
        lows = [int(global_min(pencil.comm, index)) for index in pencil.indices]
        self._indices = pencil.indices - np.array(lows, dtype=np.int32)[:, None]
        self._shape = tuple(int(global_max(pencil.comm, index)) + 1 for index in self._indices)
        # Rounding a coordinate moves it by a share of a cell that grows with the node count.
        self._tolerance = max(1e-12, 16 * float(np.finfo(np.float64).eps) * max(self._shape))
        self.names: list[str] = []
        with ExitStack() as self._cleanup:
            self._unknowns = PETSc.Vec().createMPI(
                (pencil.local_size, pencil.size), comm=pencil.comm
            )
            self._cleanup.callback(self._unknowns.destroy)
            self._box = PETSc.Vec().createMPI(math.prod(self._shape), comm=pencil.comm)
            self._cleanup.callback(self._box.destroy)
            self._plan_orbits(self._find_group(function))
            self._cleanup = self._cleanup.pop_all()

    def __enter__(self) -> "GridSymmetry":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def project(self, values: Floats) -> Floats:
        """The signed mean over each orbit. Its nodes all read one sum, so they agree exactly."""
        sums = self._carry(self._signs * values, self._orbits, self._orbits)
        return sums * self._weights

    def _find_group(self, function: Floats) -> dict[Motion, int]:
        """Each symmetry, with the factor by which it multiplies the function."""
        identity, *candidates = _involutions(self._pencil.dim)
        group = {identity: 1}
        with ExitStack() as cleanup:
            own = self._route(self._images(identity), cleanup)
            for motion in candidates:
                fits = tuple(self._shape[axis] for axis in motion.axes) == self._shape
                if fits and motion not in group and (parity := self._parity(motion, function, own)):
                    kind = "even" if parity > 0 else "odd"
                    self.names.append(f"{kind} under {', '.join(motion.changes())}")
                    group = _closure(group | {motion: parity})
        return group

    def _parity(self, motion: Motion, function: Floats, own: PETSc.Scatter) -> int:
        """1 or -1 if the motion keeps the operator and keeps or negates the function; else 0."""
        pencil = self._pencil
        with ExitStack() as cleanup:
            images = self._route(self._images(motion), cleanup)

            def matches(here: Floats, there: Floats, sizes: Floats | float) -> bool:
                errors = np.abs(self._carry(there, own, images) - here)
                return global_max(pencil.comm, errors > self._tolerance * sizes) <= 0

            peak = global_max(pencil.comm, np.abs(function))
            parity = next((s for s in (1, -1) if matches(s * function, function, peak)), 0)
            shared = parity and all(matches(*parts) for parts in self._operator_parts(motion))
        return parity if shared else 0

    def _operator_parts(self, motion: Motion) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Values at a node, those that must equal them at its image, and their rounding's scale."""
        pencil, stencil = self._pencil, self._pencil.stencil
        yield (
            pencil.mass,
            pencil.mass,
            pencil.mass,
        )  # It is positive, so this compares the domains too.
        if pencil.has_potential:
            sizes = np.abs(np.concatenate([pencil.potential, pencil.ghosts(pencil.potential)]))
            nearby = sizes[stencil.neighbours].max(axis=0)
            yield pencil.potential, pencil.potential, np.abs(pencil.potential) + nearby
        is_cut = stencil.neighbours == pencil.wall
        conducts = stencil.conductance > 0
        lengths = np.divide(1, stencil.conductance, out=np.zeros(is_cut.shape), where=conducts)
        longest = lengths.max(axis=0)
        lengths[is_cut] *= -1
        for k, (axis, sign) in enumerate(zip(*motion, strict=True)):
            for side in (0, 1):
                here, there = 2 * axis + side, 2 * k + (side if sign > 0 else 1 - side)
                yield lengths[here], lengths[there], np.where(is_cut[here], _CUT_SLACK, 1) * longest

    def _plan_orbits(self, group: dict[Motion, int]) -> None:
        """An orbit meets at the member with the least hash, which spreads them over the ranks."""
        own = self._images(next(iter(group)))
        meeting, self._signs = own.copy(), np.ones(len(own))
        fixing = np.zeros(len(own))  # Zero on a mirror in which the function is odd.
        for motion, parity in group.items():
            images = self._images(motion)
            better = images.astype(np.uint64) * _SPREADER < meeting.astype(np.uint64) * _SPREADER
            meeting[better], self._signs[better] = images[better], parity
            fixing[images == own] += parity
        self._weights: Floats = self._signs * fixing / len(group)
        self._orbits = self._route(meeting, self._cleanup)

    def _images(self, motion: Motion) -> Integers:
        """Where in the box each local unknown is sent."""
        moved = [
            self._indices[axis] if sign > 0 else self._shape[axis] - 1 - self._indices[axis]
            for axis, sign in zip(*motion, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(moved[::-1], self._shape[::-1]))

    def _route(self, places: Integers, cleanup: ExitStack) -> PETSc.Scatter:
        pencil = self._pencil
        rows = PETSc.IS().createStride(pencil.local_size, pencil.first_row, 1, comm=pencil.comm)
        nodes = PETSc.IS().createGeneral(places.astype(PETSc.IntType), comm=pencil.comm)
        route = PETSc.Scatter().create(self._unknowns, rows, self._box, nodes)
        for thing in (rows, nodes, route):
            cleanup.callback(thing.destroy)
        return route

    def _carry(self, values: Floats, out: PETSc.Scatter, back: PETSc.Scatter) -> Floats:
        """Add values into the box along one route, and read them along another."""
        self._unknowns.setArray(values)
        self._box.zeroEntries()
        out.scatter(self._unknowns, self._box, addv=True)
        back.scatter(self._box, self._unknowns, mode=PETSc.ScatterMode.REVERSE)
        return np.array(self._unknowns.array_r)


def _closure(group: dict[Motion, int]) -> dict[Motion, int]:
    while True:
        products = {a.after(b): group[a] * group[b] for a in group for b in group}
        if len(products) == len(group):
            return group
        group = group | products
