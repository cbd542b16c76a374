"""Telling two discrete problems apart when they came from Python functions."""

import numpy as np

from parshift.discrete.discretization import Discretization

_ODD = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


def fingerprint(disc: Discretization) -> int:
    """The sum of a hash of each row of A and M, so no partition changes it. Collective."""
    op = disc.operator
    coupled = op.stencil.neighbours != op.wall
    hashes = np.zeros(op.local_size, dtype=np.uint64)
    for entries in (*op.indices, *coupled, *op.stencil.conductance, op.potential, op.mass):
        hashes ^= np.ascontiguousarray(entries, dtype=np.float64).view(np.uint64)
        for _ in range(2):
            hashes ^= hashes >> _HALF
            hashes *= _ODD
    return int(op.comm.allreduce(int(hashes.sum()))) % 2**64
