"""Error bars of whole sets of eigenvalues: their test against the next solve, and what they select.

Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.problem.selection import Between, Indices, Nearest, Selection
from parshift.splines.design import SplineDesign

_CHANGE_MARGIN = 2
"""The earlier bars must cover the change between two solves this many times. It widens bars."""
_INFORMATIVE_GAIN = 4
"""A solve whose bars fell by less can raise the safety factor, but not lower it again."""
_GUARD_SHARE, _MOST_SLACK = 1e-2, 1e3
"""A guard pair's bar may be this share of its distance from the selection, up to this many times
the accuracy. Affects only speed."""


class Stage(NamedTuple):
    """What is kept of one solve. The values are ascending, but may have gaps between them."""

    design: SplineDesign
    unknowns: int
    indices: Integers
    values: Floats
    bars: Floats
    """From the indicator alone, before `updated_inflation` multiplies them."""


def updated_inflation(before: Stage, after: Stage, inflation: float) -> float:
    """The factor by which the earlier bars fell short of the change to the later values."""
    _, old, new = np.intersect1d(before.indices, after.indices, return_indices=True)
    old_bars, new_bars = (ranked_bars(stage.values, stage.bars) for stage in (before, after))
    changes = np.abs(before.values[old] - after.values[new])
    needed = float(np.max(_CHANGE_MARGIN * changes / (old_bars[old] + new_bars[new]), initial=1.0))
    informative = len(old) and new_bars[new].sum() * _INFORMATIVE_GAIN < old_bars[old].sum()
    return needed if informative else max(needed, inflation)


def ranked_bars(values: Floats, bars: Floats) -> Floats:
    """Bars that enclose the sorted eigenvalues, where overlapping bars leave their order open.

    The kth lies between the kth lowest of the lower ends and the kth lowest of the upper ends.
    """
    lows, highs = np.sort(values - bars), np.sort(values + bars)
    return np.asarray(np.maximum(np.maximum(values - lows, highs - values), bars))


def slack(selection: Selection | None, stage: Stage, allowed: Floats) -> Floats:
    """How many times the `allowed` error each pair may have: 1 if it is selected, or nearly."""
    values = stage.values
    if selection is None or not len(values):
        return np.ones(len(values))
    if isinstance(selection, Between):
        low, high = selection.low, selection.high
    else:
        taken = values[_is_taken(selection, stage)]
        low, high = taken.min(initial=np.inf), taken.max(initial=-np.inf)
    if isinstance(selection, Nearest):
        low, high = min(low, 2 * selection.shift - high), max(high, 2 * selection.shift - low)
    distances = np.maximum(low - values, values - high)
    return np.asarray(np.clip(_GUARD_SHARE * distances / allowed, 1, _MOST_SLACK))


def _is_taken(selection: Indices | Nearest, stage: Stage) -> Mask:
    if isinstance(selection, Indices):
        return (stage.indices >= selection.first) & (stage.indices <= selection.last)
    return np.argsort(np.argsort(np.abs(stage.values - selection.shift))) < selection.count


def select(
    selection: Selection, indices: Integers, values: Floats, bars: Floats
) -> tuple[slice, Integers] | None:
    """The rows that a selection takes of consecutive pairs, and their multiplicities.

    Values whose bars overlap that of the lowest of them count as one eigenvalue. None if a pair
    beyond these could be selected too, or be another copy of one that is.
    """
    if not len(values):
        return None
    edges = [0]
    while edges[-1] < len(values):
        first = edges[-1]
        apart = values[first:] - bars[first:] > values[first] + bars[first]
        edges.append(first + int(np.argmax(apart)) if apart.any() else len(values))
    sizes = np.repeat(np.diff(edges), np.diff(edges))
    starts = np.repeat(edges[:-1], np.diff(edges))
    if isinstance(selection, Indices):
        start, stop = selection.first - indices[0], selection.last + 1 - indices[0]
    elif isinstance(selection, Between):
        # An eigenvalue whose bar reaches an end may lie on it, and the interval is closed.
        start = np.argmax(np.append(values + bars >= selection.low, True))
        stop = len(values) - np.argmax(np.append((values - bars <= selection.high)[::-1], True))
        stop = max(start, stop)
    else:
        start, stop = _nearest(selection, values[starts], bars[starts], starts)
    covered_below = indices[0] == 1 or (start > 0 and (stop == start or starts[start] > 0))
    covered_above = stop < len(values) and (stop == start or starts[stop - 1] < starts[-1])
    if not (covered_below and covered_above):
        return None
    return slice(int(start), int(stop)), sizes[start:stop]


def _nearest(selection: Nearest, levels: Floats, bars: Floats, starts: Integers) -> tuple[int, int]:
    """A tie, within the bars, goes to the lower eigenvalue."""
    start = stop = int(np.searchsorted(levels, selection.shift))
    reaches = levels + bars
    for _ in range(min(selection.count, len(levels))):
        lower_wins = stop == len(levels) or (
            start > 0 and 2 * selection.shift <= reaches[start - 1] + reaches[stop]
        )
        start, stop = (start - 1, stop) if lower_wins else (start, stop + 1)
    if starts[start] == starts[stop - 1]:
        return int(starts[start]), int(starts[start]) + stop - start
    return start, stop
