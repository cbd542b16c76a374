"""A domain from the words on a command line: a name, an inequality or a file."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from parshift.errors import InputError
from parshift.expressions.wording import nearest_name, quoted
from parshift.geometry.bounds import parse_box
from parshift.geometry.catalogue import SHAPES, named_shape, shape_name
from parshift.geometry.domain import Domain
from parshift.geometry.inequalities.implicit import Implicit
from parshift.geometry.readers.mask_file import MASK_KINDS, read_mask
from parshift.geometry.readers.stl_file import read_stl
from parshift.geometry.readers.vertex_file import read_polygon
from parshift.geometry.readers.wkt_geojson import read_geojson, read_wkt

_READERS = {
    ".csv": read_polygon,
    ".txt": read_polygon,
    ".dat": read_polygon,
    ".wkt": read_wkt,
    ".geojson": read_geojson,
    ".stl": read_stl,
}
_SYNONYMS = {
    "circle": "disk",
    "sphere": "ball",
    "rectangle": "box",
    "ring": "annulus",
    "line": "interval",
    "triangle": "polygon:3",
    "pentagon": "polygon:5",
    "hexagon": "polygon:6",
}


def parse_domain(text: str, box: str | Sequence[Any] | None = None, invert: bool = False) -> Domain:
    words = text.strip()
    if not words:
        raise InputError("the domain is empty: give a shape's name, an inequality or a file")
    extension = os.path.splitext(words)[1].lower()
    if (extension in _READERS or extension in MASK_KINDS) and (near := _similar_file(text)):
        raise InputError(f"there is no file {quoted(text)}; did you mean {quoted(near)}?")
    if extension in MASK_KINDS:
        frame = None if box is None else parse_box(box)
        with _reading(text):
            return read_mask(text, frame, invert)
    if invert:
        raise InputError(f"--invert goes with a .png or .npy mask, not with {quoted(words)}")
    if extension in _READERS:
        _refuse_box(words, box)
        with _reading(text):
            domain = _READERS[extension](text)
        domain.description = text
        return domain
    if shape_name(words) in SHAPES:
        _refuse_box(words, box)
        return named_shape(words)
    if re.search("[<>≤≥≠]|[!=]=", words):
        if box is None:
            raise InputError(f"the inequality {quoted(words)} needs a box, as in --box=-2:2,-1:1")
        return Implicit(words, box)
    raise InputError(_why_unknown(words, extension))


@contextmanager
def _reading(path: str) -> Iterator[None]:
    """Names the file in a reader's errors."""
    try:
        yield
    except InputError as cause:
        raise InputError(f"{quoted(path)}: {cause}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{quoted(path)}: can't read it: {reason}") from None


def _similar_file(path: str) -> str | None:
    """A file of the same kind and nearly the same name, if `path` itself is missing."""
    if os.path.lexists(path):
        return None
    folder, name = os.path.split(path)
    stem, extension = os.path.splitext(name.lower())
    try:
        others = sorted(os.listdir(folder or "."))
    except (OSError, ValueError):
        return None
    by_stem = {
        other.lower().removesuffix(extension): other
        for other in others
        if other != name and other.lower().endswith(extension)
    }
    near = nearest_name(stem, by_stem)
    return os.path.join(folder, by_stem[near]) if near else None


def _refuse_box(words: str, box: object) -> None:
    if box is not None:
        raise InputError(f"--box goes with an inequality; {quoted(words)} has its own size")


def _why_unknown(words: str, extension: str) -> str:
    kinds = ", ".join([*_READERS, *MASK_KINDS])
    if extension in (".xlsx", ".xls", ".ods"):
        return f"can't read the workbook {quoted(words)}: save its sheet of vertices as .csv"
    if re.fullmatch(r"\.[a-z]\w*", extension) or os.path.isfile(words):
        return f"can't read a domain from {quoted(words)}: the known file kinds are {kinds}"
    name = shape_name(words)
    near = _SYNONYMS.get(name) or nearest_name(name, SHAPES)
    if near:
        return f"unknown domain {quoted(words)}; did you mean {near!r}?"
    if re.search(r"[-+*^=(]", name) and re.search(r"\b[xyzr]\b", name):
        return f"the domain {quoted(words)} is not an inequality: it needs a < or a >"
    return (
        f"unknown domain {quoted(words)}; give an inequality, a file ({kinds}) "
        f"or one of {', '.join(SHAPES)}"
    )
