"""Loading and calling the optional C kernels."""

import ctypes
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from parshift.arrays import Floats

_INTEGERS = (int, np.integer, np.bool_)


def load_library(folder: Path, revision: int) -> ctypes.CDLL | None:
    """The folder's kernels, or None if they were not built or are of another revision."""
    for path in sorted(folder.glob("_kernels*.so")):
        try:
            library = ctypes.CDLL(str(path))
            if ctypes.c_int.in_dll(library, "revision").value == revision:
                return library
        except (OSError, ValueError):
            continue
    return None


def address(array: Any) -> ctypes.c_void_p:
    flags = array.flags
    if not flags.c_contiguous:
        raise TypeError("the compiled kernels need C-ordered arrays")
    if flags.writeable and array.size:  # Several times quicker than the general way.
        return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(array)))
    return ctypes.c_void_p(array.ctypes.data)


def cache_aligned(*shape: int, make: Callable[[int], Floats] = np.empty) -> Floats:
    """An array that begins a cache line, so that no vector of eight straddles two."""
    size = math.prod(shape)
    flat = make(size + 8)
    skipped = -(address(flat).value or 0) % 64 // 8
    return flat[skipped : skipped + size].reshape(shape)


class Structs:
    """C structs, one after another, whose members are 64-bit integers or pointers to arrays."""

    def __init__(self, members: Iterable[Any]) -> None:
        self.members = list(members)  # This keeps the arrays alive.
        words = [address(x).value if isinstance(x, np.ndarray) else x for x in self.members]
        self._as_parameter_ = (ctypes.c_int64 * len(words))(*(word or 0 for word in words))


def _converted(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return address(value)
    return ctypes.c_int64(int(value)) if isinstance(value, _INTEGERS) else value


def call(library: Any, name: str, *arguments: Any) -> int:
    """Arrays are passed by address, and integers as 64-bit ones. The result has 32 bits."""
    return int(getattr(library, name)(*map(_converted, arguments)))
