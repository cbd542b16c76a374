"""Finding stored spline coefficients by their keys, which no rank reads all at once."""

from collections.abc import Iterable, Sequence

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import Patch
from parshift.linalg.exchange import row_offsets
from parshift.parallel import together
from parshift.splines.keys import Strip, key_rows, mismatch
from parshift.splines.mesh import Mesh
from parshift.splines.released_order import released_keys
from parshift.storage.fields import Fields, HeldFields, fetch_values, row_lattice, slabs


class KeyIndex:
    """Where the keys of each row of a mesh are stored. Collective.

    They may come in any order, but the less it follows the rows, the more is read.
    """

    def __init__(self, keys: Fields, mesh: Mesh, comm: MPI.Comm) -> None:
        self._keys, self._comm = keys, comm
        self._last_read: dict[Patch, Floats] = {}
        if keys.count != 2 * mesh.dim + 2:
            raise mismatch(f"their keys have {keys.count} entries")
        count = mesh.shape[mesh.strip_axis]
        self._starts, self._stops = np.full(count, keys.lattice.node_count), np.zeros(count, int)
        with together(comm):
            for slab in slabs(keys.patch if comm.size > 1 else keys.lattice.whole, keys.count):
                rows = key_rows(mesh, keys.values(slice(0, keys.count), slab).T)
                places = np.arange(slab[0].start, slab[0].stop)
                np.minimum.at(self._starts, rows, places)
                np.maximum.at(self._stops, rows, places + 1)
        comm.Allreduce(MPI.IN_PLACE, self._starts, MPI.MIN)
        comm.Allreduce(MPI.IN_PLACE, self._stops, MPI.MAX)

    def runs(self, rows: Mask) -> list[Patch]:
        """Disjoint ranges of places that hold all the keys of some rows. Rank-local."""
        at = np.flatnonzero(rows & (self._stops > 0))
        starts, stops = np.sort(self._starts[at]), np.sort(self._stops[at])
        gaps = np.flatnonzero(starts[1:] > stops[:-1])
        ends = zip(np.r_[starts[:1], starts[gaps + 1]], np.r_[stops[gaps], stops[-1:]], strict=True)
        return [(range(start, stop),) for start, stop in ends]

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


def keys_of(stored: Fields, strips: Iterable[Strip], comm: MPI.Comm) -> Fields:
    """The keys of stored coefficients. A file without any has the released order. Collective.

    The strips of all ranks, one after another, must make up the mesh.
    """
    if stored.keys is not None:
        return stored.keys
    with together(comm):
        keys = np.vstack([released_keys(strip) for strip in strips])
    offsets = row_offsets(comm, len(keys))
    require_count(stored.lattice.node_count, int(offsets[-1]))
    patch = (range(*offsets[comm.rank : comm.rank + 2]),)
    return HeldFields(row_lattice(int(offsets[-1])), patch, np.arange(len(keys)), keys, comm)


def own_places(stored: Fields, strip: Strip, comm: MPI.Comm) -> Integers:
    """Where the unknowns are stored that each rank's strip owns. Collective."""
    own = strip.owned
    require_count(stored.lattice.node_count, comm.allreduce(len(own)))
    mesh = strip.elements.mesh
    index = KeyIndex(keys_of(stored, [strip], comm), mesh, comm)
    with together(comm):
        rows = np.isin(range(mesh.shape[mesh.strip_axis]), key_rows(mesh, strip.keys[own]))
        runs = index.runs(rows)
    keys = index.read(runs)
    with together(comm):
        places = np.concatenate([own[:0], *(np.arange(run.start, run.stop) for (run,) in runs)])
        return places[strip.places_among(keys, own)]


def require_count(stored: int, needed: int) -> None:
    if stored != needed:
        raise mismatch(f"there are {stored:,} of them for {needed:,} splines")
