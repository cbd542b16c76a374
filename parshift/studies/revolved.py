"""The whole spectrum of a solid of revolution, from a plane problem for each M.

All M share one space, so the result has one, and the adaptive loop treats their modes as it treats
any others. The eigenvalues of each M are found in one interval, which is widened until it decides
the selection. Inertia gives the count below it, and so the solid's indices.

Once |M| exceeds the magnetic flux through every circle about the axis, the eigenvalues rise with
|M|. The search stops at the first such M that has none below the interval's upper end. Groups of
ranks take the values of M in turn. Everything here is collective.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.eigen.find import as_indices, find_eigenpairs
from parshift.eigen.pairs import (
    Eigenpairs,
    SpectralWindow,
    deciding_interval,
    join_pairs,
    positions,
)
from parshift.eigen.tolerances import Tolerances
from parshift.jobs.groups import affordable_groups, collected, groups_order, share_out
from parshift.memory import sharing_nodes
from parshift.problem.selection import Between, Indices, Nearest, Selection
from parshift.splines.revolution import families
from parshift.splines.scheme import Splines
from parshift.storage.fields import HeldFields
from parshift.studies.request import SpectrumRequest

_CLEARANCE = 1e-6
"""The relative distance by which the interval must pass the selection, to hold whole clusters."""
_SPARE_PAIRS = 3
"""Time only: the interval is first made for this many more pairs at each end."""


class _Part(NamedTuple):
    """The pairs of one M in an interval."""

    m: int
    copies: int
    below: int
    """How many eigenvalues of this M lie below the interval."""
    pairs: Eigenpairs | None


def find_revolved(
    disc: Splines, selection: Selection, request: SpectrumRequest, known: Floats | None = None
) -> Eigenpairs:
    """The selected pairs, in the scale of `disc.pencil`. `known` are earlier values of them."""
    pencil, law = disc.pencil, disc.pencil.weyl_law
    tolerances = Tolerances(pencil, None)
    low, high = law.span(selection) if known is None else (known[0], known[-1])
    if isinstance(selection, Between):
        low, high = selection.low, selection.high
    spare = law.reach(max(low, law.value(0.5)), _SPARE_PAIRS if known is None else 0.5)
    below = above = spare + 2 * _CLEARANCE * tolerances.scale(low, high)
    while True:
        is_from_bottom = isinstance(selection, Indices) and selection.first == 1
        interval = Between(-math.inf if is_from_bottom else low - below, high + above)
        parts = _in_groups(disc, interval, request)
        window, pairs = _merged(disc, parts)
        needed = deciding_interval(window, selection, tolerances)
        margin = _CLEARANCE * tolerances.scale(*needed) if needed else 0.0
        is_low_enough = window.below == 0 or (
            needed is not None and interval.low < needed[0] - margin
        )
        if needed is not None and is_low_enough and needed[1] + margin < interval.high:
            break
        if isinstance(selection, Indices):
            is_low_enough |= needed is None and window.below + 1 < selection.first
        is_short = needed is None or needed[1] + margin >= interval.high
        lacking = (
            selection.last - window.below - len(window) if isinstance(selection, Indices) else 0
        )
        below *= 1 if is_low_enough else 3
        above = max(2 * above, above + law.reach(interval.high, lacking)) if is_short else above
    picked, edges = (
        positions(window, selection, tolerances),
        tolerances.cluster_edges(window.values),
    )
    multiplicities = np.repeat(np.diff(edges), np.diff(edges))
    pairs = replace(
        pairs, multiplicities=multiplicities, indices=window.below + 1 + np.arange(len(window))
    )
    return _taken(pairs, np.arange(picked.start, picked.stop))


def _in_groups(disc: Splines, interval: Between, request: SpectrumRequest) -> list[_Part]:
    comm = disc.comm
    groups = request.groups or affordable_groups(disc.pencil, 0.0)
    if groups == 1:
        return list(_parts(disc, interval, request, 0, 1))
    order, solved = groups_order(disc, groups), dict[int, tuple[_Part, HeldFields | None]]()

    def work(group: MPI.Comm, firsts: Iterator[int]) -> None:
        with disc.on(group) as own:
            stored = order.storing(own)
            for part in (
                x for first in firsts for x in _parts(own, interval, request, first, groups)
            ):
                fields = None
                if part.pairs and part.pairs.vectors is not None:
                    fields = stored(part.pairs.vectors)
                    part = part._replace(pairs=replace(part.pairs, vectors=None))
                solved[part.m] = part, fields

    with sharing_nodes(comm):
        share_out(comm, groups, groups, work)
    found = {
        part.m: part for each in comm.allgather([x for x, _ in solved.values()]) for part in each
    }
    parts = [found[m] for m in sorted(found, key=lambda m: (abs(m), m < 0))]
    for place, (m, _, _, pairs) in enumerate(parts):
        if pairs:
            vectors = collected(disc, solved.get(m, (None, None))[1], len(pairs.values))
            parts[place] = parts[place]._replace(pairs=replace(pairs, vectors=vectors))
    return parts


def _parts(
    disc: Splines, interval: Between, request: SpectrumRequest, first: int, step: int
) -> Iterator[_Part]:
    """For |M| = first, first + step, and so on, as far as any has an eigenvalue that low."""
    estimator = None if request.accuracy else disc.error_estimator
    for family in families(disc, first, step):
        total = 0
        for m in family.numbers:
            pencil, pairs = disc.pencil_of(m), None
            indices = as_indices(
                pencil, replace(interval, low=max(interval.low, pencil.lower_bound))
            )
            if indices.last >= indices.first:
                options = request.solver, request.tol, request.certify
                pairs = find_eigenpairs(pencil, indices, *options, estimator=estimator)
                assert pairs.vectors is not None
                pairs.vectors[:] *= (pencil.scale / disc.pencil.scale)[:, None]
            total += indices.last
            yield _Part(m, family.copies, indices.first - 1, pairs)
        if not total and family.is_rising:
            return


def _merged(disc: Splines, parts: list[_Part]) -> tuple[SpectralWindow, Eigenpairs]:
    """The pairs of all M in ascending order. M comes before −M if their eigenvalues are equal."""
    none, below = np.empty(0), 0
    whole = np.empty(0, np.int64)
    vectors = np.empty((disc.pencil.local_size, 0), disc.pencil.dtype)
    found, numbers = [], [whole]
    for m, copies, lower, pairs in parts:
        below += copies * lower
        for sign in (1, -1)[:copies] if pairs else ():
            assert pairs is not None
            found.append(pairs)
            numbers.append(np.full(len(pairs.values), sign * m))
    pairs = join_pairs(
        found or [Eigenpairs(none, whole, whole, none, none, vectors, certified=True, errors=none)]
    )
    pairs = replace(
        pairs,
        azimuthal=np.concatenate(numbers),
        certified=all(each.certified for each in found),
        warnings=list(dict.fromkeys(text for each in found for text in each.warnings)),
        algebraic_errors=np.concatenate(
            [none, *(0 * x.values + x.algebraic_errors for x in found)]
        ),
    )
    pairs = _taken(pairs, np.argsort(pairs.values, kind="stable"))
    return SpectralWindow(pairs.values, vectors, below), pairs


def _taken(pairs: Eigenpairs, at: Integers) -> Eigenpairs:
    arrays = {name: x for name, x in vars(pairs).items() if isinstance(x, np.ndarray)}
    return replace(pairs, **{name: x.take(at, axis=-1) for name, x in arrays.items()})  # type: ignore[arg-type]


def indices_of(disc: Splines, selection: Between | Nearest, request: SpectrumRequest) -> Indices:
    """As `as_indices`. An empty interval is placed by the eigenvalue nearest to it."""
    if len(indices := find_revolved(disc, selection, request).indices):
        return Indices(int(indices[0]), int(indices[-1]))
    assert isinstance(selection, Between)
    nearest = find_revolved(disc, Nearest(selection.low, 1), request)
    return Indices(int(nearest.indices[0]), int(nearest.indices[0]))
