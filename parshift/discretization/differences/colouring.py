"""The order of a rank's unknowns: by the parity of their node indices, red before black.

Bit `axis` of a node's parity is set when its index along that axis is odd. Nodes of one parity
are contiguous, so smoothing and grid transfer work on slices.
"""

import numpy as np

from parshift.arrays import Integers


def parities(dim: int) -> list[int]:
    """All parities in storage order. The first half is red, and no two of it are neighbours."""
    return sorted(range(2**dim), key=lambda parity: (parity.bit_count() % 2, parity))


def parity_ranks(indices: Integers) -> Integers:
    """For nodes given as (axes, nodes) indices, the place of each one's parity in that order."""
    parity = np.zeros(indices.shape[1], dtype=np.uint8)
    for axis, index in enumerate(indices):
        parity |= (index.astype(np.uint8) & 1) << axis
    return np.argsort(parities(len(indices))).astype(np.uint8).take(parity)


def parity_rows(indices: Integers) -> dict[int, slice]:
    """The rows of each parity, for nodes that are in storage order."""
    order = parities(len(indices))
    edges = np.searchsorted(parity_ranks(indices), np.arange(len(order) + 1, dtype=np.uint8))
    return {parity: slice(int(edges[k]), int(edges[k + 1])) for k, parity in enumerate(order)}
