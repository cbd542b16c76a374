"""HDF5 keeps strings in global heaps, and loops for ever on one that is partly zeroed."""

import io
import os
import struct
from typing import Any

_SIGNATURE = b"GCOL\x01\0\0\0"
_HEADER = struct.Struct("<H6xQ")
"""An object's number and size; the heap's own header has its size in the same place."""


class HeapCheckingFile(io.BufferedReader):
    """A file for h5py to read, which raises OSError rather than hand over such a heap."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer)
        if count >= _HEADER.size and bytes(memoryview(buffer)[:8]) == _SIGNATURE:
            self._walk(start)
        return count

    def _walk(self, start: int) -> None:
        place, end = start + _HEADER.size, start + self._header(start)[1]
        while place + _HEADER.size <= end:
            number, size = self._header(place)
            # Object 0 is the free space, whose size includes its header.
            step = _HEADER.size + size + -size % 8 if number else size
            if not 0 < step <= end - place:
                raise OSError("its text is corrupt")
            place += step

    def _header(self, place: int) -> tuple[int, ...]:
        stored = os.pread(self.fileno(), _HEADER.size, place)
        return _HEADER.unpack(stored.ljust(_HEADER.size, b"\0"))
