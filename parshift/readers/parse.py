"""A domain from the words on a command line: a name, an inequality or a file."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from importlib import import_module
from typing import Any

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import nearest_name, quoted
from parshift.geometry.domain import Domain, parse_box
from parshift.geometry.implicit import Implicit
from parshift.geometry.named import SHAPES, named_shape, shape_name
from parshift.readers.mask_file import MASK_KINDS, array_mask, read_mask
from parshift.readers.picture_file import PICTURE_KINDS

_READERS = {
    ".csv": ("vertex_file", "read_polygon"),
    ".txt": ("vertex_file", "read_polygon"),
    ".dat": ("vertex_file", "read_polygon"),
    ".wkt": ("wkt_geojson", "read_wkt"),
    ".geojson": ("wkt_geojson", "read_geojson"),
    ".json": ("wkt_geojson", "read_geojson"),
    ".svg": ("svg_file", "read_svg"),
    ".dxf": ("dxf_file", "read_dxf"),
    ".stl": ("surface_files", "read_stl"),
    ".obj": ("surface_files", "read_obj"),
    ".ply": ("surface_files", "read_ply"),
    ".off": ("surface_files", "read_off"),
}
"""The module and the function, which are imported on use to keep the start quick."""
_OPTIONS = {
    "box": (("inequality", *MASK_KINDS), "an inequality or a mask, which lacks its own size"),
    "invert": (MASK_KINDS, "a picture or a .npy mask"),
    "drawing": ((*PICTURE_KINDS, ".svg"), "a picture such as a .png, or an .svg"),
    "layer": ((".svg", ".dxf"), "a .dxf or an .svg"),
    "geographic": (
        (".geojson", ".json", ".wkt", ".csv", ".txt", ".dat", "geometry"),
        "GeoJSON, WKT, a table of vertices or a Shapely geometry",
    ),
}
"""The kinds of domain that each goes with. A reader takes those of its kind, in this order."""
_WHAT_TO_EXPORT = {
    ".xlsx .xls .ods": "a workbook: save its sheet of vertices as .csv",
    ".step .stp .iges .igs .brep .sat .x_t .sldprt .ipt .fcstd .f3d .3dm .scad .geo": (
        "a CAD model: export a solid's surface as .stl, or a plane sketch as .dxf"
    ),
    ".msh .mesh .vtk .vtu .vtp .xdmf .inp .med .unv .exo .nas .bdf .vol .node .ele .mphtxt": (
        "a volume mesh, which is not needed: export its boundary as .stl, or in the plane the "
        "vertices of its outline as .csv"
    ),
    ".3mf .glb .gltf .fbx .dae .blend .wrl": "a 3D scene: export the solid's surface as .stl",
    ".dwg": "an AutoCAD drawing: save it as .dxf",
    ".pdf .eps .ps .ai .cdr .emf .wmf .svgz": "a vector drawing: save it as plain .svg",
    ".gif .webp .heic .avif .psd .xcf .pgm .pbm .ppm": "a picture of another kind: save it as .png",
    ".shp .gpkg .kml": "a map: export its polygons as .geojson",
    ".npz .mat": "an archive of arrays: save the mask alone, with numpy.save, as .npy",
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


def parse_domain(
    text: str,
    box: str | Sequence[Any] | None = None,
    invert: bool = False,
    drawing: str | None = None,
    layer: tuple[str, ...] = (),
    geographic: bool = False,
) -> Domain:
    words = text.strip()
    if not words:
        raise InputError("the domain is empty: give a shape's name, an inequality or a file")
    kind = extension = os.path.splitext(words)[1].lower()
    if names_a_file(text):
        if near := _similar_file(text):
            raise InputError(f"there is no file {quoted(text)}; did you mean {quoted(near)}?")
    elif shape_name(words) in SHAPES:
        kind = "name"
    elif re.search("[<>≤≥≠]|[!=]=", words):
        kind = "inequality"
    else:
        raise InputError(_why_unknown(words, extension))
    options = _options_for(
        kind,
        quoted(words),
        box=box,
        invert=invert,
        drawing=drawing,
        layer=layer,
        geographic=geographic,
    )
    if kind == "name":
        return named_shape(words)
    if kind == "inequality":
        if box is None:
            raise InputError(f"the inequality {quoted(words)} needs a box, as in --box=-2:2,-1:1")
        return Implicit(words, box)
    if kind in MASK_KINDS:
        frame = None if box is None else parse_box(box)
        with _naming(quoted(text)):
            return read_mask(text, frame, invert, drawing)
    module, function = _READERS[kind]
    read = getattr(import_module(f"parshift.readers.{module}"), function)
    with _naming(quoted(text)):
        domain: Domain = read(text, *options)
    notes = [domain.layout, drawing and f"drawing {drawing}", *(f"layer {x}" for x in layer)]
    domain.description = f"{text} ({'; '.join(filter(None, notes))})" if any(notes) else text
    domain.doubts = tuple(f"{quoted(text)}: {doubt}" for doubt in domain.doubts)
    return domain


def names_a_file(text: str) -> bool:
    extension = os.path.splitext(text.strip())[1].lower()
    return extension in _READERS or extension in MASK_KINDS


def domain_of_object(
    shape: Any, box: str | Sequence[Any] | None = None, invert: bool = False, **others: Any
) -> Domain:
    """From a domain, a NumPy mask, or a geometry with a `__geo_interface__`, as Shapely's have."""
    if isinstance(shape, Domain):
        _options_for("object", "a domain object", box=box, invert=invert, **others)
        # A Python function may give other values by now, so a copy drops what was traced of it.
        return copy(shape) if isinstance(shape, Implicit) and shape.text is None else shape
    if not isinstance(shape, np.ndarray):
        from parshift.readers.wkt_geojson import polygon_of

        options = _options_for("geometry", "a geometry", box=box, invert=invert, **others)
        with _naming("the geometry"):
            return polygon_of([shape.__geo_interface__], *options)
    _options_for(".npy", "an array", **others)
    frame = None if box is None else parse_box(box)
    with _naming("the array"):
        if np.ma.is_masked(shape):
            raise InputError("it has masked entries; give booleans, such as ~array.mask")
        if shape.dtype != np.bool_ and shape.ndim == 2 and shape.shape[1] == 2:
            raise InputError("it looks like a list of vertices; pass those to parshift.Polygon")
        return array_mask(np.asarray(shape), "mask", frame, invert)


def _options_for(kind: str, domain: str, **given: Any) -> list[Any]:
    """The values of the options that this kind of domain takes. Any other is refused."""
    for name, (kinds, wording) in _OPTIONS.items():
        is_given = given.get(name) is not None if name == "box" else given.get(name)
        if is_given and kind not in kinds:
            raise InputError(f"--{name} goes with {wording}, not with {domain}")
    return [given.get(name) for name, (kinds, _) in _OPTIONS.items() if kind in kinds]


@contextmanager
def _naming(source: str) -> Iterator[None]:
    """Names the source in a reader's errors."""
    try:
        yield
    except InputError as cause:
        raise InputError(f"{source}: {cause}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{source}: can't read it: {reason}") from None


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


def _why_unknown(words: str, extension: str) -> str:
    kinds = ", ".join([*_READERS, *MASK_KINDS])
    for extensions, advice in _WHAT_TO_EXPORT.items():
        if extension in extensions.split():
            return f"can't read {quoted(words)}, which is {advice}"
    if re.fullmatch(r"\.[a-z]\w*", extension) or os.path.isfile(words):
        return f"can't read a domain from {quoted(words)}: the known file kinds are {kinds}"
    name = shape_name(words)
    if name == "cell":
        return "the domain cell is that of a lattice: give --lattice VECTORS too"
    near = _SYNONYMS.get(name) or nearest_name(name, SHAPES)
    if near:
        return f"unknown domain {quoted(words)}; did you mean {near!r}?"
    if re.search(r"[-+*^=(]", name) and re.search(r"\b[xyzr]\b", name):
        return f"the domain {quoted(words)} is not an inequality: it needs a < or a >"
    return (
        f"unknown domain {quoted(words)}; give an inequality, a file ({kinds}) "
        f"or one of {', '.join(SHAPES)}"
    )
