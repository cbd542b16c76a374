"""Solving the points of a sweep in groups of ranks, and joining each to the next.

A group takes a run of neighbouring points, so that each solve starts from the one before. The steps
between the runs are examined afterwards. Only the ends of the runs keep their samples.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError, InputError
from parshift.frozen import frozen
from parshift.jobs.checkpoint import Checkpoint, Piece
from parshift.jobs.groups import MOST_UNKNOWNS_PER_RANK, share_out
from parshift.memory import available_bytes, sharing_nodes
from parshift.parallel import on_root
from parshift.problem.selection import Indices
from parshift.results.spectrum import Spectrum
from parshift.storage.fields import row_lattice
from parshift.studies.sweeps.branches import Step, doubtful_share
from parshift.studies.sweeps.points import Point, completed, overlaps, point_of

T = TypeVar("T")
_MOST_ADDED_POINTS = 40
"""Between two neighbours."""
_BYTES_PER_UNKNOWN = 20_000
"""Generous for splines and for factors. It only limits the number of groups."""
_log = logging.getLogger("parshift")


@frozen(eq=False)
class SweepRequest:
    name: str
    values: Sequence[float]
    solve: Callable[[float, Indices | None, bool, Spectrum | None, MPI.Comm], Spectrum]
    """At a value, with another selection if one is given, for the result or only for the branches,
    from a start, on these ranks."""
    groups: int | None
    """None leaves them to the size of the first point, which all ranks then solve together."""


class Link(NamedTuple):
    """From a point that was solved to the next."""

    steps: list[Step]
    is_clear: bool


class Findings(NamedTuple):
    """Each under the position of its value. A link is under that of its end."""

    points: dict[int, Point]
    failures: dict[int, Exception]
    links: dict[int, Link]


class _Group:
    """Collective over its own ranks."""

    def __init__(self, request: SweepRequest, store: Checkpoint | None, comm: MPI.Comm) -> None:
        self._request, self._comm = request, comm
        self._store = store.on(comm) if store else None
        self._start: Spectrum | None = None
        self._position = 0

    def run(self, positions: range, known: Findings) -> Findings:
        found, last = Findings({}, {}, {}), None
        if positions.start != self._position + 1:
            self._start = None
        for self._position in positions:
            at = self._position
            point = known.points.get(at) or known.failures.get(at)
            point = point or self._point(self._request.values[at], is_shown=True)
            if isinstance(point, Exception):
                found.failures[at] = point
                continue
            found.points[at] = point
            if last is not None:
                found.links[at] = self.link(found.points[last], point)
                if last in found.links:
                    found.points[last] = replace(found.points[last], samples=np.empty(0))
            last = at
        return found

    def link(self, one: Point, other: Point) -> Link:
        """Breadth first, so that every crossing gets its share of the added points."""
        steps: dict[float, Step] = {}
        pending, added, is_clear = deque([(one, other)]), 0, True
        while pending:
            start, end = pending.popleft()
            step, share = on_root(self._comm, lambda: _examined(start, end))  # noqa: B023
            if share is not None and added < _MOST_ADDED_POINTS:
                added += 1
                middle = self._point(start.value + share * (end.value - start.value), False)
                if isinstance(middle, Point):
                    pending += [(start, middle), (middle, end)]
                    continue
            is_clear &= share is None
            steps[abs(end.value - one.value)] = step
        return Link([steps[distance] for distance in sorted(steps)], is_clear)

    def _point(self, value: float, is_shown: bool) -> Point | Exception:
        request, key = self._request, (value, is_shown)
        if self._store and (piece := self._store.get("point", key)):
            return Point(**piece.tree)
        try:
            with _progress(f"{request.name} = {value:.6g}", self._position, len(request.values)):
                selected = whole = request.solve(value, None, is_shown, self._start, self._comm)
                if selected.failure:
                    return ConvergenceError(selected.failure)
                if wider := completed(selected):
                    whole = request.solve(value, wider, is_shown, selected, self._comm)
            point = point_of(value, selected, whole)
        except (InputError, ConvergenceError) as error:
            return (InputError if isinstance(error, InputError) else ConvergenceError)(str(error))
        self._start = selected
        if self._store:
            self._store.put("point", key, Piece(dict(vars(point)), None), self._comm)
        return point


def _examined(one: Point, other: Point) -> tuple[Step, float | None]:
    matrix = overlaps(one, other)
    share = None if one.value == other.value else doubtful_share(one, other, matrix)
    return Step(matrix, other.edges), share


@contextmanager
def _progress(where: str, done: int, total: int) -> Iterator[None]:
    """A solve's own messages then name the point, and carry the progress of the whole sweep."""

    def rewrite(record: logging.LogRecord) -> bool:
        record.msg, record.args = f"{where}: {record.getMessage()}", ()
        record.progress = done, total
        return True

    _log.addFilter(rewrite)
    try:
        _log.info("solving")
        yield
    finally:
        _log.removeFilter(rewrite)


def solve_points(request: SweepRequest, store: Checkpoint | None, comm: MPI.Comm) -> Findings:
    """Collective. All ranks get the same."""
    count, known = len(request.values), Findings({}, {}, {})
    if store:
        store.enter_grid(row_lattice(count), None)
        store.record()
    together, groups = _Group(request, store, comm), request.groups or comm.size
    if request.groups is None and comm.size > 1:
        known = together.run(range(1), known)
        groups = _affordable_groups(known.points[0], comm) if known.points else groups
    if (groups := min(groups, count)) == 1:
        return together.run(range(count), known)

    def shared(tasks: Sequence[T], work: Callable[[_Group, T], Findings]) -> None:
        own: list[Findings] = []

        def in_group(ranks: MPI.Comm, numbers: Iterator[int]) -> None:
            group = _Group(request, store, ranks)
            found = [work(group, tasks[number]) for number in numbers]
            own.extend(found if ranks.rank == 0 else ())

        with sharing_nodes(comm):
            share_out(comm, groups, len(tasks), in_group, store.folder if store else None)
        for found in (each for some in comm.allgather(own) for each in some):
            for whole, part in zip(known, found, strict=True):
                whole.update(part)  # type: ignore[attr-defined]

    def join(group: _Group, ends: tuple[int, int]) -> Findings:
        return Findings({}, {}, {ends[1]: group.link(*(known.points[at] for at in ends))})

    shared(list(_runs(count, groups)), lambda group, positions: group.run(positions, known))
    shared([ends for ends in pairwise(sorted(known.points)) if ends[1] not in known.links], join)
    return known


def _affordable_groups(first: Point, comm: MPI.Comm) -> int:
    unknowns = first.record["unknowns"]
    most = comm.size // math.ceil(unknowns / MOST_UNKNOWNS_PER_RANK)
    return max(1, min(most, available_bytes(comm) // (_BYTES_PER_UNKNOWN * unknowns)))


def _runs(count: int, groups: int) -> Iterator[range]:
    """Each round gives the groups most of what is left, in equal runs.

    Runs are few, since each begins cold. The last are short, so that the groups finish together.
    """
    start = 0
    while start < count:
        length = math.ceil(0.8 * (count - start) / groups)
        for _ in range(min(groups, math.ceil((count - start) / length))):
            yield range(start, start := min(start + length, count))
