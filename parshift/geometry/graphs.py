"""Graphs on arrays: components, chains, and which boxes or points lie near each other."""

import numpy as np

from parshift.arrays import Floats, Integers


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
    roots = np.arange(count)
    while links.size:
        np.minimum.at(roots, np.maximum(*links), np.minimum(*links))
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


def chain_ends(following: Integers) -> Integers:
    """The last link of each open chain, by pointer jumping. A last link follows itself."""
    for _ in range(len(following).bit_length()):
        previous, following = following, following[following]
        if np.array_equal(previous, following):
            break
    return following


def least_of_each(groups: Integers, keys: Floats) -> Integers:
    """The position of the least key in each group that occurs."""
    order = np.lexsort((keys, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]
