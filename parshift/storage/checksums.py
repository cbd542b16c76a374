"""Hashes and checksums that are the same on any machine and any number of ranks.

docs/result-format.md defines those in a file's /checksums. They show accidental damage, and are no
defence against forgery.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import NDArray
from parshift.geometry.lattice import Patch
from parshift.parallel import together
from parshift.storage.fields import Fields, slabs

CHECKSUMS, ENTRIES = "checksums", "entries"
Sums = NDArray[np.uint64]
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def digest(content: object) -> str:
    """128 bits of the SHA-256 of a tree, an array, or a value whose `repr` identifies it."""
    import hashlib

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
                bits += int(np.ascontiguousarray(values).view(np.uint64).sum())
    return f"{comm.allreduce(bits) % 2**64:016x}"


def slab_sums(values: NDArray[Any], slab: Patch, shape: tuple[int, ...]) -> Sums:
    """For each function, this slab's term in its checksum. `shape` is the lattice's, x first.

    Terms add modulo 2⁶⁴, so any partition gives the same sum. Each value is multiplied by an odd
    number that depends on its place, so no change to one value goes unnoticed, and nor does a swap.
    """
    if np.iscomplexobj(values):
        real, imaginary = (slab_sums(part, slab, shape) for part in (values.real, values.imag))
        return real + np.uint64(3) * imaginary
    places = np.zeros((), dtype=np.uint64)
    for nodes, count in zip(slab[::-1], shape[::-1], strict=True):
        indices = np.arange(nodes.start, nodes.stop, nodes.step, dtype=np.uint64)
        places = places[..., None] * np.uint64(count) + indices
    weights = (2 * places.ravel() + np.uint64(1)) * _MULTIPLIER
    bits = np.ascontiguousarray(values, dtype="<f8").view("<u8").reshape(-1, len(weights))
    # Two changes of sign would otherwise cancel.
    return np.array([(each ^ (each >> np.uint64(32))) @ weights for each in bits], dtype=np.uint64)


def entry_digests(tree: Mapping[str, Any], group: str = "") -> Iterator[str]:
    """A digest and a name for each attribute and small dataset, as it reads from the file."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from entry_digests(value, f"{group}/{name}")
        else:
            yield f"{digest(value)} {group}/{name}"
