"""What a selection takes of eigenvalues that have error bars, and which pairs it needs solved.

Nothing here communicates. Values are ascending and consecutive in the spectrum, and `first` is the
index of the lowest.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.problem.selection import Between, Indices, Selection, cluster_edges, nearest


class Choice(NamedTuple):
    rows: slice
    multiplicities: Integers
    is_complete: bool
    """False if a pair beyond the values could be selected too, or be a copy of one that is."""


def ranked_bars(values: Floats, bars: Floats) -> Floats:
    """Bars that enclose the sorted eigenvalues, where overlapping bars leave their order open.

    The kth lies between the kth lowest of the lower ends and the kth lowest of the upper ends.
    """
    lows, highs = np.sort(values - bars), np.sort(values + bars)
    return np.asarray(np.maximum(np.maximum(values - lows, highs - values), bars))


def select(selection: Selection, first: int, values: Floats, bars: Floats) -> Choice:
    """Values whose bars overlap that of the lowest of them count as one eigenvalue."""
    if isinstance(selection, Indices):
        start, stop = selection.first - first, selection.last + 1 - first
    elif isinstance(selection, Between):
        # An eigenvalue whose bar reaches an end may lie on it, and the interval is closed.
        start = int(np.argmax(np.append(values + bars >= selection.low, True)))
        above = int(np.argmax(np.append((values - bars <= selection.high)[::-1], True)))
        stop = max(start, len(values) - above)
    else:
        taken = nearest(values, bars, selection.shift, selection.count)
        start, stop = taken.start, taken.stop
    edges = cluster_edges(values, bars)
    sizes = np.repeat(np.diff(edges), np.diff(edges))
    is_empty = start == stop
    has_one_below = first == 1 or start >= (1 if is_empty else edges[1])
    has_one_above = stop <= (len(values) - 1 if is_empty else edges[-2])
    return Choice(slice(start, stop), sizes[start:stop], bool(has_one_below and has_one_above))


def deciding_range(selection: Selection, first: int, values: Floats) -> tuple[float, float]:
    """The interval within which a further eigenvalue would change what is selected."""
    if isinstance(selection, Between):
        return selection.low, selection.high
    taken = values[select(selection, first, values, np.zeros(len(values))).rows]
    low, high = float(taken[0]), float(taken[-1])
    if isinstance(selection, Indices):
        return low, high
    return min(low, 2 * selection.shift - high), max(high, 2 * selection.shift - low)


def with_guards(indices: Indices, guards: int, available: int) -> Indices:
    """Widened by this many pairs at each end, as far as a space with `available` pairs allows."""
    last = max(min(indices.last + guards, available), indices.last)
    return Indices(max(1, indices.first - guards), last)


def needed_pairs(
    selection: Selection, first: int, values: Floats, margin: float, guards: int, available: int
) -> Indices:
    """The selected pairs and their guard pairs, judged from values that may not reach that far.

    Eigenvalues may change places on their way to the limit, so all within `margin` of the
    selection are needed, and the first beyond it shows that none of those is missing. There are at
    least `guards` at each end.
    """
    low, high = deciding_range(selection, first, values)
    start = min(np.searchsorted(values, low) - guards, np.searchsorted(values, low - margin) - 1)
    stop = max(
        np.searchsorted(values, high, "right") + guards,
        np.searchsorted(values, high + margin, "right") + 1,
    )
    # Where the values end too soon, it is unknown how many are missing. Growing by half keeps both
    # the repeated solves and the wasted pairs few.
    if values[0] >= low - margin:
        start -= len(values) // 2
    if values[-1] <= high + margin:
        stop += len(values) // 2
    return Indices(max(1, first + int(start)), min(available, first + int(stop) - 1))


def hull(*ranges: Indices) -> Indices:
    return Indices(min(each.first for each in ranges), max(each.last for each in ranges))
