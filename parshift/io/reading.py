"""Read a result file. Nothing here communicates: each rank reads what it needs."""

import io
import os
import stat
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import h5py
import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Mask
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice, Patch
from parshift.io.fields import Fields, array_shape, array_slices, batch_slices
from parshift.io.heaps import HeapCheckingFile
from parshift.io.layout import FORMAT_VERSION, INSIDE
from parshift.io.paths import reason
from parshift.io.tree import Tree, read_tree


class DamagedResultError(InputError):
    """The file is one of ours, but its parts are missing or contradict each other."""


class ResultFile:
    """An open result file.

    It holds on to the file itself, not to its name, so fields that are read later are still
    the right ones after the name has been given to a newer result. It takes no lock.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            if not stat.S_ISREG(os.stat(path).st_mode):
                raise OSError("it is a folder or a device")
            self._stream = HeapCheckingFile(io.FileIO(path))
        except OSError as error:
            raise InputError(f"cannot read {path!r}: {reason(error)}") from error
        weakref.finalize(self, self._stream.close)
        with self.opened() as file:
            version, kind = file.attrs.get("format_version"), file.attrs.get("kind")
        if isinstance(version, np.integer) and version > FORMAT_VERSION:
            raise InputError(
                f"{path!r} has format version {version} and this parshift reads version "
                f"{FORMAT_VERSION}; it needs a newer parshift"
            )
        if not (isinstance(version, np.integer) and version >= 1 and isinstance(kind, str)):
            raise InputError(f"{path!r} is an HDF5 file, but not a parshift result")
        self.kind = kind

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        try:
            file = h5py.File(self._stream, "r")
        except (OSError, ValueError, OverflowError) as error:
            self._stream.seek(0)
            ours = self._stream.read(4) == b"\x89HDF"
            fault = "is truncated or corrupt" if ours else "is not an HDF5 result file"
            raise InputError(f"{self.path!r} {fault}") from error
        with file, self.interpreting():
            yield file

    @contextmanager
    def interpreting(self) -> Iterator[None]:
        """Blame the file for whatever goes wrong in making sense of its content."""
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
        """Everything but the fields."""
        with self.opened() as file:
            return read_tree(file, skip={INSIDE, *field_names})


class StoredFields(Fields):
    """Functions that stay in their file until they are asked for. Any patch can be read."""

    collective = False

    def __init__(self, source: ResultFile, name: str, lattice: Lattice, comm: MPI.Comm) -> None:
        self._source, self._name, self.lattice = source, name, lattice
        with source.opened() as file:
            for needed in (name, INSIDE):
                if needed not in file:
                    raise KeyError(needed)
            nodes = array_shape(lattice.whole)
            if file[name].shape[1:] != nodes or file[INSIDE].shape != nodes:
                raise ValueError(f"/{name} or /{INSIDE} does not have the grid's shape")
            self.count = len(file[name])
        *layer, stack = lattice.whole
        start, stop = (len(stack) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.patch = (*layer, stack[start:stop])

    def inside(self, slab: Patch) -> Mask:
        with self._source.opened() as file:
            return np.asarray(file[INSIDE][array_slices(slab)], dtype=np.bool_)

    def batches(self, slab: Patch) -> Iterator[tuple[slice, Floats]]:
        for numbers in batch_slices(self.count, slab):
            yield numbers, self._read((numbers, *array_slices(slab)))

    def whole(self, number: int) -> Floats:
        return self._read((number,))

    def thinned(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        values, where = np.zeros(array_shape(nodes)), array_slices(nodes)
        with self._source.opened() as file:
            for number in numbers:
                values += file[self._name][(number, *where)]
            if not np.isfinite(values).all():
                raise ValueError(f"/{self._name} holds a value that is not finite")
        return values, self.inside(nodes)

    def _read(self, where: tuple[int | slice, ...]) -> Floats:
        with self._source.opened() as file:
            return np.asarray(file[self._name][where], dtype=np.float64)
