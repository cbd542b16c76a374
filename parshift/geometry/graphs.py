"""Graphs on arrays: components, chains, and which boxes or points lie near each other.

A point of the plane is a complex number here, which NumPy sorts by x and then by y.
"""

from typing import Any, TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, NDArray, expand_ranges

Points: TypeAlias = NDArray[np.complexfloating[Any, Any]]


def as_points(coordinates: Floats | Integers) -> Points:
    """From (..., 2) coordinates."""
    return np.asarray(coordinates[..., 0] + 1j * coordinates[..., 1])


def as_coordinates(points: Points) -> Floats:
    """As (..., 2). It may be a view."""
    return np.ascontiguousarray(points, complex)[..., None].view(np.float64)


def cross(first: Points, second: Points) -> Floats:
    """Positive where the second vector lies anticlockwise of the first."""
    return np.asarray(first.real * second.imag - first.imag * second.real)


def components(count: int, one: Integers, other: Integers) -> Integers:
    """The connected component of each vertex, numbered in the order of their lowest vertices.

    Edge k joins the vertices `one[k]` and `other[k]`.
    """
    roots = component_roots(count, np.array([one, other]))
    return np.asarray((np.cumsum(roots == np.arange(count)) - 1)[roots])


def component_roots(count: int, links: Integers) -> Integers:
    """For each vertex of a graph with (2, n) links, the lowest vertex of its component.

    Hooking and pointer jumping, after Shiloach and Vishkin, J. Algorithms 3 (1982). Importing
    SciPy's routine would add to the start-up time of most solves.
    """
    roots, links = np.arange(count), links.compress(links[0] != links[1], axis=1)
    while links.size:
        # Any lower root will do. The order alternates, so that no sorted list is a bad case.
        links = links[:, ::-1]
        roots[np.maximum(*links)] = np.minimum(*links)
        while ((jumped := roots[roots]) != roots).any():
            roots = jumped
        links = roots[links]
        links = links.compress(links[0] != links[1], axis=1)
    return roots


def chains(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """The order that links segments end to start, and in that order the number of each's chain.

    This is list ranking by pointer jumping. A closed chain begins at its lowest segment.
    """
    own = np.arange(len(starts))
    previous = np.full(int(max(starts.max(initial=0), stops.max(initial=0))) + 1, -1)
    previous[stops] = own
    previous = np.where(previous[starts] < 0, own, previous[starts])
    lowest, jump = np.where(previous == own, -1, own), previous
    for _ in range(len(own).bit_length()):
        lowest, jump = np.minimum(lowest, lowest[jump]), jump[jump]
    jump = np.where(lowest == own, own, previous)
    ranks = (jump != own).astype(np.int64)
    for _ in range(len(own).bit_length()):
        ranks, jump = ranks + ranks[jump], jump[jump]
    order = np.lexsort((ranks, jump))
    return order, np.cumsum(ranks[order] == 0) - 1


def matches(wanted: NDArray[Any], table: NDArray[Any]) -> tuple[Integers, Integers]:
    """All pairs of a position in each array at which the two are equal."""
    order = np.argsort(table, kind="stable")
    first, stop = (np.searchsorted(table[order], wanted, side) for side in ("left", "right"))  # type: ignore[call-overload]
    owners, places = expand_ranges(first, stop)
    return owners, order[places]


def extents(points: Floats, groups: Integers) -> Floats:
    """The longest side of the bounding box of each group of (n, dim) points that occurs."""
    order = np.argsort(groups, kind="stable")
    points, firsts = points[order], np.flatnonzero(np.diff(groups[order], prepend=-1))
    sides = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
    return np.asarray(sides.max(axis=1))


def least_of_each(groups: Integers, keys: Floats | Points) -> Integers:
    """The position of the least key in each group that occurs."""
    order = np.lexsort((keys, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def squares(centres: Points, radii: Floats | float) -> Points:
    """Boxes as (2, n): their lower left and their upper right corners."""
    return np.array([centres - radii * (1 + 1j), centres + radii * (1 + 1j)])


def overlapping(first: Points, second: Points) -> tuple[Integers, Integers]:
    """The pairs of boxes that meet, by sorting their left sides."""

    def starting_within(outer: Points, inner: Points, strictly: bool) -> tuple[Integers, Integers]:
        order = np.argsort(inner[0].real)
        lefts = inner[0].real[order]
        starts = np.searchsorted(lefts, outer[0].real, "right" if strictly else "left")
        one, places = expand_ranges(starts, np.searchsorted(lefts, outer[1].real, "right"))
        other = order[places]
        meets = outer[0].imag[one] <= inner[1].imag[other]
        meets &= inner[0].imag[other] <= outer[1].imag[one]
        return one[meets], other[meets]

    forward, backward = starting_within(first, second, False), starting_within(second, first, True)
    return np.r_[forward[0], backward[1]], np.r_[forward[1], backward[0]]


def clusters(points: Points, distance: float) -> Integers:
    """For each point, the first of those that steps of at most this distance link it to."""
    distinct, names = np.unique(points, return_inverse=True)
    # The points of a drawing line up along the axes, which would make the sweep quadratic.
    # The squares are wider than the distance, to allow for the rounding of the turn.
    turned = (distinct - distinct[:1]) * np.exp(1j)
    pairs = np.array(overlapping(squares(turned, 1.25 * distance), squares(turned, 0.0)))
    pairs = pairs[:, np.abs(distinct[pairs[0]] - distinct[pairs[1]]) <= distance]
    labels = components(len(distinct), *pairs)[names]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])
