"""The loops in a table of vertices, and the polygon that they make.

A loop ends where it returns to its first vertex, or at a break in the table. An empty row may also
be a stray one within a single outline. Both readings are then tried, and if both are valid
polygons, the likelier is taken with a warning.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.polygons.nesting import nested_polygon
from parshift.geometry.polygons.polygon import Polygon

_ROUNDING = 1e-12
"""Of the extent. A computed loop returns to its start only this nearly."""
_BLUNT = 0.02
"""Of an airfoil's chord: how far apart its two surfaces may start."""


def polygon_of_rows(vertices: Floats, breaks: Mapping[int, bool], lines: Sequence[int]) -> Polygon:
    """`breaks` tells, for each row that comes after a break, whether it surely starts a loop."""
    sure = sorted(row for row, is_sure in breaks.items() if is_sure)
    if (airfoil := _airfoil(vertices, bool(sure))) is not None:
        return Polygon(airfoil)
    for start, stop in pairwise([0, *sure, len(vertices)] if sure else []):
        if stop - start < 3:
            raise InputError(f"the loop at line {lines[start]} needs at least 3 vertices")
    likely = _between_loops(breaks, len(vertices))
    joined, parted = _loops(vertices, sure), _loops(vertices, likely)
    if len(parted) == len(joined):
        return nested_polygon(parted)[0]
    line = lines[min(set(likely) - set(sure))]
    try:
        several, depths = nested_polygon(parted)
    except InputError as cause:
        with suppress(InputError):
            return _passed_over(nested_polygon(joined)[0], line)
        raise cause from None
    try:
        single = nested_polygon(joined)[0]
    except InputError:
        return several
    # A stray break in an outline leaves a short step, and closing its two parts takes long ones.
    steps = [float(np.hypot(*(b[0] - a[-1]))) for a, b in pairwise([parted[-1], *parted])]
    chords = [float(np.hypot(*(loop[0] - loop[-1]))) for loop in parted]
    if sum(steps) * (2 if depths.any() else 1) < sum(chords):
        return _passed_over(single, line)
    several.doubts = (
        f"the break before line {line} was taken to start a new loop; if the outline goes on "
        "there, remove the break (repeating each loop's first vertex confirms this reading)",
    )
    return several


def _between_loops(breaks: Mapping[int, bool], count: int) -> list[int]:
    """Less the stray breaks that would leave under three rows."""
    kept = [0]
    for row, is_sure in sorted({**breaks, count: True}.items()):
        if is_sure and row - kept[-1] < 3 and len(kept) > 1:
            kept.pop()
        if is_sure or row - kept[-1] >= 3:
            kept.append(row)
    return kept[1:-1]


def _passed_over(polygon: Polygon, line: int) -> Polygon:
    polygon.doubts = (
        f"the outline was taken to go on after the break before line {line}; if a new loop starts "
        "there, repeat each loop's first vertex at its end",
    )
    return polygon


def _loops(vertices: Floats, breaks: Sequence[int]) -> list[Floats]:
    """A break within a loop that closes is no break, and nor is one that repeats a vertex."""
    rounding = _ROUNDING * np.ptp(vertices, axis=0).max()
    moves = np.abs(np.diff(vertices, axis=0, prepend=np.inf)).max(axis=1) > rounding
    cuts = np.array([*sorted(row for row in breaks if moves[row]), len(vertices)])
    order = np.argsort(vertices[:, 0], kind="stable")
    abscissae, loops, start = vertices[order, 0], [], 0
    while start < len(vertices):
        first, stop = vertices[start], cuts[np.searchsorted(cuts, start, "right")]
        near = order[slice(*np.searchsorted(abscissae, first[0] + rounding * np.array([-1, 1])))]
        near = near[(near > start) & moves[near] & (abs(vertices[near, 1] - first[1]) <= rounding)]
        # The first vertex may come again, much later, as that of a loop that touches this one.
        returns = near[(near < stop) | np.isin(near + 1, cuts)]
        if len(returns):
            stop = returns.min() + 1
            while stop < len(vertices) and not moves[stop]:
                stop += 1
        loops.append(vertices[start:stop])
        start = stop
    # A pen that draws the holes too may end by going back to where it began.
    if len(loops) > 2 and len(loops[-1]) == 1 and (loops[-1] == vertices[0]).all():
        loops.pop()
    return loops


def _airfoil(vertices: Floats, has_sure_break: bool) -> Floats | None:
    """Two surfaces that both start at the leading edge, as one loop.

    In Lednicer's layout, a first row gives their numbers of points. Across a sure break, the
    surfaces must start at one point, or they could be two shapes.
    """
    counts, rest = vertices[0], vertices[1:]
    if counts.sum() == len(rest) and counts.min() >= 3 and not (counts % 1).any():
        upper, lower = np.split(rest, [int(counts[0])])
        apart = np.abs([*(upper[0] - lower[0]), upper[-1, 0] - lower[-1, 0]]).max()
        are_rising = all((np.diff(each[:, 0]) >= 0).all() for each in (upper, lower))
        if are_rising and apart < _BLUNT * (upper[-1, 0] - upper[0, 0]):
            return np.vstack([upper, lower[::-1]])
    for direction in (1, -1):
        (back,) = np.nonzero(direction * np.diff(vertices[:, 0]) < 0)
        if len(back) == 1 and 2 <= back[0] < len(vertices) - 3:
            upper, lower = np.split(vertices, back + 1)
            (_, thickness), (chord, _) = np.abs([upper[0] - lower[0], upper[-1] - upper[0]])
            is_level = (upper[[0, -1], 0] == lower[[0, -1], 0]).all()
            if is_level and thickness <= (0 if has_sure_break else _BLUNT * chord):
                return np.vstack([upper, lower[::-1]])
    return None
