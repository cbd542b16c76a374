"""Solids from STL files, binary or ASCII."""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.surface import Surface
from parshift.readers.text_file import check_file_size, read_text
from parshift.readers.welding import (
    MAX_SURFACE_BYTES,
    as_meant,
    check_triangle_count,
    closed_surface,
)

_HEADER_BYTES, _TRIANGLE_BYTES = 84, 50
_NAME = re.compile(r"solid(?:(?!facet\s+normal)[^\r\n])*")
_LOOP = re.compile("loop" + r"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" * 3 + r"\s+end\s*loop")
_SPELLINGS = str.maketrans({",": ".", "d": "e", "\N{MINUS SIGN}": "-"})


def read_stl(path: str) -> Surface:
    return closed_surface(_triangles(path))


def _triangles(path: str) -> Floats:
    with open(path, "rb") as file:
        size, start = os.fstat(file.fileno()).st_size, file.read(1024)
        count = int.from_bytes(start[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")
        # The size decides: many binary headers start with "solid" too.
        if size == _HEADER_BYTES + _TRIANGLE_BYTES * count:
            check_triangle_count(count)
            return _binary(file)
    check_file_size(size, MAX_SURFACE_BYTES)
    if b"\0" in start and b"facet" not in start.replace(b"\0", b"").lower():
        raise InputError(
            f"it is cut short or no STL file: a binary one of {count:,} triangles, as its header "
            f"says, has {_HEADER_BYTES + _TRIANGLE_BYTES * count:,} bytes, not {size:,}"
        )
    return _ascii(read_text(path, MAX_SURFACE_BYTES))


def _binary(file: BinaryIO) -> Floats:
    from trimesh.exchange.stl import load_stl_binary

    file.seek(0)
    stored = np.asarray(load_stl_binary(file)["vertices"], dtype=np.float32).reshape(-1, 3, 3)
    return as_meant(stored)


def _ascii(text: str) -> Floats:
    """trimesh's reader would drop a solid that is cut short, and needs line feeds."""
    text = _NAME.sub("solid", text.lower())
    check_triangle_count(-(-text.count("vertex") // 3))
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
