"""What evaluating eigenfunctions has in common, for differences and for splines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from hashlib import sha1
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask, adjoint, range_starts
from parshift.geometry.lattice import Patch
from parshift.geometry.sampling import evaluate
from parshift.memory import require_memory
from parshift.parallel import global_sum, together
from parshift.problem.problem import Coefficient, Problem
from parshift.storage.fields import PIECE_VALUES, Fields, fetch_boxes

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

    def of_rule(self, rule: Floats) -> Floats:
        """The mirror image of a rule, which is laid out as in `rules.py`."""
        dim = len(self.sums)
        normals = zip(rule[dim:-1], self.sums, strict=False)
        turned = [n if both is None else -n for n, both in normals]
        return np.array([*self(list(rule[:dim])), *turned, rule[-1]])


class Partner(NamedTuple):
    """The other result's functions in an overlap. Points are (dim, ...) arrays of the first's."""

    functions: "Eigenfunctions"
    matrix: Floats
    """From the first's coordinates to the other's. They differ only in a skew lattice."""
    reflection: Reflection | None = None
    """It is applied before the matrix."""

    def places(self, points: Floats) -> Floats:
        images = self.reflection(list(points)) if self.reflection else points
        return np.tensordot(self.matrix, images, 1)

    def contains(self, points: Floats) -> Mask:
        places = self.places(points).reshape(len(points), -1)
        return self.functions.contains(places).reshape(points.shape[1:])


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

    @abstractmethod
    def _volume_rules(self, partner: Partner | None = None) -> list[Floats]:
        """This rank's share, laid out as in `rules.py`. They need only cover a partner's domain."""

    @abstractmethod
    def _wall_rules(self) -> list[Floats]:
        """The same for the fixed and the free walls."""

    @abstractmethod
    def contains(self, points: Floats) -> Mask:
        """Whether each is in the domain or on its boundary. Rank-local."""

    @abstractmethod
    def steps(self, points: Floats) -> Floats:
        """(dim, n): how far apart a rule's points may be, to resolve the functions. Rank-local."""

    def volume_rule(self) -> Floats:
        """All of it, on every rank."""
        return self._gathered(self._volume_rules(), self.problem.domain.dim + 1)

    def boundary_rule(self) -> Floats:
        """All of it, on every rank."""
        return self._gathered(self._wall_rules(), 2 * self.problem.domain.dim + 1)

    def _gathered(self, rules: Iterable[Floats], rows: int) -> Floats:
        comm, own = self.comm, np.hstack([np.empty((rows, 0)), *rules])
        if comm.size == 1:
            return own
        counts = comm.allgather(own.shape[1])
        each = 2 * rows * sum(counts) * own.itemsize
        require_memory(comm, each * comm.size, "the whole rule on every rank", unshared=each)
        whole = np.empty((rows, sum(counts)))
        for row, part in zip(whole, own, strict=True):
            comm.Allgatherv(np.ascontiguousarray(part), (row, counts))
        return whole

    def overlaps(self, partner: Partner) -> Floats:
        """∫ ρ ūᵢ vⱼ dx. The partner's ranks must be these, unless either has only one."""
        other, density = partner.functions, self.problem.density
        rule = np.hstack([np.empty((self.problem.domain.dim + 1, 0)), *self._volume_rules(partner)])
        counts = self.fields.count, other.fields.count
        sums = np.zeros(counts, np.result_type(self.fields.dtype, other.fields.dtype))
        most = other.comm.allreduce(self.comm.allreduce(rule.shape[1], MPI.MAX), MPI.MAX)
        for part in np.array_split(rule, 1 + most * sum(counts) // PIECE_VALUES, axis=1):
            points, weights = np.ascontiguousarray(part[:-1]), part[-1].copy()
            (u,) = self.at(range(counts[0]), points)
            (v,) = other.at(range(counts[1]), partner.places(points))
            with together(self.comm):
                if density is not None:  # It may be undefined outside, where rounding puts a few.
                    inside = u.any(axis=1)
                    weights[inside] *= evaluate("density", density, list(points[:, inside]))
                sums += (adjoint(u) * weights) @ v
        return global_sum(self.comm, sums)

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
