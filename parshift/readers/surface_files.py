"""Solids from PLY, STL, OBJ and OFF files. No material or texture that they name is opened."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, NDArray
from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.surface import Surface
from parshift.readers.surfaces import (
    MAX_SURFACE_BYTES,
    as_meant,
    check_triangle_count,
    closed_surface,
    surface_of_faces,
)
from parshift.readers.text_file import check_file_size, decoded, read_bytes, read_text

_PLY_TYPES = {
    **dict(zip(["char", "uchar", "short", "ushort"], ["i1", "u1", "i2", "u2"], strict=True)),
    **dict(zip(["int", "uint", "float", "double"], ["i4", "u4", "f4", "f8"], strict=True)),
    **{f"{kind}{8 * n}": f"{kind[0]}{n}" for kind in ("int", "uint") for n in (1, 2, 4, 8)},
    **{f"float{8 * n}": f"f{n}" for n in (2, 4, 8)},
}
_PLY_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_LONGEST_PLY_HEADER = 2**16
_CUT_SHORT = "it holds less than its header promises; is it cut short?"
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("flags", "<u2")])
_STL_HEADER_BYTES, _STL_TRIANGLE_BYTES = 84, _STL_TRIANGLE.itemsize
_STL_NAME = re.compile(r"solid(?:(?!facet\s+normal)[^\r\n])*")
_STL_LOOP = re.compile("loop" + r"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" * 3 + r"\s+end\s*loop")
_STL_SPELLINGS = str.maketrans({",": ".", "d": "e", "\N{MINUS SIGN}": "-"})
_Line = tuple[int, list[str]]
"""Its number, and its words in lower case."""
_SPELLINGS = str.maketrans({",": ".", "\N{MINUS SIGN}": "-"})
_OBJ_EXTRAS = re.compile(
    "v[tnpcw]|[ogslp]|mg|(mtl|map)lib|use(mtl|map)|bevel|[cd]_interp|lod|(shadow|trace)_obj"
    "|[cs]tech|cstype|deg|bmat|step|curv2?|parm|trim|hole|scrv|sp|end|con|cdc|res"
)
"""Statements of appearance, grouping, points and curves, none of which changes the surface."""
_OFF_HEADER = re.compile(r"(?:(st)?(c)?(n)?(4)?n?off)?\s*([\d ]*)")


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
        rb"(?is)ply\b.*?[\r\n]\s*format\s+binary.*?[\r\n]\s*end_header[ \t]*(?:\r\n|\n|\r)",
        data[:_LONGEST_PLY_HEADER],
    )
    lines = list(_worded_lines(decoded(binary[0] if binary else data)))
    end = next((at for at, (_, words) in enumerate(lines) if words == ["end_header"]), None)
    if end is None or lines[0][1] != ["ply"]:
        raise InputError("it is no PLY file: it lacks a header from 'ply' to 'end_header'")
    body = data[binary.end() :] if binary else _numbers(lines[end + 1 :], np.float64).tobytes()
    found, at = {}, 0
    for name, count, properties in _ply_elements(lines[1:end]):
        if name == "face" and count:
            check_triangle_count(count)
        found[name], at = _ply_columns(body, at, count, properties)
    if body[at:].strip(b"\r\n \0" if binary else b""):
        raise InputError("it holds more than its header promises")
    points, faces = found.get("vertex", {}), found.get("face", {})
    if not {"x", "y", "z"} <= set(points):
        raise InputError("its vertices lack one of x, y and z")
    vertices = np.column_stack([points[axis][1] for axis in "xyz"])
    sizes, corners = faces.get("vertex_indices") or faces.get("vertex_index") or np.zeros((2, 0))
    if strips := found.get("tristrips", {}).get("vertex_indices"):
        # A strip ends with its list, or at the index -1.
        chain = np.insert(strips[1].astype(np.int64), np.cumsum(strips[0]), -1)
        triangles = np.column_stack([chain[:-2], chain[1:-1], chain[2:]])
        triangles = triangles[(triangles != -1).all(axis=1)]
        sizes, corners = np.r_[sizes, [3] * len(triangles)], np.r_[corners, triangles.ravel()]
    return surface_of_faces(as_meant(vertices), sizes.astype(np.int64), corners.astype(np.int64))


def _ply_elements(header: list[_Line]) -> list[_Element]:
    """The numbers of an ASCII file have been read as doubles, whatever their declared type."""
    elements: list[_Element] = []
    order = ""

    def kind(name: str) -> np.dtype[Any]:
        declared = np.dtype(order + _PLY_TYPES[name])
        return declared if order else np.dtype(np.float64)

    for number, words in header:
        try:
            match words:
                case ["format", encoding, *_]:
                    order = _PLY_BYTE_ORDERS[encoding]
                case ["element", name, count] if count.isdecimal():
                    elements.append((name, int(count), []))
                case ["property", "list", length, member, name]:
                    elements[-1][2].append(_Property(name, kind(member), kind(length)))
                case ["property", member, name]:
                    elements[-1][2].append(_Property(name, kind(member), None))
                case [("format" | "element" | "property") as keyword, *_]:
                    raise KeyError(keyword)
        except LookupError:
            raise InputError(f"line {number}, {quoted(' '.join(words))}, is not valid") from None
    return elements


def _ply_columns(
    body: bytes, at: int, count: int, properties: list[_Property]
) -> tuple[_Columns, int]:
    """Items are read in runs that have the layout of their first. Returns where the last ends."""
    runs, window = [], 64
    while count and properties:
        layout = _ply_layout(body, at, properties)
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


def _ply_layout(body: bytes, at: int, properties: list[_Property]) -> np.dtype[Any]:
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


def read_stl(path: str) -> Surface:
    return closed_surface(_stl_triangles(path))


def _stl_triangles(path: str) -> Floats:
    with open(path, "rb") as file:
        size, start = os.fstat(file.fileno()).st_size, file.read(1024)
        count = int.from_bytes(start[_STL_HEADER_BYTES - 4 : _STL_HEADER_BYTES], "little")
        # The size decides: many binary headers start with "solid" too.
        if size == _STL_HEADER_BYTES + _STL_TRIANGLE_BYTES * count:
            check_triangle_count(count)
            file.seek(_STL_HEADER_BYTES)
            return as_meant(np.fromfile(file, _STL_TRIANGLE)["corners"].astype(np.float32))
    check_file_size(size, MAX_SURFACE_BYTES)
    if b"\0" in start and b"facet" not in start.replace(b"\0", b"").lower():
        raise InputError(
            f"it is cut short or no STL file: a binary one of {count:,} triangles, as its header "
            f"says, has {_STL_HEADER_BYTES + _STL_TRIANGLE_BYTES * count:,} bytes, not {size:,}"
        )
    return _ascii_stl(read_text(path, MAX_SURFACE_BYTES))


def _ascii_stl(text: str) -> Floats:
    text = _STL_NAME.sub("solid", text.lower())
    check_triangle_count(-(-text.count("vertex") // 3))
    triangles = np.fromiter(_stl_coordinates(text), np.float64).reshape(-1, 3, 3)
    if not re.search(r"end\s*solid", text[text.rfind("vertex") :]):
        raise InputError("it is cut short: 'endsolid' does not follow its last triangle")
    return triangles


def _stl_coordinates(text: str) -> Iterator[float]:
    done = 0
    for loop in _STL_LOOP.finditer(text):
        _refuse_stray_vertex(text, done, loop.start())
        try:
            yield from map(float, " ".join(loop.groups()).translate(_STL_SPELLINGS).split())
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


def read_obj(path: str) -> Surface:
    points: list[_Line] = []
    faces: list[_Line] = []
    before, unknown = [], list[str]()
    for number, (keyword, *words) in _worded_lines(read_text(path, MAX_SURFACE_BYTES), "\\"):
        if keyword == "v":
            points.append((number, words))
        elif keyword in ("f", "fo"):
            faces.append((number, [word.partition("/")[0] for word in words]))
            before.append(len(points))
            check_triangle_count(len(faces))
        elif keyword in ("surf", "bsp", "bzp", "cdp"):
            raise InputError("it holds free-form surfaces; export it as a mesh of polygons")
        elif not (unknown or _OBJ_EXTRAS.fullmatch(keyword)) and (points or keyword == "call"):
            unknown.append(f"line {number}, which starts with {quoted(keyword)}, was skipped")
    sizes = np.array([len(words) for _, words in faces], dtype=np.int64)
    corners = _numbers(faces, np.int64)
    # A negative number counts back from the last vertex so far.
    corners += np.where(corners < 0, np.repeat(np.array(before, dtype=np.int64), sizes), -1)
    try:
        surface = surface_of_faces(_coordinates(points), sizes, corners)
    except InputError as cause:
        raise InputError("; ".join([str(cause), *unknown])) from None
    surface.doubts = tuple(f"{each}, and may have changed the surface" for each in unknown)
    return surface


def read_off(path: str) -> Surface:
    """As Geomview defines it: the keyword [ST][C][N][4][n]OFF says what each vertex holds."""
    data = read_bytes(path, MAX_SURFACE_BYTES)
    binary = re.match(rb"(?:#.*\n|\s)*+(\w*OFF)[ \t]+BINARY.*\n", data)
    text = decoded(binary[1] if binary else data)
    lines = list(_worded_lines(text, "\\"))
    header = _OFF_HEADER.fullmatch(" ".join(lines.pop(0)[1])) if lines else None
    if not header:
        raise InputError("it should start with OFF, or the counts of vertices and faces")
    has_dimension = bool(re.search(r"(?m)^\s*\w*nOFF", text))
    has_normal = bool(header[3]) and (not has_dimension or bool(re.search("N4?nOFF", text)))
    axes, counts = 3 + bool(header[4]), header[5].split()
    width = axes + 2 * bool(header[1]) + 4 * bool(header[2]) + 3 * has_normal
    if binary:
        start = binary.end() + 4 * (3 + has_dimension)
        counts = list(map(str, np.frombuffer(data[binary.end() : start], ">i4")))
    # The count of edges may be missing, but not if the counts have a line each.
    while lines and (len(counts) < 2 + has_dimension or len(counts) == 2 == len(lines[0][1]) + 1):
        counts += lines.pop(0)[1]
    if has_dimension and counts[:1] != ["3"]:
        raise InputError("its vertices are not in three dimensions")
    counts = counts[has_dimension:]
    if len(counts) not in (2, 3) or not all(map(str.isdecimal, counts)):
        raise InputError("the counts of vertices and faces should follow OFF")
    vertex_count, face_count, edge_count, *_ = *map(int, counts), 0
    if binary:
        real, whole = np.dtype(">f4"), np.dtype(">i4")
        points, at = _ply_columns(data, start, vertex_count * width, [_Property("x", real, None)])
        lists = [_Property("corners", whole, whole), _Property("colour", real, whole)]
        check_triangle_count(face_count * bool(points))
        sizes, corners = _ply_columns(data, at, face_count, lists)[0]["corners"]
        vertices = as_meant(points["x"][1]).reshape(-1, width)
    else:
        if len(lines) == vertex_count + face_count + edge_count and edge_count:
            lines = lines[:-edge_count] if len(lines[-1][1]) == 2 else lines
        if len(lines) == vertex_count + face_count:  # Then any colour ends with its line.
            vertices, lines = _coordinates(lines[:vertex_count], axes), lines[vertex_count:]
        else:
            vertices, lines = _flowing_vertices(lines, vertex_count, width)
        sizes, corners = _off_faces(lines, face_count)
    with np.errstate(all="ignore"):
        vertices = vertices[:, :3] / (vertices[:, 3:4] if header[4] else 1)
    return surface_of_faces(vertices, sizes, corners.astype(np.int64))


def _flowing_vertices(lines: list[_Line], count: int, width: int) -> tuple[Floats, list[_Line]]:
    """However they are spread over the lines; and the lines that are left."""
    stops = np.cumsum([len(words) for _, words in lines])
    if (last := int(np.searchsorted(stops, count * width, "right"))) == len(lines):
        raise InputError(_CUT_SHORT)
    number, words = lines[last]
    split = count * width - int(stops[last])
    vertices = _numbers([*lines[:last], (number, words[:split])], np.float64)
    return vertices.reshape(-1, width), [(number, words[split:]), *lines[last + 1 :]]


def _off_faces(lines: list[_Line], count: int) -> tuple[Integers, Integers]:
    """One on each line, where a colour may follow it; or else with no colours, on any lines."""
    if len(lines) == count:
        sizes = _numbers([(number, words[:1]) for number, words in lines], np.int64)
        lines = [(n, words[: size + 1]) for (n, words), size in zip(lines, sizes, strict=True)]
        for (number, words), size in zip(lines, sizes, strict=True):
            if len(words) != size + 1:
                raise InputError(
                    f"line {number} lacks some of its {size} vertices; is it cut short?"
                )
    elif len(lines) < count and any("." in word for word in lines[0][1]):
        raise InputError(_CUT_SHORT)
    body, whole = _numbers(lines, np.int64).tobytes(), np.dtype(np.int64)
    found, at = _ply_columns(body, 0, count, [_Property("faces", whole, whole)])
    if at < len(body):
        raise InputError("it holds more than its header promises")
    return found.get("faces", (np.zeros(0, whole),) * 2)


def _worded_lines(text: str, joiner: str = "\n") -> Iterator[_Line]:
    """Less comments and empty lines. A line that ends with the `joiner` goes on in the next."""
    pending: list[str] = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text.lower().translate(_SPELLINGS)), 1):
        content = line.partition("#")[0].rstrip()
        pending += content.removesuffix(joiner).split()
        if pending and not content.endswith(joiner):
            yield number, pending
            pending = []


def _numbers(lines: Sequence[_Line], dtype: type) -> np.ndarray:
    """All their words, one line after another."""
    try:
        return np.array([word for _, words in lines for word in words], dtype=dtype)
    except (ValueError, OverflowError):
        if len(lines) > 1:  # One of these raises.
            _numbers(lines[: len(lines) // 2], dtype)
            _numbers(lines[len(lines) // 2 :], dtype)
        number, words = lines[0]
        kind = "whole numbers" if dtype is np.int64 else "numbers"
        raise InputError(f"line {number} should hold {kind}: {quoted(' '.join(words))}") from None


def _coordinates(lines: Sequence[_Line], axes: int = 3) -> Floats:
    """A colour or a normal may follow them."""
    if short := next((number for number, words in lines if len(words) < axes), None):
        raise InputError(f"the vertex at line {short} lacks one of x, y and z")
    return _numbers([(number, words[:axes]) for number, words in lines], np.float64).reshape(
        -1, axes
    )
