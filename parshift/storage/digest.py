"""Hashes and checksums that are the same on any machine and any number of ranks."""

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np
from mpi4py import MPI

from parshift.parallel import together
from parshift.storage.fields import Fields, slabs


def digest(content: object) -> str:
    """128 bits of the SHA-256 of a tree, an array, or a value whose `repr` identifies it."""
    state = hashlib.sha256()
    for part in _parts(content):
        state.update(len(part).to_bytes(8, "little"))
        state.update(part)
    return state.hexdigest()[:32]


def _parts(content: object) -> Iterator[bytes]:
    if isinstance(content, Mapping):
        for name in sorted(content):
            yield f"{name} {{".encode()
            yield from _parts(content[name])
            yield b"}"
    elif isinstance(content, np.ndarray):
        yield f"{content.dtype.str} {content.shape}".encode()
        yield content.tobytes()
    else:
        yield ascii(content.item() if isinstance(content, np.generic) else content).encode()


def checksum(fields: Fields, comm: MPI.Comm) -> str:
    """The sum of all values' bit patterns, which no order of summing changes. Collective."""
    bits = 0
    with together(comm):
        for slab in slabs(fields.patch):
            bits += int(np.count_nonzero(fields.inside(slab)))
            for _, values in fields.batches(slab):
                bits += int(values.view(np.uint64).sum())
    return f"{comm.allreduce(bits) % 2**64:016x}"
