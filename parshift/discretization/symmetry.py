"""The symmetry group G that a pencil and a function share, and the projection that keeps it.

    P x = Σ χ(g) g x / |G|,    summed over g in G,

where χ(g) = ±1 is the function's parity under g. Candidates permute and reverse the axes of the box
around the unknowns. Values travel through a distributed vector with one entry per node of that box,
so no rank needs to know who owns what.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.linalg.matrices import owned
from parshift.linalg.pencil import EPS, Pencil
from parshift.parallel import global_max, global_min

HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2⁶⁴ over the golden ratio, for Fibonacci hashing."""
_LEAST_TOLERANCE, _ROUNDINGS_PER_NODE = 1e-12, 16
"""Relative differences within these count as symmetric, and are projected away. Rounding moves a
coordinate by a share of a cell that grows with the node count; less would overlook symmetries."""


class Isometry(NamedTuple):
    """Coordinate k of a point's image is signs[k] times its coordinate axes[k]."""

    axes: tuple[int, ...]
    signs: tuple[int, ...]

    def after(self, first: "Isometry") -> "Isometry":
        return Isometry(
            tuple(first.axes[axis] for axis in self.axes),
            tuple(sign * first.signs[axis] for axis, sign in zip(*self, strict=True)),
        )

    def changes(self) -> list[str]:
        return [
            f"{'xyz'[k]} -> {'-' * (sign < 0)}{'xyz'[axis]}"
            for k, (axis, sign) in enumerate(zip(*self, strict=True))
            if (axis, sign) != (k, 1)
        ]


def _involutions(dim: int) -> Iterator[Isometry]:
    """The identity, mirrors in the axes, then diagonal mirrors and half turns."""
    isometries = itertools.product(
        itertools.permutations(range(dim)), itertools.product((1, -1), repeat=dim)
    )
    for isometry in sorted(itertools.starmap(Isometry, isometries), key=lambda m: len(m.changes())):
        if not isometry.after(isometry).changes():
            yield isometry


class GridSymmetry(ABC):
    """Collective. Use it in a `with` block: it holds PETSc objects.

    `names` describes generators of the group under which `function` is even or odd.
    """

    def __init__(self, pencil: Pencil, function: Floats) -> None:
        self._pencil = pencil
        lows = [int(global_min(pencil.comm, index)) for index in pencil.indices]
        periodic = pencil.mirror_sums or {}
        lows = [0 if axis in periodic else low for axis, low in enumerate(lows)]
        self._indices = pencil.indices - np.array(lows, dtype=np.int32)[:, None]
        counts = [int(global_max(pencil.comm, index)) + 1 for index in self._indices]
        ends = [periodic.get(axis, (n, n - 1)) for axis, n in enumerate(counts)]
        self._shape, self._sums = zip(*ends, strict=True)
        self._tolerance = max(_LEAST_TOLERANCE, _ROUNDINGS_PER_NODE * EPS * max(self._shape))
        self.names: list[str] = []
        with ExitStack() as self._cleanup:
            self._unknowns, self._box = (
                owned(self._cleanup, PETSc.Vec().createMPI(sizes, comm=pencil.comm))
                for sizes in ((pencil.local_size, pencil.size), math.prod(self._shape))
            )
            self._plan_orbits(self._find_group(function))
            self._cleanup = self._cleanup.pop_all()

    def __enter__(self) -> "GridSymmetry":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def project(self, values: Floats) -> Floats:
        """The part of a vector that has the function's parity under each symmetry.

        That is its signed mean over each orbit. The nodes all read one sum, so they agree exactly.
        """
        sums = self._sum_and_read(self._signs * values, self._orbits, self._orbits)
        return sums * self._weights

    def _find_group(self, function: Floats) -> dict[Isometry, int]:
        """Each symmetry, with the factor by which it multiplies the function."""
        identity, *candidates = _involutions(self._pencil.dim)
        group = {identity: 1}
        with ExitStack() as cleanup:
            own = self._scatter(self._images(identity), cleanup)
            for isometry in candidates:
                fits = tuple(self._shape[axis] for axis in isometry.axes) == self._shape
                untried = fits and isometry not in group
                if untried and (parity := self._parity(isometry, function, own)):
                    kind = "even" if parity > 0 else "odd"
                    self.names.append(f"{kind} under {', '.join(isometry.changes())}")
                    group = _closure(group | {isometry: parity})
        return group

    def _parity(self, isometry: Isometry, function: Floats, own: PETSc.Scatter) -> int:
        """1 or -1 if the isometry keeps the operator and keeps or negates the function; else 0."""
        pencil = self._pencil
        with ExitStack() as cleanup:
            images = self._scatter(self._images(isometry), cleanup)

            def matches(here: Floats, there: Floats, sizes: Floats | float) -> bool:
                errors = np.abs(self._sum_and_read(there, own, images) - here)
                return global_max(pencil.comm, errors > self._tolerance * sizes) <= 0

            peak = global_max(pencil.comm, np.abs(function))
            parity = next((s for s in (1, -1) if matches(s * function, function, peak)), 0)
            shared = parity and all(matches(*parts) for parts in self._operator_parts(isometry))
        return parity if shared else 0

    @abstractmethod
    def _operator_parts(self, isometry: Isometry) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Values at the unknowns, those that their images must have, and the rounding's scale."""

    def _plan_orbits(self, group: dict[Isometry, int]) -> None:
        """Each orbit is summed at its member with the least hash, which balances the ranks."""
        own = self._images(next(iter(group)))
        representatives, self._signs = own.copy(), np.ones(len(own))
        stabiliser_sums = np.zeros(len(own))  # Zero on a mirror in which the function is odd.
        for isometry, parity in group.items():
            images = self._images(isometry)
            new, old = (p.astype(np.uint64) * HASH_MULTIPLIER for p in (images, representatives))
            better = new < old
            representatives[better], self._signs[better] = images[better], parity
            stabiliser_sums[images == own] += parity
        self._weights: Floats = self._signs * stabiliser_sums / len(group)
        self._orbits = self._scatter(representatives, self._cleanup)

    def _images(self, isometry: Isometry) -> Integers:
        """Where in the box each local unknown is sent."""
        moved = [
            self._indices[axis]
            if sign > 0
            else (self._sums[axis] - self._indices[axis]) % self._shape[axis]
            for axis, sign in zip(*isometry, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(moved[::-1], self._shape[::-1]))

    def _scatter(self, places: Integers, cleanup: ExitStack) -> PETSc.Scatter:
        pencil = self._pencil
        rows = PETSc.IS().createStride(pencil.local_size, pencil.first_row, 1, comm=pencil.comm)
        nodes = PETSc.IS().createGeneral(places.astype(PETSc.IntType), comm=pencil.comm)
        ends = self._unknowns, owned(cleanup, rows), self._box, owned(cleanup, nodes)
        return owned(cleanup, PETSc.Scatter().create(*ends))

    def _sum_and_read(self, values: Floats, out: PETSc.Scatter, back: PETSc.Scatter) -> Floats:
        """Add values into the box along one scatter, and read them along another."""
        self._unknowns.setArray(values)
        self._box.zeroEntries()
        out.scatter(self._unknowns, self._box, addv=True)
        back.scatter(self._box, self._unknowns, mode=PETSc.ScatterMode.REVERSE)
        return np.array(self._unknowns.array_r)


def _closure(group: dict[Isometry, int]) -> dict[Isometry, int]:
    while True:
        products = {a.after(b): group[a] * group[b] for a in group for b in group}
        if len(products) == len(group):
            return group
        group = group | products
