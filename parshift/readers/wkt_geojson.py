"""Polygons from files of well-known text (WKT) and GeoJSON (RFC 7946)."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Domain
from parshift.geometry.geographic import projected, unprojected_doubts
from parshift.geometry.polygon import Polygon
from parshift.readers.text_file import check_vertex_count, read_text

_DEEPEST_NESTING = 32
"""Deeper WKT is refused before it can exhaust the stack of GEOS's recursive parser."""
_FLATNESS = 1e-9
"""A polygon whose z values vary by less than this share of its extent counts as plane."""
_WKT_COMMENT = re.compile(r"(?:#|//|--|```)[^\r\n]*")
# Outside strings: comments, Markdown's fences and trailing commas.
_JSON_EXTRAS = re.compile(r"""("(?:[^"\\]|\\.)*+")|(?:#|//|```)[^\r\n]*|,(?=\s*[\]}])""")
# In Asian code pages a letter's second byte may read as a backslash.
_STRAY_BACKSLASH = re.compile(r'(?<=[^\x00-\x7f])\\(?!["\\/])')
_WKT_PREFIX = re.compile(r"""[\s,;"']*(?:WKT\b[\s"']*)?(?:SRID\s*=\s*-?\d+\s*;\s*)?""")
_WKT_EMPTY = re.compile(r"[A-Z ]+\bEMPTY\b")
_WKT_SPELLINGS = str.maketrans("\N{MINUS SIGN}\N{NO-BREAK SPACE}", "- ")
_WKT_TAG = re.compile(r"(?<=[A-Z])\s*(ZM|Z|M)\s*(?=\(|EMPTY)")
_WKT_MEASURE = re.compile(r"([(,]\s*[^\s(),]+\s+[^\s(),]+)\s+[^\s(),]+")
# EPSG numbers most systems in degrees from 4120 to 4799, but for 4400 to 4599 and the 4640s.
_IN_DEGREES = re.compile(
    r"(?i)(CRS:?(84h?|83|27)|^WGS ?84|longlat.*"
    r"|(?<!\d)(4(1[2-9]|[237]\d|6[0-35-9])\d|4490|4937|4979|6318|6668|7844))\s*$"
)
_NEAR_ORIGIN = 4
"""A shape within this distance of the origin is not taken for a map. It decides only a warning."""
_MEMBERS = {"featurecollection": "features", "geometrycollection": "geometries"}


def read_wkt(path: str, geographic: bool = False) -> Domain:
    text = _WKT_COMMENT.sub("", read_text(path)).upper().translate(_WKT_SPELLINGS)
    return polygon_of(_wkt_objects(text), geographic, re.findall(r"SRID\s*=\s*([1-9]\d*)", text))


def read_geojson(path: str, geographic: bool = False) -> Domain:
    return polygon_of(_json_objects(read_text(path)), geographic, may_be_map=True)


def polygon_of(
    objects: Iterable[Any], geographic: bool, declared: Iterable[str] = (), may_be_map: bool = False
) -> Domain:
    """From GeoJSON objects, which is also the form in which Shapely offers its geometries.

    `declared` names their coordinate systems, in addition to those that they name themselves.
    """
    systems = list(declared)
    try:
        found = [rings for item in objects for rings in _polygons(item, systems) if rings]
        check_vertex_count(sum(len(ring) for rings in found for ring in rings))
        parts = [_flat_rings(rings, geographic) for rings in found]
    except (KeyError, TypeError, RecursionError):
        raise InputError("its coordinates are missing or wrongly nested") from None
    if not parts:
        raise InputError("it holds no polygon")
    rings = [ring for part in parts for ring in part]
    other = next((name for name in systems if not _IN_DEGREES.search(name)), None)
    if geographic and other:
        raise InputError(
            f"it declares the coordinate system {quoted(other)}, which is not known to be in "
            "degrees; leave out --geographic, or if it is, remove the declaration"
        )
    if geographic:
        return projected(rings, [-1 if at else 1 for part in parts for at in range(len(part))])[0]
    polygon = _joined([Polygon(outline, holes) for outline, *holes in parts])
    if not other and (systems or (may_be_map and _looks_like_a_place(polygon))):
        evidence = "it declares" if systems else "its coordinates look like"
        polygon.doubts = unprojected_doubts(np.vstack(rings), evidence)
    return polygon


def _looks_like_a_place(polygon: Polygon) -> bool:
    """A heuristic: plane shapes are drawn at or near the origin, where a map has open sea."""
    low, high = np.transpose(polygon.bounds)
    return bool(np.maximum(low, -high).max() > max(_NEAR_ORIGIN, (high - low).min() / 4))


def _wkt_objects(text: str) -> Iterator[Any]:
    """Each geometry of the text, in GeoJSON's form."""
    import shapely

    check_vertex_count(text.count(","))
    for piece in _wkt_pieces(text):
        # Older GEOS takes a measure for z, and knows no tag that is joined to its type.
        head, *rest = _WKT_TAG.split(piece.replace("TRIANGLE", "POLYGON"))
        for tag, body in zip(rest[::2], rest[1::2], strict=True):
            head += " " + (_WKT_MEASURE.sub(r"\1", body) if tag == "M" else body)
        try:
            geometry = shapely.from_wkt(head)
        except NotImplementedError:
            raise InputError("it holds arcs; export them as straight sides, or as .dxf") from None
        except shapely.errors.ShapelyError as error:
            cause = " ".join(str(error).rpartition("Exception: ")[2].split())
            raise InputError(f"{quoted(' '.join(piece.split()))} is not WKT: {cause}") from None
        yield shapely.geometry.mapping(geometry)


def _wkt_pieces(text: str) -> Iterator[str]:
    """Split at the outermost brackets: older GEOS silently drops all after the first geometry."""
    start = depth = 0
    for bracket in re.finditer("[()]", text):
        depth += 1 if bracket[0] == "(" else -1
        if depth > _DEEPEST_NESTING:
            raise InputError("its brackets are nested too deeply")
        if depth == 0:
            head, _, body = text[start : bracket.end()].partition("(")
            yield f"{_WKT_PREFIX.sub('', _WKT_EMPTY.sub('', head), count=1)}({body}"
            start = bracket.end()
    if depth:
        raise InputError("its brackets don't match; is the file cut short?")
    if rest := _WKT_PREFIX.sub("", _WKT_EMPTY.sub("", text[start:]), count=1):
        raise InputError(f"{quoted(' '.join(rest.split()))} is not WKT")


def _json_objects(text: str) -> Iterator[Any]:
    """One object, or several one after another."""
    text = _JSON_EXTRAS.sub(r"\1", _STRAY_BACKSLASH.sub("", text))
    decoder, at = json.JSONDecoder(strict=False), 0
    word = re.compile(r"\S")  # Record separators count as space.
    while found := word.search(text, at):
        try:
            item, at = decoder.raw_decode(text, found.start())
        except ValueError as error:
            raise InputError(f"it is not JSON: {error}") from None
        yield item


def _polygons(item: Any, systems: list[str]) -> Iterator[Any]:
    """The lists of rings in a GeoJSON object. The coordinate systems that it names are added."""
    if item is None:  # a feature with no geometry
        return
    if isinstance(item, list) and item and isinstance(item[0], list):  # A bare list of vertices.
        yield [item]
        return
    if not isinstance(item, dict):
        raise InputError('it is not GeoJSON: expected an object with a "type"')
    fields = {key.lower(): value for key, value in item.items()}
    if "type" not in fields:
        raise InputError('it is not GeoJSON: an object has no "type"')
    kind = str(fields["type"]).strip().lower()
    match fields.get("crs"):
        case str(name) | {"properties": {"name": name} | {"code": name} | {"href": name}}:
            systems.append(str(name))
    if kind in _MEMBERS:
        for member in fields[_MEMBERS[kind]]:
            yield from _polygons(member, systems)
    elif kind == "feature":
        yield from _polygons(fields["geometry"], systems)
    elif kind == "multipolygon":
        yield from fields["coordinates"]
    elif kind == "polygon":
        yield fields["coordinates"]
    else:
        raise InputError(f"it holds a {quoted(str(fields['type']))}, but only polygons have area")


def _flat_rings(rings: Any, geographic: bool) -> list[Floats]:
    """On a map, a third coordinate is an altitude, which the projection drops."""
    try:
        paths = [np.array(ring, dtype=np.float64) for ring in rings]
        well_formed = all(path.ndim == 2 for path in paths)
    except (ValueError, OverflowError):
        well_formed = False
    if not well_formed:
        raise InputError("a ring must be a list of positions, each with the same count of numbers")
    heights = np.concatenate([path[:, 2:3].ravel() for path in paths])
    extent = np.ptp(paths[0][:, :2], axis=0).max(initial=0)
    if not geographic and heights.size and np.ptp(heights) > _FLATNESS * extent:
        raise InputError("its z values vary, but a polygon lies in the x-y plane")
    return [path[:, :2] for path in paths]


def _joined(parts: list[Polygon]) -> Polygon:
    try:
        return Polygon.from_parts(parts) if len(parts) > 1 else parts[0]
    except InputError as cause:  # Each part is valid, so the fault lies between two.
        _, found, place = str(cause).rpartition(" at (")
        if not found:
            raise
        raise InputError(
            f"two parts overlap or share a side at ({place}, which may mean a wall, a hole or "
            "neither; merge them, or leave a gap, however thin"
        ) from None
