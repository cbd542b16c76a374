"""Solids from PLY files, binary or ASCII. No texture that they name is opened.

trimesh's reader can't read a binary file whose faces differ in their number of vertices.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.surface import Surface
from parshift.readers.faces import surface_of_faces
from parshift.readers.obj_off import numbers, worded_lines
from parshift.readers.text_file import decoded, read_bytes
from parshift.readers.welding import MAX_SURFACE_BYTES, as_meant, check_triangle_count

_TYPES = {
    **dict(zip(["char", "uchar", "short", "ushort"], ["i1", "u1", "i2", "u2"], strict=True)),
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
    **{name: name for name in ("int8", "uint8", "int16", "uint16", "int32", "uint32")},
    **{name: name for name in ("int64", "uint64", "float32", "float64")},
}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_LONGEST_HEADER = 2**16
_CUT_SHORT = "it holds less than its header promises; is it cut short?"


class _Property(NamedTuple):
    name: str
    kind: np.dtype[Any]
    length_kind: np.dtype[Any] | None
    """Of the count that comes first, if the property is a list."""


_Element = tuple[str, int, list[_Property]]
_Columns = dict[str, tuple[NDArray[Any], NDArray[Any]]]
"""For each property, how many values each item has, and all the values."""


def read_ply(path: str) -> Surface:
    data = read_bytes(path, MAX_SURFACE_BYTES)
    binary = re.match(
        rb"(?is)ply\s.*?format\s+binary.*?end_header[ \t]*(?:\r\n|\n|\r)", data[:_LONGEST_HEADER]
    )
    lines = list(worded_lines(decoded(binary[0] if binary else data)))
    end = next((at for at, (_, words) in enumerate(lines) if words == ["end_header"]), None)
    if end is None or lines[0][1] != ["ply"]:
        raise InputError("it is no PLY file: it lacks a header from 'ply' to 'end_header'")
    body = data[binary.end() :] if binary else numbers(lines[end + 1 :], np.float64).tobytes()
    found, at = {}, 0
    for name, count, properties in _elements(lines[1:end]):
        if name == "face" and count:
            check_triangle_count(count)
        found[name], at = _columns(body, at, count, properties)
    if body[at:].strip(b"\r\n"):
        raise InputError("it holds more than its header promises")
    points, faces = found.get("vertex", {}), found.get("face", {})
    if not {"x", "y", "z"} <= set(points):
        raise InputError("its vertices lack one of x, y and z")
    vertices = np.column_stack([points[axis][1] for axis in "xyz"])
    sizes, corners = faces.get("vertex_indices") or faces.get("vertex_index") or np.zeros((2, 0))
    vertices = as_meant(vertices) if vertices.dtype.str[1:] == "f4" else vertices.astype(np.float64)
    return surface_of_faces(vertices, sizes.astype(np.int64), corners.astype(np.int64))


def _elements(header: list[tuple[int, list[str]]]) -> list[_Element]:
    """The numbers of an ASCII file have been read as doubles, whatever their declared type."""
    elements: list[_Element] = []
    order = ""

    def kind(name: str) -> np.dtype[Any]:
        declared = np.dtype(_TYPES[name])
        return declared.newbyteorder(order) if order else np.dtype(np.float64)  # type: ignore[arg-type]

    for number, words in header:
        try:
            match words:
                case ["format", encoding, *_]:
                    order = _BYTE_ORDERS[encoding]
                case ["element", name, count] if count.isdecimal():
                    elements.append((name, int(count), []))
                case ["property", "list", length, member, name]:
                    elements[-1][2].append(_Property(name, kind(member), kind(length)))
                case ["property", member, name]:
                    elements[-1][2].append(_Property(name, kind(member), None))
                case [keyword, *_] if keyword not in ("comment", "obj_info"):
                    raise KeyError(keyword)
        except LookupError:
            raise InputError(f"line {number}, {quoted(' '.join(words))}, is not valid") from None
    return elements


def _columns(body: bytes, at: int, count: int, properties: list[_Property]) -> tuple[_Columns, int]:
    """Items are read in runs that have the layout of their first. Returns where the last ends."""
    runs, window = [], 64
    while count and properties:
        layout = _layout(body, at, properties)
        items = np.frombuffer(
            body, layout, min(count, window, (len(body) - at) // layout.itemsize), at
        )
        if not len(items):
            raise InputError(_CUT_SHORT)
        differs = np.zeros(len(items), dtype=bool)
        for name in (name for name in layout.names or () if name.startswith("#")):
            differs |= items[name] != items[name][0]
        items = items[: differs.argmax() or None]
        runs.append(items)
        count, at, window = count - len(items), at + items.nbytes, 4 * len(items)
    columns = {
        name: (
            np.concatenate([np.full(len(run), run[name][0].size) for run in runs]),
            np.concatenate([run[name].ravel() for run in runs]),
        )
        for name, *_ in (properties if runs else ())
    }
    return columns, at


def _layout(body: bytes, at: int, properties: list[_Property]) -> np.dtype[Any]:
    """Of the item that starts here. A list's length is the field named # and its name."""
    fields: list[Any] = []
    for name, kind, length_kind in properties:
        length = 1
        if length_kind is not None:
            if at + length_kind.itemsize > len(body):
                raise InputError(_CUT_SHORT)
            stored = np.frombuffer(body, length_kind, 1, at)[0]
            if not 0 <= stored <= len(body) - at or stored % 1:
                raise InputError(f"a list of its {name} has the length {stored:g}")
            length, at = int(stored), at + length_kind.itemsize
            fields.append((f"#{name}", length_kind))
        fields.append((name, kind, (length,)))
        at += length * kind.itemsize
    return np.dtype(fields)
