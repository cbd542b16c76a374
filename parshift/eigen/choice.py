"""Picking the selected pairs out of a window of the spectrum."""

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.accuracy import VALUE_ERROR, Accuracy
from parshift.eigen.pairs import Window
from parshift.selection import Between, Indices, Nearest, Selection


def chosen(window: Window, selection: Selection, accuracy: Accuracy) -> range:
    """The positions in the window of the pairs that are selected."""
    if isinstance(selection, Indices):
        ends = np.clip([selection.first - 1, selection.last], window.below, None) - window.below
        return range(*np.minimum(ends, len(window)))
    # Every copy of a multiple eigenvalue must meet the same fate.
    edges = accuracy.cluster_edges(window.values)
    levels = np.repeat(window.values[edges[:-1]], np.diff(edges))
    slack = VALUE_ERROR * accuracy.scales(levels)
    if isinstance(selection, Between):
        start = int(np.count_nonzero(levels + slack < selection.low))
        return range(start, max(start, int(np.count_nonzero(levels - slack <= selection.high))))
    return _nearest(levels, slack, selection)


def _nearest(levels: Floats, slack: Floats, selection: Nearest) -> range:
    start = stop = int(np.searchsorted(levels, selection.shift))
    for _ in range(min(selection.count, len(levels))):
        lower_wins = stop == len(levels) or (
            start > 0 and selection.shift <= (levels[start - 1] + levels[stop]) / 2 + slack[stop]
        )
        start, stop = (start - 1, stop) if lower_wins else (start, stop + 1)
    if stop > start and levels[start] == levels[stop - 1]:
        first = int(np.searchsorted(levels, levels[start]))
        return range(first, first + stop - start)
    return range(start, stop)


def deciding_interval(
    window: Window, selection: Selection, accuracy: Accuracy
) -> tuple[float, float] | None:
    """The interval whose eigenvalues must all be known to answer the selection.

    None if the window does not hold enough pairs to tell.
    """
    if isinstance(selection, Between):
        return selection.low, selection.high
    picked = chosen(window, selection, accuracy)
    wanted = (
        selection.count if isinstance(selection, Nearest) else selection.last - selection.first + 1
    )
    if len(picked) < wanted:
        return None
    low, high = float(window.values[picked[0]]), float(window.values[picked[-1]])
    if isinstance(selection, Indices):
        return low, high
    shift = selection.shift
    return min(low, shift - (high - shift)), max(high, shift + (shift - low))
