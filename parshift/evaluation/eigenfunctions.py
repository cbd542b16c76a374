"""What evaluating eigenfunctions has in common, for differences and for splines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from hashlib import sha1
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, range_starts
from parshift.geometry.lattice import Patch
from parshift.parallel import together
from parshift.problem.problem import Coefficient, Problem
from parshift.storage.fields import Fields, fetch_boxes

INTEGRAND = "function f"
"""The name of f in error messages."""


class Reflection(NamedTuple):
    sums: tuple[float | None, ...]
    """For each axis, the sum of a coordinate and its mirror image, or None if it is kept."""

    def __call__(self, points: Sequence[Floats]) -> list[Floats]:
        pairs = zip(points, self.sums, strict=True)
        return [x if both is None else both - x for x, both in pairs]

    def of(self, function: Coefficient) -> Coefficient:
        return lambda *points: function(*self(points))


class Task(NamedTuple):
    """Work on a part of the domain that is small enough to hold."""

    boxes: Sequence[Patch]
    """The boxes of stored values that it reads."""
    run: Callable[[Any], None]
    """It gets what `Eigenfunctions._fetch` gives for them."""


class Eigenfunctions(ABC):
    """Its methods are collective if `fields` is. Points are arrays of shape (dim, n)."""

    axis: int
    """Points that are near each other along this axis are best evaluated together."""

    def __init__(self, problem: Problem, fields: Fields, comm: MPI.Comm) -> None:
        self.problem, self.fields = problem, fields
        self.comm = comm if fields.collective else MPI.COMM_SELF

    @abstractmethod
    def _point_tasks(self, points: Floats, out: Floats, gradient: bool) -> list[Task]:
        """The tasks that fill `out`, which is zero so far. Rank-local."""

    @abstractmethod
    def matrix_elements(self, function: Coefficient) -> Floats:
        """∫ ρ ūᵢ f uⱼ dx, for all pairs of the functions."""

    def cells(self) -> tuple[Floats, Floats]:
        """The centres and the sides of a mesh's cells, each (dim, n). Node values have none."""
        return np.empty((self.problem.domain.dim, 0)), np.empty((self.problem.domain.dim, 0))

    def _prepare(self) -> None:  # noqa: B027
        """Do any collective work that the tasks need."""

    def at(self, numbers: Sequence[int], points: Floats, gradient: bool = False) -> Floats:
        """(components, n, functions): one component for values, and dim for gradients.

        Ranks may give different points. If all give the same, they share the work.
        """
        self._prepare()
        comm, count = self.comm, points.shape[1]
        if comm.size == 1 or len(set(comm.allgather(sha1(points.tobytes()).digest()))) > 1:
            return self._at_own_points(numbers, points, gradient)
        shares = np.array_split(np.argsort(points[self.axis]), comm.size)
        own = self._at_own_points(numbers, points[:, shares[comm.rank]], gradient)
        out = np.zeros((len(own), count, len(numbers)), own.dtype)
        out[:, shares[comm.rank]] = own
        comm.Allreduce(MPI.IN_PLACE, out)
        return out

    def _at_own_points(self, numbers: Sequence[int], points: Floats, gradient: bool) -> Floats:
        with together(self.comm):
            shape = len(points) if gradient else 1, points.shape[1], len(numbers)
            out = np.zeros(shape, self.fields.dtype)
            tasks = self._point_tasks(points, out, gradient)
        self._run(tasks, numbers)
        return out

    def _run(self, tasks: Sequence[Task], numbers: Sequence[int]) -> None:
        """A rank that has run out of tasks still serves the others."""
        for turn in range(self.comm.allreduce(len(tasks), op=MPI.MAX)):
            task = tasks[turn] if turn < len(tasks) else Task([], lambda _: None)
            boxes = self._fetch(numbers, task.boxes)
            with together(self.comm):
                task.run(boxes)

    def _fetch(self, numbers: Sequence[int], boxes: Sequence[Patch]) -> Any:
        return fetch_boxes(self.fields, numbers, boxes, self.comm)

    def _reflections(self) -> list[Reflection]:
        """One for each copy of the part below the mirrors. Products of modes are alike on all."""
        mirrored = self.problem.walls.mirrored
        choices = [
            (None, low + high) if axis in mirrored else (None,)
            for axis, (low, high) in enumerate(self.problem.domain.bounds)
        ]
        return [Reflection(sums) for sums in product(*choices)]


def groups_of(keys: Integers) -> Iterator[tuple[int, Integers]]:
    """Each of some small keys that occurs, with its places."""
    counts = np.bincount(keys)
    order = np.argsort(keys.astype(np.min_scalar_type(len(counts))), kind="stable")
    starts = range_starts(counts)
    for key in np.flatnonzero(counts):
        yield int(key), order[starts[key] : starts[key + 1]]
