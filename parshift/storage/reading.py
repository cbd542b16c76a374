"""Read a result file. Nothing here communicates: each rank reads what it needs."""

import io
import os
import stat
import struct
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Mask
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice, Patch
from parshift.parallel import together
from parshift.storage.checksums import CHECKSUMS, ENTRIES, entry_digests, slab_sums
from parshift.storage.fields import (
    Fields,
    array_shape,
    array_slices,
    batch_slices,
    share_of_layers,
    slabs,
)
from parshift.storage.files import reason
from parshift.storage.layout import FORMAT_VERSION, INSIDE, KEYED_VERSION, KEYS, Tree

_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP_HEADER = struct.Struct("<H6xQ")
"""A heap object's number and size. The heap's own header has its size in the same place."""


class DamagedResultError(InputError):
    """The file is one of ours, but its parts are missing or contradict each other."""


class ResultFile:
    """An open result file.

    It keeps the file open, so fields that are read later are still the right ones after a newer
    result has taken the name. It takes no lock.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.checksums: dict[str, Any] = {}
        """Of each field's functions, once `tree` has been read. Early releases wrote none."""
        try:
            if not stat.S_ISREG(os.stat(path).st_mode):
                raise OSError("it is a folder or a device")
            self._stream = _HeapCheckingFile(io.FileIO(path))
        except OSError as error:
            raise InputError(f"cannot read {path!r}: {reason(error)}") from error
        weakref.finalize(self, self._stream.close)
        with self.opened() as file:
            version, kind = file.attrs.get("format_version"), file.attrs.get("kind")
            has_keys = KEYS in file
        if isinstance(version, np.integer) and version > FORMAT_VERSION:
            raise InputError(
                f"{path!r} has format version {version} and this parshift reads version "
                f"{FORMAT_VERSION}; it needs a newer parshift"
            )
        if not (isinstance(version, np.integer) and version >= 1 and isinstance(kind, str)):
            raise InputError(f"{path!r} is an HDF5 file, but not a parshift result")
        self.kind, self._has_keys = kind, has_keys or version >= KEYED_VERSION

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        try:
            file = h5py.File(self._stream, "r")
        except (OSError, ValueError, OverflowError) as error:
            self._stream.seek(0)
            is_hdf5 = self._stream.read(4) == b"\x89HDF"
            fault = "is truncated or corrupt" if is_hdf5 else "is not an HDF5 result file"
            raise InputError(f"{self.path!r} {fault}") from error
        with file, self.interpreting():
            yield file

    @contextmanager
    def interpreting(self) -> Iterator[None]:
        """Report any error in interpreting the content as damage to the file."""
        try:
            yield
        except DamagedResultError:
            raise
        except KeyError as error:
            raise DamagedResultError(f"{self.path!r} is damaged: missing {error}") from error
        except (
            ArithmeticError,
            AttributeError,
            IndexError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise DamagedResultError(f"{self.path!r} is damaged: {error}") from error

    def tree(self, field_names: Collection[str]) -> Tree:
        """Everything but the fields. Entries that a user has added are not verified."""
        with self.opened() as file:
            tree = read_tree(file, skip={INSIDE, KEYS, *field_names})
            self.checksums = tree.pop(CHECKSUMS, {})
            if self.checksums:
                found = dict(entry.split(" ", 1)[::-1] for entry in entry_digests(tree))
                for expected, name in (each.split(" ", 1) for each in self.checksums.pop(ENTRIES)):
                    if name not in found:
                        raise KeyError(name[1:])
                    if found[name] != expected:
                        raise _changed(name)
            return tree

    def fields(
        self, name: str, lattice: Lattice, comm: MPI.Comm, keyed: bool = False
    ) -> "StoredFields":
        """A dataset of node values, or if `keyed` one of spline coefficients."""
        fields = StoredFields(self, name, lattice, comm, masked=not keyed)
        if keyed and self._has_keys:
            fields.keys = StoredFields(self, KEYS, lattice, comm, masked=False)
        return fields

    def verify_fields(self, comm: MPI.Comm) -> None:
        """Read them all, each rank a share, and compare with the checksums. Collective."""
        for name, expected in self.checksums.items():
            with together(comm), self.opened() as file:
                stored = file[name]
                shape = stored.shape[name != INSIDE :][::-1]
                sums = np.zeros(len(expected), dtype=np.uint64)
                for slab in slabs(share_of_layers(tuple(map(range, shape)), comm.rank, comm.size)):
                    for numbers in batch_slices(range(len(sums)), slab):
                        where = (numbers, *array_slices(slab))[name == INSIDE :]
                        sums[numbers] += slab_sums(_as_stored(stored, where), slab, shape)
            comm.Allreduce(MPI.IN_PLACE, sums)
            with together(comm), self.interpreting():
                if (sums != expected).any():
                    raise _changed(f"/{name}")

    @property
    def size(self) -> int:
        return os.fstat(self._stream.fileno()).st_size


class StoredFields(Fields):
    """Functions that stay in their file until they are asked for. Any patch can be read."""

    def __init__(
        self, source: ResultFile, name: str, lattice: Lattice, comm: MPI.Comm, masked: bool = True
    ) -> None:
        """Unless they are `masked`, /inside is not theirs, and they have a value everywhere."""
        self._masked = masked
        self._source, self._name, self.lattice = source, name, lattice
        with source.opened() as file:
            for needed in (name, INSIDE):
                if needed not in file:
                    raise KeyError(needed)
            nodes = array_shape(lattice.whole)
            if file[name].shape[1:] != nodes or (masked and file[INSIDE].shape != nodes):
                raise ValueError(f"/{name} or /{INSIDE} does not have the grid's shape")
            self.count = len(file[name])
            self.dtype = np.dtype(np.complex128 if file[name].dtype.kind == "c" else np.float64)
        self.patch = share_of_layers(lattice.whole, comm.rank, comm.size)

    def inside(self, nodes: Patch) -> Mask:
        if not self._masked:
            return np.ones(array_shape(nodes), dtype=np.bool_)
        with self._source.opened() as file:
            return np.asarray(file[INSIDE][array_slices(nodes)], dtype=np.bool_)

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        return self._read((numbers, *array_slices(nodes)))

    def whole(self, number: int) -> Floats:
        values, whole = self._read((number,)), self.lattice.whole
        if (expected := self._source.checksums.get(self._name)) is not None:
            parts = (
                slab_sums(values[array_slices(s)], s, self.lattice.shape) for s in slabs(whole)
            )
            with self._source.interpreting():
                if np.concatenate(list(parts)).sum() != expected[number]:
                    raise _changed(f"/{self._name}")
        return values

    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        values, inside = super().subsample(numbers, nodes)
        with self._source.interpreting():
            if not np.isfinite(values).all():
                raise ValueError(f"/{self._name} holds a value that is not finite")
        return values, inside

    def _read(self, where: tuple[int | slice, ...]) -> Floats:
        with self._source.opened() as file:
            return np.asarray(file[self._name][where], dtype=self.dtype)


def _as_stored(dataset: h5py.Dataset, where: tuple[slice, ...]) -> np.ndarray:
    """A damaged boolean may be neither 0 nor 1, which converting it would hide."""
    values = np.asarray(dataset[where])
    return values.view(np.uint8) if values.dtype == np.bool_ else values


def _changed(name: str) -> ValueError:
    return ValueError(
        f"{name} has changed since it was written; restore the file from a copy, or compute it "
        "again with --overwrite"
    )


def read_tree(group: h5py.Group, skip: Collection[str] = ()) -> Tree:
    tree: Tree = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.attrs.items()
    }
    for name in group:
        if name in skip:
            continue
        member = group[name]
        if isinstance(member, h5py.Group):
            tree[name] = read_tree(member)
        elif h5py.check_string_dtype(member.dtype):
            tree[name] = list(member.asstr()[()])
        else:
            tree[name] = member[()]
    return tree


class _HeapCheckingFile(io.BufferedReader):
    """A file for h5py to read, which raises OSError at a corrupt global heap.

    HDF5 keeps strings in such heaps, and loops for ever on one that is partly zeroed.
    """

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer)
        if count >= _HEAP_HEADER.size and bytes(memoryview(buffer)[:8]) == _HEAP_SIGNATURE:
            self._check_heap(start)
        return count

    def _check_heap(self, start: int) -> None:
        place, end = start + _HEAP_HEADER.size, start + self._header(start)[1]
        while place + _HEAP_HEADER.size <= end:
            number, size = self._header(place)
            # Object 0 is the free space, whose size includes its header.
            step = _HEAP_HEADER.size + size + -size % 8 if number else size
            if not 0 < step <= end - place:
                raise OSError("its text is corrupt")
            place += step

    def _header(self, place: int) -> tuple[int, ...]:
        stored = os.pread(self.fileno(), _HEAP_HEADER.size, place)
        return _HEAP_HEADER.unpack(stored.ljust(_HEAP_HEADER.size, b"\0"))
