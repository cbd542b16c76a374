"""Finding stored spline coefficients by their keys, which no rank reads all at once."""

from collections.abc import Iterable, Sequence

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.geometry.lattice import Patch
from parshift.linalg.exchange import row_offsets, send
from parshift.parallel import together
from parshift.splines.keys import SpacePart, mismatch, supports
from parshift.splines.mesh import Box, Mesh
from parshift.splines.released_order import released_places
from parshift.storage.fields import Fields, HeldFields, fetch_values, row_lattice, slabs

_LEAST_BLOCK, _MOST_BLOCKS = 256, 1 << 16
"""Time and memory only."""


class KeyIndex:
    """For each block of consecutive keys, a box that holds their supports. Collective.

    They may come in any order, but the further apart neighbours are stored, the more is read.
    """

    def __init__(self, keys: Fields, mesh: Mesh, degree: int, comm: MPI.Comm) -> None:
        self._keys, self._mesh, self._comm = keys, mesh, comm
        self._last_read: dict[Patch, Floats] = {}
        if keys.count != 2 * mesh.dim + 2:
            raise mismatch(f"their keys have {keys.count} entries")
        self._block = max(_LEAST_BLOCK, keys.lattice.node_count // _MOST_BLOCKS)
        shape = -(-keys.lattice.node_count // self._block), mesh.dim
        self._low, self._high = np.full(shape, np.inf), np.full(shape, -np.inf)
        with together(comm):
            for slab in slabs(keys.patch if comm.size > 1 else keys.lattice.whole, keys.count):
                low, high = supports(degree, keys.values(slice(0, keys.count), slab).T)
                places = np.arange(slab[0].start, slab[0].stop)
                at, firsts = np.unique(places // self._block, return_index=True)
                self._low[at] = np.minimum(self._low[at], np.minimum.reduceat(low, firsts))
                self._high[at] = np.maximum(self._high[at], np.maximum.reduceat(high, firsts))
        comm.Allreduce(MPI.IN_PLACE, self._low, MPI.MIN)
        comm.Allreduce(MPI.IN_PLACE, self._high, MPI.MAX)

    def runs(self, box: Box) -> list[Patch]:
        """Disjoint ranges of places that hold all keys whose supports meet a box. Rank-local."""
        changes = np.diff(self._mesh.meets(box, self._low, self._high), prepend=False, append=False)
        ends = np.minimum(np.flatnonzero(changes) * self._block, self._keys.lattice.node_count)
        return [(range(start, stop),) for start, stop in ends.reshape(-1, 2)]

    def read(self, runs: Sequence[Patch]) -> Floats:
        """The keys in this rank's runs."""
        missing = [run for run in runs if run not in self._last_read]
        found = fetch_values(self._keys, range(self._keys.count), missing, self._comm)
        known = self._last_read | dict(zip(missing, found, strict=True))
        self._last_read = {run: known[run] for run in runs}
        return rows_of(list(self._last_read.values()), self._keys.count)


def rows_of(runs: list[Floats], width: int) -> Floats:
    """Join what was read in several runs of places, as a row for each place."""
    return np.hstack([np.empty((width, 0)), *runs]).T


def keys_of(stored: Fields, mesh: Mesh, parts: Iterable[SpacePart], comm: MPI.Comm) -> Fields:
    """The keys of stored coefficients. A file without any has the released order. Collective.

    The boxes of all ranks' parts must tile the mesh.
    """
    if stored.keys is not None:
        return stored.keys
    none = np.empty((0, len(mesh.shape) + 4), np.int64), np.empty((0, 2 * mesh.dim + 2))
    with together(comm):
        found = [(released_places(part), part.keys[part.owned]) for part in parts]
    places, keys = map(np.vstack, zip(none, *found, strict=True))
    places, keys = send(comm, places[:, 0] * comm.size // max(mesh.shape), places, keys)
    keys = keys[np.lexsort(places.T[::-1])]
    offsets = row_offsets(comm, len(keys))
    require_count(stored.lattice.node_count, int(offsets[-1]))
    patch = (range(*offsets[comm.rank : comm.rank + 2]),)
    return HeldFields(row_lattice(int(offsets[-1])), patch, np.arange(len(keys)), keys, comm)


def own_places(stored: Fields, part: SpacePart, comm: MPI.Comm) -> Integers:
    """Where the unknowns are stored that each rank's part owns. Collective."""
    own, mesh = part.owned, part.elements.mesh
    require_count(stored.lattice.node_count, comm.allreduce(len(own)))
    index = KeyIndex(keys_of(stored, mesh, [part], comm), mesh, part.space.degree, comm)
    runs = index.runs(part.box)
    keys = index.read(runs)
    with together(comm):
        places = np.concatenate([own[:0], *(np.arange(run.start, run.stop) for (run,) in runs)])
        return places[part.places_among(keys, own)]


def require_count(stored: int, needed: int) -> None:
    if stored != needed:
        raise mismatch(f"there are {stored:,} of them for {needed:,} splines")
