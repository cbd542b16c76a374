"""Write a result file.

Rank 0 lays the file out alone, with room for the fields. Then the ranks fill it in bands of
whole layers, through MPI-IO. If the fields are small, or h5py is serial, rank 0 writes them all.
A rank's own box would take one small write for each grid row, which parallel file systems serve
very slowly. So the values are first moved into the bands, which are contiguous in the file.
"""

import fcntl
import io
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from parshift.parallel import on_root, together
from parshift.storage.checksums import CHECKSUMS, ENTRIES, Sums, entry_digests, slab_sums
from parshift.storage.fields import (
    Fields,
    array_shape,
    array_slices,
    batch_slices,
    fetch,
    share_of_layers,
    slabs,
)
from parshift.storage.layout import INSIDE, KEYS, Tree, format_version
from parshift.storage.reading import read_tree

LEAST_SHARE_NODES = 1 << 17
"""Affects only speed: a rank writes only if it gets this much (1 MiB) of each function."""
_LONGEST_MPI_IO_PATH = 200
"""Bytes, with a margin: Open MPI 4 copies the path into a buffer of 256. With a longer path
rank 0 writes alone, which is slower."""


def write_hdf5(
    path: str, kind: str, tree: Tree, fields: Mapping[str, Fields], comm: MPI.Comm
) -> None:
    """The first of the `fields` gives /inside. Collective; raises OSError on every rank."""
    if keys := next((each.keys for each in fields.values() if each.keys), None):
        fields = {**fields, KEYS: keys}
    on_root(comm, lambda: _lay_out(path, kind, tree, fields))
    if not fields:
        if "problem" in tree:  # A checkpoint's piece has a digest of its own.
            on_root(comm, lambda: _add_checksums(path, {}))
        return
    counts = {INSIDE: 1} | {name: functions.count for name, functions in fields.items()}
    sums = {name: np.zeros(count, dtype=np.uint64) for name, count in counts.items()}
    _write_fields(path, fields, sums, comm)
    for each in sums.values():
        comm.Allreduce(MPI.IN_PLACE, each)
    on_root(comm, lambda: _add_checksums(path, sums))


def _add_checksums(path: str, sums: Mapping[str, Sums]) -> None:
    with _opened_serially(path, "r+") as file:
        entries = list(entry_digests(read_tree(file, skip=sums)))
        _write_tree(file, {CHECKSUMS: {ENTRIES: entries, **sums}})


def _write_fields(
    path: str, fields: Mapping[str, Fields], sums: Mapping[str, Sums], comm: MPI.Comm
) -> None:
    """Adds this rank's terms to the checksums."""
    nodes = max(functions.lattice.node_count for functions in fields.values())
    writers = min(comm.size, nodes // LEAST_SHARE_NODES)
    if writers > 1 and comm.allreduce(_suits_mpi_io(path), op=MPI.LAND):
        # Opening and closing are collective, so a rank whose write fails still closes.
        with together(comm), _opened_collectively(path, comm) as file:
            _fill(file, fields, sums, writers, comm)
        return
    with ExitStack() as opened:
        with together(comm):
            file = opened.enter_context(_opened_serially(path, "r+")) if comm.rank == 0 else None
        _fill(file, fields, sums, 1, comm)
        with together(comm):
            opened.close()


def _suits_mpi_io(path: str) -> bool:
    # ROMIO reads what precedes a colon as a file system's name. The trial lock also shows that
    # this rank can open the file; if it could not, the others would wait for it for ever.
    plain = ":" not in path and len(os.fsencode(path)) < _LONGEST_MPI_IO_PATH
    return bool(h5py.get_config().mpi) and plain and _can_lock(path)


def _can_lock(path: str) -> bool:
    """MPI-IO may lock what it writes, and ROMIO ends the job where it can't."""
    try:
        with open(path, "rb+") as stream:
            fcntl.lockf(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


class _DeferredErrorFile(io.FileIO):
    """Records a write error instead of raising it: HDF5 crashes at exit once a close has failed."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def _opened_serially(path: str, mode: str) -> Iterator[h5py.File]:
    """Given a Python file object HDF5 takes no lock, which cluster file systems often lack."""
    with _DeferredErrorFile(path, "r+") as stream:
        try:
            with h5py.File(stream, mode) as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure
        os.fsync(stream.fileno())


@contextmanager
def _opened_collectively(path: str, comm: MPI.Comm) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r+", driver="mpio", comm=comm) as file:
            yield file
    except RuntimeError as error:  # How h5py reports a failure to flush.
        raise OSError(str(error)) from error


def _lay_out(path: str, kind: str, tree: Tree, fields: Mapping[str, Fields]) -> None:
    datasets: dict[str, tuple[tuple[int, ...], np.dtype[np.generic]]] = {}
    for name, functions in fields.items():
        nodes = array_shape(functions.lattice.whole)
        datasets.setdefault(INSIDE, (nodes, np.dtype(np.bool_)))
        datasets[name] = (functions.count, *nodes), functions.dtype
    needed = sum(math.prod(shape) * dtype.itemsize for shape, dtype in datasets.values())
    disk = shutil.disk_usage(path)
    if disk.total and needed > disk.free:  # Some network file systems report no size at all.
        raise OSError(f"it needs {needed / 1e6:,.1f} MB and {disk.free / 1e6:,.1f} MB are free")
    with _opened_serially(path, "w") as file:
        _write_tree(file, {"format_version": format_version(tree, fields), "kind": kind, **tree})
        for name, (shape, dtype) in datasets.items():
            # Allocated now, so that filling changes no metadata; not zeroed, as all is written.
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shape, dtype, dcpl=settings, track_times=False)


def _write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write_tree(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, track_times=False)
        elif isinstance(value, list):
            texts = np.array([_storable(text) for text in value], dtype=h5py.string_dtype())
            group.create_dataset(name, data=texts, track_times=False)
        elif value is not None:
            group.attrs[name] = _storable(value) if isinstance(value, str) else value


def _storable(text: str) -> str:
    """HDF5 strings are UTF-8 without NUL; a file name need not be."""
    return text.encode("utf-8", "backslashreplace").decode().replace("\0", "\\0")


def _fill(
    file: h5py.File | None,
    fields: Mapping[str, Fields],
    sums: Mapping[str, Sums],
    writers: int,
    comm: MPI.Comm,
) -> None:
    """Fails on all ranks or on none."""
    # Opened on every rank, even one with nothing to write: closing a dataset can be collective.
    with together(comm):
        datasets = {name: file[name] for name in (INSIDE, *fields)} if file else {}
    for number, (name, functions) in enumerate(fields.items()):
        shape, whole = functions.lattice.shape, functions.lattice.whole
        shares = (slabs(share_of_layers(whole, rank, writers)) for rank in range(writers))
        for bands in zip_longest(*shares):
            own = list(filter(None, bands[comm.rank : comm.rank + 1]))
            if number == 0:
                masks = fetch(functions, functions.inside, own, comm)
                with together(comm):
                    for band, inside in zip(own, masks, strict=True):
                        datasets[INSIDE][array_slices(band)] = inside
                        sums[INSIDE][:] += slab_sums(inside, band, shape)
            thickest = max(filter(None, bands), key=lambda band: len(band[-1]))
            for numbers in batch_slices(range(functions.count), thickest):
                found = fetch(functions, partial(functions.values, numbers), own, comm)
                with together(comm):
                    for band, values in zip(own, found, strict=True):
                        datasets[name][(numbers, *array_slices(band))] = values
                        sums[name][numbers] += slab_sums(values, band, shape)
