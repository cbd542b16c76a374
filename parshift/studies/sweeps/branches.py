"""Following modes from point to point by their overlaps. Nothing here communicates.

Near a crossing, two modes with the coupling V and the gap g mix by the angle V / g. If a step jumps
over the place where g is least, the two seem to change places whether they cross or not. But the
small overlap of each with the other still gives V. If that is within the eigenvalues' own
uncertainty, they cross. Otherwise a point is added where they would meet, until either V has gone
or each mode is seen to turn into the other.

A multiple eigenvalue has no definite modes, so all decisions rest on sums over its eigenspace.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, NDArray, adjoint
from parshift.studies.sweeps.points import Point

_UNCLEAR = 0.2
"""A step is too long if a sum of squared overlaps between two eigenspaces is this far from an
integer."""
_END_MARGIN = 1e-4
"""Of a step. A point is added no nearer to its ends, so that it is a new one."""


class Step(NamedTuple):
    """From one point to the next, of which either may be an added one."""

    overlaps: NDArray[Any]
    edges: Integers
    """Where each of the next point's distinct eigenvalues begins among its pairs, and their end."""


def _shares(overlaps: NDArray[Any], before: Integers, after: Integers) -> Floats:
    """The squared overlaps, summed over each pair of an old and a new eigenspace.

    If the step is short, each sum is near the number of modes that pass from one to the other.
    """
    if not overlaps.size:
        return np.zeros((len(before) - 1, len(after) - 1))
    squares = np.add.reduceat(np.abs(overlaps) ** 2, before[:-1], axis=0)
    return np.asarray(np.add.reduceat(squares, after[:-1], axis=1))


def doubtful_share(one: Point, other: Point, overlaps: NDArray[Any]) -> float | None:
    """Where in this step to add a point, from 0 to 1, or None if its branches are clear."""
    before, after = one.edges, other.edges
    shares = _shares(overlaps, before, after)
    counts = np.rint(shares)
    if np.abs(shares - counts).max(initial=0) > _UNCLEAR:
        return 0.5
    mixing = np.sqrt(np.where(counts, 0, shares))
    old, new = one.eigenvalues[before[:-1]], other.eigenvalues[after[:-1]]
    width = one.widths[before[:-1]]
    source, target = np.nonzero(counts)
    # These pairs of branches change their order within the step.
    low, high = np.nonzero((source[:, None] < source) & (target[:, None] > target))
    gaps = old[source[high]] - old[source[low]], new[target[low]] - new[target[high]]
    angles = (mixing[source[low], target[high]] + mixing[source[high], target[low]]) / 2
    # The gap changes sign, so the modes turn by the angle V / g₀ + V / g₁. This solves for V.
    couplings = angles * gaps[0] * gaps[1] / (gaps[0] + gaps[1])
    excess = couplings / (width[source[low]] + width[source[high]])
    if excess.max(initial=0) > 1:
        worst = excess.argmax()
        share = gaps[0][worst] / (gaps[0][worst] + gaps[1][worst])
        return float(np.clip(share, _END_MARGIN, 1 - _END_MARGIN))
    # Where a mode gives way to one from outside the selection, their gaps are unknown. They are
    # taken to be as large as any change within this step.
    leaving = np.flatnonzero(counts.sum(axis=1) < np.diff(before))
    entering = np.flatnonzero(counts.sum(axis=0) < np.diff(after))
    changes = np.concatenate([new[target] - old[source], (new[entering] - old[leaving, None]).flat])
    couplings = mixing[np.ix_(leaving, entering)] * np.abs(changes).max(initial=0) / 2
    return 0.5 if (couplings > 2 * width[leaving, None]).any() else None


def labels_along(edges: Integers, links: Iterable[list[Step]]) -> Iterator[Integers]:
    """The branch labels of the first point, which has these edges, and of each link's end."""
    count = int(edges[-1])
    labels, basis = np.arange(count), np.eye(count)
    yield labels
    for link in links:
        for step in link:
            sources, basis = _matched(adjoint(basis) @ step.overlaps, edges, step.edges)
            is_new = sources < 0
            labels, edges = np.append(labels, -1)[sources], step.edges
            labels[is_new] = count + np.arange(is_new.sum())
            count += int(is_new.sum())
        yield labels


def slope_order(points: Sequence[Point], labels: Sequence[Integers], at: int) -> Integers:
    """For each mode of a point, the place of its slope among those that the solve gave.

    Those of a multiple eigenvalue ascend, and its branches are ranked by their neighbouring values.
    """
    point, slopes = points[at], points[at].record["derivatives"]
    order = np.arange(len(slopes))
    sides = [k for k in (at + 1, at - 1) if 0 <= k < len(points) and points[k].value != point.value]
    for low, high in pairwise(point.edges):
        ranks = []
        for k in sides if high - low > 1 else ():
            known = dict(zip(labels[k].tolist(), points[k].eigenvalues.tolist(), strict=True))
            # A branch that is missing there has left by the nearer end of the selection.
            beyond = (
                -np.inf if low < len(order) - high and point.record["indices"][0] > 1 else np.inf
            )
            there = np.array([known.get(label, beyond) for label in labels[at][low:high].tolist()])
            ranks.append((np.isinf(there).sum(), there * np.sign(points[k].value - point.value)))
        if ranks:
            secants = min(ranks, key=lambda side: side[0] > 1)[1]
            order[low + np.argsort(secants)] = low + np.argsort(slopes[low:high])
    return order


def _matched(
    overlaps: NDArray[Any], before: Integers, after: Integers
) -> tuple[Integers, NDArray[Any]]:
    """The mode that each new one continues, or −1, and a basis of the new modes that does so.

    In a multiple eigenvalue, that basis is the nearest to the arriving modes (the orthogonal
    Procrustes problem). So each branch leaves a crossing as it came.
    """
    size = overlaps.shape[1]
    sources, basis = np.full(size, -1), np.eye(size, dtype=overlaps.dtype)
    weights = _shares(overlaps, np.arange(len(overlaps) + 1), after)
    counts = np.rint(_shares(overlaps, before, after))
    space = np.repeat(np.arange(len(before) - 1), np.diff(before))
    arriving: list[list[int]] = [[] for _ in after[1:]]
    is_free = np.ones(len(overlaps), dtype=bool)
    rows, targets = np.nonzero(counts[space])
    for at in np.argsort(-weights[rows, targets], kind="stable"):
        row, target = rows[at], targets[at]
        has_room = len(arriving[target]) < after[target + 1] - after[target]
        if is_free[row] and has_room and counts[space[row], target]:
            is_free[row] = False
            counts[space[row], target] -= 1
            arriving[target].append(row)
    for taken, (low, high) in zip(arriving, pairwise(after), strict=True):
        if high - low == 1 or not taken:
            sources[low : low + len(taken)] = taken
            continue
        left, _, right = np.linalg.svd(adjoint(overlaps[taken, low:high]))
        turned = np.hstack([left[:, : len(taken)] @ right, left[:, len(taken) :]])
        # Close eigenvalues may still have their own modes, and each then keeps its label.
        order = _nearest_order(np.abs(turned))
        basis[low:high, low:high] = turned[:, order]
        sources[low:high] = np.array(taken + [-1] * (high - low - len(taken)))[order]
    return sources, basis


def _nearest_order(sizes: Floats) -> Integers:
    """For each row its own column, by taking the largest entries first."""
    order = np.empty(len(sizes), dtype=np.int64)
    for _ in range(len(order)):
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        order[row] = column
        sizes[row], sizes[:, column] = -1, -1
    return order
