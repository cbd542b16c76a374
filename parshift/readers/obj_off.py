"""Solids from Wavefront OBJ and OFF files. No material or texture that they name is opened."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from parshift.arrays import Floats, expand_ranges
from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.surface import Surface
from parshift.readers.faces import surface_of_faces
from parshift.readers.text_file import read_text
from parshift.readers.welding import MAX_SURFACE_BYTES, check_triangle_count

Line = tuple[int, list[str]]
"""Its number, and its words in lower case."""
_SPELLINGS = str.maketrans({",": ".", "\N{MINUS SIGN}": "-"})
_OBJ_EXTRAS = ("vt", "vn", "vp", "o", "g", "s", "l", "p", "mg", "mtllib", "usemtl", "usemap")


def read_obj(path: str) -> Surface:
    points: list[Line] = []
    faces: list[Line] = []
    before = []
    for number, (keyword, *words) in worded_lines(read_text(path, MAX_SURFACE_BYTES)):
        if keyword == "v":
            points.append((number, words))
        elif keyword == "f":
            faces.append((number, [word.partition("/")[0] for word in words]))
            before.append(len(points))
            check_triangle_count(len(faces))
        elif keyword in ("cstype", "surf", "curv"):
            raise InputError("it holds free-form surfaces; export it as a mesh of polygons")
        elif keyword not in _OBJ_EXTRAS and points:
            raise InputError(
                f"line {number} starts with {quoted(keyword)}, which OBJ does not know"
            )
    sizes = np.array([len(words) for _, words in faces], dtype=np.int64)
    corners = numbers(faces, np.int64)
    # A negative number counts back from the last vertex so far.
    corners += np.where(corners < 0, np.repeat(np.array(before, dtype=np.int64), sizes), -1)
    return surface_of_faces(_coordinates(points), sizes, corners)


def read_off(path: str) -> Surface:
    lines = list(worded_lines(read_text(path, MAX_SURFACE_BYTES)))
    number, words = lines.pop(0) if lines else (1, [])
    header = re.fullmatch(r"(?:(?:st)?c?n?off)?\s*([\d ]*)", " ".join(words))
    if header and not header[1] and lines:
        number, words = lines.pop(0)
    elif header:
        words = header[1].split()
    if not header or len(words) not in (2, 3) or not all(map(str.isdecimal, words)):
        raise InputError(f"line {number} should hold OFF, or the counts of vertices and faces")
    vertex_count, face_count = int(words[0]), int(words[1])
    if len(lines) != vertex_count + face_count:
        raise InputError(
            f"its header promises {vertex_count:,} vertices and {face_count:,} faces, but "
            f"{len(lines):,} lines follow; is it cut short?"
        )
    faces = lines[vertex_count:]
    sizes = numbers([(number, words[:1]) for number, words in faces], np.int64)
    counted = [(n, words[: size + 1]) for (n, words), size in zip(faces, sizes, strict=True)]
    for (number, words), size in zip(counted, sizes, strict=True):
        if len(words) != size + 1:
            raise InputError(f"line {number} has fewer vertices than the {size} that it promises")
    stops = np.cumsum(sizes + 1)
    corners = numbers(counted, np.int64)[expand_ranges(stops - sizes, stops)[1]]
    return surface_of_faces(_coordinates(lines[:vertex_count]), sizes, corners)


def worded_lines(text: str) -> Iterator[Line]:
    """Less comments and empty lines. A backslash joins a line to the next."""
    pending: list[str] = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text.lower().translate(_SPELLINGS)), 1):
        content = line.partition("#")[0].rstrip()
        pending += content.removesuffix("\\").split()
        if pending and not content.endswith("\\"):
            yield number, pending
            pending = []


def numbers(lines: Sequence[Line], dtype: type) -> np.ndarray:
    """All their words, one line after another."""
    try:
        return np.array([word for _, words in lines for word in words], dtype=dtype)
    except (ValueError, OverflowError):
        if len(lines) > 1:  # One of these raises.
            numbers(lines[: len(lines) // 2], dtype)
            numbers(lines[len(lines) // 2 :], dtype)
        number, words = lines[0]
        kind = "whole numbers" if dtype is np.int64 else "numbers"
        raise InputError(f"line {number} should hold {kind}: {quoted(' '.join(words))}") from None


def _coordinates(lines: Sequence[Line]) -> Floats:
    """A colour or a normal may follow them."""
    if short := next((number for number, words in lines if len(words) < 3), None):
        raise InputError(f"the vertex at line {short} lacks one of x, y and z")
    return numbers([(number, words[:3]) for number, words in lines], np.float64).reshape(-1, 3)
