"""Solids from STL files, binary or ASCII."""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.readers.text_file import check_file_size, read_text
from parshift.geometry.readers.welding import closed_surface
from parshift.geometry.surface import Surface

_MAX_BYTES, _MAX_TRIANGLES = 512 * 2**20, 5_000_000
"""A larger file is refused before it is parsed, since every rank holds all the triangles."""
_HEADER_BYTES, _TRIANGLE_BYTES = 84, 50
_NAME = re.compile(r"solid(?:(?!facet\s+normal)[^\r\n])*")
_LOOP = re.compile("loop" + r"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" * 3 + r"\s+end\s*loop")
_SPELLINGS = str.maketrans({",": ".", "d": "e", "\N{MINUS SIGN}": "-"})


def read_stl(path: str) -> Surface:
    triangles = _triangles(path)
    finite = np.isfinite(triangles).all(axis=(1, 2))
    if not finite.all():
        raise InputError(f"triangle {finite.argmin() + 1} has a coordinate that is not finite")
    return closed_surface(triangles)


def _triangles(path: str) -> Floats:
    with open(path, "rb") as file:
        size, start = os.fstat(file.fileno()).st_size, file.read(1024)
        count = int.from_bytes(start[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")
        # The size decides: many binary headers start with "solid" too.
        if size == _HEADER_BYTES + _TRIANGLE_BYTES * count:
            _check_count(count)
            return _binary(file)
    check_file_size(size, _MAX_BYTES)
    if b"\0" in start and b"facet" not in start.replace(b"\0", b"").lower():
        raise InputError(
            f"it is cut short or no STL file: a binary one of {count:,} triangles, as its header "
            f"says, has {_HEADER_BYTES + _TRIANGLE_BYTES * count:,} bytes, not {size:,}"
        )
    return _ascii(read_text(path, _MAX_BYTES))


def _check_count(count: int) -> None:
    if not count:
        raise InputError("it holds no triangles")
    if count > _MAX_TRIANGLES:
        raise InputError(f"its {count:,} triangles are over the limit of {_MAX_TRIANGLES:,}")


def _binary(file: BinaryIO) -> Floats:
    from trimesh.exchange.stl import load_stl_binary

    file.seek(0)
    stored = np.asarray(load_stl_binary(file)["vertices"], dtype=np.float32).reshape(-1, 3, 3)
    # Six digits survive single precision: 0.1 was meant, not 0.100000001.
    with np.errstate(all="ignore"):
        values = stored.astype(np.float64)
        places = 5 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        short = np.rint(values * up / down) * down / up
        return np.where(short.astype(np.float32) == stored, short, values)


def _ascii(text: str) -> Floats:
    """trimesh's reader would drop a solid that is cut short, and needs line feeds."""
    text = _NAME.sub("solid", text.lower())
    _check_count(-(-text.count("vertex") // 3))
    triangles = np.fromiter(_coordinates(text), np.float64).reshape(-1, 3, 3)
    if not re.search(r"end\s*solid", text[text.rfind("vertex") :]):
        raise InputError("it is cut short: 'endsolid' does not follow its last triangle")
    return triangles


def _coordinates(text: str) -> Iterator[float]:
    done = 0
    for loop in _LOOP.finditer(text):
        _refuse_stray_vertex(text, done, loop.start())
        try:
            yield from map(float, " ".join(loop.groups()).translate(_SPELLINGS).split())
        except ValueError:
            line = _line(text, loop.start())
            raise InputError(
                f"the triangle at line {line} has a coordinate that is no number"
            ) from None
        done = loop.end()
    _refuse_stray_vertex(text, done, len(text))


def _refuse_stray_vertex(text: str, start: int, stop: int) -> None:
    if (at := text.find("vertex", start, stop)) >= 0:
        raise InputError(
            f"the loop at line {_line(text, at)} is not three vertices of three numbers each"
        )


def _line(text: str, at: int) -> int:
    return 1 + max(text.count("\n", 0, at), text.count("\r", 0, at))
