"""Random vectors keyed on node indices, so that they don't depend on the partition."""

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers

_AXIS_KEYS = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], dtype=np.uint32)
_MIXERS = (np.uint32(0x7FEB352D), np.uint32(0x846CA68B))


def _scramble(state: NDArray[np.uint32]) -> None:
    for mixer in _MIXERS:
        state ^= state >> np.uint32(15)
        state *= mixer


def noise(indices: Integers, seeds: range) -> Floats:
    """One row a seed, uniform in (-1, 1), over the nodes with these (axes, nodes) indices."""
    keys = np.zeros(indices.shape[1], dtype=np.uint32)
    for index, key in zip(indices, _AXIS_KEYS, strict=False):
        keys += index.astype(np.uint32) * key
    _scramble(keys)
    rows = np.empty((len(seeds), len(keys)))
    for row, seed in zip(rows, seeds, strict=True):
        state = keys + np.uint32((seed + 1) * 0x27D4EB2F % 2**32)
        _scramble(state)
        np.multiply(state.view(np.int32), 2.0**-31, out=row)
    return rows
