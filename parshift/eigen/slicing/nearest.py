"""Which indices the eigenvalues nearest a shift have, so that many of them can be sliced.

Only the two ends of that range are in doubt. A few pairs round each end settle it.
"""

import numpy as np

from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.selecting import positions
from parshift.eigen.slicing.inertia import InertiaCounts
from parshift.eigen.slicing.slices import Slicer
from parshift.eigen.tolerances import Tolerances
from parshift.linalg.factor import Factor
from parshift.linalg.pencil import Pencil
from parshift.problem.selection import Indices, Nearest

_FIRST_REACH = 4
"""Time only: the pairs on each side of an expected end that are computed at first."""
_MOST_RADII = 8
"""Time only: the radii that are tried, at two factorisations each."""


def nearest_as_indices(
    pencil: Pencil, selection: Nearest, tolerances: Tolerances
) -> Indices | Nearest:
    """The same pairs by index, or the selection itself if its ends stay in doubt. Collective."""
    with Factor(pencil) as solver:
        inertia, count = InertiaCounts(solver, tolerances), selection.count
        top = min(inertia.top.below, pencil.usable_pairs)
        below = min(max(_expected_below(inertia, selection), 0), top - count)
        reach = _FIRST_REACH
        while 4 * reach < count:
            lower, upper = [
                Slicer(inertia).window(
                    *inertia.bracket(Indices(max(end - reach, 0) + 1, min(end + reach, top)))
                )
                for end in (below, below + count)
            ]
            if found := _settled(lower, upper, selection, tolerances, inertia.top.below):
                return found
            reach *= 4
    return selection


def _expected_below(inertia: InertiaCounts, selection: Nearest) -> int:
    """About how many eigenvalues lie below the selection, by regula falsi on its radius."""
    shift, count = (
        min(max(selection.shift, inertia.bottom.value), inertia.top.value),
        selection.count,
    )
    radius = inertia.law.reach(shift, count / 2)
    inner, outer = (0.0, 0), None
    for _ in range(_MOST_RADII):
        low, high = (
            inertia.count_past(shift + side * radius, side, radius / count).below
            for side in (-1, 1)
        )
        excess = high - low - count
        if abs(excess) <= _FIRST_REACH or (excess < 0 and (low == 0 or high == inertia.top.below)):
            break
        inner, outer = (
            (inner, (radius, high - low)) if excess > 0 else ((radius, high - low), outer)
        )
        if outer is None:
            radius *= min(count / max(high - low, 1), 4)
        else:
            radius = inner[0] + (outer[0] - inner[0]) * (count - inner[1]) / (outer[1] - inner[1])
    return high - count if high == inertia.top.below else low + excess // 2 if low else 0


def _settled(
    lower: SpectralWindow,
    upper: SpectralWindow,
    selection: Nearest,
    tolerances: Tolerances,
    total: int,
) -> Indices | None:
    """The range, if these windows hold each of its ends with the next eigenvalue beyond it."""
    between = upper.below - lower.below - len(lower)
    if between < 0:
        return None
    # If the range takes in all the values between the windows, it does not matter what they are.
    unknown = np.linspace(lower.values[-1], upper.values[0], between + 2)[1:-1]
    values = np.concatenate([lower.values, unknown, upper.values])
    picked = positions(SpectralWindow(values, lower.vectors, lower.below), selection, tolerances)
    starts_within = int(lower.below > 0) <= picked.start < len(lower)
    spare = len(values) - picked.stop
    stops_within = int(upper.below + len(upper) < total) <= spare < len(upper)
    if not (starts_within and stops_within):
        return None
    return Indices(lower.below + picked.start + 1, lower.below + picked.stop)
