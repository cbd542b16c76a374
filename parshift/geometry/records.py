"""A domain as a flat record of strings and arrays, from which it can be built again."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from parshift.arrays import Floats, NDArray
from parshift.errors import InputError
from parshift.geometry.boundary import Boundary
from parshift.geometry.domain import Domain, check_bounds, parse_box
from parshift.geometry.implicit import Implicit
from parshift.geometry.named import SHAPES, Box, named_shape, shape_name
from parshift.geometry.outlines import CurvedOutline, Outline
from parshift.geometry.raster import Pixels, Raster
from parshift.geometry.surface import Surface

Record: TypeAlias = dict[str, str | float | int | NDArray[Any]]


def to_record(domain: Domain) -> Record | None:
    """None for a domain that only Python code defines."""
    text = domain.description
    if isinstance(domain, Implicit):
        if domain.text is None:
            return None
        return {"kind": "inequality", "description": domain.text, "box": np.array(domain.bounds)}
    if isinstance(domain, Outline):
        return {
            "kind": "polygon",
            "description": text,
            "vertices": np.concatenate([*domain.rings, *domain.slits]),
            "ring_sizes": _sizes(domain.rings),
            "slit_sizes": _sizes(domain.slits),
        }
    if isinstance(domain, CurvedOutline):
        pieces = domain.boundary()
        return {"kind": "curves", "description": text, "ends": pieces.ends, "series": pieces.series}
    if isinstance(domain, Raster):
        pixels = domain.pixels
        return {
            "kind": "mask",
            "description": text,
            "box": np.array(domain.frame),
            "shape": np.array(pixels.shape),
            "soft": int(pixels.soft),
            "layers": pixels.data,
            "offsets": pixels.offsets,
        }
    if isinstance(domain, Surface):
        return {
            "kind": "surface",
            "description": text,
            "vertices": domain.vertices,
            "triangles": domain.faces,
        }
    if shape_name(text) in SHAPES:
        return {"kind": "named", "description": text}
    is_cell = isinstance(domain, Box) and text.lower() == "cell"
    return (
        {"kind": "cell", "description": text, "box": np.array(domain.bounds)} if is_cell else None
    )


def from_record(record: Mapping[str, Any]) -> Domain:
    try:
        kind, text = _text(record["kind"]), _text(record["description"])
        if kind == "named":
            return named_shape(text)
        if kind == "inequality":
            return Implicit(text, record["box"])
        if kind == "polygon":
            return _outline(record, text)
        builders = {"mask": _raster, "surface": _surface, "curves": _curves, "cell": _cell}
        if build := builders.get(kind):
            domain = build(record)
            domain.description = text
            return domain
    except (LookupError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"the stored domain is damaged: {error}") from None
    raise InputError(f"the stored domain is of an unknown kind, {kind!r}")


def _sizes(paths: Sequence[Floats]) -> NDArray[np.int64]:
    return np.array([len(path) for path in paths], dtype=np.int64)


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _cell(record: Mapping[str, Any]) -> Domain:
    return Box(parse_box(record["box"]))


def _curves(record: Mapping[str, Any]) -> Domain:
    return CurvedOutline(Boundary(record["ends"], record["series"]))


def _raster(record: Mapping[str, Any]) -> Domain:
    shape = tuple(map(int, record["shape"]))
    pixels = Pixels(shape, bool(record["soft"]), record["layers"], record["offsets"])
    return Raster(pixels, parse_box(record["box"]))


def _surface(record: Mapping[str, Any]) -> Domain:
    vertices, faces = record["vertices"], record["triangles"]
    if vertices[faces].shape[1:] != (3, 3):
        raise InputError("its triangles don't have three corners in space")
    return Surface(vertices, faces)


def _outline(record: Mapping[str, Any], description: str) -> Domain:
    vertices = np.asarray(record["vertices"], dtype=np.float64)
    sizes = [*record["ring_sizes"], *record["slit_sizes"]]
    if vertices.shape != (sum(sizes), 2):
        raise InputError("its vertices don't match their counts")
    paths = np.split(vertices, np.cumsum(sizes)[:-1])
    ring_count = len(record["ring_sizes"])
    outline = Outline(paths[:ring_count], paths[ring_count:])
    check_bounds(outline.bounds, "its polygon")
    outline.description = description
    return outline
