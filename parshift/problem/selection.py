"""Which eigenpairs, or which terms of a decomposition, are wanted.

Result files store the field names below, and checkpoints are named after the classes' `repr`, so
none of them may be renamed.
"""

from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.frozen import frozen


@frozen
class Indices:
    """Pairs `first` to `last`, both included, counted from 1 with multiplicity."""

    first: int
    last: int


@frozen
class Between:
    """Every pair in the closed interval."""

    low: float
    high: float


@frozen
class Nearest:
    """The `count` pairs nearest `shift`; a tie goes to the lower eigenvalue."""

    shift: float
    count: int = 1


Selection: TypeAlias = Indices | Between | Nearest


def cluster_edges(values: Floats, errors: Floats) -> Integers:
    """Where each distinct eigenvalue starts among ascending values, and then their count.

    A value whose error bar overlaps that of a cluster's first member belongs to it. Measuring from
    the first keeps a band of close values from being chained into one.
    """
    lows, highs = (values - errors).tolist(), (values + errors).tolist()
    edges: list[int] = []
    for position, low in enumerate(lows):
        if not edges or low > highs[edges[-1]]:
            edges.append(position)
    return np.array([*edges, len(values)])


def nearest(values: Floats, errors: Floats, shift: float, count: int = 1) -> range:
    """The positions of the `count` ascending values nearest the shift, or of all there are.

    A tie, within the errors, goes to the lower value. The members of a cluster count as equal, and
    a range within one cluster takes its first members.
    """
    edges = cluster_edges(values, errors)
    firsts = np.repeat(edges[:-1], np.diff(edges))
    highs = (values + errors)[firsts]
    start = stop = int(np.searchsorted(values[firsts], shift))
    for _ in range(min(count, len(values))):
        # Not by distances, which from a far shift would all round to the same.
        if stop == len(values) or (start > 0 and shift <= (highs[start - 1] + highs[stop]) / 2):
            start -= 1
        else:
            stop += 1
    if stop > start and firsts[start] == firsts[stop - 1]:
        return range(firsts[start], firsts[start] + stop - start)
    return range(start, stop)


def tied_with_nearest(values: Floats, errors: Floats, shift: float) -> int | None:
    """The position of a higher eigenvalue that, within the errors, is as near as the nearest."""
    chosen, edges = nearest(values, errors, shift)[0], cluster_edges(values, errors)
    rival, lows = int(edges[edges > chosen][0]), values - errors
    return rival if rival < len(values) and shift >= (lows[chosen] + lows[rival]) / 2 else None


@frozen
class Below:
    """Every term whose eigenvalue is at most `value`."""

    value: float


@frozen
class Capture:
    """The lowest terms, up to the first that brings their share of the squared norm to this."""

    share: float


@frozen
class Shifts:
    """For each shift, the nearest eigenspace that is present in the function."""

    values: tuple[float, ...]


Extent: TypeAlias = Below | Capture | Shifts
