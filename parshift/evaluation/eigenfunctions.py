"""What evaluating eigenfunctions has in common, for differences and for splines."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from hashlib import sha1
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.geometry.lattice import Patch
from parshift.io.boxes import Box, fetch_boxes
from parshift.io.fields import Fields
from parshift.parallel import together
from parshift.problem import Coefficient, Problem

INTEGRAND = "function f"
"""How errors call the function of `matrix_elements`."""


class Task(NamedTuple):
    """Work on a part of the domain that is small enough to hold."""

    boxes: Sequence[Patch]
    """Those of the stored functions that it needs."""
    run: Callable[[list[Box]], None]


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
        """∫ ρ uᵢ f uⱼ dx, for all pairs of the functions."""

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
        out = np.zeros((len(own), count, len(numbers)))
        out[:, shares[comm.rank]] = own
        comm.Allreduce(MPI.IN_PLACE, out)
        return out

    def _at_own_points(self, numbers: Sequence[int], points: Floats, gradient: bool) -> Floats:
        with together(self.comm):
            out = np.zeros((len(points) if gradient else 1, points.shape[1], len(numbers)))
            tasks = self._point_tasks(points, out, gradient)
        self._run(tasks, numbers)
        return out

    def _run(self, tasks: Sequence[Task], numbers: Sequence[int]) -> None:
        """A rank that has run out of tasks still serves the others."""
        for turn in range(self.comm.allreduce(len(tasks), op=MPI.MAX)):
            task = tasks[turn] if turn < len(tasks) else Task([], lambda _: None)
            boxes = fetch_boxes(self.fields, numbers, task.boxes, self.comm)
            with together(self.comm):
                task.run(boxes)

    def _mirror_images(self, function: Coefficient) -> Iterator[Coefficient]:
        """The function on each copy of the part below the mirrors, as seen from that part.

        Products of modes of one symmetry class are the same on all the copies.
        """
        sums = [math.fsum(ends) for ends in self.problem.domain.bounds]
        mirrored = self.problem.walls.mirrored
        for flips in product(*([False, True][: 1 + (k in mirrored)] for k in range(len(sums)))):

            def image(*axes: Floats, flips: tuple[bool, ...] = flips) -> Floats:
                places = zip(axes, sums, flips, strict=True)
                return np.asarray(function(*(both - x if flip else x for x, both, flip in places)))

            yield image


def groups_of(keys: Integers) -> Iterator[tuple[int, Integers]]:
    """Each of some small keys that occurs, with its places."""
    counts = np.bincount(keys)
    order = np.argsort(keys.astype(np.min_scalar_type(len(counts))), kind="stable")
    ends = np.cumsum(counts)
    for key in np.flatnonzero(counts):
        yield int(key), order[ends[key] - counts[key] : ends[key]]
