"""The checksums in a result file's /checksums, as docs/result-format.md defines them.

They show accidental damage, and are no defence against forgery. Nothing here communicates.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.geometry.lattice import Patch
from parshift.storage.digest import digest

CHECKSUMS, ENTRIES = "checksums", "entries"
Sums = NDArray[np.uint64]
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def slab_sums(values: NDArray[Any], slab: Patch, shape: tuple[int, ...]) -> Sums:
    """For each function, this slab's term in its checksum. `shape` is the lattice's, x first.

    Terms add modulo 2⁶⁴, so any partition gives the same sum. Each value is multiplied by an odd
    number that depends on its place, so no change to one value goes unnoticed, and nor does a swap.
    """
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
